"""[[pack]]: first what the controller needs to know of any pack, then how a real one is reached."""

import json
import math
import zlib
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from bmsd_drivers import Capabilities, Clock, Driver
from bmsd_drivers.bench import Battery

from .alarms import AlarmSettings, LimitSettings
from .balancing import HOST_IDLE, NEED_GATE, BalancingSettings, StrategyName
from .base import FilePath, Model, matching, refuse
from .charging import ChargingSettings, charging_defaults
from .chemistry import CHEMISTRIES, Chemistry
from .offsets import OffsetSettings
from .profile import Profile, named_profile
from .sensors import SensorSettings
from .sim_log import LogFormat

if TYPE_CHECKING:
    from bmsd_drivers.bus.mock import MockBus

MAX_CELLS = 1024
SIM = "sim"
NAME_PATTERN = r"[A-Za-z0-9][\w-]{0,47}"
MAX_OFFSET_V = 0.05  # for each cell


class Pack(Model):
    """A series string of cells and the rules for it, whatever measures it: a chip, a log or a simulation."""

    cells: int = Field(ge=1, le=MAX_CELLS, description="Cells in series.")
    chemistry: Annotated[Profile, BeforeValidator(named_profile)] = Field(
        description="`lfp`, `nmc`, `nca`, `lco`, or a profile file; see docs/tools/profiles.md."
    )
    capacity_ah: float = Field(ge=0.01, le=100_000, description="The rated capacity of the string.")
    dead_band_a: float | None = Field(
        None,
        ge=0,
        le=100,
        description="A smaller current is treated as the sensor's offset and left out of the totals. "
        "By default C/1000, and at most 0.05 A.",
    )
    # A table that is left out is validated all the same, so that `_with_defaults` fills it.
    balancing: BalancingSettings = Field(default_factory=dict, validate_default=True)
    limits: LimitSettings = Field(default_factory=dict, validate_default=True)
    alarms: AlarmSettings = Field(default_factory=dict, validate_default=True)
    charging: ChargingSettings = Field(default_factory=dict, validate_default=True)

    @property
    def volts(self) -> Chemistry:
        return self.chemistry.volts

    @property
    def calibration(self) -> str:
        """A fingerprint of the settings through which the cells are seen."""
        keys: dict[str, Any] = {
            "chemistry": {"soc": True, "ocv_v": True},
            "inputs": True,
            "shunt_mohm": True,
            "sensors": {"current_scale": True},
        }
        seen_through = self.model_dump_json(include=keys) + self._corrections
        return f"{zlib.crc32(seen_through.encode()):08x}"

    @property
    def _corrections(self) -> str:
        """Empty unless some are set, so that a pack without any keeps the fingerprint that it has stored."""
        return ""

    @property
    def why_never_balanced(self) -> str | None:
        """Such a pack is not refused, since its charger may go higher than the limits ask."""
        full_v, start_v = self.limits.cell_full_v, self.balancing.start_voltage_v
        if self.balancing.strategy != "voltage" or full_v > start_v:
            return None
        return (
            f"a charge to cell_full_v ({full_v:g} V) takes no cell above start_voltage_v ({start_v:g} V), "
            "so `voltage` bleeds nothing. Raise the one or lower the other."
        )

    @property
    def beyond_chip(self) -> Sequence[str]:
        """What the chip cannot measure, protect or bleed in these cells' range."""
        return ()

    @property
    def _monitor(self) -> str:
        return "this chip"

    def why_not(self, strategy: StrategyName, capabilities: Capabilities) -> str | None:
        """Why this pack cannot use a strategy; None when it can."""
        if strategy not in HOST_IDLE and not capabilities.can_bleed:
            return f"{self._monitor} chooses the cells to bleed by itself. Use `chip` or `off`."
        if strategy == "chip" and not capabilities.balances_itself:
            return f"{self._monitor} does not balance by itself. Use `voltage` or `soc`."
        if strategy in NEED_GATE and not self.balancing.has_gate:
            return f"`{strategy}` has to halt the charger. Set charge_fet_gate or gpio_gate."
        if strategy in ("window", "step") and not capabilities.measures_current:
            return f"`{strategy}` has to know when the pack charges. Set sensors.current, or use `voltage`."
        return None

    @classmethod
    def balancing_defaults(cls, pack: Mapping[str, Any]) -> dict[str, Any]:
        """What the chip's usual board suggests. `pack` holds the valid ones of chip, cells and chemistry."""
        return {"bleed_resistance_ohm": 68, "max_cells": 4}

    @field_validator("balancing", "limits", "alarms", "charging", mode="before")
    @classmethod
    def _with_defaults(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, Mapping):
            return given
        profile, capacity_ah = info.data.get("chemistry"), info.data.get("capacity_ah", 1.0)
        volts = profile.volts if profile else CHEMISTRIES["nmc"]  # a bad chemistry is refused anyway
        written = {str(key).lower() for key in given}
        full_v = info.data["limits"].cell_full_v if "limits" in info.data else volts.full_v
        defaults = {
            "balancing": {
                "floor_v": volts.floor_v,
                "start_voltage_v": volts.start_voltage_v,
                "judge_near_top": "start_voltage_v" not in written,
                "quiet_current_a": capacity_ah / 40,
                **cls.balancing_defaults(info.data),
            },
            "limits": {
                "cell_full_v": volts.full_v,
                "cell_empty_v": volts.empty_v,
                "charge_current_a": capacity_ah / 2,
                "discharge_current_a": capacity_ah,
            },
            "alarms": {"cell_max_v": volts.max_v, "cell_min_v": volts.min_v},
            "charging": charging_defaults(volts, full_v, capacity_ah, given),
        }[info.field_name or ""]
        return {**{key: value for key, value in defaults.items() if key not in written}, **given}

    @model_validator(mode="after")
    def _suits_chemistry(self) -> Self:
        volts, limits, alarms, balancing = self.volts, self.limits, self.alarms, self.balancing
        offset_v = round(MAX_OFFSET_V * self.cells, 3)
        lowest_v, highest_full_v, highest_v = volts.min_v, volts.max_v, volts.max_v
        if not volts.is_stated:  # the built-in limits are cautious, and a data sheet may allow more
            lowest_v, highest_full_v, highest_v = volts.min_v - 0.5, volts.max_v + 0.15, volts.max_v + 0.2
        for key, value, low, high in (
            ("balancing.floor_v", balancing.floor_v, volts.empty_v, volts.start_voltage_v),
            ("balancing.start_voltage_v", balancing.start_voltage_v, volts.knee_v, volts.full_v),
            ("limits.cell_empty_v", limits.cell_empty_v, volts.min_v, volts.knee_v),
            ("limits.cell_full_v", limits.cell_full_v, volts.knee_v, highest_full_v),
            ("alarms.cell_min_v", alarms.cell_min_v, lowest_v, limits.cell_empty_v),
            ("alarms.cell_max_v", alarms.cell_max_v, limits.cell_full_v, highest_v),
            ("charging.float_v", self.charging.float_v, volts.floor_v, limits.cell_full_v),
            ("charging.rebulk_v", self.charging.rebulk_v, volts.empty_v, self.charging.float_v),
            ("charging.voltage_offset_v", self.charging.voltage_offset_v, -offset_v, offset_v),
        ):
            if not low <= value <= round(high, 3):
                name = self.chemistry.chemistry
                raise refuse(key, f"{value:g} V is wrong for this {name} pack. Choose {low:g} to {high:g}.")
        if balancing.floor_v > balancing.start_voltage_v:
            raise refuse(
                "balancing.floor_v", f"must not be above start_voltage_v ({balancing.start_voltage_v:g})"
            )
        one_cell_w = math.ceil(1000 * limits.cell_full_v**2 / balancing.bleed_resistance_ohm) / 1000
        if balancing.max_power_w is not None and balancing.max_power_w < one_cell_w:
            raise refuse(
                "balancing.max_power_w", f"is less than one full cell makes. Raise it to {one_cell_w:g}."
            )
        check_strategies(self)
        return self


