"""The global search under shocks: a rule on a wide, linear grid, which shows where the stocks go."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.feedback.stochastic.futures import Futures, Simulator
from harvestopt.feedback.stochastic.rule import TabulatedRule
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.distributions import merged
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.study import Study

_OUTCOMES = {1: 12, 2: 6, 3: 4, 4: 3}
"""The most that the wide grid takes, by the number of stocks."""
_NODES = {1: 600, 2: 48, 3: 9, 4: 6}
"""Likewise, along each stock."""
_WIDENINGS = 4


def coarse_rule(
    study: Study, feasible: FeasibleSet, known: Sequence[Array], simulator: Simulator
) -> tuple[TabulatedRule, Futures]:
    """The rule and its futures. The grid covers the `known` rows of stocks, and grows until it covers those futures."""
    shocks, most = feasible.shocks, _OUTCOMES[feasible.transition.n]
    assert shocks
    order = next((order for order in (7, 3) if shocks.count(order) <= 3 * most), 2)
    quadrature = cache(lambda year: merged(shocks.quadrature(year, order), most))
    search = GlobalSearch(study, known)
    typical = study.sizes.stocks.clip(*study.transition.stock_bounds())
    low, high = search.around(np.vstack([study.transition.initial, typical, *known]), 1.5)
    for _ in range(_WIDENINGS):
        operator = search.operator(low, high, feasible, quadrature, _NODES[feasible.transition.n])
        function = operator.solve()
        rule = TabulatedRule(function, operator.grid, operator.shares)
        futures = simulator.explore(rule)
        visited = np.quantile(futures.visited, [1e-3, 1 - 1e-3], axis=0)
        if operator.grid.covers(visited).all():
            break
        wider = search.around(visited, 2)
        low, high = np.where(visited[0] < low, wider[0], low), np.where(visited[1] > high, wider[1], high)
    return rule, futures
