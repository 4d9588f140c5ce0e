"""Every cell's state of charge, and how well it is known. docs/estimator.md describes the method.

Charge is counted at every sample. The voltages are consulted less often, which is what keeps this cheap:
a look at one cell for what all have in common, and a snapshot of all for their differences.
"""

import math
from typing import Any

from bmsd.settings.pack import Pack

from .circuit import Curve, Response
from .common import OFFSET, PAST_SIGMA, RESISTANCE, Common, skewed
from .differences import Differences, Snapshot
from .estimate import Estimate, Figures
from .flow import MAX_COUNTED_S, Flow
from .rested import Rested
from .sample import Sample
from .saved import numbers

__all__ = ["Estimate", "Estimator"]

# The least and the most time between two, and the move of the highest voltage that calls for one sooner.
LOOK_S, CALM_LOOK_S, LOOK_V = 10.0, 120.0, 0.003
SNAPSHOT_S, CALM_SNAPSHOT_S, SNAPSHOT_V = 60.0, 1200.0, 0.02
GUESS_SIGMA, TOLD_SIGMA = 0.3, 0.01  # of `initial_soc`, and of `set_soc`
OFF_SIGMA, OFF_CELL_SIGMA = 0.02, 0.002  # what an unknown time without power may have done
MODEL_V, MODEL_SHARE = 0.005, 0.4  # how wrong a voltage less its overpotential may be; of the overpotential
ASTRAY_V, ASTRAY_LOOKS = 0.03, 3  # beyond that, and this often in a row, it is the count that is wrong
UNSEEN_LOAD_V = 0.1  # without a current sensor, even a still pack may be carrying some
LOAD_S = 120.0  # "recent" overpotential
SMOOTH_S = 60.0  # a correction reaches the pack's SOC with this time constant


