"""Strategy, scheduler and guard in a row, and the explanation of what came of it."""

from collections.abc import Sequence
from dataclasses import dataclass

from bmsd.battery.estimator import Estimate
from bmsd.battery.extremes import Extremes
from bmsd.battery.plausibility import Checked
from bmsd.battery.sample import Sample
from bmsd.settings.balancing import HOST_IDLE, NEED_GATE, StrategyName
from bmsd.settings.pack import Pack
from bmsd_drivers import Capabilities, Flag, Reading, cells_of, mask_of

from .board import Board
from .guard import Conditions, guard, objection
from .manual import Manual
from .reasons import Hold, Reason, State
from .scheduler import Scheduler
from .strategies import make_strategy
from .strategies.base import Plan
from .thermostat import Thermostat

CONFIRM_S, CONFIRM_POLLS = 5.0, 3  # a chip has this long to follow a new mask
BURST_SHARE, BURST_POLLS = 0.002, 10  # between clean readings: at most this of the capacity; at least these
CLEARLY_LOWEST_V = 0.015


@dataclass(frozen=True, slots=True)
class Balance:
    mask: int  # what to write to the chip
    charge: bool  # what to tell the charger gate, if there is one
    state: State
    summary: str
    reasons: Sequence[Reason]
    budgets_mah: Sequence[float] | None = None
    hold: Hold | None = None


class _Stopwatch:
    """Tells when something has gone on for long enough, in seconds and in polls alike."""

    def __init__(self) -> None:
        self._since_s, self._polls = 0.0, 0

    def exceeds(self, going_on: object, time_s: float, seconds: float, polls: int) -> bool:
        self._polls = self._polls + 1 if going_on else 0
        if self._polls == 1:
            self._since_s = time_s
        return self._polls >= polls and time_s - self._since_s >= seconds


