"""Rows that do not belong to the log: those of other packs, and records of another kind."""

import re
import shlex
from collections.abc import Iterable
from itertools import pairwise

from bmsd.errors import InputError

from .cells import CELL_V
from .columns import Columns, Hints
from .numbers import Column
from .table import Table, field_at
from .text import Text

__all__ = ["keep_chosen_rows", "refuse_several_packs", "several_packs", "skip_other_kinds"]

_FLAG = "--only-rows"
_SOURCES = frozenset(
    (
        "pack",
        "battery",
        "bms",
        "device",
        "module",
        "string",
        "channel",
        "address",
        "addr",
        "topic",
        "host",
        "sensor",
    )
)
_LABELS = frozenset(("id", "name", "no", "number", "nr", "index", "serial"))
_KINDS = frozenset(("type", "kind", "record", "msg", "message", "frame", "packet", "mode", "id"))
_MOST_PACKS = 64
_TAG_COLUMNS = 3  # a record's kind stands at its start
_MOST_TAGS = 4


def keep_chosen_rows(table: Table, hints: Hints) -> None:
    if not hints.only_rows:
        return
    name, equals, value = hints.only_rows.partition("=")
    if not equals:
        raise table.error(0, f"{_FLAG} takes a column and a value, as in {_FLAG} pack=shed.")
    index, wanted = Columns(table, hints).chosen(name, _FLAG, most=1)[0], value.strip().casefold()
    if not any(field_at(fields, index).casefold() == wanted for _, fields in table.data()):
        seen = list(dict.fromkeys(table.sampled(index)))
        raise table.error(0, f"no row has {value!r} under {name!r}. Choose with {_options(name, seen)}.")
    table.keep(lambda fields: field_at(fields, index).casefold() == wanted, "")


def refuse_several_packs(table: Table, columns: Columns) -> None:
    """A column that names the pack, and keeps changing between a few values."""
    for index, name in enumerate(columns.names):
        words = set(name.words)
        if not (words and words <= _SOURCES | _LABELS):
            continue
        texts = table.sampled(index)
        if table.format.row:  # one channel's rows may start long after the other's
            first = (fields[0].strip() for _, fields in table.rows())
            texts = list(dict.fromkeys(text for text in first if re.fullmatch(r"\$\d", text)))
            is_mixed = len(texts) > 1
        else:
            changes, different = sum(1 for a, b in pairwise(texts) if a != b), len(set(texts))
            is_mixed = changes >= max(2 * different - 1, len(texts) / 4) and 1 < different <= _MOST_PACKS
            is_mixed = is_mixed and all(map(_is_label, texts))
        if is_mixed:
            raise several_packs(table, columns.label(index), dict.fromkeys(texts))


def several_packs(table: Table | Text, column: str, values: Iterable[str]) -> InputError:
    return table.error(0, f"holds the rows of several packs. Choose one with {_options(column, values)}.")


def skip_other_kinds(table: Table, columns: Columns, cells: list[Column]) -> None:
    """A row is of another kind if it lacks the cells, and starts as no row that has them does."""

    def is_sample(fields: list[str]) -> bool:
        read = [CELL_V[0] < cell.read(field_at(fields, cell.index)) < CELL_V[1] for cell in cells]
        return all(read) or (any(read) and len(fields) >= usual_width)

    usual_width = sorted(len(fields) for _, fields in table.sample)[len(table.sample) // 2]
    samples = [fields for _, fields in table.sample if is_sample(fields)]
    tags = {}
    for index, name in enumerate(columns.names[:_TAG_COLUMNS]):
        values = {field_at(fields, index) for fields in samples}
        is_text = all(any(map(str.isalpha, value)) for value in values)
        is_tag = (is_text or set(name.words) <= _KINDS) and all(cell.index != index for cell in cells)
        if is_tag and not name.kind and 0 < len(values) <= min(_MOST_TAGS, len(samples) // 3):
            tags[index] = values

    def belongs(fields: list[str]) -> bool:
        for index, values in tags.items():
            if field_at(fields, index) not in values:
                return is_sample(fields) or table.is_header(fields) or table.is_other_header(fields)
        return True

    if tags:
        table.keep(belongs, "rows of another kind skipped")


def _is_label(text: str) -> bool:
    """A name or a small address; `pack` may also be the pack's voltage, and `battery` its charge."""
    return any(map(str.isalpha, text)) or (text.isdecimal() and len(text) < 3 and int(text) <= 16)


def _options(column: str, values: Iterable[str]) -> str:
    return " or ".join(f"{_FLAG} {shlex.quote(f'{column}={value[:100]}')}" for value in list(values)[:8])
