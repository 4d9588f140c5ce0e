"""The real daemon against mosquitto, with its chips emulated in this process, beside the baseline.

Usage: python -m benchmarks.daemon [single|chains|fleet]...
"""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import paho.mqtt.client as paho

from benchmarks.meters import compile_packages, cpu_s, rss_mib
from bmsd.config import load_config
from bmsd.outputs.mqtt.local_broker import HOST, Broker
from bmsd.simulation.physics import unbalanced
from bmsd_drivers import Clock, LinkError
from bmsd_drivers.bus.mock import MockI2C
from bmsd_drivers.bus.pty_server import PtyServer

WARM_UP_S = 20
MOST_WAIT_S = 300  # for every bleed to begin: `soc` has no budgets before two averages of 90 s at the top
LEAST_BLEEDING = 0.5  # of the samples, in a case that is to bleed; the switches open for each measurement
SINGLE = 'chip = "bq76952"\ncells = 16'


@dataclass
class Case:
    name: str
    chip: str = SINGLE
    strategy: str = "voltage"
    packs: int = 1
    current_a: float = 0.0
    has_inverter: bool = False
    bleeds: bool = True


def serve_i2c(listener: socket.socket, bus: MockI2C) -> None:
    with contextlib.suppress(OSError), listener.accept()[0] as peer:
        while request := peer.recv(256):
            try:
                peer.send(b"\1" + bus.transfer(request[0], request[2:], request[1]))
            except LinkError:
                peer.send(b"\0")


def serve_inverter(line: int) -> None:
    """Take the frames from an slcan adapter, and send a keep-alive each second."""
    with contextlib.suppress(OSError):
        while os.read(line, 4096):
            os.write(line, b"t30580000000000000000\r")
            time.sleep(1)


