"""A pack, or a list of packs, laid out for 80 columns and a number of rows."""

import math
import textwrap
from collections import Counter
from collections.abc import Sequence

from bmsd.balancing.reasons import Reason
from bmsd.report.wording import DRY_RUN, LIMIT_REASONS, REASONS, shown_state

from .text import ALERT, BOLD, CYAN, DIM, GREEN, PLAIN, RED, YELLOW, Line, duration, figure
from .watcher import Heard, HeardCell, HeardLimits, State, Watcher

COLUMNS = 80
ALL_ROWS = 10**6
HALF_BAR = 10
WHY = 29  # the characters that a row has left for its reason
STRIP = 70  # characters, for a whole string that does not fit as rows
SCALES_MV = (10, 20, 30, 50, 100, 200, 500, 1000, 2000)
_WANTED = (Reason.STARTING, Reason.WAITING_TURN, Reason.MEASURING, Reason.DRY_RUN)
_STYLES = {"active": YELLOW, "paused": YELLOW, "warning": YELLOW, "blocked": RED, "critical": RED}


def view(watcher: Watcher, rows: int | None = None) -> list[Line]:
    """At most `rows` lines; with None, all that there is to tell."""
    room = rows or ALL_ROWS
    lines: list[Line] = _wrapped(watcher.trouble, RED, 2) if watcher.trouble else []
    if len(watcher.packs) == 1:
        [(name, pack)] = watcher.packs.items()
        lines += _pack(watcher, name, pack, room - len(lines))
    elif watcher.packs:
        lines += _fleet(watcher, room - len(lines))
    elif not watcher.trouble:
        lines.append([(f"Waiting for a pack on {watcher.where}.", PLAIN)])
    return lines[:rows]


def summary(watcher: Watcher, pack: Heard) -> Line:
    """A pack in one line, less its name."""
    if (doubt := watcher.doubt(pack)) or not (state := pack.state):
        return [(f"stale: {doubt}{_cause(watcher, pack)}", RED)]
    figures = (
        f"{figure(state.voltage_v, '.2f', 'V'):>9}{figure(state.current_a, '+.1f', 'A'):>9}"
        f"{figure(state.soc_pct, '.0f', '%'):>7}{figure(state.spread_mv, '.0f', 'mV'):>8}  "
    )
    alarms = sorted(state.alarms, key=lambda alarm: alarm.level != "critical")
    return [
        (figures, PLAIN),
        (f"{_doing(state):10}", _STYLES.get(state.balancing.state, PLAIN)),
        *((f"{alarm.name} ", _STYLES.get(alarm.level, RED)) for alarm in alarms),
        *((f"({mark}) ", CYAN) for mark in _marks(state)),
    ]


def _doing(state: State) -> str:
    return shown_state(state.balancing.state, (cell.reason for cell in state.cells))


def _marks(state: State) -> list[str]:
    return [mark for mark, is_so in (("simulated", state.simulated), ("dry run", state.dry_run)) if is_so]


def _cause(watcher: Watcher, pack: Heard) -> str:
    """A pack whose chip is silent is offline, but goes on telling why."""
    if pack.state is None or not pack.state.alarms or not watcher.is_recent(pack):
        return ""
    worst = min(pack.state.alarms, key=lambda alarm: alarm.level != "critical")
    return f", {worst.name}: {worst.message}"


def _fleet(watcher: Watcher, room: int) -> list[Line]:
    def is_well(name: str) -> bool:
        pack = watcher.packs[name]
        return not watcher.doubt(pack) and pack.state is not None and not pack.state.alarms

    names = sorted(watcher.packs, key=lambda name: (is_well(name), name))
    shown, width = names[: max(0, room - 2)], min(max(4, *map(len, names)), 48)
    left_out = f", {len(names) - len(shown)} not shown" if shown != names else ""
    return [
        [(f"{len(names)} packs on {watcher.where}{left_out}", BOLD), ("  --pack NAME shows cells", DIM)],
        [(f"{'pack':{width}}   voltage  current charge  spread  balancing alarms", DIM)],
        *([(f"{name:{width}} ", BOLD), *summary(watcher, watcher.packs[name])] for name in shown),
    ]


