"""The two outputs that every pack has whatever the configuration says: its history and its log."""

import asyncio
from collections.abc import Sequence

import structlog

from bmsd.balancing.reasons import State
from bmsd.outputs.base import Output, PackState
from bmsd.report.wording import DRY_RUN, cleared, shown_state
from bmsd_drivers import Flag

from .store import Store
from .store.history import Downsampler

__all__ = ["HistoryOutput", "LogOutput"]


class HistoryOutput(Output):
    """Leaves rows and events with the store, which writes them at its next flush."""

    def __init__(self, store: Store, pack: str, interval_s: float) -> None:
        self._store = store
        self._pack = pack
        self._downsampler = Downsampler(interval_s)

    def set_interval(self, interval_s: float) -> None:
        self._store.add(self._pack, self._downsampler.finish(), ())
        self._downsampler = Downsampler(interval_s)

    def offer(self, state: PackState) -> None:
        row = self._downsampler.add(state.time_s, state.decision, state.payload["soc_pct"])
        self._store.add(state.pack.name, row, state.events)

    async def run(self) -> None:
        try:
            await asyncio.Event().wait()
        finally:
            self._store.add(self._pack, self._downsampler.finish(), ())

    def flags(self, pack: str) -> Sequence[Flag]:
        return self._store.flags


class LogOutput(Output):
    """A line for each event, and for each change in the state of balancing."""

    def __init__(self, pack: str) -> None:
        self._log = structlog.get_logger(pack=pack)
        self._previous: State | None = None
        self._logged: str | None = None

    def offer(self, state: PackState) -> None:
        for event in state.events:
            kind, name, message = event["kind"], event["name"], event["message"]
            text = cleared(name, message) if kind == "alarm_cleared" else message
            getattr(self._log, event["level"])(text, kind=kind, name=name)
        decision = state.decision
        # A single bad sample blocks too, but is not worth a line; a block that lasts has its alarm.
        is_first_block = decision.state == "blocked" and self._previous != "blocked"
        self._previous = decision.state
        shown = shown_state(decision.state, decision.reasons)
        if shown != self._logged and not is_first_block:
            self._logged = shown
            summary = decision.summary
            self._log.info(summary if shown == DRY_RUN else f"balancing is {shown}: {summary}")
