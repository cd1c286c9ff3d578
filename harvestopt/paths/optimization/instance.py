"""A compiled ConcreteModel, and where each year's stocks, controls and prices are in it."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import log10
from typing import Any

import numpy as np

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


@dataclass(frozen=True, eq=False)
class PriceRows:
    """The constraints whose duals are one shadow price, by year; -1 where there is none."""

    rows: Indices
    of: str
    factor: Any = 1.0
    """From the dual in current value to the price."""


class Instance:
    shift: Any = 0.0
    floors: Any = -np.inf
    """Lower bounds beyond the model's own."""
    at_fixed_point = True

    def __init__(self, program: Program, frame: Frame, settings: Settings, *, edited: bool = False) -> None:
        """The `program`'s model may be `edited`, or hold only one of the `frame`'s years."""
        self.program, self.frame, self.edited = program, frame, edited
        self.model, self.own = model, own = program.model, program.model.component(OWN_BLOCK)
        problem, years, dates = frame.problem, frame.years, frame.years + (not frame.cyclic)
        self.names = reported(problem)
        self.ipopt, self.system = Ipopt(program, settings), system_of(program)
        self.stocks = self._table(map(model.component, problem.spec.stocks), dates)
        self.controls = self._table(map(model.component, problem.choices), years)
        self.factors = program.index([]) if frame.cyclic else program.by_date(own.discount_factor, dates)
        sums = dict.fromkeys(tuple(part.parent_component().local_name for part in pair) for pair in own.sums)
        self.sums = self._table((own.component(name) for pair in sums for name in pair), years).reshape(-1, 2)
        """A row for each wide sum and year: its variable and its equation."""
        self.p = program.parameter_values()
        self.slots = {
            name: program.by_date(each, dates)
            if (each := model.component(name)).is_indexed()
            else program.index([each])
            for name in problem.values
        }
        """Where each parameter is in p, by year if it changes; −1 if it is unused."""
        self.initial = program.index([] if frame.cyclic else own.initial_stock.values())
        """Where the initial stocks are in p."""

        following = [self._rows(model.component(f"next_{name}")) for name in problem.spec.stocks]
        first = [row[-1] for row in following] if frame.cyclic else program.index(own.initial.values())
        self.equations = np.vstack([first, np.transpose(following)])[: len(self.stocks)]
        self.rules = (
            np.array([self._rows(model.component(r.name)) for r in problem.rules], dtype=np.intp).reshape(-1, years).T
        )
        self.order = self._order()
        self.dates = self.order.astype(int)
        self._weigh()
        self.prices = self._prices()

    @classmethod
    def of(cls, model: Any, settings: Settings, *, edited: bool = False) -> "Instance":
        """A whole ConcreteModel that `formulate` gave."""
        return cls(whole_program(model), model.component(OWN_BLOCK).frame, settings, edited=edited)

    def _weigh(self) -> None:
        """A far horizon is discounted to a year inside it, so that no factor underflows."""
        years, growth = self.frame.years, 1 + self.frame.problem.delta
        if len(self.factors) and not self.edited:
            reach = _DECADES / log10(growth) if growth > 1 else np.inf
            self.p[self.factors] = growth ** (np.clip(years - reach, 0, reach) - np.arange(years + 1.0))
        self.weights = self.p[self.factors][self.dates] if len(self.factors) else np.full(len(self.order), 1 / years)
        if self.weights.min(initial=1) < 10.0**-_DECADES / 10:
            raise InputError(
                f"Over {years:,} years the discount factor falls below what a float can hold. "
                "Use fewer years, or a lower discount rate."
            )

    def retuned(self, problem: Problem, totals: tuple[Total, ...] = ()) -> "Instance":
        """A copy for other values of the parameters. It shares all that is compiled, and leaves the model as it is."""
        twin, p = copy.copy(self), np.append(self.p, 0)
        for name, values in problem.values.items():
            slots = self.slots[name]
            if self.frame.cyclic or len(values) == 1:
                p[slots] = values[-1]
            else:
                p[slots] = np.take(values, np.arange(len(slots)), mode="clip")
        if not self.frame.cyclic:
            p[self.initial] = list(problem.initial.values())
        for parameter, number in total_values(self.own, totals, problem.delta):
            p[self.program.index([parameter])] = number
        twin.frame, twin.p = replace(self.frame, problem=problem, totals=totals), p[:-1]
        twin._weigh()
        return twin

    def _rows(self, component: Any) -> Indices:
        if component is None or not component.is_indexed():
            return np.full(self.frame.years, -1)
        return self.program.by_date(component, self.frame.years)

    def _table(self, components: Iterable[Any], dates: int) -> Indices:
        """The places of some `components`, with a row for each date."""
        columns = [self.program.by_date(component, dates) for component in components]
        return np.array(columns, dtype=np.intp).reshape(-1, dates).T.copy()

    def _order(self) -> Array:
        """When each variable and constraint comes: a year's stocks at t, and its choices at t + ½."""
        program = self.program
        timed, parts = (self.model.year, self.own.date), [*program.variables, *program.constraints]
        dates = {
            key: part.index()
            for key, part in {id(part): part for part in parts}.items()
            if part.index() is not None and any(part.parent_component().index_set() is each for each in timed)
        }
        order = np.append(program.shifts + 0.5 + [dates.get(id(part), np.nan) for part in parts], np.nan)
        order[self.stocks] = order[self.equations] = np.arange(len(self.stocks))[:, None]
        order[: program.n] = np.nan_to_num(order[: program.n])
        earliest = np.full(program.m, float(self.frame.years))
        np.minimum.at(earliest, program.jacobian_pattern[0], order[program.jacobian_pattern[1]])
        order[program.n : -1] = np.where(np.isnan(order[program.n : -1]), earliest, order[program.n : -1])
        if self.frame.final is not None:
            order[
                self.program.index(self.model.component(r.name) for r in self.frame.problem.rules if r.years == "end")
            ] = self.frame.final
        return order[:-1]

    def _prices(self) -> dict[str, PriceRows]:
        """One row for each date: the reported years, and the one after them."""
        problem, count = self.frame.problem, len(self.stocks)
        prices = {s.price: PriceRows(self.equations[:, j], s.name) for j, s in enumerate(problem.spec.stocks.values())}
        for j, rule in enumerate(problem.rules):
            rows = np.append(self.rules[:, j], -1)[:count]
            if rule.years == "end" and self.frame.final is not None:
                rows[self.frame.final] = self.program.index([self.model.component(rule.name)])[0]
            if (rows >= 0).any():
                prices[rule.price] = PriceRows(rows, rule.name)
        known = {row for priced in prices.values() for row in priced.rows.tolist()}
        for row, constraint in enumerate(self.program.constraints, self.program.n):
            if row in known or (component := constraint.parent_component()).parent_block() is self.own:
                continue
            if component.index_set() is self.model.year:
                rows = np.append(self._rows(component), -1)[:count]
                known.update(rows.tolist())
                prices[f"price_{component.name}"] = PriceRows(rows, component.name)
            else:
                rows = np.where(np.arange(count) < self.frame.years, row, -1)
                prices[f"price_{constraint.name}"] = PriceRows(rows, constraint.name, self.weights[row])
        return prices

    def point(self, trajectory: Trajectory, base: Array | None = None) -> Array:
        """The unknowns z of a trajectory. Variables of the user's own keep their values, or those of a `base`."""
        z = np.append(np.append(self.program.start(), np.zeros(self.program.m)) if base is None else base, 0)
        z[self.stocks], z[self.controls] = trajectory.stocks, trajectory.controls
        if trajectory.prices is not None:
            z[self.equations], z[self.rules] = trajectory.prices, trajectory.rule_prices
        z[: self.program.n] = self._summed(z[: self.program.n], self.p)
        z, n = z[:-1], self.program.n
        # A sum's dual is whatever meets its variable's condition.
        for _ in range(3 if len(self.sums) and trajectory.prices is not None else 0):
            (slopes,) = call(self.program.rows, z[:n], (z * self.weights)[n:], self.p)
            z[self.sums[:, 1]] += np.nan_to_num(slopes / self.weights, posinf=0, neginf=0)[self.sums[:, 0]]
        return z

    def _summed(self, x: Array, p: Array) -> Array:
        """The point with each wide sum's variable at its value. A few passes settle sums within sums."""
        x = x.copy()
        for _ in range(3 if len(self.sums) else 0):
            excess = call(self.program.values, x, p)[1][self.sums[:, 1] - self.program.n]
            x[self.sums[:, 0]] -= np.nan_to_num(excess, posinf=0, neginf=0)
        return x

    def fixed_points(self, x: Array, p: Array) -> Array:
        """What to give the maximiser next. In a game the gaps between the copies stay 0, as they are in the end."""
        values, copies = np.append(call(self.program.fixed_point_map, x, p)[0], 0), self.frame.problem.copies
        if copies:
            values[
                self.program.index(each for (name, _), each in self.own.given.items() if copies.get(name, "") is None)
            ] = 0
        return values[:-1]

    def trajectory(self, z: Array) -> Trajectory:
        z = np.append(z, 0)
        return Trajectory(z[self.stocks], z[self.controls], z[self.equations], z[self.rules])

    def table(self, x: Array, p: Array) -> tuple[Array, Array]:
        """A row for each year with the values of `names` and then the gain; and the last date's stocks and value."""
        (values,) = call(self.program.report, x, p)
        count = self.frame.years * (len(self.names) + 1)
        return values[:count].reshape(self.frame.years, -1), values[count:]

    def nudged(self, rows: int | list[int], amount: float) -> "Instance":
        """A copy with the bounds of some rows moved, in which whatever is given stays where it is."""
        twin = copy.copy(self)
        twin.shift, twin.at_fixed_point = np.where(np.isin(np.arange(len(self.order)), rows), amount, 0), False
        return twin

    def floored(self, stocks: Array) -> "Instance":
        """A copy in which no stock falls below `stocks` after year 0."""
        twin = copy.copy(self)
        twin.floors = np.full(len(self.order), -np.inf)
        twin.floors[self.stocks[1:]] = stocks
        return twin

    def bounds(self, p: Array) -> tuple[Array, Array]:
        low, high = call(self.program.bounds, p)
        return np.maximum(low, self.floors) + self.shift, high + self.shift

    def conditions(self, p: Array, scales: Scales) -> Conditions:
        return Conditions(self.system, p, *self.bounds(p), self.weights, scales, self.at_fixed_point)

    @np.errstate(all="ignore")
    def scales(self, sizes: Sizes, x: Array, p: Array) -> Scales:
        """Constraints and the gain are as large as their response to variables of typical size."""
        program, n = self.program, self.program.n
        levels = np.append(np.where(x == 0, 1, np.abs(x)), 0)
        levels[self.stocks], levels[self.controls] = sizes.stocks, sizes.controls
        # Where all stocks have far outgrown their sizes, so have the counts that act on them.
        grown = np.min(np.abs(np.append(x, 0)[self.stocks]) / sizes.stocks, axis=1)[: self.frame.years, None]
        counts = np.isinf(np.append(call(program.bounds, p)[1], 0)[self.controls])
        levels[self.controls] *= np.where(counts & (grown > 1 / SMALL), grown * SMALL, 1)
        levels = np.maximum(levels[:n], np.abs(x))
        low, high = (bound[:n] for bound in call(program.bounds, p))
        typical = self._summed(np.clip(np.where(np.abs(x) < 0.2 * levels, 0.2 * levels, x), low, high), p)
        totals = np.maximum(np.abs(typical), np.abs(x))[self.sums[:, 0]]
        levels[self.sums[:, 0]] = np.where(totals > 0, totals, 1)
        rows, columns = program.jacobian_pattern
        responses, gain = np.zeros(program.m), 0.0
        for point in (typical, 0.7 * typical, x):
            if point is x and gain and responses.all():
                break
            point = np.clip(point, low, high)
            entries = np.abs(call(program.jacobian, point, p)[0]) * levels[columns]
            np.maximum.at(responses, rows, np.nan_to_num(entries, posinf=0))
            slopes = np.abs(call(program.gradient, point, p)[0]) * levels / self.weights[:n]
            slopes = slopes[np.isfinite(slopes) & (slopes > 0) & (self.dates[:n] < min(self.frame.years, _EARLY))]
            gain = max(gain, float(np.quantile(slopes, 0.9))) if len(slopes) else gain
        if not gain:
            gain = float(
                np.nan_to_num(np.abs(call(program.gradient, x, p)[0] * levels / self.weights[:n])).max(initial=0)
            )
        return Scales(np.concatenate([levels, np.where(responses > 0, responses, 1)]), gain or 1.0)
