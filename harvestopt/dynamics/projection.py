"""One year for a batch of stocks, with the controls projected on any constraint that they break.

Each step is the mean of the shortest Newton steps onto the broken constraints, as in Cimmino's method. A row stops
when its violation is down to rounding, when that hardly falls any more, or after a few steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from harvestopt.dynamics.constraints import Constraints, JacobianBlock
from harvestopt.dynamics.trajectory import Move
from harvestopt.dynamics.transition import ROUNDING
from harvestopt.numerics.compiled import MANY, Array, Indices, call, specialized

_STEPS = 8


@dataclass(eq=False)
class YearEquations:
    """The `constraints` at one year's `parameters`. A `lasting` year is used so often that its numbers are put in."""

    constraints: Constraints
    parameters: tuple[Array, Array]
    lasting: bool

    @cached_property
    def _step(self) -> ca.Function:
        return specialized(self.constraints.symbolic, *self.parameters)

    @cached_property
    def _slopes(self) -> ca.Function:
        return specialized(self.constraints.slopes, *self.parameters)

    def step(self, stocks: Array, controls: Array, lapsed: Indices) -> tuple[Array, Array, Array]:
        """Next year's stocks, the gain, and each constraint's excess, which is 0 for the `lapsed` ones."""
        if self.lasting and len(controls) >= MANY:
            after, gain, excess = call(self._step, stocks, controls)
        else:
            after, gain, excess = call(self.constraints.symbolic, stocks, controls, *self.parameters)
        if len(lapsed):
            excess[..., lapsed] = 0
        return after, gain[..., 0], excess

    def slopes(self, stocks: Array, controls: Array) -> list[Array]:
        """The size of each constraint's terms, and the entries of the constraints' Jacobian in the controls."""
        if self.lasting and len(controls) >= MANY:
            return call(self._slopes, stocks, controls)
        return call(self.constraints.slopes, stocks, controls, *self.parameters)


def projected(
    equations: YearEquations,
    lapsed: Indices,
    stocks: Array,
    controls: Array,
    bounds: tuple[Array, Array],
    spans: Callable[[Array], Array],
) -> Move:
    """The year from each row of `stocks`, under the feasible controls that are nearest to its row of `controls`.

    The `lapsed` constraints of the `equations` do not apply. The controls stay within their `bounds`. `spans` gives the
    width of their ranges at some stocks, by which a step's length is measured. Arrays are best stored by column, since
    NumPy is slow along a short last axis.
    """
    constraints = equations.constraints
    controls = controls.clip(*bounds)
    after, gain, excess = equations.step(stocks, controls, lapsed)
    violation = np.zeros(len(stocks))
    # These hold the rows that still break a constraint, with their stocks x, their controls u and their violations.
    rows = np.arange(len(stocks))
    x = stocks
    u = controls
    worst = violation
    # These hold the constraints that the last step worked on, and the size of their terms.
    active = rows[:0]
    size = np.empty((0, 0))
    for turn in range(_STEPS + 1):
        broken = excess > 0
        if constraints.has_equalities:
            broken |= constraints.equalities & (excess < 0)
        if turn:
            # What the last step left may be far less than rounding, which needs no new slopes to tell.
            broken[:, active] &= np.abs(excess[:, active]) >= 1e-3 * ROUNDING * size
            violation[rows] = 0
        kept = np.flatnonzero(broken.any(axis=1))
        if not len(kept):
            break
        active = np.flatnonzero(broken.any(axis=0))
        excess = np.where(broken[:, active], excess[:, active], 0)
        rows, before, x, u, excess = _taken(kept, rows, worst, x, u, excess)
        terms, slopes = equations.slopes(x, u)
        terms = terms[:, active]
        amount = np.abs(excess)
        size = np.where(np.isfinite(terms), terms, 0) + amount
        excess = np.where(amount > ROUNDING * size, excess / size, 0)
        violation[rows] = worst = np.abs(excess).max(axis=1)
        if turn == _STEPS:
            break
        widths = spans(x)
        step = _newton_step(constraints.block(active), excess, size, slopes, widths, u, bounds)
        # Where a constraint hardly depends on a control, Newton's step would leave its range far behind.
        step = step.clip(-widths - np.abs(u), widths + np.abs(u))
        # A step that cancels a control leaves only rounding, on which a gain such as log(u) must not rest.
        u = np.where(np.abs(u + step) < ROUNDING * np.abs(u), 0, u + step).clip(*bounds)
        moving = step.any(axis=1)
        if turn >= 2:
            # Where the violation hardly falls, no control is feasible.
            moving &= worst < 0.9 * before
        if not moving.any():
            break
        if not moving.all():
            rows, worst, size, x, u = _taken(np.flatnonzero(moving), rows, worst, size, x, u)
        controls[rows] = u
        after[rows], gain[rows], excess = equations.step(x, u, lapsed)
    return Move(controls, after, gain, violation)


def _newton_step(
    block: JacobianBlock,
    excess: Array,
    size: Array,
    slopes: Array,
    spans: Array,
    controls: Array,
    bounds: tuple[Array, Array],
) -> Array:
    """The mean of the shortest steps onto each constraint of a `block`. Its `excess` is a share of its `size`."""
    slopes = slopes[:, block.entries] * spans[..., block.columns] / size[:, block.rows]
    pushes = excess[:, block.rows] * slopes
    moved = controls[:, block.columns]
    low, high = (bound[block.columns] for bound in bounds)
    usable = (((pushes > 0) & (moved > low)) | ((pushes < 0) & (moved < high))) & np.isfinite(slopes)
    slopes = np.where(usable, slopes, 0)
    lengths = (block.by_row @ slopes.T**2).T
    steps = -(excess / lengths)[:, block.rows] * slopes
    steps = np.where(np.isfinite(steps), steps, 0).T
    return (block.by_column @ steps / np.maximum(block.by_column @ (steps != 0), 1)).T * spans


def _taken(rows: Indices, *tables: np.ndarray) -> list[np.ndarray]:
    """Some `rows` of each of the `tables`, stored by column."""
    return [table.T.take(rows, axis=-1).T for table in tables]
