from pathlib import Path

import click

from bmsd.daemon.control.client import Client

from .options import config_option

__all__ = ["command"]


@click.command()
@config_option
def command(config_path: Path) -> None:
    """Make the running daemon reload its configuration.

    If the file has an error, the daemon keeps its present settings.
    """
    click.echo(Client(config_path).ask("reload")["message"])
