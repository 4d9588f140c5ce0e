"""bmsd chip: a BQ769x2's own settings."""

import math
import signal
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import click

from bmsd.chips.bq769x2.report import describe, weakened
from bmsd.chips.bq769x2.settings import Settings
from bmsd.config import load_config
from bmsd.errors import InputError, RunError
from bmsd.settings.pack import SIM
from bmsd_drivers import Clock, DriverError, VirtualClock
from bmsd_drivers.bench import Bench
from bmsd_drivers.bq769x2 import configure, flags
from bmsd_drivers.bq769x2.measure import BATTERY, FAULTS, FETS, Bq769x2Meter
from bmsd_drivers.bq769x2.protocol import CONFIGURING, MONITORING, Link
from bmsd_drivers.bq769x2.registers import BatteryStatus, Bit, Field, Memory, Register, Subcommand, is_sealed
from bmsd_drivers.bus.i2c import I2CBus, LinuxI2C

from .options import choose_pack, config_option, pack_option

FETS_OPEN = (
    "The chip opens its FETs and stops protecting while it takes the settings. Whatever the pack feeds "
    "loses power. If that is this computer, the FETs stay open until the chip is reset."
)
_SETTLE_S = 0.5  # for the trips to act, once the chip has left CONFIG_UPDATE
_LONGEST_PREDISCHARGE_S = 5.0  # that is waited for


@click.group()
def command() -> None:
    """Show, compare and write a BQ769x2's own settings."""


@command.command()
@config_option
@pack_option
def show(config_path: Path, pack_name: str | None) -> None:
    """Print the settings that the chip holds now."""
    with _connect(config_path, pack_name) as (pack, link):
        for key, text in describe(pack.board, link.read_memory(), configure.fets_enabled(link)).items():
            click.echo(f"{key:<26}{text}")


@command.command()
@config_option
@pack_option
def diff(config_path: Path, pack_name: str | None) -> None:
    """Print what `bmsd chip apply` would change."""
    with _connect(config_path, pack_name) as (pack, link):
        _compare(pack, link, link.read_memory())


@command.command()
@config_option
@pack_option
@click.option("-y", "--yes", is_flag=True, help="Write without asking for confirmation.")
def apply(config_path: Path, pack_name: str | None, yes: bool) -> None:
    """Write the configuration's settings to the chip's RAM.

    The FETs open while it writes, so the pack's output goes off. The chip keeps the settings until it resets.
    """
    with _connect(config_path, pack_name, MONITORING | CONFIGURING) as (pack, link):
        memory = link.read_memory()
        changes = _compare(pack, link, memory)
        if link.read_word(Register.BATTERY_STATUS) & BatteryStatus.CFGUPDATE:
            click.echo("The chip was left in CONFIG_UPDATE, which this ends.", err=True)
        elif not changes:
            return
        if why := configure.objection(link, memory, changes, pack.board, pack.safe_area):
            raise InputError(f"{config_path}: {pack.name}: {why} Nothing was written.")
        for warning in _warnings(pack, memory, memory | changes):
            click.echo(f"Warning: {warning}", err=True)
        if not yes:
            click.confirm("Write the settings?", abort=True, err=True)
        with _undisturbed():
            configure.bring_up(link, pack.board, memory, changes, pack.safe_area)
            held = link.read_memory()
            if any(not math.isclose(held[field], changes[field], rel_tol=1e-6) for field in changes):
                raise RunError(f"{pack.name}: the chip did not keep its settings. Did it reset? Try again.")
            click.echo("Written and read back. The chip keeps them until it resets.")
        if held[Field.FET_EN]:
            _report_fets(link, held)


def _warnings(pack: Settings, before: Memory, after: Memory) -> Iterator[str]:
    if weaker := weakened(before, after):
        yield f"this weakens the chip's protection: {', '.join(sorted(weaker))}."
    if after[Field.FET_EN] and (unfit := pack.safe_area.unfit_trips(after)):
        yield f"the FETs are enabled, but the chip's {unfit}. Give cell_over_v and cell_under_v."
    if after[Field.OCD1_ENABLED] and after[Field.OCD_RECOVERY] >= 0:
        yield f"taking the load away does not end an overload. {flags.overload_ending(after)}"
    yield FETS_OPEN


def _report_fets(link: Link, memory: Memory) -> None:
    """What has come of enabling them."""
    meter, deadline_s = Bq769x2Meter(link), link.clock.now() + _LONGEST_PREDISCHARGE_S
    while True:
        link.clock.sleep(_SETTLE_S)
        raw = meter.read()
        if not raw[FETS] & Bit.PDSG_FET or link.clock.now() > deadline_s:
            break
    charge = "on" if raw[FETS] & Bit.CHG_FET else "off"
    discharge = "on" if raw[FETS] & Bit.DSG_FET else "off"
    click.echo(f"The charge FET is {charge}, and the discharge FET is {discharge}.")
    if raw[FETS] & Bit.PDSG_FET:
        click.echo("The chip is still predischarging the load.")
    for flag in flags.status_flags(raw[FAULTS], raw[BATTERY], flags.overload_ending(memory)):
        click.echo(flag.message)
    if memory[Field.FET_INIT_OFF] and charge == discharge == "off":
        click.echo("The board's maker has set FET_INIT_OFF, so the FETs wait for another host's command.")


def _compare(pack: Settings, link: Link, memory: Memory) -> Memory:
    fets_enabled = configure.fets_enabled(link)
    changes = configure.differences(pack.board, memory, pack.declared(), fets_enabled)
    before = describe(pack.board, memory, fets_enabled if Field.FET_EN in changes else None)
    weaker = weakened(memory, memory | changes)
    for key, text in describe(pack.board, memory | changes).items():
        if text != before[key]:
            click.echo(f"{key:<26}{before[key]} -> {text}{'  (WEAKER)' if key in weaker else ''}")
    if not changes:
        click.echo("The chip holds what the configuration declares.")
    return changes


@contextmanager
def _connect(
    config_path: Path, pack_name: str | None, allowed: frozenset[Subcommand] = MONITORING
) -> Iterator[tuple[Settings, Link]]:
    pack = choose_pack(load_config(config_path), pack_name)
    if not isinstance(pack, Settings):
        raise InputError(f"{pack.name}: `bmsd chip` is for the bq76952 and bq76942, not a {pack.chip}.")
    bus, clock = _bus_of(pack)
    with closing(bus):
        try:
            link = Link(bus, clock, pack.address, pack.crc, allowed)
            link.identify(pack.chip)
            if is_sealed(link.read_word(Register.BATTERY_STATUS)):
                raise DriverError("the chip is sealed, and hides its settings. Unseal it with TI's BQSTUDIO.")
            yield pack, link
        except DriverError as error:
            raise RunError(f"{pack.name}: {error}") from error


def _bus_of(pack: Settings) -> tuple[I2CBus, Clock]:
    if pack.bus != SIM:
        return LinuxI2C(pack.bus), Clock()
    from bmsd_drivers.bq769x2.emulator import Bq769x2Emulator
    from bmsd_drivers.bus.mock import MockI2C

    clock, bench = VirtualClock(), Bench([pack.volts.knee_v] * pack.cells)
    as_shipped = Bq769x2Emulator(
        bench, clock, chip=pack.chip, inputs=pack.board.wired, address=pack.address, crc=pack.crc is not False
    )
    return MockI2C(as_shipped), clock


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Hold back Ctrl-C, Ctrl-Z, a hang-up and `kill`: half the settings are worse than a second's wait."""
    held = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP}
    before = signal.pthread_sigmask(signal.SIG_BLOCK, held)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
