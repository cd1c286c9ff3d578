"""A paper's printed numbers against computed ones."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes

from harvestopt.analysis.published.verdicts import JudgedFigure, counted
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel

_VERDICTS = {"matched": ("matched", 0, "o"), "differs": ("differs as recorded", 4, "^"), "failed": ("FAILED", 1, "X")}


def reproduction_sheet(outcomes: Sequence[JudgedFigure]) -> FigureSheet:
    """One panel of printed against computed figures, and one of their gaps by source."""
    models = list(dict.fromkeys(outcome.model for outcome in outcomes))
    rows = [
        (f"{o.model}, {o.figure.source}" if len(models) > 1 else o.figure.source, o)
        for o in outcomes
        if o.figure.printed is not None and np.isfinite(o.computed)
    ]
    sources = list(dict.fromkeys(source for source, _ in rows))

    def scatter(ax: Axes, place: Callable[[str, JudgedFigure], tuple[float, float]]) -> None:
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

    def gap(source: str, o: JudgedFigure) -> tuple[float, float]:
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
    title = f"{', '.join(models)}: published figures; {counted(outcomes)['failed'] or 'none'} failed"
    return FigureSheet(title, panels, list(panels))
