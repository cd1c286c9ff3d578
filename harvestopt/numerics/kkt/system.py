"""A program's optimality conditions, with each row divided by its weight.

The unknowns are z = (x, y). With the weights w, the conditions are those of the Lagrangian f − Σ w_i y_i g_i,
and the row of x_j is divided by w_j. When the weights are discount factors, y is in current value and a
late row counts as much as an early one. Arrays have one row for each point of a batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask, call
from harvestopt.numerics.kkt.assembly import System
from harvestopt.numerics.kkt.linear import Pattern
from harvestopt.numerics.solvers.request import Scales

FLOOR = 1e-6
"""A row whose terms are all smaller than this share of its scale is measured against that share."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """The conditions at given parameters, bounds and weights."""

    system: System
    p: Array
    low: Array
    high: Array
    weights: Array
    scales: Scales
    at_fixed_point: bool = True

    def __getitem__(self, points: Mask | Indices | slice | int) -> "Conditions":
        """Those of some `points`. With a single number, they have no rows."""
        p, low, high, weights = (_part(each, points) for each in (self.p, self.low, self.high, self.weights))
        scales = Scales(_part(self.scales.levels, points), _part(self.scales.gain, points), self.scales.stakes)
        return Conditions(self.system, p, low, high, weights, scales, self.at_fixed_point)

    def at(self, z: Array) -> "State":
        z = np.asfortranarray(np.atleast_2d(z))
        residual, matrix = self.system(z, self.p, self.weights, self.at_fixed_point)
        if np.isnan(matrix).any() and np.isfinite(residual[:, self.system.program.n :]).all(axis=1).any():
            # At h = 0 the curvature of (h·X)**1.5 in X is 0·∞. Its limit is found just inside the bounds.
            inward = 1e-30 * self.scales.levels * np.where(z >= self.high, -1, 1)
            inside = np.where(z == 0, inward, np.where(z >= self.high, z - 1e-15 * np.abs(z), z))
            slopes, limit = self.system(inside, self.p, self.weights, self.at_fixed_point)
            matrix = np.where(np.isnan(matrix), limit, matrix)
            # So is that of the slope of exp(−1/X) at X = 0.
            residual = np.where(np.isnan(residual) & (np.arange(z.shape[1]) < self.system.program.n), slopes, residual)
        # The curvature of h**1.5 is infinite at h = 0, where h does not move.
        return State(self, z, residual, np.where(np.isfinite(matrix), matrix, 0.0))


@dataclass(frozen=True, eq=False)
class State:
    """The conditions and their Jacobian at a batch of points."""

    conditions: Conditions
    z: Array
    residual: Array
    """∂L/∂x, and then g."""
    matrix: Array

    def __getitem__(self, points: Mask | Indices | slice) -> "State":
        """Some of the points, with whatever has been worked out for them."""
        part = State(self.conditions[points], self.z[points], self.residual[points], self.matrix[points])
        vars(part).update({k: v[points] for k, v in vars(self).items() if k not in vars(part) and _is_batch(v)})
        return part

    def point(self, row: int) -> "State":
        """One point, as if it had been solved alone."""
        rows = slice(row, row + 1)
        return State(self.conditions[row], self.z[rows], self.residual[rows], self.matrix[rows])

    @classmethod
    def of(cls, points: Sequence["State"]) -> "State":
        """The batch of some single `points` of one system, with the scales of the first."""
        names = ("p", "low", "high", "weights")
        p, low, high, weights = (np.array([getattr(each.conditions, name) for each in points]) for name in names)
        parts = (np.concatenate([getattr(each, name) for each in points]) for name in ("z", "residual", "matrix"))
        return cls(replace(points[0].conditions, p=p, low=low, high=high, weights=weights), *parts)

    @property
    def n(self) -> int:
        return self.conditions.system.program.n

    @property
    def pattern(self) -> Pattern:
        return self.conditions.system.pattern

    @cached_property
    def p(self) -> Array:
        """The parameters, with the fixed-point parameters at their equilibrium values."""
        conditions = self.conditions
        p = np.broadcast_to(conditions.p, (len(self.z), conditions.p.shape[-1])).copy("F")
        if conditions.at_fixed_point:
            (at_fixed_point,) = call(conditions.system.program.fixed_point_map, self.z[:, : self.n], p)
            p[:, : at_fixed_point.shape[1]] = at_fixed_point
        return p

    @cached_property
    def parameters_given(self) -> "State":
        """As the maximiser sees it, to whom the fixed-point parameters are given."""
        return replace(self.conditions, p=self.p, at_fixed_point=False).at(self.z)

    @cached_property
    def is_variable(self) -> Mask:
        return np.arange(self.z.shape[1]) < self.n

    @cached_property
    def levels(self) -> Array:
        """x and g: what the bounds apply to."""
        return np.where(self.is_variable, self.z, self.residual)

    @cached_property
    def duals(self) -> Array:
        return np.where(self.is_variable, self.residual, self.z)

    @cached_property
    def z_scale(self) -> Array:
        return np.where(self.is_variable, self.conditions.scales.levels, self.conditions.scales.duals) + np.abs(self.z)

    @cached_property
    def row_scale(self) -> Array:
        return np.where(self.is_variable, self.conditions.scales.duals, self.conditions.scales.levels)

    @cached_property
    def size(self) -> Array:
        """The size of the terms of each row, against which its residual is measured."""
        terms = self.pattern.row_sums(np.abs(self.matrix * self.z[:, self.pattern.columns]))
        return terms + FLOOR * self.row_scale

    @cached_property
    def give(self) -> Array:
        """About how far each level would move under a dual of one: the inverse of a curvature."""
        levels, duals = self.conditions.scales.levels, self.conditions.scales.duals
        stiffness = np.abs(self.matrix[:, self.pattern.diagonal]) + self.size / levels
        return 1 / (duals / levels + np.where(self.is_variable, stiffness, 0))

    @cached_property
    def rounding(self) -> Array:
        """The least change of each level that is more than rounding."""
        scales = self.conditions.scales
        return np.asarray(1e-13 * np.sqrt(self.give * scales.gain * scales.stakes))

    @cached_property
    def vanishing(self) -> Mask:
        """The variables that are 0, to rounding."""
        return np.asarray(self.is_variable & (np.abs(self.z) <= self.rounding))

    @cached_property
    def idle(self) -> Mask:
        """The variables that have no effect, because they only multiply others that are 0."""
        pattern = self.pattern
        ignored = self.vanishing[:, pattern.columns] & (pattern.rows != pattern.columns)
        effects = pattern.row_maxima(np.where(ignored, 0, self.matrix * self.z_scale[:, pattern.columns]))
        return np.asarray(self.is_variable & (np.maximum(effects, np.abs(self.residual)) < 1e-11 * self.row_scale))

    @cached_property
    def active(self) -> tuple[Mask, Mask]:
        """Which levels are on their lower bound, and which on their upper."""
        slack = np.where(self.is_variable, 0, 1e-9 * self.size)
        low, high = self.conditions.low, self.conditions.high
        return (self.levels <= low + slack) | (low == high), (self.levels >= high - slack) | (low == high)


def _is_batch(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2


def _part(value: Any, points: Mask | Indices | slice | int) -> Any:
    """What all points share has no row for each."""
    return value[points] if _is_batch(value) else value
