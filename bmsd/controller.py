"""One pack's whole logic: a time and a reading go in, a decision comes out.

There is no I/O, clock or logging inside it, so `run`, `simulate` and `replay` share every line.
"""

import contextlib
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from bmsd.balancing._wording import name_cells
from bmsd.balancing.balancer import Balance, Balancer, why_no_such_cells
from bmsd.balancing.bleed_limits import BleedLimits
from bmsd.balancing.guard import lease_objection
from bmsd.balancing.manual import Manual
from bmsd.balancing.reasons import Hold
from bmsd.balancing.switching import why_not_switch
from bmsd.battery.alarms import Alarm, Alarms, Event
from bmsd.battery.bleed_account import BleedAccount
from bmsd.battery.counters import Counters, Flow, Totals
from bmsd.battery.distortion import Distortion
from bmsd.battery.estimation import Estimate, StateEstimator
from bmsd.battery.extremes import Extremes
from bmsd.battery.health import CellHealth, Health
from bmsd.battery.learning import Learning
from bmsd.battery.limits import Limits
from bmsd.battery.plausibility import Checked, Plausibility, doubt
from bmsd.battery.sample import Sample
from bmsd.battery.saved import SavedState
from bmsd.battery.steering import Steering, needs_the_top
from bmsd.errors import RefusedError
from bmsd.settings.balancing import StrategyName
from bmsd.settings.pack import Pack
from bmsd_drivers import Capabilities, Flag, Reading, mask_of

_MOST_NOTICES = 100
_NO_CURRENT = Limits(charge_voltage_v=0.0, charge_current_a=0.0, discharge_current_a=0.0)
_RECONFIGURED = "the capacity, offsets or profile have changed, so the cells are learned afresh"


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision(Balance):
    """The whole result of one poll: what to bleed and why, and all that was concluded on the way.

    Nothing in it changes afterwards, so whoever reports it needs nothing else from the controller.
    """

    reading: Reading | None  # with what is not believed set to None
    extremes: Extremes
    voltage_v: float | None  # of the whole pack
    estimate: Estimate | None  # None when this reading's voltages were of no use
    alarms: Sequence[Alarm]  # those that stand
    limits: Limits
    events: Sequence[Event]  # what happened at this poll
    strategy: StrategyName = "off"
    paused: bool = False  # by the user
    health: Sequence[CellHealth] = ()  # per cell; the same object for as long as it does not change
    totals: Totals = field(default_factory=Totals)
    flow: Flow | None = None  # since the last reading; None when that is not known
    bled_ah: Sequence[float] = ()  # per cell, booked at this poll; empty for nothing
    capabilities: Capabilities = field(default_factory=lambda: Capabilities(cells=0))


@dataclass(frozen=True, slots=True)
class HandOver:
    """An unattended bleed that has been approved: the arguments for `Driver.hand_over`."""

    seconds: Sequence[float]  # per cell
    stop_v: float


