"""What the pack can take and give just now, for chargers and inverters to follow.

Each current limit is the configured current times a share. Every cause of derating gives its own share, and
the least of them counts and is named as the reason. docs/monitoring/limits.md gives the rules.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from bmsd.settings.pack import Pack
from bmsd_drivers import Flag, Gauge

from .charge_stages import StageState
from .charge_voltage import ChargeVoltage, Seen
from .current_limit import CurrentLimit
from .derating import NO_DERATING, Derating, Direction, Doubt, Share, doubt_among, faults_among
from .extremes import Extremes
from .limit_reasons import LimitReason, Stage

__all__ = ["Circumstances", "Limiter", "Limits"]


@dataclass(frozen=True, slots=True)
class Limits:
    """Both currents are positive."""

    charge_voltage_v: float
    charge_current_a: float
    discharge_current_a: float
    discharge_voltage_v: float = 0.0  # with every cell at `cell_empty_v`; a Limiter always sets it
    charge_voltage_reason: LimitReason = LimitReason.CONFIGURED
    charge_current_reason: LimitReason = LimitReason.CONFIGURED
    discharge_current_reason: LimitReason = LimitReason.CONFIGURED
    stage: Stage = "bulk"
    is_full: bool = False  # a charge has ended and little has left since, so a charger may be told 100 %
    wants_full_charge: bool = False  # the cells have not been compared at the top for too long


@dataclass(slots=True)
class Circumstances:
    """What counts beside the cells, the temperatures and the flags. None is unknown."""

    current_a: float | None = None
    stack_v: float | None = None
    gauge: Gauge | None = None
    open_fets: Sequence[Direction] = ()
    guards_body_diodes: bool = True
    charge: StageState | None = None


@dataclass(slots=True)
class _Poll:
    time_s: float
    step_s: float
    cells_v: Sequence[float]  # empty unless all are believed
    extremes: Extremes
    flags: Sequence[Flag]
    doubt: Doubt | None
    circumstances: Circumstances
    ceiling_v: float


class Limiter:
    """Works the limits out at each poll."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._derating = Derating(pack)
        self._charge = CurrentLimit(pack.limits.charge_hold_s)
        self._discharge = CurrentLimit(pack.limits.discharge_hold_s)
        self._voltage = ChargeVoltage(pack, self._derating.full_taper_v)
        self._allowed = NO_DERATING  # the charge current's share by every cause but the highest cell
        self._requested_v: float | None = None  # by a gauge
        self._last_s: float | None = None

    def reconfigure(self, pack: Pack) -> None:
        """New settings for the same chemistry."""
        self._pack = pack
        self._derating = Derating(pack)
        self._charge.hold_s = pack.limits.charge_hold_s
        self._discharge.hold_s = pack.limits.discharge_hold_s
        self._voltage.reconfigure(pack, self._derating.full_taper_v)

    def update(
        self,
        time_s: float,
        cells_v: tuple[float, ...] | None,
        extremes: Extremes,
        flags: Iterable[Flag],
        circumstances: Circumstances | None = None,
    ) -> Limits:
        """`cells_v` is None unless every cell is believed. `flags` are the doubts and the chip's flags."""
        pack, flags, now = self._pack, tuple(flags), circumstances or Circumstances()
        step_s = 0.0 if self._last_s is None else max(time_s - self._last_s, 0.0)
        self._last_s = time_s
        stage = now.charge or StageState("bulk", pack.limits.cell_full_v)
        doubt = doubt_among(flags, has_cells=bool(cells_v))
        poll = _Poll(time_s, step_s, cells_v or (), extremes, flags, doubt, now, stage.ceiling_v)
        charge = self._charge_share(poll)
        discharge = self._discharge_share(poll)
        volts, volts_reason = self._charge_voltage(poll)
        return Limits(
            charge_voltage_v=volts + pack.charging.voltage_offset_v,
            charge_current_a=charge.value * pack.limits.charge_current_a,
            discharge_current_a=discharge.value * pack.limits.discharge_current_a,
            discharge_voltage_v=pack.limits.cell_empty_v * pack.cells + pack.charging.voltage_offset_v,
            charge_voltage_reason=volts_reason,
            charge_current_reason=charge.reason,
            discharge_current_reason=discharge.reason,
            stage=stage.stage,
            is_full=stage.is_full,
            wants_full_charge=stage.wants_full_charge,
        )

    def _charge_share(self, poll: _Poll) -> Share:
        derating, limits = self._derating, self._pack.limits
        margins = list(derating.by_temperature(poll.extremes, "charge"))
        caps = list(self._caps(poll, "charge", limits.charge_current_a))
        if poll.cells_v:
            margins.append(derating.after_deep_discharge(min(poll.cells_v)))
        allowed = min([*margins, *caps], default=NO_DERATING)
        if poll.cells_v:
            margins.append(derating.by_highest_cell(max(poll.cells_v), limits.cell_full_v))
        if poll.doubt:
            share = self._charge.ride_through(poll.time_s, poll.doubt, margins, caps)
            self._allowed = min(self._allowed, allowed) if share.value else share
            return share
        self._allowed = allowed
        by_cell = derating.by_highest_cell(max(poll.cells_v), poll.ceiling_v)
        return self._charge.follow(poll.step_s, by_cell, margins, caps)

    def _discharge_share(self, poll: _Poll) -> Share:
        margins = list(self._derating.by_temperature(poll.extremes, "discharge"))
        caps = list(self._caps(poll, "discharge", self._pack.limits.discharge_current_a))
        by_cell = self._derating.by_lowest_cell(min(poll.cells_v)) if poll.cells_v else NO_DERATING
        margins.append(by_cell)
        if poll.doubt:
            return self._discharge.ride_through(poll.time_s, poll.doubt, margins, caps)
        return self._discharge.follow(poll.step_s, by_cell, margins, caps)

    def _caps(self, poll: _Poll, direction: Direction, configured_a: float) -> Iterator[Share]:
        """What the chip, the FETs and a gauge leave of one direction's current."""
        now = poll.circumstances
        yield from faults_among(poll.flags, direction)
        if direction in now.open_fets:
            yield Share(0.0, LimitReason.FET_OPEN)
        elif now.open_fets and not now.guards_body_diodes:
            yield Share(self._pack.limits.body_diode_current_a / configured_a, LimitReason.BODY_DIODE)
        if direction == "charge" and now.gauge:
            if now.gauge.charging_voltage_v == 0:
                yield Share(0.0, LimitReason.GAUGE_REQUEST)
            elif now.gauge.charging_current_a is not None:
                yield Share(now.gauge.charging_current_a / configured_a, LimitReason.GAUGE_REQUEST)

    def _charge_voltage(self, poll: _Poll) -> tuple[float, LimitReason]:
        now, cells = poll.circumstances, self._pack.cells
        pack_v = sum(poll.cells_v) if poll.cells_v else now.stack_v
        seen = Seen(
            mean_v=pack_v / cells if pack_v else None,
            highest_v=max(poll.cells_v) if poll.cells_v else None,
            rate=None if now.current_a is None else now.current_a / self._pack.capacity_ah,
            coldest_c=poll.extremes.coldest_c,
        )
        cell_v, reason = self._voltage.update(poll.step_s, seen, poll.ceiling_v, self._allowed)
        if now.gauge:
            self._requested_v = now.gauge.charging_voltage_v
        if self._requested_v and self._requested_v < cell_v * cells:
            return self._requested_v, LimitReason.GAUGE_REQUEST
        return cell_v * cells, reason
