"""From a problem, with shocks or without, to its feedback rule and all that is shown of it.

Without chance, the plans of a wide linear grid are polished as paths are; many stocks get a path for each answer.
Under chance, V is refined on a spline, or for many stocks fitted to a sample.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.bellman.approximation import MAX_STOCKS
from harvestopt.dynamics.shocks import Shocks
from harvestopt.dynamics.transition import transition_of
from harvestopt.feedback.policy.certain.accuracy import gap_of
from harvestopt.feedback.policy.certain.by_paths import PathRule
from harvestopt.feedback.policy.certain.exact import exact_rule
from harvestopt.feedback.policy.certain.survey import surveyed, with_basins
from harvestopt.feedback.policy.points import decision_points, over_points
from harvestopt.feedback.policy.rule import Answers, OptimalRule, Survey, endless, omissions, refuse_without_rule
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import path
from harvestopt.paths.optimization.study import Study


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyRecord:
    """All that is shown of a rule."""

    has_shocks: bool
    """Whether the rule is that of a smooth V, and is checked in expectation."""
    is_compared: bool
    """Whether the rule without shocks stands beside it. States and events have no mean to take as certain."""
    certain: SolutionRecord
    """Year 0 of the path from the initial stocks. Where the rule `is_compared`, it is the best path without shocks."""
    certain_gain: float | None
    """With no discounting, that path's yearly gain in the long run."""
    survey: Survey
    over: list[str]
    points: Array
    """The stocks that are varied, and a row of stocks for each point."""
    rows: Answers
    certain_rows: Answers
    """The answers at those points, and the same without shocks."""
    decisions: Answers | None
    """For one stock with states or options, the answers at round amounts of it, for each level in turn."""
    notices: tuple[Notice, ...]

    def names(self, role: str) -> list[str]:
        """The names of the values or the prices that have some `role`."""
        return [
            name for name in (*self.certain.values, *self.certain.prices) if self.certain.entries[name].role == role
        ]


class PolicySolver:
    """The ways to the rule of one `problem`, with IPOPT's `settings`."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        refuse_without_rule(problem)
        self.asked = problem
        self.problem = endless(problem)
        self.settings = settings
        self.transition = transition_of(self.problem)
        self.has_grid = self.transition.dimension <= MAX_STOCKS

    @cached_property
    def study(self) -> Study:
        """The study of the endless problem without shocks."""
        return Study(self.problem, self.settings)

    def first_year(self, problem: Problem | None = None) -> SolutionRecord:
        """Year 0 of the best endless path without chance. The `problem` may have other initial stocks."""
        if self.problem.discrete:
            from harvestopt.feedback.discrete import schedules

            return schedules.path(problem or self.problem, self.settings, 1, "infinite")
        study = self.study.of(problem) if problem else self.study
        with explained(study, 1):
            return path(study, 1, "infinite")

    def without_shocks(self, points: Array) -> Answers:
        """The answers without shocks at some rows of stocks."""
        rule = exact_rule(self.study, points) if self.has_grid else PathRule(self.problem, self.first_year)
        return rule.answers(points)

    def certain_rule(self, record: PolicyRecord) -> OptimalRule:
        """The rule without shocks that a `record` was made from."""
        if not self.has_grid:
            return PathRule(self.problem, self.first_year)
        rule = with_basins(self.study, record.points).rule
        rule.follows_path = bool(gap_of(record.survey.accuracy))
        return rule

    def solve(self, over: Any, seed: int) -> tuple[OptimalRule, PolicyRecord]:
        """The rule, and its record with a row for each point of `over`. The `seed` is that of the random futures.

        Shocks with no spread leave the problem without them.
        """
        problem = self.problem
        names, points = over_points(self.transition, over)
        is_compared = not (problem.discrete or Shocks(problem).are_certain)
        has_shocks = is_compared or bool(
            problem.discrete and (self.has_grid or not problem.delta or problem.spec.draws or problem.spec.shocks)
        )
        rule: OptimalRule
        if has_shocks:
            # The checks under shocks bring SymPy, which is slow to import.
            from harvestopt.feedback.discrete import following
            from harvestopt.feedback.policy.shocks.solve import surveyed_rule

            greedy, survey = surveyed_rule(problem, self.settings, seed, self.study if is_compared else None)
            rule = greedy
            certain = self.first_year() if is_compared else following.path(problem, greedy, survey, 1)
        elif self.has_grid:
            certain = self.first_year()
            rule, survey = surveyed(self.study, certain, points)
        else:
            certain = self.first_year()
            rule = PathRule(problem, self.first_year)
            survey = rule.survey(certain, self.transition.at_each_level(self.transition.initial[None]))
        rows = rule.answers(points)
        decisions = None
        if problem.discrete and self.transition.dimension == 1 and not names:
            stocks = decision_points(self.transition, rule.function.box)
            decisions = rule.overview(stocks)
        return rule, PolicyRecord(
            has_shocks=has_shocks,
            is_compared=is_compared,
            certain=certain,
            certain_gain=None if problem.delta or problem.discrete else certain.evidence.plan.worth,
            survey=survey,
            over=names,
            points=points,
            rows=rows,
            certain_rows=self.without_shocks(points) if is_compared and names else rows,
            decisions=decisions,
            notices=(*survey.notices, *omissions(self.asked), *(decisions or rows).notices),
        )
