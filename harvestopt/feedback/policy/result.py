"""A feedback rule as a result: its tables, its document, and the rule itself as a function."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.analysis.checks.findings import Finding, SolutionChecks
from harvestopt.analysis.checks.result import Checks, check_solution
from harvestopt.analysis.choice import ChosenParameters
from harvestopt.dynamics.futures import RARE
from harvestopt.dynamics.shocks import Shocks, check_seed
from harvestopt.errors import HarvestWarning, InputError, SolveError
from harvestopt.feedback.policy.points import called_points
from harvestopt.feedback.policy.rule import VALUE, Answers, LongRun, OptimalRule
from harvestopt.feedback.policy.solve import PolicySolver
from harvestopt.feedback.policy.tables import policy_blocks
from harvestopt.io.output.blocks import Block, FigureSheet
from harvestopt.io.output.frames import pd
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.model.discrete import refuse_discrete
from harvestopt.model.players import alone
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem, Spec
from harvestopt.notices import Notice
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.record import Series
from harvestopt.version import document_head

_UNDER_SHOCKS = "rule under shocks"


class FeedbackRule(Result):
    """The best controls, the value and the shadow prices as functions of the stocks. `Model.policy` makes it.

    Call it for the controls. Under shocks the values are expected ones.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        over: Any = None,
        seed: int = 0,
        chosen: ChosenParameters | None = None,
    ) -> None:
        self._problem = alone(problem)
        self._settings = settings
        self._seed = check_seed(seed)
        self._rule, self._record = self._solver.solve(over, self._seed)
        if chosen:
            notices = (*self._record.notices, *chosen.notices)
            self._record = replace(self._record, certain=chosen.marked(self._record.certain), notices=notices)

    @cached_property
    def _solver(self) -> PolicySolver:
        return PolicySolver(self._problem, self._settings)

    @cached_property
    def _rule(self) -> OptimalRule:
        """A rule without shocks holds solved paths, which do not pickle. It is solved once more when it is needed."""
        return self._solver.certain_rule(self._record)

    def _state(self) -> dict[str, Any]:
        dropped = {"_solver"} if self._record.has_shocks else {"_solver", "_rule"}
        return {name: value for name, value in vars(self).items() if name not in dropped}

    def __call__(self, /, *stocks: Any, **named: Any) -> Any:
        """Give the best controls at some stocks.

        Parameters
        ----------
        *stocks
            A level for each stock, in the model's order; or a dict, Series or DataFrame of levels by name.
        **named
            Levels by name. A stock that is left out keeps its initial value. Any level can be a list. A state's
            level is given by name, as in ``climate="bad"``.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Every control, also those that the regime fixes; for lists, a row for each entry. They are NaN where no
            plan is feasible. That brings a `HarvestWarning`, as do controls that are only the grid's.
        """
        rows, is_single = called_points(self._solver.transition, stocks, named)
        answers = self._rule.answers(rows, priced=False)
        for notice in answers.notices:
            warnings.warn(notice.message, HarvestWarning, stacklevel=2)
        controls = pd.DataFrame({name: answers[name] for name in self._problem.spec.controls})
        return controls.iloc[0].rename(None) if is_single else controls

    def _shaped(self, answers: Answers) -> list[dict[str, Any]]:
        """Each row of some `answers`, as the JSON holds it."""
        certain = self._record.certain
        return [
            {
                "present_value": None if np.isnan(answers[VALUE][i]) else float(answers[VALUE][i]),
                "values": {name: float(answers[name][i]) for name in certain.values},
                "shadow_prices": {name: float(answers[name][i]) for name in certain.prices},
                "status": status,
            }
            for i, status in enumerate(answers.status.tolist())
        ]

    def _one_row(self, answers: Answers) -> dict[str, Any]:
        (row,) = self._shaped(answers)
        del row["status"]
        return row

    @property
    def _initial(self) -> dict[str, Any]:
        return self._one_row(self._record.survey.initial)

    @property
    def present_value(self) -> float | None:
        """V at the initial stocks. None with no discounting."""
        return self._initial["present_value"]

    @property
    def chosen(self) -> dict[str, float]:
        """The parameters that were chosen by ``choose=``, by name. Otherwise it is empty."""
        return dict(self._record.certain.chosen)

    @property
    def mean_gain(self) -> float | None:
        """With no discounting, the expected yearly gain in the long run. Otherwise None."""
        return self._record.survey.mean_gain

    @property
    def values(self) -> pd.Series:
        """The initial stocks, with the best controls and the quantities."""
        return pd.Series(self._initial["values"])

    @property
    def shadow_prices(self) -> pd.Series:
        """∂V/∂stock at the initial stocks, and the prices of the rules."""
        return pd.Series(self._initial["shadow_prices"])

    @property
    def by_state(self) -> dict[str, dict[str, Any]]:
        """As in the JSON: `present_value`, `values` and `shadow_prices` at the initial stocks, by level."""
        return {levels: self._one_row(row) for levels, row in self._record.survey.by_state.items()}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point of `over`, or else one for the initial stocks, with the columns of the CSV."""
        return self._rows_frame()

    @property
    def rows(self) -> list[dict[str, Any]]:
        """As in the JSON: `present_value`, `values`, `shadow_prices` and `status` for each point of `over`."""
        return self._shaped(self._record.rows)

    @property
    def thresholds(self) -> list[dict[str, Any]]:
        """As in the JSON: each Skiba point's `stock` and `value`, and the long runs `below` and `above` it."""
        return [asdict(threshold) for threshold in self._record.survey.thresholds]

    @property
    def long_runs(self) -> list[dict[str, Any]]:
        """As in the JSON, but that the `eigenvalues` are Python's real or complex numbers."""
        return [_long_run(each) for each in self._record.survey.long_runs]

    @property
    def accuracy(self) -> dict[str, Any]:
        """As in the JSON: the grid, its Bellman residual, and the rule's simulated value beside V."""
        return deepcopy(dict(self._record.survey.accuracy))

    @property
    def without_shocks(self) -> dict[str, Any]:
        """As in the JSON: `present_value`, `mean_gain`, `values`, `shadow_prices` and `rows`, at certain means."""
        record = self._record
        refuse_discrete(self._problem, "A rule without shocks", "These have no mean to take as certain.")
        initial = self._one_row(Answers.of_path(record.certain))
        return {**initial, "mean_gain": record.certain_gain, "rows": self._shaped(record.certain_rows)}

    def check(self) -> Checks:
        """Give the checks of the rule: under shocks, its optimality conditions in expectation and its simulation.

        Without shocks they are the checks of the best path from the initial stocks.

        Returns
        -------
        Checks
            True if no check failed.
        """
        certain = self._record.certain
        if self._record.has_shocks:
            return Checks([SolutionChecks(certain.model, certain.regime, _UNDER_SHOCKS, self._record.survey.findings)])
        return Checks([check_solution(self._solver.first_year())])

    def _blocks(self) -> Iterator[Block]:
        return policy_blocks(self._record)

    def _rows(self) -> list[list[Cell]]:
        record = self._record
        rows = record.rows if record.over else record.survey.initial
        names = [*record.certain.values, VALUE, *record.certain.prices]
        columns: dict[str, Any] = {name: rows[name] for name in names} | {"status": rows.status}
        if record.is_compared:
            plain = record.certain_rows if record.over else Answers.of_path(record.certain)
            columns |= {f"{name}.without_shocks": plain[name] for name in names[len(record.names("stock")) :]}
        return [list(columns), *map(list, zip(*(column.tolist() for column in columns.values()), strict=True))]

    def _document(self) -> Mapping[str, Any]:
        certain = self._record.certain
        long_runs = self.long_runs
        for each in long_runs:
            each["eigenvalues"] = each["eigenvalues"] and [
                {"real": root.real, "imag": root.imag} if root.imag else root for root in each["eigenvalues"]
            ]
        inputs = {key: value for key, value in certain.inputs.items() if key not in ("years", "end")}
        inputs["command"] = "policy"
        document = {
            **document_head("policy"),
            "model": certain.model,
            "regime": certain.regime,
            "unit": certain.unit,
            **self._initial,
            "shadow_price_ranges": {name: ends[0] for name, ends in certain.ranges.items()},
            "rows": self.rows,
            "thresholds": self.thresholds,
            "long_runs": long_runs,
            "accuracy": self.accuracy,
            "search": certain.search,
            "entries": certain.entries,
            "inputs": inputs,
        }
        if certain.chosen:
            document["chosen"] = certain.chosen
        if self._problem.spec.states:
            document["by_state"] = self.by_state
        if not self._record.has_shocks:
            return document
        return document | {
            "shadow_price_ranges": {},
            "mean_gain": self.mean_gain,
            "without_shocks": self.without_shocks if self._record.is_compared else None,
            "checks": self.check().to_dict()["checks"],
            "inputs": {**inputs, "seed": self._seed},
        }

    def _notices(self) -> Sequence[Notice]:
        return self._record.notices

    def _sheet(self) -> FigureSheet:
        from harvestopt.feedback.policy.figure import policy_sheet

        return policy_sheet(self._record, lambda: self._rule, lambda rows: self._solver.without_shocks(rows))


