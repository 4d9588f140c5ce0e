"""What a replay found, in words and one table."""

from collections.abc import Iterator
from statistics import median

from bmsd.balancing.reasons import Reason
from bmsd.battery.estimation import Estimate

from .advice import on_mismatch
from .logs import Log, LogRow
from .runner import GAP_S, Replay, cells_off, offsets_mah

MAX_LISTED = 32
NOTABLE_POINTS = 3


def summary(replay: Replay) -> Iterator[str]:
    rejected = f", {replay.rejected} of them with voltages that could not be used" if replay.rejected else ""
    gaps = f"; gaps of over {duration(GAP_S)}: {replay.gaps}" if replay.gaps else ""
    yield f"samples      {replay.samples} over {duration(replay.span_s)}{rejected}{gaps}"
    if replay.has_current:
        yield f"charge       {replay.charged_ah:.2f} Ah in, {replay.discharged_ah:.2f} Ah out"
    basis = "" if replay.has_current else ", from rested voltages alone, as the log has no current"
    if bled := {i: mah for i, mah in enumerate(replay.readings.bled_mah) if mah > 0}:
        yield f"bled         {_amounts(bled)}, as the log tells"
    if replay.starts_as_exported:
        basis += ", starting from the log's own"
    if replay.first and replay.last:
        yield f"SOC          {_soc(replay.first[1])} at the start, {_soc(replay.last[1])} at the end{basis}"
        if replay.pack.cells > 1 and replay.last[1].surplus_ah:
            yield from _balance(replay, *replay.last)
    else:
        yield f"SOC          never known{basis}"
    if replay.alarms:
        yield "\nThe daemon would have raised, with its default limits:"
    for name, raised in replay.alarms.items():
        yield f"  {name}: {raised.alarm.message} (line {raised.line}; {_counted(raised.samples, 'sample')})"


def doubts(replay: Replay, log: Log | None = None) -> Iterator[str]:
    """Signs that the options do not suit the log."""
    pack = replay.pack
    if closed_v := replay.convergence.closed_v:
        yield (
            f"the cells draw {1000 * closed_v:.0f} mV closer at rest (by line {replay.convergence.line}), so "
            "something was balancing them. The log does not tell what was bled, and the SOC and the "
            "cells' surpluses may be further off than their ± says."
        )
    if replay.swing_ah > 1.5 * pack.capacity_ah:
        yield (
            f"{replay.swing_ah:.4g} Ah went one way, and the pack is said to hold {pack.capacity_ah:g}. "
            "Check --capacity-ah, --current-unit and --time-unit."
        )
    for row, _ in filter(None, (replay.first, replay.last)):
        if (lowest_v := min(filter(None, row.cells_v))) > pack.volts.max_v + 0.15:
            yield f"every cell reads {lowest_v:.2f} V or more on line {row.line}. Check --chemistry."
            return  # against the wrong curve, the voltages tell nothing of the count
    if (mismatch := replay.crosscheck.mismatch()) and (
        advice := on_mismatch(mismatch, pack.capacity_ah, log)
    ):
        yield advice


def _balance(replay: Replay, row: LogRow, estimate: Estimate) -> Iterator[str]:
    pack, offsets = replay.pack, offsets_mah(estimate)
    off = cells_off(estimate, pack.capacity_ah)
    listed = sorted(sorted(range(pack.cells), key=lambda i: -abs(offsets[i]))[:MAX_LISTED])
    selection = f" (the {MAX_LISTED} cells furthest from the median)" if pack.cells > MAX_LISTED else ""
    yield f"\nAt the end{selection}"
    health = replay.controller.health.cells
    columns = {
        "cell": [str(i + 1) for i in listed],
        "V": [f"{row.cells_v[i]:.3f}" for i in listed],
        "SOC %": [f"{100 * estimate.cells_soc[i]:.1f}" for i in listed],
        "mAh from median": [
            f"{round(offsets[i]):+} ± {1000 * estimate.surplus_sigma_ah[i]:.0f}" for i in listed
        ],
        "mAh to bleed": [f"{replay.budgets_mah[i]:.0f}" if replay.budgets_mah else "" for i in listed],
        "capacity Ah": [_figure(health[i].capacity_ah) for i in listed],
        "mΩ": [_figure(health[i].resistance_mohm) for i in listed],
        "": ["" if i not in off else "low" if off[i] < 0 else "high" for i in listed],
    }
    table = [[name, *values] for name, values in columns.items() if any(values)]
    widths = [max(map(len, column)) for column in table]
    for line in zip(*table, strict=True):
        yield "".join(text.rjust(width + 2) for text, width in zip(line, widths, strict=True)).rstrip()
    yield ""
    for word, sign in (("Low", -1), ("High", 1)):
        if found := {i: sign * mah for i, mah in off.items() if sign * mah > 0}:
            yield f"{word}: {_amounts(found)}."
    if not off:
        yield "No cell is off balance by more than its uncertainty and 1 % of the capacity."
    socs = estimate.cells_soc
    emptiest = socs.index(min(socs))
    if emptiest not in off and (points := 100 * (median(socs) - socs[emptiest])) > NOTABLE_POINTS:
        yield (
            f"Cell {emptiest + 1} ends {points:.1f} points under the median, but is not known to be short at "
            "full. It may have less capacity, which bleeding cannot mend."
        )
    yield from _bleeding(replay)


def _bleeding(replay: Replay) -> Iterator[str]:
    pack, rules = replay.pack, replay.pack.balancing
    if replay.budgets_mah and (most_mah := max(replay.budgets_mah)) > 0:
        seconds = 3.6 * most_mah * rules.bleed_resistance_ohm / pack.chemistry.ocv(0.5)
        yield (
            f"The bleed budget is up to {most_mah:.0f} mAh a cell: "
            f"{duration(seconds)} of bleeding through {rules.bleed_resistance_ohm:g} Ω."
        )
        yield "It covers only the imbalance that is certain so far, so levelling the pack may take more."
    bled = {i: mah for i, mah in enumerate(replay.bled_mah) if mah > 0}
    yield f"During the log, `{rules.strategy}` would have bled {_amounts(bled) if bled else 'nothing'}."
    longest = sorted(replay.withheld_s.items(), key=lambda each: -each[1])[:4]
    if why := [f"{reason} {duration(seconds)}" for reason, seconds in longest if seconds]:
        yield f"The fullest cell was left alone for these reasons: {', '.join(why)}."
    if not bled and dict(longest).get(Reason.UNCERTAIN):
        yield (
            "`uncertain` means that the imbalance is not yet sure enough to bleed: it takes a full charge "
            "to tell a cell that is low from one that only has less capacity."
        )


def _amounts(mah: dict[int, float]) -> str:
    largest = sorted(sorted(mah, key=lambda i: -mah[i])[:8])
    parts = [f"cell {i + 1} by {mah[i]:.{1 if mah[i] < 10 else 0}f} mAh" for i in largest]
    more = f" and {len(mah) - 8} more" if len(mah) > 8 else ""
    return ", ".join(parts) + more


def _soc(estimate: Estimate) -> str:
    return f"{100 * (estimate.soc or 0):.1f} ± {100 * (estimate.soc_sigma or 0):.1f} %"


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{round(seconds, 1):g} s"
