"""chip = "bq79606"."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, model_validator

from bmsd.settings.balancing import GpioLine
from bmsd.settings.base import refuse
from bmsd_drivers import Clock
from bmsd_drivers.bench import Battery
from bmsd_drivers.bq79606 import Bq79606
from bmsd_drivers.bq79606.protocol import INPUTS, Bq79606Chain
from bmsd_drivers.bq79606.wake import GpioPulse
from bmsd_drivers.bus.gpio import GpioOutput
from bmsd_drivers.bus.uart import PulseLine, SerialPort
from bmsd_drivers.chain.protocol import ADDRESSES

from .chain import ChainSettings
from .reach import Reach

if TYPE_CHECKING:
    from bmsd_drivers.bq79606.emulator import Bq79606Emulator
    from bmsd_drivers.bus.mock_uart import MockUart


class WakeLine(GpioLine):
    active_low: bool = Field(
        True, description="Set to false if a transistor between the line and WAKEUP inverts the signal."
    )


def pulse_line(gpio: WakeLine | None, port: str | None) -> PulseLine | None:
    """What pulses WAKEUP, unopened."""
    if gpio:
        return GpioPulse(GpioOutput(gpio.chip, gpio.line, gpio.active_low))
    return SerialPort(port) if port else None


def _stand_in(bus: Any) -> PulseLine | None:
    """The wake line of an emulated or played-back chain, which must not pulse a real one."""
    if bus is None:
        return None
    from bmsd_drivers.bus.mock_uart import MockUart
    from bmsd_drivers.trace import PlaybackBus, RecordingBus

    if isinstance(bus, RecordingBus):
        return _stand_in(bus.bus)
    if isinstance(bus, PlaybackBus):
        return bus.wakeup
    return bus.chip.wakeup if isinstance(bus, MockUart) else None


class Settings(ChainSettings):
    gpio_count = Bq79606Chain.gpio_count
    reach = Reach(supply_v=5.5, over_trips_v=((2.0, 5.0),), under_trips_v=(0.7, 3.875), bleeds_from_v=2)

    chip: Literal["bq79606"] = Field(description="The monitor chip.")
    baud: Literal[125_000, 250_000, 500_000, 1_000_000] = Field(1_000_000, description="The UART's rate.")
    wake: Literal["none", "gpio", "uart"] = Field(
        "none",
        description="What drives the WAKEUP pin. "
        "With `none`, bmsd cannot wake a base device that has shut down.",
    )
    wake_gpio: WakeLine | None = Field(None, description='For `wake = "gpio"`: the line, as `{ line = 17 }`.')
    wake_port: str | None = Field(
        None, pattern=r"^/[^\x00]+$", description='For `wake = "uart"`: the port whose TX goes to WAKEUP.'
    )

    @classmethod
    def balancing_defaults(cls, pack: Mapping[str, Any]) -> dict[str, Any]:
        # 28 ohms keeps a full cell within the switch's 150 mA. Only the host pauses for heat.
        return {"bleed_resistance_ohm": 28, "max_cells": max(2, pack.get("cells", 0) // 3)}

    def _room(self) -> tuple[range, int]:
        return range(Bq79606Chain.fewest_cells, INPUTS + 1), ADDRESSES

    @model_validator(mode="after")
    def _can_wake(self) -> Self:
        for way, key, example in (
            ("gpio", "wake_gpio", "{ line = 17 }"),
            ("uart", "wake_port", '"/dev/ttyAMA2"'),
        ):
            if self.wake == way and getattr(self, key) is None:
                raise refuse(key, f'is needed for wake = "{way}". Add {key} = {example}.')
            if self.wake != way and getattr(self, key) is not None:
                raise refuse("wake", f'should be "{way}", since {key} is given')
        if self.wake_port == self.bus:
            raise refuse("wake_port", "must be a second port, not the chain's own")
        return self

    def driver(self, bus: Any = None, clock: Clock | None = None) -> Bq79606:
        wake = pulse_line(self.wake_gpio, self.wake_port)
        if wake:
            wake = _stand_in(bus) or wake
        return Bq79606(bus or SerialPort(self.bus), self.board, clock, wake=wake, baud=self.baud)

    def emulate(self, battery: Battery, clock: Clock) -> "MockUart[Bq79606Emulator]":
        from bmsd_drivers.bq79606.emulator import Bq79606Emulator
        from bmsd_drivers.bus.mock_uart import MockUart

        return MockUart(Bq79606Emulator(battery, clock, self.board, wakes_itself=self.wake == "none"), clock)
