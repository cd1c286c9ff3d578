"""Results as small HTML tables for notebooks. They need no style sheet, since code hosts drop those."""

from collections.abc import Iterable
from dataclasses import replace
from html import escape

import numpy as np

from harvestopt.output.layout import Row
from harvestopt.output.notation import numbers, with_letter
from harvestopt.solutions.grids import Grid, Name, of_columns
from harvestopt.sweeps import display as sweeps

_FIRST, _LAST = 12, 3
"""The years that are shown of a long course."""


def sweep_html(layout: sweeps.Layout, tally: sweeps.Totals) -> str:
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
        heading, [replace(of_columns("sweep", columns), notes=notes), *switches], sweeps.warnings_of(layout, tally)
    )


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
