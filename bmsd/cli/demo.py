import asyncio
import contextlib
import tempfile
import time
from importlib.util import find_spec
from typing import Any

import click

from bmsd.daemon import log
from bmsd.daemon.supervisor import Daemon
from bmsd.errors import RunError
from bmsd.lab.broker import HOST, Broker, free_port
from bmsd.settings.chips import FAMILIES
from bmsd.settings.config import Config
from bmsd.telemetry.feed import Feed

from .options import Number

SPEED = 300
PATIENCE_S = 120
# Small cells and, where the chip's usual board is weak, a stronger one: hours of bleeding, not days.
_PACK = {
    "name": "demo",
    "bus": "sim",
    "chemistry": "nmc",
    "capacity_ah": 1,
    "poll_interval_s": 4,
    "sim_speed": SPEED,
}
_CELLS: dict[str, int | list[int]] = {
    "bq76942": 10,
    "bq79606": [6, 6, 4],
    **dict.fromkeys(("bq79616", "bq79614", "bq79612"), [8, 8]),  # noqa: RUF024
    "bq76920": 5,
    "bq76930": 10,
    "sbs": 4,
}


def demo_config(chip: str, state_dir: str, mqtt_port: int) -> Config:
    balancing = {"bleed_resistance_ohm": 68, "allow_untimed_bleed": FAMILIES[chip] == "bq769x0"}
    table: dict[str, Any] = {
        "state_dir": state_dir,
        "mqtt": {"host": HOST, "port": mqtt_port, "publish_interval_s": 0.5},
        "pack": [{**_PACK, "chip": chip, "cells": _CELLS.get(chip, 13), "balancing": balancing}],
    }
    if find_spec("starlette") and find_spec("uvicorn"):
        table["web"] = {"port": free_port(8640)}
    return Config.model_validate(table)


async def _print_progress(feed: Feed) -> None:
    """A line now and then, until the pack is level."""
    began_s, first_mv, was_active = time.monotonic(), None, False
    while time.monotonic() - began_s < PATIENCE_S:
        await asyncio.sleep(1.5 if first_mv else 0.1)
        if not (state := feed.state) or state["spread_mv"] is None:
            continue
        first_mv, balancing = first_mv or state["spread_mv"], state["balancing"]
        minutes = round(state["seq"] * feed.pack.poll_interval_s / 60)
        cells = "".join("▼" if cell["balancing"] else "·" for cell in state["cells"])
        doing = f"{balancing['state']}: {balancing['reason']}"
        click.echo(f"{minutes:4} min  spread {state['spread_mv']:3} mV  {cells}  {doing}")
        if balancing["strategy"] == "chip" and time.monotonic() - began_s > 5:
            click.echo("This gauge balances by itself; bmsd only reports.")
            return
        if (
            was_active
            and balancing["state"] == "idle"
            and state["spread_mv"] < feed.pack.balancing.start_delta_mv
        ):
            click.echo(f"Level: the spread went from {first_mv} mV to {state['spread_mv']} mV.")
            return
        was_active |= balancing["state"] == "active"
    raise RunError(f"the pack was not level after {PATIENCE_S} s")


async def _show(config: Config, seconds: float | None) -> None:
    daemon = Daemon(config)
    running = asyncio.create_task(daemon.run())
    showing = asyncio.create_task(_print_progress(daemon.packs[0].feed))
    await asyncio.wait([running, showing], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    daemon.stopping.set()
    showing.cancel()
    await running
    with contextlib.suppress(asyncio.CancelledError):
        await showing


@click.command()
@click.option("--chip", type=click.Choice(list(FAMILIES), case_sensitive=False), default="bq76952")
@click.option("--seconds", type=Number(0, min_open=True), help="Stop after this long.")
def command(chip: str, seconds: float | None) -> None:
    """Run the daemon on a simulated, unbalanced pack, with nothing to set up."""
    log.configure(level="warning")
    with Broker(18830) as broker, tempfile.TemporaryDirectory() as state_dir:
        config = demo_config(chip, state_dir, broker.port)
        click.echo(
            f"An emulated {chip} on {config.pack[0].cells} simulated cells, at up to {SPEED} times real time."
        )
        click.echo(f"Follow it:  mosquitto_sub -h {HOST} -p {broker.port} -t 'bmsd/demo/#' -v")
        if config.web:
            click.echo(f"Web page:   http://{HOST}:{config.web.port}/")
        asyncio.run(_show(config, seconds))
