"""The steps that judge one reading, taken while nothing bleeds. They are pure."""

from collections.abc import Iterator, Sequence
from typing import Any

from bmsd.chips.commissioning import ChipSteps, Result, Step, failed, passed, untold
from bmsd.settings.pack import PackSettings
from bmsd_drivers import Reading
from bmsd_drivers.reading import is_on_board

from ._wording import celsius_range, name_cells, sentence

__all__ = ["cells", "fets", "flags", "judge_stack", "stack", "stack_tolerance_v", "thermometers"]

DEAD_V = 0.5  # an input under this carries no cell, or one the wrong way round
TWO_CELLS_ABOVE_MAX_V = 0.6  # no single cell reads this far above its chemistry's maximum
STACK_TOLERANCE_V = 0.5  # a BQ769x2 measures its stack no better
STACK_TOLERANCE_SHARE = 0.01
AGREE_C = 10.0  # the thermometers of a pack at rest
_SEE_THE_PAGE = "The chip's page in the manual explains this flag."
_POWER_OFF = "Unplug the sense connector before you touch its wires."


def cells(pack: PackSettings, reading: Reading, doubts: Sequence[str]) -> Iterator[Result]:
    """Each within its chemistry's range. `doubts` are the controller's, of the cells."""
    if reading.gauge and not reading.gauge.has_cell_voltages:
        yield untold(Step.CELLS, "The gauge does not show its cells.")
        return
    volts = {cell: each for cell, each in enumerate(reading.cells_v, 1) if each is not None}
    problems = []
    if missing := [cell for cell in range(1, pack.cells + 1) if cell not in volts]:
        cure = "Check `cells` against `bmsd probe`, and the sense wires."
        problems.append(failed(Step.CELLS, f"There is no reading of {name_cells(missing)}.", cure))
    odd = {cell for cell, each in volts.items() if not pack.volts.min_v <= each <= pack.volts.max_v}
    for cell in volts:
        if _is_swapped(pack, volts, cell):
            odd -= {cell - 1, cell, cell + 1}
            finding = f"The two sense wires of cell {cell} are swapped: its neighbours read two cells each."
            problems.append(failed(Step.CELLS, finding, f"{_POWER_OFF} Exchange the two."))
    for cell in sorted(odd):
        if {cell, cell + 1} <= odd and _pull_apart(pack, volts[cell], volts[cell + 1]):
            odd -= {cell, cell + 1}
            finding = f"Cells {cell} and {cell + 1} read {volts[cell]:.3f} and {volts[cell + 1]:.3f} V"
            cause = "the sense wire between them is open"
            for end in {cell, cell + 1} & {1, pack.cells}:
                if abs(volts[end]) < DEAD_V:  # as a chip that reads nothing negative shows either
                    cause = f"the two sense wires of cell {end} are swapped, or the one between them is open"
            problems.append(failed(Step.CELLS, f"{finding}: {cause}.", f"{_POWER_OFF} Mend the wiring."))
    if odd:
        span = f"{pack.volts.min_v:g} to {pack.volts.max_v:g} V of {pack.chemistry.chemistry}"
        finding = f"Outside the {span}: {name_cells(odd)}. Cell {min(odd)} reads {volts[min(odd)]:.3f} V."
        cure = "Measure at the cell. If the meter agrees, check `chemistry`; if not, `cells` and the wires."
        problems.append(failed(Step.CELLS, finding, cure))
    if not problems and doubts:
        problems.append(failed(Step.CELLS, sentence(doubts[0]), "Check the sense wires."))
    yield from problems
    if not problems:
        lowest_v, highest_v = min(volts.values()), max(volts.values())
        yield passed(Step.CELLS, f"{pack.cells} cells read {lowest_v:.3f} to {highest_v:.3f} V.")


def _is_swapped(pack: PackSettings, volts: dict[int, float], cell: int) -> bool:
    """The cell reads negative, or zero on a chip that cannot. An overflow may have either sign."""
    two_cells_v = pack.volts.max_v + TWO_CELLS_ABOVE_MAX_V
    beside_v = [volts[other] for other in (cell - 1, cell + 1) if other in volts]
    if not beside_v or not -two_cells_v < volts[cell] < DEAD_V:
        return False
    if len(beside_v) == 1 and volts[cell] > -DEAD_V:  # at the pack's end, an open wire looks the same
        return False
    return all(abs(each) > two_cells_v for each in beside_v)


