"""How each cell differs from the mean one: a small Kalman filter a cell, fed a snapshot now and then.

Whatever is wrong with the model or the current sensor is wrong for all cells alike and drops out, so
these differences are known far better than the pack's state of charge. Balancing needs only them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bmsd.settings.profile import Profile

from .circuit import Curve
from .gaussian import Gaussian
from .saved import listed

# The states. A cell's SOC is the mean cell's, plus TOP, plus SIZE times the mean cell's depth of discharge.
TOP = 0
SIZE = 1  # 1 less the mean capacity over its own
RESISTANCE = 2  # over the mean, less 1
OFFSET = 3  # volts: of its ADC channel, and whatever else lasts
SLOPE = 4  # the error of the curve's slope here, in sigmas: allowed for, but not learned (Schmidt's filter)
_KEPT = 4
_LIMITS = ((TOP, -1.0, 1.0), (SIZE, -2.0, 0.6), (RESISTANCE, -0.95, 9.0), (OFFSET, -0.05, 0.05))

TOP_SIGMA, SIZE_SIGMA, RESISTANCE_SIGMA, OFFSET_SIGMA_V = 0.04, 0.03, 0.4, 0.0015
TOP_DRIFT, SIZE_DRIFT, RESISTANCE_DRIFT = 0.0015, 0.0007, 0.02  # sigmas a day
STRAY_DRIFT = 0.07  # of its distance from the others: a cell that has strayed may well go on
OFFSET_DAYS, OFFSET_SOC = 100.0, 5.0  # how long an offset lasts, at rest and in use
BLEED_DRIFT = 0.015  # a sigma for each capacity bled: 10 % of the first 2 %
SLOPE_SHARE, SLOPE_SOC, SLOPE_V = 0.25, 0.05, 0.05  # the slope's error, and over how much it becomes another
SLOPE_DAYS = 0.2  # or a slow leak would pass for it
NOISE_V, NOISE_SHARE = 0.0012, 0.03  # of the overpotential
ODD_SHARE = 0.2  # of a cell's extra overpotential: a bad joint does not lag as a cell does
WIRE_V = 0.002  # what bleed current may drop in the wires of a board that does not call it distortion
STEEP = 0.25  # volts over the whole range of SOC: on less, a voltage does not place a cell
FLAT, PLATEAU_REACH = 0.03, 0.04  # any plateau's slope is unsure by this; the SOC it is taken over
SURPRISE = 5.0  # sigmas
BOUND = 1.5  # sigmas: "at least this much lower" is kept as an estimate this far beyond it


@dataclass(frozen=True, slots=True)
class Snapshot:
    cells_v: Sequence[float]
    lead: int  # the cell that the mean one was last placed by
    soc: float  # the mean cell's, as are the next three
    soc_sigma: float
    over_v: float
    branch_v: float
    load_v: float  # the size of the recent overpotential
    doubt_v: float  # how wrong the model may be, for all cells alike
    bleeding: int = 0
    bleed_v: float = 0.0  # what a cell's own bleed current does to its voltage


# A cell, its SOC by its voltage but for a term that all share, the curve's slope, and that slope's error.
_Reading = tuple[int, float, float, float]


class Differences:
    def __init__(self, profile: Profile, curve: Curve, cells: int) -> None:
        self._profile, self._curve = profile, curve
        sigmas = (TOP_SIGMA, SIZE_SIGMA, RESISTANCE_SIGMA, OFFSET_SIGMA_V, 1)
        scale = 1 if cells > 1 else 1e-4  # a lone cell is the mean one
        self.cells = [Gaussian.around_zero([sigma * scale for sigma in sigmas]) for _ in range(cells)]
        self.least_depths = [1.0] * cells  # how near to full each has been seen on a steep part of the curve
        self._branches_v = [0.0] * cells  # hysteresis, less the mean cell's: bleeding at rest moves it
        self._bled = [0.0] * cells  # since the last snapshot
        self._last: tuple[float, float] | None = None  # its SOC and voltage

    def above(self, cell: int, soc: float) -> float:
        """A cell's SOC less the mean one's, when that is `soc`."""
        mean = self.cells[cell].mean
        return mean[TOP] + mean[SIZE] * (1 - soc)

    def variance(self, cell: int, depth: float) -> float:
        top, size = self.cells[cell].cov[TOP], self.cells[cell].cov[SIZE]
        return abs(top[TOP] + depth * (2 * top[SIZE] + depth * size[SIZE]))

    def own_v(self, cell: int, over_v: float) -> float:
        """What a cell's reading has beyond that of the mean cell at the same SOC."""
        mean = self.cells[cell].mean
        return mean[RESISTANCE] * over_v + mean[OFFSET] + self._branches_v[cell]

    def bleed(self, bled_ah: Sequence[float], capacity_ah: float) -> None:
        for cell, ah in enumerate(bled_ah):
            if ah:
                mean = self.cells[cell].mean
                mean[TOP] -= ah / capacity_ah * (1 - mean[SIZE])
                self._bled[cell] += ah / capacity_ah

    def doubt(self, sigma: float) -> None:
        for each in self.cells:
            each.cov[TOP][TOP] += sigma * sigma

    def lead(self, cells_v: Sequence[float], over_v: float, doubt_v: float) -> int:
        """The cell that says most about the pack: the median one, unless only another has left a plateau."""
        ranked = sorted(cells_v)
        for volts in (ranked[len(ranked) // 2], ranked[-1], ranked[0]) if len(ranked) > 1 else ():
            cell = cells_v.index(volts)
            if self._is_steep(volts - over_v - self.own_v(cell, over_v), doubt_v):
                return cell
        return cells_v.index(ranked[len(ranked) // 2])

    def _is_steep(self, volts: float, doubt_v: float) -> bool:
        soc_at = self._curve.soc_at
        soc = soc_at(volts)
        return max(soc_at(volts + doubt_v) - soc, soc - soc_at(volts - doubt_v)) * STEEP < doubt_v

    def take(self, shot: Snapshot, days: float) -> float:
        """Returns how far the mean cell has to move, for the cells to average to it and the lead to stay."""
        lead_above = self.above(shot.lead, shot.soc)
        self._age(shot, days)
        self.correct(shot)
        means = [each.mean for each in self.cells]
        for state, least, most in _LIMITS:
            average = sum([mean[state] for mean in means]) / len(means)
            for mean in means:
                value = mean[state] - average
                mean[state] = least if value < least else most if value > most else value
        return lead_above - self.above(shot.lead, shot.soc)

    def _age(self, shot: Snapshot, days: float) -> None:
        volts = shot.cells_v[shot.lead] - shot.over_v
        last_soc, last_v = self._last or (shot.soc, volts)
        self._last, travel = (shot.soc, volts), abs(shot.soc - last_soc)
        kept_slope = math.exp(-travel / SLOPE_SOC - abs(volts - last_v) / SLOPE_V - days / SLOPE_DAYS)
        kept_offset = math.exp(-days / OFFSET_DAYS - travel / OFFSET_SOC)
        hysteresis_v, width = self._profile.hysteresis_v, self._profile.circuit.hysteresis_soc / 2
        kept_branch, lowest_v = math.exp(-travel / width), -hysteresis_v - shot.branch_v
        for each, bled in zip(self.cells, self._bled, strict=True):
            cov = each.cov
            cov[TOP][TOP] += (
                TOP_DRIFT**2 + (STRAY_DRIFT * each.mean[TOP]) ** 2
            ) * days + BLEED_DRIFT**2 * bled
            cov[SIZE][SIZE] += SIZE_DRIFT**2 * days
            cov[RESISTANCE][RESISTANCE] += RESISTANCE_DRIFT**2 * days
            each.fade(OFFSET, kept_offset, OFFSET_SIGMA_V)
            each.fade(SLOPE, kept_slope, 1.0)
        self._branches_v = [
            max((volts - hysteresis_v * bled / width) * kept_branch, lowest_v)
            for volts, bled in zip(self._branches_v, self._bled, strict=True)
        ]
        self._bled = [0.0] * len(self.cells)

    def correct(self, shot: Snapshot) -> int:
        """Returns how many cells are not where they were thought to be."""
        common_v = shot.over_v + shot.branch_v
        rested_v = [volts - common_v - self.own_v(i, shot.over_v) for i, volts in enumerate(shot.cells_v)]
        if not self._is_steep(rested_v[shot.lead], shot.doubt_v):
            return self._observe(shot, self._on_plateau(shot, rested_v))
        readings, bounds = self._on_slope(shot, rested_v)
        for cell, soc, _, _ in readings:
            self.least_depths[cell] = min(self.least_depths[cell], max(1 - soc, 0.0))
        surprises, lead_above = self._observe(shot, readings), self.above(shot.lead, shot.soc)
        for cell, least in bounds:
            self._bound(cell, shot.soc, lead_above, least)
        return surprises

    def _on_plateau(self, shot: Snapshot, rested_v: list[float]) -> list[_Reading]:
        """Voltages say little here, but the count says where on the curve the cells are, and so its slope."""
        ocv, reach = self._curve.ocv, PLATEAU_REACH + shot.soc_sigma
        below_v, middle_v, above_v = ocv(shot.soc - reach), ocv(shot.soc), ocv(shot.soc + reach)
        slope = max((above_v - below_v) / (2 * reach), FLAT / 3)
        error = 2 * SLOPE_SHARE + (FLAT + abs(above_v + below_v - 2 * middle_v) / reach) / slope
        return [(i, volts / slope, slope, error) for i, volts in enumerate(rested_v)]

    def _on_slope(
        self, shot: Snapshot, rested_v: list[float]
    ) -> tuple[list[_Reading], list[tuple[int, float]]]:
        """Readings of the cells on the steep; for the others, their least distance from the lead."""
        soc_at, doubt_v, lead_v = self._curve.soc_at, shot.doubt_v, rested_v[shot.lead]
        lead_low, lead_soc, lead_high = soc_at(lead_v - doubt_v), soc_at(lead_v), soc_at(lead_v + doubt_v)
        readings, bounds = [], []
        for i, volts in enumerate(rested_v):
            low, soc, high = soc_at(volts - doubt_v), soc_at(volts), soc_at(volts + doubt_v)
            apart = soc - lead_soc
            if max(high - soc, soc - low) * STEEP < doubt_v:
                error = abs(high - lead_high - low + lead_low) / 2 / (abs(apart) + 0.002)
                slope = 2 * NOISE_V / (soc_at(volts + NOISE_V) - soc_at(volts - NOISE_V))
                readings.append((i, soc, slope, math.hypot(SLOPE_SHARE, error)))
            elif abs(volts - lead_v) > doubt_v + self.cells[i].sigma(RESISTANCE) * shot.load_v:
                bounds.append((i, (1 - SLOPE_SHARE) * min(low - lead_low, apart, high - lead_high, key=abs)))
        return readings, bounds

    def _observe(self, shot: Snapshot, readings: list[_Reading]) -> int:
        depth, noise = 1 - shot.soc, NOISE_V**2 + (NOISE_SHARE * shot.load_v) ** 2
        aboves, half = [self.above(reading[0], shot.soc) for reading in readings], len(readings) // 2
        middle, middle_soc = sorted(aboves)[half], sorted([reading[1] for reading in readings])[half]
        updates = []
        for (i, soc, slope, slope_error), above in zip(readings, aboves, strict=True):
            each = self.cells[i]
            # An error of the slope counts in proportion to how far the cell is, or may be, from the others.
            apart = math.hypot(above - middle, min(each.sigma(TOP), abs(soc - middle_soc)))
            skew = slope_error * math.copysign(apart, above - middle or soc - middle_soc)
            spread, variance = each.along((1.0, depth, shot.over_v / slope, 1 / slope, skew))
            own_v = each.mean[RESISTANCE] * shot.load_v * ODD_SHARE
            if shot.bleeding >> i & 1:
                own_v = abs(own_v) + WIRE_V + shot.bleed_v
            variance += (noise + own_v * own_v) / (slope * slope)
            updates.append((soc - above, variance, spread, each))
        # The shared term, from the cells that agree on it.
        usual = sorted([update[0] for update in updates])[half]
        weights = [1 / (variance + (miss - usual) ** 2 / SURPRISE) for miss, variance, _, _ in updates]
        shared = sum([w * update[0] for w, update in zip(weights, updates, strict=True)]) / sum(weights)
        surprises = 0
        for miss, variance, spread, each in updates:
            if (miss - shared) ** 2 < SURPRISE**2 * variance:
                each.observe(spread, miss - shared, variance)
                each.mean[SLOPE], each.cov[SLOPE][SLOPE] = 0.0, 1.0
                continue
            # A glitch, or the cell has changed. Knowing less is right for both.
            surprises += 1
            for state, sigma in ((TOP, min(abs(miss - shared) / 2, 0.2)), (RESISTANCE, RESISTANCE_SIGMA)):
                each.cov[state][state] = min(
                    each.cov[state][state] + sigma * sigma, max(each.cov[state][state], 4)
                )
        return surprises

    def _bound(self, cell: int, soc: float, lead_above: float, least: float) -> None:
        """The cell is at least this far from the lead. Cutting its range there can safely be repeated."""
        side, reach = math.copysign(1, least), BOUND * math.sqrt(self.variance(cell, 1 - soc))
        beyond = side * (self.above(cell, soc) - lead_above - least)
        if beyond < min(reach, abs(least)):
            half = max(beyond + reach, BOUND * abs(least), 1e-4) / 2
            self.cells[cell].impose((1.0, 1 - soc), side * (half - beyond), (half / BOUND) ** 2)

    def dump(self) -> list[list[float]]:
        return [each.dump(_KEPT) for each in self.cells]

    def restore(self, saved: Any) -> None:
        for each, values in zip(self.cells, listed(saved, len(self.cells)), strict=True):
            each.restore(values, _KEPT)
            if not all(least <= each.mean[state] <= most for state, least, most in _LIMITS[1:]):
                raise ValueError("the saved state of a cell is impossible")
