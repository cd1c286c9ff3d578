"""The figures of many paths: in full where the active set changes, and read off the batch between."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from harvestopt.analysis.sweeps.path_points import PathFinder, Solved
from harvestopt.analysis.sweeps.rows import pattern_of, price_range
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.kkt.multipliers import Multipliers, line_ranges
from harvestopt.numerics.kkt.system import State
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.continuation import layout
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import direction, priced_within
from harvestopt.paths.optimization.summary import values_of
from harvestopt.paths.optimization.terminal import Plan

_AGREE = 1e-9
"""How closely the figures of a batch must match those of `path` at its ends."""


class Row(NamedTuple):
    """What is reported of one point."""

    figures: Mapping[str, Any]
    pattern: str
    notices: tuple[Notice, ...]
    ranges: Mapping[str, Array]
    """Year 0's (low, high) of each price that is not unique."""

    @property
    def reasons(self) -> tuple[Notice, ...]:
        """The notices, and one for each range."""
        return (*self.notices, *(price_range(name, *ends) for name, ends in self.ranges.items()))


def first_pattern(optimum: Optimum) -> str:
    """That of an `optimum`'s first year."""
    instance, conditions = optimum.instance, optimum.state.conditions
    low, high = conditions.low[instance.controls[0]], conditions.high[instance.controls[0]]
    return pattern_of(instance.frame.problem, low, high, values_of(optimum, 1))


def rows_of(finder: PathFinder, line: Sequence[Solved]) -> Iterator[Row]:
    """One for each point of a `line`."""
    for key, group in groupby(line, lambda each: layout(each.known_plan.optimum) if each.on_branch else None):
        points = list(group)
        if key is None:
            yield from (_in_full(finder, each) for each in points)
            continue
        state = State.of([each.known_plan.optimum.state for each in points])
        active = np.hstack([*(side & ~state.idle for side in state.active), state.idle])
        for run in np.split(np.arange(len(points)), np.flatnonzero(np.diff(active, axis=0).any(axis=1)) + 1):
            yield from _of_run(finder, [points[i] for i in run], state[run])


def _in_full(finder: PathFinder, solved: Solved) -> Row:
    """Just as `path` gives it."""
    if solved.failure:
        return Row({}, "", (solved.failure,), {})
    result = solve.recorded(finder.study(solved.point), solved.known_plan, finder.years, finder.end)
    figures = {"objective": result.objective, "present_value": result.present_value, **result.final_prices}
    figures |= {name: row[0] for name, row in {**result.values, **result.prices}.items()}
    figures |= {f"{name}.final": stock for name, stock in result.final_stocks.items()}
    ranges = {name: ends[0] for name, ends in result.ranges.items() if ends[0, 0] < ends[0, 1]}
    return Row(figures, first_pattern(solved.known_plan.optimum), result.notices, ranges)


def _of_run(finder: PathFinder, points: Sequence[Solved], state: State) -> list[Row]:
    """Of `points` with one active set. The batch serves if its duals are plain, and it is right at both ends."""
    if len(points) <= 2:
        return [_in_full(finder, each) for each in points]
    first, last = (_in_full(finder, points[end]) for end in (0, -1))
    if not all(_has_plain_duals(points[end].known_plan) for end in (0, -1)):
        return [first, *(_in_full(finder, each) for each in points[1:-1]), last]
    rows = _of_batch(finder, [each.known_plan for each in points], state, first)
    if rows and _agree(rows[0], first) and _agree(rows[-1], last):
        return [first, *rows[1:-1], last]
    halves = np.array_split(np.arange(1, len(points) - 1), 2)
    return [first, *(row for half in halves for row in _of_run(finder, [points[i] for i in half], state[half])), last]


def _has_plain_duals(plan: Plan) -> bool:
    """Whether year 1's stocks and the rules on the final ones have unique prices. Year 0 alone then sets its ranges."""
    instance = plan.optimum.instance
    ending = [instance.prices[r.price].rows for r in instance.frame.problem.rules if r.years == "end"]
    wanted = np.concatenate([instance.equations[1], *ending])
    return plan.optimum.z[instance.stocks[0]].all() and not np.isin(wanted, Multipliers(plan.optimum.state).loose).any()


def _of_batch(finder: PathFinder, plans: Sequence[Plan], state: State, like: Row) -> list[Row]:
    """The rows of some `plans`, with the pattern and the notices of one `like` them. Empty if a range is unknown."""
    instance, years, conditions = plans[0].optimum.instance, finder.years, state.conditions
    problems = [plan.optimum.instance.frame.problem for plan in plans]
    x = np.where(state.idle & np.isin(np.arange(state.z.shape[1]), instance.controls), 0, state.z)
    (report,) = call(instance.program.report, x.clip(conditions.low, conditions.high)[:, : state.n], state.p)
    table = report[:, : years * (len(instance.names) + 1)].reshape(len(plans), years, -1) + 0.0
    factors = np.array([problem.rho for problem in problems])[:, None] ** np.arange(years)
    columns = {"objective": (table[:, :, -1] * factors).sum(axis=1)}
    if like.figures["present_value"] is not None:
        columns["present_value"] = np.array([plan.optimum.value for plan in plans])
    columns |= dict(zip(instance.names, table[:, 0].T, strict=False))
    final = state.z[:, instance.stocks[years]].T + 0.0
    columns |= {f"{name}.final": stocks for name, stocks in zip(problems[0].spec.stocks, final, strict=True)}

    ends, ranges = np.repeat(state.z[..., None], 2, axis=2), {}
    if (instance.order[Multipliers(plans[0].optimum.state).loose] < 1).any():
        ends, known = line_ranges(state, instance.order < 1)
        if not known.all():
            return []
    ending = {rule.price for rule in problems[0].rules if rule.years == "end"}
    for name, priced in instance.prices.items():
        if (row := priced.rows[years if name in ending else 0]) >= 0:
            factor = direction(conditions.low[:, row], conditions.high[:, row], state.z[:, row]) * priced.factor
            columns[name], ranges[name] = priced_within(
                state.z[:, row], ends[:, row], factor, conditions.scales.duals[row]
            )
    loose = {name: each for name, each in ranges.items() if (each[:, 0] < each[:, 1]).any()}
    return [
        Row(
            dict(zip(columns, figures, strict=True)),
            like.pattern,
            like.notices,
            {name: each[i] for name, each in loose.items() if each[i, 0] < each[i, 1]},
        )
        for i, figures in enumerate(np.column_stack(list(columns.values())).tolist())
    ]


def _agree(row: Row, exact: Row) -> bool:
    said = [(each.pattern, [notice.message for notice in each.notices], list(each.ranges)) for each in (row, exact)]
    if said[0] != said[1]:
        return False
    names = [name for name in exact.figures if exact.figures[name] is not None]
    one, two = (
        np.concatenate([[each.figures.get(name, np.nan) for name in names], *each.ranges.values()])
        for each in (row, exact)
    )
    return bool(np.isclose(one, two, rtol=_AGREE, atol=0, equal_nan=True).all())
