"""The posterior density of a state-space model, as a function of coordinates that have no bounds.

    log p = log p(parameters) + log p(first stocks) + Σ log p(next stocks | this year) + Σ log p(record | its year)

There is a coordinate for each estimated error, each estimate, each stock in the first year, each later stock that has a
process error, each year's shocks, and whatever the records leave open of the controls. The other controls are solved
from the records of the kill. To give an exact record a tiny error instead would make a ridge that no sampler follows.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.errors import InputError, SolveError
from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.deviations import Deviations
from harvestopt.fitting.entries import Uncertainty
from harvestopt.fitting.formulation import Key
from harvestopt.fitting.histories import Histories
from harvestopt.fitting.kills import RATIO_ERROR, KillRecords
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.ranges import REACH, Range
from harvestopt.fitting.year import SymbolicYear
from harvestopt.model.expressions import leaves
from harvestopt.model.shocks import random_parameters
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.translate import with_infinities

_GAP_ERROR = 0.3
"""The least relative error of a kill that is not recorded."""
_NEAREST = 4
"""Such a kill is taken to be like those of so many recorded years."""
_WALL = 0.02
"""Past a bound the density falls off over this share of the value's size. The draws that lie there are dropped."""
_NEWTON_STEPS = 10
"""The steps in which the controls are solved from a kill that is not linear in them."""


