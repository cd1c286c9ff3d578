"""The figure of `reproduce`: a paper's printed numbers against the computed ones."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from harvestopt.analysis.published.verdicts import JudgedFigure, counted
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.numerics.compiled import Array

_STYLES = {"matched": ("matched", 0, "o"), "differs": ("differs as recorded", 4, "^"), "failed": ("FAILED", 1, "X")}
"""The label, the colour and the marker of each verdict."""


def reproduction_sheet(outcomes: Sequence[JudgedFigure]) -> FigureSheet:
    """One panel of the printed against the computed figures of the `outcomes`, and one of their gaps by source."""
    models = list(dict.fromkeys(each.model for each in outcomes))
    shown = [each for each in outcomes if each.figure.printed is not None and np.isfinite(each.computed)]
    printed = np.array([each.figure.printed for each in shown])
    computed = np.array([each.computed for each in shown])
    origins = [each.figure.source for each in shown]
    if len(models) > 1:
        origins = [f"{each.model}, {each.figure.source}" for each in shown]
    sources = list(dict.fromkeys(origins))

    def scatter(ax: Axes, x: Array, y: Array) -> None:
        keys = []
        for verdict, (label, colour, marker) in _STYLES.items():
            own = [i for i, each in enumerate(shown) if each.verdict == verdict]
            if own:
                (dots,) = ax.plot(
                    x[own], y[own], marker, color=marks.colour(colour), markersize=5, markerfacecolor="none"
                )
                keys.append((f"{label} ({len(own)})", dots))
        marks.legend(ax, keys)

    def against(ax: Axes) -> None:
        ax.set_xscale("symlog", linthresh=0.01)
        ax.set_yscale("symlog", linthresh=0.01)
        ax.set_xlabel("printed, each in its own unit", fontsize=9)
        ax.set_ylabel("computed", fontsize=9)
        scatter(ax, printed, computed)
        diagonal = [ax.dataLim.x0, ax.dataLim.x1]
        ax.plot(diagonal, diagonal, color="0.6", linewidth=0.7, zorder=1)
        ax.locator_params(numticks=7)

    def gaps(ax: Axes) -> None:
        ax.set_xscale("symlog", linthresh=1)
        ax.set_xticks([-100, -10, -1, 0, 1, 10, 100], ["−100", "−10", "−1", "0", "1", "10", "100"])
        ax.set_xlim(-260, 260)
        ax.set_xlabel("computed less printed, in % of the larger", fontsize=9)
        ax.axvline(0, color="0.6", linewidth=0.7)
        marks.categories(ax, sources)
        larger = np.maximum(abs(printed), abs(computed))
        scatter(ax, 100 * (computed - printed) / np.where(larger, larger, 1), np.array([*map(sources.index, origins)]))

    panels: dict[str, list[Panel]] = {"figures": [], "gaps": []}
    if shown:
        panels["figures"] = [Panel("Printed against computed", against, 4)]
        panels["gaps"] = [Panel("The gaps, by source", gaps, max(4, marks.bars_height(len(sources))))]
    title = f"{', '.join(models)}: published figures; {counted(outcomes)['failed'] or 'none'} failed"
    return FigureSheet(title, panels, list(panels))
