"""The allowed quota with the best expected value, by Kelley's cutting-plane method within a trust region.

To value a quota takes a plan for each draw. The plans' shadow prices give a tangent to each draw's value function, and
the least of the tangents so far is a cheap surrogate for it. The allowed whole quota that is best by the surrogate is
valued next. The search stops when the surrogate promises no further gain.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain, combinations, product

import numpy as np
from scipy.optimize import minimize

from harvestopt.management.advice.later import LaterYears
from harvestopt.management.advice.limits import Limits
from harvestopt.numerics.compiled import Array, Mask

MOST_ROUNDS = 40
_ENOUGH = 2e-5
"""The search ends when it can gain less than this share of one year's gain."""
_DIFFERENCE = 5e-3
"""The step of finite differences, as a share of a usual quota. It spans many draws' kinks."""
_MOST_MOVES = 300
"""The most neighbours of a quota that are tried."""
_MOST_LOST = 0.02
"""A quota is passed over if it leaves more than this share of the counted draws without a plan."""


@cache
def _moves(size: int) -> Array:
    """Whole steps in up to three of `size` categories at once, or in two if there are many. The shortest is first."""
    moves = [
        np.bincount(places, steps, size)
        for count in range(1, 4 if size < 5 else 3)
        for places in combinations(range(size), count)
        for steps in product((-2, -1, 1, 2), repeat=count)
    ]
    return np.array([np.zeros(size), *sorted(moves, key=lambda move: np.abs(move).sum())])[:_MOST_MOVES]


def neighbours(limits: Limits, quota: Array, low: Array, high: Array) -> Array:
    """The whole quotas near a `quota` that lie from `low` to `high`, as rows. The nearest is first."""
    quotas = limits.rounded(quota + _moves(len(quota)) * limits.step)
    return quotas[((quotas >= low - 1e-9) & (quotas <= high + 1e-9)).all(axis=1)]


def _best_in_fractions(limits: Limits, value: Callable[[Array], float], start: Array, low: Array, high: Array) -> Array:
    """The allowed quota from `low` to `high` with the highest `value`, in fractions of animals, by a local search."""
    size = limits.size
    found = minimize(
        lambda scaled: -value(scaled * size),
        start / size,
        method="SLSQP",
        bounds=np.transpose([low, high] / size),
        constraints={"type": "ineq", "fun": lambda scaled: limits.margins(scaled * size)},
        options={"eps": _DIFFERENCE, "maxiter": 15, "ftol": 1e-6},
    )
    return np.clip(np.nan_to_num(found.x) * size, low, high)


def within_rules(limits: Limits, quota: Array, other: Array) -> Array:
    """A `quota` in whole steps, or a neighbour on the same side of an `other` if that is needed to keep the rules."""
    low = np.where(quota > other, other, 0)
    high = np.where(quota > other, np.inf, other)
    for neighbour in neighbours(limits, quota, low, high)[:20]:
        if (neighbour != other).any() and not limits.exposure(neighbour).broken_rules:
            return neighbour
    return limits.rounded(quota)


