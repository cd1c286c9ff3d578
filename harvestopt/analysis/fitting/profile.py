"""What the records determine: profile-likelihood intervals, and a linear test of every yearly value.

An end of a 95 % interval is the least or the largest value in any course whose χ² is within 3.84 of the best.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from harvestopt.analysis.fitting.estimator import Estimator, Point
from harvestopt.solvers.compiled import Array, call

RISE = 3.841458820694124
"""The 95 % quantile of χ² with one degree of freedom."""
_OPEN = 1e3
"""An interval has no end if it reaches this many times the target's size."""
_RETRIES: tuple[dict[str, object], ...] = (
    {"mu_init": 1e-3},
    {"mu_strategy": "adaptive"},
    {"mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6, "tol": 1e-6},
)


@dataclass(frozen=True, eq=False)
class End:
    value: float
    kind: Literal["closed", "bound", "open", "lost"]
    """Set by the records; set by a bound; missing; or not found by the solver."""
    point: Point


def interval_end(estimator: Estimator, fits: list[Point], target: int, sign: int) -> End:
    """The farthest end that is reached from the best fit, or from another that is nearly as good."""
    row, cap = estimator.rows[estimator.history.targets[target]], fits[0].chi_square + RISE
    ends = [_walk(estimator, fits[0], target, sign, cap)]
    for fit in fits[1:]:
        value = call(estimator.cells, fit.unknowns)[0][row]
        if fit.chi_square < cap and (ends[-1].kind == "lost" or sign * (value - ends[-1].value) > 1e-6 * abs(value)):
            end = _walk(estimator, fit, target, sign, cap)
            ends.append(end)
    return ends[-1]


def _walk(estimator: Estimator, point: Point, target: int, sign: int, cap: float) -> End:
    """Go outwards by at most a factor of ten at a time, so that the scales can follow."""
    key = estimator.history.targets[target]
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
        direction = sign / level * (np.arange(len(estimator.history.targets)) == target)
        tries = (estimator.solve(point, direction, (cap, reach), **options) for options in _RETRIES)
        reached = next((found for found in tries if not found.failure), None)
        if reached is None:
            if stride < 1:
                break
            stride = 0.5
            continue
        point, value = reached, float(call(estimator.cells, reached.unknowns)[0][row])
        if abs(value - bound) <= 1e-4 * level:
            return End(bound, "bound", point)
        if abs(value) > far:
            return End(sign * np.inf, "open", point)
        stretched = np.log10(estimator.levels(point) / estimator.levels(best)).max() > 1.5
        if sign * value / level < reach - 1e-3 and not stretched:
            # Only the records that have errors can close an interval. Exact ones act as bounds.
            noisy = point.residuals[~estimator.exact]
            return End(value, "closed" if noisy @ noisy > cap - RISE / 4 else "bound", point)
        best = point
    return End(np.nan, "lost", point)


def spreads(estimator: Estimator, point: Point) -> tuple[Array, int]:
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
