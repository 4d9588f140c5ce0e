import random
import re

import pytest

from bmsd_drivers import LinkError
from bmsd_drivers.trace import PlaybackBus, Recorder, TraceError
from bmsd_drivers.trace._format import read_entries
from tests.boards import Board
from tests.support import ROOT

EXAMPLE = re.search(r"```text\n(.*?)```", (ROOT / "docs/tools/traces.md").read_text(), re.DOTALL)[1]


@pytest.fixture
async def path(tmp_path):
    with Recorder(tmp_path / "t") as recorder:
        for name in ("sbs", "bq79616"):
            board = Board(name)
            await board.pack.driver(recorder.record(board.bus, board.clock, name), board.clock).open()
    return tmp_path / "t"


def content(path):
    return [(e.time_s, e.bus.lower(), e.request.lower(), e.reply) for e in read_entries(path)]


def test_the_manual_s_trace_replies_and_fails_as_it_says(tmp_path):
    (tmp_path / "t").write_text(EXAMPLE)
    bus = PlaybackBus(tmp_path / "t", strict=True)
    bus.open(8)
    assert bus.transfer(8, b"\x14", 2) == b"\x74\x0e"
    with pytest.raises(LinkError, match=r"^no answer from 0x08 on /dev/i2c-1$"):
        bus.transfer(8, b"\x16", 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_trace_survives_an_editor(path, encoding):
    clean = content(path)
    path.write_text(path.read_text().upper().replace(" ", " \t").replace("\n", " \r\n\r\n"), encoding)
    assert content(path) == clean


def test_a_second_byte_order_mark_is_passed_over(path):
    clean = content(path)
    path.write_text("\ufeff" + path.read_text(), "utf-16")
    assert content(path) == clean


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda lines: lines[1:], "Lines are missing"),
        (lambda lines: [lines[1], lines[0], *lines[2:]], "Lines are missing, repeated or moved"),
        (lambda lines: [lines[0][:-2]], "cut short"),
        (lambda lines: ["\0" * 50], "is not `NUMBER"),
        (lambda lines: ["8" * 40_000], "longer than the limit"),
    ],
)
def test_damage_is_refused_with_its_line(path, damage, cause):
    lines = path.read_text().splitlines()
    path.write_text("\n".join(lines[:9] + damage(lines[9:])))
    with pytest.raises(TraceError, match=f"t:10: .*{cause}"):
        PlaybackBus(path, "sbs")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format 1", "format 2", "t:1: is of format '2'"),
        ("# bmsd bus", "time,cell1", "t:1: this is no bus trace"),
        ("740e", "74", "t:4: the reply has 1 bytes, but 2"),
        ("740e", "740", "t:4: the reply '740' is not whole bytes"),
        ("open 08", "open 8", "t:3: '8' is not what `open` takes"),
        ("open 08", "open 08 = 00", "t:3: `open` has no reply"),
        ("open 08", "shut", "t:3: 'shut' is not one of"),
        ("LinkError", "SystemExit", "t:5: 'SystemExit' is not an error"),
        (EXAMPLE, "", "t: is empty"),
    ],
)
def test_a_line_edited_by_hand_must_still_make_sense(tmp_path, old, new, message):
    (tmp_path / "t").write_text(EXAMPLE.replace(old, new))
    with pytest.raises(TraceError, match=message):
        PlaybackBus(tmp_path / "t")


def test_no_changed_byte_is_read_as_something_else(path):
    clean, whole, noise = content(path), path.read_bytes(), random.Random(0)
    refused = 0
    for _ in range(150):
        damaged = bytearray(whole)
        damaged[noise.randrange(100, len(whole) - 50)] = noise.randrange(256)
        path.write_bytes(damaged)
        try:
            assert content(path) == clean
        except TraceError as error:
            refused += bool(re.search(r"t:\d+: ", str(error)))
    assert refused > 140


@pytest.mark.parametrize("label", [None, "barn"])
def test_one_of_several_buses_has_to_be_named(path, label):
    with pytest.raises(TraceError, match="Choose with `label`: sbs, bq79616"):
        PlaybackBus(path, label)
