from dataclasses import replace

import pytest

from bmsd.battery.alarms import Alarm, Event
from bmsd.battery.estimation import Estimate
from bmsd.battery.estimation.estimate import Learned
from bmsd.battery.extremes import Extremes
from bmsd.battery.ledger import Evidence
from bmsd.battery.plausibility import Checked
from bmsd.battery.steering import Steering, needs_the_top
from bmsd_drivers import Capabilities, Flag, Gauge
from tests.cells import profile
from tests.rig import Rig
from tests.support import pack, reading, sim_pack

BOTH_ON = {"charge_fet": True, "discharge_fet": True}
BOTH_OFF = {"charge_fet": False, "discharge_fet": False}
QUICK = {"absorption_s": 20, "float_ramp_s": 60}


def currents(rig, seconds=1, **world):
    limits = rig.run(seconds, **world).limits
    return limits.charge_current_a, limits.discharge_current_a


@pytest.mark.parametrize(
    ("story", "expected"),
    [
        ([BOTH_OFF], (5, 10)),  # a board that does not use them
        ([BOTH_ON, BOTH_OFF], (0, 0)),
        ([BOTH_ON, BOTH_OFF | {"flags": (Flag("sleep", ""),)}], (5, 0)),
        ([BOTH_ON, BOTH_OFF | {"current_a": 1}], (0, 0)),
        ([BOTH_ON, BOTH_OFF | {"current_a": -1}], (0, 0)),
        ([{"discharge_fet": True}], (5, 10)),
        ([{"charge_fet": False, "discharge_fet": True, "current_a": 0.21}, {"current_a": 0}], (5, 10)),
        ([{"charge_fet": False, "discharge_fet": True, "current_a": 0.2}], (0, 10)),
        ([{"charge_fet": False, "discharge_fet": True, "current_a": -1}], (0, 10)),
        ([{"charge_fet": True, "discharge_fet": False, "current_a": -1}], (5, 10)),
        ([BOTH_OFF | {"current_a": 1}, BOTH_ON, BOTH_OFF], (0, 0)),
    ],
)
def test_an_open_fet_zeroes_its_direction_where_the_current_has_to_pass_it(story, expected):
    rig = Rig([3.7, 3.7])
    assert [currents(rig, **world) for world in story][-1] == expected


@pytest.mark.parametrize(
    ("world", "keys", "message"),
    [
        (BOTH_OFF, {}, "both FETs are"),
        ({"charge_fet": False}, {}, "the charge FET is"),
        (BOTH_OFF, {"charge_fet_gate": True}, "the discharge FET is"),
        ({"charge_fet": False, "gauge": Gauge()}, {}, None),
        (BOTH_OFF | {"flags": (Flag("scd", "", critical=True),)}, {}, None),
    ],
)
def test_an_open_fet_that_nothing_explains_is_warned_of(world, keys, message):
    rig = Rig([3.7, 3.7], balancing=keys)
    rig.run(**BOTH_ON)
    alarms = [alarm for alarm in rig.run(10, **world).alarms if alarm.name != "scd"]
    assert alarms == (
        [Alarm("fet_open", "warning", f"{message} open, with no fault standing")] if message else []
    )


def test_a_limit_that_falls_to_zero_leaves_an_event_but_no_flood_of_them():
    rig = Rig([3.7, 3.7], limits={"charge_hold_s": 0, "discharge_hold_s": 0}, alarms={"delay_s": 600})
    assert not rig.run(cells_v=None).events  # it has never been above zero
    rig.run(cells_v=[3.7, 3.7])
    assert rig.run(cells_v=None).events == [
        Event("notice", f"{way}_limit_zero", "info", f"the {way} limit has fallen to zero: no_data")
        for way in ("charge", "discharge")
    ]
    rig.run(598, cells_v=[3.7, 3.7])
    assert not rig.run(cells_v=None).events
    assert not rig.run().events  # nor while it stays there
    rig.run(cells_v=[3.7, 3.7])
    assert len(rig.run(cells_v=None).events) == 2
    rig.run(cells_v=[3.7, 3.7])
    assert len(rig.run(cell_c=None).events) == 2


def test_a_charge_goes_through_its_stages_without_an_event():
    rig = Rig([4.19, 4.19], charging=QUICK)
    assert rig.run(10).limits.stage == "absorption"
    assert rig.run(5, cells_v=[4.2, 4.2]).limits.stage == "absorption"
    rig.run(3, cells_v=None)  # its clocks stand still
    assert rig.run(6, cells_v=[4.19, 4.19]).limits.stage == "absorption"
    assert rig.run().limits.stage == "float"
    limits = rig.run(60).limits
    assert (limits.is_full, limits.charge_current_a, limits.charge_current_reason) == (True, 0, "float")
    assert (limits.charge_voltage_v, limits.charge_voltage_reason) == (pytest.approx(8.3), "float")
    assert [event for event in rig.events if event[0] != "alarm_raised"] == []


@pytest.mark.parametrize(("strategy", "stage"), [("voltage", "absorption"), ("off", "float")])
def test_absorption_lasts_while_a_cell_is_bled(strategy, stage):
    assert Rig([4.1, 4.19], charging=QUICK, balancing={"strategy": strategy}).run(30).limits.stage == stage


@pytest.mark.parametrize(
    ("evidence", "by_charge", "needed"),
    [
        (None, True, True),
        (Evidence(budgets_ah=[0, 0], is_level=False), True, True),
        (Evidence(budgets_ah=[0, 1], is_level=True), True, False),
        (Evidence(budgets_ah=[0, 0.051], is_level=True), False, True),
        (Evidence(budgets_ah=[0, 0.05], is_level=True), False, False),
    ],
)
def test_the_top_is_not_held_for_a_level_pack_or_for_budgets_that_can_be_spent_anywhere(
    evidence, by_charge, needed
):
    assert needs_the_top(pack(2), Estimate(evidence=evidence), by_charge) is needed


