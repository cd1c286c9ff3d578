"""A sampled test of the sufficient condition of Leitmann and Stalford (1971).

A plan is the best of all if, at its own prices, each year's stocks and controls maximise that year's Lagrangian

    gain(x, u) + ρ·λ′·next(x, u) − λ·x

over all feasible stocks and controls. Before a free end, the salvage value stands for λ′·next. That holds in a concave
problem, however its controls are measured. A failure proves nothing against the plan, but is a sign of non-concavity.
"""

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.tolerances import BETTER

_YEARS = (0, 1, 2, 3, 5, 8, 12, 20, 35)


@np.errstate(all="ignore")
def is_sufficient(search: GlobalSearch, plan: Trajectory, gain: float) -> bool:
    """Whether no sampled stocks and controls beat those of a solved `plan`. `gain` is a year's typical gain."""
    assert plan.prices is not None
    feasible, transition, last = search.feasible, search.transition, len(plan.controls) - 1
    ending = {max(last - back, 0) for back in range(3)} if search.years else set()
    years = {min(year, last) for year in (*_YEARS, feasible.last_change)} | ending
    for year in sorted(years):
        own = plan.stocks[None, year]
        stocks, shares = _sample(search, own[0], feasible.shares(own, plan.controls[None, year], year)[0])
        stocks = stocks if year else own + 0 * stocks
        move = feasible.step(stocks, shares, year)
        holding = np.array([rule.holds_in(year) for rule in transition.problem.rules], dtype=bool)
        allowed = (move.violation == 0) & ~(transition.broken(stocks, move.controls, year) & holding).any(axis=1)
        if year + 1 == search.years:
            later = transition.salvage(move.after, year + 1) - transition.salvage(plan.stocks[-1], year + 1)
        else:
            later = plan.prices[year + 1] * (move.after - plan.stocks[year + 1])
        changes = np.column_stack(
            [
                move.gain - transition.step(own[0], plan.controls[year], year).gain,
                transition.problem.rho * later,
                -plan.prices[year] * (stocks - own),
            ]
        )
        if (allowed & (changes.sum(axis=1) > BETTER * (np.abs(changes).sum(axis=1) + gain))).any():
            return False
    return True


def _sample(search: GlobalSearch, stocks: Array, shares: Array) -> tuple[Array, Array]:
    """Most rows move one stock and one control, since a far-off optimum need not move the others. Some move all."""
    rng, (low, high), (n, k) = search.rng, search.box, (len(stocks), len(shares))
    count = int(np.clip(300 * max(n, k), 1000, 2e6 // (n + k)))
    other_stocks = low + (high - low) * rng.uniform(-0.05, 1, (count, n)).clip(0, 1) ** 2
    other_shares = rng.uniform(-0.3, 1.2, (count, k)).clip(0, 1)
    every = rng.random((count, 1)) < 0.2
    moved_stocks = every | (np.arange(n) == rng.integers(n + 1, size=(count, 1)))
    moved_shares = every | (np.arange(k) == rng.integers(k + 1, size=(count, 1))) | (rng.random((count, k)) < 0.5 / k)
    return np.where(moved_stocks, other_stocks, stocks), np.where(moved_shares, other_shares, shares)
