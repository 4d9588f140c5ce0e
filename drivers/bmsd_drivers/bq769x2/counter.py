"""The chip's charge counter, made continuous. Its timer also gives a reset away."""

import struct

_PASSED = struct.Struct("<iII")  # DASTATUS6: whole userAh, their fraction, seconds
SIZE = _PASSED.size
_MOST_PER_S = 16 * 0x8000 / 3600  # userAh a second, at many times the range of the current register
STILL_S = 10.0  # even in SLEEP the count is renewed every 4 s


class Counter:
    def __init__(self) -> None:
        self.charge_ah = 0.0
        self._last: tuple[float, int, float] | None = None  # count, the chip's time, the host's
        self._moved_s = 0.0

    def restart(self) -> None:
        """The next count has nothing to do with the last."""
        self._last = None

    def has_restarted(self, data: bytes, now_s: float) -> bool:
        """The timer went back, or fell behind by more than its oscillator and SLEEP can explain."""
        if self._last is None:
            return False
        seconds, (_, before, then_s) = _PASSED.unpack(data)[2], self._last
        gap_s = now_s - then_s
        return bool(seconds < before or before < seconds < min(1.1 * gap_s, before + 0.9 * gap_s - 6))

    def update(self, data: bytes, now_s: float, amps_per_count: float) -> float | None:
        """The charge so far; None while count and timer both stand still."""
        whole, fraction, seconds = _PASSED.unpack(data)
        count = whole + fraction / 2**32
        if self._last is not None:
            passed = count - self._last[0]
            if abs(passed) <= _MOST_PER_S * (now_s - self._last[2] + 5):  # else it wrapped, or is corrupt
                self.charge_ah += passed * amps_per_count
        if self._last is None or self._last[:2] != (count, seconds):
            self._moved_s = now_s
        self._last = count, seconds, now_s
        return self.charge_ah if now_s - self._moved_s < STILL_S else None
