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
"""The most parameters that each get a table, and the number of elasticities in a row of the ranking."""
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
        self._solution, self._jacobian = solution, differentiate(solution, parameters)

    @property
    def derivatives(self) -> pd.DataFrame:
        """By name, or by name and year, with a column for each parameter. NaN where `table` shows a kink or a jump."""
        return self._frame(self._jacobian.derivatives)

    @property
    def elasticities(self) -> pd.DataFrame:
        """The change in percent when a parameter rises by 1 %. Like `derivatives`, and NaN for a number at 0."""
        return self._frame(self._jacobian.elasticities)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each number and parameter, with the derivatives from ``left`` and ``right``, and a ``status``."""
        return self._rows_frame().astype({"year": "Int64"})

    def _frame(self, numbers: Array) -> pd.DataFrame:
        names, years = zip(*self._jacobian.keys, strict=True)
        index = pd.Index(names, name="name")
        if self._solution.kind != "steady":
            index = pd.MultiIndex.from_arrays([index, pd.Index(years, dtype="Int64", name="year")])
        columns = pd.Index(list(self._jacobian.parameters), name="parameter")
        return pd.DataFrame(numbers, index=index, columns=columns, copy=True)

    def _blocks(self) -> Iterator[Block]:
        """The heading, the tables, and the parameters by which some derivative is not smooth."""
        jacobian, solution = self._jacobian, self._solution
        yield Heading(f"{solution.model}, regime {solution.regime}", f"sensitivities of the {jacobian.subject}")
        if len(jacobian.parameters) > _SHOWN:
            yield _largest(jacobian, " Name one for its derivatives.")
        else:
            for column, (name, value) in enumerate(jacobian.parameters.items()):
                yield _by_parameter(jacobian, column, f"By {name} = {value:.10g}{_when(jacobian)}")
        yield from map(Paragraph, [*_unsmooth(jacobian), f"{_ELASTICITY} JSON and CSV hold all."])

    def _rows(self) -> Iterator[list[Any]]:
        yield ["name", "year", "parameter", "value", "derivative", "elasticity", "left", "right", "status"]
        jacobian, steady = self._jacobian, self._solution.kind == "steady"
        slopes = np.stack([jacobian.derivatives, jacobian.elasticities, jacobian.left, jacobian.right], axis=2).tolist()
        for i, ((name, year), value) in enumerate(zip(jacobian.keys, jacobian.values.tolist(), strict=True)):
            for parameter, cells, status in zip(jacobian.parameters, slopes[i], jacobian.statuses[i], strict=True):
                yield [name, None if steady else year, parameter, value, *cells, STATUSES[status]]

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
    """The largest elasticities of any number of parameters, with all notes, for a reader who runs nothing."""
    table = _largest(jacobian)
    return replace(table, notes=[_ELASTICITY, *_unsmooth(jacobian), *table.notes])


def _when(jacobian: Jacobian) -> str:
    return "" if jacobian.solution.kind == "steady" else ", in the year in which each number responds most"


def _unsmooth(jacobian: Jacobian) -> Iterator[str]:
    for status, text in _NOTES.items():
        if affected := [*compress(jacobian.parameters, (jacobian.statuses == status).any(axis=0))]:
            yield f"{text}: {', '.join(affected)}."


def _largest(jacobian: Jacobian, advice: str = "") -> Table:
    elasticities, names, rows = jacobian.elasticities, list(jacobian.parameters), []
    sizes = np.nan_to_num(np.abs(elasticities)).round(9)
    for i in _strongest(jacobian, sizes.max(axis=1)):
        picked = [j for j in np.argsort(-sizes[i], kind="stable")[:_SHOWN] if sizes[i, j]]
        cells = [f"{names[j]} {elasticities[i, j]:+#.3g}".rstrip(".") for j in picked]
        cells = [number(jacobian.values[i]), *cells, *[""] * (_SHOWN - len(cells))]
        entry = jacobian.solution.entries.get(jacobian.keys[i][0])
        about = (entry.unit, meaning(entry)) if entry else ()
        rows.append(Row(_key(jacobian, i), cells, *about))
    zero = ", ".join(name for name, value in jacobian.parameters.items() if not value)
    note = zero and f"These are 0, and so are their elasticities: {zero}.{advice}"
    head = ["", "value", "first", "second", "third"]
    return Table(f"The largest elasticities{_when(jacobian)}", head, rows, notes=[note])


def _by_parameter(jacobian: Jacobian, column: int, title: str) -> Table:
    statuses, derivatives = jacobian.statuses[:, column], jacobian.derivatives[:, column]
    elasticities, rows = jacobian.elasticities[:, column], []
    for i in _strongest(jacobian, np.where(statuses >= KINK, np.inf, np.abs(derivatives))):
        sides = {"left": jacobian.left[i, column], "right": jacobian.right[i, column]}
        known = [f"{side} {number(slope)}" for side, slope in sides.items() if not np.isnan(slope)]
        cells = [number(cell) for cell in (jacobian.values[i], derivatives[i], elasticities[i])]
        note = ", ".join([STATUSES[statuses[i]], *known]) if statuses[i] >= KINK else ""
        rows.append(Row(_key(jacobian, i), cells, note=note))
    return Table(title, ["", "value", "derivative", "elasticity"], rows)


def _strongest(jacobian: Jacobian, sizes: Array) -> list[int]:
    """For each name, the row of the year in which the size is largest."""
    best: dict[str, int] = {}
    for i, (name, _) in enumerate(jacobian.keys):
        if name not in best or sizes[i] > sizes[best[name]] * (1 + 1e-6):
            best[name] = i
    return list(best.values())


def _key(jacobian: Jacobian, row: int) -> str:
    name, year = jacobian.keys[row]
    if year is None:
        return name
    return Name(name) if jacobian.solution.kind == "steady" else f"{name}, year {year}"
