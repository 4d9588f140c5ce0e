"""bmsd probe: first contact with a board."""

import contextlib
import json
import os
import sys
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from bmsd.chips import CHIPS, FAMILIES, Family, pack_settings
from bmsd.errors import InputError, RunError
from bmsd.settings.chemistry import CHEMISTRIES
from bmsd.settings.files import explain
from bmsd.settings.pack import SIM
from bmsd.settings.profile import load_profile
from bmsd_drivers import Clock, LinkError, VirtualClock
from bmsd_drivers.bench import Bench
from bmsd_drivers.bus.i2c import I2CBus, LinuxI2C
from bmsd_drivers.errors import BaudError
from bmsd_drivers.probing import Finding
from bmsd_drivers.trace import Recorder

from . import _wake
from ._record import record_options, recording
from .options import Number

I2C_MAJOR = 89
ADAPTERS = Path("/sys/bus/i2c/devices")
LOWEST_GUESSED_V = 2.9  # with every cell under this, they may be titanate, which even LFP's limits would ruin
NO_GUESS = (
    '# chemistry = "?"  # FILL THIS IN: the cells are LTO, sodium-ion or empty; see docs/tools/profiles.md'
)
GUESSED_CAPACITY_AH = 10
SIMULATED_CELLS = (12, 8, 6, 4)  # `probe sim` has one device, with the first of these that it takes

SOFTWARE_BUS = (
    "The I2C controller of a Raspberry Pi 1 to 4 or Zero mishandles clock stretching, which this chip may "
    "use, and corrupts data. The fix is a software bus: add `dtoverlay=i2c-gpio,bus=3` to "
    "/boot/firmware/config.txt, move SDA to GPIO 23 and SCL to GPIO 24, reboot, and use /dev/i2c-3."
)
SILENT_I2C = (
    "Check SDA, SCL, their pull-ups, and the ground that the board and this computer share.",
    "For an unusual address, give --address.",
    SOFTWARE_BUS,
)
SILENT_UART = (
    "Check that TX goes to RX and RX to TX, that the grounds are shared, and that the cells power the chip.",
    "On a Raspberry Pi, turn the serial console off and the port on with `sudo raspi-config`, and add "
    "`dtoverlay=disable-bt` to /boot/firmware/config.txt, so that /dev/serial0 is the full UART. "
    "Then run `sudo systemctl disable hciuart`.",
    "On a Pi 5, /dev/serial0 is the debug header. Add `dtoverlay=uart0-pi5` instead, and use /dev/ttyAMA0.",
)


