"""The allowed quota with the best expected value.

A quota's value takes a plan for each draw. Their shadow prices give a tangent to each draw's value function.
The least of those tangents is a cheap stand-in, and its best quota is valued next: the cutting-plane
method. It ends when the stand-in promises no more.
"""

from collections.abc import Callable, Iterator
from itertools import chain, combinations, product
from typing import Any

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


def _moves(size: int) -> Array:
    """Whole steps in up to three categories at once, with the shortest first."""
    moves: list[Any] = [np.zeros(size)]
    for places in (c for count in (1, 2, 3) for c in combinations(range(size), count) if count < 3 or size < 5):
        moves += [np.bincount(places, signs, size) for signs in product((-2, -1, 1, 2), repeat=len(places))]
    return np.array(sorted(moves, key=lambda move: np.abs(move).sum())[:_MOST_MOVES])


def _near(limits: Limits, quota: Array, low: Array, high: Array) -> Array:
    found = limits.rounded(quota + _moves(len(quota)) * limits.step)
    return np.asarray(found[((found >= low - 1e-9) & (found <= high + 1e-9)).all(axis=1)])


def _best_within(limits: Limits, value: Callable[[Array], float], start: Array, low: Array, high: Array) -> Array:
    """In fractions of animals."""
    size = limits.size
    found = minimize(
        lambda y: -value(y * size),
        start / size,
        method="SLSQP",
        bounds=list(zip(low / size, high / size, strict=True)),
        constraints={"type": "ineq", "fun": lambda y: limits.margins(y * size)},
        options={"eps": _DIFFERENCE, "maxiter": 15, "ftol": 1e-6},
    )
    return np.asarray(np.clip(np.nan_to_num(found.x) * size, low, high))


def lawful(limits: Limits, quota: Array, other: Array) -> Array:
    """The quota; or, if rounding breaks a rule, a neighbour that keeps it, on the same side of an `other`."""
    low, high = np.where(quota > other, other, 0), np.where(quota > other, np.inf, other)
    near = [each for each in _near(limits, quota, low, high)[:20] if (each != other).any()]
    return next((each for each in near if not limits.exposure(each).broken_rules), limits.rounded(quota))


def allowed_quota(limits: Limits, low: Array, high: Array, *, nearest: bool = False) -> Array | None:
    """One from `low` to `high` that is near last year's, or the `nearest`. None if none is found."""

    def scaled() -> Iterator[Array]:
        yield from (np.clip(limits.rounded(f * limits.last), low, high) for f in (1, 0.8, 0.6, 0.4, 0.2, 0, 1.5, 2))

    def solved() -> Iterator[Array]:
        for start in (limits.last, 0.1 * limits.size, 2 * limits.size):
            found = _best_within(limits, closeness, np.clip(start, low, high), low, high)
            yield from _near(limits, found, low, high)[: _MOST_MOVES // 3]

    def closeness(quota: Array) -> float:
        return -float(np.sum(((quota - limits.last) / limits.size) ** 2))

    return next(filter(limits.allows, chain(solved(), scaled()) if nearest else chain(scaled(), solved())), None)


class QuotaSearch:
    """The search from one allowed quota.

    Parameters
    ----------
    limits : Limits
        What is allowed.
    later : LaterYears
        It values a quota.
    low, high : array
        The least and the most of each category.
    """

    def __init__(self, limits: Limits, later: LaterYears, low: Array, high: Array) -> None:
        self.limits, self.later, self.low, self.high = limits, later, low, high
        self.valued: list[Array] = []
        self.converged = False

    @property
    def counted(self) -> Mask:
        """The draws that have a plan after every quota that was valued. Only they can compare those quotas."""
        return np.asarray(np.isfinite([self.later.values(quota) for quota in self.valued]).all(axis=0))

    def value(self, quota: Array) -> float:
        """The mean over the `counted` draws."""
        return float(self.later.values(quota)[self.counted].mean())

    def _stand_in(self) -> Callable[[Array], Array]:
        """For rows of quotas. Where a draw's value function is not concave, a tangent that cuts it is left out."""
        later, counted = self.later, self.counted
        outcomes = [later.outcome(quota) for quota in self.valued]
        stocks, values, prices = (
            np.array(part)[:, counted] for part in zip(*((o.left, *o.plans[:2]) for o in outcomes), strict=True)
        )
        levels = values - np.einsum("cdn,cdn->cd", prices, stocks)
        best = int(np.argmax([self.value(quota) for quota in self.valued]))
        cuts = levels + np.einsum("cdn,dn->cd", prices, stocks[best]) < values[best] - 1e-7 * np.abs(values[best])
        levels = np.where(cuts, np.inf, levels)

        def stand_in(quotas: Array) -> Array:
            gain, left = later.left(np.repeat(quotas, len(later.rows), axis=0), len(quotas))
            gain, left = gain.reshape(len(quotas), -1)[:, counted], left.reshape(len(quotas), len(counted), -1)
            worth = (levels + np.einsum("cdn,qdn->qcd", prices, left[:, counted])).min(axis=1)
            return np.asarray(np.nan_to_num((gain + later.rho * worth).mean(axis=1), nan=-1e300))

        return stand_in

    def _proposal(self, best: Array, radius: float, unit: float) -> tuple[Array, float]:
        """The allowed quota near the `best` that promises most, with that value."""
        limits, stand_in, level = self.limits, self._stand_in(), self.value(best)
        reach = np.maximum(radius * limits.size, 2 * limits.step)
        low, high = np.maximum(self.low, best - reach), np.minimum(self.high, best + reach)
        centre = _best_within(limits, lambda q: (stand_in(q[None])[0] - level) / unit, best, low, high)
        found, promise = best, level
        for start in (centre, best):
            for _ in range(20):
                quotas = _near(limits, start, low, high)
                promises = stand_in(quotas)
                better = (i for i in np.argsort(-promises) if promises[i] > promise + 1e-9 * unit)
                if (i := next((i for i in better if limits.allows(quotas[i])), None)) is None:
                    break
                found, promise, start = quotas[i], promises[i], quotas[i]
        return found, promise

    def run(self, start: Array, progress: Callable[[int, int], object]) -> Array:
        """The best quota, from an allowed `start`. A second run keeps the tangents of the first."""
        self.valued.append(start)
        outcome, radius = self.later.outcome(start), 0.5
        # What one year's hunt is worth, also where it is closed.
        hunted = self.later.left(self.limits.size)[0] - self.later.left(0 * start)[0]
        unit = float(max(np.abs(outcome.gain).mean(), np.abs(hunted).mean())) or 1.0
        for count in range(MOST_ROUNDS):
            progress(count, MOST_ROUNDS)
            best = max(self.valued, key=self.value)
            quota, promise = self._proposal(best, radius, unit)
            self.converged = promise - self.value(best) <= _ENOUGH * unit
            if self.converged:
                break
            if np.isnan(self.later.values(quota)[self.counted]).mean() > 0.02:
                # It puts a target out of reach in further draws. Leaving those out would reward it.
                if (np.abs(quota - best) <= 2 * self.limits.step).all():
                    self.converged = True
                    break
                radius = float((np.abs(quota - best) / self.limits.size).max()) / 2
                continue
            self.valued.append(quota)
            radius = min(2 * radius, 1) if self.value(quota) > self.value(best) else radius / 2
        return max(self.valued, key=self.value)
