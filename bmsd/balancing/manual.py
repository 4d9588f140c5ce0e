"""Bleeding by hand: chosen cells, each for a time or down to a voltage, whichever comes first."""

import math
from collections.abc import Iterable

from bmsd.battery.sample import Sample

from .reasons import Reason
from .strategies.base import Plan

MAX_STEP_S = 30.0  # no lease outlasts this, so no more of a longer silence was spent bleeding


class Manual:
    def __init__(
        self, cells: Iterable[int], seconds: float, stop_v: float | None = None, expires_s: float = math.inf
    ) -> None:
        self.left_s = dict.fromkeys(cells, seconds)  # only time that the chip confirms is counted off
        self.ended: dict[int, str] = {}  # each finished cell, and why
        self._stop_v = stop_v
        self._expires_s = expires_s
        self._last_s: float | None = None

    def plan(self, sample: Sample, emptiest: int) -> Plan:
        step_s = 0 if self._last_s is None else min(sample.time_s - self._last_s, MAX_STEP_S)
        self._last_s = sample.time_s
        demand = [0.0] * len(sample.cells_v)
        for cell in list(self.left_s):
            self.left_s[cell] -= step_s * (sample.bleeding >> (cell - 1) & 1)
            if why := self._ending(cell, sample, emptiest):
                self.ended[cell] = why
                del self.left_s[cell]
            else:
                demand[cell - 1] = self.left_s[cell]
        summary = f"{len(self.left_s)} cell{'s' * (len(self.left_s) != 1)} chosen by hand"
        return Plan(demand, [Reason.NOT_CHOSEN] * len(demand), summary)

    def _ending(self, cell: int, sample: Sample, emptiest: int) -> str | None:
        if self.left_s[cell] <= 0 or sample.time_s >= self._expires_s:
            return "its time is up"
        if sample.distorted:
            return None
        if self._stop_v is not None and sample.cells_v[cell - 1] <= self._stop_v:
            return f"it is down to {self._stop_v:g} V"
        return "it is the emptiest cell" if emptiest >> (cell - 1) & 1 else None
