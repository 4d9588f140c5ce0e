import pytest

from bmsd.battery._thresholds import thresholds
from bmsd.battery.alarms import Alarm, Alarms, Event
from bmsd.battery.extremes import Extremes
from bmsd.battery.plausibility import Checked, doubt
from bmsd_drivers import Flag
from tests.rig import Rig
from tests.support import pack, reading


class Desk:
    """The alarms alone, believing whatever they are given."""

    def __init__(self, capacity_ah=10, **settings):
        self.alarms, self.events, self._now_s = (
            Alarms(pack(2, capacity_ah=capacity_ah, alarms=settings)),
            [],
            100,
        )

    def poll(self, after_s=1, host_flags=(), doubts=(), **world):
        self._now_s += after_s
        read = reading(**{"cells_v": [3.7, 3.7]} | world)
        checked, extremes = Checked(read, read.cells_v, doubts), Extremes.of(read, read.cells_v)
        self.events += self.alarms.update(self._now_s, checked, extremes, host_flags)
        self.levels = {alarm.name: alarm.level for alarm in self.alarms.active}
        return self.levels


@pytest.mark.parametrize(
    ("world", "alarms"),
    [
        ({"cells_v": [4.2, 4.2], "current_a": 5}, {}),
        ({"cells_v": [4.2, 4.23]}, {"cell_overvoltage": "warning"}),
        ({"cells_v": [4.2, 4.26]}, {"cell_overvoltage": "critical"}),
        ({"cells_v": [2.95, 3.0]}, {"cell_undervoltage": "warning"}),
        ({"cells_v": [2.65, 2.75]}, {"cell_undervoltage": "critical"}),
        ({"cells_v": [3.6, 3.85]}, {"spread": "warning"}),
        ({"cell_c": 47}, {}),
        ({"cell_c": 47, "current_a": 2}, {"charge_too_hot": "warning"}),
        ({"cell_c": -6, "current_a": 2}, {"charge_too_cold": "critical"}),
        ({"cell_c": -6, "current_a": -2}, {}),
        ({"cell_c": 66}, {"discharge_too_hot": "critical"}),
        ({"cell_c": -21}, {"discharge_too_cold": "warning"}),
        ({"current_a": 6}, {"charge_overcurrent": "warning"}),
        ({"current_a": -16}, {"discharge_overcurrent": "critical"}),
        ({"current_a": None}, {"current_sensor": "critical"}),
        ({"cell_c": None}, {"temperature_sensor": "critical"}),
        ({"cells_v": None}, {"link": "critical"}),
    ],
)
def test_a_condition_raises_its_alarm_only_after_the_delay(world, alarms):
    rig = Rig([3.7, 3.7])
    assert rig.alarms(5, **world) == {}
    assert rig.alarms() == alarms


def test_an_alarm_clears_only_past_its_hysteresis_and_each_change_is_one_event():
    rig = Rig([4.2, 4.26])
    assert rig.run(10).alarms[0].message == "cell 2 is at 4.260 V"
    assert rig.alarms(10, cells_v=[4.2, 4.24]) == {"cell_overvoltage": "critical"}
    assert rig.alarms(10, cells_v=[4.2, 4.21]) == {"cell_overvoltage": "warning"}
    assert rig.alarms(10, cells_v=[4.2, 4.2]) == {}
    assert [kind for kind, _ in rig.events] == ["alarm_raised", "alarm_raised", "alarm_cleared"]


def test_brief_excursions_far_apart_raise_nothing():
    rig = Rig([3.7, 3.7])
    for _ in range(10):
        rig.run(4, current_a=-30)
        rig.run(40, current_a=0)
    assert rig.events == []


def test_a_fault_that_comes_and_goes_raises_one_alarm_which_stands():
    rig = Rig([3.7, 3.7])
    for _ in range(50):
        rig.run(cell_c=None)
        rig.run(3, cell_c=25)
    assert rig.events == [("alarm_raised", "temperature_sensor")]


def test_losing_the_link_does_not_clear_a_sensor_s_alarm():
    rig = Rig([3.7, 3.7])
    rig.run(10, cell_c=None)
    assert set(rig.alarms(60, cells_v=None)) == {"temperature_sensor", "link"}


def test_a_noisy_link_neither_mutes_nor_clears_an_alarm():
    rig = Rig([4.2, 4.3])
    for _ in range(6):
        rig.run(cells_v=[4.2, 4.3])
        rig.run(cells_v=None)
    assert rig.alarms(60) == {"cell_overvoltage": "critical", "link": "critical"}


def test_the_chip_s_flags_raise_at_once_and_stand_while_the_chip_is_silent():
    rig = Rig([3.7, 3.7])
    assert rig.alarms(flags=(Flag("scd", "short circuit", critical=True),)) == {"scd": "critical"}
    assert "scd" in rig.alarms(60, cells_v=None)
    assert rig.alarms(10, cells_v=[3.7, 3.7], flags=()) == {}


