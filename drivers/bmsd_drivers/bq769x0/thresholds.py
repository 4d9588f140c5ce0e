"""The chip's own protections, from volts and amperes to registers, rounded to the safe side."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from .registers import Calibration, Reg

OV_BASE, UV_BASE, TRIP_STEP = 0x2008, 0x1000, 16  # counts; a trip register holds bits 11-4 of its level
# Millivolts on the shunt by code, with RSNS = 0 and 1 (SLUSBK2I, PROTECT1 and PROTECT2).
SCD_MV = (22, 33, 44, 56, 67, 78, 89, 100), (44, 67, 89, 111, 133, 155, 178, 200)
OCD_MV = (
    (8, 11, 14, 17, 19, 22, 25, 28, 31, 33, 36, 39, 42, 44, 47, 50),
    (17, 22, 28, 33, 39, 44, 50, 56, 61, 67, 72, 78, 83, 89, 94, 100),
)
# Each delay's register, lowest bit, and values by code.
DELAYS = {
    "ov_delay_s": (Reg.PROTECT3, 4, (1, 2, 4, 8)),
    "uv_delay_s": (Reg.PROTECT3, 6, (1, 4, 8, 16)),
    "ocd_delay_ms": (Reg.PROTECT2, 4, (8, 20, 40, 80, 160, 320, 640, 1280)),
    "scd_delay_us": (Reg.PROTECT1, 3, (70, 100, 200, 400)),
}


@dataclass(frozen=True, slots=True)
class Thresholds:
    """What is None stays as the chip has it."""

    ov_v: float | None = None
    uv_v: float | None = None
    ocd_a: float | None = None
    scd_a: float | None = None
    ov_delay_s: int | None = None
    uv_delay_s: int | None = None
    ocd_delay_ms: int | None = None
    scd_delay_us: int | None = None

    def fields(self, shunt_mohm: float | None) -> list[tuple[Reg, int, int]]:
        """All but the voltage levels, as (register, bits, value). Raises ValueError if the chip cannot."""
        fields = []
        for name, (reg, shift, choices) in DELAYS.items():
            if (delay := getattr(self, name)) is not None:
                if delay not in choices:
                    raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}")
                fields.append((reg, len(choices) - 1 << shift, choices.index(delay) << shift))
        if self.ocd_a is None and self.scd_a is None:
            return fields
        if self.ocd_a is None or self.scd_a is None or shunt_mohm is None:
            raise ValueError("ocd_a and scd_a share a range bit and need the shunt. Set both, and shunt_mohm")
        ocd_mv, scd_mv = round(self.ocd_a * shunt_mohm, 6), round(self.scd_a * shunt_mohm, 6)
        for name, mv, least in ("ocd_a", ocd_mv, OCD_MV[0][0]), ("scd_a", scd_mv, SCD_MV[0][0]):
            if not mv >= least:
                amperes = math.ceil(least / shunt_mohm * 10) / 10
                raise ValueError(f"{name} is below the chip's range on this shunt. Set {amperes:g} or more")
        options = []
        for rsns in 0, 1:
            ocd = sum(step <= ocd_mv for step in OCD_MV[rsns]) - 1
            scd = sum(step <= scd_mv for step in SCD_MV[rsns]) - 1
            if min(ocd, scd) >= 0:
                options.append((OCD_MV[rsns][ocd] * SCD_MV[rsns][scd], rsns, ocd, scd))
        _, rsns, ocd, scd = max(options)  # the range that comes closest to both
        return [*fields, (Reg.PROTECT1, 0x87, rsns << 7 | scd), (Reg.PROTECT2, 0x0F, ocd)]

    def apply(self, held: Mapping[Reg, int], adc: Calibration, shunt_mohm: float | None) -> dict[Reg, int]:
        """`held` with these thresholds in it. Raises ValueError rather than trip later than asked."""
        registers = dict(held)
        for reg, bits, value in self.fields(shunt_mohm):
            registers[reg] = registers[reg] & ~bits | value
        if self.ov_v is not None:
            code = math.floor((adc.counts(self.ov_v) - OV_BASE) / TRIP_STEP)
            if code < 0:
                raise ValueError(f"ov_v is below this chip's lowest, {adc.volts(OV_BASE):.3f} V. Raise it")
            registers[Reg.OV_TRIP] = min(code, 0xFF)
        if self.uv_v is not None:
            code = math.ceil((adc.counts(self.uv_v) - UV_BASE) / TRIP_STEP)
            if code > 0xFF:
                most = adc.volts(UV_BASE + 0xFF * TRIP_STEP)
                raise ValueError(f"uv_v is above this chip's highest, {most:.3f} V. Lower it")
            registers[Reg.UV_TRIP] = max(code, 0)
        return registers


def levels(registers: Mapping[Reg, int], adc: Calibration, shunt_mohm: float | None) -> dict[str, float]:
    """What these registers really do, under the names of `Thresholds`. Without a shunt, less the currents."""
    found = {
        "ov_v": adc.volts(OV_BASE + TRIP_STEP * registers[Reg.OV_TRIP]),
        "uv_v": adc.volts(UV_BASE + TRIP_STEP * registers[Reg.UV_TRIP]),
    }
    if shunt_mohm:
        rsns = registers[Reg.PROTECT1] >> 7
        found["ocd_a"] = OCD_MV[rsns][registers[Reg.PROTECT2] & 0x0F] / shunt_mohm
        found["scd_a"] = SCD_MV[rsns][registers[Reg.PROTECT1] & 0x07] / shunt_mohm
    for name, (reg, shift, choices) in DELAYS.items():
        found[name] = choices[registers[reg] >> shift & len(choices) - 1]
    return {name: round(value, 3) for name, value in found.items()}
