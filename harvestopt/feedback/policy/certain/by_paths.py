"""The rule without chance for many stocks. No grid can cover them, so that each answer is year 0 of a best path."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.policy.rule import Answers, OptimalRule, Survey
from harvestopt.model.discrete import levels_of
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.progress import step

MOST_ROWS = 200


@dataclass(eq=False)
class PathRule(OptimalRule):
    """The rule of a `problem`, where `first` gives year 0 of any problem's best path."""

    problem: Problem
    first: Callable[[Problem], SolutionRecord]

    def covers(self, stocks: Array, year: int = 0) -> Mask:
        return np.ones(len(stocks), dtype=bool)

    def widened(self, stocks: Array) -> "PathRule":
        return self

    def first_year(self, stocks: Array, *, priced: bool = True) -> Answers:
        if len(stocks) > MOST_ROWS:
            raise InputError(f"With so many stocks, each row is a search for a path. Ask for at most {MOST_ROWS} rows.")
        answers = Answers.blank(len(stocks))
        for i, row in enumerate(stocks):
            with step(f"point {i + 1} of {len(stocks)}"), suppress(SolveError):
                answers.put([i], Answers.of_path(self.first(self.problem.starting_at(row))))
        answers.columns.update(zip(self.problem.spec.stocks, stocks.T, strict=True))
        return answers

    def survey(self, first: SolutionRecord, at_each_level: Array) -> Survey:
        """The survey from the `first` year at the initial stocks, and from those stocks `at_each_level`."""
        spec = self.problem.spec
        return Survey(
            initial=Answers.of_path(first),
            by_state={levels_of(spec, row): self.first_year(row[None]) for row in at_each_level if spec.states},
            mean_gain=None if self.problem.delta else first.evidence.plan.worth,
            thresholds=[],
            long_runs=[],
            accuracy={"grid": {}, "present_value": first.present_value},
            notices=tuple(notice for notice in first.notices if notice.code != "shocks_ignored"),
        )
