"""Whether a reading can be believed. What cannot is blanked, so that nothing acts on it or shows it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import sub
from typing import cast

from bmsd.settings.pack import Pack
from bmsd_drivers import Capabilities, Flag, Reading

MAX_AGE_S = 10.0  # a sleeping BQ769x2 measures every 5 s
LOWEST_CELL_V, HIGHEST_CELL_V = 0.5, 5.0
COLDEST_C, HOTTEST_C = -45.0, 150.0
MAX_C_RATE = 50.0
OPEN_WIRE_V = 0.3
STUCK_SHARE = 0.1  # no working channel holds one value while this share of the capacity passes
STUCK_CHECK_S = 10.0


@dataclass(frozen=True, slots=True)
class Checked:
    reading: Reading | None  # with what is not believed set to None
    cells_v: tuple[float, ...] | None  # every cell's voltage, when all are believed
    doubts: tuple[Flag, ...]


def doubt(name: str, message: str) -> Flag:
    return Flag(name, message, critical=True, stops_bleeding=True)


class Plausibility:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._last: tuple[float, Sequence[float], bool] | None = None  # time, cells, distorted
        self._open_wire: int | None = None  # the cell below it
        self._watched: tuple[float, Sequence[float]] | None = None
        self._passed_ah = [0.0] * pack.cells  # through each cell since its reading last changed
        self._stuck: list[int] = []

    def check(self, time_s: float, reading: Reading, can: Capabilities) -> Checked:
        if reading.age_s > MAX_AGE_S:
            return Checked(
                None, None, (doubt("stale_data", f"the chip's data is {reading.age_s:.0f} s old"),)
            )
        doubts = []
        sensors = reading.temperatures_c
        if failed := [name for name, c in sensors.items() if c is None or not COLDEST_C <= c <= HOTTEST_C]:
            doubts.append(doubt("temperature_sensor", f"{', '.join(failed)}: open, shorted or not answering"))
            reading = replace(reading, temperatures_c={**sensors, **dict.fromkeys(failed)})
        amps = reading.current_a
        if can.measures_current if amps is None else not abs(amps) <= MAX_C_RATE * self._pack.capacity_ah:
            doubts.append(doubt("current_sensor", "the current reading is missing or impossible"))
            reading = replace(reading, current_a=None, charge_ah=None)
        if found := self._check_cells(time_s, reading):
            flag, suspects = found
            cells = tuple(None if i in suspects else volts for i, volts in enumerate(reading.cells_v))
            stack_v = None if flag.name == "stack_mismatch" else reading.stack_v
            return Checked(replace(reading, cells_v=cells, stack_v=stack_v), None, (flag, *doubts))
        return Checked(reading, cast("tuple[float, ...]", reading.cells_v), tuple(doubts))

    def _check_cells(self, time_s: float, reading: Reading) -> tuple[Flag, set[int]] | None:
        """The first thing wrong with the voltages, and the cells that it touches."""
        seen = reading.cells_v
        if bad := [i for i, v in enumerate(seen) if v is None or not LOWEST_CELL_V <= v <= HIGHEST_CELL_V]:
            first = seen[bad[0]]
            what = "has no reading" if first is None else f"reads {first:.3f} V. Check its sense wires"
            return doubt("cell_reading", f"cell {bad[0] + 1} {what}"), set(bad)
        cells = cast("tuple[float, ...]", seen)
        jumped = self._jumped(time_s, cells, reading.distorted)
        if (below := self._find_open_wire(cells, jumped)) is not None:
            message = f"cells {below + 1} and {below + 2} pull apart. Is the sense wire between them open?"
            return doubt("open_wire", message), {below, below + 1}
        if jumped:
            return doubt("cell_reading", f"cell {jumped[0] + 1} jumped, unlike the others"), set(jumped)
        total = sum(cells)
        # The stack is measured coarsely (0.5 V on a BQ76952), and not at the same moment as the cells.
        if reading.stack_v is not None and not abs(reading.stack_v - total) <= 0.5 + 0.02 * total:
            message = f"the cells add up to {total:.2f} V but the stack reads {reading.stack_v:.2f} V"
            return doubt("stack_mismatch", f"{message}. Check `cells` and the wiring."), set()
        if stuck := self._find_stuck(time_s, cells, reading):
            return doubt("cell_stuck", f"cell {stuck[0] + 1}'s reading no longer changes"), set(stuck)
        return None

    def _jumped(self, time_s: float, cells: Sequence[float], distorted: bool) -> list[int]:
        """Cells that stepped on their own. A real step is believed one sample later, when it has stayed."""
        last, self._last = self._last, (time_s, cells, distorted)
        if last is None:
            return []
        steps = list(map(sub, cells, last[1]))
        allowed = 0.05 + 0.01 * abs(time_s - last[0]) + (0.15 if distorted or last[2] else 0)
        if max(steps) - min(steps) <= allowed:
            return []
        common = sorted(steps, key=abs)[(len(steps) - 1) // 2]  # a change of load moves them all
        return [i for i, step in enumerate(steps) if abs(step - common) > allowed + 2 * abs(common)]

    def _find_open_wire(self, cells: Sequence[float], jumped: list[int]) -> int | None:
        """A floating tap adds to one cell what it takes from the next.

        So can real imbalance, so the pair must also have jumped apart or left the chemistry's range.
        """
        known, self._open_wire = self._open_wire, None
        if max(cells) - min(cells) < 2 * OPEN_WIRE_V or len(cells) < 3:
            return None
        median, volts = sorted(cells)[len(cells) // 2], self._pack.volts
        for i in range(len(cells) - 1):
            low, high = sorted(cells[i : i + 2])
            mirrored = min(median - low, high - median) > OPEN_WIRE_V > abs(low + high - 2 * median)
            if mirrored and (i == known or i in jumped or low < volts.min_v or high > volts.max_v + 0.1):
                self._open_wire = i
        return self._open_wire

    def _find_stuck(self, time_s: float, cells: Sequence[float], reading: Reading) -> list[int]:
        """A channel stuck high would otherwise have its cell bled flat."""
        then_s, then_v = self._watched = self._watched or (time_s, cells)
        if time_s - then_s >= STUCK_CHECK_S:
            self._watched = time_s, cells
            hours, amps, bleeding = (
                min(time_s - then_s, 60) / 3600,
                reading.current_a or 0,
                reading.bleeding or 0,
            )
            amps *= abs(amps) > self._pack.balancing.quiet_current_a  # less may be the sensor's offset
            ohm, limit_ah = self._pack.balancing.bleed_resistance_ohm, STUCK_SHARE * self._pack.capacity_ah
            self._passed_ah = [
                passed + (amps - (bleeding >> i & 1) * now / ohm) * hours if now == then else 0.0
                for i, (passed, now, then) in enumerate(zip(self._passed_ah, cells, then_v, strict=True))
            ]
            self._stuck = [i for i, passed in enumerate(self._passed_ah) if abs(passed) > limit_ah]
        return self._stuck
