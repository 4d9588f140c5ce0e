import json
import math
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmsd.battery.estimation import Estimator
from bmsd.battery.health import Health
from bmsd.battery.sample import Sample
from bmsd.settings.pack import Pack
from bmsd.settings.profile import load_profile
from tests.battery.watched import Watched


@pytest.mark.parametrize(("step_s", "hours"), [(0.1, 0.1), (1, 0.2), (60, 0.5)])
@pytest.mark.parametrize("guess", [0.4, 0.8, None])
def test_a_wrong_guess_is_overruled_at_any_step(guess, step_s, hours):
    string = Watched([0.6], guess=guess)
    string.look()
    estimate = string.run(-3, hours, step_s)
    assert abs(string.error) < 0.025
    assert abs(string.error) < 2 * estimate.soc_sigma < 0.07


def test_on_the_plateau_it_admits_not_knowing_until_a_full_charge():
    string = Watched([0.5] * 4, "lfp")
    assert string.run(0, 6, step_s=120).soc_sigma > 0.05
    estimate = string.charge_to_full()
    assert estimate.soc > 0.99
    assert estimate.soc_sigma < 0.02


def test_a_count_that_has_gone_far_wrong_is_anchored_at_full():
    string = Watched([0.9] * 4, "lfp")
    string.look()
    string.estimator.set_soc(0.6)
    string.charge_to_full()
    assert string.run(0.05, 0.2).soc > 0.98


def test_the_current_sensors_offset_is_learned():
    string = Watched([0.8])
    string.offset_a = 0.05
    string.cycle(3, depth_ah=4)
    before = string.estimate.soc
    for _ in range(600):  # ten hours in which counting alone would add five points
        string.unseen(0, 60)
        string.estimator.coast(string.time_s, string.offset_a, None)
    assert string.look(distorted=True).soc == pytest.approx(before, abs=0.01)


def test_nights_at_full_do_not_pass_for_an_offset_of_the_sensor():
    string = Watched([0.97] * 8, mismatch=0)
    errors_v = (-0.002, -0.0015, -0.001, 0.0, 0.0003, 0.0006, 0.001, 0.0026)  # of the ADC's channels
    for _ in range(720):
        string.unseen(0, 60)
        cells_v = tuple(round(v + e, 3) for v, e in zip(string.sample().cells_v, errors_v, strict=True))
        string.look(cells_v=cells_v)
    before = string.estimate.soc
    for _ in range(600):
        string.unseen(0, 60)
        string.estimator.coast(string.time_s, 0.0, None)
    assert string.look(distorted=True).soc == pytest.approx(before, abs=0.002)


def test_bleeding_at_full_does_not_pass_for_an_offset_of_the_sensor():
    string = Watched([0.99] * 4 + [0.97] * 4, mismatch=0)
    string.look()
    string.run(0, 1)
    before = string.run(0, 3, mask=0b1111).soc
    for _ in range(600):
        string.unseen(0, 60)
        string.estimator.coast(string.time_s, 0.0, None)
    assert string.look(distorted=True).soc == pytest.approx(before, abs=0.005)


def test_the_chips_counter_catches_a_load_between_samples():
    string = Watched([1.0], "lfp")
    string.has_counter = True
    string.look()
    string.run(-5, 0.4)
    before = string.estimate.soc
    for _ in range(60):
        string.unseen(-6, 20)
        string.unseen(0, 40)
        string.look()
    assert before - string.estimate.soc == pytest.approx(0.2, abs=0.02)


def test_a_counter_that_jumps_is_not_believed():
    string = Watched([0.6])
    string.has_counter = True
    before = string.run(0, 0.2).soc
    string.charge_ah += 5
    assert string.run(0, 0.01, step_s=1).soc == pytest.approx(before, abs=0.002)


def test_a_count_that_flowed_while_the_clock_stood_still_is_admitted():
    string = Watched([1.0], "lfp")
    string.has_counter = True
    string.run(-1, 1)
    string.unseen(-3, 3600)
    estimate = string.look(time_s=string.last.time_s + 1)
    assert abs(estimate.soc - string.truth.soc[0]) < 2 * estimate.soc_sigma


@pytest.mark.parametrize("chemistry", ["nca", "lfp"])
def test_what_flowed_in_a_gap_is_found_or_admitted(chemistry):
    string = Watched([1.0], chemistry)
    string.run(-1, 0.5)
    string.unseen(-2, 7200)
    string.unseen(0, 1800)
    estimate = string.run(0, 0.3)
    assert abs(string.error) < 2 * estimate.soc_sigma
    assert chemistry == "lfp" or abs(string.error) < 0.03


