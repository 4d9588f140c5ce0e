"""With a meter: that bleeding cell n loads cell n, and with what current."""

from dataclasses import dataclass, field
from statistics import median

from bmsd.chips.commissioning import Result, Step, failed, passed, untold

from ._wording import name_cells, not_tried
from .session import CONFIRM_S, Bleed, NotTriedError, Session
from .switches import REPORT_IT, STOP_BALANCING
from .user import Question, SkipStepError

__all__ = ["bleed_path"]

CONDUCTS_MV = 20.0  # less across the resistor is no bleed current
MOST_MV = 5000.0
ATTEMPTS = 2
RESISTANCE_TOLERANCE = 0.1
RESISTANCE_EXACT = 0.02  # closer than this, the meter is no better than the configuration
ALIKE_TOLERANCE = 0.25  # of one cell's path, from the others'
_HOW = (
    "Each cell will bleed in turn. Measure across its bleed resistor, and let no probe bridge two pins.\n"
    "If the chip's own switches bleed, that is the resistor in the wire from the cell's positive end.\n"
    "Put the red lead on the cell's side."
)


@dataclass
class _Seen:
    across_mv: dict[int, float] = field(default_factory=dict)  # of the cells that load themselves
    instead: dict[int, int] = field(default_factory=dict)  # the cell that is loaded in this one's place
    dead: list[int] = field(default_factory=list)
    untried: dict[int, str] = field(default_factory=dict)
    stuck: int = 0  # a cell that bleeds unasked


async def bleed_path(session: Session, cells: list[int]) -> None:
    """`cells` are those whose bit has read back."""
    seen, resistor_ohm = _Seen(), None
    session.tell(_HOW)
    try:
        text = "The resistance of that resistor, as marked"
        resistor_ohm = await session.ask(Question("resistor_ohm", text, "Ω", 0.5, 10_000))
        for cell in cells:
            await _try(session, cell, seen)
        text = "Nothing should bleed now. Which cell's resistor still shows a voltage (0 for none)?"
        seen.stuck = int(await session.ask(Question("stuck_cell", text, "", 0, session.pack.cells)) or 0)
    except SkipStepError:
        pass
    finally:  # what has been found stands, also after an interruption
        tried = {*seen.across_mv, *seen.instead, *seen.dead, *seen.untried}
        for cell in range(1, session.pack.cells + 1):
            if cell not in tried:
                why = "no value was given" if cell in cells else "its bit did not read back"
                seen.untried[cell] = session.untried.get(cell, why)
        session.report.results += _wiring(seen, session.chip_steps.doubtful_bits)
        session.report.results += _current(session, seen.across_mv, resistor_ohm)


async def _try(session: Session, cell: int, seen: _Seen) -> None:
    for _ in range(ATTEMPTS):
        try:
            async with session.bleeding(cell) as bleed:
                if not await session.poll_until(lambda: session.is_confirmed(bleed), CONFIRM_S):
                    raise NotTriedError(session.why_stopped(bleed) or "the chip did not confirm the bleed")
                await _measure(session, bleed, seen)
        except NotTriedError as error:
            seen.untried[cell] = str(error)
            session.tell(f"Cell {cell} was not bleeding: {error}")
        else:
            seen.untried.pop(cell, None)
            return


async def _measure(session: Session, bleed: Bleed, seen: _Seen) -> None:
    cell = bleed.cell
    text = f"Cell {cell} bleeds. The voltage across its resistor"
    across = Question("resistor_mv", text, "mV", -MOST_MV, MOST_MV, cell)
    across_mv = await _ask_meanwhile(session, bleed, across)
    if across_mv is None:
        return
    if across_mv >= CONDUCTS_MV:
        seen.across_mv[cell] = across_mv
        return
    # A resistor that two cells share shows a negative voltage while the upper one bleeds.
    text = "Try the other cells' resistors. Which cell's shows a positive voltage (0 for none)?"
    loaded = await _ask_meanwhile(
        session, bleed, Question("loaded_cell", text, "", 0, session.pack.cells, cell)
    )
    if loaded == cell:
        await _measure(session, bleed, seen)
    elif loaded:
        seen.instead[cell] = int(loaded)
    elif loaded == 0 and across_mv <= -CONDUCTS_MV:
        raise NotTriedError("a current flows backwards, and in no other cell. Are the leads reversed?")
    elif loaded == 0:
        seen.dead.append(cell)


