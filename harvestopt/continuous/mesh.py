"""The edges of the elements: a first mesh, and a finer one from the errors of a plan.

Where the solution is smooth, the jumps of the prices and the controls between elements, and the cubic term of each
stock, are of order h³. They estimate each element's error, and a finer mesh spreads that evenly (de Boor, 1973).
"""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil

import numpy as np

from harvestopt.continuous.forcing import following_time
from harvestopt.continuous.junctions import BESIDE, FAINT, SHORTEST, Arc, Junction
from harvestopt.continuous.piecewise import Start
from harvestopt.continuous.plan import MeshPlan, Task
from harvestopt.continuous.radau import NODES, ORDER, TO_EDGE, basis
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.paths.optimization.tolerances import NEAR

_GROWTH = 0.15
"""A first mesh's elements are wider by this share of their time, and no element by more than thrice that."""
_MOST_AT_FIRST = 300
_FEWEST = 2 * SHORTEST
"""The fewest elements between two times that must be edges."""
_FINER = 20
"""A finer mesh aims to cut the largest error by this factor."""
_LEAST_ERROR = 1e-7
_LEAST_SHARE = 0.2
"""No finer mesh aims below that error, or cuts an element to less than this share."""
_BANG_BANG = 1e-4
"""The width of the elements beside a switch from bound to bound, as a share of the pace."""
_NARROWEST = 1e-7
"""No element is made narrower than this share of the task's pace."""


def _spread(knots: Array, edges: Array, widths: Array, fewest: int = _FEWEST) -> Array:
    """Edges that include the `knots`, and whose elements are as wide as `widths` says between the old `edges`."""
    counts = np.append(0, np.cumsum(np.diff(edges) / widths))
    found = [knots[:1]]
    for span in pairwise(knots):
        low, high = np.interp(span, edges, counts)
        inner = np.linspace(low, high, max(ceil(high - low - 1e-6), fewest) + 1)[1:-1]
        found += [np.interp(inner, counts, edges), np.array(span[1:])]
    return np.concatenate(found)


def _knots(task: Task, end: float, times: Sequence[float] = ()) -> Array:
    """The times that must be edges of a `task`'s mesh up to an `end`. Of further `times`, none crowds another."""
    knots = np.unique([*task.breaks, end])
    for time in times:
        if np.abs(knots - time).min() > _NARROWEST * task.pace:
            knots = np.sort(np.append(knots, time))
    return knots


def first_mesh(task: Task, end: float, start: Start) -> Array:
    """A mesh of a `task` up to an `end`, which is finest after each change. It follows each decay of a `start`.

    On an element that is much wider than the time of a decay, that stock would be negative at a node.
    """
    knots = _knots(task, end)
    first = np.clip(4 * task.quickest, 1e3 * _NARROWEST * task.pace, task.pace)
    times = np.unique([np.minimum(knot + np.geomspace(1e-2 * first, 1e7 * task.pace, 400), end) for knot in knots])
    times = np.union1d(times, knots)
    since = times[:-1] - knots[np.searchsorted(knots, times[:-1], "right") - 1]
    # On an element that is much wider than the pace, the method would damp a stock that in truth grows.
    widest = min(max(2 * task.pace, end / _MOST_AT_FIRST), 1 / (task.problem.delta or 1e-300))
    widths = np.minimum(first / 20 + _GROWTH * since, widest)
    widths = np.where(times[:-1] < task.years, np.minimum(widths, task.years / 20), widths)
    stocks = np.abs(start(times).stocks) / task.sizes.stocks
    with np.errstate(all="ignore"):
        rates = np.nan_to_num(-np.diff(np.log(stocks), axis=0) / np.diff(times)[:, None], posinf=0)
    is_followed = (stocks[1:] < NEAR) & (stocks[1:] > np.where(task.can_vanish, 1e-10, 1e-80))
    quickest = np.where(is_followed, rates, 0).max(axis=1)
    widths = np.minimum(widths, 1.5 / quickest.clip(1e-300, 50 / task.pace))
    return following_time(task, _spread(knots, times, widths, _FEWEST if len(knots) < 20 else SHORTEST))


def noise(plan: MeshPlan) -> Array:
    """The share by which rounding can move a singular control in each element of a `plan`."""
    return 1e-14 * (plan.task.pace / plan.path.widths) ** 2


def has_cusp(plan: MeshPlan) -> Mask:
    """By element and stock, where a price of a `plan` still leaps on an element that cannot be made narrower."""
    prices = plan.path.prices
    is_narrowest = plan.path.widths < 10 * _NARROWEST * plan.task.pace
    return is_narrowest[:, None] & (np.ptp(prices, axis=1) > 1e-4 * np.abs(prices).max(axis=1))


