"""The figures of solutions, alone and side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.entry import Entry
from harvestopt.io.output.families import Family, families_of, index_of, members_of
from harvestopt.io.output.marks import Plotted, named
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.solutions.tables import HEADINGS, shared_entries

GROUPS = {"controls": "control", "stocks": "stock", "prices": "price"}
"""The groups of panels that `plot` can be asked for, each with the role of its names."""
_MOST_OVERLAID = 6
"""The most panels of one role, where each name has its own."""
_MOST_DESCRIBED = 8
"""The most names in a legend that also gives their meanings."""
Maker = Callable[[str, list[str]], Panel]
"""Makes a panel from its title and some names that share a unit."""
Snapshots = Mapping[str, Mapping[str, float]]
"""For each line's label, one value for each name."""


def grouped(entries: Mapping[str, Entry], make: Maker, snapshots: Snapshots | None = None) -> dict[str, list[Panel]]:
    """The panels of each of the `GROUPS`, one for each unit; and then a panel for each name.

    With `snapshots`, each family has a panel by age.
    """
    families = families_of(entries) if snapshots else []
    singles = {name: entry for name, entry in entries.items() if name not in members_of(families)}
    panels = {}
    for key, role in GROUPS.items():
        groups = marks.by_unit([name for name, entry in singles.items() if entry.role == role], entries)
        panels[key] = [
            _by_age(each, index_of(families), snapshots or {}) for each in families if each.entry.role == role
        ]
        panels[key] += [make(HEADINGS[role], names) for names in groups]
    return panels | {name: [make(named(name, entry), [name])] for name, entry in entries.items() if name not in panels}


def _by_age(family: Family, index: str, snapshots: Snapshots) -> Panel:
    """A line for each of the `snapshots` of a `family`, against its numbers, which are called `index`."""

    def draw(ax: Axes) -> None:
        names = family.members.values()
        series = [Plotted(label, [values.get(name, np.nan) for name in names]) for label, values in snapshots.items()]
        keys = marks.lines(ax, list(family.members), series, family.entry.unit)
        marks.years(ax, index)
        if len(keys) > 1:
            marks.legend(ax, keys)

    title = f"{HEADINGS[family.entry.role]} {marks.lettered(family.stem)}, by {index}"
    return Panel(title, draw, 3 + marks.legend_height(list(snapshots)))


def _in_year(result: SolutionRecord, year: int) -> dict[str, float]:
    return {name: values[year] for name, values in result.figures.items()}


def labels_of(names: Sequence[str], entries: Mapping[str, Entry]) -> list[str]:
    """A legend's labels. A long legend has the names alone."""
    if len(names) > _MOST_DESCRIBED:
        return list(map(marks.lettered, names))
    return [named(name, entries[name]) for name in names]


def result_sheet(result: SolutionRecord) -> FigureSheet:
    """Bars for a steady state, and otherwise lines by year."""
    if result.kind == "steady":
        return replace(comparison_sheet([result]), title=f"{result.title}: steady state", usual=list(GROUPS))
    years = np.unique(np.rint((result.length - 1) * np.array([0, 0.1, 0.35, 1])).astype(int))
    panels = grouped(
        entries_of(result),
        over_years(result),
        {f"{result.clock} {result.dates[t]:g}": _in_year(result, t) for t in years},
    )
    return FigureSheet(f"{result.title}: {result.kind}", panels, list(GROUPS))


def entries_of(*results: SolutionRecord) -> dict[str, Entry]:
    """What each value and price of the `results` stands for."""
    entries = shared_entries(results)
    return {name: entries[name] for result in results for name in result.figures}


def _drawn(result: SolutionRecord) -> SolutionRecord:
    """A `result` with the rows to draw. In continuous time they include those between the reported ones, if known."""
    if result.times and result.evidence:
        return result.evidence.curves(result)
    return result


def _line(result: SolutionRecord, name: str, label: str) -> Plotted:
    """The series of one `name` in a `result`. A path in continuous time that was saved has only its reported rows."""
    values = result.figures[name]
    if not result.times:
        return Plotted(label, values, result.ranges.get(name))
    if result.evidence:
        return Plotted(label, values, x=result.times[:-1])
    final = {**result.final_stocks, **result.final_prices}.get(name, np.nan)
    return Plotted(label, np.append(values, final), x=result.times, is_joined=False)


def over_years(result: SolutionRecord, start: int = 0) -> Maker:
    """A maker of panels with lines by year, from the year `start`."""

    def mark_switches(ax: Axes) -> list[Any]:
        marks.times(ax)
        lines = [ax.axvline(each.time, color="0.75", linewidth=0.7, zorder=1) for each in result.switches]
        return [("a switch", line) for line in lines[:1]]

    if result.times:
        return over_time(_drawn(result), np.array(result.times), mark_switches)

    def mark_years(ax: Axes) -> list[Any]:
        marks.years(ax, "year of the cycle" if result.kind == "cycle" else "year")
        return []

    return over_time(result, start + np.arange(max(map(len, result.values.values())), dtype=float), mark_years)


