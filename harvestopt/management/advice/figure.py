"""The figure of the advice: the records, the fitted past and the forecast on one line of years."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from harvestopt.fitting.diagnostics_figure import diagnostics_panels, records_panels
from harvestopt.fitting.posterior import band
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.language import say
from harvestopt.management.advice.advise import AdviceRecord
from harvestopt.management.advice.reason import meaning, word
from harvestopt.management.advice.tables import KOBE, capitalised, unit_of
from harvestopt.model.checks import declared
from harvestopt.model.expressions import text
from harvestopt.wording import percent

Key = tuple[str, Any]
"""An entry of a legend: its label, and what was drawn."""
_MOST_PARTS = 7


def advice_sheet(advice: AdviceRecord) -> FigureSheet:
    """The herd, its parts and the kill; and by name, each stock, the records against the fit, and the tests."""
    request = advice.request
    spec = request.spec
    first, *others = advice.herd
    panels = {name: [_herd(advice, name)] for name in advice.herd}
    parts = [name for name in others if declared(spec, name).unit == declared(spec, first).unit]
    parts = [name for name in parts if name in spec.stocks or declared(spec, name).unit]
    panels |= {
        "herd": panels[first],
        "kill": [_kill(advice)],
        "parts": [_parts(advice, parts[:_MOST_PARTS])] if len(parts) > 1 else [],
        "kobe": [_kobe(advice)] if spec.quantities.keys() >= set(KOBE) else [],
        "records": records_panels(advice.posterior),
        "diagnostics": diagnostics_panels(advice.posterior),
    }
    title = say("{title}: quota for {year}", title=request.title, year=request.year)
    return FigureSheet(title, panels, ["herd", "kill", "parts", "kobe"])


def _finish(ax: Axes, advice: AdviceRecord, unit: str, keys: list[Key]) -> None:
    """Mark the quota's year, and give a panel its axes and its legend."""
    request = advice.request
    ax.axvline(request.year, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xlim(request.mapping.years[0] - 0.5, request.year + request.years + 0.5)
    ax.set_ylim(bottom=min(0, ax.dataLim.y0))
    marks.upright(ax, unit)
    marks.years(ax, "")
    marks.legend(ax, keys)


def _past_and_future(ax: Axes, advice: AdviceRecord, name: str, shades: tuple[int, int]) -> tuple[Any, Any]:
    """Draw the estimates and the forecast of a `name` in two `shades`, and give what was drawn for each."""
    request = advice.request
    past = band(advice.posterior.values[name], request.mapping.level)
    return (
        marks.banded(ax, request.mapping.dates, past, shades[0]),
        marks.banded(ax, request.forecast_years, advice.forecast[0][name], shades[1], "--"),
    )


def _herd(advice: AdviceRecord, name: str) -> Panel:
    """The panel of a stock or a quantity: its past, its records, its forecast, its goal and its limits."""
    request = advice.request
    spec = request.spec
    records = list(advice.posterior.records_as(name))[:_MOST_PARTS]

    def draw(ax: Axes) -> None:
        level = percent(request.mapping.level)
        labels = say("estimate, with {level} range", level=level), say("forecast, with {level} range", level=level)
        keys = list(zip(labels, _past_and_future(ax, advice, name, (0, 1)), strict=True))
        for i, (label, years, values) in enumerate(records):
            (dots,) = ax.plot(years, values, marks.marker(i), color="black", markersize=3.5, mfc="w" if i else "k")
            keys.append((label, dots))
        for risk in request.risks:
            if text(risk.rule.left) == name and isinstance(risk.rule.right, float):
                line = ax.axhline(risk.rule.right, color="0.25", linestyle=":")
                keys.append((say("limit: {number:,g}", number=risk.rule.right), line))
        for goal in request.goals:
            if text(goal.left) == name and isinstance(goal.right, float) and not request.rule:
                line = ax.axhline(goal.right, color=marks.colour(2), linestyle="-.")
                keys.append((say("goal: {number:,g}", number=goal.right), line))
        _finish(ax, advice, unit_of(advice, name), keys)

    title = say("{name}, at the start of each year", name=capitalised(spec, meaning(spec, name)))
    return Panel(title, draw, 3.4 + 0.1 * len(records))


def _parts(advice: AdviceRecord, names: list[str]) -> Panel:
    """The panel of the parts of the herd that have these `names`, such as its sexes."""
    spec = advice.request.spec

    def draw(ax: Axes) -> None:
        keys = [(meaning(spec, name), _past_and_future(ax, advice, name, (i, i))[0]) for i, name in enumerate(names)]
        _finish(ax, advice, unit_of(advice, names[0]), keys)

    return Panel(say("The parts of the population, and their forecast"), draw, 3.4)


def _kill(advice: AdviceRecord) -> Panel:
    """The panel of the kill in each category: its past, the quota and the forecast."""
    request = advice.request

    def draw(ax: Axes) -> None:
        keys = []
        ahead = request.forecast_years[:-1]
        for i, (name, quota) in enumerate(advice.subject.quota.items()):
            style: dict[str, Any] = {"color": marks.colour(i), "marker": marks.marker(i)}
            (line,) = ax.plot(
                request.mapping.years, advice.adviser.past_kill[:, i], markersize=3.5, linewidth=1.5, **style
            )
            keys.append((word(name), line))
            bands = {key: np.append(quota, values[1:]) for key, values in advice.forecast[1][name].items()}
            ax.fill_between(ahead, bands["low"], bands["high"], color=marks.colour(i), alpha=0.1, linewidth=0)
            ax.plot(ahead, bands["median"], linestyle="--", markersize=3, linewidth=1.2, **style)
            ax.plot(request.year, quota, markersize=9, markeredgecolor="black", zorder=4, **style)
        _finish(ax, advice, unit_of(advice, next(iter(request.spec.stocks))), keys)

    height = 3.2 + marks.legend_height(list(advice.categories))
    return Panel(
        say("Taken so far, the quota for {year} (large marks) and the forecast", year=request.year), draw, height
    )


def _kobe(advice: AdviceRecord) -> Panel:
    """The Kobe plot: the biomass against the fishing pressure by year, each over its level at the MSY."""
    years = advice.request.mapping.years
    biomass, pressure = (advice.posterior.values[name][:, :-1] for name in KOBE)

    def draw(ax: Axes) -> None:
        right, top = (
            1.1 * max(1.8, np.median(each, axis=0).max(), np.quantile(each[:, -1], 0.975))
            for each in (biomass, pressure)
        )
        for x, y, colour in (
            ((0, 1), (1, top), "#f4b6ae"),
            ((0, 1), (0, 1), "#fbeaa7"),
            ((1, right), (1, top), "#fbd7a7"),
            ((1, right), (0, 1), "#c4e3c0"),
        ):
            ax.fill_between(x, *y, color=colour, linewidth=0)
        (cloud,) = ax.plot(biomass[:500, -1], pressure[:500, -1], ".", color="0.45", markersize=2, alpha=0.5)
        track = np.median(biomass, axis=0), np.median(pressure, axis=0)
        (line,) = ax.plot(*track, color="black", linewidth=1, marker="o", markersize=2)
        (first,) = ax.plot(track[0][0], track[1][0], "s", color="black", mfc="white")
        (last,) = ax.plot(track[0][-1], track[1][-1], "^", color="black", mfc="white", markersize=8)
        ax.set(xlim=(0, right), ylim=(0, top))
        marks.measure(ax.xaxis, "B / Bmsy")
        marks.measure(ax.yaxis, "F / Fmsy")
        keys = [(say("median by year"), line), (str(years[0]), first), (str(years[-1]), last)]
        marks.legend(ax, [*keys, (say("draws for {year}", year=years[-1]), cloud)])

    healthy = float(np.mean((biomass[:, -1] >= 1) & (pressure[:, -1] <= 1)))
    return Panel(
        say("Kobe plot: {chance} chance of the lower right in {year}", chance=percent(healthy), year=years[-1]),
        draw,
        3.8,
    )
