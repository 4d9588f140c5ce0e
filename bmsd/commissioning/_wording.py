"""Cells and messages in the table's sentences."""

import re
from collections.abc import Collection, Iterable

from bmsd.chips.commissioning import Result, Step, untold

_KEY_AND_VALUE = re.compile(r"\w+ is [\[{]")


def name_cells(cells: Iterable[int]) -> str:
    """Such as "cell 3" or "cells 2-5, 9". Every one is named, as the user has to find it."""
    numbers = sorted(cells)
    runs: list[list[int]] = []
    for cell in numbers:
        if runs and runs[-1][-1] == cell - 1:
            runs[-1].append(cell)
        else:
            runs.append([cell])
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"cell {listed}" if len(numbers) == 1 else f"cells {listed}"


def sentence(text: str) -> str:
    """With a capital and a full stop. A key or a sensor's name keeps its spelling."""
    if text.partition(" ")[0].isalpha() and not _KEY_AND_VALUE.match(text):
        text = text[0].upper() + text[1:]
    return text if text.endswith((".", "?")) else f"{text}."


def not_tried(step: Step, why_by_cell: dict[int, str]) -> list[Result]:
    """A row for each reason."""
    rows = []
    for why in dict.fromkeys(why_by_cell.values()):
        cells = name_cells(cell for cell in why_by_cell if why_by_cell[cell] == why)
        rows.append(untold(step, sentence(f"Not tried on {cells}: {why}")))
    return rows


def celsius_range(readings: Collection[float]) -> str:
    low, high = f"{min(readings):.1f}", f"{max(readings):.1f}"
    return f"{low} °C" if low == high else f"{low} to {high} °C"
