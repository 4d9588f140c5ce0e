"""Reading the store beside the daemon: for charts, exports and fits. It never writes, and takes no lock."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Self

from bmsd.report.dates import local_date, unix_time
from bmsd.report.history import HistoryRow, Overview, Window, daily, thin
from bmsd.settings.pack import PackSettings

from .database import Database
from .names import stored_name
from .timeline import COARSEST

__all__ = ["DAMAGED", "MAX_POINTS", "HistoryReader"]

MAX_POINTS = 500
MAX_HELD = 8000  # rows in memory. A window has more until a migrated file has been summarised.
DAMAGED = "part of the store is damaged, and the rows there are missing"


class HistoryReader(contextlib.AbstractContextManager["HistoryReader"]):
    """One pack's history, as a stream in constant memory. Every call blocks.

        with HistoryReader(config.state_dir, pack) as reader:
            for row in reader.rows():
                ...

    It raises one of `UNREADABLE` if the file cannot be opened. Damage inside it is passed over.
    """

    def __init__(
        self,
        state_dir: Path,
        pack: PackSettings | str,
        interval_s: float = 60.0,
        pending: Sequence[HistoryRow] = (),
    ) -> None:
        """`pack` may be the name that rows are kept under. `pending` are rows that may not be written yet."""
        self._db = Database(state_dir, read_only=True, interval_s=interval_s)
        try:
            self.name = pack if isinstance(pack, str) else stored_name(self._db, pack)
            self._timeline = self._db.timeline(self.name)
            newest = [row.time for row in self._db.history(self.name, 1)] if pending else []
        except Exception:
            self._db.close()
            raise
        written = max((i + 1 for i, row in enumerate(pending) if row.time in newest), default=0)
        self._pending = pending[written:]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    @property
    def met_damage(self) -> bool:
        return self._db.met_damage

    def rows(self, window: Window | None = None) -> Iterator[HistoryRow]:
        """Oldest first. Where a window reaches back past the recorded rows, it begins with summaries."""
        return self._rows(window or Window(), 0)

    def last(self, hours: float) -> list[HistoryRow]:
        """The recorded rows of the latest running time."""
        pending, left_s = latest(self._pending, 3600 * hours)
        return [*self._timeline.last(left_s), *pending]

    def overview(self, window: Window) -> Overview:
        rows: list[HistoryRow] = []
        for row in self._rows(window, self._timeline.level_for(window)):
            rows.append(row)
            if len(rows) >= MAX_HELD:
                rows = thin(rows, 2 * MAX_POINTS)
        if not rows:
            return Overview(problem=DAMAGED if self.met_damage else None)
        first, last = (local_date(pick(row.time for row in rows)) for pick in (min, max))
        since = unix_time(datetime.combine(first, time()))
        until = unix_time(datetime.combine(last + timedelta(days=1), time()))
        days = daily(self._rows(Window(since=since - 1e-3, until=until - 1e-3), COARSEST))
        return Overview(thin(rows, MAX_POINTS), days, DAMAGED if self.met_damage else None)

    def _rows(self, window: Window, level: int) -> Iterator[HistoryRow]:
        pending = self._pending
        if window.hours is not None:
            pending, left_s = latest(pending, 3600 * window.hours)
            window = replace(window, hours=left_s / 3600)
        yield from self._timeline.rows(window, level)
        yield from filter(window.holds, pending)


def latest(rows: Sequence[HistoryRow], seconds: float) -> tuple[Sequence[HistoryRow], float]:
    """The last rows that cover so much running time, and how much of it they leave."""
    first = len(rows)
    while first and seconds > 0:
        first -= 1
        seconds -= rows[first].span_s
    return rows[first:], max(seconds, 0.0)
