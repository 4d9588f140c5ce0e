"""One pack's history in the file: rows as recorded, and summaries of them that make years quick to read."""

import math
import sqlite3
import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

from bmsd.report.dates import utc_offset_s
from bmsd.report.history import HistoryRow, Window, merge, pause_s

from .salvage import LAST_KEY, Record, Scan, is_damage
from .schema import HISTORY_COLUMNS, HISTORY_TABLES

__all__ = ["COARSEST", "Timeline"]

SPANS_S = (0, 900, 21_600)  # of a summary at each level. Both divide a day, and end with it.
COARSEST = len(SPANS_S) - 1
MOST_READ = 4000  # rows that are read for one chart, about
SUMMARISED_AT_ONCE = 5000
LATEST_TIME = 2.5e11  # a later time stamp is no date
_INSERT = f"INSERT INTO {{}} VALUES ({', '.join('?' * HISTORY_COLUMNS)})"

Keyed = tuple[int, HistoryRow]  # with the running time at its end, in ms


class Timeline:
    """Every call blocks. The caller holds the transaction."""

    def __init__(self, db: sqlite3.Connection, pack: str) -> None:
        self.holes = 0  # places where reading has had to pass over damage
        self._db = db
        self._pack = pack

    def append(self, rows: Iterable[HistoryRow], interval_s: float) -> None:
        """`interval_s` is the span of a row that names none."""
        run_ms = self._newest_ms()
        for row in rows:
            spanned = row if row.span_s else replace(row, span_s=interval_s)
            run_ms += max(1, round(1000 * spanned.span_s))
            self._insert(0, run_ms, spanned)

    def summarise(self) -> bool:
        """Add the summaries that have become whole, up to a bound. Returns whether more may be due."""
        is_behind = False
        for level in range(1, COARSEST + 1):
            finer = list(islice(self._read(level - 1, self._end_ms(level)), SUMMARISED_AT_ONCE))
            for run_ms, summary in _summaries(finer, SPANS_S[level]):
                self._insert(level, run_ms, summary)
                is_behind = is_behind or len(finer) == SUMMARISED_AT_ONCE
        return is_behind

    def trim(self, detail_s: float, summary_s: float) -> None:
        """Keep so much running time."""
        newest_ms = self._newest_ms()
        for level, table in enumerate(HISTORY_TABLES):
            kept_ms = round(1000 * (summary_s if level else detail_s))
            self._db.execute(
                f"DELETE FROM {table} WHERE pack = ? AND run_ms <= ?", (self._pack, newest_ms - kept_ms)
            )

    def before_last(self, rows: int) -> int:
        """The running time at which the last so many rows begin, in ms."""
        query = "SELECT run_ms FROM history WHERE pack = ? ORDER BY run_ms DESC LIMIT 1 OFFSET ?"
        return self._whole_number(query, rows) or 0

    def recorded(self, after_ms: int = 0) -> Iterator[HistoryRow]:
        """Rows as they were recorded, oldest first."""
        return (row for _, row in self._read(0, after_ms))

    def last(self, seconds: float) -> Iterator[HistoryRow]:
        """Likewise, those of the latest running time."""
        return self.recorded(self._before_ms(seconds))

    def rows(self, window: Window, level: int = 0) -> Iterator[HistoryRow]:
        """Oldest first, at that level. Another level stands in where it has nothing, at either end."""
        if window == Window() and not level:
            yield from self.recorded()
            return
        after_ms, last_ms = self._bounds_ms(window)
        if not level:
            first_ms, first = next(self._read(0, 0), (LAST_KEY, None))
            detail_ms = first_ms - round(1000 * first.span_s) if first else LAST_KEY
            for run_ms, row in self._read(1, after_ms, last_ms):
                if run_ms - round(1000 * row.span_s) >= detail_ms - 1000:
                    break
                after_ms = run_ms
                if window.holds(row):
                    yield row
        for each in range(level, -1, -1):
            yield from (row for _, row in self._read(each, after_ms, last_ms) if window.holds(row))
            after_ms = max(after_ms, self._end_ms(each))

    def level_for(self, window: Window) -> int:
        """The finest level at which the window is few enough rows to read at once."""
        after_ms, last_ms = self._bounds_ms(window)
        for level in range(COARSEST):
            query = (
                f"SELECT count(*) FROM (SELECT 1 FROM {HISTORY_TABLES[level]} WHERE pack = ?"
                " AND run_ms > ? AND run_ms <= ? AND time > ? AND time <= ? LIMIT ?)"
            )
            count = self._whole_number(query, after_ms, last_ms, window.since, window.until, MOST_READ)
            running_s = (min(last_ms, self._newest_ms()) - after_ms) / 1000
            if (count or 0) < MOST_READ and running_s < MOST_READ * SPANS_S[1]:
                return level
        return COARSEST

    def _bounds_ms(self, window: Window) -> tuple[int, int]:
        """Running times between which the window lies. The coarsest summaries are the index to dates."""
        if window.hours is not None:
            return self._before_ms(3600 * window.hours), LAST_KEY
        near = f"FROM {HISTORY_TABLES[COARSEST]} WHERE pack = ? AND time > ? AND time <= ?"
        dates = window.since, window.until + SPANS_S[COARSEST]
        summarised_ms = self._end_ms(COARSEST)
        after_ms = self._whole_number(
            f"SELECT CAST(min(run_ms - 1000 * span_s) AS INT) - 1000 {near}", *dates
        )
        last_ms = self._whole_number(f"SELECT max(run_ms) {near}", *dates)
        if self.holes:
            return 0, LAST_KEY
        if after_ms is None or last_ms is None:
            return summarised_ms, LAST_KEY
        unsummarised = (row for level in (1, 0) for _, row in self._read(level, self._end_ms(level + 1)))
        if last_ms == summarised_ms or any(map(window.holds, unsummarised)):
            last_ms = LAST_KEY
        return max(after_ms, 0), last_ms

    def _before_ms(self, seconds: float) -> int:
        return max(self._newest_ms() - round(1000 * seconds), 0)

    def _newest_ms(self) -> int:
        return max(self._end_ms(level) for level in range(COARSEST + 1))

    def _end_ms(self, level: int) -> int:
        return self._whole_number(f"SELECT max(run_ms) FROM {HISTORY_TABLES[level]} WHERE pack = ?") or 0

    def _whole_number(self, query: str, *values: float) -> int | None:
        try:
            found = self._db.execute(query, (self._pack, *values)).fetchone()
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            self.holes += 1
            return None
        return found[0] if found and isinstance(found[0], int) else None

    def _read(self, level: int, after_ms: int, last_ms: int = LAST_KEY) -> Iterator[Keyed]:
        scan = Scan(self._db, HISTORY_TABLES[level], "run_ms", self._pack)
        try:
            for record in scan.records(after_ms, last_ms):
                if row := _decode(record):
                    yield record[1], row
        finally:
            self.holes += scan.holes

    def _insert(self, level: int, run_ms: int, row: HistoryRow) -> None:
        self._db.execute(_INSERT.format(HISTORY_TABLES[level]), (self._pack, run_ms, *_encode(row)))


