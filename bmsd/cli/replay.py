"""`bmsd replay`: the estimator and the balancer, run over a log."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from pydantic import ValidationError

from bmsd.errors import InputError
from bmsd.replay.logs import Log, LogRow, read_log
from bmsd.replay.runner import Replay
from bmsd.replay.summary import doubts, summary
from bmsd.settings.files import explain
from bmsd.settings.pack import Pack

from .log_options import hints_of, log_options
from .options import Number
from .output import is_stdout, plot_format, progress_bar, replacing, same_file

_FILE = click.Path(path_type=Path, readable=False)


@click.command()
@click.argument("log_path", metavar="LOG", type=_FILE)
@click.option(
    "--chemistry",
    required=True,
    metavar="NAME|FILE",
    help="The cells' chemistry: lfp, nmc, nca, lco, or a profile file.",
)
@click.option(
    "--capacity-ah",
    required=True,
    type=Number(0.01, 100_000),
    metavar="AH",
    help="The pack's rated capacity in Ah.",
)
@click.option(
    "--initial-soc-pct",
    type=Number(0, 100),
    metavar="PCT",
    help="The state of charge at the start of the log. By default, it is estimated from the voltages.",
)
@click.option(
    "-o",
    "--output",
    type=_FILE,
    metavar="FILE",
    help="Write the estimates to this CSV file, with a row for every sample.",
)
@click.option("--plot", type=_FILE, metavar="FILE", help="Draw a chart in this .png, .svg or .pdf file.")
@click.option(
    "--strategy", type=click.Choice(["soc", "voltage"]), default="soc", help="The balancing strategy to try."
)
@click.option(
    "--bleed-resistance-ohm",
    type=Number(1, 100_000),
    default=68,
    metavar="OHM",
    help="The resistance of one cell's whole bleed path.",
)
@log_options
def command(
    log_path: Path,
    chemistry: str,
    capacity_ah: float,
    initial_soc_pct: float | None,
    output: Path | None,
    plot: Path | None,
    strategy: str,
    bleed_resistance_ohm: float,
    **hints: Any,
) -> None:
    """Find a pack's imbalance from a recorded log.

    This runs the state-of-charge estimator and the balancer over LOG, and says what they would have done.
    LOG is a table with the time, each cell's voltage and, optionally, the current and temperatures. It
    may also be an export from Home Assistant or InfluxDB, or bmsd's states as saved by mosquitto_sub.

    The format, columns and units are detected and shown. The options from --time-column on override them.
    Give COLUMNS as names, patterns or numbers, separated by commas: 'U1,U2' or 'cell*' or '3-18'.
    """
    _check_destinations([log_path, Path(chemistry)], output, plot)
    log = read_log(log_path, hints_of(**hints), capacity_ah=capacity_ah)
    balancing = {"strategy": strategy, "bleed_resistance_ohm": bleed_resistance_ohm}
    pack = _pack(log, chemistry=chemistry, capacity_ah=capacity_ah, balancing=balancing)
    initial_soc = None if initial_soc_pct is None else initial_soc_pct / 100
    replay = Replay(pack, has_current=log.has_current, initial_soc=initial_soc)
    aside = output is not None and is_stdout(output)  # the CSV has standard output to itself

    with contextlib.ExitStack() as files:
        if plot:
            from bmsd.replay.plot import Plot

            figure, image = Plot(replay), files.enter_context(replacing(plot))
        if output:
            table = files.enter_context(replacing(output))
            table.write(replay.csv_header().encode())
        click.echo("\n".join(log.describe()), err=aside)
        for row in _with_progress(log):
            estimate = replay.step(row)
            if output:
                table.write(replay.csv_line(row, estimate).encode())
            if plot:
                figure.add(row, estimate)
        if plot:
            title = f"{click.format_filename(log_path.name)}: {pack.cells} × {capacity_ah:g} Ah"
            figure.save(image, plot_format(plot), f"{title}, {pack.chemistry.name}")
    click.echo("\n".join(summary(replay)), err=aside)
    for warning in (*log.warnings(), *doubts(replay, log)):
        click.echo(f"bmsd: warning: {warning}", err=True)


def _check_destinations(inputs: list[Path], output: Path | None, plot: Path | None) -> None:
    if plot:
        plot_format(plot)  # a wrong name is refused before the work, not after it
    for flag, path in (("--output", output), ("--plot", plot)):
        if path:
            for other in inputs:
                if same_file(path, other):
                    raise InputError(f"{flag} {path} would overwrite {other}. Choose another name.")
            inputs = [*inputs, path]


def _pack(log: Log, **settings: Any) -> Pack:
    try:
        return Pack.model_validate({"cells": len(log.cell_names), **settings})
    except ValidationError as error:
        place, message = explain(error.errors()[0])
        raise InputError(f"--{str(place[-1]).replace('_', '-')}: {message}") from None


def _with_progress(log: Log) -> Iterator[LogRow]:
    with progress_bar(1000) as bar:
        for count, row in enumerate(log.rows()):
            if not count % 64:
                bar.update(int(1000 * log.progress) - bar.pos)
            yield row
        bar.update(1000 - bar.pos)
