"""The years after the quota's: what the herd that is left is worth in each draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.errors import InputError, SolveError
from harvestopt.fitting.year import SymbolicYear
from harvestopt.management.advice.goals import Goal
from harvestopt.management.advice.limits import Limits
from harvestopt.management.advice.season import Herds, Season
from harvestopt.management.quotas.changes import ChangeLimit, with_changes
from harvestopt.management.quotas.controls import positions
from harvestopt.management.quotas.counts import with_quantity
from harvestopt.model import settings
from harvestopt.model.checks import controls_in, unused
from harvestopt.model.problem import from_year, pose
from harvestopt.model.records import Problem, Spec
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.nearby import FirstYears, NearbyPlans
from harvestopt.paths.optimization.solve import search_notices
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import WIPED_OUT

PLANNED = 200
"""So many draws get a plan for the later years."""
_WIDTH = 8
"""A model with more stocks and controls than this gets fewer, down to a quarter."""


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
    """The best plan of each of some draws, from the year after the quota's. Shocks and process errors are left out.

    Parameters
    ----------
    limits : Limits
        The quota's year, with all draws.
    targets : sequence of Goal
        The targets that the plans must keep.
    changes : dict
        By category, the most that it may change in a year.
    start : array
        A quota near the best, after which the plans are searched globally.
    options : Settings
        The options of IPOPT.
    """

    def __init__(
        self,
        limits: Limits,
        targets: Sequence[Goal],
        changes: Mapping[str, ChangeLimit],
        start: Array,
        options: Settings,
    ) -> None:
        self.season = season = limits.season
        request = season.request
        spec = request.spec
        width = len(spec.stocks) + len(spec.controls) + len(changes)
        self.herds = herds = limits.herds[
            limits.herds.stratified(np.clip(PLANNED * _WIDTH // width, PLANNED // 4, PLANNED))
        ].calm
        """The draws that get a plan, from the smallest herd to the largest."""
        median = limits.herds.median
        spec = settings.with_parameters(
            spec, dict(zip(request.mapping.estimated, median.estimates[0].tolist(), strict=True))
        )
        spec = settings.with_initial(spec, dict(zip(spec.stocks, median.stocks[0].tolist(), strict=True)))
        self.middle = pose(spec, request.valued_by)
        """The regime at the posterior's median."""
        spec, slacks = _with_targets(spec, targets, season, herds)
        self.problem, self._counts = _with_categories(pose(spec, request.valued_by), season, changes)
        self._gain = season.year.function([self.middle.regime.maximize])
        self._rows = np.arange(len(herds))
        self._aftermaths: dict[bytes, Aftermath] = {}
        self._remembered = positions([name for name in changes if not changes[name].held], list(season.categories))
        """The categories whose last kill is a stock of the problem, since their change is limited."""

        living = np.pad(season.living, (0, len(self._remembered)))
        self._floor = np.where(living, WIPED_OUT * np.abs(self.hunted(0 * start)[1]).mean(axis=0), -np.inf)
        """A herd that is wiped out is planned for as this trace of one, whose prices are finite."""
        left = np.maximum(self.hunted(start)[1], self._floor)
        self._plans = self._nearby(left, self._parameters(slacks)[:, min(1, self.problem.last_change) :], options)
        # The smallest and the largest herd get a global search too, and so do two that have no plan.
        for row in {0, len(herds) - 1, *np.flatnonzero(np.isnan(self.values(start)))[:2].tolist()}:
            if self._plans.search(left[row], row):
                self._aftermaths.clear()
        self.notices = list(search_notices(self._plans.study, self._plans.branches[0].plan.search))

    def _parameters(self, slacks: Mapping[str, Array]) -> Array:
        """Every parameter by draw, year and name. Formulas follow each draw's estimates, and `slacks` are by year."""
        problem = self.problem
        herds = self.herds
        year = SymbolicYear(problem, {}, self.season.request.mapping.estimated)
        resolve = year.function(year.symbols(*problem.values))
        years = range(problem.last_change + 1)
        parameters = np.stack([call(resolve, 0, 0, herds.estimates, year.given_in(t))[0] for t in years], axis=1)
        for name, by_year in slacks.items():
            parameters[:, :, list(problem.values).index(name)] = by_year.take(years, axis=1, mode="clip")
        return parameters

    def _nearby(self, stocks: Array, parameters: Array, options: Settings) -> NearbyPlans:
        request = self.season.request
        study = Study(from_year(self.problem, 1, np.median(stocks, axis=0)), options)
        if study.totals:
            raise InputError(f"advise cannot value a model that conserves {study.totals[0].text}. Give it a goal.")
        try:
            with explained(study, 1):
                return NearbyPlans(study, parameters, request.years)
        except SolveError as error:
            words = "The herd of {year} has no best plan at the posterior's median. Here year 0 is {year}. {cause}"
            raise type(error)(words, year=request.year + 1, cause=error.notice) from error

    def hunted(self, quotas: Array) -> tuple[Array, Array]:
        """The gain and the stocks that are left after a quota, by draw. Rows of `quotas` give them by quota first."""
        shape = (*quotas.shape[:-1], len(self.herds))
        quotas = np.atleast_2d(quotas)
        herds = self.herds[np.tile(self._rows, len(quotas))]
        hunt = self.season.hunt(herds, quotas.repeat(len(self.herds), axis=0))
        (gain,) = self.season.during(self._gain, herds, hunt)
        return gain.reshape(shape), np.hstack([hunt.after, hunt.kill[:, self._remembered]]).reshape(*shape, -1)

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

    def planned(self, quota: Array) -> tuple[Array, Array]:
        """The stocks and the kills of the plans after a `quota`, by draw and by year from the next."""
        values = self.aftermath(quota).plans.values
        names = self._plans.study.transition.names
        return values[..., : self.herds.stocks.shape[1]], values[..., positions(self._counts.values(), names)]


def _with_targets(spec: Spec, targets: Sequence[Goal], season: Season, herds: Herds) -> tuple[Spec, dict[str, Array]]:
    """The model with a rule for each of some `targets`, and the slack of those that name no years, by draw and year.

    That slack is a parameter, which falls evenly from what each of the `herds` lacks now.
    """
    slacks = {}
    years = season.request.years
    for target in targets:
        rule = target.rule
        assert rule
        if rule.years == "end":
            rule = replace(rule, years=(years, years))
        elif not target.is_dated:
            name = unused(spec, f"slack_{rule.name}")
            controls = herds.last_controls[:, positions(season.year.free, list(spec.controls))]
            gap = season.year.function([rule.left - rule.right])
            (now,) = call(gap, herds.stocks, controls, herds.estimates, season.year.given_in(0))
            now = now.clip(0 if rule.sense == "<=" else None, 0 if rule.sense == ">=" else np.inf)
            # A target on the hunt starts from last year's.
            done = np.arange(years + 1) + target.within - years
            slacks[name] = np.nan_to_num(now) * (1 - done / target.within)
            spec = settings.with_constants(spec, {name: tuple(np.median(slacks[name], axis=0).tolist())})
            rule = replace(rule, right=rule.right + spec.symbols[name], years=(2 - target.within + years, None))
        spec = settings.with_made_rule(spec, rule)
    return spec, slacks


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
