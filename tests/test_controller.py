import json
from dataclasses import replace

import pytest

from bmsd.balancing.manual import Manual
from bmsd.balancing.reasons import Reason
from bmsd.controller import Controller
from bmsd_drivers import Flag, Gauge
from tests.rig import Rig
from tests.support import ROOT

HIGH = [3.9, 3.91, 3.96, 3.9]


@pytest.mark.parametrize(
    ("sensor", "pause", "between", "resume", "reason"),
    [
        ("cell_c", 50, 45.1, 45, "too_hot"),
        ("die_c", 65, 58.1, 58, "too_hot"),
        ("cell_c", 0, 2.9, 3, "too_cold"),
    ],
)
def test_heat_and_cold_pause_in_the_same_poll_with_hysteresis(sensor, pause, between, resume, reason):
    rig = Rig(HIGH)
    assert rig.run(**{sensor: between}).mask
    assert rig.run(**{sensor: pause}).mask == 0
    decision = rig.run(30, **{sensor: between})
    assert (decision.state, decision.reasons[2], rig.bled) == ("paused", reason, set())
    assert rig.run(**{sensor: resume}).mask
    assert [event for event in rig.events if event[0] != "notice"] == [
        ("paused", reason),
        ("resumed", reason),
    ]


def test_a_lost_reading_does_not_end_a_thermal_pause():
    rig = Rig(HIGH)
    rig.run(cell_c=51)
    rig.run(cells_v=None)
    assert rig.run(cells_v=HIGH, cell_c=47).state == "paused"


def test_the_hot_sensor_dropping_out_does_not_end_a_thermal_pause():
    rig = Rig(HIGH)
    rig.run(cell_c=51, others_c={"ts3": 30})
    rig.run(cell_c=None)
    assert rig.run(cell_c=49).state == "paused"


def test_a_state_that_is_loaded_late_leaves_a_pause_in_force():
    rig = Rig(HIGH)
    rig.run(10)
    saved = rig.controller.dump()
    rig.run(cell_c=51)
    rig.controller.restore(saved)
    assert rig.run(cell_c=49).state == "paused"


def test_the_chip_s_charge_count_is_used_although_the_current_is_sampled_between_pulses():
    rig = Rig(HIGH)
    for second in range(101):
        rig.run(charge_ah=-second / 1000)
    assert rig.controller.counters.totals.discharged_ah == pytest.approx(0.1)


def test_time_left_survives_a_pause():
    rig = Rig(HIGH, balancing={"strategy": "off"})
    rig.run()
    manual = Manual([3], 100)
    assert rig.controller.balancer.start(manual) is None
    rig.run(41)
    rig.run(500, cell_c=55)
    assert manual.left_s == {3: pytest.approx(59)}
    assert rig.run(59, cell_c=25).mask
    assert rig.run().mask == 0
    assert manual.ended == {3: "its time is up"}


def test_the_emptiest_cell_cannot_be_bled_by_hand_and_one_that_becomes_it_stops():
    rig = Rig([3.9, 3.91, 3.92], balancing={"strategy": "off"})
    rig.run()
    assert "emptiest" in rig.controller.balancer.start(Manual([1], 100))
    rig.controller.balancer.start(Manual([2], 100))
    assert rig.run().mask == 0b10
    assert rig.run(cells_v=[3.9, 3.899, 3.92]).mask == 0


def test_a_dry_run_decides_but_bleeds_nothing():
    rig = Rig(HIGH, dry_run=True)
    decision = rig.run(100)
    assert (rig.bled, decision.reasons[2], decision.summary) == (
        set(),
        "dry_run",
        "dry run; would bleed cell 3",
    )


def test_a_chip_that_does_not_confirm_is_reported_with_its_reason():
    rig = Rig(HIGH)
    assert rig.run(2, bleeding=0).reasons[2] == "starting"
    decision = rig.run(6)
    assert (decision.state, decision.reasons[2]) == ("blocked", "chip_refuses")
    assert rig.run(withheld="too cold for the chip").summary == "too cold for the chip"


def test_a_switch_that_stays_on_raises_an_alarm_and_keeps_its_neighbour_off():
    rig = Rig(HIGH)
    assert rig.alarms(20, bleeding=0b10) == {"bleeding_unasked": "warning"}
    assert not rig.bled


def test_a_chip_fault_blocks_every_cell():
    decision = Rig(HIGH).run(flags=(Flag("scd", "short circuit", True, True),))
    assert (decision.mask, decision.state, set(decision.reasons)) == (0, "blocked", {"chip_fault"})


@pytest.mark.parametrize(
    ("seen", "state"),
    [
        ({"bleeding": 0b100}, "active"),
        ({"bleeding": 0}, "idle"),
        ({"bleeding": None, "gauge": Gauge(balancing=True)}, "active"),
    ],
)
def test_the_chip_strategy_only_reports(seen, state):
    decision = Rig(HIGH, balancing={"strategy": "chip"}).run(10, **seen)
    assert (decision.mask, decision.state, decision.alarms) == (0, state, ())


def test_a_strategy_that_ends_the_charge_halts_the_charger_when_blind():
    assert not Rig(HIGH, balancing={"strategy": "threshold"}).run(cells_v=None).charge
    assert Rig(HIGH).run(cells_v=None).charge


def test_only_confirmed_bleeding_is_booked():
    rig = Rig(HIGH)
    rig.run(600, bleeding=0)
    rig.run(1800, bleeding=0b100)
    rig.now_s += 1800  # until the next review of health
    rig.run(bleeding=0)
    assert [cell.bled_mah or 0 for cell in rig.controller.health.cells] == pytest.approx(
        [0, 0, 29.1, 0], abs=0.1
    )


def test_energy_is_counted_each_way_and_not_across_a_gap():
    rig = Rig([4.0] * 4)
    rig.run(361, current_a=2)
    rig.now_s += 1000
    rig.run(181, current_a=-2)
    totals = rig.controller.counters.totals
    assert (totals.charged_ah, totals.discharged_ah, totals.charged_wh) == pytest.approx((0.2, 0.1, 3.2))


def test_a_half_bled_cell_is_finished_after_a_restart_unless_the_voltages_contradict():
    first = Rig(HIGH)
    first.run(700)
    saved = json.dumps(first.controller.dump())
    for offset_v, mask in ((0, 0b100), (0.25, 0)):
        again = Rig([volts + offset_v for volts in (3.9, 3.91, 3.925, 3.9)])
        again.controller.restore(json.loads(saved))
        assert again.run().mask == mask
        assert (("notice", "state_contradicted") in again.events) is (mask == 0)


def test_every_reason_is_documented():
    page = (ROOT / "docs/balancing/README.md").read_text()
    assert [reason for reason in Reason if f"`{reason}`" not in page] == []


def test_a_controller_that_does_not_steer_allows_no_current_and_decides_all_else_alike():
    steering, idle = Rig(HIGH), Rig(HIGH)
    idle.controller = Controller(idle.pack, idle.controller.capabilities, steers=False)
    expected, decision = steering.run(30), idle.run(30)
    assert expected.mask
    assert expected.limits.charge_current_a > 0
    assert (decision.limits.charge_current_a, decision.limits.discharge_current_a) == (0, 0)
    assert replace(decision, limits=expected.limits) == expected
