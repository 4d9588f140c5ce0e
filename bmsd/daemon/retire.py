"""Retiring a pack that has left the configuration."""

import re

from bmsd.config import Config
from bmsd.errors import InputError, RunError
from bmsd.settings.pack import NAME_PATTERN

from .store import Store

__all__ = ["retire"]


async def retire(config: Config, store: Store, name: str) -> str:
    """Set its records aside, and take back what the outputs keep published. Returns what was done."""
    if not re.fullmatch(NAME_PATTERN, name, re.ASCII):
        raise InputError(f"{name!r:.60} is no pack's name. Those have letters, digits, _ and -.")
    if name in [pack.name for pack in config.pack]:
        raise InputError(f"{name} is still in use. Take it out of the configuration, and reload, first.")
    await store.lock(name)
    try:
        kept_as = await store.retire(name)
    finally:
        store.release(name)
    if kept_as is None:
        raise RunError(f"{name}: {store.flags[0].message}")
    records = (
        f"its records are kept as {', '.join(kept_as)}" if kept_as else "nothing is stored under this name"
    )
    was_published = False
    for _, kind, settings in config.outputs():
        try:
            if await kind.load().retire(settings, name):
                was_published = True
        except RunError as error:
            still = "is still" if kept_as else "may still be"
            raise RunError(f"{name}: {records}, but it {still} published: {error}. Try again.") from None
    if not (kept_as or was_published):
        raise InputError(
            f"{name}: nothing is stored or published under this name. "
            "Check the spelling, unless the pack is retired already."
        )
    return f"{name} is retired; {records}"
