"""The register map, the parts and the conversions, from TI SLUSBK2I."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

ADDRESSES = (0x08, 0x18)
GROUPS = {"bq76920": 1, "bq76930": 2, "bq76940": 3}  # each has five inputs, a TS pin and a die of its own

# The inputs that TI's connection tables short, by part and number of cells.
SHORTED: dict[str, dict[int, tuple[int, ...]]] = {
    "bq76920": {3: (3, 4), 4: (4,), 5: ()},
    "bq76930": {6: (3, 4, 8, 9), 7: (4, 8, 9), 8: (4, 9), 9: (9,), 10: ()},
    "bq76940": {
        9: (3, 4, 8, 9, 13, 14),
        10: (4, 8, 9, 13, 14),
        11: (4, 9, 13, 14),
        12: (4, 9, 14),
        13: (9, 14),
        14: (14,),
        15: (),
    },
}


class Reg(IntEnum):
    SYS_STAT = 0x00
    CELLBAL1 = 0x01
    CELLBAL2 = 0x02
    CELLBAL3 = 0x03
    SYS_CTRL1 = 0x04
    SYS_CTRL2 = 0x05
    PROTECT1 = 0x06
    PROTECT2 = 0x07
    PROTECT3 = 0x08
    OV_TRIP = 0x09
    UV_TRIP = 0x0A
    CC_CFG = 0x0B
    VC1_HI = 0x0C
    ADCGAIN1 = 0x50
    ADCOFFSET = 0x51
    ADCGAIN2 = 0x59


# Bits are IntEnums, whose arithmetic is a plain int's: these are tested several times a second.
class Stat(IntEnum):
    OCD = 0x01
    SCD = 0x02
    OV = 0x04
    UV = 0x08
    OVRD_ALERT = 0x10
    DEVICE_XREADY = 0x20
    CC_READY = 0x80


class Ctrl1(IntEnum):
    TEMP_SEL = 0x08
    ADC_EN = 0x10


class Ctrl2(IntEnum):
    CHG_ON = 0x01
    DSG_ON = 0x02
    CC_EN = 0x40


CELLBAL = (Reg.CELLBAL1, Reg.CELLBAL2, Reg.CELLBAL3)
FAULTS = 0x3F
FETS = Ctrl2.CHG_ON | Ctrl2.DSG_ON
CC_CFG_VALUE = 0x19  # required after start-up; a reset zeroes it, and so it also shows one
CONTROL_SIZE, MAP_SIZE = 0x0C, 0x34  # bytes from SYS_STAT up to CC_CFG, and up to CC_LO
LIVE_RAW = 0x0518  # about 0.5 V; the chip takes an input below it for a shorted one
CC_VOLTS = 8.44e-6
TS_VOLTS = 382e-6  # fixed: the factory gain is for cells only

_RESULTS = struct.Struct(">19Hh")


def wired_inputs(part: str, cells: int, inputs: Sequence[int] | None = None) -> tuple[int, ...]:
    """The input of each cell: `inputs` if they are possible, and by default where TI wires them."""
    table, pins = SHORTED[part], range(1, 5 * GROUPS[part] + 1)
    if cells not in table:
        raise ValueError(f"a {part} takes {min(table)} to {max(table)} cells, not {cells}")
    if inputs is None:
        return tuple(pin for pin in pins if pin not in table[cells])
    if len(inputs) != cells or list(inputs) != [pin for pin in pins if pin in inputs]:
        raise ValueError(f"inputs must be {cells} rising numbers from 1 to {len(pins)}")
    return tuple(inputs)


def fets_opened_by(status: int) -> int:
    """The FET bits that the chip clears as it raises these faults."""
    both = Stat.OVRD_ALERT | Stat.DEVICE_XREADY
    charge = Ctrl2.CHG_ON if status & (both | Stat.OV) else 0
    return charge | (Ctrl2.DSG_ON if status & (both | Stat.UV | Stat.OCD | Stat.SCD) else 0)


@dataclass(frozen=True, slots=True)
class Results:
    """The converters' registers, in counts."""

    inputs: tuple[int, ...]  # all fifteen, whatever the part
    bat: int  # the chip's sum of the inputs
    ts: tuple[int, ...]
    cc: int

    @classmethod
    def parse(cls, registers: bytes) -> Self:
        words = _RESULTS.unpack_from(registers, Reg.VC1_HI)
        inputs, ts = [raw & 0x3FFF for raw in words[:15]], [raw & 0x3FFF for raw in words[16:19]]
        return cls(tuple(inputs), 4 * words[15], tuple(ts), words[19])

    @property
    def live(self) -> dict[int, int]:
        """The counts of the inputs that carry a cell. Those that a smaller part lacks may read all ones."""
        return {pin: raw for pin, raw in enumerate(self.inputs, 1) if LIVE_RAW <= raw < 0x3FFF}


def median_results(three: Sequence[bytes]) -> bytes:
    """The converters' registers out of three reads of the map, each word the middle one."""
    words = zip(*(_RESULTS.unpack_from(each, Reg.VC1_HI) for each in three), strict=True)
    return _RESULTS.pack(*(sorted(word)[1] for word in words))


@dataclass(frozen=True, slots=True)
class Calibration:
    """The factory's gain and offset of the cell converter."""

    gain_uv: int
    offset_mv: int

    @classmethod
    def parse(cls, gain1: int, offset: int, gain2: int) -> Self:
        return cls(365 + ((gain1 & 0x0C) << 1 | gain2 >> 5), (offset ^ 0x80) - 0x80)

    def volts(self, raw: int) -> float:
        return (raw * self.gain_uv + self.offset_mv * 1000) / 1e6

    def counts(self, volts: float) -> float:
        return (round(volts * 1e6) - self.offset_mv * 1000) / self.gain_uv
