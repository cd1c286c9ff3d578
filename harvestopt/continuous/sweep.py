"""The rows of a sweep in continuous time."""

from collections.abc import Mapping
from typing import Any

from harvestopt.analysis.sweeps.records import SweepRequest
from harvestopt.analysis.sweeps.sweeper import PointSweeper
from harvestopt.continuous.euler import instant
from harvestopt.continuous.solve import check_years, solved
from harvestopt.io.output.entry import Entry
from harvestopt.model.players import alone, prices_by_player, with_gains
from harvestopt.model.records import Problem
from harvestopt.paths.optimization import summary
from harvestopt.paths.optimization.record import SolutionRecord


def _priced(problem: Problem) -> dict[str, str]:
    """The name of each price of a `problem`, with what it prices."""
    return prices_by_player(problem) or {each.price: each.name for each in problem.priced}


def _names(problem: Problem) -> list[str]:
    spec = with_gains(problem).spec
    return [*spec.stocks, *spec.controls, *spec.quantities, *_priced(problem)]


class TimeSweeper(PointSweeper):
    """The steady state or the path at each point of a `request`. Each gets its own search and its own mesh."""

    def __init__(self, request: SweepRequest) -> None:
        super().__init__(request, _names)

    def checked_years(self, years: Any) -> float:
        return check_years(years)

    def entries(self, problem: Problem) -> dict[str, Entry]:
        return super().entries(problem) | summary.entries(with_gains(problem), _priced(problem))

    def solved(self, problem: Problem) -> tuple[SolutionRecord, Mapping[str, Any], str]:
        result = solved(problem, self.request.settings, self.study.compiled, self._years, self._end)
        return result, {}, self.pattern(instant(alone(problem)).problem, result)
