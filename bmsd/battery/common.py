"""What the cells have in common: a Kalman filter for the state of charge of the mean cell.

A model's voltage errors last for hours, so they are states here and not noise: resting for a day
tells no more than resting for an hour. While the SOC is wide open, one Gaussian cannot describe it on a
curve with plateaus, so there is a row of them, which merge as the voltages decide between them.
"""

import math
from typing import Any

from bmsd.settings.profile import Profile

from .circuit import Curve, Response
from .gaussian import Gaussian

# The states. The first four are remembered across a restart.
SOC = 0
OFFSET = 1  # of the current sensor, in C
GAIN = 2  # the rated capacity over the true one, less 1
RESISTANCE = 3  # over the profile's, less 1
LEVEL = 4  # the curve's error in volts
SKEW = 5  # the curve's error in SOC; it vanishes at full, which is defined by its voltage
UNREST = 6  # volts of polarisation that the circuit misses, which die away
PAST = 7  # the current before the first sample, in C. These two are dropped once they no longer show.
BRANCH = 8  # of hysteresis at the first sample
_KEPT = 4
_LIMITS = ((SOC, -1.0, 2.0), (OFFSET, -0.2, 0.2), (GAIN, -0.5, 2.0), (RESISTANCE, -0.9, 9.0))

# A drift is a sigma for each capacity that passes. An _SOC, _S or _H is how long an error lasts.
OFFSET_SIGMA, OFFSET_H = 0.005, 2000.0
GAIN_SIGMA, GAIN_DRIFT, COUNT_DRIFT = 0.04, 0.004, 0.003
GAIN_SLOPE, GAIN_SOC = 0.45, 0.95  # on a flatter or fuller part, the curve's errors would pass for capacity
RESISTANCE_SIGMA, RESISTANCE_DRIFT = 0.2, 0.4
LEVEL_V, LEVEL_SOC, SKEW_SOC = 0.003, 0.5, 2.5
UNREST_V, UNREST_S = 0.001, 1500.0
PAST_SIGMA, BRANCH_SIGMA, FIRST_UNREST_V = 0.35, 0.4, 0.004
NOISE_V, CALM_S = 0.005, 90.0  # a voltage that stands for longer than this counts twice
LEVEL_SHARE, UNREST_SHARE, NOISE_SHARE = 0.05, 0.08, 0.4  # of the recent overpotential, on top of the above
COLD_K = 2000.0  # the model's errors grow with cold: twice at -15 °C
PASSING_SHARE = 0.2  # of the hysteresis
OUTLIER = 2.0  # sigmas
SURE_WAY = 0.005  # after this much SOC one way, the pack was probably going that way before

SPACING, NARROW = 0.04, 0.02  # of the row of Gaussians; each one's sigma
FULL_ODDS, FULL_SIGMA = 0.5, 0.004  # that a pack is first met straight from its charger
NEGLIGIBLE, APART_S = 1e-4, 600.0  # a weight; how long the row is left unmerged


def skewed(soc: float) -> float:
    """How much of the curve's error in SOC there is at this SOC."""
    return min(max(3 * (1 - soc), 0.0) + 0.03, 1.0)


def _limit(mean: list[float]) -> None:
    for state, least, most in _LIMITS:
        if not least <= mean[state] <= most:
            mean[state] = min(max(mean[state], least), most)


