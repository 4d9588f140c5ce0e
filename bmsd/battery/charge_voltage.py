"""The charge voltage limit, which has to be safe for a charger that follows nothing else.

Such a charger is late, its meter is wrong, and it may discharge the pack down to a limit that is too low.
So where the current has to be held, the limit is the rested voltage plus what that current adds, less the
charger's error. Voltages here are the mean cell's, and currents are C-rates.
"""

import math
from dataclasses import dataclass

from bmsd.settings.pack import Pack

from ._thresholds import charging_a
from .charger_meter import KNOWN_V, METER_ERROR_V, ChargerMeter
from .current_limit import Settling
from .derating import Share
from .knee import Knee
from .limit_reasons import LimitReason

__all__ = ["ChargeVoltage", "Seen"]

RESISTANCE_V_PER_C = 0.09  # a usual cell's, over a minute at 25 °C
RESISTANCE_DOUBLES_C = 28.0  # with every fall of the temperature by this
RESTED_S = 120.0  # the rested voltage is followed slowly, so that a wrong resistance starts no oscillation

OVER_FULL_V = 0.02  # from this far past full, the limit falls as fast as the cell rises
DRAW_V = 0.01  # the most by which the limit lies under the rested voltage: about C/10 of discharge
FAR_OVER_FULL_V = 0.06  # from here on, to stop the charger matters more
STOP_V = 0.04  # and this stops one whose error is not known yet

LEVEL_V = 0.02  # no pack is so level that the limit would never be this far under the configured one

GUESS_S = 300.0  # how slowly a missing current raises the limit
BARRED_GUESS_S = 900.0  # and how slowly a discharge does, while charging is barred
BLIND_S = 60.0  # without a current, a barred limit comes down by the meter's error in this time
DISOBEYED = 1.2  # times the current limit: a charger past this does not follow that limit


@dataclass(slots=True)
class Seen:
    """What is believed at one poll. None is unknown."""

    mean_v: float | None
    highest_v: float | None
    rate: float | None
    coldest_c: float | None