def allowed_quota(limits: Limits, low: Array, high: Array, *, nearest: bool = False) -> Array | None:
    """An allowed quota from `low` to `high` that is near last year's, or is the `nearest`. None if none is found."""

    def closeness(quota: Array) -> float:
        return -np.sum(((quota - limits.last) / limits.size) ** 2)

    def solved() -> Iterator[Array]:
        for start in (limits.last, 0.1 * limits.size, 2 * limits.size):
            closest = _best_in_fractions(limits, closeness, start.clip(low, high), low, high)
            yield from neighbours(limits, closest, low, high)[: _MOST_MOVES // 3]

    multiples = limits.rounded(np.outer([1, 0.8, 0.6, 0.4, 0.2, 0, 1.5, 2], limits.last)).clip(low, high)
    candidates = chain(solved(), multiples) if nearest else chain(multiples, solved())
    return next(filter(limits.allows, candidates), None)


class QuotaSearch:
    """The search for the best quota.

    Parameters
    ----------
    limits : Limits
        They say which quotas are allowed.
    later : LaterYears
        They value a quota.
    low, high : array
        The least and the most of each category.
    """

    def __init__(self, limits: Limits, later: LaterYears, low: Array, high: Array) -> None:
        self.limits = limits
        self.later = later
        self.low = low
        self.high = high
        self.valued: list[Array] = []
        """The quotas that have been valued, each of which gives a tangent."""
        self.converged = True

    @property
    def counted(self) -> Mask:
        """The draws that have a plan after every quota that was valued. Only they can compare those quotas."""
        return np.all(np.isfinite([self.later.values(quota) for quota in self.valued]), axis=0)

    def value(self, quota: Array) -> float:
        """The mean value of a `quota` over the `counted` draws."""
        return float(self.later.values(quota)[self.counted].mean())

    def _surrogate(self, best: Array) -> Callable[[Array], Array]:
        """The expected value of rows of quotas, by the tangents.

        Where a draw's value function is not concave, a tangent that passes below it at the `best` quota is left out.
        """
        later = self.later
        counted = self.counted
        aftermaths = [later.aftermath(quota) for quota in self.valued]
        # The indices are t for the tangent, d for the draw, n for the stock and q for the quota.
        prices = np.array([each.plans.prices for each in aftermaths])
        intercepts = np.array([each.plans.value - (each.plans.prices * each.left).sum(axis=1) for each in aftermaths])
        at_best = later.aftermath(best)
        values = at_best.plans.value
        intercepts[intercepts + np.einsum("tdn,dn->td", prices, at_best.left) < values - 1e-7 * np.abs(values)] = np.inf

        def surrogate(quotas: Array) -> Array:
            gain, left = later.hunted(quotas)
            worth = (intercepts + np.einsum("tdn,qdn->qtd", prices, left)).min(axis=1)
            return np.nan_to_num((gain + later.problem.rho * worth)[:, counted].mean(axis=1), nan=-1e300)

        return surrogate

    def _proposal(self, best: Array, radius: float, unit: float) -> tuple[Array, float]:
        """The allowed quota within a `radius` of the `best` that promises most, and what it promises to gain over it.

        The best quota in fractions is found first. Whole steps then climb from there, and from the `best` itself.
        """
        limits = self.limits
        surrogate = self._surrogate(best)
        level = self.value(best)
        reach = np.maximum(radius * limits.size, 2 * limits.step)
        low = np.maximum(self.low, best - reach)
        high = np.minimum(self.high, best + reach)
        centre = _best_in_fractions(limits, lambda quota: (surrogate(quota[None])[0] - level) / unit, best, low, high)
        proposal = best
        promise = 0.0
        for start in (centre, best):
            for _ in range(20):
                quotas = neighbours(limits, start, low, high)
                promises = surrogate(quotas) - level
                for i in np.argsort(-promises):
                    if promises[i] > promise + 1e-9 * unit and limits.allows(quotas[i]):
                        proposal = start = quotas[i]
                        promise = promises[i]
                        break
                else:
                    break
        return proposal, promise

    def run(self, start: Array, progress: Callable[[int, int], object]) -> Array:
        """The best quota, from an allowed `start`. A second run keeps the tangents of the first."""
        later = self.later
        limits = self.limits
        self.valued.append(start)
        # Gains are measured by what one year's hunt is worth, also where the season is closed.
        usual_gain = later.hunted(limits.size)[0] - later.hunted(0 * start)[0]
        unit = max(np.abs(later.aftermath(start).gain).mean(), np.abs(usual_gain).mean()) or 1.0
        radius = 0.5
        for count in range(MOST_ROUNDS):
            progress(count, MOST_ROUNDS)
            best = max(self.valued, key=self.value)
            quota, promise = self._proposal(best, radius, unit)
            self.converged = promise <= _ENOUGH * unit
            if self.converged:
                break
            if np.isnan(later.values(quota)[self.counted]).mean() <= _MOST_LOST:
                self.valued.append(quota)
                radius = min(2 * radius, 1) if self.value(quota) > self.value(best) else radius / 2
                continue
            # This quota puts a target out of reach in further draws. To leave those out would reward it.
            distance = np.abs(quota - best)
            self.converged = all(distance <= 2 * limits.step)
            if self.converged:
                break
            radius = (distance / limits.size).max() / 2
        return max(self.valued, key=self.value)
