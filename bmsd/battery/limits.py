"""What the pack can take and give just now, for chargers and inverters to follow."""

from collections.abc import Iterable
from dataclasses import dataclass

from bmsd.settings.pack import Pack
from bmsd_drivers import Flag

from .extremes import Extremes

TAPER_FULL_V = 0.1  # charge current falls to nothing over this last stretch
TAPER_EMPTY_V = 0.25
TAPER_C = 10.0
TRICKLE = 0.1  # of the charge current, for a deeply discharged cell
RECOVERY_S = 60.0  # a limit falls at once but climbs this slowly, or the charger it steers would oscillate


@dataclass(frozen=True, slots=True)
class Limits:
    charge_voltage_v: float
    charge_current_a: float
    discharge_current_a: float


class Limiter:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._volts = pack.limits.cell_full_v * pack.cells
        self._last: tuple[float, float, float] | None = None  # time, and the share of each current

    def update(
        self, time_s: float, cells_v: tuple[float, ...] | None, seen: Extremes, flags: Iterable[Flag]
    ) -> Limits:
        limits = self._pack.limits
        charge = discharge = 0.0
        if cells_v and seen.lowest_v is not None and seen.highest_v is not None:
            # Where the pack will be when its highest cell is full, but never so low as to discharge it.
            room_v = max(0, limits.cell_full_v - seen.highest_v)
            self._volts = min(limits.cell_full_v * len(cells_v), sum(cells_v) + room_v * len(cells_v))
            deep = (seen.lowest_v - self._pack.alarms.cell_min_v) / TAPER_EMPTY_V
            charge = min((limits.cell_full_v - seen.highest_v) / TAPER_FULL_V, max(TRICKLE, deep))
            charge *= deep > -2  # half a volt under its minimum, a cell is not safe to charge again
            discharge = (seen.lowest_v - limits.cell_empty_v) / TAPER_EMPTY_V
            charge = min(charge, _by_temperature(seen, limits.charge_min_c, limits.charge_max_c))
            discharge = min(discharge, _by_temperature(seen, limits.discharge_min_c, limits.discharge_max_c))
        for flag in flags:
            if flag.critical:
                charge *= flag.cured_by == "charge"
                discharge *= flag.cured_by == "discharge"
        if self._last:
            climb = (time_s - self._last[0]) / RECOVERY_S
            charge, discharge = min(charge, self._last[1] + climb), min(discharge, self._last[2] + climb)
        charge, discharge = max(0.0, charge), max(0.0, discharge)
        self._last = time_s, charge, discharge
        return Limits(self._volts, charge * limits.charge_current_a, discharge * limits.discharge_current_a)


def _by_temperature(seen: Extremes, min_c: float, max_c: float) -> float:
    if seen.coldest_c is None or seen.hottest_c is None:  # no cell sensor is fitted
        return 1.0
    return min(1.0, (seen.coldest_c - min_c) / TAPER_C, (max_c - seen.hottest_c) / TAPER_C)
