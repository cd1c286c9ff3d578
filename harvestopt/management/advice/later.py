"""The years after the quota's: what the herd that is left is worth in each draw, and the forecast."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.trajectory import Move
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, SolveError
from harvestopt.management.advice.draws import living
from harvestopt.management.advice.season import Herds, Season
from harvestopt.management.quotas.changes import ChangeLimit, with_changes
from harvestopt.management.quotas.controls import positions
from harvestopt.management.quotas.counts import with_quantity
from harvestopt.management.quotas.system import QuotaSystem
from harvestopt.model.checks import controls_in, unused
from harvestopt.model.problem import from_year, pose
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.nearby import FirstYears, NearbyPlans
from harvestopt.paths.optimization.solve import search_notices
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import WIPED_OUT


@dataclass(frozen=True, eq=False)
class Forecast:
    """The herd and the hunt in each planned draw. Each array is by draw and year, from the quota's year on."""

    values: Mapping[str, Array]
    """Each stock, control and quantity. In the year after the last hunt, what depends on a control is NaN."""
    kill: Mapping[str, Array]
    """The number taken in each category."""
    unplanned: float
    """The share of the draws that had no plan in some year, and then no hunt."""


@dataclass(frozen=True, eq=False)
class Aftermath:
    """What follows one quota in each planned draw."""

    gain: Array
    """The gain of the quota's year."""
    left: Array
    """The stocks that are left, with which the later years start."""
    plans: FirstYears
    """The best plans from those stocks."""


