import csv
import io
import os
import pty
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

from bmsd.cli import main
from bmsd.settings.profile import load_profile

PACK = ("--chemistry", "nmc", "--capacity-ah", "10")


def resting(socs=(0.85, 0.85, 0.8, 0.85), rows=30, step_s=10, current="0"):
    cells = ",".join(f"{load_profile('nmc').ocv(soc):.4f}" for soc in socs)
    names = ",".join(f"cell_{n}_v" for n in range(1, len(socs) + 1))
    body = "".join(f"{n * step_s},{current},25,{cells}\n" for n in range(rows))
    return f"time_s,current_a,temperature_c,{names}\n{body}"


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(resting())
    return path


def replay(*arguments):
    return CliRunner().invoke(main, ["replay", *PACK, *map(str, arguments)], catch_exceptions=False)


def table(*arguments):
    result = replay(*arguments, "--output", "-")
    assert result.exit_code == 0, result.stderr
    return list(csv.DictReader(io.StringIO(result.stdout)))


def test_the_summary_names_the_columns_and_the_low_cell(log):
    result = replay(log)
    assert "current      'current_a' in A, positive charges" in result.stdout
    assert "cells        4: 'cell_1_v', 'cell_2_v', 'cell_3_v', 'cell_4_v' in V" in result.stdout
    assert int(re.search(r"^Low: cell 3 by (\d+) mAh\.$", result.stdout, re.M)[1]) == pytest.approx(
        500, abs=60
    )
    assert "High" not in result.stdout
    assert (result.exit_code, result.stderr) == (0, "")


def test_a_level_pack_is_left_alone(log):
    log.write_text(resting((0.85,) * 4))
    said = replay(log).stdout
    assert "No cell is off" in said
    assert "would have bled nothing" in said


def test_the_output_has_a_row_for_every_sample_and_a_glitch_leaves_it_empty(log):
    lines = resting().splitlines()
    lines[5] = lines[5].rpartition(",")[0] + ",65535"
    log.write_text("\n".join(lines))
    rows = table(log)
    assert list(rows[0])[:4] == ["time_s", "soc_pct", "soc_sigma_pct", "cell_1_soc_pct"]
    assert [row["time_s"] for row in rows] == [str(10 * n) for n in range(30)]
    assert [n for n, row in enumerate(rows) if not row["soc_pct"]] == [4]
    assert float(rows[-1]["cell_3_soc_pct"]) == pytest.approx(80, abs=2)
    assert "impossible voltage values: 1, first on line 6: '65535'" in replay(log).stderr


@pytest.mark.parametrize("strategy", ["soc", "voltage"])
def test_what_would_be_bled_follows_ohms_law_and_stops_at_the_surplus(log, strategy):
    log.write_text(resting((1.0, 0.95), rows=400, step_s=60))
    rows = table(log, "--strategy", strategy, "--bleed-resistance-ohm", 10)
    each_mah = load_profile("nmc").ocv(1.0) / 10 * 60 / 3.6
    minutes = sum(row["cell_1_would_bleed"] == "1" for row in rows[:40])
    assert float(rows[40]["cell_1_would_bleed_mah"]) == pytest.approx(minutes * each_mah, abs=0.1)
    assert 250 < float(rows[-1]["cell_1_would_bleed_mah"]) < 550
    assert rows[-1]["cell_1_would_bleed"] == "0"
    assert float(rows[-1]["cell_2_would_bleed_mah"]) == 0
    # Nothing was bled, so the estimator must still see the whole difference.
    first_mah, last_mah = (float(rows[i]["cell_1_surplus_mah"]) for i in (10, -1))
    assert 400 < last_mah == pytest.approx(first_mah, abs=10)


def test_a_hot_pack_would_not_be_bled(log):
    log.write_text(resting((1.0, 1.0, 0.95, 1.0)).replace(",25,", ",55,"))
    assert re.search("would have bled nothing.\n.*too_hot", replay(log).stdout)


def test_a_log_without_current_says_what_the_estimate_rests_on(log):
    log.write_text(resting(rows=120, step_s=60, current=""))
    said = replay(log).stdout
    assert "from rested voltages alone" in said
    assert "Low: cell 3" in said


def test_a_reference_soc_changes_nothing(log):
    plain = table(log)
    log.write_text(resting().replace("\n", ",0.1\n").replace("_v,0.1", "_v,soc_ref"))
    assert table(log) == plain


def test_the_initial_soc_reaches_the_estimator(log):
    log.write_text("time_s,current_a,voltage_v\n0,0,3.295\n1,0,3.295\n")
    low, high = (table(log, "--chemistry", "lfp", "--initial-soc-pct", pct)[0] for pct in (10, 90))
    assert float(high["soc_pct"]) - float(low["soc_pct"]) > 10  # it is a guess, weighed against the voltage


