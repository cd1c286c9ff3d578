"""From a problem to the record of its feedback rule."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.bellman.bellman import MAX_STOCKS
from harvestopt.errors import InputError
from harvestopt.feedback.policy.accuracy import Accuracy, accuracy_of, doubts
from harvestopt.feedback.policy.exact import ExactRule
from harvestopt.feedback.policy.grid_rule import Answers, GridRule
from harvestopt.feedback.policy.long_runs import BARRED, UNKNOWN, Basins, eigenvalues, long_run_study
from harvestopt.feedback.policy.points import over_points
from harvestopt.feedback.policy.thresholds import MOST, Threshold, line, thresholds
from harvestopt.model.records import Problem
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve as solving
from harvestopt.paths.optimization.global_search import FINE
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.long_run import best_first_stage, long_runs
from harvestopt.paths.optimization.record import Series, SolutionRecord
from harvestopt.paths.optimization.steady import is_extinct
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import series
from harvestopt.wording import listed

_SAMPLED = {1: 400, 2: 40, 3: 9, 4: 6}
"""By the number of stocks: from how many levels of each the rule is run, to find its long runs."""


@dataclass(frozen=True, eq=False)
class LongRun:
    """A steady state or a cycle that the rule leads to. Each series has a number for each of its years."""

    kind: str
    """"steady", "cycle" or "extinction"."""
    period: int
    values: Series
    prices: Series
    objective: float | None
    eigenvalues: NDArray[np.complex128] | None
    from_initial: bool


class Portrait(NamedTuple):
    """The grid's rule on a lattice of one or two stocks, and the best path from the initial ones."""

    axes: list[Array]
    answers: Answers
    after: Array
    numbers: Indices
    """Of the long runs."""
    path: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyRecord:
    """All that is shown of a rule."""

    first: SolutionRecord
    """Year 0 of the best path from the initial stocks."""
    over: list[str]
    rows: Answers
    thresholds: list[Threshold]
    long_runs: list[LongRun]
    accuracy: Accuracy
    portrait: Portrait
    notices: tuple[Notice, ...]


class Feedback:
    """The rule of one problem, on a grid that covers the stocks that matter and some `wanted` rows."""

    def __init__(self, study: Study, wanted: Array) -> None:
        self.study, self.wanted, transition = study, wanted, study.transition
        with explained(study, 1):
            self.first = solving.path(study, 1, "infinite")
        self.plan = self.first.evidence.plan
        stage, known = best_first_stage(study), [*known_stocks(study), wanted]
        for _ in range(2):
            rule = GridRule(study, known)
            self.basins = Basins(rule, stage)
            self.axes = [line(rule, j, _SAMPLED[transition.n])[:, j] for j in range(transition.n)]
            self.lattice = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, transition.n)
            self.numbers = self.basins.of(self.lattice)
            found = [each.trajectory.stocks for each in self.basins.long_runs if each]
            if all(rule.covers(stocks).all() for stocks in found):
                break
            known += found
        self.exact = ExactRule(rule, list(filter(None, self.basins.long_runs)), first_horizon(study))

    def answers(self, stocks: Array, *, priced: bool = True) -> Answers:
        """The first year from any rows of `stocks`. Those beyond the grid get a wider one of their own."""
        rule, inside = self.exact.rule, self.exact.rule.covers(stocks)
        if inside.all():
            return self.exact.answers(stocks, priced=priced)
        wider = ExactRule(GridRule(self.study, [*rule.known, stocks]), self.exact.long_runs, self.exact.years)
        near, far = self.exact.answers(stocks[inside], priced=priced), wider.answers(stocks[~inside], priced=priced)
        order = np.argsort(np.argsort(~inside, kind="stable"))

        def joined(one: Any, other: Any) -> Any:
            return np.concatenate([one, other])[order]

        blanks = [np.full(len(each.status), np.nan) for each in (near, far)]
        prices = {
            n: joined(near.prices.get(n, blanks[0]), far.prices.get(n, blanks[1])) for n in near.prices | far.prices
        }
        values, worths = joined(near.values, far.values), joined(near.present_values, far.present_values)
        return Answers(values, worths, prices, joined(near.status, far.status))


