"""A profile's equivalent circuit, driven by a current. Currents here are in C: capacities an hour."""

import math
from bisect import bisect_right
from itertools import pairwise

from bmsd.settings.profile import Profile

__all__ = ["END_SOC", "OcvCurve", "Response", "coldness"]

END_SOC = 0.12  # the rise of resistance towards empty or full falls by 1/e over this much
PULSE_S = 10.0  # resistance is quoted for a 1C pulse of this length, half full, at 25 °C
COLDEST_C = -30.0  # Arrhenius's law is not followed below this
HOTTEST_C = 45.0  # nor above this


def coldness(temperature_c: float) -> float:
    """What an activation temperature is multiplied by, for the logarithm of a resistance against 25 °C."""
    return 1 / (min(max(temperature_c, COLDEST_C), HOTTEST_C) + 273.15) - 1 / 298.15


class OcvCurve:
    """The open-circuit voltage. It runs on straight past both ends: a cell can be fuller than its table."""

    def __init__(self, profile: Profile) -> None:
        self._socs, self._volts = profile.soc[:-1], profile.ocv_v[:-1]
        rows = pairwise(zip(profile.soc, profile.ocv_v, strict=True))
        self._slopes = [(v1 - v0) / (soc1 - soc0) for (soc0, v0), (soc1, v1) in rows]

    def ocv(self, soc: float) -> float:
        i = bisect_right(self._socs, soc, 1) - 1
        return self._volts[i] + self._slopes[i] * (soc - self._socs[i])

    def soc_at(self, volts: float) -> float:
        i = bisect_right(self._volts, volts, 1) - 1
        return self._socs[i] + (volts - self._volts[i]) / self._slopes[i]


class Response:
    """What the recent current does to a cell's voltage. All cells of a string share one."""

    def __init__(self, profile: Profile) -> None:
        self._circuit = circuit = profile.circuit
        self.set_temperature(25.0)
        self.rate = 1.0
        self._fast_rate = -math.expm1(-PULSE_S / circuit.fast_s)
        self._slow_rate = -math.expm1(-PULSE_S / circuit.slow_s)
        self._diffusion_rate = 0.0
        self.pulse_v_per_c = self.overpotential(0.5)
        self.rate = self._fast_rate = self._slow_rate = self.age_s = 0.0
        # Hysteresis is between these: -1 after a long discharge, 1 after a long charge.
        self.branches = (-1.0, 1.0)

    def set_temperature(self, temperature_c: float) -> None:
        circuit = self._circuit
        self.coldness = cold = coldness(temperature_c)
        self._ohmic = circuit.ohmic_ohm_ah * math.exp(circuit.ohmic_k * cold)
        self._reaction = math.exp(circuit.reaction_k * cold)
        self._slow = circuit.slow_ohm_ah * math.exp(circuit.slow_k * cold)
        self._diffusion_h = circuit.diffusion_h * math.exp(circuit.diffusion_k * cold)

    def advance(self, seconds: float, rate: float, mean_rate: float) -> None:
        """`rate` flows now, and `mean_rate` has flowed on average for `seconds`."""
        circuit, exp = self._circuit, math.exp
        self.rate = rate
        self.age_s += seconds
        self._fast_rate = rate + (self._fast_rate - rate) * exp(-seconds / circuit.fast_s)
        self._slow_rate = mean_rate + (self._slow_rate - mean_rate) * exp(-seconds / circuit.slow_s)
        self._diffusion_rate = mean_rate + (self._diffusion_rate - mean_rate) * exp(
            -seconds / circuit.diffusion_s
        )
        # Play (backlash) hysteresis: a brief reversal, such as braking, is undone by as much discharge.
        move = mean_rate * seconds / 1800 / circuit.hysteresis_soc
        low, high = self.branches
        self.branches = min(max(low + move, -1.0), 1.0), min(max(high + move, -1.0), 1.0)

    @property
    def lead(self) -> float:
        """The SOC at the particles' surface, which sets the voltage, less that of the whole."""
        return self._diffusion_h * self._diffusion_rate

    def left_over(self) -> tuple[float, float]:
        """The overpotential and the lead that remain, if 1C flowed until the first sample."""
        circuit, age_s = self._circuit, self.age_s
        fast_v = circuit.fast_ohm_ah * self._reaction * math.exp(-age_s / circuit.fast_s)
        slow_v = self._slow * math.exp(-age_s / circuit.slow_s)
        return fast_v + slow_v, self._diffusion_h * math.exp(-age_s / circuit.diffusion_s)

    def overpotential(self, soc: float) -> float:
        """An ohmic part, a Butler-Volmer reaction that grows towards both ends, and a slow RC pair."""
        circuit = self._circuit
        inside = min(max(soc + self.lead, 0.0), 1.0)
        emptiness = 1 + circuit.near_empty * math.exp(-inside / END_SOC)
        ends = emptiness + circuit.near_full * math.exp((inside - 1) / END_SOC)
        linear_v = circuit.reaction_ohm_ah * self.rate + circuit.fast_ohm_ah * self._fast_rate
        reaction_v = circuit.reaction_v * math.asinh(linear_v * self._reaction * ends / circuit.reaction_v)
        return self._ohmic * self.rate + reaction_v + self._slow * emptiness * self._slow_rate
