"""The years after the quota's: what the herd that is left is worth in each draw, and the forecast."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, SolveError
from harvestopt.management.advice.draws import Draws
from harvestopt.management.advice.season import Season
from harvestopt.management.quotas.changes import ChangeLimit, with_changes
from harvestopt.model.checks import controls_in, unused
from harvestopt.model.problem import from_year, pose
from harvestopt.model.records import Problem, Quantity
from harvestopt.model.symbols import quantity_symbol
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.nearby import FirstYears, NearbyPlans
from harvestopt.paths.optimization.solve import search_notices
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import WIPED_OUT


@dataclass(frozen=True, eq=False)
class Forecast:
    """By draw and year, from the quota's."""

    values: Mapping[str, Array]
    """Each stock, control and quantity. In the year after the last hunt, what depends on a control is NaN."""
    kill: Mapping[str, Array]
    unplanned: float
    """The share of the draws that had no plan in some year, and then no hunt."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A quota in each of the planned draws."""

    gain: Array
    left: Array
    """The stocks of the later years' problem."""
    plans: FirstYears


class LaterYears:
    """Each draw's own best plan, from the year after the quota's.

    Parameters
    ----------
    season : Season
        The quota's year.
    draws : Draws
        Those that get a plan, from the smallest herd to the largest.
    changes : dict
        By category, the most that it may change in a year.
    start : array
        A quota near the best, after which the plans are searched globally.
    settings : Settings
        For IPOPT.
    """

    def __init__(
        self, season: Season, draws: Draws, changes: Mapping[str, ChangeLimit], start: Array, settings: Settings
    ) -> None:
        self.season, self.draws, self.settings, self._most = season, draws, settings, season.most(draws)
        self.problem, self._counts = _with_categories(draws.problem, season, changes)
        self.rho, self.rows = self.problem.rho, np.arange(len(draws))
        stocks = list(self.problem.spec.stocks.values())
        counted = [self.problem.spec.symbols[name] for name in self._counts]
        # Last year's kill is a stock, where its change is limited.
        self._remembered = [j for s in stocks[draws.stocks.shape[1] :] for j, c in enumerate(counted) if c is s.next]
        living = [stock.bounds[0] is not None for stock in stocks]
        self._floor = np.where(living, WIPED_OUT * np.abs(self.left(0 * start)[1]).mean(axis=0), -np.inf)
        self._known: dict[bytes, Outcome] = {}
        left = np.maximum(self.left(start)[1], self._floor)
        self.plans = self._plans(1, left)
        for row in {0, len(draws) - 1, *np.flatnonzero(np.isnan(self.outcome(start).plans.value))[:2].tolist()}:
            if self.plans.search(left[row], row):
                self._known.clear()
        self.notices: list[Notice] = [*search_notices(self.plans.study, self.plans.branches[0].plan.search)]

    def _parameters(self, year: int) -> Array:
        """The draws' own, and then those that the limits on change bring."""
        own, count = self.draws.parameters, max(self.problem.last_change - year, 0) + 1
        shared = np.array([[list(self.problem.parameters_in(year + t).values()) for t in range(count)]] * len(own))
        shared[:, :, : own.shape[2]] = own.take(range(year, year + count), axis=1, mode="clip")
        return shared

    def _plans(self, year: int, stocks: Array) -> NearbyPlans:
        study = Study(from_year(self.problem, year, np.median(stocks, axis=0)), self.settings)
        if study.totals:
            raise InputError(f"advise cannot value a model that conserves {study.totals[0].text}. Use fit and plan.")
        try:
            with explained(study, 1):
                return NearbyPlans(study, self._parameters(year))
        except SolveError as error:
            words = "The herd of {year} has no best plan at the posterior's median. Here year 0 is {year}. {cause}"
            raise type(error)(words, year=self.season.request.year + year, cause=error.notice) from error

    def left(self, quota: Array, repeats: int = 1) -> tuple[Array, Array]:
        """The gain and the stocks after a `quota`. With `repeats`, it has a row for each draw that many times over."""
        rows = np.tile(self.rows, repeats)
        hunt = self.season.hunt(self.draws[rows], self._most[rows], quota)
        return hunt.gain, np.hstack([hunt.after, hunt.kill[:, self._remembered]])

    def outcome(self, quota: Array) -> Outcome:
        """A herd that is wiped out is valued as a trace of one, whose prices are finite."""
        if (key := quota.tobytes()) not in self._known:
            gain, left = self.left(quota)
            self._known[key] = Outcome(gain, left, self.plans.solve(np.maximum(left, self._floor), self.rows))
        return self._known[key]

    def values(self, quota: Array) -> Array:
        """By draw, this year's gain and the discounted value of the herd that is left. NaN where that has no plan."""
        found = self.outcome(quota)
        return np.asarray(found.gain + self.rho * found.plans.value)

    def forecast(self, quota: Array, progress: Callable[[int, int], object]) -> Forecast:
        """The `quota`, and then each year's best hunt in each draw, which meets its own process errors."""
        draws, years, plans = self.draws, self.season.request.years, self.plans
        hunt, spec = self.season.hunt(draws, self._most, quota), draws.problem.spec
        names, transition = (
            [*spec.stocks, *spec.controls, *spec.quantities],
            Transition(self.problem, all_controls=True),
        )
        own, counted = ([transition.names.index(name) for name in each] for each in (names, self._counts))
        values, kill = [self.season.values(draws, hunt)], [hunt.kill]
        stocks, unplanned = draws.disturbed(self.left(quota)[1], 0), np.zeros(len(draws), dtype=bool)
        for t in range(1, years + 1):
            progress(t - 1, years)
            idle = (stocks, transition.idle(t), self._parameters(t)[:, 0])
            every, after = transition.values(*idle), transition.step(*idle).after
            if t < years:
                floored = np.maximum(stocks, self._floor)
                plans = self._plans(t, floored) if 1 < t <= self.problem.last_change else plans
                found = plans.solve(floored, self.rows)
                unplanned |= (none := np.isnan(found.value))
                every[~none], after[~none] = found.values[~none], found.after[~none]
                kill.append(every[:, counted])
                stocks = draws.disturbed(after, t)
            values.append(every[:, own])
        by_name = dict(zip(names, np.transpose(values), strict=True))
        for name in names:
            if controls_in(spec, spec.symbols[name]):
                by_name[name][:, -1] = np.nan
        return Forecast(by_name, dict(zip(self.season.categories, np.transpose(kill), strict=True)), unplanned.mean())


def _with_categories(problem: Problem, season: Season, changes: Mapping[str, ChangeLimit]) -> tuple[Problem, list[str]]:
    """The problem with a quantity for each category and with the limits on its change, and those quantities' names."""
    spec, names = problem.spec, {}
    for i, (category, expr) in enumerate(season.categories.items(), 1):
        name = names[category] = unused(spec, category if category.isascii() and category.isalpha() else f"quota_{i}")
        quantity = Quantity(name=name, symbol=quantity_symbol(name, expr), doc=category)
        spec = replace(spec, quantities={**spec.quantities, name: quantity})
    closed = [category for category, change in changes.items() if change.closed]
    controls = {c: names[each] for each in closed for c in controls_in(spec, season.categories[each])}
    limits = {names[category]: change for category, change in changes.items()}
    return with_changes(pose(spec, problem.regime.name), limits, controls, 1), list(names.values())
