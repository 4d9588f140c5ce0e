"""Lifetime charge and energy, in and out."""

from dataclasses import dataclass
from operator import le

from bmsd_drivers import Reading

MAX_GAP_S = 120.0  # what flowed during a longer silence is not known, and is not guessed
# By default, a current under the lesser of these is not counted, or a sensor's offset would count for ever.
DEAD_BAND_C = 0.001  # a C-rate
DEAD_BAND_A = 0.05  # 5 µV across a shunt of 0.1 mΩ


@dataclass(frozen=True, slots=True)
class Totals:
    """Each only ever grows."""

    charged_ah: float = 0.0
    discharged_ah: float = 0.0
    charged_wh: float = 0.0
    discharged_wh: float = 0.0

    def plus(self, other: "Totals", times: float = 1.0) -> "Totals":
        return Totals(
            self.charged_ah + times * other.charged_ah,
            self.discharged_ah + times * other.discharged_ah,
            self.charged_wh + times * other.charged_wh,
            self.discharged_wh + times * other.discharged_wh,
        )

    def at_least(self, other: "Totals") -> "Totals":
        return Totals(*map(max, self._each(), other._each()))

    def at_most(self, other: "Totals") -> "Totals":
        return Totals(*map(min, self._each(), other._each()))

    def is_within(self, other: "Totals") -> bool:
        return all(map(le, self._each(), other._each()))

    def _each(self) -> tuple[float, float, float, float]:
        return self.charged_ah, self.discharged_ah, self.charged_wh, self.discharged_wh


_NOTHING = Totals()


@dataclass(frozen=True, slots=True)
class Flow:
    """What passed between two readings."""

    seconds: float
    net_ah: float  # as measured, however little
    counted: Totals  # what that added to the totals


class Counters:
    """Adds up what flows between readings: by the chip's own count where it has one, else by the current."""

    def __init__(self, capacity_ah: float, dead_band_a: float | None = None) -> None:
        self.totals = Totals()
        self.reconfigure(capacity_ah, dead_band_a)
        self._restored = Totals()
        self._last_s: float | None = None
        self._last_count_ah: float | None = None

    def reconfigure(self, capacity_ah: float, dead_band_a: float | None = None) -> None:
        self._dead_band_a = (
            min(DEAD_BAND_C * capacity_ah, DEAD_BAND_A) if dead_band_a is None else dead_band_a
        )

    def restore(self, saved: Totals) -> None:
        """What has been counted while the saved totals were awaited is added to them."""
        self.totals = saved.plus(self.totals.plus(self._restored, -1))
        self._restored = saved

    def update(self, time_s: float, reading: Reading, voltage_v: float) -> Flow | None:
        """Count the time since the last reading that had a current. None if what flowed is not known."""
        if reading.current_a is None:
            return None
        last_s, last_count_ah = self._last_s, self._last_count_ah
        self._last_s = time_s
        self._last_count_ah = reading.charge_ah
        if last_s is None or not 0 < time_s - last_s <= MAX_GAP_S:
            return None

        hours = (time_s - last_s) / 3600
        if reading.charge_ah is not None and last_count_ah is not None:
            net_ah = reading.charge_ah - last_count_ah
        else:
            net_ah = reading.current_a * hours
        counted = _NOTHING
        if abs(net_ah) > self._dead_band_a * hours:
            charged_ah, discharged_ah = max(net_ah, 0.0), max(-net_ah, 0.0)
            counted = Totals(charged_ah, discharged_ah, charged_ah * voltage_v, discharged_ah * voltage_v)
            self.totals = self.totals.plus(counted)
        return Flow(time_s - last_s, net_ah, counted)
