"""The text of a trace: how a line is written, and how a file is read and checked."""

import binascii
import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import BaudError, BusyError, DriverError, LinkError, WrongChipError

TITLE = "# bmsd bus trace, format"
FORMAT = 1
MAX_LINE = 1 << 15  # characters; the longest read is 4096 bytes
MAX_MIB = 1024
MAX_MESSAGE = 500  # characters of an error's
EDITED = "----"  # in place of the checksum of a line that was changed on purpose
EVERY_BUS = "*"
NOTHING = "-"

_ERRORS = {
    kind.__name__.lower(): kind for kind in (LinkError, BusyError, BaudError, WrongChipError, DriverError)
}
_BYTES = r"(?:(?:[0-9a-f]{2})+|-)"
_NUMBER = r"-?\d{1,15}(?:\.\d{1,9})?"
_ARGUMENTS = {
    call: re.compile(pattern, re.ASCII)
    for call, pattern in {
        "bus": r"(?:i2c|uart) .+",
        "open": r"(?:[0-9a-f]{2})?",
        "close": "",
        "transfer": rf"[0-9a-f]{{2}} {_BYTES} \d{{1,4}}",
        "attribute": r"\w{1,64}",
        "baud": r"\d{1,9}",
        "pulse": _NUMBER,
        "write": _BYTES,
        "read": _NUMBER,
        "discard": "",
        "host": rf"open|close|errors|read {_NUMBER}|bleed [0-9a-f]+|(?:gate|renews) [01]|"
        rf"verdict [01-](?: {_NUMBER})*",
        "lost": r"\d{1,15}",
        "end": r"stopped|full",
    }.items()
}
_LINE = re.compile(r"(\d{1,15}) ([0-9a-f]{4}|-{4}) ((\d{1,15}(?:\.\d{1,9})?) (\S+) (\w+)(.*))", re.I | re.A)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (b"#\0", "utf-16-le"),
    (b"\0#", "utf-16-be"),
)


class TraceError(Exception):
    """A trace cannot be written, read or played. It is no `DriverError`, so that no driver retries it."""


@dataclass(frozen=True, slots=True)
class Entry:
    """One line of a trace."""

    line: int
    time_s: float
    bus: str
    call: str
    arguments: str
    reply: bytes = b""
    error: tuple[type[DriverError], str] | None = None

    @property
    def request(self) -> str:
        return f"{self.call} {self.arguments}".rstrip()


def hex_of(data: bytes) -> str:
    return data.hex() or NOTHING


def plain(text: str) -> str:
    """Other people's text as ASCII on one line."""
    return " ".join(text.split()).encode("unicode_escape").decode()[:MAX_MESSAGE].rstrip()


def failure(error: Exception) -> str:
    kind = next((kind for kind in _ERRORS.values() if isinstance(error, kind)), DriverError)
    return f"! {kind.__name__} {plain(str(error))}".rstrip()


def format_line(number: int, time_s: float, bus: str, text: str) -> str:
    body = f"{time_s:.6f} {bus} {text}"
    return f"{number} {_checksum(body)} {body}\n"


def _checksum(body: str) -> str:
    return f"{binascii.crc_hqx(body.lower().encode(), 0xFFFF):04x}"


def read_entries(path: Path) -> Iterator[Entry]:
    """Raises TraceError at the first line that is damaged, missing or out of place."""
    has_title, due = False, 1
    for line, text in _lines(path):
        try:
            if not has_title:
                _check_title(text)
                has_title = True
            elif not text.startswith("#"):
                yield _parse(line, text, due)
                due += 1
        except ValueError as error:
            raise TraceError(f"{path}:{line}: {error}") from None
    if not has_title:
        raise TraceError(f"{path}: is empty")


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Those that are not blank, with single spaces."""
    try:
        with path.open("rb") as raw:
            if path.stat().st_size > MAX_MIB << 20:
                raise TraceError(f"{path}: is larger than a trace can be, {MAX_MIB} MiB")
            head = raw.peek(4)
            encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
            with io.TextIOWrapper(raw, encoding, errors="replace") as file:
                for line, text in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
                    if len(text) == MAX_LINE:
                        raise TraceError(f"{path}:{line}: is longer than the limit of {MAX_LINE} characters")
                    if words := text.strip("\x1a\ufeff").split():
                        yield line, " ".join(words)
    except OSError as error:
        raise TraceError(f"{path}: cannot be read: {error.strerror}") from error


def _check_title(text: str) -> None:
    version = text[len(TITLE) :].strip()
    if not (text.lower().startswith(TITLE) and version.isdecimal()):
        raise ValueError(f"this is no bus trace, which would begin with `{TITLE} {FORMAT}`")
    if version != str(FORMAT):
        raise ValueError(f"is of format {version!r:.20}, and this bmsd reads format {FORMAT}. Upgrade it.")


def _parse(line: int, text: str, due: int) -> Entry:
    if not (match := _LINE.fullmatch(text)):
        raise ValueError(f"{text!r:.60} is not `NUMBER CHECKSUM TIME BUS CALL`. Delete it and all below.")
    number, checksum, body, time_s, bus, call, rest = match.groups()
    if checksum.lower() not in (EDITED, _checksum(body)):
        raise ValueError(
            "was changed or cut short, and fails its checksum. Delete it and all below; "
            f"or, if the change is meant, write {EDITED} for {checksum}."
        )
    if int(number) != due:
        raise ValueError(f"is entry {number}, where {due} is due. Lines are missing, repeated or moved.")
    call = call.lower()
    if call not in _ARGUMENTS:
        raise ValueError(f"{call!r:.20} is not one of {', '.join(_ARGUMENTS)}")
    if call == "bus":
        arguments, failed, answer = rest, "", ""
    else:
        rest, _, failed = rest.partition(" ! ")
        arguments, _, answer = rest.lower().partition(" = ")
    arguments = arguments.strip()
    if not _ARGUMENTS[call].fullmatch(arguments.lower()):
        raise ValueError(f"{arguments!r:.60} is not what `{call}` takes")
    if not failed:
        return Entry(line, float(time_s), bus, call, arguments, _reply(call, arguments, answer))
    kind, _, message = failed.partition(" ")
    if kind.lower() not in _ERRORS:
        raise ValueError(f"{kind!r:.30} is not an error that a bus raises")
    return Entry(line, float(time_s), bus, call, arguments, error=(_ERRORS[kind.lower()], message))


def _reply(call: str, arguments: str, answer: str) -> bytes:
    if call not in ("transfer", "read", "attribute"):
        if answer:
            raise ValueError(f"`{call}` has no reply")
        return b""
    if not re.fullmatch(_BYTES, answer):
        raise ValueError(f"the reply {answer!r:.40} is not whole bytes in hexadecimal")
    reply = b"" if answer == NOTHING else bytes.fromhex(answer)
    if call == "transfer" and len(reply) != (asked := int(arguments.split()[-1])):
        raise ValueError(f"the reply has {len(reply)} bytes, but {asked} were read")
    return reply
