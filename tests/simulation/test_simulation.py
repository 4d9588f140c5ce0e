from itertools import pairwise

import pytest
from pydantic import ValidationError

from bmsd.balancing.bleed_limits import BleedLimits
from bmsd.balancing.scheduler import bound
from bmsd.controller import Controller
from bmsd.simulation.meter import SimulatedMonitor
from bmsd.simulation.runner import simulate
from bmsd.simulation.scenario import Scenario, built_in, load_scenario
from bmsd.simulation.scores import Scores, score
from tests.support import ROOT

HEADLINE = ("nmc-ebike", "lfp-solar")
CHARGE = [{"hours": 24, "current_a": 0.5}]


def small(missing_pct=(20, 15, 20, 20), phase=({"hours": 24},), days=0.1, balancing=None, **tables):
    """Four 1 Ah cells that are alike but for their charge, and do not drift."""
    still = {"self_discharge_pct": 0, "fade_pct": 0}
    return Scenario.model_validate(
        {
            "days": days,
            "pack": {"cells": 4, "chemistry": "nca", "capacity_ah": 1, "balancing": balancing or {}},
            "cell": [{"number": n, "missing_pct": pct} for n, pct in enumerate(missing_pct, 1)],
            "phase": phase,
            **tables,
            "cells": still | tables.get("cells", {}),
        }
    )


def scored(scenario, strategy):
    return score(simulate(scenario, strategy), simulate(scenario, None))


@pytest.mark.parametrize("name", built_in())
def test_every_built_in_scenario_runs(name):
    scenario = load_scenario(name).model_copy(update={"days": 0.01})
    assert simulate(scenario, scenario.strategies[0]).rows[-1].time_s == 864


@pytest.mark.parametrize("name", HEADLINE)
def test_the_headline_packs_are_as_unequal_as_promised_on_every_seed(name):
    scenario = load_scenario(name)
    assert scenario.pack.balancing.max_cells == 4
    for seed in range(12):
        truth = scenario.build(seed)
        ohms = [cell.resistance_ohm for cell in truth.cells]
        assert max(truth.soc) - min(truth.soc) >= 0.05
        assert 1 - min(truth.capacity_ah) / max(truth.capacity_ah) >= 0.03
        assert max(ohms) / min(ohms) == pytest.approx(1.15 / 0.85)
        assert truth.build.curve.ocv(0.9) / truth.cells[0].bleed_ohm == pytest.approx(0.06, rel=0.08)


@pytest.mark.parametrize("name", HEADLINE)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 30))])
def test_a_headline_scenario_lasts_at_most_twice_what_the_all_knowing_balancer_needs(name, seed):
    scenario = load_scenario(name)
    ideal = simulate(scenario, None, seed)
    assert ideal.balanced_s < scenario.days * 86_400 <= 2 * ideal.balanced_s
    assert ideal.rows[-1].usable_ah / ideal.rows[-1].weakest_ah > 0.999
    assert ideal.rows[-1].charges == {"nmc-ebike": 2, "lfp-solar": 8}[name]


def test_a_seed_repeats_its_run_and_another_draws_another_pack():
    scenario = small(cells={"capacity_pct": [95, 100]}, days=0.02)
    first, again, other = (simulate(scenario, "voltage", seed).rows for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "balancing", [{}, {"max_cells": 1}, {"external_fets": True}, {"max_power_w": 0.3}], ids=str
)
def test_the_all_knowing_balancer_bleeds_the_surplus_as_fast_as_the_board_allows(balancing):
    scenario = small((14, 16, 17, 20), balancing=balancing, days=0.2)
    ideal = simulate(scenario, None)
    assert ideal.truth.bled_ah == pytest.approx([0.06, 0.04, 0.03, 0], abs=1e-5)
    amps = [0.85 * 4 / cell.bleed_ohm for cell in ideal.truth.cells]
    times = [3600 * ah / a for ah, a in zip((0.05, 0.03, 0.02, 0), amps, strict=True)]
    assert ideal.balanced_s == pytest.approx(bound(times, BleedLimits.of(scenario.pack, 4)), rel=0.03)


def test_the_all_knowing_balancer_mends_drift_as_it_arises():
    ideal = simulate(small((), cell=[{"number": 1, "self_discharge_pct": 30}], days=1), None)
    assert ideal.truth.bled_ah == pytest.approx([0, 0.01, 0.01, 0.01], abs=1e-4)


@pytest.mark.parametrize(
    "forbidden",
    [
        {"phase": [{"hours": 24, "current_a": -0.1}]},
        {"cells": {"ambient_c": -5}},
        {"missing_pct": (99, 90, 99, 99)},
    ],
    ids=["discharge", "cold", "under the floor"],
)
def test_the_all_knowing_balancer_keeps_to_the_permitted_times(forbidden):
    ideal = simulate(small(**forbidden), None)
    assert sum(ideal.truth.bled_ah) < 0.0001
    assert ideal.balanced_s is None


