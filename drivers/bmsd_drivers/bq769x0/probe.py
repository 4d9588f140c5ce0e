"""First contact with a BQ769x0. It only reads, because a BQ769x2 may sit at the same address."""

from ..bus.i2c import I2CBus
from ..clock import Clock
from ..errors import LinkError
from ..probing import Finding, error_rate
from .faults import FLAGS
from .meters import Thermometers
from .protocol import Link, find
from .registers import (
    ADDRESSES,
    CELLBAL,
    FETS,
    GROUPS,
    MAP_SIZE,
    SHORTED,
    Ctrl1,
    Reg,
    Results,
    wired_inputs,
)


def probe(bus: I2CBus, clock: Clock | None = None) -> Finding | None:
    for address in ADDRESSES:
        bus.open(address)
        try:
            link = find(bus, address)
        except LinkError:
            continue
        if link is not None:
            return _describe(link)
    return None


def _describe(link: Link) -> Finding:
    adc, registers = link.calibration(), link.read(Reg.SYS_STAT, MAP_SIZE)
    results, notes = Results.parse(registers), _notes(link, registers)
    live = tuple(results.live)
    part = next(part for part, groups in GROUPS.items() if max(live, default=1) <= 5 * groups)
    cells = max(len(live), min(SHORTED[part]))
    settings: dict[str, object] = {"chip": part, "cells": cells, "address": link.address, "crc": link.crc}
    if len(live) < cells:
        notes.append(
            f"Only {len(live)} inputs show a cell, so `chip` and `cells` are guesses. Set them by hand."
        )
    elif live != wired_inputs(part, cells):
        settings["inputs"] = list(live)
        notes.append("The live inputs are not the ones that TI uses. Rule out a dead cell or a loose wire.")
    thermometers = Thermometers(GROUPS[part])
    measuring = registers[Reg.SYS_CTRL1] & Ctrl1.ADC_EN
    if measuring:  # only the kind that is selected; the other would take a write
        thermometers.take(0, bool(registers[Reg.SYS_CTRL1] & Ctrl1.TEMP_SEL), results.ts)
    else:
        notes.append("The converter is off, so OV and UV are too. `bmsd run --dry-run` turns it on.")
    return Finding(
        f"{part.upper() if live else 'BQ769x0'} at {link.address:#04x}, with{'' if link.crc else 'out'} CRC",
        settings,
        tuple(adc.volts(results.inputs[pin - 1]) if measuring else None for pin in live),
        thermometers.celsius,
        error_rate(lambda: link.read_once(Reg.PROTECT1, 6)),
        tuple(notes),
    )


def _notes(link: Link, registers: bytes) -> list[str]:
    notes = [
        "This chip goes on bleeding if the host dies. Balancing needs allow_untimed_bleed = true.",
        "The chip does not know its shunt. Set shunt_mohm to measure current.",
        *(flag.message for bit, flag in FLAGS.items() if registers[Reg.SYS_STAT] & bit),
    ]
    if any(registers[reg] & 0x1F for reg in CELLBAL):
        notes.append("Cells are bleeding now, and nothing will end that but `bmsd stop`.")
    if registers[Reg.SYS_CTRL2] & FETS != FETS:
        notes.append("A FET is off, and the chip never turns one on. See switch_fets_on.")
    if not link.crc:
        notes.append("Without CRC, noise can make a write land in the wrong register. Keep the wires short.")
    return notes
