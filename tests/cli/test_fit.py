import os
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest
from click.testing import CliRunner

from bmsd.battery.estimation.circuit import OcvCurve, Response
from bmsd.cli import main
from bmsd.settings.chemistry import CHEMISTRIES
from bmsd.settings.profile import load_profile
from tests.support import ROOT

NCA = load_profile("nca")
TRUE = NCA.model_copy(update={"circuit": NCA.circuit.model_copy(update={"ohmic_ohm_ah": 0.12})})
ROWS = list(zip(NCA.soc, NCA.ocv_v, strict=True))
TABLE = "soc,ocv_v\n" + "".join(f"{soc},{volts}\n" for soc, volts in ROWS)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("table.csv").write_text(TABLE)


def fit(*arguments):
    return CliRunner().invoke(main, ["fit", "--chemistry", "nca", "-o", "cell.toml", *arguments])


def drive(profile, temperature_c, seed):
    """Rows of time, current and voltage of a 3 Ah cell, by the estimator's own circuit."""
    response, curve, random, soc, rate = Response(profile), OcvCurve(profile), Random(seed), 0.85, 0.0
    response.set_temperature(temperature_c)
    response.branches = (0.0, 0.0)
    for time_s in range(0, 3000, 5):
        rate = random.uniform(-2, 0.8) if time_s % 100 == 50 else rate
        response.advance(5, rate, rate)
        soc += rate * 5 / 3600
        rested_v = curve.ocv(soc + response.lead) + profile.hysteresis_v * response.branches[0]
        yield time_s, 3 * rate, rested_v + response.overpotential(soc)


def write_log(name, temperature_c=25, sign=1):
    rows = (f"{s},{sign * a:.3f},{v:.4f},{temperature_c}\n" for s, a, v in drive(TRUE, temperature_c, seed=1))
    Path(name).write_text("time_s,current_a,voltage_v,temperature_c\n" + "".join(rows))
    return name


def test_a_fit_to_two_logs_predicts_a_third_at_another_temperature():
    result = fit("table.csv", write_log("warm.csv"), write_log("cold.csv", 0), "--capacity-ah", "3")
    assert result.exit_code == 0, result.output
    assert "cold.csv: " in result.stdout

    def worst_v(profile):
        return max(abs(a[2] - b[2]) for a, b in zip(drive(profile, 10, 2), drive(TRUE, 10, 2), strict=True))

    assert worst_v(load_profile("cell.toml")) < 0.015 < 0.1 < worst_v(NCA)


def test_the_options_that_the_reader_asks_for_are_fits_too():
    rows = (f"{s},{-100 * a:.0f},{v:.4f}\n" for s, a, v in drive(TRUE, 25, seed=1))
    Path("log.csv").write_text("time_s,current,voltage_v\n" + "".join(rows))
    result = fit("table.csv", "log.csv", "--capacity-ah", "3", "--current-unit", "10mA", "--invert-current")
    assert (result.exit_code, result.stderr) == (0, "")
    assert "'current' in 10 mA, negative charges" in result.stdout


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "My cell\r\nSOC (%);Voltage (mV)\r\n"
        + "".join(f"{100 * s:.2f};{1000 * v:.1f}\r\n".replace(".", ",") for s, v in ROWS[::-1]),
        "SoC\tCharge V\tDischarge V\n" + "".join(f"{s}\t{v + 0.003}\t{v - 0.003}\n" for s, v in ROWS),
    ],
    ids=["plain", "spreadsheet", "branches"],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_alone_gives_its_curve_however_it_was_saved(text, encoding):
    Path("table.csv").write_text(text, encoding=encoding, newline="")
    assert fit("table.csv", "--source", 'the "Ω" lab \\ 1').exit_code == 0
    profile = load_profile("cell.toml")
    assert (profile.name, profile.source, profile.hysteresis_v) == ("table", 'the "Ω" lab \\ 1', 0.003)
    assert [profile.soc_at(volts) for volts in NCA.ocv_v] == pytest.approx(NCA.soc, abs=0.002)


def test_a_table_measured_under_load_is_raised():
    assert fit("table.csv", "--table-c-rate", "0.1").exit_code == 0
    assert 0.01 < load_profile("cell.toml").ocv(0.5) - NCA.ocv(0.5) < 0.03


@pytest.mark.parametrize(
    ("table", "arguments", "said"),
    [
        ("a,b\n1,2\n3,4\n", (), "needs a column named soc"),
        ("soc,ocv\n", (), "An OCV table needs a column named soc"),
        ("soc,ocv\n0,3\n1,4.2\n", (), "A curve needs 5"),
        (TABLE + "0.5,\n", (), "no usable number"),
        ("soc,ocv\n" + "".join(f"{1 - s},{v}\n" for s, v in ROWS), (), "depth of discharge"),
        ("soc,ocv\n" + "".join(f"{s / 2},{v}\n" for s, v in ROWS), (), "from empty to full"),
        ("soc,ocv\n" + "".join(f"{s},{4 * v}\n" for s, v in ROWS), (), "those of one cell"),
        (TABLE, ("--chemistry", "lfp"), "half-full lfp cell"),
        (TABLE, ("-o", "table.csv"), "would overwrite"),
        (TABLE, ("--name", ""), "name is refused"),
        (TABLE, ("log.csv",), "need --capacity-ah"),
        (TABLE, ("log.csv", "--capacity-ah", "0.5"), "said to hold 0.5"),
        (TABLE, ("log.csv", "--capacity-ah", "3", "--invert-current"), "No profile was written"),
        (TABLE, ("absent.csv", "--capacity-ah", "3"), "cannot be read"),
    ],
    ids=lambda each: each if isinstance(each, str) and "\n" not in each else "",
)
def test_bad_input_is_explained_and_loses_nothing(table, arguments, said):
    Path("table.csv").write_text(table)
    Path("cell.toml").write_text("the old one")
    write_log("log.csv")
    result = fit("table.csv", *arguments)
    assert (result.exit_code, said in result.stderr) == (2, True), result.output
    assert (Path("cell.toml").read_text(), Path("table.csv").read_text()) == ("the old one", table)


@pytest.mark.slow
def test_the_script_remakes_the_built_in_profiles(measured, tmp_path):
    environment = {**os.environ, "BMSD": str(Path(sys.executable).with_name("bmsd"))}
    subprocess.run([ROOT / "tools" / "make_profiles.sh", measured, tmp_path], check=True, env=environment)
    for name in CHEMISTRIES:
        remade, shipped = load_profile(tmp_path / f"{name}.toml"), load_profile(name)
        assert [remade.ocv(soc) for soc in shipped.soc] == pytest.approx(shipped.ocv_v, abs=0.002)
        assert remade.circuit.model_dump() == pytest.approx(shipped.circuit.model_dump(), rel=0.1)
        assert remade.curve_sigma_pct == shipped.curve_sigma_pct
