"""The yearly model's side of the model protocol."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harvestopt.analysis.protocol import AnalysedKind
from harvestopt.model.problem import pose

if TYPE_CHECKING:
    from harvestopt.analysis.checks.analytic import Pair
    from harvestopt.analysis.checks.findings import SolutionChecks
    from harvestopt.analysis.checks.result import Checks
    from harvestopt.analysis.sweeps.records import Sweeper, SweepRequest
    from harvestopt.model.records import Expr, Regime, Spec
    from harvestopt.numerics.solvers.ipopt import Settings
    from harvestopt.paths.optimization.cache import Cache
    from harvestopt.paths.optimization.record import SolutionRecord


@dataclass(frozen=True)
class YearlyKind(AnalysedKind):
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
            from harvestopt.feedback.games.solve import check

            return check(result)
        from harvestopt.analysis.checks.yearly import check_yearly

        return check_yearly(result)

    def pairs(self, result: SolutionRecord) -> list[Pair]:
        from harvestopt.analysis.checks.analytic import yearly_pairs

        return [] if result.evidence.problem.regime.is_feedback_game else yearly_pairs(result)

    def sweeper(self, request: SweepRequest, sample: Any) -> Sweeper:
        from harvestopt.analysis.sweeps.sweeper import yearly_sweeper
        from harvestopt.feedback.games.sweep import GameSweeper

        if request.spec.regimes[request.regime].players:
            return GameSweeper(request)
        return yearly_sweeper(request, sample)


def check_model(
    spec: Spec, settings: Settings, compiled: Cache | None, regimes: Sequence[str], years: int, end: str
) -> Checks:
    """See `Model.check`. The findings on rules and on feedback strategies come last."""
    from harvestopt.analysis.checks.yearly import check_regimes
    from harvestopt.feedback.games.regimes import check_strategies
    from harvestopt.paths.optimization.study import Study

    problems = [pose(spec, name) for name in regimes or spec.regimes] or [pose(spec)]
    studies = [Study(problem, settings, compiled) for problem in problems if not problem.regime.is_feedback_game]
    more = [
        each
        for problem in problems
        if problem.regime.is_feedback_game
        for each in check_strategies(problem, years, end)
    ]
    if spec.shocks:
        from harvestopt.feedback.stochastic.result import check_rule

        more += [
            check_rule(spec, settings, problem.regime.name) for problem in problems if len(problem.regime.players) < 2
        ]
    return check_regimes(studies, years, end, more)
