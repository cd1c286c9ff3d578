"""Starts and scales for a path on which stocks decay towards 0.

IPOPT cannot see a stock far below its typical size, and Newton's method would take it for an empty one. So such stocks
are simulated anew from the last years that could be seen, and each is then measured by its own size, year by year.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.transition import transition_of
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.solvers.request import Scales
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.tolerances import NEAR, SMALL, WIPED_OUT

_UNDERFLOW = 1e-100
"""A stock below this share of its size is 0, since the squares in Newton's method would underflow."""
_FAINT = 1e-30
"""Stocks below this share vanish with one that underflows. They could refill it, by amounts that no scale can see."""
_TRACE = 1e-60
"""The share of its size at which a stock is held, where the equations are undefined at 0."""
_SWEEPS = 2
_GREEDY_RUNS = 8
_MODERATE = 1e3
"""A dual of this many times its typical size costs no digit that is reported."""
_BINDING = 1e-5
"""The share of its size within which IPOPT leaves a level that is on its bound."""


@lru_cache(maxsize=4)
def _feasible(problem: Problem, sizes: Sizes, years: int | None, final: int | None) -> FeasibleSet:
    """The feasible controls, which are compiled once for all the solves of one path."""
    return FeasibleSet(transition_of(problem), sizes, years, final)


