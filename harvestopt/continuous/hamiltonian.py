"""The maximum principle in the large, by sampling.

It is necessary that no other feasible controls give the Hamiltonian H = g + λ·f a higher value. It is sufficient that
no other stocks and controls give H + (dλ/dt − δλ)·x a higher one (Leitmann and Stalford, 1971).
"""

from typing import NamedTuple

import numpy as np

from harvestopt.continuous.collocation import rates_on
from harvestopt.continuous.euler import instant, parameters_at, rows_of
from harvestopt.continuous.piecewise import Priced, Start, linear
from harvestopt.continuous.refinement import Refined
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array

TOLERANCE = 1e-3
"""A sample is better if it raises the Hamiltonian by this share of the terms that it changes."""
_TIMES = 80
_TRIALS = 100


class Moments(NamedTuple):
    """A solution at some times, with a row for each."""

    times: Array
    rows: Priced
    levels: Array
    """The sizes of the controls."""
    flow: Array
    """The size of the gain."""
    capital_gains: Array | None = None
    """dλ/dt − δλ. If it is given, the stocks are sampled too."""


def moments_of(solution: Refined) -> Moments:
    """Some times on the arcs of a `solution`.

    A stock on a bound limits the controls in a way that no sample shows, and so such times are left out. So are the
    ends of the arcs, and all times if the regime takes something as given, since that would follow the samples.
    """
    plan = solution.plan
    problem = plan.task.problem
    of_stocks = slice(len(problem.choices), len(problem.choices) + len(problem.initial))
    arcs = [arc for arc in solution.arcs if not (any(arc.sides[of_stocks]) or problem.regime.given)]
    elements = np.array([i for arc in arcs for i in range(arc.first + 1, arc.last - 1)], dtype=int)
    elements = elements[:: 1 + len(elements) // _TIMES]
    times = plan.path.times[elements, 1]
    rows = solution.at(times)
    step = 1e-3 * plan.path.widths[elements]
    later, earlier = (plan.path(times + sign * step).prices for sign in (1, -1))
    slopes = (later - earlier) / (2 * step[:, None]) - rates_on(problem, plan.edges)[elements, None] * rows.prices
    return Moments(times, rows, plan.levels.controls[elements], plan.levels.money[elements] / plan.task.pace, slopes)


@np.errstate(all="ignore")
def sampled_gaps(problem: Problem, moments: Moments) -> tuple[Array, Array]:
    """By what share the best sample beats each of some `moments` of a `problem`, and that sample's controls."""
    times, own, levels, flow, capital_gains = moments
    gaps = np.zeros(len(times))
    best = own.controls.copy()
    if not best.size:
        return gaps, best
    transition = instant(problem)
    parameters = rows_of(parameters_at(problem, times))
    low, high = transition.control_bounds(parameters)
    low = np.maximum(low, own.controls - 10 * levels)
    high = np.minimum(high, own.controls + 10 * levels)
    is_holding = np.array([transition.holding(int(time)) for time in times])
    rates, gain, _ = transition.step(own.stocks, own.controls, parameters)
    rng = np.random.default_rng(0)

    def some_of(count: int, trial: int) -> Array:
        return (rng.random(count) < 0.3) | (np.arange(count) == trial % count)

    for trial in range(_TRIALS):
        shares = rng.uniform(-0.1, 1.1, transition.k).clip(0, 1) ** (1 + trial % 3)
        controls = np.where(some_of(transition.k, trial), low + shares * (high - low), own.controls)
        stocks = own.stocks
        if capital_gains is not None:
            factors = np.where(some_of(transition.n, trial), rng.uniform(0, 2, transition.n), 1)
            stocks = (stocks * factors).clip(*transition.stock_bounds(parameters))
        other = transition.step(stocks, controls, parameters)
        held = 0 if capital_gains is None else capital_gains
        terms = np.column_stack([other.gain - gain, own.prices * (other.after - rates), held * (stocks - own.stocks)])
        is_allowed = ~(transition.broken(stocks, controls, parameters) & is_holding).any(axis=1)
        gap = np.nan_to_num(terms.sum(axis=1) / (np.abs(terms).sum(axis=1) + flow) * is_allowed)
        best[gap > gaps] = controls[gap > gaps]
        gaps = np.maximum(gaps, gap)
    return gaps, best


def is_sufficient(solution: Refined) -> bool:
    """Whether a `solution` meets the sufficient condition wherever it is sampled."""
    return bool((sampled_gaps(solution.plan.task.problem, moments_of(solution))[0] <= TOLERANCE).all())


def best_controls(solution: Refined) -> Start | None:
    """A start in which the controls of a `solution` are better at the times where any are. None if there are none."""
    moments = moments_of(solution)._replace(capital_gains=None)
    gaps, best = sampled_gaps(solution.plan.task.problem, moments)
    if not (gaps > 10 * TOLERANCE).any():
        return None
    own = moments.rows
    changes = linear(moments.times, Trajectory(own.stocks, (best - own.controls) * (gaps > TOLERANCE)[:, None]))

    def at(wanted: Array) -> Trajectory:
        rows = solution.plan.path(wanted)
        return Trajectory(rows.stocks, rows.controls + changes(wanted).controls)

    return at
