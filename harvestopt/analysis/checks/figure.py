"""The figure of `check`: the duals beside their analytic values."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from harvestopt.analysis.checks.analytic import Pair
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import Plotted, named

_MARKERS: dict[str, dict[str, Any]] = {
    "derived": {"marker": "o", "markerfacecolor": "none", "markersize": 6, "linestyle": ""},
    "stated": {"marker": "x", "markersize": 4, "linestyle": ""},
}
_MOST_MARKERS = 40


def checks_sheet(model: str, verdict: str, pairs: Sequence[Pair]) -> FigureSheet:
    """A panel for each shadow price in `pairs`, with all regimes in it. The title gives the `model` and `verdict`."""
    names = list(dict.fromkeys(pair.name for pair in pairs))
    panels = {name: [_panel([pair for pair in pairs if pair.name == name])] for name in names}
    return FigureSheet(f"{model}: each dual beside its analytic value. {verdict}", panels, names)


def _panel(pairs: Sequence[Pair]) -> Panel:
    """One price: as bars if there are only steady states, or else over time with the steady states to the right."""
    entry = pairs[0].entry
    title = named(pairs[0].name, entry)
    regimes = list(dict.fromkeys(pair.regime for pair in pairs))
    sources = [source for source in _MARKERS if any(source in pair.analytic for pair in pairs)]
    timed = [pair for pair in pairs if pair.kind != "steady"]
    if not timed:
        series = [Plotted("dual", [pair.dual[0] for pair in pairs], [pair.ranges[0] for pair in pairs])]
        for source in sources:
            series.append(Plotted(f"{source} condition", [pair.analytic.get(source, [np.nan])[0] for pair in pairs]))
        height = marks.bars_height(len(pairs), [each.label for each in series]) + 0.4
        return Panel(title, lambda ax: marks.bars(ax, [pair.regime for pair in pairs], series, entry.unit), height)

    def draw(ax: Axes) -> None:
        last = max(pair.t[-1] for pair in timed)
        steady_place = max(1.2 * last, last + 1)
        keys = {}
        ranges = []
        for pair in pairs:
            x = pair.t
            if pair.kind == "steady":
                x = x + steady_place
            line = marks.stroke(regimes.index(pair.regime))
            label = "dual"
            shade = "black"
            if len(regimes) > 1:
                label += f", {pair.regime}"
                shade = line["color"]
            if len(x) == 1:
                ax.plot(x, pair.dual, marker="_", markersize=16, markeredgewidth=1.7, **line)
            keys[label] = ax.plot(x, pair.dual, **line)[0]
            every = ceil(len(x) / _MOST_MARKERS)
            for source, values in pair.analytic.items():
                ax.plot(x, values, color=shade, markeredgewidth=0.8, markevery=every, **_MARKERS[source])
            ranges.append((x, pair.ranges, line["color"]))
        keys |= {f"{source} condition": Line2D([], [], color="black", **_MARKERS[source]) for source in sources}
        marks.upright(ax, entry.unit)
        ranged = [marks.whiskers(ax, *each) for each in ranges]
        if timed[0].axis == marks.TIME:
            marks.times(ax)
        else:
            marks.years(ax, timed[0].axis)
        if len(timed) < len(pairs):
            ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= last]
            ax.set_xticks([*ticks, steady_place], [*(f"{tick:g}" for tick in ticks), "steady\nstate"])
            ax.xaxis.labelpad = -6
        marks.legend(ax, [*keys.items(), *marks.range_key(any(ranged))])

    return Panel(title, draw, 3.2 + marks.legend_height([f"dual, {name:12}" for name in (*regimes, *sources)]))
