"""What every output is given, and what it has to do."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bmsd.controller import Controller, Decision
from bmsd.report.feed import Feed
from bmsd.report.history import Archive
from bmsd.report.payloads import EventPayload, StatePayload
from bmsd.settings.pack import PackSettings
from bmsd_drivers import Clock, Flag

__all__ = ["Context", "Output", "PackState", "RunningPack"]


@dataclass(frozen=True, slots=True)
class PackState:
    """One poll of one pack. Every output gets the same object, and may keep it but not change it."""

    pack: PackSettings
    time_s: float  # on the pack's own monotonic clock, which runs fast for a simulated pack
    decision: Decision
    payload: StatePayload  # the decision as JSON, rounded
    events: tuple[EventPayload, ...]  # what happened at this poll, the chip link's events included


@dataclass(frozen=True, slots=True)
class RunningPack:
    """A pack as an output knows it between polls."""

    settings: PackSettings
    feed: Feed  # the latest payload, the recent events, and whether they are fresh
    controller: Controller  # for commands only, and only from the event loop
    clock: Clock


@dataclass(frozen=True, slots=True)
class Context:
    """What the daemon lends to an output."""

    packs: Sequence[RunningPack]  # those that it hears, in the configuration's order
    state_dir: Path
    dry_run: bool
    history: Callable[[str, float], Sequence[Any]]  # a pack's rows for the last hours; it blocks
    archive: Archive | None = None  # any part of a pack's history, and its events


class Output:
    """Somewhere that states go. Override what you need.

    The daemon builds it as `YourOutput(settings, context)`, which must do no I/O. All its methods run on
    the event loop that polls the packs, so none may block (safety rule 6): `offer` leaves things in a
    bounded buffer, and `run` does the waiting. An exception from any of them costs the `output_failed`
    alarm, and touches neither control nor the other outputs.
    """

    @classmethod
    def check(cls, settings: Any, packs: Sequence[PackSettings]) -> None:
        """Before the daemon starts, and in `bmsd check`: raise InputError if this could never work."""

    @classmethod
    def describe(cls, settings: Any, packs: Sequence[PackSettings]) -> Iterable[str]:
        """Lines for `bmsd check` to print, once `check` has passed."""
        return ()

    @classmethod
    async def retire(cls, settings: Any, pack: str) -> bool:
        """Take back what stays published of a pack that no longer runs. Raise RunError if that fails.

        Returns whether there was anything.
        """
        return False

    def follow(self, context: Context) -> bool:
        """A reload has changed the packs, but not this output's settings. False has it built anew."""
        return False

    def offer(self, state: PackState) -> None:
        """A pack has been polled, and its mask is written. A silent chip is polled too."""

    async def run(self) -> None:
        """Work until cancelled, which comes after the masks are cleared. If it ends, it is called again."""
        await asyncio.Event().wait()

    def flags(self, pack: str) -> Sequence[Flag]:
        """Asked at each poll: the troubles that stand as this pack's alarms. They change no limit or mask."""
        return ()

    def status(self, pack: str) -> str | None:
        """A few words for `systemctl status` while something is amiss, such as "no broker"."""
        return None