def check_strategies(pack: Pack) -> None:
    """Refuse a voltage that does not suit the pack: a halt that is never reached protects nothing."""
    rules, floor_v, max_v = pack.balancing, pack.balancing.floor_v, pack.alarms.cell_max_v
    for key, volts, low, high in (
        ("window.threshold_v", rules.window.threshold_v, floor_v, pack.limits.cell_full_v),
        ("step.start_v", rules.step.start_v, floor_v, rules.step.last_v(pack)),
        ("step.full_v", rules.step.full_v, pack.volts.knee_v, round(max_v - 0.02, 4)),
        ("threshold.halt_v", rules.threshold.halt_v, pack.volts.start_voltage_v, max_v),
        ("pulse.halt_v", rules.pulse.halt_v, pack.limits.cell_full_v, max_v),
    ):
        if volts is not None and not low <= volts <= high:
            advice = f"Choose {low:g} to {high:g}."
            raise refuse(f"balancing.{key}", f"{volts:g} V is wrong for this pack. {advice}")
    recovery_v = rules.threshold.halts_at_v(pack) - rules.threshold.recovery_mv / 1000
    if rules.strategy == "threshold" and recovery_v < pack.volts.knee_v:
        why = f"would bleed a cell down to {recovery_v:g} V, where its voltage hardly falls. Lower it."
        raise refuse("balancing.threshold.recovery_mv", why)


