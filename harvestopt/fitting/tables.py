"""What a fit shows and exports: its blocks, its parameter table and its document."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from harvestopt.fitting.record import Estimate, FitRecord
from harvestopt.modeling.expressions import text
from harvestopt.modeling.records import Expr
from harvestopt.notices import Notice, Option
from harvestopt.output.blocks import Block, Glossary, Name, Paragraph, Row, Table, of_columns
from harvestopt.output.notation import number, numbers
from harvestopt.output.spreadsheet import Cell
from harvestopt.version import __version__

FORMAT = "harvestopt.fit"
FORMAT_VERSION = 1


def summary_blocks(found: FitRecord) -> Iterator[Block]:
    """The estimates, and all that they rest on."""
    mapping = found.mapping
    yield Table("", ["", "estimate", "95 % low", "95 % high"], [*map(_estimate, found.estimates)])
    columns = [(c.name, f"is {c.formula}; {'' if c.kind == 'exact' else 'error '}{c.stated}") for c in mapping.columns]
    yield Glossary("Columns and their stated errors", columns)
    given = {name: _value(value) for name, value in _given(found).items()} | _policies(found)
    if given:
        yield Paragraph("Taken as known: " + ", ".join(f"{name}={value}" for name, value in given.items()))
    if now := found.now.items():
        items = ", ".join(f'"{name}": {value:.3g}' for name, value in now)
        option = Option(f"now={{{items}}}", " ".join(f"--now {name}={value:.3g}" for name, value in now))
        yield Paragraph(f"Mean controls from {mapping.years[-3:][0]} to {mapping.years[-1]}, for plan:")
        yield Paragraph(Notice("recent_controls", "{now}", now=option))


def _estimate(estimate: Estimate) -> Row:
    value, low, high = (_rounded(x, estimate) for x in (estimate.value, estimate.low, estimate.high))
    return Row(estimate.label, (value if estimate.determined else "?", low, high), note=estimate.note)


def _rounded(value: float, estimate: Estimate) -> str:
    """Three digits, or four if the interval is narrow."""
    digits = 4 if estimate.high - estimate.low < 0.1 * abs(estimate.value) else 3
    return "?" if math.isnan(value) else number(float(f"{value:.{digits}g}"))


def trajectory_table(found: FitRecord) -> Table:
    """The stocks, the reported quantities and the controls, to three digits."""
    spec, years = found.mapping.original, found.mapping.years
    columns = [["year", *map(str, [*years, years.stop])]]
    for name in dict.fromkeys([*spec.stocks, *found.mapping.reported, *spec.controls]):
        cells = [cell or "?" for cell in numbers(float(f"{value:.3g}") for value in found.values[name])]
        ahead = any(e.name == name and e.year == years.stop for e in found.estimates)
        columns.append([Name(name), *cells[:-1], cells[-1] if ahead else ""])
    return of_columns("Stocks at the start of each year, and controls (? is not determined)", columns)


def residual_table(found: FitRecord) -> Table:
    """The standardised residuals of the columns that are not exact. Without such columns it has no rows."""
    names = [column.name for column in found.mapping.columns if column.kind != "exact"]
    cells = {(r.year, r.column): f"{round(r.residual, 1) + 0:+.1f}" for r in found.residuals}
    rows = [Row(str(year), [cells.get((year, name), "") for name in names]) for year in found.mapping.years if names]
    title = f"Observed less fitted, in errors (χ² {found.chi_square:.1f}, degrees of freedom {found.freedom})"
    return Table(title, ["year", *names], rows)


def _given(found: FitRecord) -> dict[str, Expr]:
    mapping = found.mapping
    parameters = mapping.problem.spec.parameters
    return {name: parameters[name].value for name in mapping.used if name not in mapping.estimated}


def _policies(found: FitRecord) -> dict[str, str]:
    policies = {name: text(policy) for name, policy in found.mapping.policies.items()}
    return policies | dict.fromkeys(found.mapping.constant_controls, "constant")


def _value(value: Expr) -> str:
    return f"[{', '.join(map(text, value))}]" if isinstance(value, tuple) else text(value)


def parameter_rows(found: FitRecord) -> Iterator[list[Cell]]:
    """The estimates that the model has names for, and the parameters without which they would not hold."""
    spec, mapping = found.spec, found.mapping
    errors = "; ".join(f"{column.name}: {column.stated}" for column in mapping.columns)
    yield ["name", "value", "low", "high", "note", "source"]
    for e in found.estimates:
        if e.role in ("parameter", "stock"):
            note = e.note or ("estimated" if e.year is None else f"estimated for the start of {e.year}")
            source = f"fit to {mapping.years[0]} to {mapping.years[-1]} with the errors {errors}"
            yield [e.name, e.value, e.low, e.high, note, source]
    for name in dict.fromkeys([*mapping.used, *mapping.assigned]):
        if name in spec.parameters and name not in mapping.estimated and name not in changing_parameters(found):
            value = spec.parameters[name].value
            value = value[0] if isinstance(value, tuple) else value
            cell = value if isinstance(value, float) else text(value)
            # A leading minus would be escaped as a spreadsheet's formula.
            yield [name, f"({cell})" if str(cell)[0] == "-" and cell is not value else cell, None, None, "given", None]


def changing_parameters(found: FitRecord) -> dict[str, str]:
    """The parameters of the fit that still change after the records, which a row cannot hold."""
    parameters, mapping = found.spec.parameters, found.mapping
    values = {name: parameters[name].value for name in (*mapping.used, *mapping.assigned) if name in parameters}
    return {name: ",".join(map(text, v)) for name, v in values.items() if isinstance(v, tuple) and len(set(v)) > 1}


def fit_document(found: FitRecord) -> dict[str, Any]:
    """The JSON document."""
    mapping = found.mapping
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "model": mapping.original.name,
        "estimates": {e.name: {k: v for k, v in asdict(e).items() if k != "name"} for e in found.estimates},
        "years": [*mapping.years, mapping.years.stop],
        "values": found.values,
        "now": found.now,
        "residuals": [asdict(residual) for residual in found.residuals],
        "chi_square": found.chi_square,
        "degrees_of_freedom": found.freedom,
        "columns": {column.name: {"is": column.formula, "error": column.stated} for column in mapping.columns},
        "given": {name: v if isinstance(v, float | tuple) else text(v) for name, v in _given(found).items()},
        "controls": _policies(found),
    }
