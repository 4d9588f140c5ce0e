import os
import subprocess

import pytest
from click.testing import CliRunner

from benchmarks import accuracy
from bmsd.settings.profile import load_profile
from tests.support import ROOT


def test_the_count_starts_from_a_look_up_and_not_from_the_wrong_guess():
    profile = load_profile("nmc")
    hour_at_rest = [[time_s, 0, profile.ocv(0.6), 25, 0.6] for time_s in range(0, 3601, 600)]
    assert accuracy.run(hour_at_rest, profile, 2, -0.2, 0).counting == pytest.approx(0, abs=0.01)
    # 2 % an hour, seen after 1/6 to 6/6 of it
    assert accuracy.run(hour_at_rest, profile, 2, -0.2, 0.02).counting == pytest.approx(1.298, abs=0.01)


def test_without_the_data_it_says_where_each_cell_comes_from(tmp_path):
    result = CliRunner().invoke(accuracy.main, ["--data", str(tmp_path / "absent")])
    assert result.exit_code == 2
    for words in ("absent", "doi:10.17632/wykht8y7tg.1", "doi:10.17632/p8kf893yv3.1", *accuracy.CELLS):
        assert words in result.output
    assert accuracy.MANUAL in result.output


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (f"{','.join(accuracy.COLUMNS)}\n0,0,3.3,25,1\n", ["--leave-out"], "a123m1b.csv is missing"),
        ("time_s,voltage_v,current_a,temperature_c,soc_ref\n0,3.3,0,25,1\n", [], "has to hold numbers"),
        (f"{','.join(accuracy.COLUMNS)}\n0,0,3.3,,1\n", [], "has to hold numbers"),
        (f"{','.join(accuracy.COLUMNS)}\n0,0,3.3\n", [], "has to hold numbers"),
        ("", [], "has to hold numbers"),
    ],
)
def test_a_folder_that_was_rebuilt_wrongly_is_refused(tmp_path, text, options, said):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/a123m1b_udds_25c.csv").write_text(text)
    result = CliRunner().invoke(accuracy.main, ["--data", str(tmp_path), *options])
    assert (result.exit_code, said in result.output, accuracy.MANUAL in result.output) == (2, True, True)


def test_without_the_data_no_profile_is_remade_and_the_manual_is_named(tmp_path):
    script, environment = ROOT / "tools/make_profiles.sh", {**os.environ, "DATA": "absent"}
    result = subprocess.run([script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 2
    assert "absent/ocv/a123m1b.csv is missing" in result.stderr
    assert accuracy.MANUAL in result.stderr


def test_the_section_that_these_messages_name_exists():
    page, _, anchor = accuracy.MANUAL.partition("#")
    assert f"## {anchor.replace('-', ' ')}\n" in (ROOT / page).read_text().lower()
