"""The rows of a sweep: steady states chunk by chunk, and the base of those that go point by point."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.continuation import extend_branches, fill_gaps
from harvestopt.analysis.sweeps.layout import YearlyColumns
from harvestopt.analysis.sweeps.multistart import SampledOptima, multistart
from harvestopt.analysis.sweeps.parametric import ParametricProgram
from harvestopt.analysis.sweeps.paths import PathSweeper
from harvestopt.analysis.sweeps.points import PointSet
from harvestopt.analysis.sweeps.records import Rows, Sweeper, SweepRequest, failure
from harvestopt.analysis.sweeps.rows import patterns, price_range, steady_columns
from harvestopt.analysis.sweeps.switches import switches
from harvestopt.errors import InputError, SolveError
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.summary import caveats

_ANCHORS = 16
"""Each line starts from the sample's optima at this many steps along the varied range."""


def yearly_sweeper(request: SweepRequest, sample: SampledOptima | None) -> Sweeper:
    if request.options.get("years") is not None:
        return PathSweeper(request)
    if request.options.get("end") is not None:
        raise InputError("end is for a sweep of paths. Give years too, or leave it out.")
    return SteadySweeper(request, sample)


class SteadySweeper(YearlyColumns):
    kind = "steady"

    def __init__(self, request: SweepRequest, sample: SampledOptima | None) -> None:
        self.request, self.program, self._sample = request, ParametricProgram(request), sample
        self.chunk = int(np.clip(6e5 // len(self.program.instance.order) ** 2, 16, 5000))

    @property
    def sample(self) -> SampledOptima:
        self._sample = self._sample or multistart(self.program)
        return self._sample

    @property
    def notices(self) -> tuple[Notice, ...]:
        return (*caveats(self.program.base.problem), *self.sample.notices)

    @cached_property
    def _ranged(self) -> list[str]:
        """The prices that multistart found not to be unique. They get columns for their ranges."""
        best = self.sample.optima[self.sample.optima.chosen]
        ranges = steady_columns(self.program, self.sample.points, best).ranges if len(best) else {}
        return [name for name, ends in ranges.items() if (ends[:, 0] < ends[:, 1]).any()]

    @property
    def columns(self) -> tuple[str, ...]:
        ends = [f"{name}.{end}" for name in self._ranged for end in ("low", "high")]
        return ("objective", *self.program.instance.names, *self.program.instance.prices, *ends)

    def rows(self, number: int) -> Rows:
        design, first = self.request.design, number * self.chunk
        count, single = min(self.chunk, len(design) - first), len(design.names) == 1
        # One parameter's chunk looks one point ahead, for a switch between it and the next chunk.
        numbers = np.arange(first, min(first + count + single, len(design)))
        points = design.points(numbers)
        lines = numbers // len(design.axes[-1]) if design.grid or single else numbers
        order = np.lexsort((points[:, -1], lines))
        pointset, lines = PointSet(self.program, points[order]), lines[order]
        ends = (np.diff(lines, prepend=-1) != 0) | (np.diff(lines, append=-1) != 0)
        anchors = np.flatnonzero(ends | (np.arange(len(lines)) % max(1, len(design.axes[-1]) // _ANCHORS) == 0))
        pointset.settle(anchors, self.sample.starts(design, pointset.points, anchors))
        fill_gaps(pointset, anchors)
        extend_branches(pointset, anchors)

        table, pattern, notices = self._table(pointset)
        status = ["optimal"] * len(points)
        for at in np.flatnonzero(~pointset.among(pointset.optima.at)).tolist():
            status[at], notices[at] = pointset.failures[at].code, (pointset.failures[at],)
        found = switches(pointset, [pattern[at] for at in pointset.reported.at.tolist()]) if single else ()
        back = np.argsort(order)[:count].tolist()
        status, pattern, notices = [status[i] for i in back], [pattern[i] for i in back], [notices[i] for i in back]
        return Rows(points[:count], status, table[back], pattern, notices, found)

    def _table(self, pointset: PointSet) -> tuple[Array, list[str], list[tuple[Notice, ...]]]:
        best, size = pointset.reported, len(pointset.points)
        table, pattern = np.full((size, len(self.columns)), np.nan), [""] * size
        notices = [pointset.notices.get(at, ()) for at in range(size)]
        if not len(best):
            return table, pattern, notices
        columns, ranges, by_row = steady_columns(self.program, pointset.points, best)
        table[best.at] = np.column_stack([*columns.values(), *(ranges[name] for name in self._ranged)])
        for at, name in zip(best.at.tolist(), patterns(self.program, pointset.points, best), strict=True):
            pattern[at] = name
        for row, more in by_row.items():
            notices[best.at[row]] += tuple(more)
        for name, ends in ranges.items():
            for i in np.flatnonzero(ends[:, 0] < ends[:, 1]) if name not in self._ranged else ():
                notices[best.at[i]] += (price_range(name, *ends[i]),)
        return table, pattern, notices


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
        own = [notice for notice in result.notices if notice.code not in [each.code for each in self.notices]]
        loose = [price_range(name, *ends[0]) for name, ends in result.ranges.items() if ends[0, 0] < ends[0, 1]]
        return Rows(points, ["optimal"], numbers, [pattern], [(*own, *loose)])
