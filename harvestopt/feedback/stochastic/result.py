"""A feedback rule under shocks as a result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from harvestopt.analysis.checks.findings import Finding, SolutionChecks
from harvestopt.analysis.checks.result import Checks
from harvestopt.dynamics.shocks import Shocks, check_seed
from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.policy.grid_rule import Answers
from harvestopt.feedback.policy.result import BaseRule, FeedbackRule, shaped_rows
from harvestopt.feedback.stochastic.futures import RARE
from harvestopt.feedback.stochastic.solve import StochasticRecord, StochasticSolver, solve
from harvestopt.feedback.stochastic.tables import stochastic_blocks
from harvestopt.io.output.blocks import Block
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.model.players import alone
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem, Spec
from harvestopt.model.shocks import with_means
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings

if TYPE_CHECKING:
    from harvestopt.dynamics.transition import Transition
    from harvestopt.io.output.blocks import FigureSheet

KIND = "rule under shocks"


class StochasticRule(BaseRule):
    """The best controls, the expected value and the prices under shocks, as functions of the stocks.

    Call it for the controls.
    """

    _record: StochasticRecord

    def __init__(self, problem: Problem, settings: Settings, over: Any, seed: int) -> None:
        self._problem, self._settings, self._seed = problem, settings, seed
        self._rule, self._record = solve(self._solver, over)
        self._about = self._record.certain

    @cached_property
    def _solver(self) -> StochasticSolver:
        return StochasticSolver(self._problem, self._settings, self._seed)

    def _state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    def _transition(self) -> Transition:
        return self._rule.transition

    def _answers(self, stocks: Array) -> tuple[Answers, list[Notice]]:
        return self._solver.answers(self._rule, stocks)

    def _initial(self) -> dict[str, Any]:
        (row,) = shaped_rows(self._record.first, self._about)
        return row

    @property
    def mean_gain(self) -> float | None:
        """With no discounting, the expected yearly gain in the long run. Otherwise None."""
        return self._record.mean_gain

    @property
    def without_shocks(self) -> dict[str, Any]:
        """As in the JSON: `present_value`, `mean_gain`, `values`, `shadow_prices` and `rows`, at certain means."""
        certain, record = self._about, self._record
        return {
            "present_value": certain.present_value,
            "mean_gain": record.certain_gain,
            "values": {name: float(rows[0]) for name, rows in certain.values.items()},
            "shadow_prices": {name: float(rows[0]) for name, rows in certain.prices.items()},
            "rows": shaped_rows(record.certain_rows, certain),
        }

    def check(self) -> Checks:
        """Give the checks that were made of the rule: its optimality conditions in expectation, and its simulation.

        Returns
        -------
        Checks
            True if no check failed.
        """
        return Checks([self._checked()])

    def _checked(self) -> SolutionChecks:
        return SolutionChecks(self._about.model, self._about.regime, KIND, self._record.findings)

    def _blocks(self) -> Iterator[Block]:
        return stochastic_blocks(self._record)

    def _rows(self) -> list[list[Cell]]:
        head, *rows = super()._rows()
        plain, roles = self.without_shocks, self._about.entries
        names = [name for name in self._about.values if roles[name].role != "stock"]
        others = [
            [*(row["values"][name] for name in names), row["present_value"], *row["shadow_prices"].values()]
            for row in plain["rows"] or [plain]
        ]
        more = [f"{name}.without_shocks" for name in (*names, "present_value", *self._about.prices)]
        return [[*head, *more], *([*own, *other] for own, other in zip(rows, others, strict=True))]

    def _document(self) -> Mapping[str, Any]:
        document = super()._document()
        return {
            **document,
            "mean_gain": self.mean_gain,
            "without_shocks": self.without_shocks,
            "checks": self.check().to_dict()["checks"],
            "inputs": {**document["inputs"], "seed": self._seed},
        }

    def _sheet(self) -> FigureSheet:
        from harvestopt.feedback.stochastic.figure import stochastic_sheet

        return stochastic_sheet(self._record, self._rule, lambda stocks: self._solver.without_shocks(stocks))


def best_rule(spec: Spec, settings: Settings, regime: str | None, over: Any, seed: int) -> BaseRule:
    """See `Model.policy`. Shocks with no spread leave the problem without them."""
    problem, seed = alone(pose(with_means(spec), regime)), check_seed(seed)
    if Shocks(problem).are_certain:
        return FeedbackRule(problem, settings, over)
    return StochasticRule(problem, settings, over, seed)


def check_rule(spec: Spec, settings: Settings, regime: str | None) -> SolutionChecks:
    """The findings on a regime's rule under shocks. They are skipped for a regime that `policy` does not take."""
    problem = alone(pose(with_means(spec), regime))
    reason: str | Notice = "The shocks have no spread."
    if not Shocks(problem).are_certain:
        try:
            return StochasticRule(problem, settings, None, 0)._checked()
        except InputError as error:
            reason = error.notice
        except SolveError as error:
            failure = Finding("Feasible", float("inf"), RARE, notes=(error.notice,))
            return SolutionChecks(spec.name, problem.regime.name, KIND, (failure,))
    return SolutionChecks(spec.name, problem.regime.name, KIND, (Finding("Feasible", notes=(reason,)),))