class Controller:
    """One pack's logic, and the only door for commands.

    Call `step` once for each poll, and write the decision's `mask` and `charge` to the hardware. A command
    takes effect at the next step, or raises `RefusedError` and changes nothing.
    """

    def __init__(
        self,
        pack: Pack,
        capabilities: Capabilities,
        *,
        dry_run: bool = False,
        initial_soc: float | None = None,
        estimator: StateEstimator | None = None,
        steers: bool = True,
    ) -> None:
        """`initial_soc` is a guess for the built-in estimator. Another `estimator` takes its place.

        Where no charger could follow, as on a log, `steers=False` saves working the limits out: all are zero.
        """
        self.pack = pack
        self.capabilities = capabilities  # to be kept up to date: a driver refines them as it opens
        self._learning = Learning(pack, initial_soc, estimator)
        self._is_dry_run = dry_run
        self._steers = steers
        self.counters = Counters(pack.capacity_ah, pack.dead_band_a)
        self.balancer = Balancer(pack, dry_run)
        self._plausibility = Plausibility(pack)
        self._alarms = Alarms(pack)
        self._bled = BleedAccount()
        self._distortion = Distortion()
        self._steering = Steering(pack)
        self._highest_v: float | None = None  # at the last step
        self._distorted = False  # likewise
        self._pause: Hold | None = None  # the one last announced
        self._notices: deque[Event] = deque(maxlen=_MOST_NOTICES)  # of commands, for the next step to tell

    @property
    def estimator(self) -> StateEstimator:
        return self._learning.estimator

    @estimator.setter
    def estimator(self, estimator: StateEstimator) -> None:
        self._learning.estimator = estimator

    @property
    def health(self) -> Health:
        return self._learning.health

    @health.setter
    def health(self, health: Health) -> None:
        self._learning.health = health

    def step(
        self,
        time_s: float,
        reading: Reading | None,
        problem: str = "there is no reading",
        flags: Sequence[Flag] = (),
    ) -> Decision:
        """`problem` says why `reading` is None. `flags` are the host's own troubles, raised as alarms."""
        events = list(self._notices)
        self._notices.clear()
        if reading is None:
            checked = Checked(None, None, (doubt("link", problem),))
        else:
            checked = self._plausibility.check(time_s, reading, self.capabilities)
            self._bled.book(time_s, reading, self.capabilities.bleed_duty)
            events += [Event("chip", flag.name, "warning", flag.message) for flag in reading.events]
        believed = checked.reading
        extremes = Extremes.of(believed, checked.cells_v)
        self._highest_v = extremes.highest_v
        self._distorted = believed is not None and believed.distorted
        estimated = self._estimate(time_s, checked, extremes, events)
        voltage_v = _pack_voltage(checked)
        flow = self.counters.update(time_s, believed, voltage_v) if believed and voltage_v else None

        balance = self.balancer.decide(time_s, checked, extremes, estimated, self.capabilities)
        events += self._follow_pause(balance.hold)
        estimate = estimated[1] if estimated else None
        judged = self._distortion.remove(time_s, checked)
        judged_extremes = extremes if judged is checked else Extremes.of(believed, judged.cells_v)
        limits = _NO_CURRENT
        if self._steers:
            holds_the_top = balance.state == "active" and needs_the_top(
                self.pack, estimate, self.balancer.strategy.by_charge
            )
            limits = self._steering.update(
                time_s, judged, judged_extremes, estimate, self.capabilities, holds_the_top=holds_the_top
            )
        host_flags = (*flags, *self.health.warnings, *self.balancer.flags, *self._steering.flags)
        events += self._alarms.update(time_s, judged, judged_extremes, host_flags)
        events += self._steering.events
        return Decision(
            mask=balance.mask,
            charge=balance.charge,
            state=balance.state,
            summary=balance.summary,
            reasons=balance.reasons,
            budgets_mah=balance.budgets_mah,
            hold=balance.hold,
            reading=believed,
            extremes=extremes,
            voltage_v=voltage_v,
            estimate=estimate,
            alarms=self._alarms.active,
            limits=limits,
            events=events,
            strategy=self.balancer.strategy_name,
            paused=self.balancer.paused,
            health=self.health.cells,
            totals=self.counters.totals,
            flow=flow,
            bled_ah=(estimated[0].bled_ah or ()) if estimated else (),
            capabilities=self.capabilities,
        )

    @property
    def charge_on_doubt(self) -> bool:
        """What to tell the charger gate when a step has failed, and there is no decision."""
        return self.balancer.charge_on_doubt

    @property
    def is_paused(self) -> bool:
        """By the user."""
        return self.balancer.paused

    @property
    def ready_to_bleed(self) -> bool:
        """Nothing holds bleeding up, and the last voltages were undistorted: a good moment for `bleed`."""
        return not self.balancer.hold and not self._distorted

    # Commands

    def pause(self) -> None:
        """Bleed nothing until `resume`. It also ends a bleed by hand."""
        self._require_host_control()
        self.balancer.paused = True
        self.balancer.manual = None

    def resume(self) -> None:
        """End the user's pause. One for heat or cold stays."""
        self.balancer.paused = False

    def set_strategy(self, name: StrategyName) -> None:
        """Balance by another strategy. Naming the present one changes nothing."""
        why_not = why_not_switch(self.pack, self.capabilities, name)
        if why_not:
            raise RefusedError(why_not)
        if name != self.balancer.strategy_name:
            self.balancer.use(name)
            self._announce("strategy", f"the strategy is now {name}, by command")

    def set_soc(self, soc: float) -> None:
        """Take the user's word for the pack's state of charge, from 0 to 1."""
        if not 0 <= soc <= 1:
            raise RefusedError(f"a state of charge is from 0 to 1, not {soc:g}")
        if not self.capabilities.can_bleed:
            raise RefusedError("this gauge keeps its own state of charge")
        self.estimator.set_soc(soc)
        self._announce("soc_set", f"the state of charge is set to {100 * soc:g} %, by command")

    def replace_cells(self, cells: Sequence[int]) -> None:
        """These are other cells now. Each cell is judged against the rest, so all are learned afresh."""
        why_not = why_no_such_cells(cells, self.pack) if cells else "no cell is chosen"
        if why_not:
            raise RefusedError(why_not)
        self._learning.forget(replaced=cells)
        self.balancer.use(self.balancer.strategy_name)
        self.balancer.manual = None
        self._announce("cells_replaced", f"{name_cells(mask_of(cells))} replaced, so all are learned afresh")

    def bleed(
        self, cells: Sequence[int], seconds: float, *, stop_v: float | None = None, until_s: float = math.inf
    ) -> Manual:
        """Bleed these cells in the strategy's place, through the guard. The result shows the progress.

        A cell ends once the chip has confirmed `seconds` of bleeding, at `stop_v`, or when the time given
        to `step` reaches `until_s`, whichever comes first.
        """
        self.check_bleed(cells, seconds, stop_v=stop_v, until_s=until_s)
        manual = Manual(cells, seconds, stop_v, until_s)
        why_not = self.balancer.start(manual)
        if why_not:
            raise RefusedError(why_not, for_now=True)
        self._announce("manual_bleed", f"bleeding {name_cells(mask_of(cells))} by hand")
        return manual

    def is_running(self, manual: Manual) -> bool:
        """False once this bleed is done, or a pause or another bleed has ended it."""
        return self.balancer.manual is manual

    def end_bleed(self, manual: Manual) -> None:
        """Give the cells back to the strategy, unless that has happened already."""
        if self.is_running(manual):
            self.balancer.manual = None

    def hand_over(self, cells: Sequence[int], seconds: float, *, stop_v: float | None = None) -> HandOver:
        """Approve a bleed on the chip's own timers. No guard watches it, so this is its only check."""
        self.check_bleed(cells, seconds, stop_v=stop_v, unattended=True)
        why_not = self.balancer.why_not_now(cells)
        if why_not:
            raise RefusedError(why_not, for_now=True)
        assert self._highest_v is not None  # or the guard would have objected
        board = BleedLimits.of(self.pack, self._highest_v, self.capabilities.bleed_spacing)
        if not board.allows_in_turns(mask_of(cells)):
            limits = "max_cells, max_power_w or external_fets"
            raise RefusedError(
                f"the chip could bleed more of these at once than {limits} allows. Choose fewer."
            )
        return HandOver(
            seconds=[seconds if cell in cells else 0.0 for cell in range(1, self.pack.cells + 1)],
            stop_v=self.pack.balancing.floor_v if stop_v is None else stop_v,
        )

    def check_bleed(
        self,
        cells: Sequence[int],
        seconds: float,
        *,
        stop_v: float | None = None,
        until_s: float = math.inf,
        unattended: bool = False,
    ) -> None:
        """Refuse a `bleed` or `hand_over` that no reading could make right. It needs no step before it."""
        settings = self.pack.balancing
        self._require_host_control()
        if until_s == math.inf:
            # Only the bleed time will end it, and to count that, each lease must last until the next poll.
            why_not = self.pack.why_not("voltage", self.capabilities)
            if why_not:
                raise RefusedError(why_not)
            if self._is_dry_run:
                raise RefusedError("this is a dry run, which bleeds nothing")
        if unattended and not self.capabilities.runs_unattended:
            raise RefusedError("this chip has no timers for bleeding unattended")
        no_lease = lease_objection(self.capabilities.lease_s, settings)
        if no_lease:
            raise RefusedError(no_lease.message)
        if not cells:
            raise RefusedError("no cell is chosen")
        why_not = why_no_such_cells(cells, self.pack)
        if why_not:
            raise RefusedError(why_not)
        if not 0 < seconds < math.inf:
            raise RefusedError(f"a bleed cannot last {seconds:g} s")
        if stop_v is not None and not stop_v >= settings.floor_v:
            raise RefusedError(f"the stop voltage is under the floor of {settings.floor_v:g} V")

    def reconfigure(self, pack: Pack) -> None:
        """Take new settings for the same string. Alarms, pauses, totals and the charge stage go on.

        A strategy that was chosen by command stays, unless the settings name another or rule it out.
        """
        if pack.cells != self.pack.cells:
            raise RefusedError(f"this pack has {self.pack.cells} cells, not {pack.cells}")
        old, self.pack = self.pack, pack
        strategy = self.balancer.strategy_name
        if pack.balancing.strategy != old.balancing.strategy or pack.why_not(strategy, self.capabilities):
            strategy = pack.balancing.strategy
        self.balancer.reconfigure(pack, strategy)
        self.counters.reconfigure(pack.capacity_ah, pack.dead_band_a)
        self._plausibility.reconfigure(pack)
        self._alarms.reconfigure(pack)
        if pack.volts == old.volts:
            self._steering.reconfigure(pack)
        else:
            self._steering = Steering(pack)
        if not self._learning.reconfigure(pack):
            self.balancer.use(strategy)
            self._announce("calibration_changed", _RECONFIGURED)

    def _require_host_control(self) -> None:
        if self.balancer.strategy_name == "chip" or not self.capabilities.can_bleed:
            raise RefusedError("the chip balances by itself, and the host has no say")

    def _announce(self, name: str, message: str) -> None:
        self._notices.append(Event("notice", name, "info", message))

    # The parts of a step

    def _estimate(
        self, time_s: float, checked: Checked, extremes: Extremes, events: list[Event]
    ) -> tuple[Sample, Estimate] | None:
        reading, cells_v = checked.reading, checked.cells_v
        if reading is None:
            return None
        if cells_v is None:
            if reading.current_a is not None:
                self.estimator.coast(time_s, reading.current_a, reading.charge_ah)
            return None
        sample = Sample(
            time_s,
            cells_v,
            reading.current_a,
            extremes.mean_c,
            reading.charge_ah,
            reading.bleeding or 0,
            self._bled.take_ah(cells_v, self.pack.balancing.bleed_resistance_ohm),
            reading.distorted,
        )
        estimate, proven = self._learning.update(sample, events)
        if proven and proven.strategy == self.balancer.strategy_name:
            with contextlib.suppress(ValueError):  # a plan is soon made again
                self.balancer.strategy.restore(proven.plan)
        return sample, estimate

    def _follow_pause(self, hold: Hold | None) -> list[Event]:
        """Announce a pause as it begins and as it ends. A block in between does not end it."""
        announced = self._pause
        if hold and hold.state == "paused" and hold != announced:
            self._pause = hold
            return [Event("paused", hold.reason, "info", hold.message)]
        if announced and not hold:
            self._pause = None
            return [Event("resumed", announced.reason, "info", "balancing may go on")]
        return []

    # Saved state

    def dump(self) -> dict[str, Any]:
        """All that has been learned, as JSON."""
        strategy, plan = self.balancer.strategy_name, self.balancer.strategy.dump()
        state = {
            "version": 2,
            "estimator": self.estimator.dump(),
            "health": self.health.dump(),
            "totals": asdict(self.counters.totals),
            "strategy": strategy,
            "plan": plan,
            "calibration": self.pack.calibration,
            "open_wire": self._plausibility.open_wire,
        }
        if unproven := self._learning.unproven:
            state.update(strategy=unproven.strategy, plan=unproven.plan)
        return state

    def restore(self, saved: dict[str, Any]) -> None:
        """Take back a `dump` of any release. If it is not one, raise ValueError and change nothing.

        It may come late, from a slow disk, so pauses, alarms and commands are left as they are.
        """
        state = SavedState.model_validate(saved)
        self._learning.restore(state)
        self.counters.restore(Totals(**state.totals.model_dump()))
        self._plausibility.suspect_open_wire(state.open_wire)


def _pack_voltage(checked: Checked) -> float | None:
    """The sum of the cells, or else the chip's coarser measure of the whole stack."""
    if checked.cells_v:
        return sum(checked.cells_v)
    if checked.reading:
        return checked.reading.stack_v
    return None
