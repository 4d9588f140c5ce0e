import asyncio
import os
from pathlib import Path

import click

from bmsd.config import Config, load_config
from bmsd.daemon import log
from bmsd.daemon.control.client import Client, NoDaemonError
from bmsd.daemon.retire import retire
from bmsd.daemon.store import Store
from bmsd.errors import RunError
from bmsd.settings.environment import use_env_file

from .options import config_option

__all__ = ["command"]


async def _without_daemon(config: Config, name: str) -> str:
    if config.state_dir.exists() and config.state_dir.stat().st_uid != os.geteuid():
        why = "the daemon could not use the files that this user would leave there"
        raise RunError(
            f"{config.state_dir}: {why}. Start the daemon first, or run this as the folder's owner."
        )
    store = Store(config.state_dir, config.store)
    try:
        return await retire(config, store, name)
    finally:
        await store.close()


@click.command()
@config_option
@click.argument("name")
def command(config_path: Path, name: str) -> None:
    """Remove an old pack from MQTT and Home Assistant.

    NAME is a pack that is no longer in the configuration. Its records are kept under another name, so a
    later pack of this name starts afresh.
    """
    try:
        click.echo(Client(config_path).ask("retire", pack=name)["message"])
    except NoDaemonError as error:
        if error.is_forbidden:
            raise
        config = load_config(config_path)
        use_env_file(config_path)
        log.configure(level="error")
        click.echo(asyncio.run(_without_daemon(config, name)))
