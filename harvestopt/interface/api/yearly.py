"""How a yearly model is described, checked and swept, whether or not its regime is a game."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harvestopt.analysis.protocol import AnalysedKind
from harvestopt.feedback.games.regimes import check_strategies
from harvestopt.model.records import discrete_parts

if TYPE_CHECKING:
    from harvestopt.analysis.checks.analytic import Pair
    from harvestopt.analysis.checks.findings import SolutionChecks
    from harvestopt.analysis.sweeps.records import SweepRequest
    from harvestopt.analysis.sweeps.sweeper import Sweeper
    from harvestopt.model.records import Expr, Problem, Regime, Spec
    from harvestopt.numerics.solvers.ipopt import Settings
    from harvestopt.paths.optimization.record import SolutionRecord


@dataclass(frozen=True)
class YearlyKind(AnalysedKind):
    """A model in discrete time, with one decision a year."""

    sweep_options = ("years", "end")

    def require(self, spec: Spec, capability: str) -> None:
        """A yearly model has every capability, so nothing is refused."""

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
        if result.evidence.problem.discrete:
            return result.evidence.checks()
        from harvestopt.analysis.checks.yearly import check_yearly

        return check_yearly(result)

    def pairs(self, result: SolutionRecord) -> list[Pair]:
        from harvestopt.analysis.checks.analytic import yearly_pairs

        if result.evidence.problem.regime.is_feedback_game or result.evidence.problem.discrete:
            return []
        return yearly_pairs(result)

    def sweeper(self, request: SweepRequest, sample: Any) -> Sweeper:
        from harvestopt.analysis.sweeps.paths.sweeper import PathSweeper
        from harvestopt.analysis.sweeps.steady.sweeper import SteadySweeper
        from harvestopt.feedback.games.sweep import GameSweeper

        if discrete_parts(request.spec, request.spec.regimes[request.regime]):
            from harvestopt.feedback.discrete.solve import DiscreteSweeper

            return DiscreteSweeper(request)
        if request.spec.regimes[request.regime].players:
            return GameSweeper(request)
        if "years" in request.options:
            return PathSweeper(request)
        return SteadySweeper(request, sample)


def check_feedback(problems: list[Problem], settings: Settings, years: int, end: str) -> Iterator[SolutionChecks]:
    """Check the strategies of each feedback game, and then each other regime that has chance or options."""
    for problem in problems:
        if problem.regime.is_feedback_game and not problem.discrete:
            yield from check_strategies(problem, years, end)
    for problem in problems:
        if problem.discrete:
            from harvestopt.feedback.discrete.solve import checked

            yield from checked(problem, settings, years, end)
        elif problem.spec.shocks and len(problem.regime.players) < 2:
            from harvestopt.feedback.policy.result import check_rule

            yield check_rule(problem.spec, settings, problem.regime.name)
