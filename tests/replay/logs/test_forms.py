import gzip
import os
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmsd.errors import InputError
from bmsd.replay.logs import read_log
from bmsd.replay.logs.exported import Exported
from bmsd.replay.logs.table import MAX_COLUMNS, MAX_LINE, MAX_TITLE_LINES
from tests.replay.logs.helpers import read, values

CLEAN = "time_s,current_a,cell_1_v,cell_2_v\n0,0.5,3.301,3.312\n1.5,-2.25,3.29,3.3\n3,-2.5,3.288,3.299\n"
MEANT = [(0, 0.5, 3.301, 3.312), (1.5, -2.25, 3.29, 3.3), (3, -2.5, 3.288, 3.299)]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": f"Prüfstand bei 25 °C\n{CLEAN}".encode("cp1252"),
    **{repr(mark): CLEAN.replace(",", mark) for mark in (";", "\t", "|", " ", ", ", " ; ")},
    "aligned": "Time (s)   Current (A)   Cell 1   Cell 2\n" + BODY.replace(",", "     "),
    "tabs and spaced names": "Time (s)\tCurrent (A)\tCell 1 (V)\tCell 2 (V)\n" + BODY.replace(",", "\t"),
    "decimal commas": GERMAN,
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "whole lines in quotes": "".join(f'"{line}";;\n' for line in CLEAN.splitlines()),
    "a column added to quoted lines": "".join(f'"{line}",note\n' for line in CLEAN.splitlines()),
    "a column added with another separator": "".join(f'"{line}";a, b\n' for line in CLEAN.splitlines()),
    "a column added before quoted lines": "".join(f'x,"{line}"\n' for line in GERMAN.splitlines()),
    "a note on one quoted line": f'"{HEADER}",note\n'
    + "".join(f'"{line}",{"load on" * ("2.25" in line)}\n' for line in BODY.splitlines()),
    "commas in quoted names": '"Time, s","I, A",U1,U2\n'
    + "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()[1:]),
    "an empty column for the device": f"{HEADER},device\n{BODY}",
    "titles": f"sep=,\nCell voltage, current and time\nStarted,2026-01-05 09:30\nCells,2,10.0\n\n{CLEAN}",
    "commented header": f"# my pack\n# {CLEAN}",
    "units on their own line": f"Time,Current,Cell 1,Cell 2\n[s],[A],[V],[V]\n{BODY}",
    "blank lines and trailing commas": CLEAN.replace("\n", ",,\n\n,,,\n"),
    "end of file mark": f"{CLEAN}\x1a",
    "zeros after a power cut": CLEAN.replace("\n1.5", "\n" + "\0" * 5 + "1.5") + "\0" * 9,
    "typeset minus": CLEAN.replace("-", "−"),
    "trailing minus": CLEAN.replace("-2.25", "2.25-"),
    "full-width digits": CLEAN.replace("3.", "３."),
    "units in the values": "Time,Current,Cell 1,Cell 2\n0 s,500 mA,3.301 V,3.312 V\n"
    "1500 ms,-2.25 A,3290 mV,3.3 V\n3 s,-2.5 A,3.288 V,3.299 V\n",
    "thousands": 'time_ms,current_ma,cell1_mv,cell2_mv\n0,500,"3,301","3,312"\n'
    '"1,500","-2,250","3,290","3,300"\n"3,000","-2,500","3,288","3,299"\n',
    "german thousands": "Zeit [ms];Strom [mA];Zelle 1 [mV];Zelle 2 [mV]\n0;500;3.301;3.312\n"
    "1.500;-2.250;3.290;3.300\n3.000;-2.500;3.288;3.299\n",
    "three decimals after a comma": "t;I (A);U1 (V);U2 (V)\n0;0,500;3,301;3,312\n"
    "1,500;-2,250;3,290;3,300\n3,000;-2,500;3,288;3,299\n",
    "newest first": "\n".join([HEADER, *reversed(BODY.splitlines())]),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_form_reads_like_the_clean_one(tmp_path, form):
    log, rows = read(tmp_path, FORMS[form])
    assert values(rows) == MEANT
    assert log.warnings() == []