def _long_run(long_run: LongRun) -> dict[str, Any]:
    def shaped(series: Series) -> dict[str, Any]:
        return {name: rows.tolist() if long_run.period > 1 else float(rows[0]) for name, rows in series.items()}

    roots = long_run.eigenvalues
    return {
        "kind": long_run.kind,
        "period": long_run.period,
        "from_initial": long_run.from_initial,
        "objective": long_run.objective,
        "values": shaped(long_run.values),
        "shadow_prices": shaped(long_run.prices),
        "eigenvalues": None if roots is None else [root if root.imag else root.real for root in roots.tolist()],
    }


def check_rule(spec: Spec, settings: Settings, regime: str | None) -> SolutionChecks:
    """The findings on a `regime`'s rule under the shocks of a `spec`. They are skipped if `policy` does not take it."""
    problem = pose(spec, regime)
    findings: tuple[Finding, ...] = (Finding("Feasible", notes=("The shocks have no spread.",)),)
    if not Shocks(problem).are_certain:
        try:
            findings = FeedbackRule(problem, settings)._record.survey.findings
        except InputError as error:
            findings = (Finding("Feasible", notes=(error.notice,)),)
        except SolveError as error:
            findings = (Finding("Feasible", np.inf, RARE, notes=(error.notice,)),)
    return SolutionChecks(spec.name, problem.regime.name, _UNDER_SHOCKS, findings)