class Desk:
    def __init__(self):
        self._steering, self._now_s = Steering(pack(2, charging={"absorption_s": 0})), 0

    def poll(self, estimate=None, volts=4.19, **world):
        self._now_s += 1
        read = reading([volts, volts], **world)
        checked, extremes = Checked(read, read.cells_v, ()), Extremes.of(read, read.cells_v)
        return self._steering.update(
            self._now_s, checked, extremes, estimate, Capabilities(2), holds_the_top=False
        )


@pytest.mark.parametrize(
    "told",
    [
        lambda soc: {"estimate": Estimate(soc)},
        lambda soc: {"estimate": Estimate(1.0), "gauge": Gauge(100 * soc)},
    ],
)
def test_the_state_of_charge_is_the_gauge_s_where_there_is_one(told):
    desk = Desk()
    stages = [
        desk.poll(volts=volts, **told(soc)).stage
        for volts, soc in ((4.19, 1), (4.19, 1), (4.1, 0.9005), (4.1, 0.8995))
    ]
    assert stages == ["absorption", "float", "float", "bulk"]


def test_a_charge_that_has_not_tapered_is_not_full():
    desk = Desk()
    assert [desk.poll(current_a=amps).stage for amps in (1, 1, 0)] == ["absorption", "absorption", "float"]


def test_stale_evidence_asks_for_a_full_charge():
    assert Desk().poll(Estimate(evidence=Evidence(age_s=15 * 86_400)), 3.7).wants_full_charge


def test_the_evidence_ages_and_its_age_survives_a_restart():
    rig = Rig([3.3, 3.3], chemistry="lfp")
    age_s = rig.run(300).estimate.evidence.age_s
    saved, rig = rig.controller.dump(), Rig([3.3, 3.3], chemistry="lfp")
    rig.controller.restore(saved)
    assert rig.run().estimate.evidence.age_s == age_s > 90
    assert rig.run(400, cells_v=[3.5, 3.5]).estimate.evidence.age_s == 0


def test_a_reversed_current_sensor_does_not_steer_the_voltage():
    estimate = Estimate(learned=replace(Learned(), sensor_is_reversed=True))
    assert Desk().poll(estimate, 3.7, cell_c=-5, current_a=-5).charge_voltage_v == pytest.approx(7.4)


@pytest.mark.parametrize(("strategy", "names"), [("voltage", ["never_balanced"]), ("soc", [])])
def test_a_full_voltage_at_which_nothing_would_be_bled_is_warned_of(strategy, names):
    rig = Rig([3.3, 3.3], chemistry="lfp", limits={"cell_full_v": 3.4}, balancing={"strategy": strategy})
    alarms = rig.run(10).alarms
    assert [alarm.name for alarm in alarms] == names
    assert all("start_voltage_v (3.4 V)" in alarm.message for alarm in alarms)


def test_the_top_is_held_while_nothing_is_estimated():
    assert needs_the_top(pack(2), None, by_charge=True)


@pytest.mark.parametrize(
    ("world", "reason"),
    [
        ({"flags": (Flag("pf", "", critical=True),)}, "chip_fault"),
        ({"gauge": Gauge(charging_current_a=0.3)}, "gauge_request"),
    ],
)
def test_the_chip_s_flags_and_a_gauge_s_request_reach_the_limits(world, reason):
    assert Desk().poll(volts=3.7, **world).charge_current_reason == reason


def test_the_current_reaches_the_voltage_limit():
    assert Desk().poll(volts=3.7, cell_c=-5, current_a=-5).charge_voltage_v > 7.5  # it would rest higher


def test_the_stack_voltage_stands_in_for_cells_that_are_in_doubt():
    read = reading([3.3, None], stack_v=6.6)
    limits = Steering(pack(2)).update(
        0, Checked(read, None, ()), Extremes.of(read, None), None, Capabilities(2), holds_the_top=False
    )
    assert limits.charge_voltage_v == pytest.approx(6.6)


def test_a_chip_that_leaves_the_body_diodes_unguarded_has_the_other_direction_reduced():
    read = reading([3.7, 3.7], charge_fet=False, discharge_fet=True)
    seen = Checked(read, read.cells_v, ()), Extremes.of(read, read.cells_v)
    chip = Capabilities(2, guards_body_diodes=False)
    limits = Steering(pack(2)).update(0, *seen, None, chip, holds_the_top=False)
    assert limits.discharge_current_reason == "body_diode"


def test_cells_beyond_the_chip_s_range_are_warned_of_until_that_is_accepted_whatever_else_is_reloaded():
    def titanate(**keys):
        return sim_pack(chemistry=profile("lto"), chip="bq76930", cells=6, **keys)

    steering = Steering(titanate())
    assert (steering.flags, steering.events) == ((), [])

    def flags_with(**keys):
        steering.reconfigure(titanate(**keys))
        steering.update(
            0, Checked(None, None, ()), Extremes.of(None, None), None, Capabilities(6), holds_the_top=False
        )
        return steering.flags

    [warning] = flags_with(limits={"charge_current_a": 1})
    assert warning.name == "chip_range"
    assert warning.message == "; ".join(sentence[:-1] for sentence in titanate().beyond_chip)
    assert flags_with(alarms={"accept_chip_range": True}) == ()
