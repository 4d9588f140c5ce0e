"""A cell profile: what the estimator expects of a type of cell before it has met one."""

import os
from bisect import bisect_right
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from bmsd.errors import InputError

from .base import Model, beside_file, refuse
from .chemistry import CHEMISTRIES, HIGHEST_V, LOWEST_V, CellKind, Chemistry, why_not_built_in
from .files import load_toml

BUILT_IN = Path(__file__).with_name("profiles")
MAX_ROWS = 1001
LEAST_RISE = 1e-7  # so that every slope is finite

# Where the balancing voltages lie on a sloped curve, unless they are stated: about as on the built-in ones.
FLOOR_SOC = 0.1
KNEE_SOC = 0.3
START_SOC = 0.65
# How far a full cell may come to rest from the voltage that it was charged to.
RELAXES_V = 0.15
PLATEAU_RELAXES_V = 0.3
MOST_OVER_FULL_V = 0.3  # from `full_v` to `max_v`
MOST_UNDER_CURVE_V = 0.8  # a table may end at 0 % well above where a loaded cell is cut off

# Where a half-full cell rests.
_MIDDLES_V: dict[CellKind, tuple[float, float]] = {
    "lfp": (3.1, 3.45),
    "nmc": (3.45, 4.1),
    "nca": (3.45, 4.1),
    "lco": (3.45, 4.1),
    "lto": (1.7, 2.6),
    "sodium-ion": (2.5, 3.7),
    "other": (LOWEST_V, HIGHEST_V),
}

CellVolts = Annotated[float, Field(ge=LOWEST_V, le=HIGHEST_V)]


