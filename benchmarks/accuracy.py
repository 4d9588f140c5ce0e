"""SOC accuracy on measured logs of single cells, beside what firmware does. Prints Markdown.

bmsd starts 20 points wrong, with the rated capacity and a current offset of 0.5 % of 1C (in one run, 2 %).
"Count" looks the first voltage up on the same curve, and then counts the same current. "OCV" looks every
voltage up. A figure is the RMSE in SOC points after ten minutes: the worst of the signs of both errors.

The runs from 70 % come first, as they are the hard ones: they begin in mid-curve, mostly under load, which
also misleads the look-up. Most logs start full, where the first voltage gives the answer away.
"""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import click

from bmsd.battery.estimation import Estimator
from bmsd.battery.sample import Sample
from bmsd.fitting.inputs import read_run, read_table
from bmsd.fitting.profiles import fit_profile
from bmsd.replay.logs import read_log
from bmsd.settings.chemistry import ChemistryName
from bmsd.settings.pack import Pack
from bmsd.settings.profile import Profile, load_profile
from bmsd.simulation.scores import table

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
WRONG = 0.2  # of SOC, at the start
OFFSET_C = 0.005
LARGE_OFFSET_C = 0.02
SETTLE_S = 600
MIDWAY = 0.7
COLUMNS = ["time_s", "current_a", "voltage_v", "temperature_c", "soc_ref"]
MANUAL = "docs/development/evidence.md#measured-data"
NO_DATA = f"""The measured data is public, but not part of this repository:

  panasonic18650pf  P. Kollmeyer (2018), Panasonic 18650PF Li-ion Battery Data, doi:10.17632/wykht8y7tg.1
  a123m1b           A. Kawakita de Souza (2021), Lithium-ion Battery OCV and Dynamic Test Data of a LiFePO4
                    cylindrical cell, doi:10.17632/p8kf893yv3.1
  ae_nmc111,        About:Energy's validation data, in
  ae_lfp18650       github.com/About-Energy-OpenSource/About-Energy-BPX-Parameterisation

{MANUAL} lists the files and their columns.
Name their folder with `make accuracy DATA=FOLDER`, or with --data."""

Rows = list[list[float]]  # of COLUMNS


@dataclass(frozen=True)
class Cell:
    chemistry: ChemistryName
    rated_ah: float
    fitted_ah: float  # the capacity behind soc_ref
    built_in: bool  # the built-in profile was fitted on this cell's logs in DATA


CELLS = {
    "panasonic18650pf": Cell("nca", 2.9, 2.997, True),
    "a123m1b": Cell("lfp", 2.5, 2.5, True),
    "ae_nmc111": Cell("nmc", 12.5, 13.097, False),
    "ae_lfp18650": Cell("lfp", 2.0, 2.075, False),
}


@dataclass(frozen=True)
class Score:
    rmse: float
    covered: float  # the share of samples with the truth within two sigma plus one point
    counting: float  # the RMSE of one look-up, followed by counting
    look_up: float  # and of a look-up at every sample


def read(path: Path) -> Rows:
    try:
        with path.open() as file:
            header, *lines = csv.reader(file)
        rows = [list(map(float, line)) for line in lines]
    except ValueError:
        header, rows = [], []
    if header != COLUMNS or {len(row) for row in rows} != {len(COLUMNS)}:
        raise click.UsageError(f"{path} has to hold numbers under {','.join(COLUMNS)}. See {MANUAL}.")
    return rows


def cell_of(path: Path) -> str:
    for name in CELLS:
        if path.name.startswith(name):
            return name
    raise click.UsageError(f"{path}: its name has to begin with one of {', '.join(CELLS)}")


def from_midway(rows: Rows) -> Rows:
    side = rows[0][4] > MIDWAY
    return rows[next(i for i, row in enumerate(rows) if (row[4] > MIDWAY) != side) :]


def run(rows: Rows, profile: Profile, capacity_ah: float, wrong: float, offset_c: float) -> Score:
    start_s, _, first_v, _, first_soc = rows[0]
    estimator = Estimator(Pack(cells=1, chemistry=profile, capacity_ah=capacity_ah), first_soc + wrong)
    counted = profile.soc_at(first_v)
    last_s = start_s
    errors = []
    covered = 0
    for time_s, current_a, volts, temperature_c, truth in rows:
        current_a += offset_c * capacity_ah
        estimate = estimator.update(Sample(time_s, (volts,), current_a, temperature_c))
        counted = min(max(counted + current_a * (time_s - last_s) / 3600 / capacity_ah, 0.0), 1.0)
        last_s = time_s
        if time_s - start_s >= SETTLE_S:
            errors.append((estimate.soc - truth, counted - truth, profile.soc_at(volts) - truth))
            if abs(estimate.soc - truth) <= 2 * estimate.soc_sigma + 0.01:
                covered += 1
    own, counting, look_up = (
        100 * math.hypot(*each) / len(each) ** 0.5 for each in zip(*errors, strict=True)
    )
    return Score(own, covered / len(errors), counting, look_up)


