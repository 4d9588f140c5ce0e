"""The daemon's own controller, run over a log."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from bmsd.balancing.reasons import Reason
from bmsd.battery.alarms import Alarm
from bmsd.battery.estimation import Estimate
from bmsd.controller import Controller, Decision
from bmsd.settings.pack import Pack
from bmsd_drivers import Capabilities

from .bleeding import Convergence, Readings
from .crosscheck import CrossCheck
from .logs import LogRow

GAP_S = 900.0  # after a longer silence, nothing is assumed of the time between
SURE_PCT = 5.0  # an export's first state of charge is taken over if its sigma is under this
_CELL_COLUMNS = ("soc_pct", "surplus_mah", "would_bleed", "would_bleed_mah")


@dataclass(slots=True)
class Raised:
    """An alarm that the daemon would have had."""

    alarm: Alarm  # as first raised
    line: int
    samples: int = 0


class _CellColumns:
    """A figure for each cell, as CSV. Formatting is slow, so the text is kept while the figures stand."""

    def __init__(self, cells: int, scale: float, decimals: int) -> None:
        self._scale = scale
        self._template = ",".join([f"%.{decimals}f"] * cells)
        self._unknown = "," * (cells - 1)
        self._values: tuple[float, ...] = ()
        self._text = ""

    def text(self, values: Sequence[float]) -> str:
        if not values:
            return self._unknown
        if (values := tuple(values)) != self._values:
            self._values = values
            self._text = self._template % tuple([self._scale * value for value in values])
        return self._text


class Replay:
    """Takes a log's rows one by one, and keeps what the summary needs: nothing that grows with the log."""

    def __init__(self, pack: Pack, *, has_current: bool, initial_soc: float | None = None) -> None:
        self.pack, self.has_current = pack, has_current
        capabilities = Capabilities(pack.cells, lease_s=30, measures_current=has_current)
        self.controller = Controller(pack, capabilities, dry_run=True, initial_soc=initial_soc, steers=False)
        self.samples = self.rejected = self.gaps = 0
        self.span_s = self.charged_ah = self.discharged_ah = 0.0
        self.first: tuple[LogRow, Estimate] | None = None  # of the samples that gave a state of charge
        self.last: tuple[LogRow, Estimate] | None = None
        self.budgets_mah: Sequence[float] | None = None
        self.bleeding: list[int] = []  # the indexes of the cells that would bleed from this sample on
        self.bled_mah = [0.0] * pack.cells
        self.withheld_s: dict[Reason, float] = defaultdict(float)  # why the fullest cell was not bled
        self.alarms: dict[str, Raised] = {}
        self.swing_ah = 0.0  # the most charge that went one way, less what came back meanwhile
        self.readings = Readings(pack)
        self.convergence = Convergence(pack)
        self.starts_as_exported = False  # from the daemon's state of charge, which knew the pack's past
        self._is_guessed = initial_soc is not None
        self.crosscheck = CrossCheck(pack)
        self._rise_ah = self._fall_ah = 0.0
        self._before: LogRow | None = None
        self._allowed_mah: Sequence[float] = ()
        self._soc_columns = _CellColumns(pack.cells, scale=100, decimals=3)
        self._surplus_columns = _CellColumns(pack.cells, scale=1000, decimals=1)
        self._bled_columns = _CellColumns(pack.cells, scale=1, decimals=1)

    def step(self, row: LogRow) -> Estimate | None:
        """The estimate after this row; None where the row gives none."""
        step_s = self._pass_time(row)
        if not (self.samples or self._is_guessed):
            self._start_as_exported(row)
        self.convergence.add(row)
        # The controller is told of the bleeding that the log tells of, and not of its own.
        decision = self.controller.step(row.time_s, self.readings.of(row))
        self.crosscheck.add(row, step_s, self.gaps)
        self.samples += 1
        if decision.estimate is None:
            self.rejected += 1
        for alarm in decision.alarms:
            if alarm.name != "bleeding_unasked":  # the daemon that wrote the log did ask for it
                self.alarms.setdefault(alarm.name, Raised(alarm, row.line)).samples += 1
        self.bleeding = []
        estimate = decision.estimate
        if estimate is None or estimate.soc is None:
            return None
        self.last = row, estimate
        self.first = self.first or self.last
        if self.pack.cells > 1 and estimate.surplus_ah:
            self._follow_balancer(decision, estimate.surplus_ah, step_s)
        return estimate

    def _start_as_exported(self, row: LogRow) -> None:
        told = row.exported
        if told is None or told.soc_pct is None or told.soc_sigma_pct is None:
            return
        if 0 <= told.soc_pct <= 100 and told.soc_sigma_pct < SURE_PCT:
            self.controller.set_soc(told.soc_pct / 100)
            self.starts_as_exported = True

    def _follow_balancer(self, decision: Decision, surplus_ah: Sequence[float], step_s: float) -> None:
        """No surplus shrinks in a log, so the balancer would ask for ever. A cell gives its own once."""
        self.budgets_mah = decision.budgets_mah
        would_bleed = Reason.DRY_RUN
        if would_bleed in decision.reasons:
            self._allowed_mah = decision.budgets_mah or [1000 * each for each in surplus_ah]
            chosen = [i for i, reason in enumerate(decision.reasons) if reason is would_bleed]
            self.bleeding = [i for i in chosen if self.bled_mah[i] < self._allowed_mah[i]]
        else:
            self.withheld_s[decision.reasons[surplus_ah.index(max(surplus_ah))]] += step_s

    def _pass_time(self, row: LogRow) -> float:
        before, self._before = self._before or row, row
        step_s = row.time_s - before.time_s
        self.span_s += step_s
        if step_s > GAP_S:
            self.gaps += 1
            return 0.0
        for i in self.bleeding:
            mah = (before.cells_v[i] or 0) / self.pack.balancing.bleed_resistance_ohm * step_s / 3.6
            self.bled_mah[i] = min(self.bled_mah[i] + mah, self._allowed_mah[i])
        charge_ah = (row.current_a or 0) * step_s / 3600
        self.charged_ah += max(charge_ah, 0)
        self.discharged_ah -= min(charge_ah, 0)
        if abs(row.current_a or 0) > self.pack.balancing.quiet_current_a:  # less may be the sensor's offset
            self._rise_ah = max(self._rise_ah + charge_ah, 0)
            self._fall_ah = max(self._fall_ah - charge_ah, 0)
            self.swing_ah = max(self.swing_ah, self._rise_ah, self._fall_ah)
        return step_s

    def csv_header(self) -> str:
        cells = (f"cell_{n}_{name}" for name in _CELL_COLUMNS for n in range(1, self.pack.cells + 1))
        return ",".join(("time_s", "soc_pct", "soc_sigma_pct", *cells)) + "\n"

    def csv_line(self, row: LogRow, estimate: Estimate | None) -> str:
        """For the row just taken. What is unknown is empty."""
        estimate = estimate or Estimate()
        switches = ["0"] * self.pack.cells
        for i in self.bleeding:
            switches[i] = "1"
        fields = [
            f"{row.time_s:.4f}".rstrip("0").rstrip("."),
            "" if estimate.soc is None else f"{100 * estimate.soc:.3f}",
            "" if estimate.soc_sigma is None else f"{100 * estimate.soc_sigma:.3f}",
            self._soc_columns.text(estimate.cells_soc),
            self._surplus_columns.text(estimate.surplus_ah),
            *switches,
            self._bled_columns.text(self.bled_mah),
        ]
        return ",".join(fields) + "\n"


def offsets_mah(estimate: Estimate) -> list[float]:
    """How much more charge each cell holds than the median cell."""
    middle = median(estimate.surplus_ah) if estimate.surplus_ah else 0
    return [1000 * (surplus - middle) for surplus in estimate.surplus_ah]


def cells_off(estimate: Estimate, capacity_ah: float) -> dict[int, float]:
    """By index, the offsets in mAh that are beyond both their uncertainty and 1 % of the capacity."""
    return {
        i: mah
        for i, mah in enumerate(offsets_mah(estimate))
        if abs(mah) > 1000 * max(estimate.surplus_sigma_ah[i], capacity_ah / 100)
    }
