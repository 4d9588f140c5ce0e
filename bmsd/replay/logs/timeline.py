"""The time column: what it counts in, and how to get from it a time that never runs backwards."""

import math
import pickle
import re
import shlex
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice, pairwise
from statistics import median, median_low

from .numbers import Column
from .stamps import DAY_S, Stamps
from .table import Note, Table

Timed = tuple[float, int, list[str]]  # a row's time, its line and its fields
_STAMP = re.compile(r"\d:\d|\d[-/.]\w+[-/.]\d|\dT\d|\d \w{3,9},? \d")
_SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099
_DATE = re.compile(r"(?<![\d_/.-])\d\d?([-/.])\d\d?\1(\d{4}|\d\d)")
_FAST_STEP_S = 0.09  # few loggers of cells are faster than 10 Hz
_MOST_SHARING = 2000  # rows that are spread over one stamp


@dataclass(frozen=True, slots=True)
class TimeColumn:
    indexes: tuple[int, ...]  # one, or a date's and a time of day's
    form: Column | Stamps
    description: str
    wraps_s: int = 0  # a time of day starts again at midnight
    tick_s: int = 0  # a second or a minute, if rows come faster than their stamps change

    def text(self, fields: list[str]) -> str:
        if len(self.indexes) == 1 and self.indexes[0] < len(fields):
            return fields[self.indexes[0]]
        return " ".join([fields[index] for index in self.indexes if index < len(fields)])

    def read(self, fields: list[str]) -> float:
        return self.form.read(self.text(fields))


def holds_stamps(table: Table, index: int) -> bool:
    texts = table.sampled(index)
    return sum(1 for text in texts if _STAMP.search(text[:80])) * 2 > len(texts)


def counted(table: Table, column: Column) -> TimeColumn:
    """A column of numbers: seconds, unless its name or the size of its values says otherwise."""
    unit, how = column.unit, ""
    values = [value for text in table.sampled(column.index) if math.isfinite(value := column.read(text))]
    if not unit and len(values) > 1:
        steps = [abs(b - a) for a, b in pairwise(values) if a != b] or [0.0]  # long format repeats each time
        size, step = median(values), median(steps)
        unit, how = "s", " (assumed)"
        if size > 1e11:  # a Unix time, too large to be in seconds
            unit, how = "ms" if size < 1e14 else "us" if size < 1e17 else "ns", " (assumed)"
        elif _SPREADSHEET_DAYS[0] < size < _SPREADSHEET_DAYS[1] and 0 < step < 0.009:
            unit, how = "d", " (a spreadsheet's dates)"
        elif size < 1e9 and step >= 950 and step not in (1200, 1800, 3600):
            raise table.error(
                table.sample[0][0],
                f"{column.name!r} goes up in steps of {step:g}, which may be seconds or milliseconds. "
                "Say which with --time-unit s or --time-unit ms.",
            )
        elif (
            size < 1e9
            and median_low(steps) >= 50
            and round(step, -1) % 60
            and all(each.is_integer() for each in values)
        ):
            table.notes.append(
                f"{column.name!r} names no unit, and its steps of {step:g} are taken for seconds. "
                "Say what they are with --time-unit s or --time-unit ms."
            )
        elif size < 1e9 and 0 < step < _FAST_STEP_S:
            table.notes.append(
                f"{column.name!r} names no unit, and its steps of {step:.3g} are taken for seconds. "
                "Say what they are with --time-unit s or --time-unit min or --time-unit h."
            )
    return TimeColumn((column.index,), column.counting(unit or "s"), f"in {unit or 's'}{how}")


def stamped(table: Table, indexes: tuple[int, ...], time_format: str | None) -> TimeColumn:
    column = TimeColumn(indexes, Stamps(format=time_format), "as time stamps")
    texts = [(line, column.text(fields).strip()) for line, fields in table.sample]
    line, text = next((each for each in texts if _STAMP.search(each[1][:80])), texts[0])
    if time_format:
        dated = re.search("%[djcx]", time_format)
        return replace(column, wraps_s=0 if dated else DAY_S if re.search("%[HIX]", time_format) else 3600)
    if re.fullmatch(r"\d+:\d\d", text):
        raise table.error(
            line,
            f"{text!r} may be hours and minutes, or minutes and seconds. "
            "Say which with --time-format %H:%M or --time-format %M:%S.",
        )
    if date := _DATE.search(text):
        day_first = _day_comes_first(table, column, dotted=date[1] == ".")
        order = "day" if day_first else "month"
        return replace(column, form=Stamps(day_first), description=f"as time stamps, {order} first")
    if column.form.read(text) < 1e8:
        return replace(column, wraps_s=DAY_S if text.count(":") > 1 or text[-1] in "mM" else 3600)
    return column


