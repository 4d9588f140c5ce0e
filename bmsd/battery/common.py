"""What the cells have in common: a Kalman filter for the state of charge of the mean cell.

A model's voltage errors last for hours, so they are states here and not noise: resting for a day
tells no more than resting for an hour. While the SOC is wide open, one Gaussian cannot describe it on a
curve with plateaus, so there is a row of them, which merge as the voltages decide between them.
"""

import math
from dataclasses import dataclass
from typing import Any

from bmsd.settings.profile import Profile

from .circuit import Curve
from .gaussian import Gaussian

# The states. The first four are remembered across a restart.
SOC = 0
OFFSET = 1  # of the current sensor, in C
GAIN = 2  # the rated capacity over the true one, less 1
RESISTANCE = 3  # over the profile's, less 1
LAG = 4  # the relative error of what lags behind the current
LEVEL = 5  # the curve's error in volts; with hysteresis
SKEW = 6  # the curve's error in SOC; it vanishes at full, which is defined by its voltage
UNREST = 7  # volts left over from past current, which die away
_KEPT = 4

OFFSET_SIGMA, OFFSET_H = 0.004, 2000.0  # and how long it takes to become another
GAIN_SIGMA, GAIN_DRIFT = 0.04, 0.004  # a drift is a sigma for each capacity that passes
RESISTANCE_SIGMA, RESISTANCE_DRIFT = 0.3, 0.15
COUNT_DRIFT = 0.003
LAG_SIGMA, LAG_SOC = 0.3, 0.3  # and the SOC over which it becomes another
LEVEL_SIGMA_V, LEVEL_SOC = 0.005, 0.3
SKEW_SOC = 0.6
UNREST_SHARE, UNREST_S = 0.1, 600.0  # of the overpotential
FIRST_UNREST = 0.5  # in C: the current that may have flowed just before the first sample
NOISE_V, NOISE_SHARE = 0.003, 0.2
OUTLIER = 3.0  # sigmas

SPACING, NARROW = 0.04, 0.02  # of the row of Gaussians; each one's sigma
FULL_SHARE, FULL_SIGMA = 0.15, 0.004  # the chance that a pack is first met straight from its charger
NEGLIGIBLE = 1e-4
TEMPER = 0.7  # the evidence for one of the row is not quite as independent as the model says


def skewed(soc: float) -> float:
    """How much of the curve's error in SOC there is at this SOC."""
    return min(max(3 * (1 - soc), 0.0) + 0.03, 1.0)


@dataclass(frozen=True, slots=True)
class Look:
    """One cell's voltage, and what the circuit says of it."""

    volts: float  # less hysteresis
    above: float  # its SOC less the mean cell's
    lead: float
    fast_v: float
    slow_v: float
    load_v: float  # the size of the recent overpotential


