import pytest

from bmsd_drivers.bench import Bench
from tests.drivers.chain.rig import Rig

HOUR_S = 3600


class Sagging(Bench):
    """TI's example: 15 Ah cells at 3.43 V, where 2 % of charge is 30 mV."""

    def __init__(self, cells, bleed_a):
        super().__init__([3.43] * cells)
        self.volts_per_s = bleed_a / HOUR_S / (0.02 * 15) * 0.03

    def voltages(self, closed=0):
        return [
            volts - seconds * self.volts_per_s
            for volts, seconds in zip(self.cells_v, self.bled_s, strict=True)
        ]


def times(rig, **by_cell):
    return [by_cell.get(f"cell{n}", 0) for n in range(1, rig.settings.cells + 1)]


@pytest.mark.parametrize("chip", ["bq79606", "bq79616"])
@pytest.mark.parametrize(
    ("bleed_a", "ends_s", "ends_v"),
    [(0.150, 2 * HOUR_S, 3.40), (0.120, 2 * HOUR_S, 3.406), (0.200, 1.5 * HOUR_S, 3.40)],
    ids=["both at once", "the timer first", "the voltage first"],
)
async def test_a_15_ah_cell_bleeds_for_two_hours_or_down_to_3_40_v(chip, bleed_a, ends_s, ends_v):
    rig = await Rig(Sagging(6, bleed_a), chip=chip, cells=6, chemistry="lfp").opened()
    assert await rig.driver.hand_over(times(rig, cell3=2 * HOUR_S), 3.40) == (0, 0, 2 * HOUR_S, 0, 0, 0)
    await rig.driver.close()
    rig.clock.sleep(3 * HOUR_S)
    assert rig.chip.bleeding == 0
    assert rig.bench.bled_s == pytest.approx([0, 0, ends_s, 0, 0, 0], abs=2)
    assert rig.bench.voltages()[2] == pytest.approx(ends_v, abs=1e-4)


async def test_neighbours_take_turns_and_each_gets_its_time_after_close(rig):
    wanted = times(rig, cell1=600, cell2=600, cell9=60)
    assert list(await rig.driver.hand_over(wanted)) == wanted
    await rig.driver.close()
    rig.clock.sleep(300)
    assert rig.chip.bleeding
    assert min(rig.bench.bled_s[:2]) >= 120
    rig.clock.sleep(1000)
    assert rig.chip.bleeding == 0
    assert rig.bench.bled_s == pytest.approx(wanted)


async def test_a_later_open_stops_the_run(rig):
    await rig.driver.hand_over(times(rig, cell1=HOUR_S), 3.0)
    await rig.driver.close()
    rig.clock.sleep(700)
    assert rig.chip.bleeding == 1
    await rig.new_driver().open()
    assert rig.chip.bleeding == 0


async def test_reading_leaves_the_run_going_and_a_mask_replaces_it_with_a_plain_lease(rig):
    await rig.driver.hand_over(times(rig, cell1=HOUR_S, cell15=HOUR_S), 3.65)
    reading = await rig.driver.read()
    assert (reading.bleeding, reading.distorted, rig.chip.bleeding) == (None, False, 1 << 14)
    await rig.driver.bleed(0b10)  # a cell under the run's stop voltage
    assert rig.chip.bleeding == 0b10
    await rig.driver.close()
    assert rig.chip.bleeding == 0


async def test_cells_already_under_the_stop_voltage_are_left_alone(rig):
    await rig.driver.hand_over(times(rig, cell1=600), 3.9)
    rig.clock.sleep(60)
    assert (rig.chip.bleeding, max(rig.bench.bled_s)) == (0, 0)


@pytest.mark.parametrize(("stop_v", "bleeding"), [(3.6, 0b101), (3.601, 0b100), (3.625, 0b100)])
async def test_a_stop_voltage_between_steps_rounds_up(rig, stop_v, bleeding):
    rig.bench.cells_v[:3] = 3.62, 3.6, 3.63
    await rig.driver.hand_over(times(rig, cell1=600, cell3=600), stop_v)
    assert rig.chip.bleeding == bleeding


@pytest.mark.parametrize("stop_v", [2.4, 4.31, float("nan"), float("inf")])
async def test_a_stop_voltage_that_the_chip_cannot_hold_is_refused(rig, stop_v):
    with pytest.raises(ValueError, match="can stop at"):
        await rig.driver.hand_over(times(rig, cell1=600), stop_v)
    assert rig.chip.bleeding == 0


async def test_neighbours_on_different_devices_are_refused(rig):
    with pytest.raises(ValueError, match="cells 6 and 7 are neighbours on different devices"):
        await rig.driver.hand_over(times(rig, cell6=600, cell7=600))


async def test_impossible_times_are_refused(rig):
    for seconds in ([60], times(rig, cell1=-1), times(rig, cell1=float("nan"))):
        with pytest.raises(ValueError, match="for each of the"):
            await rig.driver.hand_over(seconds)


@pytest.mark.parametrize(
    ("chip", "wanted", "held"),
    [
        ("bq79606", [127.9, 0.5, 20], [127, 0, 20]),
        ("bq79606", [128, 59, 1e6], [120, 0, 127 * 60]),
        ("bq79616", [9, 299, 1e6], [0, 60, 600 * 60]),
        ("bq79616", [8999, 9000, 35_999], [7200, 9000, 540 * 60]),
    ],
)
async def test_times_round_down_to_what_the_timers_hold(chip, wanted, held):
    rig = await Rig(chip=chip, cells=6).opened()
    assert await rig.driver.hand_over([*wanted, 0, 0, 0]) == (*held, 0, 0, 0)
    assert [rig.monitors[0].timers.left_s.get(n, 0) for n in range(3)] == held
