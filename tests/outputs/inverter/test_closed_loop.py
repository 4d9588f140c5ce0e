"""The real daemon and driver on a simulated pack, charged by an inverter that knows only the slcan line."""

import asyncio
import contextlib
import re
import struct
from dataclasses import dataclass, replace

import pytest

from bmsd.config import load_config
from bmsd.daemon.supervisor import Daemon
from bmsd.simulation.physics import SimulatedPack, unbalanced
from bmsd_drivers import VirtualClock

pytestmark = pytest.mark.slow

SPEED = 100
SET_S = 10  # of simulated time between sets of frames, and so the inverter's lag
SUN_A = 40
DRAW_A = 20  # the most with which it discharges the pack down to the voltage limit
METER_ERROR_V = 0.2
TOP_V = 3.43  # where a tapered LFP cell counts as full; see docs/monitoring/limits.md
CONFIG = """
state_dir = "state"
[mqtt]
host = "127.0.0.1"
port = {port}
[inverter]
protocol = "pylontech"
channel = "{channel}"
[[pack]]
name = "shed"
chip = "bq76952"
bus = "sim"
cells = 16
chemistry = "lfp"
capacity_ah = 100
poll_interval_s = 3
sim_speed = {speed}
[pack.charging]
absorption_max_s = 900
"""


@dataclass
class Heard:
    time_s: float
    charge_a: float
    discharge_a: float
    soc_pct: int
    protections: int
    highest_v: float  # the truth at that time, as is the next
    current_a: float


class House:
    def __init__(self, folder, line, port, by_voltage_alone, ambient_c=25.0):
        (folder / "bmsd.toml").write_text(CONFIG.format(port=port, channel=line.path, speed=SPEED))
        config = load_config(folder / "bmsd.toml")
        pack = config.pack[0].sized_for(100)
        full = unbalanced(pack)
        cells = [replace(cell, soc=cell.soc - 0.08) for cell in full.cells]
        self.cells = SimulatedPack(cells, replace(full.build, ambient_c=ambient_c))
        self.clock = VirtualClock(speed=SPEED)
        driver = pack.driver(pack.emulate(self.cells, self.clock), self.clock)
        self.daemon = Daemon(config.model_copy(update={"pack": [pack]}), drivers={"shed": driver})
        self.heard = []
        self._line, self._by_voltage_alone = line, by_voltage_alone
        self._limits = None

    async def run(self, seconds):
        running = asyncio.create_task(self.daemon.run())
        try:
            until_s = self.clock.now() + seconds
            while self.clock.now() < until_s and not running.done():
                await asyncio.sleep(0.02)
                self._listen()
                self._regulate()
        finally:
            self.daemon.stopping.set()
            with contextlib.suppress(asyncio.CancelledError):
                await running

    def _listen(self):
        *sets, self._line.text = self._line.read().split(b"t35E")  # the last frame of each set
        for text in sets:
            frames = {id_: bytes.fromhex(data) for id_, data in re.findall(r"t(35.)\d(\w+)\r", text.decode())}
            self._limits = [n / 10 for n in struct.unpack_from("<Hhh", frames["351"])]
            told = (*self._limits[1:], frames["355"][0], int.from_bytes(frames["359"][:2]))
            truth = (max(self.cells.terminal_v()), self.cells.current_a)
            self.heard.append(Heard(self.clock.now(), *told, *truth))
            self._line.write(b"t30580000000000000000\r")

    def _regulate(self):
        if self._limits:
            charge_v, charge_a, _ = self._limits
            most_a = SUN_A if self._by_voltage_alone else min(SUN_A, charge_a)
            held_a = self.cells.current_to_reach(charge_v + METER_ERROR_V, 3)
            self.cells.current_a = min(most_a, max(held_a, -DRAW_A))


@pytest.fixture(autouse=True)
def quickened(monkeypatch):
    monkeypatch.setattr("bmsd.outputs.inverter.can_link.PERIOD_S", SET_S / SPEED)


@pytest.mark.parametrize("by_voltage_alone", [False, True])
async def test_a_charge_ends_full_with_no_cell_past_its_maximum(tmp_path, line, broker, by_voltage_alone):
    house = House(tmp_path, line, broker.port, by_voltage_alone)
    await house.run(3000)
    assert TOP_V < max(each.highest_v for each in house.heard) < 3.65
    assert max(house.cells.soc) > 0.98
    assert {(each.discharge_a, each.protections) for each in house.heard} == {(100, 0)}
    assert house.daemon.packs[0].feed.state["limits"]["stage"] == "float"
    told_full = [each for each in house.heard if each.soc_pct == 100]
    assert told_full
    assert told_full[0].current_a < 5


async def test_in_frost_the_voltage_limit_alone_keeps_the_charge_out(tmp_path, line, broker):
    house = House(tmp_path, line, broker.port, by_voltage_alone=True, ambient_c=-10)
    before = max(house.cells.soc)
    await house.run(1800)
    assert {each.charge_a for each in house.heard} == {0}
    assert max(house.cells.soc) == pytest.approx(before, abs=0.01)
