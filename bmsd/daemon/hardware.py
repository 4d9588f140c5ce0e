"""All that a pack's loop reads and writes: its chip, its external sensors and its charger gate."""

import contextlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bmsd.chips import CHIPS
from bmsd.settings.pack import SIM, PackSettings
from bmsd_drivers import Capabilities, Clock, Driver, DriverError, Flag, Reading, VirtualClock

from .charger_gate import NoGate, make_gate
from .chip_link import ChipLink
from .offsets import Offsets
from .sensors import OutsideSensors

if TYPE_CHECKING:
    from bmsd_drivers.trace import Recorder


def make_driver(pack: PackSettings, recorder: "Recorder | None" = None) -> Driver:
    def tap(bus: Any, clock: Clock) -> Any:
        return recorder.record(bus, clock, pack.name) if recorder else bus

    if pack.bus != SIM:
        if recorder is None:
            return pack.driver()
        clock = Clock()
        return pack.driver(tap(pack.complete_port(CHIPS[pack.chip].port(pack.bus)), clock), clock)
    clock = Clock() if pack.sim_speed == 1 else VirtualClock(speed=pack.sim_speed)
    if pack.sim_log:
        from bmsd.simulation.playback import play

        return play(pack, pack.sim_log, clock, tap)
    from bmsd.simulation.day import SolarPack
    from bmsd.simulation.physics import unbalanced

    cells = SolarPack(pack) if pack.sim_day else unbalanced(pack)
    return pack.driver(tap(pack.emulate(cells, clock), clock), clock)


class Hardware:
    """Puts the three together, so that the failure of one does not keep another from its job."""

    def __init__(self, pack: PackSettings, driver: Driver | None = None, dry_run: bool = False) -> None:
        self.link = ChipLink(pack.name, driver or make_driver(pack.without_writes() if dry_run else pack))
        self.flags: tuple[Flag, ...] = ()  # what went wrong in the last `write`
        self._is_dry_run = dry_run
        self._wanted = pack
        self._applied = pack  # to the driver and the gate
        self._count_is_broken = False  # the next reading's `charge_ah` does not go on from the last one's
        self._gate = NoGate() if dry_run else make_gate(pack, self.link)
        self._sensors = OutsideSensors(pack.sensors)
        self._offsets = Offsets(pack.offsets)
        self.reading: Reading | None = None  # the last, with the values that the controller may not believe

    @property
    def driver(self) -> Driver:
        return self.link.driver

    @property
    def capabilities(self) -> Capabilities:
        return self._sensors.extend(self.driver.capabilities)

    def reconfigure(self, pack: PackSettings) -> None:
        """New settings for the same board. The driver and the gate follow at the next `read`."""
        if pack.sensors != self._wanted.sensors:
            self._sensors.close()
            self._sensors = OutsideSensors(pack.sensors)
        if pack.offsets != self._wanted.offsets:
            self._offsets = Offsets(pack.offsets)
            self._count_is_broken = True
        self._wanted = pack

    async def read(self, at_s: float) -> Reading | None:
        """As `ChipLink.read`, with the external sensors and the offsets added."""
        if self._applied is not self._wanted:
            await self._apply(self._wanted, at_s)
        reading = await self.link.read(at_s)
        if reading is not None:
            if self._count_is_broken:
                reading = replace(reading, charge_ah=None)
                self._count_is_broken = False
            reading = self._offsets.apply(self.driver.clock.now(), self._sensors.add_to(reading))
        self.reading = reading
        return reading

    async def write(self, mask: int, charge: bool) -> None:
        """Set the gate, and bleed `mask`. If either fails, try to leave nothing bleeding.

        The gate comes first: a halt must not wait for a mask that fails, or takes seconds to time out.
        """
        flags = []
        try:
            await self._gate.set(charge)
        except DriverError as error:
            flags.append(Flag("gate_failed", str(error)))
            mask = 0
        try:
            await self.link.bleed(mask)
        except DriverError as error:
            flags.append(Flag("write_failed", str(error)))
        self.flags = tuple(flags)

    async def _apply(self, pack: PackSettings, at_s: float) -> None:
        if _gate_of(pack) != _gate_of(self._applied) and not self._is_dry_run:
            with contextlib.suppress(DriverError):  # an open charge FET that is left so has its alarm
                await self._gate.close()
            self._gate = make_gate(pack, self.link)
        if pack.driver_rules != self._applied.driver_rules:
            settings = pack.without_writes() if self._is_dry_run else pack
            await self.link.replace(settings.driver(self.driver.bus, self.driver.clock), at_s)
            self._count_is_broken = True
        else:
            pack.retune(self.driver)
        self._applied = pack

    async def close(self) -> None:
        """Clear the mask and let go of everything. Raises if the chip could not be told."""
        self._sensors.close()
        try:
            await self._gate.close()
        finally:
            await self.link.close()


def _gate_of(pack: PackSettings) -> object:
    return pack.balancing.gpio_gate, pack.balancing.charge_fet_gate
