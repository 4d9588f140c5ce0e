"""A log as a stream of rows in volts, amperes and seconds, with an account of everything left out."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from bmsd_drivers.reading import is_on_board

from . import long, mixed, states, timeline
from .columns import Hints
from .exported import Exported, ExportedColumns
from .faults import Faults
from .layout import CELL_V, Layout
from .names import parse_name
from .numbers import Column
from .sign import SignCheck
from .table import Table
from .text import Text

_TEMPERATURE_C = (-60, 150)
_MAX_RATE_C = 100
_TOTALS = {"total", "totals", "sum", "average", "avg", "mean", "median", "min", "max", "summe"}


@dataclass(frozen=True, slots=True)
class LogRow:
    """One sample. A value that is empty, unreadable or impossible is None."""

    line: int
    time_s: float  # never less than the row before's; time stamps count from the first
    current_a: float | None  # positive charges
    cells_v: tuple[float | None, ...]  # in series order
    temperatures_c: Mapping[str, float | None]  # named as in a Reading
    soc_ref: float | None  # 0..1: the log's own reference, for fitting and scoring only
    exported: Exported | None = None  # in a log from `bmsd export`

    @property
    def temperature_c(self) -> float | None:
        """The mean of the cell sensors."""
        known = [c for name, c in self.temperatures_c.items() if c is not None and not is_on_board(name)]
        return sum(known) / len(known) if known else None


def read_log(path: Path, hints: Hints | None = None, *, capacity_ah: float | None = None) -> "Log":
    """Work out a log's form, or raise InputError. The capacity helps to tell A from mA."""
    return Log(path, hints or Hints(), capacity_ah)


def _as_table(path: Path, hints: Hints) -> tuple[Table, Hints]:
    """A row for each sample of one pack, whatever the file's own shape."""
    text = Text(path)
    if states.holds_states(text):
        return states.read_states(text, hints), replace(hints, only_rows=None)
    table = Table(path, lambda name: bool(parse_name(name).kind) or hints.mention(name), text)
    mixed.keep_chosen_rows(table, hints)
    return long.pivot(text, table, hints) or (table, hints)


