import asyncio
import itertools
import math
import struct
import threading

import pytest

from bmsd_drivers import Clock, DriverError
from bmsd_drivers.bench import Bench
from bmsd_drivers.bq769x0 import Bq769x0
from bmsd_drivers.bq769x0.emulator import Bq769x0Emulator
from bmsd_drivers.bus.mock import MockI2C
from tests.drivers.bq769x0.rig import XREADY, Rig, flags

WIRINGS = [
    ("bq76920", (1, 2, 5)),
    ("bq76920", (1, 2, 3, 5)),
    ("bq76920", (1, 2, 3, 4, 5)),
    ("bq76930", (1, 2, 5, 6, 7, 10)),
    ("bq76930", (1, 2, 3, 5, 6, 7, 10)),
    ("bq76930", (1, 2, 3, 5, 6, 7, 8, 10)),
    ("bq76930", (1, 2, 3, 4, 5, 6, 7, 8, 10)),
    ("bq76930", tuple(range(1, 11))),
    ("bq76940", (1, 2, 5, 6, 7, 10, 11, 12, 15)),
    ("bq76940", (1, 2, 3, 5, 6, 7, 10, 11, 12, 15)),
    ("bq76940", (1, 2, 3, 5, 6, 7, 8, 10, 11, 12, 15)),
    ("bq76940", (1, 2, 3, 5, 6, 7, 8, 10, 11, 12, 13, 15)),
    ("bq76940", (1, 2, 3, 4, 5, 6, 7, 8, 10, 11, 12, 13, 15)),
    ("bq76940", (*range(1, 14), 15)),
    ("bq76940", tuple(range(1, 16))),
]


@pytest.mark.parametrize(("part", "inputs"), WIRINGS)
async def test_every_wiring_of_the_data_sheet_reads_in_series_order(part, inputs):
    rig = Rig(part, inputs)
    reading = await rig.start()
    assert reading.cells_v == pytest.approx(rig.bench.cells_v, abs=0.0003)
    assert reading.details["bat_v"] == pytest.approx(sum(rig.bench.cells_v), abs=0.005)
    assert reading.flags == ()


@pytest.mark.parametrize("address", [0x08, 0x18])
@pytest.mark.parametrize("crc", [True, False])
@pytest.mark.parametrize(("gain_uv", "offset_mv"), [(365, 127), (396, -128)])
async def test_both_addresses_with_and_without_crc_at_any_calibration(address, crc, gain_uv, offset_mv):
    rig = Rig(
        chip={"address": address, "crc": crc, "gain_uv": gain_uv, "offset_mv": offset_mv}, address=address
    )
    assert (await rig.start()).cells_v == pytest.approx(rig.bench.cells_v, abs=0.0003)
    assert rig.driver.capabilities.checked_link is crc
    assert rig.driver.capabilities.lease_s is None


async def test_a_cell_on_an_input_thought_shorted_stops_everything():
    rig = Rig(inputs=tuple(range(1, 15)))  # TI's table for 14 cells shorts input 14, not 15
    (flag,) = (await rig.start()).flags
    assert (flag.name, flag.critical, flag.stops_bleeding) == ("unlisted_cell", True, True)
    assert "Input 14" in flag.message


async def test_cells_of_an_unpowered_group_are_unknown():
    rig = Rig()
    await rig.start()
    rig.chip.trip(XREADY)
    rig.chip.registers[0x20:0x2A] = bytes(10)
    reading = await rig.driver.read()
    assert [volts is None for volts in reading.cells_v] == [False] * 9 + [True] * 4
    assert flags(reading) == ["device_xready"]


async def test_dies_and_thermistors_are_both_followed_and_never_mistaken_for_each_other():
    rig = Rig(thermistors={"ts1": "cell", "ts3": "fet"})
    rig.bench.die_c, rig.bench.temperature_c = 60, 10
    await rig.start()
    for _ in range(15):
        reading = await rig.run(1)
        expected = {"die": 60, "die2": 60, "die3": 60, "ts1": 10, "fet_ts3": 10}
        assert reading.temperatures_c == pytest.approx(expected, abs=0.1)
        assert reading.details["temperature_age_s"] < 5.5
    rig.bench.die_c, rig.bench.temperature_c = 80, 55
    heated = (await rig.run(7)).temperatures_c
    assert (heated["die"], heated["ts1"]) == pytest.approx((80, 55), abs=0.1)


async def test_a_rare_reader_waits_for_fresh_temperatures():
    rig = Rig(chip={"tick_s": 0.25 * 1.035})
    await rig.start()
    rig.bench.die_c, rig.bench.temperature_c = 70, 40
    rig.clock.sleep(300)
    now = (await rig.driver.read()).temperatures_c
    assert (now["die"], now["ts2"]) == pytest.approx((70, 40), abs=0.1)


