"""A forest's plan as a result: when to cut, and the stocks and prices in between."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Name, Paragraph, Row, Table
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import number
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.paths.optimization.record import Series, SolutionRecord
from harvestopt.paths.solutions.result import BaseSolution, flat_columns
from harvestopt.paths.solutions.tables import search, trajectory

_AFTER = np.array([2, 5, 10, 20, 50])
"""The years after a cut that the tables show."""
_TWO_ROWS = "A cut has two rows: just before it, and just after."


class ForestPlan(BaseSolution):
    """The first rounds of a forest's cuts. Its values and prices run over time, in which a cut comes twice."""

    def _blocks(self) -> Iterator[Block]:
        result = self._result
        cuts = cuts_table(result)
        gains = [Row("present value of the whole plan", [number(result.objective)], result.unit)]
        if result.rotation:
            gains.append(Row("rotation", [f"{result.rotation:.3f}"], "years"))
        yield Heading(result.title, cuts.title)
        yield Table("", (), gains)
        yield replace(cuts, title="Cuts", notes=())
        for role in ("stock", "price"):
            yield from (replace(table, notes=()) for table in around_cuts(result, role))
        yield Paragraph(f"{_TWO_ROWS} JSON and CSV have every time and every quantity.")

    def _rows(self) -> Iterable[Iterable[Cell]]:
        columns = flat_columns(self._result)
        return [list(columns), *zip(*columns.values(), strict=True)]

    def _document(self) -> dict[str, Any]:
        document = super()._document() | {"cuts": self.cuts}
        if self.rotation:
            document["rotation"] = self.rotation
        return document

    def _sheet(self) -> FigureSheet:
        from harvestopt.continuous.forest.figure import plan_sheet

        return plan_sheet(self._result)

    def _frame(self, series: Series) -> pd.Series | pd.DataFrame:
        return super()._frame(series).set_axis(self._result.values["t"].copy()).rename_axis("time")


def cuts_table(result: SolutionRecord) -> Table:
    """A table of each stand's cuts in a plan's `result`, with what the plan is worth."""
    stands = result.inputs["stands"]
    rows = [Row("share of the area", [f"{stand['share']:.4g}" for stand in stands])]
    for name in dict.fromkeys(name for stand in stands for name in stand["site"]):
        rows.append(Row(Name(name), [f"{s['site'].get(name, result.inputs['parameters'][name]):.6g}" for s in stands]))
    times = np.array([[stand["first_cut"] for stand in stands], *result.cuts])
    rows.append(Row("first cut", [f"{time:.3f}" for time in times[0]], "years", "given"))
    for count, (cuts, ages) in enumerate(zip(times[1:], np.diff(times, axis=0), strict=True), 1):
        rows.append(Row(f"round {count}: cut", [f"{time:.3f}" for time in cuts], "years"))
        rows.append(Row("    at the age", [f"{age:.3f}" for age in ages], "years"))
    notes = [f"The present value of the whole plan is {f'{number(result.objective)} {result.unit}'.strip()}."]
    if result.rotation:
        notes.append(f"The rotation is {result.rotation:.3f} years.")
    head = ["", *(f"stand {k}" for k in range(1, len(stands) + 1))]
    return Table(f"when to cut ({search(result)})", head, rows, notes=notes)


def around_cuts(result: SolutionRecord, role: str) -> list[Table]:
    """The table of a plan's stocks or prices, by their `role`, at each cut and at a few times after it."""
    t = result.values["t"]
    cuts = np.flatnonzero(np.diff(t) == 0)
    spans = pairwise([0, *t[cuts], t[-1]])
    between = [np.abs(t - time).argmin() for start, end in spans for time in start + _AFTER if time < end]
    shown = np.unique([0, *cuts, *(cuts + 1), *between])
    values, prices = ({name: own[shown] for name, own in series.items()} for series in (result.values, result.prices))
    tables = trajectory(replace(result, values=values, prices=prices), role, ["time", *(f"{x:.2f}" for x in t[shown])])
    return [replace(table, notes=[_TWO_ROWS]) for table in tables]
