"""The first unit of an empty stock: its best harvest, and its worth, which is the one-sided slope of the value."""

from functools import cached_property, lru_cache

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.multipliers import DEEP
from harvestopt.numerics.kkt.newton import newton
from harvestopt.numerics.kkt.one_sided import OneSidedMultipliers, Slope
from harvestopt.numerics.kkt.system import State
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.tolerances import BETTER, NEGLIGIBLE, SAME

_ROUNDS = 20
"""The most rounds of policy iteration."""
_HALVINGS = 40
_REACH = 1e3
"""A control with no bound is tried up to this many times its typical size."""
_TREND = 12
"""The fewest years that show whether a unit keeps multiplying."""


class EmptyStocks:
    """The stocks of an optimum that are 0, and the controls that act on them alone.

    Any rate is optimal for an empty stock, but only the best one for a first unit values it rightly.
    """

    def __init__(self, optimum: Optimum) -> None:
        self.optimum, self.state, self.instance = optimum, optimum.state, optimum.instance
        state, pattern, size = self.state, self.state.pattern, self.state.pattern.size
        stocks, controls = self.instance.stocks, self.instance.controls
        zero = np.isin(np.arange(size), stocks) & (optimum.z == 0)
        # A rule that costs nothing limits a control, but gives it no effect.
        self._limits = ~state.is_variable & (optimum.z == 0) & (state.conditions.low < state.conditions.high)
        ignored = (state.vanishing[0] | self._limits)[pattern.columns] & (pattern.rows != pattern.columns)
        effects = pattern.row_maxima(np.where(ignored, 0, state.matrix * state.z_scale[:, pattern.columns]))
        idle = (np.maximum(effects, np.abs(state.residual)) < 1e-11 * state.row_scale)[0]
        idle &= np.isin(np.arange(size), controls)
        self._acts = np.flatnonzero(zero[pattern.rows] & idle[pattern.columns])
        """The entries of the conditions' Jacobian in which an idle control meets an empty stock."""
        self.controls, self._control = np.unique(pattern.columns[self._acts], return_inverse=True)
        floored = np.isin(np.arange(size), stocks[:, state.conditions.low[stocks[-1]] == 0])
        self.stocks = np.union1d(np.flatnonzero(zero & floored), pattern.rows[self._acts])
        self._slopes: dict[int, Slope | None] = {}

    @cached_property
    def _rules(self) -> Indices:
        """The entries in which an idle control meets a rule that limits it."""
        pattern = self.state.pattern
        entries = self._limits[pattern.rows] & np.isin(pattern.columns, self.controls) & (self.state.matrix[0] != 0)
        return np.flatnonzero(entries)

    @cached_property
    def corners(self) -> tuple[Array, Array]:
        """The least and the most of each idle control. The room in a rule is shared among those in it."""
        state, conditions, now = self.state, self.state.conditions, self.optimum.z[self.controls]
        reach = _REACH * conditions.scales.levels[self.controls]
        low, high = conditions.low[self.controls], conditions.high[self.controls]
        low, high = np.where(np.isinf(low), -reach, low), np.where(np.isinf(high), reach, high)
        rules, places = state.pattern.rows[self._rules], self.controls.searchsorted(state.pattern.columns[self._rules])
        rooms = np.array([conditions.low[rules], conditions.high[rules]]) - state.residual[0, rules]
        down, up = np.sort(rooms / (state.matrix[0, self._rules] * np.bincount(rules)[rules]), axis=0)
        np.maximum.at(low, places, now[places] + np.minimum(down, 0))
        np.minimum.at(high, places, now[places] + np.maximum(up, 0))
        return low, high

    def _with(self, z: Array, controls: Array) -> State:
        z = z.copy()
        z[self.controls] = controls
        return self.state.conditions.at(z)

    @cached_property
    def multipliers(self) -> OneSidedMultipliers:
        """The duals that are valid whether a first unit gets the optimum's own harvest, the least or the most."""
        corners = [self._with(self.optimum.z, corner) for corner in self.corners] if len(self.controls) else []
        return OneSidedMultipliers(self.state, self.stocks, [self.state, *corners])

    def _pulls(self, state: State) -> Array:
        """How each idle control changes the worth of each empty stock that it acts on, in typical units."""
        scales, pattern = state.conditions.scales, state.pattern
        stocks, controls = pattern.rows[self._acts], pattern.columns[self._acts]
        pulls = state.matrix[0, self._acts] * scales.levels[controls] / scales.duals[stocks]
        return np.where(np.abs(pulls) < 1e-11, 0, pulls)

    def best_harvest(self, z: Array) -> Array:
        """The idle controls that make first units worth most at the duals of z, by bisection."""

        def signs(controls: Array) -> Array:
            return np.sign(np.bincount(self._control, self._pulls(self._with(z, controls)), len(controls)))

        (least, most), best = self.corners, z[self.controls]
        way = signs(best)
        corner = np.where(way > 0, most, np.where(way < 0, least, best))
        passed = signs(corner) * way < 0
        near, far = np.where(passed, best, corner), corner
        for _ in range(_HALVINGS if passed.any() else 0):
            middle = (near + far) / 2
            short = signs(middle) * way > 0
            near, far = np.where(short, middle, near), np.where(short, far, middle)
        return np.asarray(far)

    @cached_property
    def is_exact(self) -> bool:
        """False if the harvest that is best for one empty stock depends on how much there is of another."""
        pattern, pulls = self.state.pattern, self._pulls(self.state)
        up, down = (np.bincount(self._control, side * pulls > SAME, len(self.controls)) > 0 for side in (1, -1))
        shared = np.bincount(pattern.rows[self._rules]).max(initial=0) > 1
        if self.instance.frame.cyclic and len(self.controls):
            # A steady state holds a rule between two empty stocks on average, and not in each year.
            ruled = np.isin(pattern.rows, self.instance.rules) & np.isin(pattern.columns, self.stocks)
            binding = np.logical_or(*self.state.active)[0, pattern.rows]
            shared |= np.bincount(pattern.rows[ruled & binding]).max(initial=0) > 1
        return not (shared or (up & down).any())

    def slope(self, stock: int) -> Slope | None:
        """For an empty stock in one year. None if it is not finite."""
        if stock not in self._slopes:
            equation = int(self.instance.equations[self.instance.stocks == stock][0])
            found = self.multipliers.slope(stock, equation) if self.multipliers.exist else None
            self._slopes[stock] = None if found is None or self._multiplies(stock, found) else found
        return self._slopes[stock]

    def _multiplies(self, stock: int, slope: Slope) -> bool:
        """Whether a unit outgrows the discounting, so that only the end of the solved horizon bounds its worth."""
        instance, scales = self.instance, self.state.conditions.scales
        if instance.frame.end != "valued":
            return False
        stocks = instance.stocks[instance.dates[stock] :]
        sizes = np.isin(stocks, self.stocks) * np.abs(slope.response[stocks]) * scales.duals[stocks]
        sizes /= scales.duals[stock]
        priceless = slope.z[instance.equations[-1]] < -DEEP / 2 * scales.duals[instance.equations[-1]]
        if (sizes[-1, priceless] * DEEP > NEGLIGIBLE).any():
            return True
        early, late = np.split(sizes.sum(axis=1), [len(sizes) // 2])
        return bool(len(sizes) >= _TREND and late[-len(late) // 2 :].max() > (1 + BETTER) * early.max())

    def with_first_unit(self, stock: int, amount: float) -> Array:
        """To first order, the optimum's unknowns when an empty stock with a finite slope gets a small amount."""
        slope, weights = self.slope(stock), self.instance.weights
        assert slope is not None
        z = slope.z + amount * slope.response * weights[stock] / weights
        if len(self.controls):
            shares = np.abs(slope.shares[:, self.stocks.searchsorted(self.state.pattern.rows[self._acts])])
            shares = np.array([np.bincount(self._control, row) for row in shares])
            shares[0, shares.sum(axis=0) == 0] = 1
            z[self.controls] = np.average([z[self.controls], *self.corners], axis=0, weights=shares)
        return np.asarray(z)


@lru_cache(maxsize=4)
def empty_stocks(optimum: Optimum) -> EmptyStocks:
    """Those of an optimum, with what has been worked out for them."""
    return EmptyStocks(optimum)


def is_empty(optimum: Optimum) -> Mask:
    """For each date and stock, whether it is empty."""
    stocks = optimum.instance.stocks
    return np.isin(stocks, empty_stocks(optimum).stocks if (optimum.z[stocks] == 0).any() else [])


def with_best_harvest(optimum: Optimum) -> tuple[Optimum, bool]:
    """Policy iteration on the idle controls, with the least duals that go with them. Also tells if it converged."""
    instance, conditions = optimum.instance, optimum.state.conditions
    costs = np.isin(np.arange(len(optimum.z)), instance.equations).astype(float)
    trial, failed = optimum, False
    for _ in range(_ROUNDS):
        empty = EmptyStocks(trial)
        if not empty.multipliers.exist:
            return optimum, True
        if failed:
            empty.multipliers.forbid_wrong_signs()
        z = empty.multipliers.lowest(costs)
        before, z[empty.controls] = z[empty.controls], empty.best_harvest(z)
        # Duals that come down from a great height keep its rounding errors, which another round removes.
        rounded = (np.abs(z - trial.z) > DEEP * conditions.scales.duals)[instance.equations].any()
        trial = Optimum(instance, conditions.at(z))
        moves = np.abs(z[empty.controls] - before) / conditions.scales.levels[empty.controls]
        if moves.max(initial=0) <= SAME:
            state, solved = newton(conditions, z)
            if solved[0] or not rounded:
                return (Optimum(instance, state), True) if solved[0] else (optimum, False)
            failed = True
    return optimum, False
