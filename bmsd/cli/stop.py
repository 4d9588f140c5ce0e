"""`bmsd stop`: leave no cell bleeding, whatever has become of the daemon and of its configuration."""

import asyncio
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
from pydantic import ValidationError

from bmsd.config import load_config
from bmsd.daemon import last_run
from bmsd.daemon.control.client import Client, NoDaemonError
from bmsd.daemon.hardware import make_driver
from bmsd.errors import InputError, RunError
from bmsd.salvage import reach, read_remains, whole_pack
from bmsd.settings.pack import SIM, PackSettings
from bmsd_drivers import DriverError

from .options import all_packs_option, config_option
from .output import complain

ATTEMPTS = 3
AT_ONCE = 16  # requests to a running daemon


async def _stop(pack: PackSettings) -> str | None:
    """Opening a driver clears its mask. Returns what went wrong, if anything."""
    driver, problem = make_driver(pack.without_writes().model_copy(update={"sim_log": None})), None
    if not driver.capabilities.can_bleed:
        click.echo(f"{pack.name}: the host never bleeds this pack")
        return None
    for _ in range(ATTEMPTS):
        try:
            async with driver:
                if pack.balancing.charge_fet_gate:
                    await driver.gate_charger(True)
        except DriverError as error:
            problem = f"{pack.name}: could not make sure that nothing bleeds: {error}"
        else:
            click.echo(f"{pack.name}: nothing is bleeding")
            return None
    return problem


async def _stop_chip(descriptions: Sequence[PackSettings]) -> str | None:
    """By each description of one chip in turn, as the board may have been changed since the daemon ran."""
    problem = None
    for pack in descriptions:
        problem = await _stop(pack)
        if problem is None:
            break
    return problem


async def _stop_all(packs: Sequence[PackSettings]) -> list[str]:
    by_chip: dict[object, list[PackSettings]] = {}
    for pack in packs:
        path, address = pack.device
        descriptions = by_chip.setdefault(pack.name if path == SIM else (os.path.realpath(path), address), [])
        if pack not in descriptions:
            descriptions.append(pack)
    return [problem for problem in await asyncio.gather(*map(_stop_chip, by_chip.values())) if problem]


def _salvage(config_path: Path) -> tuple[list[PackSettings], list[str]]:
    """The packs that a faulty file still leads to, and why others may have been missed."""
    remains, packs, problems = read_remains(config_path), [], []
    if remains.is_doubtful:
        problems.append(f"{config_path}: a chip may have been missed, as its lines cannot be read")
    for table in remains.packs:
        try:
            packs.append(whole_pack(table, remains.folder))
        except ValidationError:
            try:
                packs.append(reach(table, remains.folder))
            except InputError as error:
                name = f"{table.get('name', 'a pack')!s:.48}"
                problems.append(f"{name}: could not make sure that nothing bleeds: {error}")
    return packs, problems


def _packs_to_stop(config_path: Path) -> tuple[list[PackSettings], list[str]]:
    """First as the daemon last ran them, and then as the file has them now."""
    recalled = last_run.recall(config_path)
    try:
        return [*recalled, *load_config(config_path).pack], []
    except InputError as error:
        if recalled:
            complain(f"{error}\nGoing by the settings that the daemon last ran with.", "warning")
            return [*recalled, *_salvage(config_path)[0]], []
        packs, problems = _salvage(config_path)
        if not packs:
            raise
        complain(f"{error}\nGoing by the keys that can still be read.", "warning")
        return packs, problems


def _stop_through(daemon: Client, names: Sequence[str]) -> list[str]:
    """All at once, so that a silent chip holds no other pack up."""

    def stop(name: str) -> str | None:
        try:
            click.echo(f"{name}: {daemon.ask('stop', pack=name)['message']}")
        except (InputError, RunError) as error:
            return str(error)
        return None

    with ThreadPoolExecutor(AT_ONCE) as pool:
        return [problem for problem in pool.map(stop, names) if problem]


def _stop_directly(config_path: Path, pack_name: str | None, running: Sequence[str]) -> list[str]:
    """The chips that no daemon has. Beside a daemon, those are what an edit of the file has added."""
    try:
        packs, problems = _packs_to_stop(config_path)
    except InputError:
        if pack_name is None and running:
            return []
        raise
    names = list(dict.fromkeys([*running, *(pack.name for pack in packs)]))
    if pack_name not in (None, *names):
        raise InputError(f"there is no pack {pack_name!r}. Choose with --pack: {', '.join(names)}")
    taken = [pack.device for pack in packs if pack.name in running and pack.bus != SIM]
    free = [pack for pack in packs if pack.name not in running and pack.device not in taken]
    return problems + asyncio.run(_stop_all([pack for pack in free if pack_name in (None, pack.name)]))


@click.command()
@config_option
@all_packs_option
def command(config_path: Path, pack_name: str | None) -> None:
    """Stop all bleeding, such as after a crash.

    A running daemon keeps running, with balancing paused until `bmsd resume`.
    """
    daemon = Client(config_path)
    problems, running = [], []
    try:
        running = list(daemon.status()["packs"])
    except NoDaemonError as error:
        if error.is_forbidden:
            complain(f"{error}\nTrying the chips directly.", "warning")
    except RunError as error:
        problems.append(f"could not make sure that nothing bleeds: {error}")
    problems += _stop_through(daemon, [name for name in running if pack_name in (None, name)])
    if pack_name not in running:
        problems += _stop_directly(config_path, pack_name, running)
    if problems:
        raise RunError("\n".join(problems))
