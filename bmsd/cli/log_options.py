"""The options that say how to read a log, for every command that reads one."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from bmsd.replay.logs import Hints
from bmsd.settings.sim_log import DECIMAL_MARKS, UNIT_CHOICES

__all__ = ["hints_of", "log_options"]

Command = TypeVar("Command", bound=Callable[..., Any])


def _unit(quantity: str, what: str) -> Callable[[Command], Command]:
    units = UNIT_CHOICES[quantity]
    choice = click.Choice(units, case_sensitive=False)
    return click.option(
        f"--{quantity}-unit", type=choice, metavar="UNIT", help=f"{what}: {', '.join(units)}."
    )


def log_options(command: Command) -> Command:
    options: list[Callable[[Command], Command]] = [
        click.option(
            "--time-column",
            metavar="COLUMN",
            help="The log's time column, or two columns for the date and the time of day.",
        ),
        click.option(
            "--current-column",
            metavar="COLUMN",
            help="The log's current column, two columns for charge and discharge, or `none`.",
        ),
        click.option(
            "--cell-columns",
            metavar="COLUMNS",
            help="The log's cell voltage columns, in order from the pack's negative end.",
        ),
        click.option(
            "--temperature-columns",
            metavar="COLUMNS",
            help="The log's temperature columns, or `none` to ignore temperatures.",
        ),
        _unit("time", "The unit of the time, if it is a number"),
        click.option(
            "--time-format",
            metavar="FORMAT",
            help="The format of the log's time stamps, such as '%d/%m/%Y %H:%M:%S'.",
        ),
        _unit("current", "The unit of the current"),
        _unit("voltage", "The unit of the cell voltages"),
        _unit("temperature", "The unit of the temperatures"),
        click.option(
            "--decimal", type=click.Choice(list(DECIMAL_MARKS)), help="The decimal mark of the log's numbers."
        ),
        click.option(
            "--invert-current/--no-invert-current",
            default=None,
            help="Say which current is positive in the log: discharge (invert) or charge (no invert).",
        ),
        click.option(
            "--only-rows",
            metavar="COLUMN=VALUE",
            help="Read only the rows with this value, such as pack=shed in a log of several packs.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def hints_of(decimal: str | None, **options: Any) -> Hints:
    return Hints(decimal=DECIMAL_MARKS.get(decimal or ""), **options)
