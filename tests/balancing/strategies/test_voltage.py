import pytest

from tests.rig import Rig


def test_a_cell_starts_at_the_start_delta_and_stops_at_the_stop_delta():
    rig = Rig([3.9, 3.9, 3.929, 3.9])
    assert rig.run().mask == 0
    assert rig.run(cells_v=[3.9, 3.9, 3.930, 3.9]).mask == 0b100
    assert rig.run(cells_v=[3.9, 3.9, 3.911, 3.9]).mask == 0b100
    assert rig.run(cells_v=[3.9, 3.9, 3.910, 3.9]).mask == 0
    assert rig.run(cells_v=[3.9, 3.9, 3.925, 3.9]).mask == 0


def test_each_cell_carries_its_reason():
    decision = Rig([3.79, 3.90, 3.89, 3.81, 3.795]).run(3)
    assert sorted(decision.reasons[1:3]) == ["bleeding", "waiting_turn"]
    assert [decision.reasons[i] for i in (0, 3, 4)] == ["lowest", "balanced", "below_start_voltage"]
    assert (decision.state, decision.summary) == ("active", "2 cells above the lowest")


def test_high_neighbours_both_get_their_turn():
    rig = Rig([3.9, 3.99, 3.94, 3.9])
    rig.run(300)
    assert rig.bled == {2, 3}


def test_lfp_is_never_judged_on_its_plateau():
    rig = Rig([3.25, 3.34, 3.29, 3.39], chemistry="lfp")
    assert rig.run(100).state == "idle"
    assert not rig.bled
    assert Rig([3.34, 3.39, 3.35, 3.45], chemistry="lfp").run().mask == 0b1000


@pytest.mark.parametrize(("amps", "bleeds"), [(5, False), (0.4, True), (-0.2, True), (-0.4, False)])
def test_only_rest_or_a_tapered_charge_is_quiet(amps, bleeds):
    assert bool(Rig([3.9, 4.0]).run(current_a=amps).mask) is bleeds


def test_the_pack_must_settle_again_after_every_load():
    rig = Rig([3.9, 4.0], balancing={"settle_s": 60})
    for _ in range(2):
        assert rig.run(2, current_a=-5).reasons[1] == "not_quiet"
        assert rig.run(60, current_a=0).mask == 0
        assert rig.run().mask == 0b10


def test_without_a_current_sensor_moving_voltages_are_not_quiet():
    rig = Rig([3.9, 4.0], sensor=False, balancing={"settle_s": 60})
    for second in range(300):
        assert rig.run(cells_v=[3.9 + second * 1e-4, 4.0 + second * 1e-4]).mask == 0
    assert rig.run(65).mask == 0b10


def test_without_a_current_sensor_the_bled_cell_s_own_fall_is_not_taken_for_a_load():
    rig = Rig([3.9, 4.0], sensor=False, balancing={"settle_s": 60})
    rig.run(65)
    assert all(rig.run(cells_v=[3.9, 4.0 - second * 2e-4]).mask for second in range(300))


def test_a_reading_that_bleeding_distorts_is_not_judged():
    rig = Rig([3.9, 3.94, 3.9, 3.9])
    rig.run()
    rig.run(20, cells_v=[3.935, 3.88, 3.935, 3.9], distorted=True)
    assert rig.bled == {2}


def test_bleeding_is_broken_off_for_a_clean_reading():
    rig = Rig([3.9, 3.94])
    rig.run()
    assert rig.run(59, distorted=True).mask
    decision = rig.run(3)
    assert (decision.mask, decision.state, decision.reasons[1]) == (0, "active", "measuring")
    assert rig.run(distorted=False).mask
