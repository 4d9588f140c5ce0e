"""The last word on every mask, whoever asked for it. The numbers are the safety rules of docs/safety.md."""

from collections.abc import Sequence
from dataclasses import dataclass

from bmsd.battery.extremes import Extremes
from bmsd.settings.balancing import BalancingSettings
from bmsd_drivers import Flag, cells_of

from .board import Board
from .reasons import Hold, Reason

MAX_LEASE_S = 30.0
_DOUBTS = {
    "link": Reason.NO_DATA,
    "stale_data": Reason.NO_DATA,
    "temperature_sensor": Reason.SENSOR_FAULT,
    "current_sensor": Reason.SENSOR_FAULT,
}


@dataclass(frozen=True, slots=True)
class Conditions:
    seen: Extremes
    doubts: Sequence[Flag]  # from the link and the plausibility checks
    chip_flags: Sequence[Flag]
    heat: Hold | None  # from the thermostat
    lease_s: float | None
    emptiest: int  # a mask, as cells may tie
    live: int  # cells that may be bleeding still: confirmed by the chip, or asked for last time


def objection(now: Conditions, rules: BalancingSettings) -> Hold | None:
    """Why nothing at all may bleed."""
    for flag in now.doubts:  # 3, 9
        return Hold(_DOUBTS.get(flag.name, Reason.IMPLAUSIBLE), flag.message)
    if now.seen.lowest_v is None:  # 3
        return Hold(Reason.NO_DATA, "there is no reading")
    for flag in now.chip_flags:  # 3
        if flag.stops_bleeding:
            return Hold(Reason.CHIP_FAULT, flag.message)
    if not is_leased(now.lease_s) and not rules.allow_untimed_bleed:  # 2
        why = "if the host died, this chip would bleed on for more than 30 s"
        return Hold(Reason.NO_LEASE, f"{why}. Set allow_untimed_bleed to accept that.")
    if now.seen.lowest_v < rules.floor_v:  # 3
        return Hold(Reason.UNDER_FLOOR, f"a cell is under the floor of {rules.floor_v:g} V")
    return now.heat  # 4


def is_leased(lease_s: float | None) -> bool:
    return lease_s is not None and lease_s <= MAX_LEASE_S


def guard(asked: int, now: Conditions, rules: BalancingSettings, board: Board) -> int:
    """The part of `asked` that may bleed now."""
    if not asked or objection(now, rules):
        return 0
    if not board.allows(now.live):  # 1: a switch is stuck, or the power budget has shrunk
        return 0
    asked &= ~now.emptiest  # 3
    if not board.allows(asked):  # 1
        asked = board.fill(0, cells_of(asked & now.live) + cells_of(asked))
    return asked & now.live if now.live & ~asked else asked  # 1: none starts until the others have stopped
