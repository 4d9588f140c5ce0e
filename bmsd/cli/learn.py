"""`bmsd learn`: a cell profile from the pack's own history."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bmsd.config import Config, load_config
from bmsd.daemon.store.database import FILE_NAME, UNREADABLE
from bmsd.daemon.store.reader import DAMAGED, HistoryReader
from bmsd.errors import InputError, RunError
from bmsd.report.history import HistoryRow, Window
from bmsd.settings.pack import SIM, PackSettings

from .options import Number, choose_pack, config_option, pack_option
from .output import check_not_the_store, complain, is_stdout, progress_bar, replacing

if TYPE_CHECKING:
    from bmsd.fitting.learning import Lesson

__all__ = ["command"]


@click.command()
@config_option
@pack_option
@click.option(
    "--days",
    type=Number(7, 90),
    default=42,
    metavar="DAYS",
    help="Use the last so many days in which bmsd was running.",
)
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="The profile file to write.",
)
def command(config_path: Path, pack_name: str | None, days: float, output: Path) -> None:
    """Make a cell profile from a pack's stored history.

    The profile is fitted to the earlier days and tested on the later ones. It is written only if it does
    better there than the pack's present profile. The daemon may keep running.
    """
    from bmsd.fitting.learning import learn_profile
    from bmsd.fitting.profiles import as_toml
    from bmsd.fitting.solver import MAX_ROUNDS

    config = load_config(config_path)
    pack = choose_pack(config, pack_name)
    check_not_the_store(output, config.state_dir / FILE_NAME, config_path)
    rows = _rows(config, pack, days)
    kind = "simulated " if pack.bus == SIM else ""
    source = f"The history of the {kind}pack {pack.name}, as of {date.today().isoformat()}"
    with replacing(output) as file, progress_bar(MAX_ROUNDS) as bar:
        try:
            lesson = learn_profile(rows, pack, pack.name, source, lambda: bar.update(1))
        except InputError as error:
            raise InputError(f"{pack.name}: {error}") from None
        bar.update(MAX_ROUNDS - bar.pos)
        click.echo(
            "\n".join(_report(lesson, f"{pack.name} (simulated)" if kind else pack.name)),
            err=is_stdout(output),
        )
        if not lesson.is_better:
            raise RunError("the new profile does no better than the present one, and was not written")
        file.write(as_toml(lesson.profile, "bmsd learn").encode())
    if not is_stdout(output):
        click.echo(
            f'Wrote the profile. Use it with chemistry = "{click.format_filename(output.absolute())}".'
        )


def _rows(config: Config, pack: PackSettings, days: float) -> list[HistoryRow]:
    from bmsd.fitting.history import slimmed

    try:
        with HistoryReader(config.state_dir, pack, config.store.history_interval_s) as reader:
            rows = list(slimmed(reader.rows(Window(hours=24 * days))))
    except UNREADABLE as error:
        raise InputError(f"{config.state_dir / FILE_NAME}: cannot be read: {error}") from None
    if reader.met_damage:
        complain(f"warning: {DAMAGED}", "warning")
    return rows


def _report(lesson: "Lesson", name: str) -> Iterator[str]:
    before, after = lesson.before, lesson.after
    yield f"{name}: fitted to {lesson.fitted_days:.1f} days, tried on the next {lesson.tried_days:.1f}"
    yield f"  {'RMS error':<18}{'present':>9}{'new':>9}"
    yield f"  {'cell voltage, mV':<18}{1000 * before.volts:>9.1f}{1000 * after.volts:>9.1f}"
    yield f"  {'SOC, points':<18}{100 * before.soc:>9.1f}{100 * after.soc:>9.1f}"
    yield "The SOC is held against the charge counted between full charges, as a share of capacity_ah."
    if lesson.lowest_soc >= 0.01:
        yield f"Under {100 * lesson.lowest_soc:.0f} % the pack was hardly used, so that part is a guess."
    if lesson.unclosed:
        yield f"Cycles left out because their charge in and out does not add up: {lesson.unclosed}."
