"""The ways in which cell voltages can be wrong, one check for each. Cells count from 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import sub

from bmsd.settings.pack import Pack
from bmsd_drivers import Reading, cells_of

LOWEST_CELL_V = 0.5
HIGHEST_CELL_V = 5.0

# How far a cell's step from one reading to the next may differ from the others'.
JUMP_V = 0.05
JUMP_V_PER_S = 0.01  # more, for the time between the readings
JUMP_DISTORTED_V = 0.15  # more, if bleeding distorted either of them
JUMP_COMMON_STEPS = 2.0  # more, in steps that all cells took: under a load, their resistances differ
JUMP_BLEEDING_V = 0.5  # more, for a bleeding cell and its neighbours, whose sense wires may hold fuses

# What a current may add to one healthy cell's reading, in volts for each C. Both are generous.
RIPPLE_V_PER_C = 0.25  # cells are converted one after another, under an inverter's 100 Hz
LINK_V_PER_C = 0.5  # one cell's sense wires may take in a cable between two rows

OPEN_WIRE_V = 0.3  # how far either side of the median the two cells at an open tap lie, at least
OPEN_WIRE_OVER_MAX_V = 0.1  # no real cell gets this far above its chemistry's maximum

# The stack is measured coarsely (0.5 V on a BQ76952), and not at the same moment as the cells.
STACK_TOLERANCE_V = 0.5
STACK_TOLERANCE_SHARE = 0.02  # more, of the cells' sum

STUCK_SHARE = 0.1  # no working channel holds one value while this share of the capacity passes
STUCK_CHECK_S = 10.0  # how often the readings are compared
STUCK_LONGEST_GAP_S = 60.0  # a current is taken to have flowed for no longer than this
HELD_V = 0.002  # a charger holds the mean cell within this
TAPERING = 0.9  # while its current falls to this share


@dataclass(frozen=True, slots=True)
class Finding:
    """What is wrong, and the values that it puts in doubt."""

    name: str  # of the alarm
    message: str
    cells: Sequence[int] = ()
    stack: bool = False


def check_range(cells_v: Sequence[float | None]) -> Finding | None:
    """Cells that have no reading, or one that no cell can have."""
    cells = [
        cell
        for cell, volts in enumerate(cells_v, 1)
        if volts is None or not LOWEST_CELL_V <= volts <= HIGHEST_CELL_V
    ]
    if not cells:
        return None
    first_v = cells_v[cells[0] - 1]
    if first_v is None:
        return Finding("cell_reading", f"cell {cells[0]} has no reading", cells)
    return Finding("cell_reading", f"cell {cells[0]} reads {first_v:.3f} V. Check its sense wires", cells)


def check_stack(cells_v: Sequence[float], stack_v: float | None, rate: float) -> Finding | None:
    """Whether the cells add up to the stack, where the chip measures that apart. `rate` is in C."""
    if stack_v is None:
        return None
    sum_v = sum(cells_v)
    ripple_v = RIPPLE_V_PER_C / 2 * abs(rate) * len(cells_v)  # one sample against a mean, not against another
    if abs(stack_v - sum_v) <= STACK_TOLERANCE_V + STACK_TOLERANCE_SHARE * sum_v + ripple_v:
        return None
    message = f"the cells add up to {sum_v:.2f} V but the stack reads {stack_v:.2f} V"
    return Finding("stack_mismatch", f"{message}. Check `cells` and the wiring.", stack=True)


@dataclass(slots=True)
class _Earlier:
    """The reading that the next is compared with."""

    time_s: float
    cells_v: Sequence[float]
    distorted: bool = False
    rate: float = 0.0
    bled: int = 0  # the cells whose bleeding may show in it


class JumpCheck:
    """Finds cells that stepped on their own. A step that stays is believed one reading later."""

    def __init__(self) -> None:
        self._earlier: _Earlier | None = None

    def check(self, time_s: float, cells_v: Sequence[float], reading: Reading, rate: float) -> Finding | None:
        """`rate` is the current in C."""
        earlier, bled = self._earlier, 0
        if reading.distorted:
            bled = reading.bleeding or (earlier.bled if earlier else 0)  # an opened switch may still show
        self._earlier = _Earlier(time_s, cells_v, reading.distorted, rate, bled)
        if earlier is None:
            return None
        allowed_v = JUMP_V + JUMP_V_PER_S * abs(time_s - earlier.time_s)
        allowed_v += max(
            RIPPLE_V_PER_C * max(abs(rate), abs(earlier.rate)), LINK_V_PER_C * abs(rate - earlier.rate)
        )
        if reading.distorted or earlier.distorted:
            allowed_v += JUMP_DISTORTED_V
        steps_v = list(map(sub, cells_v, earlier.cells_v))
        if max(steps_v) - min(steps_v) <= allowed_v:  # the usual case, which needs no sorting
            return None

        # A change of load moves every cell. The step of median size stands for it; of two, the smaller.
        common_v = sorted(steps_v, key=abs)[(len(steps_v) - 1) // 2]
        allowed_v += JUMP_COMMON_STEPS * abs(common_v)
        bled |= earlier.bled
        disturbed = bled | bled << 1 | bled >> 1
        cells = [
            i + 1
            for i, step_v in enumerate(steps_v)
            if abs(step_v - common_v) > allowed_v + (JUMP_BLEEDING_V if disturbed >> i & 1 else 0.0)
        ]
        if not cells:
            return None
        return Finding("cell_reading", f"cell {cells[0]} jumped, unlike the others", cells)


class OpenWireCheck:
    """Finds a floating tap, which adds to one cell what it takes from the next.

    Real imbalance can look the same, so the pair must also have jumped apart or left the chemistry's
    range. Once found, the tap counts as open for as long as the pair stays apart.
    """

    def __init__(self, pack: Pack) -> None:
        self.reconfigure(pack)
        self._earlier_v: Sequence[float] | None = None
        self.open_above: int | None = None  # the cell below the open tap

    def reconfigure(self, pack: Pack) -> None:
        self._min_v = pack.volts.min_v
        self._max_v = pack.volts.max_v + OPEN_WIRE_OVER_MAX_V

    def check(self, cells_v: Sequence[float]) -> Finding | None:
        self.open_above = self._find(cells_v, self._earlier_v or cells_v)
        self._earlier_v = cells_v
        if self.open_above is None:
            return None
        below, above = self.open_above, self.open_above + 1
        message = f"cells {below} and {above} pull apart. Is the sense wire between them open?"
        return Finding("open_wire", message, (below, above))

    def _find(self, cells_v: Sequence[float], earlier_v: Sequence[float]) -> int | None:
        """The cell below the highest tap that looks open."""
        if max(cells_v) - min(cells_v) < 2 * OPEN_WIRE_V:  # the usual case, which needs no sorting
            return None
        median_v = sorted(cells_v)[len(cells_v) // 2]
        found = None
        for cell, pair_v in enumerate(pairwise(cells_v), 1):
            low_v, high_v = sorted(pair_v)
            if not _is_mirrored(median_v - low_v, high_v - median_v):
                continue
            out_of_range = low_v < self._min_v or high_v > self._max_v
            jumped = high_v - low_v - abs(earlier_v[cell] - earlier_v[cell - 1]) > OPEN_WIRE_V
            if out_of_range or jumped or cell == self.open_above:
                found = cell
        return found


def _is_mirrored(under_v: float, over_v: float) -> bool:
    """Whether one cell lies far under the median, and the other about as far over it."""
    return min(under_v, over_v) > OPEN_WIRE_V and abs(over_v - under_v) < OPEN_WIRE_V


class StuckCheck:
    """Finds a channel whose reading no longer changes. One stuck high would have its cell bled flat."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._earlier: _Earlier | None = None
        self._passed_ah = [0.0] * pack.cells  # into each cell, since its reading last changed
        self._finding: Finding | None = None  # it stands until the next comparison
        self._held = (0.0, 0.0)  # where the mean cell came to stand, and the current's last low there

    def reconfigure(self, pack: Pack) -> None:
        self._pack = pack

    def check(self, time_s: float, cells_v: Sequence[float], reading: Reading) -> Finding | None:
        if self._earlier is None:
            self._earlier = _Earlier(time_s, cells_v)
        elif time_s - self._earlier.time_s >= STUCK_CHECK_S:
            self._count_charge(time_s - self._earlier.time_s, self._earlier.cells_v, cells_v, reading)
            if self._is_tapering(sum(cells_v) / len(cells_v), reading.current_a or 0.0):
                self._passed_ah = [min(passed_ah, 0.0) for passed_ah in self._passed_ah]
            self._earlier = _Earlier(time_s, cells_v)
            self._finding = self._judge()
        return self._finding

    def _count_charge(
        self, seconds: float, earlier_v: Sequence[float], cells_v: Sequence[float], reading: Reading
    ) -> None:
        settings = self._pack.balancing
        hours = min(seconds, STUCK_LONGEST_GAP_S) / 3600
        string_a = reading.current_a or 0.0
        if abs(string_a) <= settings.quiet_current_a:  # it may be the sensor's offset
            string_a = 0.0
        bleeding = cells_of(reading.bleeding or 0)
        for i, volts in enumerate(cells_v):
            if volts != earlier_v[i]:
                self._passed_ah[i] = 0.0
            elif i + 1 in bleeding:
                self._passed_ah[i] += (string_a - volts / settings.bleed_resistance_ohm) * hours
            else:
                self._passed_ah[i] += string_a * hours

    def _is_tapering(self, mean_v: float, current_a: float) -> bool:
        """At constant voltage no cell moves, and the falling current shows that the charge is real."""
        held_v, held_a = self._held
        if abs(mean_v - held_v) > HELD_V:
            self._held = mean_v, current_a
        elif 0 < current_a < TAPERING * held_a:
            self._held = held_v, current_a
            return True
        return False

    def _judge(self) -> Finding | None:
        limit_ah = STUCK_SHARE * self._pack.capacity_ah
        cells = [cell for cell, passed_ah in enumerate(self._passed_ah, 1) if abs(passed_ah) > limit_ah]
        if not cells:
            return None
        return Finding("cell_stuck", f"cell {cells[0]}'s reading no longer changes", cells)
