import asyncio
import contextlib
import signal
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import click

from bmsd.balancing.reasons import Reason
from bmsd.chips import CHIPS
from bmsd.cli.watch.screen import is_terminal, painted, show
from bmsd.cli.watch.text import BOLD, DIM, GREEN, PLAIN, Line, duration
from bmsd.cli.watch.view import view
from bmsd.cli.watch.watcher import Watcher
from bmsd.config import Config
from bmsd.daemon import log
from bmsd.daemon.supervisor import Daemon
from bmsd.errors import RunError
from bmsd.outputs.mqtt.local_broker import HOST, Broker, free_port
from bmsd.report.feed import Feed
from bmsd_drivers import Driver

from .options import Number

SPEED = 300  # times real time
WATCHED_SPEED = 60  # on a terminal: slow enough to see the cells take turns
LINE_S = 1.5
INVERTER_LINES = 30  # away from a terminal
PATIENCE_S = 6 * 3600  # of simulated time, for the pack to become level
# Small cells and, where the chip's usual board is weak, a stronger one: an hour of bleeding, not days.
_PACK = {
    "name": "demo",
    "bus": "sim",
    "chemistry": "nmc",
    "capacity_ah": 0.4,
    "poll_interval_s": 4,
}


def demo_config(chip: str, state_dir: str, mqtt_port: int, speed: float = SPEED) -> Config:
    balancing = {"bleed_resistance_ohm": 68, "allow_untimed_bleed": True}  # the cells are not real
    board = {"chip": chip, "cells": CHIPS[chip].parts[chip], **CHIPS[chip].demo_keys}
    table: dict[str, Any] = {
        "state_dir": state_dir,
        "mqtt": {"host": HOST, "port": mqtt_port, "publish_interval_s": 0.25},
        "pack": [{**_PACK, **board, "sim_speed": speed, "balancing": balancing}],
    }
    if find_spec("starlette") and find_spec("uvicorn"):
        table["web"] = {"port": free_port(8640)}
    return Config.model_validate(table)


class _Progress:
    def __init__(self, feed: Feed) -> None:
        self.feed, self.elapsed_s, self.is_level = feed, 0.0, False
        self.first_mv: int | None = None
        self.now_mv: int | None = None

    def update(self) -> None:
        state, pack = self.feed.state, self.feed.pack
        if state and state["spread_mv"] is not None:
            self.now_mv, self.first_mv = state["spread_mv"], self.first_mv or state["spread_mv"]
            self.elapsed_s = (state["seq"] + self.feed.missed_polls) * pack.poll_interval_s
            self.is_level = (
                state["balancing"]["state"] == "idle"
                and self.now_mv < pack.balancing.start_delta_mv
                and any(cell["reason"] == Reason.BALANCED for cell in state["cells"])
            )

    def __str__(self) -> str:
        if self.first_mv is None:
            return "Waiting for the first reading."
        start = "Level: the spread went" if self.is_level else "So far the spread went"
        return f"{start} from {self.first_mv} mV to {self.now_mv} mV."


async def _print_progress(progress: _Progress) -> None:
    """A line now and then, until the pack is level."""
    line_due_s, lines = 0.0, 0
    while progress.elapsed_s < PATIENCE_S:
        await asyncio.sleep(0.05)
        progress.update()
        if not (state := progress.feed.state):
            continue
        if not progress.feed.online and state["alarms"]:
            raise RunError(f"the emulated chip gives no readings: {state['alarms'][0]['message']}")
        balancing = state["balancing"]
        if state["spread_mv"] is not None and (progress.is_level or time.monotonic() >= line_due_s):
            line_due_s, lines = time.monotonic() + LINE_S, lines + 1
            cells = "".join("▼" if cell["balancing"] else "·" for cell in state["cells"])
            figures = f"{progress.elapsed_s / 60:4.0f} min  spread {state['spread_mv']:3} mV"
            click.echo(painted([(f"{figures}  {cells}  {balancing['state']}: {balancing['reason']}", PLAIN)]))
        if balancing["strategy"] == "chip" and lines > 3:
            return click.echo("This gauge balances by itself; bmsd only reports.")
        if progress.is_level:
            return click.echo(progress)
    raise RunError(f"the pack was not level after {duration(PATIENCE_S)} of simulated time")


