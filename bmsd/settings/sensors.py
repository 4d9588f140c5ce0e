"""[pack.sensors]: sensors beside the chip, read through Linux hwmon."""

from typing import Annotated

from pydantic import Field

from .base import Model

SensorName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,23}$")]


class SensorSettings(Model):
    current: str | None = Field(
        None,
        description="A current sensor's file, such as `/sys/bus/i2c/devices/1-0040/hwmon/*/curr1_input`.",
    )
    current_scale: float = Field(
        1.0,
        ge=-1000,
        le=1000,
        description="Multiplies that reading; negative if it counts discharge as positive.",
    )
    temperatures: dict[SensorName, str] = Field(
        default_factory=dict,
        max_length=32,
        description="Thermometers, name = file. Names starting `fet` are on the board; others on cells.",
    )
