"""A pack's decisions as payloads: the one source for MQTT, the web page and the store."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import repeat
from operator import add
from typing import Any

from bmsd.balancing.bleed_limits import BleedLimits
from bmsd.balancing.scheduler import bound
from bmsd.battery.alarms import Event
from bmsd.battery.counters import Totals
from bmsd.battery.limits import Limits
from bmsd.battery.outlook import Outlook
from bmsd.controller import Decision
from bmsd.settings.pack import SIM, PackSettings

from .dates import utc_moment
from .payloads import CellPayload, EventPayload, LimitsPayload, StatePayload, TotalsPayload

RECENT_EVENTS = 100


def timestamp(unix_s: float) -> str:
    return utc_moment(unix_s).isoformat(timespec="milliseconds") + "Z"


def rounded(value: float | None, digits: int, scale: float = 1) -> float | None:
    return None if value is None else round(value * scale, digits)


class Feed:
    """Its attributes are replaced whole and never changed in place, so another thread may read them."""

    def __init__(self, pack: PackSettings, publish_interval_s: float = 0) -> None:
        self.reconfigure(pack, publish_interval_s)
        self.state: StatePayload | None = None
        self.events: Sequence[EventPayload] = ()  # the latest, oldest first
        self.missed_polls = 0
        self.dry_run = False
        self.amiss: Mapping[str, str] = {}  # by output, such as "no broker"
        self.shown_totals: Callable[[Totals], Totals | None] = lambda counted: counted
        self.counted = Totals()  # since the start
        self.bled_ah: Sequence[float] = (0.0,) * pack.cells  # likewise
        self._read_at_s = self._updated_at_s = -float("inf")
        self._health: tuple[object, list[dict[str, Any]]] = None, []

    def reconfigure(self, pack: PackSettings, publish_interval_s: float = 0) -> None:
        """For the same number of cells."""
        self.pack = pack
        self.interval_s = max(publish_interval_s, pack.poll_interval_s / pack.sim_speed)
        self._outlook = Outlook(pack.capacity_ah)
        self._patience_s = max(5.0, 3 * pack.poll_interval_s / pack.sim_speed)

    @property
    def online(self) -> bool:
        """Readings are fresh."""
        return time.monotonic() - self._read_at_s < self._patience_s

    @property
    def reporting(self) -> bool:
        """`state` is kept up, if only to say that the chip is silent. Such a poll waits out its timeouts."""
        return self.age_s < self._patience_s + 30

    @property
    def age_s(self) -> float:
        """How long ago `state` was made."""
        return time.monotonic() - self._updated_at_s

    def record(self, events: Iterable[Event]) -> list[EventPayload]:
        now = timestamp(time.time())
        new: list[EventPayload] = [
            {"schema": 1, "time": now, "kind": e.kind, "name": e.name, "level": e.level, "message": e.message}
            for e in events
        ]
        self.events = tuple(deque((*self.events, *new), RECENT_EVENTS))
        return new

    def update(self, decision: Decision, controller: object = None) -> StatePayload:
        """Make the next `state`. The decision holds all that is needed, and `controller` is ignored."""
        reading, estimate, extremes, last = decision.reading, decision.estimate, decision.extremes, self.state
        self._updated_at_s = time.monotonic()
        if reading:
            self._read_at_s = self._updated_at_s
        amps, volts = reading.current_a if reading else None, decision.voltage_v
        gauge_pct = reading.gauge.soc_pct if reading and reading.gauge else None
        own = estimate if estimate and estimate.soc is not None and gauge_pct is None else None
        times_s = self._bleed_times_s(decision)
        soc = own.soc if own else rounded(gauge_pct, 4, 0.01)
        prospect = self._outlook.update(decision.flow, amps, soc, decision.health)
        self._count(decision)
        self.state = {
            "schema": 1,
            "time": timestamp(time.time()),
            "seq": last["seq"] + 1 if last else 1,
            "interval_s": self.interval_s,
            "simulated": self.pack.bus == SIM,
            "dry_run": self.dry_run,
            "voltage_v": rounded(volts, 3),
            "current_a": rounded(amps, 3),
            "power_w": None if amps is None else rounded(volts, 1, amps),
            "soc_pct": rounded(own.soc, 1, 100) if own else gauge_pct,
            "soc_sigma_pct": rounded(own.soc_sigma, 1, 100) if own else None,
            "soc_basis": own.basis if own else None if gauge_pct is None else "gauge",
            "remaining_ah": rounded(prospect.remaining_ah, 3),
            "time_to_empty_s": _whole(prospect.time_to_empty_s),
            "time_to_full_s": _whole(prospect.time_to_full_s),
            "health_pct": rounded(prospect.health, 1, 100),
            "spread_mv": round((extremes.highest_v - extremes.lowest_v) * 1000)
            if extremes.highest_v and extremes.lowest_v
            else None,
            "lowest_cell_v": rounded(extremes.lowest_v, 4),
            "highest_cell_v": rounded(extremes.highest_v, 4),
            "temperatures_c": {name: rounded(c, 1) for name, c in reading.temperatures_c.items()}
            if reading
            else _blank(last and last["temperatures_c"]),
            "charge_fet": reading.charge_fet if reading else None,
            "discharge_fet": reading.discharge_fet if reading else None,
            "balancing": {
                "strategy": decision.strategy,
                "state": decision.state,
                "reason": decision.summary,
                "time_left_s": self._time_left_s(times_s, decision),
                "paused": decision.paused,
            },
            "cells": self._cells(decision, times_s),
            "alarms": [{"name": a.name, "level": a.level, "message": a.message} for a in decision.alarms],
            "limits": _limits(decision.limits),
            "totals": self._totals(decision),
            "chip": dict(reading.details) if reading else _blank(last and last["chip"]),
        }
        return self.state

    def _count(self, decision: Decision) -> None:
        if decision.flow:
            self.counted = self.counted.plus(decision.flow.counted)
        if decision.bled_ah:
            self.bled_ah = tuple(map(add, self.bled_ah, decision.bled_ah))

    def _totals(self, decision: Decision) -> TotalsPayload:
        totals = self.shown_totals(decision.totals) if decision.capabilities.measures_current else None
        return {
            "charged_ah": round(totals.charged_ah, 3) if totals else None,
            "discharged_ah": round(totals.discharged_ah, 3) if totals else None,
            "charged_wh": round(totals.charged_wh, 1) if totals else None,
            "discharged_wh": round(totals.discharged_wh, 1) if totals else None,
            "cycles": round(totals.discharged_ah / self.pack.capacity_ah, 2) if totals else None,
        }

    def _bleed_times_s(self, decision: Decision) -> Sequence[int] | None:
        if decision.reading and decision.reading.gauge:
            return decision.reading.gauge.balance_times_s
        if decision.budgets_mah is None or not decision.voltage_v:
            return None
        amps = decision.voltage_v / self.pack.cells / self.pack.balancing.bleed_resistance_ohm
        s_per_mah = 3.6 / (amps * decision.capabilities.bleed_duty)
        return [round(mah * s_per_mah) for mah in decision.budgets_mah]

    def _time_left_s(self, times_s: Sequence[int] | None, decision: Decision) -> int | None:
        highest_v, capabilities = decision.extremes.highest_v, decision.capabilities
        if times_s is None or highest_v is None:
            return None
        if not any(times_s):
            return 0
        limits = BleedLimits.of(self.pack, highest_v, capabilities.bleed_spacing)
        between_readings = 1 - capabilities.bleed_pause_s / self.pack.poll_interval_s
        return round(bound(times_s, limits) / between_readings)

    def _cells(self, decision: Decision, times_s: Sequence[int] | None) -> list[CellPayload]:
        reading, estimate, unknown = decision.reading, decision.estimate, repeat(None)
        mask = reading.bleeding if reading else None
        if self._health[0] is not decision.health:  # round it only when it has changed: rounding is slow
            self._health = (
                decision.health,
                [
                    {
                        "capacity_ah": rounded(cell.capacity_ah, 3),
                        "resistance_mohm": rounded(cell.resistance_mohm, 2),
                        "bled_mah": rounded(cell.bled_mah, 1),
                        "self_discharge_pct_per_month": rounded(cell.self_discharge_pct_per_month, 2),
                    }
                    for cell in decision.health
                ],
            )
        columns = zip(
            reading.cells_v if reading else unknown,
            (estimate and estimate.cells_soc) or unknown,
            (estimate and estimate.cells_sigma) or unknown,
            decision.reasons,
            decision.budgets_mah or unknown,
            times_s or unknown,
            self._health[1],
            strict=False,
        )
        return [
            {
                "voltage_v": volts and round(volts * 1e4) / 1e4,
                "soc_pct": soc and round(soc * 1e3) / 10,
                "soc_sigma_pct": sigma and round(sigma * 1e3) / 10,
                "balancing": None if mask is None else bool(mask >> i & 1),
                "reason": reason._value_,  # as plain text, which is serialised in half the time
                "budget_mah": mah and round(mah * 10) / 10,
                "time_left_s": left_s,
                **health,  # type: ignore[typeddict-item]
            }
            for i, (volts, soc, sigma, reason, mah, left_s, health) in enumerate(columns)
        ]


def _whole(value: float | None) -> int | None:
    return None if value is None else round(value)


def _limits(limits: Limits) -> LimitsPayload:
    return {
        "charge_voltage_v": round(limits.charge_voltage_v, 2),
        "charge_current_a": round(limits.charge_current_a, 2),
        "discharge_current_a": round(limits.discharge_current_a, 2),
        "discharge_voltage_v": round(limits.discharge_voltage_v, 2),
        "charge_voltage_reason": limits.charge_voltage_reason,
        "charge_current_reason": limits.charge_current_reason,
        "discharge_current_reason": limits.discharge_current_reason,
        "stage": limits.stage,
        "is_full": limits.is_full,
        "wants_full_charge": limits.wants_full_charge,
    }


def _blank(values: Mapping[str, object] | None) -> dict[str, Any]:
    """The same keys with no values: Home Assistant keeps the old value of a key that is left out."""
    return dict.fromkeys(values or ())
