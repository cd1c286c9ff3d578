"""Changes to a finished model. Each returns a new record and leaves the old one as it was."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.modeling.checks import at, check_constant, check_expression, check_within, find
from harvestopt.modeling.parameter_table import (
    check_parameter_table,
    parameter_named,
    required_number,
    set_value,
    value_in,
)
from harvestopt.modeling.parse import parse_expression
from harvestopt.modeling.records import Bounds, Expr, Rule, Spec
from harvestopt.modeling.rules import make_rule
from harvestopt.tables.numbers import is_number
from harvestopt.tables.table import InputTable, read_table


def with_parameters(spec: Spec, values: Mapping[str, Any]) -> Spec:
    """Set parameters to numbers, numbers by year, or expressions or text in other parameters."""
    parameters = dict(spec.parameters)
    for name, value in values.items():
        if name in spec.stocks:
            raise InputError(f"{name} is a stock, not a parameter. Set its start with --initial or with_initial.")
        if name in spec.controls:
            raise InputError(f"{name} is a control, not a parameter. Set it with --fix or with_fixed.")
        parameters[name] = set_value(spec, find(spec, "parameter", name, spec.parameters), value)
    return replace(spec, parameters=parameters, guesses=spec.guesses.difference(values))


def with_parameter_table(spec: Spec, path: str | Path) -> Spec:
    """Set parameters and initial stocks from the columns name and value, or parameters from a row for each year."""
    table = read_table(path, expect=("name", "value", "year"))
    if "year" in table.headers and not {"name", "value"} <= set(table.headers):
        return _with_years(spec, table)
    check_parameter_table(table)
    if not table.rows:
        raise InputError(f"{table.file}: The table sets nothing. Add a row for each parameter.")
    for row in table.rows:
        name = row.cells["name"]
        if name not in spec.stocks:
            with at(table.place(row, "name")):
                find(spec, "parameter", name, spec.parameters)
        value = value_in(spec, table, row)
        with at(table.place(row, "value")):
            spec = (with_initial if name in spec.stocks else with_parameters)(spec, {name: value})
        if row.cells.get("note", "").startswith("not determined"):
            spec = replace(spec, guesses=spec.guesses | {name})
    return spec


def _with_years(spec: Spec, table: InputTable) -> Spec:
    rows = table.by_year("year")
    for (last, above), (year, row) in pairwise(rows.items()):
        if year != last + 1:
            raise InputError(f"{table.place(row, 'year')}: The year {last + 1} is missing. Give every year a row.")
        if row.number < above.number:
            raise InputError(f"{table.place(above, 'year')}: The first row is year 0. Sort the rows by rising year.")
    columns: dict[str, str] = {}
    for header, title in zip(table.headers, table.titles, strict=True):
        name = parameter_named(spec, table, title)
        if name in columns:
            raise InputError(f"{table.file}: Two columns set the parameter {name}. Keep one.")
        if name in spec.parameters:
            columns[name] = header
        # Columns of notes are welcome, but a misspelt parameter would keep its old value in silence.
        elif header != "year" and any(is_number(row.cells[header]) for row in table.rows):
            raise InputError(f"{table.file}, column {title}: {unknown('parameter', title, spec.parameters)}")
    if not (columns and rows):
        raise InputError(f"{table.file}: The table sets nothing. Give each parameter a column, and each year a row.")
    for name, header in columns.items():
        series = [required_number(table, row, header) for row in rows.values()]
        for row, number in zip(rows.values(), series, strict=True):
            with at(table.place(row, header)):
                set_value(spec, spec.parameters[name], number)
        with at(f"{table.file}, column {name}"):
            spec = with_parameters(spec, {name: series})
    return spec


def with_initial(spec: Spec, values: Mapping[str, Any]) -> Spec:
    stocks = dict(spec.stocks)
    for name, value in values.items():
        stock = find(spec, "stock", name, spec.stocks)
        what = f"The initial stock {name}"
        initial = check_constant(spec, _parsed(spec, value, what), what)
        _check_plain(initial, stock.bounds, what)
        stocks[name] = replace(stock, initial=initial)
    return replace(spec, stocks=stocks, guesses=spec.guesses.difference(values))


def policy(spec: Spec, control: str, value: Any) -> Expr:
    """Check a number, an expression or text that is to replace the choice of a control."""
    what = f"The fixed policy for {control}"
    expr = check_expression(spec, _parsed(spec, value, what), what)
    if control in spec.controls:
        _check_plain(expr, spec.controls[control].bounds, what)
    return expr


def with_fixed(spec: Spec, policies: Mapping[str, Any]) -> Spec:
    """Replace choices by given policies, in every regime."""
    fix = {
        find(spec, "control", name, spec.controls).name: policy(spec, name, value) for name, value in policies.items()
    }
    regimes = {name: replace(regime, fix={**regime.fix, **fix}) for name, regime in spec.regimes.items()}
    return replace(spec, regimes=regimes)


def without(spec: Spec, names: Iterable[Rule | str]) -> Spec:
    """Take rules from every regime. The model still knows them, so their prices keep their names."""
    names = [names] if isinstance(names, Rule | str) else names
    dropped = {find(spec, "rule", name, spec.rules).name for name in names}
    regimes = {}
    for name, regime in spec.regimes.items():
        rules = spec.rules if regime.rules is None else regime.rules
        regimes[name] = replace(regime, rules=tuple(rule for rule in rules if rule not in dropped))
    return replace(spec, regimes=regimes)


def with_rule(
    spec: Spec,
    name: str,
    relation: Any,
    *,
    years: Any = None,
    shadow_price: str | None = None,
    unit: str = "",
    doc: str = "",
    label: str = "",
) -> Spec:
    """Add a rule to every regime: a Pyomo relation, or text such as `X <= 500 @ 5:`."""
    rule = make_rule(spec, name, relation, years, shadow_price, unit=unit, doc=doc, label=label, added=True)
    regimes = {
        key: regime if regime.rules is None else replace(regime, rules=(*regime.rules, name))
        for key, regime in spec.regimes.items()
    }
    return replace(spec, rules={**spec.rules, name: rule}, regimes=regimes)


def _parsed(spec: Spec, value: Any, what: str) -> Any:
    with at(what):
        return parse_expression(spec, value) if isinstance(value, str) else value


def _check_plain(value: Expr, bounds: Bounds, what: str) -> None:
    """Whatever depends on parameters waits until the problem is posed, since they may yet change."""
    if isinstance(value, float):
        low, high = (bound if isinstance(bound, float) else None for bound in bounds)
        check_within(value, low, high, what)
