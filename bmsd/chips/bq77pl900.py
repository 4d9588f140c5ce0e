"""chip = "bq77pl900"."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from bmsd.settings.balancing import HOST_IDLE, StrategyName
from bmsd.settings.base import Model, refuse
from bmsd.settings.pack import PackSettings
from bmsd_drivers import Capabilities, Clock, Driver, Reading
from bmsd_drivers.bench import Battery
from bmsd_drivers.bq77pl900 import Bq77pl900, HostMode, Wiring
from bmsd_drivers.bq77pl900.meter import SHUNT_RANGE_V
from bmsd_drivers.bq77pl900.registers import ADDRESS, CELL_COUNTS, LOWEST_OV_V
from bmsd_drivers.bus.i2c import LinuxI2C
from bmsd_drivers.bus.iio import I2CWithAdc
from bmsd_drivers.thermistor import Thermistor

from ._fets import pack_limits
from .commissioning import ChipSteps, Result, Step, judge_trips, passed
from .reach import Reach

if TYPE_CHECKING:
    from bmsd_drivers.bq77pl900.emulator_adc import MockBoard

__all__ = ["Adc", "Settings", "Steps"]

_REACH = Reach(supply_v=7, over_trips_v=((LOWEST_OV_V, 4.5),), under_trips_v=(1.4, 2.9))  # SLUS844B


class Adc(Model):
    """The external ADC, and its channel for each of the chip's pins."""

    device: str = Field(
        "/sys/bus/i2c/devices/1-0048/iio:device*",
        pattern=r"^/[^\x00]+$",
        description="The ADC's IIO folder. A `*` stands for the number, which can change at boot.",
    )
    vout: int = Field(0, ge=0, le=63, description="The channel for VOUT, which carries the cell voltages.")
    iout: int = Field(
        1, ge=0, le=63, description="The channel for IOUT. It is read only if `shunt_mohm` is set."
    )
    tin: int = Field(2, ge=0, le=63, description="The channel for TIN, at the thermistor.")
    tout: int = Field(3, ge=0, le=63, description="The channel for TOUT, the thermistor's supply.")