class Decay:
    """The small stocks of a path.

    Parameters
    ----------
    instance : Instance
        The path's compiled model.
    p : array
        Its parameters.
    sizes : Sizes
        The typical stocks and controls.
    scales : Scales
        The scales of a path whose stocks are of typical size.
    """

    def __init__(self, instance: Instance, p: Array, sizes: Sizes, scales: Scales) -> None:
        self.instance = instance
        self.p = p
        self.sizes = sizes
        self.typical = scales
        self.living = call(instance.program.bounds, p)[0][instance.stocks[-1]] == 0
        """Which stocks have a lower bound of 0, and so can die out."""
        self.empty = np.zeros(len(sizes.stocks))
        """The level of an empty stock."""

    def keep_defined(self) -> None:
        """Where the equations are undefined at 0, as with a sex ratio, let a trace stand in for an empty stock."""
        stocks = self.sizes.stocks
        # Each living stock is emptied alone, and then all of them together.
        emptied = stocks * ~(np.vstack([np.eye(len(stocks), dtype=bool), self.living]) & self.living)
        step = self.feasible.transition.step(emptied, self.sizes.controls / 100)
        if np.isnan(step.after).any():
            self.empty = self.living * _TRACE * stocks
            self.instance = self.instance.floored(np.where(self.living, self.empty, -np.inf))

    @cached_property
    def feasible(self) -> FeasibleSet:
        """The controls that keep the path within its constraints."""
        frame = self.instance.frame
        if frame.end == "free":
            return _feasible(frame.problem, self.sizes, frame.years, frame.final)
        return _feasible(frame.problem, self.sizes, None, frame.final)

    def small(self, z: Array) -> Mask:
        """By year and stock: which are too small to be seen at the point `z`."""
        return self.living & (z[self.instance.stocks] < SMALL * self.sizes.stocks)

    def is_present(self, z: Array) -> bool:
        """Whether a stock is small and not empty, after year 0."""
        return bool((self.small(z) & (z[self.instance.stocks] > self.empty))[1:].any())

    def moderated(self, z: Array) -> Array:
        """The point `z` with the duals of small stocks cut down. Those have no limit at 0, and would cost digits."""
        rows = self.instance.equations[1:][self.small(z)[1:]]
        limits = _MODERATE * self.typical.duals[rows]
        z = z.copy()
        z[rows] = z[rows].clip(-limits, limits)
        return z

    @np.errstate(all="ignore")
    def simulated(self, z: Array, known: int = 0, *, hold: bool = True, greedy: bool = False) -> Array:
        """The point `z` with its small stocks run forward in the exact equations, after its first `known` years.

        With `hold`, a control that acts on small stocks alone keeps the share that it last had. A `greedy` run moves
        it to an end of its range if that pays at the prices of `z`, and all stocks then follow their equations.
        """
        feasible = self.feasible
        own = self.instance.trajectory(z)
        is_late = (np.arange(len(own.stocks)) > known)[:, None]
        small = self.small(z) & is_late
        if not small.any():
            return z
        # A control is unseen if so little is at stake in it that IPOPT's value for it means nothing.
        unseen = (np.append(self.scales(z).stakes, 1)[self.instance.controls] < SMALL) & is_late[:-1]
        held = unseen & hold
        # A count follows its stock, since the same numbers would run a slightly smaller one dry.
        following = unseen.copy()
        following[:, feasible.counts.controls] |= small[:-1].any(axis=1, keepdims=True)
        # Only a harvest wipes a stock out. A weak year class that follows a strong one is real, however small.
        spared = feasible.transition.step(own.stocks[:-1], feasible.transition.idle()).after
        wiped_out = (own.stocks[1:] <= WIPED_OUT * np.fmin(own.stocks[:-1], spared)) & ~small[:-1] & (not greedy)
        least = np.maximum(_UNDERFLOW * self.sizes.stocks, 1e30 * self.empty)
        first = int(small.any(axis=1).argmax()) - 1
        shares = feasible.shares(own.stocks[None, first], own.controls[None, first], first)

        def policy(year: int, stocks: Array) -> Array:
            nonlocal shares
            shares = np.where(
                held[year], shares, feasible.shares(own.stocks[None, year], own.controls[None, year], year)
            )
            # What IPOPT leaves between a rate and its bound would stand for a stock that is not there.
            gaps = np.abs(shares - shares.round())
            shares = np.where(held[year] & (gaps < SMALL), shares.round(), shares)
            free = greedy & (unseen[year] | (gaps[0] < NEAR))
            if free.any():
                assert own.prices is not None
                shares = self._best_ends(stocks, shares, year, own.prices[year + 1], free)
            return np.where(following[year] | free, feasible.controls(stocks, shares, year), own.controls[year])

        def project(year: int, _: Array, after: Array) -> Array:
            is_gone = after < least
            if (is_gone & (after > 0)).any() and not self.empty.any():
                is_gone = after < _FAINT * self.sizes.stocks
            after = np.where((wiped_out[year] | is_gone) & self.living, self.empty, after)
            return np.where(small[year + 1] | ~self.living | greedy, after, own.stocks[year + 1])

        run = simulate(feasible, policy, own.stocks[None, first], len(own.controls) - first, first, project)
        own.stocks[first:] = run.stocks[:, 0]
        own.controls[first:] = run.controls[:, 0]
        return self.with_costates(self.moderated(self.instance.point(own, z)), first)

    def _best_ends(self, stocks: Array, shares: Array, year: int, prices: Array, free: Mask) -> Array:
        """One row of `shares`, in which each `free` one is 0 or 1 if that raises the Hamiltonian at next `prices`."""
        options = np.vstack([shares, np.zeros_like(shares), np.ones_like(shares)])
        trials = np.where(np.eye(len(free), dtype=bool), options[:, None], shares).reshape(-1, len(free))
        move = self.feasible.step(stocks.repeat(len(trials), axis=0), trials, year)
        worth = move.gain + self.feasible.problem.discounting.in_year(year) * move.after @ prices
        # No price tells what the last remnant is worth, so no change may take it.
        takes_all = ~move.after.any(axis=1) & (trials != shares).any(axis=1)
        worth[takes_all | (move.violation > 0)] = -np.inf
        return np.where(free, worth.reshape(options.shape).argmax(axis=0).choose(options), shares)

    @np.errstate(all="ignore")
    def with_costates(self, z: Array, first: int = -1) -> Array:
        """The point `z` with its duals after the `first` year worked out backwards, by the costate equations.

        A simulated plan has no duals, and those that IPOPT gives a small stock reflect only its barrier.
        """
        instance = self.instance
        program = instance.program
        n = program.n
        rows, columns = program.jacobian_pattern
        rows = rows + n
        low, high = instance.bounds(self.p)
        sizes = self.scales(z).levels
        gradient, slopes = program.slopes(z[:n], self.p)
        levels = program.levels(z[:n], self.p)
        free = (low + _BINDING * sizes < levels) & (levels < high - _BINDING * sizes)
        late = instance.order > first
        # Each stock, and each wide sum, has an equation whose dual its own condition gives.
        variables, equations = np.vstack(
            [np.column_stack([instance.stocks.flat, instance.equations.flat]), instance.sums]
        ).T
        # The price of a stock that rests on a floor above 0 has that floor's price in it, and stays as it is.
        is_solved = late[equations] & (free | (levels < SMALL * sizes))[variables]
        variables = variables[is_solved]
        equations = equations[is_solved]
        is_rule = np.isin(np.arange(len(z)), instance.rules) & late
        duals = np.where(is_rule & free, 0, z * instance.weights)
        duals[equations] = 0

        counts = instance.controls[:, self.feasible.counts.controls]
        sources = self.feasible.counts.sources
        stocks = instance.stocks[:-1]
        shares = np.nan_to_num(z[counts] / (z[stocks] @ sources.T), posinf=0)
        for _ in range(3 * instance.frame.dates):
            rest = gradient - np.bincount(columns, slopes * duals[rows], n)
            # A count follows its stock. Held at its number, any error in it would grow without end.
            rest[stocks] += (rest[counts] * shares) @ sources
            duals[equations] += rest[variables]
            if (np.abs(rest[variables]) <= 1e-8 * np.abs(duals[equations])).all():
                break

        # The price of a rule that binds is the one that best meets the conditions of the free controls in it.
        weights = np.where(np.isin(columns, instance.controls) & free[columns], slopes * sizes[columns] ** 2, 0)
        fitted = np.bincount(rows, weights * rest[columns], len(z)) / np.bincount(rows, weights * slopes, len(z))
        fitted = (duals + np.nan_to_num(fitted)).clip(
            np.where(np.isinf(low), 0, -np.inf), np.where(np.isinf(high), 0, np.inf)
        )
        duals = np.where(is_rule & ~free, fitted, duals)
        return np.append(z[:n], np.nan_to_num(duals / instance.weights)[n:])

    def starts(self, z: Array, known: int) -> Iterator[Array]:
        """Starts for Newton's method near the point `z`, whose first `known` years are exact. The cheapest is first."""
        if known:
            yield z
        start = self.simulated(z, known)
        yield start
        for _ in range(_SWEEPS):
            start = self.swept(self.swept(start, known), known)
            yield start
        # An effort whose cost does not fall with the stock keeps no constant share, but IPOPT has seen its level.
        start = self.simulated(z, known, hold=False)
        yield start
        # Small stocks move almost linearly, so that each greedy run gains on the last (Krotov's method).
        for _ in range(_GREEDY_RUNS):
            before = start[self.instance.controls]
            start = self.simulated(start, known, hold=False, greedy=True)
            if np.allclose(start[self.instance.controls], before, rtol=1e-9, atol=0):
                break
        yield start

    @np.errstate(all="ignore")
    def swept(self, z: Array, known: int = 0) -> Array:
        """A forward-backward sweep from a simulated point `z`. It finds corners that Newton's method overshoots.

        Each control of the small stocks takes a projected step up its year's Hamiltonian.
        """
        scales = self.scales(z)
        conditions = self.instance.conditions(self.p, scales)
        state = conditions.at(z)
        at = self.instance.controls[known:].ravel()
        at = at[(at >= 0) & (scales.stakes[at] < SMALL)]
        levels = scales.levels[at]
        slope = state.residual[0, at]
        curvature = np.abs(state.matrix[0, state.pattern.diagonal[at]]) + 1e-3 * scales.duals[at] / levels
        # Smaller steps are better left to Newton's method.
        slope = np.where(np.abs(slope) > 0.2 * curvature * levels, slope, 0)
        step = np.nan_to_num(slope / curvature).clip(-4 * levels, 4 * levels)
        moved = z.copy()
        moved[at] = (z[at] + step).clip(conditions.low[at], conditions.high[at])
        return self.simulated(moved, known, hold=False)

    @np.errstate(all="ignore")
    def scales(self, z: Array) -> Scales:
        """Scales that follow each small stock down, with the controls that act on it and the money at stake."""
        instance = self.instance
        program = instance.program
        typical = self.typical
        n = program.n
        levels, least = self._variable_sizes(z)

        rows, columns = program.jacobian_pattern
        gradient, slopes = map(np.abs, program.slopes(z[:n], self.p))
        effects = slopes * levels[columns]
        responses = np.zeros(program.m)
        np.maximum.at(responses, rows, effects)
        responses = np.where(responses > 0, np.minimum(responses, typical.levels[n:]), typical.levels[n:])

        # The stake in a variable is the size of the terms of its condition.
        terms = gradient + np.bincount(columns, slopes * np.abs(z * instance.weights)[n:][rows], n)
        stakes = terms * levels / instance.weights[:n] / typical.gain
        unit = least.take(instance.dates[:n], mode="clip")
        stakes = np.where(unit < 1, np.clip(np.where(stakes > 0, stakes, unit), unit**2, 1), 1)
        # A dual is as large as it takes to matter to one of its constraint's variables.
        row_stakes = np.ones(program.m)
        np.minimum.at(row_stakes, rows[slopes > 0], (stakes[columns] / (effects / responses[rows]))[slopes > 0])
        row_stakes[instance.equations[1:] - n] = np.append(stakes, 1)[instance.stocks[1:]]
        return Scales(np.append(levels, responses), typical.gain, np.append(stakes, row_stakes))

    def _variable_sizes(self, z: Array) -> tuple[Array, Array]:
        """Each variable's size at the point `z`; and by date, the smallest stock as a share of its typical size."""
        instance = self.instance
        feasible = self.feasible
        n = instance.program.n
        stocks = z[instance.stocks]
        typical = self.sizes.stocks
        shares = np.where(self.small(z) & (stocks > self.empty), np.maximum(stocks / typical, _UNDERFLOW), 1)
        least = shares.min(axis=1)
        # A stock that decays until a free end runs out only there, and is no larger for that.
        if instance.frame.years > 2 and least[-3] < 1:
            least[-2:] = np.minimum.accumulate(least[-3:])[1:]
        # An empty stock can be filled only as far as the smallest of the others allows.
        shares = np.where(self.living & (stocks <= self.empty), least[:, None], shares)
        levels = np.append(self.typical.levels[:n], 0)
        levels[instance.stocks] *= shares
        counts = feasible.counts.controls
        if len(counts):
            spans = feasible.spans(shares[:-1] * typical, feasible.last_change)
            shrunk = spans / feasible.spans(typical[None], feasible.last_change)
            levels[instance.controls[:, counts]] *= shrunk[:, counts].clip(_UNDERFLOW, 1)
        # A wide sum is as large as it is, unless it is 0.
        sums = instance.sums[:, 0]
        levels[sums] = np.where(z[sums] == 0, levels[sums], z[sums])
        return np.maximum(levels[:n], np.abs(z[:n])), least
