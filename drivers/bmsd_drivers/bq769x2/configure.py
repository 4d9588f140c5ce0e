"""Changing the chip's settings in RAM. The FETs are open meanwhile (SLUUBY2B 7.6)."""

import math
from collections.abc import Mapping

from ..errors import DriverError, LinkError
from .protocol import Link, persist
from .registers import BatteryStatus, Field, Memory, Register, Subcommand


def differences(memory: Memory, wanted: Mapping[Field, float]) -> Memory:
    """The wanted values that the chip does not hold. Gains are compared as the floats that it stores."""
    return {f: value for f, value in wanted.items() if not math.isclose(memory[f], value, rel_tol=1e-6)}


def apply(link: Link, changes: Mapping[Field, float]) -> None:
    """Write and read back each change. CONFIG_UPDATE is left again whatever happens."""
    try:
        _set_mode(link, updating=True)
        # Thresholds go before the bits that enable them and the FETs, in case this is cut short.
        for field in sorted(
            changes, key=lambda field: (field is Field.FET_EN, field.name.endswith("ENABLED"))
        ):
            link.write_memory(field, changes[field])
    finally:
        try:
            _set_mode(link, updating=False)
        except LinkError as error:
            raise DriverError(
                f"{error}. The chip may still be in CONFIG_UPDATE, with its FETs open and nothing watching "
                "the cells. Mend the link, then run `bmsd chip apply`."
            ) from error


def _set_mode(link: Link, updating: bool) -> None:
    def attempt() -> None:
        link.clock.sleep(0.01)  # also spreads the attempts over a burst of noise
        link.command(Subcommand.SET_CFGUPDATE if updating else Subcommand.EXIT_CFGUPDATE)
        link.clock.sleep(0.005)  # entering takes 2 ms
        if bool(link.read_word(Register.BATTERY_STATUS) & BatteryStatus.CFGUPDATE) != updating:
            raise LinkError(f"{link.where} does not {'enter' if updating else 'leave'} CONFIG_UPDATE")

    persist(attempt)
