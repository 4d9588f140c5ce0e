"""The balancing switches, by input. The chip takes up to a second to act on a mask (SLUUBY2B 10.1)."""

from ..errors import DriverError
from .protocol import Link
from .registers import Subcommand

ACT_S = 1.0


class Switches:
    def __init__(self, link: Link) -> None:
        self._link = link
        self.asked = 0
        self.leaving = 0  # dropped from the mask, and not yet seen to have stopped
        self.written_s = 0.0
        self._acted_s = 0.0
        self._confirmed = False  # the last write has been read back

    @property
    def settled(self) -> bool:
        """The chip has had time to act on the last change."""
        return self._link.clock.now() >= self._acted_s

    def set(self, bits: int) -> None:
        """Break before make: when some switches open and others close, this waits in between."""
        if bits & ~self.asked and (self.asked | self.leaving) & ~bits:
            if self.asked & ~bits:
                self._write(self.asked & bits)
            self.wait_for_stop()
        self._write(bits)

    def forget(self) -> None:
        """The chip seems to have dropped the mask. `read` will tell."""
        self.leaving, self.asked = self.leaving | self.asked, 0

    def clear(self) -> None:
        """Stop what an earlier process left bleeding. What the chip will not stop stays in `leaving`."""
        self.asked |= self.read()
        self.set(0)
        self._wait()

    def read(self) -> int:
        settled = self.settled
        bits = self._link.query_word(Subcommand.CB_ACTIVE_CELLS)
        if settled:
            self.leaving &= bits
        self._confirmed = settled and bits == self.asked
        return bits

    def look(self, any_on: bool) -> int:
        """The closed switches. Each write is read back; until the next, the CB flag vouches for it."""
        if not (any_on or self.asked or self.leaving):
            return 0
        return self.asked if any_on and self.asked and self._confirmed else self.read()

    def wait_for_stop(self) -> None:
        self._wait()
        if self.leaving:
            raise DriverError(f"{self._link.where} does not stop bleeding. Is autonomous balancing on?")

    def _wait(self) -> None:
        for _ in range(3):
            if not self.leaving:
                return
            self._link.clock.sleep(max(0.0, self._acted_s - self._link.clock.now()) + 1e-6)
            if self.read() & self.leaving:
                self._write(self.asked)
                self._acted_s = self._link.clock.now() + ACT_S

    def _write(self, bits: int) -> None:
        changed, self._confirmed = bits != self.asked, False
        # Noted first: a write that seems to have failed may have got through.
        self.leaving, self.asked = (self.leaving | self.asked) & ~bits, bits
        try:
            self._link.command(Subcommand.CB_ACTIVE_CELLS, bits.to_bytes(2, "little"))
        finally:
            self.written_s = self._link.clock.now()
            if changed:
                self._acted_s = self.written_s + ACT_S
