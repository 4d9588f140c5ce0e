"""What a fit is made from: an OCV table and logs, as arrays."""

import math
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from bmsd.battery.estimation.circuit import coldness
from bmsd.errors import InputError
from bmsd.replay.logs import Log
from bmsd.replay.logs.numbers import Column, decimal_in
from bmsd.replay.logs.table import Table
from bmsd.settings.chemistry import HIGHEST_V, LOWEST_V

from .solver import Array, ResampledLog, rising

MAX_ROWS = 500_000  # of a table, and of each log
LEAST_TABLE_ROWS, LEAST_LOG_ROWS = 5, 50
MAX_DIP_V = 0.02
MAX_GAP_S = 600.0  # the longest gap in a log while current flows
_NEEDS = "a column named soc, and one named ocv_v (or two: charge_v and discharge_v)"
_NAMES = {  # the first that matches decides
    "soc": r"soc|state.?of.?charge",
    "discharge": r"discharge.*(v|volts?|voltage)\b|(v|voltage).*discharge",
    "charge": r"charge.*(v|volts?|voltage)\b|(v|voltage).*charge",
    "ocv": r"ocv|open.?circuit",
    "voltage": r"volt|^[uv]\b|^m?v$|_m?v$",
}


@dataclass(frozen=True)
class OcvTable:
    socs: Array
    ocv_v: Array
    hysteresis_v: float | None  # half the gap between the branches, where they were measured


def read_table(path: Path) -> OcvTable:
    """SOC from 0 to 1 or in per cent, in any order, beside volts or millivolts."""
    table = Table(path, lambda name: _kind(name) is not None, expected=f"An OCV table needs {_NEEDS}.")
    found = _read_columns(table)
    socs, inverse = np.unique(found.pop("soc"), return_inverse=True)
    if len(socs) < LEAST_TABLE_ROWS:
        raise table.error(0, f"has {len(socs)} different SOC values. A curve needs {LEAST_TABLE_ROWS}.")
    socs = socs / (100 if socs[-1] > 2 else 1)
    if abs(socs[0]) > 0.05 or abs(socs[-1] - 1) > 0.05:
        span = f"{100 * socs[0]:g} to {100 * socs[-1]:g} %"
        raise table.error(0, f"its SOC runs from {span}. It has to run from empty to full, within 5 points.")
    volts = {kind: np.bincount(inverse, values) / np.bincount(inverse) for kind, values in found.items()}
    volts = {kind: each / (1000 if np.median(each) > 100 else 1) for kind, each in volts.items()}
    branches = [volts[kind] for kind in ("discharge", "charge") if kind in volts]
    ocv_v = (
        volts["ocv"] if "ocv" in volts else volts["voltage"] if "voltage" in volts else np.mean(branches, 0)
    )
    if ocv_v.min() < LOWEST_V or ocv_v.max() > HIGHEST_V:
        span = f"{ocv_v.min():g} to {ocv_v.max():g} V"
        raise table.error(
            0, f"its voltages run from {span}. Give those of one cell, {LOWEST_V:g} to {HIGHEST_V:g} V."
        )
    dips_v = np.maximum.accumulate(ocv_v) - ocv_v
    if dips_v.max() > MAX_DIP_V or ocv_v[-1] - ocv_v[0] < 0.1:
        where = f"{100 * socs[dips_v.argmax()]:g} %"
        raise table.error(0, f"the voltage does not rise with SOC, as at {where}. Is it depth of discharge?")

    hysteresis_v = None
    if len(branches) == 2 and np.mean((branches[0] <= ocv_v) & (ocv_v <= branches[1])) > 0.9:
        hysteresis_v = float(np.clip(np.median(branches[1] - branches[0]) / 2, 0.0005, 0.1))
    grid = np.linspace(0, 1, 401)
    # A table that stops short of 0 or 100 % is extrapolated linearly.
    reach = [2 * socs[0] - socs[-1], *socs, 2 * socs[-1] - socs[0]]
    ends = [
        ocv_v[a] + (ocv_v[a] - ocv_v[b]) / abs(socs[a] - socs[b]) * np.ptp(socs)
        for a, b in ((0, 1), (-1, -2))
    ]
    on_grid = np.interp(grid, reach, [ends[0], *ocv_v, ends[1]])
    return OcvTable(grid, rising(grid, np.clip(on_grid, LOWEST_V + 0.05, HIGHEST_V - 0.05)), hysteresis_v)


def _kind(name: str) -> str | None:
    return next((kind for kind, pattern in _NAMES.items() if re.search(pattern, name[:80].lower())), None)


