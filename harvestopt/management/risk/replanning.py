"""The certainty-equivalent policy: each year, the first year of the optimum without shocks, from the observed stocks.

With one stock, plans are solved only at fixed levels, and a cubic stands in between them wherever the rule is smooth.
"""

from dataclasses import dataclass, field

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.errors import SolveError
from harvestopt.feedback.policy.certain.exact import ExactRule, exact_rule, searched, start_of_best_path
from harvestopt.management.risk.operating_model import ManagementProcedure
from harvestopt.model.problem import from_year
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.long_run import best_first_stage
from harvestopt.paths.optimization.nearby import polished
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import values_of
from harvestopt.paths.optimization.terminal import Plan

MAX_PLANS = 200_000
"""The most draws times years, for several stocks."""
_BATCH = 64
"""The most plans that are solved together."""
_PER_DOUBLING = 24
"""With one stock, exact plans are made at so many levels in each doubling of it."""
_SMOOTH = 2e-4
"""Between them a cubic stands in, where the third difference is below this share of a control's largest value."""


@dataclass(eq=False)
class Replanning(ManagementProcedure):
    """The policy that plans anew each year. Where there is no plan it has no answer, which closes the season."""

    settings: Settings
    _planners: dict[int, "_Planner"] = field(default_factory=dict)
    """The planner of each year. One serves all the years after the problem's last change."""

    warning = "no_plan", "Under {policy}, no plan obeys the rules in {years} of the years. The season is then closed."
    is_slow = True

    def __call__(self, year: int, observed: Array) -> Array:
        problem = self.system.transition.problem
        year = min(year, problem.last_change)
        if year not in self._planners:
            # Only the last year's planner serves again.
            self._planners = {t: each for t, each in self._planners.items() if t == problem.last_change}
            self._planners[year] = _Planner(Study(from_year(problem, year, observed[0]), self.settings))
        planner = self._planners[year]
        distinct, places = np.unique(observed, axis=0, return_inverse=True)
        solve = planner.exact
        if observed.shape[1] == 1 and len(distinct) > 4:
            solve = planner.interpolated
        return self.system.orders(observed, solve(distinct)[places.ravel()], year)


class _Planner:
    """The free controls of the first year of a `study`, from any rows of stocks. They are NaN with no plan."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.transition = study.transition
        try:
            self.stage: Plan | None = best_first_stage(study)
        except SolveError:
            self.stage = None
        self._feasible = FeasibleSet(study.transition, study.sizes)
        self._rule: ExactRule | None = None
        self._latest = np.empty((0, 0)), np.empty((0, 0))
        """The stocks that `exact` was last given, and its answer."""
        self._levels: dict[int, Array] = {}
        """With one stock: the controls at each of the fixed levels that has been solved."""

    def exact(self, stocks: Array) -> Array:
        """Solve a plan for each row of `stocks`."""
        known, controls = self._latest
        # With nothing random, the stocks come to rest long before the years that count have ended.
        if known.shape == stocks.shape and np.allclose(known, stocks, rtol=1e-10, atol=0):
            return controls
        controls = np.full((len(stocks), self.transition.k), np.nan)
        self._latest = stocks, controls
        empty = self.study.are_empty(stocks, self.study.sizes.stocks)
        living = np.flatnonzero(~empty)
        for first in range(0, len(living), _BATCH):
            rows = living[first : first + _BATCH]
            for i, plan in zip(rows, self._plans(stocks[rows], stocks), strict=True):
                if plan := plan or self._searched(stocks[i]):
                    values = values_of(plan.optimum, 1)
                    controls[i] = [values[name][0] for name in self.transition.controls]
        if empty.any():
            controls[empty] = self._without_herd(stocks[empty])
        return controls

    def _without_herd(self, stocks: Array) -> Array:
        """The prices of empty stocks may have no end, so they get no plan: the grid's rule serves, or no harvest."""
        if self._rule:
            move = self._rule.grid.move(stocks)
        else:
            move = self._feasible.move(stocks, np.tile(self.transition.idle(0), (len(stocks), 1)), 0)
        return np.where(move.violation[:, None] > 0, np.nan, move.controls)

    def _plans(self, stocks: Array, every: Array) -> list[Plan | None]:
        """Up to two stocks get the grid's global search. More start from the best plan of the initial stocks."""
        study = self.study
        if not self.stage:
            return [None] * len(stocks)
        if study.transition.n <= FINE and not study.problem.regime.given:
            if not (self._rule and self._rule.grid.box.covers(stocks).all()):
                larger = (1.5 * every).clip(*self.transition.stock_bounds(0))
                self._rule = exact_rule(study, np.vstack([every, larger]))
            return self._rule.plans(stocks)
        if not self.stage.optimum.confirmed:
            return [None] * len(stocks)
        return polished(study, stocks, [start_of_best_path(study)] * len(stocks))

    def _searched(self, stocks: Array) -> Plan | None:
        """The plan from the whole search of `path`, unless not even the first year can obey the constraints."""
        if self._rule and self._rule.grid.move(stocks[None]).violation[0] > 0:
            return None
        return searched(self.study, stocks)

    @np.errstate(all="ignore")
    def interpolated(self, stocks: Array) -> Array:
        """For one stock: the cubic through the four nearest fixed levels where the rule is smooth, or else `exact`."""
        low, high = self.transition.stock_bounds(0)
        places = _PER_DOUBLING * np.log2(stocks)
        nodes = np.floor(np.nan_to_num(places, posinf=0, neginf=0)).astype(int) + np.arange(-1, 3)
        levels = 2.0 ** (nodes / _PER_DOUBLING)
        rows = np.flatnonzero(((stocks > 0) & (levels >= low) & (levels <= high)).all(axis=1))
        if new := sorted(set(nodes[rows].flat) - self._levels.keys()):
            self._levels |= zip(new, self.exact(2.0 ** (np.array(new)[:, None] / _PER_DOUBLING)), strict=True)
        controls = np.full((len(stocks), self.transition.k), np.nan)
        if len(rows):
            # This is Gauss's forward formula, in which t runs from 0 at the node b to 1 at the node c.
            a, b, c, d = np.array([[self._levels[node] for node in column] for column in nodes[rows].T.tolist()])
            t = places[rows] % 1
            second = c - 2 * b + a
            third = d - 3 * c + 3 * b - a
            cubic = b + t * (c - b + (t - 1) * (second / 2 + (t + 1) * third / 6))
            smooth = (np.abs(third) <= _SMOOTH * np.nan_to_num(np.abs(d)).max(axis=0)).all(axis=1)
            if smooth.any():
                # The cubic misses a constraint that binds by a trace, which would count as breaking it.
                controls[rows[smooth]] = self._feasible.move(stocks[rows[smooth]], cubic[smooth], 0).controls
        rest = np.isnan(controls).any(axis=1)
        controls[rest] = self.exact(stocks[rest])
        return controls
