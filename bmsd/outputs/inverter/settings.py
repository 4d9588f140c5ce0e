"""[inverter]: which inverter the packs are connected to, and through what."""

import re
from typing import Literal, Self

from pydantic import Field, model_validator

from bmsd.settings.base import Model, refuse

__all__ = ["RS485", "InverterSettings"]

RS485 = "pylontech-rs485"


class InverterSettings(Model):
    protocol: Literal["pylontech", "victron", "sma", "luxpower", "pylontech-rs485"] = Field(
        description="What the inverter expects; see docs/monitoring/inverter.md. CAN needs the `can` extra."
    )
    interface: Literal["socketcan", "slcan"] | None = Field(
        None, description="The kind of CAN adapter; by default `slcan` if `channel` is a path."
    )
    channel: str = Field("can0", description="A SocketCAN interface, or a serial port for slcan or RS485.")
    baud: int | None = Field(
        None, ge=1200, le=3_000_000, description="The serial port's rate: 9600 for RS485, 115200 for slcan."
    )
    packs: tuple[str, ...] | None = Field(
        None, description="The packs that are connected in parallel to the inverter; by default all."
    )
    extended_frames: bool = Field(
        False, description="With `pylontech`, add the frames of newer modules, which GoodWe and Solis expect."
    )
    silent_pack_stops_charging: bool = Field(
        False,
        description="Allow no charging while one of several packs gives no readings, since it may still be "
        "connected.",
    )
    allow_simulated: bool = Field(
        False,
        description="Let a simulated pack send limits on a real adapter. "
        "Only for a bench with no battery connected.",
    )

    @property
    def is_serial(self) -> bool:
        """`channel` is a serial port, and not a network interface."""
        return self.channel.startswith("/")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.protocol == RS485 or self.interface == "slcan" or (self.is_serial and not self.interface):
            if not re.fullmatch(r"/[^\0@]+", self.channel):  # python-can reads what follows an @ as a rate
                raise refuse("channel", 'should be a serial port such as "/dev/ttyUSB0", with no @ in it')
        elif not re.fullmatch(r"[\w.-]{1,15}", self.channel, re.ASCII):
            raise refuse("channel", 'should be an interface such as "can0". A serial port needs "slcan".')
        if self.baud and not self.is_serial:
            raise refuse("baud", "is for a serial port. CAN always runs at 500 kbit/s, so drop this.")
        if self.extended_frames and self.protocol != "pylontech":
            raise refuse("extended_frames", 'is only for protocol = "pylontech". Drop it.')
        if self.packs == ():
            raise refuse("packs", "names no pack. Leave it out to take them all.")
        return self
