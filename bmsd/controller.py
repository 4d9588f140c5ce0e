"""One pack's whole logic: a time and a reading go in, a decision comes out.

There is no I/O, clock or logging inside it, so `run`, `simulate` and `replay` share every line.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from bmsd.balancing.balancer import Balance, Balancer
from bmsd.balancing.reasons import Hold
from bmsd.battery.alarms import Alarm, Alarms, Event
from bmsd.battery.counters import Counters, Totals
from bmsd.battery.estimator import Estimate, Estimator
from bmsd.battery.extremes import Extremes
from bmsd.battery.health import Health
from bmsd.battery.limits import Limiter, Limits
from bmsd.battery.plausibility import Checked, Plausibility, doubt
from bmsd.battery.sample import Sample
from bmsd.settings.pack import Pack
from bmsd_drivers import Capabilities, Flag, Reading, cells_of

NONSENSE = (ValueError, KeyError, TypeError, IndexError, AttributeError)  # what a bad saved state raises


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision(Balance):
    """What to bleed and why, with all that was concluded on the way."""

    reading: Reading | None  # less what is not believed
    seen: Extremes
    voltage_v: float | None
    estimate: Estimate | None  # None when this reading's voltages were of no use
    alarms: Sequence[Alarm]
    limits: Limits
    events: Sequence[Event]


class Controller:
    def __init__(
        self, pack: Pack, can: Capabilities, *, dry_run: bool = False, initial_soc: float | None = None
    ) -> None:
        self.pack = pack
        self.can = can
        self.estimator = Estimator(pack, initial_soc)
        self.health = Health(pack)
        self.counters = Counters(pack.capacity_ah)
        self.balancer = Balancer(pack, dry_run)
        self._plausibility, self._alarms, self._limiter = Plausibility(pack), Alarms(pack), Limiter(pack)
        self._last_s: float | None = None
        self._bled_s: dict[int, float] = {}  # by cell, since the last usable sample
        self._pause: Hold | None = None
        self._saved: dict[str, Any] | None = None  # until the first voltages have vouched for it

    def step(
        self,
        time_s: float,
        reading: Reading | None,
        problem: str = "there is no reading",
        flags: Sequence[Flag] = (),
    ) -> Decision:
        """`problem` says why `reading` is None. `flags` are the host's own troubles, raised as alarms."""
        events = []
        if reading is None:
            checked = Checked(None, None, (doubt("link", problem),))
        else:
            checked = self._plausibility.check(time_s, reading, self.can)
            self._count_bleeding(time_s, reading)
            events = [Event("chip", flag.name, "warning", flag.message) for flag in reading.events]
        reading = checked.reading
        seen = Extremes.of(reading, checked.cells_v)
        known = self._estimate(time_s, checked, seen, events)
        voltage_v = sum(checked.cells_v) if checked.cells_v else reading.stack_v if reading else None
        if reading and voltage_v:
            self.counters.update(time_s, reading, voltage_v)

        balance = self.balancer.decide(time_s, checked, seen, known, self.can)
        events += self._follow_pause(balance.hold)
        raised = (*flags, *self.health.warnings, *self.balancer.flags)
        events += self._alarms.update(time_s, checked, seen, raised)
        limits = self._limiter.update(
            time_s, checked.cells_v, seen, checked.doubts + (reading.flags if reading else ())
        )
        estimate = known[1] if known else None
        return Decision(
            mask=balance.mask,
            charge=balance.charge,
            state=balance.state,
            summary=balance.summary,
            reasons=balance.reasons,
            budgets_mah=balance.budgets_mah,
            hold=balance.hold,
            reading=reading,
            seen=seen,
            voltage_v=voltage_v,
            estimate=estimate,
            alarms=self._alarms.active,
            limits=limits,
            events=events,
        )

    def _count_bleeding(self, time_s: float, reading: Reading) -> None:
        """Only what the chip confirms counts."""
        last_s, self._last_s = self._last_s, time_s
        if reading.bled_s is not None:
            spans = [(cell, seconds) for cell, seconds in enumerate(reading.bled_s, 1) if seconds]
        elif reading.bleeding and last_s is not None:
            spans = [(cell, (time_s - last_s) * self.can.bleed_duty) for cell in cells_of(reading.bleeding)]
        else:
            return
        for cell, seconds in spans:
            self._bled_s[cell] = self._bled_s.get(cell, 0.0) + seconds

    def _estimate(
        self, time_s: float, checked: Checked, seen: Extremes, events: list[Event]
    ) -> tuple[Sample, Estimate] | None:
        reading, cells_v = checked.reading, checked.cells_v
        if reading is None:
            return None
        if cells_v is None:
            if reading.current_a is not None:
                self.estimator.coast(time_s, reading.current_a, reading.charge_ah)
            return None
        bled_ah = None
        if self._bled_s:
            per_volt_s = 1 / (3600 * self.pack.balancing.bleed_resistance_ohm)
            bled_ah = tuple(
                self._bled_s.get(cell, 0.0) * volts * per_volt_s for cell, volts in enumerate(cells_v, 1)
            )
            self._bled_s = {}
        sample = Sample(
            time_s,
            cells_v,
            reading.current_a,
            seen.mean_c,
            reading.charge_ah,
            reading.bleeding or 0,
            bled_ah,
            reading.distorted,
        )
        estimate = self.estimator.update(sample)
        self.health.update(sample, estimate)
        if self._saved is not None:
            saved, self._saved = self._saved, None
            if not estimate.restored:
                message = "the voltages contradict the saved state of charge, so it is estimated afresh"
                events.append(Event("notice", "state_contradicted", "info", message))
            elif saved.get("strategy") == self.balancer.strategy_name:
                with contextlib.suppress(*NONSENSE):
                    self.balancer.strategy.restore(saved["plan"])
        return sample, estimate

    def _follow_pause(self, hold: Hold | None) -> list[Event]:
        was = self._pause
        if hold and hold.state == "paused" and hold != was:
            self._pause = hold
            return [Event("paused", hold.reason, "info", hold.message)]
        if was and not hold:
            self._pause = None
            return [Event("resumed", was.reason, "info", "balancing may go on")]
        return []

    def dump(self) -> dict[str, Any]:
        """All that has been learned, as JSON."""
        return self._saved or {
            "estimator": self.estimator.dump(),
            "health": self.health.dump(),
            "totals": asdict(self.counters.totals),
            "strategy": self.balancer.strategy_name,
            "plan": self.balancer.strategy.dump(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Take back a `dump`. If it is not one, raise one of NONSENSE and change nothing.

        It may come late, from a slow disk, so pauses, alarms and commands are left as they are.
        """
        totals = Totals(**{name: float(value) for name, value in saved["totals"].items()})
        estimator, health = Estimator(self.pack), Health(self.pack)
        estimator.restore(saved["estimator"])
        health.restore(saved["health"])
        self.counters.totals, self.estimator, self.health, self._saved = totals, estimator, health, saved
