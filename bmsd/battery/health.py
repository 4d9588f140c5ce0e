"""Each cell's capacity, resistance and self-discharge, and the warnings that follow from them.

Self-discharge comes from the ledger: a cell's surplus should fall by just what is bled from it, and what
it loses beyond that, against the median cell, has leaked.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from statistics import median
from typing import Any

from bmsd.settings.pack import Pack
from bmsd_drivers import Flag

from .estimate import Estimate
from .sample import Sample
from .saved import listed, number, numbers

REVIEW_S, FIRST_REVIEWS_S = 1800.0, 60.0  # reviews start this close together, and grow further apart
DAY_S, MONTH_S = 86_400.0, 30 * 86_400.0
SHORTEST_S, WINDOW_S = 2 * DAY_S, 14 * DAY_S  # drift is judged over one to two windows
CAPACITY_SHARE, CAPACITY_SPAN = 0.035, 0.4  # known to this, and seen over this much SOC
RESISTANCE_SHARE, RESISTANCE_REVIEWS = 0.15, 100  # known to this, and averaged over so many
BLEED_ERROR = 0.1  # of the bleed current
SCALE_ERROR = 0.25  # of how far a cell is from the median one
ACCEPTANCE = 0.0005  # of the charge that passes: by how much healthy cells differ in what they store
LEAK_SIGMA = 0.015  # of the capacity a month: self-discharge is shown once it is known to this
LEAK, HIGH_RESISTANCE, DRIFT = 0.04, 1.5, 0.02  # a month; times the median; growth of the imbalance
CLEAR = 0.8  # a warning stands until its excess is below this share of the limit


@dataclass(frozen=True, slots=True)
class CellHealth:
    """Each figure is None until it is known."""

    capacity_ah: float | None = None
    resistance_mohm: float | None = None  # to a ten-second pulse, half full, at 25 °C
    bled_mah: float | None = None  # over the cell's life
    self_discharge_pct_per_month: float | None = None  # beyond that of the pack's median cell


@dataclass(frozen=True, slots=True)
class _Mark:
    """A page of the ledger. Charges are shares of the rated capacity."""

    time_s: float
    passed: float  # through the pack so far, either way
    surplus: Sequence[float]
    sigma: Sequence[float]
    bled: Sequence[float]


class Health:
    def __init__(self, pack: Pack) -> None:
        self.cells: Sequence[CellHealth] = (CellHealth(),) * pack.cells
        self.warnings: tuple[Flag, ...] = ()
        self._pack = pack
        self._bled_ah = [0.0] * pack.cells
        self._suspects: dict[str, list[int]] = {"cell_leak": [], "cell_resistance": [], "drift": []}
        self._marks: list[_Mark] = []  # the one that drift is measured from, and the next
        self._span = [1.0, 0.0]  # the lowest and highest SOC seen
        self._soc: float | None = None
        self._ohm, self._ohms = 0.0, 0  # the mean cell's resistance, and how many reviews are in it
        self._passed, self._due_s, self._every_s = 0.0, -math.inf, FIRST_REVIEWS_S

    def update(self, sample: Sample, estimate: Estimate) -> None:
        if sample.bled_ah:
            self._bled_ah = [a + b for a, b in zip(self._bled_ah, sample.bled_ah, strict=True)]
        if sample.time_s >= self._due_s and estimate.soc is not None:
            self._due_s, self._every_s = sample.time_s + self._every_s, min(self._every_s * 1.2, REVIEW_S)
            self._review(sample.time_s, estimate.soc, estimate)

    def _review(self, time_s: float, soc: float, estimate: Estimate) -> None:
        learned, counted = estimate.learned, estimate.basis == "current"
        if counted and (estimate.soc_sigma or 0) < 0.05:
            self._span = [min(self._span[0], soc), max(self._span[1], soc)]
        self._passed += abs(soc - (soc if self._soc is None else self._soc))
        self._soc = soc
        has_cycled = self._span[1] - self._span[0] >= CAPACITY_SPAN
        leaks = self._follow_ledger(time_s, estimate) if self._pack.cells > 1 else [None]
        ohm, ohm_sigma = learned.resistance_ohm
        if ohm_sigma < RESISTANCE_SHARE * ohm and counted:  # it varies over a cycle with the profile's errors
            self._ohms = min(self._ohms + 1, RESISTANCE_REVIEWS)
            self._ohm += (ohm - self._ohm) / self._ohms
        cells = tuple(
            CellHealth(
                _digits(ah) if has_cycled and ah_sigma < CAPACITY_SHARE * ah else was.capacity_ah,
                _digits(1000 * self._ohm * ratio)
                if self._ohms and sigma < RESISTANCE_SHARE * ratio
                else was.resistance_mohm,
                round(1000 * bled_ah, 1),
                was.self_discharge_pct_per_month if leak is None else round(100 * leak, 1) + 0.0,
            )
            for was, (ah, ah_sigma), (ratio, sigma), bled_ah, leak in zip(
                self.cells, learned.capacity_ah, learned.resistance_ratio, self._bled_ah, leaks, strict=True
            )
        )
        if cells != self.cells:
            self.cells = cells
        usual = max(median(ratio for ratio, _ in learned.resistance_ratio), 0.1)
        excess = [(ratio / usual - 1, 1.5 * sigma / usual) for ratio, sigma in learned.resistance_ratio]
        self._judge("cell_resistance", excess, HIGH_RESISTANCE - 1)
        self._warn()

    def _follow_ledger(self, time_s: float, estimate: Estimate) -> Sequence[float | None]:
        """Each cell's self-discharge, where it is known."""
        rated_ah = self._pack.capacity_ah
        surplus, middle_ah = [ah / rated_ah for ah in estimate.surplus_ah], median(estimate.surplus_ah)
        pairs = zip(estimate.surplus_ah, estimate.learned.own_sigma_ah, strict=True)
        sigmas = [math.hypot(own, SCALE_ERROR * (ah - middle_ah)) / rated_ah for ah, own in pairs]
        now = _Mark(time_s, self._passed, surplus, sigmas, [ah / rated_ah for ah in self._bled_ah])
        if not self._marks or (
            self._marks[0] is self._marks[-1] and sum(now.sigma) < 0.7 * sum(self._marks[0].sigma)
        ):
            self._marks = [now]  # a first mark is worth giving up for a much sharper one
        elif time_s - self._marks[-1].time_s >= WINDOW_S:
            self._marks = [self._marks[-1], now]
        then = self._marks[0]
        if time_s - then.time_s < SHORTEST_S:
            return [None] * self._pack.cells
        months = (time_s - then.time_s) / MONTH_S
        bled = [a - b for a, b in zip(now.bled, then.bled, strict=True)]
        lost = [a - b - c for a, b, c in zip(then.surplus, now.surplus, bled, strict=True)]
        usual_lost, usual_bled = median(lost), median(bled)
        common = math.hypot(
            ACCEPTANCE * (now.passed - then.passed) / 2, BLEED_ERROR / 3 * usual_bled, median(then.sigma) / 2
        )
        leaks = [
            (
                (loss - usual_lost) / months,
                math.hypot(a, b, common, BLEED_ERROR * (own - usual_bled)) / months,
            )
            for loss, own, a, b in zip(lost, bled, now.sigma, then.sigma, strict=True)
        ]
        self._judge("cell_leak", leaks, LEAK)
        growth = max(now.surplus) - max(then.surplus)
        self._judge("drift", [(growth, math.hypot(median(now.sigma), 2 * max(then.sigma)))], DRIFT)
        return [leak if sigma < max(LEAK_SIGMA, abs(leak) / 2) else None for leak, sigma in leaks]

    def _judge(self, name: str, values: Sequence[tuple[float, float]], limit: float) -> None:
        """It takes two sigmas over the limit to become a suspect, and one under it to be cleared."""
        was = set(self._suspects[name])
        self._suspects[name] = [
            i
            for i, (value, sigma) in enumerate(values)
            if (value + sigma > CLEAR * limit if i in was else value - 2 * sigma > limit)
        ]

    def _warn(self) -> None:
        def named(name: str, figure: Callable[[CellHealth], float | None], unit: str) -> str:
            suspects = self._suspects[name]
            figures = ((i + 1, figure(self.cells[i])) for i in suspects[:4])
            parts = (f"cell {cell}" + (f" ({value:.3g} {unit})" if value else "") for cell, value in figures)
            return ", ".join(parts) + f" and {len(suspects) - 4} more" * (len(suspects) > 4)

        messages = {
            "cell_leak": "charge leaks from "
            + named("cell_leak", lambda cell: cell.self_discharge_pct_per_month, "% a month more than usual")
            + ", as it does when an internal short begins. Look for a load on it; else replace it.",
            "cell_resistance": "resistance is high in "
            + named("cell_resistance", lambda cell: cell.resistance_mohm, "mΩ")
            + ". Check the joints there for heat and torque; else the cell is worn.",
            "drift": "the cells drift apart faster than balancing mends it. See that balancing can run, "
            "charge to full more often, or raise the bleed current.",
        }
        warnings = tuple(Flag(name, messages[name]) for name, cells in self._suspects.items() if cells)
        if warnings != self.warnings:
            self.warnings = warnings

    def dump(self) -> dict[str, Any]:
        """Not the marks: what leaks while bmsd is off would be set against a time that lacks it."""
        return {
            "cells": [list(astuple(cell)) for cell in self.cells],
            "bled_ah": self._bled_ah[:],
            "span": self._span[:],
            "suspects": {name: cells[:] for name, cells in self._suspects.items()},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Take back what `dump` gave, before the first sample."""
        if saved == {}:
            return
        count = self._pack.cells
        cells = tuple(
            CellHealth(*(None if each is None else number(each, -1e12, 1e12) for each in listed(figures, 4)))
            for figures in listed(saved["cells"], count)
        )
        bled_ah, span = numbers(saved["bled_ah"], count, 0, 1e9), numbers(saved["span"], 2, 0, 1)
        suspects = {
            name: [int(number(i, 0, count - 1)) for i in saved["suspects"][name]] for name in self._suspects
        }
        self.cells, self._bled_ah, self._span, self._suspects = cells, bled_ah, span, suspects
        self._warn()


def _digits(value: float) -> float:
    return float(f"{value:.4g}")