def _summaries(rows: Iterable[Keyed], span_s: int) -> Iterator[Keyed]:
    """Each ends with its period on the local clock, at a break, or once it is full. The last waits."""
    group: list[HistoryRow] = []
    group_s, end_ms, period = 0.0, 0, 0.0
    for run_ms, row in rows:
        row_period = (row.time + utc_offset_s(row.time)) // span_s
        if group and (row_period != period or group_s >= 1.05 * span_s or _is_apart(group[-1], row, span_s)):
            yield end_ms, merge(group)
            group, group_s = [], 0.0
        group.append(row)
        group_s += row.span_s
        end_ms, period = run_ms, row_period


def _is_apart(before: HistoryRow, row: HistoryRow, span_s: int) -> bool:
    counts = {len(before.cells_v), len(row.cells_v)} - {0}
    return len(counts) > 1 or abs(pause_s(before, row)) > span_s / 3


def _encode(row: HistoryRow) -> Record:
    bled = struct.pack(f"<{len(row.bled_mah)}f", *row.bled_mah)
    return (
        *(row.time, row.current_a, row.voltage_v, row.soc_pct, row.temperature_c, _packed(row.cells_v)),
        *(row.span_s, row.soc_sigma_pct, row.charge_ah, row.charged_wh, row.discharged_wh),
        *(row.current_min_a, row.current_max_a, row.temperature_min_c, row.temperature_max_c),
        *(_packed(row.cells_min_v), _packed(row.cells_max_v), bled, row.distorted),
    )


def _decode(record: Record) -> HistoryRow | None:
    """None for a record that damage has turned into something else."""
    try:
        _, _, when, amps, volts, soc_pct, celsius, cells, span_s, *details = record[:-4]
        lowest, highest, bled, distorted = record[-4:]
        if not (0 <= when < LATEST_TIME and 0 < span_s < LATEST_TIME):
            return None
        if not math.isfinite(sum(filter(None, (amps, volts, soc_pct, celsius, *details)))):
            return None
        bled_mah = struct.unpack(f"<{len(bled) // 4}f", bled) if bled else ()
        by_cell: Record = (_volts(lowest), _volts(highest), bled_mah, bool(distorted))
        return HistoryRow(when, amps, volts, soc_pct, celsius, _volts(cells), span_s, *details, *by_cell)
    except (TypeError, ValueError, struct.error):
        return None


def _packed(cells_v: tuple[float, ...]) -> bytes:
    return struct.pack(f"<{len(cells_v)}H", *[min(max(round(volts * 1e4), 0), 0xFFFF) for volts in cells_v])


def _volts(packed: bytes | None) -> tuple[float, ...]:
    if not packed:
        return ()
    return tuple([code / 1e4 for code in struct.unpack(f"<{len(packed) // 2}H", packed)])
