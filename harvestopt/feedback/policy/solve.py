"""From a problem, with shocks or without, to its feedback rule and all that is shown of it.

Both kinds start from the best path without shocks and from a wide linear grid. Without shocks, the grid's plans are
then polished as paths are. Under shocks, V is refined on a spline.
"""

from dataclasses import dataclass, replace
from typing import Any

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.bellman.approximation import MAX_STOCKS
from harvestopt.dynamics.shocks import Shocks
from harvestopt.errors import InputError
from harvestopt.feedback.policy.certain.exact import exact_rule
from harvestopt.feedback.policy.certain.survey import surveyed as surveyed_without_shocks
from harvestopt.feedback.policy.points import over_points
from harvestopt.feedback.policy.rule import Answers, OptimalRule, Survey, omissions
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import path
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyRecord:
    """All that is shown of a rule."""

    has_shocks: bool
    certain: SolutionRecord
    """Year 0 of the best path from the initial stocks, without shocks."""
    certain_gain: float | None
    """With no discounting, that path's yearly gain in the long run."""
    survey: Survey
    over: list[str]
    points: Array
    """The stocks that are varied, and a row of stocks for each point."""
    rows: Answers
    certain_rows: Answers
    """The answers at those points, and the same without shocks."""
    notices: tuple[Notice, ...]

    def names(self, role: str) -> list[str]:
        """The names of the values or the prices that have some `role`."""
        return [
            name for name in (*self.certain.values, *self.certain.prices) if self.certain.entries[name].role == role
        ]


def study_of(problem: Problem, settings: Settings) -> Study:
    """The study of the endless `problem`, with IPOPT's `settings`. One that has no rule on a grid is refused."""
    if len(problem.spec.stocks) > MAX_STOCKS:
        raise InputError(
            f"{problem.title}: policy takes at most {MAX_STOCKS} stocks, since its grid grows with their power, and "
            f"this model has {len(problem.spec.stocks):,}. Use path with other initial stocks: its year 0 is the rule "
            "there."
        )
    if problem.regime.given:
        raise InputError(
            f"{problem.title}: the decision maker takes {listed(problem.regime.given)} as given, so that the best "
            "controls depend on a whole expected path and not on the stocks alone. Use path with other initial stocks "
            "for the equilibrium from there, or choose a regime that takes nothing as given."
        )
    return Study(replace(problem, rules=tuple(rule for rule in problem.rules if rule.years != "end")), settings)


def first_year(study: Study) -> SolutionRecord:
    """Year 0 of the best endless path of a `study`."""
    with explained(study, 1):
        return path(study, 1, "infinite")


def solve(problem: Problem, study: Study, over: Any, seed: int) -> tuple[OptimalRule, PolicyRecord]:
    """The rule of a `problem` with this `study`, and its record with a row for each point of `over`.

    Shocks with no spread leave the problem without them. The `seed` is that of the random futures.
    """
    has_shocks = not Shocks(problem).are_certain
    names, points = over_points(study.transition, over)
    rule: OptimalRule
    if has_shocks:
        # The checks under shocks bring SymPy, which is slow to import.
        from harvestopt.feedback.policy.shocks.rule import spline_rule
        from harvestopt.feedback.policy.shocks.survey import surveyed

        rule = spline = spline_rule(study, seed)
        certain = first_year(study)
        survey = surveyed(spline, certain)
    else:
        certain = first_year(study)
        rule, survey = surveyed_without_shocks(study, certain, points)
    rows = certain_rows = rule.answers(points)
    if has_shocks and names:
        certain_rows = exact_rule(study, points).answers(points)
    return rule, PolicyRecord(
        has_shocks=has_shocks,
        certain=certain,
        certain_gain=None if problem.delta else certain.evidence.plan.worth,
        survey=survey,
        over=names,
        points=points,
        rows=rows,
        certain_rows=certain_rows,
        notices=(*survey.notices, *omissions(problem), *rows.notices),
    )
