"""The SQLite file in `state_dir`. Every call blocks. docs/reference/store.md describes the format."""

import contextlib
import json
import os
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from itertools import count, islice
from pathlib import Path
from typing import Any, cast

from bmsd.battery.counters import Totals
from bmsd.report.history import HistoryRow as HistoryRow
from bmsd.report.payloads import EventPayload

from .lifetime import totals_in
from .salvage import UNREADABLE as UNREADABLE
from .salvage import Scan, packs_in
from .salvage import is_damage as is_damage
from .schema import FORMAT_VERSION as FORMAT_VERSION
from .schema import HISTORY_TABLES, copy_readable, upgrade, version_of
from .timeline import Timeline

FILE_NAME = "bmsd.sqlite3"
EVENTS_KEPT = 10_000  # for each pack
_EVENT_KEYS = ("time", "kind", "name", "level", "message")
_RECORDS = (*HISTORY_TABLES, "events")
_TABLES = ("state", "totals", *_RECORDS)


class NewerFormatError(sqlite3.Error):
    pass


def set_aside(state_dir: Path) -> Path:
    """Rename a damaged file, with its write-ahead log, so that it can still be recovered."""
    target = _damaged_name(state_dir)
    for suffix in ("-wal", "-shm", ""):
        with contextlib.suppress(FileNotFoundError):
            (state_dir / f"{FILE_NAME}{suffix}").rename(f"{target}{suffix}")
    return target


def salvage(state_dir: Path) -> tuple[Path, list[str]]:
    """Put what still reads in a damaged file's place. Returns where that is kept, and the tables with losses.

    The damaged file stays in place until its successor is whole, so a power cut loses nothing more.
    """
    path, draft = state_dir / FILE_NAME, state_dir / f"{FILE_NAME}.new"
    for suffix in ("", "-journal"):
        Path(f"{draft}{suffix}").unlink(missing_ok=True)
    try:
        with contextlib.closing(_connect(path)) as source, contextlib.closing(_connect(draft)) as target:
            lost = copy_readable(source, target)
        kept = _damaged_name(state_dir)
        try:
            os.link(path, kept)
        except OSError:  # FAT has no links
            path.rename(kept)
        for suffix in ("-wal", "-shm"):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{path}{suffix}").rename(f"{kept}{suffix}")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return kept, lost


def connect_to_read(state_dir: Path) -> sqlite3.Connection:
    """The file as it is, whatever its format."""
    path = state_dir / FILE_NAME
    # With no write-ahead log there, `mode=ro` would create one, which a reader may lack the right to do.
    return _connect(path, "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1&mode=ro")


def _connect(path: Path, options: str = "") -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.absolute().as_uri()}?{options}", uri=True, check_same_thread=False)
    db.text_factory = lambda data: data.decode(errors="replace")
    return db


def _damaged_name(state_dir: Path) -> Path:
    return state_dir / f"{FILE_NAME}.damaged-{time.time_ns()}"


