"""How each cell differs from the mean one: a small Kalman filter a cell, fed a snapshot now and then.

Whatever is wrong with the model or the current sensor is wrong for all cells alike and drops out, so
these differences are known far better than the pack's state of charge. Balancing needs only them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from bmsd.settings.profile import Profile

from .circuit import Curve
from .gaussian import Gaussian
from .saved import listed

# The states. A cell's SOC is the mean cell's, plus TOP, plus SIZE times the mean cell's depth of discharge.
TOP = 0
SIZE = 1  # 1 less the mean capacity over its own
RESISTANCE = 2  # over the mean, less 1
OFFSET = 3  # volts: of its ADC channel, and whatever else lasts
SLOPE = 4  # the error of the curve's slope here, in sigmas
_KEPT = 4

TOP_SIGMA, SIZE_SIGMA, RESISTANCE_SIGMA, OFFSET_SIGMA_V = 0.04, 0.03, 0.4, 0.0015
TOP_DRIFT, SIZE_DRIFT, RESISTANCE_DRIFT = 0.0015, 0.0007, 0.02  # sigmas a day
OFFSET_DAYS = 5.0
BLEED_DRIFT = 0.015  # a sigma for each capacity bled: 10 % of the first 2 %
SLOPE_SHARE, SLOPE_SOC, SLOPE_V = 0.25, 0.05, 0.05  # the slope's error, and over how much it becomes another
NOISE_V, NOISE_SHARE = 0.0012, 0.03
STEEP = 0.25  # volts over the whole range of SOC: on less, a voltage does not place a cell
PLATEAU_REACH = 0.04
SURPRISE = 5.0  # sigmas
BOUND = 1.5  # sigmas: "at least this much lower" is kept as an estimate this far beyond it


@dataclass(frozen=True, slots=True)
class Snapshot:
    cells_v: Sequence[float]
    soc: float  # the mean cell's
    soc_sigma: float
    over_v: float  # the mean cell's overpotential
    load_v: float  # the size of the recent overpotential
    doubt_v: float  # how wrong the model may be, for all cells alike
    bleeding: int
    bleed_v: float  # what a cell's own bleed current may do to its reading


class _Reading(NamedTuple):
    """A cell's SOC by its voltage, but for a term that all cells share."""

    cell: int
    soc: float
    slope: float
    slope_error: float  # as a share