def _wrapped(text: str, style: str, most: int) -> list[Line]:
    parts = textwrap.wrap(
        text[: 2 * most * COLUMNS], COLUMNS, subsequent_indent="  ", max_lines=most, placeholder=" …"
    )
    return [[(part, style)] for part in parts]


def overview(watcher: Watcher, name: str) -> list[Line]:
    """A pack without its cells."""
    return _pack(watcher, name, watcher.packs[name], ALL_ROWS, with_cells=False)


def _pack(watcher: Watcher, name: str, pack: Heard, room: int, with_cells: bool = True) -> list[Line]:
    doubt, state = watcher.doubt(pack), pack.state
    title: Line = [(f"{name}  ", BOLD), ("live", GREEN), (f"  on {watcher.where}", DIM)]
    if doubt:
        age = f"  last heard {duration(watcher.now() - pack.at_s)} ago" if state else f"  on {watcher.where}"
        title = [(f"{name}  ", BOLD), (f" stale: {doubt} ", ALERT), (age, PLAIN)]
    if state is None:
        return [title]
    title = [*title, *((f"  {mark}", CYAN) for mark in _marks(state))]
    head = [*_figures(state), *_alarms(state, max(1, room // 4))]
    if not doubt:
        balancing = state.balancing
        left = f", {duration(balancing.time_left_s)} left" if balancing.time_left_s else ""
        why = balancing.reason.removeprefix(f"{DRY_RUN}; ")
        doing = f"Balancing {_doing(state)} ({balancing.strategy}{left}): {why}"
        head += _why_limited(state.limits)
        head += _wrapped(doing, _STYLES.get(balancing.state, PLAIN), 2)
    cells = _cells(state.cells, room - 1 - len(head), bool(doubt)) if with_cells else []
    if cells and 1 + len(head) + len(cells) < room:
        head.append([])  # a blank line
    body = [*head, *cells]
    return [title, *([(text, DIM if doubt else style) for text, style in line] for line in body)]


def _figures(state: State) -> list[Line]:
    limits, sensors = state.limits, state.temperatures_c
    first: Line = [
        (f"{figure(state.voltage_v, '.2f', 'V')}  {figure(state.current_a, '+.2f', 'A')}", BOLD),
        (
            f"  charge {figure(state.soc_pct, '.0f', '%')}  spread {figure(state.spread_mv, '.0f', 'mV')}",
            BOLD,
        ),
        (f"  limits {figure(limits.charge_current_a, '.4g', 'A')} in, ", PLAIN),
        (f"{figure(limits.discharge_current_a, '.4g', 'A')} out", PLAIN),
    ]
    second = "  ".join(f"{name} {figure(celsius, '.1f', '°C')}" for name, celsius in sensors.items())
    if len(second) > COLUMNS:
        known = sorted((celsius, name) for name, celsius in sensors.items() if celsius is not None)
        ends = [f"{celsius:.1f} °C ({name})" for celsius, name in known[:1] + known[-1:]]
        second = f"{len(known)} of {len(sensors)} temperatures known  {' to '.join(ends)}"
    return [first, [(second, PLAIN)]]


def _why_limited(limits: HeardLimits) -> list[Line]:
    """Nothing for a pack in bulk whose limits are all as configured."""
    volts = figure(limits.charge_voltage_v, ".2f", "V"), limits.charge_voltage_reason
    amps_in = figure(limits.charge_current_a, ".4g", "A"), limits.charge_current_reason
    amps_out = figure(limits.discharge_current_a, ".4g", "A"), limits.discharge_current_reason
    sentences = [*_limited("Charge", volts, amps_in), *_limited("Discharge", amps_out)]
    if limits.stage != "bulk":
        sentences.append(f"Stage: {limits.stage}.")
    if limits.wants_full_charge:
        sentences.append("A full charge is due.")
    return _wrapped(" ".join(sentences), PLAIN, 3)


def _limited(what: str, *limits: tuple[str, str]) -> list[str]:
    """A sentence on the reduced ones of these figures and reasons. A shared reason is given once."""
    by_reason: dict[str, list[str]] = {}
    for value, reason in limits:
        if reason != "configured":
            by_reason.setdefault(LIMIT_REASONS.get(reason, reason.replace("_", " ")), []).append(value)
    parts = [f"{' and '.join(values)} ({why})" for why, values in by_reason.items()]
    return [f"{what} limited to {' and '.join(parts)}."] if parts else []


def _alarms(state: State, room: int) -> list[Line]:
    alarms = sorted(state.alarms, key=lambda alarm: alarm.level != "critical")
    shown = alarms if len(alarms) <= room else alarms[: max(1, room - 1)]
    lines: list[Line] = []
    for alarm in shown:
        text = f"{alarm.level.upper()} {alarm.name}: {alarm.message}"
        lines += _wrapped(text, _STYLES.get(alarm.level, RED), min(10, max(1, room // len(alarms))))
    if shown != alarms:
        lines.append([(f"and {len(alarms) - len(shown)} more alarms", RED)])
    return lines


def _why(cell: HeardCell, stale: bool) -> str:
    return "unknown" if stale else REASONS.get(cell.reason, cell.reason.replace("_", " "))


def _bar(share: float) -> str:
    whole, half = divmod(round(min(abs(share), 1) * HALF_BAR * 2), 2)
    if share < 0:
        return f"{'▐' * half + '█' * whole:>{HALF_BAR}}│{'':{HALF_BAR}}"
    return f"{'':{HALF_BAR}}│{'█' * whole + '▌' * half:{HALF_BAR}}"


def _row(number: int, cell: HeardCell, mv: float | None, scale_mv: float, stale: bool) -> Line:
    bleeding = bool(cell.balancing) and not stale
    style = YELLOW if bleeding else PLAIN if cell.reason in _WANTED else DIM
    why = _why(cell, stale)
    if cell.time_left_s and not stale and len(timed := f"{why}, {duration(cell.time_left_s)}") <= WHY:
        why = timed
    return [
        (f"{number:4} {figure(cell.voltage_v, '.3f', 'V'):>8} ", PLAIN),
        (_bar((mv or 0) / scale_mv), YELLOW if bleeding else CYAN),
        (f"{'–' if mv is None else f'{round(mv):+}':>5} {figure(cell.soc_pct, '.1f', '%'):>7} ", PLAIN),
        (f"{'▼' if bleeding else ' '} {why}", style),
    ]


def _strip(cells: Sequence[HeardCell], shares: Sequence[float], stale: bool) -> list[Line]:
    """Where a character stands for several cells, it shows the one furthest from the mean."""
    each = math.ceil(len(cells) / STRIP)
    groups = [slice(first, first + each) for first in range(0, len(cells), each)]
    heights = "".join("▁▂▃▄▅▆▇█"[min(7, int(4 + 4 * max(shares[group], key=abs)))] for group in groups)
    marks = "".join("▼" if not stale and any(c.balancing for c in cells[group]) else " " for group in groups)
    tally = Counter(_why(cell, stale) for cell in cells).most_common()
    return [
        [("   1 ", DIM), (heights, CYAN), (f" {len(cells)}", DIM)],
        [(f"     {marks}", YELLOW)],
        *_wrapped(" · ".join(f"{why}: {count}" for why, count in tally), PLAIN, 2),
    ]


def _cells(cells: Sequence[HeardCell], room: int, stale: bool) -> list[Line]:
    volts = [cell.voltage_v for cell in cells if cell.voltage_v is not None]
    mean_v = sum(volts) / max(1, len(volts))
    offsets_mv = [None if cell.voltage_v is None else (cell.voltage_v - mean_v) * 1000 for cell in cells]
    widest_mv = max((abs(mv or 0) for mv in offsets_mv), default=0)
    scale_mv = next((each for each in SCALES_MV if each >= widest_mv), widest_mv)
    shown, lines, note = list(range(len(cells))), [], ""
    if cells and len(cells) >= room:
        shares = [(mv or 0) / scale_mv for mv in offsets_mv]
        lines = _strip(cells, shares, stale)
        shown = sorted(sorted(shown, key=lambda i: -abs(shares[i]))[: max(0, room - len(lines) - 1)])
        note = f"the {len(shown)} furthest from the mean"
    axis = f"{f'-{scale_mv:.0f}':8}mean{f'+{scale_mv:.0f}':>9}"
    return [
        *lines,
        [(f"cell  voltage {axis}   mV  charge   {note or 'balancing'}", DIM)],
        *(_row(i + 1, cells[i], offsets_mv[i], scale_mv, stale) for i in shown),
    ]
