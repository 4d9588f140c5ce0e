"""What the emulated chip does, apart from talking: it measures, protects, sleeps and balances."""

import math
import struct
from collections.abc import Mapping, Sequence

from ..bench import Battery
from ..clock import Clock
from .emulator_memory import DataMemory

_BOOT_S, _DUTY = 0.25, 0.85
_COV, _CUV = 0x08, 0x04


def _i2(value: float) -> int:
    return round(max(-32768, min(32767, value)))


def _tenths_k(celsius: float) -> int:
    return round(max(-90, min(300, celsius)) * 10 + 2731.4)  # open and shorted pins read as extremes


class Core:
    """Tests may set the public attributes at any time."""

    def __init__(
        self,
        battery: Battery,
        clock: Clock,
        inputs: Sequence[int],
        otp: Mapping[int, bytes],
        shunt_mohm: float,
    ) -> None:
        self.battery, self.clock, self.inputs, self.shunt_mohm = battery, clock, tuple(inputs), shunt_mohm
        self.otp = dict(otp)  # address: bytes, laid over TI's defaults at each reset
        self.sealed = False
        self.act_s = 0.5  # a mask acts after this; TI says up to about 1 s
        self.forced: dict[int, int] = {}  # register 0x02 to 0x11: alert and fault bits to show as set
        self._now_s = clock.now()
        self._switches = 0  # by input
        self._series = 0  # the same by series position
        self._charger = True
        self._power_up()
        self._seconds = 60.0  # the board was powered before the host came
        battery.advance(self._now_s, 0)

    def _power_up(self) -> None:
        self.memory = DataMemory(self.otp)
        self.config_update = self.deepsleep = self.asleep = False
        self.fet_blocks = 0  # 1 CHG, 4 DSG
        self._por, self._alerts, self._faults = True, 0, 0
        self._due_s: dict[int, float] = {}
        self._charge = self._seconds = 0.0
        self._ready_s = self._busy_s = self._measured_s = self._now_s
        self._cells_mv, self._currents, self._temperatures = [0] * 16, (0, 0), [0] * 10
        self._restart()

    def _restart(self) -> None:
        self.sleep_allowed = bool(self.memory[0x9235] & 1)
        self.fets_enabled = bool(self.memory[0x9343] & 0x10)
        self._pending: list[tuple[float, int]] = []
        self._expires_s = self._decides_s = math.inf
        if self.memory[0x9335] & 3:
            self._decides_s = self._now_s + self.act_s
        self._switch(0)

    def reset(self) -> None:
        """Lose power for an instant. The chip is silent while it boots."""
        self._run()
        self._power_up()
        self._ready_s += _BOOT_S
        self._drive_fets()

    @property
    def bleeding(self) -> int:
        self._run()
        return self._series

    def _run(self, step_s: float = 0.0) -> None:
        """Catch up with the clock, stopping at each timer on the way. Under `step_s` is not worth it."""
        now_s = self.clock.now()
        while True:
            acts_s = self._pending[0][0] if self._pending else math.inf
            due_s = min(acts_s, self._expires_s, self._decides_s)
            if due_s > now_s:
                break
            self._pass(due_s)
            if due_s == acts_s:
                bits = self._pending.pop(0)[1]
                self._switch(0 if self._blocked() else bits)
            elif due_s == self._expires_s:
                self._expires_s = math.inf
                self._switch(0)
            else:
                self._decides_s = due_s + max(1, self.memory[0x9339])
                self._switch(0 if self._blocked() else self._choose())
        if now_s - self._now_s >= step_s:
            self._pass(now_s)

    def _pass(self, until_s: float) -> None:
        memory, amps, span_s = self.memory, self.battery.current_a, until_s - self._now_s
        if span_s <= 0:
            return
        if not (self.config_update or self.deepsleep):
            self._charge += self._user_amps(amps, 0x91AC, 7.5684 * 298261.6178) * span_s / 3600
            self._seconds += span_s
        stays_up = self._switches and memory[0x9335] & 0x08
        if not self.sleep_allowed or stays_up or abs(amps) * 1000 >= memory.value(0x9248, "h"):
            self._busy_s = until_s
        self.asleep = until_s - self._busy_s > memory[0x924D]
        self._now_s = until_s
        self.battery.advance(until_s, self._series, _DUTY)

    def _user_amps(self, amps: float, gain: int, nominal: float) -> float:
        unit_a = (1e-4, 1e-3, 1e-2, 1e-1)[self.memory[0x9303] & 3]
        return amps * self.shunt_mohm * self.memory.value(gain, "f") / nominal / unit_a

    def _switch(self, bits: int) -> None:
        """TI does not say in which order switches change, so the worst is shown: make before break."""
        if bits == self._switches:
            return
        series = sum(1 << cell for cell, pin in enumerate(self.inputs) if bits >> pin - 1 & 1)
        for state in (self._series, self._series | series, series):
            self.battery.advance(self._now_s, state, _DUTY)
        self._switches, self._series = bits, series

    def _ask_for(self, bits: int) -> None:
        if not self.memory[0x9335] & 0x10:
            acts_s = self.clock.now() + self.act_s
            self._pending.append((acts_s, bits))
            self._expires_s = acts_s + self.memory[0x9339] if bits else math.inf

    def _blocked(self) -> bool:
        if self.config_update or self.deepsleep or (self.asleep and not self.memory[0x9335] & 0x04):
            return True
        self._measure()
        return self._forbids_balancing()

    def _forbids_balancing(self) -> bool:
        memory, forced = self.memory, self.forced
        if self._alerts | forced.get(0x02, 0) | (self._faults | forced.get(0x03, 0)) & ~_COV:
            return True
        low, high, die = (memory.value(at, "b") * 10 + 2731.5 for at in (0x9336, 0x9337, 0x9338))
        on_cells = [t for pin, t in enumerate(self._temperatures[1:]) if memory[0x92FA + pin] & 0x0F == 0x07]
        outside = self._temperatures[0] > die or any(not low <= t <= high for t in on_cells)
        return outside or any(forced.get(at) for at in (0x0B, 0x0D, 0x0F, 0x11))

    def _watched_mv(self) -> dict[int, int]:
        mode = int(self.memory.value(0x9304, "H")) or (1 << self.inputs[-1]) - 1
        return {bit: mv for bit, mv in enumerate(self._cells_mv) if mode >> bit & 1}

    def _choose(self) -> int:
        """Autonomous balancing: the highest cells that are not on adjacent inputs."""
        memory, amps, cells = self.memory, self.battery.current_a, self._watched_mv()
        enable, table = (1, 0x933B) if amps > 0.05 else (2, 0x933F)
        lowest, bits = min(cells.values()), 0
        if amps < -0.1 or not memory[0x9335] & enable or lowest < memory.value(table, "h"):
            return 0
        if not self._switches and max(cells.values()) - lowest <= memory[table + 2]:
            return 0
        for bit in sorted(cells, key=lambda bit: -cells[bit]):
            room = bits.bit_count() < memory[0x933A] and not bits & (5 << bit >> 1)
            if room and cells[bit] - lowest > memory[table + 3]:
                bits |= 1 << bit
        return bits

    def _measure(self) -> None:
        memory, battery = self.memory, self.battery
        if self._temperatures[0] and (
            self.config_update or self.deepsleep or (self.asleep and self._now_s - self._measured_s < 5)
        ):
            return
        self._measured_s, self._cells_mv = self._now_s, [-1] * 16  # an unused input reads about zero
        for pin, volts in zip(self.inputs, battery.voltages(self._series), strict=True):
            self._cells_mv[pin - 1] = -6060 if volts > 6.06 else _i2(volts * 1000)
        stack = sum(battery.voltages()) * (100 if memory[0x9303] & 4 else 1000)
        self._currents = _i2(stack), _i2(self._user_amps(battery.current_a, 0x91A8, 7.5684))
        self._temperatures, fitted = [_tenths_k(battery.die_c)] + [0] * 9, 0
        for pin, byte in enumerate(memory.read(0x92FA, 9), 1):
            if byte & 3 == 3 and byte & 0x0C:
                self._temperatures[pin], fitted = _tenths_k(battery.thermistor_c(fitted)), fitted + 1
        watched = self._watched_mv().values()
        self._compare(_COV, max(watched) - memory[0x9278] * 50.6, 0x9279, 0x927C)
        self._compare(_CUV, memory[0x9275] * 50.6 - min(watched), 0x9276, 0x927B)
        if self._switches and self._forbids_balancing():
            self._switch(0)
        self._drive_fets()

    def _compare(self, bit: int, beyond_mv: float, delay: int, hysteresis: int) -> None:
        self._alerts &= ~bit
        if not self.memory[0x9261] & bit or beyond_mv < -self.memory[hysteresis] * 50.6:
            self._faults &= ~bit
        if beyond_mv < 0 or not self.memory[0x9261] & bit:
            self._due_s.pop(bit, None)
        elif self._now_s >= self._due_s.setdefault(
            bit, self._now_s + (self.memory.value(delay, "H") + 2) * 0.0033
        ):
            self._faults |= bit
        elif not self._faults & bit:
            self._alerts |= bit

    def _drive_fets(self) -> int:
        """FET Status. In SLEEP the CHG FET is off, but a charger would wake the chip, so it is not held."""
        faults = self._faults | self.forced.get(0x03, 0)
        held = self.fet_blocks | bool(faults & self.memory[0x9265]) | bool(faults & self.memory[0x9269]) << 2
        fets = 5 & ~held if self.fets_enabled and not (self.config_update or self.deepsleep) else 0
        if bool(fets & 1) != self._charger:
            self._charger = bool(fets & 1)
            self.battery.gate_charger(self._charger)
        return fets & ~1 if self.asleep and not self.memory[0x9308] & 2 else fets

    def _low_registers(self) -> bytes:
        """0x00 to 0x3D."""
        self._measure()
        safety = bytearray((self._alerts, self._faults, *[0] * 14))
        for register, bits in self.forced.items():
            safety[register - 2] |= bits
        status = self.config_update | self.sleep_allowed << 2 | self._por << 3 | self.asleep << 15
        status |= 0x300 if self.sealed else 0x100
        stack, current = self._currents
        words = (*self._cells_mv, stack, stack, 0, current, 0)
        return struct.pack("<H16sH21h", self.deepsleep << 2, safety, status, *words)

    def _high_registers(self) -> bytes:
        """0x62 to 0x7F."""
        if not self._temperatures[0]:
            self._measure()
        alarms = 0x0682 | bool(self._switches) << 2
        return struct.pack("<3H10h3xB", 0, alarms, 0xF800, *self._temperatures, self._drive_fets())
