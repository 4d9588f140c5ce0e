import pytest

from tests.rig import Rig

LEVEL = [3.9, 3.91, 3.95, 3.9, 3.9]


def with_cells(**volts):
    return [volts.get(f"c{cell}", level) for cell, level in enumerate(LEVEL, 1)]


@pytest.mark.parametrize("volts", [None, -6.06, 0.0, 5.2, float("nan"), float("inf")])
def test_an_impossible_cell_is_blanked_and_blocks(volts):
    rig = Rig(with_cells(c2=volts))
    decision = rig.run(10)
    assert decision.reading.cells_v == (3.9, None, 3.95, 3.9, 3.9)
    assert (rig.bled, decision.state, decision.estimate) == (set(), "blocked", None)
    assert decision.alarms[0].message.startswith("cell 2 ")


def test_one_cell_s_glitch_is_never_shown_but_a_step_that_stays_is_believed():
    rig = Rig(LEVEL)
    rig.run()
    assert rig.run(cells_v=with_cells(c4=3.9 + 0.128)).reading.cells_v[3] is None
    assert rig.run().reading.cells_v[3] == pytest.approx(4.028)


def test_a_load_step_that_moves_unequal_cells_is_believed():
    rig = Rig(LEVEL)
    rig.run()
    assert rig.run(cells_v=[3.7, 3.66, 3.6, 3.72, 3.75], current_a=-20).estimate


def test_an_open_sense_wire_is_named_for_as_long_as_it_lasts():
    rig = Rig(LEVEL)
    rig.run()
    decision = rig.run(60, cells_v=with_cells(c2=3.55, c3=4.26))
    assert [alarm.name for alarm in decision.alarms] == ["open_wire"]
    assert "cells 2 and 3" in decision.summary
    assert not rig.bled
    assert rig.alarms(10, cells_v=LEVEL) == {}


def test_real_imbalance_between_neighbours_is_not_taken_for_an_open_wire():
    assert Rig([3.8, 3.45, 4.15, 3.8, 3.8]).run().mask == 0b100


def test_cells_that_do_not_add_up_to_the_stack_block():
    assert Rig(LEVEL).run(stack_v=sum(LEVEL) + 0.5).mask
    rig = Rig(LEVEL)
    assert rig.alarms(10, stack_v=sum(LEVEL) + 3.9) == {"stack_mismatch": "critical"}
    assert not rig.bled


def test_stale_data_is_no_data():
    decision = Rig(LEVEL).run(age_s=11)
    assert (decision.reading, decision.mask, decision.reasons[2]) == (None, 0, "no_data")


@pytest.mark.parametrize("celsius", [None, -273.1, 300, float("nan")])
def test_a_failed_thermistor_is_null_and_blocks(celsius):
    decision = Rig(LEVEL).run(cell_c=celsius)
    assert (decision.reading.temperatures_c["ts1"], decision.mask, decision.reasons[2]) == (
        None,
        0,
        "sensor_fault",
    )


def test_a_channel_stuck_high_does_not_get_its_cell_bled_flat():
    rig = Rig(LEVEL, capacity_ah=0.1)
    rig.run(600)
    assert rig.mask
    assert rig.alarms(60) == {"cell_stuck": "critical"}
    assert not rig.mask
