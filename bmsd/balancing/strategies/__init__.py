"""The strategy `name` is the class `Name` in the module `name`."""

import importlib

from bmsd.settings.balancing import StrategyName
from bmsd.settings.pack import Pack

from .base import Strategy


def make_strategy(name: StrategyName, pack: Pack) -> Strategy:
    strategy: Strategy = getattr(importlib.import_module(f"{__name__}.{name}"), name.title())(pack)
    return strategy
