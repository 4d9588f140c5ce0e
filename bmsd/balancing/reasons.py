"""Why a cell is or is not bleeding. docs/balancing/README.md explains each."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

State = Literal["off", "idle", "active", "paused", "blocked"]


class Reason(StrEnum):
    # From the strategy
    LOWEST = "lowest"
    BALANCED = "balanced"
    BELOW_START = "below_start_voltage"
    NOT_QUIET = "not_quiet"
    NOT_CHARGING = "not_charging"
    DISCHARGING = "discharging"
    UNCERTAIN = "uncertain"
    CHIP_DECIDES = "chip_decides"
    NOT_CHOSEN = "not_chosen"
    OFF = "off"
    # Wanted
    BLEEDING = "bleeding"
    STARTING = "starting"
    WAITING_TURN = "waiting_turn"
    MEASURING = "measuring"
    DRY_RUN = "dry_run"
    # Paused
    TOO_HOT = "too_hot"
    TOO_COLD = "too_cold"
    PAUSED = "paused"
    # Blocked
    NO_DATA = "no_data"
    IMPLAUSIBLE = "implausible"
    SENSOR_FAULT = "sensor_fault"
    UNDER_FLOOR = "under_floor"
    CHIP_FAULT = "chip_fault"
    CHIP_REFUSES = "chip_refuses"
    NO_LEASE = "no_lease"


@dataclass(frozen=True, slots=True)
class Hold:
    """Why nothing bleeds. A pause ends by itself or on request; a block needs its cause mended."""

    reason: Reason
    message: str

    @property
    def state(self) -> State:
        return "paused" if self.reason in (Reason.TOO_HOT, Reason.TOO_COLD, Reason.PAUSED) else "blocked"
