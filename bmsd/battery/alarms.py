"""Alarms: conditions that have stood for a while, at two levels, with hysteresis."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from bmsd.settings.pack import Pack
from bmsd_drivers import Flag, Reading

from .extremes import Extremes
from .plausibility import Checked

FORGETTING = 0.1  # a condition that is there for more than this share of the time raises its alarm in the end

Level = Literal["warning", "critical"]
EventKind = Literal["alarm_raised", "alarm_cleared", "paused", "resumed", "link", "chip", "notice"]


@dataclass(frozen=True, slots=True)
class Alarm:
    name: str
    level: Level
    message: str


@dataclass(frozen=True, slots=True)
class Event:
    kind: EventKind
    name: str
    level: Literal["info"] | Level
    message: str


@dataclass(frozen=True, slots=True)
class _Threshold:
    name: str
    warning: float
    critical: float  # on the side of `warning` that is worse
    hysteresis: float
    template: str

    def level(self, value: float, standing: Alarm | None) -> Level | None:
        sign = 1 if self.critical >= self.warning else -1
        was_critical = standing is not None and standing.level == "critical"
        if sign * (value - self.critical) > -self.hysteresis * was_critical:
            return "critical"
        return "warning" if sign * (value - self.warning) > -self.hysteresis * bool(standing) else None


def _thresholds(pack: Pack) -> tuple[_Threshold, ...]:
    """In the order of `Alarms._values`."""
    limits, alarms = pack.limits, pack.alarms
    high_v, low_v = (
        (limits.cell_full_v + alarms.cell_max_v) / 2,
        min(alarms.cell_min_v, limits.cell_empty_v - 1e-3),
    )

    def heat(name: str, limit_c: float, worse_c: float, template: str) -> _Threshold:
        return _Threshold(name, limit_c, limit_c + worse_c, 2, template + " at {value:.1f} °C")

    return (
        _Threshold("cell_overvoltage", high_v, alarms.cell_max_v, 0.02, "cell {cell} is at {value:.3f} V"),
        _Threshold("cell_undervoltage", limits.cell_empty_v, low_v, 0.1, "cell {cell} is at {value:.3f} V"),
        _Threshold(
            "spread", alarms.spread_warning_mv, alarms.spread_critical_mv, 5, "cells differ by {value:.0f} mV"
        ),
        heat("charge_too_hot", limits.charge_max_c, 5, "charging"),
        heat("charge_too_cold", limits.charge_min_c, -5, "charging"),
        heat("discharge_too_hot", limits.discharge_max_c, 5, "a cell is"),
        heat("discharge_too_cold", limits.discharge_min_c, -5, "a cell is"),
        *(
            _Threshold(
                f"{way}_overcurrent", 1.1 * amps, 1.5 * amps, 0.05 * amps, f"{verb} at {{value:.1f}} A"
            )
            for way, verb, amps in (
                ("charge", "charging", limits.charge_current_a),
                ("discharge", "discharging", limits.discharge_current_a),
            )
        ),
    )


class Alarms:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._thresholds = _thresholds(pack)
        self._standing: dict[str, Alarm] = {}
        self._waited_s: dict[str, float] = {}  # how long each condition has disagreed with its alarm
        self._last_s = 0.0
        self._from_chip: set[str] = set()
        self._from_reading: set[str] = set()
        self.active: tuple[Alarm, ...] = ()

    def update(self, time_s: float, checked: Checked, seen: Extremes, flags: Iterable[Flag]) -> list[Event]:
        """The chip's own flags raise at once; the rest waits for the delay. Unknown changes nothing."""
        reading, step_s, self._last_s = checked.reading, time_s - self._last_s, time_s
        now = {
            flag.name: _alarm(flag) for flag in (*checked.doubts, *flags, *(reading.flags if reading else ()))
        }
        if reading:
            self._from_chip = {flag.name for flag in reading.flags}
            self._from_reading = self._from_chip.union(flag.name for flag in checked.doubts)
        unknown = set() if reading else set(self._from_reading)
        for threshold, value in zip(self._thresholds, self._values(reading, seen), strict=True):
            name = threshold.name
            if value is None:
                unknown.add(name)
            elif level := threshold.level(value, self._standing.get(name)):
                cell = reading.cells_v.index(value) + 1 if reading and value in reading.cells_v else 0
                now[name] = Alarm(name, level, threshold.template.format(cell=cell, value=value))
        return self._follow(step_s, now, unknown) if now or self._standing or self._waited_s else []

    def _values(self, reading: Reading | None, seen: Extremes) -> tuple[float | None, ...]:
        low, high, amps = seen.lowest_v, seen.highest_v, reading.current_a if reading else None
        limits = self._pack.limits
        charging = amps is not None and amps > self._pack.balancing.quiet_current_a
        harmless_c = None if amps is None else (limits.charge_min_c + limits.charge_max_c) / 2
        return (
            high,
            low,
            None if high is None or low is None else (high - low) * 1000,
            seen.hottest_c if charging else harmless_c,
            seen.coldest_c if charging else harmless_c,
            seen.hottest_c,
            seen.coldest_c,
            amps,
            None if amps is None else -amps,
        )

    def _follow(self, step_s: float, now: dict[str, Alarm], unknown: set[str]) -> list[Event]:
        events, delay_s = [], self._pack.alarms.delay_s
        for name in sorted((self._standing.keys() | now.keys() | self._waited_s.keys()) - unknown):
            old, new, waited_s = self._standing.get(name), now.get(name), self._waited_s.pop(name, None)
            if not (old or new):  # a loose wire comes and goes, so its time is forgotten only slowly
                if waited_s is not None and waited_s > FORGETTING * (step_s - delay_s):
                    self._waited_s[name] = waited_s - FORGETTING * step_s
                continue
            waited_s = 0.0 if waited_s is None else waited_s + step_s
            if old and new and old.level == new.level:
                self._standing[name] = new
            elif waited_s < delay_s and not (new and name in self._from_chip):
                self._waited_s[name] = waited_s
            elif new:
                self._standing[name] = new
                events.append(Event("alarm_raised", name, new.level, new.message))
            else:
                events.append(Event("alarm_cleared", name, "info", self._standing.pop(name).message))
        self.active = tuple(self._standing.values())
        return events


def _alarm(flag: Flag) -> Alarm:
    return Alarm(flag.name, "critical" if flag.critical else "warning", flag.message)