def test_the_scores_of_doing_nothing_are_those_of_the_start():
    scores = scored(small(), "off")
    assert (scores.usable_pct_of_weakest_cell, scores.imbalance_pct, scores.ideal_bled_mah) == (95, 5, 50)
    assert (scores.wasted_pct, scores.time_to_balance_h, scores.peak_temperature_c) == (0, None, 25)


def test_waste_is_what_each_cell_lost_beyond_the_all_knowing_balancer():
    scenario = small(board={"adc_offset_mv": 30}, balancing={"start_delta_mv": 11}, days=0.2)
    run = simulate(scenario, "voltage")
    first, leader, *others = (1000 * ah for ah in run.truth.bled_ah)
    wasted_mah = first + max(leader - 50, 0) + sum(others)
    assert wasted_mah > 5
    assert score(run, simulate(scenario, None)).wasted_pct == pytest.approx(100 * wasted_mah / 50, abs=0.2)


def test_bleeding_the_neediest_cell_is_waste_although_less_is_bled_than_was_needed():
    scenario = small()
    harmful = simulate(scenario, "off")
    harmful.truth.bled_ah[0] = 0.02
    scores = score(harmful, simulate(scenario, None))
    assert (scores.bled_mah, scores.ideal_bled_mah) == (20, 50)
    assert (scores.wasted_mah, scores.wasted_pct) == (20, 40)


@pytest.mark.parametrize("name", ["lfp-old-and-new", "nmc-weak-cell", "lfp-ripple"])
def test_the_level_scenarios_need_no_balancing(name):
    ideal = simulate(load_scenario(name), None)
    assert ideal.rows[-1].charges >= 1
    assert sum(ideal.truth.bled_ah) < 0.002 * sum(ideal.truth.capacity_ah)


def test_a_scenario_gives_its_cells_and_board_the_traits_that_it_names():
    truth = load_scenario("lfp-old-and-new").build(0)
    assert truth.headroom_ah() == pytest.approx([50] * 8)
    assert [cell.lost_lithium for cell in truth.cells] == [0, 0.15, 0.15, 0, 0.15, 0, 0, 0.15]
    assert truth.capacity_ah[1] == pytest.approx(85, rel=0.02)
    assert sorted(cell.sag_s / 3600 for cell in truth.cells)[::7] == [1, 6]
    assert sorted(cell.sag for cell in truth.cells)[::7] == [0.7, 0.9]
    build = load_scenario("lfp-ripple").build(0).build
    assert (build.ripple, build.scan_delay_s) == (1, 0.003)


@pytest.mark.parametrize(
    "tables", [{"cells": {"sag_pct": 50}}, {"cell": [{"number": 1, "sag_pct": [0, 50]}]}]
)
def test_sag_is_refused_on_a_chemistry_without_a_plateau(tables):
    with pytest.raises(ValidationError, match="only LFP sags"):
        small(**tables)


def test_a_pack_that_drifts_apart_again_does_not_count_as_balanced():
    run = simulate(small((), cell=[{"number": 1, "self_discharge_pct": 100}], days=0.5, step_s=300), "off")
    assert run.rows[0].imbalance == 0
    assert run.balanced_s is None


@pytest.mark.parametrize("distorts", [False, True])
def test_voltage_levels_a_resting_pack_later_than_the_all_knowing_balancer(distorts):
    board = {"distorts": distorts, "sense_wire_ohm": 0.5 * distorts}
    balancing = {"stop_delta_mv": 3, "start_voltage_v": 3.8}
    scores = scored(small(board=board, balancing=balancing, step_s=30), "voltage")
    assert scores.usable_pct_of_weakest_cell > 99
    assert 1 <= scores.time_to_balance_ratio < 1.5
    assert scores.peak_temperature_c > 28


def test_the_controller_gets_readings_with_the_boards_errors_and_nothing_else(monkeypatch):
    seen, step = [], Controller.step
    monkeypatch.setattr(Controller, "step", lambda self, *given: seen.append(given) or step(self, *given))
    scenario = small(phase=CHARGE, days=0.01)
    simulate(scenario, "off")
    truth = scenario.build(0)
    assert seen[0] == (0, SimulatedMonitor(scenario, truth, 0).read(0, 0))
    errors = [
        read - true for read, true in zip(seen[0][1].cells_v, scenario.build(0).terminal_v(), strict=True)
    ]
    assert 0.0005 < max(map(abs, errors)) < 0.004
    assert 0 < abs(seen[-1][1].charge_ah / (0.5 * seen[-1][0] / 3600) - 1) < 0.021


