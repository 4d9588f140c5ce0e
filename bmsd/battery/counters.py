"""Lifetime charge and energy, in and out."""

from dataclasses import dataclass

from bmsd_drivers import Reading

MAX_GAP_S = 120.0  # what flowed during a longer silence is not known, and is not guessed
DEAD_BAND_C = 0.001  # a sensor's offset would otherwise count for ever


@dataclass(frozen=True, slots=True)
class Totals:
    charged_ah: float = 0.0
    discharged_ah: float = 0.0
    charged_wh: float = 0.0
    discharged_wh: float = 0.0


class Counters:
    def __init__(self, capacity_ah: float) -> None:
        self.totals = Totals()
        self._dead_band_a = DEAD_BAND_C * capacity_ah
        self._last: tuple[float, float | None] | None = None  # time, the chip's count

    def update(self, time_s: float, reading: Reading, voltage_v: float) -> None:
        if reading.current_a is None:
            return
        last, self._last = self._last, (time_s, reading.charge_ah)
        if last is None or not 0 < time_s - last[0] <= MAX_GAP_S:
            return
        hours = (time_s - last[0]) / 3600
        counted = reading.charge_ah is not None and last[1] is not None
        ah = (reading.charge_ah or 0) - (last[1] or 0) if counted else reading.current_a * hours
        if abs(ah) > self._dead_band_a * hours:
            into, out, old = max(ah, 0), max(-ah, 0), self.totals
            self.totals = Totals(
                old.charged_ah + into,
                old.discharged_ah + out,
                old.charged_wh + into * voltage_v,
                old.discharged_wh + out * voltage_v,
            )
