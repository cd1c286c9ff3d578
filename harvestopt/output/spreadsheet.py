"""Results as CSV, with every digit."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from harvestopt.optimization.record import SolutionRecord

Cell: TypeAlias = str | float | None


def csv_text(rows: Iterable[Iterable[Cell]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(cell) for cell in row] for row in rows)
    return text.getvalue()


def results_csv(results: Sequence[SolutionRecord]) -> str:
    """One row for each steady state, or for each year of a path or a cycle."""
    columns = [_columns(result) for result in results]
    names = list(dict.fromkeys(name for column in columns for name in column))
    names.sort(key=lambda name: "." in name)

    def rows() -> Iterator[list[Cell]]:
        yield [*{"steady": ["regime", "status", "objective"], "cuts": []}.get(results[0].kind, ["year"]), *names]
        for result, column in zip(results, columns, strict=True):
            for year in range(len(next(iter(column.values())))):
                start: list[Cell] = [] if result.kind == "cuts" else [year]
                if result.kind == "steady":
                    start = [result.regime, "optimal", result.objective]
                yield start + [column[name][year] if name in column else None for name in names]

    return csv_text(rows())


def _columns(result: SolutionRecord) -> dict[str, list[float]]:
    columns = {name: values.tolist() for name, values in {**result.values, **result.prices}.items()}
    for name, ends in result.ranges.items():
        # No name in a model has a dot, so these cannot clash.
        columns[f"{name}.low"], columns[f"{name}.high"] = ends.T.tolist()
    return columns


def _cell(cell: Cell) -> Cell:
    if isinstance(cell, str):
        # A spreadsheet would run such text as a formula.
        return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return cell if cell is not None and math.isfinite(cell) else None
