"""Result tables in LaTeX, for a document that loads booktabs and longtable."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from harvestopt.optimization.record import SolutionRecord
from harvestopt.output.blocks import Heading, worded
from harvestopt.output.latex import render
from harvestopt.quotas.records import Outlook
from harvestopt.solutions.grids import Grid, result_grids, steady_grid, title_of, trajectory


def result_latex(result: SolutionRecord) -> str:
    return _tables(title_of(result), result_grids(result), result.warnings)


def comparison_latex(results: Sequence[SolutionRecord]) -> str:
    warnings = [f"regime {result.regime}: {text}" for result in results for text in result.warnings]
    return _tables(results[0].model, [steady_grid(results)], warnings)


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
