"""One year for a batch of stocks, with controls that break a constraint projected on it."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestopt.dynamics.constraints import Block, Constraints
from harvestopt.dynamics.transition import ROUNDING
from harvestopt.numerics.compiled import MANY, Array, Indices, call, specialized

_ROUNDS = 8


class Move(NamedTuple):
    """One year under controls that are as feasible as the projection could make them."""

    controls: Array
    after: Array
    gain: Array
    violation: Array
    """Of the worst constraint, as a share of its terms: 0 if all hold, and 1 where an equation is undefined."""


class Equations:
    """The `constraints` at one year's `parameters`. Those of a `lasting` year are worth compiling for its numbers."""

    def __init__(self, constraints: Constraints, parameters: tuple[Array, Array], *, lasting: bool) -> None:
        self.constraints, self.parameters, self.lasting = constraints, parameters, lasting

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
    equations: Equations,
    lapsed: Indices,
    stocks: Array,
    controls: Array,
    bounds: tuple[Array, Array],
    spans: Callable[[Array], Array],
) -> Move:
    """Newton steps on the broken constraints, for each row of `stocks` and `controls` that has any.

    The controls stay within their `bounds`. `spans` gives the width of their ranges at some stocks, by which a step's
    length is measured. Arrays are best stored by column, since NumPy is slow along a short last axis.
    """
    constraints, (low, high) = equations.constraints, bounds
    controls = controls.clip(low, high)
    after, gain, excess = equations.step(stocks, controls, lapsed)
    violation, rows, x, u = np.zeros(len(stocks)), np.arange(len(stocks)), stocks, controls
    worst, size, which = violation, np.empty((0, 0)), rows[:0]
    for turn in range(_ROUNDS + 1):
        broken = excess > 0
        if constraints.has_equalities:
            broken |= constraints.equalities & (excess < 0)
        if turn:
            # What the last step left may be far less than rounding, which needs no new slopes to tell.
            broken[:, which] &= np.abs(excess[:, which]) >= 1e-3 * ROUNDING * size
            violation[rows] = 0
        if not len(kept := np.flatnonzero(broken.any(axis=1))):
            break
        which, before = np.flatnonzero(broken.any(axis=0)), worst[kept]
        rows, x, u = rows[kept], _rows(x, kept), _rows(u, kept)
        excess = _rows(np.where(broken[:, which], excess[:, which], 0), kept)
        terms, slopes = equations.slopes(x, u)
        terms, amount = terms[:, which], np.abs(excess)
        size = np.where(np.isfinite(terms), terms, 0) + amount
        excess = np.where(amount > ROUNDING * size, excess / size, 0)
        violation[rows] = worst = np.abs(excess).max(axis=1)
        if turn == _ROUNDS:
            break
        step = _newton_step(constraints.block(which), excess, size, slopes, spans(x), u, bounds)
        # Where the violation hardly falls, no control is feasible.
        moving = step.any(axis=1) if turn < 2 else step.any(axis=1) & (worst < 0.9 * before)
        u = (u + step).clip(low, high)
        if not moving.all():
            if not len(kept := np.flatnonzero(moving)):
                break
            rows, worst, size, x, u = rows[kept], worst[kept], _rows(size, kept), _rows(x, kept), _rows(u, kept)
        controls[rows] = u
        after[rows], gain[rows], excess = equations.step(x, u, lapsed)
    return Move(controls, after, gain, violation)


def _newton_step(
    block: Block, excess: Array, size: Array, slopes: Array, spans: Array, controls: Array, bounds: tuple[Array, Array]
) -> Array:
    """The mean of the shortest steps onto each constraint of a `block`. Its `excess` is a share of its `size`."""
    slopes = slopes[:, block.entries] * spans[..., block.columns] / size[:, block.rows]
    pushes, moved = excess[:, block.rows] * slopes, controls[:, block.columns]
    low, high = (bound[block.columns] for bound in bounds)
    usable = (((pushes > 0) & (moved > low)) | ((pushes < 0) & (moved < high))) & np.isfinite(slopes)
    slopes = np.where(usable, slopes, 0)
    lengths = (block.by_row @ slopes.T**2).T
    steps = -(excess / lengths)[:, block.rows] * slopes
    steps = np.where(np.isfinite(steps), steps, 0).T
    return np.asarray((block.by_column @ steps / np.maximum(block.by_column @ (steps != 0), 1)).T * spans)


def _rows(table: Array, rows: Indices) -> Array:
    """As `table[rows]`, but stored by column."""
    return table.T.take(rows, axis=1).T
