from pathlib import Path

import click

from ._daemon import tell_one
from .options import cell_list, config_option, pack_option

__all__ = ["command"]


@click.command()
@config_option
@pack_option
@click.argument("cells", callback=cell_list)
def command(config_path: Path, pack_name: str | None, cells: list[int]) -> None:
    """Tell the running daemon that cells were replaced.

    CELLS lists the new cells, such as 3,7-9, counted from 1 at the pack's negative end. bmsd then learns
    the whole pack afresh. History and totals are kept.
    """
    tell_one(config_path, pack_name, "replace_cells", cells=cells)
