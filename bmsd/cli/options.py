"""Options that several commands share."""

import math
import re
from pathlib import Path
from typing import Any

import click

from bmsd.config import DEFAULT_PATH, Config, choose_name
from bmsd.settings.pack import MAX_CELLS, PackSettings

config_option = click.option(
    "-c",
    "--config",
    "config_path",
    type=click.Path(path_type=Path),
    default=DEFAULT_PATH,
    envvar="BMSD_CONFIG",
    metavar="FILE",
    help="The configuration file. BMSD_CONFIG can also name it.",
)
pack_option = click.option(
    "--pack", "pack_name", metavar="NAME", help="The pack to use, if there are several."
)
all_packs_option = click.option(
    "--pack", "pack_name", metavar="NAME", help="Only this pack. By default, all packs."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")


class Number(click.FloatRange):
    """A FloatRange that refuses NaN and infinity, which pass a one-sided comparison."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def cell_list(ctx: click.Context, param: click.Parameter, text: str) -> list[int]:
    """A callback for text such as 3,7-9."""
    cells: set[int] = set()
    for part in re.split(r"[,;\s]+", text.strip()):
        if not (match := re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", part)):
            raise click.BadParameter(f"{part!r} is not a cell number or a range. Write them as 3,7-9.")
        first, last = int(match[1]), int(match[2] or match[1])
        if not 1 <= first <= last <= MAX_CELLS:
            raise click.BadParameter(f"{part}: cells count upward from 1, at the pack's negative end.")
        cells.update(range(first, last + 1))
    return sorted(cells)


def choose_pack(config: Config, name: str | None) -> PackSettings:
    packs = {pack.name: pack for pack in config.pack}
    return packs[choose_name(list(packs), name)]
