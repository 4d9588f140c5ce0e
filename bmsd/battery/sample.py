"""A reading that has passed the plausibility checks: what the estimator and the strategies work on."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Sample:
    time_s: float  # monotonic; it starts anywhere after a restart
    cells_v: tuple[float, ...]  # every cell, in series order
    current_a: float | None  # positive charges; None without a sensor
    temperature_c: float | None = None  # the mean of the cell sensors
    charge_ah: float | None = None  # the chip's running count, where it has one
    bleeding: int = 0  # the mask that the chip confirms
    bled_ah: tuple[float, ...] | None = None  # what each cell gave up since the last sample; None: nothing
    distorted: bool = False  # bleed current falsified some of these voltages