async def _watch(config: Config, progress: _Progress, hints: list[str]) -> None:
    """The view of `bmsd watch`, through the broker as it would be."""
    watcher = Watcher(config.mqtt, [config.pack[0].name])

    def lines(rows: int) -> list[Line]:
        progress.update()
        told: Line = [
            (str(progress), GREEN if progress.is_level else BOLD),
            (f"  {duration(progress.elapsed_s)} simulated; Ctrl-C ends", DIM),
        ]
        return [*view(watcher, max(1, rows - 1 - len(hints))), told, *([(hint, PLAIN)] for hint in hints)]

    async with asyncio.TaskGroup() as tasks:
        listening = tasks.create_task(watcher.run())
        try:
            await show(lines)
        finally:
            listening.cancel()
            with contextlib.suppress(OSError):  # the terminal has hung up
                click.echo(progress)


async def _run(
    config: Config, seconds: float | None, output: Callable[[_Progress], Any], driver: Driver | None = None
) -> None:
    daemon = Daemon(config, drivers={"demo": driver} if driver else None)
    asyncio.get_running_loop().add_signal_handler(signal.SIGQUIT, daemon.stopping.set)
    running = asyncio.create_task(daemon.run())
    showing = asyncio.create_task(output(_Progress(daemon.packs[0].feed)))
    await asyncio.wait([running, showing], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    daemon.stopping.set()
    showing.cancel()
    await running
    with contextlib.suppress(asyncio.CancelledError):
        await showing


def _show_inverter(base: Config, protocol: str, seconds: float | None, hints: list[str]) -> None:
    from ._demo_inverter import SPEED, DemoInverter

    inverter = DemoInverter(base, protocol)
    pack = inverter.config.pack[0]
    click.echo(f"What a {protocol} inverter hears over slcan as it charges {pack.cells} simulated LFP cells,")
    click.echo("\n".join([f"at {SPEED} times real time.", *hints]))
    lines = None if is_terminal() or seconds else INVERTER_LINES
    asyncio.run(
        _run(inverter.config, seconds, lambda shown: inverter.run(shown.feed, lines), inverter.driver)
    )


@click.command()
@click.option(
    "--chip",
    type=click.Choice(list(CHIPS), case_sensitive=False),
    default="bq76952",
    help="The chip to emulate.",
)
@click.option("--seconds", type=Number(0, min_open=True), help="Stop after this many seconds.")
@click.option(
    "--inverter",
    type=click.Choice(["pylontech", "victron", "sma", "luxpower"], case_sensitive=False),
    is_flag=False,
    flag_value="pylontech",
    help="Charge the pack, and show what is sent to an inverter. The default protocol is pylontech.",
)
def command(chip: str, seconds: float | None, inverter: str | None) -> None:
    """Try bmsd on a simulated, unbalanced pack.

    It needs no hardware and no configuration. On a terminal it shows the pack until you press Ctrl-C.
    Otherwise it prints lines, and ends once the pack is balanced.
    """
    watched = is_terminal()
    speed = WATCHED_SPEED if watched else SPEED
    log.configure(level="error" if watched else "warning")
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):  # until the daemon takes them over
        signal.signal(number, signal.default_int_handler)
    with (
        contextlib.suppress(KeyboardInterrupt),
        Broker(18830) as broker,
        tempfile.TemporaryDirectory() as folder,
    ):
        config = demo_config(chip, folder, broker.port, speed)
        hints = [f"Follow it:  mosquitto_sub -h {HOST} -p {broker.port} -t 'bmsd/demo/#' -v"]
        hints += [f"Web page:   http://{HOST}:{config.web.port}/"] if config.web else []
        if inverter:
            _show_inverter(config, inverter, seconds, hints)
            return
        cells = config.pack[0].cells
        click.echo(f"An emulated {chip} on {cells} simulated cells, at up to {speed} times real time.")
        if not watched:
            click.echo("\n".join(hints))
        asyncio.run(
            _run(config, seconds, partial(_watch, config, hints=hints) if watched else _print_progress)
        )
