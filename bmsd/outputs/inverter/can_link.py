"""CAN: a set of frames each second, whether or not the inverter has spoken."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial

from .battery import Battery
from .can_frames import Frame, dialect_of
from .can_port import CanPort, SlcanPort, SocketCanPort
from .link import CALL_TIMEOUT_S, QUIET_S, Link
from .settings import InverterSettings

__all__ = ["CanLink"]

PERIOD_S = 1.0
LEEWAY = 0.05  # of the period: a set goes out so much early or late, if it then follows a poll
BATTERY_IDS = range(0x350, 0x390)  # from another battery, or an adapter's echo: no sign of an inverter
VICTRON_GX = Frame(0x307, b"\x12\x34\x56\x78VIC\x00")


class CanLink(Link):
    """It never uses `send_periodic`, which would repeat a hung daemon's last limits for ever."""

    def __init__(
        self, settings: InverterSettings, battery: Callable[[], Battery | None], is_simulated: bool
    ) -> None:
        super().__init__(settings, battery, is_simulated)
        self._dialect = dialect_of(settings)
        self._port: CanPort = (
            SlcanPort(settings.channel, settings.baud)
            if settings.is_serial
            else SocketCanPort(settings.channel)
        )
        self._restarted_at_s = time.monotonic()
        self._has_heard_victron = False
        self._started_s = -math.inf  # the last set
        self._is_due = asyncio.Event()

    def note_poll(self) -> None:
        """Sets fall into step with polls that come each second, so a new limit waits for no timer."""
        if time.monotonic() - self._started_s >= PERIOD_S * (1 - LEEWAY):
            self._is_due.set()

    @property
    def trouble(self) -> str | None:
        trouble = super().trouble
        if not trouble and self._has_heard_victron and self._settings.protocol != "victron":
            why = "which may override the limits of a battery that it mistakes for another"
            return f'a Victron GX is on {self._settings.channel}, {why}. Set protocol = "victron".'
        return trouble

    def _open(self) -> None:
        self._port.open()

    def _close(self) -> None:
        self._port.close()

    async def _turn(self) -> None:
        started_s = self._started_s = time.monotonic()
        self._is_due.clear()
        if started_s - max(self._heard_at_s, self._restarted_at_s) > QUIET_S:
            self._restarted_at_s = started_s
            await self._worker.run(self._port.restart, CALL_TIMEOUT_S)
        battery = self._battery()
        frames = self._dialect.frames(battery) if battery else []
        heard = await self._worker.run(
            partial(self._port.exchange, frames, self._dialect.gap_s), CALL_TIMEOUT_S
        )
        if any(frame.id not in BATTERY_IDS for frame in heard):
            self._heard_at_s = time.monotonic()
        if VICTRON_GX in heard:
            self._has_heard_victron = True
        await self._wait_until(started_s + PERIOD_S * (1 + LEEWAY))

    async def _wait_until(self, latest_s: float) -> None:
        timer = asyncio.get_running_loop().call_later(latest_s - time.monotonic(), self._is_due.set)
        try:
            await self._is_due.wait()
        finally:
            timer.cancel()
