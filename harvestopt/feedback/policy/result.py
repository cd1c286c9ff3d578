"""A feedback rule as a result: its tables, its document, and the rule itself as a function."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestopt.errors import HarvestWarning
from harvestopt.feedback.policy.grid_rule import Answers
from harvestopt.feedback.policy.points import called_points
from harvestopt.feedback.policy.solve import Feedback, LongRun, row_notices, solve, study_of
from harvestopt.feedback.policy.tables import policy_blocks
from harvestopt.io.output.blocks import Block
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.record import Series, SolutionRecord
from harvestopt.version import __version__

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.dynamics.transition import Transition
    from harvestopt.io.output.blocks import FigureSheet


class BaseRule(Result):
    """What the rules with and without shocks share."""

    _problem: Problem
    _record: Any
    _about: SolutionRecord
    """Year 0 of a path, for its names and its inputs."""

    def _transition(self) -> Transition:
        raise NotImplementedError

    def _answers(self, stocks: Array) -> tuple[Answers, list[Notice]]:
        raise NotImplementedError

    def _initial(self) -> dict[str, Any]:
        """The row of the initial stocks."""
        raise NotImplementedError

    def __call__(self, /, *stocks: Any, **named: Any) -> Any:
        """Give the best controls at some stocks.

        Parameters
        ----------
        *stocks
            A level for each stock, in the model's order; or a dict, Series or DataFrame of levels by name.
        **named
            Levels by name. A stock that is left out keeps its initial value. Any level can be a list.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Every control, also those that the regime fixes; for lists, a row for each entry. They are NaN where no
            plan is feasible. That brings a `HarvestWarning`, as do controls that are only the grid's.
        """
        import pandas as pd

        transition = self._transition()
        rows, single = called_points(transition, stocks, named)
        answers, notices = self._answers(rows)
        for notice in notices:
            warnings.warn(notice.message, HarvestWarning, stacklevel=2)
        controls = pd.DataFrame(answers.values, columns=transition.names)[list(self._problem.spec.controls)]
        return controls.iloc[0].rename(None) if single else controls

    @property
    def present_value(self) -> float | None:
        """V at the initial stocks. None with no discounting."""
        return self._initial()["present_value"]

    @property
    def values(self) -> pd.Series:
        """The initial stocks, with the best controls and the quantities."""
        import pandas as pd

        return pd.Series(self._initial()["values"])

    @property
    def shadow_prices(self) -> pd.Series:
        """∂V/∂stock at the initial stocks, and the prices of the rules."""
        import pandas as pd

        return pd.Series(self._initial()["shadow_prices"])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point of `over`, or else one for the initial stocks, with the columns of the CSV."""
        import pandas as pd

        head, *rows = self._rows()
        return pd.DataFrame(rows, columns=head)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """As in the JSON: `present_value`, `values`, `shadow_prices` and `status` for each point of `over`."""
        return shaped_rows(self._record.rows, self._about)

    @property
    def thresholds(self) -> list[dict[str, Any]]:
        """As in the JSON: each Skiba point's `stock` and `value`, and the long runs `below` and `above` it."""
        return [asdict(threshold) for threshold in self._record.thresholds]

    @property
    def long_runs(self) -> list[dict[str, Any]]:
        """As in the JSON, but that the `eigenvalues` are Python's real or complex numbers."""
        return [_long_run(each) for each in self._record.long_runs]

    @property
    def accuracy(self) -> dict[str, Any]:
        """As in the JSON: the grid, its Bellman residual, and the rule's simulated value beside V."""
        return asdict(self._record.accuracy)

    def _rows(self) -> list[list[Cell]]:
        first, rows = self._about, self.rows or [self._initial()]
        return [
            [*first.values, "present_value", *first.prices, "status"],
            *([*r["values"].values(), r["present_value"], *r["shadow_prices"].values(), r["status"]] for r in rows),
        ]

    def _document(self) -> Mapping[str, Any]:
        first, long_runs = self._about, self.long_runs
        for each in long_runs:
            each["eigenvalues"] = each["eigenvalues"] and [
                {"real": root.real, "imag": root.imag} if root.imag else root for root in each["eigenvalues"]
            ]
        return {
            "format": "harvestopt.policy",
            "format_version": 1,
            "package_version": __version__,
            "model": first.model,
            "regime": first.regime,
            "unit": first.unit,
            **{key: value for key, value in self._initial().items() if key != "status"},
            "shadow_price_ranges": {},
            "rows": self.rows,
            "thresholds": self.thresholds,
            "long_runs": long_runs,
            "accuracy": self.accuracy,
            "search": asdict(first.search),
            "entries": {name: asdict(entry) for name, entry in first.entries.items()},
            "inputs": {**{k: v for k, v in first.inputs.items() if k not in ("years", "end")}, "command": "policy"},
        }

    def _notices(self) -> Sequence[Notice]:
        return self._record.notices


class FeedbackRule(BaseRule):
    """The best controls, the value and the shadow prices as functions of the stocks. Call it for the controls."""

    def __init__(self, problem: Problem, settings: Settings, over: Any) -> None:
        feedback, self._record = solve(problem, settings, over)
        self._problem, self._settings, self._wanted = problem, settings, feedback.wanted
        self._solved: Feedback | None = feedback
        self._about = self._record.first

    @property
    def _feedback(self) -> Feedback:
        """Compiled functions do not pickle, so that an unpickled rule solves its problem once more."""
        if self._solved is None:
            self._solved = Feedback(study_of(self._problem, self._settings), self._wanted)
        return self._solved

    def _state(self) -> dict[str, Any]:
        return {**vars(self), "_solved": None}

    def _transition(self) -> Transition:
        return self._feedback.study.transition

    def _answers(self, stocks: Array) -> tuple[Answers, list[Notice]]:
        answers = self._feedback.answers(stocks, priced=False)
        return answers, list(row_notices(answers))

    def _initial(self) -> dict[str, Any]:
        first = self._about
        values, prices = _first(first.values), _first(first.prices)
        return {"present_value": first.present_value, "values": values, "shadow_prices": prices, "status": "exact"}

    def _blocks(self) -> Iterator[Block]:
        return policy_blocks(self._record)

    def _document(self) -> Mapping[str, Any]:
        ranges = {name: ends[0] for name, ends in self._about.ranges.items()}
        return {**super()._document(), "shadow_price_ranges": ranges}

    def _sheet(self) -> FigureSheet:
        from harvestopt.feedback.policy.figure import policy_sheet

        return policy_sheet(self._record, lambda stocks: self._feedback.answers(stocks))


def shaped_rows(rows: Answers, first: SolutionRecord) -> list[dict[str, Any]]:
    """Some `rows` as in the JSON, with the names of a path's `first` year."""
    blank = np.full(len(rows.status), np.nan)
    return [
        {
            "present_value": None if np.isnan(rows.present_values[i]) else float(rows.present_values[i]),
            "values": dict(zip(first.values, rows.values[i].tolist(), strict=True)),
            "shadow_prices": {name: float(rows.prices.get(name, blank)[i]) for name in first.prices},
            "status": status,
        }
        for i, status in enumerate(rows.status.tolist())
    ]


def _first(series: Series) -> dict[str, float]:
    return {name: float(rows[0]) for name, rows in series.items()}


def _long_run(long_run: LongRun) -> dict[str, Any]:
    def shaped(series: Series) -> dict[str, Any]:
        return _first(series) if long_run.period == 1 else {name: rows.tolist() for name, rows in series.items()}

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
