"""Solve for the rule on a spline round the stocks that are visited, and refine it until its value settles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.bellman.collocation import Derivatives
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.shocks import Shocks
from harvestopt.errors import SolveError
from harvestopt.feedback.stochastic.coarse import coarse_rule
from harvestopt.feedback.stochastic.futures import RARE, Futures, Simulator
from harvestopt.feedback.stochastic.problem import LEAST_ORDER
from harvestopt.feedback.stochastic.rule import Approximation, SplineRule, TabulatedRule, collocation
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.grid import Grid
from harvestopt.numerics.spline import graded
from harvestopt.paths.optimization.global_search import FINE
from harvestopt.paths.optimization.study import Study
from harvestopt.progress import report

_NODES = {1: (17, 33, 65, 129, 257, 513, 1025), 2: (9, 13, 19, 28, 41, 60), 3: (7, 11, 15, 20), 4: (5, 7, 9)}
"""Along each stock at each level, by the number of stocks."""
_ORDERS = {1: (5, 9, 17, 41, 61, 81, 121), 2: (3, 5, 7, 9, 13, 17), 3: (3, 4, 5, 7), 4: (2, 3, 4)}
"""The nodes of each distribution's quadrature, likewise."""
_WORK = {1: 3e5, 2: 3e5, 3: 2e5, 4: 1.2e5}
"""The most pairs of a node and an outcome."""
_LATTICE = {1: 2049, 2: 65, 3: 15, 4: 8}
"""Along each stock, for the table of the final rule."""
_MOVES = 6
"""The most times that the grid moves, to follow the stocks."""
_FAILURES = 4
"""After so many levels in a row with nothing to compare, policy iteration is given up."""
_MARGIN, _LEAP = 0.1, 0.2
_FIRST_MARGINS = (_MARGIN, 0.7, 2.0)
"""Round the futures, as shares of their range."""


def tolerance(stocks: int) -> float:
    """The share by which V at the initial stocks may still move, by the number of `stocks`."""
    return 1e-5 if stocks == 1 else 1e-3


@dataclass(frozen=True, eq=False)
class Refined:
    """A rule, with how it was reached."""

    rule: SplineRule
    change: float
    """By what share the last level moved V at the initial or wanted stocks. Infinite if policy iteration failed."""
    coarse: TabulatedRule
    """The wide grid's rule."""
    simulator: Simulator