class ChargeVoltage:
    """The lower of two limits: one holds the highest cell, and the other holds the current."""

    def __init__(self, pack: Pack, taper_v: float) -> None:
        self._meter = ChargerMeter()
        self._knee: Knee | None = None
        self._lead = Settling()  # of the mean cell over the highest, and so never positive
        # Until a voltage is known, that of a half-full cell can neither fill the pack nor empty it.
        self._limit = self._by_cell = (pack.chemistry.ocv(0.5), LimitReason.NO_DATA)
        self._rested_v: float | None = None
        self._holds_current = False
        self._blind_s = 0.0  # barred, and without a current
        self.reconfigure(pack, taper_v)

    def reconfigure(self, pack: Pack, taper_v: float) -> None:
        """A lower `cell_full_v` counts at once, even during a doubt."""
        self._full_v = pack.limits.cell_full_v
        self._most_rate = pack.limits.charge_current_a / pack.capacity_ah
        self._charging_rate = charging_a(pack) / pack.capacity_ah
        if self._knee:
            self._knee.move(self._full_v - taper_v, self._full_v)
        elif pack.volts.has_plateau:
            self._knee = Knee(self._full_v - taper_v, self._full_v)
        self._by_cell = min(self._by_cell, (self._full_v, LimitReason.CONFIGURED))

    def update(
        self, step_s: float, seen: Seen, ceiling_v: float, allowed: Share
    ) -> tuple[float, LimitReason]:
        """`ceiling_v` is for the highest cell. `allowed` is the charge current's share by other causes."""
        resistance = _resistance(seen.coldest_c)
        self._meter.stood(step_s, self._limit[0])
        self._follow_rested(step_s, seen, resistance)
        if self._rested_v is None:
            return self._limit
        if seen.mean_v is not None and seen.rate is not None and seen.rate > self._charging_rate:
            self._meter.charged_at(step_s, seen.mean_v)

        wanted_rate = math.inf
        if seen.mean_v is not None and seen.highest_v is not None:
            volts, wanted_rate = self._hold_cell(
                step_s, seen.mean_v, seen.highest_v, seen.rate, ceiling_v, resistance
            )
            self._by_cell = self._explain(volts, ceiling_v)
        self._limit = self._by_cell

        allowed_rate = max(allowed.value, 0.0) * self._most_rate
        self._follow_current(step_s, seen.rate, allowed_rate)
        if self._holds_current:
            wanted_rate = min(wanted_rate, allowed_rate)
            volts = self._rested_v + resistance * allowed_rate - self._error_v()
            self._limit = min(self._limit, (volts, allowed.reason))

        if wanted_rate == math.inf:
            self._meter.drop_guess()
        elif seen.rate is not None and seen.rate < wanted_rate:
            lag_s = GUESS_S if allowed_rate else BARRED_GUESS_S
            self._meter.fell_short(resistance * (wanted_rate - seen.rate) * step_s / lag_s)
        return self._limit

    def _follow_rested(self, step_s: float, seen: Seen, resistance: float) -> None:
        if seen.mean_v is None:
            return
        now_v = seen.mean_v - resistance * (seen.rate or 0.0)
        if self._rested_v is None:
            self._rested_v = now_v
        elif seen.rate is None and self._holds_current:
            # The voltage may be the charger's doing, and to follow it would lead the charger on.
            self._rested_v = min(self._rested_v, now_v + 2 * METER_ERROR_V)
        else:
            self._rested_v = now_v + (self._rested_v - now_v) * math.exp(-step_s / RESTED_S)

    def _hold_cell(
        self,
        step_s: float,
        mean_v: float,
        highest_v: float,
        rate: float | None,
        ceiling_v: float,
        resistance: float,
    ) -> tuple[float, float]:
        """The limit that takes the highest cell to the ceiling, and the current that it means to let flow."""
        assert self._rested_v is not None  # since `mean_v` is known
        rested_v, error_v = self._rested_v, self._meter.error_v
        lead_v = self._lead.follow(step_s, mean_v - highest_v)
        stop_v = min(rested_v, mean_v) - (error_v + DRAW_V if error_v > KNOWN_V else STOP_V)
        knee_rate = (
            self._knee.allowed_rate(step_s, mean_v, highest_v, rate, ceiling_v) if self._knee else None
        )
        if self._knee is None or knee_rate is None:
            return max(ceiling_v + lead_v - max(error_v, 0.0), stop_v), math.inf

        volts = self._knee.eased(step_s, rested_v + RESISTANCE_V_PER_C * knee_rate, mean_v) - error_v
        over_full_v = highest_v - self._full_v
        volts -= max(over_full_v - OVER_FULL_V, 0.0)
        if over_full_v > OVER_FULL_V and rate is not None:  # the pack has outrun its slow rested voltage
            rested_v = max(rested_v, mean_v - resistance * rate)
        floor_v = rested_v - error_v - DRAW_V if over_full_v < FAR_OVER_FULL_V else stop_v
        return max(volts, floor_v), knee_rate

    def _explain(self, volts: float, ceiling_v: float) -> tuple[float, LimitReason]:
        if ceiling_v < self._full_v:
            reason = LimitReason.FLOAT
        elif volts < self._full_v - LEVEL_V:
            reason = LimitReason.CELL_HIGH
        else:
            reason = LimitReason.CONFIGURED
        return min(volts, self._full_v), reason

    def _follow_current(self, step_s: float, rate: float | None, allowed_rate: float) -> None:
        """A charger that keeps to a reduced current limit is left a steady voltage limit."""
        if not allowed_rate:
            self._holds_current = True
        elif rate is None or allowed_rate >= self._most_rate:
            self._holds_current = False
        elif rate > DISOBEYED * allowed_rate:
            self._holds_current = True
        self._blind_s = self._blind_s + step_s if rate is None and self._holds_current else 0.0

    def _error_v(self) -> float:
        """With no current to tell otherwise, the charger is soon taken to be the worst."""
        error_v = self._meter.error_v
        return error_v + (METER_ERROR_V - error_v) * min(self._blind_s / BLIND_S, 1.0)


def _resistance(coldest_c: float | None) -> float:
    if coldest_c is None:
        return RESISTANCE_V_PER_C
    return RESISTANCE_V_PER_C * math.exp2((25 - coldest_c) / RESISTANCE_DOUBLES_C)
