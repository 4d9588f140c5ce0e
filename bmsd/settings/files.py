"""Reading the files that people write, and telling them what is wrong with one."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from bmsd.errors import InputError

M = TypeVar("M", bound=BaseModel)
MAX_BYTES = 1 << 20
MAX_NESTING = 16
_SECRET_KEY = re.compile(r".*password.*|urls.*|command")  # a mistake in one is not quoted back
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRING = r"""("(?:\\.|[^"\\\n])*"?|'[^'\n]*'?)"""  # one left open ends with its line, so matching is linear
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|#.*")
# What copying from a web page brings along, outside strings: a code fence, a no-break space.
_PASTED = re.compile(rf"{_STRING}|^```\w*$|\xa0", re.MULTILINE)


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes show: by its mark, else by UTF-16's zero bytes, else UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > len(head[:200]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """A small file's text with plain newlines. A byte that its encoding cannot explain becomes U+FFFD."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_BYTES >> 20} MiB")
    text = data.decode(encoding_of(data), errors="replace")
    # A converted file may have a second byte-order mark, and DOS marks the end of a file.
    return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def toml_text(path: Path, strict: bool = True) -> str:
    """A file's text, once it is safe to parse. Unless `strict`, a byte that cannot be read is let through."""
    text = read_text(path)
    text = _PASTED.sub(lambda match: match[1] or " ", text)
    depth = 0
    for number, line in enumerate(_without_comments(text), 1):  # comments may be in any code page
        if strict and "\ufffd" in line:
            raise InputError(f"{path}:{number}: is not UTF-8 or UTF-16 text. Save the file as UTF-8.")
        bare = _STRING_OR_COMMENT.sub("", line)
        depth += bare.count("[") + bare.count("{") - bare.count("]") - bare.count("}")
        dots = max(part.count(".") for part in re.split("[,=]", bare))  # a number or a time has one at most
        if max(depth, dots) > MAX_NESTING:
            raise InputError(f"{path}:{number}: is nested deeper than the limit of {MAX_NESTING}")
    return text


def _without_comments(text: str) -> list[str]:
    return [_STRING_OR_COMMENT.sub(lambda match: match[1] or "", line) for line in text.split("\n")]


def load_toml(path: Path, model: type[M]) -> M:
    text = toml_text(path)
    try:
        return model.model_validate(tomllib.loads(text), context={"folder": path.parent})
    except ValidationError as error:
        lines = _without_comments(text)
        said = [_explain(path, lines, each) for each in error.errors()[:10]]
        if not "".join(lines).strip():
            said.insert(0, f"{path}: {'holds only comments' if text.strip() else 'is empty'}")
        raise InputError("\n".join(said)) from None
    except RecursionError:
        raise InputError(f"{path}: is nested deeper than the limit of {MAX_NESTING}") from None
    except ValueError as error:
        hint = 'Text needs straight "quotes", and decimals a point.' if "line" in str(error) else ""
        raise InputError(f"{path}: is not valid TOML: {error}. {hint}".strip()) from None


def explain(error: ErrorDetails) -> tuple[list[str | int], str]:
    """A validation error as the path to its key, and a sentence."""
    place, context = list(error["loc"]), error.get("ctx", {})
    if error["type"] == "refused":
        return [*place, *(int(k) if k.isdecimal() else k for k in context["key"].split("."))], error["msg"]
    if error["type"] == "missing":
        return place, "is missing. Add it."
    if error["type"] == "value_error":
        return place, str(context["error"])
    if error["type"] in ("model_type", "dict_type"):
        return place, "should be a table, under a [heading]"
    message = error["msg"].removeprefix("Input ").removeprefix("String ").replace("tuple", "list")
    is_secret = any(_SECRET_KEY.fullmatch(str(part)) for part in place)
    shown = not is_secret and not isinstance(error["input"], dict | list)
    return place, f"{message}, not {error['input']!r:.60}" if shown else message


def _explain(path: Path, lines: list[str], error: ErrorDetails) -> str:
    place, message = explain(error)
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    line = _line_of(lines, place)
    return ": ".join(part for part in (f"{path}:{line}" if line else str(path), key, message) if part)


def _line_of(lines: list[str], place: list[str | int]) -> int:
    """The line of a key, or of the nearest table around it that the file has; 0 for neither."""
    wanted = [part.lower() if isinstance(part, str) else part for part in place]
    best, found = 0, 0
    counts: dict[str, int] = {}
    table: list[str | int] = []
    for number, line in enumerate(lines, 1):
        here = table
        if heading := re.match(r"\s*+(\[\[?)([\w. ]++)\]", line):
            first, *rest = heading[2].lower().replace(" ", "").split(".")
            if heading[1] == "[[" and not rest:
                counts[first] = counts.get(first, -1) + 1
            here = table = [first, *([counts[first]] if first in counts else []), *rest]
        elif key := re.match(r"\s*([\w.-]+)\s*=", line):
            here = [*table, *key[1].lower().split(".")]
        if len(here) > best and wanted[: len(here)] == here:
            best, found = len(here), number
    return found
