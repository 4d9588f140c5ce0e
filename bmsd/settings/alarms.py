"""[pack.alarms] and [pack.limits]. A field without a default here gets one from the chemistry or capacity."""

from typing import Self

from pydantic import Field, model_validator

from .base import Model


class LimitSettings(Model):
    """The pack's working range. The published limits keep within it, and leaving it raises a warning."""

    cell_full_v: float = Field(description="The charge current limit falls to zero at this cell voltage.")
    cell_empty_v: float = Field(description="The discharge current limit falls to zero at this cell voltage.")
    charge_current_a: float = Field(gt=0, description="The maximum charge current; by default C/2.")
    discharge_current_a: float = Field(gt=0, description="The maximum discharge current; by default 1C.")
    charge_min_c: float = Field(0, ge=-40, le=30, description="No charging at or below this.")
    charge_max_c: float = Field(45, ge=20, le=80, description="No charging at or above this.")
    discharge_min_c: float = Field(-20, ge=-40, le=30, description="No discharging at or below this.")
    discharge_max_c: float = Field(60, ge=20, le=80, description="No discharging at or above this.")
    board_max_c: float = Field(
        90, ge=40, le=150, description="Both current limits are zero with a die or a FET this hot."
    )
    body_diode_current_a: float = Field(
        1, ge=0, description="The maximum current through an open FET's body diode, on a chip that allows it."
    )
    charge_hold_s: float = Field(
        5,
        ge=0,
        le=60,
        description="How long the charge limit keeps its value while readings are missing or implausible; 0"
        " drops it at once.",
    )
    discharge_hold_s: float = Field(
        30,
        ge=0,
        le=600,
        description="How long the discharge limit keeps its value while readings are missing or implausible.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.ascending("cell_empty_v", "cell_full_v")
        self.ascending("charge_min_c", "charge_max_c")
        self.ascending("discharge_min_c", "discharge_max_c")
        return self


class AlarmSettings(Model):
    cell_max_v: float = Field(
        description="A cell above this raises a critical alarm. "
        "The warning comes halfway between `cell_full_v` and this."
    )
    cell_min_v: float = Field(
        description="A cell below this raises a critical alarm. The warning comes below `cell_empty_v`."
    )
    spread_warning_mv: float = Field(
        200,
        ge=10,
        le=2000,
        description="The difference between the highest and lowest cell that raises a warning.",
    )
    spread_critical_mv: float = Field(
        500, ge=20, le=3000, description="The difference that raises a critical alarm."
    )
    charging_current_a: float | None = Field(
        None, gt=0, description="More than this counts as charging; by default C/500, and at least 20 mA."
    )
    accept_chip_range: bool = Field(
        False,
        description="Turn off the `chip_range` warning, such as when another device protects the cells.",
    )
    delay_s: float = Field(
        5,
        ge=0,
        le=600,
        description="How long a condition must last before its alarm is raised, or be gone before it clears.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.ascending("spread_warning_mv", "spread_critical_mv")
        return self
