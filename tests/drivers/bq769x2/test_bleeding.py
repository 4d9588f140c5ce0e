import asyncio
import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmsd_drivers import DriverError
from tests.drivers.bq769x2.rig import FETS_ON, Rig, names, opened

both_links = pytest.mark.parametrize("crc", [True, False])
AUTONOMOUS = {0x9335: b"\x02", 0x933F: (3500).to_bytes(2, "little")}


async def test_a_mask_goes_by_input_and_neighbours_by_series_order():
    rig = await opened(13)
    rig.bus.writes.clear()
    assert (await rig.poll(bleed=1 << 12 | 1)).bleeding == 1 << 12 | 1 == rig.chip.bleeding
    assert rig.bus.writes[0].startswith("3E 83 0D 00 00 01 07 80")
    with pytest.raises(ValueError, match="neighbours"):
        await rig.driver.bleed(0b11 << 11)  # inputs 12 and 16


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(0, 63), st.floats(0, 3)), max_size=10),
    st.floats(0, 1),
    st.booleans(),
    st.integers(0, 999),
)
def test_a_cell_starts_only_after_those_that_leave_have_stopped(steps, act_s, crc, seed):
    async def run():
        rig = await opened(6, crc=crc)
        rig.chip.act_s, masks = act_s, [mask & ~(mask << 1) for mask, _ in steps]
        rig.bus.faults.random.seed(seed)
        rig.bus.faults.refuse_rate = rig.bus.faults.flip_rate = 0.05
        for mask, (_, wait_s) in zip(masks, steps, strict=True):
            with contextlib.suppress(DriverError):
                await rig.poll(wait_s, bleed=mask)
        for state in rig.bench.masks:
            assert any(not state & ~mask for mask in (0, *masks))

    asyncio.run(run())


@pytest.mark.parametrize("interval_s", [2, 20, 120])
async def test_the_lease_follows_the_chips_interval_and_is_renewed_in_time(interval_s):
    rig = await opened(otp={0x9339: bytes([interval_s])})
    assert rig.driver.capabilities.lease_s == interval_s + 1
    for _ in range(2 * interval_s):
        await rig.poll(bleed=0b100)
    assert rig.bench.masks == [0, 0b100]
    before_s = rig.bench.bled_s[2]
    reading = await rig.poll(1000)  # the host is gone
    assert 0 < rig.bench.bled_s[2] - before_s <= (interval_s + 1) * rig.driver.capabilities.bleed_duty
    assert (reading.bleeding, reading.withheld) == (0, None)


async def test_a_sealed_chip_bleeds_on_the_configured_lease():
    rig = Rig()
    rig.chip.sealed = True
    driver = await rig.open(balance_interval_s=60)
    assert (driver.capabilities.lease_s, (await rig.poll(bleed=1)).bleeding) == (61, 1)


async def test_readings_are_distorted_until_the_stop_has_acted():
    rig = await opened()
    rig.chip.act_s, rig.bench.sense_error_v = 0.9, 0.05
    assert (await rig.poll(bleed=0b10)).distorted
    readings = [await rig.poll(0.4, bleed=0) for _ in range(3)]
    assert [(each.distorted, each.bleeding) for each in readings] == [(True, 0b10), (True, 0b10), (False, 0)]
    assert readings[-1].cells_v == tuple(rig.bench.cells_v)


@both_links
async def test_open_and_close_return_with_the_switches_open(crc):
    rig = await opened(crc=crc)
    rig.chip.act_s = 1.0
    await rig.poll(bleed=0b1010)
    await rig.open()  # another process, after the first was killed
    assert rig.chip.bleeding == 0
    assert (await rig.poll(bleed=0b101)).bleeding == 0b101
    await rig.driver.close()
    assert rig.chip.bleeding == 0


async def test_a_mask_that_a_reset_lost_is_written_again():
    rig = await opened()
    await rig.poll(bleed=0b101)
    rig.chip.reset()
    reading = await rig.poll()
    assert (reading.bleeding, reading.withheld, names(reading.events)) == (0, None, ["chip_reset"])
    assert (await rig.poll(bleed=0b101)).bleeding == 0b101


