"""`bmsd fit`: a cell profile from an OCV table and logs."""

from pathlib import Path
from typing import Any, get_args

import click
from pydantic import ValidationError

from bmsd.errors import InputError
from bmsd.replay.logs import read_log
from bmsd.settings.chemistry import CHEMISTRIES, HIGHEST_V, LOWEST_V, CellKind
from bmsd.settings.files import explain
from bmsd.settings.profile import why_not_chemistry

from .log_options import hints_of, log_options
from .options import Number
from .output import is_stdout, progress_bar, replacing, same_file

MAX_LOGS = 20
POOR_FIT_V = 0.06
_LIMITS = ("min_v", "empty_v", "full_v", "max_v")
_FILE = click.Path(path_type=Path, readable=False)


@click.command()
@click.argument("table_path", metavar="OCV_TABLE", type=_FILE)
@click.argument("log_paths", metavar="[LOG]...", type=_FILE, nargs=-1)
@click.option(
    "--chemistry",
    required=True,
    type=click.Choice(get_args(CellKind), case_sensitive=False),
    help="The cell's chemistry. It sets the voltage limits, unless you give --limits-v.",
)
@click.option(
    "--limits-v",
    type=Number(LOWEST_V, HIGHEST_V),
    nargs=4,
    metavar="MIN EMPTY FULL MAX",
    help="Four voltages from the data sheet: the safe minimum, the end of discharge, the end of charge "
    "and the safe maximum.",
)
@click.option(
    "--capacity-ah",
    type=Number(0.01, 100_000),
    metavar="AH",
    help="The capacity of the logged cell. Required with a LOG.",
)
@click.option("-o", "--output", required=True, type=_FILE, metavar="FILE", help="The profile file to write.")
@click.option(
    "--name", metavar="TEXT", help="The cell's name in the profile. By default, the name of OCV_TABLE."
)
@click.option(
    "--source", default="", show_default=False, metavar="TEXT", help="Whom to credit for the measurements."
)
@click.option(
    "--table-c-rate",
    type=Number(0, 0.5),
    default=0,
    metavar="C",
    help="The C-rate, such as 0.1, if OCV_TABLE is from a slow discharge. 0 means rested voltages.",
)
@click.option(
    "--curve-sigma-pct",
    type=Number(0.1, 20),
    default=2,
    metavar="PCT",
    help="How far the pack's cells may differ from OCV_TABLE, in percentage points of state of charge.",
)
@log_options
def command(
    table_path: Path,
    log_paths: tuple[Path, ...],
    chemistry: CellKind,
    capacity_ah: float | None,
    output: Path,
    name: str | None,
    source: str,
    table_c_rate: float,
    curve_sigma_pct: float,
    limits_v: tuple[float, ...] | None = None,
    **hints: Any,
) -> None:
    """Make a cell profile from your own measurements.

    OCV_TABLE is a table of open-circuit voltage against state of charge, with the columns soc and ocv_v.
    Each LOG is a log that `bmsd replay` can read, and must include the current. Logs give the cell's
    resistances. Logs at two temperatures also show how those change with temperature.
    """
    from bmsd.fitting.inputs import read_run, read_table
    from bmsd.fitting.profiles import as_toml, fit_profile
    from bmsd.fitting.solver import MAX_ROUNDS

    if len(log_paths) > MAX_LOGS:
        raise InputError(
            f"{len(log_paths)} logs are more than the limit of {MAX_LOGS}. Choose the most varied."
        )
    if log_paths and not capacity_ah:
        raise InputError("the logs need --capacity-ah: what the cell holds between the table's ends.")
    if not limits_v and chemistry not in CHEMISTRIES:
        raise InputError(
            f"{chemistry} has no built-in limits. Add the data sheet's, as --limits-v MIN EMPTY FULL MAX."
        )
    for path in (table_path, *log_paths):
        if same_file(output, path):
            raise InputError(f"--output {output} would overwrite {path}. Choose another name.")
    name = click.format_filename(table_path.stem)[:100] if name is None else name
    if not (name + source).isprintable():
        raise InputError("--name and --source have to be printable text on one line.")
    table = read_table(table_path)
    if why := why_not_chemistry(chemistry, table.ocv_v[len(table.ocv_v) // 2]):
        raise InputError(f"{table_path}: {why}")

    aside, runs = is_stdout(output), []
    for path in log_paths:
        log = read_log(path, hints_of(**hints), capacity_ah=capacity_ah)
        click.echo("\n  ".join([f"{click.format_filename(path)}:", *log.describe()]), err=aside)
        runs.append(read_run(log, table, capacity_ah or 1))
        for warning in log.warnings():
            click.echo(f"bmsd: warning: {path}: {warning}", err=True)

    with replacing(output) as file, progress_bar(MAX_ROUNDS, hidden=not runs) as bar:
        try:
            profile, errors_v = fit_profile(
                table,
                runs,
                chemistry,
                table_c_rate=table_c_rate,
                on_round=lambda: bar.update(1),
                name=name,
                source=source,
                curve_sigma_pct=curve_sigma_pct,
                limits=dict(zip(_LIMITS, limits_v, strict=True)) if limits_v else None,
            )
        except ValidationError as error:
            place, message = explain(error.errors()[0])
            raise InputError(f"the profile's {'.'.join(map(str, place))} is refused: {message}") from None
        bar.update(MAX_ROUNDS - bar.pos)
        for path, error_v in zip(log_paths, errors_v, strict=True):
            if error_v > 5 * POOR_FIT_V:
                raise InputError(f"{path}: {_poor(error_v)} No profile was written.")
        file.write(as_toml(profile).encode())
    for path, error_v in zip(log_paths, errors_v, strict=True):
        click.echo(f"{click.format_filename(path)}: {1000 * error_v:.1f} mV RMS error", err=aside)
        if error_v > POOR_FIT_V:
            click.echo(f"bmsd: warning: {path}: {_poor(error_v)}", err=True)
    if not runs:
        click.echo("With no logs, the resistances are those of a usual cell.", err=aside)
    if not aside:
        click.echo(f'Wrote the profile. Use it with chemistry = "{click.format_filename(output)}".')


def _poor(error_v: float) -> str:
    return (
        f"the model misses its voltages by {1000 * error_v:.0f} mV RMS. Check --capacity-ah, the current's "
        "sign, and that the table and the log are of the same type of cell."
    )
