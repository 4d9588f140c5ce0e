"""A cell profile: what the estimator expects of a type of cell before it has met one."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationInfo

from bmsd.errors import InputError

from .base import Model, beside_file, suggest
from .chemistry import CHEMISTRIES, ChemistryName
from .files import load_toml

BUILT_IN = Path(__file__).with_name("profiles")


def interpolate(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    """Linear between the points of a rising `xs`, level beyond them."""
    i = min(max(bisect_right(xs, x), 1), len(xs) - 1)
    share = min(max((x - xs[i - 1]) / (xs[i] - xs[i - 1]), 0.0), 1.0)
    return ys[i - 1] + share * (ys[i] - ys[i - 1])


class Profile(Model):
    format: Literal[1] = Field(description="The version of this file's format.")
    name: str = Field(min_length=1, max_length=100, description="What to call the cell.")
    chemistry: ChemistryName = Field(description="The base chemistry, which gives the voltage limits.")
    soc: tuple[float, ...] = Field(description="The rows of the tables: state of charge, rising from 0 to 1.")
    ocv_v: tuple[float, ...] = Field(description="Open-circuit voltage at each row, rising.")

    def ocv(self, soc: float) -> float:
        return interpolate(soc, self.soc, self.ocv_v)

    def soc_at(self, volts: float) -> float:
        return interpolate(volts, self.ocv_v, self.soc)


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
    hint = suggest(text[:40], list(CHEMISTRIES))
    raise InputError(f"{text!r:.60} is neither a built-in chemistry nor a profile file. {hint}")


def named_profile(value: Any, info: ValidationInfo) -> Profile:
    """The validator of a `chemistry` key."""
    if isinstance(value, Profile):
        return value
    if not isinstance(value, str | Path):
        raise ValueError(f"should be {', '.join(CHEMISTRIES)} or the path of a profile, in quotes")
    try:
        return load_profile(value, beside_file(Path(), info))
    except InputError as error:
        raise ValueError(str(error)) from None
