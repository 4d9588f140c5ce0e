"""All that steers a charger and a load: the FETs' state, the charge stage, the limits and their events."""

import math

from bmsd.settings.pack import Pack
from bmsd_drivers import Capabilities, Flag, Reading

from .alarms import Event
from .charge_stages import ChargeStages, Progress
from .derating import Direction
from .estimation import Estimate
from .extremes import Extremes
from .limit_reasons import LimitReason
from .limits import Circumstances, Limiter, Limits
from .plausibility import Checked

__all__ = ["Steering", "needs_the_top"]

LEVEL = 0.005  # of the capacity: a smaller budget is not worth hours at the top
REPEAT_S = 600.0  # a limit that falls to zero again for the same reason is not announced sooner
THROUGH_FET_C = 0.02  # a C-rate that no open FET lets through, and that no sensor's offset reaches
_ROUTINE = (LimitReason.CELL_HIGH, LimitReason.FLOAT)  # every charge ends so


def needs_the_top(pack: Pack, estimate: Estimate | None, by_charge: bool) -> bool:
    """Whether bleeding gains from a pack that is held full. `by_charge` strategies can bleed anywhere."""
    evidence = estimate.evidence if estimate else None
    if evidence is None or not evidence.is_level:
        return True
    return not by_charge and max(evidence.budgets_ah) > LEVEL * pack.capacity_ah


class Steering:
    """After each `update`, `flags` are to be raised as alarms, and `events` are to be told."""

    def __init__(self, pack: Pack) -> None:
        self.flags: tuple[Flag, ...] = ()
        self.events: list[Event] = []
        self._limiter = Limiter(pack)
        self._stages = ChargeStages(pack)
        self._fets = _Fets(pack)
        self._warnings = _warnings(pack)
        self._believed_s: float | None = None  # the last poll, if its cells were believed
        self._flowing: set[Direction] = set()  # the directions whose limit was above zero
        self._told_s: dict[tuple[Direction, LimitReason], float] = {}

    def reconfigure(self, pack: Pack) -> None:
        """New settings for the same chemistry. The stage, the ramps and a doubt's hold go on."""
        self._limiter.reconfigure(pack)
        self._stages.reconfigure(pack)
        self._fets.reconfigure(pack)
        self._warnings = _warnings(pack)

    def update(
        self,
        time_s: float,
        checked: Checked,
        extremes: Extremes,
        estimate: Estimate | None,
        capabilities: Capabilities,
        *,
        holds_the_top: bool,
    ) -> Limits:
        reading, cells_v = checked.reading, checked.shares_v or checked.cells_v
        current_a = reading.current_a if reading else None
        if estimate and estimate.learned.sensor_is_reversed:
            current_a = None
        if cells_v:
            step_s = 0.0 if self._believed_s is None else time_s - self._believed_s
            age_s = estimate.evidence.age_s if estimate and estimate.evidence else None
            soc = _soc(reading, estimate)
            self._stages.update(step_s, Progress(max(cells_v), current_a, soc, holds_the_top, age_s))
        self._believed_s = time_s if cells_v else None
        if reading:
            self._fets.follow(reading, current_a)
        circumstances = Circumstances(
            current_a=current_a,
            stack_v=reading.stack_v if reading else None,
            gauge=reading.gauge if reading else None,
            open_fets=self._fets.open,
            guards_body_diodes=capabilities.guards_body_diodes,
            charge=self._stages.state,
        )
        flags = checked.doubts + (reading.flags if reading else ())
        limits = self._limiter.update(time_s, cells_v, extremes, flags, circumstances)
        self.flags = self._fets.flags + self._warnings
        self.events = []
        self._announce(time_s, "charge", limits.charge_current_a, limits.charge_current_reason)
        self._announce(time_s, "discharge", limits.discharge_current_a, limits.discharge_current_reason)
        return limits

    def _announce(self, time_s: float, direction: Direction, amps: float, reason: LimitReason) -> None:
        """A limit can fall to zero for less than an alarm's delay, and a house goes dark all the same."""
        if amps:
            self._flowing.add(direction)
        elif direction in self._flowing:
            self._flowing.remove(direction)
            if (
                reason not in _ROUTINE
                and time_s - self._told_s.get((direction, reason), -math.inf) >= REPEAT_S
            ):
                self._told_s[direction, reason] = time_s
                message = f"the {direction} limit has fallen to zero: {reason}"
                self.events.append(Event("notice", f"{direction}_limit_zero", "info", message))


def _warnings(pack: Pack) -> tuple[Flag, ...]:
    """Those that follow from the settings alone."""
    warnings = []
    if why := pack.why_never_balanced:
        warnings.append(Flag("never_balanced", why))
    if pack.beyond_chip and not pack.alarms.accept_chip_range:
        warnings.append(Flag("chip_range", "; ".join(each.removesuffix(".") for each in pack.beyond_chip)))
    return tuple(warnings)


def _soc(reading: Reading | None, estimate: Estimate | None) -> float | None:
    if reading and reading.gauge and reading.gauge.soc_pct is not None:
        return reading.gauge.soc_pct / 100
    return estimate.soc if estimate else None


class _Fets:
    """Which FETs stand open in the current's path. A board on which neither has conducted has none."""

    def __init__(self, pack: Pack) -> None:
        self.open: list[Direction] = []
        self.flags: tuple[Flag, ...] = ()
        self._conducted: set[Direction] = set()
        self._bypassed: set[Direction] = set()

        self.reconfigure(pack)

    def reconfigure(self, pack: Pack) -> None:
        self._through_a = THROUGH_FET_C * pack.capacity_ah
        self._is_gated = pack.balancing.charge_fet_gate

    def follow(self, reading: Reading, current_a: float | None) -> None:
        if reading.charge_fet and reading.discharge_fet:  # the usual case
            self._conducted.update(("charge", "discharge"))
            self.open = []
            self.flags = ()
            return
        fets: dict[Direction, bool | None] = {
            "charge": reading.charge_fet,
            "discharge": reading.discharge_fet,
        }
        self._conducted.update(direction for direction, is_on in fets.items() if is_on)
        if current_a is not None and abs(current_a) > self._through_a:
            flowing: Direction = "charge" if current_a > 0 else "discharge"
            if flowing not in self._conducted:  # a board may use the other FET alone
                self._bypassed.add(flowing)
        if any(flag.name == "sleep" for flag in reading.flags):  # a BQ769x2 closes it again as it wakes
            del fets["charge"]
        unused = self._bypassed - self._conducted
        self.open = [
            way for way, is_on in fets.items() if is_on is False and self._conducted and way not in unused
        ]
        self.flags = self._unexplained(reading)

    def _unexplained(self, reading: Reading) -> tuple[Flag, ...]:
        """A trip has an alarm of its own, and a gate or a gauge opens the charge FET at every full charge."""
        if any(flag.critical for flag in reading.flags):
            return ()
        is_routine = self._is_gated or reading.gauge is not None
        names = [way for way in self.open if way == "discharge" or not is_routine]
        if not names:
            return ()
        which = "both FETs are" if len(names) > 1 else f"the {names[0]} FET is"
        return (Flag("fet_open", f"{which} open, with no fault standing"),)