class LaterYears:
    """Each draw's own best plan, from the year after the quota's. It is also the system in which the forecast runs.

    Parameters
    ----------
    season : Season
        The quota's year.
    herds : Herds
        The draws that get a plan, from the smallest herd to the largest.
    changes : dict
        By category, the most that it may change in a year.
    start : array
        A quota near the best, after which the plans are searched globally.
    settings : Settings
        The options of IPOPT.
    """

    def __init__(
        self, season: Season, herds: Herds, changes: Mapping[str, ChangeLimit], start: Array, settings: Settings
    ) -> None:
        self.season = season
        self.herds = herds
        self.settings = settings
        self.problem, self._counts = _with_categories(herds.problem, season, changes)
        self._system = QuotaSystem(Transition(self.problem, all_controls=True), {}, ())
        self._rows = np.arange(len(herds))
        self._aftermaths: dict[bytes, Aftermath] = {}
        self._remembered = positions([name for name in changes if not changes[name].held], list(season.categories))
        """The categories whose last kill is a stock of the problem, since their change is limited."""

        # The draws' own parameters come first. The limits on change may have added one that all draws share.
        years = range(self.problem.last_change + 1)
        self._parameters = np.tile([self._system.transition.parameters(t) for t in years], (len(herds), 1, 1))
        self._parameters[:, :, : len(herds.problem.values)] = herds.parameters.take(years, axis=1, mode="clip")

        unhunted = np.abs(self.hunted(0 * start)[1]).mean(axis=0)
        self._floor = np.where(living(self.problem), WIPED_OUT * unhunted, -np.inf)
        """A herd that is wiped out is planned for as this trace of one, whose prices are finite."""
        left = np.maximum(self.hunted(start)[1], self._floor)
        self._plans = self._plans_from(1, left)
        # The smallest and the largest herd get a global search too, and so do two that have no plan.
        for row in {0, len(herds) - 1, *np.flatnonzero(np.isnan(self.values(start)))[:2].tolist()}:
            if self._plans.search(left[row], row):
                self._aftermaths.clear()
        self.notices = list(search_notices(self._plans.study, self._plans.branches[0].plan.search))

    def _parameters_from(self, year: int) -> Array:
        """The parameters by draw, year and name, from a `year` on."""
        return self._parameters[:, min(year, self.problem.last_change) :]

    def _plans_from(self, year: int, stocks: Array) -> NearbyPlans:
        study = Study(from_year(self.problem, year, np.median(stocks, axis=0)), self.settings)
        if study.totals:
            raise InputError(f"advise cannot value a model that conserves {study.totals[0].text}. Use fit and plan.")
        try:
            with explained(study, 1):
                return NearbyPlans(study, self._parameters_from(year))
        except SolveError as error:
            words = "The herd of {year} has no best plan at the posterior's median. Here year 0 is {year}. {cause}"
            raise type(error)(words, year=self.season.request.year + year, cause=error.notice) from error

    def hunted(self, quotas: Array) -> tuple[Array, Array]:
        """The gain and the stocks that are left after a quota, by draw. Rows of `quotas` give them by quota first."""
        shape = (*quotas.shape[:-1], len(self.herds))
        quotas = np.atleast_2d(quotas)
        hunt = self.season.hunt(self.herds[np.tile(self._rows, len(quotas))], quotas.repeat(len(self.herds), axis=0))
        return hunt.gain.reshape(shape), np.hstack([hunt.after, hunt.kill[:, self._remembered]]).reshape(*shape, -1)

    def aftermath(self, quota: Array) -> Aftermath:
        """Plan the later years after a `quota`, or recall that."""
        key = quota.tobytes()
        if key not in self._aftermaths:
            gain, left = self.hunted(quota)
            self._aftermaths[key] = Aftermath(gain, left, self._plans.solve(np.maximum(left, self._floor), self._rows))
        return self._aftermaths[key]

    def values(self, quota: Array) -> Array:
        """By draw, the gain of a `quota` and the discounted value of the herd that is left. NaN if that has no plan."""
        aftermath = self.aftermath(quota)
        return aftermath.gain + self.problem.rho * aftermath.plans.value

    def move(self, stocks: Array, controls: Array, year: int) -> Move:
        """Run one `year` in each draw, with its own parameters and process errors."""
        move = self._system.carry_out(stocks, controls, year, self._parameters_from(year)[:, 0])
        return move._replace(after=self.herds.disturbed(move.after, year))

    def forecast(self, quota: Array, progress: Callable[[int, int], object]) -> Forecast:
        """Simulate a `quota`, and then each year's best hunt in each draw. `progress` is told the years done."""
        transition = self._system.transition
        years = self.season.request.years
        plans = self._plans
        unplanned = np.zeros(len(self.herds), dtype=bool)

        def policy(year: int, stocks: Array) -> Array:
            nonlocal plans
            progress(year, years)
            if year == 0:
                return self.season.every_control(self.herds, quota)
            stocks = np.maximum(stocks, self._floor)
            if 1 < year <= self.problem.last_change:
                plans = self._plans_from(year, stocks)
            first_years = plans.solve(stocks, self._rows)
            controls = first_years.values[:, transition.n : transition.n + transition.k]
            failed = np.isnan(first_years.value)
            controls[failed] = transition.idle(year)
            unplanned[failed] = True
            return controls

        run = simulate(self, policy, np.pad(self.herds.stocks, [(0, 0), (0, len(self._remembered))]), years)
        controls = [*run.controls, transition.idle(years)]
        by_year = [
            transition.values(run.stocks[t], controls[t], self._parameters_from(t)[:, 0]) for t in range(years + 1)
        ]
        values = dict(zip(transition.names, np.transpose(by_year), strict=True))
        kill = {category: values[name][:, :-1] for category, name in self._counts.items()}
        spec = self.herds.problem.spec
        values = {name: series for name, series in values.items() if name in spec.symbols}
        for name, series in values.items():
            if controls_in(spec, spec.symbols[name]):
                series[:, -1] = np.nan
        return Forecast(values, kill, unplanned.mean())


def _with_categories(
    problem: Problem, season: Season, changes: Mapping[str, ChangeLimit]
) -> tuple[Problem, dict[str, str]]:
    """The problem with a quantity for each category and with the limits on its change, and those quantities' names."""
    spec = problem.spec
    names = {}
    for i, (category, expr) in enumerate(season.categories.items(), 1):
        names[category] = unused(spec, category if category.isascii() and category.isalpha() else f"quota_{i}")
        spec = with_quantity(spec, names[category], expr, category)
    closed = {
        control: names[category]
        for category, change in changes.items()
        if change.closed
        for control in controls_in(spec, season.categories[category])
    }
    limits = {names[category]: change for category, change in changes.items()}
    return with_changes(pose(spec, problem.regime.name), limits, closed, 1), names
