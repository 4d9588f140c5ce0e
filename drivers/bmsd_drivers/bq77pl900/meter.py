"""Cells, current and temperature, from the chip's analogue pins through an external ADC."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Self

from ..bus.iio import AnalogBus, Channel
from ..clock import Clock
from ..errors import DriverError
from ..thermistor import Thermistor
from .control import Control
from .registers import CELL_COUNTS, Cal

__all__ = ["SHUNT_RANGE_V", "Calibration", "Measurement", "Meter", "Wiring", "scan_s"]

# TI gives no figure. This is one of the chip's sampling cycles, and five times VOUT's slew.
SETTLE_S = 0.1
SHUNT_RANGE_V = 0.1
CALIBRATE_EVERY_S = 600.0
COARSEST_CELL_V = 0.001  # one count
SLOWEST_CONVERSION_S = 0.01

_STEP_S = 0.12  # settling, conversions and transfers, at 860 samples a second
_CELL_SAMPLES = 4
_CALIBRATION_SAMPLES = 32  # an error here is multiplied by up to 45 in every cell
_CELL_GAIN = 0.15
_CURRENT_GAIN = 10
_REFERENCE_DRIFT_V = 0.002
_LIVE_INPUT_V = 0.5
# The data sheet's limits, and a little for the ADC.
_REFERENCE_V = (0.95, 1.0)
_ZERO_V = (0.915, 1.035)
_GAINS = (0.145, 0.155)
_CURRENT_ZERO_V = (1.1, 1.3)
_TOUT_V = (2.9, 3.6)


@dataclass(frozen=True, slots=True)
class Wiring:
    """The ADC's channel for each of the chip's pins, and the parts around them."""

    resistor_ohm: float  # from TOUT to TIN
    parallel_ohm: float = math.inf  # across the thermistor
    curve: Thermistor = field(default_factory=Thermistor.from_beta)
    shunt_mohm: float | None = None  # without it, IOUT is not read
    vout: int = 0
    iout: int = 1
    tin: int = 2
    tout: int = 3

    @property
    def channels(self) -> dict[str, int]:
        channels = {"vout": self.vout, "tin": self.tin, "tout": self.tout}
        return channels | {"iout": self.iout} if self.shunt_mohm else channels


@dataclass(frozen=True, slots=True)
class Calibration:
    reference_v: float
    zero_v: float
    gain: float

    @classmethod
    def of(cls, steps_v: Mapping[Cal, float]) -> Self:
        """SLUS844B, "Cell Voltage Measurement Calibration". Raises DriverError if no such chip exists."""
        reference_v, amplifier_zero_v = steps_v[Cal.REFERENCE], steps_v[Cal.AMPLIFIER_ZERO]
        _require("reference", reference_v, _REFERENCE_V)
        amplifier_gain = (amplifier_zero_v - steps_v[Cal.AMPLIFIER_REFERENCE]) / reference_v
        _require("amplifier's gain", amplifier_gain, (0.13, 0.17))
        high_v = (amplifier_zero_v - steps_v[Cal.AMPLIFIER_HIGH]) / amplifier_gain
        _require("2.5 V reference", high_v, (2.2, 2.8))
        gain = (steps_v[Cal.HELD_REFERENCE] - steps_v[Cal.HELD_HIGH]) / (high_v - reference_v)
        _require("gain", gain, _GAINS)
        zero_v = steps_v[Cal.HELD_REFERENCE] + gain * reference_v
        _require("zero point", zero_v, _ZERO_V)
        return cls(reference_v, zero_v, gain)

    def cell_v(self, vout_v: float) -> float:
        return (self.zero_v - vout_v) / self.gain


@dataclass(frozen=True, slots=True)
class Measurement:
    cells_v: tuple[float, ...]
    current_a: float | None
    celsius: float | None


def scan_s(cells: int) -> float:
    """About how long `Meter.measure` takes."""
    return (cells + 1) * _STEP_S


class Meter:
    """Building it looks the ADC over, and raises DriverError if it will not do. That needs no host mode."""

    def __init__(self, bus: AnalogBus, control: Control, cells: int, wiring: Wiring, clock: Clock) -> None:
        self.calibration: Calibration | None = None
        self.has_unlisted_cell = False
        self._control = control
        self._cells = cells
        self._wiring = wiring
        self._clock = clock
        self._calibrated_s = -math.inf
        self._current_zero_v: float | None = None
        self._pins = {pin: Channel(bus, number, clock) for pin, number in wiring.channels.items()}
        count_v = self._pins["vout"].count_v / _CELL_GAIN
        if count_v > COARSEST_CELL_V:
            problem = f"one count of the ADC is {1000 * count_v:.1f} mV of a cell, too coarse to balance by"
            raise DriverError(
                f"{problem}. Use 16 bits, such as an ADS1115 with a gain of 2 on VOUT's channel."
            )
        if max(channel.period_s for channel in self._pins.values()) > SLOWEST_CONVERSION_S:
            raise DriverError("the ADC is too slow. Set each channel to 128 samples a second or more.")

    def measure(self) -> Measurement:
        """Nothing may be bleeding. Raises LinkError for the chip, and any other DriverError for the ADC."""
        calibration = self.calibration
        if calibration is None or self._clock.now() - self._calibrated_s >= CALIBRATE_EVERY_S:
            self.calibration = None
            calibration = self.calibration = self._calibrate()
        cells_v, currents_a = [], []
        for cell in range(self._cells):
            cells_v.append(calibration.cell_v(self._vout_v(cell, _CELL_SAMPLES)))
            currents_a.append(self._current_a())
        # A loose wire or a frozen ADC can give a voltage that a cell might have, but not this one too.
        if abs(self._vout_v(Cal.REFERENCE, _CELL_SAMPLES) - calibration.reference_v) > _REFERENCE_DRIFT_V:
            self.calibration = None
            raise DriverError("VOUT no longer shows the chip's reference. Check its wire to the ADC.")
        known_a = [each for each in currents_a if each is not None]
        return Measurement(tuple(cells_v), fmean(known_a) if known_a == currents_a else None, self._celsius())

    def _calibrate(self) -> Calibration:
        self._control.show_current_offset(True)
        steps_v = {step: self._vout_v(step, _CALIBRATION_SAMPLES) for step in Cal}
        if "iout" in self._pins:
            self._current_zero_v = _within(self._pins["iout"].volts(_CALIBRATION_SAMPLES), _CURRENT_ZERO_V)
        self._control.show_current_offset(False)
        calibration = Calibration.of(steps_v)
        if self._cells < max(CELL_COUNTS):  # the inputs above the top cell are shorted
            self.has_unlisted_cell = calibration.cell_v(self._vout_v(self._cells, 1)) > _LIVE_INPUT_V
        self._calibrated_s = self._clock.now()
        return calibration

    def _vout_v(self, code: int, samples: int) -> float:
        self._control.select(code)
        self._clock.sleep(SETTLE_S)
        volts = self._pins["vout"].volts(samples)
        if volts is None:
            raise DriverError("VOUT is beyond the ADC's range. Give its channel a range of 2.048 V.")
        return volts

    def _current_a(self) -> float | None:
        if not self._wiring.shunt_mohm or self._current_zero_v is None:
            return None
        volts = self._pins["iout"].volts()
        if volts is None:
            return None
        shunt_v = (self._current_zero_v - volts) / _CURRENT_GAIN  # IOUT rises with discharge
        return 1000 * shunt_v / self._wiring.shunt_mohm if abs(shunt_v) <= SHUNT_RANGE_V else None

    def _celsius(self) -> float | None:
        tout_v, tin_v = _within(self._pins["tout"].volts(), _TOUT_V), self._pins["tin"].volts()
        if tout_v is None or tin_v is None or tin_v <= 0:
            return None
        wiring = self._wiring
        siemens = (tout_v - tin_v) / tin_v / wiring.resistor_ohm - 1 / wiring.parallel_ohm
        return wiring.curve.celsius(1 / siemens) if siemens > 0 else None


def _within(volts: float | None, span: tuple[float, float]) -> float | None:
    return volts if volts is not None and span[0] <= volts <= span[1] else None


def _require(name: str, value: float, span: tuple[float, float]) -> None:
    if _within(value, span) is None:
        problem = f"calibration gives {value:.4g} for the chip's {name}, not {span[0]:g} to {span[1]:g}"
        raise DriverError(f"{problem}. Check VOUT's wire and channel, and the ADC's ground.")
