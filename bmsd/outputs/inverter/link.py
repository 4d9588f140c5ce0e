"""What the two kinds of link share: a thread for the adapter, and a word on what is wrong."""

import asyncio
import contextlib
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from bmsd_drivers import DriverError
from bmsd_drivers.worker import Worker

from .battery import Battery
from .settings import InverterSettings

__all__ = ["Link", "is_virtual"]

RETRY_S = 1.0
CALL_TIMEOUT_S = 3.0  # after which the adapter counts as hung
CLOSE_TIMEOUT_S = 2.0
QUIET_S = 15.0  # an inverter speaks about every second, but a Deye may be over 5 s late


def is_virtual(settings: InverterSettings) -> bool:
    """The channel ends on this machine: a pseudo-terminal, or a virtual CAN interface."""
    if settings.is_serial:
        return os.path.realpath(settings.channel).startswith("/dev/pts/")
    return settings.channel.startswith("vcan")


class Link(ABC):
    """Asks for the battery on the event loop before all that it says, so it falls silent with the packs."""

    def __init__(
        self, settings: InverterSettings, battery: Callable[[], Battery | None], is_simulated: bool
    ) -> None:
        self._settings = settings
        self._battery = battery
        self._must_be_virtual = is_simulated and not settings.allow_simulated
        self._worker = Worker(settings.channel)
        self._failure: str | None = None
        self._heard_at_s = time.monotonic()

    @property
    def trouble(self) -> str | None:
        if self._failure:
            return self._failure
        if time.monotonic() - self._heard_at_s > QUIET_S:
            advice = "Is it on and set to this protocol, and is the cable right?"
            return f"no inverter is heard on {self._settings.channel}. {advice}"
        return None

    def note_poll(self) -> None:  # noqa: B027  (a link that only answers has no use for it)
        """A pack has been polled, and the battery has new figures."""

    async def run(self) -> None:
        """Until cancelled."""
        try:
            while True:
                try:
                    await self._worker.run(self._open_if_allowed, CALL_TIMEOUT_S)
                    while True:
                        await self._turn()
                        self._failure = None
                except DriverError as error:
                    self._failure = str(error)
                await asyncio.sleep(RETRY_S)
        finally:
            with contextlib.suppress(DriverError):
                await self._worker.run(self._close, CLOSE_TIMEOUT_S)
            self._worker.stop()

    def _open_if_allowed(self) -> None:
        """A simulated pack's limits would have a real inverter charge a real battery that nobody watches."""
        channel = self._settings.channel
        if self._settings.is_serial and not os.path.lexists(channel):
            raise DriverError(f"cannot open {channel}: it does not exist. Is the adapter plugged in?")
        if self._must_be_virtual and not is_virtual(self._settings):
            why = "a simulated pack must not steer a real inverter"
            raise DriverError(f"nothing is sent on {channel}: {why}. On a bench, set allow_simulated.")
        self._open()

    @abstractmethod
    def _open(self) -> None:
        """On the worker, and again after each failure."""

    @abstractmethod
    def _close(self) -> None:
        """On the worker."""

    @abstractmethod
    async def _turn(self) -> None:
        """About a second's work. It raises DriverError when the adapter fails."""
