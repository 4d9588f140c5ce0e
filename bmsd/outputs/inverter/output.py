"""The inverter as an output. It loads only the link that it uses, so RS485 needs no python-can."""

import os
import time
from collections.abc import Iterator, Sequence
from importlib.util import find_spec

import structlog

from bmsd.errors import InputError
from bmsd.outputs.base import Context, Output, PackState
from bmsd.settings.base import suggest
from bmsd.settings.pack import SIM, PackSettings
from bmsd_drivers import Flag

from .bank import Bank
from .battery import Battery
from .can_frames import SMA_LOWEST_V
from .link import Link, is_virtual
from .settings import RS485, InverterSettings

__all__ = ["InverterOutput"]

SLOW_POLL_S = 5.0
# Where the field for the pack's voltage ends. Luxpower's changes its unit for high-voltage batteries.
_HIGHEST_V = {RS485: 65.5, "luxpower": 100.0}
_HIGHEST_CAN_V = 327.0


class InverterOutput(Output):
    def __init__(self, settings: InverterSettings, context: Context) -> None:
        packs = _chosen(settings, [pack.settings for pack in context.packs])
        _check_simulated(packs)  # also for a program that builds the daemon without `check`
        self._bank = Bank([pack.name for pack in packs], settings.silent_pack_stops_charging)
        self._is_dry_run = context.dry_run
        self._settings = settings
        self._is_simulated = _any_simulated(packs)
        self._link = _link_class(settings)(settings, self._battery, self._is_simulated)

    @classmethod
    def check(cls, settings: InverterSettings, packs: Sequence[PackSettings]) -> None:
        names = [pack.name for pack in packs]
        for name in settings.packs or ():
            if name.lower() not in map(str.lower, names):
                raise InputError(f"inverter.packs: there is no pack {name!r}. {suggest(name, names)}")
        for pack in packs:
            if settings.is_serial and os.path.realpath(pack.bus) == os.path.realpath(settings.channel):
                raise InputError(f"inverter.channel: this is {pack.name}'s bus. Give the inverter's adapter.")
        _check_simulated(_chosen(settings, packs))
        first, *others = _chosen(settings, packs)
        for pack in others:
            if _build(pack) != _build(first):
                why = f"{first.name} ({_build(first)}) and {pack.name} ({_build(pack)}) cannot be in parallel"
                raise InputError(f"inverter.packs: {why}. Name those that are on this inverter.")
        for pack in (first, *others):
            _check_voltage(settings.protocol, pack)
        if settings.protocol != RS485 and not find_spec("can"):
            raise ModuleNotFoundError(name="can")

    @classmethod
    def describe(cls, settings: InverterSettings, packs: Sequence[PackSettings]) -> Iterator[str]:
        chosen = _chosen(settings, packs)
        yield f"inverter: {settings.protocol} on {settings.channel}, for {', '.join(p.name for p in chosen)}"
        path = settings.channel if settings.is_serial else f"/sys/class/net/{settings.channel}"
        if not os.path.lexists(path):
            yield f"  note: {settings.channel} does not exist here; `bmsd run` will wait for it"
        if _any_simulated(chosen) and not (settings.allow_simulated or is_virtual(settings)):
            yield "  note: a pack is simulated, so a real adapter gets nothing without allow_simulated"
        for pack in chosen:
            if pack.poll_interval_s / pack.sim_speed > SLOW_POLL_S:
                yield f"  note: {pack.name}'s limits come late. Lower poll_interval_s to {SLOW_POLL_S:g}."
            if not pack.driver().capabilities.measures_current and not pack.sensors.current:
                yield f"  note: {pack.name} measures no current, so the inverter must not go by its SOC"

    def follow(self, context: Context) -> bool:
        packs = _chosen(self._settings, [pack.settings for pack in context.packs])
        if any((pack.bus == SIM) != self._is_simulated for pack in packs):
            return False  # the link has to judge afresh whether it may speak
        self._bank.choose([pack.name for pack in packs])
        return True

    def offer(self, state: PackState) -> None:
        self._bank.offer(state, time.monotonic())
        self._link.note_poll()

    async def run(self) -> None:
        if self._is_dry_run:  # limits move real current, as a charger gate does
            structlog.get_logger().warning("this is a dry run, so the inverter is told nothing")
            await super().run()
        await self._link.run()

    def flags(self, pack: str) -> Sequence[Flag]:
        trouble = self._trouble(pack)
        return (Flag("inverter_link", trouble),) if trouble else ()

    def status(self, pack: str) -> str | None:
        return "no inverter" if self._trouble(pack) else None

    def _trouble(self, pack: str) -> str | None:
        return self._link.trouble if pack in self._bank and not self._is_dry_run else None

    def _battery(self) -> Battery | None:
        return self._bank.battery(time.monotonic())


def _link_class(settings: InverterSettings) -> type[Link]:
    if settings.protocol == RS485:
        from .rs485_link import Rs485Link

        return Rs485Link
    from .can_link import CanLink

    return CanLink


def _chosen(settings: InverterSettings, packs: Sequence[PackSettings]) -> list[PackSettings]:
    names = {name.lower() for name in settings.packs or ()}
    return [pack for pack in packs if not names or pack.name.lower() in names]


def _any_simulated(packs: Sequence[PackSettings]) -> bool:
    return any(pack.bus == SIM for pack in packs)


def _check_simulated(chosen: Sequence[PackSettings]) -> None:
    """`allow_simulated` lifts neither refusal, and nor does a pseudo-terminal, which may be a bridge."""
    real = [pack.name for pack in chosen if pack.bus != SIM]
    for pack in chosen:
        if pack.sim_log:
            why = f"{pack.name} plays a log, which must not steer an inverter"
            raise InputError(f"inverter.packs: {why}. Drop [inverter] or sim_log.")
        if pack.bus == SIM and real:
            why = f"the simulated pack {pack.name} would add to the limits of the real pack {real[0]}"
            raise InputError(f"inverter.packs: {why}. Name those that are on this inverter.")


def _build(pack: PackSettings) -> str:
    return f"{pack.cells} {pack.chemistry.chemistry} cells"


def _check_voltage(protocol: str, pack: PackSettings) -> None:
    full_v, highest_v = pack.cells * pack.limits.cell_full_v, _HIGHEST_V.get(protocol, _HIGHEST_CAN_V)
    full = f"inverter.protocol: {pack.name} is full at {full_v:.1f} V"
    if full_v > highest_v:
        raise InputError(f"{full}, and {protocol} carries at most {highest_v:g} V. Check `cells`.")
    if protocol == "sma" and full_v < SMA_LOWEST_V:
        raise InputError(f"{full}, and sma carries no limit under {SMA_LOWEST_V:g} V. Check `cells`.")
