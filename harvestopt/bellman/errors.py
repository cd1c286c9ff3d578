"""The errors of a value function that more nodes would not show: those of its quadrature and of its extrapolation."""

from collections.abc import Callable

import numpy as np

from harvestopt.bellman.approximation import FINE, Box
from harvestopt.bellman.operator import Moves
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.dynamics.shocks import INTEGRANDS
from harvestopt.dynamics.trajectory import Move, Run
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.distributions import Outcomes

_REFERENCE = 4000
"""The most outcomes of the quadrature by which another is judged."""


def _usual(stocks: Array, count: int) -> Array:
    """A `count` of rows of some `stocks`, among which the first come most often."""
    return stocks[((len(stocks) - 1) * np.linspace(0, 1, count) ** 3).astype(int)]


def spread_out(stocks: Array, box: Box) -> Array:
    """The rows of some `stocks` in a `box` that a quadrature is adapted to.

    A sharp loss bends each row's integrand at another outcome, and a rare row needs nodes there as much as a usual
    one. So half of the rows are usual ones, and each of the rest is the farthest from all before it.
    """
    rows = _usual(stocks, INTEGRANDS // 2)
    while len(rows) < INTEGRANDS:
        gaps = np.abs((stocks[:, None] - rows) / box.width).sum(axis=2).min(axis=1)
        rows = np.vstack([rows, stocks[gaps.argmax()]])
    return rows


def integrands(function: ValueFunction, stocks: Array, year: int, power: int = 1) -> Callable[[Array], Array]:
    """A `power` of the gain plus ρ·V(next) under a `function`'s rule in a `year`, at `INTEGRANDS` rows of `stocks`.

    The result takes rows of outcomes, with an equal run of them for each of those rows.
    """
    feasible = function.feasible
    move = feasible.move(stocks, function.interpolated(year, stocks), year)
    rho = function.operator.discounting.in_year(year)

    def worth(outcomes: Array) -> Array:
        now, *parts = (part.repeat(len(outcomes) // INTEGRANDS, axis=0) for part in (stocks, *move))
        drawn = feasible.realized(now, Move(*parts), year, outcomes)
        total = function.operator.gain(Moves(*drawn)) + rho * function(drawn.after, year + 1)
        return total**power * feasible.ratios(now, drawn.controls, year, outcomes)

    return worth


def _means(worth: Callable[[Array], Array], outcomes: Outcomes) -> Array:
    """The expectation over some `outcomes` of each of the `integrands` that are given as their `worth`."""
    return worth(np.tile(outcomes.values, (INTEGRANDS, 1))).reshape(INTEGRANDS, -1) @ outcomes.probabilities


def with_slopes(function: ValueFunction, stocks: Array, year: int) -> Callable[[Array], Array]:
    """The `integrands` plus a tenth of their slopes in the stocks' logarithms. Prices feel a kink more than V does."""
    own, larger = (integrands(function, scale * stocks, year) for scale in (1, 1.01))
    return lambda outcomes: 10 * larger(outcomes) - 9 * own(outcomes)


def value_variance(function: ValueFunction, runs: Run) -> float:
    """The variance of the present value of some `runs` of a `function`'s rule: the sum of what each year's draw adds.

    It is taken by quadrature, and so counts a rare loss that none of the runs has met.
    """
    total = 0.0
    for year, stocks in enumerate(runs.stocks[:-1, :INTEGRANDS]):
        outcomes = function.operator.expectation.outcomes(year)
        mean, square = (_means(integrands(function, stocks, year, power), outcomes) for power in (1, 2))
        total += function.operator.discounting.factors(year) ** 2 * (square - mean**2).mean()
    return total


def quadrature_error(function: ValueFunction, stocks: Array) -> float:
    """By how much a `function`'s quadrature misses the long run's expectation at some `stocks`, on average.

    It is infinite if V has no finite value in some outcome.
    """
    expectation = function.operator.expectation
    assert expectation.shocks
    year = function.feasible.last_change
    worth = integrands(function, _usual(stocks, INTEGRANDS), year)
    reference = expectation.shocks.adapted(year, worth, 1e-8 * function.operator.stake, 3, _REFERENCE)
    errors = _means(worth, expectation.outcomes(year)) - _means(worth, reference)
    return float(np.fmin(np.abs(errors).mean(), np.inf))


def extrapolation_errors(function: ValueFunction, stocks: Array) -> Array:
    """What V at rows of `stocks` may owe to its extrapolation: by row, by the low or high end, and by stock.

    The extrapolation errs by the curvature that it leaves out at the edge. That error is discounted along the rule's
    moves between the nodes, so that it counts however rare the way there is. A grid of many stocks is too coarse.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    operator = function.operator
    lattice = function.lattice
    year = function.feasible.last_change
    if lattice.dimension > FINE:
        return np.zeros((len(stocks), 2, stocks.shape[1]))
    move = operator.moves(lattice.nodes, function.table(year).shares[:, None], year)
    after = move.after
    inside = after.clip(*function.box)
    beyond = after - inside
    rows = beyond.any(axis=1)
    errors = np.zeros_like(after)
    within, outside = (function.of(year).derivatives(inside[rows] + step * beyond[rows])[1] for step in (0, 1e-6))
    errors[rows] = np.abs(np.einsum("ijj->ij", within - outside)) * beyond[rows] ** 2 / 2
    errors *= np.reshape(move.ratios, (-1, 1))
    by_side = operator.expectation.mean(np.hstack([errors * (beyond < 0), errors * (beyond > 0)]), year)
    following = lattice.matrix(after, operator.expectation.outcomes(year).probabilities, move.ratios)
    system = eye_array(len(by_side)) - (1 - 1 / operator.years) * following
    return lattice.evaluate(splu(system.tocsc()).solve(by_side), stocks).reshape(len(stocks), 2, -1)