@pytest.mark.parametrize(
    ("cause", "why"),
    [
        (lambda rig: rig.chip.otp.update({0x9335: b"\x10"}), "CB_NO_CMD"),
        (lambda rig: setattr(rig.bench, "die_c", 75), "die is over the chip's own limit of 70"),
        (lambda rig: setattr(rig.bench, "temperature_c", 61), "ts1 is outside"),
        (lambda rig: setattr(rig.bench, "temperature_c", -math.inf), "not fitted"),
        (lambda rig: rig.chip.forced.update({0x02: 0x08}), "COV alert"),
        (lambda rig: rig.chip.forced.update({0x03: 0x0C}), "CUV protection"),
        (lambda rig: rig.chip.forced.update({0x0B: 0x01}), "permanent fail"),
    ],
)
async def test_a_chip_that_refuses_says_why(cause, why):
    rig = Rig()
    cause(rig)
    rig.chip.reset()
    rig.clock.sleep(1)
    await rig.open()
    assert (await rig.poll(0.1, bleed=0b1)).withheld is None  # it has a second to act
    reading = await rig.poll(bleed=0b1)
    assert reading.bleeding == 0 and why in reading.withheld


async def test_a_cell_in_standing_over_voltage_is_bled():
    rig = await opened(otp=FETS_ON)
    rig.bench.cells_v[4] = 4.4
    await rig.poll()
    await rig.poll()
    reading = await rig.poll(bleed=1 << 4)
    assert (names(reading.flags), reading.bleeding, reading.charge_fet) == (["cov"], 1 << 4, False)


@pytest.mark.parametrize(
    ("otp", "sealed", "expected", "flags", "bleeding"),
    [
        (AUTONOMOUS, False, False, [("autonomous_balancing", True)], 1 << 15),
        (AUTONOMOUS, True, False, [("stray_bleed", True)], 1 << 15),
        (AUTONOMOUS, False, True, [], 1 << 15),
        (AUTONOMOUS, True, True, [], 1 << 15),
        ({}, False, True, [("autonomous_balancing_off", False)], 0),
    ],
)
async def test_autonomous_balancing_is_reported_and_flagged_unless_meant(
    otp, sealed, expected, flags, bleeding
):
    rig = Rig(otp=otp)
    rig.chip.sealed = sealed
    await rig.open(autonomous=expected)
    reading = await rig.poll(25)
    assert [(flag.name, flag.stops_bleeding) for flag in reading.flags] == flags
    assert (reading.bleeding, reading.distorted) == (bleeding, bool(bleeding))


async def test_the_charge_fet_cannot_be_switched_without_the_opt_in():
    rig = await opened(otp=FETS_ON)
    with pytest.raises(DriverError, match="charge_fet_gate"):
        await rig.driver.gate_charger(False)
    assert rig.bench.charger_allowed and not rig.driver.capabilities.gates_charger


@both_links
async def test_a_hold_on_the_charger_outlasts_a_reset_and_is_lifted_by_the_next_process(crc):
    rig = await opened(options={"gate": True}, crc=crc, otp=FETS_ON)
    await rig.driver.gate_charger(False)
    reading = await rig.poll()
    assert (reading.charge_fet, reading.discharge_fet, rig.bench.charger_allowed) == (False, True, False)
    rig.chip.reset()
    await rig.poll()
    assert not rig.bench.charger_allowed
    await (await rig.open(gate=True)).gate_charger(True)
    assert rig.bench.charger_allowed


@both_links
async def test_noise_loses_few_samples_and_changes_nothing_on_the_chip(crc):
    rig = await opened(options={"gate": True}, crc=crc, otp=FETS_ON)
    rig.bus.faults.refuse_rate = rig.bus.faults.flip_rate = 0.05
    masks, readings = (0b101, 0, 0b1010, 0b10000), []
    for n in range(600):
        with contextlib.suppress(DriverError):
            readings.append(await rig.poll(bleed=masks[n // 7 % 4]))
            await rig.driver.gate_charger(n % 20 < 10)
    assert len(readings) > 570
    assert set(rig.bench.masks) == set(masks) and rig.chip.forbidden == []
    assert not any(each.flags or each.events or not each.discharge_fet for each in readings)
    worst_v = max(
        abs(a - b) for each in readings for a, b in zip(each.cells_v, rig.bench.cells_v, strict=True)
    )
    assert worst_v <= (0 if crc else 0.012)
