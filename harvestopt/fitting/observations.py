"""The columns that a mapping takes from one table, each with its formula and its error."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from harvestopt.errors import InputError, unknown
from harvestopt.fitting.keys import section, words
from harvestopt.modeling.checks import at, check_expression
from harvestopt.modeling.parse import parse_expression
from harvestopt.modeling.records import Expr, Spec
from harvestopt.tables.source import folded
from harvestopt.tables.table import InputRow, InputTable, read_table

_KEYS = ("file", "year", "years", "where", "sheet", "decimal", "header", "columns")
_ERRORS = 'Write error = "15%" (relative), error = 3 (in the column\'s unit) or error = "exact".'
EXACT = 1e-4
"""The error of an exact column, as a share of its largest number. Exact columns may then repeat each other."""


@dataclass(frozen=True, eq=False)
class ObservedColumn:
    """A column of records, with the formula that it measures and its stated error."""

    name: str
    formula: str
    expr: Expr
    kind: Literal["relative", "absolute", "exact"]
    error: float
    """One standard deviation: of the logarithm if it is relative."""
    observed: Mapping[int, float]

    @property
    def size(self) -> float:
        """The largest record, or 1 if all are 0."""
        return max(map(abs, self.observed.values())) or 1.0

    @property
    def deviation(self) -> float:
        """The standard deviation that weighs the column in χ²."""
        return EXACT * self.size if self.kind == "exact" else self.error

    @property
    def stated(self) -> str:
        """The error as a mapping writes it."""
        return {"relative": f"{100 * self.error:g}%", "absolute": f"{self.error:g}", "exact": "exact"}[self.kind]


def read_columns(spec: Spec, entries: Any, folder: Path) -> list[ObservedColumn]:
    """The columns of one [[table]], whose file is relative to `folder`."""
    entries = section(entries, "A table", _KEYS)
    file = folder / Path(words(entries, "file", "the table's path")).expanduser()
    year = words(entries, "year", "the name of the column of years")
    wanted, where = section(entries.get("columns", {}), "columns"), section(entries.get("where", {}), "where")
    if not wanted:
        raise InputError('No column is mapped. Under [table.columns], write NAME = { is = "...", error = "..." }.')
    table = read_table(file, expect=(year, *wanted, *where), **_settings(entries))
    year = table.find(year)
    rows = table.by_year(year, _within(table, _chosen(table, where), year, entries.get("years")))
    columns = []
    for name, entry in wanted.items():
        with at(f"column {name}"):
            columns.append(_column(spec, table, rows, name, entry))
    return columns


def _settings(entries: Mapping[str, Any]) -> dict[str, Any]:
    settings = {key: entries[key] for key in ("sheet", "decimal", "header") if key in entries}
    if settings.get("decimal", ".") not in (".", ","):
        raise InputError('decimal must be "." or ",".')
    if type(settings.get("header", 1)) is not int or settings.get("header", 1) < 1:
        raise InputError("header must be the number of the row that names the columns, from 1.")
    if "sheet" in settings:
        words(settings, "sheet", "the sheet's name")
    return settings


def _chosen(table: InputTable, where: Mapping[str, Any]) -> list[InputRow]:
    rows = list(table.rows)
    for name, value in where.items():
        column = table.find(name)
        kept = [row for row in rows if folded(row.cells[column]) == folded(str(value))]
        if not kept:
            known = dict.fromkeys(row.cells[column] for row in rows)
            raise InputError(f"{table.file}: {unknown(f'row whose {name} is', str(value), known)}")
        rows = kept
    return rows


def _within(table: InputTable, rows: list[InputRow], year: str, span: Any) -> list[InputRow]:
    if span is None:
        return rows
    if not isinstance(span, list | tuple) or [type(end) for end in span] != [int, int] or span[0] > span[1]:
        raise InputError("years must be the first and the last year, as in years = [2015, 2024].")
    dated = [(row, table.year(row, year)) for row in rows]
    kept = [row for row, date in dated if date is None or span[0] <= date <= span[1]]
    if not kept:
        raise InputError(f"{table.file} has no row from {span[0]} to {span[1]}. Change years.")
    return kept


def _column(spec: Spec, table: InputTable, rows: Mapping[int, InputRow], name: str, entry: Any) -> ObservedColumn:
    if not isinstance(entry, Mapping):
        raise InputError(f'A column needs a formula and an error: {{ is = "...", error = "..." }}. {_ERRORS}')
    section(entry, "A column", ("is", "error"))
    formula = words(entry, "is", "what the column measures, in the model's names")
    expr = check_expression(spec, parse_expression(spec, formula), "The formula")
    kind, error = _error(entry.get("error"))
    header = table.find(name)
    cells = {year: table.number(row, header) for year, row in sorted(rows.items())}
    observed = {year: number for year, number in cells.items() if number is not None}
    if not observed:
        raise InputError(f"{table.file} has no number in this column in the chosen rows. Leave the column out.")
    for year, number in observed.items():
        if kind == "relative" and number == 0:
            raise InputError(
                f"{table.place(rows[year], header)}: 0 cannot have a relative error. "
                "Give the error as a number, or empty the cell if nothing was recorded."
            )
    return ObservedColumn(name, formula, expr, kind, error, observed)


def _error(value: Any) -> tuple[Literal["relative", "absolute", "exact"], float]:
    if value is None:
        raise InputError(f"The error is missing. It moves the answer, so it has no default. {_ERRORS}")
    if value == "exact":
        return "exact", 0.0
    if type(value) in (int, float) and 0 < value < math.inf:
        return "absolute", float(value)
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(\d{1,3}(\.\d+)?)\s*%\s*", value)) and float(match[1]):
        return "relative", float(match[1]) / 100
    raise InputError(f"{value!r} is no error above 0. {_ERRORS}")
