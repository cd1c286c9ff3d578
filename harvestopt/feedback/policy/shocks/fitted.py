"""The rule under chance for many stocks, from a value function that is fitted year by year."""

from dataclasses import replace

import numpy as np

from harvestopt.bellman.regression import Regression
from harvestopt.dynamics.feasible import feasible_set
from harvestopt.dynamics.futures import Futures
from harvestopt.errors import InputError
from harvestopt.feedback.policy.rule import Answers
from harvestopt.feedback.policy.shocks.bound import AIM, Bound
from harvestopt.feedback.policy.shocks.first_path import priced_path
from harvestopt.feedback.policy.shocks.refinement import fitted_solution
from harvestopt.feedback.policy.shocks.rule import GreedyRule, unreliable
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.study import Study
from harvestopt.progress import step

_MOST_FAR = 25
"""The most rows of one call that lie beyond the samples. Each needs a rule of its own."""


class FittedRule(GreedyRule):
    """The rule of a fitted value function. Its value at the initial stocks is the one that its appraisal gives.

    `study` is that of the problem without shocks, if the caller has one.
    """

    bound: Bound

    def __init__(self, futures: Futures, settings: Settings, study: Study | None = None) -> None:
        feasible = futures.feasible
        found = fitted_solution(futures, priced_path(feasible.problem, study, settings), settings)
        super().__init__(replace(futures, feasible=found.function.feasible), settings)
        if not found.bound:
            raise unreliable(self, "No value function was found that fits the stocks that its own rule leads to.")
        self.function = found.function
        self.appraisal = found.appraisal
        self.bound = found.bound
        own = self.function.mean_gain
        if feasible.problem.delta:
            own = float(self.function.decide(feasible.transition.initial[None]).value[0])
        self.offset = self.appraisal.value - own
        self.change = 2 * self.appraisal.standard_error / self.appraisal.size
        self.tolerance = AIM
        if not np.isfinite(self.bound.gap):
            raise unreliable(self, "Its loss could not be bounded, since the path of some future has no optimum.")

    def _distances(self, stocks: Array, year: int) -> Array:
        """By year and row of `stocks`, its distance from that year's sample, which is 1 at the sample's edge.

        It is infinite for the years that cannot stand in for the `year` asked for, since their parameters differ.
        """
        same = min(year, self.feasible.transition.last_change)
        found = np.full((len(self.function.by_year), len(stocks)), np.inf)
        for t, fitted in enumerate(self.function.by_year):
            if min(t, self.feasible.transition.last_change) == same:
                assert isinstance(fitted.approximation, Regression)
                found[t] = fitted.approximation.distances(stocks)
        return found

    def covers(self, stocks: Array, year: int = 0) -> Mask:
        return self._distances(stocks, year).min(axis=0) <= 1

    def first_year(self, stocks: Array, *, priced: bool = True, year: int = 0) -> Answers:
        """A row that lies beyond the sample of its `year` is answered as in the year whose sample is nearest."""
        distances = self._distances(stocks, year)
        own = min(year, len(distances) - 1)
        years: Indices = np.where(distances[own] <= 1, own, distances.argmin(axis=0))
        answers = Answers.blank(len(stocks))
        for t in np.unique(years).tolist():
            answers.put(years == t, super().first_year(stocks[years == t], year=t))
        return answers

    def beyond(self, stocks: Array, *, priced: bool = True) -> Answers:
        """Each row of `stocks` gets the rule that starts from it."""
        if len(stocks) > _MOST_FAR:
            raise InputError(
                f"{len(stocks):,} of the stocks asked for lie far from those that the rule visits. Each needs a rule "
                f"of its own, and the limit is {_MOST_FAR}. Ask for fewer, or for stocks nearer to the usual ones."
            )
        answers = Answers.blank(len(stocks))
        for i, row in enumerate(stocks):
            with step(f"the rule from point {i + 1} of {len(stocks)}"):
                feasible = feasible_set(self.feasible.problem.starting_at(row))
                rule = FittedRule(Futures(feasible, stocks[:0], self.futures.seed), self.settings)
                answers.put([i], rule.first_year(row[None]))
                answers.notices += rule.bound.notices()
        return answers

    def _on(self, futures: Futures) -> "FittedRule":
        return FittedRule(replace(futures, feasible=feasible_set(self.feasible.problem)), self.settings)
