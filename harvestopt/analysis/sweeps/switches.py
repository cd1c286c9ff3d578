"""Locate the values of one parameter at which the harvest pattern changes, or the stocks jump."""

from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.continuation import fill_gaps
from harvestopt.analysis.sweeps.parametric import Optima, ParametricProgram
from harvestopt.analysis.sweeps.path_points import PathFinder
from harvestopt.analysis.sweeps.path_rows import first_pattern
from harvestopt.analysis.sweeps.path_switches import Bisection
from harvestopt.analysis.sweeps.points import PointSet
from harvestopt.analysis.sweeps.records import Switch, links, merged
from harvestopt.analysis.sweeps.rows import patterns
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import JUMP, NEAR

_PARTS = 16


def switches(pointset: PointSet, names: list[str]) -> tuple[Switch, ...]:
    """`pointset` is one solved line, in rising order, and `names` are the patterns of its optima."""
    span = np.ptp(pointset.program.request.design.axes[0])
    return merged(_within(pointset, np.array(names), span), 1e-6 * span)


def _steps(program: ParametricProgram, best: Optima) -> Array:
    stocks, levels = program.stocks(best), best.levels[:, program.instance.stocks[0]]
    size = np.maximum(np.abs(stocks[1:]), np.abs(stocks[:-1])) + 1e-2 * levels[1:]
    return np.asarray((np.abs(np.diff(stocks, axis=0)) / size).max(axis=1))


def _within(pointset: PointSet, names: Any, span: float, narrowed: bool = False) -> list[Switch]:
    """A failed row hides what lies behind it. Once a switch is `narrowed`, a failure only ends the narrowing."""
    program, best = pointset.program, pointset.reported
    if len(best) < 2:
        return []
    steps, place = _steps(program, best), pointset.points[best.at, 0]
    slopes = steps / np.maximum(np.diff(place), 1e-300)
    beside = np.maximum(np.append(slopes[1:], 0), np.append(0, slopes[:-1]))
    adjacent = np.diff(best.at) == 1
    suspects = ((names[1:] != names[:-1]) | ((steps > JUMP) & (slopes > 2 * beside))) & (adjacent | narrowed)
    found = []
    for i in np.flatnonzero(suspects).tolist():
        low, high = place[i : i + 2].tolist()
        # Where two paths must be solved to choose, each halving takes seconds.
        costly = pointset.history_dependent[best.at[i]] and steps[i] > JUMP and pointset.in_full.any()
        if not adjacent[i] or high - low <= (1e-6 if costly else 1e-8) * max(abs(high), 1e-2 * span):
            name = program.request.design.names[0]
            found.append(Switch(name, (low + high) / 2, str(names[i]), str(names[i + 1]), bool(steps[i] > JUMP)))
        else:
            ends = best.at[i : i + 2]
            followed = _by_following(pointset, ends) if costly and not narrowed else []
            found += followed or _narrowed(pointset, ends, span)
    return found


class _LongRunBisection(Bisection):
    """Plans differ only by the steady states that they lead to."""

    def pattern(self, plan: Plan) -> str:
        return first_pattern(self._rest(plan))

    def reported(self, plan: Plan) -> Array:
        return self._rest(plan).trajectory.stocks

    def gap(self, study: Study, one: Plan, other: Plan) -> float:
        return study.distance(self.reported(one), self.reported(other))

    def _rest(self, plan: Plan) -> Optimum:
        if not (plan.long_run and plan.long_run.period == 1):
            raise SolveError("The plan leads to no steady state.")
        return plan.long_run.optimum


def _by_following(pointset: PointSet, ends: Indices) -> list[Switch]:
    """Where the paths to two steady states are worth the same. Empty unless that accounts for the whole change."""
    program = pointset.program
    sides = pointset.reported[np.isin(pointset.reported.at, ends)]
    if not program.has_choice or _is_fading(pointset, ends):
        return []
    finder = PathFinder(program.study, 0, "infinite")
    bisection = _LongRunBisection(finder)
    try:
        found = list(bisection.located(*(finder.searched(point) for point in pointset.points[ends])))
    except SolveError:
        return []
    linked = links(found, *patterns(program, pointset.points, sides))
    return found if linked and not bisection.gave_up else []


def _is_fading(pointset: PointSet, ends: Indices) -> bool:
    """Whether the stocks are gone at one of the `ends`, and nearly so at the other."""
    program, sides = pointset.program, pointset.reported[np.isin(pointset.reported.at, ends)]
    nearly_gone = (program.stocks(sides) <= NEAR * program.study(pointset.points[ends[0]]).sizes.stocks).all()
    return bool(nearly_gone and program.is_extinct(sides).sum() == 1)


def _narrowed(pointset: PointSet, ends: Indices, span: float) -> list[Switch]:
    """If a state that is nearly gone runs into extinction with no jump, continuation finds where, with no path."""
    program = pointset.program

    def search(by_paths: bool) -> list[Switch]:
        finer = _finer(pointset, ends, by_paths)
        return _within(finer, np.array(patterns(program, finer.points, finer.reported)), span, True)

    by_paths = bool(pointset.history_dependent[ends].any())
    if by_paths and _is_fading(pointset, ends):
        found = search(by_paths=False)
        if found and not any(switch.jump for switch in found):
            return found
    return search(by_paths)


def _finer(pointset: PointSet, ends: Indices, by_paths: bool) -> PointSet:
    finer = PointSet(pointset.program, np.linspace(pointset.points[ends[0]], pointset.points[ends[1]], _PARTS + 1))
    finer.history_dependent &= by_paths
    anchors = np.array([0, _PARTS])
    finer.optima = pointset.optima.copied(ends, anchors)
    fill_gaps(finer, anchors)
    return finer
