"""A mapping: which records measure what in a model, and what is to be estimated from them."""

import math
import re
import reprlib
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from harvestopt.errors import InputError, unknown
from harvestopt.modeling import checks, settings
from harvestopt.modeling.checks import at, find
from harvestopt.modeling.expressions import leaves, text
from harvestopt.modeling.parse import parse_expression
from harvestopt.modeling.problem import in_order, pose
from harvestopt.modeling.records import Expr, Parameter, Problem, Regime, Spec
from harvestopt.modeling.symbols import parameter_symbol
from harvestopt.notices import Option
from harvestopt.tables.table import InputRow, InputTable, read_table

_TABLE_KEYS = ("file", "year", "years", "where", "sheet", "decimal", "header", "columns")
_ERRORS = 'Write error = "15%" (relative), error = 3 (in the column\'s unit) or error = "exact".'
EXACT = 1e-4
"""The error of an exact column, as a share of its largest number. Exact columns may then repeat each other."""
MAX_BYTES = 1_000_000
MAX_UNKNOWNS = 2_000
"""Stocks and controls, times years. The test of what the records determine takes a dense matrix."""
_KEYS = ("estimate", "report", "parameters", "constants", "controls", "table")
Limits = tuple[float | None, float | None]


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


def _read_columns(spec: Spec, entries: Any, folder: Path) -> list[ObservedColumn]:
    """The columns of one [[table]], whose file is relative to `folder`."""
    entries = _section(entries, "A table", _TABLE_KEYS)
    file = folder / Path(_words(entries, "file", "the table's path")).expanduser()
    year = _words(entries, "year", "the name of the column of years")
    wanted, where = _section(entries.get("columns", {}), "columns"), _section(entries.get("where", {}), "where")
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
        raise InputError(f'A column needs a formula and an error: {{ is = "...", error = "..." }}. {_ERRORS}')
    _section(entry, "A column", ("is", "error"))
    formula = _words(entry, "is", "what the column measures, in the model's names")
    expr = checks.check_expression(spec, parse_expression(spec, formula), "The formula")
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


def _read_toml(file: Path) -> dict[str, Any]:
    """The content of a mapping's file."""
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise InputError("A mapping may take at most 1 MB. Is this the right file?")
        return tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"The mapping cannot be opened ({error.strerror}). Check the path.") from error
    except UnicodeDecodeError as error:
        raise InputError("This is not UTF-8 text. Give the mapping, a TOML file saved as UTF-8.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"This is not valid TOML: {error}. The mapping is a TOML file that names the tables. Put quotes "
            "round text, and round any column name that has spaces or letters beyond a to z."
        ) from error


def _section(value: Any, what: str, keys: tuple[str, ...] | None = None) -> Mapping[str, Any]:
    """Names with their values. If `keys` are given, no other name is allowed."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be written as {{ name = value, ... }}, not {reprlib.repr(value)}.")
    for key in value:
        if keys and key not in keys:
            raise InputError(unknown("key", key, keys))
    return value


def _words(entries: Mapping[str, Any], key: str, meaning: str) -> str:
    """The text under a required key. `meaning` tells the user what belongs there."""
    value = entries.get(key)
    if not isinstance(value, str) or not value.strip():
        raise InputError(f'The key {key} is missing or is not text. Write {key} = "..." with {meaning}.')
    return value


def _names(entries: Mapping[str, Any], key: str) -> tuple[str, ...]:
    """The distinct names under an optional key."""
    value = entries.get(key, [])
    if not isinstance(value, list | tuple) or not all(isinstance(name, str) for name in value):
        raise InputError(f'{key} must be a list of names, as in {key} = ["a", "b"].')
    return tuple(dict.fromkeys(value))


@dataclass(frozen=True, eq=False)
class FitMapping:
    """A mapping that has been checked against a model, with the records that it names."""

    original: Spec
    """The model with the mapping's values of parameters, but without its constants."""
    problem: Problem
    """With the constants too, and with no rule and no fixed control."""
    columns: tuple[ObservedColumn, ...]
    estimated: Mapping[str, Limits]
    policies: Mapping[str, Expr]
    """The controls that follow a number or a formula."""
    constant_controls: tuple[str, ...]
    """The controls that are the same in every year."""
    reported: tuple[str, ...]
    assigned: tuple[str, ...]
    """The model's parameters to which the mapping gives a value."""

    @property
    def years(self) -> range:
        """From the first record to the last."""
        dates = [year for column in self.columns for year in column.observed]
        return range(min(dates), max(dates) + 1)

    @property
    def used(self) -> list[str]:
        """The parameters and constants on which the stocks or a column depend."""
        spec = self.problem.spec
        exprs = [*(s.next for s in spec.stocks.values()), *(c.expr for c in self.columns), *self.policies.values()]
        found: set[str] = set()
        while exprs:
            new = leaves(exprs.pop()) & spec.parameters.keys() - found
            found |= new
            formulas = (spec.parameters[name].value for name in new - self.estimated.keys())
            exprs += [formula for formula in formulas if not isinstance(formula, tuple)]
        return [name for name in spec.parameters if name in found]


