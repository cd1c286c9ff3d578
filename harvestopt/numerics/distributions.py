"""The distributions of shocks: their quadrature, their extremes and their random draws.

Every array of outcomes has a row for each outcome, and a column for each parameter.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import log, log1p, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from harvestopt.errors import InputError
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.quadrature import adapted_rule, gaussian_rule

_REACH = 4.753424308822899
"""One draw in a million lies beyond this normal score. The extremes of a distribution that has no ends lie there."""
_SCORES = np.linspace(-6.5, 6.5, 8193)
_CHANCES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
"""The trapezoidal rule on these normal scores stands for a continuous distribution."""
_STRIDE = 4
"""A rule on every fourth of those scores does as well, unless an integrand has a sharp kink."""
_FEW = 64
"""In a table of up to this many rows, every row counts as an extreme."""


class Outcomes(NamedTuple):
    """A discrete distribution."""

    values: Array
    probabilities: Array


class Distribution(Protocol):
    """The distribution of one shock in one year."""

    def quadrature(self, order: int) -> Outcomes:
        """`order` outcomes, or all those of a table, with which expectations are nearly exact."""

    def extremes(self) -> Array:
        """The outcomes between which the others lie."""

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """`count` independent draws."""

    def at(self, shares: Array) -> Array:
        """The outcomes below which some `shares` of all lie. Uniform shares give random draws."""


class Continuous(ABC):
    """A continuous distribution, whose quadrature and extremes follow from its quantiles."""

    @abstractmethod
    def quantiles(self, scores: Array) -> Array:
        """The values at some normal `scores`, on the scale on which the quadrature is exact for polynomials."""

    def values(self, points: Array) -> Array:
        """The outcomes at some `points` of that scale."""
        return points[:, None]

    def at(self, shares: Array) -> Array:
        from scipy.special import ndtri

        return self.values(self.quantiles(ndtri(shares).clip(*_SCORES[[0, -1]])))

    @cached_property
    def _points(self) -> Array:
        return self.quantiles(_SCORES)

    def quadrature(self, order: int) -> Outcomes:
        nodes, weights = gaussian_rule(self._points[::_STRIDE], _STRIDE * _CHANCES[::_STRIDE], order)
        return Outcomes(self.values(nodes), weights)

    def adapted(self, integrands: Callable[[Array], Array], tolerance: float, order: int, most: int) -> Outcomes:
        """A quadrature that suits some `integrands`, which take outcomes. See `adapted_rule`."""
        for stride in (_STRIDE, 1):
            points = self._points[::stride]
            chances = stride * _CHANCES[::stride]
            table = integrands(self.values(points))
            # The points are enough if the even ones give what the odd ones give.
            if not np.abs(table @ (chances * (-1) ** np.arange(len(points)))).mean() > tolerance:
                break
        nodes, weights, _ = adapted_rule(points, chances, table, tolerance, order, most)
        return Outcomes(self.values(nodes), weights)

    def extremes(self) -> Array:
        return self.values(self.quantiles(np.array([-_REACH, _REACH])))


@dataclass(frozen=True)
class Normal(Continuous):
    """A normal distribution, cut off at its extremes."""

    mean: float
    sd: float

    def quantiles(self, scores: Array) -> Array:
        return self.mean + self.sd * scores.clip(-_REACH, _REACH)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.values(self.quantiles(rng.standard_normal(count)))


class Lognormal(Normal):
    """The distribution whose logarithm is normal, with this `mean` and `sd`. Nothing is cut off."""

    def quantiles(self, scores: Array) -> Array:
        return self.mean + self.sd * scores

    def values(self, points: Array) -> Array:
        return np.exp(points[:, None])


@dataclass(frozen=True)
class Uniform(Continuous):
    """A uniform distribution from `low` to `high`."""

    low: float
    high: float

    def quantiles(self, scores: Array) -> Array:
        from scipy.special import ndtr

        return self.low + (self.high - self.low) * ndtr(scores)

    def extremes(self) -> Array:
        return np.array([[self.low], [self.high]])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(self.low, self.high, (count, 1))


@dataclass(frozen=True)
class Gamma(Continuous):
    """A gamma distribution, whose mean is `shape` times `scale`."""

    shape: float
    scale: float

    def quantiles(self, scores: Array) -> Array:
        from scipy.special import gammaincinv, ndtr

        return self.scale * gammaincinv(self.shape, ndtr(scores))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.gamma(self.shape, self.scale, (count, 1))


@dataclass(frozen=True)
class Beta(Continuous):
    """A beta distribution with the shapes `a` and `b`, from `low` to `low` + `width`."""

    a: float
    b: float
    low: float
    width: float

    def quantiles(self, scores: Array) -> Array:
        from scipy.special import betaincinv, ndtr

        return self.low + self.width * betaincinv(self.a, self.b, ndtr(scores))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.low + self.width * rng.beta(self.a, self.b, (count, 1))


@dataclass(frozen=True)
class Discrete:
    """A table of outcomes with their probabilities."""

    outcomes: Outcomes

    def quadrature(self, order: int) -> Outcomes:
        return self.outcomes

    def extremes(self) -> Array:
        """The rows of a short table, or those of a long one that lie furthest out in many directions."""
        values = np.unique(self.outcomes.values, axis=0)
        if len(values) <= _FEW:
            return values
        axes = np.eye(values.shape[1])
        directions = np.vstack([axes, -axes, np.random.default_rng(0).normal(size=(8 * _FEW, len(axes)))])
        return values[np.unique((_standardised(values) @ directions.T).argmax(axis=0))]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.at(rng.random(count))

    def at(self, shares: Array) -> Array:
        return self.outcomes.values[np.searchsorted(np.cumsum(self.outcomes.probabilities)[:-1], shares, side="right")]


def _standardised(values: Array) -> Array:
    """Each column in units of its standard deviation."""
    return values / np.maximum(values.std(axis=0), 1e-300)


def with_moments(kind: str, mean: float, sd: float, bounds: tuple[float | None, float | None]) -> Distribution:
    """The distribution of a `kind` that has this `mean` and `sd`.

    A beta distribution spans the `bounds`, or 0 to 1 if one of them is missing.
    """
    if kind == "normal" or sd <= 1e-12 * abs(mean):
        return Normal(mean, sd)
    if kind == "uniform":
        return Uniform(mean - sqrt(3) * sd, mean + sqrt(3) * sd)
    if kind == "beta":
        low, high = bounds
        if low is None or high is None:
            return _beta(mean, sd, 0.0, 1.0)
        return _beta(mean, sd, low, high)
    if mean <= 0:
        raise InputError(f"A {kind} distribution needs a mean above 0, not {mean:g}. Use a normal or a uniform one.")
    if kind == "gamma":
        return Gamma((mean / sd) ** 2, sd**2 / mean)
    variance = log1p((sd / mean) ** 2)
    return Lognormal(log(mean) - variance / 2, sqrt(variance))


def _beta(mean: float, sd: float, low: float, high: float) -> Beta:
    most = sqrt(max((mean - low) * (high - mean), 0))
    if not most:
        raise InputError(
            f"A beta distribution from {low:g} to {high:g} needs a mean between them, not {mean:g}. Give the parameter "
            "other bounds, or use another distribution."
        )
    if sd >= most:
        raise InputError(
            f"A beta distribution from {low:g} to {high:g} with a mean of {mean:g} has a standard deviation below "
            f"{most:.4g}, not {sd:g}. Give a smaller one."
        )
    total = (most / sd) ** 2 - 1
    share = (mean - low) / (high - low)
    return Beta(total * share, total * (1 - share), low, high - low)


def merged(outcomes: Outcomes, most: int) -> Outcomes:
    """At `most` so many outcomes, with the same mean as the given `outcomes`.

    They are the means of groups. The group with the largest variance in any parameter is split at its mean, until
    there are enough.
    """
    values, probabilities = outcomes
    if len(values) <= most:
        return outcomes
    scores = _standardised(values)

    def deviations(rows: Indices) -> Array:
        return scores[rows] - np.average(scores[rows], axis=0, weights=probabilities[rows])

    groups = [np.arange(len(values))]
    while len(groups) < most:
        spreads = np.array([probabilities[rows] @ deviations(rows) ** 2 for rows in groups])
        if spreads.max() < 1e-18:
            break
        number, column = np.unravel_index(spreads.argmax(), spreads.shape)
        widest = groups[number]
        above = deviations(widest)[:, column] > 0
        groups[number : number + 1] = widest[above], widest[~above]
    means = [np.average(values[rows], axis=0, weights=probabilities[rows]) for rows in groups]
    return Outcomes(np.array(means), np.array([probabilities[rows].sum() for rows in groups]))
