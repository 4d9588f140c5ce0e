"""What the board allows to bleed at once."""

from collections.abc import Iterable
from dataclasses import dataclass

from bmsd.settings.pack import Pack


@dataclass(frozen=True, slots=True)
class Board:
    max_cells: int
    reach: int = 1  # cells this close in the series never bleed together; 2 with external FETs

    @classmethod
    def of(cls, pack: Pack, highest_v: float) -> "Board":
        """The power budget counts every cell as the highest one, so it is a number of cells."""
        rules = pack.balancing
        most = rules.max_cells
        if rules.max_power_w is not None:
            fit = int(rules.max_power_w * rules.bleed_resistance_ohm / highest_v**2)
            most = min(most, max(fit, 1))  # an over-voltage cell may still be bled
        return cls(most, 2 if rules.external_fets else 1)

    def allows(self, mask: int) -> bool:
        return mask.bit_count() <= self.max_cells and not mask & (mask >> 1 | mask >> self.reach)

    def fill(self, mask: int, cells: Iterable[int]) -> int:
        """`mask` with each of these cells, in turn, that still fits."""
        for cell in cells:
            if self.allows(more := mask | 1 << (cell - 1)):
                mask = more
        return mask

    def allows_in_turns(self, mask: int) -> bool:
        """Whether a chip that only keeps neighbours apart stays within these limits, whatever its order."""
        most, rest = 0, mask
        while rest:  # from the bottom, each cell that is no neighbour of the last one taken
            most, rest = most + 1, rest & ~(3 * (rest & -rest))
        return most <= self.max_cells and not (self.reach > 1 and mask & mask >> 2)
