"""Results as small HTML tables for notebooks. They need no style sheet, since code hosts drop those."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np

from harvestopt.analysis.checks.findings import Audit
from harvestopt.analysis.explain import Reasons
from harvestopt.analysis.fitting.fit import Fitted
from harvestopt.analysis.published.reproduce import Report
from harvestopt.analysis.quotas.records import Outlook
from harvestopt.analysis.sensitivity import Responses
from harvestopt.optimization.result import Result
from harvestopt.presentation import checks, fits, quotas, reproduction, sensitivity, sweeps
from harvestopt.presentation.layout import Row, described
from harvestopt.presentation.notation import number, numbers, with_letter
from harvestopt.presentation.report import grids
from harvestopt.presentation.report.grids import Grid, Name

_FIRST, _LAST = 12, 3
"""The years that are shown of a long course."""


def result_html(result: Result) -> str:
    shown = [grid for grid in grids.result_grids(result) if grid.title != "Quantities"]
    rest = ["The quantities are in .values."] if result.kind != "steady" else []
    return _page(_heading(result), shown, result.warnings, rest)


def comparison_html(results: Sequence[Result]) -> str:
    warnings = [f"regime {result.regime}: {text}" for result in results for text in result.warnings]
    others = [grid for result in results for grid in grids.other_optima(result)]
    return _page(results[0].model, [grids.steady_grid(results), *others], warnings)


def checks_html(audits: Sequence[Audit]) -> str:
    return _page(f"{audits[0].model}: {checks.verdict(audits)}", map(grids.audit_grid, audits))


def reasons_html(reasons: Reasons) -> str:
    return _page(_heading(reasons.result), grids.reason_grids(reasons))


def responses_html(found: Responses) -> str:
    if len(found.parameters) > sensitivity._SHOWN:
        return _page(_heading(found.result), [grids.elasticity_grid(found)])
    elasticities, shown = found.relative(found.derivatives), []
    for j, (name, value) in enumerate(found.parameters.items()):
        marks = found.statuses[:, j]
        rows = [
            Row(
                sensitivity._key(found, i),
                [*map(number, (found.values[i], found.derivatives[i, j], elasticities[i, j]))],
                note=sensitivity.STATUSES[marks[i]] if marks[i] else "",
            )
            for i in sensitivity._strongest(found, np.nan_to_num(np.abs(found.derivatives[:, j]), nan=np.inf))
        ]
        title = f"By {name} = {value:.10g}{sensitivity._yearly(found)}"
        shown.append(Grid(title, ["", "value", "derivative", "elasticity"], rows))
    return _page(_heading(found.result), shown)


def sweep_html(layout: sweeps.Layout, tally: sweeps.Tally) -> str:
    picked, statuses, patterns, figures = zip(*tally.shown, strict=True)
    columns = [["scenario", *(layout.labels[i] for i in picked)]] if layout.labels else []
    for name, axis in zip(layout.design.names, layout.design.points(np.array(picked)).T, strict=True):
        columns.append([Name(name), *(f"{value:.6g}" for value in axis)])
    columns += [["status", *statuses]] * (set(statuses) != {"optimal"})
    for name, column in zip(layout.columns, zip(*figures, strict=True), strict=True):
        entry = layout.entries.get(name)
        wanted = name == "objective" or (entry.role != "quantity" if entry else "." not in name)
        if wanted and any(value is not None for value in column):
            columns.append([Name(name), *numbers(column)])
    columns += [["pattern", *patterns]] * any(patterns)
    notes = [f"{len(picked)} of {tally.done:,} points are shown; .table has every row and column."]
    notes += ["A pattern lists the controls above their lower bound; * marks the upper bound."] * any(patterns)
    rows = [
        Row(f"{s['parameter']} = {s['value']:.7g}", [s["below"] or "none", s["above"] or "none", "yes" * s["jump"]])
        for s in tally.switches
    ]
    switches = [Grid("Switch points", ["", "below", "above", "the stocks jump"], rows)] * bool(rows)
    heading = f"{layout.model}, regime {layout.regime}"
    return _page(
        heading, [replace(_columns("sweep", columns), notes=notes), *switches], sweeps.warnings_of(layout, tally)
    )


def fit_html(found: Fitted) -> str:
    spec, years = found.evidence.original, found.evidence.years
    stated = "; ".join(f"{column.name}: {column.stated}" for column in found.evidence.columns)
    notes = [f"χ² is {found.chi_square:.1f}, with {found.freedom} degrees of freedom. The stated errors are {stated}."]
    estimates = Grid("Estimates", ["", "estimate", "95 % low", "95 % high"], [*map(fits._estimate, found.estimates)])
    names = dict.fromkeys([*spec.stocks, *found.evidence.reported, *spec.controls])
    rounded = {name: [float(f"{value:.3g}") for value in found.values[name]] for name in names}
    course = _by_year("Stocks and controls (blank where not determined)", years[0], rounded)
    heading = f"{spec.name}: fitted to {len(found.residuals)} records from {years[0]} to {years[-1]}"
    return _page(heading, [replace(estimates, notes=notes), course], found.warnings)


def outlook_html(outlook: Outlook) -> str:
    result, start, money = outlook.result, outlook.start_year, quotas._money(outlook)
    planned, taken = outlook.kind == "plan", list(outlook.counts.values())
    controls = [name for name in result.values if result.entries[name].role == "control" and name not in taken]
    heading = "Quota in whole animals" if outlook.whole else "Quota, not rounded" if planned else "Taken"
    courses = {
        heading: {name: result.values[name] for name in taken},
        "Stocks at the start of the year": {n: np.append(result.values[n], x) for n, x in result.final_stocks.items()},
        "Controls": {name: result.values[name] for name in controls},
    }
    shown = []
    for title, series in courses.items():
        about = [(Name(name), result.entries[name]) for name in series]
        legend = [(name, described(entry.label or entry.doc, entry.unit)) for name, entry in about]
        shown += [replace(_by_year(title, start, series), legend=legend)] if series else []
    amounts: dict[str, float | None] = {"discounted gain of these years": result.objective}
    if outlook.whole or not planned:
        amounts["cost of rounding" if planned else "loss against the optimum"] = outlook.loss.total
    if outlook.baseline:
        amounts[f"gain over carrying on as now ({outlook.baseline})"] = outlook.gain.total
    rows = [Row(key, [number(value) or "unknown"], money) for key, value in amounts.items()]
    notes = ["A loss, a cost or a gain over another policy also counts the herd that is left."] * (len(rows) > 1)
    shown.append(Grid(f"Money ({quotas._measure(outlook)})", ["", "value"], rows, notes=notes))
    rows = [Row(str(start + s.year), [s.name, number(s.asked), number(s.taken)]) for s in outlook.shortfalls]
    shown.append(Grid("Quotas that cannot be met", ["year", "name", "quota", "taken"], rows))
    rows = [Row(str(start + b.year), [b.rule, number(b.excess)]) for b in outlook.breaches]
    shown.append(Grid("Broken rules", ["year", "rule", "by"], rows))
    rows = []
    for each in outlook.limits:
        first = "never" if each.first_binding is None else str(start + each.first_binding)
        total = "no end" if each.all_years is None else "at least " * (not each.unique) + number(each.all_years)
        rows.append(
            Row(each.name, [first, number(each.price_then), number(each.long_run), total], money, each.relation)
        )
    shown.append(Grid("Prices of targets and limits", ["", "binds from", "price then", "long run", "all years"], rows))
    return _page(_heading(result), shown, result.warnings)


def reproduction_html(report: Report) -> str:
    counts = {o.figure.source: dict.fromkeys(reproduction.VERDICTS, 0) for o in report.outcomes}
    for outcome in report.outcomes:
        counts[outcome.figure.source][outcome.verdict] += 1
    rows = [Row(source, [*map(str, row.values())]) for source, row in counts.items()]
    failures = [
        Row(
            f"{o.figure.source}, {o.figure.case}: {o.figure.quantity}",
            [*map(number, (o.figure.printed, o.computed))],
            note=o.finding,
        )
        for o in report.outcomes
        if o.verdict == "failed"
    ]
    shown = [
        Grid(
            "Published figures",
            ["", *reproduction.VERDICTS],
            rows,
            notes=[".table has each figure, and why it differs."],
        ),
        Grid("FAILED", ["", "printed", "computed"], failures),
    ]
    return _page(f"{report.model}. {reproduction._verdict(report.outcomes)}", shown)


def _heading(result: Result) -> str:
    return f"{result.model}, regime {result.regime}"


def _columns(title: str, columns: Sequence[Sequence[str]]) -> Grid:
    head, *rows = zip(*columns, strict=True)
    return Grid(title, head, [Row(key, cells) for key, *cells in rows])


def _by_year(title: str, start: int, series: Mapping[str, Any]) -> Grid:
    columns = [[Name(name), *numbers(values)] for name, values in series.items()]
    return _columns(title, [["year", *(str(start + t) for t in range(len(columns[0]) - 1))], *columns])


def _page(heading: str, shown: Iterable[Grid], warnings: Iterable[str] = (), notes: Iterable[str] = ()) -> str:
    parts = [f"<p><b>{escape(heading)}</b></p>", *(f"<p><b>Warning:</b> {escape(text)}</p>" for text in warnings)]
    parts += [*(_table(grid) for grid in shown if grid.rows), _small(notes)]
    # The classes keep MathJax from reading two dollar signs as a formula.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *filter(None, parts), "</div>"])


def _table(grid: Grid) -> str:
    rows, notes = list(grid.rows), list(grid.notes)
    if grid.head[0] == "year" and len(rows) > 2 * (_FIRST + _LAST):
        notes.append(f"{len(rows) - _FIRST - _LAST:,} rows are left out here; print() shows all.")
        rows[_FIRST:-_LAST] = [Row("…", ["…"] * (len(grid.head) - 1))]
    units, meanings = any(row.unit for row in rows), any(row.note for row in rows)
    head = [*grid.head, *["unit"] * units, *[""] * meanings]
    lines = ["<tr>" + "".join(f"<th>{_text(cell)}</th>" for cell in head) + "</tr>"]
    for row in rows:
        if not row.cells:
            lines.append(f'<tr><th colspan="{len(head)}" style="text-align:left">{_text(row.key)}</th></tr>')
            continue
        key, *words = (
            f'<td style="text-align:left">{_text(text)}</td>'
            for text in (row.key, *[row.unit] * units, *[row.note] * meanings)
        )
        key = f"<th>{_text(row.key)}</th>" if grid.head[0] else key
        cells = (f"<td><b>{cell}</b></td>" if cell == "FAIL" else f"<td>{escape(cell)}</td>" for cell in row.cells)
        lines.append("".join(["<tr>", key, *cells, *words, "</tr>"]))
    legend = "; ".join(f"{name}: {text}" for name, text in grid.legend if text)
    title = f"<p>{escape(grid.title[:1].upper() + grid.title[1:])}</p>"
    return "\n".join([title, "<table>", *lines, "</table>", _small([legend and f"{legend}.", *notes])]).rstrip()


def _small(notes: Iterable[str]) -> str:
    text = " ".join(filter(None, notes))
    return text and f"<p><small>{escape(text)}</small></p>"


def _text(text: str) -> str:
    return (
        escape(with_letter(text)) if isinstance(text, Name) else "&emsp;" * text.startswith(" ") + escape(text.strip())
    )
