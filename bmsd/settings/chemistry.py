"""Voltage limits that follow from a cell's chemistry. They are cautious; the cell's data sheet beats them."""

import re
from dataclasses import dataclass
from typing import Literal

ChemistryName = Literal["lfp", "nmc", "nca", "lco"]
# What a profile may call its cell. Beyond the built-in ones, it has to state the limits too.
CellKind = Literal[ChemistryName, "lto", "sodium-ion", "other"]

LOWEST_V = 1.0  # of any curve or limit. Half a volt further down, a reading is taken for a shorted input
HIGHEST_V = 4.7


@dataclass(frozen=True, slots=True)
class Chemistry:
    min_v: float  # the cell is damaged below this
    empty_v: float  # discharge ends here
    floor_v: float  # with any cell under this, nothing is bled
    knee_v: float  # below this, voltage says too little about charge to balance by
    start_voltage_v: float  # the default for where balancing by voltage begins
    full_v: float  # charge ends here
    max_v: float  # the cell is damaged above this
    has_plateau: bool = False  # the curve is flat up to the knee, so only the ends tell the charge
    is_stated: bool = False  # by a profile, from the data sheet: no setting may go beyond `min_v` or `max_v`

    @property
    def widest_trips_v(self) -> tuple[float, float]:
        """The furthest out that a chip's own under- and over-voltage trips may lie."""
        return round(self.min_v - 0.5, 3), round(self.max_v + 0.2, 3)


CHEMISTRIES: dict[ChemistryName, Chemistry] = {
    "lfp": Chemistry(2.5, 2.8, 3.1, 3.38, 3.40, 3.55, 3.65, has_plateau=True),
    "nmc": Chemistry(2.7, 3.0, 3.3, 3.50, 3.80, 4.20, 4.25),
    "nca": Chemistry(2.5, 2.9, 3.3, 3.50, 3.80, 4.20, 4.25),
    "lco": Chemistry(2.8, 3.1, 3.3, 3.80, 3.90, 4.20, 4.25),
}

# The names that people give to cells for which no built-in profile is safe or right.
_NOT_BUILT_IN = {
    r"lto.*|.*titan.*|li4ti5o12|scib": "lithium titanate (LTO)",
    r"na|nai(on|b)|sib|sodium.*|natrium.*": "sodium-ion",
    r"lihv|hvli.*|lipohv|highvoltage.*": "high-voltage LiPo",
}


def why_not_built_in(name: str) -> str | None:
    """For a known kind of cell without a built-in profile. The nearest name could overcharge it."""
    letters = re.sub(r"[\W_]", "", name[:40].lower())
    for pattern, kind in _NOT_BUILT_IN.items():
        if re.fullmatch(pattern, letters):
            return (
                f"{kind} has no built-in profile, and no other chemistry's limits suit it. Give the path of "
                "a profile with your cell's curve and its data sheet's [limits]; see docs/tools/profiles.md."
            )
    return None