class Density:
    """The log posterior density, and all that a draw implies, as CasADi functions of the coordinates.

    The constructor runs through the years in symbols. Its helpers add the coordinates and the density's terms.

    Parameters
    ----------
    mapping : FitMapping
        The records and the priors.
    fits : sequence of dict
        Least-squares fits with the best first, by name and year. They give the scales and the `starts`.
    """

    def __init__(self, mapping: FitMapping, fits: Sequence[Mapping[Key, float]]) -> None:
        self.mapping = mapping
        self.spec = spec = mapping.spec
        self.year = year = SymbolicYear(mapping.problem, mapping.policies, mapping.estimated)
        self.until = float(len(mapping.years))
        """The records of so many years count. Those of the kill always do."""
        self.ranges: dict[str, Range] = {}
        """The ranges of the estimates, the first year's stocks, and the constant controls that lack a bound."""
        self._fits = fits
        self._sizes = self._largest_values()
        self._coordinates: list[Any] = []
        self._starts: list[Iterable[float]] = []
        self._terms: list[Any] = []
        self._oversteps: list[Any] = []

        self._until = ca.SX.sym("until")
        self._shocks = Deviations(mapping.problem, mapping.estimated)
        self._last_shocks = ca.SX.sym("last", len(self._shocks))

        self._errors = {name: self._error(stated) for name, stated in mapping.errors.items()}
        self._estimates = ca.vcat(list(map(self._estimate, mapping.estimated)))
        self._constant = {name: self._flat_control(name, 0) for name in mapping.constant_controls}
        self.kills = KillRecords(mapping, year, self._typical())
        following = year.function(spec.equations)
        derived = [name for name in mapping.used if name not in (*year.given, *year.estimated)]
        bounded = [*spec.stocks, *spec.controls, *(name for name in derived if name not in random_parameters(spec))]
        limits = year.function(*year.limits(bounded))
        stocks = [self._first_stocks()]
        controls = []
        deviations = []
        for t, date in enumerate(mapping.years):
            deviations.append(self._deviations(t))
            given = year.given_in(t, deviations[t])
            controls.append(self._controls(stocks[t], given, t, date))
            point = (stocks[t], controls[t], self._estimates, given)
            self._observe(point, t, date)
            self._keep_within(bounded, *limits(*point))
            stocks.append(self._next_stocks(following(*point), t + 1))
        # The present has only stocks. Last year's controls stand in for its own, and what they affect is not used.
        point = (stocks[-1], controls[-1], self._estimates, year.given_in(t + 1))
        self._keep_within(spec.stocks, *limits(*point))
        self._observe(point, t, mapping.years.stop)

        if len(self._coordinates) == len(self._errors):
            raise SolveError("Nothing is uncertain in this mapping, so there is nothing to draw. Estimate a parameter.")
        z = ca.vcat(self._coordinates)
        overstep = ca.fmax(ca.vertcat(0, *self._oversteps), 0)
        total = ca.sum1(ca.vcat(self._terms)) - ca.sumsqr(overstep / _WALL) / 2
        total = ca.substitute(total, self._last_shocks, 0 * self._last_shocks)
        self.starts = np.array(self._starts).T
        """The coordinates of each of the fits. The logarithms of the estimated errors come first."""
        arguments = [z, self._until]
        self.log_density = ca.Function("density", arguments, [total, ca.densify(ca.gradient(total, z))], {"cse": True})
        """From the coordinates and `until` to the log density and its gradient."""
        hessian = ca.jacobian(self.log_density(*arguments)[1], z, {"symmetric": True})
        self._hessian = ca.Function("hessian", arguments, [hessian])
        parts = [[self._estimates], list(self._errors.values()), stocks, controls, deviations, [ca.mmax(overstep)]]
        outputs = [ca.densify(ca.SX(ca.vcat(part))) for part in parts]
        self._implied = ca.Function("implied", [z, self._last_shocks], outputs)

    def peeled(self, years: int) -> "Density":
        """The density without the records of the last so many `years`."""
        peeled = copy.copy(self)
        peeled.until -= years
        return peeled

    def at(self, z: Array) -> tuple[float, Array]:
        """The log density and its gradient at the coordinates `z`."""
        value, gradient = call(self.log_density, z, self.until)
        return value[0], gradient

    def curvature(self, z: Array) -> Array:
        """The Hessian of minus the log density at the coordinates `z`, with 0 where it is undefined."""
        return -np.nan_to_num(self._hessian(z, self.until).full(), posinf=0, neginf=0)

    def histories(self, coordinates: Array, rng: np.random.Generator | None = None) -> tuple[Histories, Array]:
        """What rows of `coordinates` imply, and each row's worst breach of a bound.

        Shocks that no record has yet shown are drawn with `rng`, or else have no deviation.
        """
        years = len(self.mapping.years)
        count = len(coordinates)
        last = self._shocks.drawn(years - 1, rng, count) if rng else np.zeros((count, len(self._shocks)))
        estimates, errors, stocks, controls, deviations, overstep = call(self._implied, coordinates, last)
        yearly = [each.reshape(count, years, each.shape[1] // years) for each in (controls, deviations)]
        return Histories(self.mapping, estimates, errors, stocks.reshape(count, years + 1, -1), *yearly), overstep[:, 0]

    def _largest_values(self) -> dict[str, float]:
        """The scale of each unknown: its largest value in the best fit."""
        best = self._fits[0]
        sizes = {name: max(abs(value) for key, value in best.items() if key[0] == name) or 1.0 for name, _ in best}
        # The best fit may leave a stock empty that the records say little about.
        for name, stock in self.spec.stocks.items():
            alike = [sizes[other.name] for other in self.spec.stocks.values() if other.unit == stock.unit]
            sizes[name] = max(sizes[name], 0.05 * max(alike))
        return sizes

    def _best(self, t: int) -> list[Array]:
        """The arguments of the year's functions in year `t` of the best fit."""
        best = self._fits[0]
        groups = (self.spec.stocks, self.year.free, self.year.estimated)
        dated = [np.array([best.get((name, t), best[name, 0]) for name in names]) for names in groups]
        return [*dated, self.year.given_in(t)]

    def _typical(self) -> list[Array]:
        """The arguments of the year's functions for a light hunt, in a herd with no two stocks alike."""
        stocks = np.array([self._sizes[name] for name in self.spec.stocks])
        controls = np.array([self._sizes[name] for name in self.year.free])
        return [stocks * np.linspace(0.9, 1, len(stocks)), 0.3 * controls, *self._best(0)[2:]]

    def _bounds(self, name: str, t: int) -> list[float]:
        """The bounds of a stock or a control in year `t` of the best fit."""
        ends = self.year.function(*self.year.limits([name])[1:])
        return list(map(float, ends(*self._best(t))))

    def _coordinate(self, starts: Any) -> Any:
        """Add a coordinate. `starts` is its value in each of the fits, or one value for all."""
        z = ca.SX.sym("z")
        self._coordinates.append(z)
        self._starts.append(np.broadcast_to(starts, len(self._fits)))
        return z

    def _normal(self, start: float = 0.0) -> Any:
        """Add a coordinate with a standard normal prior, and this `start`."""
        z = self._coordinate(start)
        self._terms.append(-(z**2) / 2)
        return z

    def _flat(self, key: Key, within: Range) -> Any:
        """Add the unknown `key`, with a flat prior `within` a range."""
        if within.low == within.high:
            return within.low
        value, term = within.value(self._coordinate([within.coordinate(fit[key]) for fit in self._fits]))
        self._terms.append(term)
        return value

    def _weigh(self, value: Any, centre: Any, stated: Uncertainty, deviation: Any = None) -> None:
        """Add the log density of a `value` round a `centre`, under a `stated` error or with this `deviation`."""
        if deviation is None:
            deviation = stated.error
        gap = ca.log(value / centre) if stated.kind == "relative" else value - centre
        self._terms.append(-((gap / deviation) ** 2) / 2 - ca.log(deviation))

    def _error(self, stated: Uncertainty) -> Any:
        """Add an estimated error with its `stated` prior."""
        z = self._coordinate(0.0)
        self._terms.append(-((z / stated.spread) ** 2) / 2)
        return stated.error * ca.exp(z)

    def _deviation(self, column: ObservedColumn, date: int) -> Any:
        """The standard deviation of a `column` in the calendar year `date`."""
        return column.deviation(date, self._errors.get(f"error.{column.name}"))

    def _deviations(self, t: int) -> Any:
        """Add the shocks of year `t`, as normal ones with the same moments.

        If the last year's act only on the present, no record tells of them, and they are drawn as they really are.
        """
        mapping = self.mapping
        formulas = [*mapping.policies.values(), *(column.expr_near(mapping.years[-1]) for column in mapping.columns)]
        is_last = t == len(mapping.years) - 1 and not mapping.is_counted
        is_unseen = is_last and mapping.inputs(*formulas).isdisjoint(random_parameters(self.spec))
        if is_unseen or not len(self._shocks):
            return self._last_shocks
        mean, root = self._shocks.moments(t)
        # The fits have each shock at its mean. Any other start could let the recorded kills empty the herd.
        stocks, controls, estimates, _ = self._best(t)
        starts = np.linalg.lstsq(root, self.year.at_means(stocks, controls, estimates, t) - mean, rcond=1e-6)[0]
        return ca.SX(mean) + ca.mtimes(ca.SX(root), ca.SX(ca.vcat(list(map(self._normal, starts)))))

    def _keep_within(self, names: Iterable[str], values: Any, low: Any, high: Any) -> None:
        """Note by how much the first of some `values`, which have these `names`, pass their finite bounds."""
        for i, name in enumerate(names):
            for overstep, bound in ((low[i] - values[i], low[i]), (values[i] - high[i], high[i])):
                if not bound.is_constant() or np.isfinite(float(bound)):
                    self._oversteps.append(overstep / self._sizes.get(name, 1.0) - 1e-12)

    def _estimate(self, name: str) -> Any:
        """Add an estimated parameter. With no stated prior, a positive one has a flat prior on its logarithm."""
        prior = self.mapping.priors.parameters.get(name)
        start = self.mapping.problem.values[name][0]
        low, high = self.mapping.estimated[name]
        if not prior:
            logarithmic = start > 0 and (low or 0) >= 0
            sizes = [abs(start) or 1.0, self._sizes[name]]
        elif prior.kind == "relative":
            logarithmic = True
            sizes = [start]
        else:
            # The range of a normal prior need only reach a hundred times as far as the prior itself.
            logarithmic = False
            sizes = [max(abs(start) + prior.error, self._sizes[name]) * 100 / REACH]
        self.ranges[name] = Range.around(sizes, *with_infinities(low, high), logarithmic)
        value = self._flat((name, 0), self.ranges[name])
        if prior:
            self._weigh(value, prior.centre, prior)
        return value

    def _first_stocks(self) -> Any:
        """Add the stocks of the first year, with their priors and those of any quantities."""
        priors = self.mapping.priors.first_year
        formulas = self.year.function(self.year.symbols(*priors), [prior.centre for prior in priors.values()])
        # No prior depends on a control, and no exact one on a stock, so any numbers will do for those.
        rest = (0, self._estimates, self.year.given_in(0))
        exact = dict(zip(priors, ca.vertsplit(formulas(1, *rest)[1]), strict=True))
        stocks = []
        for name in self.spec.stocks:
            kind = priors[name].kind if name in priors else None
            if kind == "exact":
                stocks.append(exact[name])
                continue
            low, _ = self._bounds(name, 0)
            self.ranges[name] = Range.around([self._sizes[name]], min(low, 0), np.inf, low >= 0)
            stocks.append(self._flat((name, 0), self.ranges[name]))
            # Unless a lognormal prior is stated, this Jacobian makes the prior flat on the stock itself.
            if low >= 0 and kind != "relative":
                self._terms.append(ca.log(stocks[-1]))
        herd = ca.vcat(stocks)
        values, centres = formulas(herd, *rest)
        flat = self.spec.stocks.keys() - priors.keys()
        for i, (name, prior) in enumerate(priors.items()):
            if prior.kind != "exact":
                self._weigh(values[i], centres[i], prior)
            if name in self.spec.quantities:
                flat -= self._replace_flat_priors(name, herd, flat)
        return herd

    def _replace_flat_priors(self, name: str, herd: Any, flat: set[str]) -> set[str]:
        """Add the log Jacobian by which the quantity `name` of the first year's `herd` has just its stated prior.

        Flat priors on n stocks give their sum s the density sⁿ⁻¹. That is cancelled for the quantity's stocks among
        those whose prior is still `flat`, so that only their shares stay flat. Returns those stocks.
        """
        symbol = self.spec.symbols[name]
        replaced = flat & leaves(symbol)
        own = ca.DM([stock in replaced for stock in self.spec.stocks])
        formula = self.year.function([symbol])
        x, *others = formula.sx_in()
        value = formula(x, *others)
        growth = ca.Function("growth", [x, *others], [value, ca.dot(ca.gradient(value, x), x * own)])
        level, slope = growth(herd, 0, self._estimates, self.year.given_in(0))
        if self.mapping.priors.first_year[name].kind == "relative":
            self._terms.append(-ca.log(level))
        usual, usual_slope = map(float, growth(*self._typical()))
        if not usual_slope > 0.3 * usual:
            # The quantity is a ratio, which leaves the size of the herd open.
            return set()
        self._terms.append(ca.log(slope) - len(replaced) * ca.log(ca.dot(herd, own)))
        return replaced

    def _next_stocks(self, expected: Any, t: int) -> Any:
        """Add the stocks of year `t`, which are the `expected` ones with their process errors.

        A stock on which later records depend is a coordinate itself, which keeps the density near to normal.
        Elsewhere, and for a stock that is empty, the coordinate is the shock.
        """
        stocks = ca.vertsplit(expected)
        for j, name in enumerate(self.spec.stocks):
            process = self.mapping.priors.process.get(name)
            if not process:
                continue
            error = self._errors.get(f"process.{name}", process.error)
            levels = np.array([fit[name, t] for fit in self._fits])
            by_shock = t == len(self.mapping.years) + self.mapping.is_counted or stocks[j].is_zero()
            if process.kind == "relative":
                if by_shock or levels.min() <= 0:
                    stocks[j] *= ca.exp(error * self._normal())
                    continue
                stocks[j] = ca.exp(self._coordinate(np.log(levels)))
            elif by_shock:
                stocks[j] += error * self._normal()
                continue
            else:
                stocks[j] = self._coordinate(levels / self._sizes[name]) * self._sizes[name]
            self._weigh(stocks[j], expected[j], process, error)
        return ca.vcat(stocks)

    def _flat_control(self, name: str, t: int) -> Any:
        """Add a control that no record determines, with a flat prior within its bounds in year `t`."""
        low, high = self._bounds(name, t)
        if np.isfinite(high - low):
            return self._flat((name, t), Range(low, high))
        if name in self.mapping.yearly_controls:
            raise InputError(
                f"No record determines the control {name}, and it lacks a bound, so that it has no prior. "
                'Map a column to it, or give it a formula or "constant" under controls.'
            )
        self.ranges[name] = Range.around([self._sizes[name]], low, high, low >= 0)
        return self._flat((name, t), self.ranges[name])

    def _kill(self, column: ObservedColumn, date: int) -> Any:
        """Add the true kill that a `column` counts in the calendar year `date`."""
        if date not in column.observed:
            # The kill is lognormal, with the mean of the nearest recorded years and at least their spread.
            nearest = sorted(column.observed, key=lambda year: abs(year - date))[:_NEAREST]
            recorded = np.array([column.observed[year] for year in nearest])
            mean = recorded.mean()
            error = max(np.sqrt(np.log1p(recorded.var() / (mean**2 or np.inf))), _GAP_ERROR)
            return mean * ca.exp(error * self._normal() - error**2 / 2)
        observed = column.observed[date]
        if column.kind == "exact":
            return observed
        deviation = self._deviation(column, date)
        if column.kind == "relative":
            return observed * ca.exp(deviation * self._normal())
        # The softplus function keeps the kill above 0, and its log Jacobian keeps the prior flat.
        unit = column.deviation(date)
        z = self._coordinate(max(observed / unit, 0.1))
        softplus = ca.fmax(z, 0) + ca.log1p(ca.exp(-ca.fabs(z)))
        self._terms.append(z - softplus)
        self._weigh(observed, unit * softplus, column, deviation)
        return unit * softplus

    def _controls(self, stocks: Any, given: Any, t: int, date: int) -> Any:
        """Add the free controls of year `t`, the calendar year `date`. Newton's method solves the kills for them."""
        columns, found = self.kills.by_year[date]
        pivots = ca.SX.sym("pivots", len(found.pivots))
        chosen = dict(zip(found.pivots, ca.vertsplit(pivots), strict=True))
        for j, pivot in found.followers.items():
            chosen[j] = chosen[pivot] * ca.exp(RATIO_ERROR * self._normal())
        for j, name in enumerate(self.year.free):
            if name in self._constant:
                chosen[j] = self._constant[name]
            elif j not in chosen:
                chosen[j] = self._flat_control(name, t)
        controls = ca.vcat([chosen[j] for j in sorted(chosen)])
        if not columns:
            return controls
        counts = self.year.function([column.expr_near(date) for column in columns])
        kills = ca.vcat([self._kill(column, date) for column in columns])
        miss = counts(stocks, controls, self._estimates, given) - kills
        slopes = ca.jacobian(miss, pivots)
        step = pivots - ca.solve(slopes, miss)
        if ca.depends_on(slopes, pivots):
            # The steps start from a light hunt, where a kill such as h**0.5 has a finite slope.
            solved = ca.SX([1e-3 * self._sizes[self.year.free[j]] for j in found.pivots])
            for _ in range(_NEWTON_STEPS):
                solved = ca.substitute(step, pivots, solved)
            sizes = ca.DM([column.size for column in columns])
            self._oversteps.append(ca.fabs(ca.substitute(miss, pivots, solved)) / sizes - 1e-6)
        else:
            solved = ca.substitute(step, pivots, 0 * pivots)
        return ca.substitute(controls, pivots, solved)

    def _observe(self, point: tuple, t: int, date: int) -> None:
        """Add the likelihood of the records of the year `date` at its `point`. A peel of year `t` drops them."""
        kills, _ = self.kills.by_year.get(date, ((), None))
        columns = [each for each in self.mapping.inexact_columns if date in each.observed]
        fitted = self.year.function([column.exprs[date] for column in columns])(*point)
        for i, column in enumerate(columns):
            if column not in kills:
                self._weigh(column.observed[date], fitted[i], column, self._deviation(column, date))
                self._terms[-1] *= t < self._until