class Differences:
    def __init__(self, profile: Profile, curve: Curve, cells: int) -> None:
        self._profile, self._curve = profile, curve
        sigmas = (TOP_SIGMA, SIZE_SIGMA, RESISTANCE_SIGMA, OFFSET_SIGMA_V, 1)
        self.cells = [
            Gaussian.around_zero([sigma * (1 if cells > 1 else 1e-4) for sigma in sigmas])
            for _ in range(cells)
        ]
        self._branches = [0.0] * cells  # of hysteresis, less the mean cell's: bleeding at rest moves it
        self._bled = [0.0] * cells  # since the last snapshot
        self._last: tuple[float, float] | None = None  # its SOC and voltage

    def above(self, cell: int, soc: float) -> float:
        mean = self.cells[cell].mean
        return mean[TOP] + mean[SIZE] * (1 - soc)

    def own_v(self, cell: int, over_v: float) -> float:
        """What a cell's reading has beyond that of the mean cell at the same SOC."""
        mean = self.cells[cell].mean
        return mean[RESISTANCE] * over_v + mean[OFFSET] + self._branches[cell] * self._profile.hysteresis_v

    def bleed(self, cell: int, share: float) -> None:
        """`share` is of the mean capacity."""
        mean = self.cells[cell].mean
        mean[TOP] -= share * (1 - mean[SIZE])
        self._bled[cell] += share

    def doubt(self, sigma: float) -> None:
        for each in self.cells:
            each.cov[TOP][TOP] += sigma * sigma

    def is_steep(self, volts: float, doubt_v: float) -> bool:
        soc_at = self._curve.soc_at
        soc = soc_at(volts)
        return max(soc_at(volts + doubt_v) - soc, soc - soc_at(volts - doubt_v)) * STEEP < doubt_v

    def age(self, days: float, soc: float, volts: float, branch: float) -> None:
        """Time has passed, and the mean cell has come to this SOC, rested voltage and branch."""
        last_soc, last_v = self._last or (soc, volts)
        self._last = soc, volts
        kept_slope = math.exp(-abs(soc - last_soc) / SLOPE_SOC - abs(volts - last_v) / SLOPE_V - days)
        kept_offset = math.exp(-days / OFFSET_DAYS)
        width = self._profile.circuit.hysteresis_soc / 2
        kept_branch = math.exp(-abs(soc - last_soc) / width)
        for i, (each, bled) in enumerate(zip(self.cells, self._bled, strict=True)):
            cov = each.cov
            cov[TOP][TOP] += TOP_DRIFT**2 * days + BLEED_DRIFT**2 * bled
            cov[SIZE][SIZE] += SIZE_DRIFT**2 * days
            cov[RESISTANCE][RESISTANCE] += RESISTANCE_DRIFT**2 * days
            each.fade(OFFSET, kept_offset, OFFSET_SIGMA_V)
            each.fade(SLOPE, kept_slope, 1.0)
            self._branches[i] = max((self._branches[i] - bled / width) * kept_branch, -1 - branch)
        self._bled = [0.0] * len(self.cells)

    def correct(self, shot: Snapshot, lead: int, shift_v: float) -> int:
        """`lead` is the cell that the mean one was last placed by, and `shift_v` its hysteresis.

        Returns how many cells are not where they were thought to be.
        """
        rested_v = [
            v - shot.over_v - shift_v - self.own_v(i, shot.over_v) for i, v in enumerate(shot.cells_v)
        ]
        if not self.is_steep(rested_v[lead], shot.doubt_v):
            return self._take(shot, self._on_plateau(shot, rested_v))[0]
        readings, bounds = self._on_slope(shot, rested_v, lead)
        surprises, lead_above = self._take(shot, readings)[0], self.above(lead, shot.soc)
        for cell, least in bounds:
            self._bound(cell, shot.soc, lead_above + least, math.copysign(1, least), abs(least))
        return surprises

    def _on_plateau(self, shot: Snapshot, rested_v: list[float]) -> list[_Reading]:
        """Voltages say little here, but the count says where on the curve the cells are, and so its slope."""
        ocv, reach = self._curve.ocv, PLATEAU_REACH + shot.soc_sigma
        below_v, middle_v, above_v = ocv(shot.soc - reach), ocv(shot.soc), ocv(shot.soc + reach)
        slope = max((above_v - below_v) / (2 * reach), 0.01)
        error = 2 * SLOPE_SHARE + (0.03 + abs(above_v + below_v - 2 * middle_v) / reach) / slope
        return [_Reading(i, volts / slope, slope, error) for i, volts in enumerate(rested_v)]

    def _on_slope(
        self, shot: Snapshot, rested_v: list[float], lead: int
    ) -> tuple[list[_Reading], list[tuple[int, float]]]:
        """Readings of the cells on the steep; and for those still on a plateau, their least distance."""
        soc_at, doubt_v = self._curve.soc_at, shot.doubt_v
        lead_low, lead_soc, lead_high = (soc_at(rested_v[lead] + by) for by in (-doubt_v, 0, doubt_v))
        readings, bounds = [], []
        for i, volts in enumerate(rested_v):
            low, soc, high = soc_at(volts - doubt_v), soc_at(volts), soc_at(volts + doubt_v)
            apart = soc - lead_soc
            if max(high - soc, soc - low) * STEEP < doubt_v:
                error = abs(high - lead_high - low + lead_low) / 2 / (abs(apart) + 1e-6)
                slope = 2 * NOISE_V / (soc_at(volts + NOISE_V) - soc_at(volts - NOISE_V))
                readings.append(_Reading(i, soc, slope, math.hypot(SLOPE_SHARE, error)))
            elif abs(volts - rested_v[lead]) > doubt_v + self.cells[i].sigma(RESISTANCE) * shot.load_v:
                bounds.append((i, (1 - SLOPE_SHARE) * min(low - lead_low, apart, high - lead_high, key=abs)))
        return readings, bounds

    def _take(self, shot: Snapshot, readings: list[_Reading]) -> tuple[int]:
        depth, noise_v = 1 - shot.soc, math.hypot(NOISE_V, NOISE_SHARE * shot.load_v)
        aboves = [self.above(each.cell, shot.soc) for each in readings]
        middle = sorted(aboves)[len(aboves) // 2]
        middle_soc = sorted(each.soc for each in readings)[len(aboves) // 2]
        updates = []
        for (i, soc, slope, slope_error), above in zip(readings, aboves, strict=True):
            each = self.cells[i]
            apart = above - middle
            sigma = math.sqrt(abs(each.cov[TOP][TOP]))
            skew = slope_error * math.copysign(
                math.hypot(apart, min(sigma, abs(soc - middle_soc))), apart or soc - middle_soc
            )
            spread, variance = each.along((1.0, depth, shot.over_v / slope, 1 / slope, skew))
            own_v = each.mean[RESISTANCE] * shot.load_v / 5 + (shot.bleed_v if shot.bleeding >> i & 1 else 0)
            variance += (noise_v * noise_v + own_v * own_v) / (slope * slope)
            updates.append((soc - above - skew * each.mean[SLOPE], variance, spread, each))
        # The shared term, from the cells that agree on it.
        usual = sorted(update[0] for update in updates)[len(updates) // 2]
        weights = [1 / (variance + (miss - usual) ** 2 / SURPRISE) for miss, variance, *_ in updates]
        shared = sum(weight * update[0] for weight, update in zip(weights, updates, strict=True)) / sum(
            weights
        )
        surprises = 0
        for miss, variance, spread, each in updates:
            if (miss - shared) ** 2 < SURPRISE**2 * variance:
                each.observe(spread, miss - shared, variance)
            else:  # A glitch, or the cell was changed. Knowing less is right for both.
                surprises += 1
                each.cov[TOP][TOP] += min((miss - shared) ** 2 / 4, TOP_SIGMA**2 * 9)
                each.cov[RESISTANCE][RESISTANCE] += RESISTANCE_SIGMA**2 * (shot.load_v > 5 * NOISE_V)
        return (surprises,)

    def _bound(self, cell: int, soc: float, edge: float, side: float, width: float) -> None:
        """The cell is beyond `edge`. Cutting its range there, unlike a measurement, can be repeated."""
        each, h = self.cells[cell], (1.0, 1 - soc)
        beyond, reach = side * (self.above(cell, soc) - edge), BOUND * math.sqrt(each.along(h)[1])
        if beyond < reach and beyond < width:
            half = max(beyond + reach, width / 2) / 2
            each.impose(h, side * (half - beyond), (half / BOUND) ** 2)

    def centre(self, lead: int, lead_above: float, soc: float) -> float:
        """Make the cells average to the mean one. Returns its move, if `lead` is to keep its SOC."""
        for state, most in ((TOP, 1.0), (SIZE, 0.6), (RESISTANCE, 9.0), (OFFSET, 0.05)):
            average = sum(each.mean[state] for each in self.cells) / len(self.cells)
            for each in self.cells:
                each.mean[state] = min(max(each.mean[state] - average, -1.0, -2 * most), most)
        return lead_above - self.above(lead, soc)

    def dump(self) -> list[list[float]]:
        return [each.dump(_KEPT) for each in self.cells]

    def restore(self, saved: Any) -> None:
        for each, values in zip(self.cells, listed(saved, len(self.cells)), strict=True):
            each.restore(values, _KEPT)
            if each.mean[SIZE] > 0.6 or abs(each.mean[TOP]) > 2:
                raise ValueError("the saved state of a cell is impossible")
