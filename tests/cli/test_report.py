import json

import pytest

from bmsd import version
from tests.daemon.live import bmsd, live, pack_table

SECRETS = """state_dir = "state"
# the password is hunter2
[mqtt]
enabled = false
host = "hunter2.example"
username = "hunter2"
[notify]
level = "info"
command = ["/no/hunter2/hook", "--token=hunter2"]
"""


async def test_it_has_versions_settings_state_and_events_and_no_secret(tmp_path):
    async with live(tmp_path, SECRETS + pack_table()) as shed:
        await shed.bmsd("pause")
        await shed.until(lambda state: state["alarms"])  # the hook is missing
        await shed.bmsd(f"report -o {tmp_path / 'report.json'}")
    text = (tmp_path / "report.json").read_text()
    report = json.loads(text)
    assert "hunter2" not in text
    assert report["versions"]["commit"] == version.commit()
    assert "pydantic" in report["versions"]["packages"]
    assert report["configuration"]["pack"][0]["balancing"] == {"settle_s": 0}
    assert report["configuration"]["mqtt"] == {"enabled": False, "host": "(hidden)", "username": "(hidden)"}
    assert report["daemon"]["packs"]["shed"]["state"]["balancing"]["paused"]
    assert {"started", "paused", "notify"} <= {event["name"] for event in report["events"]}


@pytest.mark.parametrize(
    "fault",
    [
        '[mqtt]\npassword = "hunter2"',
        "[mqtt]\npassword = 24682468",
        "[mqtt]\nusername = 24682468",
        "[mqtt]\npassword = hunter2",
        f'[mqtt]\nport = "mqtt://pi:hunter2@{"x" * 80}"',
        '[notfy]\nurls = ["json://pi:hunter2@localhost"]',
        'token = "hunter2"',  # it falls into the pack's last table
    ],
)
async def test_a_faulty_file_with_no_daemon_is_reported_without_its_secrets(tmp_path, fault):
    path = tmp_path / "bmsd.toml"
    path.write_text(f'state_dir = "state"\n{pack_table()}{fault}\n')
    text = await bmsd(path, "report")
    report = json.loads(text)
    assert "hunter2" not in text
    assert "24682468" not in text
    assert report["configuration"]["pack"][0]["chip"] == "bq76952"
    assert report["configuration_faults"]
    assert "no daemon is running" in report["daemon"]["missing"]


async def test_it_does_not_overwrite_the_configuration(tmp_path):
    (path := tmp_path / "bmsd.toml").write_text(pack_table())
    assert "this is the configuration" in await bmsd(path, f"report -o {path}", 2)
    assert path.read_text() == pack_table()


def test_an_installed_copy_names_the_commit_that_the_installer_noted(tmp_path, monkeypatch):
    monkeypatch.setattr(version, "_SOURCE", tmp_path)
    monkeypatch.setattr("sys.prefix", str(tmp_path))
    assert version.commit.__wrapped__() is None
    (tmp_path / "commit").write_text("32cce0b-dirty\n")
    assert version.commit.__wrapped__() == "32cce0b-dirty"


def test_a_copy_installed_from_a_git_url_names_the_commit_that_pip_noted(tmp_path, monkeypatch):
    (installed := tmp_path / "bmsd-0.1.0.dist-info").mkdir()
    origin = {"url": "file://localhost/bmsd", "vcs_info": {"vcs": "git", "commit_id": "2725b75f244a872c"}}
    (installed / "direct_url.json").write_text(json.dumps(origin))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(version, "_SOURCE", tmp_path)
    assert version.commit.__wrapped__() == "2725b75"
