"""[pack.sim_log_format]: what `bmsd replay` takes as options, for a log that a simulated bus plays."""

from typing import Any, Literal, get_args

from pydantic import Field, field_validator

from .base import Model

__all__ = ["DECIMAL_MARKS", "UNIT_CHOICES", "LogFormat"]

_TimeUnit = Literal["s", "100ms", "10ms", "ms", "us", "ns", "min", "h", "d"]
_CurrentUnit = Literal["A", "100mA", "10mA", "mA", "0.1mA", "uA"]
_VoltageUnit = Literal["V", "10mV", "mV", "0.1mV", "uV"]
_TemperatureUnit = Literal["C", "F", "K", "0.1C", "0.01C", "0.1K"]
UNIT_CHOICES: dict[str, tuple[str, ...]] = {
    "time": get_args(_TimeUnit),
    "current": get_args(_CurrentUnit),
    "voltage": get_args(_VoltageUnit),
    "temperature": get_args(_TemperatureUnit),
}
DECIMAL_MARKS = {"point": ".", "comma": ","}
_UNITS = {unit.lower(): unit for units in UNIT_CHOICES.values() for unit in units}


class LogFormat(Model):
    """Only for what is not worked out unaided. Columns go by name, pattern, number or range."""

    time_column: str | None = Field(
        None, description="The time column, or two columns for a date and a time of day."
    )
    current_column: str | None = Field(
        None, description="The current column, two columns for charge and discharge, or `none`."
    )
    cell_columns: str | None = Field(
        None, description='The cell columns, from the negative end: `"U1,U2"`, `"cell*"` or `"3-18"`.'
    )
    temperature_columns: str | None = Field(None, description="The temperature columns, or `none`.")
    time_unit: _TimeUnit | None = Field(None, description="The unit of a time that is a number.")
    time_format: str | None = Field(
        None, description='The format of a time stamp, such as `"%d/%m/%Y %H:%M:%S"`.'
    )
    current_unit: _CurrentUnit | None = Field(None, description="The current's unit.")
    voltage_unit: _VoltageUnit | None = Field(None, description="The unit of the cell voltages.")
    temperature_unit: _TemperatureUnit | None = Field(None, description="The unit of the temperatures.")
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark.")
    invert_current: bool | None = Field(
        None, description="The log counts discharge as positive. By default this follows the log's format."
    )
    only_rows: str | None = Field(None, description='Use only one pack\'s rows, such as `"pack=shed"`.')

    @field_validator("current_unit", "voltage_unit", "temperature_unit", mode="before")
    @classmethod
    def _in_any_case(cls, unit: Any) -> Any:
        return _UNITS.get(str(unit).lower(), unit)
