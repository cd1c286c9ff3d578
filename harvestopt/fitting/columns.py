"""The columns of records that a mapping names, each with the formula that it measures and its error."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.fitting.counting import count_rows
from harvestopt.fitting.entries import ERRORS, WEAK, Uncertainty, read_uncertainty, section, section_under, words_under
from harvestopt.fitting.formulas import Formula
from harvestopt.fitting.pooling import ratio_error
from harvestopt.fitting.records import KEYS, Records, read_choice
from harvestopt.language import say, translated
from harvestopt.model.checks import at, check_identifier, controls_in, declared, texts, unused
from harvestopt.model.expressions import text
from harvestopt.model.records import Expr, Measure, Spec
from harvestopt.model.settings import with_constants
from harvestopt.notices import Notice
from harvestopt.wording import listed, spans

Numbers = Mapping[int, float]
"""A column's numbers by calendar year."""
_LIKELY = 0.15
"""The median of the weak prior of a column's error, as a share of its records."""
_LARGEST_RELATIVE = 3
"""A larger standard error of a logarithm is taken for a mistake."""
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
    own_errors: Mapping[int, float] = field(default_factory=dict)
    """Each year's own standard error, if the table has them. `error` is then a common part beside them, or 0."""
    measure: Measure | None = None
    """The measure that the mapping names in the place of a formula."""

    def expr_near(self, year: int) -> Expr:
        """The formula of the recorded year that is nearest to `year`."""
        return self.exprs[min(self.exprs, key=lambda other: abs(other - year))]

    @property
    def size(self) -> float:
        """The largest record, or 1 if all are 0."""
        return max(map(abs, self.observed.values())) or 1.0

    @property
    def title(self) -> str:
        """Its name, with what its measure means."""
        meaning = translated(self.measure.doc) if self.measure else ""
        return ": ".join(dict.fromkeys(filter(None, [self.name, meaning])))

    @property
    def stated(self) -> str:
        if not self.own_errors:
            return super().stated
        if self.error:
            return say("by year, and beside that {common}", common=super().stated)
        return say("by year")

    def deviation(self, year: int, common: Any = None) -> Any:
        """The standard deviation of a `year`'s record. Draws or a symbol of the `common` error replace `error`."""
        if self.kind == "exact":
            return EXACT * self.size
        if common is None:
            common = self.error
        if year in self.own_errors:
            return (common**2 + self.own_errors[year] ** 2) ** 0.5
        return common

    def is_exact_kill(self, spec: Spec) -> bool:
        """Whether it is exact, and depends on a control of the model `spec`."""
        return self.kind == "exact" and bool(controls_in(spec, self.expr_near(0)))


def yearly_kill(spec: Spec, columns: Iterable[ObservedColumn]) -> dict[int, float]:
    """The sum of the exact kills among some `columns` of a model `spec`, in each year that has them all."""
    kills: dict[str, dict[int, float]] = {}
    for column in columns:
        if column.is_exact_kill(spec):
            kills.setdefault(column.formula, {}).update(column.observed)
    years = sorted(year for year in next(iter(kills.values()), ()) if all(year in each for each in kills.values()))
    return {year: math.fsum(each[year] for each in kills.values()) for year in years}


