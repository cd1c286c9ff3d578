"""The rule, the value and the prices against each stock, with and without shocks."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from harvestopt.feedback.policy.grid_rule import Answers
from harvestopt.feedback.stochastic.answers import answers
from harvestopt.feedback.stochastic.landmarks import line
from harvestopt.feedback.stochastic.rule import SplineRule
from harvestopt.feedback.stochastic.solve import StochasticRecord
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import lettered, named
from harvestopt.numerics.compiled import Array
from harvestopt.paths.solutions.tables import title_of

_VALUE = "present value"
Curves = dict[str, Array]


def stochastic_sheet(
    record: StochasticRecord, rule: SplineRule, without_shocks: Callable[[Array], Answers]
) -> FigureSheet:
    """The curves are solved when they are drawn."""
    certain, stocks = record.certain, list(record.accuracy.grid)
    controls = [name for name in certain.values if certain.entries[name].role == "control"]
    prices = {entry.of: name for name, entry in certain.entries.items() if entry.of in stocks}

    def columns(found: Answers) -> Curves:
        return {**dict(zip(certain.values, found.values.T, strict=True)), **found.prices, _VALUE: found.present_values}

    @cache
    def curves(stock: str) -> tuple[Curves, Curves]:
        j, alone = stocks.index(stock), len(stocks) == 1
        return columns(answers(rule, line(rule, j, 201 if alone else 41))), columns(
            without_shocks(line(rule, j, 31 if alone else 9))
        )

    def along(stock: str, title: str, names: list[str]) -> Panel:
        title += f", along {lettered(stock)}" * (len(stocks) > 1)
        return Panel(title, lambda ax: _against(ax, record, stock, names, *curves(stock)), 3.9)

    panels = {
        "rule": [along(s, "The rule", group) for s in stocks for group in marks.by_unit(controls, certain.entries)],
        "value": [along(s, "The value", [_VALUE]) for s in stocks if record.mean_gain is None],
        "prices": [along(s, "The shadow price", [prices[s]]) for s in stocks],
    }
    usual = ["rule", "value", "prices"] if len(stocks) == 1 else ["rule", "prices"]
    return FigureSheet(f"{title_of(certain)}: the feedback rule under shocks", panels, usual)


def _against(ax: Axes, record: StochasticRecord, stock: str, names: list[str], own: Curves, plain: Curves) -> None:
    """Lines with shocks, which break where the rule jumps; and open marks without."""
    entries, levels = record.certain.entries, own[stock]
    jumps = [each.value for each in record.thresholds if each.stock == stock]
    breaks = np.searchsorted(levels, jumps)
    labels = [name if name == _VALUE else named(name, entries[name]) for name in names]
    series = [
        marks.Plotted(label, np.insert(own[name], breaks, np.nan)) for label, name in zip(labels, names, strict=True)
    ]
    unit = record.certain.unit.removesuffix("/year") if names == [_VALUE] else entries[names[0]].unit
    style: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4, "markerfacecolor": "none"}
    dots = [
        ax.plot(plain[stock], plain[name], color=marks.colour(i), **style)[0]
        for i, name in enumerate(names)
        if name in plain
    ]
    keys = marks.lines(ax, np.insert(levels, breaks, jumps), series, unit) + [
        ("without shocks", dot) for dot in dots[:1]
    ]
    low, high = record.visited[:, list(record.accuracy.grid).index(stock)]
    keys.append(("95 % of the years", ax.axvspan(low, high, color="0.93", zorder=0)))
    skiba = [ax.axvline(level, color="0.3", linestyle=":", linewidth=1.2) for level in jumps]
    entry = entries[stock]
    marks.measure(ax.xaxis, named(stock, entry) + f" [{entry.unit}]" * bool(entry.unit))
    marks.legend(ax, keys + [("threshold", each) for each in skiba[:1]])
