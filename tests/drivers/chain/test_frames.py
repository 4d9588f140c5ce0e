import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd_drivers.bus.mock import flip
from bmsd_drivers.chain.frames import Group, Replies, crc16, read_frame, write_frame

ALL, STACK = Group.BROADCAST, Group.STACK

# From TI SLUSDQ4, SLVA970E, SLUSF21, SLVAE86B and SLUAA17A, and from logs of real chips.
WRITES = [
    (ALL, 0x020, "3C 3C", "D1 00 20 3C 3C C8 C9"),
    (ALL, 0x11D, "00", "D0 01 1D 00 60 74"),
    (ALL, 0x001, "00", "D0 00 01 00 39 74"),
    (ALL, 0x105, "01", "D0 01 05 01 AB B4"),
    (ALL, 0x104, "00", "D0 01 04 00 6B E4"),
    (ALL, 0x104, "01", "D0 01 04 01 AA 24"),
    (ALL, 0x104, "02", "D0 01 04 02 EA 25"),
    (ALL, 0x001, "02", "D0 00 01 02 B8 B5"),
    (0, 0x001, "00", "90 00 00 01 00 E5 8D"),
    (2, 0x001, "03", "90 02 00 01 03 A4 34"),
    (0, 0x001, "01", "90 00 00 01 01 24 4D"),
    (ALL, 0x109, "3F", "D0 01 09 3F 2F 64"),
    (ALL, 0x025, "0A", "D0 00 25 0A A2 73"),
    (ALL, 0x106, "01", "D0 01 06 01 AB 44"),
    (ALL, 0x029, "3F", "D0 00 29 3F 67 64"),
    (ALL, 0x02A, "53", "D0 00 2A 53 67 B9"),
    (ALL, 0x02B, "5B", "D0 00 2B 5B 67 EF"),
    (ALL, 0x106, "04", "D0 01 06 04 6B 47"),
    (ALL, 0x028, "3F", "D0 00 28 3F 66 F4"),
    (ALL, 0x106, "10", "D0 01 06 10 6B 48"),
    (ALL, 0x10D, "FA", "D0 01 0D FA ED F7"),
    (ALL, 0x114, "64", "D0 01 14 64 67 CF"),
    (ALL, 0x10E, "01", "D0 01 0E 01 AC 84"),
    (ALL, 0x106, "30", "D0 01 06 30 6A 90"),
    (0, 0x106, "40", "90 00 01 06 40 B7 8D"),
    (ALL, 0x105, "08", "D0 01 05 08 6B B2"),
    (ALL, 0x011, "3F", "D0 00 11 3F 74 A4"),  # SLVA970E misprints this CRC as 7A A4
    (ALL, 0x34C, "00", "D0 03 4C 00 FC 24"),
    (ALL, 0x309, "01", "D0 03 09 01 0F 74"),
    (ALL, 0x306, "00", "D0 03 06 00 CB 44"),
    (ALL, 0x306, "01", "D0 03 06 01 0A 84"),
    (ALL, 0x306, "02", "D0 03 06 02 4A 85"),
    (ALL, 0x308, "02", "D0 03 08 02 4E E5"),
    (0, 0x308, "00", "90 00 03 08 00 13 DD"),
    (2, 0x308, "03", "90 02 03 08 03 52 64"),
    (0, 0x309, "20", "90 00 03 09 20 13 95"),
    (STACK, 0x343, "00", "B0 03 43 00 E7 D4"),
    (STACK, 0x34A, "00", "B0 03 4A 00 E1 84"),
    (ALL, 0x003, "0A", "D0 00 03 0A B8 13"),
    (ALL, 0x30D, "06", "D0 03 0D 06 4C 76"),
    (ALL, 0x318, "02" * 8, "D7 03 18 02 02 02 02 02 02 02 02 14 BE"),
    (ALL, 0x320, "02" * 8, "D7 03 20 02 02 02 02 02 02 02 02 27 7F"),
    (ALL, 0x32E, "01", "D0 03 2E 01 14 84"),
    (ALL, 0x32A, "08", "D0 03 2A 08 D6 42"),
    (ALL, 0x32C, "05", "D0 03 2C 05 14 27"),
    (ALL, 0x32F, "03", "D0 03 2F 03 94 D5"),
    (0, 0x30D, "06", "90 00 03 0D 06 90 8F"),
]
READS = [
    (ALL, 0x11D, 1, "C0 01 1D 00 64 B4"),
    (0, 0x200, 1, "80 00 02 00 00 84 1E"),
    (0, 0x204, 1, "80 00 02 04 00 86 DE"),
    (0, 0x206, 1, "80 00 02 06 00 87 BE"),
    (0, 0x215, 12, "80 00 02 15 0B CB 49"),
    (STACK, 0x215, 12, "A0 02 15 0B CC B3"),
    (ALL, 0x215, 12, "C0 02 15 0B D2 B3"),
    (ALL, 0x34C, 1, "C0 03 4C 00 F8 E4"),
    (STACK, 0x34A, 1, "A0 03 4A 00 E5 44"),
    (STACK, 0x306, 1, "A0 03 06 00 D1 84"),
    (2, 0x568, 32, "80 02 05 68 1F 5A 6F"),
    (ALL, 0x568, 32, "C0 05 68 1F 42 2D"),
    (0, 0x500, 1, "80 00 05 00 00 35 DF"),
    (0, 0x568, 32, "80 00 05 68 1F 5B D7"),
]
REPLY = bytes.fromhex("0B 05 02 15 C1 24 45 6F F4 39 71 20 28 61 68 1F AC 33")


