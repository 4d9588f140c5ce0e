"""`--record FILE`, for every command that talks to a chip."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from bmsd.errors import InputError

from .options import Number

if TYPE_CHECKING:
    from bmsd_drivers.trace import Recorder

Command = TypeVar("Command", bound=Callable[..., None])

_FILE = click.option(
    "--record",
    "record_path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write every exchange on the bus to this file, for a bug report.",
)
_LIMIT = click.option(
    "--record-mib",
    type=Number(0.01, 1024),
    default=32,
    metavar="N",
    help="Stop recording when the file reaches this many MiB.",
)


def record_options(command: Command) -> Command:
    """Adds the arguments `record_path` and `record_mib`, which are for `recording`."""
    return _FILE(_LIMIT(command))


def _warn(message: str) -> None:
    click.echo(f"bmsd: {message}", err=True)


@contextlib.contextmanager
def recording(
    path: Path | None, mib: float, warn: Callable[[str], object] = _warn
) -> Iterator["Recorder | None"]:
    """The recorder to give to `make_driver`, or to wrap a bus with; None if none was asked for."""
    if path is None:
        yield None
        return
    from importlib.metadata import version

    from bmsd_drivers.trace import Recorder, TraceError

    title = f"Made by `bmsd {click.get_current_context().info_name}`, version {version('bmsd')}."
    try:
        recorder = Recorder(path, int(mib * 2**20), title=title, warn=warn)
    except TraceError as error:
        raise InputError(f"--record: {error}") from None
    with recorder:
        yield recorder