def worst(rows: Rows, profile: Profile, capacity_ah: float, offset_c: float = OFFSET_C) -> Score:
    """Each method's own worst over the signs of the errors, and the mean coverage."""
    wrongs = [wrong for wrong in (-WRONG, WRONG) if 0 <= rows[0][4] + wrong <= 1]
    scores = [run(rows, profile, capacity_ah, w, offset) for w in wrongs for offset in (-offset_c, offset_c)]
    return Score(
        rmse=max(score.rmse for score in scores),
        covered=sum(score.covered for score in scores) / len(scores),
        counting=max(score.counting for score in scores),
        look_up=max(score.look_up for score in scores),
    )


def targets(path: Path, chemistry: str) -> tuple[float, float]:
    """From the log's start, and from midway."""
    match = re.search(r"_(m?\d+)c$", path.stem)
    chamber_c = int(match[1].replace("m", "-")) if match else 25
    if chemistry == "lfp":
        return 1.5 if chamber_c >= 15 else 4, 5 if chamber_c >= 25 else 10
    return (1, 1) if chamber_c == 25 else (2, 2)


def profiles(path: Path, name: str, data: Path, leave_out: bool) -> Iterator[tuple[str, Profile]]:
    """Each profile to score a log with, and how it stands to the log."""
    cell = CELLS[name]
    built_in, logs = load_profile(cell.chemistry), sorted(data.glob(f"logs/{name}_*.csv"))
    yield "unseen cell" if not cell.built_in else "fitted" if path in logs else "held out", built_in
    if leave_out and path in logs:
        curve = read_table(data / "ocv" / f"{name}.csv")
        runs = [read_run(read_log(other), curve, cell.fitted_ah) for other in logs if other != path]
        about = {"curve_sigma_pct": built_in.curve_sigma_pct} if cell.built_in else {"table_c_rate": 0.05}
        yield (
            "left out" if runs else "own curve",
            fit_profile(curve, runs, cell.chemistry, name=name, **about)[0],
        )


HEADER = [
    "Log",
    "Profile",
    *(f"70 %: {what}" for what in ("bmsd", "count", "OCV")),
    *(f"Start: {what}" for what in ("bmsd", "count", "OCV")),
    "In 2σ + 1",
    *(f"70 %, 2 % offset: {what}" for what in ("bmsd", "count", "in 2σ + 1")),
]


def figures(path: Path, rows: Rows, cell: Cell, profile: Profile) -> list[str]:
    """The columns after the first two."""
    start_target, midway_target = targets(path, cell.chemistry)
    midway = worst(from_midway(rows), profile, cell.rated_ah)
    start = worst(rows, profile, cell.rated_ah)
    offset = worst(from_midway(rows), profile, cell.rated_ah, LARGE_OFFSET_C)
    columns = []
    for score, target in ((midway, midway_target), (start, start_target)):
        mark = "*" if score.rmse > target else ""
        columns += [f"{score.rmse:.2f}{mark}", f"{score.counting:.2f}", f"{score.look_up:.0f}"]
    columns.append(f"{50 * (midway.covered + start.covered):.0f} %")
    return [*columns, f"{offset.rmse:.2f}", f"{offset.counting:.2f}", f"{100 * offset.covered:.0f} %"]


@click.command(help=__doc__)
@click.argument(
    "logs", nargs=-1, type=click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)
)
@click.option("--data", default=DATA, type=click.Path(resolve_path=True, path_type=Path))
@click.option("--leave-out", is_flag=True, help="Also score each log with a profile fitted without it.")
def main(logs: tuple[Path, ...], data: Path, leave_out: bool) -> None:
    paths = logs or sorted(data.glob("logs/*.csv"))
    if not paths:
        raise click.UsageError(f"there are no logs in {data / 'logs'}.\n{NO_DATA}")
    names = {path: cell_of(path) for path in paths}
    for curve in (data / "ocv" / f"{name}.csv" for path, name in names.items() if path.is_relative_to(data)):
        if leave_out and not curve.is_file():
            raise click.UsageError(f"{curve} is missing.\n{NO_DATA}")
    lines = [HEADER]
    for path, name in names.items():
        rows = read(path)
        for standing, profile in profiles(path, name, data, leave_out):
            lines.append([path.stem, standing, *figures(path, rows, CELLS[name], profile)])
            click.echo(" ".join(lines[-1]), err=True)
    click.echo("\n".join([*table(lines, left=2), "", "* misses its target"]))


if __name__ == "__main__":
    main()
