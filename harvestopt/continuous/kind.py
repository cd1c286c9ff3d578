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

_BY_YEAR = "State the model with model.next."
_UNSUPPORTED = {
    **dict.fromkeys(
        ("columns", "records", "load_fit", "fit", "advise"), f"Records are fitted to a yearly equation. {_BY_YEAR}"
    ),
    "simulate": "It takes a harvest for each year. For the path of a given policy, fix the controls and use path.",
    "plan": "It sets a quota for each year. Use path for the rates over time, or state the model with model.next.",
    "risk": f"It draws its futures year by year. {_BY_YEAR}",
    "incentives": "Its payments are derived from the yearly conditions. Use compare for each regime's shadow prices.",
    "doctor": "It examines the equations of one year. Use check to test a solution.",
    "certify": "Its proof is for a yearly steady state. Use check, which also looks for a better plan.",
    "period": "It asks for a cycle of whole years. Leave it out, and use path to see whether the best plan cycles.",
    "This": f"It goes from year to year. {_BY_YEAR}",
}
"""What only a yearly model has, with the reason and the remedy."""


@dataclass(frozen=True)
class ContinuousKind(AnalysedKind):
    """A model whose stocks have a rate of change. `AnalysedKind` describes the methods."""

    sweep_options = ("years", "end")

    def require(self, spec: Spec, capability: str) -> None:
        if capability in _UNSUPPORTED:
            raise InputError(
                f"{capability} is not supported for {spec.name}, a model in continuous time. {_UNSUPPORTED[capability]}"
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
