"""[pack.offsets]: corrections from a meter, as `bmsd commission` prints them."""

from typing import Annotated, Any

from pydantic import Field

from .base import Model, refuse
from .sensors import SensorName

__all__ = ["MAX_CELL_OFFSET_MV", "MAX_TEMPERATURE_OFFSET_C", "OffsetSettings", "max_current_offset_a"]

# A larger error is a fault, and correcting it would hide that from every limit.
MAX_CELL_OFFSET_MV = 50
MAX_TEMPERATURE_OFFSET_C = 5
_MAX_CURRENT_OFFSET_C_RATE = 0.05
_CURRENT_OFFSET_ALWAYS_ALLOWED_A = 0.1

_CellOffset = Annotated[float, Field(ge=-MAX_CELL_OFFSET_MV, le=MAX_CELL_OFFSET_MV, strict=True)]
_TemperatureOffset = Annotated[
    float, Field(ge=-MAX_TEMPERATURE_OFFSET_C, le=MAX_TEMPERATURE_OFFSET_C, strict=True)
]


def max_current_offset_a(capacity_ah: float) -> float:
    return max(_CURRENT_OFFSET_ALWAYS_ALLOWED_A, _MAX_CURRENT_OFFSET_C_RATE * capacity_ah)


class OffsetSettings(Model):
    cells_mv: tuple[_CellOffset, ...] = Field(
        (), description=f"Added to each cell's voltage, from cell 1 up; {MAX_CELL_OFFSET_MV} mV at most."
    )
    temperatures_c: dict[SensorName, _TemperatureOffset] = Field(
        default_factory=dict,
        max_length=1024,
        description=f"Added to thermometers, as `{{ ts1 = -0.8 }}`; {MAX_TEMPERATURE_OFFSET_C} °C at most.",
    )
    current_reversed: bool = Field(
        False,
        description="Set this if the current reads positive in discharge. "
        "It does not reverse the chip's own current protection.",
    )
    current_a: float = Field(
        0.0, description="Added to the current after any reversal; C/20 or 0.1 A at most."
    )

    @property
    def in_effect(self) -> dict[str, Any]:
        """The keys that change a reading, with their values."""
        keys = {
            "cells_mv": list(self.cells_mv) if any(self.cells_mv) else None,
            "temperatures_c": {name: by for name, by in sorted(self.temperatures_c.items()) if by},
            "current_reversed": self.current_reversed,
            "current_a": self.current_a,
        }
        return {key: value for key, value in keys.items() if value}

    def check_against(self, cells: int, capacity_ah: float) -> None:
        if self.cells_mv and len(self.cells_mv) != cells:
            problem = f"lists {len(self.cells_mv)} offsets for {cells} cells"
            raise refuse("offsets.cells_mv", f"{problem}. Give one for each, and 0 for none.")
        most_a = max_current_offset_a(capacity_ah)
        if abs(self.current_a) > most_a:
            raise refuse("offsets.current_a", f"more than {most_a:g} A is no offset. Check the shunt.")
