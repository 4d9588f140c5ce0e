"""`bmsd balance`: bleed chosen cells by hand, through the daemon's own loop and controller."""

import asyncio
import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from bmsd.balancing.manual import Manual
from bmsd.config import choose_name, load_config
from bmsd.controller import Decision, HandOver
from bmsd.daemon import log
from bmsd.daemon.by_hand import LONGEST_S, PATIENCE_S, Progress
from bmsd.daemon.control.client import Client
from bmsd.daemon.loop import PackLoop
from bmsd.daemon.supervisor import on_stop_signals
from bmsd.errors import InputError, RefusedError, RunError
from bmsd.settings.pack import PackSettings

from .options import Number, cell_list, choose_pack, config_option, pack_option

BAR_STEPS = 1000
GIVEN_UP = """Unattended, the chip alone decides when to stop. That gives up:
  - the 30 s lease: it bleeds on for the whole time, whatever happens to this computer
  - bmsd's pauses for heat and cold. A BQ79606 has none of its own; a BQ7961x pauses for heat only,
    and with 10 kΩ pull-ups not below 59 °C
  - bmsd's checks for implausible readings, failed sensors and the emptiest cell
  - precision: the timers and the stop voltage are coarse, to about 10 % and 50 mV on a BQ79606
`bmsd stop` ends it, and so does starting the daemon."""


def _duration(ctx: click.Context, param: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) *(s|m|min|h|d)", text.strip().lower())):
        raise click.BadParameter(f"{text!r} needs a unit, as in 90s, 20min or 2h.")
    seconds = float(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400}[match[2][0]]
    if not 0 < seconds <= LONGEST_S:
        raise click.BadParameter("should be more than nothing and at most 7d.")
    return seconds


async def _wait_until_ready(loop: PackLoop) -> None:
    """Give slow sensors time to answer. If they do not, the controller's refusal will say so."""
    await loop.poll()  # it opens the chip, which may take a while
    deadline_s = loop.clock.now() + PATIENCE_S
    if not loop.controller.ready_to_bleed:
        await loop.poll_until(lambda _: loop.controller.ready_to_bleed or loop.clock.now() >= deadline_s)


@contextlib.contextmanager
def _progress_bar(name: str) -> Iterator[Callable[[float, str], None]]:
    bar: Any
    with click.progressbar(
        length=BAR_STEPS, label=name, item_show_func=lambda text: text, file=sys.stderr, width=24
    ) as bar:
        yield lambda share_done, text: bar.update(max(0, int(BAR_STEPS * share_done) - bar.pos), text[:40])


def _print_ends(ended: Iterable[tuple[int, str]]) -> None:
    for cell, why in sorted(ended):
        click.echo(f"cell {cell} stopped: {why}")


async def _show_progress(loop: PackLoop, manual: Manual) -> None:
    """Until the bleed is over, or has been blocked for too long to wait for."""
    progress = Progress(loop.pack.name, loop.clock.now())

    def is_over(decision: Decision) -> bool:
        show(manual.share_done, progress.follow(loop.clock.now(), decision))
        return not manual.left_s

    with _progress_bar(loop.pack.name) as show:
        await loop.poll_until(is_over)
    _print_ends(manual.ended.items())


def _through_daemon(daemon: Client, name: str, **bleed: Any) -> None:
    """The daemon ends the bleed when this process goes, however it goes."""
    try:
        with _progress_bar(name) as show:
            reply = daemon.ask(
                "balance", lambda news: show(news["share_done"], news["text"]), pack=name, **bleed
            )
            show(1, "done")
    except KeyboardInterrupt:
        raise RunError(f"{name}: interrupted") from None
    _print_ends(reply["ended"])


async def _hand_over(loop: PackLoop, approved: HandOver, cells: list[int]) -> None:
    click.echo(GIVEN_UP, err=True)
    try:
        times_s = await loop.hardware.driver.hand_over(approved.seconds, approved.stop_v)
    except ValueError as error:
        raise InputError(f"{loop.pack.name}: {error}") from None
    for cell in cells:
        click.echo(
            f"cell {cell} bleeds for {times_s[cell - 1] / 60:.4g} min, or down to {approved.stop_v:g} V"
        )


async def _balance(
    pack: PackSettings, cells: list[int], seconds: float, stop_v: float | None, unattended: bool
) -> None:
    loop, task = PackLoop(pack), asyncio.current_task()
    controller = loop.controller
    assert task
    on_stop_signals(task.cancel)
    try:
        controller.check_bleed(cells, seconds, stop_v=stop_v, unattended=unattended)
        await _wait_until_ready(loop)
        if unattended:
            await _hand_over(loop, controller.hand_over(cells, seconds, stop_v=stop_v), cells)
        else:
            await _show_progress(loop, controller.bleed(cells, seconds, stop_v=stop_v))
    except RefusedError as error:
        raise error.for_user(pack.name) from None
    except asyncio.CancelledError:
        raise RunError(f"{pack.name}: interrupted") from None
    finally:
        await loop.hardware.close()


def _by_hand_only(pack: PackSettings) -> PackSettings:
    """These settings with no strategy, no charger gate and no writes to the chip's own settings."""
    pack = pack.without_writes()
    changes = {"strategy": "off", "charge_fet_gate": False, "gpio_gate": None}
    return pack.model_copy(update={"balancing": pack.balancing.model_copy(update=changes)})


@click.command()
@config_option
@pack_option
@click.option(
    "--cells",
    required=True,
    callback=cell_list,
    metavar="LIST",
    help="The cells to bleed, such as 3,7-9. Cell 1 is at the pack's negative end.",
)
@click.option(
    "--time",
    "seconds",
    callback=_duration,
    metavar="TIME",
    help="How long to bleed each cell, such as 20min or 2h.",
)
@click.option(
    "--stop-v",
    type=Number(1, 5),
    help="Stop bleeding a cell once it is down to this voltage, even if time is left.",
)
@click.option(
    "--unattended",
    is_flag=True,
    help="Start the chip's own timers and exit, so that bmsd no longer supervises the bleeding. "
    "Only for daisy-chain chips, and it needs --time.",
)
def command(
    config_path: Path,
    pack_name: str | None,
    cells: list[int],
    seconds: float | None,
    stop_v: float | None,
    unattended: bool,
) -> None:
    """Bleed chosen cells for a time or down to a voltage.

    Give --time, --stop-v or both. If the daemon is running, it does the bleeding.
    """
    daemon = Client(config_path)
    running = daemon.running_packs()
    pack = None
    if running and pack_name in (None, *running):
        name = choose_name(running, pack_name)
    else:
        pack = _by_hand_only(choose_pack(load_config(config_path), pack_name))
        name = pack.name
    if seconds is None and unattended:
        raise InputError(f"{name}: say how long with --time")
    if seconds is None and stop_v is None:
        raise InputError(f"{name}: say how long with --time, or how far with --stop-v")
    if pack:
        log.configure(level="error")
        asyncio.run(_balance(pack, cells, seconds or LONGEST_S, stop_v, unattended))
    elif unattended:
        raise RunError(f"{name}: the chip is in use by the daemon. Stop that, or leave out --unattended.")
    else:
        _through_daemon(daemon, name, cells=cells, seconds=seconds or LONGEST_S, stop_v=stop_v)