def _day_comes_first(table: Table, column: TimeColumn, *, dotted: bool) -> bool:
    """Only differences matter, so 01/02 is in doubt only once the date changes."""
    forms = (Stamps(day_first=False), Stamps(day_first=True))
    before: list[float] = []
    doubt = None
    for line, fields in table.data():
        text = column.text(fields)
        now = [form.read(text) for form in forms]
        readable = [math.isfinite(each) for each in now]
        if not any(readable):
            continue
        if not all(readable):
            return readable[1]
        if before:
            steps = [abs(a - b) for a, b in zip(now, before, strict=True)]
            if min(steps) <= DAY_S < max(steps) / 2:  # only one order of day and month is continuous
                return steps[1] < steps[0]
            if abs(steps[0] - steps[1]) > 1:
                doubt = doubt or (line, text)
        before = now
    if not doubt or dotted:
        return dotted or table.format.day_first
    line, text = doubt
    day, month = (f"--time-format {shlex.quote(_format_of(text, each))}" for each in ("dm", "md"))
    problem = f"{text!r} may have the day or the month first"
    if not table.format.day_first:
        raise table.error(line, f"{problem}. Say which with {day} or {month}.")
    table.notes.append(f"{problem}, and is read with the day first. If that is wrong, add {month}.")
    return True


def _format_of(text: str, order: str) -> str:
    """For strptime: the form of this stamp, with the day and the month in the given order."""
    form = text.strip(" \t'\"=").replace("%", "%%")
    form = _DATE.sub(lambda d: d[1].join((f"%{order[0]}", f"%{order[1]}", "%Y" if d[2][2:] else "%y")), form)
    form, halves = re.subn(r"(?i)[ap]m\b", "%p", form)
    form = re.sub(r"\d+:\d\d?", "%I:%M" if halves else "%H:%M", form, count=1)
    form = re.sub(r"(?<=%M):\d\d?", ":%S", form)
    form = re.sub(r"(?<=%S[.,:])\d+", "%f", form)
    return re.sub(r"[+-]\d\d:?\d\d$", "%z", form)


def is_newest_first(table: Table, column: TimeColumn) -> bool:
    steps = [b - a for a, b in pairwise(column.read(fields) for _, fields in table.sample)]
    if column.wraps_s:
        steps = [step % column.wraps_s if step < -column.wraps_s / 2 else step for step in steps]
    return sum(1 for step in steps if step < 0) > 2 * sum(1 for step in steps if step > 0)


def backwards(rows: Iterator[Timed]) -> Iterator[Timed]:
    """The rows from last to first, by way of a file, since they may not fit in memory."""
    with tempfile.TemporaryFile() as file:
        starts = []
        for block in _batches(rows, 500):
            starts.append(file.tell())
            pickle.dump(block, file)
        for start in reversed(starts):
            file.seek(start)
            yield from reversed(pickle.load(file))


def spread(rows: Iterable[Timed], tick_s: int) -> Iterator[Timed]:
    """Rows that share a stamp get even shares of its second or minute."""
    groups = (
        group for _, same in groupby(rows, lambda row: row[0]) for group in _batches(same, _MOST_SHARING)
    )
    before: list[Timed] = []
    group = next(groups, [])
    while group:
        after, stamp_s = next(groups, []), group[0][0]
        follows = bool(before) and before[0][0] == stamp_s - tick_s
        leads = bool(after) and after[0][0] == stamp_s + tick_s
        step_s, start_s = tick_s / len(group), stamp_s
        if before and before[0][0] == stamp_s:  # a clock that has stopped
            step_s, start_s = 0.0, stamp_s + tick_s
        elif leads and not follows:  # logging began within this tick
            step_s = tick_s / max(len(group), len(after))
            start_s = stamp_s + tick_s - len(group) * step_s
        elif follows and not leads:  # or ended
            step_s = tick_s / max(len(group), len(before))
        for place, (_, line, fields) in enumerate(group):
            yield start_s + place * step_s, line, fields
        before, group = group, after


def _batches(rows: Iterator[Timed], size: int) -> Iterator[list[Timed]]:
    while batch := list(islice(rows, size)):
        yield batch


def in_order(rows: Iterable[Timed], column: TimeColumn, note: Note) -> Iterator[Timed]:
    """Drops a row whose time is a stray, and carries on where the clock was set back for good."""
    rows = chain(rows, [(math.inf, 0, [])] * 2)
    row, after = next(rows), next(rows)
    last = offset = step = 0.0
    started = False
    for later in rows:
        (time_s, line, fields), next_s, later_s = row, after[0], later[0]
        row, after = after, later
        if not started:
            stray = next_s <= later_s < time_s and not column.wraps_s
            last = time_s
            offset = -time_s if isinstance(column.form, Stamps) or column.form.unit == "d" else 0.0
        else:
            stray = time_s < last <= next_s or last <= next_s <= later_s < time_s
        wrapped = column.wraps_s / 2 < last - time_s < column.wraps_s
        if stray and not (wrapped and next_s == math.inf):
            note("rows skipped, as their time is out of order", line, column.text(fields))
            continue
        if wrapped:
            offset += column.wraps_s
        elif time_s < last:
            note("times the clock went back; the log is taken to run on", line, column.text(fields))
            offset += last - time_s + step
        elif time_s > last:
            step = min(time_s - last, 60)
        elif started:
            note("rows with the same time as the row before", line, column.text(fields))
        last, started = time_s, True
        yield round(time_s + offset, 4), line, fields