def test_a_value_added_to_a_short_quoted_line_stays_in_its_column(tmp_path):
    text = '"time_s,cell_1_v,cell_2_v";current_a\n"0,3.3,3.2";1,5\n"1,3.3";3,5\n'
    assert values(read(tmp_path, text)[1]) == [(0, 1.5, 3.3, 3.2), (1, 3.5, 3.3, None)]


EXPORT = (
    "time_s,current_a,soc_pct,cell_1_v,cell_2_v,span_s,charge_ah,cell_1_min_v,cell_2_min_v,cell_1_max_v,"
    "cell_2_max_v,cell_1_bled_mah,cell_2_bled_mah\n0,-2.5,70.5,3.3,3.2,3600,-2.75,3.3,3.2,3.3,3.2,1.875,0\n"
)
EXPORTS = {
    "typeset minus": EXPORT.replace("-", "−"),
    "brackets": EXPORT.replace("-2.75", "(2.75)"),
    "thousands and per cent": EXPORT.replace("3600", '"3,600"').replace("70.5", "70.5%"),
    "decimal commas": EXPORT.replace(",", ";").replace(".", ",").replace("3600", "3.600"),
    "names as words": EXPORT.replace("span_s", "Span (s)").replace("_", " ").title(),
    "columns reversed": "\n".join(",".join(line.split(",")[::-1]) for line in EXPORT.splitlines()),
    "a line of units": EXPORT.replace("\n", "\ns,A,%,V,V,s,Ah,V,V,V,V,mAh,mAh\n", 1),
}


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_keeps_its_own_figures_through_a_spreadsheet(tmp_path, form):
    rows = read(tmp_path, EXPORTS[form])[1]
    assert values(rows) == [(0, -2.5, 3.3, 3.2)]
    assert rows[0].exported == Exported(3600, -2.75, (1.875, 0), 70.5, None, distorted=False)


def test_a_pipe_reads_like_a_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_text, args=(CLEAN,))
    writer.start()
    log = read_log(pipe)
    writer.join()
    assert values(log.rows()) == values(log.rows()) == MEANT


def test_everything_left_out_is_counted_with_its_first_line(tmp_path):
    lines = [
        "4,-2.5,ERR,3.299",
        HEADER,
        "5,,0,65535",
        "6,-2.5,3.28,3.27,-2.5,3.28",
        '7,-2.5,"3.2',
        "End of log",
    ]
    log, rows = read(tmp_path, CLEAN + "\n".join(lines))
    assert values(rows[3:]) == [(4, -2.5, None, 3.299), (5, None, None, None), (7, -2.5, 3.2, None)]
    assert sorted(log.warnings()) == [
        "empty current values: 1, first on line 7: 'current_a'",
        "empty voltage values: 1, first on line 9: 'cell_2_v'",
        "impossible voltage values: 2, first on line 7: '0'",
        "lines without a time skipped: 1, first on line 10: 'End of log'",
        f"repeated headers skipped: 1, first on line 6: {HEADER!r}",
        "rows with too many fields skipped: 1, first on line 8: '6,-2.5,3.28,3.27,-2.5,3.28'",
        "unreadable voltage values: 1, first on line 5: 'ERR'",
    ]


def test_a_row_of_totals_is_no_sample(tmp_path):
    log, rows = read(tmp_path, "step,time_s,cell1\nrest,1,3.3\nrest,2,3.3\nAverage,2.5,3.3\n")
    assert len(rows) == 2
    assert log.warnings() == ["rows of totals skipped: 1, first on line 4: 'Average,2.5,3.3'"]


def test_a_second_header_with_other_columns_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"log.csv:5: .*other columns"):
        read(tmp_path, f"{CLEAN}time_s,cell_2_v,cell_1_v,current_a\n4,3.3,3.2,1\n")


