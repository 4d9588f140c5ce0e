"""A battery-management daemon: reads monitor chips, balances on the host, publishes to MQTT.

The names in `__all__` are the Python API; docs/reference/api.md describes them. Each loads when it is first
used, so that a command pays only for what it needs.
"""

import importlib
from typing import TYPE_CHECKING

from bmsd_drivers import _compat

from . import _moved

__all__ = [
    "Alarm",
    "Config",
    "Controller",
    "Decision",
    "Estimate",
    "Event",
    "InputError",
    "Limits",
    "Output",
    "Pack",
    "PackSettings",
    "PackState",
    "Plan",
    "Reason",
    "RefusedError",
    "Sample",
    "Strategy",
    "load_config",
]

_MODULE_OF = {
    "Alarm": "bmsd.battery.alarms",
    "Config": "bmsd.config",
    "Controller": "bmsd.controller",
    "Decision": "bmsd.controller",
    "Estimate": "bmsd.battery.estimation",
    "Event": "bmsd.battery.alarms",
    "InputError": "bmsd.errors",
    "Limits": "bmsd.battery.limits",
    "Output": "bmsd.outputs.base",
    "Pack": "bmsd.settings.pack",
    "PackSettings": "bmsd.settings.pack",
    "PackState": "bmsd.outputs.base",
    "Plan": "bmsd.balancing.strategies.base",
    "Reason": "bmsd.balancing.reasons",
    "RefusedError": "bmsd.errors",
    "Sample": "bmsd.battery.sample",
    "Strategy": "bmsd.balancing.strategies.base",
    "load_config": "bmsd.config",
}

if TYPE_CHECKING:
    from bmsd.balancing.reasons import Reason
    from bmsd.balancing.strategies.base import Plan, Strategy
    from bmsd.battery.alarms import Alarm, Event
    from bmsd.battery.estimation import Estimate
    from bmsd.battery.limits import Limits
    from bmsd.battery.sample import Sample
    from bmsd.config import Config, load_config
    from bmsd.controller import Controller, Decision
    from bmsd.errors import InputError, RefusedError
    from bmsd.outputs.base import Output, PackState
    from bmsd.settings.pack import Pack, PackSettings
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'bmsd' has no attribute {name!r}")
        return getattr(importlib.import_module(_MODULE_OF[name]), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


_compat.install(_moved)