class Settings(PackSettings):
    chip: Literal["bq77pl900"] = Field(description="The monitor chip.")
    poll_interval_s: float = Field(
        4.0, ge=0.05, le=60, description="Time between readings. Each takes 0.7 to 1.3 s."
    )
    host_mode: bool = Field(
        False,
        description="Let bmsd control the chip and its FETs. "
        "Taking over turns the pack's output off for some seconds. Without it, only the status is read.",
    )
    adc: Adc = Field(default_factory=Adc, description="The external ADC, for `host_mode`.")
    thermistor_resistor_ohm: float | None = Field(
        None, ge=1000, le=1e6, description="The resistor from TOUT to TIN. `host_mode` needs it."
    )
    thermistor_parallel_ohm: float | None = Field(
        None, ge=1000, le=1e8, description="The resistor across the 10 kΩ thermistor, if there is one."
    )
    thermistor_beta_k: float = Field(
        3435,
        ge=2000,
        le=6000,
        description="The thermistor's B constant. For 3435, bmsd uses the 103AT's table.",
    )
    shunt_mohm: float | None = Field(
        None, ge=0.1, le=100, description="The current shunt. Without it, current is not measured."
    )

    _hands_back: bool = PrivateAttr(False)

    @classmethod
    def balancing_defaults(cls, pack: Mapping[str, Any]) -> dict[str, Any]:
        # About 3 mA, through the chip's own switches and two input resistors of 500 Ω.
        return {"bleed_resistance_ohm": 1450, "max_cells": 4}

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        if self.cells not in CELL_COUNTS:
            raise refuse("cells", f"a bq77PL900 takes {min(CELL_COUNTS)} to {max(CELL_COUNTS)} cells.")
        if not self.host_mode:
            return self._idle_by_default()
        if self.volts.widest_trips_v[1] < LOWEST_OV_V:
            why = f"the chip cannot trip under {LOWEST_OV_V:g} V, so it cannot protect"
            raise refuse("host_mode", f"{why} {self.chemistry.chemistry} cells. Use another chip for them.")
        if self.thermistor_resistor_ohm is None:
            why = "no FET is closed without the cells' temperature"
            raise refuse(
                "thermistor_resistor_ohm", f"is missing, and {why}. Give the resistor from TOUT to TIN."
            )
        channels = self._wiring.channels
        if len(set(channels.values())) < len(channels):
            raise refuse("adc", f"{', '.join(channels)} need a channel each.")
        return self

    def _idle_by_default(self) -> Self:
        if self.balancing.charge_fet_gate:
            raise refuse("balancing.charge_fet_gate", "the FET can be switched only with host_mode = true.")
        if "strategy" not in self.balancing.model_fields_set:
            # A validator may not hand back a copy, and the model is frozen.
            self.__dict__["balancing"] = self.balancing.model_copy(update={"strategy": "off"})
        return self

    def why_not(self, strategy: StrategyName, capabilities: Capabilities) -> str | None:
        if strategy not in HOST_IDLE and not capabilities.can_bleed:
            return (
                "a bq77pl900 neither measures nor bleeds for bmsd without host_mode. Set that, or use `off`."
            )
        return super().why_not(strategy, capabilities)

    @property
    def beyond_chip(self) -> Sequence[str]:
        return _REACH.shortfalls(self, self.cells)

    @property
    def _wiring(self) -> Wiring:
        return Wiring(
            resistor_ohm=self.thermistor_resistor_ohm or 10_000,  # an emulated board has one in any case
            parallel_ohm=self.thermistor_parallel_ohm or math.inf,
            curve=Thermistor.from_beta(beta_k=self.thermistor_beta_k),
            shunt_mohm=self.shunt_mohm,
            **self.adc.model_dump(exclude={"device"}),
        )

    @property
    def device(self) -> tuple[str, int | None]:
        return self.bus, ADDRESS

    def without_writes(self) -> Self:
        """It keeps out of host mode, but hands back a chip that a dead daemon has left in it."""
        copy = self.model_copy(update={"host_mode": False})
        copy._hands_back = self.host_mode or self._hands_back
        return copy

    def for_commissioning(self) -> Self:
        return self

    def sized_for(self, peak_a: float) -> Self:
        if self.shunt_mohm and peak_a * self.shunt_mohm / 1000 > SHUNT_RANGE_V:
            raise ValueError(f"the chip measures {1000 * SHUNT_RANGE_V:g} mV on its shunt. Lower shunt_mohm.")
        return self

    def complete_port(self, port: Any) -> I2CWithAdc:
        return I2CWithAdc(port, self.adc.device)

    @property
    def driver_rules(self) -> object:
        return self.volts.widest_trips_v

    def retune(self, driver: Driver) -> None:
        assert isinstance(driver, Bq77pl900)
        driver.set_limits(pack_limits(self))

    def driver(self, bus: Any = None, clock: Clock | None = None) -> Bq77pl900:
        return Bq77pl900(
            bus or self.complete_port(LinuxI2C(self.bus)),
            self.cells,
            widest_trips_v=self.volts.widest_trips_v,
            host=HostMode(self._wiring, pack_limits(self)) if self.host_mode else None,
            hands_back=self._hands_back,
            clock=clock,
        )

    def emulate(self, battery: Battery, clock: Clock) -> "MockBoard":
        """A board in use: stand-alone, with its FETs on, and with trips at 2.8 and 4.3 V."""
        from bmsd_drivers.bq77pl900.emulator import Bq77pl900Emulator
        from bmsd_drivers.bq77pl900.emulator_adc import Ads1115Emulator, MockBoard

        wiring = self._wiring
        chip = Bq77pl900Emulator(
            battery,
            clock,
            self.cells,
            shunt_mohm=self.shunt_mohm or 0.0,
            resistor_ohm=wiring.resistor_ohm,
            parallel_ohm=wiring.parallel_ohm,
            curve=wiring.curve,
        )
        pins = {channel: pin for pin, channel in wiring.channels.items()}
        return MockBoard(chip, Ads1115Emulator(chip, clock, pins))


class Steps(ChipSteps[Settings]):
    """A bq77PL900's own part of `bmsd commission`."""

    flag_steps: ClassVar[Mapping[str, Step | None]] = {
        "unlisted_cell": Step.IDENTITY,
        "link_unsafe": Step.LINK,
        "adc_fault": Step.CELLS,
        "stand_alone": Step.CELLS,
        "trips_unfit": None,
        "fet_held_off": Step.FETS,
        "fet_refused": Step.FETS,
    }
    fet_cure = "In host mode, bmsd closes each once the cells and temperatures are believed."

    def identity(self, reading: Reading) -> Result:
        finding = f"A chip answers like a bq77PL900 on {self.pack.bus}. It has no register that names it."
        return passed(Step.IDENTITY, finding)

    def results(self, driver: Driver, reading: Reading) -> Iterator[Result]:
        assert isinstance(driver, Bq77pl900)
        trips = driver.trips
        cure = (
            "The trips are in the chip's EEPROM, which bmsd never writes. Use a board made for these cells."
        )
        unfit = trips.unfit_for(*self.pack.volts.widest_trips_v)
        yield judge_trips(self.pack, trips.ov_v, trips.uv_v, cure, unfit)
