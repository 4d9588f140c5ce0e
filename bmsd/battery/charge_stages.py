"""Bulk, absorption and float. Absorption lasts for as long as it teaches or bleeds something."""

import math
from dataclasses import dataclass, replace

from bmsd.settings.pack import Pack

from .limit_reasons import Stage

__all__ = ["ChargeStages", "Progress", "StageState"]

NEAR_FULL_V = 0.04  # a charger whose meter reads high stops this far short
PLATEAU_FULL_V = 3.43  # an LFP cell that stands here with its current tapered is within 1 % of full
TAPERED_V = 0.01  # without a current sensor, a cell this near to full shows that the charge has tapered
REBULK_S = 60.0  # a shorter dip is a motor's start
STILL_FULL = 0.02  # of the capacity
DAY_S = 86_400.0


@dataclass(slots=True)
class Progress:
    """What a poll with believed cells tells of the charge. None is unknown."""

    highest_v: float
    current_a: float | None
    soc: float | None
    needs_the_top: bool  # bleeding is under way that would stop, or run blind, lower down
    evidence_age_s: float | None  # since the cells were last compared at the top


@dataclass(frozen=True, slots=True)
class StageState:
    stage: Stage
    ceiling_v: float  # for the highest cell
    is_full: bool = False
    wants_full_charge: bool = False


class ChargeStages:
    """Its clocks run only while the cells are believed."""

    def __init__(self, pack: Pack) -> None:
        self._stage: Stage = "bulk"
        self._held_s = 0.0  # at the top, in this absorption
        self._idle_s = 0.0  # of that, tapered and since the last bleeding
        self._low_s = 0.0  # under `rebulk_v`, without a break
        self._running_s = 0.0
        self._since_full_s = math.inf
        self._top_soc = 0.0  # the highest since bulk ended
        self._was_cut_short = False  # the last absorption ended with bleeding left to do
        self.state = StageState("bulk", pack.limits.cell_full_v)
        self.reconfigure(pack)

    def reconfigure(self, pack: Pack) -> None:
        self._settings = pack.charging
        self._full_v = pack.limits.cell_full_v
        self._has_plateau = pack.volts.has_plateau
        self.state = replace(self.state, ceiling_v=self._ceiling_v())

    def update(self, step_s: float, progress: Progress) -> StageState:
        self._running_s += step_s
        self._since_full_s += step_s
        self._low_s = self._low_s + step_s if progress.highest_v < self._settings.rebulk_v else 0.0
        if self._stage == "bulk" and self._is_at_top(progress):
            self._stage = "absorption"
            self._held_s = self._idle_s = self._top_soc = 0.0
        elif self._stage == "absorption" and self._is_at_top(progress):
            self._absorb(step_s, progress)

        depth = 0.0
        if progress.soc is not None:
            self._top_soc = max(self._top_soc, progress.soc)
            depth = self._top_soc - progress.soc
        is_stale = self._is_stale(progress)
        if self._is_drawn_down(depth) or (self._stage == "float" and (is_stale or self._has_work_left())):
            self._stage = "bulk"
        is_full = self._stage == "float" and depth <= STILL_FULL
        self.state = StageState(self._stage, self._ceiling_v(), is_full, is_stale)
        return self.state

    def _is_at_top(self, progress: Progress) -> bool:
        """A charger whose meter reads high, or that has a lower limit of its own, must get there too."""
        if progress.highest_v >= self._full_v - NEAR_FULL_V:
            return True
        return self._has_plateau and progress.highest_v >= PLATEAU_FULL_V and self._has_tapered(progress)

    def _has_tapered(self, progress: Progress) -> bool:
        if progress.current_a is None:
            return progress.highest_v >= self._full_v - TAPERED_V
        return progress.current_a <= self._settings.tail_current_a

    def _absorb(self, step_s: float, progress: Progress) -> None:
        self._held_s += step_s
        is_idle = self._has_tapered(progress) and not progress.needs_the_top
        if is_idle:
            self._idle_s += step_s
        elif progress.needs_the_top:
            self._idle_s = 0.0
        is_done = is_idle and self._idle_s >= self._settings.absorption_s
        if is_done or self._held_s >= self._settings.absorption_max_s:
            self._stage = "float"
            self._since_full_s = 0.0
            self._was_cut_short = not is_done

    def _is_drawn_down(self, depth: float) -> bool:
        return self._low_s >= REBULK_S or 100 * depth >= self._settings.rebulk_depth_pct

    def _has_work_left(self) -> bool:
        """A standby pack is never drawn down, and would otherwise wait weeks for its next absorption."""
        return self._was_cut_short and self._since_full_s >= DAY_S

    def _is_stale(self, progress: Progress) -> bool:
        age_s = self._running_s if progress.evidence_age_s is None else progress.evidence_age_s
        return min(age_s, self._since_full_s) >= self._settings.full_charge_days * DAY_S

    def _ceiling_v(self) -> float:
        if self._stage != "float":
            return self._full_v
        left = max(1 - self._since_full_s / self._settings.float_ramp_s, 0.0)
        return self._settings.float_v + left * (self._full_v - self._settings.float_v)
