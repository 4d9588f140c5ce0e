"""Strategy, scheduler and guard in a row, and the explanation of what came of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bmsd.battery.estimation import Estimate
from bmsd.battery.extremes import Extremes
from bmsd.battery.plausibility import Checked
from bmsd.battery.sample import Sample
from bmsd.settings.balancing import HOST_IDLE, NEED_GATE, StrategyName
from bmsd.settings.pack import Pack
from bmsd_drivers import Capabilities, Flag, Reading, cells_of, mask_of

from ._feedback import Feedback, Stopwatch
from ._wording import name_cells
from .bleed_limits import BleedLimits
from .guard import Conditions, guard, objection
from .manual import Manual
from .reasons import Hold, Reason, State
from .scheduler import Scheduler
from .strategies import make_strategy
from .strategies.base import Plan
from .thermostat import Thermostat

# Where bleeding distorts the readings, it comes in bursts with a clean reading between them.
BURST_SHARE = 0.002  # of the capacity: the most that one burst takes from a cell
BURST_POLLS = 10  # a burst lasts this many polls even so, or a slow poll would leave no time to bleed
CLEARLY_LOWEST_V = 0.015  # a cell this far under all others is not there by ADC offset alone

_EVERY_CELL = -1  # as a mask
_PAUSED_ON_REQUEST = Hold(Reason.PAUSED, "paused on request")


@dataclass(frozen=True, slots=True)
class Balance:
    """What to bleed at this poll, and why."""

    mask: int  # what to write to the chip
    charge: bool  # what to tell the charger gate, if there is one
    state: State
    summary: str
    reasons: Sequence[Reason]  # per cell
    budgets_mah: Sequence[float] | None = None  # per cell, where the strategy keeps budgets
    hold: Hold | None = None  # why nothing bleeds


class Balancer:
    """Turns each checked reading into a mask.

    The strategy, or a bleed by hand, says which cells hold too much. The scheduler picks those whose turn
    it is, and the guard has the last word. Commands reach it through `Controller`, which checks them.
    """

    def __init__(self, pack: Pack, dry_run: bool = False) -> None:
        self.pack = pack
        self.paused = False  # by the user
        self.manual: Manual | None = None  # takes the strategy's place until it is done
        self.flags: tuple[Flag, ...] = ()  # to be raised as alarms
        self._dry_run = dry_run
        self._scheduler = Scheduler()
        self._thermostat = Thermostat(pack.balancing)
        self._feedback = Feedback()
        self._distortion = Stopwatch(BURST_POLLS)
        self._objection: Hold | None = Hold(Reason.NO_DATA, "there is no reading yet")
        self._asked = 0  # the last mask given out
        self._emptiest = _EVERY_CELL  # until a clean reading tells
        self._lowest = _EVERY_CELL  # by voltage, at the last clean reading
        self._plan: Plan | None = None
        self._wanted = 0  # the cells with a demand in that plan
        self._burst_s = _burst_s(pack)
        self.use(pack.balancing.strategy)

    def reconfigure(self, pack: Pack, strategy: StrategyName) -> None:
        """A pause, by the user or for heat, stays; so do the cells that the same strategy had chosen."""
        before, plan = self.strategy_name, self.strategy.dump()
        self.pack = pack
        self._thermostat.settings = pack.balancing
        self._burst_s = _burst_s(pack)
        self.use(strategy)
        if strategy == before:
            self.strategy.restore(plan)
        if strategy == "chip":  # the host has no say
            self.paused = False
            self.manual = None

    def use(self, name: StrategyName) -> None:
        """Start this strategy afresh."""
        self.strategy_name = name
        self.strategy = make_strategy(name, self.pack)

    @property
    def hold(self) -> Hold | None:
        """Why nothing may bleed: the guard's objection at the last poll, or else the user's pause."""
        if self._objection:
            return self._objection
        if self.paused:
            return _PAUSED_ON_REQUEST
        return None

    @hold.setter
    def hold(self, hold: Hold | None) -> None:
        self._objection = hold

    @property
    def charge_on_doubt(self) -> bool:
        """Whether to charge on without cell voltages. A strategy that has to end the charge cannot."""
        return self.strategy_name not in NEED_GATE

    def why_not_now(self, cells: Sequence[int]) -> str | None:
        """Why these cells cannot be bled by hand at present, as far as the last poll tells."""
        if self.hold:
            return self.hold.message
        emptiest = mask_of(cells) & self._lowest
        if emptiest:
            return f"the emptiest cell is never bled, and that is {name_cells(emptiest)}"
        return None

    def start(self, manual: Manual) -> str | None:
        """Bleed by hand. Returns why not, where that is known already; the guard has the last word anyway."""
        cells = list(manual.left_s)
        why_not = why_no_such_cells(cells, self.pack) or self.why_not_now(cells)
        if why_not:
            return why_not
        self.manual = manual
        self._emptiest = self._lowest
        return None

    def decide(
        self,
        time_s: float,
        checked: Checked,
        extremes: Extremes,
        estimated: tuple[Sample, Estimate] | None,
        capabilities: Capabilities,
    ) -> Balance:
        """One poll. `estimated` is None unless every cell's voltage is believed."""
        reading, settings = checked.reading, self.pack.balancing
        plan = None
        if estimated:
            sample, estimate = estimated
            plan = self._make_plan(sample, estimate, capabilities.bleed_duty)
        confirmed = _confirmed(reading)
        conditions = Conditions(
            extremes=extremes,
            doubts=checked.doubts,
            chip_flags=reading.flags if reading else (),
            heat=self._thermostat.update(extremes),
            lease_s=capabilities.lease_s,
            emptiest=self._emptiest,
            live=confirmed | self._asked,
        )
        self._objection = objection(conditions, settings)

        if self.strategy_name in HOST_IDLE and not self.manual:
            self._asked = 0
            self.flags = ()
            return self._report_only(reading)
        if plan is None or reading is None or extremes.highest_v is None:
            self._asked = 0
            return self._without_voltages()

        self.flags = self._feedback.flags(time_s, self._asked, confirmed)
        self.flags += self._feedback.partial_refusal(time_s, self._asked, confirmed, self._wanted)
        refusal = self._feedback.refusal(time_s, self._asked, confirmed, reading.withheld)
        limits = BleedLimits.of(self.pack, extremes.highest_v, capabilities.bleed_spacing)
        chosen = 0
        if not self.hold:
            chosen = self._scheduler.pick(time_s, plan.demand, self._wanted & ~self._emptiest, limits)
        burst_s = min(self.strategy.measure_every_s, self._burst_s)
        measuring = self._distortion.has_lasted(reading.distorted, time_s, burst_s)
        if measuring or self._dry_run:
            self._asked = 0
        else:
            self._asked = guard(chosen, conditions, settings, limits)
        return self._explain(plan, self.hold or refusal, chosen, confirmed, measuring)

    def _make_plan(self, sample: Sample, estimate: Estimate, duty: float) -> Plan:
        """The strategy's plan. A bleed by hand replaces its cells, but not its word on the charger."""
        if not sample.distorted:
            self._lowest = _lowest(sample.cells_v)
            self._emptiest = self._find_emptiest(sample.cells_v, estimate)
        plan = self.strategy.plan(sample, estimate)
        if self.manual:
            bleed_ohm = self.pack.balancing.bleed_resistance_ohm / duty
            by_hand = self.manual.plan(sample, self._emptiest, bleed_ohm)
            if self.manual.left_s:
                plan = replace(by_hand, charge=plan.charge, budgets_mah=plan.budgets_mah)
            else:
                self.manual = None
        if plan is not self._plan:
            self._plan = plan
            self._wanted = mask_of(cell for cell, demand in enumerate(plan.demand, 1) if demand > 0)
        return plan

    def _find_emptiest(self, cells_v: Sequence[float], estimate: Estimate) -> int:
        """By voltage. Under `soc`, by charge, since on a plateau the lowest voltage is mostly ADC offset."""
        neediest = _neediest(estimate)
        if self.manual or not self.strategy.by_charge or not neediest:
            return self._lowest
        lowest_two_v = sorted(cells_v)[:2]
        if lowest_two_v[-1] - lowest_two_v[0] > CLEARLY_LOWEST_V:
            return neediest | self._lowest
        return neediest

    def _explain(
        self, plan: Plan, hold: Hold | None, chosen: int, confirmed: int, measuring: bool
    ) -> Balance:
        """Put the state and each cell's reason to the mask. `chosen` is the scheduler's pick."""
        state: State = "active" if self._wanted & ~self._emptiest else "idle"
        summary = plan.summary
        reasons = list(plan.reasons)
        if_waiting = Reason.WAITING_TURN
        if_chosen = Reason.STARTING
        if hold:
            state = hold.state
            summary = hold.message
            if_waiting = if_chosen = hold.reason
            if state == "blocked" and hold.reason != Reason.CHIP_REFUSES:
                reasons = [hold.reason] * self.pack.cells
        elif self._dry_run and chosen:
            state = "paused"
            summary = f"dry run; would bleed {name_cells(chosen)}"
            if_chosen = Reason.DRY_RUN
        elif measuring:
            if_chosen = Reason.MEASURING

        # Where a cell is in several of these, the last one counts.
        _mark(reasons, self._wanted, if_waiting)
        _mark(reasons, self._wanted & self._emptiest, Reason.LOWEST)
        _mark(reasons, chosen, if_chosen)
        if not hold:
            _mark(reasons, self._feedback.refused, Reason.CHIP_REFUSES)
        _mark(reasons, confirmed, Reason.BLEEDING)
        return Balance(self._asked, plan.charge, state, summary, reasons, plan.budgets_mah, hold)

    def _without_voltages(self) -> Balance:
        hold = self.hold
        assert hold  # the guard objects whenever a voltage is missing
        reasons = [hold.reason] * self.pack.cells
        return Balance(0, self.charge_on_doubt, hold.state, hold.message, reasons, hold=hold)

    def _report_only(self, reading: Reading | None) -> Balance:
        """`chip` and `off`: the host asks for nothing, so there is nothing to guard."""
        state: State
        if self.strategy_name == "off":
            state, summary, reason = "off", "balancing is off", Reason.OFF
        elif reading is None:
            state, summary, reason = "blocked", "there is no reading", Reason.NO_DATA
        else:
            state, summary = _describe_chip(reading)
            reason = Reason.CHIP_DECIDES
        reasons = [reason] * self.pack.cells
        _mark(reasons, _confirmed(reading), Reason.BLEEDING)
        return Balance(mask=0, charge=True, state=state, summary=summary, reasons=reasons)


