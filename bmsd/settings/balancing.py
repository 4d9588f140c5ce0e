"""[pack.balancing]. A field without a default here gets one from the chemistry or the chip."""

from typing import Literal, Self

from pydantic import Field, model_validator

from .base import Model
from .strategies import PulseSettings, StepSettings, ThresholdSettings, WindowSettings

HostStrategy = Literal["voltage", "soc", "window", "step", "threshold", "pulse"]
StrategyName = Literal[HostStrategy, "chip", "off"]
HOST_IDLE = ("chip", "off")  # the strategies under which the host bleeds nothing
NEED_GATE = ("threshold", "pulse")


class GpioLine(Model):
    chip: str = Field("/dev/gpiochip0", description="The GPIO controller.")
    line: int = Field(ge=0, le=1023, description="The line's offset; on a Pi, its BCM number.")
    active_low: bool = Field(False, description="The line is active when low.")


class BalancingSettings(Model):
    strategy: StrategyName = Field(
        "voltage", description="Which cells to bleed; see docs/balancing/README.md."
    )

    bleed_resistance_ohm: float = Field(
        ge=1, le=100_000, description="The resistance of one cell's whole bleed path: resistors and switch."
    )
    max_cells: int = Field(ge=1, le=512, description="The most cells that bleed at once, in the whole pack.")
    max_power_w: float | None = Field(
        None, gt=0, description="The most power that all bleeding together may dissipate."
    )
    external_fets: bool = Field(
        False,
        description="For a board with external bleed FETs: also keep cells n and n + 2 from bleeding "
        "together.",
    )
    allow_untimed_bleed: bool = Field(
        False,
        description="Allow bleeding on a chip that would keep bleeding for more than 30 s if the host died.",
    )

    floor_v: float = Field(description="Nothing is bled while any cell is below this.")
    start_voltage_v: float = Field(
        description="The `voltage` strategy compares and bleeds only cells above this."
    )
    judge_near_top: bool = Field(
        False,
        description="The `voltage` strategy compares cells only near the top of the charge. "
        "On by default, unless `start_voltage_v` is set.",
    )
    start_delta_mv: float = Field(
        30, ge=2, le=500, description="A cell starts to bleed when it is this far above the lowest."
    )
    stop_delta_mv: float = Field(
        10, ge=1, le=500, description="A cell stops bleeding when it is this close to the lowest."
    )
    settle_s: float = Field(
        60, ge=0, le=86_400, description="How long the pack must be at rest before its voltages are compared."
    )
    quiet_current_a: float = Field(
        gt=0,
        description="The pack counts as at rest under this discharge current, or under twice this charge "
        "current. By default C/40.",
    )
    during_discharge: bool = Field(False, description="Let the `soc` strategy bleed during discharge too.")

    pause_temperature_c: float = Field(50, ge=10, le=65, description="A cell this hot pauses bleeding.")
    resume_temperature_c: float = Field(
        45, ge=5, le=64, description="Bleeding resumes once all cells are this cool."
    )
    die_pause_temperature_c: float = Field(
        65, ge=30, le=105, description="A die or FET this hot pauses bleeding."
    )
    die_resume_temperature_c: float = Field(
        58, ge=25, le=104, description="Bleeding resumes once the die and FETs are this cool."
    )
    cold_pause_temperature_c: float = Field(0, ge=-30, le=20, description="A cell this cold pauses bleeding.")
    cold_resume_temperature_c: float = Field(
        3, ge=-29, le=25, description="Bleeding resumes once all cells are this warm."
    )

    charge_fet_gate: bool = Field(
        False, description="Let `threshold` and `pulse` halt charging with the chip's charge FET."
    )
    gpio_gate: GpioLine | None = Field(
        None,
        description="Let `threshold` and `pulse` halt charging with a GPIO line, in place of "
        "`charge_fet_gate`. The line is active while charging is allowed.",
    )

    window: WindowSettings = Field(
        default_factory=WindowSettings, description="Settings of the `window` strategy."
    )
    step: StepSettings = Field(default_factory=StepSettings, description="Settings of the `step` strategy.")
    threshold: ThresholdSettings = Field(
        default_factory=ThresholdSettings, description="Settings of the `threshold` strategy."
    )
    pulse: PulseSettings = Field(
        default_factory=PulseSettings, description="Settings of the `pulse` strategy."
    )

    @property
    def has_gate(self) -> bool:
        return self.charge_fet_gate or self.gpio_gate is not None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.ascending("stop_delta_mv", "start_delta_mv")
        self.ascending("die_resume_temperature_c", "die_pause_temperature_c")
        self.ascending(
            "cold_pause_temperature_c",
            "cold_resume_temperature_c",
            "resume_temperature_c",
            "pause_temperature_c",
        )
        return self
