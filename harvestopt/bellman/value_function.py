"""A solved Bellman equation: V by year, and the feedback rule that is greedy for it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Self

import numpy as np

from harvestopt.bellman.approximation import FINE, Approximation, Box, Fitted
from harvestopt.bellman.linear import LinearGrid
from harvestopt.bellman.operator import AnyChoice, Bellman, Maximiser
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.numerics.compiled import Array

_STEEP = 0.1
"""Where the shares at a cell's corners differ by more than this, the rule may jump within the cell."""


@dataclass(frozen=True, eq=False)
class ValueFunction(Generic[AnyChoice]):
    """V in each year, with the best controls. Call it for V; its methods `greedy` and `interpolated` are policies.

    The last entry of each list holds for all later years.
    """

    maximiser: Maximiser[AnyChoice]
    by_year: list[Fitted]
    """V at the start of each year."""
    lattice: Approximation
    choices: list[AnyChoice]
    """The best controls of each year, at the nodes of the lattice."""
    mean_gain: float
    """With no discounting, the yearly gain in the long run, and V is relative to the initial stocks. Otherwise 0."""
    rounds: int
    last_change: float
    converged: bool
    """How the iteration for the long run ended: after how many rounds, with what last change of V, and whether well."""

    @property
    def operator(self) -> Bellman:
        """The operator whose equation was solved."""
        return self.maximiser.operator

    @property
    def feasible(self) -> FeasibleSet:
        """The year, its constraints and the kind of end."""
        return self.operator.feasible

    @property
    def box(self) -> Box:
        """The range of the nodes."""
        return self.lattice.box

    def of(self, year: int) -> Fitted:
        """V at the start of a `year`."""
        return self.by_year[min(year, len(self.by_year) - 1)]

    def table(self, year: int) -> AnyChoice:
        """The best controls of a `year` at the nodes of the lattice."""
        return self.choices[min(year, len(self.choices) - 1)]

    def __call__(self, stocks: Array, year: int = 0) -> Array:
        return self.of(year)(stocks)

    def decide(self, stocks: Array, year: int = 0) -> AnyChoice:
        """The maximiser's choice at rows of `stocks` in a `year`."""
        return self.maximiser.at(stocks, year, self.of(year + 1), partial(self.starts, year, stocks))

    def greedy(self, year: int, stocks: Array) -> Array:
        """The policy that seeks the best controls anew at each row of `stocks`."""
        return self.feasible.controls(stocks, self.decide(stocks, year).shares, year)

    def interpolated(self, year: int, stocks: Array) -> Array:
        """The policy that reads the controls from the lattice, which is much quicker."""
        return self.feasible.controls(stocks, self.shares(year, stocks), year)

    def starts(self, year: int, stocks: Array) -> Array:
        """By row of `stocks`: the interpolated shares of a `year`, and those of the two nearest nodes."""
        lattice = self.lattice if self.lattice.interpolates else self.of(year).approximation
        places, weights = lattice.weights(stocks)
        corners = self.table(year).shares[places]
        nearest = corners[np.argsort(-weights, axis=0)[:2], np.arange(len(stocks))]
        return np.stack([np.einsum("ijk,ij->jk", corners, weights), *nearest], axis=1)

    def shares(self, year: int, stocks: Array) -> Array:
        """The interpolated shares of a `year` at rows of `stocks`, for one decision maker.

        Across a jump, a mixture can be worse than either side, so that the best of the `starts` is taken there. The
        cells of a lattice of many stocks are too wide to tell a jump from a slope, except between options.
        """
        if not self.lattice.interpolates:
            return self.decide(stocks, year).shares
        places, weights = self.lattice.weights(stocks)
        corners = self.table(year).shares[places]
        shares = np.einsum("ijk,ij->jk", corners, weights)
        jumps = slice(None) if self.lattice.dimension <= FINE else list(self.feasible.transition.options)
        if jumps:
            steep = (np.ptp(corners[:, :, jumps], axis=0).max(axis=1, initial=0) > _STEEP) & (weights.max(axis=0) < 1)
            if steep.any():
                starts = self.starts(year, stocks[steep])
                shares[steep] = self.operator.rough.best_of(stocks[steep], starts, year, self.of(year + 1)).shares
        return shares

    def tabulated(self, lattice: LinearGrid) -> Self:
        """The same function, with the best controls of each year found anew at the nodes of another `lattice`."""
        choices = [self.decide(lattice.nodes, year) for year in range(len(self.choices))]
        return replace(self, lattice=lattice, choices=choices)