def has_lump(plan: MeshPlan) -> Mask:
    """By element and rule, where a node of a `plan` holds a lump that is paid at one moment, and is no price by year.

    A rule on the stocks has one where it ends, or wherever else it makes a stock's price jump.
    """
    prices = plan.path.rule_prices
    bends = prices[:, -1] - np.einsum("p,epr->er", basis(NODES[-1:], NODES[:-1])[0], prices[:, :-1])
    return np.asarray(np.abs(bends) > 0.02 * np.abs(prices).max(axis=1))


def errors_of(plan: MeshPlan, junctions: Sequence[Junction]) -> Array:
    """The estimated error of each element of a `plan`, relative to its levels. It may jump at its `junctions`."""
    path = plan.path
    levels = plan.levels
    n = path.stocks.shape[2]

    def at_left(values: Array) -> Array:
        return np.einsum("p,epn->en", TO_EDGE, values[:, -ORDER:])

    cubic = np.abs(at_left(path.stocks) - path.stocks[:, 0]) / levels.stocks
    units = np.maximum(np.abs(path.prices).max(axis=1), 0.1 * levels.capital / levels.stocks)
    is_known = ~(plan.loose[1:, :n] | plan.loose[:-1, :n])
    prices = np.abs(path.prices[1:, 0] - path.prices[:-1, -1]) / units[1:] * is_known
    controls = np.abs(at_left(path.controls)[1:] - path.controls[:-1, -1]) / levels.controls[1:] / 10
    controls = controls - noise(plan)[1:, None]
    jumps = np.hstack([prices, controls]).max(axis=1)
    jumps[np.isin(path.edges[1:-1], plan.task.breaks)] = 0
    for each in junctions:
        jumps[np.abs(path.edges[1:-1] - each.time).argmin()] = 0
    # The discount factor is integrated too. Its cubic term bends the costates.
    discounting = np.log(plan.factors[:-1] / plan.factors[1:]) ** 3 / 1000
    return np.max([cubic.max(axis=1), np.append(0, jumps), np.append(jumps, 0), discounting], axis=0)


def finer(plan: MeshPlan, arcs: Sequence[Arc], junctions: Sequence[Junction], aim: float) -> Array:
    """A finer mesh for a `plan` with these `arcs`, which has an edge at each of its `junctions`.

    Elements are narrowed to an error of at most the `aim`. Those that no arc explains are halved.
    """
    task = plan.task
    edges = plan.edges
    errors = errors_of(plan, junctions)
    # After the reported time only the errors at the edges count, which are of order 5.
    later = slice(plan.reported, None)
    errors[later] = np.minimum(errors[later], 100 * errors[later] ** (5 / 3)) * plan.weights[later]
    is_rough = plan.weights > FAINT
    for arc in arcs:
        is_rough[arc.first : arc.last] = False
    for each in junctions:
        is_rough[max(each.before.last - BESIDE, 0) : each.after.first + BESIDE] = True
    # A late junction that is a little off costs the square of that, at its weight.
    is_rough[later] &= (plan.weights * (plan.path.widths / task.pace) ** 2)[later] > max(aim, _LEAST_ERROR)
    aim = np.clip(errors[~is_rough].max(initial=0) / _FINER, _LEAST_ERROR, max(aim, _LEAST_ERROR))
    shares = np.cbrt(aim / np.maximum(errors, aim)).clip(_LEAST_SHARE)
    shares[is_rough & (noise(plan) < 1e-2)] = 0.5
    for each in junctions:
        if each.is_bang_bang:
            # No node sees a switch that is a little off an edge, and narrow elements on a bound cost no accuracy.
            beside = slice(each.before.last - 1, each.after.first + 1)
            shares[beside] = np.clip(_BANG_BANG * task.pace / plan.path.widths[beside], 1 / 16, 1)
    widths = np.maximum(plan.path.widths * shares, _NARROWEST * task.pace)
    middles = (edges[1:] + edges[:-1]) / 2
    slack = 3 * _GROWTH * middles
    widths = np.minimum(
        np.minimum.accumulate(widths - slack) + slack, np.minimum.accumulate((widths + slack)[::-1])[::-1] - slack
    )
    knots = _knots(task, edges[-1], [each.time for each in junctions])
    return _spread(knots, edges, widths, _FEWEST if len(task.breaks) < 20 else SHORTEST)


def halved(edges: Array) -> Array:
    """The mesh with each element between some `edges` cut in two."""
    return np.union1d(edges, (edges[1:] + edges[:-1]) / 2)


def stretched(edges: Array, task: Task, junctions: Sequence[Junction]) -> Array:
    """The mesh of a `task` in which the nearest of its `edges` has moved to each of the `junctions`."""
    times = np.array([each.time for each in junctions])
    nearest = edges[np.abs(edges[:, None] - times).argmin(axis=0)]
    old, places = np.unique([0, *task.breaks, edges[-1], *nearest], return_index=True)
    return np.interp(edges, old, np.sort(np.array([0, *task.breaks, edges[-1], *times])[places]))
