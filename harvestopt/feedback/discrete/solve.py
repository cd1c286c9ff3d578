"""The path, the long run, the checks and the sweep of a problem with states, events or options.

Where nothing is random, the best schedule of options is made exact as a path. Otherwise the optimal rule is followed.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from harvestopt.analysis.checks.findings import SolutionChecks
from harvestopt.analysis.sweeps.records import SweepRequest
from harvestopt.analysis.sweeps.sweeper import PointSweeper, reported_names
from harvestopt.bellman.approximation import FINE
from harvestopt.dynamics.transition import transition_of
from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.discrete import following, schedules
from harvestopt.feedback.policy.rule import refuse_without_rule
from harvestopt.feedback.policy.shocks.solve import surveyed_rule
from harvestopt.model.checks import check_whole
from harvestopt.model.records import MAX_YEARS, Problem
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import check_end


def is_random(problem: Problem) -> bool:
    """Whether a `problem` has an event, a state whose move is not certain, or a state beside ordinary shocks."""
    return bool(problem.spec.draws or (problem.spec.states and problem.spec.shocks))


def solved(problem: Problem, settings: Settings, years: Any = None, end: str = "infinite") -> SolutionRecord:
    """The path of a `problem` over some `years` with that kind of `end`, or without them its long run."""
    refuse_without_rule(problem)
    if years is None:
        _refuse_wandering(problem)
    else:
        years = check_whole(years, 1, MAX_YEARS, "years")
    if check_end(end) == "free" and is_random(problem):
        raise InputError(
            f"{problem.title}: under chance a path follows a rule that has no last year. Leave the end out."
        )
    has_end = end == "free" or bool(years and problem.final_rules)
    if end == "free" or (problem.delta and not is_random(problem)):
        try:
            return schedules.path(problem, settings, years, end) if years else schedules.long_run(problem, settings)
        except SolveError:
            # A schedule's last year may empty a stock whose growth has an infinite slope there. A rule has no end.
            if not has_end and transition_of(problem).dimension <= FINE:
                with suppress(SolveError):
                    return _followed(problem, settings, years)
            raise
    if has_end:
        raise InputError(
            f"{problem.title}: this path follows a rule that has no last year, and cannot obey a rule at the end. "
            'Give that rule its years, as in "X >= 100 @ 10:".'
        )
    return _followed(problem, settings, years)


def _followed(problem: Problem, settings: Settings, years: int | None) -> SolutionRecord:
    """The path over some `years`, or without them the long run, under the optimal rule."""
    rule, survey = surveyed_rule(problem, settings, 0)
    return following.path(problem, rule, survey, years) if years else following.long_run(problem, rule, survey)


def _refuse_wandering(problem: Problem) -> None:
    """Refuse a long run for a state that can neither stay as it starts nor go through a certain cycle."""
    for name, state in problem.spec.states.items():
        place = round(problem.initial[name]) - 1
        for _ in state.levels:
            first, *others = state.successors[place]
            if first != place and others:
                raise InputError(
                    f"{problem.title}: {name} cannot stay {state.levels[place]}, and its next level is not certain, so "
                    "that there is no steady state. Use policy, path or risk."
                )
            place = first


def checked(problem: Problem, settings: Settings, years: int, end: str) -> Iterator[SolutionChecks]:
    """The findings on what a path of a `problem` rests on: its rule, or its optimality conditions for its options."""
    yield solved(problem, settings, years, end).evidence.checks()


class DiscreteSweeper(PointSweeper):
    """The long run or the path at each point of a `request`. Each point is solved by itself."""

    def __init__(self, request: SweepRequest) -> None:
        super().__init__(request, reported_names)
        refuse_without_rule(self.problem)
        if self._years is None:
            _refuse_wandering(self.problem)

    def solved(self, problem: Problem) -> tuple[SolutionRecord, Mapping[str, Any], str]:
        result = solved(problem, self.request.settings, self._years, self._end)
        if result.kind == "cycle":
            raise SolveError(f"{problem.title}: the stocks settle in a cycle of {result.length} years. Sweep a path.")
        return result, {}, self.pattern(problem, result)
