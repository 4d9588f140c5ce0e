"""`--record`, from the command line to a test that is fed by the file."""

import os
import re
import signal

import pytest
from click.testing import CliRunner

from bmsd.chips import FAMILIES
from bmsd.cli import main
from bmsd.config import load_config
from bmsd_drivers import Clock, DriverError
from bmsd_drivers.bench import Bench
from bmsd_drivers.bus.pty_server import PtyServer
from bmsd_drivers.trace import PlaybackBus
from tests.support import PATIENCE_S, ROOT, bmsd_process, eventually, sim_pack, write_config

OTHER = '[[pack]]\nname = "{}"\nchip = "{}"\nbus = "{}"\ncells = 6\nchemistry = "nmc"\ncapacity_ah = 2\n'


def bmsd(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def stop(daemon):
    daemon.send_signal(signal.SIGTERM)
    _, log = daemon.communicate(timeout=PATIENCE_S)
    assert daemon.returncode == 0 and "Traceback" not in log, log
    return log


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_a_probe_finds_the_same_chip_in_its_trace(family, tmp_path):
    result = bmsd("probe", "sim", "--chip", next(iter(family.parts)), "--record", tmp_path / "t")
    bus = PlaybackBus(tmp_path / "t", strict=True)
    finding = family.load_probe()(bus, bus.clock)
    assert finding.summary in result.stderr
    assert (f"{finding.cells_v[-1]:.3f}" if finding.cells_v else "Cells, V: none") in result.stderr


def test_a_probe_that_fails_leaves_its_error_in_the_trace(tmp_path):
    assert bmsd("probe", tmp_path / "i2c-1", "--record", tmp_path / "t").exit_code == 1
    assert re.search(r"probe open \w\w ! DriverError cannot open .*i2c-1", (tmp_path / "t").read_text())


def test_a_file_that_cannot_be_written_is_refused_at_the_start(tmp_path):
    result = bmsd("probe", "sim", "--chip", "sbs", "--record", tmp_path / "no" / "t")
    assert result.exit_code == 2 and "no/t cannot be written: No such file" in result.stderr


async def test_each_pack_of_a_run_plays_back_as_the_manual_shows(tmp_path, broker, monkeypatch):
    chain = sim_pack(chip="bq79616", cells=6).emulate(Bench([3.7] * 6), Clock()).chip
    trace = tmp_path / "shed.trace"
    with PtyServer(chain, tmp_path / "serial0") as server:
        others = OTHER.format("barn", "bq79616", server.path) + "poll_interval_s = 0.1\n"
        others += OTHER.format("gone", "bq76952", tmp_path / "i2c-9")
        config = write_config(tmp_path, broker.port, f"poll_interval_s = 0.1\n{others}")
        with bmsd_process("run", "-c", config, "--record", trace) as daemon:
            await eventually(lambda: trace.exists() and trace.read_text().count("barn host bleed") > 5)
            stop(daemon)
    assert trace.read_text().endswith("* end stopped\n")

    monkeypatch.chdir(tmp_path)
    example = {}
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "docs/tools/traces.md").read_text(), re.DOTALL)[1], example
    )
    await example["test_the_shed_reads_without_an_error"]()

    _, barn, gone = load_config(config).pack
    bus = PlaybackBus(trace, "barn")
    readings = await bus.readings(barn.driver(bus, bus.clock))
    assert len(readings) > 5 and readings[-1].cells_v == pytest.approx([3.7] * 6, abs=0.001)
    bus = PlaybackBus(trace, "gone")
    error, *_ = await bus.readings(gone.driver(bus, bus.clock))
    assert isinstance(error, DriverError) and "i2c-9: it does not exist" in str(error)


def test_the_daemon_polls_and_stops_while_its_trace_is_blocked(tmp_path, broker, subscriber):
    os.mkfifo(tmp_path / "pipe")
    config = write_config(tmp_path, broker.port, "sim_speed = 200")
    with bmsd_process("run", "-c", config, "--record", tmp_path / "pipe") as daemon:
        subscriber.wait("bmsd/shed/state", lambda state: state["seq"] > 20)
        assert "Is its disk stuck?" in stop(daemon)