class ColumnReader:
    """Reads the mapped columns of a mapping's tables.

    Parameters
    ----------
    spec : Spec
        The model, in whose names the formulas are. It gains a constant for each column whose measure has a factor.
    folder : Path
        The folder to which the files are relative.
    """

    def __init__(self, spec: Spec, folder: Path) -> None:
        self.spec = spec
        self._folder = folder
        self.notices: list[Notice] = []
        """The warnings on how the records were read."""
        self.factors: dict[str, Any] = {}
        """Those constants, as entries of a mapping's key ``constants``. All are to be estimated."""

    def read(self, tables: Any) -> list[ObservedColumn]:
        """The columns of all `tables`, which is what a mapping has under the key ``table``."""
        if isinstance(tables, Mapping):
            tables = [tables]
        if not tables or not isinstance(tables, list | tuple):
            raise InputError("No table is named. Add [[table]], with the keys file, year and columns.")
        found = []
        for count, entries in enumerate(tables, 1):
            with at(f"table {count}"):
                found += [(count, column) for column in self._table(entries)]
        names = [column.name for _, column in found]
        columns = []
        for count, column in found:
            if names.count(column.name) > 1:
                column = replace(column, name=f"{column.name} (table {count})")
            columns.append(column)
        return columns

    def _table(self, entries: Any) -> list[ObservedColumn]:
        """Read the columns of one [[table]]."""
        section(entries, "A table", (*KEYS, "names", "columns"))
        wanted = dict(section_under(entries, "columns"))
        if not wanted:
            raise InputError('No column is mapped. Under [table.columns], write NAME = { is = "...", error = "..." }.')
        shared = _read_aliases(entries)
        aliases = {}
        choices = {}
        headers: list[str] = []
        for name, entry in wanted.items():
            with at(f"column {name}"):
                entry = wanted[name] = self._entry(name, entry)
                if "rows" in entry:
                    kinds = entry["rows"] if isinstance(entry["rows"], list) and entry["rows"] else [entry["rows"]]
                    choices[name] = [read_choice({"rows": kind}, "rows") for kind in kinds]
                    headers += [header for choice in choices[name] for header in choice]
                else:
                    headers += texts(entry.get("sum", name), "sum")
                aliases[name] = shared | _read_aliases(entry)
        records = Records(entries, self._folder, headers, self.notices)
        counts = count_rows(records, choices)
        columns = []
        for name, entry in wanted.items():
            with at(f"column {name}"):
                formula = Formula(self.spec, entry["is"], records.table, aliases[name])
                numbers = _numbers(records, name, formula, entry, counts.get(name))
                exprs = _yearly_formulas(formula, records, name, numbers)
                observed = {year: numbers[year] for year in exprs}
                column = ObservedColumn("exact", 0.0, name, formula.text, exprs, observed, measure=entry["measure"])
                columns.append(self._with_error(column, entry, entries, records))
        words = (
            "{name} is a name of the model or a constant, so formulas do not take it from the table. "
            "Rename it in names."
        )
        used = dict.fromkeys(alias for own in aliases.values() for alias in own)
        self.notices += [Notice("hidden_column", words, name=alias) for alias in used if declared(self.spec, alias)]
        return columns

    def _entry(self, name: str, entry: Any) -> dict[str, Any]:
        """The checked `entry` of the column `name`, with the formula and the default error of any measure put in."""
        measures = self.spec.measures
        if isinstance(entry, str) and measures:
            entry = {"is": entry}
        if not isinstance(entry, Mapping):
            raise InputError(f'A column needs a formula and an error: {{ is = "...", error = "..." }}. {ERRORS}')
        section(entry, "A column", ("is", "error", "rows", "names", "sum", "per"))
        if "rows" in entry and "sum" in entry:
            raise InputError("A column either counts rows or adds up other columns. Drop rows or sum.")
        meaning = words_under(entry, "is", "what the column measures, in the model's names")
        if measure := measures.get(meaning):
            return {"error": measure.error, **entry, "is": self._formula(name, measure), "measure": measure}
        if measures and "error" not in entry:
            raise InputError(f"{unknown('measure', meaning, measures)} A formula needs an error too. {ERRORS}")
        return {**entry, "measure": None}

    def _formula(self, column: str, measure: Measure) -> str:
        """The formula of a `measure`, with a new constant for its factor in one `column`."""
        if measure.factor == "exact":
            return text(measure.expr)
        letters = unicodedata.normalize("NFKD", column).encode("ascii", "ignore").decode()
        name = unused(self.spec, "_".join(["q", *re.findall("[A-Za-z0-9]+", letters)]))
        self.spec = with_constants(self.spec, {name: 1.0})
        self.factors[name] = 1.0 if measure.factor == "any" else {"value": 1.0, "error": measure.factor}
        return text(self.spec.symbols[name] * measure.expr)

    def _with_error(
        self, column: ObservedColumn, entry: Mapping[str, Any], table: Mapping[str, Any], records: Records
    ) -> ObservedColumn:
        """A `column` with the error that its `entry` states. `table` has the keys from which the `records` come."""
        stated = entry.get("error")
        weak = Uncertainty("relative", _LIKELY, spread=WEAK)
        absolute = Uncertainty("absolute", _LIKELY * column.size / 2, spread=WEAK)
        if isinstance(stated, Mapping) and not stated.keys().isdisjoint(("column", "file")):
            section(stated, "An error by year", ("column", "file", "relative", "extra"))
            if stated.get("relative", False) not in (True, False):
                raise InputError("relative must be true or false, with no quotes.")
            weak = weak if stated.get("relative") else absolute
            error = read_uncertainty(stated["extra"], weak) if "extra" in stated else Uncertainty(weak.kind, 0.0)
            if error.kind != weak.kind:
                raise InputError("extra must be a percentage under relative = true, and otherwise a number.")
            header = words_under({"column": column.name, **stated}, "column", "the header of the standard errors")
            source = records
            if "file" in stated:
                keys = {key: value for key, value in table.items() if key != "sheet"}
                source = Records(keys | {"file": stated["file"]}, self._folder, [header], self.notices)
            column = replace(column, own_errors=_own_errors(source, header, column.observed, error))
        else:
            error = read_uncertainty(stated, weak if min(column.observed.values()) > 0 else absolute)
        for year, number in column.observed.items():
            if error.kind == "relative" and number == 0:
                if entry.keys() & {"rows", "sum"}:
                    raise InputError(
                        f'The count is 0 in {year}, which cannot have a relative error. Give a number or "exact".'
                    )
                words = (
                    "{place}: 0 cannot have a relative error. Give the error as a number. If nothing was recorded, "
                    "empty the cell or leave the year out."
                )
                raise InputError(say(words, place=records.place(year, column.name)))
        return replace(column, **vars(error))


