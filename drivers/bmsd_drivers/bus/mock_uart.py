"""A UART with an emulator on it, and faults on the wire between."""

from typing import Generic, Protocol, TypeVar

from ..clock import Clock
from .mock import Emulator, Faults, flip


class UartEmulator(Emulator, Protocol):
    def receive(self, data: bytes, baud: int | None = None) -> list[bytes]:
        """Take bytes, and return the frames sent in reply.

        Without `baud` the line has no timing, as on a pty: a zero between frames stands for a pulse.
        """

    def pulse(self, low_s: float) -> None:
        """RX was held low for this long."""


Chip = TypeVar("Chip", bound=UartEmulator)


class MockUart(Generic[Chip]):
    """A `Uart` on which each frame, in either direction, is one transfer that `faults` may spoil."""

    name = "sim"

    def __init__(self, chip: Chip, clock: Clock, faults: Faults | None = None) -> None:
        self.chip = chip
        self.faults = faults or Faults()
        self.transfers = 0
        self.wire_bytes = 0  # both directions: the line is half duplex
        self._clock = clock
        self._baud = 1_000_000
        self._arrived = b""

    def open(self) -> None:
        """Nothing to open, and no other process can reach it."""

    def set_baud(self, baud: int) -> None:
        self._baud = baud

    def pulse(self, low_s: float) -> None:
        self._clock.sleep(low_s)
        if not self.faults.refuses():
            self.chip.pulse(low_s)

    def _carry(self, frame: bytes) -> bytes:
        self.transfers += 1
        self.wire_bytes += len(frame)
        return b"" if self.faults.refuses() else flip(frame, self.faults.pick_bit(len(frame)))

    def write(self, data: bytes) -> None:
        self._arrived += b"".join(map(self._carry, self.chip.receive(self._carry(data), self._baud)))

    def read(self, timeout_s: float) -> bytes:
        data, self._arrived = self._arrived, b""
        if not data:
            self._clock.sleep(timeout_s)
        return data

    def discard(self) -> None:
        self._arrived = b""

    def close(self) -> None:
        """Nothing to release."""
