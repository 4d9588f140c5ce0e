"""The tables of the strategies that have settings of their own.

A key that is None here follows the pack's chemistry and limits.
"""

from dataclasses import dataclass
from typing import Protocol, Self

from pydantic import Field, model_validator

from .alarms import AlarmSettings, LimitSettings
from .base import Model, refuse
from .profile import Profile

FLAT_RISE_V = 0.2  # from 60 to 90 %. On less, a rung of 100 mV would span over 15 points of SOC


class _Pack(Protocol):
    """What the defaults follow."""

    @property
    def chemistry(self) -> Profile: ...
    @property
    def limits(self) -> LimitSettings: ...
    @property
    def alarms(self) -> AlarmSettings: ...


def _first_rung_v(pack: _Pack, usual_v: float) -> float:
    """TI's default suits a 4.2 V cell. On any other, a ladder starts where balancing by voltage does."""
    volts = pack.chemistry.volts
    return volts.start_voltage_v if volts.has_plateau or volts.is_stated else usual_v


def _rung_mv(pack: _Pack) -> float:
    profile = pack.chemistry
    is_flat = profile.volts.is_stated and profile.ocv(0.9) - profile.ocv(0.6) < FLAT_RISE_V
    return 50 if profile.volts.has_plateau or is_flat else 100


def _over_v(pack: _Pack) -> float:
    """Above what a balanced pack reaches on its charger, and below the critical alarm."""
    return round((pack.limits.cell_full_v + pack.alarms.cell_max_v) / 2, 4)


@dataclass(frozen=True, slots=True)
class Ladder:
    start_v: float
    step_v: float


class WindowSettings(Model):
    """The defaults are the bq2083's (TI SLVA155, table 3)."""

    threshold_v: float | None = Field(
        None,
        ge=1,
        le=5,
        description="The first threshold above which cells bleed. "
        "By default 3.9 for 4.2 V cells, otherwise from the profile.",
    )
    window_mv: float | None = Field(
        None,
        ge=10,
        le=500,
        description="The step by which the threshold rises. By default 100, or 50 on a flat curve.",
    )
    min_delta_mv: float = Field(
        40,
        ge=1,
        le=500,
        description="Nothing is bled at this spread or less. TI advises 40, and never under 25.",
    )
    interval_s: float = Field(20, ge=1, le=600, description="Time between decisions.")

    def ladder(self, pack: _Pack) -> Ladder:
        window_mv = self.window_mv or _rung_mv(pack)
        return Ladder(self.threshold_v or _first_rung_v(pack, 3.9), window_mv / 1000)


class StepSettings(Model):
    """The defaults are the BQ7791501's (TI SLUSCU0)."""

    start_v: float | None = Field(
        None,
        ge=1,
        le=5,
        description="VSTART, the first low threshold. "
        "By default 3.8 for 4.2 V cells, otherwise from the profile.",
    )
    step_mv: float | None = Field(
        None,
        ge=50,
        le=200,
        description="VSTEP, the step between thresholds. By default 100, or 50 on a flat curve.",
    )
    full_v: float | None = Field(
        None, ge=1, le=5, description="VFC, the last threshold; by default 0.1 under `alarms.cell_max_v`."
    )
    hysteresis_mv: float = Field(
        200,
        ge=20,
        le=500,
        description="A cell at `alarms.cell_max_v` bleeds down by this, or to `full_v` if that is higher.",
    )

    def ladder(self, pack: _Pack) -> Ladder:
        step_mv = self.step_mv or _rung_mv(pack)
        return Ladder(self.start_v or _first_rung_v(pack, 3.8), step_mv / 1000)

    def last_v(self, pack: _Pack) -> float:
        return self.full_v or round(pack.alarms.cell_max_v - 0.1, 4)


class _Gated(Model):
    halt_v: float | None = Field(
        None,
        ge=1,
        le=5,
        description="Charging halts when a cell reaches this. "
        "By default halfway from `limits.cell_full_v` to `alarms.cell_max_v`.",
    )

    def halts_at_v(self, pack: _Pack) -> float:
        return self.halt_v or _over_v(pack)


class ThresholdSettings(_Gated):
    recovery_mv: float = Field(
        100, ge=10, le=300, description="Charging resumes once that cell has been bled down by this much."
    )


class PulseSettings(_Gated):
    longest_s: float = Field(
        120, ge=5, le=3600, description="The length of a charge pulse at `start_voltage_v`."
    )
    shortest_s: float = Field(
        30, ge=2, le=3600, description="The length of a charge pulse at `limits.cell_full_v`."
    )
    rest_s: float = Field(
        10, ge=1, le=600, description="The rest between pulses, at the end of which the cells are measured."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.shortest_s > self.longest_s:
            raise refuse("shortest_s", f"must not be above longest_s ({self.longest_s:g})")
        return self
