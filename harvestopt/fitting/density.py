"""The posterior density of a state-space fit, as a function of coordinates that have no bounds.

The coordinates stand for the estimates, the first year's stocks, each later stock that has a process error, and
whatever the records leave open of the controls. The kill records determine the controls.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.errors import InputError
from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.formulation import Key
from harvestopt.fitting.kills import RATIO_ERROR, KillRecords, Kills
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.priors import Prior
from harvestopt.fitting.ranges import REACH, Range
from harvestopt.fitting.year import SymbolicYear
from harvestopt.model.expressions import leaves
from harvestopt.numerics.compiled import Array

_GAP_ERROR = 0.3
"""The least relative error of a kill that is not recorded."""
_WALL = 0.02
"""Past a bound the density falls off over this share of a value's size. Such draws are dropped."""
_NEWTON_STEPS = 10


class Density:
    """The log density, and all that a draw implies.

    Parameters
    ----------
    mapping : FitMapping
        The records and the priors.
    fits : sequence of dict
        Least-squares fits with the best first, by name and year. They give the sizes, and the `starts`.
    """

    def __init__(self, mapping: FitMapping, fits: Sequence[Mapping[Key, float]]) -> None:
        self.mapping, self.spec, self._fits = mapping, mapping.problem.spec, fits
        self.year = year = SymbolicYear(mapping.problem, mapping.policies, list(mapping.estimated))
        self.ranges: dict[str, Range] = {}
        """Of the estimates and the first year's stocks."""
        self.names = [*self.spec.stocks, *self.spec.controls, *self.spec.quantities]
        self._coordinates: list[tuple[Any, list[float]]] = []
        self._terms: list[Any] = []
        self._oversteps: list[Any] = []
        self._sizes = {name: max(abs(v) for (of, _), v in fits[0].items() if of == name) or 1.0 for name, _ in fits[0]}
        # The best fit may leave a stage empty that the records say little about.
        for name, stock in self.spec.stocks.items():
            alike = [self._sizes[other] for other, each in self.spec.stocks.items() if each.unit == stock.unit]
            self._sizes[name] = max(self._sizes[name], 0.05 * max(alike))
        self._yearly = [name for name in year.free if name not in mapping.constant_controls]
        self._idle = np.zeros(len(year.free))

        self._estimates = ca.vertcat(ca.SX(0, 1), *map(self._estimate, mapping.estimated))
        self._constant = {name: self._flat_control(name, 0) for name in mapping.constant_controls}
        self.kills = KillRecords(mapping, year, self._typical())
        following = year.function([stock.next for stock in self.spec.stocks.values()])
        values = year.function([self.spec.symbols[name] for name in self.names])
        bounded = [*self.spec.stocks, *self.spec.controls, *(set(mapping.used) - {*year.given, *year.estimated})]
        limits = year.function(*year.limits(bounded := sorted(bounded)))
        stocks, history, fitted = self._first_stocks(), [], []
        for t in range(len(mapping.years)):
            kills = self.kills.in_year(mapping.years[t])
            controls = self._controls(stocks, kills, t)
            point = (stocks, controls, self._estimates, year.given_in(t))
            fitted.append(self._observe(point, kills, t))
            self._keep_within(bounded, *limits(*point))
            history.append(values(*point))
            stocks = self._next_stocks(following(*point), t + 1)
        # The present has stocks alone. Last year's controls fill the gap.
        point = (stocks, controls, self._estimates, year.given_in(t + 1))
        present = [bounded.index(name) for name in self.spec.stocks]
        self._keep_within(list(self.spec.stocks), *(part[present] for part in limits(*point)))

        z, overstep = ca.vertcat(*(z for z, _ in self._coordinates)), ca.fmax(ca.vertcat(0, *self._oversteps), 0)
        total = ca.sum1(ca.vertcat(*self._terms)) - ca.sumsqr(overstep / _WALL) / 2
        self.starts = np.array([starts for _, starts in self._coordinates]).T
        """The coordinates of each of the fits."""
        self.log_density = ca.Function("density", [z], [total, ca.densify(ca.gradient(total, z))], {"cse": True})
        outputs = [self._estimates, ca.vertcat(*history, values(*point)), ca.vertcat(*fitted), ca.mmax(overstep)]
        self.implied = ca.Function("implied", [z], list(map(ca.densify, outputs)))
        """The estimates; all `names` by year; each column's formula by year; and by how much a bound is passed."""

    def _coordinate(self, starts: Iterable[float]) -> Any:
        self._coordinates.append((z := ca.SX.sym("z"), list(starts)))
        return z

    def _normal(self) -> Any:
        z = self._coordinate([0.0] * len(self._fits))
        self._terms.append(-(z**2) / 2)
        return z

    def _flat(self, key: Key, within: Range) -> Any:
        if within.low == within.high:
            return within.low
        value, term = within.value(self._coordinate([within.coordinate(fit[key]) for fit in self._fits]))
        self._terms.append(term)
        return value

    def _weigh(self, value: Any, centre: Any, error: Prior | ObservedColumn) -> None:
        gap = ca.log(value / centre) if error.kind == "relative" else value - centre
        self._terms.append(-((gap / error.error) ** 2) / 2)

    def _estimate(self, name: str) -> Any:
        prior, start = self.mapping.priors.parameters.get(name), self.mapping.problem.values[name][0]
        low, high = self.mapping.estimated[name]
        logarithmic = prior.kind == "relative" if prior else start > 0 and (low or 0) >= 0
        sizes = [abs(start) or 1.0, self._sizes[name]]
        if prior:
            sizes = sizes[:1] if logarithmic else [max(abs(start) + prior.error, sizes[1]) * 100 / REACH]
        ends = (-np.inf if low is None else low, np.inf if high is None else high)
        self.ranges[name] = Range.around(sizes, *ends, logarithmic)
        value = self._flat((name, 0), self.ranges[name])
        if prior:
            self._weigh(value, prior.centre, prior)
        return value

    def _bounds(self, name: str, t: int) -> list[float]:
        """At the best fit."""
        return [float(end) for end in self.year.function(*self.year.limits([name]))(*self._best(t))[1:]]

    def _best(self, t: int) -> list[Array]:
        """The arguments of a year's functions at the best fit."""
        groups = (self.spec.stocks, self.year.free, self.year.estimated)
        best = self._fits[0]
        dated = [np.array([best.get((name, t), best[name, 0]) for name in names]) for names in groups]
        return [*dated, self.year.given_in(t)]

    def _first_stocks(self) -> Any:
        known, stocks = self.mapping.priors.first_year, []
        formulas = self.year.function([self.spec.symbols[name] for name in known], [p.centre for p in known.values()])
        rest = (self._idle, self._estimates, self.year.given_in(0))
        centres = dict(zip(known, ca.vertsplit(formulas(np.ones(len(self.spec.stocks)), *rest)[1]), strict=True))
        for name in self.spec.stocks:
            if name in known and known[name].kind == "exact":
                stocks.append(centres[name])
                continue
            low = self._bounds(name, 0)[0]
            self.ranges[name] = within = Range.around([self._sizes[name]], min(low, 0), np.inf, low >= 0)
            stocks.append(self._flat((name, 0), within))
            # The prior is flat on the stock itself. One that is stated takes its place.
            if within.logarithmic and not (name in known and known[name].kind == "relative"):
                self._terms.append(ca.log(stocks[-1]))
        herd = ca.vertcat(*stocks)
        values, centres = formulas(herd, *rest)
        flat = [name for name in self.spec.stocks if name not in known]
        for i, (name, prior) in enumerate(known.items()):
            if prior.kind != "exact":
                self._weigh(values[i], centres[i], prior)
            if name not in self.spec.stocks:
                self._terms.append(self._in_place_of_flat(name, prior, herd, flat))
        return herd

    def _in_place_of_flat(self, name: str, prior: Prior, herd: Any, flat: list[str]) -> Any:
        """The log Jacobian that gives a quantity its stated `prior`, and leaves only its stocks' shares `flat`.

        Flat priors on n stocks give their sum s the density sⁿ⁻¹. Those stocks are removed from `flat`.
        """
        own = np.isin(list(self.spec.stocks), [stock for stock in flat if stock in leaves(self.spec.symbols[name])])
        formula = self.year.function([self.spec.symbols[name]])
        x, *others = formula.sx_in()
        value = formula(x, *others)
        growth = ca.Function("growth", [x, *others], [value, ca.dot(ca.gradient(value, x), x * (1.0 * own))])
        level, slope = growth(herd, self._idle, self._estimates, self.year.given_in(0))
        term = -ca.log(level) if prior.kind == "relative" else 0
        usual, usual_slope = map(float, growth(*self._typical()))
        if not usual_slope > 0.3 * usual:
            # A ratio leaves the size of the herd open.
            return term
        flat[:] = [stock for stock, taken in zip(self.spec.stocks, own, strict=True) if stock in flat and not taken]
        return term + ca.log(slope) - own.sum() * ca.log(ca.dot(herd, ca.DM(1.0 * own)))

    def _next_stocks(self, expected: Any, t: int) -> Any:
        """A stock that later records depend on is a coordinate itself, which keeps the density near to normal."""
        stocks = ca.vertsplit(expected)
        for j, name in enumerate(self.spec.stocks):
            if not (process := self.mapping.priors.process.get(name)):
                continue
            levels, relative = [fit[name, t] for fit in self._fits], process.kind == "relative"
            if t == len(self.mapping.years) or stocks[j].is_zero() or (relative and min(levels) <= 0):
                shock = process.error * self._normal()
                stocks[j] = stocks[j] * ca.exp(shock) if relative else stocks[j] + shock
                continue
            z = self._coordinate(np.log(levels) if relative else np.divide(levels, self._sizes[name]))
            stocks[j] = ca.exp(z) if relative else z * self._sizes[name]
            self._weigh(stocks[j], expected[j], process)
        return ca.vertcat(*stocks)

    def _typical(self) -> list[Array]:
        """The arguments of a year's functions for a light hunt in a herd with no two stocks alike."""
        stocks, controls = (
            np.array([self._sizes[name] for name in names]) for names in (self.spec.stocks, self.year.free)
        )
        return [stocks * np.linspace(0.9, 1, len(stocks)), 0.3 * controls, *self._best(0)[2:]]

    def _flat_control(self, name: str, t: int) -> Any:
        low, high = self._bounds(name, t)
        if not np.isfinite([low, high]).all() and name in self._yearly:
            raise InputError(
                f"No record determines the control {name}, and it lacks a bound, so that it has no prior. "
                'Map a column to it, or give it a formula or "constant" under controls.'
            )
        within = Range(low, high, False, (False, False))
        if not np.isfinite([low, high]).all():
            within = self.ranges[name] = Range.around([self._sizes[name]], low, high, low >= 0)
        return self._flat((name, 0 if name in self.mapping.constant_controls else t), within)

    def _kill(self, column: ObservedColumn, year: int) -> Any:
        """What a column's formula comes to. In a gap it is drawn from the spread of the recorded years."""
        if year not in column.observed:
            recorded = np.array(list(column.observed.values()))
            spread = np.sqrt(np.log1p(recorded.var() / recorded.mean() ** 2)) if recorded.mean() else 0
            error = max(spread, _GAP_ERROR)
            return recorded.mean() * ca.exp(error * self._normal() - error**2 / 2)
        observed = column.observed[year]
        if column.kind == "exact":
            return observed
        if column.kind == "relative":
            return observed * ca.exp(column.error * self._normal())
        # The softplus function keeps it above 0.
        z = self._coordinate([max(observed / column.error, 0.1)] * len(self._fits))
        kill = ca.fmax(z, 0) + ca.log1p(ca.exp(-ca.fabs(z)))
        self._terms.append(z - kill)
        self._weigh(observed, column.error * kill, column)
        return column.error * kill

    def _controls(self, stocks: Any, kills: Kills, t: int) -> Any:
        year, found = self.mapping.years[t], kills.assignment
        pivots = ca.SX.sym("pivots", len(found.pivots))
        controls = dict(zip(found.pivots, ca.vertsplit(pivots), strict=True))
        controls |= {j: controls[pivot] * ca.exp(RATIO_ERROR * self._normal()) for j, pivot in found.followers.items()}
        for j, name in enumerate(self.year.free):
            if j not in controls:
                controls[j] = self._constant[name] if name in self._constant else self._flat_control(name, t)
        every = ca.vertcat(ca.SX(0, 1), *(controls[j] for j in sorted(controls)))
        if not kills.columns:
            return every
        counts = self.year.function([column.expr_near(year) for column in kills.columns])
        wanted = ca.vertcat(*(self._kill(column, year) for column in kills.columns))
        miss = counts(stocks, every, self._estimates, self.year.given_in(t)) - wanted
        slopes = ca.jacobian(miss, pivots)
        step, linear = pivots - ca.solve(slopes, miss), not ca.depends_on(slopes, pivots)
        # From a light hunt, where a kill such as h**0.5 has a finite slope.
        solved = ca.SX(ca.DM([0 if linear else 1e-3 * self._sizes[self.year.free[j]] for j in found.pivots]))
        for _ in range(1 if linear else _NEWTON_STEPS):
            solved = ca.substitute(step, pivots, solved)
        if not linear:
            sizes = ca.DM([column.size for column in kills.columns])
            self._oversteps.append(ca.fabs(ca.substitute(miss, pivots, solved)) / sizes - 1e-6)
        return ca.substitute(every, pivots, solved)

    def _observe(self, point: tuple[Any, ...], kills: Kills, t: int) -> Any:
        year, columns = self.mapping.years[t], self.mapping.columns
        fitted = self.year.function([column.expr_near(year) for column in columns])(*point)
        for i, column in enumerate(columns):
            if year in column.observed and column.kind != "exact" and column not in kills.columns:
                self._weigh(column.observed[year], fitted[i], column)
        return fitted

    def _keep_within(self, names: Sequence[str], values: Any, low: Any, high: Any) -> None:
        for i, name in enumerate(names):
            for overstep, bound in ((low[i] - values[i], low[i]), (values[i] - high[i], high[i])):
                if not bound.is_constant() or np.isfinite(float(bound)):
                    self._oversteps.append(overstep / self._sizes.get(name, 1.0) - 1e-12)

    @cached_property
    def curvature(self) -> ca.Function:
        """The Hessian of the log density."""
        z = self.log_density.sx_in(0)
        return ca.Function("curvature", [z], [ca.jacobian(self.log_density(z)[1], z, {"symmetric": True})])
