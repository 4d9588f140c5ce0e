"""`bmsd notify`: try the `[notify]` table."""

import asyncio
import time
from pathlib import Path

import click

from bmsd.config import load_config
from bmsd.errors import InputError, RunError
from bmsd.outputs.notify.channels import Channel, DeliveryError, channels_of
from bmsd.outputs.notify.message import Message
from bmsd.outputs.notify.output import NotifyOutput
from bmsd.outputs.notify.relay import Relay
from bmsd.outputs.notify.settings import RelaySettings
from bmsd.report.feed import timestamp
from bmsd.settings.pack import SIM

from .options import config_option

__all__ = ["command"]

PULSE_S = 2.0


async def _is_taken(channel: Channel, message: Message) -> bool:
    try:
        await channel.inspect()
        await channel.send(message)
    except DeliveryError as error:
        click.echo(f"{channel.name}: {error}")
        return False
    finally:
        channel.close()
    click.echo(f"{channel.name}: sent")
    return True


async def _pulse(settings: RelaySettings) -> None:
    relay = Relay(settings)
    try:
        await relay.set(True)
        try:
            await asyncio.sleep(PULSE_S)
        finally:
            await relay.set(False)
    finally:
        await relay.close()


@click.command()
@config_option
@click.option(
    "--relay", "pulses", is_flag=True, help="Also switch the alarm relay on for 2 s. Stop the daemon first."
)
def command(config_path: Path, pulses: bool) -> None:
    """Send a test notification.

    It goes to the program and to each URL in the configuration's [notify] table.
    """
    config = load_config(config_path)
    settings, pack = config.notify, config.pack[0]
    if settings is None:
        raise InputError(f"{config_path}: there is no [notify] table. See docs/monitoring/notify.md.")
    channels = channels_of(settings, shows_output=True)
    if pulses and not settings.relay:
        raise InputError(f"{config_path}: there is no notify.relay. Add it, or leave out --relay.")
    if not channels and not pulses:
        raise InputError(f"{config_path}: [notify] has only a relay. Add --relay to switch it.")
    NotifyOutput.check(settings, config.pack)
    message: Message = {
        "schema": 1,
        "time": timestamp(time.time()),
        "kind": "notice",
        "name": "test",
        "level": settings.level,
        "message": "This is a test from `bmsd notify`, and no alarm.",
        "pack": pack.name,
        "repeats": 0,
        "simulated": pack.bus == SIM,
        "dry_run": False,
    }
    taken = [asyncio.run(_is_taken(channel, message)) for channel in channels]
    if pulses and settings.relay:
        asyncio.run(_pulse(settings.relay))
        click.echo(f"the relay: set for {PULSE_S:g} s")
    if not all(taken):
        raise RunError(f"{taken.count(False)} of {len(taken)} could not be sent")
