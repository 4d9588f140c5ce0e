"""The main job on a log: the real process, the BQ76952's emulator and driver, and a real mosquitto."""

import csv
import json
import re
from contextlib import closing

import pytest
from click.testing import CliRunner

from bmsd.cli import main
from bmsd.daemon.store.database import Database
from bmsd.outputs.mqtt.local_broker import HOST
from tests.simulation.playback.logs import (
    SCANNED_PACK,
    STRATEGIES,
    column,
    resting_rows,
    scanned_under_load,
    write_log,
)
from tests.support import PATIENCE_S, ROOT, bmsd_process, needs_mosquitto

pytestmark = needs_mosquitto

SMALL_PACK = {"cells": 4, "chemistry": "nmc", "capacity_ah": 10}
LEAF_PACK = {"cells": 6, "chemistry": "nmc", "capacity_ah": 65, "poll_interval_s": 5}
LEAF_LOGS = {"slow": "leaf2013_6s_discharge_1c.csv", "fast": "leaf2013_6s_discharge_2p75c.csv"}


def write_config(folder, port, **packs):
    lines = ['state_dir = "state"', "[mqtt]", f'host = "{HOST}"', f"port = {port}"]
    for name, keys in packs.items():
        table = {"name": name, "chip": "bq76952", "bus": "sim"} | keys
        if "sim_log" in keys:
            table |= {"sim_log": str(keys["sim_log"]), "sim_speed": 10_000}
        lines += ["[[pack]]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    path = folder / "bmsd.toml"
    path.write_text("\n".join(lines))
    return path


def run_to_the_end(config, subscriber):
    """The daemon's log. All that it published is then in `subscriber.seen`."""
    with bmsd_process("run", "-c", config) as daemon:
        _, log = daemon.communicate(timeout=4 * PATIENCE_S)
    assert daemon.returncode == 0, log
    assert "Traceback" not in log
    subscriber.send("fence", "passed")
    subscriber.wait("fence")
    return log


def heard(subscriber, pack, topic):
    texts = [text for got, text in subscriber.seen if got == f"bmsd/{pack}/{topic}"]
    return texts if topic == "availability" else [json.loads(text) for text in texts]


def test_the_low_cells_of_a_measured_leaf_pack_are_found(tmp_path, measured, broker, subscriber):
    packs = {
        name: LEAF_PACK | {"sim_log": measured / "packs" / log, "balancing.strategy": "soc"}
        for name, log in LEAF_LOGS.items()
    }
    run_to_the_end(write_config(tmp_path, broker.port, **packs), subscriber)
    for name, drawn_ah in (("slow", 55.3), ("fast", 54.9)):
        states = heard(subscriber, name, "state")
        last = states[-1]
        assert last["totals"]["discharged_ah"] == pytest.approx(drawn_ah, abs=0.2)
        assert last["cells"][0]["voltage_v"] == 3.0
        soc_pct = column(last, "soc_pct")
        others_pct = [soc_pct[cell - 1] for cell in (2, 3, 5, 6)]
        assert soc_pct[0] < soc_pct[3] < min(others_pct) - 1
        assert last["cells"][0]["bled_mah"] == last["cells"][3]["bled_mah"] == 0
        assert "spread" in [event["name"] for event in heard(subscriber, name, "event")]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_identical_cells_scanned_under_load_are_left_alone(tmp_path, broker, subscriber, strategy):
    header, rows = scanned_under_load()
    keys = SCANNED_PACK | {"poll_interval_s": 5, "balancing.strategy": strategy}
    packs = {
        f"cut{cut}": keys | {"sim_log": write_log(tmp_path, *rows[cut:], header=header, name=f"{cut}.csv")}
        for cut in (0, 3, 7, 48)
    }
    run_to_the_end(write_config(tmp_path, broker.port, **packs), subscriber)
    for name in packs:
        states = heard(subscriber, name, "state")
        assert states[-1]["totals"]["discharged_ah"] > 3
        assert heard(subscriber, name, "event") == []
        assert column(states[-1], "bled_mah") == [0] * 16


def test_a_log_ends_offline_starts_afresh_each_time_and_leaves_a_real_pack_no_history(
    tmp_path, broker, subscriber
):
    log = write_log(tmp_path, *(f"{time_s},-3.6,25,3.9,3.9,3.9,3.9" for time_s in range(0, 201, 10)))
    config = write_config(tmp_path, broker.port, shed=SMALL_PACK | {"sim_log": log})
    for _ in range(2):
        assert "played to its end" in run_to_the_end(config, subscriber)
        assert heard(subscriber, "shed", "availability")[-2:] == ["online", "offline"]
        assert heard(subscriber, "shed", "state")[-1]["totals"]["discharged_ah"] == pytest.approx(
            0.2, abs=0.01
        )
    assert heard(subscriber, "shed", "event") == []
    with closing(Database(tmp_path / "state", read_only=True)) as db:
        assert db.states("shed") == {}

    def exported():
        return list(
            csv.DictReader(CliRunner().invoke(main, ["export", "-c", str(config)]).stdout.splitlines())
        )

    assert [row["current_a"] for row in exported()] == ["-3.6"] * 8  # each time, three minutes and a rest
    write_config(tmp_path, broker.port, shed=SMALL_PACK | {"bus": "/dev/i2c-1"})
    assert exported() == []


def test_a_log_that_cannot_be_played_stops_the_daemon_before_it_starts(tmp_path, broker):
    log = write_log(tmp_path, *resting_rows(5))
    config = write_config(tmp_path, broker.port, shed=SMALL_PACK | {"cells": 5, "sim_log": log})
    with bmsd_process("run", "-c", config) as daemon:
        _, said = daemon.communicate(timeout=PATIENCE_S)
    assert daemon.returncode == 2
    assert "has 4 cells, but the pack has 5" in said
    assert not (tmp_path / "state").exists()


def test_the_manuals_example_is_valid(tmp_path):
    (example,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/tools/playback.md").read_text(), re.DOTALL)
    (tmp_path / "play.toml").write_text(example)
    header, rows = scanned_under_load()
    write_log(tmp_path, *rows, header=header)
    result = CliRunner().invoke(main, ["check", "-c", str(tmp_path / "play.toml")])
    assert result.exit_code == 0, result.output
