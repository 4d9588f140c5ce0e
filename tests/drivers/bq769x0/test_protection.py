import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd_drivers.bq769x0 import Thresholds
from bmsd_drivers.bq769x0.registers import Calibration, Reg
from bmsd_drivers.bq769x0.thresholds import levels
from tests.drivers.bq769x0.rig import OCD, OV, OVRD_ALERT, SCD, UV, XREADY, Rig, flags

HELD = dict.fromkeys(Reg, 0)
FETS_LEFT = [(OV, 0b10), (UV, 0b01), (OCD, 0b01), (SCD, 0b01), (OVRD_ALERT, 0), (XREADY, 0)]


@given(st.integers(365, 396), st.integers(-128, 127), st.floats(0.1, 9), st.floats(0.1, 9))
def test_voltage_trips_never_wrap_or_come_later_than_asked(gain_uv, offset_mv, ov_v, uv_v):
    adc = Calibration(gain_uv, offset_mv)

    def volts(counts):
        return (counts * gain_uv + 1000 * offset_mv) / 1e6

    if ov_v < volts(0x2008) - 1e-6 or uv_v > volts(0x1FF0) + 1e-6:
        with pytest.raises(ValueError, match="this chip's"):
            Thresholds(ov_v, uv_v).apply(HELD, adc, None)
        return
    registers = Thresholds(ov_v, uv_v).apply(HELD, adc, None)
    ov, uv = registers[Reg.OV_TRIP], registers[Reg.UV_TRIP]
    assert {ov, uv} <= set(range(256))
    assert -1e-6 <= ov_v - volts(0x2008 + 16 * ov) < (0.007 if ov < 255 else 9)
    assert -1e-6 <= volts(0x1000 + 16 * uv) - uv_v < (0.007 if uv else 9)


@given(st.floats(8, 500), st.floats(22, 1000))
def test_current_trips_never_come_later_than_asked(ocd_a, scd_a):
    adc = Calibration(382, 0)
    real = levels(Thresholds(ocd_a=ocd_a, scd_a=scd_a).apply(HELD, adc, 1.0), adc, 1.0)
    assert real["ocd_a"] <= ocd_a + 1e-6
    assert real["scd_a"] <= scd_a + 1e-6


async def test_thresholds_reach_their_bits_and_the_change_is_announced():
    asked = Thresholds(4.3, 2.5, 14.4, 22.2, ov_delay_s=2, uv_delay_s=4, ocd_delay_ms=320, scd_delay_us=100)
    rig = Rig(chip={"gain_uv": 382, "offset_mv": 0}, shunt_mohm=5, thresholds=asked)
    await rig.driver.open()
    assert rig.chip.registers[6:12].hex(" ") == "8b 5a 50 bf 9a 19"  # UV rounds up, to 2.506 V
    reading = await rig.driver.read()
    assert "ov_v 4.184 to 4.3," in reading.events[0].message  # 0x2AC8 and 0x2BF8 counts
    assert (reading.details["ocd_a"], reading.details["scd_a"]) == (14.4, 22.2)


async def test_trips_that_are_not_configured_stay_as_the_chip_has_them():
    rig = Rig(thresholds=Thresholds(uv_delay_s=8))
    rig.chip.registers[6:11] = b"\x8b\x5a\x10\xa0\xc0"
    await rig.start()
    assert rig.chip.registers[6:11] == b"\x8b\x5a\x90\xa0\xc0"


@pytest.mark.parametrize("fets", range(4))
async def test_the_fet_bits_survive_a_whole_run(fets):
    rig = Rig()
    rig.chip.registers[5] = fets
    await rig.start()
    await rig.driver.bleed(5)
    reading = await rig.run(10)
    await rig.driver.close()
    assert [value for register, value in rig.chip.writes if register == 5] == [0x40 | fets]
    assert (reading.charge_fet, reading.discharge_fet) == (bool(fets & 1), bool(fets & 2))


@pytest.mark.parametrize("crc", [True, False])
@pytest.mark.parametrize(("fault", "fets"), FETS_LEFT)
async def test_a_fault_between_reading_and_writing_the_fet_register_keeps_its_fet_off(crc, fault, fets):
    rig = Rig(chip={"crc": crc})
    rig.bus.on_write[0x05] = lambda _: rig.chip.trip(fault)
    await rig.driver.open()
    assert rig.chip.registers[5] == 0x40 | fets


async def test_a_refused_write_is_not_repeated_over_a_fault():
    rig = Rig()
    rig.bus.on_write[0x05] = lambda frame: rig.chip.trip(SCD) or frame[:2] + b"\0"
    await rig.driver.open()
    assert [value for register, value in rig.chip.writes if register == 5] == [0x41]


@pytest.mark.parametrize(("fault", "fets"), FETS_LEFT)
@pytest.mark.parametrize("opted_in", [False, True])
async def test_a_fet_comes_back_after_a_fault_only_by_opt_in(fault, fets, opted_in):
    rig = Rig(switch_fets_on=opted_in)
    await rig.start()
    rig.chip.trip(fault)
    (flag,) = (await rig.run(0)).flags
    assert (flag.critical, flag.stops_bleeding, rig.fets) == (True, fault != OV, fets)
    reading = await rig.run(65)
    assert (flags(reading), rig.fets) == (([], 3) if opted_in else (["fet_left_off"], fets))


@pytest.mark.parametrize(
    ("beyond_v", "near_v", "name", "fets"), [(4.26, 4.2, "ov", 0b10), (2.79, 2.85, "uv", 0b01)]
)
async def test_a_voltage_fault_stands_until_the_cell_is_well_back(beyond_v, near_v, name, fets):
    rig = Rig(thresholds=Thresholds(ov_v=4.25, uv_v=2.8), switch_fets_on=True)
    await rig.start()
    for volts in beyond_v, near_v:
        rig.bench.cells_v[3] = volts
        assert (flags(await rig.run(8)), rig.fets) == ([name], fets)
    rig.bench.cells_v[3] = 3.7
    assert (flags(await rig.run(4)), rig.fets) == ([], 3)


async def test_a_lasting_short_is_retried_three_times_a_minute_apart_and_then_left_off():
    rig = Rig(switch_fets_on=True)
    await rig.start()
    for retry in range(4):
        rig.chip.trip(SCD)
        await rig.run(58)
        assert rig.fets == 0b01
        reading = await rig.run(6)
        assert rig.fets == (0b11 if retry < 3 else 0b01)
    assert flags(reading) == ["scd", "overcurrent_lockout"]


async def test_opening_alone_turns_no_fet_on_and_a_dead_cell_keeps_discharge_off():
    rig = Rig(chip={"fets_on": False}, switch_fets_on=True)
    rig.bench.cells_v[4] = 0.1  # too low for UV to see
    await rig.driver.open()
    assert rig.fets == 0
    await rig.run(5)
    assert not rig.fets & 0b10


async def test_the_emulator_trips_on_the_configured_current():
    rig = Rig(thresholds=Thresholds(ocd_a=25, scd_a=67))
    rig.bench.current_a = -24
    assert flags(await rig.start()) == []
    rig.bench.current_a = -26
    assert flags(await rig.run(1)) == ["ocd"]
