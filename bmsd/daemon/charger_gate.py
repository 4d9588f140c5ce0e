"""The ways to halt a charger. docs/balancing/charger-gate.md compares them."""

from typing import Protocol

import structlog

from bmsd.settings.balancing import GpioLine
from bmsd.settings.pack import PackSettings
from bmsd_drivers import DriverError

from .chip_link import ChipLink

__all__ = ["ChargerGate", "FetGate", "GpioGate", "NoGate", "make_gate"]


class ChargerGate(Protocol):
    """Both methods raise DriverError when the gate could not be told."""

    async def set(self, allow: bool) -> None:
        """Allow or halt charging. It is called at every poll, and writes only what has changed."""

    async def close(self) -> None:
        """Give up control of the charger."""


class NoGate:
    """For a pack without a gate, and for a dry run."""

    async def set(self, allow: bool) -> None:
        pass

    async def close(self) -> None:
        pass


class FetGate:
    """A hold on the chip's charge FET. It cannot be switched while the link is lost."""

    def __init__(self, link: ChipLink) -> None:
        self._link = link
        self._told: tuple[bool, int] | None = None  # what, and in which of the link's generations

    async def set(self, allow: bool) -> None:
        wanted = allow, self._link.generation
        if wanted != self._told:
            self._told = None
            await self._link.gate_charger(allow)
            self._told = wanted

    async def close(self) -> None:
        """Lift the hold, which the chip would keep for ever."""
        await self._link.reopen_to_stop()
        await self._link.gate_charger(True)


class GpioGate:
    """A line that is active while charging is allowed. It works whatever becomes of the chip."""

    def __init__(self, name: str, line: GpioLine) -> None:
        from bmsd_drivers.bus import gpio

        self._output = gpio.GpioOutput(line.chip, line.line, line.active_low)
        self._log = structlog.get_logger(pack=name)
        self._told: bool | None = None

    async def set(self, allow: bool) -> None:
        if allow == self._told:
            return
        self._told = None
        try:
            self._output.open()
            self._output.set(allow)
        except DriverError as error:
            self._log.warning(str(error))
            self._output.close()  # an adapter that is plugged in again has to be requested afresh
            raise
        self._told = allow

    async def close(self) -> None:
        self._told = None
        self._output.close()


def make_gate(pack: PackSettings, link: ChipLink) -> ChargerGate:
    if pack.balancing.gpio_gate:
        return GpioGate(pack.name, pack.balancing.gpio_gate)
    if pack.balancing.charge_fet_gate:
        return FetGate(link)
    return NoGate()
