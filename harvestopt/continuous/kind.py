"""How a model in continuous time answers what the rest of the package asks of any kind of model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harvestopt.analysis.protocol import AnalysedKind
from harvestopt.errors import InputError

if TYPE_CHECKING:
    from harvestopt.analysis.checks.analytic import Pair
    from harvestopt.analysis.checks.findings import SolutionChecks
    from harvestopt.analysis.sweeps.records import SweepRequest
    from harvestopt.analysis.sweeps.sweeper import Sweeper
    from harvestopt.model.records import Expr, Regime, Spec
    from harvestopt.paths.optimization.record import SolutionRecord

_BY_RECORDS = "it works with records that are kept by year"
_YEARLY = {
    **dict.fromkeys(("columns", "records", "load_fit", "fit", "advise"), _BY_RECORDS),
    **dict.fromkeys(("simulate", "plan"), "it works with a quota for each year"),
    "risk": "it draws a future year by year",
    "incentives": "its payments are proved on yearly steady states",
    "doctor": "it examines the program of one year",
    "certify": "its proof is for the program of one year",
    "period": "a cycle of whole years is none of continuous time, and a path shows any other",
    "This": "it goes from year to year",
}
"""What only a yearly model has, with the reason."""


@dataclass(frozen=True)
class ContinuousKind(AnalysedKind):
    """A model whose stocks have a rate of change. `AnalysedKind` describes the methods."""

    sweep_options = ("years", "end")

    def require(self, spec: Spec, capability: str) -> None:
        if capability in _YEARLY:
            raise InputError(
                f"{capability} has no meaning for {spec.name}, a model in continuous time: {_YEARLY[capability]}. "
                "Use steady, path or policy, or state the model with model.next."
            )

    def states(self, spec: Spec) -> list[str]:
        return list(spec.stocks)

    def equations(self, spec: Spec) -> dict[str, dict[str, Expr | None]]:
        return {
            "Rates of change": {f"d{name}/dt": stock.next for name, stock in spec.stocks.items()},
            "Quantities": {name: quantity.symbol.expr for name, quantity in spec.quantities.items()},
        }

    def gain(self, regime: Regime) -> Expr:
        return regime.maximize

    def description(self, spec: Spec) -> dict[str, Any]:
        return {}

    def check(self, result: SolutionRecord) -> SolutionChecks:
        from harvestopt.continuous.checks import check_in_time

        return check_in_time(result)

    def pairs(self, result: SolutionRecord) -> list[Pair]:
        from harvestopt.continuous.checks import pairs_in_time

        return pairs_in_time(result)

    def sweeper(self, request: SweepRequest, sample: Any) -> Sweeper:
        from harvestopt.continuous.sweep import TimeSweeper

        return TimeSweeper(request)
