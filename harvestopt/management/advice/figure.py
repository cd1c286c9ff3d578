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
from harvestopt.model.checks import declared
from harvestopt.model.expressions import leaves
from harvestopt.numerics.compiled import Array

Key = tuple[str, Any]


def advice_sheet(found: AdviceRecord) -> FigureSheet:
    """The herd and the kill; and by name, each stock and each column of records against the fit."""
    names, columns = herd_names(found), found.request.mapping.columns
    panels = {name: [_herd(found, name)] for name in names}
    panels["records"] = [_records(found, i, column) for i, column in enumerate(columns) if column.kind != "exact"]
    panels |= {"herd": panels[names[0]], "kill": [_kill(found)]}
    return FigureSheet(f"{found.request.title}: advice for {found.request.year}", panels, ["herd", "kill"])


def _banded(ax: Axes, years: Any, bands: dict[str, Array], label: str, shade: int, dashed: bool = False) -> Key:
    colour = marks.colour(shade)
    area = ax.fill_between(years, bands["low"], bands["high"], color=colour, alpha=0.18, linewidth=0)
    (line,) = ax.plot(years, bands["median"], color=colour, linewidth=1.8, linestyle="--" if dashed else "-")
    return label, (area, line)


def _finish(ax: Axes, found: AdviceRecord, unit: str, keys: list[Key]) -> None:
    request = found.request
    ax.axvline(request.year, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xlim(request.mapping.years[0] - 0.5, request.year + request.years + 0.5)
    ax.set_ylim(bottom=min(0, ax.dataLim.y0))
    marks.upright(ax, unit if request.has_own_units else "")
    marks.years(ax, "")
    marks.legend(ax, keys)


@np.errstate(all="ignore")
def _scaled_records(found: AdviceRecord, name: str) -> Iterator[tuple[str, list[int], Array]]:
    """The columns that are proportional to a name, in its own unit."""
    posterior, years = found.posterior, found.request.mapping.years
    for i, column in enumerate(found.request.mapping.columns):
        dates = [year - years[0] for year in column.observed]
        factors = posterior.values[name][:, :-1] / posterior.fitted[:, :, i]
        # An index per effort has a factor for each year, which is the same in all draws but for a constant.
        ratios, relative = factors[:, dates], factors / factors[:, :1]
        if np.allclose(relative, relative[:1], rtol=1e-6, atol=0) and len(years) > 1:
            label = column.name if np.allclose(ratios, 1) else f"{column.name}, scaled"
            yield label, list(column.observed), np.median(ratios, axis=0) * list(column.observed.values())


def _herd(found: AdviceRecord, name: str) -> Panel:
    request, spec = found.request, found.problem.spec
    records = list(_scaled_records(found, name))

    def draw(ax: Axes) -> None:
        past = range(request.mapping.years[0], request.year + 1)
        ahead = range(request.year, request.year + request.years + 1)
        keys = [
            _banded(ax, past, band(found.posterior.values[name]), "estimate, with 95 % range", 0),
            _banded(ax, ahead, found.bands[name], "forecast, with 95 % range", 1, dashed=True),
        ]
        for i, (label, years, values) in enumerate(records):
            keys.append(
                (label, ax.plot(years, values, marks.marker(i), color="black", markersize=4, mfc="w" if i else "k")[0])
            )
        for risk in request.risks:
            if risk.rule.left is spec.symbols[name] and not leaves(risk.rule.right):
                keys.append((f"limit: {risk.rule.right:,g}", ax.axhline(risk.rule.right, color="0.25", linestyle=":")))
        _finish(ax, found, declared(spec, name).unit, keys)

    return Panel(f"{meaning(spec, name)}, at the start of each year", draw, 3.4 + 0.2 * len(records))


def _kill(found: AdviceRecord) -> Panel:
    request = found.request

    def draw(ax: Axes) -> None:
        keys, ahead = [], range(request.year, request.year + request.years)
        for i, (name, quota) in enumerate(found.choices[0].quota.items()):
            style: dict[str, Any] = {"color": marks.colour(i), "marker": marks.marker(i)}
            past = np.median(found.past_kill[:, :, i], axis=0)
            keys.append((name, ax.plot(request.mapping.years, past, markersize=4, linewidth=1.5, **style)[0]))
            bands = {key: np.append(quota, values[1:]) for key, values in band(found.forecast.kill[name]).items()}
            ax.fill_between(ahead, bands["low"], bands["high"], color=marks.colour(i), alpha=0.1, linewidth=0)
            ax.plot(ahead, bands["median"], linestyle="--", markersize=3, linewidth=1.2, **style)
            ax.plot(request.year, quota, markersize=9, markeredgecolor="black", zorder=4, **style)
        _finish(ax, found, "", keys)

    height = 3.2 + marks.legend_height(list(found.categories))
    return Panel(f"The kill so far, the quota for {request.year} (large marks) and the forecast", draw, height)


def _records(found: AdviceRecord, index: int, column: ObservedColumn) -> Panel:
    def draw(ax: Axes) -> None:
        years, values = list(column.observed), np.array(list(column.observed.values()))
        bands = band(found.posterior.fitted[:, np.subtract(years, found.request.mapping.years[0]), index])
        errors = column.error * (np.abs(values) if column.kind == "relative" else 1)
        dots = ax.errorbar(years, values, errors, fmt="o", color="black", markersize=3.5, linewidth=0.8, zorder=3)
        key = _banded(ax, years, bands, "fitted, with 95 % range", 0)
        if len(years) == 1:
            marks.whiskers(ax, [years[0] + 0.1], [(bands["low"][0], bands["high"][0])], marks.colour(0))
        marks.upright(ax, "")
        marks.years(ax, "")
        marks.legend(ax, [("record ± 1 stated error", dots), key])

    return Panel(column.name, draw, 2.8)
