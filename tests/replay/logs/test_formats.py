import json
import re
from itertools import pairwise

import pytest

from bmsd.errors import InputError
from bmsd.replay.logs import read_log
from bmsd.replay.logs.formats import FORMATS
from tests.replay.logs import samples
from tests.replay.logs.helpers import read, values
from tests.replay.logs.samples import WRITERS, lines, run, state
from tests.support import ROOT

MEANT = [(s.time_s, s.amps, *s.volts) for s in run()]


def from_zero(rows):
    return [(round(time_s - rows[0].time_s, 3), *rest) for time_s, *rest in values(rows)]


@pytest.mark.parametrize("name", WRITERS)
def test_a_known_tools_log_needs_no_option(tmp_path, name):
    log, rows = read(tmp_path, WRITERS[name](run()))
    meant = MEANT
    if name == "Novonix":
        meant = [row[:3] for row in MEANT]
    elif name == "diyBMS":
        meant = [(time_s, None, *volts) for time_s, _, *volts in MEANT]
    elif name == "Home Assistant":  # which tells nothing of the rest, as nothing changes in it
        meant = [MEANT[0], *MEANT[5:]]
    assert values(rows) == meant
    assert log.describe()[-1] == f"format       {name}"
    assert rows[0].temperature_c == pytest.approx(25)  # and not the board's
    assert [each for each in log.warnings() if not ("left out" in each or "--current-unit" in each)] == []


def test_every_format_has_a_sample_and_is_in_the_manual():
    names = {known.name.removesuffix(", fed by Home Assistant") for known in FORMATS}
    assert names < set(WRITERS)
    assert [name for name in WRITERS if name not in (ROOT / "docs/tools/replay.md").read_text()] == []


@pytest.mark.parametrize("name", WRITERS)
def test_a_known_format_survives_windows(tmp_path, name):
    text = WRITERS[name](run(12))
    assert values(read(tmp_path, text.replace("\n", "\r\n").encode("utf-16"))[1]) == values(
        read(tmp_path, text)[1]
    )


FOUND = {  # the capacity, the first row's cells, the largest current, the span and the net charge
    "icharger-centiamps.txt": (5, (3.78, 3.78, 3.781, 3.779, 3.78, 3.78), 3.0, 89, 0.072),
    "icharger-title-line.txt": (10, (4.05,) * 4, -5.0, 89, -0.121),
    "home-assistant-history.csv": (10, (3.92, 3.921, 3.831, 3.92), -0.5, 5100, -0.71),
    "drone-millisecond.csv": (3.5, (4.099, 4.099, 4.1), -6, 9.9, -0.015),
    "cycler-quoted-lines.csv": (2, (3.65,), 0.5, 1770, 0.229),
    "rebuilt-bqstudio-bq76952.log": (10, (3.9, 3.9, 3.9, 3.901), -0.03, 236, -0.0018),
    "rebuilt-bqstudio-gauge.log": (20, (3.3, 3.3, 3.299, 3.298, 3.301, 3.3), -4.0, 236.059, -0.244),
    "rebuilt-diybms-sd.csv": (50, (3.951, 3.95, 3.89, 3.951), 0, 3540, 0),
}


@pytest.mark.parametrize("name", FOUND)
def test_the_look_alikes_of_logs_that_were_misread(name):
    if not (path := ROOT.parent / "shared/findings/logs" / name).exists():
        pytest.skip("this made-up log is not part of the repository")
    capacity_ah, cells_v, peak_a, span_s, net_ah = FOUND[name]
    rows = from_zero(list(read_log(path, capacity_ah=capacity_ah).rows()))
    assert (rows[0][2:], rows[-1][0]) == (cells_v, span_s)
    assert max((row[1] or 0 for row in rows), key=abs) == pytest.approx(peak_a, rel=0.1)
    counted = sum((b[1] or 0) * (b[0] - a[0]) for a, b in pairwise(rows)) / 3600
    assert counted == pytest.approx(net_ah, rel=0.03)


@pytest.mark.parametrize(("given", "amps"), [(None, -5), (True, -5), (False, 5)])
def test_the_option_states_the_sign_and_does_not_turn_the_formats_round(tmp_path, given, amps):
    log, rows = read(tmp_path, samples.airdata(run()), invert_current=given)
    assert rows[6].current_a == amps
    assert any("with --invert-current" in each for each in log.warnings()) == (amps > 0)


def test_a_monitors_current_may_count_in_tens_of_milliamperes(tmp_path):
    text = samples.bqstudio_monitor([s._replace(amps=s.amps / 10) for s in run()])
    assert any("--current-unit 10mA" in each for each in read(tmp_path, text)[0].warnings())
    log, rows = read(tmp_path, text, current_unit="10mA")
    assert values(rows) == MEANT
    assert not any("--current-unit" in each for each in log.warnings())


@pytest.mark.parametrize("current", ["CC2 Current", "Current (mA)"])  # the second is no known format
@pytest.mark.parametrize("grouped", [r'"\1,\2"', r"\1 \2"])
def test_millivolts_with_a_thousands_separator_are_the_same_cells(tmp_path, grouped, current):
    plain = samples.bqstudio_monitor(run()).replace("CC2 Current", current)
    rows = read(tmp_path, re.sub(r"(?<=,)(-?\d)(\d{3})(?=,)", grouped, plain))[1]
    assert [(row.current_a, *row.cells_v) for row in rows] == [row[1:] for row in MEANT]


