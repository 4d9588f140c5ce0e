"""Reasons, states and events in words, for the terminal, the log, notifications and the web page."""

from collections.abc import Iterable

from bmsd.balancing.reasons import Reason
from bmsd.battery.limit_reasons import LimitReason

DRY_RUN = "dry run"
# The message of an alarm that a restart has cleared. static/events.js knows it by its beginning.
ENDED_BY_RESTART = "bmsd was restarted. It is raised again if it still stands"

REASONS: dict[str, str] = {
    Reason.LOWEST: "the lowest cell",
    Reason.BALANCED: "level enough",
    Reason.BELOW_START: "below the start voltage",
    Reason.NOT_QUIET: "waiting for a quiet pack",
    Reason.NOT_CHARGING: "waiting for a charge",
    Reason.DISCHARGING: "the pack discharges",
    Reason.UNCERTAIN: "its charge is uncertain",
    Reason.CHIP_DECIDES: "the chip decides",
    Reason.NOT_CHOSEN: "not chosen",
    Reason.OFF: "balancing is off",
    Reason.BLEEDING: "bleeding",
    Reason.STARTING: "about to bleed",
    Reason.WAITING_TURN: "waiting its turn",
    Reason.MEASURING: "resting to be measured",
    Reason.DRY_RUN: "would bleed (dry run)",
    Reason.TOO_HOT: "paused: too hot",
    Reason.TOO_COLD: "paused: too cold",
    Reason.PAUSED: "paused on request",
    Reason.NO_DATA: "no fresh reading",
    Reason.IMPLAUSIBLE: "implausible readings",
    Reason.SENSOR_FAULT: "a sensor has failed",
    Reason.UNDER_FLOOR: "a cell is under the floor",
    Reason.CHIP_FAULT: "the chip reports a fault",
    Reason.CHIP_REFUSES: "the chip refuses",
    Reason.NO_LEASE: "no short timer in the chip",
}

LIMIT_REASONS: dict[str, str] = {
    LimitReason.CONFIGURED: "as configured",
    LimitReason.CELL_HIGH: "a cell is high",
    LimitReason.CELL_LOW: "a cell is low",
    LimitReason.TOO_COLD: "too cold",
    LimitReason.TOO_HOT: "too hot",
    LimitReason.BOARD_HOT: "the board is hot",
    LimitReason.FET_OPEN: "its FET is open",
    LimitReason.BODY_DIODE: "the other FET is open",
    LimitReason.GAUGE_REQUEST: "the gauge's request",
    LimitReason.CHIP_FAULT: "the chip reports a fault",
    LimitReason.NO_DATA: "no fresh reading",
    LimitReason.IMPLAUSIBLE: "implausible readings",
    LimitReason.SENSOR_FAULT: "a sensor has failed",
    LimitReason.RECOVERING: "climbing back",
    LimitReason.FLOAT: "floating",
}


def cleared(name: str, message: str) -> str:
    """The event of a cleared alarm repeats the alarm's message, which is no longer true."""
    return f"{name} cleared: {message}" if message == ENDED_BY_RESTART else f"{name} cleared (was: {message})"


def shown_state(state: str, cell_reasons: Iterable[str]) -> str:
    """A dry run that would bleed is published as `paused`, but `bmsd resume` does not end it."""
    return DRY_RUN if state == "paused" and Reason.DRY_RUN in cell_reasons else state
