"""A compiled ConcreteModel, and where each year's stocks, controls and prices are in it."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var

from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InputError
from harvestopt.model.records import OWN_BLOCK, Problem
from harvestopt.model.totals import Total
from harvestopt.numerics.compiled import Array, Indices, call
from harvestopt.numerics.kkt.assembly import system_of
from harvestopt.numerics.kkt.system import Conditions
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import Program
from harvestopt.numerics.solvers.request import Scales
from harvestopt.paths.formulation.concrete import Frame
from harvestopt.paths.formulation.programs import reported, whole_program
from harvestopt.paths.formulation.totals import total_values
from harvestopt.paths.optimization.tolerances import SMALL

_DECADES = 250
"""How many powers of ten a discount factor may lie from 1, well inside the range of a float."""
_EARLY = 100
"""The years that set the typical gain. Later ones may have outgrown it without end."""
_NESTING = 3
"""The passes that settle wide sums within wide sums."""


@dataclass(frozen=True, eq=False)
class PriceRows:
    """The constraints whose duals are one shadow price, by year; -1 where there is none."""

    rows: Indices
    of: str
    """The name of the stock, the rule or the constraint that has this price."""
    factor: Any = 1.0
    """The price is this factor times the dual in current value."""


class Instance:
    """The program of a frame, with tables of the places of its parts.

    The unknowns z are the variables and then the constraints' duals in current value. A table has a row for each date
    and a column for each name, and holds places in z. The place −1 stands for a part that is not in the program, such
    as a rule in a year in which it does not hold. Arrays get a spare last entry before such a table indexes them.

    Parameters
    ----------
    program : Program
        Its model is one that `formulate` gave. It may hold only one of the `frame`'s years.
    frame : Frame
        The problem, its horizon and its end.
    settings : Settings
        How IPOPT is run.
    edited : bool
        Whether a user may have changed the model.
    """

    shift: Any = 0.0
    """How far the bounds of each level are moved."""
    floors: Any = -np.inf
    """Lower bounds beyond the model's own."""
    own_bounds: Any = np.full(2, np.nan)
    """The lower and the upper bounds that stand in for the model's, where they are not NaN."""
    leeway: Any = None
    """For each stock, the sign of the jump that it may make into the last year. With NaN it need not rest there."""
    at_fixed_point = True
    """Whether the fixed-point parameters follow the variables. If not, they stay as they are in p."""

    def __init__(self, program: Program, frame: Frame, settings: Settings, *, edited: bool = False) -> None:
        problem = frame.problem
        self.program = program
        self.frame = frame
        self.edited = edited
        self.model = model = program.model
        self.own = own = model.component(OWN_BLOCK)
        self.ipopt = Ipopt(program, settings)
        self.system = system_of(program)
        self.names = reported(problem)
        """The columns of `table`."""
        self.p = program.parameter_values()
        self.slots = {name: self._places(model.component(name), frame.dates) for name in problem.values}
        """Where each parameter is in p, by year if it changes."""

        self.stocks = self._table(map(model.component, problem.spec.stocks), frame.dates)
        self.controls = self._table(map(model.component, problem.choices), frame.years)
        self.rules = self._table((model.component(rule.name) for rule in problem.rules), frame.years)
        self.sums = self._table(chain(*own.sums), frame.years).reshape(-1, 2)
        """A row for each wide sum and year: its variable and its equation."""
        following = self._table((model.component(f"next_{name}") for name in problem.spec.stocks), frame.years)
        self.equations = np.roll(following, 1, axis=0)
        """The equation that sets each of the `stocks`. Its dual is that stock's price."""
        self.initial = program.index([])
        """Where the initial stocks are in p. A cycle has none."""
        self.factors = program.index([])
        """Where the discount factors are in p. A cycle has none."""
        if not frame.cyclic:
            self.equations = np.vstack([program.index(own.initial.values()), following])
            self.initial = program.index(own.initial_stock.values())
            self.factors = program.by_date(own.discount_factor, frame.dates)

        self.order = self._order()
        """When each level comes: a year's stocks at t, and its choices at t + ½."""
        self.dates = self.order.astype(int)
        self._set_weights()
        self.prices = self._prices()

    @classmethod
    def of(cls, model: Any, settings: Settings, *, edited: bool = False) -> "Instance":
        """The instance of a whole ConcreteModel that `formulate` gave."""
        return cls(whole_program(model), model.component(OWN_BLOCK).frame, settings, edited=edited)

    def _places(self, component: Any, dates: int) -> Indices:
        """The places of a `component` by date, or its one place if it has no index."""
        if component.is_indexed():
            return self.program.by_date(component, dates)
        return self.program.index([component])

    def _table(self, components: Iterable[Any], dates: int) -> Indices:
        """The places of some `components`, with a row for each date. One that is missing or has no index has none."""
        components = list(components)
        table = np.full((dates, len(components)), -1)
        for j, component in enumerate(components):
            if component is not None and component.is_indexed():
                table[:, j] = self.program.by_date(component, dates)
        return table

    def _final_rows(self) -> dict[str, int]:
        """The place of each rule on the final stocks, by its name."""
        names = [rule.name for rule in self.frame.problem.final_rules]
        places = self.program.index(map(self.model.component, names))
        return {name: place for name, place in zip(names, places, strict=True) if place >= 0}

    def _order(self) -> Array:
        program = self.program
        dates = np.arange(self.frame.dates)
        order = np.append(np.zeros(program.n), np.full(program.m + 1, np.nan))
        for component in self.model.component_objects((Var, Constraint)):
            if self.own.is_dated(component):
                order[program.by_date(component, len(dates))] = dates + 0.5
        order[self.stocks] = order[self.equations] = dates[:, None]
        order[list(self._final_rows().values())] = self.frame.final or 0
        # Any other constraint comes with the earliest of its variables.
        rows, columns = program.jacobian_pattern
        earliest = np.full(len(order), float(self.frame.years))
        np.minimum.at(earliest, program.n + rows, order[columns])
        return np.where(np.isnan(order), earliest, order)[:-1]

    def _set_weights(self) -> None:
        """Set the `weights`, by which each level's condition is divided: its discount factor, or 1/T in a cycle."""
        years = self.frame.years
        if self.frame.cyclic:
            self.weights = np.full(len(self.order), 1 / years)
            return
        if not self.edited:
            # A far horizon is discounted to a year inside it, so that no factor underflows.
            decades = np.append(0, np.log1p(self.frame.problem.rates(years)).cumsum()) / np.log(10)
            self.p[self.factors] = 10 ** (np.clip(decades[-1] - _DECADES, 0, _DECADES) - decades)
        self.weights = self.p[self.factors][self.dates]
        if self.weights.min(initial=1) < 10.0**-_DECADES / 10:
            raise InputError(
                f"Over {years:,} years the discount factor falls below what a float can hold. "
                "Use fewer years, or a lower discount rate."
            )

    def _prices(self) -> dict[str, PriceRows]:
        """The rows of every shadow price, by its name. There is one for each date of the stocks."""
        frame = self.frame
        stocks = frame.problem.spec.stocks.values()
        prices = {each.price: PriceRows(rows, each.name) for each, rows in zip(stocks, self.equations.T, strict=True)}
        final = self._final_rows()
        for j, rule in enumerate(frame.problem.rules):
            rows = np.append(self.rules[:, j], -1)[: frame.dates]
            if rule.name in final:
                rows[frame.final] = final[rule.name]
            if (rows >= 0).any():
                prices[rule.price] = PriceRows(rows, rule.name)
        if not self.edited:
            return prices
        # Each constraint that the user has added gets a price too.
        known = {row for priced in prices.values() for row in priced.rows.tolist()}
        for row, constraint in enumerate(self.program.constraints, self.program.n):
            component = constraint.parent_component()
            if row in known or component.parent_block() is self.own:
                continue
            if component.index_set() is self.model.year:
                rows = self.program.by_date(component, frame.dates)
                known.update(rows.tolist())
                prices[f"price_{component.name}"] = PriceRows(rows, component.name)
            else:
                rows = np.where(np.arange(frame.dates) < frame.years, row, -1)
                prices[f"price_{constraint.name}"] = PriceRows(rows, constraint.name, self.weights[row])
        return prices

    def end_places(self, name: str) -> Indices:
        """Where the Param of a valued end that has this `name` is in p."""
        return self.program.index(self.own.component(name).values())

    def retuned(self, problem: Problem, totals: tuple[Total, ...] = ()) -> "Instance":
        """A copy for a `problem` with other numbers. It shares all that is compiled, and leaves the model as it is."""
        p = np.append(self.p, 0)
        for name, values in problem.values.items():
            slots = self.slots[name]
            if len(slots) == 1:
                p[slots[0]] = values[-1]
            else:
                p[slots] = np.take(values, range(len(slots)), mode="clip")
        if not self.frame.cyclic:
            p[self.initial] = list(problem.initial.values())
        for parameter, number in total_values(self.own, totals, problem.delta):
            p[self.program.index([parameter])] = number
        twin = copy.copy(self)
        twin.frame = replace(self.frame, problem=problem, totals=totals)
        twin.p = p[:-1]
        twin._set_weights()
        return twin

    def nudged(self, rows: int | list[int], amount: float) -> "Instance":
        """A copy with the bounds of some `rows` moved by an `amount`, in which whatever is given stays where it is."""
        twin = copy.copy(self)
        twin.shift = np.where(np.isin(np.arange(len(self.order)), rows), amount, 0)
        twin.at_fixed_point = False
        return twin

    def floored(self, stocks: Array) -> "Instance":
        """A copy in which no stock falls below `stocks` after year 0."""
        twin = copy.copy(self)
        twin.floors = np.full(len(self.order), -np.inf)
        twin.floors[self.stocks[1:]] = stocks
        return twin

    def with_leeway(self, signs: Array) -> "Instance":
        """A copy in which each stock of the last year may jump from what its equation gives, by these `signs`."""
        twin = copy.copy(self)
        twin.leeway = signs
        return twin

    def point(self, trajectory: Trajectory, base: Array | None = None) -> Array:
        """The unknowns z of a `trajectory`. Variables of the user's own keep their values, or those of a `base`."""
        n = self.program.n
        if base is None:
            base = np.append(self.program.start(), np.zeros(self.program.m))
        z = np.append(base, 0)
        z[self.stocks] = trajectory.stocks
        z[self.controls] = trajectory.controls
        if trajectory.prices is not None:
            z[self.equations] = trajectory.prices
            z[self.rules] = trajectory.rule_prices
            if self.frame.rests:
                # The final stocks are in no other constraint than their equation and the one that keeps them steady.
                z[self.program.index(self.own.rest.values())] = -self.frame.problem.rho * trajectory.prices[-1]
        z = np.append(self._with_sums(z[:n], self.p), z[n:-1])
        if len(self.sums) and trajectory.prices is not None:
            # A sum's dual is whatever meets its variable's condition.
            for _ in range(_NESTING):
                (slopes,) = call(self.program.rows, z[:n], (z * self.weights)[n:], self.p)
                z[self.sums[:, 1]] += np.nan_to_num(slopes / self.weights, posinf=0, neginf=0)[self.sums[:, 0]]
        return z

    def _with_sums(self, x: Array, p: Array) -> Array:
        """The point `x` with each wide sum's variable at the value of that sum."""
        if len(self.sums):
            x = x.copy()
            variables, equations = self.sums.T
            for _ in range(_NESTING):
                x[variables] -= np.nan_to_num(self.program.levels(x, p)[equations], posinf=0, neginf=0)
        return x

    def trajectory(self, z: Array) -> Trajectory:
        """The stocks, controls and duals by year at the point `z`."""
        z = np.append(z, 0)
        return Trajectory(z[self.stocks], z[self.controls], z[self.equations], z[self.rules])

    def table(self, x: Array, p: Array) -> tuple[Array, Array]:
        """A row for each year with the values of `names` and then the gain; and the last date's stocks and value."""
        (values,) = call(self.program.report, x, p)
        count = self.frame.years * (len(self.names) + 1)
        return values[:count].reshape(self.frame.years, -1), values[count:]

    def fixed_points(self, x: Array, p: Array) -> Array:
        """The fixed-point parameters that the point `x` implies.

        In a game, the gaps between the players' copies of a stock are given as 0, which they are in an equilibrium.
        """
        (values,) = call(self.program.fixed_point_map, x, p)
        copies = self.frame.problem.copies
        for i, (name, _) in enumerate(self.own.given):
            if name in copies and copies[name] is None:
                values[i] = 0
        return values

    def bounds(self, p: Array) -> tuple[Array, Array]:
        """The lower and the upper bounds of the levels."""
        stated = call(self.program.bounds, p)
        low, high = (np.where(np.isnan(own), each, own) for own, each in zip(self.own_bounds, stated, strict=True))
        if self.leeway is not None:
            low[self.equations[-2, self.leeway < 0]] = -np.inf
            high[self.equations[-2, self.leeway > 0]] = np.inf
            moving = self.program.index(self.own.rest.values())[np.isnan(self.leeway)]
            low[moving] = -np.inf
            high[moving] = np.inf
        return np.maximum(low, self.floors) + self.shift, high + self.shift

    def conditions(self, p: Array, scales: Scales) -> Conditions:
        """The optimality conditions at the parameters `p`."""
        return Conditions(self.system, p, *self.bounds(p), self.weights, scales, self.at_fixed_point)

    @np.errstate(all="ignore")
    def scales(self, sizes: Sizes, z: Array, p: Array) -> Scales:
        """The typical size of everything near the point `z`, which need have no duals.

        A variable has its typical size from `sizes`, unless it is larger in `z`. A constraint and the gain are as
        large as their response to variables of those sizes.
        """
        program = self.program
        n = program.n
        x = z[:n]
        low, high = (bound[:n] for bound in call(program.bounds, p))
        # A variable of the user's own has the size that it has now, unless it is a rate that happens to be near 0.
        levels = np.append(np.where((x == 0) | (high - low == 1), 1, np.abs(x)), 0)
        levels[self.stocks] = sizes.stocks
        levels[self.controls] = sizes.controls
        # Where all stocks have far outgrown their sizes, so have the counts that act on them.
        grown = np.min(np.abs(np.append(x, 0)[self.stocks]) / sizes.stocks, axis=1)[: self.frame.years, None]
        is_count = np.isinf(np.append(high, 0)[self.controls])
        levels[self.controls] *= np.where(is_count & (grown > 1 / SMALL), grown * SMALL, 1)
        levels = np.maximum(levels[:n], np.abs(x))

        # Slopes near 0 say little, so they are taken further out too.
        typical = self._with_sums(np.clip(np.where(np.abs(x) < 0.2 * levels, 0.2 * levels, x), low, high), p)
        # The terms of a sum may cancel at one point.
        totals = np.abs([x, typical, self._with_sums(0.7 * typical, p)]).max(axis=0)[self.sums[:, 0]]
        levels[self.sums[:, 0]] = np.where(totals > 0, totals, 1)
        rows, columns = program.jacobian_pattern
        is_early = self.dates[:n] < min(self.frame.years, _EARLY)
        responses = np.zeros(program.m)
        gain = 0.0
        for point in (typical, 0.7 * typical, x):
            if point is x and gain and responses.all():
                break
            gradient, jacobian = program.slopes(np.clip(point, low, high), p)
            np.maximum.at(responses, rows, np.nan_to_num(np.abs(jacobian) * levels[columns], posinf=0))
            gains = np.nan_to_num(np.abs(gradient) * levels / self.weights[:n], posinf=0)
            if len(early := gains[(gains > 0) & is_early]):
                gain = max(gain, float(np.quantile(early, 0.9)))
        # With no gain in the early years, the later ones and the end value set the size.
        gain = gain or float(gains.max(initial=0)) or 1.0
        stakes: Any = 1.0
        if self.frame.rests and len(z) > n:
            # On an edge the prices grow without limit, and with them what is at stake in each year.
            stakes = np.maximum(np.abs(z[self.equations] * levels[self.stocks]).max(axis=1) / gain, 1)[self.dates]
        return Scales(np.append(levels, np.where(responses > 0, responses, 1)), gain, stakes)
