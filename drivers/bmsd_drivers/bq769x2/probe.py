"""First contact with a BQ769x2. It sends queries only, and those once reads have shown the family."""

from collections.abc import Iterator

from ..bus.i2c import I2CBus
from ..clock import Clock
from ..errors import LinkError
from ..probing import Finding, error_rate
from . import flags
from .board import inputs_in, shunt_in, thermistors_in
from .configure import fets_enabled
from .measure import BATTERY, CELLS, CONTROL, DIE, FAULTS, LIVE_MV, Bq769x2Meter, celsius, has_scanned
from .protocol import Link
from .registers import INPUTS, PINS, VOLTS_PER_TRIP_STEP, Field, Memory, Register, is_sealed

_PROTECTIONS = {
    Field.COV_ENABLED: "over-voltage",
    Field.CUV_ENABLED: "under-voltage",
    Field.OCC_ENABLED: "charge current",
    Field.OCD1_ENABLED: "discharge current",
    Field.SCD_ENABLED: "short circuit",
    Field.OTC_ENABLED: "hot charging",
    Field.OTD_ENABLED: "hot discharging",
    Field.UTC_ENABLED: "cold charging",
}


def probe(bus: I2CBus, clock: Clock | None = None, address: int = 0x08) -> Finding | None:
    link = Link(bus, clock or Clock(), address)
    try:
        if not link.resembles():
            return None
    except LinkError:
        return None
    chip = link.identify()
    raw = Bq769x2Meter(link).read()
    memory = None if is_sealed(raw[BATTERY]) else link.read_memory()
    notes = list(_notes(link, raw, memory))

    top = INPUTS[chip]
    live = tuple(pin for pin in range(1, top + 1) if raw[CELLS + pin - 1] > LIVE_MV)
    mapped = inputs_in(memory, chip) if memory and memory[Field.VCELL_MODE] else ()
    inputs = sorted({1, 2, top, *live, *mapped})
    if dead := [pin for pin in inputs if pin not in live]:
        notes.append(f"Inputs {dead} should each carry a cell, but show none. Look for a loose sense wire.")
    if mapped and (unwatched := [pin for pin in live if pin not in mapped]):
        notes.append(f"The chip does not protect the cells on inputs {unwatched}. Run `bmsd chip apply`.")

    measured = {pin: celsius(raw[DIE + at]) for at, pin in enumerate(PINS, 1)}
    uses = thermistors_in(memory) if memory else {pin: "cell" for pin in PINS if measured[pin] is not None}
    fitted = {pin: use for pin, use in uses.items() if measured[pin] is not None}
    for pin in sorted(uses.keys() - fitted):
        notes.append(
            f"The chip expects a thermistor on {pin}, but it is open or shorted, which may stop balancing. "
            "Mend it and list it in `thermistors`, or run `bmsd chip apply` to do without."
        )

    settings: dict[str, object] = {
        "chip": chip,
        "cells": len(inputs),
        "inputs": inputs,
        "thermistors": fitted,
    }
    if address != 0x08:
        settings["address"] = address
    if memory and 0.01 <= (shunt_mohm := shunt_in(memory) or 0) <= 75:
        settings["shunt_mohm"] = shunt_mohm
    return Finding(
        f"{chip.upper()} at {address:#04x}, with{'' if link.crc else 'out'} CRC",
        settings,
        tuple(raw[CELLS + pin - 1] / 1000 for pin in inputs),
        {"die": celsius(raw[DIE]), **{pin: measured[pin] for pin in uses}},
        error_rate(lambda: link.read(Register.ALARM_ENABLE, 2)),
        tuple(notes),
    )


def _notes(link: Link, raw: tuple[int, ...], memory: Memory | None) -> Iterator[str]:
    status = raw[BATTERY]
    if why := flags.why_stopped(raw[CONTROL], status, has_scanned(raw)):
        yield f"The chip {why}"
    for flag in flags.status_flags(raw[FAULTS], status, flags.overload_ending(memory)):
        yield flag.message + (" `bmsd run` keeps it awake." if flag is flags.SLEEP else "")
    if not link.crc:
        yield "The link has no CRC, so noise can pass unseen. Keep the wires short, or use a part with CRC."
    if not link.crc and not link.spells:
        yield "The chip does not show a command before it runs it, so one flipped bit could open its FETs."
    if not fets_enabled(link):
        yield "The FETs are not enabled, as TI ships the chip. If the board has any, set fets_enabled."
    elif memory and not memory[Field.SLEEPCHG]:
        yield "The chip opens its charge FET when it sleeps. Applying fets_enabled = true mends that."
    if memory is None:
        yield (
            "The chip is sealed: it can be read and balanced, but hides its settings. Ask the board's maker "
            "for current_unit_ma, stack_unit_mv and balance_interval_s; bmsd assumes 1, 10 and 20."
        )
        return
    if off := [name for field, name in _PROTECTIONS.items() if not memory[field]]:
        yield (
            f"These protections are off: {', '.join(off)}. To turn them on, give their limits in "
            "[pack.chip_settings], then run `bmsd chip apply`."
        )
    if memory[Field.COV_ENABLED]:
        trips_v = memory[Field.COV_THRESHOLD] * VOLTS_PER_TRIP_STEP
        yield f"Over-voltage trips at {trips_v:.2f} V. Check that against your cells' data sheet."
    if shunt_in(memory) is None:
        yield "The chip is not calibrated for its shunt. Set shunt_mohm, or the current will be wrong."
    if memory[Field.CB_CHG] or memory[Field.CB_RLX]:
        yield flags.AUTONOMOUS.message
    if memory[Field.CB_NO_CMD]:
        yield "The chip is set to ignore the host's balancing. `bmsd chip apply` changes that."
    if not 0 < memory[Field.CB_INTERVAL] < 30:
        yield "The chip would bleed for over 30 s after the host died. Set balance_interval_s and apply it."
