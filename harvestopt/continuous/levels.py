"""The sizes against which the conditions and the errors of a mesh are measured.

Each is a typical size, unless a start grows beyond it or decays for good. Then it follows, so that late times are as
exact as early ones.
"""

import numpy as np

from harvestopt.continuous.plan import Levels, Task, by_node, running
from harvestopt.continuous.radau import ORDER
from harvestopt.dynamics.sizes import Sizes
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.request import Scales
from harvestopt.paths.optimization.instance import Instance

_SINGULAR = 1e-6
"""On a singular arc the curvature in a control is of order h², and can be this share of its usual size."""
_VANISHED = 1e-8
"""A stock that only approaches 0 is followed down to this share of its typical size."""
_FAINTEST = 1e-100
"""Anything else is followed down to this share."""
_SUDDEN = 1e-3
"""A size that falls to this share from one element to the next has run out."""
_EARLY = 10
"""The typical sizes are those of so many times the pace."""


def _envelope(sizes: Array, typical: Array, edges: Array, lag: float, is_late: Mask) -> Array:
    """Levels for some `sizes` by element: their `typical` ones, but for growth beyond those and a lasting decay.

    A size that suddenly falls to nothing for good keeps its last level. One that can run out `is_late`: its level
    is taken a `lag` before its time.
    """
    to_come = np.maximum.accumulate(sizes[::-1])[::-1]
    has_run_out = np.logical_or.accumulate(to_come <= _SUDDEN * np.vstack([0 * typical, to_come[:-1]]))
    levels = np.minimum.accumulate(np.where(has_run_out, np.inf, to_come))
    earlier = (np.searchsorted(edges, edges[:-1] - lag, "right") - 1).clip(0)
    levels = np.where(is_late, levels[earlier], levels)
    return np.minimum(levels, np.maximum(sizes, typical)).clip(_FAINTEST * typical)


@np.errstate(over="ignore", invalid="ignore")
def measured(instance: Instance, task: Task, edges: Array, z: Array, p: Array) -> tuple[Scales, Levels, Mask]:
    """The scales of a `task`'s `instance` at the point `z`; its levels; and by element, the stocks that have vanished.

    The mesh has these `edges`, and the instance the parameters `p`.
    """
    n = len(task.sizes.stocks)
    sizes = np.abs(z[instance.controls]).reshape(len(edges) - 1, ORDER, -1).max(axis=1)
    sizes[:, :n] = np.maximum(sizes[:, :n], np.abs(z[instance.stocks[:-1]]))
    usual = np.append(task.sizes.stocks, task.sizes.controls)
    early = sizes[edges[:-1] < _EARLY * task.pace].max(axis=0)
    typical = np.where(early > 1e-12 * usual, early, usual)
    is_late = np.append(~task.can_vanish, np.ones(len(task.sizes.controls), dtype=bool))
    stocks, controls = np.hsplit(_envelope(sizes, typical, edges, task.pace, is_late), [n])
    least = _VANISHED * typical[:n] * task.can_vanish
    stocks = np.maximum(stocks, least)
    # A control gets small for good only with a stock that it uses up.
    used_up = (stocks / stocks[0]).min(axis=1, initial=1, where=~task.can_vanish)
    controls = np.maximum(controls, np.outer(used_up, typical[n:]))
    by_element = Sizes(np.vstack([stocks, stocks[-1]]), np.tile(np.hstack([stocks, controls]), ORDER))
    levels = instance.scales(by_element, z, p).levels
    capital, money = _at_stake(instance, task, edges, z, p, levels)

    stakes = np.append(np.append(money, money[-1])[instance.dates], 0)
    stakes[instance.stocks] = stakes[instance.equations] = np.vstack([capital, capital[-1]])
    for table in (instance.controls, running(instance.rules, task.problem)):
        of_stocks, others = by_node(table, task.problem)
        stakes[of_stocks] = capital[:, None]
        stakes[others] *= np.minimum(np.diff(edges) / task.pace, 1)[:, None, None]
    scales = Scales(levels, money[0], stakes[:-1] / money[0], _SINGULAR)
    return scales, Levels(stocks, controls, capital, money), np.maximum.accumulate(sizes[::-1, :n])[::-1] < least


def _at_stake(instance: Instance, task: Task, edges: Array, z: Array, p: Array, levels: Array) -> tuple[Array, Array]:
    """By element, the money that is at stake in each stock and in all, if the variables have these `levels`."""
    x = z[: instance.program.n]
    # The gain's slopes can vanish at the optimum, so they are taken a little way off too.
    slopes = np.max([np.abs(instance.program.slopes(each, p)[0]) for each in (x, 0.7 * x)], axis=0)
    slopes *= (levels / instance.weights)[: len(x)]
    shares = np.diff(edges) / task.pace
    flows = slopes[instance.controls].reshape(len(shares), ORDER, -1).sum(axis=1) / shares[:, None]
    stocks = levels[instance.stocks[:-1]]
    capital = np.abs(z[instance.equations[:-1]]) * stocks
    if not capital.any():
        # A start without prices has only the gains to go by.
        capital += np.maximum(flows.max(axis=1, keepdims=True), slopes[instance.stocks[-1]] * (not task.is_endless))
    capital = np.maximum(capital, flows[:, : stocks.shape[1]])
    worth = np.column_stack([capital, np.hstack([capital, flows]).max(axis=1)])
    typical = worth[edges[:-1] < max(_EARLY * task.pace, task.years)].max(axis=0)
    typical = np.maximum(typical, 1e-6 * (typical[-1] or worth.max() or 1))
    # Money gets small for good only as stocks do, and at most as their squares.
    decays = (stocks / stocks[0]).clip(max=1)
    least = typical * np.column_stack([decays, decays.min(axis=1)]) ** 2
    is_late = ~np.append(task.can_vanish, task.can_vanish.all())
    worth = np.maximum(_envelope(worth, typical, edges, task.pace, is_late), least)
    return worth[:, :-1], worth[:, -1]
