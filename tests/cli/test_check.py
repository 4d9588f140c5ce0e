"""What `bmsd check` says of the machine, and of secrets that are not for this user."""

import os
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from bmsd.cli import _host, _install_command, main
from bmsd.config import load_config
from bmsd.settings.environment import read_env_file

PACK = '[[pack]]\nname = "{}"\nchip = "bq76952"\nbus = "sim"\ncells = 4\nchemistry = "nmc"\ncapacity_ah = 2\n'
SHED = PACK.format("shed")
LOGIN = '[mqtt]\nusername = "shed"\n'


@pytest.fixture
def check(tmp_path, monkeypatch):
    """On a machine where the service is installed, with its files in `etc`."""
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(_host, "SERVICE_FOLDER", tmp_path / "etc")
    monkeypatch.setattr(_host, "_service_uid", lambda: os.getuid() + 1)
    for folder in ("etc", "home"):
        (tmp_path / folder).mkdir()

    def run(text, folder="etc"):
        (path := tmp_path / folder / "bmsd.toml").write_text(text)
        return CliRunner().invoke(main, ["check", "-c", str(path)], catch_exceptions=False)

    return run


def test_the_state_folder_is_judged_for_the_service(check, monkeypatch):
    assert "the service cannot write to state_dir" in check(f'state_dir = "state"\n{SHED}').stdout
    assert "state_dir" not in check(f'state_dir = "state"\n{SHED}', "home").stdout
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert "state_dir" not in check(SHED).stdout


def test_a_password_file_that_waits_beside_the_service_s_configuration_is_a_note(check, tmp_path):
    text = f'{LOGIN}password_file = "password"\n{SHED}'
    assert check(text, "home").exit_code == 2
    (tmp_path / "etc" / "password").write_text("sesame")
    result = check(text, "home")
    assert (result.exit_code, "note: not checked" in result.stdout) == (0, True)


def test_a_password_that_this_user_may_not_read_is_a_note_with_the_cure(check, monkeypatch):
    opened = Path.open

    def forbidding(path, *arguments, **options):
        if path.name == "password":
            raise PermissionError(13, "Permission denied")
        return opened(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", forbidding)
    result = check(f'{LOGIN}password_file = "password"\n{SHED}')
    assert (result.exit_code, "Permission denied. Use sudo" in result.stdout) == (0, True)


def test_the_service_s_variables_are_read(check, tmp_path):
    text = f'{LOGIN}password_env = "SHED_PASSWORD"\n{SHED}'
    assert "bmsd.env" in check(text).stderr
    (tmp_path / "etc" / "bmsd.env").write_text("SHED_PASSWORD=sesame\n")
    assert check(text).exit_code == 0


def test_variables_are_quoted_as_for_systemd(tmp_path):
    lines = ["# A=0", "B = a b  ", "C='x\\\"y'", 'D="x\\"y\\z"', "E=x\\\\y#z"]
    (tmp_path / "bmsd.env").write_text("\r\n".join(lines))
    expected = {"B": "a b", "C": 'x\\"y', "D": 'x"y\\z', "E": "x\\y#z"}
    assert read_env_file(tmp_path / "bmsd.toml") == expected


def test_a_password_without_a_user_name_is_said_to_be_unused(check):
    os.environ["BMSD_MQTT_PASSWORD"] = "sesame"
    assert "not used without mqtt.username" in check(SHED).stdout


def test_two_packs_on_one_gate_line_are_named(check, monkeypatch):
    monkeypatch.setattr("bmsd.cli.check.find_spec", lambda _: True)
    gate = "balancing.gpio_gate = { line = 17 }\n"
    assert "shed and van both have gpio_gate" in check(SHED + gate + PACK.format("van") + gate).stdout


def test_a_tilde_is_the_home_folder_unless_state_was_kept_under_that_name(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/pi")
    (path := tmp_path / "bmsd.toml").write_text(f'state_dir = "~/state"\n{SHED}')
    assert load_config(path).state_dir == Path("/home/pi/state")
    (tmp_path / "~" / "state").mkdir(parents=True)
    assert load_config(path).state_dir == tmp_path / "~" / "state"


@pytest.mark.parametrize(
    ("prefix", "said"),
    [
        ("/opt/bmsd/release-x", "install.sh --extra lab"),
        ("/opt/bmsd", "EXTRAS=lab"),
        ("/v", "pip install numpy"),
    ],
)
def test_a_missing_extra_is_installed_in_the_way_that_bmsd_was(monkeypatch, prefix, said):
    monkeypatch.setattr(sys, "prefix", prefix)
    assert said in _install_command("lab", "numpy")


@pytest.mark.parametrize(
    ("cells", "rules", "told"),
    [
        (4, "", "2 cells"),
        (5, "", "3 cells"),
        (12, "", "4 cells"),
        (6, "external_fets = true", "2 cells"),
        (12, "max_power_w = 0.3", "1 cell"),
    ],
)
def test_it_counts_the_cells_that_can_really_bleed_at_once(check, cells, rules, told):
    text = SHED.replace("cells = 4", f"cells = {cells}") + f"[pack.balancing]\n{rules}\n"
    assert f"bleeding up to 62 mA a cell, {told} at once\n" in check(text).stdout