def _own_errors(records: Records, header: str, observed: Numbers, common: Uncertainty) -> dict[int, float]:
    """The standard error of each `observed` year, from the column `header` of some `records`, beside a `common` one."""
    if len(records.units) > 1:
        raise InputError("Standard errors cannot be added up over units. State one error, or choose one unit in where.")
    errors = records.numbers(header)
    for year in observed:
        if year not in errors:
            raise InputError(
                f"{records.table.file}: {header} has no standard error for {year}. Fill it in, or empty that record."
            )
        if errors[year] < 0 or not (errors[year] or common.error):
            raise InputError(f"{records.place(year, header)}: A standard error must be above 0. Correct the cell.")
        if common.kind == "relative" and errors[year] > _LARGEST_RELATIVE:
            raise InputError(
                f"{records.place(year, header)}: {errors[year]:g} is too large for a relative error. Write 15 % as "
                "0.15, or drop relative = true if the errors are in the column's own unit."
            )
    return {year: errors[year] for year in observed}


def _read_aliases(entries: Mapping[str, Any]) -> dict[str, str]:
    """The key ``names``, which gives headers a name by which formulas can use them."""
    names = section_under(entries, "names")
    with at("names"):
        for name in names:
            check_identifier(name)
            words_under(names, name, "a column's header")
    return dict(names)


def _numbers(
    records: Records, name: str, formula: Formula, entry: Mapping[str, Any], counts: Numbers | None
) -> Numbers:
    """The numbers of the column `name`: the `counts` of rows or else the table's, summed and divided by its `entry`."""
    numbers = counts
    if numbers is None:
        headers = texts(entry.get("sum", name), "sum")
        numbers = records.summed(headers)
        if any(records.table.find(header) in formula.headers.values() for header in headers):
            raise InputError(
                f"The formula {formula.text!r} names the column itself. Say what it measures, in the model's names."
            )
        if len(records.units) > 1 and formula.is_ratio and "per" not in entry:
            raise ratio_error(say("The formula {formula!r} is a ratio.", formula=formula.text))
    if "per" in entry:
        headers = texts(entry["per"], "per")
        divisors = records.summed(headers)
        for year, divisor in divisors.items():
            if not divisor and numbers.get(year):
                place = records.place(year, headers[0])
                raise InputError(
                    say("{place}: {name} cannot be divided by 0. Correct or empty the cell.", place=place, name=name)
                )
        if skipped := [year for year in numbers if not divisors.get(year)]:
            _warn_of_skipped(records, name, skipped, listed(headers, "or"))
        numbers = {year: number / divisors[year] for year, number in numbers.items() if year not in skipped}
    if not numbers:
        words = "{file} has no number in this column in the chosen rows. Leave the column out."
        raise InputError(say(words, file=str(records.table.file)))
    return numbers


def _warn_of_skipped(records: Records, name: str, years: list[int], other: str) -> None:
    words = "{file}: {column} is not used in {years}, where {other} is missing or 0."
    records.warn("missing_effort", words, column=name, years=listed(spans(years)), other=other)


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
        _warn_of_skipped(records, name, skipped, titles)
    return exprs
