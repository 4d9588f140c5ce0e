"""Rows of history, how they are joined without losing an excursion, and how the store is asked for them."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import mul
from typing import Protocol

from bmsd.settings.pack import PackSettings

from .dates import local_date
from .payloads import EventPayload

__all__ = ["Archive", "Day", "HistoryRow", "Overview", "Window", "daily", "merge", "pause_s", "thin"]

SLACK_S = 5.0  # by how much a row's time stamp may be off without a break in the record


@dataclass(frozen=True, slots=True)
class HistoryRow:
    """One stretch of running time. Plain figures are means; None or an empty tuple is unknown."""

    time: float  # Unix time at its end
    current_a: float | None
    voltage_v: float | None
    soc_pct: float | None  # at its end
    temperature_c: float | None
    cells_v: tuple[float, ...]
    # Its length on the pack's monotonic clock. The store gives a row that has none its own interval.
    span_s: float = field(default=0.0, compare=False)
    soc_sigma_pct: float | None = None
    charge_ah: float | None = None  # net, by the chip's own count where it has one
    charged_wh: float | None = None
    discharged_wh: float | None = None
    current_min_a: float | None = None
    current_max_a: float | None = None
    temperature_min_c: float | None = None  # of any cell sensor
    temperature_max_c: float | None = None
    cells_min_v: tuple[float, ...] = ()
    cells_max_v: tuple[float, ...] = ()
    bled_mah: tuple[float, ...] = ()  # by each cell, as the configured bleed resistance makes it
    distorted: bool = False  # bleed current falsified every sample behind `cells_v`


@dataclass(frozen=True, slots=True)
class Window:
    """A part of history. With nothing given it is all that is kept in full detail."""

    hours: float | None = None  # the latest, in running time
    since: float = -math.inf  # Unix time
    until: float = math.inf

    def holds(self, row: HistoryRow) -> bool:
        return self.since < row.time <= self.until


@dataclass(frozen=True, slots=True)
class Day:
    date: str  # ISO 8601, in this machine's time zone
    charged_wh: float
    discharged_wh: float


@dataclass(frozen=True, slots=True)
class Overview:
    """A window, small enough to draw."""

    rows: Sequence[HistoryRow] = ()
    days: Sequence[Day] = ()  # the whole of each day that the rows touch
    problem: str | None = None  # why some or all of it is missing


class Archive(Protocol):
    """The store, as an output reads it. Every call blocks, and is safe on any thread."""

    def overview(self, pack: PackSettings, window: Window) -> Overview: ...

    def rows(self, pack: PackSettings, window: Window) -> Generator[HistoryRow, None, None]: ...

    def events(self, pack: PackSettings, most: int) -> list[EventPayload]: ...


def pause_s(before: HistoryRow, row: HistoryRow) -> float:
    """The wall time between two rows that neither covers. It is negative if the clock was set back."""
    step_s = row.time - before.time
    if step_s < -SLACK_S:
        return step_s
    return step_s - row.span_s if step_s > row.span_s + SLACK_S else 0.0


def merge(rows: Sequence[HistoryRow]) -> HistoryRow:
    """One row for several: means by their spans, the extremes of extremes, and sums of what flowed."""
    if len(rows) == 1:
        return rows[0]
    count = next((len(row.cells_v) for row in reversed(rows) if row.cells_v), 0)
    measured = [row for row in rows if count and len(row.cells_v) == count]
    bled = [row.bled_mah for row in rows if row.bled_mah and len(row.bled_mah) == count]
    trusted = [row for row in measured if not row.distorted] or measured
    spans_s = [row.span_s or 1.0 for row in trusted]
    trusted_s = sum(spans_s)
    last = next((row for row in reversed(rows) if row.soc_pct is not None), rows[-1])

    def mean(name: str) -> float | None:
        known = [(value, row.span_s or 1.0) for row in rows if (value := getattr(row, name)) is not None]
        if not known:
            return None
        return round(sum([value * span_s for value, span_s in known]) / sum([s for _, s in known]), 4)

    def over(join: Callable[[list[float]], float], *names: str) -> float | None:
        known = [value for name in names for row in rows if (value := getattr(row, name)) is not None]
        return join(known) if known else None

    return HistoryRow(
        time=rows[-1].time,
        current_a=mean("current_a"),
        voltage_v=mean("voltage_v"),
        soc_pct=last.soc_pct,
        temperature_c=mean("temperature_c"),
        cells_v=tuple(
            sum(map(mul, volts, spans_s)) / trusted_s for volts in _by_cell(row.cells_v for row in trusted)
        ),
        span_s=sum(row.span_s for row in rows),
        soc_sigma_pct=last.soc_sigma_pct,
        charge_ah=over(sum, "charge_ah"),
        charged_wh=over(sum, "charged_wh"),
        discharged_wh=over(sum, "discharged_wh"),
        current_min_a=over(min, "current_min_a", "current_a"),
        current_max_a=over(max, "current_max_a", "current_a"),
        temperature_min_c=over(min, "temperature_min_c", "temperature_c"),
        temperature_max_c=over(max, "temperature_max_c", "temperature_c"),
        cells_min_v=tuple(map(min, _by_cell(row.cells_min_v or row.cells_v for row in measured))),
        cells_max_v=tuple(map(max, _by_cell(row.cells_max_v or row.cells_v for row in measured))),
        bled_mah=tuple(map(sum, _by_cell(bled))),
        distorted=any(row.distorted for row in trusted),
    )


def thin(rows: Sequence[HistoryRow], most: int) -> list[HistoryRow]:
    """At most so many rows, of about equal spans. None is dropped: neighbours are merged."""
    if len(rows) <= most:
        return list(rows)
    width_s = sum(row.span_s for row in rows) / (most // 2)
    breaks = {i for i in range(1, len(rows)) if abs(pause_s(rows[i - 1], rows[i])) > width_s}
    if len(breaks) >= most // 2:
        breaks = set()
    width_s *= (most // 2) / (most - len(breaks) - 1)
    groups: list[list[HistoryRow]] = []
    group_s = math.inf
    for i, row in enumerate(rows):
        if group_s >= width_s or i in breaks:
            groups.append([])
            group_s = 0.0
        groups[-1].append(row)
        group_s += row.span_s
    return [merge(group) for group in groups]


def daily(rows: Iterable[HistoryRow]) -> list[Day]:
    """The energy of each local day in which any was counted."""
    sums: dict[str, tuple[float, float]] = {}
    for row in rows:
        if row.charged_wh is not None and row.discharged_wh is not None:
            date = local_date(row.time).isoformat()
            charged_wh, discharged_wh = sums.get(date, (0.0, 0.0))
            sums[date] = charged_wh + row.charged_wh, discharged_wh + row.discharged_wh
    return [Day(date, round(sums[date][0], 1), round(sums[date][1], 1)) for date in sorted(sums)]


def _by_cell(rows: Iterable[Sequence[float]]) -> Iterator[tuple[float, ...]]:
    return zip(*rows, strict=False)
