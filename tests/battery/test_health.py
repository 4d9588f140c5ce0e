import json

import pytest

from bmsd.battery.health import CellHealth, Health
from tests.battery.watched import Watched


def warned(string):
    return {flag.name: flag.message for flag in string.health.warnings}


def test_at_rest_nothing_is_known_but_that_nothing_was_bled():
    string = Watched([0.8] * 4)
    string.run(0, 5, step_s=300)
    assert string.health.cells == (CellHealth(bled_mah=0),) * 4


def test_cycling_teaches_each_cells_capacity_and_resistance():
    string = Watched([0.95] * 4, capacity_ah=9, odd={1: {"capacity_ah": 8.2}, 2: {"resistance_ohm": 0.0225}})
    string.cycle(10)
    cells = string.health.cells
    assert [cell.capacity_ah for cell in cells] == pytest.approx([9, 8.2, 9, 9], rel=0.03)
    assert cells[2].resistance_mohm / cells[0].resistance_mohm == pytest.approx(1.25, abs=0.05)
    assert cells[0].resistance_mohm == pytest.approx(18 * 0.57, rel=0.25)  # the share that ten seconds show
    assert warned(string) == {}


def test_shallow_cycles_on_the_plateau_give_no_capacity():
    string = Watched([0.99] * 2, "lfp", mismatch=1)
    string.cycle(5, depth_ah=5)
    assert string.health.cells[0].capacity_ah is None


def test_a_bad_joint_is_named():
    string = Watched([0.9] * 4, odd={2: {"resistance_ohm": 0.04}})
    string.cycle(1, depth_ah=3)
    assert list(warned(string)) == ["cell_resistance"]
    assert "cell 3 (" in warned(string)["cell_resistance"]


def test_a_leak_is_measured_and_named_and_later_outruns_balancing():
    string = Watched([0.8] * 5, self_discharge=0.01, odd={3: {"self_discharge": 0.21}})
    string.run(0, 8 * 24, step_s=300)
    assert list(warned(string)) == ["cell_leak"]
    assert "cell 4 (" in warned(string)["cell_leak"]
    string.run(0, 4 * 24, step_s=300)
    assert list(warned(string)) == ["cell_leak", "drift"]
    leaks = [cell.self_discharge_pct_per_month for cell in string.health.cells]
    assert leaks.pop(3) == pytest.approx(20, rel=0.2)
    assert all(leak is None or abs(leak) < 1 for leak in leaks)


def test_what_is_bled_is_summed_and_is_no_leak():
    string = Watched([0.8, 0.88, 0.8, 0.8])
    string.run(0, 2, step_s=300)
    string.run(0, 13, step_s=300, mask=0b10)
    string.run(0, 5 * 24, step_s=300)
    assert string.health.cells[1].bled_mah == pytest.approx(1000 * string.truth.bled_ah[1], abs=0.1)
    assert warned(string) == {}


def test_a_warning_ends_once_the_joint_is_mended():
    string = Watched([0.9] * 4, odd={2: {"resistance_ohm": 0.04}})
    string.cycle(1, depth_ah=3)
    assert warned(string)
    string.truth.cells = (string.truth.cells[0],) * 4
    string.cycle(2, depth_ah=3)
    assert warned(string) == {}


def test_the_figures_are_replaced_seldom():
    string, seen = Watched([0.8, 0.85]), []
    for _ in range(300):
        string.run(-1, 1 / 3600, step_s=1, mask=0b10)
        seen.append(string.health.cells)
    assert 1 < len(set(map(id, seen))) <= 5


def test_figures_and_warnings_survive_a_restart():
    string = Watched([0.9] * 4, odd={2: {"resistance_ohm": 0.04}})
    string.cycle(1, depth_ah=3)
    health = Health(string.pack)
    health.restore(json.loads(json.dumps(string.health.dump())))
    assert (health.cells, health.warnings) == (string.health.cells, string.health.warnings)


@pytest.mark.parametrize(
    "damage", [{"cells": [[1, 2, 3, "4"]] * 2}, {"bled_ah": [-1, 0]}, {"bled_ah": [1]}, {"suspects": {}}]
)
def test_a_saved_record_that_is_nonsense_changes_nothing(damage):
    string = Watched([0.8] * 2)
    string.look()
    health = Health(string.pack)
    with pytest.raises((ValueError, TypeError, KeyError)):
        health.restore({**string.health.dump(), **damage})
    assert health.dump() == Health(string.pack).dump()
