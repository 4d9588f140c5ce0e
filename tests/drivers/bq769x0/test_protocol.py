import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd_drivers import LinkError
from bmsd_drivers.bq769x0.protocol import Link
from bmsd_drivers.bq769x0.registers import Calibration, Reg
from tests.drivers.bq769x0.rig import Rig

hexed = bytes.fromhex


@pytest.mark.parametrize(
    ("address", "register", "value", "frame"),
    [
        (0x08, Reg.SYS_CTRL2, 0x40, "05 40 24"),
        (0x08, Reg.CC_CFG, 0x19, "0B 19 7A"),
        (0x18, Reg.CC_CFG, 0x19, "0B 19 39"),
        (0x08, Reg.SYS_STAT, 0x80, "00 80 2B"),
        (0x08, Reg.CELLBAL1, 0x05, "01 05 AC"),
        (0x08, Reg.CELLBAL1, 0x00, "01 00 B7"),
        (0x08, Reg.PROTECT1, 0x8F, "06 8F 78"),
    ],
)
def test_writes_match_the_wire_examples_and_the_emulator_takes_them(address, register, value, frame):
    rig = Rig(chip={"address": address})
    Link(rig.bus, address, crc=True).write(register, value)
    assert rig.bus.written == [hexed(frame)]
    assert rig.chip.writes == [(register, value)]


@pytest.mark.parametrize(
    ("register", "data", "reply"),
    [(0x05, "40", "40 85"), (0x0B, "19", "19 0D"), (0x0C, "1F 10", "1F 1F 10 70")],
)
def test_replies_match_the_wire_examples_and_the_link_takes_them(register, data, reply):
    rig, data = Rig(), hexed(data)
    rig.chip.registers[register : register + len(data)] = data
    assert rig.chip.transfer(0x08, bytes([register]), 2 * len(data)) == hexed(reply)
    assert Link(rig.bus, 0x08, crc=True).read_once(register, len(data)) == data


def test_the_emulator_takes_a_block_write_and_refuses_a_crc_over_the_unshifted_address():
    chip = Rig().chip
    chip.registers[1:4] = b"\x01\x04\x10"
    assert chip.transfer(0x08, hexed("01 00 B7 00 00 00 00"), 0) == b""
    assert chip.registers[1:4] == bytes(3)
    assert chip.transfer(0x08, hexed("06 8F 8B"), 0) is None
    assert chip.registers[6] == 0


def test_the_emulator_ships_on_the_shut_sequence_and_records_it():
    chip = Rig(chip={"crc": False}).chip
    chip.transfer(0x08, b"\x04\x01", 0)
    chip.transfer(0x08, b"\x04\x02", 0)
    assert chip.transfer(0x08, b"\x00", 1) is None
    assert len(chip.forbidden) == 2


def test_conversions_match_the_data_sheet():
    adc = Calibration.parse(0xF7, 0x1E, 0xFF)  # gain code 15, among undefined bits that are set
    assert adc == Calibration(380, 30)
    assert [round(1000 * adc.volts(raw)) for raw in (0x1800, 0x1F10)] == [2365, 3052]
    assert Calibration.parse(0x0C, 0xFF, 0xE0) == Calibration(396, -1)


@pytest.mark.parametrize(("word", "amperes"), [("27 10", 84.4), ("C3 50", -131.12)])
async def test_the_coulomb_counter_is_signed_and_scaled_as_in_the_data_sheet(word, amperes):
    rig = Rig()
    await rig.start()
    rig.chip.registers[0x32:0x34] = hexed(word)
    rig.chip.registers[0] |= 0x80
    assert (await rig.driver.read()).current_a == pytest.approx(amperes, abs=0.005)


def test_no_write_that_the_link_lets_through_is_one_that_the_chip_forbids():
    rig, passed = Rig(), 0
    link = Link(rig.bus, 0x08, crc=True)
    for register in (*range(0x0E), 0x50, 0x51, 0x59):
        for value in range(256):
            try:
                link.write(register, value)
                passed += 1
            except ValueError:
                continue
    assert passed > 500
    assert rig.chip.forbidden == []


def test_the_converter_behind_ov_and_uv_cannot_be_turned_off():
    with pytest.raises(ValueError, match="never written"):
        Link(Rig().bus, 0x08, crc=True).write(Reg.SYS_CTRL1, 0x08)


@given(st.integers(0, 31))
def test_any_flipped_bit_fails_the_crc(bit):
    class Corrupted:
        name = "test"

        def transfer(self, *_):
            return (0x1F1F1070 ^ 1 << bit).to_bytes(4)

    with pytest.raises(LinkError, match="CRC"):
        Link(Corrupted(), 0x08, crc=True).read(0x0C, 2)


@pytest.mark.parametrize("bit", range(8))
async def test_a_reply_from_the_wrong_register_is_caught_although_its_crc_is_valid(bit):
    rig = Rig()
    clean, answer = await rig.start(), rig.chip.transfer

    def once(address, write, read):
        rig.chip.transfer = answer
        return answer(address, bytes([write[0] ^ 1 << bit]), read)

    rig.chip.transfer = once
    assert await rig.driver.read() == clean