def known_stocks(study: Study) -> list[Array]:
    """Rows of stocks that a grid must cover: the long runs, the best path, and the typical sizes."""
    stage = best_first_stage(study)
    return [
        *(each.trajectory.stocks for each in long_runs(study).optima),
        stage.optimum.trajectory.stocks[: stage.years // 2],
        study.sizes.stocks.clip(*study.transition.stock_bounds(0))[None],
    ]


def first_horizon(study: Study) -> int:
    """A free end has a pattern of its own, which is found on a short horizon and then carried to a longer one."""
    stage = best_first_stage(study)
    return stage.years if stage.terminal else min(stage.years, study.problem.last_change + 70)


def exact_rule(study: Study, wanted: Array) -> ExactRule:
    """The rule for some `wanted` rows of stocks, with no search for its basins."""
    stage, ends = best_first_stage(study), list(long_runs(study).optima)
    if stage.terminal and stage.terminal.optimum not in ends:
        ends.append(stage.terminal.optimum)
    return ExactRule(GridRule(study, [*known_stocks(study), wanted]), ends, first_horizon(study))


def study_of(problem: Problem, settings: Settings) -> Study:
    """That of the endless problem. One that has no rule on a grid is refused."""
    title = f"{problem.spec.name}, regime {problem.regime.name}"
    if len(problem.spec.stocks) > MAX_STOCKS:
        raise InputError(
            f"{title}: policy takes at most {MAX_STOCKS} stocks, since its grid grows with their power, and this model "
            f"has {len(problem.spec.stocks):,}. Use path with other initial stocks: its year 0 is the rule there."
        )
    if problem.regime.given:
        raise InputError(
            f"{title}: the decision maker takes {listed(problem.regime.given)} as given, so that the best controls "
            "depend on a whole expected path and not on the stocks alone. Use path with other initial stocks for the "
            "equilibrium from there, or choose a regime that takes nothing as given."
        )
    return Study(replace(problem, rules=tuple(rule for rule in problem.rules if rule.years != "end")), settings)


def solve(problem: Problem, settings: Settings, over: Any) -> tuple[Feedback, PolicyRecord]:
    """The rule, and its record with a row for each point of `over`."""
    study = study_of(problem, settings)
    names, stocks = over_points(study.transition, over)
    feedback = Feedback(study, stocks)
    exact, basins, rule = feedback.exact, feedback.basins, feedback.exact.rule
    along = [thresholds(exact, basins, j) for j in range(study.transition.n)]
    found = [threshold for each, _ in along for threshold in each]
    rows, accuracy, lasting = feedback.answers(stocks), accuracy_of(exact, feedback.plan), long_run_study(study)
    notices = (
        *(notice for notice in feedback.first.notices if notice.code != "shocks_ignored"),
        *remarks(problem),
        *doubts(accuracy, feedback.plan),
        *_gaps(feedback.numbers, found, any(more for _, more in along)),
        *row_notices(rows),
    )
    path = feedback.plan.optimum.trajectory.stocks[: 2 * exact.years // 3]
    drawn = feedback.lattice if study.transition.n <= FINE else path[:1]
    rough, after = rule.answers(drawn, exact.years), rule.move(drawn).after
    return feedback, PolicyRecord(
        first=feedback.first,
        over=names,
        rows=rows,
        thresholds=found,
        long_runs=[_long_run(exact, lasting, each, i == basins.initial) for i, each in enumerate(basins.long_runs)],
        accuracy=accuracy,
        portrait=Portrait(feedback.axes, rough, after, feedback.numbers, path),
        notices=notices,
    )


def _long_run(exact: ExactRule, study: Study, optimum: Optimum | None, from_initial: bool) -> LongRun:
    roots = eigenvalues(exact, study, optimum)
    if not optimum:
        empty = {name: np.zeros(1) for name in study.problem.spec.stocks}
        return LongRun("extinction", 1, empty, {}, None, roots, from_initial)
    period = len(optimum.gains)
    prices = series(optimum, period)
    values = {name: prices.pop(name) for name in study.transition.names}
    kind = "extinction" if is_extinct(study, optimum) else "steady" if period == 1 else "cycle"
    return LongRun(kind, period, values, prices, optimum.value, roots, from_initial)


def remarks(problem: Problem) -> Iterator[Notice]:
    """What a rule leaves out of a `problem`."""
    if problem.last_change:
        words = "Parameters or rules change until year {year}. This is the rule of year 0, and later years have others."
        yield Notice("first_year_rule", words, year=problem.last_change)
    if ending := [rule.name for rule in problem.rules if rule.years == "end"]:
        words = "A feedback rule has no last year, so that what holds only for the final stocks is left out: {rules}."
        yield Notice("final_rules_ignored", words, rules=listed(ending))


def _gaps(numbers: Indices, found: Sequence[Threshold], more: bool) -> Iterator[Notice]:
    if unknown := int((numbers == UNKNOWN).sum()):
        words = (
            "From {unknown:,} of {count:,} sampled stocks the rule leads to none of the long runs that are listed. The "
            "stocks may never settle, or have a continuum of steady states. Follow them with {path}."
        )
        path = Option("with_initial(...).path()", "path --initial STOCK=VALUE")
        yield Notice("unknown_long_run", words, unknown=unknown, count=int((numbers != BARRED).sum()), path=path)
    if rough := [f"{each.stock} = {each.value:.4g}" for each in found if not each.exact]:
        words = "These thresholds are only as accurate as the grid: {rough}."
        yield Notice("approximate_threshold", words, rough=listed(rough))
    if more:
        words = (
            "The rule may jump at more levels than are listed. Only the {most} largest jumps along a stock were tried."
        )
        yield Notice("more_thresholds", words, most=MOST)


def row_notices(rows: Answers) -> Iterator[Notice]:
    """What is wrong with some `rows`."""
    barred = rows.status == "infeasible"
    if barred.any():
        words = (
            "From {count:,} of the {rows:,} stocks asked for, no plan was found that obeys the rules and keeps every "
            "equation defined. Their figures are blank."
        )
        yield Notice("infeasible_stocks", words, count=int(barred.sum()), rows=len(barred))
    if rough := int((rows.status == "grid").sum()):
        words = (
            "At {count:,} of the {rows:,} stocks asked for, no exact optimum was confirmed. The figures are the grid's."
        )
        yield Notice("inexact_rows", words, count=rough, rows=len(barred))
