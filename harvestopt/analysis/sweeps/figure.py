"""The figure of a sweep: lines over one parameter, maps over two, bars for a few scenarios, or else clouds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from harvestopt.analysis.sweeps.layout import Layout, Totals, moving, picked
from harvestopt.analysis.sweeps.rows import SOLVED
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.entry import Entry
from harvestopt.io.output.marks import Plotted, lettered, named
from harvestopt.numerics.compiled import Array
from harvestopt.paths.solutions.figure import GROUPS, grouped, labels_of

_SCENARIOS = 12
"""The most scenarios that are drawn as bars."""
_LONGEST_LABEL = 50
_FAILED = "no optimum"


@dataclass(frozen=True)
class _Sample:
    """The rows that are drawn. `points` has the parameters that move, and `numbers` the results, both by name."""

    points: Mapping[str, Array]
    numbers: Mapping[str, Array]
    patterns: Any
    entries: Mapping[str, Entry]

    def ranges(self, name: str) -> Array:
        """A row (low, high) for each point of the column `name`. A range with a blank end is unbounded there."""
        values = self.numbers[name]
        ends = [self.numbers.get(f"{name}.{end}", values) for end in ("low", "high")]
        ranges = np.column_stack(ends)
        return np.where(np.isnan(ranges) & ~np.isnan(values)[:, None], [-np.inf, np.inf], ranges)

    def axis(self, name: str) -> str:
        """The label of the axis of the parameter `name`."""
        entry = self.entries[name]
        label = named(name, entry)
        if len(label) > _LONGEST_LABEL:
            label = lettered(name)
        return f"{label} ({entry.unit})" if entry.unit else label


def sweep_sheet(layout: Layout, totals: Totals) -> FigureSheet:
    """The panels of a sweep with this `layout`, from the rows that its `totals` have kept."""
    design = layout.design
    wanted = picked(design)
    points = design.points(wanted)
    statuses, patterns, cells = totals.rows(wanted)
    numbers = dict(zip(layout.columns, cells.T, strict=True))
    entries = {name: layout.entries.get(name, Entry("quantity")) for name in (*design.names, *numbers)}
    texts = [(p or "none") if s in SOLVED else _FAILED for s, p in zip(statuses, patterns, strict=True)]
    sample = _Sample({design.names[i]: points[:, i] for i in moving(design)}, numbers, np.array(texts), entries)
    shown = {name: entries[name] for name in numbers if name == "objective" or np.isfinite(numbers[name]).any()}
    shown = {name: entry for name, entry in shown.items() if not name.endswith((".low", ".high"))}
    usual = [*GROUPS, "objective", *[name for name in shown if name not in layout.entries][:5]]
    if not design.grid and len(design) <= _SCENARIOS:
        labels = design.labels or [f"scenario {i + 1}" for i in range(len(design))]
        panels = grouped(shown, lambda title, names: _scenarios(sample, labels, title, names))
    elif design.grid and len(sample.points) == 1:
        panels = grouped(shown, lambda title, names: _along(sample, totals.switches, title, names))
    elif design.grid and len(sample.points) == 2:
        panels = {"patterns": []}
        if any(patterns):
            panels["patterns"].append(_patterns(sample))
        panels |= {name: [_heat(sample, name)] for name in shown}
        panels |= {k: [_heat(sample, n) for n in shown if shown[n].role == role] for k, role in GROUPS.items()}
        usual = ["patterns", *usual[len(GROUPS) :]]
    else:
        panels = {name: [_cloud(sample, name, parameter) for parameter in sample.points] for name in shown}
        usual = ["objective"]
    count = f"{len(design):,} points"
    if len(cells) < len(design):
        count = f"{len(cells):,} of {count}"
    if _FAILED in texts:
        count += f"; {texts.count(_FAILED):,} drawn have no optimum"
    return FigureSheet(f"{layout.model}, regime {layout.regime}: a sweep, at {count}", panels, usual)


def _along(sample: _Sample, switches: Sequence[Mapping[str, Any]], title: str, names: list[str]) -> Panel:
    """The columns `names` as lines over the one parameter, with the `switches` and the failed points marked."""
    ((parameter, values),) = sample.points.items()
    labels = labels_of(names, sample.entries)
    order = np.argsort(values)

    def draw(ax: Axes) -> None:
        # No line crosses a jump.
        jumps = [switch["value"] for switch in switches if switch["jump"]]
        gaps = np.searchsorted(values[order], jumps)
        series = [
            Plotted(label, *(np.insert(a[order], gaps, np.nan, axis=0) for a in (sample.numbers[n], sample.ranges(n))))
            for label, n in zip(labels, names, strict=True)
        ]
        keys = marks.lines(ax, np.insert(values[order], gaps, jumps), series, sample.entries[names[0]].unit)
        if len(keys) == 1 and title == labels[0]:
            keys = []
        marks.measure(ax.xaxis, sample.axis(parameter))
        rules = [ax.axvline(s["value"], color="0.45", linewidth=0.8, linestyle=(0, (2, 2))) for s in switches]
        if rules:
            key = "switch points" if len(rules) > 1 else "switch point"
            places = dict.fromkeys(f"{switch['value']:.5g}" for switch in switches)
            if len(places) <= 4:
                key += f" at {', '.join(places)}"
            keys.append((key, rules[0]))
        if len(failed := values[sample.patterns == _FAILED]):
            style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": "black", "markersize": 4}
            keys.append((_FAILED, ax.plot(failed, np.full(len(failed), 0.02), "x", **style)[0]))
        if keys:
            marks.legend(ax, keys)

    return Panel(title, draw, 3.3 + marks.legend_height(labels))


def _grid(ax: Axes, sample: _Sample, values: Any) -> tuple[Array, Array, Array]:
    """Set up the axes of a map. Gives its cells' edges along both, and the points' `values` by row and column."""
    edges = []
    places = []
    for (name, points), axis in zip(sample.points.items(), (ax.xaxis, ax.yaxis), strict=True):
        levels, place = np.unique(points, return_inverse=True)
        padded = np.pad(levels, 1, "reflect", reflect_type="odd")
        edges.append((padded[1:] + padded[:-1]) / 2)
        places.append(place)
        marks.measure(axis, sample.axis(name))
    cells = np.full((len(edges[1]) - 1, len(edges[0]) - 1), np.nan)
    cells[places[1], places[0]] = values
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    return edges[0], edges[1], cells


def _patterns(sample: _Sample) -> Panel:
    """A map of the harvest patterns. Each is one hatched shape, made of its runs of cells along the rows."""
    kinds, codes = np.unique(sample.patterns, return_inverse=True)

    def draw(ax: Axes) -> None:
        x, y, cells = _grid(ax, sample, codes)
        keys = []
        for i, kind in enumerate(kinds):
            rows, steps = np.nonzero(np.diff(np.pad(cells == i, ((0, 0), (1, 1)))))
            runs = zip(y[rows[::2]], y[rows[::2] + 1], x[steps[::2]], x[steps[1::2]], strict=True)
            boxes = np.array([[(a, low), (b, low), (b, high), (a, high)] for low, high, a, b in runs])
            style: dict[str, Any] = marks.fill(i) | {"facecolor": to_rgba(marks.colour(i), 0.75)}
            if kind == _FAILED:
                style |= {"facecolor": "0.93", "hatch": "xx", "edgecolor": "0.5"}
            ax.add_artist(PathPatch(Path.make_compound_path_from_polys(boxes), **style))
            keys.append((str(kind), Patch(**style)))
        marks.legend(ax, keys)

    return Panel("Controls in use (* at the upper bound)", draw, 4 + marks.legend_height(list(kinds)))


def _heat(sample: _Sample, name: str) -> Panel:
    """A map of the column `name` over the two parameters."""

    def draw(ax: Axes) -> None:
        mesh = ax.pcolormesh(*_grid(ax, sample, sample.numbers[name]), cmap="cividis", rasterized=True)
        marks.colour_bar(ax, mesh, sample.entries[name].unit)

    return Panel(named(name, sample.entries[name]), draw, 4)


def _scenarios(sample: _Sample, labels: Sequence[str], title: str, names: list[str]) -> Panel:
    """The columns `names` as bars, with a group for each of the scenarios' `labels`."""
    rows = [f"{label} ({_FAILED})" if p == _FAILED else label for label, p in zip(labels, sample.patterns, strict=True)]
    keys = labels_of(names, sample.entries)
    unit = sample.entries[names[0]].unit
    series = [Plotted(key, sample.numbers[name], sample.ranges(name)) for key, name in zip(keys, names, strict=True)]
    if len(names) == 1:
        title = keys[0]
    return Panel(title, lambda ax: marks.bars(ax, rows, series, unit), marks.bars_height(len(rows), keys))


def _cloud(sample: _Sample, name: str, parameter: str) -> Panel:
    """The column `name` against one `parameter`, with a dot for each point."""

    def draw(ax: Axes) -> None:
        ax.plot(sample.points[parameter], sample.numbers[name], ".", color=marks.colour(0), alpha=0.5)
        marks.upright(ax, sample.entries[name].unit)
        marks.measure(ax.xaxis, sample.axis(parameter))

    return Panel(f"{lettered(name)} against {lettered(parameter)}", draw)