def over_time(result: SolutionRecord, times: Array, mark_time: Callable[[Axes], list[Any]]) -> Maker:
    """A maker of panels with lines. `mark_time` labels the axis, and returns legend keys for whatever else it draws."""

    def make(title: str, names: list[str]) -> Panel:
        labels = labels_of(names, result.entries)

        def draw(ax: Axes) -> None:
            series = [_line(result, name, label) for name, label in zip(names, labels, strict=True)]
            keys = marks.lines(ax, times[: len(series[0].values)], series, result.entries[names[0]].unit)
            keys += mark_time(ax)
            if len(keys) > 1 or title != labels[0]:
                marks.legend(ax, keys)

        return Panel(title, draw, 3 + marks.legend_height(labels))

    return make


def comparison_sheet(results: Sequence[SolutionRecord]) -> FigureSheet:
    """Steady states as bars, with one series for each regime."""
    entries = entries_of(*results)

    def plotted(label: str, bars: list[tuple[SolutionRecord, str]]) -> Plotted:
        values = [result.figures.get(name, [np.nan])[0] for result, name in bars]
        return Plotted(label, values, [result.ranges.get(name, [(np.nan, np.nan)])[0] for result, name in bars])

    def make(title: str, names: list[str]) -> Panel:
        first = names[0]
        entry = entries[first]
        if len(names) == 1 and len(results) > 1:
            series = [plotted("", [(result, first) for result in results])]
            return _bars(named(first, entry), _regimes(results), series, entry.unit)
        series = [plotted(result.regime, [(result, name) for name in names]) for result in results]
        return _bars(title, labels_of(names, entries), series, entry.unit)

    panels = grouped(entries, make, {result.regime: _in_year(result, 0) for result in results})
    panels["objective"] = [
        _bars("Objective, as each regime counts it", _regimes(own), [Plotted("", [r.objective for r in own])], unit)
        for unit, own in _by_unit(results).items()
    ]
    return FigureSheet(f"{results[0].model}: the steady state of each regime", panels, [*GROUPS, "objective"])


def overlaid_sheet(results: Sequence[SolutionRecord]) -> FigureSheet:
    """A panel for each name, with each regime's path as a line."""
    entries = entries_of(*results)
    years = results[0].dates[:-1]
    blank = np.full(len(years), np.nan)
    drawn = list(map(_drawn, results))

    def overlaid(name: str) -> Panel:
        def draw(ax: Axes) -> None:
            # A regime that lacks the name draws a blank line, so that the others keep their colours.
            series = [_line(r, name, r.regime) if name in r.figures else Plotted(r.regime, blank) for r in drawn]
            lacking = {each.label for each in series if each.values is blank}
            keys = marks.lines(ax, years, series, entries[name].unit)
            if results[0].times:
                marks.times(ax)
            else:
                marks.years(ax)
            marks.legend(ax, [key for key in keys if key[0] not in lacking])

        return Panel(named(name, entries[name]), draw, 2.6 + marks.legend_height(_regimes(results)))

    panels = {name: [overlaid(name)] for name in entries}
    for key, role in GROUPS.items():
        panels[key] = [panels[name][0] for name, entry in entries.items() if entry.role == role][:_MOST_OVERLAID]
    panels["objective"] = [_worth(own, unit.removesuffix("/year")) for unit, own in _by_unit(results).items()]
    return FigureSheet(f"{results[0].model}: the path of each regime", panels, [*GROUPS, "objective"])


def _worth(paths: Sequence[SolutionRecord], unit: str) -> Panel:
    """Bars of the paths' present values, or of their discounted gains if one has no present value."""
    title = "Present value"
    values = [path.present_value for path in paths]
    if None in values:
        title = "Discounted gain of these years"
        values = [path.objective for path in paths]
    return _bars(f"{title}, as each regime counts it", _regimes(paths), [Plotted("", values)], unit)


def _bars(title: str, rows: list[str], series: list[Plotted], unit: str) -> Panel:
    height = marks.bars_height(len(rows), [each.label for each in series])
    return Panel(title, lambda ax: marks.bars(ax, rows, series, unit), height)


def _regimes(results: Sequence[SolutionRecord]) -> list[str]:
    return [result.regime for result in results]


def _by_unit(results: Sequence[SolutionRecord]) -> dict[str, list[SolutionRecord]]:
    """The results, grouped by the unit of their gain."""
    return {result.unit: [other for other in results if other.unit == result.unit] for result in results}
