"""[pack.sensors]: sensors beside the chip, read through Linux hwmon."""

from typing import Annotated

from pydantic import Field

from bmsd_drivers.thermistor import Thermistor

from .base import Model, refuse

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
        description="A factor for that sensor's reading. "
        "Make it negative if the sensor counts discharge as positive.",
    )
    temperatures: dict[SensorName, str] = Field(
        default_factory=dict,
        max_length=32,
        description="Temperature sensors, as name = file. "
        "Names that start with `fet` are on the board, and the others on cells.",
    )


def check_steinhart_hart(key: str, coefficients: tuple[float, float, float]) -> None:
    """Refuse coefficients that no thermistor has."""
    a, b, c = coefficients
    in_range = abs(a) < 0.01 and 1e-5 < b < 0.01 and 0 <= c < 1e-4
    if not (in_range and 100 <= Thermistor(a, b, c).ohms(25) <= 1e6):
        example = "A 10 kΩ part has about [1.13e-3, 2.34e-4, 8.8e-8]."
        raise refuse(key, f"does not describe an NTC thermistor. {example}")
