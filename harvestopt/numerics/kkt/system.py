"""A program's optimality (Karush–Kuhn–Tucker) conditions, with each row divided by its weight.

The unknowns are z = (x, y). With the weights w, the conditions are those of the Lagrangian f − Σ w_i y_i g_i,
and the row of x_j is divided by w_j. When the weights are discount factors, y is in current value and a
late row counts as much as an early one. Arrays have one row for each point of a batch.

The levels are x and g, which are what the bounds apply to. Each has a dual: ∂L/∂x for a variable, and y for a
constraint. The conditions hold if each level is within its bounds, and its dual is 0 or presses it against one.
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

_FLOOR = 1e-6
"""A row whose terms are all smaller than this share of its scale is measured against that share."""

Points = Mask | Indices | slice


@dataclass(frozen=True, eq=False)
class Conditions:
    """The conditions at given parameters, bounds and weights. What all points share need have no row for each."""

    system: System
    p: Array
    low: Array
    high: Array
    weights: Array
    scales: Scales
    at_fixed_point: bool = True
    """Whether the fixed-point parameters follow the variables. If not, they keep their values in `p`."""

    @property
    def has_fixed_points(self) -> bool:
        """Whether the program has parameters that the maximiser takes as given, and that must hold in equilibrium."""
        return bool(self.system.program.fixed_point_count)

    def __getitem__(self, points: Points | int) -> "Conditions":
        """The conditions of some `points`. If `points` is one number, the arrays have no rows."""
        p, low, high, weights = (_part(each, points) for each in (self.p, self.low, self.high, self.weights))
        scales = replace(self.scales, levels=_part(self.scales.levels, points), gain=_part(self.scales.gain, points))
        return Conditions(self.system, p, low, high, weights, scales, self.at_fixed_point)

    def at(self, z: Array) -> "State":
        """The state at each row of the unknowns `z`."""
        z = np.asfortranarray(np.atleast_2d(z))
        residual, matrix = self.system(z, self.p, self.weights, self.at_fixed_point)
        if np.isfinite(matrix).all():
            return State(self, z, residual, matrix)
        n = self.system.program.n
        if np.isnan(matrix).any() and np.isfinite(residual[:, n:]).all(axis=1).any():
            # At h = 0 the curvature of (h·X)**1.5 in X is 0·∞. Its limit is found just inside the bounds.
            inward = 1e-30 * self.scales.levels * np.where(z >= self.high, -1, 1)
            inside = np.where(z == 0, inward, np.where(z >= self.high, z - 1e-15 * np.abs(z), z))
            slopes, limit = self.system(inside, self.p, self.weights, self.at_fixed_point)
            matrix = np.where(np.isnan(matrix), limit, matrix)
            # So is the limit of the slope of exp(−1/X) at X = 0.
            residual[:, :n] = np.where(np.isnan(residual), slopes, residual)[:, :n]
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
    """The nonzeros of the Jacobian, in the order of the `pattern`."""

    def __getitem__(self, points: Points) -> "State":
        """Some of the `points`, with whatever has been worked out for them."""
        if np.array_equal(np.arange(len(self.z))[points], np.arange(len(self.z))):
            return self
        part = State(self.conditions[points], self.z[points], self.residual[points], self.matrix[points])
        vars(part).update({k: v[points] for k, v in vars(self).items() if k not in vars(part) and _is_batch(v)})
        return part

    def point(self, row: int) -> "State":
        """The point in one `row`, as if it had been solved alone."""
        rows = slice(row, row + 1)
        return State(self.conditions[row], self.z[rows], self.residual[rows], self.matrix[rows])

    @classmethod
    def of(cls, points: Sequence["State"]) -> "State":
        """The batch of some single `points` of one system, with the scales of the first."""
        names = ("p", "low", "high", "weights")
        p, low, high, weights = (np.array([getattr(each.conditions, name) for each in points]) for name in names)
        return cls.joined(replace(points[0].conditions, p=p, low=low, high=high, weights=weights), points, slice(None))

    @classmethod
    def joined(cls, conditions: Conditions, states: Sequence["State"], order: Points) -> "State":
        """The points of some `states` as one batch, in the `order` in which they have these `conditions`."""
        parts = (np.concatenate([getattr(each, name) for each in states]) for name in ("z", "residual", "matrix"))
        return cls(conditions, *(np.asfortranarray(part[order]) for part in parts))

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.conditions.system.program.n

    @property
    def pattern(self) -> Pattern:
        """Where the Jacobian has its nonzeros."""
        return self.conditions.system.pattern

    @cached_property
    def p(self) -> Array:
        """The parameters, with the fixed-point parameters at their equilibrium values."""
        conditions = self.conditions
        p = np.broadcast_to(conditions.p, (len(self.z), conditions.p.shape[-1])).copy("F")
        if conditions.at_fixed_point and conditions.has_fixed_points:
            (at_fixed_point,) = call(conditions.system.program.fixed_point_map, self.z[:, : self.n], p)
            p[:, : at_fixed_point.shape[1]] = at_fixed_point
        return p

    @cached_property
    def parameters_given(self) -> "State":
        """The state as the maximiser sees it, who takes the fixed-point parameters as given."""
        return replace(self.conditions, p=self.p, at_fixed_point=False).at(self.z)

    @cached_property
    def is_variable(self) -> Mask:
        """Which unknowns are variables. The others are the constraints' duals."""
        return np.arange(self.z.shape[1]) < self.n

    @cached_property
    def levels(self) -> Array:
        """The variables x, and then the constraints g."""
        return np.where(self.is_variable, self.z, self.residual)

    @cached_property
    def duals(self) -> Array:
        """The dual of each level."""
        return np.where(self.is_variable, self.residual, self.z)

    @cached_property
    def z_scale(self) -> Array:
        """The size of each unknown, which is at least its typical one."""
        return np.where(self.is_variable, self.conditions.scales.levels, self.conditions.scales.duals) + np.abs(self.z)

    @cached_property
    def row_scale(self) -> Array:
        """The typical size of each residual."""
        return np.where(self.is_variable, self.conditions.scales.duals, self.conditions.scales.levels)

    @cached_property
    def size(self) -> Array:
        """The size of the terms of each row, against which its residual is measured."""
        terms = self.pattern.row_sums(np.abs(self.matrix * self.z[:, self.pattern.columns]))
        return terms + _FLOOR * self.row_scale

    @cached_property
    def give(self) -> Array:
        """About how far each level would move under a dual of one: the inverse of a curvature."""
        scales = self.conditions.scales
        stiffness = np.abs(self.matrix[:, self.pattern.diagonal]) + self.size / scales.levels
        return 1 / (scales.duals / scales.levels + np.where(self.is_variable, stiffness, 0))

    @cached_property
    def rounding(self) -> Array:
        """The least change of each level that is more than rounding."""
        scales = self.conditions.scales
        return 1e-13 * np.sqrt(self.give * scales.gain * scales.stakes)

    @cached_property
    def vanishing(self) -> Mask:
        """The variables that are 0, to rounding."""
        return self.is_variable & (np.abs(self.z) <= self.rounding)

    @cached_property
    def idle(self) -> Mask:
        """The variables that have no effect, because they only multiply others that are 0."""
        pattern = self.pattern
        sizes = np.where(self.vanishing, 0, self.z_scale)[:, pattern.columns]
        sizes[:, pattern.diagonal] = self.z_scale
        effects = np.maximum(pattern.row_maxima(self.matrix * sizes), np.abs(self.residual))
        return self.is_variable & (effects < 1e-11 * self.row_scale)

    @cached_property
    def active(self) -> tuple[Mask, Mask]:
        """Which levels are on their lower bound, and which on their upper."""
        slack = np.where(self.is_variable, 0, 1e-9 * self.size)
        low = self.conditions.low
        high = self.conditions.high
        return (self.levels <= low + slack) | (low == high), (self.levels >= high - slack) | (low == high)


def _is_batch(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2


def _part(value: Any, points: Points | int) -> Any:
    """The rows of a `value` for some `points`, or all of it if all points share it."""
    return value[points] if _is_batch(value) else value