def test_surpluses_are_known_better_than_the_soc():
    string = Watched([0.80, 0.83, 0.86, 0.80], "nmc", odd={1: {"capacity_ah": 9.6}}, mismatch=1)
    string.cycle(2, depth_ah=4)
    estimate = string.estimate
    assert estimate.surplus_ah == pytest.approx(string.true_surplus_ah, abs=0.1)
    assert max(estimate.surplus_sigma_ah) / 10 < estimate.soc_sigma


def test_a_cell_with_high_resistance_is_not_taken_for_a_fuller_one():
    string = Watched([0.4] * 4, odd={2: {"resistance_ohm": 0.03}})
    string.look()
    estimate = string.run(4, 1)
    assert string.last.cells_v[2] - string.last.cells_v[0] > 0.03
    assert estimate.surplus_ah[2] < 2 * estimate.surplus_sigma_ah[2] < 0.25
    assert not any(string.charge_to_full(4).evidence.budgets_ah)


def test_bleeding_is_counted_and_distorted_voltages_are_not_read():
    string = Watched([0.80, 0.85])
    before = string.run(0, 1).surplus_ah[1]
    for _ in range(100):
        string.unseen(0, 60)
        string.look(cells_v=(4.2, 3.6), distorted=True, bleeding=0b10, bled_ah=(0, 0.001))
    assert string.estimate.surplus_ah[1] == pytest.approx(before - 0.1, abs=1e-3)


def test_nothing_is_known_from_distorted_voltages_alone():
    estimate = Watched([0.8, 0.8]).look(distorted=True)
    assert (estimate.soc, list(estimate.cells_soc), list(estimate.surplus_ah)) == (None, [], [])


def test_one_glitch_gives_no_cell_a_sure_surplus():
    string = Watched([0.8] * 4)
    volts = string.run(0, 2) and string.last.cells_v
    string.unseen(0, 290)
    estimate = string.look(cells_v=(volts[0] + 0.1, *volts[1:]))
    assert all(ah < sigma for ah, sigma in zip(estimate.surplus_ah, estimate.surplus_sigma_ah, strict=True))


def test_the_packs_soc_follows_its_limiting_cells():
    string = Watched([0.9, 0.7, 0.8])
    assert string.run(0, 1).soc == pytest.approx(0.7 / 0.8, abs=0.03)
    estimate = string.charge_to_full(0.5)
    assert estimate.soc > 0.98
    assert estimate.cells_soc[1] < 0.85


def test_cells_keep_their_order_beyond_full():
    socs = Watched([1.02, 1.0, 1.01]).run(0, 0.5).cells_soc
    assert 1 >= socs[0] > socs[2] > socs[1]


def test_a_correction_reaches_the_packs_soc_smoothly():
    string = Watched([0.8])
    string.run(0, 0.2)
    string.truth.add_charge(0, -3)
    socs = [string.run(0, 1 / 3600, step_s=1).soc for _ in range(1800)]
    assert socs[-1] == pytest.approx(0.5, abs=0.04)
    assert max(abs(a - b) for a, b in pairwise(socs)) < 0.006


def test_without_a_current_sensor_it_waits_for_rest_and_says_so():
    string = Watched([0.8, 0.84])
    string.has_current = False
    rested = string.run(0, 0.5)
    assert rested.basis == "rested_voltage"
    assert abs(string.error) < 2 * rested.soc_sigma < 0.05
    assert string.run(-5, 0.05).soc == pytest.approx(rested.soc, abs=0.005)  # the sag is not taken for charge
    assert string.run(-5, 0.5).soc_sigma > 0.08
    assert string.run(0, 1).soc_sigma < 0.04
    assert abs(string.error) < 0.03


def test_a_current_that_is_missing_now_and_then_costs_no_certainty():
    string, unbroken = Watched([1.0], "lfp"), Watched([1.0], "lfp")
    unbroken.look()
    string.look()
    for _ in range(20):
        string.has_current = False
        string.run(-5, 1 / 60)
        string.has_current = True
        string.run(-5, 2 / 60)
    assert abs(string.error) < 0.02
    assert string.estimate.soc_sigma == pytest.approx(unbroken.run(-5, 1).soc_sigma, rel=0.1)


@pytest.mark.parametrize("early", [True, False])
def test_the_users_word_is_taken_on_the_plateau(early):
    string = Watched([0.5] * 2, "lfp")
    if not early:
        string.run(0, 0.5)
    string.estimator.set_soc(0.45)
    assert string.look().soc == pytest.approx(0.45, abs=0.005)
    assert string.run(0, 0.5).soc == pytest.approx(0.45, abs=0.02)


def restarted(string):
    saved = json.loads(json.dumps(string.estimator.dump(), allow_nan=False))
    string.estimator = Estimator(string.pack)
    string.estimator.restore(saved)
    return string.look()


