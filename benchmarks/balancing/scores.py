"""How a run went, from the cells' true state. docs/development/evidence.md defines each score."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .board import DUTY
from .scenario import Scenario

__all__ = ["Record", "Scores", "Snapshot", "score"]

BALANCED = 0.01  # of the weakest cell's capacity
MOST_AT_ONCE = 4


class Snapshot(NamedTuple):
    time_s: float
    need_ah: np.ndarray  # what would make each cell full
    soc: float  # as bmsd has it
    soc_sigma: float
    free_s: float  # the time so far outside a discharge


class Record:
    """What is written down during a run."""

    def __init__(self, capacity_ah: np.ndarray) -> None:
        self.capacity_ah = capacity_ah
        self.snapshots: list[Snapshot] = []
        self.bled_ah = np.zeros(len(capacity_ah))
        self.leaked_ah = np.zeros(len(capacity_ah))
        self.published_ah: list[float | None] = [None] * len(capacity_ah)
        self.alarms: Counter[str] = Counter()
        self.leak_since_day: float | None = None
        self.peak_v = 0.0
        self.trips = 0


@dataclass(frozen=True)
class Scores:
    usable_start_pct: float
    usable_end_pct: float
    imbalance_start_pct: float
    imbalance_end_pct: float
    imbalance_worst_pct: float
    bled_ah: float
    least_ah: float  # what levels the pack exactly
    wasted_ah: float  # what brought the pack no nearer to level
    wasted_by_cell_ah: float  # what each cell lost beyond its own lead, summed
    balanced_h: float | None
    ideal_h: float | None
    fullest_pct: float
    soc_rmse_pct: float
    soc_worst_pct: float
    in_2_sigma_pct: float
    in_2_sigma_plus_1_pct: float
    capacity_error_pct: float | None  # the worst published figure
    peak_v: float
    trips: int
    alarms: dict[str, int]  # how often each "name:level" was raised
    leak_since_day: float | None  # from when `cell_leak` stood to the end
    cpu_s: float

    @property
    def raised(self) -> set[str]:
        return {alarm.partition(":")[0] for alarm in self.alarms}


def score(case: Scenario, record: Record, cpu_s: float) -> Scores:
    time_s, need_ah, soc, sigma, free_s = map(np.array, zip(*record.snapshots, strict=True))
    weakest_ah = record.capacity_ah.min()
    left_ah = (record.capacity_ah - need_ah).min(axis=1)
    usable_ah = need_ah.min(axis=1) + left_ah
    imbalance = np.ptp(need_ah, axis=1) / weakest_ah
    least_ah = (need_ah.max(axis=1, keepdims=True) - need_ah).sum(axis=1)
    balanced_from = max(np.flatnonzero(imbalance > BALANCED), default=-1) + 1
    true_soc = np.clip(left_ah / usable_ah, 0, 1)
    error, sigma = abs(soc - true_soc)[1:], sigma[1:]
    figures = {
        "usable_start_pct": 100 * usable_ah[0] / weakest_ah,
        "usable_end_pct": 100 * usable_ah[-1] / weakest_ah,
        "imbalance_start_pct": 100 * imbalance[0],
        "imbalance_end_pct": 100 * imbalance[-1],
        "imbalance_worst_pct": 100 * imbalance.max(),
        "bled_ah": record.bled_ah.sum(),
        "least_ah": least_ah[0],
        "wasted_ah": record.bled_ah.sum() - (least_ah[0] - least_ah[-1]),
        "wasted_by_cell_ah": _wasted_by_cell_ah(need_ah[0] + record.leaked_ah, record.bled_ah),
        "balanced_h": time_s[balanced_from] / 3600 if balanced_from < len(time_s) else None,
        "ideal_h": _ideal_h(case, need_ah[0], weakest_ah, free_s, time_s),
        "fullest_pct": 100 * true_soc.max(),
        "soc_rmse_pct": 100 * np.sqrt(np.mean(error**2)),
        "soc_worst_pct": 100 * error.max(),
        "in_2_sigma_pct": 100 * np.mean(error <= 2 * sigma),
        "in_2_sigma_plus_1_pct": 100 * np.mean(error <= 2 * sigma + 0.01),
        "capacity_error_pct": _capacity_error_pct(record),
        "peak_v": record.peak_v,
        "leak_since_day": record.leak_since_day,
        "cpu_s": cpu_s,
    }
    rounded = {name: None if value is None else round(float(value), 3) for name, value in figures.items()}
    return Scores(**rounded, trips=record.trips, alarms=dict(record.alarms))


def _wasted_by_cell_ah(need_ah: np.ndarray, bled_ah: np.ndarray) -> float:
    lead_ah = need_ah.max() - need_ah
    return np.maximum(bled_ah - lead_ah, 0).sum()


def _ideal_h(
    case: Scenario, need_ah: np.ndarray, weakest_ah: float, free_s: np.ndarray, time_s: np.ndarray
) -> float | None:
    """No balancer is sooner, if neighbours take turns, four bleed at most, and none in a discharge."""
    bleed_a = DUTY * (3.33 if case.chemistry == "lfp" else 4.1) / case.bleed_ohm
    each_s = np.maximum(need_ah.max() - need_ah - BALANCED * weakest_ah, 0) * 3600 / bleed_a
    needed_s = max((each_s[1:] + each_s[:-1]).max(), each_s.sum() / MOST_AT_ONCE)
    if needed_s > free_s[-1]:
        return None
    return np.interp(needed_s, free_s, time_s) / 3600


def _capacity_error_pct(record: Record) -> float | None:
    pairs = zip(record.published_ah, record.capacity_ah, strict=True)
    errors = [100 * (published / true - 1) for published, true in pairs if published]
    return max(errors, key=abs, default=None)