class Balancer:
    def __init__(self, pack: Pack, dry_run: bool = False) -> None:
        self.pack = pack
        self.paused = False  # by the user
        self.manual: Manual | None = None  # takes the strategy's place until it is done
        self.flags: tuple[Flag, ...] = ()
        self._dry_run = dry_run
        self._scheduler, self._thermostat = Scheduler(), Thermostat(pack.balancing)
        self._blind, self._unconfirmed, self._unasked = _Stopwatch(), _Stopwatch(), _Stopwatch()
        self._mask = 0
        self._emptiest = -1  # all of them, until a clean reading tells
        self._clean_v: Sequence[float] = [0.0] * pack.cells
        self.hold: Hold | None = Hold(Reason.NO_DATA, "there is no reading yet")
        self._plan: Plan | None = None
        self._wanted = 0
        bleed_a = pack.limits.cell_full_v / pack.balancing.bleed_resistance_ohm
        self._burst_s = BURST_SHARE * pack.capacity_ah * 3600 / bleed_a
        self.use(pack.balancing.strategy)

    def use(self, name: StrategyName) -> None:
        self.strategy_name, self.strategy = name, make_strategy(name, self.pack)

    def start(self, manual: Manual) -> str | None:
        """Bleed by hand. Returns why not, where that is known already; the guard has the last word anyway."""
        for cell in manual.left_s:
            if not 1 <= cell <= self.pack.cells:
                return f"there is no cell {cell}; the pack has {self.pack.cells}"
        if self.hold:
            return self.hold.message
        if lowest := mask_of(manual.left_s) & _lowest(self._clean_v):
            return f"the emptiest cell is never bled, and that is {_named(lowest)}"
        self.manual, self._emptiest = manual, _lowest(self._clean_v)
        return None

    @property
    def charge_on_doubt(self) -> bool:
        """A strategy that ends the charge itself cannot do so blind."""
        return self.strategy_name not in NEED_GATE

    def decide(
        self,
        time_s: float,
        checked: Checked,
        seen: Extremes,
        known: tuple[Sample, Estimate] | None,
        can: Capabilities,
    ) -> Balance:
        reading, rules = checked.reading, self.pack.balancing
        heat = self._thermostat.update(seen)
        plan = self._make_plan(*known, can.bleed_duty) if known else None
        confirmed = (reading and reading.bleeding) or 0
        flags = reading.flags if reading else ()
        now = Conditions(
            seen, checked.doubts, flags, heat, can.lease_s, self._emptiest, confirmed | self._mask
        )
        on_request = Hold(Reason.PAUSED, "paused on request") if self.paused else None
        hold = self.hold = objection(now, rules) or on_request
        if self.strategy_name in HOST_IDLE and not self.manual:
            self._mask, self.flags = 0, ()
            return self._watch(reading, confirmed)
        if not (plan and reading and seen.highest_v):
            assert hold
            self._mask = 0
            reasons = [hold.reason] * self.pack.cells
            return Balance(0, self.charge_on_doubt, hold.state, hold.message, reasons, hold=hold)

        refusal = self._check_the_chip_follows(time_s, reading, confirmed)
        board = Board.of(self.pack, seen.highest_v)
        chosen = (
            0 if hold else self._scheduler.pick(time_s, plan.demand, self._wanted & ~self._emptiest, board)
        )
        burst_s = min(self.strategy.measure_every_s, self._burst_s)
        measuring = self._blind.exceeds(reading.distorted, time_s, burst_s, BURST_POLLS)
        self._mask = guard(0 if measuring or self._dry_run else chosen, now, rules, board)
        return self._explain(plan, hold or refusal, chosen, confirmed, measuring)

    def _make_plan(self, sample: Sample, estimate: Estimate, duty: float) -> Plan:
        if not sample.distorted:
            self._clean_v = sample.cells_v
            self._emptiest = self._find_emptiest(sample.cells_v, estimate)
        plan = self.strategy.plan(sample, estimate)
        if self.manual:
            by_hand = self.manual.plan(
                sample, self._emptiest, self.pack.balancing.bleed_resistance_ohm / duty
            )
            if self.manual.left_s:
                plan = Plan(by_hand.demand, by_hand.reasons, by_hand.summary, plan.charge, plan.budgets_mah)
            else:
                self.manual = None
        if plan is not self._plan:
            self._plan = plan
            self._wanted = mask_of(cell for cell, demand in enumerate(plan.demand, 1) if demand > 0)
        return plan

    def _find_emptiest(self, cells_v: Sequence[float], estimate: Estimate) -> int:
        """By voltage. Under `soc`, by charge, since on a plateau the lowest voltage is mostly ADC offset."""
        if not (self.strategy.by_charge and estimate.cells_soc) or self.manual:
            return _lowest(cells_v)
        lowest = sorted(cells_v)[:2]
        return _lowest(estimate.cells_soc) | (
            _lowest(cells_v) if lowest[-1] - lowest[0] > CLEARLY_LOWEST_V else 0
        )

    def _check_the_chip_follows(self, time_s: float, reading: Reading, confirmed: int) -> Hold | None:
        unasked = confirmed & ~self._mask
        self.flags = ()
        if self._unasked.exceeds(unasked, time_s, CONFIRM_S, CONFIRM_POLLS):
            self.flags = (Flag("bleeding_unasked", f"the chip bleeds {_named(unasked)}, unasked"),)
        silent = self._unconfirmed.exceeds(self._mask and not confirmed, time_s, CONFIRM_S, CONFIRM_POLLS)
        if self._mask and not confirmed and (reading.withheld or silent):
            return Hold(Reason.CHIP_REFUSES, reading.withheld or "the chip does not confirm that it bleeds")
        return None

    def _explain(
        self, plan: Plan, hold: Hold | None, chosen: int, confirmed: int, measuring: bool
    ) -> Balance:
        reasons = list(plan.reasons)
        state: State = "active" if self._wanted & ~self._emptiest else "idle"
        summary, waiting, starting = plan.summary, Reason.WAITING_TURN, Reason.STARTING
        if hold:
            state, summary, waiting, starting = hold.state, hold.message, hold.reason, hold.reason
            if state == "blocked" and hold.reason != Reason.CHIP_REFUSES:
                reasons = [hold.reason] * len(reasons)
        elif self._dry_run and chosen:
            state, summary, starting = "paused", f"dry run; would bleed {_named(chosen)}", Reason.DRY_RUN
        elif measuring:
            starting = Reason.MEASURING
        for mask, reason in (
            (self._wanted & ~chosen, waiting),
            (self._wanted & self._emptiest, Reason.LOWEST),
            (chosen, starting),
            (confirmed, Reason.BLEEDING),
        ):
            for cell in cells_of(mask) if mask else ():
                reasons[cell - 1] = reason
        return Balance(self._mask, plan.charge, state, summary, reasons, plan.budgets_mah, hold)

    def _watch(self, reading: Reading | None, confirmed: int) -> Balance:
        """`chip` and `off`: the host asks for nothing, so there is nothing to guard, only to report."""
        off = self.strategy_name == "off"
        reasons = [
            Reason.OFF if off else Reason.CHIP_DECIDES if reading else Reason.NO_DATA
        ] * self.pack.cells
        for cell in cells_of(confirmed):
            reasons[cell - 1] = Reason.BLEEDING
        if off:
            return Balance(0, True, "off", "balancing is off", reasons)
        if not reading:
            return Balance(0, True, "blocked", "there is no reading", reasons)
        busy = reading.gauge.balancing if reading.bleeding is None and reading.gauge else bool(confirmed)
        summary = {True: "is balancing", False: "is not balancing", None: "does not tell when it balances"}[
            busy
        ]
        return Balance(0, True, "active" if busy else "idle", f"the chip {summary}", reasons)


def _lowest(values: Sequence[float]) -> int:
    least = min(values)
    if values.count(least) == 1:
        return 1 << values.index(least)
    return mask_of(cell for cell, value in enumerate(values, 1) if value == least)


def _named(mask: int) -> str:
    cells = cells_of(mask)
    return f"cell{'s' * (len(cells) > 1)} {', '.join(map(str, cells[:12]))}{'...' * (len(cells) > 12)}"
