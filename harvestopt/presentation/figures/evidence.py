"""A model against outside figures: a fit with its records, and a paper's printed numbers."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes

from harvestopt.analysis.fitting.fit import Fitted
from harvestopt.analysis.published.reproduce import Outcome, Report
from harvestopt.optimization.result import Entry
from harvestopt.presentation.figures import marks
from harvestopt.presentation.figures.marks import Series
from harvestopt.presentation.figures.results import grouped, labels_of
from harvestopt.presentation.figures.sheet import Panel, Sheet

_VERDICTS = {"matched": ("matched", 0, "o"), "differs": ("differs as recorded", 4, "^"), "failed": ("FAILED", 1, "X")}


def fit_sheet(found: Fitted) -> Sheet:
    spec, years = found.evidence.original, found.evidence.years
    entries = {n: Entry("stock", r.unit, r.label, r.doc) for n, r in spec.stocks.items()}
    entries |= {n: Entry("control", r.unit, r.label, r.doc) for n, r in spec.controls.items()}
    entries |= {n: Entry("quantity", r.unit, r.label, r.doc) for n, r in spec.quantities.items()}
    entries = {name: entry for name, entry in entries.items() if name in found.values}

    def course(title: str, names: list[str]) -> Panel:
        labels = labels_of(names, entries)

        def draw(ax: Axes) -> None:
            series = [Series(label, np.array(found.values[name])) for name, label in zip(names, labels, strict=True)]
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
            keys = marks.lines(ax, x, [Series("fitted", fitted)], entries[formula].unit if formula in entries else "")
            marks.years(ax)
            marks.legend(ax, [("record ± 1 stated error" if error.any() else "record, taken as exact", dots), *keys])

        return Panel(name if name == formula else f"{name} = {formula}", draw)

    used = {residual.column for residual in found.residuals}
    columns = {c.name: [records(c.name, c.formula)] for c in found.evidence.columns if c.name in used}
    title = f"{spec.name}: fitted to {len(found.residuals)} records from {years[0]} to {years[-1]}"
    return Sheet(title, grouped(entries, course) | columns, list(dict.fromkeys([*columns, "stocks", "controls"])))


def reports_sheet(reports: Sequence[Report]) -> Sheet:
    rows = [
        (f"{report.model}, {o.figure.source}" if len(reports) > 1 else o.figure.source or report.model, o)
        for report in reports
        for o in report.outcomes
        if o.figure.printed is not None and np.isfinite(o.computed)
    ]
    sources = list(dict.fromkeys(source for source, _ in rows))

    def scatter(ax: Axes, place: Callable[[str, Outcome], tuple[float, float]]) -> None:
        keys = []
        for verdict, (label, i, sign) in _VERDICTS.items():
            if points := [place(source, o) for source, o in rows if o.verdict == verdict]:
                x, y = np.array(points).T
                (dots,) = ax.plot(x, y, sign, color=marks.colour(i), markersize=5, markerfacecolor="none")
                keys.append((f"{label} ({len(points)})", dots))
        marks.legend(ax, keys)

    def against(ax: Axes) -> None:
        ax.set_xscale("symlog", linthresh=0.01)
        ax.set_yscale("symlog", linthresh=0.01)
        ax.set_xlabel("printed, each in its own unit", fontsize=9)
        ax.set_ylabel("computed", fontsize=9)
        scatter(ax, lambda _, o: (o.figure.printed or 0, o.computed))
        ax.plot(*[[ax.dataLim.x0, ax.dataLim.x1]] * 2, color="0.6", linewidth=0.7, zorder=1)
        ax.locator_params(numticks=7)

    def gap(source: str, o: Outcome) -> tuple[float, float]:
        printed = o.figure.printed or 0
        return 100 * (o.computed - printed) / (max(abs(printed), abs(o.computed)) or 1), sources.index(source)

    def gaps(ax: Axes) -> None:
        ax.set_xscale("symlog", linthresh=1)
        ax.set_xticks([-100, -10, -1, 0, 1, 10, 100], ["−100", "−10", "−1", "0", "1", "10", "100"])
        ax.set_xlim(-260, 260)
        ax.set_xlabel("computed less printed, in % of the larger", fontsize=9)
        ax.axvline(0, color="0.6", linewidth=0.7)
        marks.categories(ax, sources)
        scatter(ax, gap)

    panels = {
        "figures": [Panel("Printed against computed", against, 4)] * bool(rows),
        "gaps": [Panel("The gaps, by source", gaps, max(4, marks.bars_height(len(sources))))] * bool(rows),
    }
    failed = sum(o.verdict == "failed" for report in reports for o in report.outcomes)
    title = f"{', '.join(report.model for report in reports)}: published figures; {failed or 'none'} failed"
    return Sheet(title, panels, list(panels))
