"""bmsd's own states as `mosquitto_sub` saves them: JSON, bare or after its topic, among other messages."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from bmsd.settings.pack import MAX_CELLS

from .columns import Hints
from .faults import Faults
from .formats import STATES
from .mixed import several_packs
from .rewritten import Rewritten
from .stamps import Stamps
from .table import MAX_TITLE_LINES, Fields, Table
from .text import Text

__all__ = ["holds_states", "read_states"]

MAX_STATE = 1 << 22  # characters
_MOST_SENSORS = 1024
_MOST_PACKS = 100
_MARK = re.compile(r'"(cells|seq)\\?"\s*:|/state [{"]')
_TOPIC = re.compile(r"([^/\s]+)/state\b")
_BRACE = re.compile(r'"(?:[^"\\]|\\.)*+"?|([{}])')  # outside strings
_NUMBERS = ("current_a", "soc_pct", "soc_sigma_pct")


def holds_states(text: Text) -> bool:
    """Retained messages, such as Home Assistant's discovery, may come before the first state."""
    has_json = False
    for _, line in islice(text.lines(MAX_STATE), 10 * MAX_TITLE_LINES):
        has_json = has_json or "{" in line
        if (
            has_json
            and "voltage_v" in line
            and (_MARK.search(line) or line.lstrip().startswith('"voltage_v"'))
        ):
            return True
    return False


def read_states(text: Text, hints: Hints) -> Table:
    """With the columns of `bmsd export`, so that the bleeding which the states tell of is replayed."""
    states = _States(text, hints)
    table = Rewritten(text, STATES, states.names, states.rows())
    table.notes += states.faults.lines()
    return table


