"""`bmsd design`: size a bleed circuit."""

import json
from dataclasses import dataclass, replace
from typing import Any

import click

from bmsd import design
from bmsd.design import BleedCircuit
from bmsd.errors import InputError

from .options import Number

LABELS = {
    "resistor_ohm": ("Each of the two resistors", "Ω"),
    "standard_resistor_ohm": ("  next standard value (E24)", "Ω"),
    "bleed_resistance_ohm": ("Whole path (bleed_resistance_ohm)", "Ω"),
    "current_ma": ("Bleed current", "mA"),
    "mean_current_ma": ("  mean, at this duty", "mA"),
    "worst_current_ma": ("  most, with the switch at its least", "mA"),
    "resistor_power_w": ("Heat in each resistor, at most", "W"),
    "resistor_rating_w": ("  rating to choose", "W"),
    "switch_power_w": ("Heat in the switch", "W"),
    "seconds_per_mah": ("Time for 1 mAh", "s"),
    "mah_per_day": ("Bled from a cell in a day", "mAh"),
    "imbalance_mah": ("Imbalance", "mAh"),
    "bleed_hours": ("  bleeding time to balance", "h"),
    "days_to_balance": ("  days to balance", ""),
    "drift_mah_per_day": ("Drift in a day", "mAh"),
    "least_current_ma": ("  least bleed current that keeps up", "mA"),
    "keeps_up": ("  this circuit keeps up", ""),
}
_OHM = Number(0, 1e6)


@dataclass(frozen=True, slots=True)
class _Job:
    capacity_ah: float | None
    imbalance_pct: float | None
    imbalance_mah: float | None
    drift_pct_per_month: float | None
    hours_per_day: float
    cells: int
    max_cells: int

    def mah(self, pct: float, flag: str) -> float:
        if self.capacity_ah is None:
            raise InputError(f"{flag} is a share of the capacity. Add --capacity-ah.")
        return 10 * pct * self.capacity_ah

    @property
    def own_hours_per_day(self) -> float:
        """For each cell that has to be bled."""
        return self.hours_per_day / design.turns(self.cells, self.max_cells)


@click.command()
@click.option(
    "--cell-v", type=Number(1, 5), default=4.2, metavar="V", help="The cell voltage. Lower it for LFP."
)
@click.option(
    "--resistor-ohm",
    type=_OHM,
    metavar="OHM",
    help="The value of each of the two resistors in the bleed path.",
)
@click.option(
    "--current-ma",
    type=Number(0.01, 100_000),
    metavar="MA",
    help="The bleed current that you want, in place of --resistor-ohm.",
)
@click.option(
    "--switch-ohm",
    type=_OHM,
    default=25,
    metavar="OHM",
    help="The resistance of the bleed switch. The default is a BQ769x2's.",
)
@click.option(
    "--switch-min-ohm",
    type=_OHM,
    metavar="OHM",
    help="The switch's lowest resistance, when cold. It gives the worst-case current and heat.",
)
@click.option(
    "--duty-pct",
    type=Number(1, 100),
    default=100,
    metavar="PCT",
    help="The share of the time for which the switch is on while a cell bleeds.",
)
@click.option("--capacity-ah", type=Number(0.01, 100_000), metavar="AH", help="The cell's capacity in Ah.")
@click.option(
    "--imbalance-pct",
    type=Number(0, 100),
    metavar="PCT",
    help="The charge to bleed, as a percentage of --capacity-ah.",
)
@click.option(
    "--imbalance-mah",
    type=Number(0, 1e8),
    metavar="MAH",
    help="The charge to bleed in mAh, in place of --imbalance-pct.",
)
@click.option(
    "--drift-pct-per-month",
    type=Number(0, 100),
    metavar="PCT",
    help="How fast the cells drift apart, as a percentage of --capacity-ah each month.",
)
@click.option(
    "--hours-per-day",
    type=Number(0.01, 24),
    default=24,
    metavar="H",
    help="The hours a day in which bleeding is possible.",
)
@click.option(
    "--cells",
    type=click.IntRange(2, 1024),
    default=2,
    metavar="N",
    help="The number of cells in series. One is taken to be low, and the others are bled.",
)
@click.option(
    "--max-cells",
    type=click.IntRange(1, 512),
    default=4,
    metavar="N",
    help="The most cells that may bleed at the same time.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the figures as one JSON object.")
