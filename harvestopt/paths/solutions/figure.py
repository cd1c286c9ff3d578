"""The figures of solutions, alone and side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.entry import Entry
from harvestopt.io.output.marks import Plotted, named
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import SolutionRecord

GROUPS = {"controls": "control", "stocks": "stock", "prices": "price"}
_TITLES = {"control": "Controls", "stock": "Stocks", "price": "Shadow prices"}
KINDS = {"steady": "steady state", "cycle": "cycle", "path": "path"}
_OVERLAID = 6
"""The most panels of one role, where each name has its own."""
Maker = Callable[[str, list[str]], Panel]


def grouped(entries: Mapping[str, Entry], make: Maker) -> dict[str, list[Panel]]:
    """The panels of each role, and of each name. `make` takes a title and names that share a unit."""
    panels = {}
    for key, role in GROUPS.items():
        groups = marks.by_unit([name for name, entry in entries.items() if entry.role == role], entries)
        panels[key] = [make(_TITLES[role], names) for names in groups]
    return panels | {name: [make(named(name, entry), [name])] for name, entry in entries.items() if name not in panels}


def labels_of(names: Sequence[str], entries: Mapping[str, Entry]) -> list[str]:
    """A legend's labels. A long one has the names alone."""
    return [named(name, entries[name]) if len(names) <= 8 else marks.lettered(name) for name in names]


def result_sheet(result: SolutionRecord) -> FigureSheet:
    """Bars for a steady state, and otherwise lines by year."""
    title = f"{result.model}, regime {result.regime}: {KINDS[result.kind]}"
    if result.kind == "steady":
        return replace(comparison_sheet([result]), title=title, usual=list(GROUPS))
    return FigureSheet(title, grouped(entries_of(result), over_years(result)), list(GROUPS))


def entries_of(result: SolutionRecord) -> dict[str, Entry]:
    """What each value and price stands for."""
    return {name: result.entries[name] for name in (*result.values, *result.prices)}


def over_years(result: SolutionRecord, start: int = 0) -> Maker:
    """Panels of lines by year, from the year `start`."""

    def mark_years(ax: Axes) -> list[Any]:
        marks.years(ax, "year of the cycle" if result.kind == "cycle" else "year")
        return []

    return over_time(result, start + np.arange(max(map(len, result.values.values())), dtype=float), mark_years)


def over_time(result: SolutionRecord, times: Array, mark_time: Callable[[Axes], list[Any]]) -> Maker:
    """Panels of lines. `mark_time` labels the axis, and gives the legend's keys for whatever else it draws."""
    numbers = {**result.values, **result.prices}

    def make(title: str, names: list[str]) -> Panel:
        labels = labels_of(names, result.entries)

        def draw(ax: Axes) -> None:
            series = [Plotted(text, numbers[n], result.ranges.get(n)) for n, text in zip(names, labels, strict=True)]
            keys = marks.lines(ax, times[: len(series[0].values)], series, result.entries[names[0]].unit)
            keys += mark_time(ax)
            if len(keys) > 1 or title != labels[0]:
                marks.legend(ax, keys)

        return Panel(title, draw, 3 + marks.legend_height(labels))

    return make


def comparison_sheet(results: Sequence[SolutionRecord]) -> FigureSheet:
    """Bars, with one series for each regime."""
    entries = {name: entry for result in results for name, entry in entries_of(result).items()}
    regimes = [result.regime for result in results]

    def column(result: SolutionRecord, name: str) -> tuple[float, Sequence[float]]:
        value = {**result.values, **result.prices}.get(name, [np.nan])[0]
        return value, result.ranges[name][0] if name in result.ranges else (np.nan, np.nan)

    def make(title: str, names: list[str]) -> Panel:
        unit = entries[names[0]].unit
        if len(names) == 1 and len(results) > 1:
            one = [Plotted("", *zip(*(column(result, names[0]) for result in results), strict=True))]
            title = named(names[0], entries[names[0]])
            return Panel(title, lambda ax: marks.bars(ax, regimes, one, unit), marks.bars_height(len(regimes)))
        series = [Plotted(r.regime, *zip(*(column(r, name) for name in names), strict=True)) for r in results]
        rows = labels_of(names, entries)
        return Panel(title, lambda ax: marks.bars(ax, rows, series, unit), marks.bars_height(len(rows), regimes))

    def gains(unit: str) -> Panel:
        own = [result for result in results if result.unit == unit]
        rows, series = [result.regime for result in own], [Plotted("", [result.objective for result in own])]
        title = "Objective, as each regime counts it"
        return Panel(title, lambda ax: marks.bars(ax, rows, series, unit), marks.bars_height(len(rows)))

    panels = grouped(entries, make) | {"objective": [*map(gains, dict.fromkeys(r.unit for r in results))]}
    return FigureSheet(f"{results[0].model}: the steady state of each regime", panels, [*GROUPS, "objective"])


def overlaid_sheet(results: Sequence[SolutionRecord]) -> FigureSheet:
    """A panel for each name, with each regime's path as a line."""
    entries = {name: entry for result in results for name, entry in entries_of(result).items()}
    regimes, years = [result.regime for result in results], np.arange(len(next(iter(results[0].values.values()))))

    def overlaid(name: str) -> Panel:
        def draw(ax: Axes) -> None:
            blank = np.full(len(years), np.nan)
            series = [Plotted(r.regime, {**r.values, **r.prices}.get(name, blank), r.ranges.get(name)) for r in results]
            keys = marks.lines(ax, years, series, entries[name].unit)
            marks.years(ax)
            marks.legend(
                ax,
                [key for key, each in zip(keys, series, strict=False) if each.values is not blank]
                + keys[len(series) :],
            )

        return Panel(named(name, entries[name]), draw, 2.6 + marks.legend_height(regimes))

    def worth(unit: str) -> Panel:
        own = [result for result in results if result.unit == unit]
        whole = all(result.present_value is not None for result in own)
        series = [Plotted("", [result.present_value if whole else result.objective for result in own])]
        title = f"{'Present value' if whole else 'Discounted gain of these years'}, as each regime counts it"
        rows, money = [result.regime for result in own], unit.removesuffix("/year")
        return Panel(title, lambda ax: marks.bars(ax, rows, series, money), marks.bars_height(len(rows)))

    panels = {name: [overlaid(name)] for name in entries}
    for key, role in GROUPS.items():
        panels[key] = [panels[name][0] for name, entry in entries.items() if entry.role == role][:_OVERLAID]
    panels["objective"] = [*map(worth, dict.fromkeys(result.unit for result in results))]
    return FigureSheet(f"{results[0].model}: the path of each regime", panels, [*GROUPS, "objective"])
