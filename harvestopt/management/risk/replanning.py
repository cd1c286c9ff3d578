"""Each year, the first year of the optimum without shocks, from the stocks as they are observed."""

from dataclasses import dataclass, replace

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.errors import SolveError
from harvestopt.feedback.policy.certain.exact import ExactRule, exact_rule, first_horizon
from harvestopt.management.risk.control_rule import Intent
from harvestopt.model.problem import from_year
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.long_run import best_first_stage
from harvestopt.paths.optimization.nearby import polished
from harvestopt.paths.optimization.solve import best_plan
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import values_of
from harvestopt.paths.optimization.terminal import Plan, extended

MAX_PLANS = 200_000
"""Draws times years, for several stocks."""
_BATCH = 64
_PER_DOUBLING = 24
"""With one stock, exact plans are made at so many levels in each doubling of it."""
_SMOOTH = 2e-4
"""Between them a cubic stands in, where the third difference is below this share of a control's largest value."""


@dataclass(frozen=True, eq=False)
class Replanning:
    """The policy, as plain data."""

    name: str
    settings: Settings


class Replanner:
    """From a year and the stocks as they are observed, to an `Intent`. With no plan, it is a closed season.

    Parameters
    ----------
    problem : Problem
        Its parameters' values are taken as certain.
    settings : Settings
        For IPOPT.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self._planners: dict[int, _Planner] = {}

    def __call__(self, year: int, observed: Array) -> Intent:
        year = min(year, self.problem.last_change)
        if year not in self._planners:
            # Only the last year's planner serves again.
            self._planners = {t: each for t, each in self._planners.items() if t == self.problem.last_change}
            self._planners[year] = _Planner(Study(from_year(self.problem, year, observed[0]), self.settings))
        planner = self._planners[year]
        distinct, places = np.unique(observed, axis=0, return_inverse=True)
        controls = (
            planner.interpolated(distinct) if observed.shape[1] == 1 and len(distinct) > 4 else planner.exact(distinct)
        )
        failed = np.asarray(np.isnan(controls).any(axis=1))
        if failed.any():
            transition = planner.study.transition
            controls[failed] = transition.every_control(distinct[failed], transition.idle(0), 0)
        return Intent(controls[places.ravel()], {}, failed[places.ravel()])


class _Planner:
    """The first year's controls from any rows of stocks. They are NaN where there is no plan."""

    def __init__(self, study: Study) -> None:
        self.study, self.controls = study, list(study.problem.spec.controls)
        try:
            self.stage: Plan | None = best_first_stage(study)
        except SolveError:
            self.stage = None
        self._feasible = FeasibleSet(study.transition, study.sizes)
        self._rule: ExactRule | None = None
        self._levels: dict[int, Array] = {}

    def exact(self, stocks: Array) -> Array:
        controls = np.full((len(stocks), len(self.controls)), np.nan)
        gone = self.study.are_empty(stocks, self.study.sizes.stocks)
        living = np.flatnonzero(~gone)
        for first in range(0, len(living), _BATCH):
            rows = living[first : first + _BATCH]
            for i, plan in zip(rows, self._plans(stocks[rows], stocks), strict=True):
                if plan := plan or self._searched(stocks[i]):
                    values = values_of(plan.optimum, 1)
                    controls[i] = [values[name][0] for name in self.controls]
        if gone.any():
            controls[gone] = self._gone(stocks[gone])
        return controls

    def _gone(self, stocks: Array) -> Array:
        """For stocks that are gone, whose prices may have no end: the grid's rule, or else no harvest."""
        transition = self.study.transition
        idle = np.tile(transition.idle(0), (len(stocks), 1))
        move = self._rule.grid.move(stocks) if self._rule else self._feasible.move(stocks, idle, 0)
        controls = transition.every_control(stocks, move.controls, 0)
        return np.where(move.violation[:, None] > 0, np.nan, controls)

    def _plans(self, stocks: Array, every: Array) -> list[Plan | None]:
        """Up to two stocks get the grid's global search. More start from the best plan of the initial stocks."""
        study, stage = self.study, self.stage
        if not stage:
            return [None] * len(stocks)
        if study.transition.n <= FINE and not study.problem.regime.given:
            if not (self._rule and self._rule.grid.box.covers(stocks).all()):
                self._rule = exact_rule(
                    study, np.vstack([every, (1.5 * every).clip(*study.transition.stock_bounds(0))])
                )
            return self._rule.plans(stocks)
        years = first_horizon(study)
        start = extended(stage.optimum.trajectory, min(stage.years, years) * 2 // 3, years, stage.terminal)
        return polished(study, stocks, [(start, stage.terminal)] * len(stocks))

    def _searched(self, stocks: Array) -> Plan | None:
        """By the whole search of `path`, unless not even the first year can obey the constraints."""
        problem = self.study.problem
        if self._rule and self._rule.grid.move(stocks[None]).violation[0] > 0:
            return None
        try:
            return best_plan(
                self.study.of(replace(problem, initial=dict(zip(problem.initial, stocks.tolist(), strict=True)))),
                1,
                "infinite",
            )
        except SolveError:
            return None

    @np.errstate(all="ignore")
    def interpolated(self, stocks: Array) -> Array:
        """For one stock: between exact plans at fixed levels, wherever the rule is smooth."""
        transition, controls = self.study.transition, np.full((len(stocks), len(self.controls)), np.nan)
        places, ceiling = _PER_DOUBLING * np.log2(stocks[:, 0]), transition.stock_bounds(0)[1][0]
        floor = max(transition.stock_bounds(0)[0][0], 0)
        cells = np.floor(np.nan_to_num(places, posinf=0, neginf=0)).astype(int)[:, None] + np.arange(-1, 3)
        levels = 2.0 ** (cells / _PER_DOUBLING)
        rows = np.flatnonzero((stocks[:, 0] > 0) & (levels[:, 0] >= floor) & (levels[:, -1] <= ceiling))
        if new := sorted(set(cells[rows].ravel().tolist()) - self._levels.keys()):
            self._levels |= zip(new, self.exact(2.0 ** (np.array(new)[:, None] / _PER_DOUBLING)), strict=True)
        if len(rows):
            a, b, c, d = np.array([[self._levels[cell] for cell in column] for column in cells[rows].T.tolist()])
            t = (places[rows] - cells[rows, 1])[:, None]
            second, third = c - 2 * b + a, d - 3 * c + 3 * b - a
            smooth = (np.abs(third) <= _SMOOTH * np.nan_to_num(np.abs(d)).max(axis=0)).all(axis=1)
            controls[rows[smooth]] = (b + t * (c - b + (t - 1) * (second / 2 + (t + 1) * third / 6)))[smooth]
        rest = np.isnan(controls).any(axis=1)
        if not rest.all():
            # The cubic misses a constraint that binds by a trace, which would count as breaking it.
            chosen = controls[~rest][:, [self.controls.index(name) for name in transition.controls]]
            chosen = self._feasible.move(stocks[~rest], chosen, 0).controls
            controls[~rest] = transition.every_control(stocks[~rest], chosen, 0)
        controls[rest] = self.exact(stocks[rest])
        return controls