@pytest.mark.parametrize("word", ["nan", "inf", "-inf", "#DIV/0!", "n/a", "1.2.3", "1e999", "--"])
def test_what_is_no_number_is_unknown(tmp_path, word):
    _, rows = read(tmp_path, f"{CLEAN}4,{word},{word},3.3\n{word},1,3.3,3.3\n")
    assert values(rows) == [*MEANT, (4, None, None, 3.3)]


def test_a_mark_that_may_be_either_is_refused_until_the_user_says(tmp_path):
    text = "time_s;current_ma;cell_1_mv\n0;0;3301\n1;1,250;3305\n"
    with pytest.raises(InputError, match=r"log.csv:3: '1,250' may have .* --decimal"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=".")[1][1].current_a == 1.25
    assert read(tmp_path, text, decimal=",")[1][1].current_a == 0.00125


REFUSED = {
    "is empty": "",
    "has no rows of numbers": "Time,Cell 1 (mV),Cell 2 (mV),Cell 3 (mV)\n",
    f"in its first {MAX_TITLE_LINES} lines": "a title\n" * (MAX_TITLE_LINES + 9) + CLEAN,
    "Save the sheet as CSV": b"PK\x03\x04" + bytes(50),
    "is compressed": gzip.compress(CLEAN.encode()),
    "is not text": bytes(999),
    "is JSON": '{"time": 1, "cells": [3.3, 3.2]}\n',
    "log.csv:2: .* both the separator and the decimal mark": CLEAN.replace(".", ","),
    f"log.csv:5: is longer than the limit of {MAX_LINE}": CLEAN + "9" * (MAX_LINE + 1),
    f"more columns than the limit of {MAX_COLUMNS}": HEADER + ",x" * MAX_COLUMNS + "\n" + BODY,
    "has 1025 cells, and the limit is 1024": "t"
    + "".join(f",v{n}" for n in range(1025))
    + "\n0"
    + ",3.3" * 1025,
    "no row has a time and every cell's voltage": f"{HEADER}\n0,1,3.3,\n1,1,,3.3\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_is_no_log_is_refused_with_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, REFUSED[cause])


_PIECES = [*'019.,;:-/e"\n\t é²\0', "", "1e308", "12/31/99", "cell_1_v", "time", "Date", "temp", "mV", "PM"]


@settings(max_examples=100)
@given(
    form=st.sampled_from([each for each in FORMS.values() if isinstance(each, str)]),
    edits=st.lists(st.tuples(st.integers(0, 140), st.integers(0, 9), st.sampled_from(_PIECES)), max_size=5),
)
def test_any_damage_gives_sound_rows_or_a_refusal(tmp_path_factory, form, edits):
    for at, length, piece in edits:
        form = form[:at] + piece + form[at + length :]
    try:
        _, rows = read(tmp_path_factory.getbasetemp(), form)
    except InputError as error:
        assert "log.csv" in str(error)
        return
    times = [row.time_s for row in rows]
    assert times == sorted(times)
    assert all(row.cells_v for row in rows)
    assert all(volts is None or 0.5 < volts < 5.5 for row in rows for volts in row.cells_v)


def test_a_title_with_few_fields_is_not_the_header(tmp_path):
    text = "Logger:X1; Firmware:V2.1; Board:V1.0\n" + "".join(f"{n};0;0;0;0;1.5;3.3;3.4\n" for n in range(3))
    _, rows = read(tmp_path, text, time_column="1", current_column="6", cell_columns="7-8")
    assert values(rows)[2] == (2, 1.5, 3.3, 3.4)


@pytest.mark.parametrize("other", ["IR,{},45,12,13", "IR,{},45,3.3"])
def test_rows_of_another_kind_are_skipped(tmp_path, other):
    body = "".join(
        f"DATA,{n},1.5,3.3,3.4\n{other.format(n)}\n" if n % 2 else f"DATA,{n},1.5,3.3,3.4\n" for n in range(8)
    )
    log, rows = read(tmp_path, f"type,{HEADER}\n{body}")
    assert values(rows) == [(n, 1.5, 3.3, 3.4) for n in range(8)]
    assert log.warnings()[0].startswith("rows of another kind skipped: 4, first on line 4")
