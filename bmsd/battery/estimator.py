"""Every cell's state of charge, and how well it is known. docs/estimator.md describes the method.

Charge is counted at every sample. The voltages are consulted less often, which is what keeps this cheap:
one cell's for what all have in common, and all of them for their differences.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from bmsd.settings.pack import Pack

from . import common, differences
from .circuit import Curve, Response, likely_branch
from .common import Common, Look
from .differences import SIZE, TOP, Differences, Snapshot
from .flow import Flow
from .rested import Rested
from .sample import Sample
from .saved import number

LOOK_S, CALM_LOOK_S = 10.0, 120.0  # between corrections of the mean cell; when the voltage stands still
SNAPSHOT_S, SOONEST_SNAPSHOT_S = 900.0, 30.0  # between those of the differences
SNAPSHOT_V = 0.012  # a move of the voltage that is worth a snapshot
CALM_V = 0.003
GUESS_SIGMA, TOLD_SIGMA = 0.3, 0.01  # of `initial_soc`, and of `set_soc`
OFF_SIGMA, OFF_CELL_SIGMA = 0.02, 0.002  # what an unknown time without power may have done
MODEL_V, MODEL_SHARE = 0.005, 0.4  # how wrong a rested voltage may be; of the overpotential
ASTRAY_V, ASTRAY_LOOKS = 0.03, 3  # beyond that, and this often, the count is wrong
SMOOTH_S = 60.0  # a correction reaches the pack's SOC with this time constant


@dataclass(frozen=True, slots=True)
class Learned:
    """Per cell, a value and its sigma as a share of it."""

    capacity_ah: Sequence[tuple[float, float]] = ()
    resistance_ohm: Sequence[tuple[float, float]] = ()  # to a ten-second pulse, half full, at 25 °C
    resistance_ratio: Sequence[tuple[float, float]] = ()  # to the mean cell's; this sigma is absolute
    lead_sigma_ah: Sequence[float] = ()  # of its surplus against the mean cell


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
    learned: Learned = Learned()


class Estimator:
    def __init__(self, pack: Pack, initial_soc: float | None = None) -> None:
        """`initial_soc` is a guess, which the voltages may overrule."""
        profile = pack.chemistry
        self._pack, self._curve, self._response = pack, Curve(profile), Response(profile)
        self._flow, self._rested = Flow(pack.capacity_ah), Rested(profile, self._curve)
        self._common, self._cells = self._fresh()
        self._guess, self._told = initial_soc, None
        self._saved = self._restored = self._started = self._counting = False
        self._looked_s = self._shot_s = self._looked_v = self._shot_v = self._load_v = 0.0
        self._astray = 0
        self._shown: tuple[float, float] | None = None  # the time, and the pack's SOC less its estimate
        self._learned, self._capacity_ah = Learned(), pack.capacity_ah

    def _fresh(self) -> tuple[Common, Differences]:
        profile = self._pack.chemistry
        return Common(profile, self._curve), Differences(profile, self._curve, self._pack.cells)

    def coast(self, time_s: float, current_a: float | None, charge_ah: float | None) -> None:
        """Go on counting while the voltages are unusable."""
        if current_a is None:
            return
        seconds, moved, doubt = self._flow.step(time_s, current_a, charge_ah)
        offset = self._common.best.mean[common.OFFSET]
        rate = current_a / self._pack.capacity_ah - offset
        self._response.advance(seconds, rate, moved * 3600 / seconds - offset if seconds else rate)
        self._common.count(moved, seconds / 3600, doubt)

    def update(self, sample: Sample) -> Estimate:
        time_s, counting = sample.time_s, sample.current_a is not None
        self.coast(time_s, sample.current_a, sample.charge_ah)
        if sample.bled_ah:
            for cell, bled_ah in enumerate(sample.bled_ah):
                if bled_ah:
                    self._cells.bleed(cell, bled_ah / self._capacity_ah)
            self._sum_up()
        if not self._started:
            if sample.distorted:
                return Estimate(basis="current" if counting else "rested_voltage", restored=self._saved)
            self._start(sample)
        elif not sample.distorted and abs(time_s - self._looked_s) >= LOOK_S:
            before = self._pack_soc(self._common.soc)
            self._look(sample)
            if self._shown:
                self._shown = self._shown[0], self._shown[1] + before - self._pack_soc(self._common.soc)

        mean, pending = self._common.soc, 0.0
        if self._shown:
            pending = self._shown[1] * math.exp(-abs(time_s - self._shown[0]) / SMOOTH_S)
        self._shown = time_s, pending
        soc, depth = self._pack_soc(mean) + pending, 1 - mean
        return Estimate(
            1.0 if soc > 1 else 0.0 if soc < 0 else soc,
            min(math.hypot(self._common.sigma, pending), 0.5),
            [1.0 if (z := top - rate * depth) > 1 else 0.0 if z < 0 else z for top, rate in self._lines],
            self._sigmas,
            self._surplus_ah,
            self._surplus_sigma_ah,
            "current" if counting else "rested_voltage",
            self._restored,
            self._learned,
        )

    def set_soc(self, soc: float) -> None:
        """Take the user's word for the pack's state of charge, for as long as the voltages allow."""
        if not self._started:
            self._told = soc
            return
        self._common.begin(self._empty + soc * (self._full - self._empty), TOLD_SIGMA, self._lag_v_per_c())
        self._shown = None
        self._size_up()

    def _start(self, sample: Sample) -> None:
        response, filters = self._response, self._common
        response.set_temperature(25.0 if sample.temperature_c is None else sample.temperature_c)
        self._started, self._counting, self._shot_s = True, True, sample.time_s
        self._restored = self._saved and self._bears_out(sample)
        if self._restored:
            self._cells.doubt(OFF_CELL_SIGMA)
            soc = filters.best.mean[common.SOC]
            filters.begin(soc, math.hypot(filters.best.sigma(common.SOC), OFF_SIGMA), self._lag_v_per_c())
        else:
            fresh, self._cells = self._fresh()
            filters = self._common = filters if self._saved else fresh
            guess = (0.5, 1.0) if self._guess is None else (self._guess, GUESS_SIGMA)
            filters.begin(*guess, self._lag_v_per_c(), maybe_full=True)
            middle_v = sorted(sample.cells_v)[len(sample.cells_v) // 2]
            response.branch = likely_branch(self._curve.soc_at(middle_v - response.overpotentials(0.5)[0]))
        self._look(sample, first=True)
        if self._told is not None:
            self.set_soc(self._told)

    def _bears_out(self, sample: Sample) -> bool:
        """Whether each cell is about where it was left: against the curve, and against the others."""
        soc, cells = self._common.best.mean[common.SOC], self._cells
        over_v = self._response.overpotentials(soc)[0] * (1 + self._common.best.mean[common.RESISTANCE])
        reach = 2 * math.hypot(self._common.best.sigma(common.SOC), OFF_SIGMA)
        doubt_v = ASTRAY_V + self._pack.chemistry.hysteresis_v + abs(over_v)
        rested_v = [volts - over_v - cells.own_v(i, over_v) for i, volts in enumerate(sample.cells_v)]
        socs = [soc + cells.above(i, soc) for i in range(len(rested_v))]
        if any(
            self._astray_by(volts, doubt_v, own) > reach for volts, own in zip(rested_v, socs, strict=True)
        ):
            return False
        trial = self._fresh()[1]
        trial.restore(cells.dump())
        trial.doubt(OFF_CELL_SIGMA)
        shot = Snapshot(sample.cells_v, soc, reach, over_v, abs(over_v) + ASTRAY_V, doubt_v, 0, 0.0)
        return not trial.correct(shot, self._lead(sample.cells_v, over_v, doubt_v), 0.0)

    def _astray_by(self, rested_v: float, doubt_v: float, soc: float) -> float:
        """How far an SOC is from any that would explain a voltage."""
        soc_at = self._curve.soc_at
        away = max(soc_at(rested_v - doubt_v) - soc, soc - soc_at(rested_v + doubt_v))
        return away - 2 * self._pack.chemistry.curve_sigma_pct / 100 * common.skewed(soc_at(rested_v))

    def _lead(self, cells_v: Sequence[float], over_v: float, doubt_v: float) -> int:
        """The cell that says most about the pack: the median one, unless another has left a plateau."""
        ranked = sorted(cells_v)
        choices = (ranked[len(ranked) // 2], ranked[-1], ranked[0]) if len(ranked) > 1 else ()
        for volts in choices:
            cell = cells_v.index(volts)
            if self._cells.is_steep(volts - over_v - self._cells.own_v(cell, over_v), doubt_v):
                return cell
        return cells_v.index(ranked[len(ranked) // 2])

    def _look(self, sample: Sample, first: bool = False) -> None:
        response, cells, cells_v, time_s = self._response, self._cells, sample.cells_v, sample.time_s
        seconds, highest_v = abs(time_s - self._looked_s), max(cells_v)
        counting = sample.current_a is not None
        if not first and seconds < CALM_LOOK_S and abs(highest_v - self._looked_v) < CALM_V:
            return
        self._looked_s, self._looked_v = time_s, highest_v
        if sample.temperature_c is not None:
            response.set_temperature(sample.temperature_c)
        soc, scale = self._common.soc, 1 + self._common.best.mean[common.RESISTANCE]
        fast_v, slow_v = response.overpotentials(soc) if counting else (0.0, 0.0)
        self._load_v += (abs(fast_v + slow_v) - self._load_v) * (
            1 - math.exp(-seconds / 120) if not first else 1
        )
        over_v, load_v = (fast_v + slow_v) * scale, max(abs(fast_v + slow_v), self._load_v) * scale
        hysteresis_v = self._pack.chemistry.hysteresis_v
        branch_v, doubt_v = hysteresis_v * response.branch, MODEL_V + hysteresis_v + MODEL_SHARE * load_v
        lead = self._lead(cells_v, over_v + branch_v, doubt_v)
        above, volts = cells.above(lead, soc), cells_v[lead] - cells.own_v(lead, over_v) - branch_v

        if counting:
            astray = self._astray_by(volts - over_v, ASTRAY_V + doubt_v + load_v, soc + above + response.lead)
            self._astray = self._astray + 1 if astray > abs(response.lead) + self._common.sigma else 0
            if self._astray >= ASTRAY_LOOKS:
                self._astray = 0
                self._common.widen(astray + self._common.sigma)
            self._common.correct(Look(volts, above, response.lead, fast_v, slow_v, self._load_v))
            usable = True
        else:
            response.branch, load_v = 0.0, ASTRAY_V * 3
            known = (soc + above, self._common.sigma) if not first or self._restored else None
            own, sigma, usable = self._rested.judge(time_s, volts, known)
            self._common.place(own - above, sigma)
            self._flow.forget()
        since_s = abs(time_s - self._shot_s)
        moved = abs(highest_v - self._shot_v) > SNAPSHOT_V and since_s >= SOONEST_SNAPSHOT_S
        if first or (usable and (moved or since_s >= SNAPSHOT_S)):
            self._shot_s, self._shot_v, soc = time_s, highest_v, self._common.soc
            if len(cells_v) > 1:
                cells.age(since_s / 86_400, soc, volts - over_v, response.branch)
                bleed_c = highest_v / self._pack.balancing.bleed_resistance_ohm / self._capacity_now_ah()
                bleed_v = 0.002 + bleed_c * response.pulse_v_per_c * scale
                if first:  # nobody knows what the pack has just been through
                    load_v += common.FIRST_UNREST * self._lag_v_per_c() * (3 if counting else 10)
                shot = Snapshot(
                    cells_v, soc, self._common.sigma, over_v, load_v, doubt_v, sample.bleeding, bleed_v
                )
                cells.correct(shot, lead, branch_v)
                self._common.shift(cells.centre(lead, above, soc))
            self._size_up()

    def _lag_v_per_c(self) -> float:
        return self._response.lag_v_per_c

    def _capacity_now_ah(self) -> float:
        return self._pack.capacity_ah / (1 + self._common.best.mean[common.GAIN])

    def _size_up(self) -> None:
        """All that changes only with a snapshot."""
        best, cells = self._common.best, self._cells.cells
        self._capacity_ah = capacity_ah = self._capacity_now_ah()
        capacities = [capacity_ah / (1 - each.mean[SIZE]) for each in cells]
        own_ah = [each.sigma(TOP) * capacity for each, capacity in zip(cells, capacities, strict=True)]
        leads_ah = [each.mean[TOP] * capacity for each, capacity in zip(cells, capacities, strict=True)]
        # Of several cells that may be the neediest, the one that surely is needy sets the level.
        level_ah = min(map(sum, zip(leads_ah, own_ah, strict=True))) - min(leads_ah)
        self._surplus_sigma_ah = [math.hypot(sigma, level_ah) for sigma in own_ah]
        sigma, h = self._common.sigma, (1.0, 1 - self._common.soc)
        self._sigmas = [min(math.sqrt(sigma * sigma + each.along(h)[1]), 0.5) for each in cells]
        gain_share = best.sigma(common.GAIN) / (1 + best.mean[common.GAIN])
        scale = 1 + best.mean[common.RESISTANCE]
        ohm, ohm_share = (
            scale * self._response.pulse_v_per_c / self._pack.capacity_ah,
            best.sigma(common.RESISTANCE) / scale,
        )
        ratios = [
            (1 + each.mean[differences.RESISTANCE], each.sigma(differences.RESISTANCE)) for each in cells
        ]
        self._learned = Learned(
            [
                (ah, math.hypot(gain_share, each.sigma(SIZE)))
                for ah, each in zip(capacities, cells, strict=True)
            ],
            [(ohm * ratio, math.hypot(ohm_share, sigma / max(ratio, 0.01))) for ratio, sigma in ratios],
            ratios,
            own_ah,
        )
        self._sum_up()

    def _sum_up(self) -> None:
        """All that changes with bleeding too."""
        self._lines = [(1 + each.mean[TOP], 1 - each.mean[SIZE]) for each in self._cells.cells]
        leads = [(top - 1) / rate for top, rate in self._lines]
        least, capacity_ah = min(leads), self._capacity_ah
        self._surplus_ah = [(lead - least) * capacity_ah for lead in leads]
        # The mean cell's SOC when the first cell is full, and when the first is empty.
        self._full = 1 - max(leads)
        self._empty = min(1 - min([top / rate for top, rate in self._lines]), self._full - 0.01)

    def _pack_soc(self, mean: float) -> float:
        return (mean - self._empty) / (self._full - self._empty)

    def dump(self) -> dict[str, Any]:
        if not (self._started or self._saved):
            return {}
        return {"common": self._common.dump(), "cells": self._cells.dump(), "branch": self._response.branch}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take back what `dump` gave, before the first sample."""
        if saved == {}:
            return
        filters, cells = self._fresh()
        filters.restore(saved["common"])
        cells.restore(saved["cells"])
        self._response.branch = number(saved["branch"], -1, 1)
        self._common, self._cells, self._saved = filters, cells, True
