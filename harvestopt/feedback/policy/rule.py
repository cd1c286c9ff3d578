"""What an optimal feedback rule offers, with shocks or without: its first year from any stocks, and where it leads."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from harvestopt.analysis.checks.findings import Finding
from harvestopt.bellman import regression
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.errors import InputError, SolveError
from harvestopt.model.discrete import refuse_discrete
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.paths.optimization.long_run import best_first_stage, long_runs
from harvestopt.paths.optimization.record import Series, SolutionRecord
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed

ROUGHEST = 0.01
"""A rule whose figures may be off by more than this share is refused."""
VALUE = "present_value"
"""The name of the column that holds V. No model can use it."""


@dataclass(eq=False)
class Answers:
    """The first year of the best plan, with a row for each row of stocks. Index it by a name for that column."""

    columns: dict[str, Array]
    """The stocks, the controls, the quantities, V and the prices. A figure that is not known is NaN."""
    status: NDArray[np.str_]
    """"exact"; "grid" where no exact optimum was confirmed; or "infeasible"."""
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def blank(cls, count: int) -> Self:
        """A `count` of rows with no plan."""
        return cls({}, np.full(count, "infeasible"))

    @classmethod
    def of_path(cls, first: SolutionRecord) -> Self:
        """The one row of a path's `first` year."""
        return cls({**first.values, **first.prices, VALUE: np.array([first.present_value], float)}, np.array(["exact"]))

    def __getitem__(self, name: str) -> Array:
        return self.columns.get(name, np.full(len(self.status), np.nan))

    def put(self, rows: Mask | Sequence[int], other: "Answers") -> None:
        """Fill some `rows` with those of an `other`."""
        self.status[rows] = other.status
        for name, column in other.columns.items():
            self.columns.setdefault(name, self[name])[rows] = column

    def bar(self, rows: Mask, stocks: int) -> Self:
        """Mark some `rows` as infeasible, and blank all but their first columns, which hold so many `stocks`."""
        self.status = np.where(rows, "infeasible", self.status)
        for name in list(self.columns)[stocks:]:
            self.columns[name] = np.where(rows, np.nan, self[name]) + 0.0
        return self


class OptimalRule(ABC):
    """The best controls, the value and the prices as functions of the stocks."""

    function: ValueFunction
    """The solution of the Bellman equation that the rule rests on."""

    @abstractmethod
    def first_year(self, stocks: Array, *, priced: bool = True) -> Answers:
        """The answers at rows of `stocks` within the function's box. Prices may be left out unless it is `priced`."""

    @abstractmethod
    def widened(self, stocks: Array) -> "OptimalRule":
        """The rule on a box that also covers some rows of `stocks`."""

    def roughness(self) -> str:
        """Why the rule is less accurate than it should be, if it is."""
        return ""

    def covers(self, stocks: Array, year: int = 0) -> Mask:
        """Which rows of `stocks` the rule has been solved for, in a `year`."""
        return self.function.box.covers(stocks)

    def suffices(self, stocks: Array) -> Mask:
        """Which rows of `stocks` need no wider box."""
        return self.covers(stocks)

    def beyond(self, stocks: Array, *, priced: bool = True) -> Answers:
        """The `first_year` at rows of `stocks` that the rule does not cover, from a wider box."""
        wider = self.widened(stocks)
        found = wider.first_year(stocks, priced=priced)
        if cause := wider.roughness():
            words = "The {count:,} stocks asked for that lie beyond the grid needed a wider one, on which {cause}."
            found.notices.append(Notice("inexact_rows", words, count=len(stocks), cause=cause))
        return found

    def answers(self, stocks: Array, *, priced: bool = True) -> Answers:
        """The `first_year` at any rows of `stocks`, with notices."""
        found = Answers.blank(len(stocks))
        inside = self.suffices(stocks)
        if inside.any():
            found.put(inside, self.first_year(stocks[inside], priced=priced))
        if not inside.all():
            outside = self.beyond(stocks[~inside], priced=priced)
            found.put(~inside, outside)
            found.notices += outside.notices
        found.notices += row_notices(found)
        return found

    def overview(self, stocks: Array) -> Answers:
        """The `first_year` at rows of `stocks` that span the box. A row is blank if it needs a wider box in vain."""
        found = self.first_year(stocks)
        if (outside := self.covers(stocks) & ~self.suffices(stocks)).any():
            try:
                wider = self.beyond(stocks[outside])
            except SolveError:
                return found.bar(outside, stocks.shape[1])
            found.put(outside, wider)
            found.notices += wider.notices
        return found

    def grid_ranges(self) -> dict[str, dict[str, float]]:
        """For each stock that is no state: `from`, `to` and the number of `nodes`."""
        spec = self.function.feasible.problem.spec
        approximation = self.function.operator.approximation
        return {
            name: {"from": float(axis[0]), "to": float(axis[-1]), "nodes": count}
            for name, axis, count in zip(spec.stocks, approximation.axes, approximation.shape, strict=True)
            if name not in spec.states
        }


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


