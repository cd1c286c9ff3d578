"""A value function of many stocks, fitted by least squares to values and prices at a sample of stocks.

The stocks that cannot be negative enter by their square roots, and all are then whitened into coordinates z. V is a
complete quadratic in z, plus ridge functions √(1 + (w·z + b)²). Each ridge bends V along one direction w, and is linear
far out. The directions are those in which an earlier V's prices differ, so that the terms go where V is curved, however
many stocks there are. Each combination of the states' levels has coefficients of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.bellman.approximation import Approximation, Box, Fitted, axes_of
from harvestopt.bellman.iteration import Method, Update
from harvestopt.bellman.operator import Choice, Maximiser
from harvestopt.dynamics.transition import Transition
from harvestopt.numerics.compiled import Array, Indices, Mask

MAX_STOCKS = 60
"""The most stocks that it takes. Its terms grow with their square."""
_OFFSET = 0.03
"""The share of its mean that is added to a stock under the root, so that the slope at 0 is finite."""
_RIDGE_PENALTY = 1e-6
_EDGE = 1.3
"""It is taken at its word up to this many times the distance of the sample's farthest row."""
_NEIGHBOURS = 3
_MEMORY = 5
"""The number of earlier rounds that Anderson's acceleration uses."""


class Regression(Approximation):
    """The functions of a `transition`'s stocks that are fitted at a `sample` of them, at every level of the states.

    Values at the nodes have a row for each node: V, and then its slope in each stock, which may be NaN.

    Parameters
    ----------
    transition : Transition
        It tells which stocks are states, and which cannot be negative.
    sample : array
        Rows of stocks. Their levels do not count.
    ridges : int
        The number of ridge functions.
    guide : Fitted, optional
        An earlier V, whose prices give the ridges their directions.
    """

    interpolates = False

    def __init__(self, transition: Transition, sample: Array, ridges: int = 0, guide: Fitted | None = None) -> None:
        super().__init__(axes_of(transition.levels, Box.of(sample), lambda _, low, high: np.linspace(low, high, 101)))
        self.nodes = transition.at_each_level(sample)
        self.size = len(sample)
        self.shape = tuple(np.where(self.is_state, self.shape, self.size).tolist())
        self._counts = transition.levels[self.is_state]
        self._is_rooted = (transition.stock_bounds()[0] >= 0)[~self.is_state]
        self._offsets = _OFFSET * np.abs(sample[:, ~self.is_state]).mean(axis=0)
        roots = self._roots(sample)
        self._centre = roots.mean(axis=0)
        spreads = roots.std(axis=0)
        variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(roots.T)))
        self._whitening = directions / np.sqrt(np.maximum(variances, 1e-10)) / spreads[:, None]
        self._pairs = np.triu_indices(self.dimension)
        self._points = (roots - self._centre) @ self._whitening
        self._radius = np.linalg.norm(self._points, axis=1).max()
        self._directions = np.empty((self.dimension, 0))
        self._shifts = np.empty(0)
        if guide and ridges:
            self._add_ridges(ridges, guide)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), vars(self)

    def basis(self, j: int, levels: Array, order: int) -> tuple[Indices, Array]:
        raise NotImplementedError("A regression's terms are no products of functions of one stock.")

    def _add_ridges(self, count: int, guide: Fitted) -> None:
        """Place a `count` of ridges between pairs of nodes, across the difference of the `guide`'s prices there."""
        rng = np.random.default_rng(0)
        slopes = self._in_coordinates(guide.derivatives(self.nodes)[0])
        first, second = rng.integers(len(self.nodes), size=(2, count))
        directions = slopes[first] - slopes[second]
        # A few ridges lie along single stocks, or anywhere, since the guide may be flat where the truth is not.
        along = np.linalg.inv(self._whitening).T[rng.integers(self.dimension, size=count)]
        directions[::4] = along[::4]
        directions += 1e-3 * directions.std() * rng.standard_normal(directions.shape) + 1e-300
        directions *= rng.uniform(0.7, 2.5, (count, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
        self._directions = directions.T
        self._shifts = -np.einsum("ij,ij->i", directions, self._points[first % self.size])

    def _roots(self, stocks: Array) -> Array:
        """The transformed stocks that are no states. Below 0 a root goes on along its tangent."""
        if self.is_state.any():
            stocks = stocks[:, ~self.is_state]
        if self._is_rooted.all() and stocks.min(initial=0) == 0:
            return np.sqrt(stocks + self._offsets)
        roots = np.sqrt(np.maximum(stocks, 0) + self._offsets)
        return np.where(self._is_rooted, roots + np.minimum(stocks, 0) / (2 * roots), stocks)

    def _slopes(self, stocks: Array) -> tuple[Array, Array]:
        """The first two derivatives of the `_roots`."""
        stocks = stocks[:, ~self.is_state]
        shifted = np.maximum(stocks, 0) + self._offsets
        slopes = np.where(self._is_rooted, 0.5 / np.sqrt(shifted), 1)
        return slopes, np.where(self._is_rooted & (stocks >= 0), -0.5 * slopes / shifted, 0)

    def _coordinates(self, stocks: Array) -> Array:
        return (self._roots(stocks) - self._centre) @ self._whitening

    def _in_coordinates(self, prices: Array) -> Array:
        """Some `prices` at the nodes, as slopes in the coordinates z."""
        return prices[:, ~self.is_state] / self._slopes(self.nodes)[0] @ np.linalg.inv(self._whitening).T

    def _terms(self, z: Array) -> Array:
        """Each term at rows of coordinates `z`."""
        ridges = np.sqrt(1 + (z @ self._directions + self._shifts) ** 2)
        return np.hstack([np.ones((len(z), 1)), z, z[:, self._pairs[0]] * z[:, self._pairs[1]], ridges])

    def _slopes_of_terms(self, steps: Array) -> Array:
        """The derivative of each term at the sample, along one of the `steps` for each row."""
        z = self._points
        i, j = self._pairs
        inner = z @ self._directions + self._shifts
        ridges = inner / np.sqrt(1 + inner**2) * (steps @ self._directions)
        return np.hstack([np.zeros((len(z), 1)), steps, z[:, i] * steps[:, j] + z[:, j] * steps[:, i], ridges])

    @cached_property
    def _solver(self) -> Any:
        """The factors of the normal equations. A slight penalty on the ridges keeps those that are alike apart."""
        from scipy.linalg import cho_factor

        terms = self._terms(self._points)
        normal = terms.T @ terms
        for step in np.eye(self.dimension):
            slopes = self._slopes_of_terms(np.tile(step, (self.size, 1)))
            normal += slopes.T @ slopes
        penalties = np.full(len(normal), 1e-12)
        penalties[len(normal) - len(self._shifts) :] = _RIDGE_PENALTY
        return cho_factor(normal + np.diag(penalties * np.diag(normal)))

    def fit(self, values: Array) -> Array:
        """The coefficients by combination of levels. Missing prices are taken from a fit to the others."""
        from scipy.linalg import cho_solve

        slopes = self._in_coordinates(values[:, 1:])
        is_missing = ~np.isfinite(slopes).all(axis=1)
        slopes[is_missing] = 0 if is_missing.all() else np.median(slopes[~is_missing], axis=0)
        by_level = values[:, 0].reshape(-1, self.size)
        levels = by_level.mean(axis=1)
        of_values = (by_level - levels[:, None]) @ self._terms(self._points)
        for _ in range(3 if is_missing.any() else 1):
            steps = slopes.reshape(-1, self.size, self.dimension)
            of_prices = [self._slopes_of_terms(each).sum(axis=0) for each in steps]
            coefficients = cho_solve(self._solver, (of_values + of_prices).T, check_finite=False).T
            if is_missing.any():
                slopes[is_missing] = self._in_coordinates(self.derivatives(coefficients, self.nodes)[0])[is_missing]
        coefficients[:, 0] += levels
        return coefficients

    def targets(self, choice: Any, less: float = 0.0) -> Array:
        return np.column_stack([choice.value - less, np.where(choice.exact[:, None], choice.prices, np.nan)])

    def _combination(self, stocks: Array) -> Indices:
        """The number of each row's combination of levels."""
        levels = np.rint(stocks[:, self.is_state].clip(1, self._counts)).astype(np.intp) - 1
        return levels @ (np.cumprod([1, *self._counts[::-1]])[::-1][1:]).astype(np.intp)

    def _by_level(self, coefficients: Array, stocks: Array, function: Callable[..., list[Array]]) -> list[Array]:
        """For all rows, a `function` of their levels' constant, gradient, Hessian and ridges' weights, and the rows."""
        n = self.dimension
        combinations = self._combination(stocks)
        found: list[Array] = []
        for number in np.flatnonzero(np.bincount(combinations)) if len(stocks) else [0]:
            constant, linear, square, weights = np.split(coefficients[number], [1, 1 + n, 1 + n + len(self._pairs[0])])
            upper = np.zeros((n, n))
            upper[self._pairs] = square
            rows = combinations == number
            if rows.all():
                return function(constant, linear, upper + upper.T, weights, stocks)
            parts = function(constant, linear, upper + upper.T, weights, stocks[rows])
            found = found or [np.empty((len(stocks), *part.shape[1:])) for part in parts]
            for whole, part in zip(found, parts, strict=True):
                whole[rows] = part
        return found

    def evaluate(self, coefficients: Array, stocks: Array) -> Array:
        def value(constant: Array, linear: Array, square: Array, weights: Array, rows: Array) -> list[Array]:
            z = self._coordinates(rows)
            ridges = np.sqrt(1 + (z @ self._directions + self._shifts) ** 2) @ weights
            return [constant + np.einsum("ij,ij->i", z, linear + z @ square / 2) + ridges]

        return self._by_level(coefficients, stocks, value)[0]

    @cached_property
    def _outer_products(self) -> Array:
        """For each ridge, its direction in the transformed stocks times itself, as one row."""
        directions = (self._whitening @ self._directions).T
        return (directions[:, :, None] * directions[:, None]).reshape(len(directions), self.dimension**2)

    def derivatives(self, coefficients: Array, stocks: Array) -> tuple[Array, Array]:
        n = self.dimension

        def both(constant: Array, linear: Array, square: Array, weights: Array, rows: Array) -> list[Array]:
            z = self._coordinates(rows)
            inner = z @ self._directions + self._shifts
            inverse = 1 / np.sqrt(1 + inner * inner)
            gradient = (linear + z @ square + (weights * inner * inverse) @ self._directions.T) @ self._whitening.T
            hessian = ((weights * inverse * inverse * inverse) @ self._outer_products).reshape(-1, n, n)
            hessian += self._whitening @ square @ self._whitening.T
            return [*_chained(gradient, hessian, *self._slopes(rows))]

        return self._in_all_stocks(*self._by_level(coefficients, stocks, both))

    def _in_all_stocks(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """A `gradient` and a `hessian` in the stocks that are no states, with zeros added for the states."""
        if not self.is_state.any():
            return gradient, hessian
        places = np.eye(len(self.is_state))[~self.is_state]
        return gradient @ places, places.T @ hessian @ places

    def ranges(self, coefficients: Array) -> Array:
        """One number for all stocks: the standard deviation of the function at the nodes of one level."""
        return self.evaluate(coefficients, self.nodes).reshape(-1, self.size).std(axis=1).mean()

    def charge(self, ranges: Array, stocks: Array) -> Array:
        """The charge grows with the distance from the sample, which may fill only a thin part of its box."""
        return ranges / 2 * np.maximum(self.distances(stocks) - _EDGE, 0) ** 2

    def charge_derivatives(self, ranges: Array, stocks: Array) -> tuple[Mask, Array, Array]:
        rows = self.distances(stocks) > _EDGE
        slopes, bends = self._slopes(stocks[rows])
        whitening = self._whitening / self._radius
        z = self._coordinates(stocks[rows]) / self._radius
        distances = np.linalg.norm(z, axis=1)[:, None]
        outward = z / distances @ whitening.T
        gradient = (distances - _EDGE) * outward
        share = (_EDGE / distances)[:, None]
        hessian = share * outward[:, :, None] * outward[:, None] + (1 - share) * (whitening @ whitening.T)
        return rows, *self._in_all_stocks(*_chained(ranges * gradient, ranges * hessian, slopes, bends))

    def distances(self, stocks: Array) -> Array:
        """How far each row of `stocks` lies from the sample's centre, in coordinates z. Its farthest row lies at 1."""
        z = self._coordinates(stocks)
        return np.linalg.norm(z, axis=1) / self._radius

    def lattice(self) -> "Regression":
        return self

    def weights(self, stocks: Array) -> tuple[Indices, Array]:
        """The nodes that are nearest to each row of `stocks`, with equal weights. They give starts, and no more."""
        z = self._coordinates(stocks)
        distances = np.nan_to_num((self._points**2).sum(axis=1) - 2 * z @ self._points.T)
        nearest = np.argpartition(distances, range(_NEIGHBOURS), axis=1)[:, :_NEIGHBOURS].T
        return nearest + self.size * self._combination(stocks), np.full(nearest.shape, 1 / _NEIGHBOURS)


def _chained(gradient: Array, hessian: Array, slopes: Array, bends: Array) -> tuple[Array, Array]:
    """Derivatives in the stocks, from those in their roots, which have these `slopes` and `bends`."""
    diagonal = range(gradient.shape[1])
    hessian *= slopes[:, :, None] * slopes[:, None]
    hessian[:, diagonal, diagonal] += gradient * bends
    return gradient * slopes, hessian


@dataclass(frozen=True)
class FittedIteration(Method):
    """The next V is the regression on TV and its envelope prices, with Anderson's acceleration.

    V has settled when a year more changes it only by a constant. The rest of that geometric series is added in each
    round, as in MacQueen's bounds. With no discounting, that constant is the mean gain.
    """

    may_diverge = True
    _history: list[tuple[Array, Array]] = field(default_factory=list)
    """The last rounds' values, each with the change that led to it."""

    def update(self, maximiser: Maximiser, choice: Choice, values: Array) -> Update:
        operator = maximiser.operator
        approximation = operator.approximation
        nodes = approximation.nodes
        fitted = operator.fitted(approximation.targets(choice))
        found = np.column_stack([fitted(nodes), fitted.derivatives(nodes)[0]])
        moved = found[:, 0] - operator.fitted(values)(nodes)
        drift = moved.mean()
        moved -= drift
        change = moved.std() / (found[:, 0].std() + 1e-6 * operator.stake)
        found[:, 0] += drift * operator.rho / (1 - operator.rho) if operator.rho < 1 else -drift
        history = self._history
        if history and moved.std() > history[-1][1].std():
            history.clear()
        history[:] = [*history[-_MEMORY:], (found, moved)]
        if len(history) > 1 and change > self.tolerance:
            earlier, changes = (np.array(part) for part in zip(*history, strict=True))
            weights = np.linalg.lstsq((changes[:-1] - moved).T, -moved, rcond=1e-4)[0]
            found = found + np.tensordot(weights, earlier[:-1] - found, 1)
        return Update(found, float(change), 0.0 if operator.rho < 1 else float(drift))
