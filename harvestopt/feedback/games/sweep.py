"""The rows of a sweep of a game."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.layout import YearlyColumns
from harvestopt.analysis.sweeps.records import SweepRequest
from harvestopt.analysis.sweeps.rows import pattern_of
from harvestopt.analysis.sweeps.sweeper import PointwiseSweeper
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.feedback.games.regimes import solved
from harvestopt.io.output.entry import Entry
from harvestopt.model.checks import check_whole
from harvestopt.model.players import prices_by_player, with_gains
from harvestopt.model.problem import pose
from harvestopt.model.records import MAX_YEARS, Problem
from harvestopt.model.shocks import ignored
from harvestopt.paths.optimization import summary
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import ENDS


class GameSweeper(PointwiseSweeper, YearlyColumns):
    """Each point has a search of its own, since no player may gain alone at any of them."""

    def __init__(self, request: SweepRequest) -> None:
        super().__init__(request)
        game, self.compiled = pose(request.spec, request.regime), Cache()
        self.years, self.end = request.options.get("years"), request.options.get("end") or "infinite"
        if self.years is None and "end" in request.options:
            raise InputError("end is for a sweep of paths. Give years too, or leave it out.")
        if self.end not in ENDS:
            raise InputError(unknown("end", self.end, ENDS))
        self.kind, self.notices, spec = "steady", tuple(ignored(game.spec)), with_gains(game).spec
        self._priced = prices_by_player(game)
        self.columns = ("objective", *spec.stocks, *spec.controls, *spec.quantities, *self._priced)
        if self.years is not None:
            self.kind, self.years = "path", check_whole(self.years, 1, MAX_YEARS, "years")
            self.columns = ("objective", "present_value", *self.columns[1:], *(f"{name}.final" for name in spec.stocks))

    def entries(self, problem: Problem) -> dict[str, Entry]:
        return super().entries(problem) | summary.entries(with_gains(problem), self._priced)

    def solved(self, problem: Problem) -> tuple[SolutionRecord, Mapping[str, Any], str]:
        result = solved(problem, self.request.settings, self.compiled, self.years, self.end)
        if result.kind == "cycle":
            raise SolveError(f"{problem.spec.name}, regime {problem.regime.name}: the stocks settle in a cycle.")
        figures = {name: row[0] for name, row in {**result.values, **result.prices}.items()}
        figures |= {f"{name}.final": stock for name, stock in result.final_stocks.items()}
        low, high = map(np.asarray, Transition(problem).control_bounds(0 if self.years else None))
        return result, figures, pattern_of(problem, low, high, result.values)
