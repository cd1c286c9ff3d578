"""The figure of a fit."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.diagnostics_figure import diagnostics_panels, records_panels
from harvestopt.fitting.fit import FitRecord
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import Plotted
from harvestopt.paths.optimization import summary
from harvestopt.paths.solutions.figure import grouped, labels_of
from harvestopt.wording import percent


def fit_sheet(found: FitRecord) -> FigureSheet:
    """Panels of each column against its fitted values, and of the stocks and controls where they are determined."""
    years = found.mapping.years
    entries = {name: e for name, e in summary.entries(found.mapping.problem, {}).items() if name in found.values}

    def trajectory(title: str, names: list[str]) -> Panel:
        labels = labels_of(names, entries)

        def draw(ax: Axes) -> None:
            series = [Plotted(label, np.array(found.values[name])) for name, label in zip(names, labels, strict=True)]
            keys = marks.lines(ax, found.mapping.dates, series, entries[names[0]].unit)
            marks.years(ax)
            ax.set_xlim(years[0] - 0.5, years.stop + 0.5)
            ends = [e for e in found.estimates if e.name in names and e.year is not None and e.determined]
            for e in ends:
                marks.whiskers(ax, [e.year], [(e.low, e.high)], marks.colour(names.index(e.name)))
            marks.legend(
                ax, keys + [(f"{percent(found.mapping.level)} interval", key) for _, key in marks.range_key(bool(ends))]
            )

        return Panel(f"{title}, where determined", draw, 3.2 + marks.legend_height(labels))

    def draw_records(column: ObservedColumn, ax: Axes) -> None:
        own = {r.year: (r.observed, r.fitted, r.error) for r in found.residuals if r.column == column.name}
        # A year without a record is NaN, so that no line crosses it.
        dates = range(min(own), max(own) + 1)
        observed, fitted, error = np.array([own.get(year, [np.nan] * 3) for year in dates]).T
        label = "record ± 1 stated error"
        if column.kind == "exact":
            label = "record, taken as exact"
            error = None
        dots = ax.errorbar(dates, observed, error, fmt="o", color="black", markersize=3.5, linewidth=0.8, zorder=3)
        unit = entries[column.formula].unit if column.formula in entries else ""
        keys = marks.lines(ax, dates, [Plotted("fitted", fitted)], unit)
        marks.years(ax)
        marks.legend(ax, [(label, dots), *keys])

    columns = {
        column.name: [Panel(" = ".join(dict.fromkeys([column.name, column.formula])), partial(draw_records, column))]
        for column in found.mapping.columns
    }
    usual = list(dict.fromkeys([*columns, "stocks", "controls"]))
    panels = grouped(entries, trajectory) | columns
    if found.posterior and not found.posterior.fault:
        panels["diagnostics"] = [*records_panels(found.posterior), *diagnostics_panels(found.posterior)]
    return FigureSheet(": ".join(found.title), panels, usual)
