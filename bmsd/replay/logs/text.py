"""A file as lines of text, whatever its encoding, and as often as they are wanted."""

import io
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bmsd.errors import InputError
from bmsd.settings.files import encoding_of

__all__ = ["MAX_LINE", "Text"]

MAX_LINE = 1 << 18  # characters
_PACKED = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed. Unpack it, or pipe it in: zcat LOG | bmsd replay /dev/stdin",
    b"SQLite format": "a database. `bmsd export` writes its history as CSV",
}


class Text:
    def __init__(self, path: Path) -> None:
        self.path = self._source = path
        self.position = 0  # bytes read by the latest pass
        try:
            self._open()
            self.size = self._source.stat().st_size
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}:{line}: {message}" if line else f"{self.path}: {message}")

    def lines(self, longest: int = MAX_LINE, *, unquote: bool = True) -> Iterator[tuple[int, str]]:
        with self._source.open("rb") as file:
            errors = "surrogateescape" if self._encoding == "utf-8-sig" else "replace"
            text = io.TextIOWrapper(file, self._encoding, errors)
            for number, line in enumerate(iter(partial(text.readline, longest + 1), ""), 1):
                if len(line) > longest:
                    problem = f"is longer than the limit of {longest} characters"
                    if self.is_array:
                        problem += ". Give each state a line of its own, as jq -c '.[]' does."
                    raise self.error(number, problem)
                if not number % 256:
                    self.position = file.tell()
                # Drop a power cut's NULs, DOS's end-of-file mark, and joined files' byte-order marks.
                line = (line if line.isascii() else _plain(line)).strip("\n\0\x1a\ufeff")
                yield number, (_unquoted(line) if unquote and line.startswith('"') else line)

    def _open(self) -> None:
        with self.path.open("rb") as file:
            head = file.read(4096)
            for magic, what in _PACKED.items():
                if head.startswith(magic):
                    raise self.error(0, f"is {what}.")
            if not head:
                raise self.error(0, "is empty")
            self._encoding = encoding_of(head)
            text = head.decode(self._encoding, errors="replace")
            if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:400])) > 20:
                raise self.error(0, "is not text. Export the log as CSV.")
            self.is_array = bool(re.match(r"\s*\[\s*\{", text))  # of JSON objects
            self.is_json = self.is_array or text.lstrip()[:2] in ('{"', "{\n", "[\n", "{\r", "[\r")
            if not self.path.is_file():  # a pipe can be read only once
                self._copy = tempfile.NamedTemporaryFile()  # noqa: SIM115  (it lives as long as the text)
                self._copy.write(head)
                shutil.copyfileobj(file, self._copy)
                self._copy.flush()
                self._source = Path(self._copy.name)


def _plain(line: str) -> str:
    """What is not UTF-8 is read as Windows' code page. Only names and unit signs can depend on it."""
    try:
        line.encode()
    except UnicodeEncodeError:
        line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return unicodedata.normalize("NFKC", line.replace("º", "°"))  # full-width digits, no-break spaces, ℃


def _unquoted(line: str) -> str:
    """A spreadsheet that did not know the separator saves each whole line as one quoted field."""
    field = line.rstrip(",;\t ")
    inside = field[1:-1]
    if field.endswith('"') and '"' not in inside.replace('""', ""):
        return inside.replace('""', '"')
    return line
