"""What the board allows to bleed at once (safety rule 1)."""

from collections.abc import Iterable
from dataclasses import dataclass

from bmsd.settings.pack import Pack
from bmsd_drivers import cells_of
from bmsd_drivers.masks import is_spaced

__all__ = ["BleedLimits"]

REACH = 1  # cells; with the chip's own switches, only next-door neighbours exclude each other
EXTERNAL_FETS_REACH = 2  # cells


@dataclass(frozen=True, slots=True)
class BleedLimits:
    """How many cells may bleed together, and how far apart they must be."""

    max_cells: int
    reach: int = REACH  # cells this close in the series never bleed together

    @classmethod
    def of(cls, pack: Pack, highest_v: float, spacing: int = REACH) -> "BleedLimits":
        """The power budget counts every cell as the highest one, so it is a number of cells.

        `spacing` is the chip's `Capabilities.bleed_spacing`. The board may widen it, but never narrow it.
        """
        settings = pack.balancing
        max_cells = settings.max_cells
        if settings.max_power_w is not None:
            within_budget = int(settings.max_power_w * settings.bleed_resistance_ohm / highest_v**2)
            max_cells = min(max_cells, max(within_budget, 1))  # an over-voltage cell may still be bled
        board_reach = EXTERNAL_FETS_REACH if settings.external_fets else REACH
        return cls(max_cells, max(board_reach, spacing))

    def allows(self, mask: int) -> bool:
        """Whether these cells may all bleed at the same moment."""
        return mask.bit_count() <= self.max_cells and is_spaced(mask, self.reach)

    def fill(self, mask: int, cells: Iterable[int]) -> int:
        """`mask` with each of these cells, in turn, that still fits."""
        for cell in cells:
            more = mask | (1 << (cell - 1))
            if self.allows(more):
                mask = more
        return mask

    def allows_in_turns(self, mask: int) -> bool:
        """Whether a chip that only keeps neighbours apart stays within these limits, whatever its order."""
        if any(_has_pair(mask, distance) for distance in range(2, self.reach + 1)):
            return False
        most_at_once: list[int] = []  # taking cells from the bottom up gives the largest such set
        for cell in cells_of(mask):
            if cell - 1 not in most_at_once:
                most_at_once.append(cell)
        return len(most_at_once) <= self.max_cells


def _has_pair(mask: int, distance: int) -> bool:
    """Whether two of these cells are exactly so far apart."""
    return bool(mask & (mask >> distance))
