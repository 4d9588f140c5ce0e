"""A text file as a table: its encoding, its separator, its header and its rows of fields."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice, pairwise, zip_longest
from pathlib import Path

from bmsd.errors import InputError

from . import formats
from .names import UNIT_OF
from .text import MAX_LINE as MAX_LINE
from .text import Text
from .wrapped import Wrapping, unwrap

MAX_COLUMNS = 8192
MAX_TITLE_LINES = 500
_SEPARATORS = ("\t", ";", ",", "|", "  ", " ")  # two spaces: aligned columns, whose names may hold one
_VALUE = re.compile(r"""[\s="'(+−-]*[.,]?\d[^a-z]*(e[+-]?\d+|t[\d:.,+-]+z?|[a-z]{1,3})?["\s]*$""", re.I)
_WORDY_STAMP = re.compile(  # 14 Mar 2026 09:00, or Sat, March 14, 2026 9:00 AM
    r"([a-z]{3,9},? )?(\d\d?\.?[ -][a-z]{3,9}\.?|[a-z]{3,9}\.? \d\d?)[ ,-]+\d{2,4}\b.*\d:\d\d", re.I
)
_MOST_QUOTED = 50  # lines that are searched for a header in quotes
_LOG = (
    "A log is a line of names, such as time_s,current_a,cell_1_v,cell_2_v, "
    "and under it a row for each sample."
)
_UNIT = re.compile(r"[\[(]?([^\d\s]{0,8}|(?:0\.0*1|100?) ?[^\d\s]{1,4})[\])]?")

Note = Callable[[str, int, str], None]  # takes a kind of fault, its line and its text
Fields = tuple[int, list[str]]  # a line's number and its fields


class Table:
    """Each `rows()` reads the file anew, so that any question can be put to all of it in constant memory."""

    def __init__(
        self, path: Path, is_known: Callable[[str], bool], text: Text | None = None, *, expected: str = _LOG
    ) -> None:
        """`expected` tells the user what the file should have looked like."""
        self._text = text or Text(path)
        if self._text.is_json:
            raise self.error(0, f"is JSON. Export it as CSV. {expected}")
        self._wrapping = _find_wrapping(self._text, is_known)
        self.format = formats.UNKNOWN
        self.separator, self.header_line, self.names = self._find_header(is_known, expected)
        if len(self.names) > MAX_COLUMNS:
            raise self.error(self.header_line, f"has more columns than the limit of {MAX_COLUMNS}")
        self._skip = self.header_line
        self._start()
        if self._join_units():
            self._take_sample()
        if self.format.other_rows:
            name, value = self.format.other_rows
            index = self.names.index(name)
            self.keep(lambda fields: field_at(fields, index) != value, "")
        if self.format.row:  # the first row may have been cut short
            self.width = Counter(len(fields) for _, fields in self.sample).most_common(1)[0][0]
            self.names = self.format.names_for(self.width)

    def _start(self) -> None:
        self.path, self.size = self._text.path, self._text.size
        self.device = ""  # a start of names that says nothing of what they measure
        self.time_description = ""  # of the time's own column, if this table was made of another
        self.notes: list[str] = []
        self._header = [name.casefold() for name in self.names]
        self._filters: list[tuple[Callable[[list[str]], bool], str]] = []
        self._take_sample()

    def _take_sample(self) -> None:
        self.sample = list(islice(self.data(), max(20, min(500, 20_000 // len(self.names)))))
        if not self.sample:
            raise self.error(self.header_line, "there are no rows of numbers under this header")
        self.width = max(len(self.names), Counter(len(f) for _, f in self.sample).most_common(1)[0][0])
        self._late: dict[int, list[str]] | None = None

    @property
    def position(self) -> int:
        """The bytes read by the latest pass."""
        return self._text.position

    def error(self, line: int, message: str) -> InputError:
        return self._text.error(line, message)

    def keep(self, is_wanted: Callable[[list[str]], bool], fault: str) -> None:
        """From now on, other rows are passed over. They count as this fault, unless it is empty."""
        self._filters.append((is_wanted, fault))
        self._take_sample()

    def rows(self, note: Note | None = None) -> Iterator[Fields]:
        """Every line under the header that is not blank."""
        return self._filtered(note) if self._filters else self._all_rows()

    def _filtered(self, note: Note | None) -> Iterator[Fields]:
        for line, fields in self._all_rows():
            for is_wanted, fault in self._filters:
                if not is_wanted(fields):
                    if note and fault:
                        note(fault, line, self.separator.join(fields))
                    break
            else:
                yield line, fields

    def _lines(self) -> Iterator[tuple[int, str]]:
        return self._wrapping.lines(self._text) if self._wrapping else self._text.lines()

    def _all_rows(self) -> Iterator[Fields]:
        separator = self.separator
        for number, line in islice(self._lines(), self._skip, None):
            if fields := _split(line, separator):
                yield number, fields

    def data(self) -> Iterator[Fields]:
        """The rows that are more than text."""
        return (row for row in self.rows() if _is_data(row[1]))

    def column(self, index: int) -> Iterator[tuple[int, str]]:
        return ((line, f[index].strip()) for line, f in self.data() if index < len(f) <= self.width)

    def sampled(self, index: int) -> list[str]:
        """A column's first values; from further down if it starts empty."""
        first = [text for _, f in self.sample if index < len(f) and (text := f[index].strip())]
        if first or index >= len(self.names):
            return first
        if self._late is None:
            self._late = self._find_late()
        return self._late[index]

    def _find_late(self) -> dict[int, list[str]]:
        """One pass serves all the columns that start empty."""
        filled = {index for _, fields in self.sample for index, text in enumerate(fields) if text.strip()}
        late: dict[int, list[str]] = {index: [] for index in range(len(self.names)) if index not in filled}
        wanted = list(late)
        for _, fields in self.data():
            for index in wanted:
                if index < len(fields) <= self.width and (text := fields[index].strip()):
                    late[index].append(text)
            if not (wanted := [index for index in wanted if len(late[index]) < 20]):
                break
        return late

    def is_header(self, fields: list[str]) -> bool:
        return [_name(field).casefold() for field in fields] == self._header

    def is_other_header(self, fields: list[str]) -> bool:
        """Our names, moved about or added to. A header that was merely cut short is none."""
        names = [_name(field).casefold() for field in fields]
        shared = set(names).intersection(filter(None, self._header))
        return len(shared) * 2 > len(self._header) and names[:-1] != self._header[: len(names) - 1]

    def _find_header(self, is_known: Callable[[str], bool], expected: str) -> tuple[str, int, list[str]]:
        """Of the lines of text with numbers close under them, the one with the most names that we know."""
        best: tuple[tuple[bool, int, int], str, int, list[str]] | None = None
        texts: dict[str, list[Fields]] = {separator: [] for separator in _SEPARATORS}
        runs = dict.fromkeys(_SEPARATORS, 0)
        number = 0
        for number, line in islice(self._lines(), MAX_TITLE_LINES + 5):
            for separator in _SEPARATORS:
                if not (fields := _split(line, separator)):
                    continue
                if separator[0] != " " and (header := self._known_header(number, fields)):
                    return separator, *header
                if not _is_data(fields, least=0.6 if separator == " " else 0.25):
                    texts[separator] = [*texts[separator][-9:], (number, fields)]
                    runs[separator] = 0
                    continue
                runs[separator] += 1
                for above, names in [*texts[separator], (number - 1, [""] * len(fields))]:
                    names = [_name(name) for name in names]
                    fits, spaced = len(names) == len(fields), separator[0] == " "
                    if len(names) >= 2 and (fits or not spaced):
                        known = _count_known(names, is_known)
                        if not fits and _is_title(names, known, len(fields)):
                            continue
                        score = (known >= 2 and not spaced, known, len(fields) if fits else 0)
                        if best is None or score > best[0]:
                            best = (score, separator, above, names)
                texts[separator] = []
            if best and best[0][1] >= 2 and runs[best[1]] >= 10:
                break
        if best is None:
            where = f"in its first {MAX_TITLE_LINES} lines" if number > MAX_TITLE_LINES else "side by side"
            raise self.error(0, f"has no rows of numbers {where}. {expected}")
        return best[1:]

    def _known_header(self, line: int, fields: list[str]) -> tuple[int, list[str]] | None:
        """The header's line and names, if these fields show the format."""
        if not 2 < len(fields) <= MAX_COLUMNS:
            return None
        if known := formats.by_row(fields):
            self.format = known
            return line - 1, known.names_for(len(fields))
        if _is_data(fields):
            return None
        names = [_name(field) for field in fields]
        if known := formats.by_header(names):
            self.format = known
            return line, names
        return None

    def _join_units(self) -> bool:
        """Some tools put the units on a line of their own."""
        number, fields = next(self.rows())
        if not any(field.strip(" []()").lower() in ("v", "mv") for field in fields) or _is_data(fields, 0.6):
            return False
        units = [_UNIT.fullmatch(field.strip()) for field in fields]
        if not all(units) and _is_data(fields):  # a long log's row, with its unit
            return False
        pairs = zip_longest(self.names, units[: len(self.names)])
        self.names = [f"{n} [{u[1].rstrip('])')}]" if u and u[1] else n for n, u in pairs]
        self._skip = number
        return True


