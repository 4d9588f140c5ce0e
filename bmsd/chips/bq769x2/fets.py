"""The keys of [pack.chip_settings] that say how a BQ769x2 drives its FETs."""

import math
from typing import Literal

import pydantic

from bmsd.settings.base import Model, refuse
from bmsd_drivers.bq769x2.registers import (
    FET_PIN_FROM_REG1,
    FET_PIN_HIGH_WHEN_ON,
    FET_PIN_USE,
    OPTION_FIELDS,
    PIN_FIELDS,
    Field,
    Memory,
)

from .board import BoardSettings

__all__ = ["FetSettings"]

LONGEST_PREDISCHARGE_MS = 2550
# OCD Recovery Threshold. An open FET passes nothing, so one under zero is met by waiting. It is several
# counts under, for the offset on a small shunt.
RECOVERY_MA = {"timed": -500, "charger": 200}


class FetSettings(Model):
    """A key that is left out stays as the chip has it."""

    fets_enabled: bool | None = pydantic.Field(
        None, description="Let the chip drive its FETs, also in SLEEP. TI ships it with them off."
    )
    fet_side: Literal["high", "low"] | None = pydantic.Field(
        None, description="`low` makes the DCHG and DDSG pins drive the FETs, high for on."
    )
    fet_pin_supply: Literal["reg1", "reg18"] = pydantic.Field(
        "reg1", description="The supply for the DCHG and DDSG pins. REG18 gives 1.8 V and almost no current."
    )
    parallel_fets: bool | None = pydantic.Field(
        None, description="The charger and the load have separate paths, each with its own FET."
    )
    predischarge: bool | None = pydantic.Field(
        None, description="Charge the load's capacitors through the PDSG FET before the discharge FET closes."
    )
    predischarge_timeout_ms: int | None = pydantic.Field(
        None,
        ge=0,
        le=LONGEST_PREDISCHARGE_MS,
        description="Predischarge ends after this time; 0 turns the timeout off. "
        "If left out, `predischarge` sets 2550.",
    )
    predischarge_stop_mv: int | None = pydantic.Field(
        None,
        ge=0,
        le=2550,
        description="Predischarge also ends once the load is this close to the pack voltage; 0 turns that "
        "off.",
    )
    overload_recovery: Literal["timed", "charger"] | None = pydantic.Field(
        None,
        description="What turns the output on again after a discharge over-current (OCD). "
        "As shipped, the chip waits for a charger.",
    )
    recovery_delay_s: int | None = pydantic.Field(
        None,
        ge=1,
        le=255,
        description="How long each protection, except short circuit (SCD), waits before it recovers.",
    )

    def _fets(self, pack: BoardSettings) -> Memory:
        memory = self._low_side(pack) | self._predischarge()
        if self.fets_enabled is not None:
            memory[Field.FET_EN] = int(self.fets_enabled)
        if self.fets_enabled:
            memory[Field.SLEEPCHG] = 1  # or a pack above 20 V could not be charged once the chip slept
        if self.parallel_fets is not None:
            memory[Field.SFET] = int(not self.parallel_fets)
        if self.overload_recovery is not None:
            memory[Field.OCD_RECOVERY] = RECOVERY_MA[self.overload_recovery]
        if self.recovery_delay_s is not None:
            memory[Field.RECOVERY_TIME] = self.recovery_delay_s
        return memory

    def _low_side(self, pack: BoardSettings) -> Memory:
        if self.fet_side != "low":
            return {}
        if pack.balancing.charge_fet_gate:
            raise refuse(
                "balancing.charge_fet_gate", "TI advises against it with low-side FETs. Use gpio_gate."
            )
        options = FET_PIN_HIGH_WHEN_ON
        if self.fet_pin_supply == "reg1":
            options |= FET_PIN_FROM_REG1
        memory: Memory = {}
        for pin in ("dchg", "ddsg"):
            if pin in (pack.thermistors or {}):
                raise refuse("thermistors", f'{pin} drives a FET when fet_side = "low". Choose another pin.')
            memory |= {PIN_FIELDS[pin]: FET_PIN_USE, OPTION_FIELDS[pin]: options}
        return memory

    def _predischarge(self) -> Memory:
        timeout_ms, stop_mv = self.predischarge_timeout_ms, self.predischarge_stop_mv
        if self.predischarge and timeout_ms is None:
            timeout_ms = LONGEST_PREDISCHARGE_MS  # TI's default is too short for an inverter
        if self.predischarge and self.fet_side == "low":
            if stop_mv:
                why = "the chip cannot see the load's voltage behind low-side FETs. Leave it out."
                raise refuse("chip_settings.predischarge_stop_mv", why)
            stop_mv = 0
        if timeout_ms == 0 and stop_mv == 0:
            raise refuse(
                "chip_settings.predischarge_timeout_ms", "nothing would end the predischarge. Raise it."
            )
        memory: Memory = {}
        if self.predischarge is not None:
            memory[Field.PDSG_EN] = int(self.predischarge)
        if timeout_ms is not None:
            memory[Field.PREDISCHARGE_TIMEOUT] = math.ceil(timeout_ms / 10)
        if stop_mv is not None:
            memory[Field.PREDISCHARGE_STOP_DELTA] = math.ceil(stop_mv / 10)
        return memory
