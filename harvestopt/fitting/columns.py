"""The columns of records that a mapping names, read from their tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from harvestopt.errors import InputError
from harvestopt.fitting.entries import ERRORS, error_text, read_error, section, words_under
from harvestopt.fitting.formulas import Formula, read_formula
from harvestopt.fitting.pooling import RATIO_REMEDY
from harvestopt.fitting.records import KEYS, Records, read_choice
from harvestopt.fitting.tallies import Tally
from harvestopt.model.checks import at, check_identifier, declared
from harvestopt.model.records import Expr, Spec
from harvestopt.notices import Notice
from harvestopt.wording import listed, spans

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

    def expr_near(self, year: int) -> Expr:
        """The formula of the nearest `year` that has a record."""
        return self.exprs[min(self.exprs, key=lambda other: abs(other - year))]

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
        return error_text(self.kind, self.error)


def _of_table(spec: Spec, entries: Any, folder: Path) -> tuple[list[ObservedColumn], list[Notice]]:
    """The columns of one [[table]], whose file is relative to `folder`."""
    entries = section(entries, "A table", (*KEYS, "names", "columns"))
    wanted = section(entries.get("columns", {}), "columns")
    if not wanted:
        raise InputError('No column is mapped. Under [table.columns], write NAME = { is = "...", error = "..." }.')
    names, choices = {}, {}
    for name, entry in wanted.items():
        with at(f"column {name}"):
            if not isinstance(entry, Mapping):
                raise InputError(f'A column needs a formula and an error: {{ is = "...", error = "..." }}. {ERRORS}')
            section(entry, "A column", ("is", "error", "rows", "names"))
            if "rows" in entry:
                choices[name] = read_choice(entry["rows"], "rows")
            names[name] = _read_names(entry)
    shared = _read_names(entries)
    records = Records(entries, folder, [header for name in wanted for header in choices.get(name, [name])])
    tally = Tally(records) if choices else None
    columns = []
    for name, entry in wanted.items():
        with at(f"column {name}"):
            counts = tally.count(choices[name]) if tally and name in choices else None
            columns.append(_column(spec, records, name, entry, shared | names[name], counts))
    words = (
        "{name} is a name of the model or a constant, so formulas do not take it from the table. Rename it in names."
    )
    aliases = dict.fromkeys(alias for given in (shared, *names.values()) for alias in given)
    hidden = [Notice("hidden_column", words, name=alias) for alias in aliases if declared(spec, alias)]
    return columns, [*records.notices, *(tally.notices() if tally else ()), *hidden]


def _read_names(entries: Mapping[str, Any]) -> dict[str, str]:
    names = section(entries.get("names", {}), "names")
    with at("names"):
        for name in names:
            check_identifier(name)
        return {name: words_under(names, name, "a column's header") for name in names}


def _column(
    spec: Spec,
    records: Records,
    name: str,
    entry: Mapping[str, Any],
    names: Mapping[str, str],
    counts: Mapping[int, float] | None,
) -> ObservedColumn:
    """A column of the table, or else the `counts` of its rows."""
    table, text = records.table, words_under(entry, "is", "what the column measures, in the model's names")
    formula = read_formula(spec, text, table, names)
    kind, error = read_error(entry.get("error"))
    numbers = records.numbers(name) if counts is None else counts
    if counts is None and table.find(name) in formula.headers.values():
        raise InputError(f"The formula {text!r} names the column itself. Say what it measures, in the model's names.")
    if counts is None and records.pooled and formula.is_ratio:
        raise InputError(f"The formula {text!r} is a ratio. {RATIO_REMEDY}")
    if not numbers:
        raise InputError(f"{table.file} has no number in this column in the chosen rows. Leave the column out.")
    exprs = _by_year(formula, records, name, numbers)
    observed = {year: numbers[year] for year in exprs}
    for year, number in observed.items():
        if kind == "relative" and number == 0:
            if counts is not None:
                raise InputError(
                    f'The count is 0 in {year}, which cannot have a relative error. Give a number or "exact".'
                )
            raise InputError(
                f"{records.place(year, name)}: 0 cannot have a relative error. "
                "Give the error as a number, or empty the cell if nothing was recorded."
            )
    return ObservedColumn(name, text, exprs, kind, error, observed)


def _by_year(formula: Formula, records: Records, name: str, numbers: Mapping[int, float]) -> dict[int, Expr]:
    """The formula with each year's cells. A year that lacks one, or that has no effort and no record, is skipped."""
    if not formula.headers:
        return dict.fromkeys(numbers, formula.expr)
    series = {alias: records.numbers(header) for alias, header in formula.headers.items()}
    titles = " or ".join(map(records.table.title, formula.headers.values()))
    exprs = {}
    for year, number in numbers.items():
        cells = {alias: column[year] for alias, column in series.items() if year in column}
        if len(cells) < len(series) or (formula.vanishes(cells) and number == 0):
            continue
        alias = min(cells, key=cells.__getitem__)
        with at(records.place(year, formula.headers[alias])):
            if formula.vanishes(cells):
                raise InputError(f"This makes the formula 0, but the record is {number:g}. Correct or empty the cell.")
            exprs[year] = formula.given(cells)
    if not exprs:
        raise InputError(f"No year has both a record and a number for {titles}. Leave the column out.")
    if skipped := [year for year in numbers if year not in exprs]:
        words = "{file}: {column} is not used in {years}, where {other} is missing or 0."
        file, years = records.table.file.name, listed(spans(skipped))
        records.notices.append(Notice("missing_effort", words, file=file, column=name, years=years, other=titles))
    return exprs


def read_columns(spec: Spec, tables: Any, folder: Path) -> tuple[list[ObservedColumn], list[Notice]]:
    """The columns of all `tables`, whose files are relative to `folder`, and what their reader must know."""
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not tables or not isinstance(tables, list | tuple):
        raise InputError("No table is named. Add [[table]], with the keys file, year and columns.")
    found, notices = [], []
    for count, entries in enumerate(tables, 1):
        with at(f"table {count}"):
            columns, remarks = _of_table(spec, entries, folder)
        found += [(count, column) for column in columns]
        notices += remarks
    titles = [column.name for _, column in found]
    return [c if titles.count(c.name) == 1 else replace(c, name=f"{c.name} (table {n})") for n, c in found], notices
