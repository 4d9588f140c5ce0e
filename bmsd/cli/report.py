"""`bmsd report`: all that a bug report needs. Whatever is broken is itself reported."""

import contextlib
import json
import platform
import re
import time
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, requires, version
from pathlib import Path
from typing import Any

import click

from bmsd.config import load_config
from bmsd.daemon.control.client import Client
from bmsd.errors import InputError, RunError
from bmsd.redaction import Redaction
from bmsd.report.feed import timestamp
from bmsd.salvage import read_remains
from bmsd.settings.environment import read_env_file
from bmsd.version import commit

from .events import latest_events
from .options import config_option
from .output import is_stdout, replacing, same_file

__all__ = ["command"]

EVENTS = 200  # of each pack
_BOARD = Path("/proc/device-tree/model")


def _versions() -> dict[str, Any]:
    found: dict[str, Any] = {
        "bmsd": version("bmsd"),
        "commit": commit(),
        "python": platform.python_version(),
        "platform": platform.platform(),
        "packages": {},
    }
    with contextlib.suppress(OSError):
        found["system"] = platform.freedesktop_os_release()["PRETTY_NAME"]
    with contextlib.suppress(OSError):
        found["board"] = _BOARD.read_text(errors="replace").rstrip("\0")
    for name in sorted({re.split(r"[^\w.-]", each)[0] for each in requires("bmsd") or ()} - {"bmsd"}):
        with contextlib.suppress(PackageNotFoundError):
            found["packages"][name] = version(name)
    return found


def _or_why_not(gather: Callable[[], Any]) -> Any:
    try:
        return gather()
    except (InputError, RunError) as error:
        return {"missing": str(error)}


def _faults(config_path: Path) -> list[str]:
    try:
        load_config(config_path)
    except InputError as error:
        return str(error).splitlines()
    return []


def _gather(config_path: Path) -> dict[str, Any]:
    faults = _faults(config_path)
    redaction = Redaction(read_remains(config_path).tables, is_valid=not faults)
    redaction.add_secrets(read_env_file(config_path).values())
    told = {
        "configuration_faults": [redaction.without_quotes(fault) for fault in faults],
        "daemon": _or_why_not(Client(config_path).status),
        "events": _or_why_not(lambda: latest_events(config_path, None, EVENTS)),
    }
    if faults and isinstance(told["events"], dict):  # it would only repeat them
        told["events"] = {"missing": "no daemon answers, and the configuration is faulty"}
    return {
        "time": timestamp(time.time()),
        "versions": _versions(),
        "configuration": redaction.tables,
        **redaction.scrub(told),
    }


@click.command()
@config_option
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    default="-",
    metavar="FILE",
    help="The file to write, or - for standard output.",
)
def command(config_path: Path, output: Path) -> None:
    """Collect the facts for a bug report.

    The report is JSON. It holds the versions, the configuration without its secrets, the packs' state and
    recent events.
    """
    if not is_stdout(output) and same_file(output, config_path):
        raise InputError(f"{output}: this is the configuration. Name another file.")
    text = json.dumps(_gather(config_path), indent=1, ensure_ascii=False, default=str)
    with replacing(output) as file:
        file.write(f"{text}\n".encode(errors="replace"))
