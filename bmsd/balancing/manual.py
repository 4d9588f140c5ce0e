"""Bleeding by hand: chosen cells, each for a time or down to a voltage, whichever comes first."""

import math
from collections.abc import Iterable

from bmsd.battery.sample import Sample

from .reasons import Reason
from .strategies.base import Plan


class Manual:
    def __init__(
        self, cells: Iterable[int], seconds: float, stop_v: float | None = None, expires_s: float = math.inf
    ) -> None:
        self.left_s = dict.fromkeys(cells, seconds)  # only time that the chip confirms is counted off
        self.ended: dict[int, str] = {}  # each finished cell, and why
        self._stop_v = stop_v
        self._expires_s = expires_s

    def plan(self, sample: Sample, emptiest: int, bleed_ohm: float) -> Plan:
        """`bleed_ohm` turns the charge that was bled back into time, so it includes the chip's duty."""
        demand = [0.0] * len(sample.cells_v)
        for cell in list(self.left_s):
            if sample.bled_ah:
                self.left_s[cell] -= sample.bled_ah[cell - 1] * 3600 * bleed_ohm / sample.cells_v[cell - 1]
            if why := self._ending(cell, sample, emptiest):
                self.ended[cell] = why
                del self.left_s[cell]
            else:
                demand[cell - 1] = self.left_s[cell]
        summary = f"{len(self.left_s)} cell{'s' * (len(self.left_s) != 1)} chosen by hand"
        return Plan(demand, [Reason.NOT_CHOSEN] * len(demand), summary)

    def _ending(self, cell: int, sample: Sample, emptiest: int) -> str | None:
        if self.left_s[cell] < 1e-6 or sample.time_s >= self._expires_s:
            return "its time is up"
        if sample.distorted:
            return None
        if self._stop_v is not None and sample.cells_v[cell - 1] <= self._stop_v:
            return f"it is at or under {self._stop_v:g} V"
        return "it is the emptiest cell" if emptiest >> (cell - 1) & 1 else None
