"""Balance by charge: bleed from each cell what it would otherwise reach full too early by."""

from bmsd.battery.estimator import Estimate
from bmsd.battery.sample import Sample

from ..reasons import Reason
from .base import Plan, Strategy


class Soc(Strategy):
    by_charge = True

    def plan(self, sample: Sample, estimate: Estimate) -> Plan:
        if not estimate.surplus_ah:
            return self.idle(Reason.UNCERTAIN, "the cells' charge is not known yet")
        pairs = zip(estimate.surplus_ah, estimate.surplus_sigma_ah, strict=True)
        budgets = [max(0.0, 1000 * (surplus - sigma)) for surplus, sigma in pairs]
        return Plan(budgets, [Reason.BALANCED] * len(budgets), "by charge", budgets_mah=budgets)
