"""What the chip measures on a schedule of its own: charge and temperature."""

import math
from collections.abc import Mapping, Sequence

from ..thermistor import OPEN_BELOW_C, SHORTED_ABOVE_C, Thermistor
from .registers import TS_VOLTS

WINDOW_S = 0.25
MAX_BRIDGE_S = 60.0
DWELL_S = 2.35  # after TEMP_SEL changes: 2 s on a clock that may be 3.5 % slow, and a 250 ms conversion
TEMPERATURE_STALE_S = 10.0
PULL_UP_OHM, PULL_UP_V = 10_000, 3.3


class CoulombCounter:
    """Adds up 250 ms means. The chip keeps no total, and a result that is not fetched in time is lost."""

    def __init__(self) -> None:
        self.current_a = self.charge_ah = 0.0
        self.bridged_s = 0.0  # time for which the current was interpolated
        self.uncounted_s = 0.0  # time in gaps that were too long for that
        self.counted_until_s = self._looked_s = -math.inf

    def look(self, now_s: float, current_a: float | None) -> None:
        """Note a look at CC_READY, with the result if there was a new one."""
        looked_s, self._looked_s = self._looked_s, now_s
        if current_a is None:
            return
        # The window ended since the last look, and is the latest. Keeping its end within those bounds
        # paces the count by the host's clock, not by the chip's, which may be 3.5 % off.
        earliest_s = max(looked_s, now_s - WINDOW_S)
        end_s = min(max(self.counted_until_s + WINDOW_S, earliest_s), now_s)
        span_s = end_s - self.counted_until_s
        if span_s > MAX_BRIDGE_S:
            self.uncounted_s += span_s - WINDOW_S if span_s < math.inf else 0
            span_s = WINDOW_S
        elif now_s - looked_s > WINDOW_S < span_s:
            self.bridged_s += span_s - WINDOW_S
            self.charge_ah += (span_s - WINDOW_S) * (self.current_a + current_a) / 2 / 3600
            span_s = WINDOW_S
        self.charge_ah += span_s * current_a / 3600
        self.current_a, self.counted_until_s = current_a, end_s


class Thermometers:
    """Dies and thermistors share the TS registers, so they take turns. Each is read about every 5 s."""

    def __init__(
        self, groups: int, uses: Mapping[str, str] | None = None, curve: Thermistor | None = None
    ) -> None:
        pins = ("ts1", "ts2", "ts3")[:groups]
        uses = dict.fromkeys(pins, "cell") if uses is None else uses
        if not (uses.keys() <= set(pins) and set(uses.values()) <= {"cell", "fet"}):
            raise ValueError(f"thermistors can be on {', '.join(pins)} only, each for a cell or a fet")
        self._dies = ("die", "die2", "die3")[:groups]
        self._names = {
            i: pin if uses[pin] == "cell" else f"fet_{pin}" for i, pin in enumerate(pins) if pin in uses
        }
        self._curve = curve or Thermistor.from_beta()
        self._taken_s = dict.fromkeys((False, True) if uses else (False,), -math.inf)  # by TEMP_SEL
        self.celsius: dict[str, float | None] = {}

    @property
    def oldest_s(self) -> float:
        return min(self._taken_s.values())

    @property
    def wants_thermistors(self) -> bool:
        return self._taken_s.get(True, math.inf) < self._taken_s[False]

    def take(self, now_s: float, thermistors: bool, counts: Sequence[int]) -> None:
        """Note the TS registers. TEMP_SEL must have stood at `thermistors` for DWELL_S."""
        if thermistors:
            self.celsius |= {
                name: self._thermistor_c(counts[i] * TS_VOLTS) for i, name in self._names.items()
            }
        else:
            self.celsius |= {die: _die_c(counts[i] * TS_VOLTS) for i, die in enumerate(self._dies)}
        if thermistors in self._taken_s:
            self._taken_s[thermistors] = now_s

    def _thermistor_c(self, volts: float) -> float | None:
        return self._curve.celsius(PULL_UP_OHM * volts / (PULL_UP_V - volts)) if volts < PULL_UP_V else None


def _die_c(volts: float) -> float | None:
    celsius = 25 - (volts - 1.2) / 0.0042
    return celsius if OPEN_BELOW_C <= celsius <= SHORTED_ABOVE_C else None
