"""The options of `bmsd probe` that name a BQ79606's wake line."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from bmsd.errors import InputError

if TYPE_CHECKING:
    from bmsd_drivers.bus.uart import PulseLine

CHIP = "bq79606"  # the only one with a wake pin

Command = TypeVar("Command", bound=Callable[..., None])

_OPTIONS = (
    click.option(
        "--wake-gpio",
        metavar="LINE",
        type=click.IntRange(0, 1023),
        help="The GPIO line that is wired to a BQ79606's WAKEUP pin.",
    ),
    click.option(
        "--wake-gpio-chip",
        metavar="PATH",
        help="The GPIO controller of the wake line, if it is not /dev/gpiochip0.",
    ),
    click.option("--wake-inverted", is_flag=True, help="The wake line is inverted, such as by a transistor."),
    click.option(
        "--wake-port",
        metavar="PORT",
        help="A second serial port whose TX drives WAKEUP, in place of --wake-gpio.",
    ),
)


def wake_options(command: Command) -> Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


@dataclass(frozen=True, slots=True)
class Wake:
    """What those options say."""

    wake_gpio: int | None = None
    wake_gpio_chip: str | None = None
    wake_inverted: bool = False
    wake_port: str | None = None

    @property
    def is_given(self) -> bool:
        return self.wake_gpio is not None or bool(self.wake_port)

    def check(self, chip: str | None, bus: str) -> None:
        if self.wake_gpio is not None and self.wake_port:
            raise InputError("give either --wake-gpio or --wake-port")
        if self.wake_gpio is None and (self.wake_gpio_chip or self.wake_inverted):
            raise InputError("--wake-gpio-chip and --wake-inverted need the line. Add --wake-gpio.")
        if self.is_given and chip not in (None, CHIP):
            raise InputError(f"only a {CHIP} has a wake line; a {chip} needs none")
        if self.wake_port and Path(self.wake_port).resolve() == Path(bus).resolve():
            raise InputError("--wake-port must be a second port, not the chain's own")

    def keys(self) -> dict[str, Any]:
        """The same as keys of the pack."""
        if self.wake_port:
            return {"wake": "uart", "wake_port": str(Path(self.wake_port).absolute())}
        if self.wake_gpio is None:
            return {"wake": "none"}
        line: dict[str, Any] = {"line": self.wake_gpio}
        if self.wake_gpio_chip:
            line["chip"] = str(Path(self.wake_gpio_chip).absolute())
        if self.wake_inverted:
            line["active_low"] = False
        return {"wake": "gpio", "wake_gpio": line}

    def line(self) -> "PulseLine | None":
        if not self.is_given:
            return None
        from bmsd.chips.bq79606 import WakeLine, pulse_line

        gpio = self.keys().get("wake_gpio")
        return pulse_line(WakeLine(**gpio) if gpio else None, self.wake_port)
