"""The figure of a fit."""

import numpy as np
from matplotlib.axes import Axes

from harvestopt.fitting.fit import FitRecord
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import Plotted
from harvestopt.paths.optimization import summary
from harvestopt.paths.solutions.figure import grouped, labels_of


def fit_sheet(found: FitRecord) -> FigureSheet:
    """Each column against its fitted values, and the stocks and controls where they are determined."""
    years = found.mapping.years
    entries = {name: e for name, e in summary.entries(found.mapping.problem, {}).items() if name in found.values}

    def trajectory(title: str, names: list[str]) -> Panel:
        labels = labels_of(names, entries)

        def draw(ax: Axes) -> None:
            series = [Plotted(label, np.array(found.values[name])) for name, label in zip(names, labels, strict=True)]
            keys = marks.lines(ax, [*years, years.stop], series, entries[names[0]].unit)
            marks.years(ax)
            ax.set_xlim(years[0] - 0.5, years.stop + 0.5)
            ends = [e for e in found.estimates if e.name in names and e.year is not None and e.determined]
            for e in ends:
                marks.whiskers(ax, [e.year], [(e.low, e.high)], marks.colour(names.index(e.name)))
            marks.legend(ax, keys + [("95 % interval", key) for _, key in marks.range_key(bool(ends))])

        return Panel(f"{title}, where determined", draw, 3.2 + marks.legend_height(labels))

    def records(name: str, formula: str) -> Panel:
        def draw(ax: Axes) -> None:
            own = sorted((r.year, r.observed, r.fitted, r.error) for r in found.residuals if r.column == name)
            x, observed, fitted, error = np.array(own).T
            spread = error if error.any() else None
            dots = ax.errorbar(x, observed, spread, fmt="o", color="black", markersize=3.5, linewidth=0.8, zorder=3)
            # No line crosses the years without a record.
            gaps = np.flatnonzero(np.diff(x) > 1) + 1
            x, fitted = np.insert(x, gaps, x[gaps] - 1), np.insert(fitted, gaps, np.nan)
            keys = marks.lines(ax, x, [Plotted("fitted", fitted)], entries[formula].unit if formula in entries else "")
            marks.years(ax)
            marks.legend(ax, [("record ± 1 stated error" if error.any() else "record, taken as exact", dots), *keys])

        return Panel(name if name == formula else f"{name} = {formula}", draw)

    used = {residual.column for residual in found.residuals}
    columns = {c.name: [records(c.name, c.formula)] for c in found.mapping.columns if c.name in used}
    usual = list(dict.fromkeys([*columns, "stocks", "controls"]))
    return FigureSheet(": ".join(found.title), grouped(entries, trajectory) | columns, usual)
