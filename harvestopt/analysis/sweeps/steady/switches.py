"""Locate the values of one parameter at which the harvest pattern of the steady state changes, or its stocks jump.

A bracket is solved as a short line of its own, whose neighbouring points give narrower brackets. Where a jump depends
on the path from the initial stocks, it is quicker to follow the two paths until they are worth the same.
"""

from contextlib import suppress

import numpy as np

from harvestopt.analysis.sweeps.bisection import Bracket, narrowed
from harvestopt.analysis.sweeps.paths.finder import PathFinder, Solved
from harvestopt.analysis.sweeps.paths.rows import first_pattern
from harvestopt.analysis.sweeps.paths.switches import NARROW, SwitchSearch
from harvestopt.analysis.sweeps.records import Switch, merged
from harvestopt.analysis.sweeps.steady.branches import PARTS, fill_gaps
from harvestopt.analysis.sweeps.steady.optima import Optima
from harvestopt.analysis.sweeps.steady.points import PointSet
from harvestopt.analysis.sweeps.steady.rows import steady_patterns
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import JUMP, NEAR

_FINE = 1e-8
"""The relative width to which a switch is located where that needs no paths."""
_BY_PATHS = 1e-4
"""That width where each halving takes the whole search for a path."""


def switches(pointset: PointSet, patterns: list[str]) -> list[Switch]:
    """The switches along a `pointset` that is one solved line in rising order. Its reported optima have `patterns`."""
    design = pointset.program.design
    found = narrowed(design, _brackets(pointset, patterns, between_rows=True), _parts)
    return merged((bracket.switch(design) for bracket in found), 1e-6 * np.ptp(design.axes[0]))


def _brackets(pointset: PointSet, patterns: list[str], *, between_rows: bool = False) -> list[Bracket]:
    """The neighbouring optima of a line whose `patterns` differ, or whose stocks change much faster than beside them.

    A failed row of the sweep hides what lies behind it. A failure that is met `between_rows` only ends the narrowing.
    """
    program = pointset.program
    best = pointset.reported
    if len(best) < 2:
        return []
    place = pointset.points[best.at, 0]
    stocks = program.stocks(best)
    size = np.maximum(np.abs(stocks[1:]), np.abs(stocks[:-1])) + 1e-2 * program.sizes(best)[1:]
    steps = (np.abs(np.diff(stocks, axis=0)) / size).max(axis=1)
    slopes = steps / np.maximum(np.diff(place), 1e-300)
    beside = np.maximum(np.append(slopes[1:], 0), np.append(0, slopes[:-1]))
    names = np.array(patterns)
    found = []
    for i in np.flatnonzero((names[1:] != names[:-1]) | ((steps > JUMP) & (slopes > 2 * beside))):
        jump = bool(steps[i] > JUMP)
        # Where two paths must be solved to choose, each halving takes seconds.
        costly = jump and pointset.history_dependent[best.at[i]] and pointset.in_full.any()
        tolerance = NARROW if costly else _FINE
        if pointset.by_path.keys() & set(best.at[i : i + 2]):
            tolerance = _BY_PATHS
        if best.at[i + 1] > best.at[i] + 1:
            if between_rows:
                continue
            tolerance = np.inf
        ends = pointset, best[i : i + 2], costly and between_rows
        found.append(Bracket(float(place[i]), float(place[i + 1]), patterns[i], patterns[i + 1], jump, tolerance, ends))
    return found


def _parts(pointset: PointSet, sides: Optima, follow_paths: bool) -> list[Bracket]:
    """The brackets between two neighbouring optima of a `pointset`, which are the `sides`."""
    program = pointset.program
    by_paths = bool(pointset.history_dependent[sides.at].any())
    if by_paths and _is_fading(pointset, sides):
        # If a state that is nearly gone runs into extinction with no jump, continuation finds where, with no path.
        found = list(narrowed(program.design, _finer(pointset, sides, by_paths=False), _parts))
        if found and not any(bracket.jump for bracket in found):
            return found
    elif follow_paths and program.has_choice and not program.needs_paths and (found := _by_following(pointset, sides)):
        return found
    return _finer(pointset, sides, by_paths)


def _is_fading(pointset: PointSet, sides: Optima) -> bool:
    """Whether the stocks are gone at one of the two `sides`, and nearly so at the other."""
    program = pointset.program
    nearly_gone = (program.stocks(sides) <= NEAR * program.study(pointset.points[sides.at[0]]).sizes.stocks).all()
    return bool(nearly_gone and program.is_extinct(sides).sum() == 1)


def _finer(pointset: PointSet, sides: Optima, by_paths: bool) -> list[Bracket]:
    """The brackets of a new line between two `sides`. Unless it is solved `by_paths`, the yearly gain chooses."""
    low, high = pointset.points[sides.at]
    # Where each point needs its own path, halving takes the fewest.
    parts = 2 if pointset.by_path.keys() & set(sides.at) else PARTS
    finer = PointSet(pointset.program, np.linspace(low, high, parts + 1))
    finer.history_dependent &= by_paths
    anchors = np.array([0, parts])
    finer.optima = pointset.optima.copied(sides.at, anchors)
    ends = zip(anchors.tolist(), sides.at, strict=True)
    finer.by_path = {new: pointset.by_path[old] for new, old in ends if old in pointset.by_path}
    fill_gaps(finer, anchors)
    return _brackets(finer, steady_patterns(finer, finer.reported))


class _LongRunSwitchSearch(SwitchSearch):
    """A search in which plans differ only by the steady states that they lead to."""

    def pattern(self, plan: Plan) -> str:
        return first_pattern(_steady_state(plan))

    def reported(self, plan: Plan) -> Array:
        return _steady_state(plan).trajectory.stocks

    def gap(self, study: Study, one: Plan, other: Plan) -> float:
        return study.distance(self.reported(one), self.reported(other))


def _steady_state(plan: Plan) -> Optimum:
    if not (plan.long_run and plan.long_run.period == 1):
        raise SolveError("The plan leads to no steady state.")
    return plan.long_run.optimum


def _by_following(pointset: PointSet, sides: Optima) -> list[Bracket]:
    """Where the paths to the two `sides` are worth the same. Empty unless that accounts for the whole change."""
    finder = PathFinder(pointset.program.study, 0, "infinite")
    low, high = map(finder.searched, pointset.points[sides.at])
    if isinstance(low, Solved) and isinstance(high, Solved):
        search = _LongRunSwitchSearch(finder)
        with suppress(SolveError):
            found = search.located(low, high)
            if search.is_complete(found, *steady_patterns(pointset, sides)):
                return found
    return []