def command(
    cell_v: float,
    resistor_ohm: float | None,
    current_ma: float | None,
    switch_ohm: float,
    switch_min_ohm: float | None,
    duty_pct: float,
    as_json: bool,
    **options: Any,
) -> None:
    """Size a bleed circuit: resistors, current, heat and time.

    Give the resistors to get the current, or the current to get the resistors. The path is two equal
    resistors and a switch. If your board has one resistor, give half its value and double the heat shown.

    \b
      bmsd design --resistor-ohm 20 --capacity-ah 10 --imbalance-pct 5 --cells 13
      bmsd design --current-ma 240 --switch-ohm 5 --switch-min-ohm 1.25
      bmsd design --capacity-ah 280 --drift-pct-per-month 1 --hours-per-day 2
    """
    job, duty = _Job(**options), duty_pct / 100
    circuit = _circuit(cell_v, resistor_ohm, current_ma, switch_ohm, duty)
    figures: dict[str, float | bool | None] = {}
    if circuit:
        figures = {**_electrical(circuit, switch_min_ohm), **_time_to_balance(circuit, job)}
        if current_ma and circuit.resistor_ohm:
            figures["standard_resistor_ohm"] = design.next_e24_ohm(circuit.resistor_ohm)
    elif job.drift_pct_per_month is None or (job.imbalance_mah, job.imbalance_pct) != (None, None):
        raise InputError("give --resistor-ohm or --current-ma. `bmsd design --help` has examples.")
    if job.drift_pct_per_month is not None:
        drift_mah = job.mah(job.drift_pct_per_month, "--drift-pct-per-month") / 30
        least_ma = design.least_current_ma(drift_mah, job.own_hours_per_day, duty)
        figures |= {"drift_mah_per_day": drift_mah, "least_current_ma": least_ma}
        if circuit:
            figures["keeps_up"] = circuit.current_ma >= least_ma

    if as_json:
        click.echo(json.dumps({key: figures[key] for key in LABELS if key in figures}, indent=2))
        return
    for key, (label, unit) in LABELS.items():
        if key in figures:
            click.echo(f"{label:38}{_shown(figures[key], unit)}")


def _circuit(
    cell_v: float, resistor_ohm: float | None, current_ma: float | None, switch_ohm: float, duty: float
) -> BleedCircuit | None:
    if current_ma is None:
        return None if resistor_ohm is None else BleedCircuit(cell_v, resistor_ohm, switch_ohm, duty)
    if resistor_ohm is not None:
        raise InputError("--resistor-ohm and --current-ma each decide the other. Give one of them.")
    circuit = BleedCircuit.for_current(cell_v, current_ma, switch_ohm, duty)
    if circuit.resistor_ohm < 0:
        most = f"a switch of {switch_ohm:g} Ω lets only {1000 * cell_v / switch_ohm:.0f} mA through"
        raise InputError(f"--current-ma {current_ma:g}: {most}. Use an external FET, and set --switch-ohm.")
    return circuit


def _electrical(circuit: BleedCircuit, switch_min_ohm: float | None) -> dict[str, float | None]:
    worst = circuit if switch_min_ohm is None else replace(circuit, switch_ohm=switch_min_ohm)
    if worst.switch_ohm > circuit.switch_ohm:
        raise InputError(f"--switch-min-ohm must not be above --switch-ohm ({circuit.switch_ohm:g})")
    if worst.path_ohm < 0.01:
        raise InputError("the path is a short circuit. Raise --resistor-ohm or lower --current-ma.")
    resistor_w = worst.power_w(worst.resistor_ohm)
    return {
        "resistor_ohm": circuit.resistor_ohm,
        "bleed_resistance_ohm": circuit.path_ohm,
        "current_ma": circuit.current_ma,
        "mean_current_ma": circuit.mean_current_ma,
        **({} if worst is circuit else {"worst_current_ma": worst.current_ma}),
        "resistor_power_w": resistor_w,
        "resistor_rating_w": design.rating_w(resistor_w),
        "switch_power_w": circuit.power_w(circuit.switch_ohm),
        "seconds_per_mah": circuit.seconds_per_mah,
    }


def _time_to_balance(circuit: BleedCircuit, job: _Job) -> dict[str, float]:
    per_day_mah, charge_mah = circuit.mean_current_ma * job.own_hours_per_day, job.imbalance_mah
    if job.imbalance_pct is not None:
        if charge_mah is not None:
            raise InputError("--imbalance-pct and --imbalance-mah say the same thing. Give one of them.")
        charge_mah = job.mah(job.imbalance_pct, "--imbalance-pct")
    if charge_mah is None:
        return {"mah_per_day": per_day_mah}
    return {
        "mah_per_day": per_day_mah,
        "imbalance_mah": charge_mah,
        "bleed_hours": circuit.hours_to_bleed(charge_mah) * design.turns(job.cells, job.max_cells),
        "days_to_balance": charge_mah / per_day_mah,
    }


def _shown(value: float | bool | None, unit: str) -> str:
    if value is None or isinstance(value, bool):
        return {None: "more than any usual one", True: "yes", False: "no"}[value]
    return f"{value:.{0 if value >= 1000 else 3}{'f' if value >= 1000 else 'g'}} {unit}".rstrip()
