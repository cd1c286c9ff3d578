"""The distributions of shocks: their quadrature, their extremes and their random draws.

Expectations use Gaussian quadrature, with nodes from the three-term recurrence of the distribution's orthogonal
polynomials (Golub and Welsch, 1969). High orders use the trapezoidal rule on normal scores instead.
Every array of outcomes has a row for each outcome, and a column for each parameter.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import log, log1p, sqrt
from typing import Any, NamedTuple, Protocol

import numpy as np

from harvestopt.errors import InputError
from harvestopt.numerics.compiled import Array, Indices

TAIL = 1e-6
"""The chance of a draw beyond each extreme of a distribution that has no ends."""
_REACH = 4.753424308822899
"""How many standard deviations from its mean a normal distribution has that chance left."""
_FEW = 64
"""In a table of up to this many rows, every row counts as an extreme."""
_GAUSSIAN = 17
"""Above this order, Gaussian nodes go far into the tails, and do little for a kink. Evenly spaced scores take over."""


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


@dataclass(frozen=True)
class Normal:
    """A normal distribution, cut off at its extremes.

    With `logarithmic`, it is the parameter's logarithm that is normal, and nothing is cut off.
    """

    mean: float
    sd: float
    logarithmic: bool = False

    def _at(self, scores: Array) -> Array:
        if self.logarithmic:
            return np.exp(self.mean + self.sd * scores[:, None])
        return self.mean + self.sd * scores[:, None].clip(-_REACH, _REACH)

    def quadrature(self, order: int) -> Outcomes:
        if not self.sd:
            order = 1
        if order > _GAUSSIAN:
            scores, weights = _trapezoid(order)
        else:
            scores, weights = np.polynomial.hermite_e.hermegauss(order)
        return Outcomes(self._at(scores), weights / weights.sum())

    def extremes(self) -> Array:
        return self._at(np.array([-_REACH, _REACH]))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self._at(rng.standard_normal(count))


@dataclass(frozen=True)
class Uniform:
    """A uniform distribution from `low` to `high`."""

    low: float
    high: float

    def quadrature(self, order: int) -> Outcomes:
        nodes, weights = np.polynomial.legendre.leggauss(order)
        return Outcomes(self.low + (self.high - self.low) * (nodes[:, None] + 1) / 2, weights / 2)

    def extremes(self) -> Array:
        return np.array([[self.low], [self.high]])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(self.low, self.high, (count, 1))


class _Skewed(ABC):
    """A distribution whose quadrature and extremes follow from its quantiles and its Gaussian rule."""

    @abstractmethod
    def quantiles(self, chances: Any) -> Array:
        """The values below which a draw falls with the given `chances`."""

    @abstractmethod
    def gaussian(self, order: int) -> Outcomes:
        """The Gaussian quadrature rule with `order` nodes."""

    def quadrature(self, order: int) -> Outcomes:
        from scipy.special import ndtr

        if order <= _GAUSSIAN:
            return self.gaussian(order)
        scores, weights = _trapezoid(order)
        return Outcomes(self.quantiles(ndtr(scores[:, None])), weights)

    def extremes(self) -> Array:
        return self.quantiles([[TAIL], [1 - TAIL]])


@dataclass(frozen=True)
class Gamma(_Skewed):
    """A gamma distribution, whose mean is `shape` times `scale`."""

    shape: float
    scale: float

    def quantiles(self, chances: Any) -> Array:
        from scipy.special import gammaincinv

        return self.scale * gammaincinv(self.shape, chances)

    def gaussian(self, order: int) -> Outcomes:
        i = np.arange(order, dtype=float)
        nodes, weights = _golub_welsch(2 * i + self.shape, (i * (i + self.shape - 1))[1:])
        return Outcomes(self.scale * nodes, weights)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.gamma(self.shape, self.scale, (count, 1))


@dataclass(frozen=True)
class Beta(_Skewed):
    """A beta distribution with the shapes `a` and `b`, from `low` to `low` + `width`."""

    a: float
    b: float
    low: float
    width: float

    def quantiles(self, chances: Any) -> Array:
        from scipy.special import betaincinv

        return self.low + self.width * betaincinv(self.a, self.b, chances)

    def gaussian(self, order: int) -> Outcomes:
        # The terms of the distribution's continued fraction give the recurrence of its orthogonal polynomials.
        a = self.a
        b = self.b
        i = np.arange(1, order)
        total = a + b + 2 * i
        odd = np.append(a / (a + b), (i + a) * (i + a + b - 1) / ((total - 1) * total))
        even = np.append(0, i * (i + b - 1) / ((total - 2) * (total - 1)))
        nodes, weights = _golub_welsch(odd + even, odd[:-1] * even[1:])
        return Outcomes(self.low + self.width * nodes.clip(0, 1), weights)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.low + self.width * rng.beta(self.a, self.b, (count, 1))


def _trapezoid(order: int) -> tuple[Array, Array]:
    """Normal scores and their probabilities, by the trapezoidal rule."""
    scores = np.linspace(-6.5, 6.5, order)
    weights = np.exp(-(scores**2) / 2)
    return scores, weights / weights.sum()


def _golub_welsch(diagonal: Array, squares: Array) -> tuple[Array, Array]:
    """Nodes and probabilities from a three-term recurrence. SciPy's own weights overflow for a narrow distribution."""
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(np.sqrt(squares), -1))
    return nodes[:, None], vectors[0] ** 2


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
        rows = np.searchsorted(np.cumsum(self.outcomes.probabilities)[:-1], rng.random(count), side="right")
        return self.outcomes.values[rows]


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
    return Normal(log(mean) - variance / 2, sqrt(variance), logarithmic=True)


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
