"""Inverters that follow the limits badly, on the simulator. docs/development/evidence.md has the method.

Usage: python -m benchmarks.following [SITUATION ...]
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from bmsd.simulation.follower import Moment
from bmsd.simulation.runner import simulate
from bmsd.simulation.scenario import Scenario

__all__ = ["SITUATIONS", "Outcome", "Way", "run", "shortfalls", "ways"]

CAPACITY_AH = 280
HOUSE_C = 0.03  # what a house draws from a pack that is above its voltage limit
EXPORT_C = 1.0  # what an inverter draws that sends the difference to the grid

FROST_PCT = 1.0
HIGH_V = 3.5
HIGH_H = 1.5
HARD_C = 0.25  # an ordered discharge beyond this is a hard one
SWING_C = 0.02  # a smaller turn of the current is no oscillation
SETTLED_S = 1200  # the end of a run, in which the current must not turn back and forth
MOST_SWINGS = 1  # a change of stage turns it once


@dataclass(frozen=True)
class Way:
    """How an inverter follows."""

    lag_s: float
    error_v: float
    by_voltage_alone: bool
    exports: bool

    def __str__(self) -> str:
        follows = "voltage" if self.by_voltage_alone else "all"
        return f"{self.lag_s:g}s {self.error_v:+g}V {follows}{' exports' if self.exports else ''}"


@dataclass(frozen=True)
class Outcome:
    peak_v: float
    charged_pct: float
    starved_s: float  # with the discharge limit under the load
    ordered_c: float  # the hardest discharge that no load asked for
    swings: int
    high_h: float
    floats: bool
    least_voltage_limit_v: float


def ways() -> list[Way]:
    return [Way(*each) for each in product((3, 45), (-0.4, 0, 0.4), (False, True), (False, True))]


def _site(hours: float, rates: Sequence[float], vary_pct: float = 0, **tables: Any) -> dict[str, Any]:
    """The use is in C. The pack is 16 cells of LFP, unless `tables` say otherwise."""
    usual: dict[str, Any] = {
        "pack": {"cells": 16, "chemistry": "lfp", "capacity_ah": CAPACITY_AH},
        "cells": {"capacity_pct": [99, 102], "resistance_pct": [85, 115]},
        "board": {"current_offset_ma": 100},
    }
    use = {"hours": hours, "current_a": [rate * CAPACITY_AH for rate in rates], "vary_pct": vary_pct}
    return {"days": hours / 24, "phase": [use], **tables} | {
        key: table | tables.get(key, {}) for key, table in usual.items()
    }


_AHEAD = [{"number": 3, "missing_pct": 3}]
_NMC = {"cells": 14, "chemistry": "nmc"}
_LINK = [{"number": 9, "resistance_pct": 380}]  # its sense wires take in a cable of 1.5 mΩ
_RIPPLE = {"ripple_pct": 100, "scan_delay_ms": 3}
_SUN = [0.04, 0.1, 0.16, 0.2, 0.2, 0.2, 0.16, 0.1, 0.04]

SITUATIONS: dict[str, dict[str, Any]] = {
    "runner": _site(0.7, [0.5], cells={"missing_pct": 8}, cell=_AHEAD),
    "runner-slow": _site(0.9, [0.15], cells={"missing_pct": 5.5}, cell=_AHEAD),
    "runner-stiff": _site(0.7, [0.5], cells={"missing_pct": 8, "resistance_mohm": 0.25}, cell=_AHEAD),
    "runner-clouds": _site(1.5, [0.2, -0.03] * 9, cells={"missing_pct": 6}, cell=_AHEAD),
    "level": _site(1.5, [0.5], cells={"missing_pct": 5}),
    "nmc": _site(1.2, [0.5], pack=_NMC, cells={"missing_pct": 15}, cell=[{"number": 3, "missing_pct": 10}]),
    "link": _site(1.0, [0.5], cells={"missing_pct": 8}, cell=_LINK),
    "frost": _site(2, [0.3], cells={"ambient_c": -10}),
    "frost-clouds": _site(2, [-0.05, 0.3] * 6, cells={"ambient_c": -10}),
    "load": _site(0.5, [-0.02, -0.5, -0.1, -0.7] * 3, 20, cells={"missing_pct": 30}, board=_RIPPLE),
    "empty": _site(0.7, [-0.8], cells={"missing_pct": 85}),
    "level-day": _site(10, [*_SUN, -0.05], 30, cells={"missing_pct": 45}, step_s=15),
}
_UNSTEADY = ("runner-clouds", "frost-clouds", "load", "level-day")  # their own current swings


def run(situation: str, way: Way, seed: int = 0, **changes: Any) -> Outcome:
    inverter = {
        "lag_s": way.lag_s,
        "error_v": way.error_v,
        "by_voltage_alone": way.by_voltage_alone,
        "current_at_zero_a": 0.5,
        "draw_a": CAPACITY_AH * (EXPORT_C if way.exports else HOUSE_C),
    }
    table = {"step_s": min(way.lag_s, 5), **SITUATIONS[situation], "inverter": inverter, **changes}
    result = simulate(Scenario.model_validate(table), "voltage", seed)
    moments = result.moments

    def seconds(condition: Callable[[Moment], bool]) -> float:
        return sum(moment.seconds for moment in moments if condition(moment))

    ordered_a = max([-m.current_a for m in moments if m.current_a < min(m.wanted_a, 0)], default=0.0)
    return Outcome(
        peak_v=result.peak_v,
        charged_pct=sum(max(m.current_a, 0) * m.seconds for m in moments) / 36 / CAPACITY_AH,
        starved_s=seconds(lambda m: m.limits.discharge_current_a < -m.wanted_a),
        ordered_c=ordered_a / CAPACITY_AH,
        swings=_swings([m.current_a for m in moments if m.time_s > moments[-1].time_s - SETTLED_S]),
        high_h=seconds(lambda m: m.highest_v > HIGH_V) / 3600,
        floats=any(m.limits.stage == "float" for m in moments),
        least_voltage_limit_v=min(m.limits.charge_voltage_v for m in moments),
    )


def _swings(currents_a: Sequence[float]) -> int:
    """How often the current turned back by more than SWING_C."""
    moves, direction, low_a, high_a = 0, 0, currents_a[0], currents_a[0]
    for amps in currents_a:
        low_a, high_a = min(low_a, amps), max(high_a, amps)
        if direction <= 0 and amps - low_a > SWING_C * CAPACITY_AH:
            moves, direction, high_a = moves + 1, 1, amps
        elif direction >= 0 and high_a - amps > SWING_C * CAPACITY_AH:
            moves, direction, low_a = moves + 1, -1, amps
    return max(moves - 1, 0)


def shortfalls(situation: str, got: Outcome) -> Iterator[str]:
    pack = Scenario.model_validate(SITUATIONS[situation]).pack
    if got.peak_v >= pack.alarms.cell_max_v:
        yield f"a cell reached {got.peak_v:.3f} V"
    if situation.startswith("frost") and got.charged_pct >= FROST_PCT:
        yield f"{got.charged_pct:.2f} % went in"
    if situation != "empty" and got.starved_s:
        yield f"the discharge limit was under the load for {got.starved_s:.0f} s"
    if got.ordered_c > HARD_C and situation != "runner-stiff":  # there, 0.4 V alone draws 0.6C
        yield f"a discharge of {got.ordered_c:.2f}C was ordered"
    if situation not in _UNSTEADY and got.swings > MOST_SWINGS:
        yield f"the current still swung {got.swings} times"
    if situation.startswith("level") and (got.high_h >= HIGH_H or not got.floats):
        yield f"{got.high_h:.2f} h above {HIGH_V} V, and {'a' if got.floats else 'no'} float"
    if got.least_voltage_limit_v < pack.cells * pack.alarms.cell_min_v:
        yield f"the voltage limit fell to {got.least_voltage_limit_v:.1f} V"


def _trials() -> list[tuple[Way, int]]:
    """Every way on one pack, and the way that overshoots most on packs with other curves."""
    worst = Way(45, 0.4, by_voltage_alone=True, exports=True)
    return [(way, 0) for way in ways()] + [(worst, seed) for seed in range(1, 8)]


def main(situations: Sequence[str]) -> int:
    if unknown := set(situations) - set(SITUATIONS):
        print(f"unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(SITUATIONS)}.", file=sys.stderr)
        return 2
    print("The worst of each column, over all ways of following")
    print(f"{'':14}{'peak V':>8}{'in %':>8}{'starved s':>11}{'ordered C':>11}{'swings':>8}{'h > 3.5 V':>11}")
    missed = []
    for situation in situations or SITUATIONS:
        outcomes = {f"{way}, seed {seed}": run(situation, way, seed) for way, seed in _trials()}
        columns = ("peak_v", "charged_pct", "starved_s", "ordered_c", "swings", "high_h")
        worst = [max(getattr(got, column) for got in outcomes.values()) for column in columns]
        print(f"{situation:14}" + "{:8.3f}{:8.2f}{:11.0f}{:11.2f}{:8}{:11.2f}".format(*worst), flush=True)
        for way, got in outcomes.items():
            missed += [f"{situation}, {way}: {what}" for what in shortfalls(situation, got)]
    print("\n".join(missed) or "Every run is on target.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
