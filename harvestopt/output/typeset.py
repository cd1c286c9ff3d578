"""Result tables in LaTeX, for a document that loads booktabs and longtable."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from harvestopt.checks.display import audit_grid
from harvestopt.checks.findings import Audit
from harvestopt.explanation.display import reason_grids
from harvestopt.explanation.explain import Reasons
from harvestopt.optimization.record import SolutionRecord
from harvestopt.output.latex import escaped, symbol_latex
from harvestopt.output.layout import Row
from harvestopt.quotas.records import Outlook
from harvestopt.sensitivity.derivatives import Responses
from harvestopt.sensitivity.display import elasticity_grid
from harvestopt.solutions.grids import Grid, Name, result_grids, steady_grid, title_of, trajectory

_WIDTH = 74
"""The digits, in the small font, that fit the line of an article."""
_PADDING = 2
_NARROWEST_NOTE = 18


def result_latex(result: SolutionRecord) -> str:
    return _tables(title_of(result), result_grids(result), result.warnings)


def comparison_latex(results: Sequence[SolutionRecord]) -> str:
    warnings = [f"regime {result.regime}: {text}" for result in results for text in result.warnings]
    return _tables(results[0].model, [steady_grid(results)], warnings)


def checks_latex(audits: Sequence[Audit]) -> str:
    return _tables(audits[0].model, map(audit_grid, audits))


def reasons_latex(reasons: Reasons) -> str:
    return _tables(title_of(reasons.result), reason_grids(reasons), reasons.result.warnings)


def sensitivity_latex(found: Responses) -> str:
    return _tables(title_of(found.result), [elasticity_grid(found)], found.result.warnings)


def outlook_latex(outlook: Outlook, warnings: Iterable[str]) -> str:
    result = outlook.result
    taken = {name: result.values[name] for name in outlook.counts.values()}
    entries = {name: replace(result.entries[name], role="quantity") for name in taken}
    quota = trajectory(replace(result, values=taken, prices={}, entries=entries), "quantity")
    grids = [replace(grid, title="Quota" if outlook.kind == "plan" else "Taken") for grid in quota]
    dated = [
        replace(grid, rows=[replace(row, key=str(year)) for year, row in zip(outlook.years, grid.rows, strict=True)])
        for grid in (*grids, *trajectory(result, "stock"), *trajectory(result, "control"))
    ]
    return _tables(title_of(result), dated, warnings)


def _tables(about: str, grids: Iterable[Grid], warnings: Iterable[str] = ()) -> str:
    """The warnings go below the first table, so that they travel with its numbers."""
    first, *rest = (replace(grid, title=f"{about}: {grid.title[0].lower()}{grid.title[1:]}") for grid in grids)
    first = replace(first, notes=[*first.notes, *(f"Warning: {text}" for text in warnings)])
    return "\n\n".join([r"% Needs \usepackage{booktabs,longtable}", *map(_grid, [first, *rest])]) + "\n"


def _grid(grid: Grid) -> str:
    """Columns that do not fit go to further tables, and meanings that do not fit to a list below."""
    rows = [Row(grid.head[0], grid.head[1:]), *(row for row in grid.rows if row.cells)]
    widths = [max(map(_length, column)) + _PADDING for column in zip(*(row.cells for row in rows), strict=True)]
    unit = _narrowest([row.unit for row in rows])
    room = _WIDTH - max(_length(row.key) for row in rows) - _PADDING - (unit and unit + _PADDING)
    blocks: list[list[int]] = [[]]
    for index, width in enumerate(widths):
        if blocks[-1] and sum(widths[i] for i in blocks[-1]) + width > room:
            blocks.append([])
        blocks[-1].append(index)
    spare, longest = room - sum(widths) - _PADDING, max(len(row.note) for row in rows)
    beside = min(spare, longest + _PADDING) if longest and spare >= _narrowest([row.note for row in rows]) else 0
    legend = [*grid.legend, *((row.key, row.note) for row in rows if row.note and not beside)]
    below = ["; ".join(f"{_text(name)}: {escaped(text)}" for name, text in legend) + "."] if legend else []
    below += map(escaped, grid.notes)
    tables = [_table(grid, block, unit, beside, first=block is blocks[0]) for block in blocks]
    notes = [rf"\noindent {' '.join(below)}\par"] if below else []
    return "\n".join(
        [r"\begingroup\small\setlength{\tabcolsep}{4pt}\setlength{\LTpost}{4pt}", *tables, *notes, r"\endgroup"]
    )


def _table(grid: Grid, block: Sequence[int], unit_width: int, note_width: int, first: bool) -> str:
    """A width, in digits, of 0 leaves the column out."""
    words = {kind: width for kind, width in (("unit", unit_width), ("note", note_width)) if width}
    wrapped = [kind for kind, width in words.items() if any(len(getattr(row, kind)) > width for row in grid.rows)]
    count = 1 + len(block) + len(words)

    def line(row: Row) -> str:
        if not row.cells:
            return rf"\addlinespace\multicolumn{{{count}}}{{l}}{{\emph{{{escaped(row.key)}}}}} \\*"
        key = r"\quad " * row.key.startswith(" ") + _text(row.key)
        cells = [key, *(_text(row.cells[i]) for i in block)]
        cells += [r"\raggedright " * (kind in wrapped) + escaped(getattr(row, kind)) for kind in words]
        return " & ".join(cells) + (r" \tabularnewline" if wrapped else r" \\")

    columns = "l" + "r" * len(block) + "".join(f"p{{{w / 2:g}em}}" if k in wrapped else "l" for k, w in words.items())
    head = [r"\toprule", line(Row(grid.head[0], grid.head[1:], "unit")), r"\midrule"]
    caption = [rf"\caption{{{escaped(grid.title)}}} \\", *head, r"\endfirsthead"]
    # Every longtable steps the counter, even one that only carries on.
    start = [] if first else [r"\addtocounter{table}{-1}"]
    start += [rf"\begin{{longtable}}{{{columns}}}", *caption * first, *head, r"\endhead"]
    return "\n".join([*start, *map(line, grid.rows), r"\bottomrule", r"\end{longtable}"])


def _narrowest(texts: Sequence[str]) -> int:
    """The width of a column that wraps these texts. A word cannot be broken, and letters are wider than digits."""
    word = max((len(word) for text in texts for word in text.split()), default=0)
    return min(max(map(len, texts)), max(_NARROWEST_NOTE, word * 4 // 3))


def _length(text: str) -> int:
    return (
        len(text.strip()) - text.count(",") // 2 + 2 * text.startswith(" ") + 3 * bool(re.search(r"\de[-+]?\d", text))
    )


def _text(text: str) -> str:
    if isinstance(text, Name):
        return f"${symbol_latex(text)}$"
    if found := re.fullmatch(r"(-?[\d.]+)e([-+]?\d+)", text):
        return rf"${found[1]}\times10^{{{int(found[2])}}}$"
    # A star after the \\ of the row above would be read as part of that command.
    return re.sub(r"(^| )-(?=\d)", r"\1$-$", escaped(text)).replace("*", "{*}")
