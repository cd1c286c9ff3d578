"""The figure of the advice: the records, the fitted past and the forecast on one line of years."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.posterior import band
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.management.advice.advise import AdviceRecord
from harvestopt.management.advice.tables import herd_names, meaning
from harvestopt.management.quotas.controls import positions
from harvestopt.model.checks import declared
from harvestopt.model.expressions import leaves
from harvestopt.numerics.compiled import Array

Key = tuple[str, Any]
"""An entry of a legend: its label, and what was drawn."""


def advice_sheet(advice: AdviceRecord) -> FigureSheet:
    """The herd and the kill; and by name, each stock and each column of records against the fit."""
    names = herd_names(advice)
    columns = advice.request.mapping.columns
    panels = {name: [_herd(advice, name)] for name in names}
    panels["records"] = [_records(advice, i, column) for i, column in enumerate(columns) if column.kind != "exact"]
    panels |= {"herd": panels[names[0]], "kill": [_kill(advice)]}
    return FigureSheet(f"{advice.request.title}: advice for {advice.request.year}", panels, ["herd", "kill"])


def _banded(ax: Axes, years: Any, bands: dict[str, Array], label: str, shade: int, line_style: str = "-") -> Key:
    """Draw a median by year within its range."""
    colour = marks.colour(shade)
    area = ax.fill_between(years, bands["low"], bands["high"], color=colour, alpha=0.18, linewidth=0)
    (line,) = ax.plot(years, bands["median"], color=colour, linewidth=1.8, linestyle=line_style)
    return label, (area, line)


def _finish(ax: Axes, advice: AdviceRecord, unit: str, keys: list[Key]) -> None:
    """Mark the quota's year, and give a panel its axes and its legend."""
    request = advice.request
    ax.axvline(request.year, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xlim(request.mapping.years[0] - 0.5, request.year + request.years + 0.5)
    ax.set_ylim(bottom=min(0, ax.dataLim.y0))
    marks.upright(ax, unit if request.has_own_units else "")
    marks.years(ax, "")
    marks.legend(ax, keys)


@np.errstate(all="ignore")
def _scaled_records(advice: AdviceRecord, name: str) -> Iterator[tuple[str, list[int], Array]]:
    """The label, the years and the values of each column that is proportional to a `name`, in that name's unit."""
    posterior = advice.posterior
    years = advice.request.mapping.years
    for i, column in enumerate(advice.request.mapping.columns):
        factors = posterior.values[name][:, :-1] / posterior.fitted[:, :, i]
        # An index per effort has a factor for each year, which is the same in all draws but for a constant.
        relative = factors / factors[:, :1]
        if np.allclose(relative, relative[:1], rtol=1e-6, atol=0) and len(years) > 1:
            ratios = factors[:, positions(column.observed, years)]
            label = column.name if np.allclose(ratios, 1) else f"{column.name}, scaled"
            yield label, list(column.observed), np.median(ratios, axis=0) * list(column.observed.values())


def _herd(advice: AdviceRecord, name: str) -> Panel:
    """The panel of a stock or a quantity: its past, its records, its forecast and the limits of its risks."""
    request = advice.request
    spec = advice.problem.spec
    records = list(_scaled_records(advice, name))

    def draw(ax: Axes) -> None:
        past = range(request.mapping.years[0], request.year + 1)
        ahead = range(request.year, request.year + request.years + 1)
        keys = [
            _banded(ax, past, band(advice.posterior.values[name]), "estimate, with 95 % range", 0),
            _banded(ax, ahead, advice.bands[name], "forecast, with 95 % range", 1, "--"),
        ]
        for i, (label, years, values) in enumerate(records):
            (dots,) = ax.plot(years, values, marks.marker(i), color="black", markersize=4, mfc="w" if i else "k")
            keys.append((label, dots))
        for risk in request.risks:
            if risk.rule.left is spec.symbols[name] and not leaves(risk.rule.right):
                keys.append((f"limit: {risk.rule.right:,g}", ax.axhline(risk.rule.right, color="0.25", linestyle=":")))
        _finish(ax, advice, declared(spec, name).unit, keys)

    return Panel(f"{meaning(spec, name)}, at the start of each year", draw, 3.4 + 0.2 * len(records))


def _kill(advice: AdviceRecord) -> Panel:
    """The panel of the kill in each category: its past, the quota and the forecast."""
    request = advice.request

    def draw(ax: Axes) -> None:
        keys = []
        ahead = range(request.year, request.year + request.years)
        for i, (name, quota) in enumerate(advice.subject.quota.items()):
            style: dict[str, Any] = {"color": marks.colour(i), "marker": marks.marker(i)}
            (line,) = ax.plot(request.mapping.years, advice.past_kill[:, i], markersize=4, linewidth=1.5, **style)
            keys.append((name, line))
            bands = {key: np.append(quota, values[1:]) for key, values in band(advice.forecast.kill[name]).items()}
            ax.fill_between(ahead, bands["low"], bands["high"], color=marks.colour(i), alpha=0.1, linewidth=0)
            ax.plot(ahead, bands["median"], linestyle="--", markersize=3, linewidth=1.2, **style)
            ax.plot(request.year, quota, markersize=9, markeredgecolor="black", zorder=4, **style)
        _finish(ax, advice, "", keys)

    height = 3.2 + marks.legend_height(list(advice.categories))
    return Panel(f"The kill so far, the quota for {request.year} (large marks) and the forecast", draw, height)


def _records(advice: AdviceRecord, index: int, column: ObservedColumn) -> Panel:
    """The panel of one column of the records against the fit. `index` is its place among the columns."""

    def draw(ax: Axes) -> None:
        years = list(column.observed)
        values = np.array(list(column.observed.values()))
        bands = band(advice.posterior.fitted[:, positions(years, advice.request.mapping.years), index])
        errors = column.error * (np.abs(values) if column.kind == "relative" else 1)
        dots = ax.errorbar(years, values, errors, fmt="o", color="black", markersize=3.5, linewidth=0.8, zorder=3)
        key = _banded(ax, years, bands, "fitted, with 95 % range", 0)
        if len(years) == 1:
            marks.whiskers(ax, [years[0] + 0.1], [(bands["low"][0], bands["high"][0])], marks.colour(0))
        marks.upright(ax, "")
        marks.years(ax, "")
        marks.legend(ax, [("record ± 1 stated error", dots), key])

    return Panel(column.name, draw, 2.8)