class Refinement:
    """One problem's way from the wide grid to a spline that is fine enough.

    Parameters
    ----------
    study : Study
        The problem.
    known : sequence of arrays
        Rows of stocks that a good plan may pass through.
    wanted : array
        Rows of stocks at which the rule must be right too.
    seed : int
        Of the random futures.
    """

    def __init__(self, study: Study, known: Sequence[Array], wanted: Array, seed: int) -> None:
        self.study, self.shocks, self.n = study, Shocks(study.problem), study.transition.n
        self.feasible = FeasibleSet(study.transition, study.sizes, shocks=self.shocks)
        self.derivatives, self.simulator = Derivatives(self.feasible), Simulator(self.feasible, wanted, seed)
        self.coarse, futures = coarse_rule(study, self.feasible, [*known, wanted], self.simulator)
        self._rough, self.moves, self.fined = futures, 0, False
        self.box = self._around(futures)
        starts = np.unique(futures.runs.stocks[0], axis=0)
        others = starts[(starts != study.transition.initial).any(axis=1)]
        self.anchors = np.vstack([study.transition.initial, others[:: len(others) // 12 + 1], others[-1:]])
        """The initial stocks, and some of the wanted ones."""
        self.trials = self.anchors
        """Stocks that are visited, at which the residual is measured."""

    def _around(self, futures: Futures, margin: float = _MARGIN) -> Array:
        """A box round some `futures`, and round where the wide grid's rule leaps to from within that box.

        Beyond a Skiba point the best choice lies far off, where no tangent can value it.
        """
        box = self._enclosing(np.vstack([futures.visited, futures.extremes]), margin)
        if self.n > FINE:
            return box
        stocks, feasible = Grid(list(np.linspace(box[0], box[1], round(400 ** (1 / self.n))).T)).nodes, self.feasible
        for year in {0, feasible.last_change}:
            move = feasible.step(stocks, self.coarse(year, stocks), year)
            leaps = (np.abs(move.after - move.after.clip(*box)) > _LEAP * np.ptp(box, axis=0)).any(axis=1)
            reached = np.vstack([box, move.after[leaps & (move.violation == 0)]])
            box = np.array([reached.min(axis=0), reached.max(axis=0)])
        return box

    def _enclosing(self, stocks: Array, margin: float) -> Array:
        """The lowest and the highest of some rows of `stocks`, with a margin that stays within the bounds."""
        sizes, transition = self.study.sizes.stocks, self.study.transition
        stocks = stocks.clip(-1e9 * sizes, 1e9 * sizes)
        low, high = stocks.min(axis=0), stocks.max(axis=0)
        bounds = np.array([transition.stock_bounds(year) for year in range(transition.last_change + 1)])
        floor, ceiling = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
        room = margin * np.maximum.reduce([high - low, 0.2 * np.abs(stocks).max(axis=0), 1e-6 * sizes])
        # A value function may have no finite value at the floor, so that the margin goes only a part of the way there.
        lowest = np.where(np.isfinite(floor), low - min(3 * margin, 0.7) * (low - floor), -np.inf)
        low = np.maximum(low - room, lowest)
        return np.array(
            [np.where((low > 0) & (floor == 0), np.maximum(low, 1e-9 * high), low), np.minimum(high + room, ceiling)]
        )

    def _levels(self) -> list[tuple[int, int]]:
        """The nodes along each stock, and the order of the quadrature, for as long as the work allows.

        Each level has a higher order than the last, or the quadrature's error would go unseen.
        """
        counts, highest = _NODES[self.n], []
        for count, wanted in zip(counts, _ORDERS[self.n], strict=True):
            room = _WORK[self.n] / count**self.n
            highest.append(next((order for order in range(wanted, 1, -1) if self.shocks.count(order) <= room), 1))
        if self.shocks.count(1) == self.shocks.count(2):
            return [
                (count, order)
                for i, (count, order) in enumerate(zip(counts, highest, strict=True))
                if order > 1 or i < 2
            ]
        last = max([1, *(level for level, order in enumerate(highest) if order > level + 1)])
        orders = [max(highest[last], LEAST_ORDER)]
        for order in reversed(highest[:last]):
            orders.insert(0, max(min(order, orders[0] - 1), 1))
        return list(zip(counts, orders, strict=False))

    @np.errstate(all="ignore")
    def _solved(self, count: int, order: int, before: SplineRule | None) -> SplineRule:
        axes = [graded(low, high, count) for low, high in self.box.T]
        operator = collocation(self.derivatives, axes, order, self.fined)
        is_first = count == _NODES[self.n][0]
        warm = before and before.operator.settled
        starts = [before.table, self.coarse] if before and warm else [self.coarse]
        year = self.feasible.last_change
        guess = (lambda stocks: before.function(stocks, year)) if before and warm else None
        coefficients, decisions = operator.solved_from(starts, tolerance(self.n) / (3 if is_first else 10), guess)
        if not all(np.isfinite(each).all() for each in coefficients):
            raise SolveError(
                f"{self.study.title}: no finite value function was found under the shocks. Check that the gain and the "
                "equations are defined in every outcome, and that the stocks cannot grow without end."
            )
        approximation = Approximation(
            problem=self.study.problem,
            sizes=self.study.sizes,
            axes=axes,
            order=order,
            fined=self.fined,
            coefficients=coefficients,
            mean_gain=operator.mean_gain,
            lattice=axes,
            shares=[each.shares for each in decisions],
            prices=[each.prices for each in decisions],
        )
        return SplineRule(approximation, operator)

    def _started(self, count: int, order: int) -> SplineRule:
        """The rule, from the wide grid's alone. That may be far off, and a box with more room is more stable."""
        for margin in _FIRST_MARGINS[self.n > FINE :]:
            self.box = self._around(self._rough, margin)
            if (rule := self._solved(count, order, None)).operator.settled:
                return self._recentred(rule, count, order)
        self.box = self._around(self._rough)
        return rule

    def _recentred(self, rule: SplineRule, count: int, order: int) -> SplineRule:
        """The rule, solved again for as long as its own futures leave its grid or use too little of it."""
        while rule.operator.settled:
            futures = self.simulator.explore(rule.table)
            if futures.broken > RARE and not self.fined:
                self.fined, rule.operator.settled = True, False
                rule = self._solved(count, order, rule)
                continue
            self.trials = futures.sample(64, 0, np.random.default_rng(0))
            needed, roomy = (
                self._enclosing(np.vstack([futures.visited, futures.extremes]), _MARGIN / 10),
                self._around(futures),
            )
            fits = rule.grid.covers(needed).all() and (np.ptp(roomy, axis=0) > 0.6 * np.ptp(self.box, axis=0)).all()
            if fits or self.moves == _MOVES:
                return rule
            self.moves += 1
            # Only the first moves may shrink the grid, so that it cannot swing to and fro.
            joined = np.array([np.minimum(roomy[0], self.box[0]), np.maximum(roomy[1], self.box[1])])
            if self.moves > 2 and rule.grid.covers(needed).all():
                return rule
            self.box = roomy if self.moves <= 2 else joined
            rule = self._solved(count, order, rule)
        return rule

    def solve(self) -> Refined:
        """Refine until V stays at the anchors, and with it the prices and the residual between the nodes."""
        rule, before, changes, limit = None, None, [np.inf], tolerance(self.n)
        for count, order in self._levels():
            report(f"refining the rule on {count} nodes along each stock")
            rule = self._solved(count, order, rule) if rule and rule.operator.settled else self._started(count, order)
            now = self._measured(rule)
            changes.append(now.change(before))
            # With one stock a level costs little, and one more rules out an agreement by chance.
            settled = changes[-1] < limit and (self.n > 1 or changes[-2] < 10 * limit)
            if before and settled and now.is_sharp(before, limit):
                rule, last = self._recentred(rule, count, order), rule
                if rule is last:
                    break
                now, before = self._measured(rule), now
                changes.append(now.change(before))
            before = now
            if len(changes) > _FAILURES and np.isinf(changes[-_FAILURES:]).all():
                break
        assert rule
        # With more stocks the table is dear, and only a long simulation repays it.
        rule = tabulated(rule) if self.n <= FINE else rule
        return Refined(rule, changes[-1], self.coarse, self.simulator)

    def _measured(self, rule: SplineRule) -> "_Measures":
        stocks, count = np.vstack([self.anchors, self.trials]), len(self.anchors)
        decision = rule.decide(stocks)
        return _Measures(
            values=decision.value[:count] + (0 if self.study.problem.delta else rule.approximation.mean_gain * 10),
            prices=decision.prices[:count] * np.ptp(self.box, axis=0),
            shares=decision.shares[0],
            gain=float(np.abs(decision.move.gain).mean()),
            residual=float(np.abs(rule.residuals(stocks, decision)).max()),
            settled=rule.operator.settled,
        )


def tabulated(rule: SplineRule) -> SplineRule:
    """The rule with a finer table, as far as the work allows."""
    n, shocks = rule.transition.n, rule.feasible.shocks
    assert shocks
    years = range(rule.feasible.last_change + 1)
    room = _WORK[n] / 3 / len(years) / shocks.count(rule.approximation.order)
    count = min(_LATTICE[n], int(room ** (1 / n)))
    if count <= rule.table.lattice.shape[0]:
        return rule
    places = np.linspace(0, rule.grid.shape[0] - 1, count)
    lattice = Grid([np.interp(places, np.arange(len(axis)), axis) for axis in rule.grid.axes])
    nodes = lattice.nodes
    decisions = [rule.operator.decide(nodes, [rule.table(t, nodes)], t, rule.function.of(t + 1)) for t in years]
    shares, prices = [each.shares for each in decisions], [each.prices for each in decisions]
    return SplineRule(replace(rule.approximation, lattice=lattice.axes, shares=shares, prices=prices), rule.operator)


@dataclass(frozen=True, kw_only=True)
class _Measures:
    """What two levels are compared by."""

    values: Array
    """V at the anchors. With no discounting: the relative value, and ten years of the mean gain."""
    prices: Array
    """At the anchors, each times the width of the grid."""
    shares: Array
    """The controls at the initial stocks."""
    gain: float
    """The size of a year's gain, which stands in for a value that is near 0."""
    residual: float
    settled: bool

    def change(self, before: "_Measures | None") -> float:
        if not (before and before.settled and self.settled):
            return np.inf
        sizes = np.maximum(np.abs(self.values), self.gain or 1)
        return float((np.abs(self.values - before.values) / sizes).max())

    def is_sharp(self, before: "_Measures", limit: float) -> bool:
        """V depends on the rule only to the second order, and can settle before the controls and the prices do."""
        moved, sizes = np.abs(self.prices[0] - before.prices[0]).sum(), np.abs(self.prices[0]).sum() + 1e-3 * self.gain
        # One stock's tolerance settles the controls anyway, and with more than two a further level is too dear.
        steady = self.prices.shape[1] != FINE or np.abs(self.shares - before.shares).max(initial=0) <= limit
        return bool(steady and self.residual <= max(limit, 5e-5) and moved <= min(10 * limit, 3e-3) * sizes)