def field_at(fields: list[str], index: int) -> str:
    return fields[index].strip() if index < len(fields) else ""


def _count_known(names: list[str], is_known: Callable[[str], bool]) -> int:
    """Nothing but units counts as two at most, or a line of them would outweigh the names above it."""
    known = [name for name in names[:MAX_COLUMNS] if is_known(name)]
    are_units = all(name.lower().strip("[]()°") in UNIT_OF for name in known)
    return min(len(known), 2) if are_units else len(known)


def _find_wrapping(text: Text, is_known: Callable[[str], bool]) -> Wrapping | None:
    """A header within one quoted field, a row of its width within another, and columns outside them."""
    lines = (line for _, line in islice(text.lines(unquote=False), MAX_TITLE_LINES) if '"' in line)
    quoted = list(filter(None, map(unwrap, islice(lines, _MOST_QUOTED))))
    if not any(field.strip() for before, _, after in quoted for field in (*before, *after)):
        return None
    for separator in "\t;,|":
        held = [_split(inside, separator) for _, inside, _ in quoted]
        for place, (names, below) in enumerate(pairwise(held)):
            if len(names) < 2 or _is_data(names):
                continue
            before, inside, after = quoted[place]
            if _count_known(names, is_known) <= max(1, _count_known(before + after, is_known)):
                continue
            if len(names) == 2 and (":" in "".join(below) or names[1].strip().lower() in UNIT_OF):
                continue  # one column, named "Date, Time" or "Time, s"
            if any(len(row) == len(names) and _is_data(row) for row in held[place + 1 : place + 4]):
                return Wrapping(separator, len(inside.split(separator)))
    return None


def _is_title(names: list[str], known: int, width: int) -> bool:
    """Of a line that does not fit the rows. `Model:4010; Firmware:V2.1` names no columns."""
    return not known or (2 * len(names) <= width and any(re.search(r"^[^(\[]*[:=]", name) for name in names))


def _split(line: str, separator: str) -> list[str]:
    """A line's fields without the empty ones at its end. A stray quote spoils one line, never the rest."""
    if separator == "  ":
        fields = re.split(r"\s{2,}", line.strip())
    elif '"' in line:
        try:
            fields = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            fields = [line]
    else:
        fields = line.split(None if separator == " " else separator)
    while fields and not fields[-1].strip():
        fields.pop()
    return fields


def _name(field: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in field[:200]).strip("#' ").split())


def _is_data(fields: list[str], least: float = 0.25) -> bool:
    filled = [text[:64] for field in fields[:40] if (text := field.strip())]
    wanted = max(2, least * len(filled))
    for text in filled:
        if _VALUE.match(text):
            wanted -= 1
            if wanted <= 0:
                return True
    return wanted <= 1 and any(_WORDY_STAMP.match(text) for text in filled)
