"""What `--help` has to say of every command and option."""

import click
import pytest

from bmsd.cli import main


def commands_of(group, path=()):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield " ".join((*path, name)), command
        if isinstance(command, click.Group):
            yield from commands_of(command, (*path, name))


COMMANDS = dict(commands_of(main))


@pytest.mark.parametrize("group", [main, COMMANDS["chip"]], ids=["bmsd", "chip"])
def test_no_summary_is_cut_short_in_the_list_of_commands(group):
    text = group.get_help(click.Context(group, terminal_width=78))  # click's width on 80 columns
    assert "..." not in text.partition("Commands:")[2]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_has_help(name):
    options = [param for param in COMMANDS[name].params if isinstance(param, click.Option)]
    assert [option.name for option in options if not option.help] == []
