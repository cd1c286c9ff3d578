"""The steady state and the path of any regime, whether it is a game or not."""

from collections.abc import Iterator

from harvestopt.checks.findings import SolutionChecks
from harvestopt.diagnosis.failures import explained
from harvestopt.modeling.problem import pose
from harvestopt.modeling.records import Problem
from harvestopt.modeling.shocks import with_means
from harvestopt.optimization import solve
from harvestopt.optimization.cache import Cache
from harvestopt.optimization.record import SolutionRecord
from harvestopt.optimization.study import Study
from harvestopt.solvers.ipopt import Settings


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
        from harvestopt.games import solve as feedback

        return feedback.steady_state(problem) if years is None else feedback.path(problem, years, end)
    study = Study(problem, settings, compiled)
    with explained(study, years, end):
        return solve.steady_state(study) if years is None else solve.path(study, years, end)


def check_strategies(game: Problem, years: int, end: str) -> Iterator[SolutionChecks]:
    """The findings on a feedback equilibrium along its path, and on that under the model's shocks."""
    from harvestopt.dynamics.shocks import Shocks
    from harvestopt.games import refinement
    from harvestopt.games import solve as feedback
    from harvestopt.games.checks import findings_on
    from harvestopt.games.stage import StageGame

    yield feedback.check(feedback.path(game, years, end))
    random = pose(with_means(game.spec), game.regime.name)
    if not Shocks(random).are_certain:
        findings = findings_on(refinement.solve(StageGame(random, random=True)))
        yield SolutionChecks(game.spec.name, game.regime.name, "strategies under shocks", findings)
