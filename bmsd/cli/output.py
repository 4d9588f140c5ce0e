"""A command's complaints, and its result in a file: a run that fails leaves the old file as it was."""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

import click

from bmsd.daemon.systemd import priority_prefix
from bmsd.errors import InputError

if TYPE_CHECKING:
    from click._termui_impl import ProgressBar

PLOT_FORMATS = ("png", "svg", "pdf")


def complain(message: str, level: str = "error") -> None:
    """On standard error. In the journal every line has its priority, so `journalctl -p warning` shows it."""
    prefix = priority_prefix(level)
    click.echo(prefix + f"bmsd: {message}".replace("\n", f"\n{prefix}"), err=True)


def progress_bar(length: int, *, hidden: bool = False) -> "ProgressBar[int]":
    """On standard error, if that is a terminal."""
    return click.progressbar(length=length, file=sys.stderr, hidden=hidden or not sys.stderr.isatty())


def plot_format(plot: Path) -> str:
    """The format that a figure's name asks for."""
    if (ending := plot.suffix[1:].lower()) not in PLOT_FORMATS:
        raise InputError(f"--plot {plot}: the name has to end in .{', .'.join(PLOT_FORMATS)}")
    return ending


def same_file(a: Path, b: Path) -> bool:
    """Also through links, and also before either exists. A device may be named twice."""
    try:
        return a.samefile(b) and a.is_file()
    except OSError:
        return os.path.realpath(a) == os.path.realpath(b)


def check_not_the_store(output: Path, store: Path, config: Path) -> None:
    """For a command that reads the store and writes `output`."""
    if not store.exists():
        raise InputError(f"{store}: does not exist. `bmsd run` makes it.")
    if any(same_file(output, each) for each in (config, store, Path(f"{store}-wal"), Path(f"{store}-shm"))):
        raise InputError(f"{output}: is the store or the configuration. Choose another --output.")


def is_stdout(path: Path) -> bool:
    return str(path) in ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole. A device or a pipe is written directly."""
    if is_stdout(path):
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    target = Path(os.path.realpath(path))
    draft = target.parent / f".bmsd-{os.urandom(6).hex()}.tmp"
    try:
        direct = path.exists() and not (path.is_file() and os.access(path, os.W_OK))
        file = path.open("wb") if direct else draft.open("xb")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
    try:
        with file:
            yield file
            if not direct:
                file.flush()
                os.fsync(file.fileno())
        if not direct:
            with contextlib.suppress(OSError):  # there may be no old file, and FAT keeps no modes
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)
