"""What the estimator reports, and the sums that turn its filters' states into that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from . import common
from .common import Common
from .differences import RESISTANCE, SIZE, TOP, Differences

DEPTH_SIGMA = 0.03  # a first look near full may revise a surplus by this much of the way there
SCALE_SHARE = 0.1  # no number of snapshots tells a surplus better than the curve's slope is known


@dataclass(frozen=True, slots=True)
class Learned:
    """What health is judged from. Per cell; a pair is a value and its sigma."""

    capacity_ah: Sequence[tuple[float, float]] = ()
    resistance_ratio: Sequence[tuple[float, float]] = ()  # to the mean cell's
    own_sigma_ah: Sequence[float] = ()  # of its surplus, against the mean cell and not the neediest
    resistance_ohm: tuple[float, float] = (0.0, 1.0)  # the mean cell's: to a ten-second pulse, at 25 °C


@dataclass(frozen=True, slots=True)
class Estimate:
    soc: float | None = None  # of the pack, 0..1; None while unknown
    soc_sigma: float | None = None
    cells_soc: Sequence[float] = ()  # these four are empty while unknown
    cells_sigma: Sequence[float] = ()
    surplus_ah: Sequence[float] = ()  # how much sooner than the neediest cell each would be full
    surplus_sigma_ah: Sequence[float] = ()
    basis: Literal["current", "rested_voltage"] = "current"
    restored: bool = False  # a saved state was given, and the first voltages bore it out
    learned: Learned = field(default_factory=Learned)


class Figures:
    """All that stands still from one snapshot to the next, but for bleeding."""

    def __init__(self, mean: Common, cells: Differences, rated_ah: float, pulse_v_per_c: float) -> None:
        best, self._cells = mean.best, cells.cells
        gain = 1 + best.mean[common.GAIN]
        self.capacity_ah = rated_ah / gain
        capacities = [self.capacity_ah / (1 - each.mean[SIZE]) for each in self._cells]
        own_ah = [each.sigma(TOP) * ah for each, ah in zip(self._cells, capacities, strict=True)]
        sigma, depth = mean.sigma, 1 - mean.soc
        self.cells_sigma = [
            min(math.sqrt(sigma**2 + cells.variance(i, depth)), 0.5) for i in range(len(own_ah))
        ]
        share, ohm = best.sigma(common.GAIN) / gain, pulse_v_per_c / rated_ah
        self.learned = Learned(
            [
                (ah, ah * math.hypot(share, each.sigma(SIZE)))
                for ah, each in zip(capacities, self._cells, strict=True)
            ],
            [(1 + each.mean[RESISTANCE], each.sigma(RESISTANCE)) for each in self._cells],
            [
                math.hypot(ah, DEPTH_SIGMA * depth * rated_ah)
                for ah, depth in zip(own_ah, cells.least_depths, strict=True)
            ],
            (ohm * (1 + best.mean[common.RESISTANCE]), ohm * best.sigma(common.RESISTANCE)),
        )
        self.follow_bleeding()
        # Of several cells that may be the neediest, the one that most surely is sets the level.
        level_ah = min([surplus + own for surplus, own in zip(self.surplus_ah, own_ah, strict=True)])
        self.surplus_sigma_ah = [
            math.hypot(own, level_ah, SCALE_SHARE * surplus)
            for own, surplus in zip(own_ah, self.surplus_ah, strict=True)
        ]

    def follow_bleeding(self) -> None:
        # A cell's SOC is top - rate * depth, where depth is 1 less the mean cell's SOC.
        self._lines = [(1 + each.mean[TOP], 1 - each.mean[SIZE]) for each in self._cells]
        full_at = [(top - 1) / rate for top, rate in self._lines]
        least, capacity_ah = min(full_at), self.capacity_ah
        self.surplus_ah = [(depth - least) * capacity_ah for depth in full_at]
        self._full = 1 - max(full_at)
        self._empty = min(1 - min([top / rate for top, rate in self._lines]), self._full - 0.01)

    def cells_soc(self, mean_soc: float) -> list[float]:
        """All are moved to keep the fullest within 1, as clipping would lose their order."""
        depth = 1 - min(mean_soc, self._full)
        return [
            1.0 if (soc := top - rate * depth) > 1 else 0.0 if soc < 0 else soc for top, rate in self._lines
        ]

    def pack_soc(self, mean_soc: float) -> float:
        """0 when the first cell is empty, 1 when the first is full."""
        return (mean_soc - self._empty) / (self._full - self._empty)

    def mean_soc(self, pack_soc: float) -> float:
        return self._empty + pack_soc * (self._full - self._empty)