def test_a_chargers_log_may_lack_its_title_and_start_with_a_broken_row(tmp_path):
    first, *rest = samples.icharger(run()).splitlines()[2:]
    assert values(read(tmp_path, lines(first[:-24], *rest))[1])[1:] == MEANT[1:]


def test_all_96_cell_pairs_of_a_leaf_are_read(tmp_path):
    log, rows = read(tmp_path, samples.leafspy(run(), cells=96))
    assert values(rows)[7][2:] == tuple(run()[7].volts * 24)
    assert rows[0].temperatures_c == {"ts1": 25, "ts2": 25}
    assert "day first; rows that share a minute are spread over it" in log.describe()[0]


@pytest.mark.parametrize(
    "form",
    [
        {"epoch": str},
        {"epoch": "{:.2E}".format},  # as a spreadsheet leaves it
        {"stamp": "%m/%d/%Y %H:%M:%S"},
    ],
)
def test_a_leafs_time_comes_from_the_finest_sound_column(tmp_path, form):
    assert from_zero(read(tmp_path, samples.leafspy(run()[2:-3], **form))[1]) == [
        (time_s - 20, *rest) for time_s, *rest in MEANT[2:-3]
    ]


def test_a_leafs_day_comes_first_where_the_dates_leave_it_open(tmp_path):
    later = [s._replace(time_s=s.time_s + 3 * 86_400) for s in run()]
    log, rows = read(tmp_path, samples.leafspy(run() + later))
    assert rows[36].time_s == 3 * 86_400
    assert any("add --time-format '%m/%d/%Y %H:%M'." in each for each in log.warnings())


SAVED = {
    "bare": lambda message: json.dumps(message, separators=(",", ":")),
    "-F '%I %t %p'": lambda message: f"2025-03-04T10:00:00+0100 home/bmsd/shed/state {json.dumps(message)}",
    "-F %j": lambda message: json.dumps({"topic": "bmsd/shed/state", "payload": json.dumps(message)}),
    "-F %J": lambda message: json.dumps({"topic": "bmsd/shed/state", "payload": message}),
    "-F %J --pretty": lambda message: json.dumps({"topic": "a/b/state", "payload": message}, indent="\t"),
    "through jq": lambda message: json.dumps(message, indent=2),
}


@pytest.mark.parametrize("form", SAVED)
def test_states_are_read_however_they_were_saved(tmp_path, form):
    log, rows = read(tmp_path, lines(*(SAVED[form](state(s)) for s in run())))
    assert values(rows) == MEANT
    assert (rows[0].temperatures_c, log.warnings()) == ({"fet1": 41.5, "ts2": 25}, [])


def test_a_state_without_readings_is_unknown_and_a_broken_one_is_counted(tmp_path):
    silent = state(run()[0]) | {"current_a": None, "temperatures_c": {}, "cells": [{"voltage_v": None}] * 4}
    whole = [json.dumps(state(s)) for s in run()[1:]]
    log, rows = read(tmp_path, lines(json.dumps(silent), *whole, whole[0][:90]))
    assert values(rows) == [(0, *[None] * 5), *MEANT[1:]]
    assert rows[1].temperature_c == 25
    assert log.warnings()[0].startswith("damaged messages skipped: 1, first on line 37")


def test_states_of_two_packs_without_their_topics_are_refused(tmp_path):
    both = [state(s) | {"seq": s.time_s + start} for s in run() for start in (1, 9000)]
    with pytest.raises(InputError, match="mosquitto_sub -v"):
        read(tmp_path, lines(*map(json.dumps, both)))


ARRAYS = {
    "on one line": json.dumps,
    "jq -s": lambda states: json.dumps(states, indent=2),
    "a state to a line": lambda states: "[\r\n" + ",\r\n".join(map(json.dumps, states)) + "\r\n]",
    "-F %j": lambda states: json.dumps([{"topic": "a/b/state", "payload": json.dumps(s)} for s in states]),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_an_array_of_states_reads_like_lines_of_them(tmp_path, form):
    log, rows = read(tmp_path, ARRAYS[form]([state(s) | {"why": 'a "}" in text'} for s in run()]))
    assert (values(rows), log.warnings()) == (MEANT, [])


def test_an_array_may_be_cut_short_but_an_open_object_within_it_is_refused(tmp_path):
    text = ARRAYS["a state to a line"]([state(s) for s in run()])
    log, rows = read(tmp_path, text[:-30])
    assert values(rows) == MEANT[:-1]
    assert log.warnings()[0].startswith("damaged messages skipped: 1, first on line 37")
    with pytest.raises(InputError, match=r"log.csv:2: .* never ends"):
        read(tmp_path, text.replace("]},", "],", 1))


def test_numbers_in_states_may_be_strings(tmp_path):
    states = [json.dumps(state(s, bled_mah=1.5 * n)) for n, s in enumerate(run())]
    quoted = [json.dumps(json.loads(each, parse_float=str, parse_int=str)) for each in states]
    log, rows = read(tmp_path, lines(*quoted))
    assert (values(rows), log.warnings()) == (MEANT, [])
    assert (rows[1].exported.bled_mah, rows[1].temperature_c) == ((1.5, 0, 0, 0), 25)
