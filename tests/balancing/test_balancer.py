"""The balancer alone, under a strategy that asks for whatever the test says."""

from dataclasses import replace

import pytest

from bmsd.balancing._feedback import Feedback
from bmsd.balancing.balancer import Balance, Balancer
from bmsd.balancing.manual import Manual
from bmsd.balancing.reasons import Hold, Reason
from bmsd.balancing.strategies.base import Plan, Strategy
from bmsd.battery.estimation import Estimate
from bmsd.battery.extremes import Extremes
from bmsd.battery.ledger import Evidence
from bmsd.battery.plausibility import Checked, doubt
from bmsd.battery.sample import Sample
from bmsd_drivers import Capabilities, Flag, Gauge, cells_of, mask_of
from tests.support import pack, reading

CELLS_V = (3.9, 3.91, 3.96, 3.92, 3.93)


class Asking(Strategy):
    wanted = (3,)
    charge = True

    def plan(self, sample, estimate):
        self.given = sample.cells_v, estimate
        demand = [float(cell in self.wanted) for cell in range(1, self.pack.cells + 1)]
        return Plan(demand, [Reason.BALANCED] * len(demand), "as told", self.charge, [7.0] * len(demand))


class Desk:
    """Polls a balancer. The chip confirms the last mask, unless `bleeding` says otherwise."""

    def __init__(self, *wanted, cells_v=CELLS_V, dry_run=False, capacity_ah=10, duty=1.0, **balancing):
        settings = pack(len(cells_v), capacity_ah=capacity_ah, balancing=balancing)
        self.balancer = Balancer(settings, dry_run=True) if dry_run else Balancer(settings)
        self.strategy = self.balancer.strategy = Asking(self.balancer.pack)
        self.strategy.wanted = wanted
        self.capabilities = Capabilities(len(cells_v), lease_s=21, bleed_duty=duty)
        self.cells_v, self.estimate, self.now_s, self.mask = cells_v, Estimate(), 100, 0

    def poll(self, after_s=1, bled_ah=None, **changes):
        self.now_s += after_s
        read = reading(**{"cells_v": self.cells_v, "bleeding": self.mask} | changes)
        sample = Sample(self.now_s, read.cells_v, 0.0, bled_ah=bled_ah, distorted=read.distorted)
        extremes = Extremes.of(read, read.cells_v)
        return self._decide(Checked(read, read.cells_v, ()), extremes, (sample, self.estimate))

    def lose(self):
        return self._decide(Checked(None, None, (doubt("link", "no answer"),)), Extremes(), None)

    def _decide(self, checked, extremes, estimated):
        balance = self.balancer.decide(self.now_s, checked, extremes, estimated, self.capabilities)
        self.mask = balance.mask
        return balance


def test_every_cell_has_its_reason_as_it_waits_starts_and_bleeds():
    desk = Desk(1, 3, 4)
    desk.strategy.charge = False
    first = desk.poll()
    reasons = ["lowest", "balanced", "waiting_turn", "starting", "balanced"]
    assert first == Balance(0b1000, False, "active", "as told", reasons, [7.0] * 5, None)
    assert desk.balancer.paused is False
    assert desk.poll().reasons[3] == "bleeding"
    assert desk.strategy.given == (CELLS_V, desk.estimate)


def test_a_plan_that_wants_only_the_emptiest_cell_or_none_is_idle():
    assert (Desk(1).poll().state, Desk().poll().state, Desk(1).poll().mask) == ("idle", "idle", 0)


def test_the_emptiest_cell_takes_no_turn_from_the_others():
    desk = Desk(1, 2, max_cells=1)
    assert {desk.poll().mask for _ in range(130)} == {0b10}


def test_neighbours_take_turns():
    desk = Desk(3, 4)
    assert {desk.poll().mask for _ in range(130)} == {0, 0b100, 0b1000}


def test_cells_take_turns_that_are_closer_than_the_chip_allows():
    desk = Desk(3, 5)
    desk.capabilities = Capabilities(5, lease_s=21, bleed_spacing=2)
    assert {desk.poll().mask for _ in range(130)} == {0, 0b100, 0b10000}


