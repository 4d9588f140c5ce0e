"""docs/reference/commands.md, held against the command line."""

import re

import click

from bmsd.cli import main
from tests.support import ROOT

PAGE = (ROOT / "docs/reference/commands.md").read_text(encoding="utf-8")
CONTEXT = click.Context(main)


def takes_config(command):
    if isinstance(command, click.Group):
        return any(map(takes_config, command.commands.values()))
    return any("--config" in param.opts for param in command.params)


def test_the_page_lists_exactly_the_commands_and_links_each():
    assert re.findall(r"(?m)^\| \[`([^`]+)`\]\(", PAGE) == main.list_commands(CONTEXT)


def test_the_page_says_which_commands_need_no_configuration():
    sentence = re.search(r"([^.]*)need\s+no\s+configuration", PAGE)[1]
    assert re.findall(r"`([^`]+)`", sentence) == [
        name for name in main.list_commands(CONTEXT) if not takes_config(main.get_command(CONTEXT, name))
    ]
