"""The exact maximiser for a smooth V: the best of some starts is taken to a local maximum by Newton's method.

The starts are a scan of the controls' ranges, and whatever is known. A row that fails to converge keeps its start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harvestopt.bellman.approximation import Fitted
from harvestopt.bellman.first_order import Decision, YearDerivatives, YearPrograms
from harvestopt.bellman.operator import Choice, Maximiser, scan
from harvestopt.dynamics.trajectory import Move
from harvestopt.numerics.compiled import Array

BARRIER = 1e-4
"""The usual first weight of the interior-point method's barrier."""
_SCANNED = 33
_AT_ONCE = 100_000
"""The most pairs of stocks and outcomes in one batch."""
_TRUSTED = 0.2
"""So far beyond its edges, as a share of its width, an approximation is taken at its word."""
_COUNTED = 0.1
"""The share of the operator's penalty that a penalised V counts."""
_PUSH = 1e-5
"""The share of its range by which a control is moved across a constraint that binds."""


@dataclass(frozen=True, eq=False)
class PricedDecision(Decision):
    """The decision of one decision maker, with what follows from it."""

    gain: Array
    """The expected gain."""
    violation: Array
    prices: Array
    """∂V/∂stock, by the envelope theorem."""


class _Guarded(Fitted):
    """V, less a quadratic charge on stocks far beyond the nodes. The charge steers the choice, and V never counts it.

    Without it, the maximum seeks out whatever the extrapolation overrates, and policy iteration can diverge.
    """

    @cached_property
    def _weights(self) -> Array:
        """The charge along each stock is in proportion to V's range along it."""
        table = self.coefficients.reshape(self.approximation.shape)
        return np.array([np.ptp(table, axis=j).mean() for j in range(table.ndim)]) / self.approximation.box.width**2

    def _beyond(self, stocks: Array) -> Array:
        box = self.approximation.box
        return stocks - stocks.clip(box.low - _TRUSTED * box.width, box.high + _TRUSTED * box.width)

    def __call__(self, stocks: Array) -> Array:
        return super().__call__(stocks) - self._beyond(stocks) ** 2 @ self._weights

    def derivatives(self, stocks: Array) -> tuple[Array, Array]:
        gradient, hessian = super().derivatives(stocks)
        beyond = self._beyond(stocks)
        if beyond.any():
            gradient -= 2 * self._weights * beyond
            hessian -= 2 * np.diag(self._weights) * (beyond != 0)[:, None]
        return gradient, hessian


