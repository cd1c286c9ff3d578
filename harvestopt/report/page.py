"""The report's sections, in the order in which a committee needs them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from html import escape
from importlib.resources import files
from itertools import groupby
from pathlib import Path

from harvestopt.checks.result import Checks
from harvestopt.description.describe import describe, description_blocks, rule_lines
from harvestopt.forest.figure import plan_sheet
from harvestopt.forest.result import around_cuts
from harvestopt.modeling.expressions import text
from harvestopt.modeling.records import Parameter
from harvestopt.optimization.record import SolutionRecord
from harvestopt.output.blocks import worded
from harvestopt.output.html import styled
from harvestopt.output.layout import Row
from harvestopt.output.notation import exact, numbers
from harvestopt.output.sheet import Sheet
from harvestopt.output.text import render
from harvestopt.report.advice import advice
from harvestopt.report.dossier import Dossier
from harvestopt.report.markup import Html, picture, table, tag
from harvestopt.solutions import grids
from harvestopt.solutions.figure import comparison_sheet, result_sheet
from harvestopt.solutions.grids import Grid, Name

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PRICES = (
    "The shadow price of a stock is what one more unit of it, left alive, adds to all gains from that year on. "
    "A negative price means that it costs more than it brings. "
    "The price of a rule is the gain from loosening it by one unit, and is 0 where the rule does not bind. "
    "Each price is in the money of its own year, and holds for small changes only."
)


def report_html(dossier: Dossier) -> str:
    spec, regime = dossier.problem.spec, dossier.problem.regime
    sections = {
        "Recommendation": advice(dossier),
        "Regimes": [*_regimes(dossier)],
        "The path": [*_path(dossier)],
        "Prices": [*_prices(dossier)],
        "Sensitivities": [*_sensitivities(dossier)],
        "Checks": [*_checks(dossier)],
        "Parameters": [*_parameters(dossier)],
        "Repeating the run": [*_repeat(dossier)],
    }
    ids = {title: title.lower().replace(" ", "-") for title, parts in sections.items() if parts}
    first, *rest = (tag("section", tag("h2", title), *sections[title], id=key) for title, key in ids.items())
    title = f"{spec.name}, regime {regime.name}"
    about = [spec.doc.partition("\n\n")[0], regime.doc and f"Regime {regime.name} — {regime.doc}"]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("title", title),
        tag("style", Html(files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    header = tag("header", tag("h1", title), *(tag("p", line) for line in about if line))
    links = tag("nav", *(tag("a", title, href=f"#{key}") for title, key in list(ids.items())[1:]))
    page = "<!DOCTYPE html>\n" + tag("html", head, tag("body", header, tag("main", first, links, *rest)), lang="en")
    if spec.file and spec.file.parent != Path(spec.file.anchor):
        # A message names its place as file:line. The folder is no business of the reader's.
        page = re.sub(re.escape(escape(str(spec.file.parent), quote=False)) + r"[/\\](?=[^\s:<]+:\d)", "", page)
    return page


def _regimes(dossier: Dossier) -> Iterator[Html]:
    results, regimes = dossier.regimes, dossier.problem.spec.regimes
    if dossier.failed:
        yield tag("p", f"No optimum was found for {', '.join(dossier.failed)}. The warnings above say why.")
    if not results:
        return
    yield tag("p", "A regime says whose gain counts, and which rules hold. Different objectives cannot be ranked.")
    legend = [(Name(r.regime), regimes[r.regime].doc) for r in results if regimes[r.regime].doc]
    if results[0].kind == "cuts":
        rows = [Row("present value", numbers(r.objective for r in results), results[0].unit)]
        for count, cuts in enumerate(zip(*(r.cuts for r in results), strict=True), 1):
            for stand, times in enumerate(zip(*cuts, strict=True), 1):
                rows.append(Row(f"round {count}, stand {stand}: cut", [f"{time:.3f}" for time in times], "years"))
        yield table(Grid("The plan of each regime", ["", *(r.regime for r in results)], rows, legend))
        if dossier.long_run:
            yield table(replace(grids.steady_grid([dossier.long_run]), title="One even-aged forest for ever", notes=()))
    else:
        yield table(replace(grids.steady_grid(results), legend=legend))
        yield picture(comparison_sheet(results), None, "The steady state of each regime.")
    yield from (table(grid) for result in results if result is not dossier.path for grid in grids.other_optima(result))


def _course(result: SolutionRecord, role: str) -> list[Grid]:
    """Years in a row that round to the same numbers share one line."""

    if result.kind == "cuts":
        return [] if role == "quantity" else around_cuts(result, role)

    def joined(rows: list[Row]) -> Row:
        return replace(rows[0], key=rows[0].key if len(rows) == 1 else f"{rows[0].key}–{rows[-1].key}")

    return [
        replace(grid, rows=[joined([*rows]) for _, rows in groupby(grid.rows, lambda row: row.cells)])
        for grid in grids.trajectory(result, role)
    ]


def _sheet(path: SolutionRecord) -> Sheet:
    return plan_sheet(path) if path.kind == "cuts" else result_sheet(path)


def _path(dossier: Dossier) -> Iterator[Html]:
    if not (path := dossier.path):
        return
    if path.kind != "cuts":
        yield tag("p", "The plan year by year, from the initial stocks. Year 0 is this year.")
        yield table(grids.totals(path))
    for role in ("control", "stock"):
        if found := _course(path, role):
            yield picture(_sheet(path), f"{role}s", f"The {role}s over time.")
            yield from map(table, found)
    yield from map(table, [*_course(path, "quantity"), *grids.final(path), *grids.other_optima(path)])
    if (cycle := dossier.long_run) and cycle.kind == "cycle":
        for grid in (*_course(cycle, "control"), *_course(cycle, "stock"), *_course(cycle, "price")):
            yield table(replace(grid, title=f"{grid.title} in the long run's cycle"))


def _prices(dossier: Dossier) -> Iterator[Html]:
    if not (path := dossier.path):
        return
    yield tag("p", _PRICES)
    yield picture(_sheet(path), "prices", "The shadow prices over time.")
    yield from map(table, _course(path, "price"))
    if dossier.explanation:
        yield picture(dossier.explanation._sheet(), None, "The price of each stock, split into its parts.")
        yield Html(styled(*list(dossier.explanation._blocks())[1:]))


def _sensitivities(dossier: Dossier) -> Iterator[Html]:
    if found := dossier.sensitivities:
        what = found._jacobian.subject
        yield tag("p", f"The parameters that move the {what} most are the ones most worth measuring well.")
        yield picture(found._sheet(), "objective", f"Elasticities of the {what}'s gain.")
        yield Html(styled(*list(found._blocks())[1:]))


def _checks(dossier: Dossier) -> Iterator[Html]:
    if dossier.audits:
        how = "A check passes if its worst residual, relative to the size of its terms, is within the tolerance."
        yield tag("p", tag("b", Checks(dossier.audits)._verdict), f" {how}")
        yield Html(styled(*list(Checks(dossier.audits)._blocks())[1:-1]))


def _parameters(dossier: Dossier) -> Iterator[Html]:
    problem, spec, original = dossier.problem, dossier.problem.spec, dossier.original
    sources = list(dict.fromkeys(p.source for p in spec.parameters.values() if p.source))
    rows = []
    for name, p in spec.parameters.items():
        values, before = problem.values[name], _written(original.parameters.get(name, p))
        source = f"source {sources.index(p.source) + 1}" if p.source else "no source given"
        if before != _written(p):
            source = f"CHANGED for this run from {before} ({source})"
        how = "" if isinstance(p.value, int | float) else f"{'by year:' if len(values) > 1 else '='} {_written(p)}"
        note = "; ".join(filter(None, [p.doc or p.label, how, source]))
        rows.append(Row(Name(name), [exact(values[0]) + ", …" * (len(values) > 1)], p.unit, note))
    yield tag("p", f"The discount rate is {exact(problem.delta)} a year.")
    if rows:
        yield table(Grid("", ["", "value"], rows))
    if sources:
        yield tag("div", tag("h3", "Sources"), tag("ol", *(tag("li", source) for source in sources)))
    if "years" in spec.kind.sweep_options:
        rows = [Row(Name(n), [exact(problem.initial[n])], s.unit, s.doc or s.label) for n, s in spec.stocks.items()]
        yield table(Grid("Initial stocks", ["", "value"], rows))
    rules = describe([problem])["rules"]
    limits = [f"{rule.name}: {'; '.join(filter(None, rule_lines(rules[rule.name])))}" for rule in problem.rules]
    limits += [f"{name} is fixed at {text(policy)}" for name, policy in problem.regime.fix.items()]
    if limits:
        yield tag("div", tag("h3", "Rules"), tag("ul", *(tag("li", limit) for limit in limits)))


def _written(parameter: Parameter) -> str:
    value = parameter.value
    if isinstance(value, int | float | tuple):
        return ", ".join(map(exact, value if isinstance(value, tuple) else [value]))
    return text(value)


def _repeat(dossier: Dossier) -> Iterator[Html]:
    yield tag("pre", dossier.call)
    yield tag("dl", *(part for key, value in dossier.provenance for part in (tag("dt", key), tag("dd", value))))
    yield tag("h3", "The model as it was solved")
    yield tag("pre", render(worded(description_blocks(describe([dossier.problem]) | {"parameters": {}}))))
