"""`soc`: bleed from each cell the charge by which it would reach full before the neediest one.

The estimator's surpluses fall by what the chip confirms having bled, and are kept across a restart, so
they are the ledger: a budget is the part of a surplus that exceeds its uncertainty.
"""

from typing import Any

from bmsd.battery.estimator import Estimate
from bmsd.battery.sample import Sample
from bmsd.settings.pack import Pack

from ..reasons import Reason
from .base import Plan, Strategy
from .levels import held_from, is_discharging, numbers_of

MARGIN = 1.0  # sigmas. Bleeding one cell too far would cost as much again from every other cell.
START = 0.0005  # of the capacity: a smaller budget is not begun
LEVEL = 0.005  # a surplus under this is called balanced, and one over it uncertain


class Soc(Strategy):
    by_charge = True
    measure_every_s = 300  # budgets are counted down, not watched

    def __init__(self, pack: Pack) -> None:
        super().__init__(pack)
        self._begun = [False] * pack.cells
        self._plan = self._unknown = self.idle(Reason.UNCERTAIN, "the cells' charge is not known yet")
        self._basis: tuple[object, bool] = (None, False)

    def plan(self, sample: Sample, estimate: Estimate) -> Plan:
        if not estimate.surplus_ah:
            return self._unknown
        waiting = not self.pack.balancing.during_discharge and is_discharging(sample, self.pack)
        if estimate.surplus_ah is not self._basis[0] or waiting != self._basis[1]:
            self._basis = estimate.surplus_ah, waiting
            self._plan = self._budget(estimate, waiting)
        return self._plan

    def _budget(self, estimate: Estimate, waiting: bool) -> Plan:
        start_ah, level_ah = START * self.pack.capacity_ah, LEVEL * self.pack.capacity_ah
        budgets_mah, reasons = [], []
        for surplus, sigma, begun in zip(
            estimate.surplus_ah, estimate.surplus_sigma_ah, self._begun, strict=True
        ):
            sure_ah = surplus - MARGIN * sigma
            if sure_ah > (0 if begun else start_ah):
                budgets_mah.append(1000 * sure_ah)
                reasons.append(Reason.DISCHARGING)
            else:
                budgets_mah.append(0.0)
                reasons.append(
                    Reason.UNCERTAIN if surplus > level_ah or sigma > 2 * level_ah else Reason.BALANCED
                )
        reasons[estimate.surplus_ah.index(0)] = Reason.LOWEST
        self._begun = [budget > 0 for budget in budgets_mah]
        if count := sum(self._begun):
            summary = f"{count} cell{'s' * (count > 1)} with a surplus"
            summary += ", to be bled once the discharge ends" * waiting
        elif Reason.UNCERTAIN in reasons:
            summary = "no surplus is certain yet; a full charge would tell more"
        else:
            summary = "all cells would reach full together"
        # All cells bleed at about the same current, so charge stands for time.
        return Plan(
            [0.0] * len(reasons) if waiting else budgets_mah, reasons, summary, budgets_mah=budgets_mah
        )

    def dump(self) -> dict[str, Any]:
        return {"begun": numbers_of(self._begun)}

    def restore(self, saved: dict[str, Any]) -> None:
        self._begun = held_from(saved["begun"], self.pack)
        self._basis = (None, False)