def test_the_power_budget_is_reckoned_at_the_highest_cell():
    assert Desk(3, 5, max_power_w=0.462).poll().mask == 0b10100  # 3.96 V across 68 Ω is 0.2306 W
    assert Desk(3, 5, max_power_w=0.461).poll().mask.bit_count() == 1


def test_cells_that_tie_for_lowest_are_all_spared():
    assert Desk(1, 3, 5, cells_v=(3.9, 3.91, 3.9, 3.92, 3.93)).poll().mask == 0b10000


def test_a_pause_gives_its_reason_to_the_cells_that_wait_and_a_block_to_all():
    paused = Desk(3).poll(cell_c=55)
    assert (paused.state, paused.summary) == ("paused", paused.hold.message)
    assert paused.reasons == ["balanced", "balanced", "too_hot", "balanced", "balanced"]
    blocked = Desk(3).poll(flags=(Flag("ocd", "tripped", stops_bleeding=True),))
    assert (blocked.state, blocked.summary, blocked.reasons) == ("blocked", "tripped", ["chip_fault"] * 5)


@pytest.mark.parametrize(("strategy", "charge"), [("voltage", True), ("threshold", False), ("pulse", False)])
def test_without_voltages_all_is_blocked_and_a_gated_strategy_halts_the_charger(strategy, charge):
    desk = Desk(3, strategy=strategy)
    assert desk.poll().mask
    hold = Hold(Reason.NO_DATA, "no answer")
    assert desk.lose() == Balance(0, charge, "blocked", "no answer", ["no_data"] * 5, None, hold)
    desk.strategy.wanted = (4,)
    assert desk.poll().mask == 0b1000  # the neighbour was told to stop, and is confirmed off


def test_a_cell_that_was_asked_for_counts_as_live_before_the_chip_confirms_it():
    desk = Desk(3)
    assert desk.poll().mask == 0b100
    desk.strategy.wanted = (4,)
    assert desk.poll(bleeding=0).mask == 0
    assert desk.poll().mask == 0b1000


def test_a_distorted_reading_does_not_say_which_cell_is_emptiest():
    desk = Desk(1, 3)
    assert desk.poll(distorted=True).mask == 0  # nothing has said so yet
    assert desk.poll().mask == 0b100
    assert desk.poll(cells_v=(3.95, 3.91, 3.85, 3.92, 3.93), distorted=True).mask == 0b100


@pytest.mark.parametrize(("cell_3_v", "mask"), [(3.886, 0b10100), (3.884, 0b10000)])
def test_by_charge_the_lowest_soc_is_spared_and_so_is_a_cell_that_reads_clearly_lowest(cell_3_v, mask):
    desk = Desk(1, 3, 5, cells_v=(3.91, 3.9, cell_3_v, 3.92, 3.93))
    desk.strategy.by_charge = True
    desk.estimate = Estimate(cells_soc=[0.5, 0.6, 0.6, 0.6, 0.6])
    assert desk.poll().mask == mask


def test_by_charge_the_cell_that_was_neediest_at_the_top_is_spared_whatever_mid_curve_says():
    desk = Desk(1, 3, 5, cells_v=(3.9, 3.905, 3.91, 3.92, 3.93))
    desk.strategy.by_charge = True
    desk.estimate = Estimate(cells_soc=[0.5, 0.6, 0.6, 0.6, 0.6], evidence=Evidence(neediest=2))
    assert desk.poll().mask == 0b10001


def test_by_charge_a_single_cell_is_the_emptiest():
    desk = Desk(1, cells_v=(3.9,))
    desk.strategy.by_charge = True
    desk.estimate = Estimate(cells_soc=[0.5])
    assert desk.poll().mask == 0


def test_by_hand_or_without_a_soc_the_emptiest_cell_goes_by_voltage():
    desk = Desk(1, 3)
    desk.strategy.by_charge = True
    assert desk.poll().mask == 0b100
    desk.estimate = Estimate(cells_soc=[0.6, 0.6, 0.5, 0.6, 0.6])
    assert [desk.poll().mask for _ in range(2)] == [0, 0b1]
    assert desk.balancer.start(Manual([3], 60)) is None
    assert [desk.poll(distorted=True).mask for _ in range(2)] == [0, 0b100]
    assert desk.poll().mask == 0b100


