"""A forest's plan over time, with a line at each cut."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.solutions.figure import GROUPS, entries_of, grouped, over_time


def plan_sheet(result: SolutionRecord) -> FigureSheet:
    """The panels of a plan's `result`, for each role and for each name."""
    t = result.values["t"]

    def mark_time(ax: Axes) -> list[Any]:
        marks.times(ax)
        cuts = [ax.axvline(time, color="0.75", linewidth=0.7, zorder=1) for time in t[1:][np.diff(t) == 0]]
        return [("a cut", cut) for cut in cuts[:1]]

    panels = grouped(entries_of(result), over_time(result, t, mark_time))
    return FigureSheet(f"{result.title}: cuts", panels, list(GROUPS))
