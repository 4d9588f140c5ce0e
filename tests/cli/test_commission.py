"""The command itself, as a real process on a real terminal."""

import asyncio
import json
import re
import signal

import pytest
from click.testing import CliRunner

from bmsd.chips import bq769x0
from bmsd.cli import main
from bmsd.cli._prompts import parse
from bmsd.commissioning import Question, hands_off
from bmsd.config import load_config
from bmsd_drivers import Clock, DriverError
from bmsd_drivers.bench import Bench
from bmsd_drivers.bus.pty_server import PtyServer
from bmsd_drivers.trace import PlaybackBus
from tests.cli.terminal import Terminal
from tests.support import PATIENCE_S, bmsd_process

VOLTS = Question("cell_v", "", "V", 0.5, 5)
MILLIVOLTS = Question("resistor_mv", "", "mV", -5000, 5000)
CELL = Question("loaded_cell", "", "", 0, 8)


def configure(folder, chip="bq76952", keys="", speed=10_000):
    path = folder / "bmsd.toml"
    cells = 4 if chip == "bq76920" else 6
    path.write_text(
        f'[mqtt]\nusername = "secret"\n[[pack]]\nname = "shed"\nchip = "{chip}"\nbus = "sim"\n'
        f'sim_speed = {speed}\ncells = {cells}\nchemistry = "nmc"\ncapacity_ah = 5\n{keys}'
    )
    return path


def commission(path, *options):
    return CliRunner().invoke(main, ["commission", "-c", str(path), "--no-meter", *map(str, options)])


@pytest.mark.parametrize(
    ("text", "question", "value"),
    [
        ("3.712", VOLTS, 3.712),
        (" 3,712 V\r", VOLTS, 3.712),
        ("3712mv", VOLTS, 3.712),
        ("−0.5 V", MILLIVOLTS, -500),
        ("0", MILLIVOLTS, 0),
        ("2 mV", MILLIVOLTS, 2),
        ("7", CELL, 7),
    ],
)
def test_an_answer_may_have_a_comma_and_a_unit(text, question, value):
    assert parse(text, question) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "question", "said"),
    [
        *((text, VOLTS, "not a number") for text in ("nan", "inf", "three", "٣", "--3", "3 . 7")),
        ("3712", VOLTS, "from 0.5 to 5 V"),
        ("9" * 400, VOLTS, "from 0.5 to 5 V"),
        ("3.7 A", VOLTS, "Give it in V"),
        ("3.7.1", VOLTS, "Give it in V"),
        ("0.52", MILLIVOLTS, "Is that in volts"),
        ("2.5", CELL, "whole number"),
        ("9" * 400, CELL, "whole number"),
        ("9", CELL, "from 0 to 8"),
    ],
)
def test_nonsense_is_refused_with_its_reason(text, question, said):
    with pytest.raises(ValueError, match=said):
        parse(text, question)


