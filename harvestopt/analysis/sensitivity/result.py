"""The result of `sensitivities`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from harvestopt.analysis.sensitivity.derivatives import (
    JUMP,
    KINK,
    NOT_UNIQUE,
    ONE_SIDED,
    STATUSES,
    Jacobian,
    differentiate,
)
from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Name, Paragraph, Row, Table
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import number
from harvestopt.io.output.result import Result
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.solutions.tables import meaning
from harvestopt.version import document_head

_SHOWN = 3
"""Up to this many parameters get a table each. With more, each row shows this many of its largest elasticities."""
_ELASTICITY = "An elasticity is the change in percent when the parameter rises by 1%."
_NOTES = {
    ONE_SIDED: "On a bound, so that the derivatives are one-sided",
    KINK: "At a kink, where the derivatives from the left and the right differ",
    JUMP: "Some numbers jump, or have no finite derivative, on at least one side of",
    NOT_UNIQUE: "Some numbers are not unique, and have no derivative by",
}


class Sensitivities(Result):
    """Comparative statics: how the objective, each value and each price respond to each parameter.

    Its figure shows the largest elasticities. Its warnings are those of the solution.
    """

    def __init__(self, solution: SolutionRecord, parameters: Sequence[str] = ()) -> None:
        """Differentiate a `solution` by some `parameters`, or else by all."""
        self._solution = solution
        self._jacobian = differentiate(solution, parameters)

    @property
    def derivatives(self) -> pd.DataFrame:
        """The derivatives by name, or by name and year, with a column for each parameter. NaN at a kink or a jump."""
        return self._frame(self._jacobian.derivatives)

    @property
    def elasticities(self) -> pd.DataFrame:
        """The change in percent when a parameter rises by 1 %. Like `derivatives`, and NaN for a number at 0."""
        return self._frame(self._jacobian.elasticities)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each number and parameter, with the derivatives from ``left`` and ``right``, and a ``status``."""
        return self._rows_frame().astype({"year": self._year_type})

    @property
    def _year_type(self) -> str:
        return "Int64" if all(time.is_integer() for time in self._solution.times[:-1]) else "Float64"

    def _frame(self, numbers: Array) -> pd.DataFrame:
        names, years = zip(*self._jacobian.keys, strict=True)
        index = pd.Index(names, name="name")
        if self._solution.kind != "steady":
            index = pd.MultiIndex.from_arrays([index, pd.Index(years, dtype=self._year_type, name="year")])
        columns = pd.Index(list(self._jacobian.parameters), name="parameter")
        return pd.DataFrame(numbers, index=index, columns=columns, copy=True)

    def _blocks(self) -> Iterator[Block]:
        """The heading, the tables, and the parameters by which some derivative is not smooth."""
        jacobian = self._jacobian
        yield Heading(self._solution.title, f"sensitivities of the {jacobian.subject}")
        if len(jacobian.parameters) > _SHOWN:
            yield _largest(jacobian, " Name one for its derivatives.")
        else:
            for column, (name, value) in enumerate(jacobian.parameters.items()):
                yield _by_parameter(jacobian, column, f"By {name} = {value:.10g}{_when(jacobian)}")
        yield from map(Paragraph, [*_status_notes(jacobian), f"{_ELASTICITY} JSON and CSV hold all."])

    def _rows(self) -> Iterator[list[Any]]:
        yield ["name", "year", "parameter", "value", "derivative", "elasticity", "left", "right", "status"]
        jacobian = self._jacobian
        slopes = np.stack([jacobian.derivatives, jacobian.elasticities, jacobian.left, jacobian.right], axis=2).tolist()
        for i, ((name, year), value) in enumerate(zip(jacobian.keys, jacobian.values.tolist(), strict=True)):
            if self._solution.kind == "steady":
                year = None
            for parameter, cells, status in zip(jacobian.parameters, slopes[i], jacobian.statuses[i], strict=True):
                yield [name, year, parameter, value, *cells, STATUSES[status]]

    def _document(self) -> dict[str, Any]:
        return {
            **document_head("sensitivities"),
            "kind": self._solution.kind,
            "model": self._solution.model,
            "regime": self._solution.regime,
            "parameters": self._jacobian.parameters,
            "sensitivities": self._named_rows(),
            "inputs": self._solution.inputs,
        }

    def _sheet(self) -> FigureSheet:
        from harvestopt.analysis.sensitivity.figure import sensitivities_sheet

        return sensitivities_sheet(self._jacobian)

    def _notices(self) -> Sequence[Notice]:
        return self._solution.notices