def decode(stream, addresses=(5,), register=0x215, size=12, piece=4096):
    replies = Replies(addresses, register, size)
    for at in range(0, len(stream), piece):
        replies.feed(stream[at : at + piece])
    return replies.data


def test_the_crc_has_the_check_value_of_crc16_modbus():
    assert crc16(b"123456789") == 0x4B37


@pytest.mark.parametrize(("target", "register", "data", "published"), WRITES)
def test_writes_are_framed_as_published(target, register, data, published):
    assert write_frame(target, register, bytes.fromhex(data)) == bytes.fromhex(published)


@pytest.mark.parametrize(("target", "register", "size", "published"), READS)
def test_reads_are_framed_as_published(target, register, size, published):
    assert read_frame(target, register, size) == bytes.fromhex(published)


def test_published_replies_decode():
    assert decode(REPLY) == {5: REPLY[4:-2]}
    assert decode(bytes.fromhex("00 00 01 1D 00 7C 90"), [0], 0x11D, 1) == {0: b"\0"}


@pytest.mark.parametrize("asked", [{"addresses": [4]}, {"register": 0x216}, {"size": 11}])
def test_a_good_reply_to_another_question_is_ignored(asked):
    assert decode(REPLY, **asked) == {}


def test_no_single_flipped_bit_passes():
    assert not any(decode(flip(REPLY, bit), range(64)) for bit in range(8 * len(REPLY)))


def test_an_echo_a_fragment_and_a_repeated_tail_are_skipped():
    assert decode(read_frame(5, 0x215, 12) + REPLY[:9] + REPLY + REPLY[-4:], piece=1) == {5: REPLY[4:-2]}


@given(st.binary(max_size=200), st.binary(max_size=200), st.integers(1, 40))
def test_a_reply_is_found_in_any_noise_however_it_is_cut(before, after, piece):
    assert decode(before + REPLY + after, piece=piece) == {5: REPLY[4:-2]}


@given(st.lists(st.binary(max_size=9) | st.just(b"\x00\x01\x02\x00")).map(b"".join), st.integers(1, 9))
def test_arbitrary_bytes_yield_only_frames_that_were_whole_in_them(stream, piece):
    for address, data in decode(stream, range(64), 0x200, 1, piece).items():
        body = bytes([0, address, 2, 0, *data])
        assert body + crc16(body).to_bytes(2, "little") in stream


def test_sizes_that_do_not_fit_a_frame_are_refused():
    for size in (0, 129):
        with pytest.raises(ValueError, match="1 to 128"):
            read_frame(0, 0, size)
    for data in (b"", bytes(9)):
        with pytest.raises(ValueError, match="1 to 8"):
            write_frame(0, 0, data)
