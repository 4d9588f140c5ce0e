import asyncio
import os
import threading
from pathlib import Path

import click
import structlog

from bmsd.config import Config
from bmsd.daemon import log
from bmsd.daemon.supervisor import Daemon
from bmsd.errors import InputError

from . import missing_extra
from ._record import record_options, recording
from .check import checked_config
from .options import config_option


def _load_again(path: Path) -> Config:
    try:
        return checked_config(path)
    except ModuleNotFoundError as error:
        raise InputError(f"{path}: {missing_extra(error)}") from None


@click.command()
@config_option
@click.option(
    "--dry-run", is_flag=True, help="Measure, decide and publish, but bleed no cell and switch nothing."
)
@click.option(
    "--log-format", type=click.Choice(["text", "json"]), default="text", help="The format of the log."
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"]),
    default="info",
    help="Log messages of this level and above.",
)
@click.option(
    "--heartbeat",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Touch this file every 5 s while every pack has fresh readings, for a health check.",
)
@record_options
def command(
    config_path: Path,
    dry_run: bool,
    log_format: log.Format,
    log_level: str,
    heartbeat: Path | None,
    record_path: Path | None = None,
    record_mib: float = 0,
) -> None:
    """Run the daemon, which monitors and balances the packs."""
    config = checked_config(config_path)
    log.configure(log_format, log_level)
    # All is stopped and saved by then, and a hung name look-up must not hold up the exit.
    impatience = threading.Timer(2, os._exit, [0])
    with asyncio.Runner() as runner:
        with recording(record_path, record_mib, structlog.get_logger().warning) as recorder:
            runner.run(Daemon(config, dry_run, heartbeat, recorder, config_path, load=_load_again).run())
        impatience.start()
    impatience.cancel()
