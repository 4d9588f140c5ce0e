"""How one current limit moves in time: down at once, up slowly, and steady through a short doubt."""

import math
from collections.abc import Sequence

from .derating import NO_DERATING, Doubt, Share
from .limit_reasons import LimitReason

__all__ = ["CurrentLimit", "Settling"]

RECOVERY_S = 60.0  # from nothing to the whole current
SETTLING_S = 120.0  # well above the lag of any follower, which would otherwise oscillate
WELL_INSIDE = 0.5  # of a taper: with less left, a limit is not held through a doubt


class Settling:
    """A value that falls at once, and rises as a first-order lag. For a limit that steers its own cause."""

    def __init__(self) -> None:
        self._value = math.inf

    def follow(self, step_s: float, target: float, most: float = math.inf) -> float:
        if target > self._value:
            target += (self._value - target) * math.exp(-step_s / SETTLING_S)
        self._value = min(target, most)
        return self._value


class CurrentLimit:
    """One direction's share of its configured current."""

    def __init__(self, hold_s: float) -> None:
        self.hold_s = hold_s
        self._settling = Settling()
        self._share: Share | None = None  # as it would be without the doubt
        self._is_well_inside = False
        self._doubt_since_s: float | None = None

    def follow(self, step_s: float, by_cell: Share, margins: Sequence[Share], caps: Sequence[Share]) -> Share:
        """A poll at which all is believed.

        `by_cell` is the taper by voltage, which the current itself moves. `margins` tell how far the cells
        and temperatures are from the ends of their ranges. `caps` are the other causes.
        """
        self._doubt_since_s = None
        self._is_well_inside = _least(margins).value > WELL_INSIDE
        least = _least([by_cell, *margins, *caps])
        value = min(least.value, self._settling.follow(step_s, max(by_cell.value, 0.0), most=1.0))
        if self._share:
            value = min(value, self._share.value + step_s / RECOVERY_S)
        if value >= 1:
            self._share = Share(1.0, LimitReason.CONFIGURED)
        elif least.value < 1:
            self._share = Share(max(value, 0.0), least.reason)
        else:
            self._share = Share(value, LimitReason.RECOVERING)
        return self._share

    def ride_through(
        self, time_s: float, doubt: Doubt, margins: Sequence[Share], caps: Sequence[Share]
    ) -> Share:
        """A poll with a doubt. `margins` and `caps` are what is still believed, which can only lower it."""
        nothing = Share(0.0, doubt.reason)
        if self._doubt_since_s is None:
            self._doubt_since_s = time_s
        if not self.hold_s:
            self._share = nothing
        if self._share is None:
            return nothing
        least = _least([*margins, *caps])
        if least.value < self._share.value:
            self._share = Share(max(least.value, 0.0), least.reason)
        if _least(margins).value <= WELL_INSIDE:
            self._is_well_inside = False
        if self._is_well_inside and time_s - self._doubt_since_s < min(self.hold_s, doubt.longest_s):
            return self._share
        return nothing


def _least(shares: Sequence[Share]) -> Share:
    return min(shares) if shares else NO_DERATING
