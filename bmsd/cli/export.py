"""`bmsd export`: a pack's history as CSV."""

import contextlib
import math
from datetime import datetime
from pathlib import Path

import click

from bmsd.config import Config, load_config
from bmsd.daemon.store.database import FILE_NAME, UNREADABLE, Database
from bmsd.daemon.store.names import is_simulated_name
from bmsd.daemon.store.reader import DAMAGED, HistoryReader
from bmsd.errors import InputError
from bmsd.report.dates import unix_time
from bmsd.report.history import Window
from bmsd.report.history_csv import HistoryCsv
from bmsd.settings.pack import SIM, PackSettings

from .options import Number, choose_pack, config_option, pack_option
from .output import check_not_the_store, replacing

_DATE = click.DateTime(["%Y-%m-%d", "%Y-%m-%dT%H:%M", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S%z"])


@click.command()
@config_option
@pack_option
@click.option(
    "--days",
    type=Number(0, 3650, min_open=True),
    help="Export only the last so many days in which bmsd was running.",
)
@click.option(
    "--since",
    type=_DATE,
    metavar="DATE",
    help="Export from this local time, such as 2026-03-01 or 2026-03-01T18:30.",
)
@click.option("--until", type=_DATE, metavar="DATE", help="Export up to this local time.")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    default="-",
    help="The CSV file to write, or - for standard output.",
)
def command(
    config_path: Path,
    pack_name: str | None,
    days: float | None,
    since: datetime | None,
    until: datetime | None,
    output: Path,
) -> None:
    """Write a pack's history as CSV.

    `bmsd replay` can read the file. --pack may also name a pack that is no longer in the configuration.
    """
    config = load_config(config_path)
    path = config.state_dir / FILE_NAME
    window = Window(days and 24 * days, _unix(since, -math.inf), _unix(until, math.inf))
    if days and (since or until):
        raise InputError("--days counts back from the last row, and goes with neither --since nor --until")
    if window.since >= window.until:
        raise InputError("--since has to come before --until")
    check_not_the_store(output, path, config_path)
    try:
        pack, table = _choose(config, pack_name)
        with (
            HistoryReader(config.state_dir, pack, config.store.history_interval_s) as reader,
            replacing(output) as file,
        ):
            file.writelines(line.encode() for line in table.lines(reader.rows(window)))
    except UNREADABLE as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    name = pack if isinstance(pack, str) else pack.name
    if not table.written:
        click.echo(
            f"{name} has no history yet, or none from then; it is written every four minutes", err=True
        )
    if table.left_out:
        click.echo(f"left out {table.left_out} rows from when {name} had another number of cells", err=True)
    if reader.met_damage:
        click.echo(f"bmsd: warning: {DAMAGED}. The other {table.written} were written.", err=True)


def _choose(config: Config, name: str | None) -> tuple[PackSettings | str, HistoryCsv]:
    """A pack of the configuration, or else the name that a former one's rows are kept under."""
    try:
        pack = choose_pack(config, name)
    except InputError as error:
        with contextlib.closing(Database(config.state_dir, read_only=True)) as db:
            former = sorted(filter(db.has_history, db.packs() - {pack.name for pack in config.pack}))
            if name not in former:
                raise InputError(", ".join([str(error), *former])) from None
            cells = next((len(row.cells_v) for row in list(db.history(name, 100))[::-1] if row.cells_v), 1)
            return name, HistoryCsv(cells, is_simulated_name(db, name))
    return pack, HistoryCsv(pack.cells, pack.bus == SIM)


def _unix(when: datetime | None, otherwise: float) -> float:
    try:
        return otherwise if when is None else unix_time(when)
    except ValueError:
        raise InputError(f"{when:%Y-%m-%d} is out of range") from None
