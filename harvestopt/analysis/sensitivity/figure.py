"""The figure of `sensitivities`: the largest elasticities."""

import numpy as np
from matplotlib.axes import Axes

from harvestopt.analysis.sensitivity.derivatives import KINK, Jacobian
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.entry import Entry
from harvestopt.io.output.marks import Plotted, lettered, named
from harvestopt.numerics.compiled import Array

_MOST_BARS = 10
_MOST_LINES = 5


def sensitivities_sheet(jacobian: Jacobian) -> FigureSheet:
    """A panel for each name in the `jacobian`: bars for a single number, and lines for one that runs over years."""
    result = jacobian.solution
    elasticities = jacobian.elasticities.round(9)
    panels = {}
    usual = []
    for name, rows in jacobian.rows.items():
        entry = result.entries.get(name, Entry("quantity"))
        panels[name] = [_panel(jacobian, named(name, entry), rows, elasticities[rows])]
        if jacobian.values[rows].any() and (name == "objective" or entry.role != "quantity"):
            usual.append(name)
    return FigureSheet(f"{result.title}: elasticities of the {jacobian.subject}", panels, usual)


def _panel(jacobian: Jacobian, title: str, rows: list[int], elasticities: Array) -> Panel:
    """The parameters by which some `rows` are not smooth, and then those with the largest `elasticities`."""
    is_rough = jacobian.statuses[rows].max(axis=0) >= KINK
    sizes = np.nan_to_num(abs(elasticities)).max(axis=0)
    ranked = np.argsort(-np.where(is_rough, np.inf, sizes), kind="stable")
    picked = ranked[:_MOST_BARS]
    height = 1.4 + 0.2 * len(picked)
    if len(rows) > 1:
        picked = np.sort(ranked[:_MOST_LINES])
        height = 3.4
    labels = list(map(lettered, jacobian.parameters))
    for column in np.flatnonzero(is_rough):
        labels[column] += " (not smooth)"
    labels = [labels[column] for column in picked]
    unit = "elasticity"
    if len(picked) < len(ranked):
        unit += f" (the largest {len(picked)} of {len(ranked)})"

    def draw(ax: Axes) -> None:
        if not jacobian.values[rows].any():
            marks.blank(ax, "It is 0, and so has no elasticity.")
        elif len(rows) > 1:
            years = [jacobian.keys[row][1] for row in rows]
            keys = marks.lines(ax, years, list(map(Plotted, labels, elasticities.T[picked])), unit)
            marks.years(ax)
            marks.legend(ax, keys)
        else:
            marks.bars(ax, labels, [Plotted("", elasticities[0, picked])], unit)

    return Panel(title, draw, height)
