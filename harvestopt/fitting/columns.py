"""The columns of records that a mapping names, read from their tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from harvestopt.errors import InputError
from harvestopt.fitting.entries import ERRORS, read_error, section, words_under
from harvestopt.modeling import checks
from harvestopt.modeling.checks import at
from harvestopt.modeling.parse import parse_expression
from harvestopt.modeling.records import Expr, Spec
from harvestopt.notices import Notice
from harvestopt.tables.table import InputRow, InputTable, read_table

_TABLE_KEYS = ("file", "year", "years", "where", "sheet", "decimal", "header", "columns")
EXACT = 1e-4
"""The error of an exact column, as a share of its largest number. Exact columns may then repeat each other."""


@dataclass(frozen=True, eq=False)
class ObservedColumn:
    """A column of records, with the formula that it measures and its stated error."""

    name: str
    formula: str
    exprs: Mapping[int, Expr]
    """The formula in each year that has a record."""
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


def _of_table(spec: Spec, entries: Any, folder: Path) -> list[ObservedColumn]:
    """The columns of one [[table]], whose file is relative to `folder`."""
    entries = section(entries, "A table", _TABLE_KEYS)
    file = folder / Path(words_under(entries, "file", "the table's path")).expanduser()
    year = words_under(entries, "year", "the name of the column of years")
    wanted, where = section(entries.get("columns", {}), "columns"), section(entries.get("where", {}), "where")
    if not wanted:
        raise InputError('No column is mapped. Under [table.columns], write NAME = { is = "...", error = "..." }.')
    reading = {key: entries[key] for key in ("sheet", "decimal", "header") if key in entries}
    table = read_table(file, expect=(year, *wanted, *where), **reading)
    year = table.find(year)
    for name, value in where.items():
        table = table.where(name, str(value))
    rows = table.by_year(year, _within(table, year, entries.get("years")))
    columns = []
    for name, entry in wanted.items():
        with at(f"column {name}"):
            columns.append(_column(spec, table, rows, name, entry))
    return columns


def _within(table: InputTable, year: str, span: Any) -> Sequence[InputRow]:
    if span is None:
        return table.rows
    if not isinstance(span, list | tuple) or [type(end) for end in span] != [int, int] or span[0] > span[1]:
        raise InputError("years must be the first and the last year, as in years = [2015, 2024].")
    dated = [(row, table.year(row, year)) for row in table.rows]
    kept = [row for row, date in dated if date is None or span[0] <= date <= span[1]]
    if not kept:
        raise InputError(f"{table.file} has no row from {span[0]} to {span[1]}. Change years.")
    return kept


def _column(spec: Spec, table: InputTable, rows: Mapping[int, InputRow], name: str, entry: Any) -> ObservedColumn:
    if not isinstance(entry, Mapping):
        raise InputError(f'A column needs a formula and an error: {{ is = "...", error = "..." }}. {ERRORS}')
    section(entry, "A column", ("is", "error"))
    formula = words_under(entry, "is", "what the column measures, in the model's names")
    expr = checks.check_expression(spec, parse_expression(spec, formula), "The formula")
    kind, error = read_error(entry.get("error"))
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
    return ObservedColumn(name, formula, dict.fromkeys(observed, expr), kind, error, observed)


def read_columns(spec: Spec, tables: Any, folder: Path) -> tuple[list[ObservedColumn], list[Notice]]:
    """The columns of all `tables`, whose files are relative to `folder`, and what their reader must know."""
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not tables or not isinstance(tables, list | tuple):
        raise InputError("No table is named. Add [[table]], with the keys file, year and columns.")
    found = []
    for count, entries in enumerate(tables, 1):
        with at(f"table {count}"):
            found += [(count, column) for column in _of_table(spec, entries, folder)]
    titles = [column.name for _, column in found]
    return [c if titles.count(c.name) == 1 else replace(c, name=f"{c.name} (table {n})") for n, c in found], []
