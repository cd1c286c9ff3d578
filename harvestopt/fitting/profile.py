"""What the records determine: profile-likelihood intervals of the targets, and standard errors of all else.

The profile-likelihood interval of a target g runs from the least to the greatest g(x) over all trajectories x whose χ²
is within a `rise` of the least. Each end is found directly, as a constrained optimum. The search for an end stops
when the cap on χ² binds, when it meets a bound, or when the target has grown a thousandfold.
"""

from dataclasses import dataclass
from itertools import product
from operator import attrgetter
from statistics import NormalDist
from typing import Literal

import numpy as np

from harvestopt.fitting.estimator import Estimator, FitPoint
from harvestopt.numerics.compiled import Array

_SAME = 0.01
"""Fits whose χ² differ by less than this count as one."""
_OPEN = 1e3
"""An interval has no end if it reaches this many times the target's size."""
_BOUND_ELASTICITY = 0.1
"""An end is set by another parameter's bound if its elasticity with respect to that bound is larger."""
_RETRIES: list[dict] = [
    {"mu_init": 1e-3},
    {"mu_strategy": "adaptive"},
    {"mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6, "tol": 1e-6},
]
"""IPOPT's options, which are tried in turn until a solve succeeds."""
Side = tuple[str, int]
"""A target's name, with −1 for its lower end or 1 for its upper end."""


@dataclass(frozen=True, eq=False)
class IntervalEnd:
    """One end of a profile-likelihood interval, and the point at which it is reached."""

    value: float
    kind: Literal["closed", "bound", "open", "lost"]
    """Whether the records set the end, a bound sets it, there is none, or the solver could not find it."""
    point: FitPoint


def rise(level: float) -> float:
    """The quantile of χ² with one degree of freedom, at a probability `level`. It is 3.84 at 95 %."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2


def intervals(estimator: Estimator, fits: list[FitPoint]) -> tuple[list[FitPoint], dict[Side, IntervalEnd]]:
    """Profile every target, from some local `fits` of which the best is first.

    Returns the distinct fits whose χ² is within the cap, with the best first, and the ends of the intervals.
    """
    sides = list(product(estimator.mapping.targets, (-1, 1)))
    # χ² may have several local minima, so each end is also a new start. A better fit begins the profiles anew.
    while True:
        best = fits[0]
        cap = best.chi_square + rise(estimator.mapping.level)
        ends = {side: _profile(estimator, best, *side, cap) for side in sides}
        again = [estimator.solve(end.point) for end in ends.values() if end.kind != "open"]
        fits = sorted((fit for fit in (*fits, *again) if not fit.failure), key=attrgetter("chi_square"))
        if fits[0].chi_square > best.chi_square - _SAME:
            break
    fits = [fit for fit in fits if fit.chi_square < cap]

    def extend(name: str, sign: int, start: FitPoint) -> None:
        """Seek an end from another start, and keep the farther of the two."""
        other = _profile(estimator, start, name, sign, cap)
        if ends[name, sign].kind == "lost" or sign * (other.value - ends[name, sign].value) > 0:
            ends[name, sign] = other

    distinct = [best]
    closed = [side for side in sides if ends[side].kind != "open"]
    for fit in fits:
        if fit.chi_square > distinct[-1].chi_square + _SAME:
            distinct.append(fit)
            for side in closed:
                extend(*side, fit)

    # A point that was found for one end may lie beyond another.
    points = [*fits, *(end.point for end in ends.values())]
    cells = estimator.cells(np.array([point.unknowns for point in points]))
    for (name, sign), end in ends.items():
        reach = sign * cells[:, estimator.rows[name, estimator.mapping.targets[name]]]
        if not reach.max() <= sign * end.value + 1e-4 * abs(end.value):
            other = _profile(estimator, points[reach.argmax()], name, sign, cap)
            if not sign * (other.value - end.value) < 0:
                ends[name, sign] = other
    return distinct, ends


def _profile(estimator: Estimator, point: FitPoint, name: str, sign: int, cap: float) -> IntervalEnd:
    """Move the target `name` from a `point` in the direction `sign`, as far as the `cap` on χ² allows.

    Each solve moves it by at most a factor of ten, so that the scales can follow.
    """
    key = name, estimator.mapping.targets[name]
    row = estimator.rows[key]
    value = estimator.cells(point.unknowns)[row]
    usual = abs(estimator.cells(point.sizes)[row])
    if not 0 < usual < np.inf:
        usual = 1.0
    far = _OPEN * max(abs(value), usual)
    bound = sign * np.inf
    if name in estimator.names:
        bound = (estimator.high if sign > 0 else estimator.low)[estimator.names == name][-1]
    stride = 9.0
    for _ in range(16):
        # The aim is the target in units of its present level, and `reach` caps the aim.
        level = max(abs(value), 1e-2 * usual)
        reach = sign * value / level + stride
        if sign * value < -0.1 * usual:
            # A target that moves towards 0 stops short of it.
            reach = -0.1 if stride > 1 else -0.7
        for options in _RETRIES:
            reached = estimator.solve(point, {name: sign / level}, (cap, reach), **options)
            if not reached.failure:
                break
        if reached.failure:
            if stride < 1:
                break
            stride = 0.5
            continue
        rescaled = np.log10(estimator.levels(reached) / estimator.levels(point)).max() > 1.5
        point = reached
        value = estimator.cells(point.unknowns)[row]
        if abs(value - bound) <= 1e-4 * level:
            return IntervalEnd(bound, "bound", point)
        if abs(value) > far:
            return IntervalEnd(sign * np.inf, "open", point)
        if sign * value / level < reach - 1e-3 and not rescaled:
            # Only the records that have errors can close an interval. Exact ones act as bounds.
            noisy = point.residuals[~estimator.exact]
            is_inside = point.bound_price * level < _BOUND_ELASTICITY * max(abs(value), level / 10)
            if noisy @ noisy > cap - rise(estimator.mapping.level) / 4 and is_inside:
                return IntervalEnd(value, "closed", point)
            return IntervalEnd(value, "bound", point)
    return IntervalEnd(np.nan, "lost", point)


def standard_errors(estimator: Estimator, point: FitPoint) -> tuple[Array, int]:
    """The standard error of every cell when the fit is linearised at a `point`, and the degrees of freedom.

    The state equations count as records with a tiny error. A cell that moves along the null space of the equations
    and the records is not identified, and gets a huge standard error.
    """
    levels = estimator.levels(point)
    equations, records, cells = (np.nan_to_num(part.full()) * levels for part in estimator.slopes(point.unknowns))
    _, deviations = estimator.fitted(point)
    matrix = np.vstack([1e6 * equations / estimator.equation_levels(levels)[:, None], records / deviations[:, None]])
    _, singular, directions = np.linalg.svd(matrix, full_matrices=len(matrix) < len(levels))
    singular = np.pad(singular, (0, len(levels) - len(singular)))
    errors = np.linalg.norm(cells @ directions.T / np.maximum(singular, 1e-7), axis=1)
    return errors, len(matrix) - int((singular > 1e-6).sum())
