"""Duals beside their analytic values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from harvestopt.analysis.checks.analytic import Pair
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import Plotted, named

_SIGNS: dict[str, dict[str, Any]] = {
    "derived": {"marker": "o", "markerfacecolor": "none", "markersize": 6, "linestyle": ""},
    "stated": {"marker": "x", "markersize": 4, "linestyle": ""},
}


def checks_sheet(model: str, verdict: str, pairs: Sequence[Pair]) -> FigureSheet:
    """A panel for each shadow price, with all the regimes in it."""
    panels = {name: [_duals([pair for pair in pairs if pair.name == name])] for name in {p.name: 0 for p in pairs}}
    return FigureSheet(f"{model}: each dual beside its analytic value. {verdict}", panels, list(panels))


def _duals(pairs: Sequence[Pair]) -> Panel:
    first = pairs[0]
    title, regimes = named(first.name, first.entry), list(dict.fromkeys(pair.regime for pair in pairs))
    sources = [source for source in _SIGNS if any(source in pair.analytic for pair in pairs)]
    timed = [pair for pair in pairs if pair.kind != "steady"]
    if not timed:
        series = [Plotted("dual", [p.dual[0] for p in pairs], [p.ranges[0] for p in pairs])]
        series += [Plotted(f"{s} condition", [p.analytic.get(s, [np.nan])[0] for p in pairs]) for s in sources]
        height = marks.bars_height(len(pairs), [each.label for each in series]) + 0.4
        return Panel(title, lambda ax: marks.bars(ax, [p.regime for p in pairs], series, first.entry.unit), height)

    def draw(ax: Axes) -> None:
        last = max(pair.t[-1] for pair in timed)
        beyond, keys, spans = max(1.2 * last, last + 1), {}, []
        for pair in pairs:
            i, steady = regimes.index(pair.regime), pair.kind == "steady"
            x, style = np.array([beyond]) if steady else pair.t, marks.stroke(i)
            label = "dual" if len(regimes) == 1 else f"dual, {pair.regime}"
            if len(x) == 1:
                ax.plot(x, pair.dual, marker="_", markersize=16, markeredgewidth=1.7, **style)
            keys[label] = ax.plot(x, pair.dual, **style)[0]
            for source, values in pair.analytic.items():
                shade = "black" if len(regimes) == 1 else marks.colour(i)
                ax.plot(x, values, color=shade, markeredgewidth=0.8, markevery=-(-len(x) // 40), **_SIGNS[source])
            spans.append((x, pair.ranges, marks.colour(i)))
        keys |= {f"{source} condition": Line2D([], [], color="black", **_SIGNS[source]) for source in sources}
        marks.upright(ax, first.entry.unit)
        ranged = [marks.whiskers(ax, *span) for span in spans]
        marks.years(ax, timed[0].axis)
        if len(timed) < len(pairs):
            ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= last]
            ax.set_xticks([*ticks, beyond], [*(f"{tick:g}" for tick in ticks), "steady\nstate"])
            ax.xaxis.labelpad = -6
        marks.legend(ax, [*keys.items(), *marks.range_key(any(ranged))])

    return Panel(title, draw, 3.2 + marks.legend_height([f"dual, {name:12}" for name in (*regimes, *sources)]))
