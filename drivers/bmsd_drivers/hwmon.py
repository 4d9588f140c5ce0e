"""A current sensor and thermometers beside the chip, through Linux's hwmon files."""

import glob
import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from .clock import Clock
from .reading import Flag, Reading

CURRENT_EVERY_S, CURRENT_STALE_S = 0.25, 2.0
TEMPERATURE_EVERY_S, TEMPERATURE_STALE_S = 2.0, 10.0
POWER_ON_C = 85.0  # what a DS18B20 holds until it has converted; it passes the CRC
COLDEST_C, HOTTEST_C = -55.0, 125.0  # its range; starved of power it says 127.94
# A 1-Wire line that is held low reads as zeros, whose CRC is valid too. So exactly 0 °C is believed only
# from a probe that was this near to it, this recently.
_NEAR_ZERO_C = 3.0
_NEAR_ZERO_S = 60.0


class _Sensor:
    """One file, read by a thread of its own, so that no sensor waits for another."""

    def __init__(self, pattern: str, every_s: float, stale_s: float, clock: Clock) -> None:
        self.pattern = pattern
        self.problem: str | None = None
        self._every_s, self._stale_s, self._clock = every_s, stale_s, clock
        self._path: Path | None = None
        self._latest: tuple[float | None, float] = None, clock.now()

    @property
    def stale(self) -> bool:
        return self._clock.now() - self._latest[1] > self._stale_s

    @property
    def value(self) -> float | None:
        return None if self.stale else self._latest[0]

    def start(self, stopped: threading.Event) -> None:
        self._latest = None, self._clock.now()
        threading.Thread(target=self._follow, args=(stopped,), name="hwmon", daemon=True).start()

    def _follow(self, stopped: threading.Event) -> None:
        while not stopped.is_set():
            asked_s = self._clock.now()  # a read that hung brings an old value
            value = self._read()
            if value is None:  # a software 1-Wire bus fails a few reads a day, and seldom two in a row
                value = self._read()
            self._latest = value, asked_s
            stopped.wait(self._every_s / self._clock.speed)

    def _read(self) -> float | None:
        try:
            if self._path is None:
                found = glob.glob(self.pattern)  # noqa: PTH207 (Path.glob takes no absolute pattern)
                if len(found) != 1:
                    self.problem = f"matches {len(found)} files, not one"
                    return None
                self._path = Path(found[0])
            with self._path.open("rb", buffering=0) as file:
                value, self.problem = int(file.read(16)) / 1000, None
                return value
        except OSError as error:
            self.problem = f"cannot be read ({error.strerror})"
        except ValueError:
            self.problem = "does not hold a whole number"
        self._path = None  # a sensor that comes back may do so under another hwmon number
        return None


class _Thermometer(_Sensor):
    """Takes what a failed DS18B20 gives for no reading."""

    _near_zero_s = -math.inf  # when a believed value last was

    def _read(self) -> float | None:
        celsius, now_s = super()._read(), self._clock.now()
        if celsius is None or celsius == POWER_ON_C or not COLDEST_C <= celsius <= HOTTEST_C:
            return None
        if celsius == 0 and now_s - self._near_zero_s > _NEAR_ZERO_S:
            return None
        self._near_zero_s = now_s if abs(celsius) <= _NEAR_ZERO_C else -math.inf
        return celsius


class Hwmon:
    """Adds external sensors to readings. Each path may be a glob that matches exactly one file."""

    def __init__(
        self,
        current: str | None,
        current_scale: float,
        temperatures: Mapping[str, str],
        clock: Clock | None = None,
    ) -> None:
        clock = clock or Clock()
        self._scale = current_scale
        self._current = _Sensor(current, CURRENT_EVERY_S, CURRENT_STALE_S, clock) if current else None
        stale_s = TEMPERATURE_STALE_S + len(temperatures)  # probes on parasite power convert in turn
        self._thermometers = {
            name: _Thermometer(path, TEMPERATURE_EVERY_S, stale_s, clock)
            for name, path in temperatures.items()
        }
        self._stopped: threading.Event | None = None

    def start(self) -> None:
        if self._stopped is None:
            self._stopped = threading.Event()
            for sensor in filter(None, (self._current, *self._thermometers.values())):
                sensor.start(self._stopped)

    def stop(self) -> None:
        """Returns at once; a thread that is in a read ends after it."""
        if self._stopped is not None:
            self._stopped.set()
            self._stopped = None

    def merge(self, reading: Reading) -> Reading:
        """The reading with the latest values, None where one is stale or failed. Never blocks."""
        if self._thermometers:
            temperatures = dict(reading.temperatures_c)
            for name, sensor in self._thermometers.items():
                key = f"{name}_hwmon" if name in reading.temperatures_c else name  # never hide the chip's
                temperatures[key] = sensor.value
            reading = replace(reading, temperatures_c=temperatures)
        if self._current is None:
            return reading
        amperes, flags = self._current.value, reading.flags
        problem = "has stopped answering" if self._current.stale else self._current.problem
        if amperes is None and problem:
            message = f"The current sensor {self._current.pattern} {problem}. Check its path and wiring."
            flags += (Flag("current_sensor", message, stops_bleeding=True),)
        current_a = None if amperes is None else amperes * self._scale
        # The chip's own charge count belongs to the current that this one replaces.
        return replace(reading, current_a=current_a, charge_ah=None, flags=flags)
