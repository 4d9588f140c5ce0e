"""The keys that daisy chains share."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, ClassVar, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, field_validator, model_validator

from bmsd.settings.base import Model, refuse
from bmsd.settings.pack import MAX_CELLS, PackSettings
from bmsd.settings.sensors import check_steinhart_hart
from bmsd_drivers import Driver, Reading
from bmsd_drivers.chain import ChainBoard
from bmsd_drivers.thermistor import Thermistor

from .commissioning import ChipSteps, Result, Step, judge_trips, passed, trip_levels
from .reach import Reach


class ThermistorSettings(Model):
    r25_ohm: float = Field(10_000, ge=100, le=1_000_000, description="The resistance at 25 °C.")
    beta_k: float = Field(
        3435,
        ge=1000,
        le=10_000,
        description="The B constant. For 3435 with 10 kΩ, bmsd uses the 103AT's table.",
    )
    steinhart_hart: tuple[float, float, float] | None = Field(
        None, description="The Steinhart-Hart coefficients `[a, b, c]`, in place of `r25_ohm` and `beta_k`."
    )
    pullup_ohm: float = Field(
        10_000, ge=100, le=1_000_000, description="The resistor from TSREF to the GPIO."
    )

    @property
    def curve(self) -> Thermistor:
        if self.steinhart_hart:
            return Thermistor(*self.steinhart_hart)
        return Thermistor.from_beta(self.r25_ohm, self.beta_k)

    @model_validator(mode="after")
    def _is_a_thermistor(self) -> Self:
        if self.steinhart_hart:
            if self.model_fields_set & {"r25_ohm", "beta_k"}:
                raise refuse(
                    "steinhart_hart", "takes the place of r25_ohm and beta_k. Give one or the other."
                )
            check_steinhart_hart("steinhart_hart", self.steinhart_hart)
        return self


class ChainSettings(PackSettings):
    gpio_count: ClassVar[int]
    reach: ClassVar[Reach]

    cells: int = Field(
        ge=1,
        le=MAX_CELLS,
        description="The number of cells, or a list with the number on each device, base first: `[6, 6, 4]`.",
    )
    thermistors: tuple[int, ...] | tuple[tuple[int, ...], ...] = Field(
        (),
        description="The GPIOs with a thermistor: `[1, 2]` on every device, or `[[1, 2], [], [1]]` for each.",
    )
    thermistor: ThermistorSettings = Field(
        default_factory=ThermistorSettings, description="The thermistors' curve and pull-up resistor."
    )
    _device_cells: tuple[int, ...] = PrivateAttr(())

    @property
    def device_cells(self) -> tuple[int, ...]:
        """The cells of each device, base first. `cells` is their sum."""
        return self._device_cells

    @property
    def beyond_chip(self) -> Sequence[str]:
        return self.reach.shortfalls(self, min(self.device_cells))

    @abstractmethod
    def _room(self) -> tuple[range, int]:
        """The cells that a device takes, and the most devices."""

    @model_validator(mode="wrap")
    @classmethod
    def _sum_cells(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(data, Mapping):
            return handler(data)
        key = next((key for key in data if str(key).lower() == "cells"), None)
        listed = data.get(key) if isinstance(data.get(key), list | tuple) else None
        if listed is not None:
            if not listed or not all(type(count) is int and 0 < count <= MAX_CELLS for count in listed):
                raise refuse("cells", "should list the cells of each device, base first, as in [6, 6, 4]")
            data = {**data, key: min(sum(listed), MAX_CELLS)}  # a longer chain is refused below
        pack = handler(data)
        pack._device_cells = tuple(listed or [pack.cells])
        pack._check_wiring()
        return pack

    @field_validator("thermistors", mode="before")
    @classmethod
    def _lists_gpios(cls, given: Any) -> Any:
        def is_flat(gpios: Any) -> bool:
            return isinstance(gpios, list | tuple) and all(type(gpio) is int for gpio in gpios)

        if not (is_flat(given) or (isinstance(given, list | tuple) and all(map(is_flat, given)))):
            raise ValueError(
                "should list GPIO numbers, as in [1, 2], or a list for each device: [[1, 2], [1]]"
            )
        return given

    def _check_wiring(self) -> None:
        counts, (allowed, most) = self.device_cells, self._room()
        if len(counts) > most:
            raise refuse("cells", f"lists {len(counts)} devices, but this chain can have {most} at most")
        for device, count in enumerate(counts, 1):
            if count not in allowed:
                low, high = allowed[0], allowed[-1]
                raise refuse(
                    "cells",
                    f"device {device} has {count} cells, but a {self.chip} takes {low} to {high}. "
                    f"List the cells of each device, base first, as in [{high}, {low}].",
                )
        if len(self._gpios) != len(counts):
            raise refuse(
                "thermistors", f"has {len(self._gpios)} lists for {len(counts)} devices. Give one each."
            )
        for gpios in self._gpios:
            if len(set(gpios)) < len(gpios) or not all(1 <= gpio <= self.gpio_count for gpio in gpios):
                raise refuse("thermistors", f"should name GPIOs from 1 to {self.gpio_count}, each once")

    @property
    def _gpios(self) -> tuple[tuple[int, ...], ...]:
        lists = tuple(each for each in self.thermistors if isinstance(each, tuple))
        return lists or (tuple(each for each in self.thermistors if isinstance(each, int)),) * len(
            self.device_cells
        )

    @property
    def driver_rules(self) -> object:
        return self.board

    @property
    def board(self) -> ChainBoard:
        return ChainBoard(
            self.device_cells,
            self.alarms.cell_max_v,
            self.alarms.cell_min_v,
            self._gpios,
            self.thermistor.curve,
            self.thermistor.pullup_ohm,
            self.balancing.pause_temperature_c,
            self.balancing.resume_temperature_c,
        )


class ChainSteps(ChipSteps[ChainSettings]):
    """A daisy chain's own part of `bmsd commission`."""

    flag_steps: ClassVar[Mapping[str, Step | None]] = {
        "unlisted_device": Step.IDENTITY,
        "comparators_off": Step.TRIPS,
    }

    @property
    def devices(self) -> list[range]:
        starts = accumulate(self.pack.device_cells, initial=1)
        return [range(*pair) for pair in pairwise(starts)]

    def identity(self, reading: Reading) -> Result:
        pack = self.pack
        finding = f"{len(pack.device_cells)} × {pack.chip} on {pack.bus}, and no device more."
        return passed(Step.IDENTITY, finding)

    def results(self, driver: Driver, reading: Reading) -> Iterator[Result]:
        cure = "Narrow alarms.cell_max_v or cell_min_v: the trips are those, rounded out to the chip's steps."
        result = judge_trips(self.pack, *trip_levels(reading), cure)
        yield replace(
            result, finding=f"{result.finding} It has no FET: wire NFAULT to what cuts the current."
        )
