"""The policies that a rule for many stocks must not lose to: constant shares, and a plan made anew each year."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from harvestopt.bellman.operator import scan
from harvestopt.dynamics.feasible import FeasibleSet, RandomYears
from harvestopt.dynamics.futures import SLIGHT, Futures
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.dynamics.simulator import Policy, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.local_solve import solve_locally
from harvestopt.paths.optimization.study import Study

_SIMPLE = np.array([0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8])
"""The shares that are tried for all controls alike."""
_REPLANNED = 15
"""A plan is made anew in so many years. The rule then takes over."""


def constant_shares(futures: Futures) -> Array:
    """The constant share of each control's range that does best on some `futures`."""
    feasible = futures.feasible
    k = feasible.transition.k
    count = 8
    years = feasible.last_change + int(np.clip(feasible.problem.years_until(0.02), 30, 80))
    shares = np.vstack([np.outer(_SIMPLE, np.ones(k)), scan(64, k) ** 2])
    rng = np.random.default_rng(0)
    for spread in (0.15, 0.07, 0.03, 0):
        system = RandomYears(feasible, partial(_copied, RandomStreams(futures.seed, "simple", 0, count), len(shares)))
        starts = np.tile(feasible.transition.initial, (len(shares) * count, 1))
        runs = simulate(system, partial(taking, feasible, shares.repeat(count, axis=0)), starts, years)
        values = feasible.problem.discounting.present_value(runs.gains).reshape(-1, count).mean(axis=1)
        faults = (runs.violations > SLIGHT).sum(axis=0).reshape(-1, count).sum(axis=1)
        best = shares[np.lexsort([-values, faults])[0]]
        steps = spread * rng.standard_normal((80, k)) * (rng.random((80, k)) < 0.3 + 1 / max(k, 1))
        shares = np.vstack([best, best + steps]).clip(0, 1)
    return best


def taking(feasible: FeasibleSet, shares: Array, year: int, stocks: Array) -> Array:
    """The controls of a `feasible` set at some `shares`: one row of them for all `stocks`, or one for each."""
    return feasible.controls(stocks, shares + np.zeros((len(stocks), 1)), year)


def _copied(streams: RandomStreams, copies: int, *asked: Any) -> Array:
    """The draws of some `streams`, once for each of so many `copies`."""
    return np.tile(streams(*asked), (copies, 1))


def replanning(feasible: FeasibleSet, settings: Settings, rule: Policy, years: int) -> Policy | None:
    """The policy that takes the first year of a path without shocks, of so many `years`, and later follows a `rule`.

    Each path is solved locally, from the run of that rule. It is None for a problem whose years differ or are discrete.
    """
    problem = feasible.problem
    if problem.discrete or problem.last_change:
        return None
    study = Study(replace(problem, regime=replace(problem.regime, salvage=None)), settings)
    plan: Trajectory = simulate(feasible, rule, feasible.transition.initial[None], years + _REPLANNED).select(0)

    def policy(year: int, stocks: Array) -> Array:
        controls = rule(year, stocks)
        for i, row in enumerate(stocks) if year < _REPLANNED else ():
            instance = study.of(study.problem.starting_at(row)).path(years, "free", None)
            start = Trajectory(plan.stocks[year : year + years + 1], plan.controls[year : year + years])
            found = solve_locally(instance, start, feasible.sizes, instance.p, exact=False)
            if isinstance(found, Attempt) and found.status == "optimal":
                controls[i] = found.x[instance.controls][0]
        return controls

    return policy