@dataclass(frozen=True)
class Threshold:
    """A Skiba point: a level of one stock, with the others at their initial values."""

    stock: str
    value: float
    below: int | None
    above: int | None
    """The numbers of the long runs on the two sides, if they are known."""
    jumps: bool
    """Whether the controls jump there. Otherwise only the long run changes."""
    exact: bool
    """Whether it is an exact point of indifference or an exact unstable steady state, and not the grid's estimate."""


class Portrait(NamedTuple):
    """The grid's rule on a lattice of one or two stocks, and the best path from the initial ones."""

    axes: list[Array]
    answers: Answers
    after: Array
    numbers: Indices
    """The number of the long run that each node leads to."""
    path: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """What is found out about a rule as a whole."""

    initial: Answers
    """One row, for the initial stocks."""
    mean_gain: float | None
    """With no discounting, the yearly gain in the long run."""
    thresholds: list[Threshold]
    long_runs: list[LongRun]
    accuracy: Mapping[str, Any]
    """The figures that say how far to trust the rule, as the JSON holds them."""
    notices: tuple[Notice, ...]
    by_state: Mapping[str, Answers] = field(default_factory=dict)
    """One row for each combination of the states' levels, at the initial stocks."""
    portrait: Portrait | None = None
    """What the figure draws of a rule without shocks."""
    findings: tuple[Finding, ...] = ()
    visited: Array | None = None
    """Under shocks: the checks, and the 2.5 and 97.5 % points of each stock over the simulated years."""


def refuse_without_rule(problem: Problem) -> None:
    """Refuse a `problem` whose best controls are no function of its stocks alone, or whose stocks are too many."""
    if problem.regime.players:
        refuse_discrete(problem, "A game", "Choose a regime without players.")
    if problem.regime.given:
        raise InputError(
            f"{problem.title}: the decision maker takes {listed(problem.regime.given)} as given, so that the best "
            "controls depend on a whole expected path and not on the stocks alone. Use path with other initial stocks "
            "for the equilibrium from there, or choose a regime that takes nothing as given."
        )
    count = len(problem.spec.stocks) - len(problem.spec.states)
    if not count:
        raise InputError(f"{problem.title}: the model has states but no stock. Declare one with model.stock.")
    if count > regression.MAX_STOCKS and (problem.spec.shocks or problem.spec.draws):
        raise InputError(
            f"{problem.title}: a rule under chance takes at most {regression.MAX_STOCKS} stocks, and this model has "
            f"{count:,}. Merge some stages, or try rules of your own with risk."
        )


def endless(problem: Problem) -> Problem:
    """The `problem` without the rules on the final stocks, since a feedback rule has no last year."""
    return replace(problem, rules=tuple(rule for rule in problem.rules if rule.years != "end"))


def known_stocks(study: Study) -> Array:
    """Rows of stocks that the grid of a `study` must cover: its long runs, its best path and its typical sizes."""
    stage = best_first_stage(study)
    return np.vstack(
        [
            *(each.trajectory.stocks for each in long_runs(study).optima),
            stage.optimum.trajectory.stocks[: stage.years // 2],
            study.sizes.stocks.clip(*study.transition.stock_bounds(0)),
        ]
    )


def omissions(problem: Problem) -> Iterator[Notice]:
    """What a rule leaves out of a `problem`."""
    if problem.last_change:
        words = "Parameters or rules change until year {year}. This is the rule of year 0, and later years have others."
        yield Notice("first_year_rule", words, year=problem.last_change)
    if ending := [rule.name for rule in problem.final_rules]:
        words = "A feedback rule has no last year, so that what holds only for the final stocks is left out: {rules}."
        yield Notice("final_rules_ignored", words, rules=listed(ending))


def row_notices(rows: Answers) -> Iterator[Notice]:
    """What is wrong with some `rows`."""
    if barred := int((rows.status == "infeasible").sum()):
        words = (
            "From {count:,} of the {rows:,} stocks asked for, no plan was found that obeys the rules and keeps every "
            "equation defined. Their figures are blank."
        )
        yield Notice("infeasible_stocks", words, count=barred, rows=len(rows.status))
    if rough := int((rows.status == "grid").sum()):
        words = (
            "At {count:,} of the {rows:,} stocks asked for, no exact optimum was confirmed. The figures are the grid's."
        )
        yield Notice("inexact_rows", words, count=rough, rows=len(rows.status))
