import heapq
import json
import os
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from bmsd.config import load_config
from bmsd.daemon.control.client import Client, NoDaemonError
from bmsd.daemon.store import Store
from bmsd.daemon.store.database import EVENTS_KEPT, FILE_NAME
from bmsd.errors import RunError
from bmsd.report.wording import cleared

from .options import all_packs_option, choose_pack, config_option, json_option
from .watch.screen import painted
from .watch.text import PLAIN, RED, YELLOW

__all__ = ["command", "latest_events"]

LEVELS = ("info", "warning", "critical")
_STYLES = {"warning": YELLOW, "critical": RED}


def latest_events(config_path: Path, pack_name: str | None, most: int) -> list[dict[str, Any]]:
    """So many of each pack, oldest first: from the daemon, or from the store if none is running."""
    daemon = Client(config_path)
    try:
        names = daemon.status()["packs"] if pack_name is None else [pack_name]
        by_pack = {name: daemon.ask("events", pack=name, most=most)["events"] for name in names}
    except NoDaemonError as error:
        if error.is_forbidden:
            raise
        config = load_config(config_path)
        path = config.state_dir / FILE_NAME
        if not os.access(path, os.R_OK):
            raise RunError(f"no daemon is running, and {path} is missing or not for this user") from None
        packs = config.pack if pack_name is None else [choose_pack(config, pack_name)]
        store = Store(config.state_dir, config.store)
        by_pack = {pack.name: store.events(pack, most) for pack in packs}
    rows = ([{"pack": name, **event} for event in events] for name, events in by_pack.items())
    return list(
        heapq.merge(*rows, key=lambda event: event["time"])
    )  # a clock that was set back reorders none


def _in_words(kind: str, name: str, message: str) -> str:
    if kind == "alarm_cleared":
        return cleared(name, message)
    return f"{name} raised: {message}" if kind == "alarm_raised" else message


@click.command()
@config_option
@all_packs_option
@click.option(
    "-n",
    "--last",
    type=click.IntRange(1, EVENTS_KEPT),
    default=50,
    help="How many of the latest events to print.",
)
@click.option(
    "--level",
    type=click.Choice(LEVELS, case_sensitive=False),
    default="info",
    help="Print only events of this level and above.",
)
@json_option
def command(config_path: Path, pack_name: str | None, last: int, level: str, as_json: bool) -> None:
    """Print the event log.

    The oldest event comes first, and times are local. With --json, each line is one JSON object.
    """
    events = latest_events(config_path, pack_name, last if level == "info" else EVENTS_KEPT)
    events = [event for event in events if event["level"] in LEVELS[LEVELS.index(level) :]][-last:]
    for event in events:
        if as_json:
            click.echo(json.dumps(event))
            continue
        when = datetime.fromisoformat(event["time"]).astimezone()
        what = f"{event['level']:8} {_in_words(event['kind'], event['name'], event['message'])}"
        click.echo(
            painted([(f"{when:%F %T} {event['pack']} ", PLAIN), (what, _STYLES.get(event["level"], PLAIN))])
        )
    if not events and not as_json:
        click.echo("There are no such events.")