class Estimator:
    def __init__(self, pack: Pack, initial_soc: float | None = None) -> None:
        """`initial_soc` is a guess, which the voltages may overrule."""
        self._pack, self._profile = pack, pack.chemistry
        self._curve, self._response = Curve(self._profile), Response(self._profile)
        self._flow, self._rested = Flow(pack.capacity_ah), Rested(self._profile, self._curve)
        self._mean, self._cells = self._fresh()
        self._size_up()
        self._guess = (0.5, 1.0) if initial_soc is None else (initial_soc, GUESS_SIGMA)
        self._told: float | None = None
        self._restored = self._started = False
        self._looked_s = self._looked_v = self._shot_s = self._shot_v = self._load_v = 0.0
        self._astray = 0
        self._pending, self._pending_s = 0.0, 0.0  # corrections that the pack's SOC has yet to show, and when

    def _fresh(self) -> tuple[Common, Differences]:
        mean = Common(self._profile, self._curve, self._response)
        return mean, Differences(self._profile, self._curve, self._pack.cells)

    def coast(self, time_s: float, current_a: float | None, charge_ah: float | None) -> None:
        """Go on counting while the voltages are unusable."""
        if current_a is None:
            return
        seconds, moved, doubt = self._flow.step(time_s, current_a, charge_ah)
        offset = self._mean.best.mean[OFFSET]
        rate = current_a / self._pack.capacity_ah - offset
        self._response.advance(seconds, rate, moved * 3600 / seconds - offset if seconds else rate)
        self._mean.count(moved, min(seconds, MAX_COUNTED_S) / 3600, doubt)

    def update(self, sample: Sample) -> Estimate:
        time_s = sample.time_s
        basis: Any = "rested_voltage" if sample.current_a is None else "current"
        self.coast(time_s, sample.current_a, sample.charge_ah)
        if sample.bled_ah:
            self._cells.bleed(sample.bled_ah, self._figures.capacity_ah)
            self._figures.follow_bleeding()
        pending = self._pending * math.exp(-abs(time_s - self._pending_s) / SMOOTH_S)
        if not self._started:
            if sample.distorted:
                return Estimate(basis=basis, restored=self._restored)
            self._start(sample)
        elif self._is_worth_a_look(sample):
            before = self._figures.pack_soc(self._mean.soc)
            self._look(sample, abs(time_s - self._looked_s))
            pending += before - self._figures.pack_soc(self._mean.soc)
            self._pending, self._pending_s = pending, time_s

        figures, mean_soc = self._figures, self._mean.soc
        soc = figures.pack_soc(mean_soc) + pending
        return Estimate(
            1.0 if soc > 1 else 0.0 if soc < 0 else soc,
            min(math.hypot(self._mean.sigma, pending), 0.5),
            figures.cells_soc(mean_soc),
            figures.cells_sigma,
            figures.surplus_ah,
            figures.surplus_sigma_ah,
            basis,
            self._restored,
            figures.learned,
        )

    def set_soc(self, soc: float) -> None:
        """Take the user's word for the pack's state of charge, for as long as the voltages allow."""
        self._told, self._pending = soc, 0.0
        self._mean.place(self._figures.mean_soc(soc), TOLD_SIGMA)

    def _is_worth_a_look(self, sample: Sample) -> bool:
        since_s = abs(sample.time_s - self._looked_s)
        if since_s < LOOK_S or sample.distorted:
            return False
        if sample.current_a is None and self._flow.can_bridge(sample.time_s):
            return False
        return since_s >= CALM_LOOK_S or abs(max(sample.cells_v) - self._looked_v) >= LOOK_V

    def _start(self, sample: Sample) -> None:
        self._started, self._shot_s = True, sample.time_s
        if sample.temperature_c is not None:
            self._response.set_temperature(sample.temperature_c)
        self._restored = self._restored and self._bears_out(sample)
        if self._restored:
            self._cells.doubt(OFF_CELL_SIGMA)
            self._mean.widen(OFF_SIGMA)
        else:
            self._response.branches = (-1.0, 1.0)
            self._mean, self._cells = self._fresh()
            self._mean.guess(*self._guess)
        self._look(sample, math.inf)
        if self._told is not None:
            self.set_soc(self._told)

    def _bears_out(self, sample: Sample) -> bool:
        """Whether each cell is about where it was left: against the curve, and against the others."""
        soc, cells = self._mean.soc, self._cells
        over_v = self._response.overpotential(soc) * (1 + self._mean.best.mean[RESISTANCE])
        load_v = (
            UNSEEN_LOAD_V if sample.current_a is None else abs(over_v) + self._response.left_over()[0] / 2
        )
        reach, doubt_v = (
            2 * math.hypot(self._mean.sigma, OFF_SIGMA),
            MODEL_V + self._profile.hysteresis_v + load_v,
        )
        for i, volts in enumerate(sample.cells_v):
            if (
                self._astray_by(volts - over_v - cells.own_v(i, over_v), doubt_v, soc + cells.above(i, soc))
                > reach
            ):
                return False
        trial = self._fresh()[1]
        trial.restore(cells.dump())
        trial.doubt(OFF_CELL_SIGMA)
        lead = cells.lead(sample.cells_v, over_v, doubt_v)
        return not trial.correct(Snapshot(sample.cells_v, lead, soc, reach / 2, over_v, 0.0, load_v, doubt_v))

    def _astray_by(self, rested_v: float, doubt_v: float, soc: float) -> float:
        """How far an SOC is from any that would explain a voltage."""
        soc_at = self._curve.soc_at
        away = max(soc_at(rested_v - doubt_v) - soc, soc - soc_at(rested_v + doubt_v))
        return away - 3 * self._profile.curve_sigma_pct / 100 * skewed(soc_at(rested_v)) if away > 0 else away

    def _look(self, sample: Sample, since_s: float) -> None:
        """`since_s` is infinite the first time."""
        response, mean, cells, cells_v = self._response, self._mean, self._cells, sample.cells_v
        self._looked_s, self._looked_v, first = sample.time_s, max(cells_v), since_s == math.inf
        if sample.temperature_c is not None:
            response.set_temperature(sample.temperature_c)
        counting, soc, scale = sample.current_a is not None, mean.soc, 1 + mean.best.mean[RESISTANCE]
        if first:  # the circuit needs a rough SOC
            soc = self._curve.soc_at(self._looked_v - response.overpotential(0.5))
        model_v = response.overpotential(soc) if counting else 0.0
        self._load_v = abs(model_v) + (self._load_v - abs(model_v)) * math.exp(-since_s / LOAD_S)
        over_v, load_v = model_v * scale, max(abs(model_v), self._load_v) * scale
        branch_v = self._profile.hysteresis_v * sum(response.branches) / 2 if counting else 0.0
        doubt_v = MODEL_V + self._profile.hysteresis_v + MODEL_SHARE * load_v
        lead = cells.lead(cells_v, over_v + branch_v, doubt_v)
        above, volts = cells.above(lead, mean.soc), cells_v[lead] - cells.own_v(lead, over_v)

        if counting:
            allowed_v = (ASTRAY_V + doubt_v + load_v) * mean.cold
            astray = self._astray_by(volts - over_v, allowed_v, soc + above + response.lead)
            self._astray = self._astray + 1 if astray > (abs(response.lead) + mean.sigma) * mean.cold else 0
            if self._astray >= ASTRAY_LOOKS:
                self._astray = 0
                mean.widen(astray + mean.sigma)
            mean.correct(volts, above, model_v, self._load_v)
            load_v += PAST_SIGMA * response.left_over()[0] if response.age_s < 3600 else 0.0
        else:
            known = None if first and not self._restored else (mean.soc + above, mean.sigma)
            own_soc, sigma, at_rest = self._rested.judge(sample.time_s, volts, known)
            mean.place(own_soc - above, sigma)
            self._flow.forget()
            if not (at_rest or first):
                return
            load_v = UNSEEN_LOAD_V * (1 if at_rest else 10)

        since_s = abs(sample.time_s - self._shot_s)
        moved = since_s >= SNAPSHOT_S and abs(self._looked_v - self._shot_v) > SNAPSHOT_V
        if first or moved or since_s >= CALM_SNAPSHOT_S:
            self._shot_s, self._shot_v = sample.time_s, self._looked_v
            if len(cells_v) > 1:
                bleed_c = self._looked_v / self._pack.balancing.bleed_resistance_ohm / self._pack.capacity_ah
                shot = Snapshot(
                    *(cells_v, lead, mean.soc, mean.sigma, over_v, branch_v, load_v, doubt_v),
                    bleeding=sample.bleeding,
                    bleed_v=bleed_c * response.pulse_v_per_c * scale,
                )
                mean.shift(cells.take(shot, since_s / 86_400))
            self._size_up()

    def _size_up(self) -> None:
        self._figures = Figures(self._mean, self._cells, self._pack.capacity_ah, self._response.pulse_v_per_c)

    def dump(self) -> dict[str, Any]:
        if not (self._started or self._restored):
            return {}
        return {
            "mean": self._mean.dump(),
            "cells": self._cells.dump(),
            "branches": [*self._response.branches],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Take back what `dump` gave, before the first sample."""
        if saved == {}:
            return
        mean, cells = self._fresh()
        mean.restore(saved["mean"])
        cells.restore(saved["cells"])
        low, high = sorted(numbers(saved["branches"], 2, -1, 1))
        self._mean, self._cells, self._response.branches, self._restored = mean, cells, (low, high), True
        self._size_up()