async def _ask_meanwhile(session: Session, bleed: Bleed, question: Question) -> float | None:
    """An answer counts only if the cell has bled all the while, or it would condemn a sound switch."""
    stops = []

    def watch() -> None:
        if why := session.why_stopped(bleed) or (session.reading and session.reading.withheld):
            stops.append(why)

    answer = await session.ask(question, watch)
    if stops and answer is not None:
        raise NotTriedError(stops[0])
    return answer


def _wiring(seen: _Seen, doubtful_bits: set[int]) -> list[Result]:
    step, results = Step.BLEED_WIRING, []
    # A stuck switch shows a voltage whichever cell is asked for.
    instead = {cell: loaded for cell, loaded in seen.instead.items() if loaded != seen.stuck}
    dead = [*seen.dead, *(cell for cell in seen.instead if cell not in instead)]
    if instead:  # then a bit that loads nothing may lie on an unused input
        results.append(_misdirected(instead, dead))
    elif dead:
        finding = f"Bleeding {name_cells(dead)} loads no cell: the bleed switch is dead, or its path open."
        cure = "Check the resistor and any external FET; else replace the chip."
        if doubtful_bits & set(dead) and not doubtful_bits & set(seen.across_mv):
            finding += " Or the mask bits are shifted above the unused inputs."
            cure = f"Check the resistor and any external FET. If they are sound, keep the chip. {REPORT_IT}"
        results.append(failed(step, finding, cure))
    if seen.stuck:
        finding = f"Cell {seen.stuck} bleeds unasked: its switch is stuck."
        results.append(failed(step, finding, "Unplug the board before it drains the cell, and mend it."))
    if seen.across_mv:
        results.append(passed(step, f"The right cell is loaded, for {name_cells(seen.across_mv)}."))
    return results + not_tried(step, seen.untried)


def _misdirected(instead: dict[int, int], idle: list[int]) -> Result:
    shifts = {loaded - cell for cell, loaded in instead.items()}
    if len(shifts) == 1 and len(instead) > 1:
        (shift,) = shifts
        finding = f"The mask bits are shifted: for {name_cells(instead)}, cell n loads cell n{shift:+}."
    else:
        pairs = ", ".join(f"{cell} loads {loaded}" for cell, loaded in instead.items())
        finding = f"Bleeding loads the wrong cell: {pairs}."
    if idle:
        finding += f" Bleeding {name_cells(idle)} loads none."
    cure = f"{STOP_BALANCING} Check `inputs` and `cells` against the board. {REPORT_IT}"
    return failed(Step.BLEED_WIRING, finding, cure)


def _current(session: Session, across_mv: dict[int, float], resistor_ohm: float | None) -> list[Result]:
    step, at_rest = Step.BLEED_CURRENT, session.report.reading
    if not across_mv or resistor_ohm is None or at_rest is None:
        return [untold(step, "It needs the resistor's value, and the voltage across it.")]
    mean_ma = {cell: millivolts / resistor_ohm for cell, millivolts in across_mv.items()}
    # The meter shows the mean over the time in which the switch is closed and open.
    duty = session.capabilities.bleed_duty
    path_ohm = {cell: 1000 * (at_rest.cells_v[cell - 1] or 0) * duty / mean_ma[cell] for cell in mean_ma}
    usual_ohm, set_ohm = median(path_ohm.values()), session.pack.balancing.bleed_resistance_ohm
    finding = f"The cells bleed {median(mean_ma.values()):.0f} mA, through {usual_ohm:.0f} Ω"
    if not 1 <= usual_ohm <= 100_000:
        return [untold(step, f"{finding}, which no board has.", "Check the resistor's value and the unit.")]
    error = abs(usual_ohm / set_ohm - 1)
    if error > RESISTANCE_EXACT:
        session.report.bleed_resistance_ohm = float(f"{usual_ohm:.3g}")
    if error > RESISTANCE_TOLERANCE:
        cure = "Set it as below: every mAh that bmsd counts rests on it."
        results = [failed(step, f"{finding}, but bleed_resistance_ohm is {set_ohm:g}.", cure)]
    else:
        results = [passed(step, f"{finding}.")]
    if unlike := [cell for cell, ohm in path_ohm.items() if abs(ohm / usual_ohm - 1) > ALIKE_TOLERANCE]:
        finding = (
            f"Unlike the others: {name_cells(unlike)}. Cell {unlike[0]} bleeds {mean_ma[unlike[0]]:.0f} mA."
        )
        results.append(failed(step, finding, "Look for a wrong resistor or a poor joint."))
    return results
