"""A forest's plan as tables for people."""

from harvestopt.optimization.record import SolutionRecord
from harvestopt.output.layout import Row, described, legend, page, paragraph, table
from harvestopt.output.notation import number
from harvestopt.solutions.grids import title_of, totals, trajectory


def cuts_text(result: SolutionRecord) -> str:
    gains = [Row("present value of the whole plan", [number(result.objective)], result.unit)]
    gains += [Row("rotation", [f"{result.rotation:.3f}"], "years")] if result.rotation else []
    cuts = totals(result)
    rows = [Row(row.key if row.key.startswith(" ") else f"  {row.key}", row.cells, row.unit) for row in cuts.rows]
    parts = [paragraph(f"{title_of(result)}: {cuts.title}"), table(gains), table([Row("", cuts.head[1:]), *rows])]
    for grid in (*trajectory(result, "stock"), *trajectory(result, "price")):
        entries = {name: result.entries[name] for name in grid.head[1:]}
        meanings = [(name, described(e.doc or f"price of {e.of}", e.unit)) for name, e in entries.items()]
        rows = [Row(row.key.rjust(7), row.cells) for row in (Row("t", grid.head[1:]), *grid.rows)]
        parts += [f"{grid.title}\n{legend(meanings)}", table(rows)]
    note = "A cut has two rows: just before it, and just after. JSON and CSV have every time and every quantity."
    return page([*parts, paragraph(note)])