def test_more_charge_than_the_pack_holds_is_a_warning(log):
    log.write_text(resting(rows=70, step_s=60, current="-20"))
    assert "23 Ah went one way, and the pack is said to hold 10" in replay(log).stderr


def test_milliamp_hours_given_as_amp_hours_are_a_warning(log):
    rows = (f"{60 * n},-1,{4.15 - n * 0.004:.3f}" for n in range(170))
    log.write_text("time_s,current_a,voltage_v\n" + "\n".join(rows))
    assert "Ah, not mAh" in replay(log, "--capacity-ah", 2900).stderr
    assert "Ah, not mAh" not in replay(log, "--capacity-ah", 2.9).stderr


def test_the_wrong_chemistry_is_a_warning(log):
    assert "Check --chemistry" in replay(log, "--chemistry", "lfp").stderr


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_log_is_never_overwritten(log, link):
    link(log, alias := log.with_name("alias.png"))
    for options in (("--output", log), ("--output", alias), ("--plot", alias)):
        result = replay(log, *options)
        assert (result.exit_code, "would overwrite" in result.stderr) == (2, True)
    assert log.read_text() == resting()


def test_a_run_that_fails_halfway_leaves_the_old_output(log, tmp_path):
    (out := tmp_path / "out.csv").write_text("old")
    log.write_text(resting(rows=600) + "9" * 300_000)
    result = replay(log, "--output", out)
    assert (result.exit_code, "log.csv:602: is longer" in result.stderr) == (2, True)
    assert out.read_text() == "old"
    assert sorted(tmp_path.iterdir()) == [log, out]


def test_the_output_replaces_a_file_through_a_link_and_keeps_its_mode(log, tmp_path):
    (out := tmp_path / "out.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(out)
    replay(log, "--output", link)
    assert (link.is_symlink(), out.stat().st_mode & 0o777, out.read_text().count("\n")) == (True, 0o600, 31)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (("--chemistry", "lead"), "--chemistry: 'lead' is neither"),
        (("--capacity-ah", "nan"), "not a finite number"),
        (("--plot", "plot.doc"), "has to end in .png"),
        (("--output", "nowhere/out.csv"), "nowhere/out.csv: cannot be written"),
        (("--output", "."), "cannot be written"),
        (("--output", "a.png", "--plot", "a.png"), "would overwrite"),
        (("--time-format", "%Q"), "no row has a time"),
    ],
)
def test_a_bad_option_is_refused_with_the_cause(log, monkeypatch, options, complaint):
    monkeypatch.chdir(log.parent)
    result = replay(log, *options)
    assert result.exit_code == 2
    assert complaint in result.stderr
    assert list(log.parent.iterdir()) == [log]


def test_the_figure_marks_the_low_cell(log, tmp_path):
    assert replay(log, "--plot", plot := tmp_path / "plot.svg", "--output", os.devnull).exit_code == 0
    assert "cell 3, low" in plot.read_text()


def test_a_terminal_gets_a_progress_bar_while_a_pipe_gets_the_csv_alone():
    terminal, line = pty.openpty()
    command = [sys.executable, "-m", "bmsd", "replay", "/dev/stdin", *PACK, "--output", "/dev/stdout"]
    done = subprocess.run(
        command, input=resting(), stdout=subprocess.PIPE, stderr=line, text=True, check=True
    )
    shown = os.read(terminal, 9999).decode()
    os.close(terminal)
    os.close(line)
    assert len(done.stdout.splitlines()) == 31
    assert "100%" in shown
    assert "Low: cell 3" in shown


def test_cells_1_and_4_of_the_measured_pack_are_low(measured):
    said = replay(measured / "packs" / "leaf2013_6s_discharge_1c.csv", "--capacity-ah", 65).stdout
    first, fourth = map(int, re.search(r"Low: cell 1 by (\d+) mAh, cell 4 by (\d+) mAh\.", said).groups())
    assert first > fourth
    assert "samples      4144 over 51.4 min\ncharge       0.00 Ah in, 55.30 Ah out" in said


def test_the_budget_is_not_passed_off_as_the_whole_imbalance(log):
    log.write_text(resting((0.833, 0.833, 0.739, 0.833), rows=241, step_s=60))
    said = replay(log).stdout
    low_mah = int(re.search(r"Low: cell 3 by (\d+) mAh", said)[1])
    assert 0 < int(re.search(r"The bleed budget is up to (\d+) mAh a cell", said)[1]) < low_mah
    assert "only the imbalance that is certain so far, so levelling the pack may take more" in said
    assert "`uncertain` means" not in said


def test_a_low_cell_for_which_nothing_would_be_bled_is_explained(log):
    said = replay(log).stdout
    assert "Low: cell 3" in said
    assert re.search("would have bled nothing.\n.*uncertain.*\n`uncertain` means .*full charge", said)
