"""chip = "sbs": a smart battery."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, model_validator

from bmsd.settings.base import refuse
from bmsd.settings.pack import PackSettings
from bmsd_drivers import Clock, Reading
from bmsd_drivers.bench import Battery
from bmsd_drivers.bus.i2c import LinuxI2C
from bmsd_drivers.sbs import SmartBattery
from bmsd_drivers.sbs.gauges import FAMILIES, UNKNOWN
from bmsd_drivers.sbs.registers import ADDRESS

from .commissioning import ChipSteps, Result, Step, passed, untold

if TYPE_CHECKING:
    from bmsd_drivers.bus.mock import MockI2C


class Settings(PackSettings):
    chip: Literal["sbs"] = Field(description="A smart battery on SMBus.")
    gauge: (
        Literal["bq208x", "bq20z", "bq40z50", "bq40z80", "bq40z307", "bq78pl114", "bq78pl116", "unknown"]
        | None
    ) = Field(
        None,
        description="The gauge's family, detected if left out. "
        "With `unknown`, bmsd never writes to the battery.",
    )

    @classmethod
    def balancing_defaults(cls, pack: Mapping[str, Any]) -> dict[str, Any]:
        return {**super().balancing_defaults(pack), "strategy": "chip"}

    @model_validator(mode="after")
    def _fits_the_gauge(self) -> Self:
        if self.gauge not in (None, "unknown") and self.cells > (most := FAMILIES[self.gauge].max_cells):
            raise refuse("cells", f"a {self.gauge} has at most {most} cells. Check this and `gauge`.")
        return self

    @property
    def device(self) -> tuple[str, int | None]:
        return self.bus, ADDRESS

    @property
    def driver_rules(self) -> object:
        return None

    def sized_for(self, peak_a: float) -> Self:
        from bmsd_drivers.sbs.emulator import current_range_a

        if peak_a > (most_a := current_range_a(self.capacity_ah)):
            raise ValueError(f"a smart battery of this capacity counts up to {most_a:g} A. Use another chip.")
        return self

    def driver(self, bus: Any = None, clock: Clock | None = None) -> SmartBattery:
        return SmartBattery(bus or LinuxI2C(self.bus), self.cells, gauge=self.gauge, clock=clock)

    def emulate(self, battery: Battery, clock: Clock) -> "MockI2C":
        """A sealed pack; unless `gauge` says otherwise, a bq40z."""
        from bmsd_drivers.bus.mock import MockI2C
        from bmsd_drivers.sbs.emulator import SmartBatteryEmulator

        chip = SmartBatteryEmulator(
            battery,
            clock,
            self.gauge or ("bq40z50" if self.cells <= 4 else "bq40z80"),
            capacity_ah=self.capacity_ah,
            empty_v=self.volts.empty_v,
            full_v=self.volts.full_v,
        )
        return MockI2C(chip)


class Steps(ChipSteps[Settings]):
    """A smart battery's own part of `bmsd commission`."""

    fet_cure = "The gauge switches them by itself. Some want a charger, or their system-present pin tied low."
    gain_cure = "The gauge was calibrated by the pack's maker, and bmsd cannot change that."

    def identity(self, reading: Reading) -> Result:
        gauge = reading.details["gauge"]
        if gauge == UNKNOWN:
            finding = "A smart battery answers, but does not name its gauge."
            return untold(Step.IDENTITY, finding, "If you know the family, set `gauge`.")
        if self.pack.gauge:
            return untold(Step.IDENTITY, f"A smart battery answers. That it has a {gauge} is taken on trust.")
        return passed(Step.IDENTITY, f"A smart battery with a {gauge} gauge answers on {self.pack.bus}.")
