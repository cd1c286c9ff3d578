"""The bounds on a stock that its rules imply under shocks: the edges of the viability kernel (Aubin).

A floor under a stock that cannot recover from below some level is really a floor at that level. From below it, a run
of worst outcomes breaks the rule whatever is done. A target for a later year likewise implies a floor in each year
before it. The edges are found to seven digits, for each stock whose own equation holds no other stock.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.model.records import Parameter, Problem
from harvestopt.model.symbols import parameter_symbol
from harvestopt.numerics.compiled import Array, Mask

_LEVELS = 64
_ZOOMS = 4
"""The first level that is viable is sought among so many, and then so many times within the interval before it."""
_OTHERS = 4
"""The other stocks are tried at so many combinations of levels, beside their initial ones."""


def within_kernel(feasible: FeasibleSet, reach: tuple[Array, Array], shares: Array) -> Problem:
    """The problem of a `feasible` set, with its stocks' bounds drawn in to the viability kernel.

    The edges are sought within the `reach` of the stocks, and the controls are tried at some `shares`.
    """
    problem = feasible.problem
    step = feasible.transition.symbolic["step"]
    coupling = np.array(ca.DM(step.jac_sparsity(0, 0), 1)) * (1 - np.eye(feasible.transition.n))
    stocks = dict(problem.spec.stocks)
    parameters = dict(problem.spec.parameters)
    values = dict(problem.values)
    for j, name in enumerate(stocks):
        for side in (0, 1):
            edges = [] if coupling[j].any() else _edges(feasible, reach, shares, j, side)
            if edges:
                key = f"{('least', 'most')[side]}({name})"
                values[key] = tuple(edges)
                parameters[key] = Parameter(name=key, symbol=parameter_symbol(key), value=values[key])
                low, high = stocks[name].bounds
                bounds = (low, parameters[key].symbol) if side else (parameters[key].symbol, high)
                stocks[name] = replace(stocks[name], bounds=bounds)
    if len(values) == len(problem.values):
        return problem
    return replace(problem, spec=replace(problem.spec, stocks=stocks, parameters=parameters), values=values)


def _edges(feasible: FeasibleSet, reach: tuple[Array, Array], shares: Array, j: int, side: int) -> list[float]:
    """By year, the lower edge of stock `j`, or on `side` 1 the upper one. It is empty if the rules imply none."""
    shocks = feasible.shocks
    assert shocks
    transition = feasible.transition
    sign = 1 - 2 * side
    others = transition.initial[None]
    if transition.n > 1:
        others = np.vstack([others, np.linspace(*reach, _OTHERS)])

    def is_viable(levels: Array, year: int, targets: Array | float) -> Mask:
        """The `levels` from which some controls are feasible, and reach the `targets` in every outcome."""
        stocks = np.tile(others.repeat(len(shares), axis=0), (len(levels), 1))
        stocks[:, j] = levels.repeat(len(others) * len(shares))
        move = feasible.step(stocks, np.resize(shares, (len(stocks), shares.shape[1])), year)
        outcomes = shocks.extremes(year)
        worst = np.min([sign * feasible.realized(stocks, move, year, row[None]).after[:, j] for row in outcomes], 0)
        worst[(move.violation > 0) | feasible.breaks_stock_rule(stocks, year)] = np.nan
        return np.fmax.reduce(worst.reshape(len(levels), -1), axis=1) >= sign * targets

    # The search starts just inside the reach, since a gain such as log(catch) is undefined at an empty stock alone.
    first = reach[side][j] + 1e-6 * (reach[1 - side][j] - reach[side][j])
    edges: list[float] = []
    for year in reversed(range(feasible.last_change + 1)):
        levels = np.linspace(first, reach[1 - side][j], _LEVELS)
        if is_viable(levels[:1], year, edges[0] if edges else -sign * np.inf)[0]:
            edges.insert(0, transition.stock_bounds(year)[side][j])
            continue
        for _ in range(_ZOOMS):
            # In the long run a level is viable if it can keep itself, since all those beyond it drift further off.
            viable = is_viable(levels, year, edges[0] if edges else levels)
            if not viable.any():
                # With other stocks, levels of those that were not tried may help.
                return [sign * 1e100] if transition.n == 1 else []
            edge = int(viable.argmax())
            levels = np.linspace(levels[max(edge - 1, 0)], levels[edge], _LEVELS)
        edges.insert(0, levels[-1])
    if all(edge == transition.stock_bounds(year)[side][j] for year, edge in enumerate(edges)):
        return []
    return np.clip(edges, -1e100, 1e100).tolist()
