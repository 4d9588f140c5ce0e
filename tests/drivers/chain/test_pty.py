"""The drivers through pyserial and a real pseudo-terminal."""

import random
import time

import pytest

from bmsd_drivers import BusyError, Clock, DriverError
from bmsd_drivers.bench import Bench
from bmsd_drivers.bus.pty_server import PtyServer
from tests.drivers.chain.rig import CHAINS, names, settings


def byte_at_a_time(data):
    for byte in data:
        yield bytes([byte])
        time.sleep(0.0001)


def delayed(data):
    time.sleep(0.01)
    yield data


def lossy(seed):
    choose = random.Random(seed)

    def wire(data):
        at = choose.randrange(len(data) * 12)
        yield data[:at] + data[at + 1 :]

    return wire


WIRES = {
    "clean": dict,
    "byte at a time": lambda: {"inward": byte_at_a_time, "outward": byte_at_a_time},
    "lossy": lambda: {"inward": lossy(1), "outward": lossy(2)},
    "delayed": lambda: {"outward": delayed},
    "noisy": lambda: {"outward": lambda data: [b"\x00\xff" + data[:5], data, data[-4:]]},
}


@pytest.fixture(params=["bq79606-self-waking", "bq79616", "bq79600"])
def served(request, tmp_path):
    pack = settings(**CHAINS[request.param], bus=str(tmp_path / "tty"))
    bench = Bench([3.6 + n / 200 for n in range(pack.cells)])
    return pack, bench, pack.emulate(bench, Clock()).chip


@pytest.mark.parametrize("wire", WIRES)
async def test_a_chain_is_read_and_bled_whatever_the_wire(served, wire):
    pack, bench, chip = served
    with PtyServer(chip, pack.bus, **WIRES[wire]()):
        async with pack.driver() as driver:
            await driver.bleed(0b1000001)
            reading = await driver.read()
    assert reading.cells_v == pytest.approx(bench.cells_v, abs=2e-4)
    assert (reading.bleeding, max(bench.masks), chip.bleeding) == (0b1000001, 0b1000001, 0)


async def test_a_reply_that_comes_after_the_retry_is_not_taken_for_the_next_one(served):
    pack, bench, chip = served
    with PtyServer(chip, pack.bus) as server:
        async with pack.driver() as driver:
            server.outward = lambda data: (time.sleep(0.09), [data])[1]
            await driver.read()
            server.outward = lambda data: [data]
            time.sleep(0.2)
            bench.cells_v[0] = 3.9
            assert (await driver.read()).cells_v[0] == pytest.approx(3.9, abs=2e-4)


async def test_an_adapter_that_is_pulled_and_plugged_in_again_recovers(served):
    pack, _, chip = served
    with PtyServer(chip, pack.bus) as server:
        async with pack.driver() as driver:
            server.stop()
            with pytest.raises(DriverError, match="unplugged"):
                await driver.read()
            with pytest.raises(DriverError, match="does not exist"):
                await driver.read()
            server.start()
            reading = await driver.read()
    assert None not in reading.cells_v
    assert names(reading.events) == ["chip_reset"]


async def test_a_second_driver_is_refused_and_leaves_the_first_one_bleeding(served):
    pack, _, chip = served
    with PtyServer(chip, pack.bus) as server:
        async with pack.driver() as driver:
            await driver.bleed(1)
            with pytest.raises(BusyError, match="in use by another process"):
                await pack.driver().open()
            with server.lock:
                assert chip.bleeding == 1
            assert (await driver.read()).events == ()
