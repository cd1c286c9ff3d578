"""The figure of `explain`: a waterfall chart of the parts of each price."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from harvestopt.analysis.explanation.marginal_values import MarginalValue
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import lettered
from harvestopt.io.output.notation import number


def explanation_sheet(subject: str, stocks: Sequence[MarginalValue], controls: Sequence[MarginalValue]) -> FigureSheet:
    """A sheet about a `subject` whose usual panels are the prices of the `stocks`. `controls` can be asked for too."""
    prices = {stock.price: [_waterfall(stock)] for stock in stocks}
    panels = prices | {marginal.name: [_waterfall(marginal)] for marginal in (*stocks, *controls)}
    return FigureSheet(f"{subject}: each price in parts", panels, list(prices))


def _waterfall(marginal: MarginalValue) -> Panel:
    """A bar for each part, which starts where the one before ends, and a last bar for their total."""
    total = lettered(marginal.price) or "net gain"
    if marginal.is_flow:
        total = f"the interest on {total}"
    labels = [*(part.doc or part.name for part in marginal.parts), f"= {total}"]

    def draw(ax: Axes) -> None:
        if np.isnan(marginal.total):
            marks.blank(ax, "There is no finite price to split into parts.")
            return

        def bar(row: int, start: float, value: float, fill: int, sign: str = "") -> None:
            ax.barh(row, value, 0.7, left=start, **marks.fill(fill))
            text = sign + number(value).replace("-", "−")
            ax.annotate(
                text, (start + max(value, 0), row), (3, 3), textcoords="offset points", va="center", fontsize=7.5
            )

        ends = [0.0]
        for row, part in enumerate(marginal.parts):
            bar(row, ends[-1], part.value, fill=int(part.value < 0), sign="+" if part.value > 0 else "")
            ends.append(ends[-1] + part.value)
            ax.plot([ends[-1]] * 2, [row - 0.35, row + 1.35], color="0.4", linewidth=0.6)
        bar(len(marginal.parts), 0, marginal.total, fill=2)
        marks.fit_bars(ax, min(ends), max(ends))
        marks.categories(ax, labels)
        marks.measure(ax.xaxis, marginal.total_unit)
        if marks.whiskers(ax, [len(labels) - 0.8], [marginal.ends], "black", flat=True):
            marks.legend(ax, marks.range_key(True))

    title = f"{marginal.subject}: {marginal.verdict}"
    if marginal.price:
        title = f"{lettered(marginal.price)}, price of {marginal.subject}"
    return Panel(title, draw, marks.bars_height(len(labels)) + 0.2)