class _Address(Model):
    name: Annotated[str, matching(NAME_PATTERN, "may hold letters, digits, _ and -, up to 48")] = Field(
        description="The pack's name in topics: letters, digits, `_` and `-`."
    )
    chip: str = Field(description="The monitor chip; see docs/chips/README.md.")
    bus: Annotated[str, matching(r"sim|/[^\0]+", 'should be a path such as "/dev/i2c-1", or "sim"')] = Field(
        description="A device path, or `sim` for the emulator on a simulated pack."
    )

    @field_validator("bus", mode="before")
    @classmethod
    def _sim_in_any_case(cls, bus: Any) -> Any:
        return SIM if str(bus).lower() == SIM else bus


class PackSettings(Pack, _Address):
    """A pack on a bus. Each chip family subclasses this in `bmsd/chips/`, with its own keys."""

    poll_interval_s: float = Field(1.0, ge=0.05, le=60, description="Time between readings.")
    sim_speed: float = Field(
        1, ge=1, le=10_000, description='With `bus = "sim"`, how many times faster than real time it runs.'
    )
    sim_day: bool = Field(
        False, description='With `bus = "sim"`, follow a day of sun and load; see docs/tools/simulator.md.'
    )
    sim_log: FilePath | None = Field(
        None,
        description='With `bus = "sim"`, a log to play in place of the cells; see docs/tools/playback.md.',
    )
    sim_log_format: LogFormat = Field(default_factory=LogFormat, description="How to read `sim_log`.")
    sensors: SensorSettings = Field(
        default_factory=SensorSettings,
        description="External sensors, in addition to the chip's; see docs/chips/sensors.md.",
    )
    offsets: OffsetSettings = Field(
        default_factory=OffsetSettings, description="Corrections from a meter; see docs/setup/commission.md."
    )

    @model_validator(mode="after")
    def _offsets_fit(self) -> Self:
        self.offsets.check_against(self.cells, self.capacity_ah)
        return self

    @property
    def _corrections(self) -> str:
        return json.dumps(self.offsets.in_effect) if self.offsets.in_effect else ""

    @abstractmethod
    def driver(self, bus: Any = None, clock: Clock | None = None) -> Driver:
        """The driver, unopened: on `bus` if given, else on the configured port."""

    @abstractmethod
    def emulate(self, battery: Battery, clock: Clock) -> "MockBus":
        """A mock bus with the board that these settings describe, wired to `battery`."""

    @property
    def device(self) -> tuple[str, int | None]:
        """The port, and the address on it where it has them. No two packs may share one."""
        return self.bus, None

    def complete_port(self, port: Any) -> Any:
        """The bus that `driver` takes, from the family's real port. A board's external ADC is added to it."""
        return port

    @property
    def driver_rules(self) -> object:
        """What `driver` takes from the shared keys, and `retune` cannot change. A reload reopens the chip."""
        return self.chemistry, self.capacity_ah, self.balancing, self.limits, self.alarms

    def retune(self, driver: Driver) -> None:
        """Hand these settings' limits to a running driver that was built with the same `driver_rules`."""

    def can_become(self, other: "PackSettings") -> bool:
        """Whether a running pack can take those settings between two polls: its board stays the same."""
        keys = {*Pack.model_fields, "poll_interval_s", "sensors", "offsets"} - {"cells"}
        if self.sim_log:
            return self == other
        if self.bus == SIM:  # its cells and resistors are made from these
            keys -= {"chemistry", "capacity_ah"}
            if self.balancing.bleed_resistance_ohm != other.balancing.bleed_resistance_ohm:
                return False
        return self.model_copy(update={key: getattr(other, key) for key in keys}) == other

    def sized_for(self, peak_a: float) -> Self:
        """These settings, for an emulated board that measures so much current; else a ValueError."""
        return self

    def without_writes(self) -> Self:
        """These settings for a dry run: less every opt-in that would change the chip's settings or FETs."""
        return self

    def for_commissioning(self) -> Self:
        """As for a dry run, but with any opt-in without which the chip can neither measure nor bleed."""
        return self.without_writes()

    @property
    def _monitor(self) -> str:
        return f"a {self.chip}"

    def why_not(self, strategy: StrategyName, capabilities: Capabilities) -> str | None:
        """Also by its external sensors and its poll interval."""
        if self.sensors.current:
            capabilities = replace(capabilities, measures_current=True)
        if why := super().why_not(strategy, capabilities):
            return why
        if (
            strategy not in HOST_IDLE
            and capabilities.lease_s
            and self.poll_interval_s > capabilities.lease_s / 2
        ):
            longest_s = capabilities.lease_s / 2
            return f"a bleed would run out between polls. Lower poll_interval_s to {longest_s:.3g}."
        return None

    def check_against_chip(self) -> None:
        """Refuse what the chip cannot do. It runs after every validator, so that the driver can be built."""
        try:
            capabilities = self.driver().capabilities
        except ValueError as error:
            raise refuse("chip", str(error)) from None
        if self.sim_speed != 1 and self.bus != SIM:
            raise refuse("sim_speed", 'a real pack runs in real time. Drop this, or set bus = "sim".')
        if self.sim_day and (self.bus != SIM or self.sim_log):
            raise refuse("sim_day", 'is for simulated cells. Drop this, or set bus = "sim" with no sim_log.')
        self._check_sim_log()
        if self.poll_interval_s < (shortest_s := round(2 * capabilities.bleed_pause_s, 2)):
            why_slow = (
                f"a {self.chip} takes {capabilities.bleed_pause_s:.2g} s to read, and cannot bleed meanwhile"
            )
            raise refuse("poll_interval_s", f"{why_slow}. Raise this to {shortest_s:g} or more.")
        if why := self.why_not(self.balancing.strategy, capabilities):
            raise refuse("balancing.strategy", why)
        if self.balancing.charge_fet_gate and not capabilities.gates_charger:
            raise refuse(
                "balancing.charge_fet_gate", f"bmsd cannot switch a {self.chip}'s FET. Use gpio_gate."
            )
        if self.balancing.charge_fet_gate and self.balancing.gpio_gate:
            raise refuse("balancing.gpio_gate", "there can be one gate only. Drop this or charge_fet_gate.")

    def _check_sim_log(self) -> None:
        if self.sim_log is None:
            if self.sim_log_format.model_fields_set:
                raise refuse("sim_log_format", "describes a log. Name it with sim_log, or drop this.")
            return
        if self.bus != SIM:
            raise refuse("sim_log", 'a real chip reads its own cells. Drop this, or set bus = "sim".')
        if self.balancing.gpio_gate:
            raise refuse("balancing.gpio_gate", "a log must not switch a real charger. Drop this or sim_log.")
        if self.sensors.current or self.sensors.temperatures:
            raise refuse("sensors", "a log brings its own current and temperatures. Drop this or sim_log.")
