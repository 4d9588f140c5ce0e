"""What every smart battery tells: the Smart Battery Data Specification 1.1, section 5."""

import datetime
from dataclasses import dataclass
from typing import Self

from ..errors import WrongChipError
from ..reading import Flag
from .protocol import Link, optional
from .registers import CAPACITY_MODE, NOT_AVAILABLE, Command

Details = dict[str, str | float | bool | None]

ALARMS = {
    0x8000: Flag(
        "overcharged", "The pack is overcharged. Stop charging.", critical=True, cured_by="discharge"
    ),
    0x4000: Flag(
        "terminate_charge", "The pack asks for charging to stop.", critical=True, cured_by="discharge"
    ),
    0x1000: Flag("over_temperature", "The pack is too hot. Let it cool.", critical=True),
    0x0800: Flag(
        "terminate_discharge", "The pack asks for discharge to stop.", critical=True, cured_by="charge"
    ),
}
STATES = {
    "capacity_alarm": 0x0200,
    "time_alarm": 0x0100,
    "initialized": 0x0080,
    "discharging": 0x0040,
    "fully_charged": 0x0020,
    "fully_discharged": 0x0010,
}
IMPLAUSIBLE = Flag("gauge_implausible", "The gauge's capacities make no sense. Do not rely on its SOC.")
CAPACITIES = {
    "remaining": Command.REMAINING_CAPACITY,
    "full": Command.FULL_CHARGE_CAPACITY,
    "design": Command.DESIGN_CAPACITY,
}
# Values that SpecificationInfo does not scale, with what turns each into the unit of its name.
UNSCALED = {
    "absolute_soc_pct": (Command.ABSOLUTE_STATE_OF_CHARGE, 1),
    "max_error_pct": (Command.MAX_ERROR, 1),
    "cycle_count": (Command.CYCLE_COUNT, 1),
    "run_time_to_empty_min": (Command.RUN_TIME_TO_EMPTY, 1),
    "average_time_to_empty_min": (Command.AVERAGE_TIME_TO_EMPTY, 1),
    "average_time_to_full_min": (Command.AVERAGE_TIME_TO_FULL, 1),
    "charging_current_a": (Command.CHARGING_CURRENT, 1000),
    "charging_voltage_v": (Command.CHARGING_VOLTAGE, 1000),
}


@dataclass(frozen=True, slots=True)
class Nameplate:
    """What does not change while the same pack is connected."""

    volt_scale: int
    current_scale: int
    design_mv: int
    made_and_serial: tuple[int, int]
    details: Details

    @classmethod
    def read(cls, link: Link) -> Self:
        specification = link.negotiate()
        version, volt_power, current_power = (specification >> shift & 0x0F for shift in (4, 8, 12))
        design = link.word(Command.DESIGN_VOLTAGE)
        if max(version, volt_power, current_power) > 3 or design in (0, NOT_AVAILABLE):
            raise WrongChipError(f"{link.name} does not answer like a smart battery. Try `bmsd probe`.")
        made, serial = made_and_serial(link)
        design_mv = design * 10**volt_power
        details: Details = {
            "manufacturer": text(optional(link.block, Command.MANUFACTURER_NAME)),
            "device_name": text(optional(link.block, Command.DEVICE_NAME)),
            "device_chemistry": text(optional(link.block, Command.DEVICE_CHEMISTRY)),
            "manufacture_date": _date(made),
            "serial_number": serial,
            "design_voltage_v": design_mv / 1000,
        }
        return cls(10**volt_power, 10**current_power, design_mv, (made, serial), details)

    def amperes(self, word: int) -> float:
        return ((word ^ 0x8000) - 0x8000) * self.current_scale / 1000


def made_and_serial(link: Link) -> tuple[int, int]:
    return link.word(Command.MANUFACTURE_DATE), link.word(Command.SERIAL_NUMBER)


def text(block: bytes | None) -> str | None:
    """A pack may send any bytes. Keep printable ASCII, up to the first NUL."""
    if block is None:
        return None
    return "".join(chr(byte) if 32 <= byte < 127 else "?" for byte in block.split(b"\0")[0][:32]).strip()


def _date(word: int) -> str | None:
    try:
        return datetime.date(1980 + (word >> 9), word >> 5 & 0x0F, word & 0x1F).isoformat()
    except ValueError:
        return None


def read_standard(link: Link, plate: Nameplate) -> tuple[Details, list[Flag]]:
    """The values beyond voltage, current, temperature and SOC. One that the pack withholds is None."""
    details = dict(plate.details)
    for name, (command, per_unit) in UNSCALED.items():
        word = optional(link.word, command)
        details[name] = (
            None if word is None or word == NOT_AVAILABLE else word / per_unit if per_unit > 1 else word
        )
    average = optional(link.word, Command.AVERAGE_CURRENT)
    details["average_current_a"] = None if average is None else plate.amperes(average)

    status = optional(link.word, Command.BATTERY_STATUS)
    details |= {name: None if status is None else bool(status & bit) for name, bit in STATES.items()}
    flags = [flag for bit, flag in ALARMS.items() if (status or 0) & bit]

    # Any host on the bus can change the unit, so it is read on both sides of the capacities.
    mode = optional(link.word, Command.BATTERY_MODE)
    words = {name: optional(link.word, command) for name, command in CAPACITIES.items()}
    mode_after = optional(link.word, Command.BATTERY_MODE)
    known = mode is not None and mode_after is not None and not (mode ^ mode_after) & CAPACITY_MODE
    in_wh = bool((mode or 0) & CAPACITY_MODE)
    for name, word in words.items():
        details[f"{name}_capacity_ah"] = details[f"{name}_energy_wh"] = None
        if known and word is not None and in_wh:
            details[f"{name}_energy_wh"] = word * plate.current_scale * plate.volt_scale / 100
        elif known and word is not None:
            details[f"{name}_capacity_ah"] = word * plate.current_scale / 1000
    full, design = words["full"], words["design"]
    if known and full is not None and design is not None and not 0 < full <= 1.5 * design:
        flags.append(IMPLAUSIBLE)
    return details, flags
