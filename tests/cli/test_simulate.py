import json
import os
import pty
import subprocess
import sys

import pytest
from click.testing import CliRunner

from bmsd.cli import main

SCENARIO = """days = 0.02
strategies = ["voltage", "off"]
phase = [{ hours = 1 }]

[pack]
cells = 3
chemistry = "nca"
capacity_ah = 0.2

[cells]
missing_pct = [10, 15]
"""


@pytest.fixture
def scenario(tmp_path):
    (path := tmp_path / "mine.toml").write_text(SCENARIO)
    return path


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)], catch_exceptions=False)


def test_one_strategy_prints_one_object_and_nothing_else(scenario):
    result = simulate(scenario, "--strategy", "VOLTAGE", "--seed", 3, "--json")
    scores = json.loads(result.stdout)
    assert (scores["strategy"], scores["seed"], result.stderr) == ("voltage", 3, "")
    assert scores["usable_pct_of_weakest_cell"] > scores["initial_usable_pct_of_weakest_cell"] == 95
    assert {"wasted_pct", "time_to_balance_h", "ideal_time_to_balance_h", "peak_temperature_c"} <= set(scores)


def test_several_strategies_print_a_list_or_a_table(scenario):
    assert [each["strategy"] for each in json.loads(simulate(scenario, "--json").stdout)] == [
        "voltage",
        "off",
    ]
    rows = [line.split()[1] for line in simulate(scenario).stdout.splitlines() if line.startswith("|")]
    assert rows[2:] == ["voltage", "off", "all-knowing"]


def test_a_terminal_gets_a_progress_bar(scenario):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "bmsd", "simulate", scenario, "--json", "--strategy=off"]
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, check=True)
    os.close(theirs)
    with os.fdopen(ours, "rb", buffering=0) as terminal:
        assert b"%" in terminal.read(4096)
    assert json.loads(result.stdout)["strategy"] == "off"


def test_a_figure_is_drawn(scenario, tmp_path):
    assert simulate(scenario, "--plot", tmp_path / "out.SVG").exit_code == 0
    drawn = (tmp_path / "out.SVG").read_text()
    assert all(label in drawn for label in ("Usable capacity", "Spread of", "SOC of each cell", "taken from"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_like_a_clean_one(scenario, encoding):
    clean = simulate(scenario, "--json").stdout
    scenario.write_bytes(
        SCENARIO.replace("voltage", "Voltage").replace("days", "DAYS").replace("\n", "\r\n").encode(encoding)
    )
    assert simulate(scenario, "--json").stdout == clean


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("days = 0.02", "dayz = 1", "mine.toml:1: dayz: unknown key. Did you mean days?"),
        ("days = 0.02", "days = nan", "mine.toml:1: days"),
        ("days = 0.02", "days = 3000\nstep_s = 1", "limit of 100,000,000"),
        ("{ hours = 1 }", "{ current_a = 0 }", "phase[1].hours: is missing"),
        ("{ hours = 1 }", "{ current_a = 500 }", "Is it in amperes?"),
        ("{ hours = 1 }", "", "phase"),
        ("[10, 15]", "[10, 150]", "mine.toml:11: cells.missing_pct"),
        ("[10, 15]", "true", "should be a number"),
        ("[10, 15]", "5\n[[cell]]\nnumber = 4", "only 3 cells"),
        ("[10, 15]", "5\n[charger]\ncell_v = 4.5", "charger.cell_v: is wrong for this pack"),
        ('"off"]', '"window"]\nboard.current_sensor = false', "board.current_sensor"),
        ('"off"', '"best"', "strategies"),
    ],
)
def test_a_faulty_scenario_is_refused_with_its_place(scenario, old, new, complaint):
    scenario.write_text(SCENARIO.replace(old, new))
    result = simulate(scenario)
    assert (result.exit_code, result.stdout) == (2, "")
    assert complaint in result.stderr


def test_a_misspelt_name_gets_a_suggestion():
    result = simulate("lfp-sloar")
    assert result.exit_code == 2
    assert "Did you mean lfp-solar?" in result.stderr


@pytest.mark.parametrize(
    ("name", "complaint"),
    [("out.txt", "end in"), ("absent/out.png", "cannot be written"), ("link.png", "overwrite")],
)
def test_a_plot_that_cannot_be_written_is_refused(scenario, tmp_path, name, complaint):
    (tmp_path / "link.png").symlink_to(scenario)
    result = simulate(scenario, "--plot", tmp_path / name)
    assert result.exit_code == 2
    assert complaint in result.stderr
    assert scenario.read_text() == SCENARIO
