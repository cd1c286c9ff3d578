"""The rows of many paths.

A row in full, as `path` gives it, takes longer than solving its plan. So along a run of points with one active set the
figures are read off the whole batch. They count only between two rows in full that they match.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import cast

import numpy as np

from harvestopt.analysis.sweeps.bisection import filled
from harvestopt.analysis.sweeps.paths.finder import Outcome, PathFinder, Solved
from harvestopt.analysis.sweeps.rows import SweepRow, batch_prices, pattern_of
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.kkt.multipliers import Multipliers, line_ranges
from harvestopt.numerics.kkt.system import State
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.summary import values_of

_AGREE = 1e-9
"""How closely the figures of a batch must match those of `path`."""


def first_pattern(optimum: Optimum) -> str:
    """The harvest pattern of an `optimum`'s first year."""
    conditions = optimum.state.conditions
    controls = optimum.instance.controls[0]
    problem = optimum.frame.problem
    return pattern_of(problem, conditions.low[controls], conditions.high[controls], values_of(optimum, 1))


class RowMaker:
    """The rows of the points that a `finder` has solved."""

    def __init__(self, finder: PathFinder) -> None:
        self.finder = finder
        # The last point of one chunk is the first of the next.
        self._in_full = lru_cache(maxsize=4)(self._recorded)

    def rows(self, line: Sequence[Outcome]) -> Iterator[SweepRow]:
        """A row for each point of a `line`."""
        breaks = [i for i, pair in enumerate(pairwise(line), 1) if not _share_a_batch(*pair)]
        for first, last in pairwise([0, *breaks, len(line)]):
            outcome = line[first]
            if isinstance(outcome, Notice):
                yield SweepRow.failed(outcome)
            elif last == first + 1:
                yield self._in_full(outcome)
            else:
                yield from self._of_branch(cast(list[Solved], line[first:last]))

    def _of_branch(self, points: Sequence[Solved]) -> Iterator[SweepRow]:
        state = State.of([each.plan.optimum.state for each in points])
        active = np.hstack([*(side & ~state.idle for side in state.active), state.idle])
        changes = np.flatnonzero(np.diff(active, axis=0).any(axis=1)) + 1
        for first, last in pairwise([0, *changes, len(points)]):
            yield from self._of_run(points[first:last], state[first:last])

    def _recorded(self, solved: Solved) -> SweepRow:
        """The row of a `solved` point just as `path` gives it."""
        finder = self.finder
        result = solve.recorded(finder.study(solved.point), solved.plan, finder.years, finder.end)
        return SweepRow.of(result, first_pattern(solved.plan.optimum), {})

    def _of_run(self, points: Sequence[Solved], state: State) -> list[SweepRow]:
        """The rows of some `points` that have one active set. `state` is their batch."""
        batch = len(points) > 2 and self._of_batch(points, state)
        if not batch:
            return list(map(self._in_full, points))

        def read_off(left: SweepRow, inner: range, right: SweepRow) -> list[SweepRow] | None:
            rows = batch[inner.start - 1 : inner.stop + 1]
            known = np.isfinite([row.figures["objective"] for row in rows]).all()
            if not (known and _agree(rows[0], left) and _agree(rows[-1], right) and _words(left) == _words(right)):
                return None
            return [row._replace(pattern=left.pattern, notices=left.notices) for row in rows[1:-1]]

        first = self._in_full(points[0])
        last = self._in_full(points[-1])
        inner = filled(first, range(1, len(points) - 1), last, read_off, lambda _, i, __: self._in_full(points[i]))
        return [first, *inner, last]

    def _of_batch(self, points: Sequence[Solved], state: State) -> list[SweepRow] | None:
        """The figures and ranges of a run of `points`, in rows that have no pattern or notices yet.

        There are none unless year 0 alone decides the ranges of its prices: no initial stock may be empty, and year 1's
        stocks and the rules on the final stocks must have unique prices.
        """
        ends = [points[0].plan.optimum, points[-1].plan.optimum]
        instance = ends[0].instance
        problem = instance.frame.problem
        years = self.finder.years
        loose = np.concatenate([Multipliers(end.state).loose for end in ends])
        ending = [instance.prices[rule.price].rows for rule in problem.final_rules]
        unique = np.concatenate([instance.equations[1], *ending])
        if np.isin(unique, loose).any() or not state.z[:, instance.stocks[0]].all():
            return None

        dates = np.arange(instance.frame.dates)
        factors = np.array([each.plan.problem.discounting.factors(dates) for each in points])
        columns = _figures(instance, state, factors, years)
        duals = np.repeat(state.z[..., None], 2, axis=2)
        if (instance.order[loose] < 1).any():
            duals, known = line_ranges(state, instance.order < 1)
            # This marks the rows whose ranges are unknown, which must be made in full.
            columns["objective"][~known] = np.nan
        prices, ranges = batch_prices(instance, state, duals, years)
        columns |= prices
        ranges = {name: each for name, each in ranges.items() if (each[:, 0] < each[:, 1]).any()}
        rows = []
        for i, figures in enumerate(np.column_stack(list(columns.values())).tolist()):
            own = {name: each[i] for name, each in ranges.items() if each[i, 0] < each[i, 1]}
            rows.append(SweepRow(dict(zip(columns, figures, strict=True)), "", (), own))
        return rows


def _figures(instance: Instance, state: State, factors: Array, years: int) -> dict[str, Array]:
    """The columns of a batch of paths, without the prices. Each has its discount `factors`, and reports `years`."""
    # A control that has nothing to act on is reported as no harvest.
    z = np.where(state.idle & np.isin(np.arange(state.z.shape[1]), instance.controls), 0, state.z)
    x = z.clip(state.conditions.low, state.conditions.high)[:, : state.n]
    (report,) = call(instance.program.report, x, state.p)
    horizon = instance.frame.years
    table = report[:, : horizon * (len(instance.names) + 1)].reshape(len(x), horizon, -1)
    columns = dict(zip(instance.names, table[:, 0].T, strict=False))
    # The report ends with the value of the final stocks.
    gains = np.column_stack([table[:, :, -1], report[:, -1]])
    gains *= factors
    columns["objective"] = gains[:, :years].sum(axis=1)
    if instance.frame.end == "free" or instance.frame.problem.delta:
        columns["present_value"] = gains.sum(axis=1)
    for name, place in zip(instance.frame.problem.spec.stocks, instance.stocks[years], strict=True):
        columns[f"{name}.final"] = state.z[:, place]
    return columns


def _share_a_batch(one: Outcome, other: Outcome) -> bool:
    """Whether two neighbours lie on one branch, and have one compiled program."""
    if not (isinstance(one, Solved) and isinstance(other, Solved) and (one.on_branch or other.on_branch)):
        return False
    return one.plan.optimum.instance.program is other.plan.optimum.instance.program


def _words(row: SweepRow) -> list[str]:
    return [row.pattern, *(notice.message for notice in row.notices)]


def _agree(row: SweepRow, exact: SweepRow) -> bool:
    """Whether a `row` of a batch has the figures and the ranges of the `exact` one."""
    if list(row.ranges) != list(exact.ranges):
        return False
    one, two = (
        np.concatenate([np.array(list(map(each.figures.get, exact.figures)), dtype=float), *each.ranges.values()])
        for each in (row, exact)
    )
    return np.allclose(one, two, rtol=_AGREE, atol=0, equal_nan=True)
