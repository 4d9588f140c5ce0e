"""chip = "bq79616", "bq79614" or "bq79612"."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from bmsd_drivers import Clock
from bmsd_drivers.bench import Battery
from bmsd_drivers.bq7961x import Bq7961x
from bmsd_drivers.bq7961x.protocol import Bq7961xChain
from bmsd_drivers.bq7961x.registers import INPUTS
from bmsd_drivers.bus.uart import SerialPort
from bmsd_drivers.chain.protocol import ADDRESSES

from .chain import ChainSettings
from .reach import Reach

if TYPE_CHECKING:
    from bmsd_drivers.bq7961x.emulator import Bq7961xEmulator
    from bmsd_drivers.bus.mock_uart import MockUart


class Settings(ChainSettings):
    gpio_count = Bq7961xChain.gpio_count
    reach = Reach(supply_v=9, over_trips_v=((2.7, 3.0), (3.6, 3.8), (4.175, 4.475)), under_trips_v=(1.2, 3.1))

    chip: Literal["bq79616", "bq79614", "bq79612"] = Field(description="The monitor chip.")
    bridge: bool = Field(
        False,
        description="The serial port is connected to a BQ79600 bridge, with the monitors stacked on it.",
    )

    @classmethod
    def balancing_defaults(cls, pack: Mapping[str, Any]) -> dict[str, Any]:
        # Two 10 ohm resistors and the switch keep a full cell within the 240 mA allowed.
        return {"bleed_resistance_ohm": 22, "max_cells": max(2, pack.get("cells", 0) // 4)}

    def _room(self) -> tuple[range, int]:
        return range(Bq7961xChain.fewest_cells, INPUTS[self.chip] + 1), ADDRESSES - self.bridge

    def driver(self, bus: Any = None, clock: Clock | None = None) -> Bq7961x:
        return Bq7961x(bus or SerialPort(self.bus), self.board, clock, part=self.chip, bridge=self.bridge)

    def emulate(self, battery: Battery, clock: Clock) -> "MockUart[Bq7961xEmulator]":
        from bmsd_drivers.bq7961x.emulator import Bq7961xEmulator
        from bmsd_drivers.bus.mock_uart import MockUart

        return MockUart(
            Bq7961xEmulator(battery, clock, self.board, part=self.chip, bridge=self.bridge), clock
        )
