"""A fit as text, as a parameter table and as JSON."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

from harvestopt.fitting.fit import Estimate, Fitted
from harvestopt.modeling.expressions import text
from harvestopt.modeling.records import Expr
from harvestopt.output.layout import Row, glossary, page, paragraph, table
from harvestopt.output.notation import number, numbers
from harvestopt.output.spreadsheet import Cell
from harvestopt.solutions import grids
from harvestopt.solutions.document import strict
from harvestopt.solutions.grids import Grid
from harvestopt.version import __version__

FORMAT = "harvestopt.fit"
FORMAT_VERSION = 1


def fit_title(found: Fitted) -> str:
    years = found.evidence.years
    return f"{found.evidence.original.name}: fitted to {len(found.residuals)} records from {years[0]} to {years[-1]}"


def fit_text(found: Fitted) -> str:
    return page([paragraph(fit_title(found)), fit_summary(found), _by_year(found), _residuals(found)])


def fit_grids(found: Fitted) -> list[Grid]:
    spec, years = found.evidence.original, found.evidence.years
    stated = "; ".join(f"{column.name}: {column.stated}" for column in found.evidence.columns)
    notes = [f"χ² is {found.chi_square:.1f}, with {found.freedom} degrees of freedom. The stated errors are {stated}."]
    estimates = Grid("Estimates", ["", "estimate", "95 % low", "95 % high"], [*map(_estimate, found.estimates)])
    names = dict.fromkeys([*spec.stocks, *found.evidence.reported, *spec.controls])
    rounded = {name: [float(f"{value:.3g}") for value in found.values[name]] for name in names}
    trajectory = grids.by_year("Stocks and controls (blank where not determined)", years[0], rounded)
    return [replace(estimates, notes=notes), trajectory]


def fit_summary(found: Fitted) -> str:
    """The estimates, and all that they rest on."""
    evidence = found.evidence
    rows = [Row("", ("estimate", "95 % low", "95 % high")), *map(_estimate, found.estimates)]
    columns = [(c.name, f"is {c.formula}; {'' if c.kind == 'exact' else 'error '}{c.stated}") for c in evidence.columns]
    given = [f"{name}={_value(value)}" for name, value in _given(found).items()]
    given += [f"{name}={tie}" for name, tie in _ties(found).items()]
    now = " ".join(f"--now {name}={value:.3g}" for name, value in found.now.items())
    recent = f"Mean controls from {evidence.years[-3:][0]} to {evidence.years[-1]}, for plan:"
    return page(
        [
            table(rows),
            "Columns and their stated errors\n" + glossary(columns),
            paragraph(f"Taken as known: {', '.join(given)}", rest="  ") if given else "",
            f"{recent}\n{paragraph(now, '  ', '  ')}" if now else "",
        ]
    )


def _estimate(estimate: Estimate) -> Row:
    value, low, high = (_rounded(x, estimate) for x in (estimate.value, estimate.low, estimate.high))
    name = estimate.name if estimate.year is None else f"{estimate.name} in {estimate.year}"
    return Row(name, (value if estimate.determined else "?", low, high), note=estimate.note)


def _rounded(value: float, estimate: Estimate) -> str:
    """Three digits, or four if the interval is narrow."""
    digits = 4 if estimate.high - estimate.low < 0.1 * abs(estimate.value) else 3
    return "?" if math.isnan(value) else number(float(f"{value:.{digits}g}"))


def _by_year(found: Fitted) -> str:
    spec, years = found.evidence.original, found.evidence.years
    columns = {}
    for name in dict.fromkeys([*spec.stocks, *found.evidence.reported, *spec.controls]):
        cells = [cell or "?" for cell in numbers(float(f"{value:.3g}") for value in found.values[name])]
        ahead = any(e.name == name and e.year == years.stop for e in found.estimates)
        columns[name] = cells if ahead else [*cells[:-1], ""]
    rows = [Row(str(years[0] + t), cells) for t, cells in enumerate(zip(*columns.values(), strict=True))]
    return "Stocks at the start of each year, and controls (? is not determined)\n" + table(
        [Row("year", list(columns)), *rows]
    )


def _residuals(found: Fitted) -> str:
    names = [column.name for column in found.evidence.columns if column.kind != "exact"]
    if not names:
        return ""
    cells = {(r.year, r.column): f"{round(r.residual, 1) + 0:+.1f}" for r in found.residuals}
    rows = [Row(str(year), [cells.get((year, name), "") for name in names]) for year in found.evidence.years]
    title = f"Observed less fitted, in errors (χ² {found.chi_square:.1f}, degrees of freedom {found.freedom})"
    return f"{title}\n{table([Row('year', names), *rows])}"


def _given(found: Fitted) -> dict[str, Expr]:
    evidence = found.evidence
    parameters = evidence.problem.spec.parameters
    return {name: parameters[name].value for name in evidence.used if name not in evidence.estimated}


def _ties(found: Fitted) -> dict[str, str]:
    ties = {name: text(tie) for name, tie in found.evidence.ties.items()}
    return ties | dict.fromkeys(found.evidence.steady, "constant")


def _value(value: Expr) -> str:
    return f"[{', '.join(map(text, value))}]" if isinstance(value, tuple) else text(value)


def parameter_rows(found: Fitted) -> Iterator[list[Cell]]:
    """The estimates that the model has names for, and the parameters without which they would not hold."""
    spec, evidence = found.spec, found.evidence
    errors = "; ".join(f"{column.name}: {column.stated}" for column in evidence.columns)
    yield ["name", "value", "low", "high", "note", "source"]
    for e in found.estimates:
        if e.role in ("parameter", "stock"):
            note = e.note or ("estimated" if e.year is None else f"estimated for the start of {e.year}")
            source = f"fit to {evidence.years[0]} to {evidence.years[-1]} with the errors {errors}"
            yield [e.name, e.value, e.low, e.high, note, source]
    for name in dict.fromkeys([*evidence.used, *evidence.assigned]):
        if name in spec.parameters and name not in evidence.estimated and name not in by_year(found):
            value = spec.parameters[name].value
            value = value[0] if isinstance(value, tuple) else value
            cell = value if isinstance(value, float) else text(value)
            # A leading minus would be escaped as a spreadsheet's formula.
            yield [name, f"({cell})" if str(cell)[0] == "-" and cell is not value else cell, None, None, "given", None]


def by_year(found: Fitted) -> dict[str, str]:
    """The parameters of the fit that still change after the records, which a row cannot hold."""
    parameters, evidence = found.spec.parameters, found.evidence
    values = {name: parameters[name].value for name in (*evidence.used, *evidence.assigned) if name in parameters}
    return {name: ",".join(map(text, v)) for name, v in values.items() if isinstance(v, tuple) and len(set(v)) > 1}


def fit_document(found: Fitted) -> dict[str, Any]:
    evidence = found.evidence
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "model": evidence.original.name,
        "estimates": {e.name: {k: v for k, v in asdict(e).items() if k != "name"} for e in found.estimates},
        "years": [*evidence.years, evidence.years.stop],
        "values": found.values,
        "now": found.now,
        "residuals": [asdict(residual) for residual in found.residuals],
        "chi_square": found.chi_square,
        "degrees_of_freedom": found.freedom,
        "columns": {column.name: {"is": column.formula, "error": column.stated} for column in evidence.columns},
        "given": {name: v if isinstance(v, float | tuple) else text(v) for name, v in _given(found).items()},
        "controls": _ties(found),
        "warnings": found.warnings,
    }
    return dict(strict(document))
