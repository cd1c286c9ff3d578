"""What computes the rows of a sweep, chunk by chunk."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.records import Chunk, SweepRequest, failure
from harvestopt.analysis.sweeps.rows import SweepRow, pattern_of, price_range
from harvestopt.analysis.sweeps.studies import Studies
from harvestopt.dynamics.transition import transition_of
from harvestopt.errors import InputError, SolveError
from harvestopt.io.output.entry import Entry
from harvestopt.model.checks import check_whole
from harvestopt.model.discrete import hidden_names
from harvestopt.model.expressions import text
from harvestopt.model.records import MAX_YEARS, Expr, Problem
from harvestopt.notices import Notice
from harvestopt.paths.optimization import summary
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import check_end


class Sweeper:
    """The rows of a `request`. A chunk's rows depend on the request and the chunk's number alone.

    A subclass that solves each point by itself defines `solved`. One that solves many at once defines `rows`. The
    defaults describe a yearly model.
    """

    kind: str
    """The kind of the result at each point."""
    columns: tuple[str, ...]
    """`objective`, and then the values and the shadow prices."""
    chunk = 1
    """Chunk i holds the points from i·chunk on."""
    sample: Any = None
    """The work that all chunks share. It pickles, and another sweeper of the same request can start from it."""
    notices: tuple[Notice, ...] = ()
    """The warnings that concern the whole sweep."""
    legend = "A pattern lists the controls above their lower bound; * marks the upper bound."

    def __init__(self, request: SweepRequest) -> None:
        self.request = request
        self.design = request.design
        self.study = Studies(request)
        self.problem = self.study.posed

    def end(self) -> str:
        """The checked option `end` of a yearly model."""
        options = self.request.options
        if "end" in options and "years" not in options:
            raise InputError("end is for a sweep of paths. Give years too, or leave it out.")
        return check_end(options.get("end") or "infinite")

    def entries(self, problem: Problem) -> dict[str, Entry]:
        """What the columns stand for, where the model of the `problem` declares it."""
        known = summary.entries(problem, {record.price: record.name for record in problem.spec.priced})
        unit = summary.gain_unit(problem)
        if self.kind != "steady":
            unit = unit.removesuffix("/year")
        return known | {"objective": Entry("quantity", unit)}

    def inputs(self, problem: Problem) -> dict[str, Any]:
        """The equations of the `problem`, as JSON data."""
        initial = {name: stated(stock.initial) for name, stock in problem.spec.stocks.items()}
        return summary.inputs(problem) | {"initial": initial}

    def solved(self, problem: Problem) -> tuple[SolutionRecord, Mapping[str, Any], str]:
        """The result of one point's `problem`, any figures by column that it lacks, and its pattern."""
        raise NotImplementedError

    def rows(self, number: int) -> Chunk:
        """The chunk with this `number`."""
        try:
            result, figures, pattern = self.solved(self.study.problem(self.design.point(number)))
        except (InputError, SolveError) as error:
            return self.chunk_of(number, [SweepRow.failed(failure(error))])
        return self.chunk_of(number, [SweepRow.of(result, pattern, figures)])

    def chunk_of(self, start: int, rows: Sequence[SweepRow]) -> Chunk:
        """The `rows` of the points from `start` on, as a chunk. They repeat no notice of the whole sweep."""
        known = {notice.code for notice in self.notices}
        notices = []
        for row in rows:
            own = [notice for notice in row.notices if notice.code not in known]
            notices.append((*own, *(price_range(name, *ends) for name, ends in row.ranges.items())))
        numbers = np.array([[row.figures.get(name) for name in self.columns] for row in rows], dtype=float) + 0.0
        return Chunk(start, [row.status for row in rows], numbers, [row.pattern for row in rows], notices, [])


class PointSweeper(Sweeper):
    """The sweeper of a yearly model that solves each point of a `request` by itself, as a long run or as a path.

    `names` gives the values and the prices of a problem's results.
    """

    def __init__(self, request: SweepRequest, names: Callable[[Problem], Sequence[str]]) -> None:
        super().__init__(request)
        self._end = self.end()
        self._years = request.options.get("years")
        values = names(self.problem)
        if self._years is None:
            self.kind = "steady"
            self.columns = ("objective", *values)
        else:
            self._years = self.checked_years(self._years)
            self.kind = "path"
            finals = (f"{name}.final" for name in self.problem.spec.stocks)
            self.columns = ("objective", "present_value", *values, *finals)

    def checked_years(self, years: Any) -> float:
        """The length of the paths, if these `years` are one that this kind of model takes."""
        return check_whole(years, 1, MAX_YEARS, "years")

    def pattern(self, problem: Problem, result: SolutionRecord) -> str:
        """The pattern of the `result` of one point's `problem`."""
        low, high = map(np.asarray, transition_of(problem).control_bounds(0 if self._years else None))
        return pattern_of(problem, low, high, result.values)


def reported_names(problem: Problem) -> list[str]:
    """The values and the prices in the results of a `problem` with one decision maker."""
    spec = problem.spec
    hidden = hidden_names(spec)
    prices = (record.price for record in problem.priced)
    return [name for name in (*spec.variables, *spec.quantities, *prices) if name not in hidden]


def stated(value: Expr) -> Any:
    """A `value` of the model as JSON data. A formula stays a formula, since its number may differ between points."""
    return value if isinstance(value, float | int | tuple) else text(value)
