"""`bmsd commission`: walk the user through their own board."""

import asyncio
import json
import shutil
import signal
import sys
import textwrap
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import click

from bmsd.chips.commissioning import Step
from bmsd.commissioning import Commissioning, Report, hands_off
from bmsd.config import load_config
from bmsd.daemon import log
from bmsd.daemon.hardware import make_driver
from bmsd.daemon.supervisor import on_stop_signals
from bmsd.errors import InputError
from bmsd.settings.pack import PackSettings
from bmsd_drivers import Driver

from ._prompts import Terminal
from ._record import record_options, recording
from .options import choose_pack, config_option, pack_option

_COLOURS = {"pass": "green", "fail": "red", "could not tell": "yellow"}
_STEP_WIDTH = max(map(len, Step)) + 2
_OUTCOME_WIDTH = max(map(len, _COLOURS)) + 2
_NARROWEST_FINDING = 40


async def _commission(pack: PackSettings, meter: bool, driver: Driver) -> Report:
    terminal = Terminal()
    commissioning = Commissioning(pack, terminal, meter=meter, driver=driver)
    terminal.on_quit = commissioning.interrupt
    on_stop_signals(commissioning.interrupt)
    # A suspended process would leave a chip without a timer bleeding, so these end the run too.
    for number in (signal.SIGTSTP, signal.SIGQUIT, signal.SIGTTIN, signal.SIGTTOU):
        asyncio.get_running_loop().add_signal_handler(number, commissioning.interrupt)
    return await commissioning.run()


def _print(report: Report) -> None:
    indent = _STEP_WIDTH + _OUTCOME_WIDTH
    width = max(_NARROWEST_FINDING, shutil.get_terminal_size((120, 24)).columns - indent - 1)
    click.echo(f"\n{report.pack.name}: {report.pack.chip} on {report.pack.bus}\n")
    for result in report.table:
        lines = textwrap.wrap(result.finding, width, break_on_hyphens=False)
        if result.cure:
            lines += textwrap.wrap(f"Fix: {result.cure}", width, break_on_hyphens=False)
        outcome = click.style(result.outcome.ljust(_OUTCOME_WIDTH), fg=_COLOURS[result.outcome])
        click.echo(result.step.ljust(_STEP_WIDTH) + outcome + f"\n{' ' * indent}".join(lines))
    counts = Counter(result.outcome for result in report.results)
    click.echo(
        f"\n{counts['pass']} passed, {counts['fail']} failed, {counts['could not tell']} could not tell."
    )
    if report.configuration:
        click.echo("\nAdd these lines to this pack's configuration. A table may stand only once, so put them")
        click.echo("in place of the same keys, and let [pack.offsets] replace any that is there.\n")
        click.echo(report.configuration, nl=False)


@click.command()
@config_option
@pack_option
@click.option(
    "--no-meter", is_flag=True, help="Run only the automatic tests, and ask for no multimeter readings."
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, for a bug report.")
@record_options
def command(
    config_path: Path,
    pack_name: str | None,
    no_meter: bool,
    as_json: bool,
    record_path: Path | None,
    record_mib: float,
) -> None:
    """Test a board and its configuration, step by step.

    Stop the daemon first. The automatic tests are followed by checks against your multimeter.
    """
    pack = choose_pack(load_config(config_path), pack_name)
    if pack.sim_log:
        raise InputError(f"{pack.name}: it plays a log, so there is no board to commission")
    log.configure(level="error")
    with recording(record_path, record_mib) as recorder:
        report = asyncio.run(_commission(pack, not no_meter, make_driver(hands_off(pack), recorder)))
    if as_json:
        click.echo(json.dumps({"version": version("bmsd"), **report.as_json()}, indent=2))
    else:
        _print(report)
    if report.interrupted:
        click.echo(f"bmsd: {pack.name}: interrupted", err=True)
    if report.interrupted or report.failures:
        sys.exit(1)