class Database:
    """Opening it to write migrates an older format. Opening it to read leaves the file as it is."""

    def __init__(self, state_dir: Path, *, read_only: bool = False, interval_s: float = 60.0) -> None:
        """`interval_s` is the span of a row that names none."""
        self._db = connect_to_read(state_dir) if read_only else _connect(state_dir / FILE_NAME)
        self._interval_s = interval_s
        self._timelines: dict[str, Timeline] = {}
        self._holes = 0
        try:
            self._db.execute("PRAGMA cache_size = -256")
            version = version_of(self._db)
            if version > FORMAT_VERSION:
                raise NewerFormatError(
                    f"it has format {version}, from a newer bmsd. Upgrade, or move it away"
                )
            if not read_only:
                self._db.execute("PRAGMA synchronous = FULL")
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA journal_size_limit = 8000000")
            elif version < FORMAT_VERSION:
                with contextlib.closing(self._db) as old:
                    self._db = sqlite3.connect("", check_same_thread=False)  # a temporary file
                    self._holes = len(copy_readable(old, self._db)) if version else 0
            if version < FORMAT_VERSION:
                upgrade(self._db, interval_s)
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    @property
    def met_damage(self) -> bool:
        """Something that was asked for has been passed over."""
        return bool(self._holes) or any(timeline.holes for timeline in self._timelines.values())

    def is_sound(self) -> bool:
        """It reads the whole file."""
        return bool(self._db.execute("PRAGMA quick_check(1)").fetchone()[0] == "ok")

    def packs(self) -> set[str]:
        """Every name that anything is kept under."""
        return set[str]().union(*(packs_in(self._db, table) for table in _TABLES))

    def states(self, pack: str) -> dict[str, Any]:
        """What was saved for this pack, by layout and in the order of saving; None where it is not JSON."""
        found: dict[str, Any] = {}
        query = "SELECT layout, json FROM state WHERE pack = ? ORDER BY rowid"
        for layout, text in self._db.execute(query, (pack,)):
            found[str(layout)] = None
            with contextlib.suppress(ValueError, TypeError, RecursionError):
                found[str(layout)] = json.loads(text)
        return found

    def layouts(self, pack: str) -> list[str]:
        """Those that a state has been saved for."""
        rows = self._db.execute("SELECT layout FROM state WHERE pack = ?", (pack,))
        return [str(layout) for (layout,) in rows]

    def totals(self, pack: str) -> Totals | None:
        for (text,) in self._db.execute("SELECT json FROM totals WHERE pack = ?", (pack,)).fetchall():
            with contextlib.suppress(ValueError, TypeError, RecursionError):
                return totals_in(json.loads(text))
        return None

    def has_history(self, pack: str) -> bool:
        """Whether there are rows or events."""
        return any(pack in packs_in(self._db, table) for table in _RECORDS)

    def rename_history(self, pack: str, name: str) -> None:
        """Its rows and events, to a name that has none."""
        with self._db:
            self._rename(_RECORDS, pack, name)

    def retire(self, pack: str) -> list[str]:
        """Move all of a pack's records, real and simulated, to names that are free. Returns those."""
        taken, moved = self.packs(), []
        with self._db:
            for name in sorted(taken & {pack, f"{pack}.sim", f"{pack}.log"}):
                free = next(each for n in count(1) if (each := f"{name}.retired-{n}") not in taken)
                self._rename(_TABLES, name, free)
                moved.append(free)
        return moved

    def events(self, pack: str, most: int) -> list[EventPayload]:
        """The latest, oldest first."""
        scan, newest = Scan(self._db, "events", "n", pack), 0
        with contextlib.suppress(sqlite3.DatabaseError, TypeError):  # the scan will meet it too
            newest = self._newest_event(pack)
        records = list(scan.records(max(newest - most, 0)))[::-1][:most][::-1]
        self._holes += scan.holes
        return [
            cast("EventPayload", {"schema": 1, **dict(zip(_EVENT_KEYS, map(str, record[2:]), strict=False))})
            for record in records
        ]

    def timeline(self, pack: str) -> Timeline:
        return self._timelines.setdefault(pack, Timeline(self._db, pack))

    def history(self, pack: str, last: int | None = None, every: int = 1) -> Iterator[HistoryRow]:
        """Oldest first: every row, or each `every`-th of the `last` ones."""
        timeline = self.timeline(pack)
        rows = timeline.recorded(0 if last is None else timeline.before_last(max(last, 0)))
        return islice(rows, every - 1, None, every)

    def write(
        self,
        states: Mapping[tuple[str, str], dict[str, Any]],
        rows: Iterable[tuple[str, HistoryRow]],
        events: Iterable[tuple[str, EventPayload]],
        rows_kept: int | None = None,
        totals: Mapping[str, Totals] | None = None,
    ) -> None:
        """All of it in one transaction. `rows_kept` bounds the rows of each pack that gets any."""
        by_pack = defaultdict(list)
        for pack, row in rows:
            by_pack[pack].append(row)
        with self._db:
            for key, state in states.items():
                text = json.dumps(state, separators=(",", ":"))
                self._db.execute("REPLACE INTO state VALUES (?, ?, ?, ?)", (*key, time.time(), text))
            for pack, each in (totals or {}).items():
                self._db.execute("REPLACE INTO totals VALUES (?, ?)", (pack, json.dumps(asdict(each))))
            for pack, new in by_pack.items():
                self.timeline(pack).append(new, self._interval_s)
                if rows_kept is not None:
                    bound = pack, self.timeline(pack).before_last(rows_kept)
                    self._db.execute("DELETE FROM history WHERE pack = ? AND run_ms <= ?", bound)
            for pack, event in events:
                self._add_event(pack, event)

    def tidy(self, pack: str, detail_s: float, summary_s: float) -> bool:
        """Summarise a pack's new rows, then drop what has expired. Returns whether more is to be done."""
        with self._db:
            is_behind = self.timeline(pack).summarise()
            if not is_behind:
                self.timeline(pack).trim(detail_s, summary_s)
        return is_behind

    def _rename(self, tables: Iterable[str], pack: str, name: str) -> None:
        for table in tables:
            self._db.execute(f"UPDATE {table} SET pack = ? WHERE pack = ?", (name, pack))

    def _newest_event(self, pack: str) -> int:
        newest = self._db.execute("SELECT max(n) FROM events WHERE pack = ?", (pack,)).fetchone()[0]
        return newest if isinstance(newest, int) else 0

    def _add_event(self, pack: str, event: EventPayload) -> None:
        n = self._newest_event(pack) + 1
        # A message may quote a file name that is not UTF-8.
        message = event["message"].encode(errors="replace").decode()
        values = (pack, n, event["time"], event["kind"], event["name"], event["level"], message)
        self._db.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?)", values)
        self._db.execute("DELETE FROM events WHERE pack = ? AND n <= ?", (pack, n - EVENTS_KEPT))
