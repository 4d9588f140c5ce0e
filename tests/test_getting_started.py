"""docs/getting-started.md, followed on the emulator: its own commands, TOML and output, in its own order."""

import contextlib
import json
import re
import shlex
import signal
import threading
import time
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from click.testing import CliRunner

from bmsd.cli import main
from bmsd.outputs.mqtt.local_broker import HOST, free_port
from tests.chips.bq769x2_pack import toml
from tests.support import PATIENCE_S, ROOT, bmsd_process

PAGE = (ROOT / "docs/getting-started.md").read_text(encoding="utf-8")
WALK, _, WITHOUT_A_BOARD = PAGE.partition("\n## Without a board\n")
CONFIG = Path("bmsd.toml")

NOT_RUN = {
    "sudo apt update && sudo apt install git python3-venv i2c-tools mosquitto": "root and the network",
    "sudo raspi-config nonint do_i2c 0": "a Pi",
    "sudo usermod -aG i2c $USER": "root",
    "git clone URL bmsd && cd bmsd": "the network",
    "python3 -m venv ~/bmsd-venv && . ~/bmsd-venv/bin/activate": "the network, to fill it",
    "pip install -c constraints.txt '.[web]'": "the network",
    "sudo install -D -m 644 bmsd.toml /etc/bmsd/bmsd.toml": "root",
    "sudo systemd/install.sh": "root and the network",
    "sudo bmsd status": "root",
}


@dataclass
class Step:
    """A command, with the TOML that the page gives before it and the output that it shows after it."""

    command: str
    edits: list[dict] = field(default_factory=list)
    shown: str = ""


def steps_of(page):
    """The steps, and the TOML that follows the last of them."""
    steps, edits = [], []
    for kind, text in re.findall(r"(?ms)^ *```(\w*)\n(.*?)^ *```", page):
        if kind == "toml":
            edits.append(tomllib.loads(text))
        elif kind == "text":
            assert not steps[-1].shown, f"this is the output of no command: {text}"
            steps[-1].shown = text
        else:
            for command in text.splitlines():
                steps.append(Step(command, edits))
                edits = []
    return steps, edits


def merged(table, more):
    return table | {
        key: merged(table.get(key, {}), value) if isinstance(value, dict) else value
        for key, value in more.items()
    }


def with_one_pack(config):
    """So that a whole file and a lone [pack.balancing] have the same shape."""
    return config | {"pack": config["pack"][0]} if isinstance(config.get("pack"), list) else config


def words(line):
    return " ".join(line.split())


def without_figures(line):
    """A live view's figures, bars and lists of cells change from one poll to the next."""
    return words(re.sub(r"[-+]?\d+(\.\d+)?(, \d+)*", "#", re.sub("[█▌▐│]", "", line)))


def lacking(shown, output, form=words):
    printed = "\n".join(map(form, output.splitlines()))
    return [line for line in shown.splitlines() if line != "..." and form(line) not in printed]


class Reader:
    """Does what the page says. The test's own changes to the file are in `changes`."""

    def __init__(self, steps, changes):
        self.steps, self.changes, self.config = steps, changes, {}

    def next(self, start):
        """The page's next command, which has to begin so, once the file is edited as the page says."""
        step = self.steps.pop(0)
        assert step.command.startswith(start), "run this command here, or say in NOT_RUN what it needs"
        for edit in step.edits:
            self.config = merged(self.config, with_one_pack(edit))
            self.save()
        return step

    def save(self, **pack):
        self.changes = merged(self.changes, {"pack": pack})
        config = merged(self.config, self.changes)
        pack = config.pop("pack")
        top, keys = ([f"{key} = {toml(value)}" for key, value in table.items()] for table in (config, pack))
        CONFIG.write_text("\n".join([*top, "[[pack]]", *keys]))

    def run(self, start, options="", typed=None):
        step = self.next(start)
        output = bmsd(f"{step.command} {options}", typed).output
        assert step.shown and not lacking(step.shown, output), output
        return output

    def wait_for(self, start, options=""):
        """Repeat a command that shows the daemon until it prints what the page shows."""
        step = self.next(start)
        assert step.shown
        deadline_s = time.monotonic() + PATIENCE_S
        while lacking(step.shown, output := invoke(f"{step.command} {options}").output, without_figures):
            assert time.monotonic() < deadline_s, output
            time.sleep(0.02)

    @contextlib.contextmanager
    def daemon(self):
        """`bmsd run` in a terminal of its own, from its first reading until Ctrl-C."""
        with bmsd_process(*shlex.split(self.next("bmsd run").command)[1:]) as process:
            patience = threading.Timer(2 * PATIENCE_S, process.kill)
            patience.start()
            try:
                assert any("balancing is" in line for line in process.stderr)
                yield
                process.send_signal(signal.SIGINT)
                assert process.wait() == 0
            finally:
                patience.cancel()


