import json
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmsd.balancing.reasons import Reason
from bmsd.cli.watch.text import paint
from bmsd.cli.watch.view import summary, view
from bmsd.cli.watch.watcher import MAX_BYTES, MAX_PACKS, Watcher
from bmsd.report.wording import REASONS
from bmsd.settings.mqtt import MqttSettings
from bmsd_drivers import VirtualClock
from tests.outputs.feeds import HeldFeed, dry_run_state, long_string, state

HOSTILE = "\x1b]0;title\x07\x1b[2J\x9b1m\r\n\u202e電池e\u0301" * 2
ALARM = {"name": "cell_overvoltage", "level": "critical", "message": "cell 2 is at 4.300 V"}


@pytest.fixture
def clock():
    return VirtualClock()


def heard(payload, clock=None, name="shed"):
    watcher = Watcher(MqttSettings(), now=(clock or VirtualClock()).now)
    watcher.hear(name, "state", payload if isinstance(payload, bytes) else json.dumps(payload).encode())
    return watcher


def screen(watcher, rows=24, columns=80, **style):
    return [paint(line, columns, **style) for line in view(watcher, rows)]


def test_every_reason_has_words():
    assert set(REASONS) == set(Reason)


def test_reduced_limits_are_explained_and_configured_ones_take_no_line():
    limits = state()["limits"] | {"charge_voltage_v": 16, "stage": "bulk"}
    limits |= {"charge_voltage_reason": "configured", "charge_current_reason": "configured"}
    assert not any("limited" in line or "Stage" in line for line in screen(heard(state(limits=limits))))
    limits |= {"stage": "float", "charge_voltage_reason": "float", "discharge_current_reason": "too_cold"}
    lines = screen(heard(state(limits=limits | {"wants_full_charge": True, "discharge_current_a": 0})))
    assert lines[3:5] == [
        "Charge limited to 16.00 V (floating). Discharge limited to 0 A (too cold).",
        "  Stage: float. A full charge is due.",
    ]


@pytest.mark.parametrize(
    ("reason", "told"),
    [
        ("cell_high", "Charge limited to 33.28 V and 1.45 A (a cell is high). Stage: absorption."),
        ("too_hot", "Charge limited to 33.28 V (a cell is high) and 1.45 A (too hot). Stage: absorption."),
    ],
)
def test_a_reason_that_both_charge_limits_share_is_given_once(reason, told):
    limits = {"charge_voltage_v": 33.28, "charge_voltage_reason": "cell_high", "stage": "absorption"}
    limits |= {"charge_current_a": 1.45, "charge_current_reason": reason}
    assert told in " ".join(line.strip() for line in screen(heard(state(limits=limits))))


def test_a_dry_run_is_not_called_a_pause_but_a_pause_in_a_dry_run_is():
    payload = dry_run_state()
    assert "Balancing dry run (voltage): would bleed cell 2" in screen(watcher := heard(payload))
    assert "paused" not in paint(summary(watcher, watcher.packs["shed"]), None)
    payload["cells"][1]["reason"], payload["balancing"]["reason"] = "paused", "paused by command"
    assert "Balancing paused (voltage): paused by command" in screen(heard(payload))


def test_a_row_shows_the_cell_against_the_mean_and_its_reason():
    cells = state()["cells"]
    for cell, volts in zip(cells, (3.96, 4.05, 4.01, 3.98), strict=True):
        cell.update(voltage_v=volts, soc_pct=80)
    cells[1]["time_left_s"] = 5400
    lines = screen(heard(state(cells=cells, alarms=[ALARM])))
    assert lines[0].startswith("shed  live")
    assert "CRITICAL cell_overvoltage: cell 2 is at 4.300 V" in lines
    assert lines[-4:] == [
        "   1  3.960 V   ████████│            -40  80.0 %   the lowest cell",
        "   2  4.050 V           │██████████  +50  80.0 % ▼ bleeding, 1 h 30 min",
        "   3  4.010 V           │██          +10  80.0 %   waiting its turn",
        "   4  3.980 V       ████│            -20  80.0 %   level enough",
    ]