def start(case: Case, stack: contextlib.ExitStack, port: int) -> tuple[list[str], list[MockI2C | PtyServer]]:
    """The daemon's command line, and the emulated buses that it will find."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    text = f'state_dir = "."\n[mqtt]\nhost = "{HOST}"\nport = {port}\ntopic_prefix = "{case.name}"\n'
    if case.has_inverter:
        line, adapter = os.openpty()
        stack.callback(os.close, adapter)
        threading.Thread(target=serve_inverter, args=(line,), daemon=True).start()
        text += f'[inverter]\nprotocol = "pylontech"\nchannel = "{os.ttyname(adapter)}"\n'
    for n in range(case.packs):
        text += f'[[pack]]\nname = "{case.name}{n}"\nbus = "{folder}/bus{n}"\n'
        text += 'chemistry = "nmc"\ncapacity_ah = 10\n'
        text += f'{case.chip}\n[pack.balancing]\nstrategy = "{case.strategy}"\nsettle_s = 5\n'
    (folder / "bmsd.toml").write_text(text)
    buses: list[MockI2C | PtyServer] = []
    for n, pack in enumerate(load_config(folder / "bmsd.toml").pack):
        cells = unbalanced(pack, n)
        cells.current_a = case.current_a
        bus = pack.emulate(cells, Clock())
        if isinstance(bus, MockI2C):
            Path(pack.bus).touch()
            listener = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
            listener.bind(f"{pack.bus}.sock")
            listener.listen()
            threading.Thread(target=serve_i2c, args=(listener, bus), daemon=True).start()
            buses.append(bus)
        else:
            buses.append(stack.enter_context(PtyServer(bus.chip, pack.bus)))
    return ["benchmarks.measured", "run", "-c", str(folder / "bmsd.toml"), "--log-level", "error"], buses


def is_bleeding(state: dict) -> bool:
    return any(cell["balancing"] for cell in state["cells"])


def wait_for_bleeding(cases: list[Case], heard: dict[str, list[bytes]]) -> None:
    waiting = {
        f"{case.name}/{case.name}{n}/state" for case in cases if case.bleeds for n in range(case.packs)
    }
    for _ in range(MOST_WAIT_S):
        time.sleep(1)
        waiting = {
            topic for topic in waiting if not (heard[topic] and is_bleeding(json.loads(heard[topic][-1])))
        }
        if not waiting:
            return
    sys.exit(f"No bleeding after {MOST_WAIT_S} s on {', '.join(sorted(waiting))}.")


def check_bleeding(cases: list[Case], shares: dict[str, float]) -> None:
    for case in cases:
        share = shares[case.name]
        if case.bleeds and share < LEAST_BLEEDING:
            sys.exit(f"{case.name} bled in only {share:.0%} of its samples, so its figures do not count.")
        if not case.bleeds and share:
            sys.exit(f"{case.name} is not meant to bleed and did, so its figures do not count.")


def measure(cases: list[Case], seconds: int) -> None:
    """The cases and the baseline run side by side, and are measured once all bleed that are to."""
    heard: dict[str, list[bytes]] = defaultdict(list)
    with contextlib.ExitStack() as stack:
        port = stack.enter_context(Broker()).port
        setups = {"baseline": (["benchmarks.baseline", str(port)], [])}
        setups |= {case.name: start(case, stack, port) for case in cases}
        pids = {}
        for name, (command, _) in setups.items():
            process = stack.enter_context(subprocess.Popen([sys.executable, "-m", *command]))
            stack.callback(process.terminate)
            pids[name] = process.pid
        time.sleep(WARM_UP_S)

        def meters(name: str) -> tuple[float, int]:
            return cpu_s(pids[name]), sum(bus.wire_bytes for bus in setups[name][1])

        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, message: heard[message.topic].append(message.payload)
        client.connect(HOST, port)
        client.subscribe([("+/+/state", 0), ("baseline/state", 0)])
        client.loop_start()
        wait_for_bleeding(cases, heard)
        heard.clear()
        before = {name: meters(name) for name in pids}
        time.sleep(seconds)
        after = {name: (*meters(name), rss_mib(pid)) for name, pid in pids.items()}
        client.loop_stop()

    row = "{:10} {:>7} {:>7} {:>6} {:>8} {:>8} {:>6} {:>11} {:>7} {:>9}".format
    titles = "samples,CPU ms,ratio,µs/cell,RSS MiB,ratio,bus bytes,missed,bleeding"
    print(row(f"{seconds} s", *titles.split(",")))
    bleeding = {}
    for name in pids:
        streams = [list(map(json.loads, got)) for topic, got in heard.items() if topic.startswith(f"{name}/")]
        states = [state for stream in streams for state in stream]
        ms, traffic = (
            1000 * (after[name][0] - before[name][0]) / len(states),
            after[name][1] - before[name][1],
        )
        if name == "baseline":
            base_ms, base_mib = ms, after[name][2]
            print(row(name, len(states), f"{ms:.2f}", "", "", f"{base_mib:.1f}", *[""] * 4))
            continue
        good = [
            [datetime.fromisoformat(s["time"]).timestamp() for s in stream if s["voltage_v"]]
            for stream in streams
        ]
        missed = sum(max(0, round(b - a) - 1) for times in good for a, b in pairwise(times))
        bleeding[name] = sum(map(is_bleeding, states)) / len(states)
        mib, per_cell_us = after[name][2], 1000 * ms / len(states[0]["cells"])
        figures = (ms, ms / base_ms, per_cell_us, mib, mib / base_mib, traffic / len(states))
        print(
            row(name, len(states), *(f"{figure:.2f}" for figure in figures), missed, f"{bleeding[name]:.0%}")
        )
    check_bleeding(cases, bleeding)


def chain(devices: int) -> str:
    return f'chip = "bq79616"\ncells = {[16] * devices}\nthermistors = [1]'


GROUPS = {
    # Long enough to hold one write of the store.
    "single": (
        [
            Case("voltage"),
            Case("soc", strategy="soc"),
            Case("loaded", current_a=-2, bleeds=False),
            Case("inverter", strategy="soc", has_inverter=True),  # 16 cells with an inverter on slcan
        ],
        245,
    ),
    "chains": ([Case("chain96", chain(6)), Case("chain960", chain(60))], 60),
    "fleet": ([Case("packs6", packs=6), Case("packs60", packs=60)], 60),
}

if __name__ == "__main__":
    compile_packages()
    for group in sys.argv[1:] or GROUPS:
        measure(*GROUPS[group])
