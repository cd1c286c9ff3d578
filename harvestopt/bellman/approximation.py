"""Approximations of a value function: sums of products of basis functions, with one factor for each stock."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask

MAX_STOCKS = 4
"""The most stocks that a tensor grid takes, since its nodes grow with their power."""
FINE = 2
"""With up to this many stocks a grid is fine enough to show cycles and jumps."""
_GATHERED = 2**20
"""The most coefficients that are gathered at once."""
_DENSE = 3000
"""Up to so many nodes, a dense solve takes over where the iterative one fails."""
TRUSTED = 0.2
"""So far beyond its edges, as a share of its width, an approximation is taken at its word."""


def nodes_along(total: float, stocks: int, least: int = 2, most: float = np.inf) -> int:
    """The nodes along each of some `stocks` that a budget of `total` nodes allows, from the `least` to the `most`."""
    return int(np.clip(total ** (1 / stocks) + 1e-9, least, most))


def axes_of(levels: Indices, box: "Box", axis: Callable[[int, float, float], Array]) -> list[Array]:
    """An `axis` for each stock, from its number and its ends in a `box`. A state has its number of `levels`."""
    return [np.arange(1, count + 1) if count else axis(j, box.low[j], box.high[j]) for j, count in enumerate(levels)]


class Box(NamedTuple):
    """The lowest and the highest level of each stock."""

    low: Array
    high: Array

    @classmethod
    def of(cls, *stocks: Any) -> "Box":
        """The smallest box that holds some rows of `stocks`, or other boxes."""
        rows = np.vstack(stocks)
        return cls(rows.min(axis=0), rows.max(axis=0))

    @property
    def width(self) -> Array:
        """The range of each stock."""
        return self.high - self.low

    def covers(self, stocks: Any) -> Mask:
        """Which rows of `stocks` lie in the box, but for a millionth of its width."""
        slack = 1e-6 * self.width
        return np.all((stocks >= self.low - slack) & (stocks <= self.high + slack), axis=-1)


class Approximation(ABC):
    """A family of functions of the stocks, each of which is fixed by its values at a tensor grid of nodes.

    A subclass gives the `basis` along one stock. Values and coefficients may have a column for each player.

    Parameters
    ----------
    axes : sequence of arrays
        For each stock, the rising levels of its nodes. An axis of integers is a state's: each of its levels has a
        function of its own.
    """

    interpolates = True
    """Whether its nodes are dense enough for the controls to be read from between them."""

    def __init__(self, axes: Sequence[Array] | Array) -> None:
        self.axes = list(axes)
        self.shape = tuple(map(len, axes))
        self.box = Box(*(np.array([axis[end] for axis in axes], dtype=float) for end in (0, -1)))
        self.is_state = np.array([axis.dtype.kind == "i" for axis in axes])
        self.dimension = int((~self.is_state).sum())
        """The number of stocks that are no states."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.axes,)

    @abstractmethod
    def basis(self, j: int, levels: Array, order: int) -> tuple[Indices, Array]:
        """The basis functions of stock `j` that are not 0 at some `levels`. There is one function for each node.

        It gives their numbers, by level; and their derivatives from 0 to the `order`, by derivative and level.
        """

    def _along(self, j: int, levels: Array, order: int) -> tuple[Indices, Array]:
        """The `basis` of stock `j`, or for a state the one function that is 1 at each of the `levels`."""
        if not self.is_state[j]:
            return self.basis(j, levels, order)
        numbers = np.rint(levels.clip(1, self.shape[j])).astype(np.intp) - 1
        return numbers[:, None], np.multiply.outer(np.eye(order + 1)[0], np.ones((len(levels), 1)))

    def targets(self, choice: Any, less: float = 0.0) -> Array:
        """What `fit` takes, from the best `choice` at the nodes. V is to be `less` than that choice's value."""
        return choice.value - less

    def lattice(self) -> "Approximation":
        """The approximation by which the controls are read from between its nodes."""
        from harvestopt.bellman.linear import LinearGrid

        return LinearGrid(self.axes)

    def ranges(self, coefficients: Array) -> Array:
        """How far the function with these `coefficients` varies along each stock."""
        table = coefficients.reshape(self.shape)
        return np.array([np.ptp(table, axis=j).mean() for j in range(table.ndim)])

    def _untrusted(self, stocks: Array) -> Array:
        """By what share of the box's width each stock lies beyond where the approximation is trusted."""
        shares = (stocks - self.box.low) / self.box.width
        return shares - shares.clip(-TRUSTED, 1 + TRUSTED)

    def charge(self, ranges: Array, stocks: Array) -> Array:
        """A quadratic charge on rows of `stocks` far beyond the nodes, for a function that has these `ranges`."""
        return self._untrusted(stocks) ** 2 @ ranges

    def charge_derivatives(self, ranges: Array, stocks: Array) -> tuple[Mask, Array, Array]:
        """The rows that have a `charge`, with its gradient and its Hessian in each."""
        beyond = self._untrusted(stocks)
        rows = np.any(beyond != 0, axis=1)
        weights = 2 * ranges / self.box.width
        return rows, weights * beyond[rows], np.diag(weights / self.box.width) * (beyond[rows] != 0)[:, None]

    @cached_property
    def nodes(self) -> Array:
        """One row of stocks for each node."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1, dtype=float).reshape(-1, len(self.axes))

    def line(self, j: int, count: int, through: Array, first: float = 0) -> Array:
        """A `count` of rows in which stock `j` crosses its axis, spaced as the nodes are. The others stay at `through`.

        The rows start at the share `first` of the nodes.
        """
        axis = self.axes[j]
        rows = np.tile(through, (count, 1))
        rows[:, j] = np.interp(np.linspace(first, 1, count), np.linspace(0, 1, len(axis)), axis)
        return rows

    @cached_property
    def _factors(self) -> list[Any]:
        from scipy.sparse.linalg import splu

        bases = (self._along(j, axis, 0) for j, axis in enumerate(self.axes))
        return [splu(_sparse(numbers, values[0], len(numbers)).tocsc()) for numbers, values in bases]

    def fit(self, values: Array) -> Array:
        """The coefficients of the function that has these `values` at the nodes."""
        fitted = values
        for factors, count in zip(self._factors, self.shape, strict=True):
            fitted = factors.solve(fitted.reshape(count, -1)).T
        return fitted.reshape(values.T.shape).T

    def evaluate(self, coefficients: Array, stocks: Array) -> Array:
        """The function with these `coefficients`, at each row of `stocks`."""
        return self._partials(coefficients, stocks, 0)[..., 0]

    def derivatives(self, coefficients: Array, stocks: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of the function with these `coefficients`, at each row of `stocks`."""
        partials = self._partials(coefficients, stocks, 2)
        once = 3 ** np.arange(len(self.axes))[::-1]
        return partials[..., once], partials[..., once[:, None] + once]

    def _partials(self, coefficients: Array, stocks: Array, order: int) -> Array:
        """By row: the partial derivatives up to an `order` along each stock, with the last changing fastest."""
        parts = []
        for rows in np.array_split(stocks, 1 + len(stocks) * 4 ** len(self.axes) // _GATHERED):
            bases = [self._along(j, levels, order) for j, levels in enumerate(rows.T)]
            summed = coefficients[self._places([numbers.T for numbers, _ in bases]).T]
            size = np.prod(summed.shape[1:])
            for numbers, values in bases:
                size //= numbers.shape[1]
                summed = summed.reshape(*numbers.shape, size)
                if order:
                    summed = summed.transpose(0, 2, 1) @ values.transpose(1, 2, 0)
                else:
                    summed = np.einsum("isr,is->ir", summed, values[0])
                size *= order + 1
            parts.append(summed.reshape(len(rows), *coefficients.shape[1:], (order + 1) ** len(bases)))
        return np.concatenate(parts)

    def _places(self, numbers: Sequence[Indices]) -> Indices:
        """The place among the coefficients of each product of basis functions, with a column for each point."""
        places = numbers[0]
        for along, count in zip(numbers[1:], self.shape[1:], strict=True):
            places = np.concatenate(places[:, None] * count + along)
        return places

    def weights(self, stocks: Array) -> tuple[Indices, Array]:
        """The coefficients that count at each row of `stocks`, and their weights. Both have a column for each row."""
        bases = [self._along(j, levels, 0) for j, levels in enumerate(stocks.T)]
        weights = bases[0][1][0].T
        for _, values in bases[1:]:
            weights = np.concatenate(weights[:, None] * values[0].T)
        return self._places([numbers.T for numbers, _ in bases]), weights

    def matrix(self, stocks: Array, probabilities: Array | None = None, ratios: Array | float = 1.0) -> Any:
        """The sparse matrix that takes coefficients to values at the rows of `stocks`.

        With `probabilities`, it gives the expected value over each run of as many rows, weighted by their `ratios`.
        """
        places, weights = self.weights(stocks)
        count = len(stocks)
        if probabilities is not None and len(probabilities) > 1:
            count //= len(probabilities)
            weights = weights * (np.tile(probabilities, count) * ratios)
        return _sparse(places.T.reshape(count, -1), weights.T, len(self.nodes))

    def policy_value(self, rewards: Array, following: Any, rho: float, start: Array, guess: Array) -> Array:
        """The value at the nodes of keeping one policy for ever: V = rewards + ρ·E V(next).

        `following` is the `matrix` of next year's stocks, and `guess` is near the answer. The equations are solved for
        W = V − g·ρ/(1 − ρ), where g is W at the stocks `start`. They stay well conditioned as ρ goes to 1. With
        ρ = 1 the answer is W itself: the value relative to `start`, plus the mean yearly gain g.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        at_start = self.matrix(start[None]).toarray()[0]

        def applied(values: Array) -> Array:
            coefficients = self.fit(values)
            return values - rho * (following @ coefficients - at_start @ coefficients)

        failed = True
        if self.dimension > 1 or len(guess) > _DENSE:
            system = LinearOperator((len(guess), len(guess)), applied, dtype=float)
            values, failed = gmres(system, rewards, rtol=1e-9, restart=100, maxiter=4)
        if failed and len(guess) <= _DENSE:
            later = rho * (following.toarray() - at_start)
            system = np.eye(len(at_start)) - self.fit(later)
            try:
                values = rewards + later @ np.linalg.solve(system, self.fit(rewards))
            except np.linalg.LinAlgError:
                values = rewards + later @ np.linalg.lstsq(system, self.fit(rewards))[0]
        if rho == 1:
            return values
        return values + at_start @ self.fit(values) * rho / (1 - rho)


def _sparse(places: Indices, weights: Array, columns: int) -> Any:
    """The matrix with so many `columns` whose rows have these `weights` at their `places`."""
    from scipy.sparse import csr_array

    starts = np.arange(0, places.size + 1, places.shape[1])
    return csr_array((weights.ravel(), places.ravel(), starts), (len(places), columns))


@dataclass(frozen=True, eq=False)
class Fitted:
    """One function of an approximation, such as one year's V. Call it with rows of stocks."""

    approximation: Approximation
    coefficients: Array

    def __call__(self, stocks: Array) -> Array:
        return self.approximation.evaluate(self.coefficients, stocks)

    def derivatives(self, stocks: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian at each row of `stocks`."""
        return self.approximation.derivatives(self.coefficients, stocks)
