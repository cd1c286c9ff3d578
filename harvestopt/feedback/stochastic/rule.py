"""A rule as a table of shares on a lattice, which is quick to run; and the exact maximum at any stocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from harvestopt.bellman.bellman import ValueFunction
from harvestopt.bellman.collocation import Decision, Derivatives, SplineBellman
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.shocks import Shocks
from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.transition import Transition
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.grid import Grid
from harvestopt.numerics.spline import SplineGrid
from harvestopt.paths.optimization.global_search import FINE

_FADED = 0.01
_STEEP = 0.1
"""Where the shares at a cell's corners differ by more than this, the rule may jump within the cell."""


@dataclass(frozen=True, eq=False)
class TabulatedRule:
    """A policy of shares, interpolated between the nodes of a lattice."""

    function: ValueFunction
    lattice: Grid
    shares: Sequence[Array]
    """By year and node. The last year's hold for all later ones."""

    def _around(self, year: int, stocks: Array) -> tuple[Array, Array]:
        nodes, weights = self.lattice.corners(stocks)
        return self.shares[min(year, len(self.shares) - 1)][nodes], weights

    def __call__(self, year: int, stocks: Array) -> Array:
        """Across a jump, a mixture can be worse than either side. There the best of it and the corners is taken."""
        corners, weights = self._around(year, stocks)
        shares = np.einsum("ijk,ij->jk", corners, weights)
        steep = np.flatnonzero(np.ptp(corners, axis=0).max(axis=1, initial=0) * (weights.max(axis=0) < 1) > _STEEP)
        # The cells of a larger lattice are too wide to tell a jump from a slope.
        if len(steep) and stocks.shape[1] <= FINE:
            nearest = corners[np.argsort(-weights[:, steep], axis=0)[:2], steep]
            tried = np.stack([shares[steep], *nearest], axis=1)
            shares[steep] = self.function.operator.rough.best_of(
                stocks[steep], tried, year, self.function.of(year + 1)
            ).shares
        return np.asarray(shares)


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximation:
    """A solved rule, as plain numbers that pickle. Each list is by year, and its last entry holds for ever."""

    problem: Problem
    sizes: Sizes
    axes: list[Array]
    order: int
    """Of the quadrature."""
    fined: bool
    coefficients: list[Array]
    mean_gain: float
    lattice: list[Array]
    shares: list[Array]
    prices: list[Array]
    """With the shares, at the nodes of the lattice."""


def collocation(derivatives: Derivatives, axes: Sequence[Array], order: int, fined: bool) -> SplineBellman:
    """The operator on a spline with these `axes`, and with a quadrature of this `order`."""
    shocks = derivatives.feasible.shocks
    assert shocks
    return SplineBellman(derivatives, SplineGrid(axes), cache(lambda year: shocks.quadrature(year, order)), fined)


class SplineRule:
    """The rule that is greedy for a spline value function.

    Parameters
    ----------
    approximation : Approximation
        What was solved.
    operator : SplineBellman, optional
        Its operator, if that is at hand. Otherwise it is compiled.
    """

    def __init__(self, approximation: Approximation, operator: SplineBellman | None = None) -> None:
        self.approximation, problem = approximation, approximation.problem
        if operator is None:
            feasible = FeasibleSet(Transition(problem), approximation.sizes, shocks=Shocks(problem))
            operator = collocation(Derivatives(feasible), approximation.axes, approximation.order, approximation.fined)
        self.operator, self.feasible, self.grid = operator, operator.feasible, operator.grid
        self.transition, self.function = self.feasible.transition, ValueFunction(operator, approximation.coefficients)
        self.table = TabulatedRule(self.function, Grid(approximation.lattice), approximation.shares)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.approximation,)

    def decide(self, stocks: Array, year: int = 0) -> Decision:
        """The exact maximum at rows of `stocks`. Where the first solve fails, a second stays closer to its start."""
        later = self.function.of(year + 1)
        starts = [self.table(year, stocks), self.operator.scanned_within(stocks, year, later)]
        decision = self.operator.decide(stocks, starts, year, later)
        if (failed := ~decision.exact).any():
            decision.put(failed, self.operator.decide(stocks[failed], [decision.shares[failed]], year, later, 1e-8))
        return decision

    def resolves(self, stocks: Array, cells: int = 1) -> Mask:
        """Which rows of `stocks` are on the grid, and are not lost in its lowest `cells`, as a decaying stock is."""
        steep = np.array([0 <= 3 * axis[0] < axis[1] for axis in self.grid.axes])
        lost = steep & (stocks > 0) & (stocks < np.array([axis[cells] for axis in self.grid.axes]))
        # A stock that comes and goes is linear there, and is not lost.
        lost &= stocks < _FADED * self.grid.high
        return np.asarray(self.grid.covers(stocks) & ~lost.any(axis=1))

    def prices(self, stocks: Array, year: int) -> Array:
        """The prices of the lattice, interpolated at rows of `stocks`."""
        prices = self.approximation.prices
        return np.asarray(self.table.lattice.matrix(stocks) @ prices[min(year, len(prices) - 1)])

    def residuals(self, stocks: Array, decision: Decision, year: int = 0) -> Array:
        """TV − V at rows of `stocks`, as a share of the largest |V| or yearly gain there."""
        values = self.function(stocks, year) + self.approximation.mean_gain * (self.operator.rho == 1)
        size = max(np.abs(values).max(), np.abs(decision.move.gain).max()) or 1.0
        return np.asarray((decision.value - values) / size)
