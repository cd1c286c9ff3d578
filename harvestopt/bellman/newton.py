"""The exact maximiser for a smooth V: the best of some starts is taken to a local maximum by Newton's method.

The starts are a scan of the controls' ranges, and whatever is known. A row that fails to converge keeps its start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harvestopt.bellman.approximation import Fitted
from harvestopt.bellman.first_order import Decision, YearDerivatives, YearPrograms
from harvestopt.bellman.operator import Choice, Maximiser, Moves
from harvestopt.numerics.compiled import Array

BARRIER = 1e-4
"""The usual first weight of the interior-point method's barrier."""
_SCANNED = 33
_AT_ONCE = 100_000
"""The most pairs of stocks and outcomes in one batch."""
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
    """V, less the approximation's charge on stocks far beyond its nodes. It steers the choice, and V never counts it.

    Without it, the maximum seeks out whatever the extrapolation overrates, and policy iteration can diverge.
    """

    @cached_property
    def _ranges(self) -> Array:
        return self.approximation.ranges(self.coefficients)

    def __call__(self, stocks: Array) -> Array:
        return super().__call__(stocks) - self.approximation.charge(self._ranges, stocks)

    def derivatives(self, stocks: Array) -> tuple[Array, Array]:
        gradient, hessian = super().derivatives(stocks)
        rows, slopes, bends = self.approximation.charge_derivatives(self._ranges, stocks)
        gradient[rows] -= slopes
        hessian[rows] -= bends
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
        if year < feasible.transition.last_change:
            low, high = feasible.transition.stock_bounds(year)
            inset = 1e-5 * self.operator.approximation.box.width
            inside = np.select([nodes < low, nodes > high], [low + inset, high - inset], nodes)
        if thorough and (self.scans or year < feasible.last_change):
            starts = [*starts, *self._scanned(inside, year, later)]
        barrier = BARRIER if thorough else BARRIER / 30
        found = self._by_option(inside, np.stack(starts, axis=1), year, later, barrier)
        slopes = np.where(nodes != inside, found.prices, 0)
        return replace(found, value=found.value + (slopes * (nodes - inside)).sum(axis=1))

    def at(self, stocks: Array, year: int, later: Fitted, starts: Callable[[], Array]) -> PricedDecision:
        """Where the first solve fails, a second stays closer to its start."""
        scanned = np.stack(self._scanned(stocks, year, later), axis=1)
        found = self._by_option(stocks, np.hstack([starts(), scanned]), year, later, BARRIER)
        failed = ~found.exact
        if failed.any():
            found[failed] = self.polished(stocks[failed], found.shares[failed, None], year, later, 1e-8)
        return found

    def _counted(self, move: Moves) -> Array:
        """The gain of each `move` as V counts it."""
        gain = self.operator.gain(move)
        return gain - _COUNTED * self.operator.penalty * move.violation if self.penalised else gain

    def node_rewards(self, move: Moves) -> Array:
        """Where an empty stock leaves the gain undefined, V is the penalty. A spline's first cell absorbs that."""
        undefined = (move.violation >= 1) & ~self.operator.approximation.nodes.all(axis=1)
        return self._counted(move) - undefined * (1 - self.operator.rho) * self.operator.penalty

    def _scanned(self, stocks: Array, year: int, later: Fitted) -> list[Array]:
        """For each combination of options, the best scanned shares that keep the stocks among the nodes.

        V is no guide to what lies far off.
        """
        rough = self.operator.rough
        shares = rough.scanned(_SCANNED)
        by_option = shares.reshape(len(rough.option_shares), len(shares) // len(rough.option_shares), shares.shape[1])
        best = []
        for rows in np.array_split(stocks, 1 + len(stocks) // 1000):
            move = rough.moves(rows, shares, year)
            leaves = (
                rough.expectation.mean(np.where(later.approximation.box.covers(move.after), 0, move.ratios), year) > 0.1
            )
            values = rough.reward(move) + rough.discounted(move, year, later) - rough.penalty * leaves
            best.append(values.reshape(len(rows), *by_option.shape[:2]).argmax(axis=2))
        return [own[picks] for own, picks in zip(by_option, np.concatenate(best).T, strict=True)]

    def _by_option(self, stocks: Array, starts: Array, year: int, later: Fitted, barrier: float) -> PricedDecision:
        """The best among the `polished` decisions under each combination of options. The arguments are as there."""
        operator = self.operator
        combinations = operator.option_shares
        count = len(combinations)
        if count == 1:
            return self.polished(stocks, starts, year, later, barrier)
        starts = np.where(np.isnan(combinations[:, None]), starts[:, None], combinations[:, None])
        found = self.polished(stocks.repeat(count, axis=0), np.concatenate(starts), year, later, barrier)
        worth = found.value - operator.penalty * (found.violation + 0.01 * (found.violation > 0))
        # Of options that are worth the same but for rounding, the lowest is taken.
        worth = worth.reshape(-1, count) - 1e-12 * operator.stake * np.arange(count)
        return found[count * np.arange(len(stocks)) + worth.argmax(axis=1)]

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
        # A regression is fitted to the prices too, so that they must be those of the V that is counted.
        priced = (
            programs
            if later.approximation.interpolates
            else YearPrograms(operator, self.functions, stocks, year, later)
        )
        return PricedDecision(
            shares=shares,
            value=self._counted(move) + operator.discounted(move, year, later),
            controls=move.controls,
            multipliers=multipliers,
            exact=exact & (move.violation == 0),
            gain=operator.gain(move),
            violation=move.violation,
            prices=priced.prices(move.controls, multipliers),
        )
