"""Each price in its parts."""

import numpy as np
from matplotlib.axes import Axes

from harvestopt.explanation.explain import Account, Reasons
from harvestopt.output import marks
from harvestopt.output.marks import lettered
from harvestopt.output.notation import number
from harvestopt.output.sheet import Panel, Sheet


def reasons_sheet(reasons: Reasons) -> Sheet:
    result = reasons.result
    prices = {account.price: [_parts(reasons, account)] for account in reasons.stocks}
    panels = prices | {account.name: [_parts(reasons, account)] for account in (*reasons.stocks, *reasons.controls)}
    when = "steady state" if result.kind == "steady" else f"year {reasons.year}"
    return Sheet(f"{result.model}, regime {result.regime}, {when}: each price in parts", panels, list(prices))


def _parts(reasons: Reasons, account: Account) -> Panel:
    """A waterfall: each part starts where the one before ends."""
    rows = [*(part.doc or part.name for part in account.parts), f"= {lettered(account.price) or 'net gain'}"]

    def draw(ax: Axes) -> None:
        values = np.array([*(part.value for part in account.parts), account.total])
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
        marks.measure(ax.xaxis, account.unit)
        ranges = reasons.result.ranges.get(account.price)
        if ranges is not None and marks.whiskers(ax, [len(rows) - 0.8], [ranges[reasons.year]], "black", flat=True):
            marks.legend(ax, marks.range_key(True))

    subject = f"{account.name} ({account.doc})" if account.doc else account.name
    title = f"{lettered(account.price)}, price of {subject}" if account.price else f"{subject}: {account.verdict}"
    return Panel(title, draw, marks.bars_height(len(rows)) + 0.2)