class _States:
    def __init__(self, text: Text, hints: Hints) -> None:
        self._text = text
        self.faults = Faults()
        self.names: list[str] = []
        self._chosen = hints.only_rows.partition("=")[2].strip().casefold() if hints.only_rows else None
        self._sensors: list[str] = []
        self._before: tuple[float, list[Any]] | None = None  # a state's time and lifetime bled charges

    def rows(self) -> Iterator[Fields]:
        packs: dict[str, None] = {}
        cells = count = restarts = 0
        last_seq = 0.0
        for line, pack, state in self._states():
            if len(packs) < _MOST_PACKS:
                packs[pack] = None
            if pack.casefold() != (self._chosen or next(iter(packs)).casefold()):
                continue
            cells = cells or self._name_columns(line, len(state["cells"]))
            if len(state["cells"]) != cells:
                self.faults.note("states with another number of cells skipped", line, state["time"])
                continue
            count += 1
            if isinstance(seq := state.get("seq"), int) or (seq := _from_text(seq)) is not None:
                if seq <= last_seq:
                    restarts += 1
                last_seq = seq
            yield line, self._row(state)
        if not packs:
            raise self._text.error(0, "is JSON, but holds no whole state of bmsd. Export the log as CSV.")
        named = [pack for pack in packs if pack]
        if named and (not count or (len(packs) > 1 and not self._chosen)):
            raise several_packs(self._text, "pack", named)
        if not count or (not named and restarts > max(2, count / 5)):
            raise self._text.error(
                0, "does not say which pack each state is from. Save one topic, or use mosquitto_sub -v."
            )

    def _name_columns(self, line: int, cells: int) -> int:
        if cells > MAX_CELLS:
            raise self._text.error(line, f"has {cells} cells, and the limit is {MAX_CELLS}")
        self.names += ["time", "span_s", *_NUMBERS]
        self.names += [f"cell_{n}_{what}" for what in ("v", "bled_mah") for n in range(1, cells + 1)]
        return cells

    def _row(self, state: dict[str, Any]) -> list[str]:
        time_s = Stamps().read(state["time"])
        totals = [cell.get("bled_mah") for cell in state["cells"]]
        before_s, before = self._before or (time_s, totals)
        self._before = time_s, totals
        bled = [
            max(now - was, 0) if _is_number(now) and _is_number(was) else _gain_in_text(now, was)
            for now, was in zip(totals, before, strict=True)
        ]
        temperatures = state.get("temperatures_c")
        temperatures = temperatures if isinstance(temperatures, dict) else {}
        for sensor in temperatures:
            if sensor not in self._sensors and len(self._sensors) < _MOST_SENSORS:
                self._sensors.append(sensor)
                self.names.append(f"temperature_{re.sub('[^A-Za-z0-9]', '_', sensor[:40])}_c")
        numbers = [
            time_s - before_s,
            *map(state.get, _NUMBERS),
            *(cell.get("voltage_v") for cell in state["cells"]),
            *bled,
            *map(temperatures.get, self._sensors),
        ]
        # Five decimals, so that no number looks as if it had a thousands separator.
        return [state["time"], *(f"{each:.5f}" if _is_number(each) else _field(each) for each in numbers)]

    def _states(self) -> Iterator[tuple[int, str, dict[str, Any]]]:
        for line, topic, message in self._elements() if self._text.is_array else self._messages():
            if isinstance(message, dict) and "payload" in message:  # -F %j and -F %J
                topic, message = str(message.get("topic")), message["payload"]
                if isinstance(message, str):
                    message = _parsed(message)
            if _is_state(message):
                pack = _TOPIC.search(topic[-300:])
                yield line, pack[1] if pack else "", message

    def _messages(self) -> Iterator[tuple[int, str, Any]]:
        """Each JSON object, with its first line and what stands before it there."""
        parts: list[str] = []  # of an object that is spread over lines, as by --pretty or jq
        start = size = 0
        topic = ""
        for number, line in self._text.lines(MAX_STATE):
            if parts and size < MAX_STATE and (not line or line[0] in " \t}"):
                parts.append(line)
                size += len(line) + 1
                if not line.startswith("}"):
                    continue
            else:
                if parts:
                    self.faults.note("damaged messages skipped", start, topic + parts[0])
                topic, brace, rest = line.partition("{")
                parts, start, size = [brace + rest] if brace else [], number, 0
                if not rest.strip():
                    continue
            message = _parsed("".join(parts))
            if message is None:
                self.faults.note("damaged messages skipped", start, topic + parts[0])
            parts = []
            yield start, topic, message

    def _elements(self) -> Iterator[tuple[int, str, Any]]:
        """As `_messages`, of an array such as `jq -s` makes. Only one object is in memory at a time."""
        parts: list[str] = []
        start = size = depth = 0
        for number, line in self._text.lines(MAX_STATE, unquote=False):
            begin = 0
            for brace in _BRACE.finditer(line):
                if brace[1] == "{":
                    if not depth:
                        parts, start, size, begin = [], number, 0, brace.start()
                    depth += 1
                elif brace[1] and depth:
                    depth -= 1
                    if not depth:
                        whole = "".join([*parts, line[begin : brace.end()]])
                        if (message := _parsed(whole)) is None:
                            self.faults.note("damaged messages skipped", start, whole)
                        yield start, "", message
            if depth:
                parts.append(line[begin:])
                size += len(line) + 1
                if size > MAX_STATE:
                    break
        if depth:
            rest = "".join(parts)
            if size > MAX_STATE or len(re.findall(r'"cells\\?"', rest)) > 1:  # more than a last one cut short
                raise self._text.error(start, "the object that starts here never ends. Mend or delete it.")
            self.faults.note("damaged messages skipped", start, rest)


def _parsed(text: str) -> Any:
    try:
        return json.JSONDecoder().raw_decode(text)[0]
    except (ValueError, RecursionError):
        return None


def _is_state(message: Any) -> bool:
    if not (isinstance(message, dict) and isinstance(message.get("time"), str)):
        return False
    cells = message.get("cells")
    return isinstance(cells, list) and bool(cells) and all(isinstance(cell, dict) for cell in cells)


def _from_text(value: Any) -> float | None:
    """Node-RED, a template or a database may have turned a number into a string."""
    try:
        number = float(value) if isinstance(value, str) else None
    except ValueError:
        return None
    return number if _is_number(number) else None


def _gain_in_text(now: Any, was: Any) -> float | None:
    now, was = (each if _is_number(each) else _from_text(each) for each in (now, was))
    return None if now is None or was is None else float(max(now - was, 0))


def _field(value: Any) -> str:
    """Other text goes on as it is, to be read or reported like a table's."""
    if not isinstance(value, str):
        return ""
    number = _from_text(value)
    return value[:64] if number is None else f"{number:.5f}"


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e12