@pytest.mark.parametrize(
    ("capacity_ah", "poll_s", "polls"),
    [
        (10, 1, 60),  # the strategy's own interval
        (0.25, 1, 30),  # 0.2 % of the capacity, at 4.2 V through 68 Ω, is 29.1 s
        (20, 10, 9),  # a slow poll
    ],
)
def test_bleeding_that_distorts_is_broken_off_for_a_clean_reading(capacity_ah, poll_s, polls):
    desk = Desk(3, capacity_ah=capacity_ah)
    for _ in range(2):
        assert desk.poll().mask
        assert all(desk.poll(poll_s, distorted=True).mask for _ in range(polls))
        assert desk.poll(poll_s, distorted=True).mask == 0
        assert desk.poll(poll_s, distorted=True).reasons[2] == "measuring"


def test_a_burst_takes_no_more_than_a_five_hundredth_of_the_capacity():
    desk = Desk(3, capacity_ah=100, bleed_resistance_ohm=4.2)  # 1 A
    desk.strategy.measure_every_s = 3600
    desk.poll()
    assert all(desk.poll(poll_s, distorted=True).mask for poll_s in [0] * 10 + [719.9])
    assert desk.poll(0.2, distorted=True).mask == 0


def test_a_dry_run_names_the_cells_that_it_would_bleed():
    assert Desk(dry_run=True).poll().state == "idle"
    balance = Desk(3, 5, dry_run=True).poll()
    assert (balance.mask, balance.state, balance.summary) == (0, "paused", "dry run; would bleed cells 3, 5")
    assert balance.reasons[2] == "dry_run"
    long_pack = Desk(*range(2, 27, 2), cells_v=(3.9,) + (4.0,) * 25, dry_run=True, max_cells=13)
    assert long_pack.poll().summary.endswith(" 22, 24...")


@pytest.mark.parametrize(("poll_s", "polls"), [(1, 6), (10, 3)])
def test_a_chip_has_five_seconds_and_three_polls_to_confirm_a_mask(poll_s, polls):
    desk = Desk(3)
    desk.poll(withheld="of no concern while nothing is asked")
    assert {desk.poll(poll_s, bleeding=0).state for _ in range(polls - 1)} == {"active"}
    late = desk.poll(poll_s, bleeding=None)
    assert (late.mask, late.state, late.summary) == (
        0b100,
        "blocked",
        "the chip does not confirm that it bleeds",
    )
    assert late.reasons == ["balanced", "balanced", "chip_refuses", "balanced", "balanced"]
    assert desk.poll().state == "active"


@pytest.mark.parametrize(("poll_s", "polls"), [(1, 6), (10, 3)])
def test_a_cell_that_the_chip_leaves_out_of_a_mask_is_named_after_as_long(poll_s, polls):
    desk = Desk(3, 5)
    desk.poll()
    for _ in range(polls):
        assert desk.balancer.flags == ()
        late = desk.poll(poll_s, bleeding=0b101)
    assert desk.balancer.flags == (
        Flag("bleeding_unasked", "the chip bleeds cell 1, unasked"),
        Flag("bleed_refused", "the chip bleeds other cells as asked, but not cell 5"),
    )
    assert (late.mask, late.state, late.reasons[2], late.reasons[4]) == (
        0b10100,
        "active",
        "bleeding",
        "chip_refuses",
    )


@pytest.mark.parametrize("ends_by", ["bleeding", "being level"])
def test_such_a_refusal_outlasts_a_pause_and_ends_with_its_cause(ends_by):
    desk = Desk(3, 5)
    desk.poll()
    for _ in range(10):
        desk.poll(bleeding=0b100)
    desk.balancer.paused = True
    assert desk.poll(bleeding=0).reasons[4] == "paused"
    assert [flag.name for flag in desk.balancer.flags] == ["bleed_refused"]
    desk.balancer.paused = False
    desk.poll(bleeding=0)
    if ends_by == "being level":
        desk.strategy.wanted = (3,)
    desk.poll(bleeding=0b10100 if ends_by == "bleeding" else 0b100)
    assert desk.balancer.flags == ()


