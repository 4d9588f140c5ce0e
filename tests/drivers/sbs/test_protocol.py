import pytest

from bmsd_drivers import LinkError
from bmsd_drivers.crc import crc8
from bmsd_drivers.sbs.protocol import Link
from bmsd_drivers.sbs.registers import Selector
from tests.drivers.sbs.packs import Rig

hexed = bytes.fromhex


def link_to(rig):
    link = Link(rig.bus, rig.clock)
    link.pec = link.may_select = True
    return link


def test_the_pec_has_the_standard_check_value():
    assert crc8(b"123456789") == 0xF4


@pytest.mark.parametrize(
    ("command", "value", "reply"),
    [
        (0x0E, 0x868C, "8C 86 D8"),
        (0x09, 12293, "05 30 BA"),
        (0x09, 11371, "6B 2C CD"),
        (0x08, 2980, "A4 0B 00"),
        (0x03, 0x8000, "00 80 7E"),
        (0x13, 0xFFFF, "FF FF B4"),
        (0x0A, -699 & 0xFFFF, "45 FD B6"),
        (0x20, b"SANYO\x0002", "08 53 41 4E 59 4F 00 30 32 83"),
        (0x22, b"LION", "04 4C 49 4F 4E 31"),
    ],
)
def test_reads_match_the_wire_examples(command, value, reply):
    rig = Rig(answers={command: value})
    link = link_to(rig)
    assert (link.word if isinstance(value, int) else link.block)(command) == value
    ((written, answered),) = rig.bus.frames
    assert (written, answered.rstrip(b"\xff")) == (bytes([command]), hexed(reply))


def test_the_emulator_checks_a_written_word_and_records_that_it_is_forbidden():
    chip = Rig().chip
    assert chip.transfer(0x0B, hexed("0E 8C 86 EF"), 0) is None
    assert chip.transfer(0x0B, hexed("0E 8C 86 EE"), 0) == b""
    assert chip.forbidden == ["0e 8c 86 ee"]


def test_the_device_type_word_matches_the_wire_example():
    rig = Rig("bq208x")
    assert link_to(rig).ask_word(Selector.DEVICE_TYPE) == 2084
    assert rig.bus.frames[-2:] == [(hexed("00 01 00 06"), b""), (b"\0", hexed("24 08 0F"))]


@pytest.mark.parametrize(
    ("family", "written", "reply"),
    [
        ("bq40z50", "44 02 01 00 79", "04 01 00 00 45 69"),
        ("bq40z80", "44 02 01 00 79", "04 01 00 00 48 4A"),
        ("bq40z80", "44 02 54 00 34", "06 54 00 07 03 00 10 7D"),
        ("bq40z80", "44 02 71 00 DB", "22 71 00 72 0F 74 0F 70 0F 70 0F C6 3D B8 3D" + " 00" * 20 + " F1"),
        ("bq40z80", "44 02 7B 00 59", "14 7B 00 6E 0F 00 00 00 00 6F 0F 00 00 00 00 70 0F 00 00 00 00 CE"),
    ],
)
def test_block_access_matches_the_wire_examples(family, written, reply):
    rig, selector, payload = Rig(family), hexed(written)[2], hexed(reply)[3:-1]
    if selector != 1:
        rig.chip.selected[selector] = payload
    assert link_to(rig).ask_block(Selector(selector), 2) == payload
    assert rig.bus.frames == [(hexed(written), b""), (b"\x44", hexed(reply).ljust(36, b"\xff"))]


async def test_the_wire_examples_of_a_bq40z80_read_as_they_should():
    rig = Rig("bq40z80", 7, answers={0x09: 27667})
    rig.chip.selected = {
        0x54: hexed("07 03 00 10"),
        0x71: hexed("72 0F 74 0F 70 0F 70 0F C6 3D B8 3D") + bytes(20),
        0x7B: hexed("6E 0F 00 00 00 00 6F 0F 00 00 00 00 70 0F 00 00 00 00"),
    }
    reading = await rig.read()
    assert reading.cells_v == (3.954, 3.956, 3.952, 3.952, 3.950, 3.951, 3.952)
    assert (
        reading.gauge.balancing
        is reading.details["sealed"]
        is reading.charge_fet
        is reading.discharge_fet
        is True
    )


@pytest.mark.parametrize("selector", [0x0005, 0x0010, 0x0020, 0x0030, 0x0041, 0x062B])
def test_no_other_selector_can_be_written(selector):
    rig = Rig()
    for ask in link_to(rig).ask_word, lambda selector: link_to(rig).ask_block(selector, 0):
        with pytest.raises(ValueError, match="not a valid Selector"):
            ask(selector)
    assert rig.chip.selectors == set()


def test_an_idle_line_is_no_answer():
    rig = Rig(pec=False, answers={0x09: 0xFFFF})
    with pytest.raises(LinkError, match="failed its PEC"):
        link_to(rig).word(0x09)


def test_a_block_that_answers_another_selector_is_refused():
    link = link_to(Rig("bq40z50"))
    link.ask_block(Selector.DA_STATUS1, 8)
    with pytest.raises(LinkError, match="does not answer selector 0x007b"):
        link.ask_block(Selector.DA_STATUS3, 8)
