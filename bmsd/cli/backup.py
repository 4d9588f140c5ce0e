"""`bmsd backup`: the store as it is at one moment."""

import shutil
import tempfile
from pathlib import Path

import click

from bmsd.config import load_config
from bmsd.daemon.store.backup import copy_store
from bmsd.daemon.store.database import FILE_NAME, UNREADABLE
from bmsd.errors import InputError, RunError

from .options import config_option
from .output import check_not_the_store, is_stdout, replacing

__all__ = ["command"]


@click.command()
@config_option
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The file to write, or - for standard output.",
)
@click.option("--force", is_flag=True, help="Replace the file if it already exists.")
def command(config_path: Path, output: Path, force: bool) -> None:
    """Back up the database of history and learned state.

    The daemon may keep running. docs/monitoring/history.md says how to restore the copy.
    """
    state_dir = load_config(config_path).state_dir
    path = state_dir / FILE_NAME
    check_not_the_store(output, path, config_path)
    if not (force or is_stdout(output)) and output.is_file():
        raise InputError(f"{output}: already exists. Choose another name, or add --force to replace it.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, FILE_NAME)
        try:
            is_sound = copy_store(state_dir, copy)
        except UNREADABLE as error:
            raise InputError(f"{path}: cannot be copied: {error}") from None
        if not is_sound:
            raise RunError(f"{path}: is damaged, so no copy was made. The daemon salvages it as it starts.")
        with copy.open("rb") as source, replacing(output) as target:
            shutil.copyfileobj(source, target)
        if not is_stdout(output):
            click.echo(f"{output}: {copy.stat().st_size / 1e6:.1f} MB, checked")
