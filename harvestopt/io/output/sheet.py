"""Choose panels, and draw them on a caller's axes, on a figure, or into a file."""

import io
import warnings
from collections.abc import Sequence

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harvestopt.errors import HarvestWarning, InputError, unknown
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import plain

MOST = 24
"""The most panels in one figure."""
_WIDTH = 5.2
"""The width of a panel in inches."""


class Picture(Figure):
    """A figure that pyplot does not know of, so that a notebook shows it once: as the value of a cell."""

    def _repr_png_(self) -> bytes:
        return file_bytes(self, "png", dpi=90)


def plot(sheet: FigureSheet, what: str | None = None, ax: Axes | None = None) -> Axes | Figure:
    """Draw the panels that are called `what`, or else the usual ones: on a new figure, or the first of them on `ax`."""
    known = [name for name, panels in sheet.panels.items() if panels]
    if what is not None and (not isinstance(what, str) or what not in known):
        raise InputError(unknown("panel", what, known))
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}. Pass one, or leave it out.")
    panels = sheet.chosen(what)
    if not panels:
        raise InputError(f"There is nothing to draw for {sheet.title}.")
    if ax is None:
        return _figure(sheet.title, panels)
    if what is not None and len(panels) > 1:
        message = f"The {what} need {len(panels)} panels, and ax takes the first. Ask for the others by name."
        warnings.warn(message, HarvestWarning, stacklevel=3)
    draw(panels[0], ax)
    return ax


def _figure(title: str, panels: Sequence[Panel]) -> Figure:
    if len(panels) > MOST:
        title += f" (the first {MOST} of {len(panels)} panels)"
        panels = panels[:MOST]
    # Up to three panels stand in one row.
    columns = 2 if 4 <= len(panels) <= 8 else min(len(panels), 3)
    heights = [max(panel.height for panel in panels[i : i + columns]) for i in range(0, len(panels), columns)]
    width = max(6.8, _WIDTH * columns)
    figure = Picture(figsize=(width, sum(heights) + 0.4), layout="constrained")
    figure.suptitle(plain(title, int(width * 10), 3), fontsize=11, fontweight="bold")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights, hspace=0.04, wspace=0.04)
    for i, panel in enumerate(panels):
        draw(panel, figure.add_subplot(grid[divmod(i, columns)]))
    return figure


def draw(panel: Panel, ax: Axes) -> None:
    """Draw one panel with its title."""
    ax.set_title(plain(panel.title, 44), fontsize=10, loc="center")
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8.5)
    ax.set_axisbelow(True)
    panel.draw(ax)


def file_bytes(figure: Figure, form: str, dpi: int = 150) -> bytes:
    """A figure as a png, svg or pdf file. It has no date and no random ids, so the same figure gives the same bytes."""
    buffer = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(form)
    with matplotlib.rc_context({"svg.hashsalt": "harvestopt"}):
        figure.savefig(buffer, format=form, dpi=dpi, metadata=undated)
    return buffer.getvalue()
