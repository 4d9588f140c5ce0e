"""What `bmsd export` says of a row beyond its voltages and current."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from .numbers import Column

__all__ = ["Exported", "ExportedColumns"]

_BLED = re.compile(r"cell(\d+)bledmah")
MOST = 1e9  # no figure in these columns is larger


@dataclass(frozen=True, slots=True)
class Exported:
    """Each is None where the row does not tell."""

    span_s: float | None
    charge_ah: float | None  # over the span
    bled_mah: tuple[float, ...] | None  # by each cell, over the span
    soc_pct: float | None  # the daemon's own
    soc_sigma_pct: float | None
    distorted: bool  # bleed current falsified the voltages


class ExportedColumns:
    def __init__(self, names: Sequence[str], cells: int, decimal: str = ".") -> None:
        self._indexes = {key: index for index, name in enumerate(names) for key in _keys(name)}
        numbered = {int(match[1]): key for key in self._indexes if (match := _BLED.fullmatch(key))}
        self._bled = [numbered[number] for number in sorted(numbered)]
        self._spelled = Column(0, "", "number", decimal)
        self._parse = float if decimal == "." else self._spelled.read
        self.are_present = "spans" in self._indexes and len(self._bled) == cells

    def read(self, fields: Sequence[str]) -> Exported | None:
        if not self.are_present:
            return None
        bled_mah = [
            mah for name in self._bled if (mah := self._number(name, fields)) is not None and mah >= 0
        ]
        return Exported(
            span_s=self._number("spans", fields),
            charge_ah=self._number("chargeah", fields),
            bled_mah=tuple(bled_mah) if len(bled_mah) == len(self._bled) else None,
            soc_pct=self._number("socpct", fields),
            soc_sigma_pct=self._number("socsigmapct", fields),
            distorted=bool(self._number("distorted", fields)),
        )

    def _number(self, name: str, fields: Sequence[str]) -> float | None:
        try:
            value = self._parse(text := fields[self._indexes[name]])
        except LookupError:
            return None
        except ValueError:  # a spreadsheet may have saved it, as (0.5) or 3,600
            if not text:
                return None
            value = self._spelled.read(text)
        return value if math.isfinite(value) and abs(value) < MOST else None


def _keys(name: str) -> list[str]:
    """`span_s`, `Span (s)` and `span_s [s]` all have the key `spans`."""
    name = name.lower().replace("%", "pct")
    return [re.sub(r"[\W_]", "", each) for each in (name, re.split(r"[(\[]", name)[0])]