@pytest.mark.parametrize(
    ("happening", "why"),
    [
        (lambda watcher, clock: clock.sleep(31), "data stopped"),
        (lambda watcher, clock: watcher.hear("shed", "availability", b"offline"), "offline"),
        (lambda watcher, clock: watcher.lose("connection refused"), "no broker"),
    ],
)
def test_it_says_stale_and_claims_no_bleeding(clock, happening, why):
    watcher = heard(state(interval_s=10, time="1970-01-01T00:00:00.000Z"), clock)
    clock.sleep(29)
    assert "stale" not in "".join(screen(watcher))
    happening(watcher, clock)
    text = "\n".join(screen(watcher))
    assert f"stale: {why}" in text
    assert not any(word in text for word in ("live", "bleeding", "▼", "active"))


def test_a_silent_chips_alarm_is_shown_beside_unknown_values():
    (feed := HeldFeed()).fall_silent()
    lines = screen(heard(feed.state))
    assert any("no answer from 0x08" in line for line in lines)
    assert lines[-1].split()[:3] == ["4", "–", "V"]


def test_a_retained_state_is_not_taken_for_live():
    watcher = Watcher(MqttSettings(), ["shed"])
    watcher.hear("shed", "state", json.dumps(state()).encode(), retained=True)
    assert "stale: no data yet" in screen(watcher)[0]


@pytest.mark.parametrize("cells", [1, 16, 19, 20, 71, 400, 1024])
@pytest.mark.parametrize("rows", [16, 24, 50])
def test_it_fits_and_keeps_the_odd_cell_in_sight(cells, rows):
    string = long_string(cells)
    string[-1]["voltage_v"] = 3.5
    sensors = {f"die{n}": 20 + n for n in range(cells // 6 + 1)}
    watcher = heard(state(cells=string, alarms=[ALARM] * (cells % 7), temperatures_c=sensors))
    lines = screen(watcher, rows, columns=None)
    assert len(lines) <= rows
    assert max(map(len, lines)) <= 80
    assert lines[-1].split()[:2] == [str(cells), "3.500"]
    assert sum(" V " in line and "│" in line for line in screen(watcher, None)) == cells


def test_a_fleet_lists_the_unwell_first_and_is_bounded():
    watcher = heard(state(), name="attic")
    watcher.hear("van", "state", json.dumps(state(alarms=[ALARM])).encode())
    watcher.hear("shed", "availability", b"offline")
    rows = screen(watcher)[2:]
    assert rows[-1].split()[-1] == "(simulated)"
    assert [(row.split()[0], row.replace("(simulated)", "").split()[-1]) for row in rows] == [
        ("shed", "offline"),
        ("van", "cell_overvoltage"),
        ("attic", "active"),
    ]
    for name in (HOSTILE, *map(str, range(2 * MAX_PACKS))):
        watcher.hear(name, "availability", b"online")
    assert HOSTILE not in watcher.packs
    assert screen(watcher)[0].startswith(f"{MAX_PACKS} packs on localhost:1883, {MAX_PACKS - 22} not shown")


@pytest.mark.parametrize(
    "payload",
    [b"\xff\x1b[2J", b"[]", b"[" * 100_000, b'{"schema": 2}', b'{"a": "%b"}' % (b"a" * MAX_BYTES)],
    ids=["binary", "list", "deep", "newer", "huge"],
)
def test_what_is_no_state_is_called_unreadable(payload):
    assert "stale: unreadable data" in screen(heard(payload))[0]


def places(value, path=()):
    yield path
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield from places(value[key], (*path, key))


def is_safe(lines):
    widths = [sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in line) for line in lines]
    return len(lines) <= 24 and max(widths) <= 80 and all(line.isprintable() for line in lines)


@settings(max_examples=300)
@given(st.data(), st.sampled_from([HOSTILE, None, [], {}, True, 1e12, -1e12, 10**400]) | st.floats())
def test_no_value_in_any_place_crashes_it_or_reaches_the_terminal(data, value):
    payload = parent = state(alarms=[dict(ALARM)], chip={})
    *path, last = data.draw(st.sampled_from(list(places(payload))[1:]))
    for key in path:
        parent = parent[key]
    parent[last] = value
    assert is_safe(screen(heard(payload)))


def test_hostile_text_is_shown_harmlessly_in_unicode_and_in_ascii():
    payload = state(alarms=[dict.fromkeys(ALARM, HOSTILE)], temperatures_c={HOSTILE: 1})
    payload["balancing"].update(dict.fromkeys(("strategy", "state", "reason"), HOSTILE))
    payload["cells"][0]["reason"] = HOSTILE
    lines = screen(heard(payload))
    assert is_safe(lines)
    assert sum("title" in line.lower() for line in lines) >= 4
    assert "".join(screen(heard(payload), unicode=False)).isascii()
