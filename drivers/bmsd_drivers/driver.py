"""The interface that every chip shares."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

from .clock import Clock
from .errors import DriverError, LinkError
from .masks import cells_of, is_spaced
from .probing import error_rate
from .reading import Reading
from .worker import Worker

T = TypeVar("T")

_TRANSFERS_AT_ONCE = 20  # so few that a silent chip does not pass for a hung bus


@dataclass(frozen=True, slots=True)
class Capabilities:
    """What a chip can do. `Driver.open` may refine it with what the chip says of itself."""

    cells: int
    can_bleed: bool = True  # the host may choose the cells
    lease_s: float | None = None  # a bleed that is not renewed ends within this; None: it never ends
    bleed_duty: float = 1.0  # the share of time for which a bleeding cell's switch is really closed
    measures_current: bool = True
    checked_link: bool = True  # transfers carry a CRC
    balances_itself: bool = False
    gates_charger: bool = False  # see `Driver.gate_charger`
    runs_unattended: bool = False  # see `Driver.hand_over`
    guards_body_diodes: bool = True  # the chip closes an open FET while current flows through its diode
    bleed_spacing: int = 1  # the idle cells that must lie between two that bleed
    bleed_pause_s: float = 0.0  # each reading stops the bleeding for so long, beyond `bleed_duty`


@dataclass(frozen=True, slots=True)
class Verdict:
    """What the host made of the last reading, with its own checks and its own sensors."""

    believed: bool | None = True  # every cell and thermometer; None when there was no reading to judge
    cells_c: tuple[float, ...] = ()  # at least the coldest and the hottest of the cells' thermometers


class Bus(Protocol):
    name: str

    def close(self) -> None: ...


class Driver(ABC):
    """One chip, or one chain of them. It holds no policy, and building it does no I/O.

    A subclass writes the blocking `_open`, `_read` and `_bleed`; each runs whole on the bus's worker.
    """

    timeout_s = 5.0  # real seconds, after which an exchange counts as hung
    needs_attention = False  # between readings, which its own `wait_until` gives
    is_exhausted = False  # it plays a recording, and has given the last reading
    renews = True  # False, to time a lease: only the empty mask is written, and reading pauses no timer

    def __init__(self, bus: Bus, capabilities: Capabilities, clock: Clock | None = None) -> None:
        self.capabilities = capabilities
        self.clock = clock or Clock()
        self.verdict = Verdict()  # for the host to keep up; no FET is closed against it (safety rule 11)
        self._bus = bus
        self._worker = Worker(bus.name)
        self._identified = False
        self._held: int | None = None  # the mask last written; None makes the next `bleed` write afresh
        self._renew_at_s = 0.0

    @property
    def bus(self) -> Bus:
        """Once this driver is closed, another may be built on it."""
        return self._bus

    @abstractmethod
    def _open(self) -> None:
        """Open the bus, check the chip's identity and set it up for measuring."""

    @abstractmethod
    def _read(self) -> Reading:
        """Measure. Raise rather than return values that the chip no longer refreshes."""

    def _bleed(self, mask: int) -> None:
        """Write the mask and start its lease. Cells that leave it stop before any that join it start."""
        raise DriverError("this chip does not let the host choose the cells to bleed")

    def _read_constant(self) -> object:
        """Read something that never changes, in one transfer and without a retry."""
        raise DriverError("this driver cannot count link errors")

    def _close(self) -> None:
        self._bus.close()

    async def open(self) -> None:
        """Identify the chip and stop whatever an earlier process left bleeding."""
        try:
            await self._run(self._open)
            self._identified, self._held = True, None
            await self.bleed(0)
        except BaseException:
            with contextlib.suppress(DriverError):
                await self.close()
            raise

    async def read(self) -> Reading:
        return await self._run(self._read)

    async def error_rate(self, transfers: int = 200) -> float:
        """The share of about so many reads of a constant that fail or come back changed."""
        rates = [
            await self._run(lambda: error_rate(self._read_constant, _TRANSFERS_AT_ONCE))
            for _ in range(0, transfers, _TRANSFERS_AT_ONCE)
        ]
        return sum(rates) / len(rates)

    async def read_at(self, deadline_s: float) -> Reading:
        """`wait_until` and `read`, at less cost."""
        if self.needs_attention or not self.clock.blocks:
            await self.wait_until(deadline_s)
            return await self.read()
        delay_s = max(0.0, deadline_s - self.clock.now()) / self.clock.speed
        return await self._worker.run(self._read, self.timeout_s, delay_s)

    async def bleed(self, mask: int) -> None:
        """Bleed these cells and no others. Call it again every few seconds, or the lease runs out."""
        capabilities = self.capabilities
        if mask >> capabilities.cells:
            raise ValueError(f"the mask {mask:#x} does not fit a pack of {capabilities.cells} cells")
        if mask & mask >> 1:
            raise ValueError(f"cells {cells_of(mask)} include neighbours, which must not bleed together")
        if not is_spaced(mask, capabilities.bleed_spacing):
            idle = capabilities.bleed_spacing
            raise ValueError(
                f"cells {cells_of(mask)} are too close: this chip needs {idle} idle cells between"
            )
        if not self._identified:
            raise DriverError("the chip has not been identified; open the driver first")
        now_s = self.clock.now()
        if not mask and not capabilities.can_bleed:
            return
        if mask and not self.renews:
            return
        needs_renewal = mask != 0 and now_s >= self._renew_at_s
        if mask == self._held and not needs_renewal:
            return
        self._held = None
        await self._run(lambda: self._bleed(mask))
        self._held, self._renew_at_s = mask, now_s + min(capabilities.lease_s or 20, 20) / 4

    async def wait_until(self, deadline_s: float) -> None:
        """Pass the time between readings. A chip that needs attention meanwhile gets it here."""
        await self.clock.until(deadline_s)

    async def gate_charger(self, allow: bool) -> None:
        """Hold the charge FET open, or lift that hold. The chip's own protections still apply."""
        raise DriverError("this chip has no charge FET that the host can switch")

    async def hand_over(self, seconds: Sequence[float], stop_v: float | None = None) -> tuple[float, ...]:
        """Leave the chip to bleed each cell for its time, or down to `stop_v`, even after `close`.

        Returns the times really set, which are rounded down to what the timers can hold.
        """
        raise DriverError("this chip cannot balance on its own timers")

    async def close(self) -> None:
        """Stop bleeding and release the bus. If the stop does not get through, release it and raise."""
        try:
            if self._identified:
                await self.bleed(0)
        finally:
            self._identified = False
            try:
                await self._run(self._close)
            finally:
                self._worker.stop()

    def note(self, call: str) -> None:
        """If the bus is being recorded, write down what the host asks next, for playback to ask it too."""
        if note := getattr(self._bus, "note", None):
            note(call)

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _run(self, exchange: Callable[[], T]) -> T:
        return await self._worker.run(exchange, self.timeout_s) if self.clock.blocks else exchange()


def retry(exchange: Callable[[], T], attempts: int = 4) -> T:
    """Repeat an exchange that is safe to repeat, until it passes or the attempts are spent."""
    for _ in range(attempts - 1):
        try:
            return exchange()
        except LinkError:
            continue
    return exchange()
