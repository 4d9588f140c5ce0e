"""The alarms that are a measured value past a limit, as one table. docs/monitoring/alarms.md lists them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from bmsd.settings.pack import Pack
from bmsd_drivers import Reading

from ._spread import Spread
from .extremes import Extremes

OVERVOLTAGE_HYSTERESIS_V = 0.02
UNDERVOLTAGE_HYSTERESIS_V = 0.1  # a cell rebounds when its load is cut
UNDERVOLTAGE_WARNING_BAND_V = 0.001  # the least by which critical lies under the warning
SPREAD_HYSTERESIS_MV = 5.0
TEMPERATURE_CRITICAL_C = 5.0  # past the configured limit
TEMPERATURE_HYSTERESIS_C = 2.0
CURRENT_WARNING_SHARE = 1.1  # of the configured current
CURRENT_CRITICAL_SHARE = 1.5
CURRENT_HYSTERESIS_SHARE = 0.05
CHARGING_C = 0.002  # a C-rate just above a good sensor's offset
LEAST_CHARGING_A = 0.02

Level = Literal["warning", "critical"]
Direction = Literal["above", "below"]


@dataclass(slots=True)
class Measured:
    """The values of one poll that thresholds watch. None is unknown."""

    highest_v: float | None
    lowest_v: float | None
    spread_mv: float | None
    hottest_c: float | None
    coldest_c: float | None
    board_c: float | None
    charge_a: float | None  # negative while discharging
    discharge_a: float | None  # negative while charging
    is_charging: bool | None

    @classmethod
    def of(cls, pack: Pack, reading: Reading | None, extremes: Extremes, spread: Spread) -> "Measured":
        current_a = reading.current_a if reading else None
        return cls(
            highest_v=extremes.highest_v,
            lowest_v=extremes.lowest_v,
            spread_mv=spread.judge_mv(extremes, current_a),
            hottest_c=extremes.hottest_c,
            coldest_c=extremes.coldest_c,
            board_c=extremes.board_c,
            charge_a=current_a,
            discharge_a=None if current_a is None else -current_a,
            is_charging=None if current_a is None else current_a > charging_a(pack),
        )


def charging_a(pack: Pack) -> float:
    return pack.alarms.charging_current_a or max(CHARGING_C * pack.capacity_ah, LEAST_CHARGING_A)


@dataclass(frozen=True, slots=True, kw_only=True)
class Threshold:
    """One alarm: the value that it watches, and its two limits in that value's unit."""

    name: str
    value: Callable[[Measured], float | None]
    when: Direction  # the side of the limits that is bad
    warning: float
    critical: float
    hysteresis: float  # how far back the value must come to leave a level
    message: str  # a template with {value}, and {cell} where the value is a cell's voltage
    only_while_charging: bool = False

    def level(self, value: float, standing: Level | None) -> Level | None:
        """The level that `value` calls for, given the one at which the alarm stands."""
        if self._is_past(value, self.critical, was_past=standing == "critical"):
            return "critical"
        if self._is_past(value, self.warning, was_past=standing is not None):
            return "warning"
        return None

    def _is_past(self, value: float, limit: float, *, was_past: bool) -> bool:
        excess = value - limit if self.when == "above" else limit - value
        if was_past:
            return excess > -self.hysteresis
        return excess > 0


def thresholds(pack: Pack) -> tuple[Threshold, ...]:
    limits, alarms = pack.limits, pack.alarms
    return (
        Threshold(
            name="cell_overvoltage",
            value=lambda measured: measured.highest_v,
            when="above",
            warning=(limits.cell_full_v + alarms.cell_max_v) / 2,
            critical=alarms.cell_max_v,
            hysteresis=OVERVOLTAGE_HYSTERESIS_V,
            message="cell {cell} is at {value:.3f} V",
        ),
        Threshold(
            name="cell_undervoltage",
            value=lambda measured: measured.lowest_v,
            when="below",
            warning=limits.cell_empty_v,
            critical=min(alarms.cell_min_v, limits.cell_empty_v - UNDERVOLTAGE_WARNING_BAND_V),
            hysteresis=UNDERVOLTAGE_HYSTERESIS_V,
            message="cell {cell} is at {value:.3f} V",
        ),
        Threshold(
            name="spread",
            value=lambda measured: measured.spread_mv,
            when="above",
            warning=alarms.spread_warning_mv,
            critical=alarms.spread_critical_mv,
            hysteresis=SPREAD_HYSTERESIS_MV,
            message="cells differ by {value:.0f} mV",
        ),
        Threshold(
            name="charge_too_hot",
            value=lambda measured: measured.hottest_c,
            only_while_charging=True,
            when="above",
            warning=limits.charge_max_c,
            critical=limits.charge_max_c + TEMPERATURE_CRITICAL_C,
            hysteresis=TEMPERATURE_HYSTERESIS_C,
            message="charging at {value:.1f} °C",
        ),
        Threshold(
            name="charge_too_cold",
            value=lambda measured: measured.coldest_c,
            only_while_charging=True,
            when="below",
            warning=limits.charge_min_c,
            critical=limits.charge_min_c - TEMPERATURE_CRITICAL_C,
            hysteresis=TEMPERATURE_HYSTERESIS_C,
            message="charging at {value:.1f} °C",
        ),
        Threshold(
            name="discharge_too_hot",
            value=lambda measured: measured.hottest_c,
            when="above",
            warning=limits.discharge_max_c,
            critical=limits.discharge_max_c + TEMPERATURE_CRITICAL_C,
            hysteresis=TEMPERATURE_HYSTERESIS_C,
            message="a cell is at {value:.1f} °C",
        ),
        Threshold(
            name="discharge_too_cold",
            value=lambda measured: measured.coldest_c,
            when="below",
            warning=limits.discharge_min_c,
            critical=limits.discharge_min_c - TEMPERATURE_CRITICAL_C,
            hysteresis=TEMPERATURE_HYSTERESIS_C,
            message="a cell is at {value:.1f} °C",
        ),
        Threshold(
            name="board_too_hot",
            value=lambda measured: measured.board_c,
            when="above",
            warning=limits.board_max_c - TEMPERATURE_CRITICAL_C,
            critical=limits.board_max_c,
            hysteresis=TEMPERATURE_HYSTERESIS_C,
            message="a die or a FET is at {value:.1f} °C",
        ),
        Threshold(
            name="charge_overcurrent",
            value=lambda measured: measured.charge_a,
            when="above",
            warning=CURRENT_WARNING_SHARE * limits.charge_current_a,
            critical=CURRENT_CRITICAL_SHARE * limits.charge_current_a,
            hysteresis=CURRENT_HYSTERESIS_SHARE * limits.charge_current_a,
            message="charging at {value:.1f} A",
        ),
        Threshold(
            name="discharge_overcurrent",
            value=lambda measured: measured.discharge_a,
            when="above",
            warning=CURRENT_WARNING_SHARE * limits.discharge_current_a,
            critical=CURRENT_CRITICAL_SHARE * limits.discharge_current_a,
            hysteresis=CURRENT_HYSTERESIS_SHARE * limits.discharge_current_a,
            message="discharging at {value:.1f} A",
        ),
    )