def test_a_mask_that_is_refused_whole_names_no_cell():
    desk = Desk(3, 5)
    for _ in range(10):
        desk.poll(bleeding=0)
    assert desk.balancer.flags == ()


def test_under_chip_the_chips_reason_for_not_balancing_is_passed_on():
    balance = Desk(strategy="chip").poll(withheld="too low")
    assert (balance.state, balance.summary) == ("idle", "the chip is not balancing: too low")


def test_a_chip_that_says_why_it_withholds_is_believed_at_once():
    desk = Desk(3)
    assert desk.poll(withheld="too cold").hold is None
    assert desk.poll(withheld="too cold").hold is None  # it bleeds after all
    assert desk.poll(bleeding=0, withheld="too cold").hold == Hold(Reason.CHIP_REFUSES, "too cold")


@pytest.mark.parametrize(("poll_s", "polls"), [(1, 6), (10, 3)])
def test_a_chip_has_as_long_to_stop_a_cell(poll_s, polls):
    desk = Desk(3)
    for _ in range(polls + 1):
        desk.poll(poll_s)
    for _ in range(polls):
        assert desk.balancer.flags == ()
        desk.poll(poll_s, bleeding=0b101)
    assert desk.balancer.flags == (Flag("bleeding_unasked", "the chip bleeds cell 1, unasked"),)
    desk.balancer.use("off")
    desk.poll(bleeding=0b101)
    assert desk.balancer.flags == ()


def test_a_cell_that_bleeds_unasked_from_the_start_is_reported():
    desk = Desk()
    assert desk.balancer.flags == ()
    for _ in range(6):
        desk.poll(bleeding=0b1)
    assert [flag.name for flag in desk.balancer.flags] == ["bleeding_unasked"]


def test_going_off_forgets_the_mask_that_was_asked_for():
    desk = Desk(3)
    desk.poll()
    desk.balancer.use("off")
    desk.poll()
    desk.balancer.start(Manual([4], 60))
    assert desk.poll().mask == 0b1000


@pytest.mark.parametrize(
    ("strategy", "told", "state", "summary", "reason"),
    [
        ("off", {}, "off", "balancing is off", "off"),
        ("off", {"bleeding": 0b10}, "off", "balancing is off", "off"),
        ("chip", {}, "idle", "the chip is not balancing", "chip_decides"),
        ("chip", {"bleeding": None}, "idle", "the chip is not balancing", "chip_decides"),
        ("chip", {"bleeding": 0b10, "gauge": Gauge()}, "active", "the chip is balancing", "chip_decides"),
        ("chip", {"bleeding": None, "gauge": Gauge(balancing=True)}, "active", "the chip is balancing", None),
        (
            "chip",
            {"bleeding": None, "gauge": Gauge(balancing=False)},
            "idle",
            "the chip is not balancing",
            None,
        ),
        (
            "chip",
            {"bleeding": None, "gauge": Gauge()},
            "idle",
            "the chip does not tell when it balances",
            None,
        ),
    ],
)
def test_under_chip_and_off_it_only_reports(strategy, told, state, summary, reason):
    reasons = [reason or "chip_decides"] * 5
    for cell in cells_of(told.get("bleeding") or 0):
        reasons[cell - 1] = "bleeding"
    assert Desk(3, strategy=strategy).poll(**told) == Balance(0, True, state, summary, reasons)


def test_under_chip_a_lost_reading_is_a_block():
    assert Desk(strategy="chip").lose() == Balance(0, True, "blocked", "there is no reading", ["no_data"] * 5)


