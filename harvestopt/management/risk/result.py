"""The result of `risk`."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from harvestopt.analysis.sweeps.executor import Executor
from harvestopt.io.output.blocks import Block, Glossary, Heading, Name, Row, Table
from harvestopt.io.output.notation import number, numbers
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.management.risk import evaluation
from harvestopt.management.risk.operating_model import OperatingModel
from harvestopt.management.risk.request import RiskRequest
from harvestopt.management.risk.strategies import strategies
from harvestopt.model.shocks import in_words
from harvestopt.notices import Notice
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.summary import entries, gain_unit, inputs
from harvestopt.version import __version__

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.io.output.blocks import FigureSheet

_SHOWN = 12
"""The most stocks, and the most harvests, in a table."""


class Risk(Result):
    """Policies on the same random futures: what each is worth, how that varies, and how often it breaks a limit."""

    def __init__(self, request: RiskRequest, settings: Settings, policies: Any, tune: Any, executor: Executor) -> None:
        model, problem = OperatingModel(request), request.problem
        chosen, notices = strategies(model, settings, policies, tune)
        pairs = list(zip(chosen, evaluation.evaluate(model, chosen, executor), strict=True))
        self._policies = [evaluation.summary(model, strategy, tally, pairs[0][1]) for strategy, tally in pairs]
        self._said = [
            *evaluation.remarks(model),
            *notices,
            *(n for pair in pairs for n in evaluation.doubts(model, *pair)),
        ]
        self._title, self._entries = f"{problem.spec.name}, regime {problem.regime.name}", entries(problem, {})
        self._harvests = list(dict.fromkeys(model.counts.get(name, name) for name in problem.spec.controls))
        self._about: dict[str, Any] = {
            "model": problem.spec.name,
            "regime": problem.regime.name,
            "unit": gain_unit(problem),
            "years": request.years,
            "draws": request.draws,
        }
        call = {"command": "risk", "seed": request.seed, "observe": request.observe, "implement": request.implement}
        self._inputs = {**call, "solver": settings.route, **inputs(problem)}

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
        import pandas as pd

        frames = [
            pd.DataFrame({(name, key): series for name, band in each["values"].items() for key, series in band.items()})
            for each in self._policies
        ]
        return pd.concat(frames, keys=[each["name"] for each in self._policies], names=["policy", "year"])

    @property
    def _labels(self) -> list[str]:
        """A rule is too long to head a column."""
        return [f"rule {i}" if "=" in each["name"] else each["name"] for i, each in enumerate(self._policies, 1)]

    def _blocks(self) -> Iterator[Block]:
        about, policies = self._about, self._policies
        yield Heading(
            self._title,
            " of ".join(
                f"{about[key]:,} {word}{'s' * (about[key] > 1)}"
                for key, word in (("draws", "future"), ("years", "year"))
            ),
        )
        errors = [(name, f"miscounted by {100 * sd:g} %") for name, sd in self._inputs["observe"].items()]
        errors += [
            (name, f"carried out with an error of {100 * sd:g} %") for name, sd in self._inputs["implement"].items()
        ]
        yield Glossary("What is random", [*map(in_words, self._inputs.get("shocks", ())), *errors])
        legend = [
            (label, each["name"]) for label, each in zip(self._labels, policies, strict=True) if label != each["name"]
        ]
        rows = [*self._value_rows(), *self._chance_rows(), *self._variation_rows()]
        tuned = list(dict.fromkeys(name for each in policies for name in each["tuned"]))
        rows += [Row("Tuned, on other draws")] * bool(tuned)
        rows += [Row(Name(name), [number(each["tuned"].get(name)) for each in policies]) for name in tuned]
        notes = [
            "± is a standard error. The variation is the mean change from year to year, as a share of the mean, "
            "and is blank where nothing is taken."
        ]
        yield Table("The policies", ["", *self._labels], rows, legend, notes)
        yield self._last_year()

    def _value_rows(self) -> Iterator[Row]:
        keys = {
            "mean": "mean",
            "standard_error": "standard error",
            "sd": "standard deviation",
            "low": "2.5 % point",
            "high": "97.5 % point",
        }
        count, unit = len(self._policies), self._about["unit"].removesuffix("/year")
        cells = numbers(each["present_value"][key] for key in keys for each in self._policies)
        yield Row("Present value of these years")
        for i, label in enumerate(keys.values()):
            yield Row(label, cells[i * count : (i + 1) * count], unit)
        if count > 1:
            for key, label in (("mean", f"less that of {self._labels[0]}"), ("standard_error", " its standard error")):
                yield Row(label, ["", *(number(each["difference"][key]) for each in self._policies[1:])], unit)

    def _chance_rows(self) -> Iterator[Row]:
        def cell(chance: float, error: float) -> str:
            return f"{100 * chance:.1f} ± {100 * error:.1f}" if 0.001 <= chance <= 0.999 else f"{100 * chance:.6g}"

        policies = self._policies
        yield Row("Chance in some year")
        for text in policies[0]["chances"]:
            yield Row(
                f"not {text}", [cell(each["chances"][text], each["chance_errors"][text]) for each in policies], "%"
            )
        shorts = [each["shortfalls"]["chance"] for each in policies]
        yield Row("too few to take", [cell(p, (p * (1 - p) / self._about["draws"]) ** 0.5) for p in shorts], "%")

    def _variation_rows(self) -> Iterator[Row]:
        yield from [Row("Variation of the harvest")] * bool(self._harvests)
        for name in self._harvests[:_SHOWN]:
            pairs = [[100 * value for value in each["variation"][name].values()] for each in self._policies]
            cells = [
                "" if mean != mean else f"{mean:.1f}" + f" ± {error:.1f}" * (error == error) for mean, error in pairs
            ]
            yield Row(Name(name), cells, "%")

    def _last_year(self) -> Table:
        stocks, rows = [name for name, entry in self._entries.items() if entry.role == "stock"], []
        for name in dict.fromkeys([*stocks[:_SHOWN], *self._harvests[:_SHOWN]]):
            count = len(self._policies)
            cells = numbers(
                each["values"][name][key][-1] for key in ("median", "low", "high") for each in self._policies
            )
            rows.append(Row(Name(name), cells[:count], self._entries[name].unit))
            rows += [Row(" 2.5 %", cells[count : 2 * count]), Row(" 97.5 %", cells[2 * count :])]
        notes = [f"These are the first {_SHOWN} stocks. The JSON has all."] * (len(stocks) > _SHOWN)
        return Table(f"Medians in year {self._about['years'] - 1}", ["", *self._labels], rows, notes=notes)

    def _rows(self) -> list[list[Cell]]:
        tuned = list(dict.fromkeys(name for each in self._policies for name in each["tuned"]))
        flat = [
            {
                "policy": each["name"],
                **{
                    f"{part}.{key}": value
                    for part in ("present_value", "difference")
                    for key, value in each[part].items()
                },
                **{f"chance.{text}": chance for text, chance in each["chances"].items()},
                **{f"chance_error.{text}": error for text, error in each["chance_errors"].items()},
                **{f"shortfalls.{key}": value for key, value in each["shortfalls"].items()},
                **{f"variation.{name}": each["variation"][name]["mean"] for name in self._harvests},
                **{f"tuned.{name}": each["tuned"].get(name) for name in tuned},
            }
            for each in self._policies
        ]
        return [list(flat[0]), *(list(row.values()) for row in flat)]

    def _document(self) -> Mapping[str, Any]:
        return {
            "format": "harvestopt.risk",
            "format_version": 1,
            "package_version": __version__,
            **self._about,
            "policies": self._policies,
            "entries": {name: vars(entry) for name, entry in self._entries.items()},
            "inputs": self._inputs,
        }

    def _sheet(self) -> FigureSheet:
        from harvestopt.management.risk.figure import risk_sheet

        return risk_sheet(self._title, self._policies, self._entries, self._harvests, self._about["unit"])

    def _notices(self) -> Sequence[Notice]:
        return self._said