def _address(context: click.Context, param: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        if 0x08 <= (address := int(text, 0)) <= 0x77:
            return address
    raise click.BadParameter("give a 7-bit address from 0x08 to 0x77. TI's 0x10 is 0x08 here.")


class _ChemistryOrProfile(click.types.StringParamType):
    """As it goes into a configuration, which may be saved in any folder."""

    name = "name|file"
    choices = tuple(CHEMISTRIES)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        text = str(value).strip()
        load_profile(text)
        return text.lower() if text.lower() in self.choices else str(Path(text).absolute())


@click.command()
@click.argument("path", metavar="BUS", required=False)
@click.option("--bus", metavar="BUS", help="Another way to give the BUS argument.")
@click.option(
    "--chip",
    type=click.Choice(list(CHIPS), case_sensitive=False),
    help="Look only for this chip. With `sim`, the chip to emulate.",
)
@click.option("--address", metavar="0xNN", callback=_address, help="Look only at this 7-bit I2C address.")
@click.option(
    "--chemistry",
    type=_ChemistryOrProfile(),
    help="The cells' chemistry: lfp, nmc, nca, lco, or a profile file.",
)
@click.option("--capacity-ah", type=Number(0.01, 100_000), help="The pack's rated capacity in Ah.")
@_wake.wake_options
@record_options
def command(
    path: str | None,
    bus: str | None,
    chip: str | None,
    address: int | None,
    chemistry: str | None,
    capacity_ah: float | None,
    record_path: Path | None = None,
    record_mib: float = 0,
    **wake_options: Any,
) -> None:
    """Find the chip and print a starter configuration.

    BUS is a device such as /dev/i2c-1 or /dev/serial0, or `sim` with --chip. The link is tested too. The
    findings go to standard error, so `bmsd probe BUS > bmsd.toml` saves only the configuration.
    """
    name = path or bus
    if not name or (path and bus and path != bus):
        here = ", ".join(sorted(str(p) for kind in ("i2c-*", "serial[0-9]") for p in Path("/dev").glob(kind)))
        raise InputError(f"name one bus, as in `bmsd probe /dev/i2c-1`. This computer has: {here or 'none'}.")
    wake = _wake.Wake(**wake_options)
    wake.check(chip, name)
    if wake.is_given:
        chip = _wake.CHIP
    if address and chip and CHIPS[chip].bus == "uart":
        raise InputError(f"a {chip} is on a serial port, and has no --address")
    with recording(record_path, record_mib) as recorder:
        if name == SIM:
            finding = _simulate(chip, address, chemistry or "nmc", recorder)
        else:
            name = f"/dev/i2c-{name}" if name.isdecimal() else str(Path(name).absolute())
            finding = _search(name, chip, address, wake, recorder)
    if finding.settings["chip"] == _wake.CHIP:
        finding = replace(finding, settings={**finding.settings, **wake.keys()})
    for line in _diagnosis(finding, name, chip):
        click.echo(line, err=True)
    click.echo(_configuration(finding, name, chemistry, capacity_ah))


class _OneAddress:
    """A bus on which every other address is left alone."""

    def __init__(self, bus: I2CBus, address: int) -> None:
        self.name, self._bus, self._address = bus.name, bus, address

    def open(self, address: int) -> None:
        self._bus.open(self._address)

    def transfer(self, address: int, write: bytes, read: int = 0) -> bytes:
        if address != self._address:
            raise LinkError(f"{address:#04x} was not asked for")
        return self._bus.transfer(address, write, read)


def _probe(
    family: Family, bus: Any, clock: Clock, address: int | None, wake: _wake.Wake | None = None
) -> Finding | None:
    probe = family.load_probe()
    if wake and (line := wake.line()):
        with contextlib.closing(line):
            return probe(bus, clock, line)
    if address is None:
        return probe(bus, clock)
    if family.default_address is None:
        return probe(_OneAddress(bus, address), clock)
    return probe(_OneAddress(bus, address), clock, address=address)


def _candidates(chip: str | None, on_i2c: bool, address: int | None) -> dict[str, int | None]:
    """The families to try, in order, each with the only address that it may use."""
    if chip:
        family = CHIPS[chip]
        return dict.fromkeys(family.look_alikes, address or family.default_address) | {family.name: address}
    on_this_bus = [family for family in FAMILIES if (family.bus == "i2c") == on_i2c]
    return {name: address for family in on_this_bus for name in (*family.look_alikes, family.name)}


def _search(
    path: str, chip: str | None, address: int | None, wake: _wake.Wake, recorder: Recorder | None
) -> Finding:
    on_i2c = CHIPS[chip].bus == "i2c" if chip else (address is not None or _is_i2c(path))
    if on_i2c:
        bus: Any = LinuxI2C(path)
    else:
        from bmsd_drivers.bus.uart import SerialPort

        bus = SerialPort(path)
    clock, by_name = Clock(), {family.name: family for family in FAMILIES}
    if recorder:
        bus = recorder.record(bus, clock, "probe")
    candidates = _candidates(chip, on_i2c, address)
    causes = []
    with contextlib.closing(bus):
        for name, only_address in candidates.items():
            try:
                if finding := _probe(by_name[name], bus, clock, only_address, wake):
                    return finding
            except BaudError as error:  # the next family may do with a lower rate
                causes.append(str(error))
    sought = [CHIPS[chip]] if chip else [by_name[name] for name in candidates]
    causes += [cause for family in sought for cause in family.why_silent]
    hints = "\n".join(map(_bullet, (*causes, *(SILENT_I2C if on_i2c else SILENT_UART))))
    raise RunError(f"no {chip or 'chip that bmsd knows'} answers on {path}.\n{hints}")


def _is_i2c(path: str) -> bool:
    with contextlib.suppress(OSError):
        if os.major(Path(path).stat().st_rdev) == I2C_MAJOR:
            return True
    return "i2c" in Path(os.path.realpath(path)).name.lower()


def _simulate(chip: str | None, address: int | None, chemistry: str, recorder: Recorder | None) -> Finding:
    if chip is None:
        raise InputError("say which chip to simulate, as in `bmsd probe sim --chip bq76952`")
    table = {"name": "sim", "chip": chip, "bus": SIM, "chemistry": chemistry, "capacity_ah": 1}
    usual = CHIPS[chip].parts[chip]
    most = usual if isinstance(usual, int) else sum(usual)
    for cells in (*(count for count in SIMULATED_CELLS if count <= most), usual):
        with contextlib.suppress(ValidationError, PydanticCustomError):
            pack = pack_settings(table | {"cells": cells})
            break
    clock, bench = VirtualClock(), Bench([pack.volts.start_voltage_v + n / 250 for n in range(pack.cells)])
    bus: Any = pack.emulate(bench, clock)
    if recorder:
        bus = recorder.record(bus, clock, "probe")
    if finding := _probe(CHIPS[chip], bus, clock, address):
        return finding
    raise RunError(f"the simulated {chip} does not answer. Leave out --address.")


def _diagnosis(finding: Finding, bus: str, asked_for: str | None) -> Iterator[str]:
    cells = " ".join("?" if volts is None else f"{volts:.3f}" for volts in finding.cells_v)
    sensors = [f"{name} {'?' if c is None else f'{c:.1f}'}" for name, c in finding.temperatures_c.items()]
    yield f"Found on {bus}: {finding.summary}"
    yield textwrap.fill(f"Cells, V: {cells or 'none'}", 100, subsequent_indent=" " * 10)
    yield f"Temperatures, °C: {', '.join(sensors) or 'none'}"
    yield f"Link errors: {finding.error_rate:.1%} of transfers"
    chip, notes = str(finding.settings["chip"]), list(finding.notes)
    if asked_for not in (None, chip):
        notes.insert(0, f"This looks like a {chip}, not the {asked_for} that you named.")
    if finding.error_rate:
        notes.append("A sound link has no errors. Shorten the wires, and check the ground and any pull-ups.")
    if CHIPS[chip].stretches_clock and (finding.error_rate or _is_pi_controller(bus)):
        notes.append(SOFTWARE_BUS)
    yield from map(_bullet, notes)


def _bullet(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)


def _is_pi_controller(bus: str) -> bool:
    try:
        return "bcm2835" in (ADAPTERS / Path(os.path.realpath(bus)).name / "name").read_text()
    except OSError:
        return False


def _configuration(finding: Finding, bus: str, chemistry: str | None, capacity_ah: float | None) -> str:
    # Voltage cannot tell LFP from a half-empty cell of another kind. LFP has the lower, safer charge limit.
    highest_v = max(filter(None, finding.cells_v), default=0)
    guesses = {
        "chemistry": "nmc" if highest_v > 3.75 else "lfp",
        "capacity_ah": GUESSED_CAPACITY_AH,
        **finding.guesses,
    }
    given = {key: value for key, value in (("chemistry", chemistry), ("capacity_ah", capacity_ah)) if value}
    known = {"name": "battery", "chip": None, "bus": bus, **finding.settings, **given}
    table = known | {key: value for key, value in guesses.items() if key not in known}
    state_dir = (
        '# state_dir = "state"  # to run it by hand; the default, /var/lib/bmsd, belongs to the service'
    )
    lines = [state_dir, "", "[mqtt]", 'host = "localhost"', "", *_web_table(), "", "[[pack]]"]
    for key, value in table.items():
        if key == "chemistry" and key not in known and 0 < highest_v < LOWEST_GUESSED_V:
            lines.append(NO_GUESS)
            continue
        remark = "" if key in known else "  # A GUESS: limits follow from it, so check your cells' data sheet"
        lines.append(f"{key} = {f'{value:#04x}' if key == 'address' else _toml(value)}{remark}")
    try:
        pack_settings(table)
    except (ValidationError, PydanticCustomError) as error:
        why = explain(error.errors()[0])[1] if isinstance(error, ValidationError) else error.message()
        click.echo("\n".join(lines))
        raise RunError(f"the board is not wired as its chip needs, so this needs editing: {why}") from None
    if sys.stdout.isatty():
        lines.insert(0, "")  # apart from the diagnosis
    return "\n".join(lines)


def _web_table() -> list[str]:
    if not (find_spec("starlette") and find_spec("uvicorn")):
        return ["# [web]  # the page; it needs the `web` extra"]
    return ["[web]  # the page, at http://127.0.0.1:8640/", '# host = "0.0.0.0"  # opens it to your network']


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{key} = {_toml(each)}" for key, each in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    return json.dumps(value, ensure_ascii=False)