def why_no_such_cells(cells: Sequence[int], pack: Pack) -> str | None:
    """Names the first of these numbers that is not one of the pack's cells."""
    for cell in cells:
        if not 1 <= cell <= pack.cells:
            return f"there is no cell {cell}; the pack has {pack.cells}"
    return None


def _burst_s(pack: Pack) -> float:
    bleed_a = pack.limits.cell_full_v / pack.balancing.bleed_resistance_ohm
    return BURST_SHARE * pack.capacity_ah * 3600 / bleed_a


def _confirmed(reading: Reading | None) -> int:
    """The cells that the chip says are bleeding."""
    if reading is None or reading.bleeding is None:
        return 0
    return reading.bleeding


def _describe_chip(reading: Reading) -> tuple[State, str]:
    """The state of a chip that balances by itself. A gauge may tell that it does, but not which cells."""
    if reading.bleeding is None and reading.gauge:
        if reading.gauge.balancing is None:
            return "idle", "the chip does not tell when it balances"
        is_balancing = reading.gauge.balancing
    else:
        is_balancing = bool(reading.bleeding)
    if is_balancing:
        return "active", "the chip is balancing"
    if reading.withheld:
        return "idle", f"the chip is not balancing: {reading.withheld}"
    return "idle", "the chip is not balancing"


def _mark(reasons: list[Reason], mask: int, reason: Reason) -> None:
    if mask:
        for cell in cells_of(mask):
            reasons[cell - 1] = reason


def _neediest(estimate: Estimate) -> int:
    """The mask of the cell that was furthest from full at the top; failing that, of the lowest SOC."""
    if estimate.evidence and estimate.evidence.neediest is not None:
        return 1 << estimate.evidence.neediest
    if estimate.cells_soc:
        return _lowest(estimate.cells_soc)
    return 0


def _lowest(values: Sequence[float]) -> int:
    """The mask of the cells that share the least value."""
    least = min(values)
    if values.count(least) == 1:  # the usual case, and much the quicker on a long chain
        return 1 << values.index(least)
    return mask_of(cell for cell, value in enumerate(values, 1) if value == least)
