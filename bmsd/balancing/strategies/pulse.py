"""`pulse`: Xicor's rule for the X3100. Charge in pulses, measure between them, bleed during the next."""

from collections.abc import Sequence
from typing import Literal

from bmsd.battery.estimator import Estimate
from bmsd.battery.sample import Sample
from bmsd.settings.pack import Pack

from ..reasons import Reason
from .base import Plan, Strategy
from .levels import bleed, is_charging, is_discharging, latch

LIFT_V = 0.002  # without a current sensor, a charger shows by lifting the cells this far above their rest


class Pulse(Strategy):
    def __init__(self, pack: Pack) -> None:
        super().__init__(pack)
        self._rules = pack.balancing.pulse
        self._halt_v = self._rules.halts_at_v(pack)
        self._phase: Literal["pulse", "rest"] = "pulse"
        self._until_s = self._rested_v = -float("inf")
        self._high = self._over = [False] * pack.cells
        self._resting = self.idle(Reason.MEASURING, "charging is halted to measure the cells", charge=False)
        self._waiting = self.idle(Reason.NOT_CHARGING, "waiting for the pack to charge")
        start_v = pack.balancing.start_voltage_v
        self._pulse = self._too_low = self.idle(Reason.BELOW_START, f"no cell is above {start_v:g} V")

    def plan(self, sample: Sample, estimate: Estimate) -> Plan:
        now_s, cells_v = sample.time_s, sample.cells_v
        if not sample.distorted:
            self._over = latch(self._over, cells_v, self._halt_v, self.pack.limits.cell_full_v)
        if self._phase == "rest":
            if now_s < self._until_s:
                return self._resting
            if any(self._over) and not is_discharging(sample, self.pack):
                return bleed(self._over, "over-voltage; charging is halted", Reason.MEASURING, charge=False)
            if sample.distorted or any(self._over):
                return self._resting
            self._begin_pulse(now_s, cells_v)
            return self._pulse

        # Without a sensor, only another rest can show whether a charger has come.
        charging = is_charging(sample, self.pack)
        due = now_s >= self._until_s and (charging or sample.current_a is None)
        if max(cells_v) >= self._halt_v or (due and max(cells_v) >= self.pack.balancing.start_voltage_v):
            self._phase, self._until_s = "rest", now_s + self._rules.rest_s
            return self._resting
        if sample.current_a is None:
            charging = sum(cells_v) / len(cells_v) > self._rested_v + LIFT_V
        return self._too_low if due else self._pulse if charging else self._waiting

    def _begin_pulse(self, now_s: float, rested_v: Sequence[float]) -> None:
        rules, lowest_v = self.pack.balancing, min(rested_v)
        start_v, stop_v = (lowest_v + mv / 1000 for mv in (rules.start_delta_mv, rules.stop_delta_mv))
        high = latch(self._high, rested_v, start_v - 1e-9, stop_v + 1e-9)
        self._high = [h and volts >= rules.start_voltage_v for h, volts in zip(high, rested_v, strict=True)]
        self._pulse = bleed(self._high, "above the lowest at the last rest")

        span_v = max(self.pack.limits.cell_full_v - rules.start_voltage_v, 0.001)
        fullness = min(max((max(rested_v) - rules.start_voltage_v) / span_v, 0.0), 1.0)
        length_s = self._rules.longest_s - fullness * (self._rules.longest_s - self._rules.shortest_s)
        self._phase, self._until_s, self._rested_v = "pulse", now_s + length_s, sum(rested_v) / len(rested_v)
