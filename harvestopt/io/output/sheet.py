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
"""Panels in one figure."""
_WIDTH = 5.2


class Picture(Figure):
    """pyplot does not know of it, so a notebook shows it once: as the value of a cell."""

    def _repr_png_(self) -> bytes:
        return file_bytes(self, "png", dpi=90)


def plot(sheet: FigureSheet, what: str | None = None, ax: Axes | None = None) -> Axes | Figure:
    known = [name for name, panels in sheet.panels.items() if panels]
    if what is not None and (not isinstance(what, str) or what not in known):
        raise InputError(unknown("panel", what, known))
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}. Pass one, or leave it out.")
    panels = [panel for name in (sheet.usual if what is None else [what]) for panel in sheet.panels[name]]
    if not panels:
        raise InputError(f"There is nothing to draw for {sheet.title}.")
    if ax is None:
        return _figure(sheet.title, panels)
    if what is not None and len(panels) > 1:
        message = f"The {what} need {len(panels)} panels, and ax takes the first. Ask for the others by name."
        warnings.warn(message, HarvestWarning, stacklevel=3)
    _draw(panels[0], ax)
    return ax


def _figure(title: str, panels: Sequence[Panel]) -> Figure:
    if len(panels) > MOST:
        title, panels = f"{title} (the first {MOST} of {len(panels)} panels)", panels[:MOST]
    columns = 1 if len(panels) == 1 else 3 if len(panels) == 3 or len(panels) > 8 else 2
    heights = [max(panel.height for panel in panels[i : i + columns]) for i in range(0, len(panels), columns)]
    width = max(6.8, _WIDTH * columns)
    figure = Picture(figsize=(width, sum(heights) + 0.4), layout="constrained")
    figure.suptitle(plain(title, int(width * 10), 3), fontsize=11, fontweight="bold")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights, hspace=0.04, wspace=0.04)
    for i, panel in enumerate(panels):
        _draw(panel, figure.add_subplot(grid[divmod(i, columns)]))
    return figure


def _draw(panel: Panel, ax: Axes) -> None:
    ax.set_title(plain(panel.title, 44), fontsize=10, loc="center")
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8.5)
    ax.set_axisbelow(True)
    panel.draw(ax)


def file_bytes(figure: Figure, form: str, dpi: int = 150) -> bytes:
    """The same figure gives the same bytes."""
    buffer = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(form)
    with matplotlib.rc_context({"svg.hashsalt": "harvestopt"}):
        figure.savefig(buffer, format=form, dpi=dpi, metadata=undated)
    return buffer.getvalue()