def test_a_bleed_by_hand_replaces_the_strategy_s_cells_but_not_its_halt_or_its_budgets():
    desk = Desk(duty=0.5, bleed_resistance_ohm=39.3)  # cell 5 bleeds 0.1 A for half of the time
    desk.strategy.charge = False
    desk.poll()
    manual = Manual([5], 100)
    desk.balancer.start(manual)
    reasons = ["not_chosen"] * 4 + ["starting"]
    assert desk.poll() == Balance(0b10000, False, "active", "1 cell chosen by hand", reasons, [7.0] * 5)
    desk.poll(bled_ah=(0, 0, 0, 0, 0.001))
    assert (manual.left_s, manual.share_done) == ({5: pytest.approx(28)}, pytest.approx(0.72))
    last = desk.poll(bled_ah=(0, 0, 0, 0, 0.001))
    assert (last.mask, last.summary, desk.balancer.manual, manual.share_done) == (0, "as told", None, 1)


def test_a_bleed_by_hand_is_refused_for_no_such_cell_and_before_a_clean_reading():
    desk = Desk()
    assert desk.balancer.hold == Hold(Reason.NO_DATA, "there is no reading yet")
    desk.poll(distorted=True)
    assert "emptiest" in desk.balancer.start(Manual([2], 1))
    desk.poll()
    assert desk.balancer.start(Manual([6], 1)) == "there is no cell 6; the pack has 5"
    assert desk.balancer.start(Manual([0], 1)) == "there is no cell 0; the pack has 5"
    assert desk.balancer.start(Manual([1], 1)) == "the emptiest cell is never bled, and that is cell 1"
    assert desk.balancer.manual is None


def test_a_bleed_by_hand_judges_its_stop_voltage_by_clean_readings_alone():
    desk = Desk()
    desk.poll()
    manual = Manual([3, 5], 1000, stop_v=3.92)
    desk.balancer.start(manual)
    desk.poll()
    assert desk.poll(cells_v=(3.9, 3.91, 3.91, 3.92, 3.91), distorted=True).mask == mask_of([3, 5])
    assert desk.poll(cells_v=(3.9, 3.91, 3.95, 3.92, 3.92)).mask == mask_of([3])
    assert (manual.ended, manual.share_done) == ({5: "it is at or under 3.92 V"}, pytest.approx(0.25))


def test_the_lease_is_that_of_the_present_capabilities():
    desk = Desk(3)
    desk.capabilities = replace(desk.capabilities, lease_s=200)
    assert desk.poll().hold.reason == "no_lease"


def test_new_settings_keep_a_pause_and_the_same_strategy_s_cells():
    balancer = Balancer(pack(5))
    balancer.strategy.restore(balancer.strategy.dump() | {"high": [3]})
    balancer.paused = True
    balancer.reconfigure(pack(5, balancing={"max_cells": 1}), "voltage")
    assert (balancer.paused, balancer.strategy.dump()["high"]) == (True, [3])


def test_handing_over_to_the_chip_ends_a_pause_and_a_bleed_by_hand():
    balancer = Balancer(pack(5))
    balancer.paused, balancer.manual = True, Manual([3], 60)
    balancer.reconfigure(pack(5), "chip")
    assert (balancer.strategy_name, balancer.paused, balancer.manual) == ("chip", False, None)


def test_a_new_bleed_resistance_shortens_the_burst():
    desk = Desk(3, capacity_ah=100)
    desk.balancer.reconfigure(pack(5, capacity_ah=100, balancing={"bleed_resistance_ohm": 4.2}), "soc")
    desk.balancer.strategy = desk.strategy
    desk.strategy.measure_every_s = 3600
    desk.poll()
    assert all(desk.poll(poll_s, distorted=True).mask for poll_s in [0] * 10 + [719.9])
    assert desk.poll(0.2, distorted=True).mask == 0


def test_without_any_state_of_charge_a_strategy_by_charge_spares_the_lowest_voltage():
    desk = Desk(1, cells_v=(3.91, 3.905, 3.96, 3.92, 3.93))
    desk.strategy.by_charge = True
    assert desk.poll().mask == 0b1


def test_every_cell_that_the_chip_leaves_out_is_named():
    feedback = Feedback()
    for time_s in range(10):
        flags = feedback.partial_refusal(time_s, asked=0b10101, confirmed=0b100, wanted=0b10101)
    assert flags == (Flag("bleed_refused", "the chip bleeds other cells as asked, but not cells 1, 5"),)
