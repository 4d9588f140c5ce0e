import pytest

from bmsd_drivers import Flag
from tests.rig import Rig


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
