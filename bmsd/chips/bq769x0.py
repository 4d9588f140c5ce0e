"""chip = "bq76920", "bq76930" or "bq76940"."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from bmsd.settings.base import Model, refuse
from bmsd.settings.pack import PackSettings
from bmsd.settings.sensors import check_steinhart_hart
from bmsd_drivers import Clock, Driver, Flag, Reading
from bmsd_drivers.bench import Battery
from bmsd_drivers.bq769x0 import Bq769x0, Thresholds
from bmsd_drivers.bq769x0.control import SETTINGS
from bmsd_drivers.bq769x0.meters import Thermometers
from bmsd_drivers.bq769x0.registers import ADDRESSES, GROUPS, SHORTED, Calibration, wired_inputs
from bmsd_drivers.bus.i2c import LinuxI2C
from bmsd_drivers.thermistor import Thermistor

from ._fets import pack_limits
from .commissioning import ChipSteps, Result, Step, judge_trips, passed, trip_levels
from .reach import Reach

if TYPE_CHECKING:
    from bmsd_drivers.bus.mock import MockI2C

_SHUNT_RANGE_MV = 200
_EMULATED_ADC = Calibration(378, -9)
_GROUP = 5  # inputs, which have a supply of their own
# SLUSBK2I 7.3 and 8.3.1.2.1. The trips' ends move with each part's gain, by up to 0.1 V.
_LOWEST_OV_V = 3.15
_REACH = Reach(supply_v=6, over_trips_v=((_LOWEST_OV_V, 4.7),), under_trips_v=(1.58, 3.1), measures_from_v=2)


class Protection(Model):
    """The chip's own trips. Each is rounded to trip sooner, never later; one left out stays as it is."""

    ov_v: float | None = Field(None, ge=1, le=4.7, description="A cell above this turns charging off.")
    uv_v: float | None = Field(None, ge=1, le=3.1, description="A cell below this turns discharge off.")
    ocd_a: float | None = Field(None, gt=0, le=10_000, description="The discharge over-current threshold.")
    scd_a: float | None = Field(
        None, gt=0, le=20_000, description="The short-circuit threshold. Set it together with `ocd_a`."
    )
    ov_delay_s: Literal[1, 2, 4, 8] | None = Field(None, description="The delay before `ov_v` trips.")
    uv_delay_s: Literal[1, 4, 8, 16] | None = Field(None, description="The delay before `uv_v` trips.")
    ocd_delay_ms: Literal[8, 20, 40, 80, 160, 320, 640, 1280] | None = Field(
        None, description="The delay before `ocd_a` trips."
    )
    scd_delay_us: Literal[70, 100, 200, 400] | None = Field(
        None, description="The delay before `scd_a` trips."
    )