class Log:
    def __init__(self, path: Path, hints: Hints, capacity_ah: float | None) -> None:
        self._table, hints = _as_table(path, hints)
        self._layout = layout = Layout(self._table, hints, capacity_ah)
        self._hints, self._capacity_ah = hints, capacity_ah
        self._newest_first = timeline.is_newest_first(self._table, layout.time)
        decimal = (layout.currents or layout.cells)[0].decimal
        self._exported = ExportedColumns(self._table.names, len(layout.cells), decimal)
        usual = self._table.format.discharge_is_positive
        self._inverted = usual if hints.invert_current is None else hints.invert_current
        self._most_a = _MAX_RATE_C * (capacity_ah or 1000)
        self._counts = [(column.index, column.counts) for column in layout.cells]
        self._are_plain = not any(column.unsigned or column.decimal != "." for column in layout.cells)
        self._start()
        self.path = path
        self.cell_names = tuple(column.name for column in layout.cells)
        self.has_current = bool(layout.currents)
        self.has_soc_ref = layout.soc_ref is not None

    def _start(self) -> None:
        self._faults, self._sign = Faults(), SignCheck(least_a=(self._capacity_ah or 0) / 100)
        self._unread: Counter[int] = Counter()  # by column
        self._samples = 0

    @property
    def units(self) -> dict[str, tuple[str, bool]]:
        """Of the current and a counted time: the unit, and whether the log or the user named it."""
        columns = self._layout.currents[:1]
        if isinstance(form := self._layout.time.form, Column) and not self._table.time_description:
            columns.append(form)
        return {column.quantity: (column.unit, column.named) for column in columns}

    @property
    def sign_looks_reversed(self) -> bool:
        return self._sign.looks_reversed and not self._sign.looks_unsigned

    @property
    def other_sign(self) -> str:
        """The option that turns the current round."""
        return "--no-invert-current" if self._inverted else "--invert-current"

    @property
    def progress(self) -> float:
        """How much of the file `rows` has read, from 0 to 1."""
        return self._table.position / self._table.size

    def describe(self) -> list[str]:
        """The columns and units that were taken, a line for each quantity; then a known format."""
        layout, table = self._layout, self._table
        time = " and ".join(repr(layout.columns.label(index)) for index in layout.time.indexes)
        how = table.time_description or layout.time.description
        if self._newest_first:
            how += ", newest first"
        if layout.direction:
            sign = f", with its sign from {layout.direction.name!r}"
        elif len(layout.currents) == 1:
            sign = f", {'negative' if self._inverted else 'positive'} charges"
        elif layout.currents:
            sign = ", charge and discharge"
        else:
            sign = ""
        on_board = [column for name, column in layout.temperatures.items() if is_on_board(name)]
        on_cells = [column for column in layout.temperatures.values() if column not in on_board]
        return [
            f"time         {time} {how}",
            f"current      {_listed(layout.currents)}{sign}",
            f"cells        {len(layout.cells)}: {_listed(layout.cells)}",
            f"temperature  {_listed(on_cells)}{f'; on the board, {_listed(on_board)}' if on_board else ''}",
            *([f"format       {table.format.name}"] if table.format.name else []),
        ]

    def rows(self) -> Iterator[LogRow]:
        """Every sample, oldest first. Each call starts again."""
        layout, width = self._layout, self._table.width
        self._start()
        timed = timeline.backwards(self._timed()) if self._newest_first else self._timed()
        if layout.time.tick_s:
            timed = timeline.spread(timed, layout.time.tick_s)
        usable = False
        for time_s, line, fields in timeline.in_order(timed, layout.time, self._faults.note):
            if len(fields) < width:
                fields += [""] * (width - len(fields))
            cells_v = self._cells(fields, line)
            current_a = self._current(fields, line)
            temperatures_c = {
                name: self._value(column, fields, line, *_TEMPERATURE_C)
                for name, column in layout.temperatures.items()
            }
            soc_ref = self._value(layout.soc_ref, fields, line, -1, 2) if layout.soc_ref else None
            self._sign.add(time_s, current_a, cells_v[0])
            self._samples += 1
            usable = usable or None not in cells_v
            yield LogRow(
                line, time_s, current_a, cells_v, temperatures_c, soc_ref, self._exported.read(fields)
            )
        if not usable:
            found = "".join(f"\n  {each}" for each in (*self.describe(), *self.warnings()))
            raise self._table.error(
                0, f"no row has a time and every cell's voltage. See --time-format and --cell-columns.{found}"
            )

    def warnings(self) -> list[str]:
        """What was left out, was assumed or looks wrong. Complete once `rows` has run to its end."""
        return [*self._layout.notes, *self._faults.lines(), *self._on_spare_inputs(), *self._on_sign()]

    def _on_spare_inputs(self) -> Iterator[str]:
        """An open input may float through a cell's range now and then."""
        cells = self._layout.cells
        rare = [cell for cell in cells if self._unread[cell.index] > 0.8 * self._samples]
        if rare and len(rare) < len(cells):
            others = [cell.index for cell in cells if cell not in rare]
            yield (
                f"{', '.join(repr(cell.name) for cell in rare[:4])}: no voltage in most rows. To leave "
                f"out a spare input, add {self._layout.columns.option('--cell-columns', others)}."
            )

    def _on_sign(self) -> Iterator[str]:
        layout, given = self._layout, self._hints.invert_current
        is_known = given is not None or self._table.format.knows_sign or layout.direction
        is_assumed = len(layout.currents) == 1 and not is_known
        if self._sign.looks_unsigned:
            yield (
                "the current seems to have no sign: the voltage both rises and falls when it starts. "
                "To go by rested voltages alone, add --current-column none."
            )
        elif self._sign.looks_reversed:
            is_optional = given and not self._table.format.discharge_is_positive
            fix = "without --invert-current" if is_optional else f"with {self.other_sign}"
            yield (
                "the current's sign looks reversed: the voltage falls as the pack is said to charge, or "
                f"rises as it discharges. Run again {fix}."
            )
        elif self._sign.is_unproven and is_assumed:
            yield (
                "the voltages move too little to show the current's sign, and positive is taken to "
                "charge. Say which with --no-invert-current or, if it discharges, --invert-current."
            )

    def _timed(self) -> Iterator[timeline.Timed]:
        table, time, note = self._table, self._layout.time, self._faults.note
        for line, fields in table.rows(note):
            time_s = time.read(fields)
            if not abs(time_s) < 1e12:
                if table.is_other_header(fields):
                    raise table.error(line, "starts a table with other columns. Split the log at this line.")
                fault = (
                    "repeated headers skipped" if table.is_header(fields) else "lines without a time skipped"
                )
            elif fields[0].strip(" :").lower() in _TOTALS:
                fault = "rows of totals skipped"
            elif len(fields) > table.width:
                fault = "rows with too many fields skipped"
            else:
                yield time_s, line, fields
                continue
            note(fault, line, table.separator.join(fields))

    def _cells(self, fields: list[str], line: int) -> tuple[float | None, ...]:
        low, high = CELL_V
        if self._are_plain:  # most of a log is such numbers, so they take the short way
            try:
                volts = [
                    v for index, counts in self._counts if low < (v := float(fields[index]) / counts) < high
                ]
            except ValueError:
                pass
            else:
                if len(volts) == len(self._counts):
                    return tuple(volts)
        return tuple([self._value(column, fields, line, low, high) for column in self._layout.cells])

    def _current(self, fields: list[str], line: int) -> float | None:
        layout, most_a = self._layout, self._most_a
        if not layout.currents:
            return None
        current_a = self._value(layout.currents[0], fields, line, -most_a, most_a)
        if len(layout.currents) == 2:
            discharge_a = self._value(layout.currents[1], fields, line, -most_a, most_a)
            if current_a is not None or discharge_a is not None:
                current_a = abs(current_a or 0.0) - abs(discharge_a or 0.0)
        if current_a is None:
            return None
        is_turned = layout.direction.is_discharge(fields) if layout.direction else self._inverted
        return 0.0 - current_a if is_turned else current_a + 0.0  # never -0.0

    def _value(self, column: Column, fields: list[str], line: int, low: float, high: float) -> float | None:
        text = fields[column.index]
        value = column.read(text)
        if low < value < high:
            return value
        problem = "impossible" if math.isfinite(value) else "unreadable" if text.strip() else "empty"
        self._faults.note(f"{problem} {column.quantity} values", line, text.strip() or column.name)
        self._unread[column.index] += 1
        return None


def _listed(columns: list[Column]) -> str:
    if not columns:
        return "none"
    names = [repr(column.name) for column in columns]
    units = dict.fromkeys(
        re.sub(r"(?<=\d)(?=[^\d.])", " ", c.unit).replace("C", "°C").replace("F", "°F") for c in columns
    )
    assumed = any(not column.named and column.quantity != "voltage" for column in columns)
    shown = names if len(names) <= 4 else [*names[:2], "...", names[-1]]
    return f"{', '.join(shown)} in {' and '.join(units)}{' (assumed)' if assumed else ''}"
