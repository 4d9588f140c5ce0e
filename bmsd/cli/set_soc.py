from pathlib import Path

import click

from ._daemon import tell_one
from .options import Number, config_option, pack_option

__all__ = ["command"]


@click.command()
@config_option
@pack_option
@click.argument("soc_pct", metavar="PERCENT", type=Number(0, 100))
def command(config_path: Path, pack_name: str | None, soc_pct: float) -> None:
    """Set a pack's state of charge.

    PERCENT is from 0 to 100. The daemon must be running. The cell voltages may correct the figure later.
    """
    tell_one(config_path, pack_name, "set_soc", soc_pct=soc_pct)
