"""The steady state and the path of any regime, whether it is a game or not."""

from collections.abc import Iterator

from harvestopt.analysis.checks.findings import SolutionChecks
from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.model.records import Problem
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.study import Study


def solved(
    problem: Problem,
    settings: Settings,
    compiled: Cache | None = None,
    years: int | None = None,
    end: str = "infinite",
) -> SolutionRecord:
    """The path of some `years`, or without them the steady state."""
    if problem.regime.is_feedback_game:
        # It brings SciPy and SymPy, which take longer to import than most problems take to solve.
        from harvestopt.feedback.games import solve as feedback

        return feedback.steady_state(problem) if years is None else feedback.path(problem, years, end)
    study = Study(problem, settings, compiled)
    with explained(study, years, end):
        return solve.steady_state(study) if years is None else solve.path(study, years, end)


def check_strategies(game: Problem, years: int, end: str) -> Iterator[SolutionChecks]:
    """The findings on a feedback equilibrium along its path, and on that under the model's shocks."""
    from harvestopt.dynamics.shocks import Shocks
    from harvestopt.feedback.games import solve as feedback
    from harvestopt.feedback.games.checks import findings_on
    from harvestopt.feedback.games.refinement import equilibrium
    from harvestopt.feedback.games.strategies import stage_game

    yield feedback.check(feedback.path(game, years, end))
    if not Shocks(game).are_certain:
        findings = findings_on(equilibrium(stage_game(game, random=True)))
        yield SolutionChecks(game.spec.name, game.regime.name, "strategies under shocks", findings)