@pytest.mark.parametrize("celsius", [-math.inf, math.inf])
async def test_an_open_or_shorted_thermistor_is_unknown(celsius):
    rig = Rig("bq76920", (1, 2, 5))
    rig.bench.temperature_c = celsius
    assert (await rig.start()).temperatures_c == {"die": pytest.approx(25, abs=0.1), "ts1": None}


async def test_without_thermistors_or_shunt_nothing_is_made_up_and_the_fet_register_is_never_written():
    rig = Rig("bq76920", (1, 2, 5), thermistors={}, shunt_mohm=None)
    await rig.start()
    reading = await rig.run(10)
    assert (list(reading.temperatures_c), reading.current_a, reading.charge_ah) == (["die"], None, None)
    assert rig.chip.writes == [(0x0B, 0x19), (0x04, 0x10)]


@pytest.mark.parametrize("tick_s", [0.25 * 0.965, 0.25, 0.25 * 1.035])
async def test_pulses_between_polls_are_counted_whatever_the_chips_clock(tick_s):
    class Pulsed(Bench):
        """10 A for one window in four, and so never when a once-a-second reader would look."""

        def advance(self, now_s, mask, duty=1.0):
            self.current_a = -10.0 * (round((now_s - 100) / tick_s) % 4 == 2)

    rig = Rig(chip={"tick_s": tick_s, "shunt_mohm": 0.5}, shunt_mohm=0.5)
    rig.bench.__class__ = Pulsed
    start, start_s = await rig.start(), rig.clock.now()
    end = await rig.run(120)
    assert end.charge_ah - start.charge_ah == pytest.approx(
        -2.5 * (rig.clock.now() - start_s) / 3600, rel=0.02
    )
    assert end.details["charge_bridged_s"] == start.details["charge_bridged_s"]


@pytest.mark.parametrize(("silent_s", "bridged_s", "uncounted_s"), [(20, 20, 0), (90, 0, 90)])
async def test_a_short_gap_is_bridged_and_a_long_one_is_owned_up_to(silent_s, bridged_s, uncounted_s):
    rig = Rig()
    rig.bench.current_a = 2.0
    before = await rig.start()
    rig.bus.faults.silent, rig.bench.current_a = True, 4.0
    await rig.driver.wait_until(deadline_s := rig.clock.now() + silent_s)
    assert rig.clock.now() == deadline_s
    rig.bus.faults.silent = False
    after = await rig.driver.read()
    waited_s = rig.clock.now() - deadline_s
    assert (after.charge_ah - before.charge_ah) * 3600 == pytest.approx(3 * bridged_s + 4 * waited_s, abs=2)
    assert after.details["charge_bridged_s"] == pytest.approx(bridged_s, abs=0.5)
    assert after.details["charge_uncounted_s"] == pytest.approx(uncounted_s, abs=0.5)


async def test_a_chip_that_stops_converting_gives_an_error_and_not_old_values():
    rig = Rig()
    await rig.start()
    rig.chip._tick_s = math.inf
    rig.clock.sleep(2)
    with pytest.raises(DriverError, match="does not measure"):
        await rig.driver.read()


async def test_waiting_ends_although_the_bus_hangs():
    clock = Clock(speed=50)
    bus = MockI2C(Bq769x0Emulator(Bench([3.7] * 3), clock, 1, (1, 2, 5)))
    async with Bq769x0(bus, "bq76920", 3, clock=clock) as driver:
        driver.timeout_s, bus.faults.hang = 60, threading.Event()
        try:
            transfers = bus.transfers
            await asyncio.wait_for(driver.wait_until(clock.now() + 10), 30)
            assert bus.transfers <= transfers + 1
        finally:
            bus.faults.hang.set()


@pytest.mark.parametrize("crc", [True, False])
async def test_a_noisy_link_returns_no_corrupt_value(crc):
    rig = Rig(chip={"crc": crc})
    rig.bench.current_a = 3.0
    rig.bus.faults.refuse_rate = rig.bus.faults.flip_rate = 0.05
    await rig.start()
    for _ in range(150):
        reading = await rig.run(1)
        assert reading.cells_v == pytest.approx(rig.bench.cells_v, abs=0.0003)
        assert list(reading.temperatures_c.values()) == pytest.approx([25] * 6, abs=0.1)
        assert (reading.current_a, rig.fets, reading.flags) == (pytest.approx(3, abs=0.01), 3, ())
    assert "chip_reset" not in rig.events


@pytest.mark.parametrize("crc", [False, True])
async def test_results_that_move_between_any_two_reads_are_still_read(crc):
    rig, jitter = Rig(chip={"crc": crc}), itertools.cycle((-1, 0, 1))
    transfer = rig.chip.transfer

    def restless(address, write, read):
        if read > 40:
            struct.pack_into(">h", rig.chip.registers, 0x32, next(jitter))
        return transfer(address, write, read)

    rig.chip.transfer = restless
    reading = await rig.start()
    assert reading.cells_v == pytest.approx(rig.bench.cells_v, abs=0.0003)
    assert reading.current_a == pytest.approx(0, abs=0.01)
