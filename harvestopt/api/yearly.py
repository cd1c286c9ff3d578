"""The yearly model's side of the model protocol. Each method only delegates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harvestopt.modeling.protocol import ModelKind

if TYPE_CHECKING:
    from harvestopt.checks.analytic import Pair
    from harvestopt.checks.findings import SolutionChecks
    from harvestopt.modeling.records import Expr, Regime, Spec
    from harvestopt.optimization.record import SolutionRecord
    from harvestopt.sweeps.records import Sweeper, SweepRequest


@dataclass(frozen=True)
class YearlyKind(ModelKind):
    """A model in discrete time, with one decision a year."""

    sweep_options = ("years", "end")

    def require(self, spec: Spec, capability: str) -> None:
        """It has every capability."""

    def states(self, spec: Spec) -> list[str]:
        return list(spec.stocks)

    def equations(self, spec: Spec) -> dict[str, dict[str, Expr | None]]:
        return {
            "Next year's stocks": {f"{name}'": stock.next for name, stock in spec.stocks.items()},
            "Quantities": {name: quantity.symbol.expr for name, quantity in spec.quantities.items()},
        }

    def gain(self, regime: Regime) -> Expr:
        return regime.maximize

    def description(self, spec: Spec) -> dict[str, Any]:
        return {}

    def check(self, result: SolutionRecord) -> SolutionChecks:
        from harvestopt.checks.yearly import check_yearly

        return check_yearly(result)

    def pairs(self, result: SolutionRecord) -> list[Pair]:
        from harvestopt.checks.analytic import yearly_pairs

        return yearly_pairs(result)

    def sweeper(self, request: SweepRequest, sample: Any) -> Sweeper:
        from harvestopt.sweeps.sweeper import yearly_sweeper

        return yearly_sweeper(request, sample)
