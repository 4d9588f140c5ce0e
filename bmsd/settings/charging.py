"""[pack.charging]. A field without a default here gets one from the chemistry or the capacity."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, model_validator

from .base import Model
from .chemistry import Chemistry

__all__ = ["ChargingSettings", "charging_defaults"]

PLATEAU_FLOAT_V = 3.375  # just above where a full LFP cell comes to rest
PLATEAU_REBULK_DROP_V = 0.075
SLOPED_FLOAT_DROP_V = 0.05
SLOPED_REBULK_DROP_V = 0.1
TAIL_C = 0.02


class ChargingSettings(Model):
    """Voltages are one cell's. Absorption holds the highest cell at `limits.cell_full_v`."""

    tail_current_a: float = Field(
        gt=0, description="A charge has tapered once its current is under this; by default C/50."
    )
    absorption_s: float = Field(
        900,
        ge=0,
        le=86_400,
        description="Absorption ends once the current has been tapered for this long, with nothing to bleed.",
    )
    absorption_max_s: float = Field(
        14_400, ge=0, le=604_800, description="The longest that absorption may last."
    )
    float_v: float = Field(
        description="The cell voltage held after absorption. "
        "By default 3.375 V on LFP, otherwise 50 mV under `cell_full_v`."
    )
    float_ramp_s: float = Field(
        1800, ge=60, le=86_400, description="How long the voltage limit takes to fall to float."
    )
    rebulk_v: float = Field(
        description="Bulk charging restarts after a minute with every cell below this. "
        "By default 75 mV under `float_v` on LFP, otherwise 100 mV."
    )
    rebulk_depth_pct: float = Field(
        10,
        ge=1,
        le=100,
        description="Bulk charging also restarts once the state of charge has fallen by this many points.",
    )
    full_charge_days: float = Field(
        14,
        ge=1,
        le=3660,
        description="Request a full charge when the cells have not been compared at the top of a charge for"
        " this many days.",
    )
    voltage_offset_v: float = Field(
        0, description="Added to the pack's voltage limits. Set it to the inverter's reading minus bmsd's."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.ascending("rebulk_v", "float_v")
        return self


def charging_defaults(
    volts: Chemistry, full_v: float, capacity_ah: float, given: Mapping[str, Any]
) -> dict[str, float]:
    """`given` is the table as it was written, and not yet checked."""
    if volts.has_plateau:
        float_v, drop_v = min(PLATEAU_FLOAT_V, full_v), PLATEAU_REBULK_DROP_V
    else:
        float_v, drop_v = round(full_v - SLOPED_FLOAT_DROP_V, 4), SLOPED_REBULK_DROP_V
    for key, value in given.items():
        if str(key).lower() == "float_v" and isinstance(value, int | float) and 0 < value <= full_v:
            float_v = value
    return {
        "tail_current_a": TAIL_C * capacity_ah,
        "float_v": float_v,
        "rebulk_v": round(float_v - drop_v, 4),
    }
