"""The `bmsd` command. Each subcommand is the `command` of the module with its name."""

import importlib
import os
import sys
from pathlib import Path

import click

from bmsd.errors import InputError, RunError
from bmsd.version import describe_version
from bmsd_drivers import DriverError

from .output import complain

COMMANDS = (
    *("run", "demo", "check", "watch", "notify"),
    *("status", "events", "pause", "resume", "set-soc", "cell-replaced", "retire", "reload", "report"),
    *("probe", "commission", "chip", "balance", "stop"),
    *("replay", "export", "backup", "fit", "learn", "simulate", "design"),
)
_INSTALLED = Path("/opt/bmsd")  # by the image; the installer keeps a folder for each release in it
_EXTRAS = {
    **dict.fromkeys(("numpy", "scipy", "matplotlib"), "lab"),
    **dict.fromkeys(("starlette", "uvicorn", "prometheus_client"), "web"),
    "apprise": "notify",
    "amqtt": "demo",
    "gpiod": "gpio",
    "can": "can",
}
_PACKAGES = {"can": "python-can"}  # where pip knows a module by another name


def _install_command(extra: str, packages: str) -> str:
    """The next upgrade would delete what pip had added to the service, and the image has no pip."""
    prefix = Path(sys.prefix).resolve()
    if prefix == _INSTALLED:
        return f"docker compose build --build-arg EXTRAS={extra}"
    if prefix.parent == _INSTALLED:
        return f"sudo systemd/install.sh --extra {extra}, in the folder that you installed from"
    return f"{sys.executable} -m pip install {packages}"


def missing_extra(error: ModuleNotFoundError) -> str:
    """How to install the module. The error is raised again if no extra has it."""
    if not (extra := _EXTRAS.get((error.name or "").partition(".")[0])):
        raise error
    packages = " ".join(_PACKAGES.get(name, name) for name in _EXTRAS if _EXTRAS[name] == extra)
    return f"this needs the `{extra}` extra. Run: {_install_command(extra, packages)}"


class _Commands(click.Group):
    """Imports a subcommand only when it is asked for, and turns failures into a sentence."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"bmsd.cli.{cmd_name.replace('-', '_')}").command
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except InputError as error:
            message, status = str(error), 2
        except (RunError, DriverError) as error:
            message, status = str(error), 1
        except ModuleNotFoundError as error:
            message, status = missing_extra(error), 2
        except BrokenPipeError:  # `bmsd export | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(0)
        except OSError as error:
            message, status = f"{error.filename or ctx.invoked_subcommand}: {error.strerror or error}", 1
        complain(message)
        sys.exit(status)


def _print_version(ctx: click.Context, param: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        click.echo(f"bmsd, version {describe_version()}")
        ctx.exit()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the commit, and exit.",
)
def main() -> None:
    """Read a battery monitor chip, balance the cells and publish to MQTT.

    Try `bmsd demo` first, or `bmsd probe` on a new board. `bmsd COMMAND --help` explains a command.
    """
