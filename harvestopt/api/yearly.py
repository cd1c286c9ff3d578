"""The yearly model's side of the model protocol."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harvestopt.modeling.problem import pose
from harvestopt.modeling.protocol import ModelKind

if TYPE_CHECKING:
    from harvestopt.checks.analytic import Pair
    from harvestopt.checks.findings import SolutionChecks
    from harvestopt.checks.result import Checks
    from harvestopt.modeling.records import Expr, Regime, Spec
    from harvestopt.optimization.cache import Cache
    from harvestopt.optimization.record import SolutionRecord
    from harvestopt.solvers.ipopt import Settings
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
        if result.evidence.problem.regime.is_feedback_game:
            from harvestopt.games.solve import check

            return check(result)
        from harvestopt.checks.yearly import check_yearly

        return check_yearly(result)

    def pairs(self, result: SolutionRecord) -> list[Pair]:
        from harvestopt.checks.analytic import yearly_pairs

        return [] if result.evidence.problem.regime.is_feedback_game else yearly_pairs(result)

    def sweeper(self, request: SweepRequest, sample: Any) -> Sweeper:
        from harvestopt.games.sweep import GameSweeper
        from harvestopt.sweeps.sweeper import yearly_sweeper

        if request.spec.regimes[request.regime].players:
            return GameSweeper(request)
        return yearly_sweeper(request, sample)


def check_model(
    spec: Spec, settings: Settings, compiled: Cache | None, regimes: Sequence[str], years: int, end: str
) -> Checks:
    """See `Model.check`. The findings on rules and on feedback strategies come last."""
    from harvestopt.checks.yearly import check_regimes
    from harvestopt.games.regimes import check_strategies
    from harvestopt.optimization.study import Study

    problems = [pose(spec, name) for name in regimes or spec.regimes] or [pose(spec)]
    studies = [Study(problem, settings, compiled) for problem in problems if not problem.regime.is_feedback_game]
    more = [
        each
        for problem in problems
        if problem.regime.is_feedback_game
        for each in check_strategies(problem, years, end)
    ]
    if spec.shocks:
        from harvestopt.stochastic.result import check_rule

        more += [
            check_rule(spec, settings, problem.regime.name) for problem in problems if len(problem.regime.players) < 2
        ]
    return check_regimes(studies, years, end, more)
