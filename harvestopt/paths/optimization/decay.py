"""Starts and scales for a path on which stocks decay towards 0.

IPOPT cannot see a stock far below its typical size, and Newton's method would take it for an empty one. So such stocks
are simulated anew from the last years that could be seen, and each is then measured by its own size, year by year.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.transition import transition_of
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.solvers.request import Scales
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.tolerances import SMALL, WIPED_OUT

_UNDERFLOW = 1e-100
"""A stock below this share of its size is 0, since the squares in Newton's method would underflow."""
_TRACE = 1e-60
"""The share of its size at which a stock is held, where the equations are undefined at 0."""
_MODERATE = 1e3
"""A dual of this many times its typical size costs no digit that is reported."""
_BINDING = 1e-5
"""The share of its size within which IPOPT leaves a level that is on its bound."""


@lru_cache(maxsize=4)
def _feasible(problem: Problem, sizes: Sizes, years: int | None, final: int | None) -> FeasibleSet:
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
        self.instance, self.p, self.sizes, self.typical = instance, p, sizes, scales
        self.living = call(instance.program.bounds, p)[0][instance.stocks[-1]] == 0
        self.empty = np.zeros(len(sizes.stocks))
        """The level of an empty stock."""

    def keep_defined(self) -> None:
        """Where the equations are undefined at 0, as with a sex ratio, let a trace stand in for an empty stock."""
        transition, stocks = self.feasible.transition, self.sizes.stocks
        emptied = stocks * ~(np.vstack([np.eye(len(stocks), dtype=bool), self.living]) & self.living)
        step = transition.step(emptied, self.sizes.controls / 100)
        if np.isnan(step.after).any():
            self.empty = self.living * _TRACE * stocks
            self.instance = self.instance.floored(np.where(self.living, self.empty, -np.inf))

    @property
    def feasible(self) -> FeasibleSet:
        frame = self.instance.frame
        return _feasible(frame.problem, self.sizes, frame.years if frame.end == "free" else None, frame.final)

    def small(self, z: Array) -> Mask:
        """By year and stock: which are too small to be seen at the point `z`."""
        return np.asarray(self.living & (z[self.instance.stocks] < SMALL * self.sizes.stocks))

    def is_present(self, z: Array) -> bool:
        """Whether a stock is small and not empty, after year 0."""
        return bool((self.small(z) & (z[self.instance.stocks] > self.empty))[1:].any())

    def moderated(self, z: Array) -> Array:
        """The point `z` with no huge duals on small stocks. An empty one's have no limit, and would cost digits."""
        rows, z = self.instance.equations[1:][self.small(z)[1:]], z.copy()
        z[rows] = z[rows].clip(-_MODERATE * self.typical.duals[rows], _MODERATE * self.typical.duals[rows])
        return z

    @np.errstate(all="ignore")
    def simulated(self, z: Array, known: int = 0, *, hold: bool = True) -> Array:
        """The point `z` with its small stocks run forward in the exact equations, after its first `known` years.

        With `hold`, a control that acts on small stocks alone keeps the share that it last had.
        """
        feasible, own = self.feasible, self.instance.trajectory(z)
        years, small = len(own.controls), self.small(z) & (np.arange(len(own.stocks)) > known)[:, None]
        if not small.any():
            return z
        stakes = np.append(self.scales(z).stakes, 1)
        unseen = (stakes[self.instance.controls] < SMALL) & (np.arange(years) > known)[:, None]
        # A count follows its stock, since the same numbers would run a slightly smaller one dry.
        following = unseen | (
            np.isin(np.arange(unseen.shape[1]), feasible.counts.controls) & small[:-1].any(1, keepdims=True)
        )
        whole = np.asarray(own.stocks[1:] <= WIPED_OUT * own.stocks[:-1])
        first = int(small.any(axis=1).argmax()) - 1
        shares = feasible.shares(own.stocks[None, first], own.controls[None, first], first)
        afters = []

        def policy(year: int, stocks: Array) -> Array:
            nonlocal shares
            shares = np.where(
                unseen[year] & hold, shares, feasible.shares(own.stocks[None, year], own.controls[None, year], year)
            )
            # What IPOPT leaves between a rate and its bound would stand for a stock that is not there.
            shares = np.where(unseen[year] & (np.abs(shares - shares.round()) < SMALL) & hold, shares.round(), shares)
            wanted = np.where(following[year], feasible.controls(stocks, shares, year), own.controls[year])
            move = feasible.move(stocks, wanted, year)
            afters.append(move.after)
            return move.controls

        def project(year: int, stocks: Array, _: Array) -> Array:
            gone = (whole[year] & ~small[year]) | (
                afters[-1] < np.maximum(_UNDERFLOW * self.sizes.stocks, 1e30 * self.empty)
            )
            after = np.where(gone & self.living, self.empty, afters[-1])
            return np.where(small[year + 1] | ~self.living, after, own.stocks[year + 1])

        run = simulate(feasible.transition, policy, own.stocks[None, first], years - first, first, project)
        stocks = np.concatenate([own.stocks[:first], run.stocks[:, 0]])
        controls = np.concatenate([own.controls[:first], run.controls[:, 0]])
        z = self.moderated(self.instance.point(replace(own, stocks=stocks, controls=controls), z))
        return self._with_costates(z, first)

    def _with_costates(self, z: Array, first: int) -> Array:
        """The point `z` with its duals after the `first` year worked out backwards, as IPOPT's are its barrier's there.

        Each stock's condition gives its price, and a free control's gives that of a rule that binds it.
        """
        instance, program, n = self.instance, self.instance.program, self.instance.program.n
        (rows, columns), (low, high) = program.jacobian_pattern, instance.bounds(self.p)
        rows, levels = rows + n, self.scales(z).levels
        slopes = np.nan_to_num(call(program.jacobian, z[:n], self.p)[0], posinf=0, neginf=0)
        gradient = np.nan_to_num(call(program.gradient, z[:n], self.p)[0], posinf=0, neginf=0)
        values, margin = np.append(z[:n], call(program.values, z[:n], self.p)[1]), _BINDING * levels
        free, late = (low + margin < values) & (values < high - margin), instance.order > first

        # A trace stands for a first unit, and so it has a price like any other stock.
        held = np.isfinite(instance.floors)
        partner = np.full(len(z), -1)
        is_rule, is_control = (np.isin(np.arange(len(z)), part) for part in (instance.rules, instance.controls))
        binding = np.flatnonzero(is_rule[rows] & ~free[rows] & is_control[columns] & free[columns] & (slopes != 0))
        binding = binding[np.argsort(-np.abs(slopes * levels[columns] / levels[rows])[binding], kind="stable")]
        for row, column in zip(rows[binding].tolist(), columns[binding].tolist(), strict=True):
            if partner[row] < 0 and partner[column] < 0:
                partner[row], partner[column] = column, row
        partner[instance.equations], partner[instance.sums[:, 1]] = instance.stocks, instance.sums[:, 0]
        pairs = np.flatnonzero((partner[rows] == columns) & (free | held)[columns] & late[rows])

        duals = np.where(is_rule & late & free, 0, z * instance.weights)
        solved, others = rows[pairs], np.where(np.isin(np.arange(len(rows)), pairs), 0, slopes)
        least, most = np.where(np.isinf(low), 0, -np.inf)[solved], np.where(np.isinf(high), 0, np.inf)[solved]
        counts, stocks, sources = (
            instance.controls[:, self.feasible.counts.controls],
            instance.stocks[:-1],
            self.feasible.counts.sources,
        )
        shares = np.nan_to_num(z[counts] / (z[stocks] @ sources.T), posinf=0) * (partner[counts] < 0)
        for _ in range(3 * instance.frame.years):
            rest = gradient - np.bincount(columns, others * duals[rows], n)
            # A count follows its stock. Held at its number, any error in it would grow without end.
            rest[stocks] += (rest[counts] * shares) @ sources
            before, duals[solved] = duals[solved], (rest[columns[pairs]] / slopes[pairs]).clip(least, most)
            if np.allclose(before, duals[solved], rtol=1e-8, atol=0):
                break
        return np.append(z[:n], np.nan_to_num(duals / instance.weights)[n:])

    @np.errstate(all="ignore")
    def swept(self, z: Array, known: int = 0) -> Array:
        """A forward-backward sweep from a simulated point `z`. It finds corners that Newton's method overshoots.

        Each control of the small stocks takes a projected step up its year's Hamiltonian.
        """
        conditions = self.instance.conditions(self.p, self.scales(z))
        state, at = conditions.at(z), self.instance.controls[known:].ravel()
        at = at[(at >= 0) & (conditions.scales.stakes[at] < SMALL)]
        levels, slope = conditions.scales.levels[at], state.residual[0, at]
        curvature = np.abs(state.matrix[0, state.pattern.diagonal[at]]) + 1e-3 * conditions.scales.duals[at] / levels
        # Smaller steps are better left to Newton's method.
        slope = np.where(np.abs(slope) > 0.2 * curvature * levels, slope, 0)
        moved = z.copy()
        moved[at] = (z[at] + np.nan_to_num(slope / curvature).clip(-4 * levels, 4 * levels)).clip(
            conditions.low[at], conditions.high[at]
        )
        return self.simulated(moved, known, hold=False)

    @np.errstate(all="ignore")
    def scales(self, z: Array) -> Scales:
        """Scales that follow each small stock down, with the controls that act on it and the money at stake."""
        instance, program, typical = self.instance, self.instance.program, self.typical
        n, stocks = program.n, z[instance.stocks]
        shares = np.where(self.small(z) & (stocks > self.empty), np.maximum(stocks / self.sizes.stocks, _UNDERFLOW), 1)
        # An empty stock can be filled only as far as the smallest of the others allows.
        least = shares.min(axis=1)
        # A stock that decays until a free end runs out only there, and is no larger for that.
        if instance.frame.years > 2 and least[-3] < 1:
            least[-2:] = np.minimum.accumulate(least[-3:])[1:]
        shares = np.where(self.living & (stocks <= self.empty), least[:, None], shares)
        levels = np.append(typical.levels[:n], 0)
        levels[instance.stocks] *= shares
        counts = self.feasible.counts.controls
        if len(counts):
            spans = self.feasible.spans(shares[:-1] * self.sizes.stocks, self.feasible.last_change)
            shrunk = np.minimum(spans / self.feasible.spans(self.sizes.stocks[None], self.feasible.last_change), 1)
            levels[instance.controls[:, counts]] *= np.maximum(shrunk[:, counts], _UNDERFLOW)
        sums = instance.sums[:, 0]
        levels[sums] = np.where(z[sums] == 0, levels[sums], np.minimum(levels[sums], np.abs(z[sums])))
        levels = np.maximum(levels[:n], np.abs(z[:n]))

        rows, columns = program.jacobian_pattern
        slopes = np.nan_to_num(np.abs(call(program.jacobian, z[:n], self.p)[0]), posinf=0)
        responses = np.zeros(program.m)
        np.maximum.at(responses, rows, slopes * levels[columns])
        responses = np.where(responses > 0, np.minimum(responses, typical.levels[n:]), typical.levels[n:])

        gradient = np.nan_to_num(np.abs(call(program.gradient, z[:n], self.p)[0]), posinf=0)
        terms = gradient + np.bincount(columns, slopes * np.abs(z * instance.weights)[n:][rows], n)
        stakes = terms * levels / instance.weights[:n] / typical.gain
        unit = least[np.minimum(instance.dates[:n], len(least) - 1)]
        stakes = np.where(unit < 1, np.clip(np.where(stakes > 0, stakes, unit), unit**2, 1), 1)
        # A dual is as large as it takes to matter to one of its constraint's variables.
        of_rows, effective = np.ones(program.m), slopes > 0
        shares_of_row = slopes * levels[columns] / responses[rows]
        np.minimum.at(of_rows, rows[effective], (stakes[columns] / shares_of_row)[effective])
        of_rows[instance.equations[1:] - n] = np.append(stakes, 1)[instance.stocks[1:]]
        return replace(typical, levels=np.append(levels, responses), stakes=np.append(stakes, of_rows))
