"""Alarms: conditions that have stood for a while, at two levels, with hysteresis."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from bmsd.settings.pack import Pack
from bmsd_drivers import Flag, Reading

from ._spread import Spread
from ._thresholds import Level as Level
from ._thresholds import Measured, thresholds
from .extremes import Extremes
from .plausibility import Checked

# Seconds of waiting that are forgotten for each second without the condition. So one that comes and goes,
# like a loose wire, raises its alarm in the end if it is there for more than about this share of the time.
FORGETTING = 0.1

_SEVERITY = {None: 0, "warning": 1, "critical": 2}
_WITHOUT_SENSOR = "at {value:.1f} °C the pack must not be charged, and no sensor tells whether it is"

EventKind = Literal["alarm_raised", "alarm_cleared", "paused", "resumed", "link", "chip", "notice"]


@dataclass(frozen=True, slots=True)
class Alarm:
    """A condition that stands."""

    name: str
    level: Level
    message: str


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened, told once."""

    kind: EventKind
    name: str
    level: Literal["info"] | Level
    message: str


class Alarms:
    """Follows each condition, and raises, changes or clears its alarm once it has lasted for the delay.

    At each poll a condition is present, absent or unknown. Unknown changes nothing: it neither clears an
    alarm nor restarts its delay. The chip's own flags are raised without the delay.
    """

    def __init__(self, pack: Pack) -> None:
        self.active: tuple[Alarm, ...] = ()
        self._spread = Spread(pack)
        self.reconfigure(pack)
        self._standing: dict[str, Alarm] = {}
        self._worse_s: dict[str, float] = {}  # how long each condition has been worse than its alarm
        self._better_s: dict[str, float] = {}  # or better, without a break
        self._last_s = 0.0
        self._chip_flags: set[str] = set()  # the names in the last reading that arrived
        self._doubts: set[str] = set()  # likewise

    def reconfigure(self, pack: Pack) -> None:
        """An alarm that stands is cleared like any other, once it is within its new threshold."""
        self._pack = pack
        self._thresholds = thresholds(pack)
        self._spread.reconfigure(pack)

    def update(
        self, time_s: float, checked: Checked, extremes: Extremes, flags: Iterable[Flag]
    ) -> list[Event]:
        """One poll. `flags` are the conditions that do not come from the reading."""
        step_s = time_s - self._last_s
        self._last_s = time_s
        reading = checked.reading
        present = {}
        # Of two with one name the later counts: a failed current sensor outranks a reversed one.
        for flag in (*flags, *checked.doubts, *(reading.flags if reading else ())):
            present[flag.name] = Alarm(flag.name, "critical" if flag.critical else "warning", flag.message)
        passed, unknown = self._check_thresholds(checked, extremes)
        present.update(passed)
        if reading:
            self._chip_flags = {flag.name for flag in reading.flags}
            self._doubts = {flag.name for flag in checked.doubts}
        else:
            unknown |= self._chip_flags | self._doubts

        events: list[Event] = []
        if not (present or self._standing or self._worse_s):  # the usual case
            return events
        for name in sorted({*present, *self._standing, *self._worse_s} - unknown):
            event = self._follow(name, present.get(name), step_s)
            if event:
                events.append(event)
        self.active = tuple(self._standing.values())
        return events

    def _check_thresholds(self, checked: Checked, extremes: Extremes) -> tuple[dict[str, Alarm], set[str]]:
        """The thresholds that are passed, and the names of those that cannot be judged."""
        reading = checked.reading
        measured = Measured.of(self._pack, reading, extremes, self._spread)
        has_no_sensor = measured.is_charging is None and all(
            flag.name != "current_sensor" for flag in checked.doubts
        )
        passed: dict[str, Alarm] = {}
        unknown: set[str] = set()
        for threshold in self._thresholds:
            name = threshold.name
            may_be_charging = threshold.only_while_charging and has_no_sensor
            if threshold.only_while_charging and not measured.is_charging and not may_be_charging:
                if measured.is_charging is None:
                    unknown.add(name)
                continue
            value = threshold.value(measured)
            if value is None:
                unknown.add(name)
                continue
            standing = self._standing.get(name)
            level = threshold.level(value, standing.level if standing else None)
            if level and may_be_charging:
                passed[name] = Alarm(name, "warning", _WITHOUT_SENSOR.format(value=value))
            elif level:
                message = threshold.message.format(value=value, cell=_cell_at(value, reading))
                passed[name] = Alarm(name, level, message)
        return passed, unknown

    def _follow(self, name: str, present: Alarm | None, step_s: float) -> Event | None:
        """Move one alarm on by a poll. `present` is what it would be without a delay."""
        standing = self._standing.get(name)
        change = (
            _SEVERITY[present.level if present else None] - _SEVERITY[standing.level if standing else None]
        )
        if change >= 0:
            self._better_s.pop(name, None)
        if change <= 0 and name in self._worse_s:
            self._forget(name, step_s)
        if not change:
            if present:
                self._standing[name] = present  # for the latest value in its message
            return None

        waited_s = self._worse_s if change > 0 else self._better_s
        waited_s[name] = waited_s[name] + step_s if name in waited_s else 0.0
        at_once = present is not None and name in self._chip_flags
        if waited_s[name] < self._pack.alarms.delay_s and not at_once:
            return None

        del waited_s[name]
        if present:
            self._standing[name] = present
            return Event("alarm_raised", name, present.level, present.message)
        cleared = self._standing.pop(name)
        return Event("alarm_cleared", name, "info", cleared.message)

    def _forget(self, name: str, step_s: float) -> None:
        """A wait runs down to a little under zero, so that a condition seen once is remembered too."""
        self._worse_s[name] -= FORGETTING * step_s
        if self._worse_s[name] <= -FORGETTING * self._pack.alarms.delay_s:
            del self._worse_s[name]


def _cell_at(volts: float, reading: Reading | None) -> int | None:
    """The first cell with this voltage."""
    if reading and volts in reading.cells_v:
        return reading.cells_v.index(volts) + 1
    return None