@pytest.mark.parametrize("amps", [0, -5])
def test_a_restart_on_the_plateau_keeps_what_the_top_taught(amps):
    string = Watched([0.93, 0.96, 0.93, 0.94], "lfp")
    string.charge_to_full()
    string.run(-4, 1)
    before = string.run(amps, 0.1)
    after = restarted(string)
    assert after.restored
    assert after.soc == pytest.approx(before.soc, abs=0.01)
    assert after.surplus_ah == pytest.approx(before.surplus_ah, abs=0.02)


@pytest.mark.parametrize("is_told", [False, True])
def test_a_state_that_comes_late_does_not_replace_the_live_soc(is_told):
    string = Watched([1.0] * 2, "lfp")
    string.run(-2, 2)
    saved = string.estimator.dump()
    if is_told:
        string.estimator = Estimator(string.pack)
        string.unseen(2, 5400)
        string.run(0, 0.1)
        string.estimator.set_soc(string.truth.soc[0])
    else:
        string.run(2, 1.5)
    string.estimator.restore(saved)
    assert string.run(0, 0.2).soc == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("changes_ah", [(-3, -3, -3, -3), (0, 0.4, 0, 0)])
def test_a_saved_state_that_the_voltages_contradict_is_dropped(changes_ah):
    string = Watched([0.8] * 4)
    string.run(0, 2)
    for i, charge_ah in enumerate(changes_ah):
        string.truth.add_charge(i, charge_ah)
    string.unseen(0, 60)
    assert not restarted(string).restored
    assert abs(string.error) < 0.03


@pytest.mark.parametrize(
    "damage",
    [
        {"cells": []},
        {"cells": [[0.0] * 14] * 2},
        {"mean": [math.nan] * 14},
        {"mean": "full"},
        {"mean": [0.5, 0, -1, 0, 1, 0, 1, 0, 0, 1, 0, 0, 0, 1]},
        {"mean": [0.5, 0, 0, 0, 1, 5, 1, 0, 0, 1, 0, 0, 0, 1]},
        {"branches": [0, None]},
    ],
)
def test_a_saved_state_that_is_nonsense_changes_nothing(damage):
    string = Watched([0.6, 0.6])
    string.look()
    fresh = Estimator(string.pack)
    with pytest.raises(ValueError):
        fresh.restore({**string.estimator.dump(), **damage})
    assert fresh.update(string.last) == string.estimate


@settings(max_examples=60)
@given(
    st.sampled_from(["lfp", "nmc", "nca", "lco"]),
    st.lists(
        st.tuples(
            st.sampled_from([0, 0.1, 11, 61, 301, 5000, 1e7]),
            st.tuples(*[st.sampled_from([0.5, 2.5, 3.3, 3.31, 3.6, 4.2, 5.5])] * 3),
            st.sampled_from([None, 0.0, 1.0, -30.0, 1000.0]),
            st.sampled_from([None, -60.0, 25.0, 150.0]),
            st.sampled_from([None, 0.0, 3.0, -1e6]),
        ),
        max_size=30,
    ),
)
def test_whatever_the_samples_the_estimate_is_in_range_and_can_be_saved(chemistry, steps):
    pack = Pack(cells=3, chemistry=chemistry, capacity_ah=10)
    estimator, health, time_s = Estimator(pack), Health(pack), 0.0
    for seconds, *values in steps:
        sample = Sample(time_s := time_s + seconds, *values, bled_ah=(0.001, 0, 0))
        estimate = estimator.update(sample)
        health.update(sample, estimate)
        assert all(
            0 <= x <= 1
            for x in (estimate.soc, estimate.soc_sigma, *estimate.cells_soc, *estimate.cells_sigma)
        )
        assert all(0 <= x < math.inf for x in (*estimate.surplus_ah, *estimate.surplus_sigma_ah))
    Estimator(pack).restore(estimator.dump())
    Health(pack).restore(health.dump())


@pytest.mark.parametrize(
    ("log", "midway"),
    [
        ("panasonic18650pf_hwfet_25c", True),
        ("panasonic18650pf_mixed1_m10c", False),
        ("a123m1b_fsae_25c", False),
        ("a123m1b_udds_25c", True),
    ],
)
def test_measured_logs_are_followed_within_their_targets(measured, log, midway):
    from benchmarks import accuracy  # it needs NumPy, and the other tests also run where that has no wheel

    path, cell = measured / "logs" / f"{log}.csv", accuracy.CELLS[log.partition("_")[0]]
    rows = accuracy.from_midway(accuracy.read(path)) if midway else accuracy.read(path)
    score = accuracy.run(rows, load_profile(cell.chemistry), cell.rated_ah, -0.2, 0.005)
    assert score.rmse < accuracy.targets(path, cell.chemistry)[midway]
    assert score.covered > 0.9
