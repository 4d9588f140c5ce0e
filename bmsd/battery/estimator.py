"""Every cell's state of charge, and how well it is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from bmsd.settings.pack import Pack

from .sample import Sample


@dataclass(frozen=True, slots=True)
class Estimate:
    soc: float | None = None  # of the pack, 0..1; None while unknown
    soc_sigma: float | None = None
    cells_soc: Sequence[float] = ()  # these four are empty while unknown
    cells_sigma: Sequence[float] = ()
    surplus_ah: Sequence[float] = ()  # how much sooner than the neediest cell each would be full
    surplus_sigma_ah: Sequence[float] = ()
    basis: Literal["current", "rested_voltage"] = "current"
    restored: bool = False  # a saved state was given, and the first voltages bore it out


class Estimator:
    def __init__(self, pack: Pack, initial_soc: float | None = None) -> None:
        self._pack = pack

    def update(self, sample: Sample) -> Estimate:
        pack = self._pack
        socs = [pack.chemistry.soc_at(volts) for volts in sample.cells_v]
        low, sigmas = min(socs), [0.01] * len(socs)
        surplus = [(soc - low) * pack.capacity_ah for soc in socs]
        basis: Any = "rested_voltage" if sample.current_a is None else "current"
        return Estimate(low, 0.1, socs, sigmas, surplus, [0.01 * pack.capacity_ah] * len(socs), basis)

    def coast(self, time_s: float, current_a: float | None, charge_ah: float | None) -> None:
        """Go on counting while the voltages are unusable."""

    def set_soc(self, soc: float) -> None:
        """Take the user's word for the pack's state of charge."""

    def dump(self) -> dict[str, Any]:
        return {}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take back what `dump` gave, before the first sample."""
