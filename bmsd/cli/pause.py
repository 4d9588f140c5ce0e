from pathlib import Path

import click

from ._daemon import tell_all
from .options import all_packs_option, config_option

__all__ = ["command"]


@click.command()
@config_option
@all_packs_option
def command(config_path: Path, pack_name: str | None) -> None:
    """Pause balancing until `bmsd resume`.

    The daemon must be running. The pause survives a restart. Alarms and limits keep working.
    """
    tell_all(config_path, pack_name, "pause")