def cells(high_v=3.7, low_v=3.7):
    return {"cells_v": [low_v, high_v]}


def charging_at(celsius):
    return {"current_a": 2, "others_c": {"ts2": celsius}}


def resting_at(celsius):
    return {"others_c": {"ts2": celsius}}


@pytest.mark.parametrize(
    ("name", "world", "warning", "critical", "hysteresis", "message"),
    [
        ("cell_overvoltage", lambda v: cells(v, 4.1), 4.225, 4.25, 0.02, "cell 2 is at 4.252 V"),
        ("cell_undervoltage", lambda v: cells(3.2, v), 3.0, 2.7, 0.1, "cell 1 is at 2.690 V"),
        ("spread", lambda mv: cells(3.5 + mv / 1000, 3.5), 200, 500, 5, "cells differ by 501 mV"),
        ("charge_too_hot", charging_at, 45, 50, 2, "charging at 50.2 °C"),
        ("charge_too_cold", charging_at, 0, -5, 2, "charging at -5.2 °C"),
        ("discharge_too_hot", resting_at, 60, 65, 2, "a cell is at 65.2 °C"),
        ("discharge_too_cold", resting_at, -20, -25, 2, "a cell is at -25.2 °C"),
        ("board_too_hot", lambda c: {"die_c": c}, 85, 90, 2, "a die or a FET is at 90.2 °C"),
        ("charge_overcurrent", lambda a: {"current_a": a}, 5.5, 7.5, 0.25, "charging at 7.5 A"),
        ("discharge_overcurrent", lambda a: {"current_a": -a}, 11, 15, 0.5, "discharging at 15.1 A"),
    ],
)
def test_each_threshold_is_where_the_manual_puts_it(name, world, warning, critical, hysteresis, message):
    desk = Desk(delay_s=0)
    back = hysteresis if critical > warning else -hysteresis
    little = 0.1001 * back
    for value, level in (
        (warning - little, None),
        (warning + little, "warning"),
        (critical - little, "warning"),
        (critical + little, "critical"),
        (critical - back + little, "critical"),
        (critical - back - little, "warning"),
        (warning - back + little, "warning"),
        (warning - back - little, None),
    ):
        desk.poll(**world(value))
        assert desk.levels.get(name) == level, value
    assert Event("alarm_raised", name, "critical", message) in desk.events


def test_a_value_at_a_limit_is_not_past_it_and_one_at_the_hysteresis_is_back():
    desk = Desk(delay_s=0)
    assert [desk.poll(cell_c=celsius) for celsius in (60, 61, 58)] == [
        {},
        {"discharge_too_hot": "warning"},
        {},
    ]


def test_a_cell_just_under_empty_is_a_warning_even_where_the_minimum_is_set_equal():
    desk = Desk(delay_s=0, cell_min_v=3.0)
    assert desk.poll(**cells(3.1, 2.9991)) == {"cell_undervoltage": "warning"}
    assert desk.poll(**cells(3.1, 2.9989)) == {"cell_undervoltage": "critical"}


def test_an_alarm_carries_its_latest_value_and_clears_with_it():
    desk = Desk(delay_s=0)
    desk.poll(cell_c=61)
    desk.poll(cell_c=62)
    assert desk.alarms.active == (Alarm("discharge_too_hot", "warning", "a cell is at 62.0 °C"),)
    desk.poll()
    assert desk.events[1:] == [Event("alarm_cleared", "discharge_too_hot", "info", "a cell is at 62.0 °C")]


def test_a_charging_alarm_ends_with_the_charge_but_stands_while_the_current_is_unknown():
    desk = Desk(delay_s=0)
    assert desk.poll(cell_c=-1, current_a=0.021) == {"charge_too_cold": "warning"}
    assert (
        desk.poll(cell_c=25, current_a=None, doubts=(doubt("current_sensor", ""),))["charge_too_cold"]
        == "warning"
    )
    assert desk.poll(cell_c=None, current_a=2) == {"charge_too_cold": "warning"}
    assert desk.poll(cell_c=-1, current_a=0.02) == {}


def test_a_threshold_that_cannot_be_judged_does_not_keep_the_others_from_it():
    assert Desk(delay_s=0).poll(cell_c=None, current_a=-20) == {"discharge_overcurrent": "critical"}


def test_the_delay_is_in_seconds_and_starts_afresh_after_each_change():
    desk = Desk()
    hot = {"discharge_too_hot": "warning"}
    assert [desk.poll(2.5, cell_c=61) for _ in range(3)] == [{}, {}, hot]
    assert [desk.poll(2.5, cell_c=celsius) for celsius in (25, 25, 61, 25, 25, 25)] == [hot] * 5 + [{}]