class Common:
    def __init__(self, profile: Profile, curve: Curve) -> None:
        self._curve, self._skew_sigma = curve, profile.curve_sigma_pct / 100
        self._hysteresis_v = profile.hysteresis_v
        self.best = Gaussian.around_zero((1, OFFSET_SIGMA, GAIN_SIGMA, RESISTANCE_SIGMA, LAG_SIGMA, 1, 1, 1))
        self._row, self._weights = [self.best], [1.0]  # `best` is their mixture
        self._moved = self._hours = self._doubt = 0.0  # counted since the last look

    @property
    def soc(self) -> float:
        mean = self.best.mean
        return mean[SOC] + (1 + mean[GAIN]) * self._moved - mean[OFFSET] * self._hours

    @property
    def sigma(self) -> float:
        unseen = (OFFSET_SIGMA * self._hours) ** 2 + (GAIN_SIGMA * self._moved) ** 2 + self._doubt
        return min(math.sqrt(abs(self.best.cov[SOC][SOC]) + unseen), 0.5)

    def count(self, moved: float, hours: float, doubt: float) -> None:
        """`moved` is in rated capacities, and `doubt` its variance."""
        self._moved += moved
        self._hours += hours
        self._doubt += doubt

    def shift(self, soc: float) -> None:
        for each in {id(each): each for each in (self.best, *self._row)}.values():
            each.mean[SOC] += soc

    def begin(self, soc: float, sigma: float, volts_per_c: float, *, maybe_full: bool = False) -> None:
        """Start from this SOC, with the recent past unknown. What was learned of the pack stays."""
        best = self.best
        level_v = math.hypot(LEVEL_SIGMA_V, self._hysteresis_v)
        for state, spread in ((LEVEL, level_v), (SKEW, self._skew_sigma)):
            best.fade(state, 0, spread)
        best.fade(UNREST, 0, FIRST_UNREST * volts_per_c)
        self.place(soc, sigma)
        self._split()
        if maybe_full:
            full = best.copy()
            full.fade(SOC, 0, FULL_SIGMA)
            full.fade(UNREST, 0, NOISE_V)
            full.mean[SOC] = 1.0
            self._row.append(full)
            self._weights.append(FULL_SHARE * sum(self._weights))

    def place(self, soc: float, sigma: float) -> None:
        """The SOC is known by other means."""
        self.best.fade(SOC, 0, sigma)
        self.best.mean[SOC] = soc
        self._row, self._weights = [self.best], [1.0]
        self._moved = self._hours = self._doubt = 0.0

    def widen(self, sigma: float) -> None:
        """The count has gone wrong by about this much."""
        self._row, self._weights = [self.best], [1.0]
        self._predict(0.0)
        self.best.cov[SOC][SOC] += sigma * sigma
        self._split()

    def _split(self) -> None:
        best = self.best
        soc, sigma = min(max(best.mean[SOC], 0.0), 1.0), best.sigma(SOC)
        self._row, self._weights = [best], [1.0]
        if sigma < SPACING:
            return
        self._row, self._weights = [], []
        for step in range(round(1 / SPACING) + 1):
            if abs(away := step * SPACING - soc) < 4 * sigma:
                self._row.append(best.copy())
                self._row[-1].impose((1.0,), step * SPACING - best.mean[SOC], NARROW**2)
                self._weights.append(math.exp(-((away / sigma) ** 2) / 2))

    def correct(self, look: Look) -> None:
        if self._doubt > SPACING**2:
            self.widen(0.0)
        self._predict(look.load_v)
        evidence = [self._observe(each, look) for each in self._row]
        if len(evidence) > 1:
            most = max(evidence)
            self._thin(
                [w * math.exp(TEMPER * (e - most)) for w, e in zip(self._weights, evidence, strict=True)]
            )
        self.best = Gaussian.merged(self._weights, self._row) if len(self._row) > 1 else self._row[0]

    def _predict(self, load_v: float) -> None:
        moved, hours, exp = self._moved, self._hours, math.exp
        travel = abs(moved - self.best.mean[OFFSET] * hours)
        fades = (
            (LAG, exp(-travel / LAG_SOC), LAG_SIGMA),
            (LEVEL, exp(-travel / LEVEL_SOC), math.hypot(LEVEL_SIGMA_V, self._hysteresis_v / 2)),
            (SKEW, exp(-travel / SKEW_SOC), self._skew_sigma),
            (UNREST, exp(-hours * 3600 / UNREST_S), UNREST_SHARE * load_v + 0.001),
        )
        for each in self._row:
            mean, cov = each.mean, each.cov
            mean[SOC] += (1 + mean[GAIN]) * moved - mean[OFFSET] * hours
            spread, variance = each.along((1.0, -hours, moved))
            spread[SOC] = variance + self._doubt + COUNT_DRIFT**2 * travel
            cov[SOC] = spread
            for i, row in enumerate(cov):
                row[SOC] = spread[i]
            cov[OFFSET][OFFSET] += OFFSET_SIGMA**2 * hours / OFFSET_H
            cov[GAIN][GAIN] += GAIN_DRIFT**2 * travel
            cov[RESISTANCE][RESISTANCE] += RESISTANCE_DRIFT**2 * travel
            for state, kept, sigma in fades:
                each.fade(state, kept, sigma)
        self._moved = self._hours = self._doubt = 0.0

    def _observe(self, each: Gaussian, look: Look) -> float:
        """Returns the logarithm of the voltage's likelihood."""
        soc, _, _, resistance, lag, level_v, skew, unrest_v = each.mean
        ocv, cov, lead = self._curve.ocv, each.cov, look.lead
        soc += look.above
        share = skewed(soc)
        surface = soc + lead * (1 + lag) + skew * share
        # The curve is taken as straight over as much of it as the surface may be on; its bend is noise.
        variance = cov[SOC][SOC] + share * (2 * cov[SOC][SKEW] + share * cov[SKEW][SKEW])
        reach = math.sqrt(3 * abs(variance + lead * lead * cov[LAG][LAG])) + 0.001
        below_v, middle_v, above_v = ocv(surface - reach), ocv(surface), ocv(surface + reach)
        slope, bend_v = (above_v - below_v) / (2 * reach), (above_v + below_v - 2 * middle_v) / 6
        over_v = look.fast_v + look.slow_v
        expected_v = middle_v + bend_v + over_v * (1 + resistance) + look.slow_v * lag + level_v + unrest_v
        miss_v = look.volts - expected_v
        spread, variance = each.along((slope, 0, 0, over_v, look.slow_v + slope * lead, 1, slope * share, 1))
        variance += (
            NOISE_V**2
            + (NOISE_SHARE * look.fast_v) ** 2
            + (NOISE_SHARE * look.load_v / 2) ** 2
            + 2 * bend_v**2
        )
        surprise = miss_v * miss_v / variance
        each.observe(spread, miss_v, variance * max(surprise / OUTLIER**2, 1.0))
        mean = each.mean
        mean[GAIN] = min(max(mean[GAIN], -0.5), 2.0)
        mean[RESISTANCE] = min(max(mean[RESISTANCE], -0.9), 9.0)
        mean[SOC] = min(max(mean[SOC], -0.1), 1.1)
        return -(math.log(variance) + 9 * math.log1p(surprise / 8)) / 2  # Student's t

    def _thin(self, weights: list[float]) -> None:
        """Drop the unlikely, and merge neighbours that have come to agree."""
        total = sum(weights)
        ranked = sorted(zip(self._row, weights, strict=True), key=lambda pair: pair[0].mean[SOC])
        self._row, self._weights = [], []
        for each, weight in ranked:
            if (weight := weight / total) < NEGLIGIBLE:
                continue
            last = self._row[-1] if self._row else None
            if last and each.mean[SOC] - last.mean[SOC] < min(each.sigma(SOC), last.sigma(SOC)):
                self._row[-1] = Gaussian.merged((self._weights[-1], weight), (last, each))
                self._weights[-1] += weight
            else:
                self._row.append(each)
                self._weights.append(weight)

    def dump(self) -> list[float]:
        now = self.best.copy()
        now.mean[SOC] = self.soc
        now.cov[SOC][SOC] = max(self.sigma**2, now.cov[SOC][SOC])
        return now.dump(_KEPT)

    def restore(self, saved: Any) -> None:
        self.best.restore(saved, _KEPT)
        soc, offset, gain, resistance = self.best.mean[:_KEPT]
        if not (-1 <= soc <= 2 and abs(offset) < 1 and -0.5 <= gain <= 2 and resistance >= -0.9):
            raise ValueError("the saved state of the pack is impossible")
