"""Which columns of a table are the time, the current, the cells and the temperatures, and in what units."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import pairwise
from statistics import median_low

from bmsd.errors import InputError

from . import timeline
from .names import UNITS, Kind, parse_name
from .numbers import Column, decimal_in, unit_in
from .table import Table

CELL_V = (0.5, 5.5)  # outside this, a value is not a lithium cell's voltage
NONE = "none"


@dataclass(frozen=True, slots=True)
class Hints:
    """What the user says of a log; the rest is worked out. Columns go by name, pattern, number or range."""

    time_column: str | None = None
    current_column: str | None = None  # or "none"
    cell_columns: str | None = None  # with commas between them, in series order
    temperature_columns: str | None = None  # likewise, or "none"
    time_unit: str | None = None  # the units are those of names.UNITS
    time_format: str | None = None
    current_unit: str | None = None
    voltage_unit: str | None = None
    temperature_unit: str | None = None
    decimal: str | None = None  # "." or ","
    invert_current: bool = False  # the log counts discharge as positive

    def mention(self, name: str) -> bool:
        given = (self.time_column, self.current_column, self.cell_columns, self.temperature_columns)
        return any(_matches(name, part) for each in given if each for part in (each, *each.split(",")))


class Layout:
    def __init__(self, table: Table, hints: Hints, capacity_ah: float | None) -> None:
        self._table, self._hints = table, hints
        self._names = [parse_name(name) for name in table.names]
        self._decimal: str | None = hints.decimal
        self.notes: list[str] = []
        self._refuse_split_decimals()
        self.cells = self._cells()
        self.time = self._time()
        self.currents = self._currents(capacity_ah)  # none, one, or one for charge and one for discharge
        self.temperatures = self._temperatures()
        self.soc_ref = self._soc_ref()

    def _cells(self) -> list[Column]:
        if self._hints.cell_columns:
            return self._in_volts(self._chosen(self._hints.cell_columns, "--cell-columns"))
        families: dict[tuple[str, ...], list[int]] = {}
        for index in sorted(self._of_kind("cell"), key=lambda index: self._names[index].numbers):
            families.setdefault(self._names[index].family, []).append(index)
        sets = [each for each in families.values() if self._volt_unit(each)]
        sets = [each for each in sets if self._names[each[0]].says_cell] or sets
        numbers = [self._names[index].numbers for each in sets for index in each]
        if len(sets) > 1 and len(set(numbers)) == len(numbers):  # one set, spelled in several ways
            sets = [sorted((i for each in sets for i in each), key=lambda index: self._names[index].numbers)]
        if not sets and not any(self._names[each[0]].says_cell for each in families.values()):
            sets = [[index] for index in self._of_kind("voltage") if self._volt_unit([index])]
        if not sets:
            raise self._missing("column holds a cell's voltage in V or mV", "--cell-columns")
        first = self._plainest([each[0] for each in sets], "the cells", "--cell-columns")
        chosen = next(each for each in sets if each[0] == first)
        for a, b in pairwise(chosen):
            low, high = self._names[a].numbers, self._names[b].numbers
            if low == high:
                raise self._either([a, b], "the same cell", "--cell-columns")
            if low[:-1] == high[:-1] and high[-1] - low[-1] > 1:
                self.notes.append(f"there is no column between {self._label(a)!r} and {self._label(b)!r}")
        columns = self._in_volts(chosen)
        unused = self._unused(columns, *CELL_V)
        return [column for column in columns if column not in unused]

    def _volt_unit(self, indexes: list[int]) -> str | None:
        """The unit in which most of the first values, leaving zeros aside, are a cell's voltage."""
        sizes = [
            size for index in indexes[:32] for size in self._values(Column(index, "", "voltage")) if size
        ]
        size = median_low(sizes) if sizes else 0
        return next(
            (u for u, scale in UNITS["voltage"].items() if CELL_V[0] < size * scale < CELL_V[1]), None
        )

    def _in_volts(self, indexes: list[int]) -> list[Column]:
        usual = self._volt_unit(indexes) or "V"
        columns = []
        for index in indexes:
            column = self._column(index, "voltage", self._hints.voltage_unit)
            sizes = [size for size in self._values(replace(column, scale=1)) if size]
            fitting = "mV" if sizes and median_low(sizes) > 100 else "V" if sizes else usual
            if column.unit and column.unit != fitting and self._volt_unit([index]):
                raise self._table.error(
                    self._table.sample[0][0],
                    f"{column.name!r} is said to be in {column.unit}, but holds {median_low(sizes):g}. "
                    f"Use --voltage-unit {fitting}.",
                )
            columns.append(_in(column, column.unit or fitting))
        return columns

    def _time(self) -> timeline.TimeColumn:
        table, hints = self._table, self._hints
        dates = self._of_kind("date")
        if hints.time_column:
            indexes = self._chosen(hints.time_column, "--time-column", most=2)
        else:
            found = [index for index in self._of_kind("time") or dates if table.sampled(index)]
            found = found or [i for i in range(len(self._names)) if timeline.holds_stamps(table, i)][:1]
            if not found:
                raise self._missing("column holds the time", "--time-column")
            # Counted seconds are finer than stamps, and know no summer time.
            indexes = [min(found, key=lambda i: (self._names[i].oddness, not self._names[i].unit("time")))]
            if dates and re.fullmatch(r"[\d:.,]+:[\d:.,]+\s*([ap]m)?", table.sampled(indexes[0])[0], re.I):
                indexes.insert(0, dates[0])
        if hints.time_format or timeline.holds_stamps(table, indexes[-1]):
            return timeline.stamped(table, tuple(indexes), hints.time_format)
        return timeline.counted(table, self._column(indexes[-1], "time", hints.time_unit))

    def _currents(self, capacity_ah: float | None) -> list[Column]:
        if given := self._hints.current_column:
            indexes = [] if given.lower() == NONE else self._chosen(given, "--current-column", most=2)
        else:
            indexes = self._of_kind("current")
            pair = [[i for i in indexes if word in self._names[i].words] for word in ("charge", "discharge")]
            if len(indexes) == 2 and all(len(each) == 1 for each in pair):
                indexes = [pair[0][0], pair[1][0]]
            elif indexes:
                indexes = [self._plainest(indexes, "the current", "--current-column")]
        columns = [self._column(index, "current", self._hints.current_unit) for index in indexes]
        if len(self._unused(columns, -math.inf, math.inf)) == len(columns):
            return []
        return [_in(column, column.unit or self._ampere_unit(column, capacity_ah)) for column in columns]

    def _ampere_unit(self, column: Column, capacity_ah: float | None) -> str:
        """Amperes, unless the pack could not give so many. Milliamperes are whole numbers, as a rule."""
        one_c = capacity_ah or 100.0
        flowing = impossible = high = whole = 0
        example = (0, "")
        for line, text in self._table.column(column.index):
            if (size := abs(column.read(text))) > 0:
                flowing += 1
                impossible += size > 30 * one_c
                whole += size.is_integer()
                if size > 4 * one_c:
                    high, example = high + 1, (line, text)
        if impossible > max(2, flowing / 50) or impossible > flowing / 2:
            self.notes.append(f"{column.name!r} names no unit, and is too large for A; taken as mA")
            return "mA"
        if whole == flowing and high > flowing / 10:
            raise self._table.error(
                example[0],
                f"{column.name!r} names no unit, and {example[1]} may be A or mA. "
                "Say which with --current-unit A or --current-unit mA.",
            )
        return "A"

    def _temperatures(self) -> dict[str, Column]:
        """By a sensor's name as drivers give it: the board's start with `fet`."""
        if given := self._hints.temperature_columns:
            indexes = [] if given.lower() == NONE else self._chosen(given, "--temperature-columns")
        else:
            indexes = self._of_kind("temperature")
            if any(not (self._names[i].ambient or self._names[i].on_board) for i in indexes):
                indexes = [index for index in indexes if not self._names[index].ambient]
        sensors = {}
        for number, index in enumerate(indexes, 1):
            column = self._column(index, "temperature", self._hints.temperature_unit)
            size = median_low(self._values(column) or [0])
            column = _in(column, column.unit or ("K" if 230 < size < 350 and size % 1 else "C"))
            if not self._unused([column], *((220, 400) if column.unit == "K" else (-39.9, 150))):
                sensors[f"{'fet' if self._names[index].on_board and not given else 'ts'}{number}"] = column
        return sensors

    def _soc_ref(self) -> Column | None:
        for index in self._of_kind("soc_ref"):
            column = self._column(index, "", None)
            percent = "pct" in self._names[index].words or max(self._values(column), default=0) > 1.5
            return replace(column, scale=0.01 if percent else 1)
        return None

    def _column(self, index: int, quantity: str, unit: str | None) -> Column:
        texts = self._table.sampled(index)
        unit = unit or unit_in(texts[:5], quantity) or (self._names[index].unit(quantity) if quantity else "")
        return Column(
            index, self._label(index), quantity, self._decimal_of(index, quantity, unit), unit or ""
        )

    def _decimal_of(self, index: int, quantity: str, unit: str | None) -> str:
        """A column's own values decide, then the other columns', then the first value anywhere that does."""
        table = self._table
        marks = Counter(mark for text in table.sampled(index) if (mark := decimal_in(text)) in (".", ","))
        if marks and not self._hints.decimal:
            return str(marks.most_common(1)[0][0])
        if quantity == "voltage" and not self._hints.decimal:  # 3,301 is one voltage, whichever the mark is
            for text in table.sampled(index)[:5]:
                if decimal_in(text) == "?":
                    return "," if ("," in text) != (unit == "mV") else "."
            return "."
        self._decimal = self._decimal or self._decimal_of_file()
        return self._decimal

    def _decimal_of_file(self) -> str:
        table, doubt = self._table, None
        cells = {column.index: column for column in getattr(self, "cells", ())}
        used = [i for i, name in enumerate(self._names) if name.kind or self._hints.mention(table.names[i])]
        for line, fields in table.data():
            for index in used or range(len(fields)):
                mark = decimal_in(fields[index]) if index < len(fields) else None
                if mark == "?" and index in cells and self._names[index].unit("voltage"):
                    return cells[index].decimal
                if mark == "?" and (table.separator != "," or "," in fields[index]):
                    doubt = doubt or (None if index in cells else (line, fields[index].strip()))
                elif mark:
                    return "." if mark == "?" else mark
        if doubt:
            raise table.error(
                doubt[0],
                f"{doubt[1]!r} may have a decimal mark or a thousands separator. "
                "Say which mark is the decimal one with --decimal point or --decimal comma.",
            )
        return "."

    def _refuse_split_decimals(self) -> None:
        table = self._table
        long = [(line, f) for line, f in table.sample if len(f) > len(table.names)]
        split = [line for line, f in long if not any("." in each for each in f)]
        if table.separator == "," and len(split) * 2 > len(table.sample):
            raise table.error(
                split[0],
                f"has more fields than the header's {len(table.names)}. If commas are both the separator and "
                "the decimal mark, save the log with semicolons; if not, name every column.",
            )

    def _unused(self, columns: list[Column], low: float, high: float) -> list[Column]:
        """Those that never hold a value in range, as a logger's spare inputs do not."""
        unused = columns
        scales = {c.index: 1 if c.quantity == "temperature" else c.scale for c in columns}
        for _, fields in self._table.data() if columns else ():
            unused = [
                c
                for c in unused
                if c.index >= len(fields)
                or not low < c.read(fields[c.index]) / c.scale * scales[c.index] < high
            ]
            if not unused:
                return []
        if unused:
            self.notes.append(f"left out for holding no reading: {', '.join(repr(c.name) for c in unused)}")
        return unused

    def _values(self, column: Column) -> list[float]:
        return [
            v for text in self._table.sampled(column.index)[:100] if math.isfinite(v := column.read(text))
        ]

    def _of_kind(self, kind: Kind) -> list[int]:
        return [index for index, name in enumerate(self._names) if name.kind == kind]

    def _label(self, index: int) -> str:
        return self._table.names[index] or f"column {index + 1}"

    def _plainest(self, indexes: list[int], what: str, flag: str) -> int:
        least = min(self._names[index].oddness for index in indexes)
        best = [index for index in indexes if self._names[index].oddness == least]
        if len(best) > 1:
            raise self._either(best, what, flag)
        return best[0]

    def _chosen(self, given: str, flag: str, most: int | None = None) -> list[int]:
        names, indexes = self._table.names, []
        for part in [given] if any(_matches(name, given) for name in names) else given.split(","):
            found = [index for index, name in enumerate(names) if _matches(name, part)]
            found.sort(key=lambda index: self._names[index].numbers)
            if not found and (span := re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part)):
                first, last = int(span[1]) - 1, int(span[2] or span[1]) - 1
                found = list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
            if not found or not all(0 <= index < len(names) for index in found):
                raise self._missing(f"column is {part.strip()!r}", flag)
            indexes += found
        if len(set(indexes)) < len(indexes) or len(indexes) > (most or len(indexes)):
            raise self._table.error(0, f"{flag} {given!r} names a column twice, or too many. Use numbers.")
        return indexes

    def _either(self, indexes: list[int], what: str, flag: str) -> InputError:
        listed = " and ".join(f"{self._label(index)!r} (column {index + 1})" for index in indexes[:4])
        return self._table.error(self._table.header_line, f"{listed} may each be {what}. Choose with {flag}.")

    def _missing(self, what: str, flag: str) -> InputError:
        names = self._table.names
        listed = ", ".join(f"{number} {name!r}" for number, name in enumerate(names[:40], 1))
        listed = f"The columns are {listed}" if any(names) else f"Its {len(names)} columns have no names"
        return self._table.error(
            self._table.header_line,
            f"no {what}. Choose by name or number with {flag}. {listed}{', ...' * (len(names) > 40)}.",
        )


def _matches(name: str, pattern: str) -> bool:
    name, pattern = name.casefold(), pattern.strip().casefold()
    return bool(name) and (
        name == pattern or ("*" in pattern and fnmatchcase(name, pattern.replace("[", "[[]")))
    )


def _in(column: Column, unit: str) -> Column:
    return replace(column, unit=unit, scale=UNITS[column.quantity][unit])
