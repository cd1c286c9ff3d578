"""The result of `risk`."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.executor import Executor
from harvestopt.analysis.sweeps.layout import counted
from harvestopt.feedback.policy.shocks.notices import idle_shocks
from harvestopt.io.output.blocks import Block, FigureSheet, Glossary, Heading, Name, Row, Table
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import number, numbers
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.management.risk.horizon import worth_by_future
from harvestopt.management.risk.operating_model import OperatingModel
from harvestopt.management.risk.request import RiskRequest
from harvestopt.management.risk.strategies import read_policies
from harvestopt.management.risk.summary import chance_error, policy_notices, summary
from harvestopt.management.risk.tally import QUANTILES, evaluate
from harvestopt.model.shocks import in_words, replaced_values
from harvestopt.notices import Notice
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.summary import entries, gain_unit, guessed, inputs
from harvestopt.version import document_head

_SHOWN = 12
"""The most stocks, and the most harvests, in a table."""


class Risk(Result):
    """Policies on the same random futures: what each is worth, how that varies, and how often it breaks a limit."""

    def __init__(self, request: RiskRequest, settings: Settings, policies: Any, tune: Any, executor: Executor) -> None:
        problem = request.problem
        model = OperatingModel(request)
        procedures, about_solving = read_policies(model, settings, policies, tune)
        self._warnings = [*replaced_values(problem.spec), *guessed(problem), *idle_shocks(problem)]
        if model.is_certain:
            words = "No shock or error has any spread, so that every future is the same."
            self._warnings.append(Notice("no_randomness", words))
        self._warnings += about_solving
        self._policies = []
        tallies = evaluate(model, procedures, executor)
        worths = np.zeros((1, request.draws))
        if len(procedures) > 1:
            worths = worth_by_future(model, procedures, np.array([tally.present_values for tally in tallies]))
        for procedure, tally, worth in zip(procedures, tallies, worths, strict=True):
            self._policies.append(summary(model, procedure, tally, worth - worths[0]))
            self._warnings += policy_notices(model, procedure, tally)
            if np.isnan(worth).any():
                words = (
                    "Under {policy}, the gain becomes undefined, or it goes on changing for longer than can be run. So "
                    "no difference from it is given. A higher discount rate makes the late years count for less."
                )
                self._warnings.append(Notice("difference_unknown", words, policy=procedure.name))

        self._title = problem.title
        self._entries = entries(problem, {})
        self._stocks = list(problem.spec.stocks)
        self._harvests = [model.counts.get(name, name) for name in problem.spec.controls]
        self._tuned = list(dict.fromkeys(name for procedure in procedures for name in procedure.tuned))
        self._money = gain_unit(problem).removesuffix("/year")
        self._about: dict[str, Any] = {
            "model": problem.spec.name,
            "regime": problem.regime.name,
            "unit": gain_unit(problem),
            "years": request.years,
            "draws": request.draws,
        }
        call = {"command": "risk", "seed": request.seed, "observe": request.observe, "implement": request.implement}
        self._inputs = {**call, "accept": request.accept, "solver": settings.route, **inputs(problem)}

    @property
    def policies(self) -> list[dict[str, Any]]:
        """As in the JSON: each policy's `name`, `present_value`, `chances`, `variation`, `tuned` and `values`."""
        return copy.deepcopy(self._policies)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each policy, with the columns of the CSV."""
        return self._rows_frame()

    @property
    def values(self) -> pd.DataFrame:
        """A row for each policy and year, with the `mean`, `low`, `median` and `high` of each name."""
        frames = [
            pd.DataFrame({(name, key): series for name, band in each["values"].items() for key, series in band.items()})
            for each in self._policies
        ]
        return pd.concat(frames, keys=[each["name"] for each in self._policies], names=["policy", "year"])

    def _blocks(self) -> Iterator[Block]:
        about = self._about
        yield Heading(self._title, f"{counted(about['draws'], 'future')} of {counted(about['years'], 'year')}")
        random = list(map(in_words, self._inputs.get("shocks", ())))
        for key, words in (("observe", "miscounted by"), ("implement", "carried out with an error of")):
            random += [(name, f"{words} {100 * sd:g} %") for name, sd in self._inputs[key].items()]
        yield Glossary("What is random", random)

        # A rule is too long to head a column, so it is numbered and spelled out in the legend.
        labels = []
        legend = []
        for i, policy in enumerate(self._policies, 1):
            label = policy["name"]
            if "=" in label:
                label = f"rule {i}"
                legend.append((label, policy["name"]))
            labels.append(label)
        note = (
            "± is a standard error. The variation is the mean change from year to year, as a share of the mean, "
            "and is blank where nothing is taken."
        )
        rows = [*self._value_rows(labels[0]), *self._chance_rows(), *self._harvest_rows()]
        yield Table("The policies", ["", *labels], rows, legend, [note])
        notes = []
        if len(self._stocks) > _SHOWN:
            notes.append(f"These are the first {_SHOWN} stocks. The JSON has all.")
        yield Table(f"Medians in year {about['years'] - 1}", ["", *labels], list(self._last_year_rows()), notes=notes)

    def _value_rows(self, first_label: str) -> Iterator[Row]:
        labels = ("mean", "standard error", "standard deviation", "2.5 % point", "97.5 % point")
        yield Row("Present value of these years")
        columns = _rounded_together([policy["present_value"].values() for policy in self._policies])
        for label, cells in zip(labels, columns, strict=True):
            yield Row(label, cells, self._money)
        if others := self._policies[1:]:
            if self._inputs["discount_rate"]:
                yield Row("Present value of all years")
                unit = self._money
            else:
                yield Row("Mean gain in the long run")
                unit = self._about["unit"]
            for key, label in (("mean", f"less that of {first_label}"), ("standard_error", "standard error")):
                yield Row(label, ["", *(number(policy["difference"][key]) for policy in others)], unit)

    def _chance_rows(self) -> Iterator[Row]:
        def cell(chance: float) -> str:
            if 0.001 <= chance <= 0.999:
                return _with_error(chance, chance_error(chance, self._about["draws"]))
            return f"{100 * chance:.6g}"

        yield Row("Chance in some year")
        for limit in self._policies[0]["chances"]:
            yield Row(f"not {limit}", [cell(policy["chances"][limit]) for policy in self._policies], "%")
        yield Row("too few to take", [cell(policy["shortfalls"]["chance"]) for policy in self._policies], "%")

    def _harvest_rows(self) -> Iterator[Row]:
        """The variation of each harvest, and the tuned coefficients."""
        if self._harvests:
            yield Row("Variation of the harvest")
        for name in self._harvests[:_SHOWN]:
            yield Row(Name(name), [_with_error(**policy["variation"][name]) for policy in self._policies], "%")
        if self._tuned:
            yield Row("Tuned, on other draws")
        for name in self._tuned:
            yield Row(Name(name), [number(policy["tuned"].get(name)) for policy in self._policies])

    def _last_year_rows(self) -> Iterator[Row]:
        for name in self._stocks[:_SHOWN] + self._harvests[:_SHOWN]:
            bands = [[policy["values"][name][key][-1] for key in QUANTILES] for policy in self._policies]
            low, median, high = _rounded_together(bands)
            yield Row(Name(name), median, self._entries[name].unit)
            yield Row(" 2.5 %", low)
            yield Row(" 97.5 %", high)

    def _rows(self) -> Iterator[list[Cell]]:
        for policy in self._policies:
            groups = {
                "present_value": policy["present_value"],
                "difference": policy["difference"],
                "chance": policy["chances"],
                "chance_error": policy["chance_errors"],
                "shortfalls": policy["shortfalls"],
                "variation": {name: policy["variation"][name]["mean"] for name in self._harvests},
                "tuned": {name: policy["tuned"].get(name) for name in self._tuned},
            }
            cells = {f"{group}.{key}": value for group, part in groups.items() for key, value in part.items()}
            if policy is self._policies[0]:
                yield ["policy", *cells]
            yield [policy["name"], *cells.values()]

    def _document(self) -> Mapping[str, Any]:
        return {
            **document_head("risk"),
            **self._about,
            "policies": self._policies,
            "entries": self._entries,
            "inputs": self._inputs,
        }

    def _sheet(self) -> FigureSheet:
        from harvestopt.management.risk.figure import risk_sheet

        return risk_sheet(self._title, self._policies, self._entries, self._harvests, self._money)

    def _notices(self) -> Sequence[Notice]:
        return self._warnings


def _rounded_together(columns: Sequence[Any]) -> list[list[str]]:
    """The rows of a table with these `columns` of numbers, all rounded to the same decimal place."""
    cells = numbers(value for column in columns for value in column)
    height = len(columns[0])
    return [cells[row::height] for row in range(height)]


def _with_error(mean: float, standard_error: float) -> str:
    """A share and its standard error as percentages, without whichever is NaN."""
    if math.isnan(mean):
        return ""
    return f"{100 * mean:.1f} ± {100 * standard_error:.1f}".removesuffix(" ± nan")
