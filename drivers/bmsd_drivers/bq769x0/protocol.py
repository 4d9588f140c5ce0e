"""The chip's I2C framing, the write allow-list, and recognising the chip by reads alone."""

import contextlib

from ..bus.i2c import I2CBus
from ..crc import CRC8_TABLE, crc8
from ..errors import LinkError
from .registers import (
    CC_CFG_VALUE,
    CELLBAL,
    CONTROL_SIZE,
    LIVE_RAW,
    MAP_SIZE,
    Calibration,
    Ctrl1,
    Reg,
    Results,
    median_results,
)

ATTEMPTS = 12
RESET_TRIPS = b"\xac\x97"

# The bits that can be written. SHUT_A, SHUT_B (SHIP mode) and DELAY_DIS (factory test) are not among them.
WRITABLE = {
    Reg.SYS_STAT: 0xBF,
    **dict.fromkeys(CELLBAL, 0x1F),
    Reg.SYS_CTRL1: 0x18,
    Reg.SYS_CTRL2: 0x43,
    Reg.PROTECT1: 0x9F,
    Reg.PROTECT2: 0x7F,
    Reg.PROTECT3: 0xF0,
    Reg.OV_TRIP: 0xFF,
    Reg.UV_TRIP: 0xFF,
    Reg.CC_CFG: CC_CFG_VALUE,
}


class Link:
    def __init__(self, bus: I2CBus, address: int, crc: bool) -> None:
        self.bus, self.address, self.crc = bus, address, crc
        self.name = f"{address:#04x} on {bus.name}"

    def write(self, register: Reg, value: int) -> None:
        if (
            register not in WRITABLE
            or value & ~WRITABLE[register]
            or (register in CELLBAL and value & value >> 1)  # neighbours overstress the pins
            or (register == Reg.SYS_CTRL1 and not value & Ctrl1.ADC_EN)  # OV and UV need the converter
        ):
            raise ValueError(f"{value:#04x} is never written to register {register:#04x}")
        frame = bytes((register, value))
        if self.crc:
            frame += bytes((crc8(bytes((self.address << 1,)) + frame),))
        self.bus.transfer(self.address, frame)

    def read_once(self, register: int, size: int) -> bytes:
        reply = self.bus.transfer(self.address, bytes((register,)), size * (1 + self.crc))
        if not self.crc:
            return reply
        data = reply[::2]
        first = crc8(bytes((self.address << 1 | 1, data[0])))
        if reply[1] != first or reply[3::2] != data[1:].translate(CRC8_TABLE):
            raise LinkError(f"a reply from {self.name} failed its CRC")
        return data

    def read(self, register: int, size: int, *, times: int = 2, landmark: bytes | None = None) -> bytes:
        """Read until the same answer has come `times` in a row.

        A reply's CRC leaves out the register address, so it is valid for the wrong register too. With
        CRCs, one answer is enough if it shows `landmark` from PROTECT1 on, which proves where it began.
        Results that never hold still are the median of the last three, if their control registers agree.
        """
        replies, problem = list[bytes](), None
        for _ in range(ATTEMPTS):
            try:
                data = self.read_once(register, size)
            except LinkError as error:
                problem = error
                continue
            replies.append(data)
            placed = self.crc and landmark and data.startswith(landmark, Reg.PROTECT1)
            if placed or replies[-times:] == [data] * times:
                return data
        controls = [data[:CONTROL_SIZE] for data in replies[-3:]]
        if size == MAP_SIZE and controls and controls == controls[:1] * 3:
            return controls[0] + median_results(replies[-3:])
        raise problem or LinkError(f"replies from {self.name} keep changing. Check the wires and pull-ups.")

    def calibration(self) -> Calibration:
        registers = Reg.ADCGAIN1, Reg.ADCOFFSET, Reg.ADCGAIN2
        return Calibration.parse(*(self.read(register, 1, times=3)[0] for register in registers))


def find(bus: I2CBus, address: int, crc: bool | None = None) -> Link | None:
    """The link to the BQ769x0 at this address; None when something else answers. Raises if nothing does.

    The chip has no ID register, and at 0x08 a BQ769x2 takes a write to SYS_STAT for a subcommand.
    """
    if crc is None:
        with contextlib.suppress(LinkError):
            if link := find(bus, address, crc=True):
                return link
    link = Link(bus, address, bool(crc))
    return link if _is_bq769x0(link) else None


def _is_bq769x0(link: Link) -> bool:
    """By its trips, CC_CFG or first inputs. There a BQ769x2 has permanent-fail flags, all zero in health."""
    # A short read first: with room for CRCs that never come, the whole map would run into the checksum
    # of a BQ769x2's buffer, and reading that can make the chip act.
    marks = link.read(Reg.SYS_STAT, CONTROL_SIZE)[Reg.OV_TRIP :]
    if marks != link.read(Reg.OV_TRIP, len(marks)):
        return False  # CRCs were taken for data, or this is no plain register map
    if marks[:2] == RESET_TRIPS or (marks[2] == CC_CFG_VALUE and marks[0] not in (0, CC_CFG_VALUE)):
        return True
    results = Results.parse(link.read(Reg.SYS_STAT, MAP_SIZE))
    if not any(results.inputs[:5]):  # the converter has never run
        return all(marks[:2])
    # Inputs 1 and 2 always carry a cell. Shorted inputs read a little above zero, and BAT may leave them out.
    live = sum(results.live.values())
    return min(results.inputs[:2]) >= LIVE_RAW and abs(results.bat - live) < 0.03 * live
