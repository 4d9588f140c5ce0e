"""Checks on state that comes back from the disk."""

from typing import Any


def number(saved: Any, low: float, high: float) -> float:
    if isinstance(saved, bool) or not low <= saved <= high:  # NaN fails, and what is no number raises
        raise ValueError(f"a saved value is not between {low:g} and {high:g}")
    return float(saved)


def listed(saved: Any, count: int) -> list[Any]:
    if not isinstance(saved, list) or len(saved) != count:
        raise ValueError(f"a saved list does not have {count} entries")
    return saved


def numbers(saved: Any, count: int, low: float, high: float) -> list[float]:
    return [number(each, low, high) for each in listed(saved, count)]
