"""Sweeps of paths. Each point has a search of its own, on models that are compiled once."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.modeling.problem import pose
from harvestopt.modeling.records import Problem
from harvestopt.notices import Notice
from harvestopt.optimization import solve
from harvestopt.optimization.record import SolutionRecord
from harvestopt.optimization.study import Study
from harvestopt.sweeps.layout import YearlyColumns
from harvestopt.sweeps.points import failure
from harvestopt.sweeps.records import Rows, SweepRequest
from harvestopt.sweeps.rows import pattern_of, price_range


class PointwiseSweeper:
    """A sweeper whose chunk is one point."""

    chunk, sample = 1, None
    notices: tuple[Notice, ...] = ()
    columns: tuple[str, ...]

    def __init__(self, request: SweepRequest) -> None:
        self.request = request

    def solved(self, problem: Problem) -> tuple[SolutionRecord, Mapping[str, Any], str]:
        """The result, its figures by column, and its pattern."""
        raise NotImplementedError

    def rows(self, number: int) -> Rows:
        points = self.request.design.points(np.array([number]))
        try:
            result, figures, pattern = self.solved(self.request.posed(points[0]))
        except (InputError, SolveError) as error:
            notice = failure(error)
            return Rows(points, [notice.code], np.full((1, len(self.columns)), np.nan), [""], [(notice,)])
        figures = {"objective": result.objective, "present_value": result.present_value, **figures}
        numbers = np.array([[figures.get(name) for name in self.columns]], dtype=float)
        loose = [price_range(name, *ends[0]) for name, ends in result.ranges.items() if ends[0, 0] < ends[0, 1]]
        return Rows(points, ["optimal"], numbers, [pattern], [(*result.notices, *loose)])


class PathSweeper(PointwiseSweeper, YearlyColumns):
    kind = "path"

    def __init__(self, request: SweepRequest) -> None:
        super().__init__(request)
        self.compiled, self.end = dict[Any, Any](), request.options.get("end") or "infinite"
        problem = pose(request.spec, request.regime)
        self.years, spec = Study(problem, request.settings).check_years(request.options.get("years")), problem.spec
        if self.end not in solve.ENDS:
            raise InputError(unknown("end", self.end, solve.ENDS))
        prices = [*(stock.price for stock in spec.stocks.values()), *(rule.price for rule in problem.rules)]
        final = [f"{name}.final" for name in spec.stocks]
        self.columns = ("objective", "present_value", *spec.stocks, *spec.controls, *spec.quantities, *prices, *final)

    def solved(self, problem: Problem) -> tuple[SolutionRecord, Mapping[str, Any], str]:
        study = Study(problem, self.request.settings, self.compiled)
        result = solve.path(study, self.years, self.end)
        figures = dict(result.final_prices) | {name: row[0] for name, row in {**result.values, **result.prices}.items()}
        figures |= {f"{name}.final": stock for name, stock in result.final_stocks.items()}
        low, high = (bound[study.transition.n :] for bound in study.transition.bounds(0))
        return result, figures, pattern_of(problem, low, high, result.values)
