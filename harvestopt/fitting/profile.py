"""What the records determine: profile-likelihood intervals, and a linear test of every yearly value.

An end of a 95 % interval is the least or the largest value in any fit whose χ² is within 3.84 of the best.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from harvestopt.fitting.estimator import Estimator, FitPoint
from harvestopt.numerics.compiled import Array, call

RISE = 3.841458820694124
"""The 95 % quantile of χ² with one degree of freedom."""
_SAME = 0.01
"""Fits whose χ² differ by less count as one."""
_OPEN = 1e3
"""An interval has no end if it reaches this many times the target's size."""
_LEANS = 0.1
"""An end comes from another parameter's bound if its elasticity by that bound is larger."""
_RETRIES: tuple[dict[str, object], ...] = (
    {"mu_init": 1e-3},
    {"mu_strategy": "adaptive"},
    {"mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6, "tol": 1e-6},
)


@dataclass(frozen=True, eq=False)
class IntervalEnd:
    """One end of a profile-likelihood interval, and the point at which it is reached."""

    value: float
    kind: Literal["closed", "bound", "open", "lost"]
    """Set by the records; set by a bound; missing; or not found by the solver."""
    point: FitPoint


def intervals(estimator: Estimator, fits: list[FitPoint]) -> tuple[list[FitPoint], list[IntervalEnd]]:
    """The distinct fits with the best first, and each target's lower and upper end in turn.

    χ² may have several local minima. So each end is a new start for the fit, and each end is sought
    from every fit that is good enough, and from any other point found that lies beyond it.
    """
    sides = [(target, sign) for target in range(len(estimator.formulation.targets)) for sign in (-1, 1)]
    while True:
        best, cap = fits[0], fits[0].chi_square + RISE
        ends = [_profile(estimator, best, *side, cap) for side in sides]
        again = [estimator.solve(end.point) for end in ends if end.kind != "open"]
        fits = sorted((fit for fit in (*fits, *again) if not fit.failure), key=lambda fit: fit.chi_square)
        if fits[0].chi_square > best.chi_square - _SAME:
            break
    distinct = [best]
    for fit in fits:
        distinct += [fit] * (distinct[-1].chi_square + _SAME < fit.chi_square < cap)

    def farthest(end: IntervalEnd, starts: list[FitPoint], target: int, sign: int) -> IntervalEnd:
        for start in starts if end.kind != "open" else ():
            other = _profile(estimator, start, target, sign, cap)
            end = other if end.kind == "lost" or sign * (other.value - end.value) > 0 else end
        return end

    ends = [farthest(end, distinct[1:], *side) for end, side in zip(ends, sides, strict=True)]
    points = [*(fit for fit in fits if fit.chi_square < cap), *(end.point for end in ends)]
    cells = call(estimator.cells, [point.unknowns for point in points])[0]
    for i, (target, sign) in enumerate(sides):
        reach = sign * cells[:, estimator.rows[estimator.formulation.targets[target]]]
        if not reach.max() <= sign * ends[i].value + 1e-4 * abs(ends[i].value):
            other = _profile(estimator, points[reach.argmax()], target, sign, cap)
            ends[i] = ends[i] if sign * (other.value - ends[i].value) < 0 else other
    return distinct, ends


def _profile(estimator: Estimator, point: FitPoint, target: int, sign: int, cap: float) -> IntervalEnd:
    """Go outwards by at most a factor of ten at a time, so that the scales can follow."""
    key = estimator.formulation.targets[target]
    row, best = estimator.rows[key], point
    value, usual = (float(call(estimator.cells, x)[0][row]) for x in (point.unknowns, point.sizes))
    usual = abs(usual) if usual and np.isfinite(usual) else 1.0
    far = _OPEN * max(abs(value), usual)
    own = estimator.names == key[0]
    bound = float((estimator.high if sign > 0 else estimator.low)[own][-1]) if own.any() else sign * np.inf
    stride = 9.0
    for _ in range(16):
        level = max(abs(value), 1e-2 * usual)
        reach = sign * value / level + stride
        if sign * value < -0.1 * usual:
            reach = -0.1 if stride > 1 else -0.7
        direction = sign / level * (np.arange(len(estimator.formulation.targets)) == target)
        tries = (estimator.solve(point, direction, (cap, reach), **options) for options in _RETRIES)
        reached = next((found for found in tries if not found.failure), None)
        if reached is None:
            if stride < 1:
                break
            stride = 0.5
            continue
        point, value = reached, float(call(estimator.cells, reached.unknowns)[0][row])
        if abs(value - bound) <= 1e-4 * level:
            return IntervalEnd(bound, "bound", point)
        if abs(value) > far:
            return IntervalEnd(sign * np.inf, "open", point)
        stretched = np.log10(estimator.levels(point) / estimator.levels(best)).max() > 1.5
        if sign * value / level < reach - 1e-3 and not stretched:
            # Only the records that have errors can close an interval. Exact ones act as bounds.
            noisy = point.residuals[~estimator.exact]
            closed = noisy @ noisy > cap - RISE / 4 and point.bound_price * level < _LEANS * max(abs(value), level / 10)
            return IntervalEnd(value, "closed" if closed else "bound", point)
        best = point
    return IntervalEnd(np.nan, "lost", point)


def standard_errors(estimator: Estimator, point: FitPoint) -> tuple[Array, int]:
    """The standard error of every cell in the linearised fit, and the residuals' degrees of freedom.

    A cell that moves along the null space of the equations and the records gets a huge one.
    """
    levels = estimator.levels(point)
    equations, records, cells = (np.nan_to_num(part.full()) * levels for part in estimator.slopes(point.unknowns))
    fitted = call(estimator.predict, point.unknowns)[0]
    errors = estimator.deviations * np.where(estimator.relative, np.abs(fitted), 1)
    matrix = np.vstack([1e6 * equations / estimator.equation_levels(levels)[:, None], records / errors[:, None]])
    _, singular, directions = np.linalg.svd(matrix, full_matrices=len(matrix) < estimator.n)
    singular = np.pad(singular, (0, estimator.n - len(singular)))
    errors = np.linalg.norm(cells @ directions.T / np.maximum(singular, 1e-7), axis=1)
    return errors, len(matrix) - int((singular > 1e-6).sum())