@pytest.mark.parametrize(("quiet_s", "then_s"), [(10, 2), (20, 3), (44, 5.4)])
def test_a_wait_is_forgotten_at_a_tenth_of_the_pace(quiet_s, then_s):
    desk = Desk()
    desk.poll(cell_c=61)
    desk.poll(4, cell_c=61)
    desk.poll(quiet_s)
    assert not desk.poll(then_s - 0.05, cell_c=61)
    assert desk.poll(0.1, cell_c=61)


def test_a_condition_long_gone_is_forgotten_altogether():
    desk = Desk()
    desk.poll(cell_c=61)
    desk.poll(5)
    assert not desk.poll(100, cell_c=61)
    assert desk.poll(5, cell_c=61)


def test_the_host_s_flags_wait_for_the_delay_and_a_chip_s_flag_clears_only_after_it():
    desk = Desk()
    desk.poll(flags=(Flag("scd", "short circuit"),))
    assert desk.alarms.active == (Alarm("scd", "warning", "short circuit"),)
    full = (Flag("store", "the disk is full"),)
    assert [desk.poll(5, host_flags=full) for _ in range(2)] == [{"scd": "warning"}, {"store": "warning"}]


def test_no_alarm_stands_before_the_first_poll():
    assert Desk().alarms.active == ()


def test_the_spread_is_told_to_the_millivolt():
    desk = Desk(delay_s=0)
    desk.poll(**cells(4.1, 3.1))
    assert desk.alarms.active == (Alarm("spread", "critical", "cells differ by 1000 mV"),)


@pytest.mark.parametrize(
    ("keys", "charging_a"),
    [({"capacity_ah": 280}, 0.56), ({"capacity_ah": 1}, 0.02), ({"charging_current_a": 2}, 2)],
)
def test_a_trickle_in_a_frost_counts_as_charging(keys, charging_a):
    desk = Desk(delay_s=0, **keys)
    assert desk.poll(cell_c=-10, current_a=0.99 * charging_a) == {}
    assert desk.poll(cell_c=-10, current_a=1.01 * charging_a) == {"charge_too_cold": "critical"}


def test_without_a_current_sensor_the_temperature_alone_is_warned_of():
    desk = Desk(delay_s=0)
    desk.poll(cell_c=-15, current_a=None, doubts=(doubt("cell_reading", ""),))
    message = "at -15.0 °C the pack must not be charged, and no sensor tells whether it is"
    assert Alarm("charge_too_cold", "warning", message) in desk.alarms.active
    assert desk.poll(cell_c=66, current_a=None) == {
        "charge_too_hot": "warning",
        "discharge_too_hot": "critical",
    }


def test_a_warning_escalates_although_the_overload_pulses():
    desk = Desk()
    for _ in range(10):
        desk.poll(current_a=-12)
    levels = [
        desk.poll(current_a=-30 if second % 5 else -12)["discharge_overcurrent"] for second in range(30)
    ]
    assert levels == ["warning"] * 8 + ["critical"] * 22


def test_a_spread_that_the_load_could_explain_neither_raises_nor_clears_its_alarm():
    desk = Desk(delay_s=0)
    assert desk.poll(**cells(3.7, 3.401), current_a=-2) == {}
    assert desk.poll(**cells(3.7, 3.39995), current_a=-2) == {"spread": "warning"}
    assert desk.poll(**cells(3.7, 3.4995), current_a=2) == {"spread": "warning"}
    assert desk.poll(**cells(3.7, 3.51), current_a=2) == {}
    assert desk.poll(**cells(3.7, 3.4995), current_a=None) == {"spread": "warning"}


@pytest.mark.parametrize(("later_a", "alarms"), [(-5.9, {"spread": "warning"}), (-6.1, {}), (-3.9, {})])
def test_a_spread_that_grows_under_a_steady_load_is_the_cells_own(later_a, alarms):
    desk = Desk(delay_s=0)
    assert desk.poll(**cells(3.7, 3.65), current_a=-5) == {}
    assert desk.poll(**cells(3.7, 3.4505), current_a=-5) == {}
    assert desk.poll(**cells(3.7, 3.4495), current_a=later_a) == alarms


def test_a_spread_just_past_the_warning_is_put_down_to_a_load_that_was_there_from_the_first_poll():
    assert "spread" not in Desk(delay_s=0).poll(**cells(3.7, 3.4995), current_a=10)


@pytest.mark.parametrize(
    ("celsius", "standing", "level"),
    [
        (65, None, "warning"),
        (65.5, None, "critical"),
        (63.5, "critical", "critical"),
        (63, "critical", "warning"),
    ],
)
def test_critical_begins_past_its_limit_and_ends_at_the_hysteresis(celsius, standing, level):
    rows = thresholds(pack(2, limits={"discharge_max_c": 60}))
    [too_hot] = [row for row in rows if row.name == "discharge_too_hot"]
    assert too_hot.level(celsius, standing) == level
