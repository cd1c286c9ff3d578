"""The columns of records that a mapping names, each with the formula that it measures and its error."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError
from harvestopt.fitting.counting import count_rows
from harvestopt.fitting.entries import ERRORS, Uncertainty, read_error, section, section_under, words_under
from harvestopt.fitting.formulas import Formula
from harvestopt.fitting.pooling import RATIO_REMEDY
from harvestopt.fitting.records import KEYS, Records, read_choice
from harvestopt.model.checks import at, check_identifier, declared
from harvestopt.model.records import Expr, Spec
from harvestopt.notices import Notice
from harvestopt.wording import listed, spans

EXACT = 1e-4
"""The error with which an exact column enters χ², as a share of its largest number.

It is not 0, so that one exact column may repeat another without making the fit singular.
"""


@dataclass(frozen=True, eq=False)
class ObservedColumn(Uncertainty):
    """A column of records, with the formula that it measures and its stated error."""

    name: str
    formula: str
    """The formula as the user wrote it."""
    exprs: Mapping[int, Expr]
    """The formula in each calendar year that has a record. The years differ if it uses a column such as effort."""
    observed: Mapping[int, float]
    """The records by calendar year."""

    def expr_near(self, year: int) -> Expr:
        """The formula of the recorded year that is nearest to `year`."""
        return self.exprs[min(self.exprs, key=lambda other: abs(other - year))]

    @property
    def size(self) -> float:
        """The largest record, or 1 if all are 0."""
        return max(map(abs, self.observed.values())) or 1.0

    @property
    def deviation(self) -> float:
        """The standard deviation that weighs the column in χ²."""
        return self.error or EXACT * self.size


def read_columns(spec: Spec, tables: Any, folder: Path) -> tuple[list[ObservedColumn], list[Notice]]:
    """Read the mapped columns of all tables, with notices on how they were read.

    `tables` is what a mapping has under the key ``table``, and their files are relative to `folder`.
    The formulas are in the names of the model `spec`.
    """
    if isinstance(tables, Mapping):
        tables = [tables]
    if not tables or not isinstance(tables, list | tuple):
        raise InputError("No table is named. Add [[table]], with the keys file, year and columns.")
    found = []
    notices: list[Notice] = []
    for count, entries in enumerate(tables, 1):
        with at(f"table {count}"):
            found += [(count, column) for column in _table_columns(spec, entries, folder, notices)]
    names = [column.name for _, column in found]
    columns = []
    for count, column in found:
        if names.count(column.name) > 1:
            column = replace(column, name=f"{column.name} (table {count})")
        columns.append(column)
    return columns, notices


def _table_columns(spec: Spec, entries: Any, folder: Path, notices: list[Notice]) -> list[ObservedColumn]:
    """Read the columns of one [[table]], and add to `notices`."""
    section(entries, "A table", (*KEYS, "names", "columns"))
    wanted = section_under(entries, "columns")
    if not wanted:
        raise InputError('No column is mapped. Under [table.columns], write NAME = { is = "...", error = "..." }.')
    shared = _read_aliases(entries)
    aliases = {}
    choices = {}
    for name, entry in wanted.items():
        with at(f"column {name}"):
            if not isinstance(entry, Mapping):
                raise InputError(f'A column needs a formula and an error: {{ is = "...", error = "..." }}. {ERRORS}')
            section(entry, "A column", ("is", "error", "rows", "names"))
            if "rows" in entry:
                choices[name] = read_choice(entry, "rows")
            aliases[name] = shared | _read_aliases(entry)
    records = Records(entries, folder, [header for name in wanted for header in choices.get(name, [name])], notices)
    counts = count_rows(records, choices)
    columns = []
    for name, entry in wanted.items():
        with at(f"column {name}"):
            text = words_under(entry, "is", "what the column measures, in the model's names")
            formula = Formula(spec, text, records.table, aliases[name])
            columns.append(_column(records, name, formula, entry.get("error"), counts.get(name)))
    words = (
        "{name} is a name of the model or a constant, so formulas do not take it from the table. Rename it in names."
    )
    used = dict.fromkeys(alias for own in aliases.values() for alias in own)
    notices += [Notice("hidden_column", words, name=alias) for alias in used if declared(spec, alias)]
    return columns


def _read_aliases(entries: Mapping[str, Any]) -> dict[str, str]:
    """The key ``names``, which gives headers a name by which formulas can use them."""
    names = section_under(entries, "names")
    with at("names"):
        for name in names:
            check_identifier(name)
            words_under(names, name, "a column's header")
    return dict(names)


def _column(
    records: Records, name: str, formula: Formula, stated: Any, counts: Mapping[int, float] | None
) -> ObservedColumn:
    """A column with a `stated` error. Its numbers are the `counts` of rows if there are any, or else the table's."""
    kind, error = read_error(stated)
    numbers = counts
    if numbers is None:
        numbers = records.numbers(name)
        if records.table.find(name) in formula.headers.values():
            raise InputError(
                f"The formula {formula.text!r} names the column itself. Say what it measures, in the model's names."
            )
        if len(records.units) > 1 and formula.is_ratio:
            raise InputError(f"The formula {formula.text!r} is a ratio. {RATIO_REMEDY}")
    if not numbers:
        raise InputError(f"{records.table.file} has no number in this column in the chosen rows. Leave the column out.")
    exprs = _yearly_formulas(formula, records, name, numbers)
    for year in exprs:
        if kind == "relative" and numbers[year] == 0:
            if counts:
                raise InputError(
                    f'The count is 0 in {year}, which cannot have a relative error. Give a number or "exact".'
                )
            raise InputError(
                f"{records.place(year, name)}: 0 cannot have a relative error. "
                "Give the error as a number, or empty the cell if nothing was recorded."
            )
    return ObservedColumn(kind, error, name, formula.text, exprs, {year: numbers[year] for year in exprs})


def _yearly_formulas(formula: Formula, records: Records, name: str, numbers: Mapping[int, float]) -> dict[int, Expr]:
    """The formula of the column `name` in each year of its `numbers`, with that year's cells put in.

    A year is skipped if it lacks a cell that the formula uses, or if it has no effort and a record of 0.
    """
    if not formula.headers:
        return dict.fromkeys(numbers, formula.expr)
    series = {alias: records.numbers(header) for alias, header in formula.headers.items()}
    titles = " or ".join(map(records.table.title, formula.headers.values()))
    exprs = {}
    skipped = []
    for year, number in numbers.items():
        cells = {alias: column[year] for alias, column in series.items() if year in column}
        if len(cells) < len(series) or (formula.vanishes(cells) and number == 0):
            skipped.append(year)
            continue
        # The smallest cell is the likeliest cause of a 0, or of a division by 0.
        with at(records.place(year, formula.headers[min(cells, key=cells.__getitem__)])):
            if formula.vanishes(cells):
                raise InputError(f"This makes the formula 0, but the record is {number:g}. Correct or empty the cell.")
            exprs[year] = formula.given(cells)
    if not exprs:
        raise InputError(f"No year has both a record and a number for {titles}. Leave the column out.")
    if skipped:
        words = "{file}: {column} is not used in {years}, where {other} is missing or 0."
        records.warn("missing_effort", words, column=name, years=listed(spans(skipped)), other=titles)
    return exprs