def invoke(command, typed=None):
    return CliRunner().invoke(main, shlex.split(command)[1:], input=typed, catch_exceptions=False)


def bmsd(command, typed=None):
    result = invoke(command, typed)
    assert result.exit_code == 0, result.output
    return result


def state():
    return json.loads(bmsd(f"bmsd status -c {CONFIG} --json").stdout)["packs"]["shed"]["state"]


def bled_cells(state):
    return {n for n, cell in enumerate(state["cells"], 1) if cell["balancing"] or cell["bled_mah"]}


def test_the_page_leads_from_a_wired_board_to_a_balanced_pack(tmp_path, monkeypatch, broker, subscriber):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")
    [sim_probe], [sim_keys] = steps_of(WITHOUT_A_BOARD)
    steps = [step for step in steps_of(WALK)[0] if step.command not in NOT_RUN]
    ports = {"mqtt": {"host": HOST, "port": broker.port}, "web": {"port": free_port()}}
    reader = Reader(steps, ports | {"pack": sim_keys})

    probe = reader.next("bmsd probe")
    assert sim_probe.command == probe.command.replace("/dev/i2c-1", "sim --chip bq76952")
    probed = bmsd(sim_probe.command.removesuffix(f" > {CONFIG}"))
    assert not lacking(probe.shown, probed.stderr)

    reader.run("bmsd check")
    written = with_one_pack(tomllib.loads(probed.stdout))
    assert merged(reader.config, written) == merged(
        reader.config, {"pack": {"name": "battery", "bus": "sim"}}
    )

    reader.run("bmsd chip apply", typed="y\n")
    assert ", 0 failed" in reader.run("bmsd commission", "--no-meter")

    with reader.daemon():
        reader.wait_for("bmsd status")
        decided = state()["seq"]
        later = subscriber.wait("bmsd/shed/state", lambda state: state["seq"] > decided + 60)
        assert later["dry_run"] and later["spread_mv"] > 50 and not bled_cells(later)

    with reader.daemon():
        reader.wait_for("bmsd watch", "--once")
        assert subscriber.wait("bmsd/shed/state", bled_cells)["dry_run"] is False

        # The hours of bleeding are cut short by smaller cells.
        reader.save(capacity_ah=0.5, sim_speed=10_000, poll_interval_s=2)
        bmsd(f"bmsd reload -c {CONFIG}")
        reader.wait_for("bmsd status")
        assert state()["spread_mv"] < 15 and bled_cells(state()) == {2, 3, 7, 11}

        reader.run("bmsd reload")
        level = re.search("Under `soc`, a balanced pack says `(.+?)`", PAGE)[1]
        soc = subscriber.wait("bmsd/shed/state", lambda state: state["balancing"]["reason"] == level)
        assert soc["balancing"]["strategy"] == "soc"

    assert reader.steps == []


def test_the_commands_that_are_not_run_are_all_on_the_page_and_hide_no_toml():
    steps, last_edits = steps_of(WALK)
    not_run = [step for step in steps if step.command in NOT_RUN]
    assert [step.command for step in not_run] == list(NOT_RUN)
    assert not last_edits and not any(step.edits or step.shown for step in not_run)


def test_a_new_command_or_a_changed_output_is_noticed():
    steps, _ = steps_of("```sh\nbmsd pause\n```\n\n```text\n...\nshed: 3 cells\n```\n")
    assert lacking(steps[0].shown, "shed: 4 cells") == ["shed: 3 cells"]
    assert lacking(steps[0].shown, "shed: 4 cells", without_figures) == []
    with pytest.raises(AssertionError, match="NOT_RUN"):
        Reader(steps, {}).next("bmsd probe")
