from itertools import pairwise

import pytest

from bmsd_drivers import Flag
from tests.rig import Rig


def currents(rig, seconds=1, **world):
    limits = rig.run(seconds, **world).limits
    return limits.charge_current_a, limits.discharge_current_a


@pytest.mark.parametrize(
    ("world", "expected"),
    [
        ({}, (5, 10)),
        ({"cells_v": [4.0, 4.15]}, (2.5, 10)),
        ({"cells_v": [4.0, 4.2]}, (0, 10)),
        ({"cells_v": [3.125, 3.3]}, (5, 5)),
        ({"cells_v": [2.6, 2.9]}, (0.5, 0)),
        ({"cells_v": [1.5, 2.9]}, (0, 0)),
        ({"cell_c": 0}, (0, 10)),
        ({"cell_c": 40}, (2.5, 10)),
        ({"cell_c": 55}, (0, 5)),
        ({"cells_v": None}, (0, 0)),
        ({"cells_v": [3.7, None]}, (0, 0)),
        ({"cell_c": None}, (0, 0)),
        ({"flags": (Flag("pf", "", critical=True),)}, (0, 0)),
        ({"flags": (Flag("cuv", "", critical=True, cured_by="charge"),)}, (5, 0)),
        ({"flags": (Flag("sleep", ""),)}, (5, 10)),
    ],
)
def test_currents_are_derated_by_voltage_and_temperature_and_zero_on_doubt(world, expected):
    assert currents(Rig([3.7, 3.7]), **world) == pytest.approx(expected)


def test_a_limit_falls_at_once_and_climbs_back_smoothly():
    rig = Rig([3.7, 3.7])
    rig.run()
    assert currents(rig, cells_v=None) == (0, 0)
    climb = [currents(rig, cells_v=[3.7, 3.7])[0] for _ in range(61)]
    assert max(after - before for before, after in pairwise([0, *climb])) < 0.1
    assert climb[-1] == 5


def test_the_charge_voltage_stops_where_the_highest_cell_is_full():
    assert Rig([4.1, 4.1]).run().limits.charge_voltage_v == pytest.approx(8.4)
    assert Rig([4.0, 4.1]).run().limits.charge_voltage_v == pytest.approx(8.3)


def test_the_charge_voltage_does_not_rise_on_doubt():
    rig = Rig([4.0, 4.1])
    assert rig.run().limits.charge_voltage_v == rig.run(cells_v=None).limits.charge_voltage_v
