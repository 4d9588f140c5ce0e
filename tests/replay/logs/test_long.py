from itertools import pairwise

import pytest

from bmsd.errors import InputError
from tests.replay.logs import samples
from tests.replay.logs.helpers import read, values
from tests.replay.logs.samples import lines, run, series

MEANT = [(s.time_s, s.amps, *s.volts) for s in run()]
EACH = [(name, s, value) for name, pairs in series(run()) for s, value in pairs]
BY_TIME = sorted(EACH, key=lambda each: each[1].time_s)
UNITS = {"current": "A", "temperature": "°C"}
FLUX = samples.influxdb(run()).splitlines()

SHAPES = {
    "by time": lines("time,sensor,value", *([s.time_s, name, v] for name, s, v in BY_TIME)),
    "newest first": lines("time,sensor,value", *([s.stamp(), name, v] for name, s, v in BY_TIME[::-1])),
    "a date and a time of day past midnight": lines(
        "Date;Time;Name;Value", *(f"{s.stamp('%d.%m.%Y;%H:%M:%S', 53_900)};{n};{v}" for n, s, v in EACH)
    ),
    "a time of day alone": lines(
        "Time,Name,Value", *([s.stamp("%H:%M:%S", 53_900), n, v] for n, s, v in EACH)
    ),
    "decimal commas": lines("time;name;value", *(f"{s.time_s};{n};{v}" for n, s, v in EACH)).replace(
        ".", ","
    ),
    "units in a column": lines(
        "time,name,value,unit",
        *([s.stamp(), n, round(1000 * v), f"m{UNITS.get(n, 'V')}"] for n, s, v in BY_TIME if n[0] == "c"),
    ),
    "InfluxQL, fed by Home Assistant": lines(
        "name,time,domain,entity_id,value",
        *([UNITS.get(n, "V"), (1741078800 + s.time_s) * 10**9, "sensor", f"jk_{n}", v] for n, s, v in EACH),
    ),
    "a tag for the cell": lines(
        "_time,_value,_field,cell",
        *([s.stamp(), v, "voltage", i] for s in run() for i, v in enumerate(s.volts, 1)),
        *([s.stamp(), s.amps, "current", ""] for s in run()),
    ),
    "a row for each cell": lines(
        "time_s,cell,voltage_v,current_a",
        *([s.time_s, i, v, s.amps] for s in run() for i, v in enumerate(s.volts)),
    ),
    "a row for each named cell": lines(
        "time_s,sensor,volts,amps",
        *([s.time_s, f"Cell {i}", v, s.amps] for s in run() for i, v in enumerate(s.volts)),
    ),
    "Home Assistant with attributes": lines(
        "entity_id,state,last_changed,current_humidity", *([f"sensor.{n}", v, s.stamp()] for n, s, v in EACH)
    ),
    "topics without a header": lines(*([s.stamp(), f"shed/{n}", v] for n, s, v in BY_TIME)),
    "Flux tables with other columns": lines(
        *FLUX[:147],
        "",
        ",result,table,_start,_stop,_value,_time,_field,_measurement,host",
        *([*f[:5], f[6], f[5], *f[7:]] for f in (line.split(",") for line in FLUX[147:])),
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_row_for_each_value_reads_like_a_row_for_each_sample(tmp_path, shape):
    assert values(read(tmp_path, SHAPES[shape])[1]) == MEANT


def history(**sensors):
    first = run()[0]
    rows = [[f"sensor.{name}", v, first.stamp(late_s=t)] for name, each in sensors.items() for t, v in each]
    return lines("entity_id,state,last_changed", *rows)


def test_a_value_stands_until_it_changes_so_a_new_current_is_not_backdated(tmp_path):
    cell = [(0, 3.301), (10, 3.3), (20, 3.301), (1800, 3.25), (1810, 3.249)]
    _, rows = read(tmp_path, history(cell_1=cell, current=[(0, 0.0), (1800, -20.5)]))
    assert values(rows)[-3:] == [(1790, 0, 3.301), (1800, -20.5, 3.25), (1810, -20.5, 3.249)]
    assert max(b.time_s - a.time_s for a, b in pairwise(rows)) <= 60


def test_a_long_silence_is_a_gap_and_an_unavailable_sensor_is_unknown(tmp_path):
    cell = [(0, 3.3), (10, 3.301), (20, "unavailable"), (30, 3.3), (9000, 3.2)]
    _, rows = read(tmp_path, history(cell_1=cell, cell_2=[(0, 3.31)]))
    assert [(row.time_s, *row.cells_v) for row in rows[2:]] == [
        (20, None, 3.31),
        (30, 3.3, 3.31),
        (9000, 3.2, 3.31),
    ]


def test_a_series_that_stops_does_not_stand_for_ever_where_every_value_is_logged(tmp_path):
    rows = [[60 * n, f"cell{cell}", 3.3] for n in range(30) for cell in (1, 2) if cell == 1 or n < 5]
    found = read(tmp_path, lines("time_s,name,value", *rows))[1]
    assert [row.time_s for row in found if row.cells_v[1] is None] == list(range(1200, 1800, 60))


def test_a_fault_is_told_with_a_line_of_the_file_itself(tmp_path):
    log, _ = read(tmp_path, history(cell_1=[(0, 3.3), (10, 3.3), (20, "unknown")]) + "cut of")
    assert log.warnings() == [
        "lines without a time skipped: 1, first on line 5: 'cut of'",
        "unreadable voltage values: 1, first on line 4: 'unknown'",
    ]


def test_the_column_of_values_cannot_be_taken_for_a_cell(tmp_path):
    with pytest.raises(InputError, match=r"no column is 'state'.* 'sensor.power_wall_cell_voltage_1'"):
        read(tmp_path, samples.home_assistant(run()), cell_columns="state")


def test_one_of_two_packs_is_offered_by_a_pattern(tmp_path):
    names = sorted(f"{pack}_cell_{n}" for pack in ("left", "right") for n in range(1, 12))
    text = history(**{name: [(0, 3.3 if "left" in name else 3.4)] for name in names})
    with pytest.raises(InputError, match=r"or --cell-columns 'sensor.right_cell_\*'\."):
        read(tmp_path, text)
    assert read(tmp_path, text, cell_columns="sensor.right_cell_*")[1][0].cells_v == (3.4,) * 11


def test_a_wide_log_with_a_state_column_is_not_long(tmp_path):
    text = lines("time_s,step,state,voltage", *([n, "rest", n % 2, 3.3] for n in range(9)))
    assert read(tmp_path, text)[0].cell_names == ("voltage",)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda s: s.stamp("%d %b %Y %H:%M:%S"),
        lambda s: s.stamp('"%a, %B %d, %Y %I:%M:%S %p"'),
        lambda s: f"{46_095.375 + s.time_s / 86_400:.10f}",
    ],
    ids=["month's name", "month first", "spreadsheet"],
)
def test_dates_are_read_as_in_a_wide_log(tmp_path, stamp):
    text = lines("time,sensor,value", *([stamp(s), name, v] for name, s, v in BY_TIME))
    assert values(read(tmp_path, text)[1]) == MEANT


def test_a_time_that_may_be_milliseconds_is_refused_though_rows_share_it(tmp_path):
    text = lines("time,sensor,value", *([1000 * s.time_s, name, v] for name, s, v in BY_TIME))
    with pytest.raises(InputError, match="--time-unit ms"):
        read(tmp_path, text)
    assert values(read(tmp_path, text, time_unit="ms")[1]) == MEANT
