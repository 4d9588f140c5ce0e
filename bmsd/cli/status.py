import json
from pathlib import Path

import click

from bmsd.config import choose_name
from bmsd.daemon.control.client import Client
from bmsd.errors import RunError

from .options import all_packs_option, config_option, json_option
from .watch.local import DaemonWatcher
from .watch.screen import painted
from .watch.text import PLAIN, YELLOW
from .watch.view import overview

__all__ = ["command"]


@click.command()
@config_option
@all_packs_option
@json_option
def command(config_path: Path, pack_name: str | None, as_json: bool) -> None:
    """Show each pack's readings, alarms and balancing.

    The daemon must be running. The exit status is 1 if a pack has no fresh readings.
    """
    daemon = Client(config_path)
    status = daemon.status()
    packs = status["packs"]
    if pack_name is not None:
        packs = {pack_name: packs[choose_name(list(packs), pack_name)]}
    if as_json:
        click.echo(json.dumps({"schema": 1, "version": status["version"], "packs": packs}))
    else:
        watcher = DaemonWatcher(daemon, pack_name)
        watcher.take(status)
        click.echo(f"bmsd {status['version']} is running {config_path}")
        for name, pack in packs.items():
            troubles = [[(words, YELLOW)] for words in pack["troubles"]]
            for line in ([("", PLAIN)], *overview(watcher, name), *troubles):
                click.echo(painted(line))
    if stale := [name for name, pack in packs.items() if not pack["online"]]:
        raise RunError(f"no fresh readings: {', '.join(stale)}")
