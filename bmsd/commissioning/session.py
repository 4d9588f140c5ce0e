"""The board, the user and the report, as the steps see them.

Every mask comes from the controller, and polling goes on while the user is asked, so the guard never rests.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from statistics import fmean

from bmsd.balancing.manual import Manual
from bmsd.battery.alarms import Event
from bmsd.chips import CHIPS
from bmsd.controller import Decision
from bmsd.daemon.loop import PackLoop
from bmsd.errors import RefusedError
from bmsd.settings.pack import PackSettings
from bmsd_drivers import Capabilities, Driver, Reading, cells_of, mask_of

from .report import Report
from .user import Question, User

__all__ = ["Bleed", "InterruptError", "NotTriedError", "Session", "hands_off"]

POLL_S = 1.0
PATIENCE_S = 10.0  # for a first reading, and for the guard's objection to clear
CONFIRM_S = 5.0  # for the chip to show a mask
LONGEST_BLEED_S = 120.0  # in case the user has walked away
_PAUSES_IN_A_POLL = 4  # where reading pauses a bleed, a meter needs time to settle in between
LOWEST = "bmsd never bleeds the lowest cell"


class InterruptError(Exception):
    """The run is to end here."""


class NotTriedError(Exception):
    """The controller does not allow this bleed, for the reason given."""


@dataclass(frozen=True, slots=True)
class Bleed:
    """One cell's trial."""

    cell: int
    manual: Manual
    until_s: float


class Session:
    def __init__(self, pack: PackSettings, user: User, driver: Driver | None = None) -> None:
        self.pack = pack
        self._user = user
        self.report = Report(pack)
        self.family = CHIPS[pack.chip]
        self.chip_steps = self.family.load_steps()(pack)
        self.loop = PackLoop(hands_off(pack), driver)
        self.loop.listener = self._hear
        self.driver = self.loop.hardware.driver
        self.clock = self.loop.clock
        self.events: list[Event] = []
        self.decision: Decision | None = None  # the last
        self.untried: dict[int, str] = {}  # why a cell's bit could not be set
        self._has_bled = False
        self._polled_s = -self.loop.pack.poll_interval_s
        self._has_waited = False  # for the objection that stands now

    @property
    def capabilities(self) -> Capabilities:
        return self.loop.hardware.capabilities

    @property
    def reading(self) -> Reading | None:
        """The last one, with the values that the controller does not believe."""
        return self.loop.hardware.reading

    @property
    def objection(self) -> str | None:
        """Why nothing may bleed at present."""
        hold = self.loop.controller.balancer.hold
        if hold:
            return hold.message
        return next((flag.message for flag in self.loop.hardware.flags), None)

    def _hear(self, decision: Decision, events: list[Event]) -> None:
        self.decision = decision
        self.events += events

    def tell(self, text: str) -> None:
        if self.report.interrupted:
            raise InterruptError
        self._user.tell(text)

    async def poll(self) -> Decision:
        if self.report.interrupted:
            raise InterruptError
        self._polled_s = max(self._polled_s + self.loop.pack.poll_interval_s, self.clock.now())
        return await self.loop.poll(self._polled_s)

    async def poll_until(self, done: Callable[[], object], seconds: float) -> bool:
        """Poll at least once. False if the time ran out."""
        await self.poll()
        deadline_s = self.clock.now() + seconds
        while not done():
            if self.clock.now() >= deadline_s:
                return False
            await self.poll()
        return True

    async def mean(self, value: Callable[[Reading], float | None], polls: int) -> float | None:
        """Of believed values measured from now on. None if any is missing."""
        if self.reading and self.reading.age_s > POLL_S:
            await self.poll_until(lambda: False, self.reading.age_s)
        values = []
        for _ in range(polls):
            believed = (await self.poll()).reading
            each = value(believed) if believed and not believed.distorted else None
            if each is None:
                return None
            values.append(each)
        return fmean(values)

    async def ask(self, question: Question, each_poll: Callable[[], None] = lambda: None) -> float | None:
        asking = asyncio.ensure_future(self._user.ask(question))
        try:
            while not asking.done():
                await self.poll()
                each_poll()
        finally:
            asking.cancel()
        self.report.answers.append((question, asking.result()))
        return asking.result()

    def renew(self, renews: bool) -> None:
        """Whether a bleed's lease is renewed. The guard can stop it either way."""
        if renews != self.driver.renews:
            self.driver.note(f"renews {renews:d}")
            self.driver.renews = renews

    def is_confirmed(self, bleed: Bleed) -> bool:
        """The chip says that this cell bleeds, and no other."""
        return self.reading is not None and self.reading.bleeding == mask_of([bleed.cell])

    def why_stopped(self, bleed: Bleed) -> str | None:
        """Why the controller no longer asks for it."""
        if bleed.manual.ended:
            return (
                LOWEST if self.clock.now() < bleed.until_s else f"no answer came within {LONGEST_BLEED_S:g} s"
            )
        return self.objection

    @contextlib.asynccontextmanager
    async def bleeding(self, cell: int) -> AsyncIterator[Bleed]:
        """Ask the controller for this cell, from the next poll on. Raises NotTriedError."""
        controller = self.loop.controller
        if not controller.ready_to_bleed:
            patience_s = 0.0 if self._has_waited else PATIENCE_S
            await self.poll_until(lambda: controller.ready_to_bleed, patience_s)
        self._has_waited = not controller.ready_to_bleed
        until_s = self.clock.now() + LONGEST_BLEED_S
        try:
            manual = controller.bleed([cell], 2 * LONGEST_BLEED_S, until_s=until_s)  # so `until_s` ends it
        except RefusedError as error:
            is_spared = error.for_now and not self.objection
            raise NotTriedError(LOWEST if is_spared else str(error)) from None
        self._has_bled = True
        try:
            yield Bleed(cell, manual, until_s)
        finally:
            self.renew(True)
            controller.pause()  # which ends a bleed by hand
            controller.resume()
            await self.loop.hardware.write(0, charge=True)
        await self.poll_until(lambda: self.is_quiet, CONFIRM_S)

    async def still_bleeding(self) -> list[int]:
        """The chip's own word, once every bleed has been ended. It is asked after an interruption too."""
        if not self._has_bled:
            return []
        deadline_s = self.clock.now() + CONFIRM_S
        while self.reading and self.reading.bleeding and self.clock.now() < deadline_s:
            await self.loop.poll(self.clock.now() + POLL_S)
        return list(cells_of(self.reading.bleeding or 0)) if self.reading else []

    @property
    def is_quiet(self) -> bool:
        return self.reading is not None and not (self.reading.bleeding or self.reading.distorted)


def hands_off(pack: PackSettings) -> PackSettings:
    """These settings with no strategy of the host's, no charger gate and no writes to the chip's own."""
    pack = pack.for_commissioning()
    strategy = "chip" if pack.balancing.strategy == "chip" else "off"
    changes = {"strategy": strategy, "charge_fet_gate": False, "gpio_gate": None}
    balancing = pack.balancing.model_copy(update=changes)
    poll_s = max(POLL_S, _PAUSES_IN_A_POLL * pack.driver().capabilities.bleed_pause_s)
    return pack.model_copy(update={"balancing": balancing, "poll_interval_s": poll_s})
