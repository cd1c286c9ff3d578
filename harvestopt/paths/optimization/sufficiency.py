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
"""The years that are tested, with that of the last change and the last three before a free end."""


@np.errstate(all="ignore")
def is_sufficient(search: GlobalSearch, plan: Trajectory, gain: float) -> bool:
    """Whether no sampled stocks and controls beat those of a solved `plan`. `gain` is a year's typical gain."""
    assert plan.prices is not None
    feasible = search.feasible
    transition = search.transition
    last = len(plan.controls) - 1
    years = [*_YEARS, feasible.last_change]
    if search.years:
        years += range(last - 2, last + 1)
    for year in np.unique(np.clip(years, 0, last)).tolist():
        own = plan.stocks[year]
        stocks, shares = _sample(search, own, feasible.shares(own[None], plan.controls[None, year], year)[0])
        if year == 0:
            # The initial stocks cannot be chosen.
            stocks[:] = own
        move = feasible.step(stocks, shares, year)
        allowed = (move.violation == 0) & ~transition.breaks_rules(stocks, move.controls, year)
        if year + 1 == search.years:
            later = transition.salvage(move.after, year + 1) - transition.salvage(plan.stocks[-1], year + 1)
        else:
            later = plan.prices[year + 1] * (move.after - plan.stocks[year + 1])
        changes = np.column_stack(
            [
                move.gain - transition.step(own, plan.controls[year], year).gain,
                transition.problem.discounting.in_year(year) * later,
                -plan.prices[year] * (stocks - own),
            ]
        )
        if (allowed & (changes.sum(axis=1) > BETTER * (np.abs(changes).sum(axis=1) + gain))).any():
            return False
    return True


def _sample(search: GlobalSearch, stocks: Array, shares: Array) -> tuple[Array, Array]:
    """Random stocks and shares of the controls, which differ from a plan's own `stocks` and `shares`.

    Most rows move one stock and one control, since a far-off optimum need not move the others. Some move all.
    """
    rng = search.rng
    low, high = search.box
    n = len(stocks)
    k = len(shares)
    count = int(np.clip(300 * max(n, k), 1000, 2e6 // (n + k)))
    other_stocks = low + (high - low) * rng.uniform(-0.05, 1, (count, n)).clip(0, 1) ** 2
    other_shares = rng.uniform(-0.3, 1.2, (count, k)).clip(0, 1)
    every = rng.random((count, 1)) < 0.2
    moved_stocks = every | (np.arange(n) == rng.integers(n + 1, size=(count, 1)))
    moved_shares = every | (np.arange(k) == rng.integers(k + 1, size=(count, 1))) | (rng.random((count, k)) < 0.5 / k)
    return np.where(moved_stocks, other_stocks, stocks), np.where(moved_shares, other_shares, shares)