@dataclass(eq=False)
class Newton(Maximiser[PricedDecision]):
    """The maximiser that solves the first-order conditions. Only its scan looks beyond a local maximum."""

    functions: YearDerivatives
    penalised: bool = False
    """Whether V counts a penalty where no control is feasible, so that earlier years keep away from there.

    That gives V a kink, and is wanted only if they would not keep away anyway."""
    scans: bool = True
    """Whether it scans at the nodes in the long run."""

    def programs(self, stocks: Array, year: int, later: Fitted) -> YearPrograms:
        """The programs at rows of `stocks` in a `year`, if next year's V is `later`."""
        return YearPrograms(
            self.operator, self.functions, stocks, year, _Guarded(later.approximation, later.coefficients)
        )

    def at_nodes(self, year: int, later: Fitted, starts: Sequence[Array], thorough: bool) -> PricedDecision:
        """At nodes beyond the bounds of an earlier `year`, V goes on along its tangent, and so has no kink."""
        feasible = self.operator.feasible
        inside = nodes = self.operator.approximation.nodes
        if year < feasible.last_change:
            low, high = feasible.transition.stock_bounds(year)
            inset = 1e-5 * self.operator.approximation.box.width
            inside = np.select([nodes < low, nodes > high], [low + inset, high - inset], nodes)
        if thorough and (self.scans or year < feasible.last_change):
            starts = [*starts, self._scanned(inside, year, later)]
        found = self.polished(inside, np.stack(starts, axis=1), year, later, BARRIER if thorough else BARRIER / 30)
        slopes = np.where(nodes != inside, found.prices, 0)
        return replace(found, value=found.value + (slopes * (nodes - inside)).sum(axis=1))

    def at(self, stocks: Array, year: int, later: Fitted, starts: Callable[[], Array]) -> PricedDecision:
        """Where the first solve fails, a second stays closer to its start."""
        found = self.polished(stocks, np.hstack([starts(), self._scanned(stocks, year, later)[:, None]]), year, later)
        failed = ~found.exact
        if failed.any():
            found[failed] = self.polished(stocks[failed], found.shares[failed, None], year, later, 1e-8)
        return found

    def _counted(self, move: Move) -> Array:
        """The gain of each `move` as V counts it."""
        gain = self.operator.gain(move)
        return gain - _COUNTED * self.operator.penalty * move.violation if self.penalised else gain

    def node_rewards(self, move: Move) -> Array:
        """Where an empty stock leaves the gain undefined, V is the penalty. A spline's first cell absorbs that."""
        undefined = (move.violation >= 1) & ~self.operator.approximation.nodes.all(axis=1)
        return self._counted(move) - undefined * (1 - self.operator.rho) * self.operator.penalty

    def _scanned(self, stocks: Array, year: int, later: Fitted) -> Array:
        """The best scanned shares that keep the stocks among the nodes, since V is no guide to what lies far off."""
        rough = self.operator.rough
        shares = scan(_SCANNED, rough.feasible.transition.k)
        best = []
        for rows in np.array_split(stocks, 1 + len(stocks) // 1000):
            move = rough.moves(rows, shares, year)
            leaves = rough.expectation.mean(~rough.approximation.box.covers(move.after), year) > 0.1
            values = rough.reward(move) + rough.discounted(move, year, later) - rough.penalty * leaves
            best.append(shares[values.reshape(len(rows), -1).argmax(axis=1)])
        return np.concatenate(best)

    @np.errstate(all="ignore")
    def polished(
        self, stocks: Array, starts: Array, year: int, later: Fitted, barrier: float = BARRIER
    ) -> PricedDecision:
        """The local maximum at rows of `stocks`, from the best of some `starts`: shares by row and number.

        The other arguments are those of `at` and of `YearPrograms.maximum`.
        """
        operator = self.operator
        feasible = operator.feasible
        batch = max(_AT_ONCE // operator.expectation.count(year), 1)
        if len(stocks) > batch:
            parts = [slice(first, first + batch) for first in range(0, len(stocks), batch)]
            decisions = [vars(self.polished(stocks[rows], starts[rows], year, later, barrier)) for rows in parts]
            return PricedDecision(*(np.concatenate([each[name] for each in decisions]) for name in decisions[0]))
        programs = self.programs(stocks, year, later)
        start = operator.best_of(stocks, starts, year, programs.later)
        found = programs.maximum(feasible.step(stocks, start.shares, year).controls, barrier)

        # The method stops just inside a constraint that binds. From just outside, the projection lands exactly on it.
        # A control at one of its own bounds is left there, unless no other can move, as on the edge of what is viable.
        low, high = feasible.transition.control_bounds(year)
        is_inside = (found.u > low) & (found.u < high)
        spans = feasible.spans(stocks, year) * (is_inside | ~is_inside.any(axis=1, keepdims=True))
        outward = programs.costs(found.u, found.multipliers)[:, stocks.shape[1] :] * spans
        push = np.nan_to_num(_PUSH * outward / np.abs(outward).max(axis=1, keepdims=True, initial=0))
        ends = [feasible.shares(stocks, controls, year, np.inf) for controls in (found.u + push * spans, found.u)]
        end = operator.best_of(stocks, np.stack(ends, axis=1), year, programs.later)

        exact = found.converged & (
            end.value
            >= start.value - 1e-9 * (operator.size(start.value) + 1e-6 * operator.penalty) - 1e-13 * np.abs(start.value)
        )
        shares = start.or_better(Choice(end.shares, np.where(exact, np.inf, end.value))).shares
        move = operator.moves(stocks, shares[:, None], year)
        multipliers = np.where(exact[:, None], found.multipliers, 0)
        return PricedDecision(
            shares=shares,
            value=self._counted(move) + operator.discounted(move, year, later),
            controls=move.controls,
            multipliers=multipliers,
            exact=exact & (move.violation == 0),
            gain=operator.gain(move),
            violation=move.violation,
            prices=programs.prices(move.controls, multipliers),
        )