def ranking(jacobian: Jacobian) -> Table:
    """The table of the largest elasticities in a `jacobian`, with all its notes, as a report shows it."""
    table = _largest(jacobian)
    return replace(table, notes=[_ELASTICITY, *_status_notes(jacobian), *table.notes])


def _when(jacobian: Jacobian) -> str:
    if jacobian.solution.kind == "steady":
        return ""
    if jacobian.solution.times:
        return ", at the time at which each number responds most"
    return ", in the year in which each number responds most"


def _status_notes(jacobian: Jacobian) -> Iterator[str]:
    """List the parameters by which some derivative is not smooth."""
    for status, text in _NOTES.items():
        if affected := [*compress(jacobian.parameters, (jacobian.statuses == status).any(axis=0))]:
            yield f"{text}: {', '.join(affected)}."


def _largest(jacobian: Jacobian, advice: str = "") -> Table:
    """A row for each name, with its largest elasticities. The `advice` is for parameters that are 0."""
    elasticities = jacobian.elasticities
    names = list(jacobian.parameters)
    sizes = np.nan_to_num(abs(elasticities)).round(9)
    rows = []
    for i, key in _strongest(jacobian, sizes.max(axis=1)):
        cells = [""] * _SHOWN
        for place, j in enumerate(np.argsort(-sizes[i], kind="stable")[:_SHOWN]):
            if sizes[i, j]:
                cells[place] = f"{names[j]} {elasticities[i, j]:+#.3g}".rstrip(".")
        row = Row(key, [number(jacobian.values[i]), *cells])
        if entry := jacobian.solution.entries.get(jacobian.keys[i][0]):
            row = replace(row, unit=entry.unit, note=meaning(entry))
        rows.append(row)
    zero = ", ".join(name for name, value in jacobian.parameters.items() if not value)
    note = zero and f"These are 0, and so are their elasticities: {zero}.{advice}"
    head = ["", "value", "first", "second", "third"]
    return Table(f"The largest elasticities{_when(jacobian)}", head, rows, notes=[note])


def _by_parameter(jacobian: Jacobian, column: int, title: str) -> Table:
    """A row for each name, with its derivative by the parameter in that `column`."""
    statuses = jacobian.statuses[:, column]
    table = np.column_stack([jacobian.values, jacobian.derivatives[:, column], jacobian.elasticities[:, column]])
    rows = []
    for i, key in _strongest(jacobian, np.where(statuses >= KINK, np.inf, abs(table[:, 1]))):
        note = ""
        if statuses[i] >= KINK:
            note = STATUSES[statuses[i]]
            for side, slopes in (("left", jacobian.left), ("right", jacobian.right)):
                if not np.isnan(slopes[i, column]):
                    note += f", {side} {number(slopes[i, column])}"
        rows.append(Row(key, [*map(number, table[i])], note=note))
    return Table(title, ["", "value", "derivative", "elasticity"], rows)


def _strongest(jacobian: Jacobian, sizes: Array) -> Iterator[tuple[int, str]]:
    """For each name, the row of the first year in which its size is largest but for rounding, and that row's key."""
    for name, rows in jacobian.rows.items():
        row = rows[np.argmax(sizes[rows] * (1 + 1e-6) >= sizes[rows].max())]
        _, year = jacobian.keys[row]
        if year is None:
            yield row, name
        elif jacobian.solution.kind == "steady":
            yield row, Name(name)
        else:
            yield row, f"{name}, {jacobian.solution.clock} {year}"
