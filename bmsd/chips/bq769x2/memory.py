"""[pack.chip_settings]: a BQ769x2's own settings in plain units, and how data memory holds them."""

import math
from dataclasses import dataclass

import pydantic

from bmsd.settings.base import refuse
from bmsd_drivers import mask_of
from bmsd_drivers.bq769x2 import registers
from bmsd_drivers.bq769x2.board import Bq769x2Board
from bmsd_drivers.bq769x2.registers import (
    CURRENT_UNITS_MA,
    GAIN_MOHM,
    OPTION_FIELDS,
    PIN_FIELDS,
    PIN_USES,
    STACK_UNITS_MV,
    THERMISTOR_OPTIONS,
    VOLTS_PER_TRIP_STEP,
    Field,
    Memory,
)

from .board import BoardSettings
from .fets import FetSettings

CAPACITY_PER_GAIN = registers.CAPACITY_PER_GAIN
RECOVERY_K = 5  # a temperature protection recovers this far inside its limit, as most of TI's defaults do
# The chip holds its floor against the lowest cell, and a resting LFP cell stays on its upper plateau until
# it is all but full. The floor is the foot of that plateau: under it, a step of 40 mV would start a bleed.
LFP_RESTING_FLOOR_V = 3.33


@dataclass(frozen=True, slots=True)
class Scale:
    """The values that a field can hold: code `first + n` means `start + n * step`, or `table[n]`."""

    field: Field
    first: int
    last: int
    step: float = 1
    offset: float = 0
    table: tuple[int, ...] = ()
    is_floor: bool = False  # a higher value is the stricter one
    on_shunt: bool = False  # the chip holds millivolts, and the owner gives amperes

    def value(self, code: float) -> float:
        return self.table[min(int(code), self.last)] if self.table else (code + self.offset) * self.step

    def code(self, value: float) -> int | None:
        """The nearest code on the stricter side; None when the value is out of the chip's reach."""
        if not self.value(self.first) - 1e-9 <= value <= self.value(self.last) + 1e-9:
            return None
        if self.table:
            return sum(each <= value + 1e-9 for each in self.table) - 1
        exact = round(value / self.step - self.offset, 6)
        return math.ceil(exact) if self.is_floor else math.floor(exact)


_SCD_MV = (10, 20, 40, 60, 80, 100, 125, 150, 175, 200, 250, 300, 350, 400, 450, 500)
PROTECTIONS = {
    "cell_over_v": Scale(Field.COV_THRESHOLD, 20, 110, VOLTS_PER_TRIP_STEP),
    "cell_over_delay_ms": Scale(Field.COV_DELAY, 1, 2047, 3.3, 2),
    "cell_under_v": Scale(Field.CUV_THRESHOLD, 20, 80, VOLTS_PER_TRIP_STEP, is_floor=True),
    "cell_under_delay_ms": Scale(Field.CUV_DELAY, 1, 2047, 3.3, 2),
    "charge_over_a": Scale(Field.OCC_THRESHOLD, 2, 62, 2, on_shunt=True),
    "charge_over_delay_ms": Scale(Field.OCC_DELAY, 1, 127, 3.3, 2),
    "discharge_over_a": Scale(Field.OCD1_THRESHOLD, 2, 100, 2, on_shunt=True),
    "discharge_over_delay_ms": Scale(Field.OCD1_DELAY, 1, 127, 3.3, 2),
    "short_circuit_a": Scale(Field.SCD_THRESHOLD, 0, 15, table=_SCD_MV, on_shunt=True),
    "short_circuit_delay_us": Scale(Field.SCD_DELAY, 1, 31, 15, -1),
    "charge_max_c": Scale(Field.OTC_THRESHOLD, -35, 120),
    "charge_min_c": Scale(Field.UTC_THRESHOLD, -40, 115, is_floor=True),
    "discharge_max_c": Scale(Field.OTD_THRESHOLD, -35, 120),
    "discharge_min_c": Scale(Field.UTD_THRESHOLD, -40, 115, is_floor=True),
    "fet_max_c": Scale(Field.OTF_THRESHOLD, 5, 150),
}


def sibling(field: Field, part: str) -> Field | None:
    """A threshold's ENABLED or RECOVERY, where it has one."""
    protection, _, kind = field.name.partition("_")
    return Field.__members__.get(f"{protection}_{part}") if kind == "THRESHOLD" else None