def _read_columns(table: Table) -> dict[str, Array]:
    columns: dict[str, Column] = {}
    for index, name in enumerate(table.names):
        if kind := _kind(name):
            if kind in columns:
                both = f"{columns[kind].name!r} and {name!r}"
                raise table.error(table.header_line, f"{both} could both be the {kind}. Remove one.")
            marks = {decimal_in(text) for text in table.sampled(index)}
            comma = "," in marks or ("." not in marks and "," in "".join(table.sampled(index)))
            columns[kind] = Column(index, name, "voltage", "," if comma else ".")
    if "soc" not in columns or len(columns) < 2:
        raise table.error(table.header_line, f"an OCV table needs {_NEEDS}")
    rows = []
    numeric = (row for row in table.rows() if any(re.match(r"\s*[-.,]?\d", field) for field in row[1]))
    for line, fields in islice(numeric, MAX_ROWS + 1):
        if len(fields) > len(table.names):
            raise table.error(line, "has more fields than the header. With decimal commas, use semicolons.")
        row = [
            each.read(fields[each.index]) if each.index < len(fields) else math.nan
            for each in columns.values()
        ]
        for value, column in zip(row, columns.values(), strict=True):
            if not abs(value) < 1e6:
                raise table.error(line, f"there is no usable number under {column.name!r}. Mend the row.")
        rows.append(row)
    if len(rows) > MAX_ROWS:
        raise table.error(0, f"has more rows than the limit of {MAX_ROWS}")
    return dict(zip(columns, np.array(rows).T, strict=True))


def read_run(log: Log, table: OcvTable, capacity_ah: float) -> ResampledLog:
    """A log of a series pack stands for its median cell."""
    if not log.has_current:
        raise InputError(f"{log.path}: has no current, which a fit needs. Leave this log out.")
    rows = []
    for row in log.rows():
        volts = sorted(filter(None, row.cells_v))
        if row.current_a is not None and len(volts) == len(row.cells_v):
            rows.append((row.time_s, row.current_a, volts[len(volts) // 2], row.temperature_c, row.soc_ref))
        if len(rows) > MAX_ROWS:
            raise InputError(
                f"{log.path}: has more rows than the limit of {MAX_ROWS}. Cut it to a few cycles."
            )
    if len(rows) < LEAST_LOG_ROWS or rows[-1][0] - rows[0][0] < 60:
        raise InputError(f"{log.path}: is too short. A fit needs {LEAST_LOG_ROWS} whole rows over a minute.")
    time_s, current_a, cell_v, temperature_c, soc_ref = np.array(rows, dtype=float).T
    steps_s, rate = np.diff(time_s), current_a / capacity_ah
    if np.any(lost := (steps_s > MAX_GAP_S) & (np.maximum(abs(rate[1:]), abs(rate[:-1])) > 0.02)):
        raise InputError(
            f"{log.path}: has a gap under current at {time_s[lost.argmax()]:g} s. Split it there."
        )

    step_s = max(float(np.median(steps_s)), 1.0, np.ptp(time_s) / MAX_ROWS)
    grid = np.arange(time_s[0], time_s[-1], step_s)
    counted = np.interp(grid, time_s, np.append(0, np.cumsum(rate[1:] * steps_s))) / 3600
    if not 0.02 <= np.ptp(counted) <= 1.3:
        moved = (
            f"it moves {np.ptp(counted) * capacity_ah:.3g} Ah of a cell that is said to hold {capacity_ah:g}"
        )
        raise InputError(f"{log.path}: {moved}. Check --capacity-ah and the current's unit.")
    nearest = np.rint(np.interp(grid, time_s, np.arange(len(time_s)))).astype(int)
    has_ref, warmth = ~np.isnan(soc_ref), ~np.isnan(temperature_c)
    if has_ref.any():
        soc = counted + np.interp(grid, time_s[has_ref], soc_ref[has_ref])[0]
        soc = np.interp(grid, time_s, soc_ref) if has_ref.all() else soc
    else:
        first = np.interp(cell_v[0], table.ocv_v, table.socs)
        soc = counted + min(max(first, -counted.min()), 1 - counted.max())
    degrees = (
        np.interp(grid, time_s[warmth], temperature_c[warmth]) if warmth.any() else np.full(len(grid), 25.0)
    )
    cold = np.array([coldness(each) for each in degrees.tolist()])
    return ResampledLog(step_s, rate[nearest], cell_v[nearest], cold, soc, bool(has_ref.any()))
