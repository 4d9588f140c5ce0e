"""First contact with a bq77PL900. It only reads: to measure a cell would turn the pack's output off."""

from ..bus.i2c import I2CBus
from ..clock import Clock
from ..errors import LinkError
from ..probing import Finding, error_rate
from .faults import PARITY, flags_of
from .protocol import Link, is_bq77pl900
from .registers import ADDRESS, CELL_COUNTS, EEPROM, Output, Reg, State, Trips

__all__ = ["probe"]


def probe(bus: I2CBus, clock: Clock | None = None) -> Finding | None:
    bus.open(ADDRESS)
    link = Link(bus)
    try:
        if not is_bq77pl900(link):
            return None
    except LinkError:
        return None
    trips = Trips.parse(bytes(map(link.read, EEPROM)))
    notes = [
        "The chip shows neither its cells nor their number until it is in host mode. That needs an external "
        "ADC and turns the pack's output off for some seconds: see host_mode in docs/chips/bq77pl900.md.",
        f"It trips at {trips.uv_v:.2f} and {trips.ov_v:.2f} V, and at {trips.ocd_mv} mV on the shunt. No "
        "setting of this chip can protect LFP cells.",
        "It goes on bleeding if the host dies. Balancing needs allow_untimed_bleed = true.",
        *(flag.message for flag in flags_of(link.read(Reg.STATUS))),
    ]
    if link.read(Reg.OUTPUT_CONTROL) & Output.PFALT:
        notes.append(PARITY.message)
    if link.read(Reg.STATE_CONTROL) & State.HOST:
        notes.append(
            "It is in host mode now. If a dead process left it so, set host_mode and run `bmsd stop`."
        )
    rate = error_rate(lambda: link.read_once(Reg.OV_CFG))
    if rate:
        notes.append(
            "It has no CRC, and one wrong bit can destroy it. Mend the link before you set host_mode."
        )
    return Finding(
        f"bq77PL900 at {ADDRESS:#04x}",
        {"chip": "bq77pl900"},
        (),
        {},
        rate,
        tuple(notes),
        guesses={"cells": max(CELL_COUNTS), "chemistry": "nmc"},
    )