class Common:
    def __init__(self, profile: Profile, curve: Curve, response: Response) -> None:
        self._curve, self._response = curve, response
        self._skew_sigma, self._hysteresis_v = profile.curve_sigma_pct / 100, profile.hysteresis_v
        self.best = Gaussian.around_zero(
            (
                1,
                OFFSET_SIGMA,
                GAIN_SIGMA,
                RESISTANCE_SIGMA,
                LEVEL_V,
                self._skew_sigma,
                FIRST_UNREST_V,
                PAST_SIGMA,
                BRANCH_SIGMA,
            )
        )
        self._row, self._weights = [self.best], [1.0]  # `best` is their mixture
        self._moved = self._hours = self._doubt = 0.0  # counted since the last correction
        self._branch = 0.0
        self._since_first = 0.0  # and since the first sample

    @property
    def soc(self) -> float:
        mean = self.best.mean
        return mean[SOC] + (1 + mean[GAIN]) * self._moved - mean[OFFSET] * self._hours

    @property
    def sigma(self) -> float:
        unseen = (OFFSET_SIGMA * self._hours) ** 2 + (GAIN_SIGMA * self._moved) ** 2 + self._doubt
        return min(math.sqrt(abs(self.best.cov[SOC][SOC]) + unseen), 0.5)

    @property
    def cold(self) -> float:
        """How many times larger the model's errors are than at 25 °C."""
        return 1 + COLD_K * max(self._response.coldness, 0.0)

    def count(self, moved: float, hours: float, doubt: float) -> None:
        """`moved` is in rated capacities, and `doubt` its variance."""
        self._moved += moved
        self._hours += hours
        self._doubt += doubt

    def shift(self, soc: float) -> None:
        for each in self._row if len(self._row) == 1 else (self.best, *self._row):
            each.mean[SOC] += soc

    def guess(self, soc: float, sigma: float) -> None:
        """Before the first sample, when next to nothing is known."""
        self.place(soc, sigma)
        self._split()
        full = self.best.copy()
        for state, value, spread in ((SOC, 1.0, FULL_SIGMA), (PAST, 0.0, 0.01), (BRANCH, 1.0, 0.2)):
            full.fade(state, 0, spread)
            full.mean[state] = value
        self._row.append(full)
        self._weights.append(FULL_ODDS * sum(self._weights))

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

    def correct(self, volts: float, above: float, over_v: float, load_v: float) -> None:
        """By one cell, whose SOC is `above` the mean one's. The overpotentials are the profile's."""
        if self._doubt > SPACING**2:
            self.widen(0.0)
        noise = (NOISE_V**2 + (NOISE_SHARE * load_v) ** 2) / (2 if self._hours * 3600 > CALM_S else 1)
        self._predict(load_v)
        response, (low, high) = self._response, self._response.branches
        past = (
            (*response.left_over(), self._hysteresis_v * (high - low) / 2)
            if len(self.best.mean) > PAST
            else None
        )
        volts -= self._hysteresis_v * (low + high) / 2
        evidence = [self._observe(each, volts, above, over_v, noise, past) for each in self._row]
        if len(evidence) > 1:
            most = max(evidence)
            self._thin([w * math.exp(e - most) for w, e in zip(self._weights, evidence, strict=True)])
        if past and max(past) < 0.0002:
            for each in self._row:
                each.keep(PAST)
        self.best = Gaussian.merged(self._weights, self._row) if len(self._row) > 1 else self._row[0]

    def _predict(self, load_v: float) -> None:
        moved, hours, exp = self._moved, self._hours, math.exp
        self._since_first += moved - self.best.mean[OFFSET] * hours
        travel = abs(moved - self.best.mean[OFFSET] * hours)
        cold = self.cold
        fades = (
            (LEVEL, exp(-travel / LEVEL_SOC), LEVEL_V * cold + LEVEL_SHARE * load_v),
            (SKEW, exp(-travel / SKEW_SOC), self._skew_sigma * cold),
            (UNREST, exp(-hours * 3600 / UNREST_S), UNREST_V + UNREST_SHARE * load_v * cold),
        )
        # Cells differ in how soon they pass from one branch to the other.
        branch, was = sum(self._response.branches) / 2, self._branch
        passing = (PASSING_SHARE * self._hysteresis_v) ** 2 * abs(branch - was) * (1 - branch * branch)
        self._branch = branch
        for each in self._row:
            mean, cov = each.mean, each.cov
            mean[SOC] += (1 + mean[GAIN]) * moved - mean[OFFSET] * hours
            cov[SOC] = spread = [row[SOC] - hours * row[OFFSET] + moved * row[GAIN] for row in cov]
            spread[SOC] += (
                moved * spread[GAIN] - hours * spread[OFFSET] + self._doubt + COUNT_DRIFT**2 * travel
            )
            for i, row in enumerate(cov):
                row[SOC] = spread[i]
            cov[OFFSET][OFFSET] += OFFSET_SIGMA**2 * min(hours / OFFSET_H, 1.0)
            cov[GAIN][GAIN] += GAIN_DRIFT**2 * travel
            cov[RESISTANCE][RESISTANCE] += (RESISTANCE_DRIFT * cold) ** 2 * travel
            cov[LEVEL][LEVEL] += passing
            for state, kept, sigma in fades:
                each.fade(state, kept, sigma)
        self._moved = self._hours = self._doubt = 0.0

    def _observe(
        self,
        each: Gaussian,
        volts: float,
        above: float,
        over_v: float,
        noise: float,
        past: tuple[float, ...] | None,
    ) -> float:
        """Returns the logarithm of the voltage's likelihood."""
        mean, cov, ocv = each.mean, each.cov, self._curve.ocv
        soc = mean[SOC] + above
        share = skewed(soc)
        surface = soc + self._response.lead + mean[SKEW] * share
        variance = cov[SOC][SOC] + share * (2 * cov[SOC][SKEW] + share * cov[SKEW][SKEW])
        volts -= over_v * (1 + mean[RESISTANCE]) + mean[LEVEL] + mean[UNREST]
        past_v, past_lead, branch_v = past or (0.0, 0.0, 0.0)
        if past:
            surface += past_lead * mean[PAST]
            variance += past_lead * (
                2 * (cov[SOC][PAST] + share * cov[SKEW][PAST]) + past_lead * cov[PAST][PAST]
            )
            midway = min(
                max((0.48 - abs(soc - self._since_first - 0.5)) / 0.05, 0.0), 1.0
            )  # it began at no end
            way = min(max(self._since_first / SURE_WAY, -1.0), 1.0)
            volts -= past_v * mean[PAST] + branch_v * (mean[BRANCH] + midway * way)
        # The curve is taken as straight over as much of it as the surface may be on; its bend is noise.
        reach = math.sqrt(3 * abs(variance)) + 0.001
        below_v, middle_v, above_v = ocv(surface - reach), ocv(surface), ocv(surface + reach)
        slope, bend_v = (above_v - below_v) / (2 * reach), (above_v + below_v - 2 * middle_v) / 6
        spread, variance = each.along(
            (slope, 0.0, 0.0, over_v, 1.0, slope * share, 1.0, past_v + slope * past_lead, branch_v)
        )
        miss_v, variance = volts - middle_v - bend_v, variance + noise + 2 * bend_v * bend_v
        surprise = miss_v * miss_v / variance
        gain = mean[GAIN], cov[GAIN][GAIN]
        each.observe(spread, miss_v, variance * max(surprise / OUTLIER**2, 1.0))
        mean = each.mean
        if slope < GAIN_SLOPE or soc > GAIN_SOC:  # Schmidt's filter: the gain is allowed for, but not learned
            mean[GAIN], each.cov[GAIN][GAIN] = gain
        _limit(mean)
        return -(math.log(variance) + 9 * math.log1p(surprise / 8)) / 2  # Student's t

    def _thin(self, weights: list[float]) -> None:
        """Drop the unlikely, and merge neighbours that have come to agree."""
        total = sum(weights)
        ranked = sorted(zip(self._row, weights, strict=True), key=lambda pair: pair[0].mean[SOC])
        self._row, self._weights = [], []
        for each, weight in ranked:
            if (weight := weight / total) < NEGLIGIBLE:
                continue
            last = self._row[-1] if self._row and self._response.age_s > APART_S else None
            if last and each.mean[SOC] - last.mean[SOC] < min(each.sigma(SOC), last.sigma(SOC)):
                self._row[-1] = Gaussian.merged((self._weights[-1], weight), (last, each))
                self._weights[-1] += weight
            else:
                self._row.append(each)
                self._weights.append(weight)

    def dump(self) -> list[float]:
        now = self.best.copy()
        now.mean[SOC] = self.soc
        _limit(now.mean)
        now.cov[SOC][SOC] = max(self.sigma**2, now.cov[SOC][SOC])
        return now.dump(_KEPT)

    def restore(self, saved: Any) -> None:
        self.best.restore(saved, _KEPT)
        if not all(least <= self.best.mean[state] <= most for state, least, most in _LIMITS):
            raise ValueError("the saved state of the pack is impossible")