def _pull_apart(pack: PackSettings, one_v: float, other_v: float) -> bool:
    """One is too low and the other too high, or has overflowed."""
    low_v, high_v = sorted((abs(one_v), abs(other_v)))
    return low_v < pack.volts.min_v and high_v > pack.volts.max_v


def stack(reading: Reading, cells_are_sound: bool) -> Result:
    if reading.stack_v is None:
        cure = "Compare the whole pack with a meter, or `cells` with a count of its cells."
        return untold(Step.STACK, "bmsd reads only the listed cells, and not the whole stack.", cure)
    cells_v = [volts for volts in reading.cells_v if volts is not None]
    if not (cells_are_sound and cells_v):
        return untold(Step.STACK, f"The stack reads {reading.stack_v:.2f} V, but the cells are in doubt.")
    return judge_stack(sum(cells_v), reading.stack_v, len(cells_v))


def stack_tolerance_v(sum_v: float) -> float:
    return STACK_TOLERANCE_V + STACK_TOLERANCE_SHARE * sum_v


def judge_stack(sum_v: float, stack_v: float, cells: int) -> Result:
    finding = f"The cells add up to {sum_v:.2f} V, and the stack reads {stack_v:.2f} V."
    if abs(stack_v - sum_v) > stack_tolerance_v(sum_v):
        cure = "Check `cells` against `bmsd probe`, and the wire to the top of the pack."
        return failed(Step.STACK, finding, cure)
    if stack_tolerance_v(sum_v) > sum_v / cells:
        cure = "Check `cells` against `bmsd probe`."
        return untold(Step.STACK, f"{finding} In so long a stack, one cell more would not show.", cure)
    return passed(Step.STACK, finding)


def thermometers(believed: Reading) -> Iterator[Result]:
    working = {name: celsius for name, celsius in believed.temperatures_c.items() if celsius is not None}
    if broken := [name for name in believed.temperatures_c if name not in working]:
        cure = "Mend it, or take it out of the configuration."
        yield failed(Step.THERMOMETERS, f"Open, shorted or silent: {', '.join(broken)}.", cure)
        return
    on_cells = {
        name: celsius
        for name, celsius in working.items()
        if not is_on_board(name) and name not in believed.report_only
    }
    if not on_cells:
        cure = "Fit one: without it, nothing minds hot or frozen cells."
        yield untold(Step.THERMOMETERS, "No thermometer is on the cells.", cure)
        return
    coldest, hottest = min(on_cells, key=on_cells.__getitem__), max(on_cells, key=on_cells.__getitem__)
    if on_cells[hottest] - on_cells[coldest] > AGREE_C:
        finding = f"{coldest} reads {on_cells[coldest]:.1f} °C, but {hottest} {on_cells[hottest]:.1f} °C."
        yield untold(
            Step.THERMOMETERS, finding, "Unless the pack is that uneven, check the thermistors' type."
        )
        return
    yield passed(Step.THERMOMETERS, f"Every thermometer answers: {celsius_range(working.values())}.")


def flags(chip: ChipSteps[Any], reading: Reading) -> Iterator[Result]:
    """Each flag under the step that its family gives it. Its message goes on to the cure."""
    has_fault = False
    for flag in reading.flags:
        step = chip.step_of(flag)
        if step is None:
            continue
        has_fault |= step == Step.FAULTS
        finding, _, cure = flag.message.partition(". ")
        if step != Step.FAULTS or flag.critical or flag.stops_bleeding:
            yield failed(step, sentence(finding), cure or _SEE_THE_PAGE)
        else:
            yield untold(step, sentence(finding), cure or None)
    if not has_fault:
        yield passed(Step.FAULTS, "The chip reports no fault.")


def fets(chip: ChipSteps[Any], reading: Reading) -> Result:
    states = {"charge": reading.charge_fet, "discharge": reading.discharge_fet}
    if None in states.values():
        return untold(Step.FETS, "The chip has no FETs, or does not show them.")
    off = [name for name, is_on in states.items() if not is_on]
    if not off:
        return passed(Step.FETS, "The chip drives both FETs on.")
    finding = "Both FETs are off" if len(off) > 1 else f"The {off[0]} FET is off"
    if causes := [flag.name for flag in reading.flags if flag.critical]:
        return failed(Step.FETS, f"{finding}, with {', '.join(causes)} raised.", "Mend that first.")
    return untold(Step.FETS, f"{finding}, and no fault accounts for it.", chip.fet_cure)
