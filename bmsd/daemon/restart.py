"""What a start takes over from the run before: the saved state, and the event log's loose ends."""

from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import Any

import structlog

from bmsd.battery.alarms import Event
from bmsd.battery.counters import Totals
from bmsd.controller import Controller
from bmsd.report.payloads import EventPayload
from bmsd.report.wording import ENDED_BY_RESTART

from .store.lifetime import totals_in

__all__ = ["STOPPED", "loose_ends", "restore", "started"]

STOPPED = Event("notice", "stopped", "info", "bmsd has stopped watching this pack")
_CUT_SHORT = (
    "the run before ended without a stop, by a crash or a power cut. Its last minutes are not recorded"
)


def restore(controller: Controller, saved: dict[str, Any] | None, pack: str) -> Totals:
    """Returns the saved totals, which are taken even if the rest makes no sense."""
    if saved is None:
        return Totals()
    try:
        totals = totals_in(saved.get("totals"))
    except ValueError:
        totals = Totals()
    try:
        controller.restore(saved)
    except ValueError as error:
        structlog.get_logger(pack=pack).warning(
            "the saved state makes no sense, and is not used", error=repr(error)
        )
        controller.counters.restore(totals)
    return totals


def started(simulated: bool, dry_run: bool) -> Event:
    message = f"bmsd {version('bmsd')} is watching this {'simulated ' if simulated else ''}pack"
    return Event("notice", "started", "info", f"{message}, in a dry run" if dry_run else message)


def loose_ends(stored: Sequence[EventPayload], live: Iterable[EventPayload]) -> list[Event]:
    """Events that close what the run before left open. `live` are this run's so far."""
    live = list(live)
    before = [event for event in stored if event not in live]
    kinds = {event["name"]: event["kind"] for event in before if event["kind"].startswith("alarm_")}
    spoken_of = {event["name"] for event in live}
    events = [
        Event("alarm_cleared", name, "info", ENDED_BY_RESTART)
        for name, kind in kinds.items()
        if kind == "alarm_raised" and name not in spoken_of
    ]
    runs = [event["name"] for event in before if event["name"] in ("started", "stopped")]
    if runs[-1:] == ["started"]:
        events.insert(0, Event("notice", "unclean_stop", "warning", _CUT_SHORT))
    return events
