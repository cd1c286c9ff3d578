"""A primal-dual interior-point method for all players' first-order conditions in one year, at many stocks at once.

No one function is maximised, so that there is no line search. A constraint that several players obey has one multiplier
for all of them, which gives Rosen's normalised equilibrium.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.interior_point import LEAST_BARRIER, STIFFNESS, to_boundary

if TYPE_CHECKING:
    from harvestopt.feedback.games.stage import Continuation, StageGame

_ITERATIONS = 60
_LONGEST = 0.25
"""The most that a control moves in one step, as a share of its range."""


class InteriorPoint:
    """It works in units in which the controls, the worth and each constraint vary by about 1.

    Parameters
    ----------
    stage : StageGame
        The year's functions.
    stocks, start : array
        A row of stocks, and of controls to start from, for each problem.
    later : Continuation
        Next year's value functions.
    year : int
        Whose parameters and rules hold.
    barrier : float
        The first weight of the logarithmic barrier. A smaller one stays closer to the start.
    """

    def __init__(
        self, stage: StageGame, stocks: Array, later: Continuation, year: int, start: Array, barrier: float
    ) -> None:
        self.stage, self.stocks, self.later, self.year = stage, stocks, later, year
        (self.low, self.high), k, every = (
            stage.transition.control_bounds(year),
            stage.transition.k,
            np.arange(len(stocks)),
        )
        self.spans, self.own = np.maximum(stage.feasible.spans(stocks, year), 1e-300 + 0 * start), len(stage.holders)
        """The last: the number of the stage's constraints. The bounds follow them."""
        self.applies = np.append(
            ~np.isin(range(self.own), stage.feasible.lapsed(year)), np.isfinite([*self.low, *self.high])
        )
        self.reach, self.sides = np.vstack([stage.reach, np.ones((2 * k, k))]), np.vstack([-np.eye(k), np.eye(k)])
        self.u = start.clip(self.low + 10 * barrier * self.spans, self.high - 10 * barrier * self.spans)
        for _ in range(40):
            excess, defined = self._excess(every, self.u)
            if defined.all():
                break
            self.u[~defined] = (0.7 * self.u + 0.3 * stage.transition.idle(year))[~defined]

        gradient, jacobian = stage.first_order(stocks, self.u, later, year)
        curved = np.abs(np.einsum("ijj->ij", jacobian)) * self.spans**2
        self.unit = (np.abs(gradient) * self.spans + 0.01 * curved).max(axis=1, keepdims=True) + 1e-300
        slopes = np.abs(self._normals(every, np.zeros(self.own))[0]).sum(axis=2)
        # No control moves an idle constraint, so that it has no interior to stay in.
        self.c_unit, self.idle = slopes + np.abs(excess) + 1e-300, slopes == 0
        self.c = np.where(self.idle, -1, excess / self.c_unit)
        self.equal = np.append(stage.feasible.constraints.equalities, np.zeros(2 * k, dtype=bool)) & ~self.idle
        self.slacks = np.where(self.equal, 0, np.maximum(-self.c, barrier))
        self.duals, self.barrier = np.where(self.equal, 0, barrier / self.slacks), np.full(len(stocks), barrier)

    def _excess(self, rows: Indices, u: Array) -> tuple[Array, Mask]:
        """Of each constraint and bound; and the rows in which those and the gains are defined."""
        stage, stocks = self.stage, self.stocks[rows]
        excess = np.where(
            self.applies, np.hstack([stage.excess(stocks, u, self.year), self.low - u, u - self.high]), -1
        )
        return excess, np.isfinite(excess.sum(axis=1) + stage.step(stocks, u, self.year)[1].sum(axis=1))

    def _normals(self, rows: Indices, multipliers: Array) -> tuple[Array, Array]:
        normals, curved = self.stage.normals(self.stocks[rows], self.u[rows], multipliers, self.year)
        normals = np.hstack([normals, np.broadcast_to(self.sides, (len(rows), *self.sides.shape))])
        return normals * self.applies[:, None] * self.spans[rows, None], curved

    def _multipliers(self, rows: Indices) -> Array:
        return np.asarray(np.where(self.idle, 0, self.duals * self.unit / self.c_unit)[rows, : self.own])

    def solve(self) -> tuple[Array, Array, Mask]:
        """The controls, the constraints' multipliers, and the rows that have converged."""
        rows = every = np.arange(len(self.stocks))
        solved, k = np.zeros(len(rows), dtype=bool), len(self.low)
        for _ in range(_ITERATIONS):
            solved[rows], defined = self._advance(rows)
            if not len(rows := rows[~solved[rows] & defined]):
                break
        binding = (self.equal | (self.duals > self.slacks)) & ~self.idle & solved[:, None]
        u = np.where(binding[:, -2 * k : -k], self.low, np.where(binding[:, -k:], self.high, self.u))
        return u, np.where(binding[:, : self.own], self._multipliers(every), 0), solved

    def _advance(self, rows: Indices) -> tuple[Mask, Mask]:
        """Take one Newton step. Gives the rows that have converged, and those that can go on."""
        slacks, duals, equal, barrier = self.slacks[rows], self.duals[rows], self.equal[rows], self.barrier[rows]
        gradient, jacobian = self.stage.first_order(self.stocks[rows], self.u[rows], self.later, self.year)
        normals, curved = self._normals(rows, self._multipliers(rows))
        normals, scale = normals / self.c_unit[rows, :, None], self.spans[rows] / self.unit[rows]
        felt = (normals * self.reach).transpose(0, 2, 1)
        weights, residual = np.where(equal, STIFFNESS, duals / slacks), self.c[rows] + slacks
        pulls = np.where(equal, duals, barrier[:, None] / slacks) + weights * residual
        matrix = (
            felt @ (weights[:, :, None] * normals) + (curved - jacobian) * scale[:, :, None] * self.spans[rows, None]
        )
        ascent = gradient * scale - np.einsum("ikj,ij->ik", felt, pulls)
        step = self._newton_step(matrix, ascent)
        moved = np.einsum("ijk,ik->ij", normals, step)
        dual_step, slack_step = pulls + weights * moved - duals, np.where(equal, 0, -residual - moved)

        length = np.minimum(
            to_boundary(slacks, slack_step, equal), _LONGEST / np.abs(step).max(axis=1, initial=_LONGEST)
        )
        length, defined = self._move(rows, step, length)
        slacks, c = slacks + length[:, None] * slack_step, self.c[rows]
        # A constraint that holds with room to spare needs no residual.
        self.slacks[rows] = np.where(~equal & (-c > slacks / 2), -c, slacks)
        self.duals[rows] = duals + to_boundary(duals, dual_step, equal)[:, None] * dual_step
        violation = np.abs(c + self.slacks[rows]).max(axis=1)
        near = (np.abs(step * ascent).sum(axis=1) <= 30 * barrier) & (violation <= np.maximum(10 * barrier, 1e-9))
        self.barrier[rows] = np.where(near, np.maximum(np.minimum(barrier / 10, barrier**1.5), LEAST_BARRIER), barrier)
        return near & (barrier == LEAST_BARRIER), defined

    def _move(self, rows: Indices, step: Array, length: Array) -> tuple[Array, Mask]:
        """Go as much of a `length` along each `step` as stays defined. Gives those lengths, and the rows that moved."""
        for _ in range(12):
            trial = self.u[rows] + length[:, None] * step * self.spans[rows]
            excess, defined = self._excess(rows, trial)
            if defined.all():
                break
            length = np.where(defined, length, length / 2.2)
        self.u[rows[defined]] = trial[defined]
        self.c[rows[defined]] = np.where(self.idle[rows], -1, excess / self.c_unit[rows])[defined]
        return length, defined

    def _newton_step(self, matrix: Array, ascent: Array) -> Array:
        """Where a player's worth curves upwards in their own controls, that sign is turned, so that the step climbs."""
        matrix, owns = np.nan_to_num(matrix, posinf=0, neginf=0), self.stage.owns
        roots = np.sqrt(np.maximum(np.abs(np.einsum("ijj->ij", matrix)), 1e-12))
        matrix = matrix / roots[:, None] / roots[:, :, None]
        for own in owns[owns.any(axis=1)]:
            block = (slice(None), *np.ix_(own, own))
            values, vectors = (
                np.linalg.eigh(matrix[block]) if own.sum() > 1 else (matrix[block][:, 0], 1 + 0 * matrix[block])
            )
            matrix[block] = (vectors * (np.abs(values) + 1e-12)[:, None]) @ vectors.transpose(0, 2, 1)
        return np.asarray(np.linalg.solve(matrix, np.nan_to_num(ascent / roots)[:, :, None])[:, :, 0] / roots)