def test_the_charger_holds_its_voltage_and_stops_when_the_current_has_tapered():
    run = simulate(small((20, 20, 20, 20), phase=CHARGE), "off")
    assert run.peak_v == pytest.approx(4.2, abs=0.003)
    assert run.truth.soc == pytest.approx([0.99] * 4, abs=0.005)  # short by the last current's drop
    assert (run.truth.current_a, run.rows[-1].charges) == (0, 1)


def test_the_protector_cuts_off_at_the_first_full_cell_and_the_first_empty_one():
    run = simulate(small((30, 15, 30, 30), phase=[{"current_a": 0.5}, {"current_a": -0.5}], days=0.15), "off")
    assert run.peak_v == pytest.approx(4.25, abs=0.015)
    assert 0 < min(min(row.soc) for row in run.rows) < 0.05
    assert run.rows[-1].charges == 2


@pytest.mark.parametrize("strategy", ["window", "step", "threshold", "pulse"])
def test_the_notes_strategies_mend_a_charging_pack(strategy):
    run = simulate(small((50, 35, 50, 50), phase=CHARGE, days=0.15), strategy)
    assert run.truth.bled_ah[1] > 0.02
    assert sum(run.truth.bled_ah) == run.truth.bled_ah[1]


def test_the_gate_halts_the_charger_before_the_protector_has_to():
    scenario = small((50, 35, 50, 50), phase=CHARGE, days=0.05)
    gated, free = simulate(scenario, "threshold"), simulate(scenario, "off")
    assert (gated.peak_v, free.peak_v) == pytest.approx((4.225, 4.25), abs=0.006)
    assert (gated.rows[-1].charges, free.rows[-1].charges) == (0, 1)


def test_bleeding_by_voltage_under_current_unbalances_equal_cells_and_voltage_does_not():
    scenario = load_scenario("equal-cells").model_copy(update={"days": 0.6})
    assert scored(scenario, "window").imbalance_pct > 1
    assert scored(scenario, "voltage").bled_mah == 0


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["soc", "voltage"])
@pytest.mark.parametrize("seed", range(3))
def test_equal_cells_stay_level(strategy, seed):
    assert max(row.imbalance for row in simulate(load_scenario("equal-cells"), strategy, seed).rows) < 0.002


@pytest.mark.parametrize("rule", ["pump-voltage", "pump-ocv", "pump-soc"])
def test_pumps_move_charge_to_the_neighbours_and_lose_their_share(rule):
    run = simulate(small((20, 10, 20, 20)), rule)
    first, last = run.rows[0], run.rows[-1]
    assert last.imbalance < 0.025
    assert last.soc[3] > first.soc[3]
    assert sum(first.soc) - sum(last.soc) == pytest.approx(0.15 * sum(last.taken_ah))


def test_pump_soc_counts_what_it_has_moved_and_stops():
    exact = {"board": {"adc_offset_mv": 0}, "cells": {"hysteresis_mv": 0}}
    run = simulate(small((30, 27, 30, 30), phase=[{"hours": 0.2}, *CHARGE], days=0.15, **exact), "pump-soc")
    assert run.rows[-1].imbalance < 0.01
    assert sum(run.rows[-1].taken_ah) < 0.035  # levelling takes 22.5 mAh from cell 2 and 7.5 from cell 3


def test_pump_ocv_is_misled_less_by_resistance_than_pump_voltage():
    scenario = small(
        (50,) * 4,
        phase=[{"hours": 0.1}, {"hours": 1, "current_a": 0.3}],
        days=0.045,
        cells={"resistance_pct": [70, 130]},
    )
    by_ocv, by_voltage = (
        simulate(scenario, rule).rows[-1].imbalance for rule in ("pump-ocv", "pump-voltage")
    )
    assert by_ocv < 0.7 * by_voltage


def test_the_record_spans_the_run_in_order():
    rows = simulate(small(), "off").rows
    assert (rows[0].time_s, rows[-1].time_s) == (0, 8640)
    assert all(before.time_s < after.time_s for before, after in pairwise(rows))


def test_the_manuals_example_loads_and_it_names_every_scenario_key_and_score(tmp_path):
    manual = (ROOT / "docs/tools/simulator.md").read_text(encoding="utf-8")
    (example := tmp_path / "example.toml").write_text(manual.split("```toml")[1].split("```")[0])
    scenario = load_scenario(str(example))
    tables = (scenario.cells, scenario.cell[0], scenario.board, scenario.charger, scenario.phase[0])
    keys = [key for table in tables for key in type(table).model_fields]
    assert [name for name in (*built_in(), *keys, *Scores.__slots__) if f"`{name}`" not in manual] == []
