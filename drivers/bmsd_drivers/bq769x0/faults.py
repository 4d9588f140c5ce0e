"""Latched faults, which only the host can clear, and FETs, which only the host can turn on."""

import math
from collections.abc import Mapping, Sequence

from ..reading import Flag
from .registers import FETS, Ctrl2, Stat, fets_opened_by

HYSTERESIS_V = 0.1
QUIET_S = 2.0  # after a flag is cleared, time for a cause that still stands to raise it again
MAX_RETRIES, FORGIVEN_AFTER_S = 3, 3600.0
OVERCURRENT = Stat.OCD | Stat.SCD
# How long a flag is kept at least.
HOLD_S = {Stat.OV: 0, Stat.UV: 0, Stat.OCD: 60, Stat.SCD: 60, Stat.OVRD_ALERT: 10, Stat.DEVICE_XREADY: 5}
FLAGS = {
    Stat.OV: Flag("ov", "A cell tripped the chip's over-voltage limit.", critical=True, cured_by="discharge"),
    Stat.UV: Flag(
        "uv",
        "A cell tripped the chip's under-voltage limit. Charge the pack.",
        critical=True,
        cured_by="charge",
        stops_bleeding=True,
    ),
    **{
        bit: Flag(bit.name.lower(), message, critical=True, stops_bleeding=True)
        for bit, message in {
            Stat.OCD: "The chip tripped on discharge current. Reduce the load.",
            Stat.SCD: "The chip tripped on a short circuit. Disconnect the load.",
            Stat.OVRD_ALERT: "Something pulled the ALERT pin high. Check the board's second protector.",
            Stat.DEVICE_XREADY: "The chip has an internal fault. Check each cell group's supply and TS pin.",
        }.items()
    },
}
LOCKED_OUT = Flag(
    "overcurrent_lockout",
    f"The discharge FET stays off after {MAX_RETRIES} retries. Mend the load, then restart.",
    stops_bleeding=True,
)
LEFT_OFF = Flag(
    "fet_left_off",
    "A FET that a fault or a reset turned off is still off. Set switch_fets_on to have it turned on again.",
)


class Recovery:
    """Decides when a fault has passed. With `switch_fets_on`, also when a FET may conduct again."""

    def __init__(self, switch_fets_on: bool) -> None:
        self._switch_fets_on = switch_fets_on
        self._since_s: dict[Stat, float] = {}  # kept here as well: a reset must not cut a wait short
        self._cleared_s = self._tripped_s = -math.inf
        self._trips = 0
        self._were_on = self._left_off = 0

    @property
    def flags(self) -> tuple[Flag, ...]:
        flags = [FLAGS[bit] for bit in self._since_s]
        if self._locked_out:
            flags.append(LOCKED_OUT)
        if self._left_off:
            flags.append(LEFT_OFF)
        return tuple(flags)

    @property
    def _locked_out(self) -> bool:
        return self._switch_fets_on and self._trips > MAX_RETRIES

    def step(
        self, now_s: float, status: int, fets: int, cells_v: Sequence[float], trips: Mapping[str, float]
    ) -> tuple[int, int]:
        """The SYS_STAT bits to clear now, and the FETs to turn on."""
        raised = status & ~sum(self._since_s)
        if raised & OVERCURRENT:
            self._trips = 1 + self._trips * (now_s - self._tripped_s < FORGIVEN_AFTER_S)
            self._tripped_s = now_s
        over_v, under_v = max(cells_v) - trips["ov_v"], trips["uv_v"] - min(cells_v)
        standing = Stat.OV * (over_v > -HYSTERESIS_V) | Stat.UV * (under_v > -HYSTERESIS_V)
        standing |= OVERCURRENT * self._locked_out
        passed = [bit for bit, since_s in self._since_s.items() if now_s - since_s >= HOLD_S[bit]]
        clear = sum(passed) & ~standing
        self._since_s = {
            bit: self._since_s.get(bit, now_s)
            for bit in HOLD_S
            if (raised & bit or bit in self._since_s) and not clear & bit
        }
        if clear:
            self._cleared_s = now_s
        self._were_on |= fets
        free = FETS & ~fets & ~fets_opened_by(sum(self._since_s))
        if not self._switch_fets_on:
            self._left_off = free & self._were_on
            return clear, 0
        # UV is blind to a cell under 0.5 V, and both trips have a delay, so the cells are checked here too.
        safe = Ctrl2.CHG_ON * (over_v < 0) | Ctrl2.DSG_ON * (under_v < 0)
        return clear, free & safe if now_s - self._cleared_s >= QUIET_S else 0