class ChipSettings(FetSettings):
    """A key that is left out stays as the chip has it. Giving a limit turns its protection on."""

    reapply_after_reset: bool = pydantic.Field(
        False,
        description="Let `bmsd run` write these settings again to a chip that has reset. "
        "The FETs open meanwhile.",
    )
    autonomous_balancing: bool | None = pydantic.Field(
        None,
        description="Let the chip choose the cells to bleed. "
        "By default it is on only under the `chip` strategy.",
    )
    autonomous_floor_v: float | None = pydantic.Field(
        None,
        ge=1,
        le=4.7,
        description="The chip balances by itself only with every cell above this. "
        "By default `start_voltage_v`, but 3.33 for LFP at rest.",
    )
    cell_over_v: float | None = pydantic.Field(
        None, ge=1, le=5, description="Cell over-voltage (COV), which opens the charge FET."
    )
    cell_over_delay_ms: float | None = pydantic.Field(None, ge=10, le=6760, description="How long COV waits.")
    cell_under_v: float | None = pydantic.Field(
        None, ge=1, le=3.6, description="Cell under-voltage (CUV), which opens the discharge FET."
    )
    cell_under_delay_ms: float | None = pydantic.Field(
        None, ge=10, le=6760, description="How long CUV waits."
    )
    charge_over_a: float | None = pydantic.Field(
        None, gt=0, le=12_400, description="Charge over-current (OCC); 4 to 124 mV on the shunt."
    )
    charge_over_delay_ms: float | None = pydantic.Field(
        None, ge=10, le=425, description="How long OCC waits."
    )
    discharge_over_a: float | None = pydantic.Field(
        None, gt=0, le=20_000, description="Discharge over-current (OCD1); 4 to 200 mV on the shunt."
    )
    discharge_over_delay_ms: float | None = pydantic.Field(
        None, ge=10, le=425, description="How long OCD1 waits."
    )
    short_circuit_a: float | None = pydantic.Field(
        None, gt=0, le=50_000, description="Short circuit in discharge (SCD); 10 to 500 mV on the shunt."
    )
    short_circuit_delay_us: float | None = pydantic.Field(
        None, ge=0, le=450, description="How long SCD waits."
    )
    charge_max_c: int | None = pydantic.Field(None, ge=20, le=70, description="OTC: no charging above this.")
    charge_min_c: int | None = pydantic.Field(None, ge=-30, le=14, description="UTC: no charging below this.")
    discharge_max_c: int | None = pydantic.Field(
        None, ge=20, le=80, description="OTD: no discharging above this."
    )
    discharge_min_c: int | None = pydantic.Field(
        None, ge=-40, le=14, description="UTD: no discharging below this."
    )
    fet_max_c: int | None = pydantic.Field(None, ge=40, le=125, description="OTF: both FETs open above this.")

    def memory(self, pack: BoardSettings) -> Memory:
        memory = self._balancing(pack) | self._fets(pack)
        for pin, kohm in (pack.thermistor_kohm or {}).items():
            if pin not in (pack.thermistors or {}):
                raise refuse("thermistor_kohm", f"{pin} is not in `thermistors`. Give its use there.")
            memory[OPTION_FIELDS[pin]] = THERMISTOR_OPTIONS[kohm]
        for key, scale in PROTECTIONS.items():
            if (value := getattr(self, key)) is None:
                continue
            if why := _why_not(key, value, pack):
                raise refuse(f"chip_settings.{key}", why)
            per_unit = pack.shunt_mohm or 1 if scale.on_shunt else 1
            if (code := scale.code(value * per_unit)) is None:
                low, high = scale.value(scale.first) / per_unit, scale.value(scale.last) / per_unit
                raise refuse(
                    f"chip_settings.{key}", f"is out of the chip's reach. Choose {low:g} to {high:g}."
                )
            memory[scale.field] = code
            if enabled := sibling(scale.field, "ENABLED"):
                memory[enabled] = 1
            if recovery := sibling(scale.field, "RECOVERY"):
                memory[recovery] = code + (RECOVERY_K if scale.is_floor else -RECOVERY_K)
        return memory

    def _balancing(self, pack: BoardSettings) -> Memory:
        """The chip balances by the same figures as the host would."""
        rules = pack.balancing
        autonomous = rules.strategy == "chip"
        if self.autonomous_balancing not in (None, autonomous):
            raise refuse(
                "chip_settings.autonomous_balancing",
                f'contradicts strategy = "{rules.strategy}". It goes with the `chip` strategy, and no other.',
            )
        if not autonomous:
            return {Field.CB_CHG: 0, Field.CB_RLX: 0, Field.CB_NO_CMD: 0}
        start_mv, stop_mv = min(255, round(rules.start_delta_mv)), min(254, round(rules.stop_delta_mv))
        charging_v = resting_v = rules.start_voltage_v
        if self.autonomous_floor_v is not None:
            if self.autonomous_floor_v < rules.floor_v:
                raise refuse("chip_settings.autonomous_floor_v", f"is under floor_v ({rules.floor_v:g}).")
            if pack.volts.is_stated and self.autonomous_floor_v >= pack.volts.max_v:
                raise refuse("chip_settings.autonomous_floor_v", "is higher than these cells ever get.")
            charging_v = resting_v = self.autonomous_floor_v
        elif pack.chemistry.chemistry == "lfp":
            resting_v = max(LFP_RESTING_FLOOR_V, rules.floor_v)
        return {
            **dict.fromkeys((Field.CB_CHG, Field.CB_RLX, Field.CB_SLEEP), 1),
            Field.CB_MIN_CELL_V_CHARGE: round(charging_v * 1000),
            Field.CB_MIN_CELL_V_RELAX: round(resting_v * 1000),
            **dict.fromkeys((Field.CB_MIN_DELTA_CHARGE, Field.CB_MIN_DELTA_RELAX), start_mv),
            **dict.fromkeys((Field.CB_STOP_DELTA_CHARGE, Field.CB_STOP_DELTA_RELAX), stop_mv),
            Field.CB_MAX_CELLS: min(16, rules.max_cells),
            Field.CB_MIN_CELL_TEMP: math.ceil(rules.cold_pause_temperature_c),
            Field.CB_MAX_CELL_TEMP: math.floor(rules.pause_temperature_c),
            Field.CB_MAX_INTERNAL_TEMP: math.floor(rules.die_pause_temperature_c),
        }


