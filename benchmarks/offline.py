"""What needs no daemon: replay's scaling, the simulator's cost, the stop's delay and the store's wear."""

import asyncio
import json
import os
import subprocess
import tempfile
import time
from collections import defaultdict
from datetime import UTC, datetime
from itertools import product
from pathlib import Path
from random import Random

from benchmarks.meters import ROOT, compile_packages, proc_field, run_bmsd
from bmsd.battery.counters import Totals
from bmsd.config import Config
from bmsd.daemon import log
from bmsd.daemon.service import PackService
from bmsd.daemon.store import FLUSH_S, Store
from bmsd.daemon.totals import TotalsKeeper
from bmsd.replay.logs import read_log
from bmsd.simulation.physics import unbalanced
from bmsd.simulation.runner import simulate
from bmsd.simulation.scenario import load_scenario
from bmsd_drivers import VirtualClock
from bmsd_drivers.bench import Bench

ROWS = 20_000
RELEASE = "32cce0b"  # version 0.1.0
TURNS = 5


def write_log(path: Path, rows: int) -> None:
    """The e-bike scenario's 13 cells, cycled for an hour each way and logged every second."""
    cells = unbalanced(load_scenario("nmc-ebike").pack)
    with path.open("w") as file:
        print("time_s,current_a,temperature_c", *(f"cell_{n}_v" for n in range(1, 14)), sep=",", file=file)
        for time_s in range(rows):
            cells.current_a = (-2, 0, 2, 0)[time_s // 3600 % 4]
            cells.advance(time_s, 0)
            print(time_s, cells.current_a, 25, *(f"{v:.3f}" for v in cells.voltages()), sep=",", file=file)


def replay_and_simulate(folder: Path) -> None:
    costs = {}
    for rows in (10, ROWS, 10 * ROWS):
        write_log(folder / "log.csv", rows)
        options = ("--chemistry", "nmc", "--capacity-ah", 10, "--output", folder / "out.csv")
        costs[rows] = run_bmsd("replay", folder / "log.csv", *options)
    short_s, long_s = (costs[rows][0] - costs[10][0] for rows in (ROWS, 10 * ROWS))
    print(f"replay, less {costs[10][0]:.2f} s of start-up:")
    for rows, seconds in ((ROWS, short_s), (10 * ROWS, long_s)):
        print(f"  {rows} rows: {seconds:.2f} s, {costs[rows][1]:.1f} MiB")
    replay_us, began_s = 1e6 * long_s / (10 * ROWS * 13), time.process_time()
    steps = sum(simulate(load_scenario("nmc-ebike"), "soc", seed).steps for seed in range(3))
    simulate_us = 1e6 * (time.process_time() - began_s) / (steps * 13)
    print(f"a cell and step: replay {replay_us:.1f} µs, simulate {simulate_us:.1f} µs")


def against_the_release(folder: Path) -> None:
    """The two replay one log in turns, and each one's quickest turn counts."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "bmsd", "drivers"], capture_output=True)
    if archive.returncode:
        print(f"replay is not compared with commit {RELEASE}, which this copy of the project lacks")
        return
    release = folder / "release"
    release.mkdir()
    subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
    compile_packages(release)
    write_log(folder / "short.csv", 10)
    write_log(folder / "log.csv", ROWS)
    options = ("--chemistry", "nmc", "--capacity-ah", 10, "--output", folder / "out.csv")
    times_s = defaultdict(list)
    for _, tree, log_name in product(range(TURNS), (ROOT, release), ("short.csv", "log.csv")):
        times_s[tree, log_name].append(run_bmsd("replay", folder / log_name, *options, tree=tree)[0])
    now_s, then_s = (
        min(times_s[tree, "log.csv"]) - min(times_s[tree, "short.csv"]) for tree in (ROOT, release)
    )
    print(f"replay of {ROWS} rows: {now_s:.2f} s, and {then_s:.2f} s at commit {RELEASE}")
    print(f"  that is {then_s / now_s:.2f} times as fast")


def write_history(wide: Path, path: Path) -> None:
    """The same log as Home Assistant would export it, sensor by sensor."""
    with path.open("w") as file:
        print("entity_id,state,last_changed", file=file)
        for column in range(1, 16):
            with wide.open() as rows:
                name = next(rows).strip().split(",")[column]
                for fields in (row.strip().split(",") for row in rows):
                    print(f"sensor.bike_{name},{fields[column]},{_stamp(int(fields[0]))}", file=file)


def write_states(wide: Path, path: Path) -> None:
    """And as mosquitto_sub would save it."""
    with path.open("w") as file:
        for row in read_log(wide).rows():
            cells = [{"voltage_v": volts} for volts in row.cells_v]
            state = {"time": _stamp(row.time_s), "current_a": row.current_a, "cells": cells}
            print("bmsd/bike/state", json.dumps(state), file=file)


def _stamp(time_s: float) -> str:
    return datetime.fromtimestamp(1_767_600_000 + time_s, UTC).isoformat()


def other_shapes(folder: Path) -> None:
    wide, other = folder / "log.csv", folder / "other"
    for rows in (ROWS // 2, 5 * ROWS):
        write_log(wide, rows)
        began_s = time.process_time()
        count = sum(1 for _ in read_log(wide).rows())
        row_us = 1e6 * (time.process_time() - began_s) / count
        print(f"{rows} samples: the reader alone takes {row_us:.1f} µs a row")
        for shape, write in (("long format", write_history), ("saved states", write_states)):
            write(wide, other)
            seconds, mib = run_bmsd("replay", other, "--chemistry", "nmc", "--capacity-ah", 10)
            print(f"  replay of {shape}, {other.stat().st_size / 1e6:.0f} MB: {seconds:.1f} s, {mib:.1f} MiB")


async def stop_and_wear(folder: Path) -> None:
    table = {
        "name": "shed",
        "chip": "bq76952",
        "bus": "sim",
        "cells": 16,
        "chemistry": "nmc",
        "capacity_ah": 10,
    }
    config = Config.model_validate({"state_dir": folder, "pack": [table | {"poll_interval_s": 5}]})
    pack, clock, store = config.pack[0], VirtualClock(), Store(folder, config.store)

    bench = Bench([3.9, 3.96] * 8)
    loop = PackService(config, pack, store, driver=pack.driver(pack.emulate(bench, clock), clock)).loop
    while not bench.masks[-1]:
        clock.sleep(1)
        await loop.poll()
    bench.temperature_c, polls = 55, 1
    clock.sleep(1)
    while (await loop.poll()).mask:
        polls += 1
    print(f"a thermistor passes its limit: the stop is written in poll {polls} of those that see it")

    cells, chance = unbalanced(pack), Random(0)
    service = PackService(config, pack, store, driver=pack.driver(pack.emulate(cells, clock), clock))
    await service.load()
    keeper = TotalsKeeper(store, pack, clock.now)  # the service's own keeps real time
    keeper.begin(Totals())
    service.feed.shown_totals = keeper.shown
    keeping = asyncio.create_task(keeper.run())
    before = [proc_field(os.getpid(), "io", name) for name in ("wchar", "write_bytes")]
    for _ in range(round(86_400 / FLUSH_S)):
        for _ in range(round(FLUSH_S / pack.poll_interval_s)):
            if (
                chance.random() < 0.1
            ):  # a load that keeps turning round outruns the totals' reserve most often
                cells.current_a = chance.uniform(-1, 0.9)
            clock.sleep(pack.poll_interval_s)
            await service.loop.poll()
        await store.flush(service.state_to_save())
    keeping.cancel()
    await store.close()
    asked, paged = (
        (proc_field(os.getpid(), "io", name) - was) / 1e6
        for name, was in zip(("wchar", "write_bytes"), before, strict=True)
    )
    size = sum(path.stat().st_size for path in folder.glob("*.sqlite3")) / 1e6
    print(f"the store, a day of 16 cells: {asked:.1f} MB written ({paged:.1f} MB as the kernel counts pages)")
    print(f"  the file holds {size:.2f} MB")


if __name__ == "__main__":
    log.configure(level="error")
    compile_packages()
    with tempfile.TemporaryDirectory() as scratch:
        replay_and_simulate(Path(scratch))
        against_the_release(Path(scratch))
        other_shapes(Path(scratch))
        asyncio.run(stop_and_wear(Path(scratch)))
