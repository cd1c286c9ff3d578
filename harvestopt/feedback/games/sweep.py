"""The rows of a sweep of a game."""

from collections.abc import Mapping
from typing import Any

from harvestopt.analysis.sweeps.records import SweepRequest
from harvestopt.analysis.sweeps.sweeper import PointSweeper
from harvestopt.errors import SolveError
from harvestopt.feedback.games.regimes import solved
from harvestopt.io.output.entry import Entry
from harvestopt.model.players import prices_by_player, with_gains
from harvestopt.model.records import Problem
from harvestopt.model.shocks import ignored
from harvestopt.paths.optimization import summary
from harvestopt.paths.optimization.record import SolutionRecord


def _names(game: Problem) -> list[str]:
    spec = with_gains(game).spec
    return [*spec.variables, *spec.quantities, *prices_by_player(game)]


class GameSweeper(PointSweeper):
    """The equilibrium at each point of a `request`. Each gets its own search, since no player may gain alone at any."""

    def __init__(self, request: SweepRequest) -> None:
        super().__init__(request, _names)
        self._priced = prices_by_player(self.problem)
        self.notices = tuple(ignored(request.spec))

    def entries(self, problem: Problem) -> dict[str, Entry]:
        return super().entries(problem) | summary.entries(with_gains(problem), self._priced)

    def solved(self, problem: Problem) -> tuple[SolutionRecord, Mapping[str, Any], str]:
        result = solved(problem, self.request.settings, self.study.compiled, self._years, self._end)
        if result.kind == "cycle":
            raise SolveError(f"{problem.title}: the stocks settle in a cycle.")
        return result, {}, self.pattern(problem, result)