def _why_not(key: str, value: float, pack: BoardSettings) -> str | None:
    """Why a protection would not protect this pack."""
    trip_v, limits = pack.safe_area.trip_v, pack.limits
    low, high = {
        "cell_over_v": (limits.cell_full_v, trip_v[1]),
        "cell_under_v": (trip_v[0], limits.cell_empty_v),
    }.get(key, (value, value))
    if not round(low, 3) <= value <= round(high, 3):
        return f"{value:g} V is wrong for this {pack.chemistry.chemistry} pack. Choose {low:g} to {high:g}."
    if PROTECTIONS[key].on_shunt and pack.shunt_mohm is None:
        return "the chip compares millivolts across the shunt. Set shunt_mohm in [[pack]]."
    use = "fet" if key == "fet_max_c" else "cell"
    if key.endswith("_c") and use not in (pack.thermistors or {}).values():
        return f'needs a thermistor to go by. Name one in [[pack]], as in thermistors = {{ ts1 = "{use}" }}.'
    return None


def board_memory(board: Bq769x2Board) -> Memory:
    """The keys of [[pack]] that the chip holds too."""
    memory: Memory = {Field.VCELL_MODE: mask_of(board.wired)}
    if board.shunt_mohm is not None:
        gain = GAIN_MOHM / board.shunt_mohm
        memory |= {Field.CC_GAIN: gain, Field.CAPACITY_GAIN: gain * CAPACITY_PER_GAIN}
    if board.current_unit_ma is not None:
        memory[Field.USER_AMPS] = CURRENT_UNITS_MA.index(board.current_unit_ma)
    if board.stack_unit_mv is not None:
        memory[Field.USER_VOLTS] = STACK_UNITS_MV.index(board.stack_unit_mv)
    if board.balance_interval_s is not None:
        memory[Field.CB_INTERVAL] = board.balance_interval_s
    if board.thermistors is not None:
        uses = board.thermistors
        memory |= {field: PIN_USES[uses[pin]] if pin in uses else 0 for pin, field in PIN_FIELDS.items()}
    return memory