def interpolate(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    """Linear between the points of a rising `xs`, level beyond them."""
    i = min(max(bisect_right(xs, x), 1), len(xs) - 1)
    share = min(max((x - xs[i - 1]) / (xs[i] - xs[i - 1]), 0.0), 1.0)
    return ys[i - 1] + share * (ys[i] - ys[i - 1])


class Circuit(Model):
    """The equivalent circuit at 25 °C. Ohms times ampere-hours are volts at 1C, so it suits any size of cell.

    The defaults are an energy cell's, and what `bmsd fit` keeps where the logs say nothing.
    """

    ohmic_ohm_ah: float = Field(0.06, ge=0.001, le=10, description="The linear resistance.")
    reaction_ohm_ah: float = Field(0.02, ge=0.001, le=10, description="The reaction's, acting at once.")
    fast_ohm_ah: float = Field(0.02, ge=0.001, le=10, description="The reaction's, acting with a lag.")
    fast_s: float = Field(15, ge=2, le=100, description="The time constant of that lag.")
    reaction_v: float = Field(0.15, ge=0.005, le=2, description="Where the reaction stops being linear.")
    slow_ohm_ah: float = Field(0.04, ge=0.001, le=10, description="The slow RC pair's resistance.")
    slow_s: float = Field(150, ge=30, le=5000, description="Its time constant.")
    diffusion_h: float = Field(0.02, ge=0.001, le=1, description="How far the surface's SOC leads, at 1C.")
    diffusion_s: float = Field(700, ge=20, le=5000, description="Its time constant.")
    near_empty: float = Field(
        3, ge=0.01, le=50, description="What the reaction and the pair gain when empty."
    )
    near_full: float = Field(0.5, ge=0.01, le=50, description="What the reaction gains when full.")
    ohmic_k: float = Field(1500, ge=100, le=12_000, description="Activation energy over R: the ohmic part's.")
    reaction_k: float = Field(5500, ge=100, le=12_000, description="The reaction's.")
    slow_k: float = Field(3000, ge=100, le=12_000, description="The slow pair's.")
    diffusion_k: float = Field(4000, ge=100, le=12_000, description="That of diffusion.")
    hysteresis_soc: float = Field(0.1, ge=0.01, le=1, description="The SOC that leads from branch to branch.")


class StatedLimits(Model):
    """A cell's own voltage limits, from its data sheet."""

    min_v: CellVolts = Field(description="The cell is damaged below this.")
    empty_v: CellVolts = Field(description="Discharge ends here.")
    full_v: CellVolts = Field(description="Charge ends here.")
    max_v: CellVolts = Field(description="The cell is damaged above this.")
    floor_v: CellVolts | None = Field(None, description="With any cell under this, nothing is bled.")
    knee_v: CellVolts | None = Field(None, description="Below this, voltage says too little to balance by.")
    start_voltage_v: CellVolts | None = Field(None, description="Where balancing by voltage begins.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.ascending("min_v", "empty_v", "full_v", "max_v")
        if round(self.max_v - self.full_v, 6) > MOST_OVER_FULL_V:
            raise refuse("max_v", f"is over {MOST_OVER_FULL_V:g} V above full_v, and would protect nothing.")
        return self


class Profile(Model):
    format: Literal[1] = Field(description="The version of this file's format.")
    name: str = Field(min_length=1, max_length=100, description="What to call the cell.")
    source: str = Field("", max_length=1000, description="Whose measurements it was made from.")
    chemistry: CellKind = Field(description="The base chemistry, which gives any limits not stated.")
    curve_sigma_pct: float = Field(
        2, ge=0.1, le=20, description="By how many points of SOC a cell's own curve may differ from this one."
    )
    soc: tuple[float, ...] = Field(
        min_length=2, max_length=MAX_ROWS, description="The tables' rows: state of charge, from 0 to 1."
    )
    ocv_v: tuple[CellVolts, ...] = Field(
        description="Open-circuit voltage at each row, rising; midway between the branches."
    )
    hysteresis_v: float = Field(
        0.003,
        ge=0,
        le=0.1,
        description="How far above it a cell rests after charge, and below after discharge.",
    )
    circuit: Circuit = Field(default_factory=Circuit, description="How the cell answers to current.")
    limits: StatedLimits | None = Field(None, description="The cell's own voltage limits.")

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.ocv_v) != len(self.soc):
            raise refuse(
                "ocv_v", f"has {len(self.ocv_v)} values for {len(self.soc)} of soc. Give one for each."
            )
        for key in ("soc", "ocv_v"):
            for low, high in pairwise(getattr(self, key)):
                if high - low < LEAST_RISE:
                    raise refuse(key, f"must rise all the way, but {high:g} follows {low:g}")
        if (self.soc[0], self.soc[-1]) != (0, 1):
            raise refuse("soc", f"must run from 0 to 1, not from {self.soc[0]:g} to {self.soc[-1]:g}")
        if why := why_not_chemistry(self.chemistry, self.ocv(0.5)):
            raise refuse("chemistry", why)
        if self.limits:
            self._check_limits(self.limits)
        elif self.chemistry not in CHEMISTRIES:
            raise refuse(
                "limits",
                f"is missing, and {self.chemistry} has none built in. Add [limits] with the data sheet's "
                "min_v, empty_v, full_v and max_v.",
            )
        return self

    def _check_limits(self, limits: StatedLimits) -> None:
        """The curve and the limits come from different pages, so each catches a slip in the other."""
        volts, bottom_v, top_v = self.volts, self.ocv_v[0], self.ocv_v[-1]
        relaxes_v = PLATEAU_RELAXES_V if volts.has_plateau else RELAXES_V
        for key, low, high in (
            ("full_v", top_v - relaxes_v, top_v + relaxes_v),
            ("empty_v", max(bottom_v - MOST_UNDER_CURVE_V, LOWEST_V), self.ocv(KNEE_SOC)),
        ):
            if not round(low, 3) <= (value := getattr(limits, key)) <= round(high, 3):
                curve = f"a curve from {bottom_v:.2f} to {top_v:.2f} V"
                advice = f"Check both; the curve allows {low:.3f} to {high:.3f}."
                raise refuse(f"limits.{key}", f"{value:g} V does not suit {curve}. {advice}")
        for lower, upper in pairwise(("empty_v", "floor_v", "knee_v", "start_voltage_v", "full_v")):
            if getattr(volts, lower) > getattr(volts, upper):
                values = f"{getattr(volts, lower):g} V is above {upper} ({getattr(volts, upper):g})"
                raise refuse(f"limits.{lower}", f"{values}. State both in [limits], in rising order.")

    @cached_property
    def volts(self) -> Chemistry:
        """The voltages that every limit, alarm, strategy and chip setting starts from."""
        stated = self.limits
        if stated is None:
            return next(volts for name, volts in CHEMISTRIES.items() if name == self.chemistry)
        has_plateau = self.chemistry == "lfp"
        if has_plateau:
            lfp = CHEMISTRIES["lfp"]
            floor_v, knee_v, start_v = lfp.floor_v, lfp.knee_v, lfp.start_voltage_v
        else:
            floor_v, knee_v, start_v = (round(self.ocv(soc), 3) for soc in (FLOOR_SOC, KNEE_SOC, START_SOC))
        return Chemistry(
            min_v=stated.min_v,
            empty_v=stated.empty_v,
            floor_v=stated.floor_v or max(floor_v, stated.empty_v),
            knee_v=stated.knee_v or knee_v,
            start_voltage_v=stated.start_voltage_v or start_v,
            full_v=stated.full_v,
            max_v=stated.max_v,
            has_plateau=has_plateau,
            is_stated=True,
        )

    def ocv(self, soc: float) -> float:
        return interpolate(soc, self.soc, self.ocv_v)

    def soc_at(self, volts: float) -> float:
        return interpolate(volts, self.ocv_v, self.soc)


def why_not_chemistry(chemistry: CellKind, middle_v: float) -> str | None:
    """The voltage limits come from the chemistry, so the wrong one would overcharge a cell."""
    low, high = _MIDDLES_V[chemistry]
    if low <= middle_v <= high:
        return None
    return (
        f"a half-full {chemistry} cell rests at {low:g} to {high:g} V, but this curve has {middle_v:.2f} V. "
        "Check the chemistry and the table."
    )


@cache
def _built_in(name: str) -> Profile:
    return load_toml(BUILT_IN / f"{name}.toml", Profile)


def load_profile(name_or_path: str | Path, folder: Path = Path()) -> Profile:
    """A built-in profile by its name, or a file, which counts from `folder`."""
    text = str(name_or_path).strip()
    if text.lower() in CHEMISTRIES:
        return _built_in(text.lower())
    if text.isprintable() and ("." in text or "/" in text or (len(text) < 200 and (folder / text).is_file())):
        return load_toml(folder / text, Profile)
    if why := why_not_built_in(text):
        raise InputError(why)
    # Only swapped letters are a slip. A name that is merely near may be a cell of another voltage.
    meant = [name for name in CHEMISTRIES if sorted(name) == sorted(text[:40].lower())]
    hint = (
        f"Did you mean {meant[0]}?"
        if meant
        else f"Choose {', '.join(CHEMISTRIES)}, or see docs/tools/profiles.md."
    )
    raise InputError(f"{text!r:.60} is neither a built-in chemistry nor a profile file. {hint}")


def named_profile(value: Any, info: ValidationInfo) -> Profile:
    """The validator of a `chemistry` key."""
    if isinstance(value, Profile):
        return value
    if not isinstance(value, str | Path):
        raise ValueError(f"should be {', '.join(CHEMISTRIES)} or the path of a profile, in quotes")
    folder = beside_file(Path(), info)
    if not os.path.lexists(folder / value) and os.path.lexists(value):
        folder = Path()  # version 0.1.0 looked in the working directory, and such configurations still run
    try:
        return load_profile(value, folder)
    except InputError as error:
        raise ValueError(str(error)) from None