def test_json_is_all_of_standard_output_and_holds_nothing_of_the_broker(tmp_path):
    result = commission(configure(tmp_path), "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["passed"], report["chip"]) == (0, True, "bq76952")
    assert len(report["reading"]["cells_v"]) == 6
    assert "secret" not in result.output


def test_a_failure_is_printed_with_its_cure_and_sets_the_exit_status(tmp_path):
    result = commission(configure(tmp_path, "bq76920"))
    assert result.exit_code == 1
    assert "trips fail Unfit for nmc: over-voltage trips at 4.13 V" in " ".join(result.stdout.split())
    assert "Fix: Set ov_v and uv_v" in result.stdout


def test_the_command_leaves_a_fresh_chips_fets_off_despite_the_opt_in(tmp_path, monkeypatch):
    path = configure(
        tmp_path, "bq76920", "switch_fets_on = true\n[pack.protection]\nov_v = 4.25\nuv_v = 2.8\n"
    )
    emulate = bq769x0.Settings.emulate

    def fresh(pack, battery, clock):
        bus = emulate(pack, battery, clock)
        bus.chip.reset()
        return bus

    monkeypatch.setattr(bq769x0.Settings, "emulate", fresh)
    reading = json.loads(commission(path, "--json").stdout)["reading"]
    assert (reading["charge_fet"], reading["discharge_fet"]) == (False, False)
    assert reading["details"]["ov_v"] == pytest.approx(4.13, abs=0.01)


@pytest.mark.parametrize("chip", ["bq76952", "bq79616"])
async def test_a_recorded_run_plays_back_exchange_for_exchange(tmp_path, chip):
    path = configure(tmp_path, chip)
    arguments = ["commission", "-c", path, "--no-meter", "--record", tmp_path / "trace"]
    with bmsd_process(*arguments) as process:
        assert await asyncio.to_thread(process.wait, PATIENCE_S) == 0
    bus = PlaybackBus(tmp_path / "trace", strict=True)
    readings = await bus.readings(hands_off(load_config(path).pack[0]).driver(bus, bus.clock))
    assert not [each for each in readings if isinstance(each, DriverError)]
    assert len({each.bleeding for each in readings}) >= 5


def test_a_user_who_mistypes_is_asked_again_and_gets_lines_that_load(tmp_path):
    path = configure(tmp_path, speed=200)
    with Terminal("commission", "-c", path) as terminal:
        for prompt, keys in [
            ("accuracy", b"skip\n"),
            ("temperature at ts1", b"warm\xff\n"),
            ("not a number", b"250\n"),
            ("from -40 to 100", "26,5 °C\n".encode()),
            ("as marked", b"\x04"),  # the end of the input skips all the rest
        ]:
            terminal.wait(prompt)
            terminal.press(keys)
        terminal.wait(" }")
        assert terminal.process.wait(PATIENCE_S) == 0
    lines = terminal.output[terminal.output.rindex("[pack.offsets]") :]
    path.write_text(path.read_text() + lines)
    at_ts1_c = 24 + 5 / 6  # the simulated pack's last cell
    offsets_c = load_config(path).pack[0].offsets.temperatures_c
    assert offsets_c == {"ts1": pytest.approx(26.5 - at_ts1_c, abs=0.2)}


@pytest.mark.parametrize(
    "end",
    [
        b"\x03",
        signal.SIGTERM,
        *(pytest.param(end, marks=pytest.mark.slow) for end in (b"\x1a", b"\x1c", b"quit\n", signal.SIGHUP)),
    ],
    ids=repr,
)
def test_a_chip_without_a_timer_is_left_with_nothing_bleeding(tmp_path, end):
    keys = "[pack.protection]\nov_v = 4.25\n[pack.balancing]\nallow_untimed_bleed = true\n"
    path = configure(tmp_path, "bq76920", keys, speed=20)
    with Terminal("commission", "-c", path, "--record", tmp_path / "trace") as terminal:
        terminal.press(b"skip\nskip\nskip\n47\n")
        terminal.wait("Cell 2 bleeds")
        if isinstance(end, bytes):
            terminal.press(end)
        else:
            terminal.process.send_signal(end)
        terminal.wait("shed: interrupted")
        assert terminal.process.wait(PATIENCE_S) == 1
    assert "Traceback" not in terminal.output
    cellbal = re.findall(r"transfer 08 01([0-9a-f]{2})[0-9a-f]{2} 0", (tmp_path / "trace").read_text())
    assert cellbal[-2:] == ["02", "00"]


@pytest.mark.slow
def test_on_a_serial_port_a_second_run_is_refused_and_ctrl_c_opens_the_switch(tmp_path):
    path = configure(tmp_path, "bq79616", "thermistors = [1]\n")
    bench = Bench([3.9 + 0.01 * cell for cell in range(6)])
    chain = load_config(path).pack[0].emulate(bench, Clock()).chip
    with PtyServer(chain, tmp_path / "serial0") as server:
        path.write_text(path.read_text().replace('"sim"\nsim_speed = 10000', f'"{server.path}"'))
        with Terminal("commission", "-c", path) as terminal:
            terminal.press(b"skip\nskip\nskip\n10\n")
            terminal.wait("Timing the lease")
            second = commission(path)
            terminal.wait("Cell 2 bleeds")
            assert bench.masks[-2:] in ([0, 0b10], [0b10, 0])  # it pauses for each reading
            terminal.press(b"\x03")
            terminal.wait("shed: interrupted")
            assert terminal.process.wait(PATIENCE_S) == 1
        assert chain.bleeding == 0
    assert (second.exit_code, second.stdout) == (1, "")
    assert "another process" in second.stderr
    assert re.search(r"lease +\S*pass", terminal.output)
    assert " 0 failed" in terminal.output