def read_mapping(spec: Spec, source: str | Path | Mapping[str, Any], keep: Collection[str] = ()) -> FitMapping:
    """Read a TOML file, or the same keys from a dict, whose paths are then relative to the working folder.

    It may give no value to the parameters in `keep`.
    """
    if isinstance(source, str | Path):
        with at(str(source)):
            return _mapping(spec, _read_toml(Path(source)), Path(source).parent, keep)
    return _mapping(spec, source, Path(), keep)


def _mapping(spec: Spec, entries: Any, folder: Path, keep: Collection[str]) -> FitMapping:
    entries = _section(entries, "The mapping", _KEYS)
    given, constants = (_section(entries.get(key, {}), key) for key in ("parameters", "constants"))
    limits: dict[str, Limits] = {}
    assigned = []
    for name, entry in given.items():
        with at("[parameters]"):
            find(spec, "parameter", name, spec.parameters)
            value, limits[name] = _entry(spec, name, entry)
            if value is not None:
                if name in keep:
                    words = "{name} is set here, and by {option} too. Drop one of the two."
                    raise InputError(words, name=name, option=Option("keep=", "--set"))
                spec = settings.with_parameters(spec, {name: value})
                assigned.append(name)
    original = spec
    for name, entry in constants.items():
        with at("[constants]"):
            checks.check_new_names(spec, name)
            value, limits[name] = _entry(spec, name, entry)
            number = checks.check_number(value, f"The value of {name}")
            own = Parameter(name=name, symbol=parameter_symbol(name), value=number)
            spec = replace(spec, parameters={**spec.parameters, name: own})
    problem = pose(spec)
    problem = replace(problem, regime=Regime(name="fit", maximize=problem.regime.maximize), rules=())
    with at("estimate"):
        estimated = {name: _range(problem, name, limits.get(name)) for name in _names(entries, "estimate")}
    for name in limits:
        if name not in estimated and limits[name] != (None, None):
            raise InputError(f"{name} has a min or a max, but is not estimated. Add it to estimate, or drop them.")
    with at("report"):
        reported = _names(entries, "report")
        for name in reported:
            find(spec, "stock, control or quantity", name, {**spec.stocks, **spec.controls, **spec.quantities})
    with at("[controls]"):
        policies, constant_controls = _controls(spec, _section(entries.get("controls", {}), "controls"))
    columns = _columns(spec, entries.get("table"), folder)
    mapping = FitMapping(original, problem, columns, estimated, policies, constant_controls, reported, tuple(assigned))
    _check(mapping)
    return mapping


def _entry(spec: Spec, name: str, entry: Any) -> tuple[Any, Limits]:
    if not isinstance(entry, Mapping):
        return entry, (None, None)
    _section(entry, name, ("value", "min", "max"))
    return entry.get("value"), checks.check_bounds(spec, (entry.get("min"), entry.get("max")), name)


def _range(problem: Problem, name: str, limits: Limits | None) -> Limits:
    """The narrower of the model's bounds and the mapping's."""
    own = find(problem.spec, "parameter or constant", name, problem.spec.parameters).bounds
    if len(problem.values[name]) > 1:
        raise InputError(f"{name} changes from year to year, and only one number can be estimated. Set it to one.")
    lows, highs = ([end for end in ends if end is not None] for ends in zip(own, limits or own, strict=True))
    low, high = max(lows, default=None), min(highs, default=None)
    checks.check_within(problem.values[name][0], low, high, f"The value of {name}, from which the search starts,")
    return low, high


def _controls(spec: Spec, entries: Mapping[str, Any]) -> tuple[dict[str, Expr], tuple[str, ...]]:
    # What every regime fixes alike, as --fix does, is a part of the model.
    first, *others = spec.regimes.values()
    policies = {
        name: policy
        for name, policy in first.fix.items()
        if name not in entries and all(name in other.fix and text(other.fix[name]) == text(policy) for other in others)
    }
    for name, entry in entries.items():
        find(spec, "control", name, spec.controls)
        if entry not in ("constant", "yearly"):
            policies[name] = settings.policy(spec, name, entry)
    in_order(policies, "The controls")
    return policies, tuple(name for name, entry in entries.items() if entry == "constant")


def _columns(spec: Spec, tables: Any, folder: Path) -> tuple[ObservedColumn, ...]:
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not tables or not isinstance(tables, list | tuple):
        raise InputError("No table is named. Add [[table]], with the keys file, year and columns.")
    found = []
    for count, entries in enumerate(tables, 1):
        with at(f"table {count}"):
            found += [(count, column) for column in _read_columns(spec, entries, folder)]
    titles = [column.name for _, column in found]
    return tuple(c if titles.count(c.name) == 1 else replace(c, name=f"{c.name} (table {n})") for n, c in found)


def _check(mapping: FitMapping) -> None:
    spec, years, used = mapping.problem.spec, mapping.years, mapping.used
    if len(years) * (len(spec.stocks) + len(spec.controls)) > MAX_UNKNOWNS:
        raise InputError(
            f"The records run from {years[0]} to {years[-1]}, and a fit takes at most {MAX_UNKNOWNS:,} stocks and "
            "controls times years. Check the years of each table, or choose fewer with years = [first, last]."
        )
    for name in mapping.estimated:
        if name not in used:
            raise InputError(
                f"estimate: {name} affects neither the stocks nor any column, so the records cannot determine it. "
                "Leave it out."
            )
