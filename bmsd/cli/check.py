from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import click

from bmsd.balancing._wording import count_cells
from bmsd.balancing.bleed_limits import BleedLimits
from bmsd.balancing.guard import is_leased
from bmsd.chips import CHIPS
from bmsd.config import Config, load_config
from bmsd.errors import InputError, SecretError
from bmsd.settings.balancing import HOST_IDLE
from bmsd.settings.environment import use_env_file
from bmsd.settings.pack import SIM, PackSettings
from bmsd_drivers import VirtualClock

from ._host import host_notes, may_suit_the_service
from .options import config_option


def checked_config(path: Path, notes: list[str] | None = None) -> Config:
    """The configuration, once the files and packages that it calls for are known to be there too.

    Given `notes`, a secret that only the service may be able to read is added to them, and is no error.
    """
    config = load_config(path)
    use_env_file(path)
    for _, kind, settings in config.outputs():
        try:
            kind.load().check(settings, config.pack)
        except InputError as error:
            if notes is None or not (isinstance(error, SecretError) and may_suit_the_service(error, path)):
                raise InputError(f"{path}: {error}") from None
            notes.append(f"not checked, as only the service may be able to: {error}")
    if any(pack.balancing.gpio_gate for pack in config.pack) and not find_spec("gpiod"):
        raise ModuleNotFoundError(name="gpiod")
    return config


def _bleeding(pack: PackSettings) -> str:
    """The most that the neighbour rule, `max_cells` and the power budget allow, at the top of a charge."""
    full_v = pack.limits.cell_full_v
    limits = BleedLimits.of(pack, full_v, pack.driver().capabilities.bleed_spacing)
    most = limits.fill(0, range(1, pack.cells + 1)).bit_count()
    bleed_ma = 1000 * full_v / pack.balancing.bleed_resistance_ohm
    return f"bleeding up to {bleed_ma:.0f} mA a cell, {count_cells(most)} at once"


def _notes(pack: PackSettings) -> Iterator[str]:
    capabilities, rules = pack.driver().capabilities, pack.balancing
    if pack.bus != SIM and not Path(pack.bus).exists():
        yield f"{pack.bus} does not exist here; `bmsd run` will wait for it"
    if rules.strategy not in HOST_IDLE and not is_leased(capabilities.lease_s):
        yield "this chip bleeds on for more than 30 s if the host dies" + (
            "" if rules.allow_untimed_bleed else ", so nothing is bled until allow_untimed_bleed is set"
        )
    if pack.why_never_balanced:
        yield pack.why_never_balanced
    yield from pack.beyond_chip
    if pack.sim_log:
        yield from _log_notes(pack, pack.sim_log)
    elif not capabilities.measures_current and not pack.sensors.current:
        key = CHIPS[pack.chip].current_key
        yield f"without {key} there is no current, so the state of charge comes from rested voltages"


def _log_notes(pack: PackSettings, path: Path) -> Iterator[str]:
    from bmsd.simulation.playback import play

    recording = play(pack, path, VirtualClock()).recording
    lasts = f"{recording.span_s:.0f} s, in {recording.span_s / pack.sim_speed:.0f} s"
    yield "\n    ".join((f"it plays {path}: {lasts}", *recording.log.describe()))
    yield from recording.warnings


@click.command()
@config_option
def command(config_path: Path) -> None:
    """Validate a configuration without touching any chip."""
    notes: list[str] = []
    config = checked_config(config_path, notes)
    for pack in config.pack:
        rules = pack.balancing
        cells = f"{pack.cells} {pack.chemistry.chemistry} cells of {pack.capacity_ah:g} Ah"
        click.echo(f"{pack.name}: {cells}, {pack.chip} on {pack.bus}")
        if rules.strategy in HOST_IDLE:
            click.echo(f"  strategy {rules.strategy}")
        else:
            click.echo(f"  strategy {rules.strategy}, {_bleeding(pack)}")
        for note in _notes(pack):
            click.echo(f"  note: {note}")
    for _, kind, settings in config.outputs():
        for line in kind.load().describe(settings, config.pack):
            click.echo(line)
    for note in (*notes, *host_notes(config, config_path)):
        click.echo(f"note: {note}")
    click.echo(f"{config_path} is valid")
