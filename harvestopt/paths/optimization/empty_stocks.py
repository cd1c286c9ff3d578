"""The first unit of an empty stock: its best harvest, and its worth, which is the one-sided slope of the value.

At a stock of 0 any harvest rate is optimal, and the stock's dual has no upper limit. The price that is reported is the
least dual that stays valid however a first unit is harvested. It is found by policy iteration: take the least duals at
the present rates, move the rates to those that are best at these duals, and stop when the rates no longer move.
"""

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
_NO_EFFECT = 1e-11
"""An effect below this share of its typical size is rounding."""
_REACH = 1e3
"""A control with no bound is tried up to this many times its typical size."""
_TREND = 12
"""The fewest years that show whether a unit keeps multiplying."""


class EmptyStocks:
    """The stocks of an `optimum` that are 0, and its *idle* controls, which act on those stocks alone.

    Any rate is optimal for an empty stock, but only the best one for a first unit values it rightly.
    """

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum
        self.instance = instance = optimum.instance
        self.state = state = optimum.state
        self.pattern = pattern = state.pattern
        self.conditions = conditions = state.conditions
        places = np.arange(pattern.size)
        is_zero = optimum.z == 0
        # A rule that costs nothing limits a control, but gives it no effect.
        is_limit = ~state.is_variable & is_zero & (conditions.low < conditions.high)
        ignored = (state.vanishing[0] | is_limit)[pattern.columns] & (pattern.rows != pattern.columns)
        effects = pattern.row_maxima(np.where(ignored, 0, state.matrix * state.z_scale[:, pattern.columns]))
        is_idle = (np.maximum(effects, np.abs(state.residual)) < _NO_EFFECT * state.row_scale)[0]
        is_idle &= np.isin(places, instance.controls)
        acts = (is_zero & np.isin(places, instance.stocks))[pattern.rows] & is_idle[pattern.columns]
        self._acts = np.flatnonzero(acts)
        """The entries of the conditions' Jacobian in which an idle control meets an empty stock."""
        self.controls, self._actors = np.unique(pattern.columns[acts], return_inverse=True)
        """The places of the idle controls; and which of them is in each of those entries."""
        self._rules = is_limit[pattern.rows] & np.isin(pattern.columns, self.controls) & (state.matrix[0] != 0)
        """The entries in which an idle control meets a rule that limits it."""
        is_floored = np.isin(places, instance.stocks[:, conditions.low[instance.stocks[-1]] == 0])
        self.stocks = np.union1d(places[is_zero & is_floored], pattern.rows[acts])
        """The places of the empty stocks."""
        self._slopes: dict[int, Slope | None] = {}

    @cached_property
    def corners(self) -> tuple[Array, Array]:
        """The least and the most of each idle control. The room in a rule is shared among the controls in it."""
        conditions = self.conditions
        reach = _REACH * conditions.scales.levels[self.controls]
        bounds = np.array([conditions.low, conditions.high])
        low, high = np.where(np.isinf(bounds[:, self.controls]), [-reach, reach], bounds[:, self.controls])
        rules = self.pattern.rows[self._rules]
        limited = self.pattern.columns[self._rules]
        rooms = bounds[:, rules] - self.state.residual[0, rules]
        down, up = np.sort(rooms / (self.state.matrix[0, self._rules] * np.bincount(rules)[rules]), axis=0)
        places = self.controls.searchsorted(limited)
        np.maximum.at(low, places, self.optimum.z[limited] + np.minimum(down, 0))
        np.minimum.at(high, places, self.optimum.z[limited] + np.maximum(up, 0))
        return low, high

    def _with(self, z: Array, controls: Array) -> State:
        """The conditions at the point `z`, with other idle `controls`."""
        z = z.copy()
        z[self.controls] = controls
        return self.conditions.at(z)

    @cached_property
    def multipliers(self) -> OneSidedMultipliers:
        """The duals that are valid whether a first unit gets the optimum's own harvest, the least or the most."""
        states = [self.state]
        if len(self.controls):
            states += [self._with(self.optimum.z, corner) for corner in self.corners]
        return OneSidedMultipliers(self.state, self.stocks, states)

    def _effects(self, state: State) -> Array:
        """How each idle control changes the worth of each empty stock that it acts on, in typical units."""
        scales = self.conditions.scales
        stocks = self.pattern.rows[self._acts]
        effects = state.matrix[0, self._acts] * scales.levels[self.controls[self._actors]] / scales.duals[stocks]
        return np.where(np.abs(effects) < _NO_EFFECT, 0, effects)

    def best_harvest(self, z: Array) -> Array:
        """The idle controls that make first units worth most at the duals of `z`.

        Each goes to the corner towards which that worth rises, unless the slope changes its sign on the way.
        """

        def slopes(controls: Array) -> Array:
            return np.bincount(self._actors, self._effects(self._with(z, controls)), len(controls)).astype(float)

        now = z[self.controls]
        way = np.sign(slopes(now))
        corner = np.select([way < 0, way > 0], self.corners, now)
        interior = np.flatnonzero(slopes(corner) * way < 0)
        best = corner.copy()

        def slopes_at(shares: Array, which: Indices) -> Array:
            best[which] = now[which] + shares * (corner - now)[which]
            return slopes(best)[which]

        if len(interior):
            from scipy.optimize.elementwise import find_root

            root = find_root(slopes_at, (0.0, 1.0), args=(interior,), tolerances={"xatol": 1e-12})
            # There is no root if the others' moves have turned a control's slope round. That control then stays.
            slopes_at(np.nan_to_num(root.x), interior)
        return best

    @cached_property
    def is_exact(self) -> bool:
        """False if the harvest that is best for one empty stock depends on how much there is of another."""
        rows = self.pattern.rows
        effects = self._effects(self.state)
        if np.intersect1d(self._actors[effects > SAME], self._actors[effects < -SAME]).size:
            return False
        if _repeats(rows[self._rules]):
            return False
        if not (self.instance.frame.cyclic and len(self.controls)):
            return True
        # A steady state holds a rule between two empty stocks on average, and not in each year.
        is_binding = np.isin(rows, self.instance.rules) & np.logical_or(*self.state.active)[0, rows]
        return not _repeats(rows[is_binding & np.isin(self.pattern.columns, self.stocks)])

    def slope(self, stock: int) -> Slope | None:
        """The worth of a first unit of the empty `stock` at this place. None if it is not finite."""
        if stock not in self._slopes and self.multipliers.exist:
            found = self.multipliers.slope(stock, self.instance.equations[self.instance.stocks == stock].item())
            if found and self._multiplies(stock, found):
                found = None
            self._slopes[stock] = found
        return self._slopes.get(stock)

    def _multiplies(self, stock: int, slope: Slope) -> bool:
        """Whether a unit outgrows the discounting, so that only the end of the solved horizon bounds its worth."""
        instance = self.instance
        if instance.frame.end != "valued":
            return False
        duals = self.conditions.scales.duals
        stocks = instance.stocks[instance.dates[stock] :]
        # Beside a decaying stock the scales change from year to year, and would hide the growth.
        worth = duals[stocks[0]] / duals[stock]
        descendants = np.isin(stocks, self.stocks) * np.abs(slope.response[stocks]) * worth
        last = instance.equations[-1]
        if (descendants[-1, slope.z[last] < -DEEP / 2 * duals[last]] * DEEP > NEGLIGIBLE).any():
            return True
        early, late = np.split(descendants.sum(axis=1), [len(stocks) // 2])
        return len(stocks) >= _TREND and late[-len(late) // 2 :].max() > (1 + BETTER) * early.max()

    def with_first_unit(self, stock: int, amount: float) -> Array:
        """To first order, the optimum's unknowns when an empty `stock` with a finite slope gets a small `amount`."""
        slope = self.slope(stock)
        assert slope is not None
        weights = self.instance.weights
        z = slope.z + amount * slope.response * weights[stock] / weights
        if len(self.controls):
            shares = np.abs(slope.shares[:, self.stocks.searchsorted(self.pattern.rows[self._acts])])
            shares = np.array([np.bincount(self._actors, row) for row in shares])
            shares[0, shares.sum(axis=0) == 0] = 1
            z[self.controls] = np.average([z[self.controls], *self.corners], axis=0, weights=shares)
        return z


def _repeats(rows: Indices) -> bool:
    return len(set(rows)) < len(rows)


@lru_cache(maxsize=4)
def empty_stocks(optimum: Optimum) -> EmptyStocks:
    """The empty stocks of an `optimum`. They are kept, with all that has been worked out for them."""
    return EmptyStocks(optimum)


def is_empty(optimum: Optimum) -> Mask:
    """For each date and stock, whether it is empty."""
    stocks = optimum.instance.stocks
    if optimum.z[stocks].all():
        return np.zeros(stocks.shape, dtype=bool)
    return np.isin(stocks, empty_stocks(optimum).stocks)


def with_best_harvest(optimum: Optimum) -> tuple[Optimum, bool]:
    """The `optimum` with the best idle controls and the least duals that go with them; and whether they were found."""
    instance = optimum.instance
    conditions = optimum.state.conditions
    costs = np.isin(np.arange(len(optimum.z)), instance.equations).astype(float)
    trial = optimum
    has_failed = False
    for _ in range(_ROUNDS):
        empty = EmptyStocks(trial)
        if not empty.multipliers.exist:
            return optimum, True
        if has_failed:
            empty.multipliers.forbid_wrong_signs()
        z = empty.multipliers.lowest(costs)
        harvest = empty.best_harvest(z)
        moves = np.abs(harvest - z[empty.controls]) / conditions.scales.levels[empty.controls]
        z[empty.controls] = harvest
        if moves.max(initial=0) <= SAME:
            state, solved = newton(conditions, z)
            if solved[0]:
                return Optimum(instance, state), True
            # Duals that come down from a great height keep its rounding errors, which another round removes.
            if not (np.abs(z - trial.z) > DEEP * conditions.scales.duals)[instance.equations].any():
                break
            has_failed = True
        trial = Optimum(instance, conditions.at(z))
    return optimum, False
