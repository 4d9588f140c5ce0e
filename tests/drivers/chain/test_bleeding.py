import contextlib
import random

import pytest

from bmsd_drivers import DriverError, cells_of, mask_of
from tests.drivers.chain.rig import Rig

BOTH_BANKS = mask_of([1, 4, 7, 14])


def bled(rig):
    rig.chip.bleeding  # noqa: B018 (brings the bench up to date)
    return [cell for cell, seconds in enumerate(rig.bench.bled_s, 1) if seconds]


class KilledError(Exception):
    pass


async def test_just_the_chosen_cells_bleed_and_the_chip_confirms_them(rig):
    readings = await rig.poll(BOTH_BANKS, 4)
    assert {reading.bleeding for reading in readings} == {BOTH_BANKS}
    assert bled(rig) == cells_of(BOTH_BANKS)


async def test_readings_are_taken_with_bleeding_paused(rig):
    rig.bench.sense_error_v = 0.2
    for reading in await rig.poll(BOTH_BANKS, 3):
        assert reading.cells_v == pytest.approx(rig.bench.cells_v, abs=2e-4)
        assert not reading.distorted
        assert reading.flags == ()


async def test_a_reading_admits_that_the_pause_never_arrived(rig):
    await rig.driver.bleed(0b1)
    rig.drop(lambda frame: frame[1:3] in (b"\x01\x15", b"\x03\x2f") and frame[3] & 0x40)
    assert (await rig.driver.read()).distorted


@pytest.mark.parametrize("every_s", [0.1, 1, 5])
async def test_bled_time_is_what_each_cell_really_got(rig, every_s):
    readings = (
        await rig.poll(BOTH_BANKS, 40, every_s) + await rig.poll(0b10, 9, every_s) + await rig.poll(0, 1)
    )
    counted = [sum(seconds) for seconds in zip(*(reading.bled_s for reading in readings), strict=True)]
    assert counted == pytest.approx(rig.bench.bled_s, abs=0.01)
    assert min(counted[0], counted[3]) > 0.3 * 40 * every_s  # neither bank starves


async def test_neighbours_on_two_devices_never_overlap_while_masks_replace_each_other(rig):
    for cell in (6, 7, 6, 5, 7):
        await rig.poll(mask_of([cell]), 1)
    assert bled(rig) == [5, 6, 7]


@pytest.mark.parametrize("mask", [0b1, BOTH_BANKS])
async def test_the_slowest_timers_end_a_bleed_within_the_lease(rig, mask):
    lease_s = rig.driver.capabilities.lease_s
    for device in rig.monitors:
        device.timer_scale = 1.115 if rig.settings.chip == "bq79606" else 1.05
    await rig.driver.bleed(mask)
    rig.clock.sleep(lease_s / 2)
    assert rig.chip.bleeding
    rig.clock.sleep(lease_s / 2 + 1e-6)
    assert (rig.chip.bleeding, lease_s <= 30) == (0, True)


async def test_reading_neither_renews_a_lease_nor_stretches_it(rig):
    await rig.driver.bleed(BOTH_BANKS)
    ends_s = rig.clock.now() + rig.driver.capabilities.lease_s
    while rig.clock.now() < ends_s:
        rig.clock.sleep(0.15)
        reading = await rig.driver.read()
    assert (reading.bleeding, rig.chip.bleeding) == (0, 0)


async def test_timers_frozen_by_a_host_that_died_while_measuring_never_run_again(rig):
    await rig.driver.bleed(BOTH_BANKS)
    write = rig.bus.write

    def die_once_paused(frame):
        if not rig.chip.bleeding:
            raise KilledError
        write(frame)

    rig.bus.write = die_once_paused
    with pytest.raises(KilledError):
        await rig.driver.read()
    rig.bus.write = write
    assert rig.monitors[0].timers.unfinished
    switched = len(rig.bench.masks)
    rig.clock.sleep(5)
    await rig.new_driver().open()
    rig.clock.sleep(3600)
    assert (rig.chip.bleeding, len(rig.bench.masks)) == (0, switched)


async def test_open_stops_what_a_killed_process_left_and_close_stops_its_own(rig):
    await rig.driver.bleed(0b1)
    async with rig.new_driver() as driver:
        assert rig.chip.bleeding == 0
        await driver.bleed(0b100)
        assert rig.chip.bleeding == 0b100
    assert rig.chip.bleeding == 0


async def test_a_stop_gets_through_although_no_answer_comes_back(rig):
    await rig.driver.bleed(0b1)
    rig.drop(lambda frame: not frame[0] & 0x10)
    with pytest.raises(DriverError):
        await rig.driver.bleed(0)
    assert rig.chip.bleeding == 0


async def test_any_one_lost_frame_of_a_new_mask_is_made_good(keys):
    for lost in range(14):
        rig = await Rig(**keys).opened()
        await rig.driver.bleed(mask_of([6, 9]))
        frames = iter(range(1000))
        rig.drop(lambda frame, frames=frames, lost=lost: next(frames) == lost)
        await rig.driver.bleed(mask_of([5, 7, 15]))
        assert rig.chip.bleeding == mask_of([5, 7, 15])
        assert not rig.neighbours_overlapped()


async def test_under_noise_most_polls_pass_and_nothing_false_is_read_or_bled(rig):
    rig.bus.faults.refuse_rate = rig.bus.faults.flip_rate = 0.05
    rig.bench.sense_error_v, choose, passed = 0.2, random.Random(1), 0
    masks = (0, mask_of([6, 9]), mask_of([1, 4, 7]))
    for _ in range(100):
        mask = choose.choice(masks)
        with contextlib.suppress(DriverError):
            (reading,) = await rig.poll(mask, 1)
            assert reading.cells_v == pytest.approx(rig.bench.cells_v, abs=2e-4)
            assert rig.chip.bleeding & ~mask == 0
            assert reading.flags == ()
            passed += reading.bleeding == mask
    assert passed >= 94
    assert all(any(state & ~mask == 0 for mask in masks) for state in rig.bench.masks)
