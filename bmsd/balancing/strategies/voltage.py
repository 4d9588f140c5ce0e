"""`voltage`: on a quiet pack, bleed the cells that stand above the lowest."""

from collections.abc import Sequence

from bmsd.battery.estimator import Estimate
from bmsd.battery.sample import Sample
from bmsd.settings.pack import Pack
from bmsd_drivers import cells_of

from ..reasons import Reason
from .base import Plan, Strategy
from .levels import held_from, numbers_of

STILL_V = 0.002  # without a current sensor, quiet means that the cells drift less than this in `settle_s`
START_MARGIN_V = 0.003  # keeps noise from switching a cell that sits at `start_voltage_v`


class Voltage(Strategy):
    def __init__(self, pack: Pack) -> None:
        super().__init__(pack)
        self._high = [False] * pack.cells  # past the start delta, and not yet down to the stop delta
        self._unsettled = self._plan = self.idle(Reason.NOT_QUIET, "waiting for the pack to be quiet")
        self._quiet_since_s: float | None = None
        self._anchor: tuple[float, Sequence[float]] | None = None
        self._bled_since_anchor = 0

    def plan(self, sample: Sample, estimate: Estimate) -> Plan:
        if not self._is_quiet(sample):
            self._quiet_since_s = None
        elif self._quiet_since_s is None:
            self._quiet_since_s = sample.time_s
        if self._quiet_since_s is None or sample.time_s - self._quiet_since_s < self.pack.balancing.settle_s:
            self._plan = self._unsettled
        elif not sample.distorted:
            self._plan = self._judge(sample.cells_v)
        return self._plan

    def _judge(self, cells_v: Sequence[float]) -> Plan:
        rules, lowest_v = self.pack.balancing, min(cells_v)
        start_v = lowest_v + rules.start_delta_mv / 1000 - 1e-9
        stop_v = lowest_v + rules.stop_delta_mv / 1000 + 1e-9
        floor_v = rules.start_voltage_v
        self._high = [
            volts > stop_v and volts >= floor_v
            if high
            else volts >= start_v and volts >= floor_v + START_MARGIN_V
            for volts, high in zip(cells_v, self._high, strict=True)
        ]
        reasons = [
            Reason.BALANCED if volts >= floor_v + START_MARGIN_V else Reason.BELOW_START for volts in cells_v
        ]
        reasons[cells_v.index(lowest_v)] = Reason.LOWEST
        if count := sum(self._high):
            summary = f"{count} cell{'s' * (count > 1)} above the lowest"
        elif Reason.BALANCED in reasons or lowest_v >= floor_v:
            summary = f"no cell to bleed is {rules.start_delta_mv:g} mV above the lowest"
        else:
            summary = f"no cell is above {floor_v:g} V, where voltages can be judged"
        demand = [(volts - lowest_v) * high for volts, high in zip(cells_v, self._high, strict=True)]
        return Plan(demand, reasons, summary)

    def _is_quiet(self, sample: Sample) -> bool:
        rules = self.pack.balancing
        if sample.current_a is not None:
            return -rules.quiet_current_a <= sample.current_a <= 2 * rules.quiet_current_a
        # Current would move the cells that are not being bled.
        self._bled_since_anchor |= sample.bleeding
        if sample.distorted:
            return self._quiet_since_s is not None
        then_s, then_v = self._anchor = self._anchor or (sample.time_s, sample.cells_v)
        bled = set(cells_of(self._bled_since_anchor))
        pairs = enumerate(zip(sample.cells_v, then_v, strict=True), 1)
        drifts = [now - then for cell, (now, then) in pairs if cell not in bled]
        still = abs(sum(drifts)) <= STILL_V * len(drifts)
        if not still or sample.time_s - then_s >= rules.settle_s:
            self._anchor, self._bled_since_anchor = (sample.time_s, sample.cells_v), sample.bleeding
        return still

    def dump(self) -> dict[str, list[int]]:
        return {"high": numbers_of(self._high)}

    def restore(self, saved: dict[str, list[int]]) -> None:
        self._high = held_from(saved["high"], self.pack)