class Settings(PackSettings):
    chip: Literal["bq76920", "bq76930", "bq76940"] = Field(description="The monitor chip.")
    address: int = Field(0x08, description="The chip's 7-bit I2C address: 0x08 or 0x18, by its part number.")
    crc: bool | None = Field(None, description="Whether transfers carry a CRC. Detected if left out.")
    inputs: tuple[int, ...] | None = Field(
        None, max_length=15, description="The input of each cell. By default, as in TI's connection tables."
    )
    thermistors: dict[Literal["ts1", "ts2", "ts3"], Literal["cell", "fet"]] | None = Field(
        None,
        description='The 10 kΩ thermistors: `{ ts1 = "cell", ts2 = "fet" }`. '
        "By default all are fitted, on cells.",
    )
    thermistor_beta_k: float = Field(
        3435,
        ge=2000,
        le=6000,
        description="The thermistors' B constant. For 3435, bmsd uses the 103AT's table.",
    )
    thermistor_steinhart_hart: tuple[float, float, float] | None = Field(
        None, description="The Steinhart-Hart coefficients `[a, b, c]`, in place of the B constant."
    )
    shunt_mohm: float | None = Field(
        None, ge=0.01, le=100, description="The current shunt. Without it, current is not measured."
    )
    protection: Protection = Field(
        default_factory=Protection, description="The chip's own protection thresholds."
    )
    switch_fets_on: bool = Field(
        False,
        description="Let bmsd turn a FET on, at start or after a fault, while the cells are within that "
        "FET's limits.",
    )

    @classmethod
    def balancing_defaults(cls, pack: Mapping[str, Any]) -> dict[str, Any]:
        # About 40 mA: through a BQ76920's own switches, which heat its die, or through a larger board's FETs.
        return {"bleed_resistance_ohm": 100, "max_cells": 2 if pack.get("chip") == "bq76920" else 4}

    @field_validator("thermistors", mode="before")
    @classmethod
    def _tidy_pins(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            return {str(pin).lower(): str(use).lower() for pin, use in given.items()}
        return given

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        if self.address not in ADDRESSES:
            raise refuse("address", f"a {self.chip} is at 0x08 or 0x18. `bmsd probe` finds it.")
        key = "inputs" if self.cells in SHORTED[self.chip] else "cells"
        try:
            wired_inputs(self.chip, self.cells, self.inputs)
            key = "thermistors"
            Thermometers(GROUPS[self.chip], self._uses)
            key = "protection"
            self._thresholds.fields(self.shunt_mohm)
        except ValueError as error:
            raise refuse(key, f"{error}.") from None
        return self

    @model_validator(mode="after")
    def _has_one_curve(self) -> Self:
        if self.thermistor_steinhart_hart:
            key = "thermistor_steinhart_hart"
            if "thermistor_beta_k" in self.model_fields_set:
                raise refuse(key, "takes the place of thermistor_beta_k. Give one or the other.")
            check_steinhart_hart(key, self.thermistor_steinhart_hart)
        return self

    @model_validator(mode="after")
    def _protects_the_cells(self) -> Self:
        trips, volts = self.protection, self.volts
        if (trips.ov_v or self.switch_fets_on) and volts.max_v < _LOWEST_OV_V:
            raise refuse(
                "protection.ov_v" if trips.ov_v else "switch_fets_on",
                f"a {self.chip} cannot trip under {_LOWEST_OV_V:g} V, and these cells are damaged above "
                f"{volts.max_v:g} V. Drop this, and protect them with another device.",
            )
        for key, value, low, high in (
            ("ov_v", trips.ov_v, max(volts.knee_v, _LOWEST_OV_V), volts.widest_trips_v[1]),
            ("uv_v", trips.uv_v, volts.widest_trips_v[0], min(volts.knee_v, 3.1)),
        ):
            if value is not None and not round(low, 3) <= value <= round(high, 3):
                wrong = f"{value:g} V is wrong for this {self.chemistry.chemistry} pack"
                raise refuse(f"protection.{key}", f"{wrong}. Choose {low:g} to {high:g}.")
        if self.switch_fets_on and None in (trips.ov_v, trips.uv_v):
            why = "the chip starts with trips that suit few packs"
            raise refuse("switch_fets_on", f"{why}. Set protection.ov_v and protection.uv_v first.")
        return self

    @property
    def beyond_chip(self) -> Sequence[str]:
        groups = Counter((pin - 1) // _GROUP for pin in wired_inputs(self.chip, self.cells, self.inputs))
        return _REACH.shortfalls(self, min(groups.values()))

    @property
    def _thresholds(self) -> Thresholds:
        return Thresholds(**dict(self.protection))

    @property
    def _curve(self) -> Thermistor:
        if self.thermistor_steinhart_hart:
            return Thermistor(*self.thermistor_steinhart_hart)
        return Thermistor.from_beta(beta_k=self.thermistor_beta_k)

    @property
    def _uses(self) -> dict[str, str] | None:
        return None if self.thermistors is None else {str(pin): use for pin, use in self.thermistors.items()}

    @property
    def device(self) -> tuple[str, int | None]:
        return self.bus, self.address

    @property
    def driver_rules(self) -> object:
        return None

    def retune(self, driver: Driver) -> None:
        assert isinstance(driver, Bq769x0)
        driver.set_limits(pack_limits(self))

    def without_writes(self) -> Self:
        return self.model_copy(update={"switch_fets_on": False, "protection": Protection()})

    def sized_for(self, peak_a: float) -> Self:
        if self.shunt_mohm and peak_a * self.shunt_mohm > _SHUNT_RANGE_MV:
            raise ValueError(f"the chip measures {_SHUNT_RANGE_MV} mV on its shunt. Lower shunt_mohm.")
        return self

    def driver(self, bus: Any = None, clock: Clock | None = None) -> Bq769x0:
        return Bq769x0(
            bus or LinuxI2C(self.bus),
            self.chip,
            self.cells,
            inputs=self.inputs,
            address=self.address,
            crc=self.crc,
            shunt_mohm=self.shunt_mohm,
            thermistors=self._uses,
            curve=self._curve,
            thresholds=self._thresholds,
            switch_fets_on=self.switch_fets_on,
            limits=pack_limits(self),
            clock=clock,
        )

    def emulate(self, battery: Battery, clock: Clock) -> "MockI2C":
        """A board in use: booted and measuring, with its FETs on and the declared trips set."""
        from bmsd_drivers.bq769x0.emulator import Bq769x0Emulator
        from bmsd_drivers.bus.mock import MockI2C

        chip = Bq769x0Emulator(
            battery,
            clock,
            GROUPS[self.chip],
            wired_inputs(self.chip, self.cells, self.inputs),
            address=self.address,
            crc=self.crc is not False,
            shunt_mohm=self.shunt_mohm,
            curve=self._curve,
            fets_on=True,
            measuring=True,
            gain_uv=_EMULATED_ADC.gain_uv,
            offset_mv=_EMULATED_ADC.offset_mv,
        )
        held = {reg: chip.registers[reg] for reg in SETTINGS}
        with contextlib.suppress(ValueError):  # a trip beyond this chip's range, which the driver will name
            for reg, value in self._thresholds.apply(held, _EMULATED_ADC, self.shunt_mohm).items():
                chip.registers[reg] = value
        return MockI2C(chip)


class Steps(ChipSteps[Settings]):
    """A BQ769x0's own part of `bmsd commission`."""

    flag_steps: ClassVar[Mapping[str, Step | None]] = {
        "unlisted_cell": Step.IDENTITY,
        "current_trip_low": Step.TRIPS,
    }
    fet_cure = "The chip never turns one on. With switch_fets_on = true, `bmsd run` does."

    def step_of(self, flag: Flag) -> Step | None:
        if flag.name == "current_trip_low" and self._would_allow_the_load:
            return None
        return super().step_of(flag)

    @property
    def _would_allow_the_load(self) -> bool:
        """The current trips that `bmsd run` writes, and commissioning does not."""
        trips = self.pack.protection
        return min(trips.ocd_a or 0, trips.scd_a or 0) >= self.pack.limits.discharge_current_a

    def identity(self, reading: Reading) -> Result:
        finding = f"A BQ769x0 answers on {self.pack.bus}. The family has no register that names the part."
        return passed(Step.IDENTITY, finding)

    def results(self, driver: Driver, reading: Reading) -> Iterator[Result]:
        cure = "Set ov_v and uv_v in [pack.protection]. The chip has them only once `bmsd run` has started."
        yield judge_trips(self.pack, *trip_levels(reading), cure)
