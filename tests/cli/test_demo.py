import contextlib
import fcntl
import os
import re
import signal
import time
import urllib.request
from pathlib import Path

import pytest

from bmsd.chips import CHIPS
from bmsd.cli.demo import demo_config
from bmsd.outputs.mqtt.local_broker import HOST
from tests.cli.terminal import Terminal
from tests.support import PATIENCE_S, bmsd_process


@pytest.fixture(autouse=True)
def one_at_a_time(tmp_path_factory):
    """Two demos that start in the same instant would both find the usual ports free."""
    with (tmp_path_factory.getbasetemp().parent / "demo.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def children(pid):
    return Path(f"/proc/{pid}/task/{pid}/children").read_text().split()


def have_ended(pids):
    def is_running(pid):
        with contextlib.suppress(OSError):
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        return False

    deadline_s = time.monotonic() + PATIENCE_S
    while any(map(is_running, pids)) and time.monotonic() < deadline_s:
        time.sleep(0.01)
    return bool(pids) and not any(map(is_running, pids))


@pytest.mark.parametrize("chip", CHIPS)
def test_every_chip_has_a_valid_demo(tmp_path, chip):
    assert demo_config(chip, str(tmp_path), 1).pack[0].chip == chip


def test_on_a_terminal_it_shows_the_view_and_serves_the_page_until_ctrl_c():
    with Terminal("demo") as terminal:
        terminal.wait("▼ bleeding")
        assert "So far the spread went from 6" in terminal.output
        assert f"mosquitto_sub -h {HOST}" in terminal.output
        address = re.search(r"http://[\d.:]+/", terminal.output)[0]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"{address}metrics"
        ) as response:
            assert b'bmsd_online{pack="demo"} 1' in response.read()
        started = children(terminal.process.pid)
        terminal.press(b"\x03")
        assert terminal.finish() == 0
        assert terminal.is_restored
        assert have_ended(started)


@pytest.mark.parametrize(
    ("number", "status"),
    [
        (signal.SIGKILL, -signal.SIGKILL),
        *(
            pytest.param(n, 0, marks=pytest.mark.slow)
            for n in (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
        ),
    ],
)
def test_no_signal_leaves_a_broker_behind(tmp_path, number, status):
    with bmsd_process("demo", env={**os.environ, "TMPDIR": str(tmp_path)}) as process:
        process.stdout.readline()
        started = children(process.pid)
        process.send_signal(number)
        assert process.wait(PATIENCE_S) == status
        assert have_ended(started)


@pytest.mark.slow
@pytest.mark.parametrize("chip", CHIPS)
def test_off_a_terminal_it_ends_by_itself_once_level(chip):
    with bmsd_process("demo", "--chip", chip) as process:
        output, errors = process.communicate(timeout=10 * PATIENCE_S)
    assert (process.returncode, errors) == (0, "")
    assert "\x1b" not in output
    if chip == "sbs":
        assert output.endswith("This gauge balances by itself; bmsd only reports.\n")
    else:
        before_mv, after_mv = map(
            int, re.search(r"Level: .* from (\d+) mV to (\d+) mV.\n\Z", output).groups()
        )
        assert before_mv > 50 > 20 > after_mv


def test_it_shows_what_an_inverter_hears_as_it_charges():
    with bmsd_process("demo", "--inverter") as demo:
        shown = ""
        while not re.search(r"% +5\d\.\d\d V +[1-9][\d.]+ A  bulk", shown):
            line = demo.stdout.readline()
            assert line, shown
            shown += line
        demo.send_signal(signal.SIGINT)
        assert demo.communicate(timeout=PATIENCE_S)[1] == ""
    assert demo.returncode == 0
    assert "35E  50 59 4C 4F 4E 20 20 20  maker" in shown
