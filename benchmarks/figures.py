"""The figures of TI's and Xicor's balancing notes, ours beside theirs: `make figures`.

The sums must match, or this exits 1. The bench and ageing results come from cells whose parameters were not
published, so they are only shown. With --write, their table in docs/development/evidence.md is replaced.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from bmsd.design import BleedCircuit, charge_of_offset_mah, least_current_ma
from bmsd.simulation.physics import SimulatedPack
from bmsd.simulation.runner import Run, TrueState, simulate
from bmsd.simulation.scenario import Scenario, load_scenario
from bmsd.simulation.scores import table

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGE = DOCS / "development/evidence.md"


@dataclass(frozen=True)
class Sum:
    source: str
    case: str
    published: str  # a number and its unit
    ours: float

    @property
    def decimals(self) -> int:
        return len(self.published.split()[0].partition(".")[2])

    @property
    def matches(self) -> bool:
        """To the last digit that was published."""
        return abs(self.ours - float(self.published.split()[0])) <= 0.5001 * 10**-self.decimals


def _drawn(capacity_ah: float, charge_mah: float) -> SimulatedPack:
    """A simulated cell that was full, after that much has been drawn."""
    pack = {"cells": 1, "chemistry": "lco", "capacity_ah": capacity_ah}
    cells = {"missing_pct": 0, "self_discharge_pct": 0, "fade_pct": 0}
    truth = Scenario.model_validate({"days": 1, "pack": pack, "cells": cells, "phase": [{"hours": 1}]}).build(
        0
    )
    truth.advance(0, 0)
    truth.current_a = -charge_mah / 1000
    truth.advance(3600, 0)
    return truth


def sums() -> Iterator[Sum]:
    bq208x = BleedCircuit(3.9, 100, 500)
    cycle_mah = 2 * bq208x.current_ma
    yield Sum("SLVA155", "3.9 V over 2 × 100 Ω + 500 Ω", "5.57 mA", bq208x.current_ma)
    yield Sum("SLVA155", "In the 2 h of a cycle", "11.1 mAh", cycle_mah)
    yield Sum("SLVA155", "Of a 2 Ah cell (printed as 0.55)", "0.56 %", cycle_mah / 20)
    yield Sum("SLVA155", "To bleed 200 mAh", "18 cycles", bq208x.hours_to_bleed(200) / 2)

    bq20z = BleedCircuit(3.6, 100, 340, duty=0.4)
    yield Sum("bq20zxx", "3.6 V over 540 Ω at 40 % duty", "1350 s/mAh", bq20z.seconds_per_mah)
    yield Sum("bq20zxx", "2200 mAh less 100 (printed as 95.4)", "95.5 %", 100 * _drawn(2.2, 100).soc[0])
    yield Sum("bq20zxx", "2200 mAh less 200 (printed as 91)", "90.9 %", 100 * _drawn(2.2, 200).soc[0])
    yield Sum("bq20zxx", "2000 mAh less 100", "95.0 %", 100 * _drawn(2.0, 100).soc[0])

    hot = BleedCircuit.for_current(4.2, 240, switch_ohm=5)
    cold = replace(hot, switch_ohm=1.25)
    yield Sum(
        "2020 slides", "BQ769x2: 4.2 V over 2 × 20 Ω + 25 Ω", "64.6 mA", BleedCircuit(4.2, 20, 25).current_ma
    )
    yield Sum("2020 slides", "Each resistor for 240 mA at 4.2 V, switch 5 Ω", "6.25 Ω", hot.resistor_ohm)
    yield Sum("2020 slides", "The same when cold, switch 1.25 Ω", "305 mA", cold.current_ma)
    yield Sum("2020 slides", "Then in each resistor, as I²R", "0.58 W", cold.power_w(cold.resistor_ohm))
    pair = "Two adjacent channels (the slides give only the formula)"
    yield Sum("2020 slides", pair, "373 mA", hot.adjacent_current_ma())
    yield Sum("2020 slides", "300 mAh of 15 Ah", "2.0 %", 100 - 100 * _drawn(15, 300).soc[0])
    yield Sum("2020 slides", "Bled at 150 mA", "2.0 h", _at(150).hours_to_bleed(300))
    year_mah = 365 * 24 / _at(0.001).hours_to_bleed(1)
    yield Sum("2020 slides", "1 µA of leakage for a year", "8.76 mAh", year_mah)
    yield Sum("2020 slides", "Of a 2 Ah cell", "0.44 %", year_mah / 20)

    off_mah = charge_of_offset_mah(2000, offset_mv=100, span_v=1.2)
    yield Sum("Xicor", "2 Ah over 1.2 V", "6000 F", 3.6 * off_mah / 0.1)
    yield Sum("Xicor", "100 mV of it", "600 C", 3.6 * off_mah)
    yield Sum("Xicor", "Bled at 100 mA", "100 min", 60 * _at(100).hours_to_bleed(off_mah))
    yield Sum("Xicor", "At 1 A", "10 min", 60 * _at(1000).hours_to_bleed(off_mah))
    yield Sum("Xicor", "At 10 mA", "16.7 h", _at(10).hours_to_bleed(off_mah))
    yield Sum("Xicor", "To finish in an hour", "167 mA", least_current_ma(off_mah, hours_per_day=1))


def _at(current_ma: float) -> BleedCircuit:
    return BleedCircuit.for_current(4.2, current_ma, switch_ohm=0)


def _after_charges(run: Run) -> dict[int, TrueState]:
    """The first row after each charge, by the number of that charge."""
    return {row.charges: row for before, row in pairwise(run.rows) if row.charges > before.charges}


def _with_window(scenario: Scenario, **keys: float) -> Scenario:
    rules = scenario.pack.balancing
    rules = rules.model_copy(update={"window": rules.window.model_copy(update=keys)})
    return scenario.model_copy(update={"pack": scenario.pack.model_copy(update={"balancing": rules})})


def _imbalance(run: Run) -> str:
    return f"{100 * run.rows[-1].imbalance:.1f} %"


def experiments() -> Iterator[tuple[str, str, str]]:
    """The scenario, what was published, and what we get on seed 0."""
    run = simulate(load_scenario("slva155-bench"), "window")
    rested = _after_charges(run)
    spreads = ", ".join(f"{1000 * rested[cycle].spread_v:.0f}" for cycle in (6, 12, 18, 24))
    yield (
        "`slva155-bench`",
        "65-85 mV at first; under 40 mV after about 18 cycles, then flat",
        f"{1000 * run.rows[0].spread_v:.0f} mV at first; {spreads} mV after 6, 12, 18 and 24 cycles",
    )

    scenario = load_scenario("slva155-low-threshold")
    low = simulate(scenario, "window")
    raised = (
        f"{_imbalance(simulate(_with_window(scenario, threshold_v=volts), 'window'))} at {volts} V"
        for volts in (3.9, 4.1)
    )
    yield (
        "`slva155-low-threshold`",
        "The emptier cell is bled and the pack diverges",
        f"It loses {1000 * low.truth.bled_ah[0]:.0f} mAh, the fuller one {1000 * low.truth.bled_ah[1]:.0f}. "
        f"The imbalance of {100 * low.rows[0].imbalance:.1f} % becomes {_imbalance(low)} with the threshold "
        f"at 3.5 V, {', '.join(raised)}",
    )

    scenario = load_scenario("equal-cells")
    mild = scenario.model_copy(update={"cells": scenario.cells.model_copy(update={"resistance_mohm": 50})})
    strict, loose, mild_strict, mild_loose = (
        _imbalance(simulate(_with_window(cells, min_delta_mv=mv), "window"))
        for cells in (scenario, mild)
        for mv in (10, 40)
    )
    others = (f"`{name}` {_imbalance(simulate(scenario, name))}" for name in ("voltage", "soc"))
    yield (
        "`equal-cells`",
        "A small delta creates imbalance; it advises 40 mV",
        f"At 100 mΩ `window` creates {strict} with 10 mV and {loose} with 40; {', '.join(others)}. "
        f"At 50 mΩ, {mild_strict} and {mild_loose}",
    )

    scenario = load_scenario("powerpump")
    pumped = {
        name: _after_charges(simulate(scenario, name)) for name in ("pump-soc", "pump-ocv", "pump-voltage")
    }
    left = (
        f"`{name}` {100 * rows[1].imbalance:.1f}, {100 * rows[2].imbalance:.1f} %"
        for name, rows in pumped.items()
    )
    yield (
        "`powerpump`",
        "2 % is gone in one or two cycles; the SOC rule is best",
        f"Left after one cycle and two: {'; '.join(left)}",
    )

    run = simulate(load_scenario("xicor-ageing"), "off")
    rows = [min(run.rows, key=lambda row: abs(row.time_s - day * 86_400)) for day in (100, 250, 400)]
    lost = ", ".join(f"{100 * (1 - row.usable_ah / run.rows[0].usable_ah):.0f}" for row in rows)
    worn = ", ".join(f"{100 * (1 - row.weakest_ah / run.rows[0].weakest_ah):.0f}" for row in rows)
    yield (
        "`xicor-ageing`",
        "Unbalanced, 9, 27 and 50 % lost after 100, 250 and 400 cycles",
        f"{lost} %, of which wear is {worn} %",
    )


def write_section(page: Path, name: str, lines: list[str]) -> None:
    """Replace what stands between <!-- name --> and <!-- /name -->."""
    opening, closing = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    before, rest = page.read_text(encoding="utf-8").split(opening)
    page.write_text(
        before + opening + "\n".join([*lines, closing]) + rest.split(closing)[1], encoding="utf-8"
    )


def main() -> int:
    done = list(sums())
    rows = [
        (s.source, s.case, s.published, f"{s.ours:.{s.decimals + 1}f}{'' if s.matches else ' DIFFERS'}")
        for s in done
    ]
    print(*table([("Source", "Case", "Published", "bmsd"), *rows], left=2), "", sep="\n", flush=True)
    of_runs = ["| Scenario | Published | Simulated |", "| --- | --- | --- |"]
    print(*of_runs, sep="\n")
    for row in experiments():
        of_runs.append(f"| {' | '.join(row)} |")
        print(of_runs[-1], flush=True)
    if "--write" in sys.argv:
        write_section(PAGE, "experiments", of_runs)
    return not all(each.matches for each in done)


if __name__ == "__main__":
    sys.exit(main())
