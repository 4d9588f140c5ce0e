"""What `bmsd commission` finds, and the part of it that a family of chips supplies."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar, Generic, Literal, TypeVar

from bmsd.settings.pack import PackSettings
from bmsd_drivers import Driver, Flag, Reading

__all__ = [
    "ChipSteps",
    "Outcome",
    "Result",
    "Step",
    "failed",
    "judge_trips",
    "passed",
    "trip_levels",
    "untold",
]

Outcome = Literal["pass", "fail", "could not tell"]
Settings = TypeVar("Settings", bound=PackSettings)

_EARLY_MARGIN_V = 0.06  # how far a trip may lie under a full cell: a BQ769x2's have steps of 50.6 mV


class Step(StrEnum):
    """In the order of the table. docs/setup/commission.md explains each."""

    IDENTITY = "identity"
    LINK = "link"
    CELLS = "cells"
    STACK = "stack"
    THERMOMETERS = "thermometers"
    FAULTS = "faults"
    TRIPS = "trips"
    FETS = "fets"
    MASK = "mask"
    SETTLING = "settling"
    LEASE = "lease"
    CELL_OFFSETS = "cell_offsets"
    TEMPERATURE_OFFSETS = "temperature_offsets"
    BLEED_WIRING = "bleed_wiring"
    BLEED_CURRENT = "bleed_current"
    CURRENT_ZERO = "current_zero"
    CURRENT_SIGN = "current_sign"
    CURRENT_GAIN = "current_gain"
    STOP = "stop"


@dataclass(frozen=True, slots=True)
class Result:
    """A row of the table. A step may give several."""

    step: Step
    outcome: Outcome
    finding: str
    cure: str | None = None


def passed(step: Step, finding: str) -> Result:
    return Result(step, "pass", finding)


def failed(step: Step, finding: str, cure: str) -> Result:
    return Result(step, "fail", finding, cure)


def untold(step: Step, finding: str, cure: str | None = None) -> Result:
    return Result(step, "could not tell", finding, cure)


class ChipSteps(Generic[Settings]):
    """A family's row in `FAMILIES` may name a subclass. Nothing here may write to the chip."""

    # The flags that fail a step other than `faults`; None for one that is no fault, or that `results` judges.
    flag_steps: ClassVar[Mapping[str, Step | None]] = {}
    fet_cure: ClassVar[str] = "The chip's page in the manual says what turns the FETs on."
    gain_cure: ClassVar[str] = "Check shunt_mohm against the shunt."

    def __init__(self, pack: Settings) -> None:
        """`pack` is as the user wrote it, with the opt-ins that commissioning itself does not use."""
        self.pack = pack

    @property
    def devices(self) -> list[range]:
        """The cells of each chip. Each has a lease of its own."""
        return [range(1, self.pack.cells + 1)]

    @property
    def doubtful_bits(self) -> set[int]:
        """The cells whose mask bit the documents leave in doubt."""
        return set()

    def step_of(self, flag: Flag) -> Step | None:
        return self.flag_steps.get(flag.name, Step.FAULTS)

    def identity(self, reading: Reading) -> Result:
        """The driver has opened, and so has made whatever check it can."""
        return passed(Step.IDENTITY, f"A {self.pack.chip} answers on {self.pack.bus}.")

    def results(self, driver: Driver, reading: Reading) -> Iterator[Result]:
        """The chip's trips, and any other step that only this family has."""
        yield untold(Step.TRIPS, "The chip does not show its trips.", "Ask the board's maker for them.")


def trip_levels(reading: Reading) -> tuple[float, float]:
    """Over- and under-voltage, from a driver that gives them among its details."""
    over_v, under_v = reading.details["ov_v"], reading.details["uv_v"]
    assert isinstance(over_v, float)
    assert isinstance(under_v, float)
    return over_v, under_v


def judge_trips(
    pack: PackSettings, over_v: float, under_v: float, cure: str, unfit: str | None = None
) -> Result:
    """Whether the chip's voltage trips protect the cells, and leave room to use them.

    `unfit` is the family's own word on why they do not protect, as for a trip that is turned off.
    """
    problems = [unfit] if unfit else _late_trips(pack, over_v, under_v)
    if over_v < pack.limits.cell_full_v - _EARLY_MARGIN_V:
        problems.append(f"over-voltage trips at {over_v:.2f} V, before the cells are full")
    if under_v > pack.balancing.floor_v:
        problems.append(f"under-voltage trips at {under_v:.2f} V, long before the cells are empty")
    chemistry = pack.chemistry.chemistry
    if problems:
        return failed(Step.TRIPS, f"Unfit for {chemistry}: {' and '.join(problems)}.", cure)
    return passed(Step.TRIPS, f"The chip trips at {under_v:.2f} and {over_v:.2f} V, which suits {chemistry}.")


def _late_trips(pack: PackSettings, over_v: float, under_v: float) -> list[str]:
    lowest_v, highest_v = pack.volts.widest_trips_v
    problems = []
    if over_v > highest_v:
        problems.append(f"over-voltage trips only at {over_v:.2f} V")
    if under_v < lowest_v:
        problems.append(f"under-voltage trips only at {under_v:.2f} V")
    return problems
