from pathlib import Path

import click

from ._daemon import tell_all
from .options import all_packs_option, config_option

__all__ = ["command"]


@click.command()
@config_option
@all_packs_option
def command(config_path: Path, pack_name: str | None) -> None:
    """Resume balancing after `bmsd pause` or `bmsd stop`.

    A pause for heat or cold continues until the temperature allows balancing.
    """
    tell_all(config_path, pack_name, "resume")
