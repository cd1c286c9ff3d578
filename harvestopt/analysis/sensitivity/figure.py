"""The largest elasticities."""

import numpy as np
from matplotlib.axes import Axes

from harvestopt.analysis.sensitivity.derivatives import KINK, Jacobian
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.entry import Entry
from harvestopt.io.output.marks import Plotted, lettered, named

_STRONGEST = 10


def sensitivities_sheet(jacobian: Jacobian) -> FigureSheet:
    """A panel for each of the solution's names: bars for a steady state, and lines by year otherwise."""
    result, elasticities = jacobian.solution, jacobian.elasticities
    rows: dict[str, list[int]] = {}
    for i, (name, _) in enumerate(jacobian.keys):
        rows.setdefault(name, []).append(i)
    entries = {name: result.entries.get(name, Entry("quantity")) for name in rows}

    def panel(name: str) -> Panel:
        own, dates = elasticities[rows[name]], [jacobian.keys[i][1] for i in rows[name]]
        sizes = np.nan_to_num(np.abs(own)).max(axis=0).round(9)
        rough = jacobian.statuses[rows[name]].max(axis=0) >= KINK
        timed = len(dates) > 1
        picked = np.argsort(-np.where(rough, np.inf, sizes), kind="stable")[: 5 if timed else _STRONGEST]
        picked = np.sort(picked) if timed else picked
        names = [lettered(list(jacobian.parameters)[j]) + " (not smooth)" * bool(rough[j]) for j in picked]
        unit = "elasticity" + f" (the largest {len(picked)} of {len(sizes)})" * (len(picked) < len(sizes))

        def draw(ax: Axes) -> None:
            series = [Plotted(label, own[:, j].round(9)) for label, j in zip(names, picked, strict=True)]
            if not jacobian.values[rows[name]].any():
                ax.text(0.5, 0.5, "It is 0, and so has no elasticity.", ha="center", transform=ax.transAxes)
                ax.set_axis_off()
            elif timed:
                keys = marks.lines(ax, dates, series, unit)
                marks.years(ax)
                marks.legend(ax, keys)
            else:
                marks.bars(ax, names, [Plotted("", own[0, picked].round(9))], unit)

        return Panel(named(name, entries[name]), draw, 3.4 if timed else 1.4 + 0.2 * len(picked))

    moving = [name for name in rows if jacobian.values[rows[name]].any()]
    usual = [name for name in moving if name == "objective" or entries[name].role != "quantity"]
    title = f"{result.model}, regime {result.regime}: elasticities of the {jacobian.subject}"
    return FigureSheet(title, {name: [panel(name)] for name in rows}, usual)
