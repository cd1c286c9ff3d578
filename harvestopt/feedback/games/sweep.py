"""The rows of a sweep of a game."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.records import SweepRequest
from harvestopt.analysis.sweeps.rows import pattern_of
from harvestopt.analysis.sweeps.sweeper import Sweeper
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import SolveError
from harvestopt.feedback.games.regimes import solved
from harvestopt.io.output.entry import Entry
from harvestopt.model.checks import check_whole
from harvestopt.model.players import prices_by_player, with_gains
from harvestopt.model.records import MAX_YEARS, Problem
from harvestopt.model.shocks import ignored
from harvestopt.paths.optimization import summary
from harvestopt.paths.optimization.record import SolutionRecord


class GameSweeper(Sweeper):
    """The equilibrium at each point of a `request`. Each gets its own search, since no player may gain alone at any."""

    def __init__(self, request: SweepRequest) -> None:
        super().__init__(request)
        self._end = self.end()
        self._years = request.options.get("years")
        self._priced = prices_by_player(self.problem)
        self.notices = tuple(ignored(request.spec))
        spec = with_gains(self.problem).spec
        values = (*spec.stocks, *spec.controls, *spec.quantities, *self._priced)
        if self._years is None:
            self.kind = "steady"
            self.columns = ("objective", *values)
        else:
            self._years = check_whole(self._years, 1, MAX_YEARS, "years")
            self.kind = "path"
            self.columns = ("objective", "present_value", *values, *(f"{name}.final" for name in spec.stocks))

    def entries(self, problem: Problem) -> dict[str, Entry]:
        return super().entries(problem) | summary.entries(with_gains(problem), self._priced)

    def solved(self, problem: Problem) -> tuple[SolutionRecord, Mapping[str, Any], str]:
        result = solved(problem, self.request.settings, self.study.compiled, self._years, self._end)
        if result.kind == "cycle":
            raise SolveError(f"{problem.title}: the stocks settle in a cycle.")
        low, high = map(np.asarray, Transition(problem).control_bounds(0 if self._years else None))
        return result, {}, pattern_of(problem, low, high, result.values)
