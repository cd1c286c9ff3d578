"""The rule under chance for many stocks, from a value function that is fitted year by year, and its trial."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from harvestopt.analysis.checks.findings import Finding
from harvestopt.bellman.approximation import TRUSTED
from harvestopt.bellman.regression import Regression
from harvestopt.dynamics.feasible import feasible_set
from harvestopt.dynamics.futures import RARE, Futures, broken_share
from harvestopt.errors import InputError
from harvestopt.feedback.policy.rule import ROUGHEST, Answers
from harvestopt.feedback.policy.shocks.appraisal import appraised_runs
from harvestopt.feedback.policy.shocks.bound import AIM, Bound
from harvestopt.feedback.policy.shocks.first_path import priced_path
from harvestopt.feedback.policy.shocks.notices import inaccuracies
from harvestopt.feedback.policy.shocks.refinement import fitted_solution
from harvestopt.feedback.policy.shocks.rivals import constant_shares, replanning, taking
from harvestopt.feedback.policy.shocks.rule import GreedyRule, SplineRule, unreliable
from harvestopt.feedback.policy.shocks.trial import SplineTrial, Trial
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.study import Study
from harvestopt.progress import step

_MOST_FAR = 25
"""The most rows of one call that lie beyond the samples. Each needs a rule of its own."""
_LOOSEST = 0.25
"""A rule that may lose a larger share of its value is refused."""
_REPLANNED = 8
"""The number of futures on which a plan is made anew each year."""


class FittedRule(GreedyRule):
    """The rule of a fitted value function. Its value at the initial stocks is the one that its appraisal gives.

    `study` is that of the problem without shocks, if the caller has one.
    """

    bound: Bound

    def __init__(self, futures: Futures, settings: Settings, study: Study | None = None) -> None:
        feasible = futures.feasible
        path = priced_path(feasible.problem, study, settings)
        self.shares = constant_shares(futures)
        """The best constant shares of the controls, which are both a start and a rival."""
        found = fitted_solution(futures, self.shares, path, settings)
        super().__init__(replace(futures, feasible=found.function.feasible), settings)
        if not found.bound:
            raise unreliable(self, "No value function was found that fits the stocks that its own rule leads to.")
        self.function = found.function
        self.appraisal = found.appraisal
        self.bound = found.bound
        self.offset = self.appraisal.value - self.initial_value()
        self.change = 2 * self.appraisal.standard_error / self.appraisal.size
        self.tolerance = 5 * AIM
        if not np.isfinite(self.bound.gap):
            raise unreliable(self, "Its loss could not be bounded, since the path of some future has no optimum.")
        if (self.bound.share or 0) > _LOOSEST:
            raise unreliable(self, f"The best that was found may lose {self.bound.share:.0%} of its value.")

    def roughness(self) -> str:
        """Away from the initial stocks, V may be off by as much as it was there before its `offset`."""
        error = max(self.change, abs(self.offset) / self.appraisal.size * bool(self.feasible.problem.delta))
        return f"V may still be off by {error:.1e} of itself" if error > self.tolerance else ""

    def _distances(self, stocks: Array, year: int) -> Array:
        """By year and row of `stocks`, its distance from that year's sample, which is 1 at the sample's edge.

        It is infinite for the years that cannot stand in for the `year` asked for, since their parameters differ.
        """
        same = min(year, self.feasible.transition.last_change)
        found = np.full((len(self.function.by_year), len(stocks)), np.inf)
        for t, fitted in enumerate(self.function.by_year):
            if min(t, self.feasible.transition.last_change) == same:
                assert isinstance(fitted.approximation, Regression)
                # The sample fills only a small part of the ball that holds it, and of its box.
                box = fitted.approximation.box
                along = 2 * np.abs((stocks - box.low) / box.width - 0.5).max(axis=1)
                found[t] = np.maximum(fitted.approximation.distances(stocks), along / (1 + 2 * TRUSTED))
        return found

    def covers(self, stocks: Array, year: int = 0) -> Mask:
        return self._distances(stocks, year).min(axis=0) <= 1

    def _by_year(self, stocks: Array, year: int) -> Iterator[tuple[int, Mask]]:
        """Years, each with the rows of `stocks` that it answers. A row off its `year`'s sample takes the nearest."""
        distances = self._distances(stocks, year)
        own = min(year, len(distances) - 1)
        years: Indices = np.where(distances[own] <= 1, own, distances.argmin(axis=0))
        return ((t, years == t) for t in np.unique(years).tolist())

    def policy(self, year: int, stocks: Array) -> Array:
        controls = np.empty((len(stocks), self.feasible.transition.k))
        for t, rows in self._by_year(stocks, year):
            controls[rows] = self.function.greedy(t, stocks[rows])
        return controls

    def first_year(self, stocks: Array, *, priced: bool = True, year: int = 0) -> Answers:
        answers = Answers.blank(len(stocks))
        for t, rows in self._by_year(stocks, year):
            answers.put(rows, super().first_year(stocks[rows], year=t))
        return answers

    def beyond(self, stocks: Array, *, priced: bool = True) -> Answers:
        """Each row of `stocks` gets the rule that starts from it, with that rule's warnings."""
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
                answers.notices += inaccuracies(FittedTrial(rule))
        return answers

    def _on(self, futures: Futures) -> "FittedRule":
        return FittedRule(replace(futures, feasible=feasible_set(self.feasible.problem)), self.settings)


class FittedTrial(Trial):
    """The trial of a fitted `rule`. Its value and its bound rest on fresh draws, which need no quadrature."""

    rule: FittedRule
    _points = 12

    def __init__(self, rule: FittedRule) -> None:
        super().__init__(rule, rule.appraisal.runs)

    def _of_approximation(self, residual: float, stocks: Array) -> Iterator[Finding]:
        yield Finding("Bellman residual", residual, ROUGHEST)

    def _no_better_rule(self) -> Finding:
        """The rivals are the best simple policy and, unless the bound rules it out, a plan made anew each year."""
        rule = self.rule
        years = len(self.runs.gains)
        simple = partial(taking, rule.feasible, rule.shares)
        rivals = {"the best constant shares": appraised_runs(rule.feasible, rule.futures.seed, simple, years)}
        if not rule.bound.is_tight and (
            policy := replanning(rule.feasible, rule.settings, rule.function.greedy, years)
        ):
            rivals["replan"] = appraised_runs(rule.feasible, rule.futures.seed, policy, years, _REPLANNED)
        findings = [Finding("No better plan", notes=("Each rival breaks a constraint.",))]
        for name, rival in rivals.items():
            if broken_share(rival) <= RARE:
                leads = (
                    self._earned(rival, rival.stocks[-1].clip(*rule.function.box)) - self.earned[: rival.gains.shape[1]]
                )
                findings.append(replace(self._on_leads(leads), name=name))
        return max(findings, key=lambda each: (each.verdict == "fail", each.verdict == "pass", each.residual or 0))


def trial_of(rule: GreedyRule) -> Trial:
    """The trial that suits a `rule`."""
    if isinstance(rule, FittedRule):
        return FittedTrial(rule)
    assert isinstance(rule, SplineRule)
    return SplineTrial(rule)
