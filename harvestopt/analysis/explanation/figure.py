"""Each price in its parts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from harvestopt.analysis.explanation.marginal_values import MarginalValue
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import lettered
from harvestopt.io.output.notation import number


def explanation_sheet(subject: str, stocks: Sequence[MarginalValue], controls: Sequence[MarginalValue]) -> FigureSheet:
    """The usual panels are the prices. A stock or a control can be asked for by name."""
    prices = {stock.price: [_waterfall(stock)] for stock in stocks}
    panels = prices | {marginal.name: [_waterfall(marginal)] for marginal in (*stocks, *controls)}
    return FigureSheet(f"{subject}: each price in parts", panels, list(prices))


def _waterfall(marginal: MarginalValue) -> Panel:
    """Each part starts where the one before ends."""
    rows = [*(part.doc or part.name for part in marginal.parts), f"= {lettered(marginal.price) or 'net gain'}"]

    def draw(ax: Axes) -> None:
        values = np.array([*(part.value for part in marginal.parts), marginal.total])
        if np.isnan(marginal.total):
            ax.text(0.5, 0.5, "There is no finite price to split into parts.", ha="center", transform=ax.transAxes)
            ax.set_axis_off()
            return
        starts = np.append(np.cumsum(values[:-1]) - values[:-1], 0)
        for row, (start, value) in enumerate(zip(starts, values, strict=True)):
            total = row == len(values) - 1
            ax.barh(row, value, 0.7, left=start, **(marks.fill(2 if total else int(value < 0))))
            text = (("+" if value > 0 and not total else "") + number(value)).replace("-", "−")
            at = (max(start, start + value), row)
            ax.annotate(text, at, (3, 3), textcoords="offset points", va="center", fontsize=7.5)
            if not total:
                ax.plot([start + value] * 2, [row - 0.35, row + 1.35], color="0.4", linewidth=0.6)
        low, high = min(0, (starts + values).min()), max(0, (starts + values).max())
        ax.set_xlim(low - 0.04 * (high - low) * (low < 0), high + 0.28 * (high - low or 1))
        ax.axvline(0, color="0.3", linewidth=0.8)
        marks.categories(ax, rows)
        marks.measure(ax.xaxis, marginal.unit)
        if marginal.ends and marks.whiskers(ax, [len(rows) - 0.8], [marginal.ends], "black", flat=True):
            marks.legend(ax, marks.range_key(True))

    subject = marginal.subject
    title = f"{lettered(marginal.price)}, price of {subject}" if marginal.price else f"{subject}: {marginal.verdict}"
    return Panel(title, draw, marks.bars_height(len(rows)) + 0.2)
