"""Whole lines in quotes, beside which someone has added columns in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from .text import Text

__all__ = ["Wrapping", "unwrap"]

_LINE = re.compile(r'(?:([^"]*)([,;\t]))?"((?:[^"]|"")*+)"(?:([,;\t])(.*))?')


def unwrap(line: str) -> tuple[list[str], str, list[str]] | None:
    """The fields before a line's first quoted one, what that one holds, and the fields after it."""
    if not (match := _LINE.fullmatch(line.rstrip(" "))):
        return None
    before = match[1].split(match[2]) if match[2] else []
    return before, match[3].replace('""', '"'), _fields(match[5], match[4]) if match[4] else []


@dataclass(frozen=True, slots=True)
class Wrapping:
    separator: str  # within the quotes
    width: int  # the fields within them

    def lines(self, text: Text) -> Iterator[tuple[int, str]]:
        """As if the added columns had been the logger's own."""
        return ((number, self._flat(line)) for number, line in text.lines(unquote=False))

    def _flat(self, line: str) -> str:
        if not (parts := unwrap(line)):
            return line
        before, inside, after = parts
        own = _fields(inside, self.separator)
        own += [""] * (self.width - len(own))  # so that an added value never moves into a short row
        flat = io.StringIO()
        csv.writer(flat, delimiter=self.separator, lineterminator="").writerow([*before, *own, *after])
        return flat.getvalue()


def _fields(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
