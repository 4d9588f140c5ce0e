"""Each cell's capacity, resistance and self-discharge, and the warnings that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bmsd.settings.pack import Pack
from bmsd_drivers import Flag

from .estimator import Estimate
from .sample import Sample


@dataclass(frozen=True, slots=True)
class CellHealth:
    """Each figure is None until it is known."""

    capacity_ah: float | None = None
    resistance_mohm: float | None = None
    bled_mah: float | None = None  # over the cell's life
    self_discharge_pct_per_month: float | None = None  # beyond that of the pack's median cell


class Health:
    def __init__(self, pack: Pack) -> None:
        self.cells: Sequence[CellHealth] = (CellHealth(),) * pack.cells
        self.warnings: tuple[Flag, ...] = ()

    def update(self, sample: Sample, estimate: Estimate) -> None:
        pass

    def dump(self) -> dict[str, Any]:
        return {}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take back what `dump` gave, before the first sample."""
