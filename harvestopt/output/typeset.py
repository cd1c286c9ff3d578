"""Result tables in LaTeX, for a document that loads booktabs and longtable."""

from collections.abc import Iterable
from dataclasses import replace

from harvestopt.output.blocks import Heading, worded
from harvestopt.output.latex import render
from harvestopt.quotas.records import Outlook
from harvestopt.solutions.grids import Grid, title_of, trajectory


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
    return render(worded([Heading(about), *grids]), list(warnings))
