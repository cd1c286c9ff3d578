"""The result of a sweep: with all its rows, or without them if they were written as they came."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.layout import Layout, Totals, counted, shown
from harvestopt.analysis.sweeps.records import Switch, merged
from harvestopt.io.output.blocks import Block, FigureSheet, Glossary, Heading, Name, Paragraph, Table, of_columns
from harvestopt.io.output.document import strict
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import numbers
from harvestopt.io.output.result import Result
from harvestopt.notices import Notice, Option

_SWITCH_COLUMNS = ["parameter", "value", "below", "above", "jump"]
_MOST_KEYS = 3
"""More parameters than this do not fit beside each row, which is then known by its number."""
_LONGEST_PATTERN = 40
"""The most characters of a pattern that fit in the table."""


class SweepSummary(Result):
    """What `write_sweep` keeps of a sweep. It prints and plots as a `Sweep` does, but has no `table`.

    Its JSON document is a sweep's without ``rows``, and its CSV lists the switch points.
    """

    def __init__(self, layout: Layout, totals: Totals) -> None:
        self._layout = layout
        self._totals = totals
        if layout.kind == "path":
            # Two chunks find the two sides of a switch that lies on the point between them.
            axis = layout.design.axes[0]
            width = 1e-6 * max(np.ptp(axis), 2 * np.abs(axis).max())
            whole = merged((Switch(**each) for each in totals.switches), width)
            self._totals = replace(totals, switches=list(map(asdict, whole)))

    @property
    def switch_points(self) -> pd.DataFrame:
        """Where the harvest pattern changes or the stocks jump, in a sweep over one parameter.

        Returns
        -------
        pandas.DataFrame
            The ``parameter``, its ``value``, the patterns ``below`` and ``above`` it, and whether the stocks ``jump``.
        """
        return pd.DataFrame(self._totals.switches, columns=_SWITCH_COLUMNS).astype({"value": float, "jump": bool})

    def _notices(self) -> list[Notice]:
        return [*self._layout.notices, *self._totals.notices(self._layout.design)]

    def _document(self) -> dict[str, Any]:
        return {**self._layout.document, "switch_points": self._totals.switches}

    def _rows(self) -> Iterator[Sequence[Any]]:
        yield _SWITCH_COLUMNS
        yield from (list(switch.values()) for switch in self._totals.switches)

    def _sheet(self) -> FigureSheet:
        from harvestopt.analysis.sweeps.figure import sweep_sheet

        return sweep_sheet(self._layout, self._totals)

    def _blocks(self) -> Iterator[Block]:
        layout = self._layout
        design = layout.design
        what = {"steady": "steady states", "path": "paths"}.get(layout.kind, "plans")
        detail = f"{what} at {counted(len(design))} of {', '.join(design.names)}"
        yield Heading(f"{layout.model}, regime {layout.regime}", detail)
        yield self._table()
        yield Paragraph(self._caption())
        yield Glossary("Switch points", [_switch_item(**switch) for switch in self._totals.switches])
        if not self._totals.switches and len(design.names) == 1 and design.grid and layout.kind != "cuts":
            if "players" in layout.inputs:
                yield Paragraph("Switch points are not sought in a game.")
            elif layout.inputs.keys() & {"states", "events", "options"}:
                yield Paragraph("Switch points are not sought in a model with states, events or options.")
            elif layout.kind == "path" and not design.has_lines:
                yield Paragraph("Switch points of paths are sought only where the values only rise or only fall.")
            else:
                yield Paragraph("No switch point was found.")

    def _caption(self) -> Notice:
        """What the table leaves out, and what its patterns mean."""
        design = self._layout.design
        wanted = shown(design)
        words = "{failed} failed." if self._totals.failed else "No point failed."
        words += " {whole} gives every row and column."
        if len(wanted) < len(design):
            words = "{shown} of {points} are shown. " + words
        if any(self._totals.rows(wanted)[1]):
            words += " {legend}"
        counts = {"shown": len(wanted), "points": counted(len(design)), "failed": counted(self._totals.failed)}
        whole = Option("sweep().table", "--format csv")
        return Notice("rows_shown", words, whole=whole, legend=self._layout.legend, **counts)

    def _table(self) -> Table:
        """Evenly picked rows, without the defined quantities."""
        layout = self._layout
        names = layout.design.names
        wanted = shown(layout.design)
        statuses, patterns, cells = self._totals.rows(wanted)
        points = [[f"{value:.6g}" for value in point] for point in layout.design.points(wanted)]
        varied = [[Name(name), *values] for name, *values in zip(names, *points, strict=True)]
        if layout.design.labels:
            columns = [["scenario", *(" ".join(layout.design.labels[i].split()) for i in wanted)], *varied]
        elif len(names) > _MOST_KEYS:
            columns = [["point", *(str(i + 1) for i in wanted)], *varied]
        elif len(names) > 1:
            columns = [[", ".join(key) for key in (names, *points)]]
        else:
            columns = varied
        if set(statuses) != {"optimal"}:
            columns.append(["status", *statuses])
        for name, column in zip(layout.columns, strict(cells.T), strict=True):
            entry = name != "objective" and layout.entries.get(name)
            if not (entry and entry.role == "quantity") and any(value is not None for value in column):
                columns.append([Name(name) if entry else name, *numbers(column)])
        if 0 < max(map(len, patterns)) <= _LONGEST_PATTERN:
            columns.append(["pattern", *patterns])
        return of_columns("", columns)


class Sweep(SweepSummary):
    """The optimum at each point of a range, a grid or a table of scenarios. Every attribute gives a copy.

    Printing shows up to 25 of the rows, and the switch points.
    """

    def __init__(self, layout: Layout, totals: Totals, columns: Mapping[str, Any]) -> None:
        super().__init__(layout, totals)
        self._columns = columns

    @property
    def table(self) -> pd.DataFrame:
        """Every row, unrounded.

        Returns
        -------
        pandas.DataFrame
            The varied parameters, ``status``, ``objective``, the values and shadow prices, ``pattern`` and ``reason``.
            The numbers are NaN where a point has no optimum.
        """
        return pd.DataFrame(dict(self._columns), copy=True)

    def _rows(self) -> Iterator[Sequence[Any]]:
        yield list(self._columns)
        yield from map(strict, zip(*self._columns.values(), strict=True))

    def _document(self) -> dict[str, Any]:
        return {**self._layout.document, "rows": self._named_rows(), **super()._document()}


def _switch_item(parameter: str, value: float, below: str, above: str, jump: bool) -> tuple[str, str]:
    stocks = "the stocks jump" if jump else "the stocks do not jump"
    return f"{parameter} = {value:.7g}", f"[{below or 'none'}] below, [{above or 'none'}] above; {stocks}"
