"""The panels that hold a posterior against its records, and those of its four tests."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.diagnostics import CENTRAL, hindcast, priors_of
from harvestopt.fitting.posterior import Posterior, band
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import Panel
from harvestopt.language import say, translated
from harvestopt.model.checks import declared
from harvestopt.wording import percent


def records_panels(posterior: Posterior) -> list[Panel]:
    """A panel for each column that has an error: its records, its fit in a `posterior`, and its hindcast."""
    columns = posterior.mapping.inexact_columns
    return [Panel(column.title, partial(_records, posterior, column), 2.9) for column in columns]


def _records(posterior: Posterior, column: ObservedColumn, ax: Axes) -> None:
    level = posterior.mapping.level
    years = list(column.observed)
    values = np.array(list(column.observed.values()))
    bands = band(posterior.fitted_to(column), level)
    errors = np.median(posterior.errors_of(column), axis=0) * (np.abs(values) if column.kind == "relative" else 1)
    dots = ax.errorbar(years, values, errors, fmt="o", color="black", markersize=3.5, linewidth=0.8, zorder=3)
    keys: list[tuple[str, Any]] = [(say("record ± 1 error"), dots)]
    keys.append((say("fitted, with {level} range", level=percent(level)), marks.banded(ax, years, bands, 0)))
    if len(years) == 1:
        marks.whiskers(ax, [years[0] + 0.1], [(bands["low"][0], bands["high"][0])], marks.colour(0))
    if posterior.peels and (forecasts := hindcast(posterior, column)).years:
        keys.append(
            (say("forecast from the year before"), ax.plot(*forecasts, "x", color=marks.colour(1), zorder=4)[0])
        )
    marks.upright(ax, "")
    marks.years(ax, "")
    marks.legend(ax, keys)


def diagnostics_panels(posterior: Posterior) -> list[Panel]:
    """The panels of the runs test, the retrospective and the priors of a `posterior`, as far as it has those."""
    panels = []
    if columns := posterior.mapping.inexact_columns:
        height = marks.bars_height(len(columns)) + 0.6
        panels.append(Panel(say("Runs: records above and below the fit"), partial(_runs, posterior), height))
    if posterior.peels and len(posterior.peels) > 1:
        name = posterior.mapping.herd[0]
        meaning = translated(declared(posterior.mapping.spec, name).doc or name)
        panels.append(Panel(say("Retrospective: {name}", name=meaning), partial(_retrospective, posterior, name), 3.3))
    if priors := priors_of(posterior):
        panels.append(
            Panel(say("Posteriors against priors"), partial(_priors, posterior), min(12, 1.8 + 0.2 * len(priors)))
        )
    return panels


def _runs(posterior: Posterior, ax: Axes) -> None:
    columns = posterior.mapping.inexact_columns
    keys = {}
    for row, column in enumerate(columns):
        residuals = np.nan_to_num(np.median(posterior.residuals(column), axis=0)).clip(-4, 4)
        years = np.array(list(column.observed))
        for label, side, marker in ((say("above"), residuals > 0, "^"), (say("below"), residuals <= 0, "v")):
            colour = marks.colour(marker == "v")
            ax.scatter(years[side], np.full(side.sum(), row), 8 + 25 * np.abs(residuals[side]), colour, marker=marker)
            keys[label] = ax.plot([], [], marker, color=colour)[0]
    marks.categories(ax, [column.name for column in columns])
    marks.years(ax, "")
    marks.legend(ax, list(keys.items()))


def _retrospective(posterior: Posterior, name: str, ax: Axes) -> None:
    assert posterior.peels
    years = posterior.mapping.years
    keys = []
    for peel, values in enumerate(posterior.peels.values[name]):
        own = years[: len(years) - peel]
        style: dict[str, Any] = marks.stroke(peel) | {
            "marker": marks.marker(peel),
            "markevery": [-1],
            "linewidth": 1.2 if peel else 2,
        }
        keys.append((say("to {year}", year=own[-1]), ax.plot(own, values[: len(own)], **style)[0]))
    ax.set_ylim(bottom=min(0, ax.dataLim.y0))
    marks.upright(ax, "")
    marks.years(ax, "")
    marks.legend(ax, keys)


def _priors(posterior: Posterior, ax: Axes) -> None:
    level = posterior.mapping.level
    priors = priors_of(posterior)
    median, low, high = band(np.column_stack(list(priors.values())), level).values()
    area = ax.axvspan(-CENTRAL, CENTRAL, color="0.92")
    ax.axvline(0, color="0.5", linewidth=0.8)
    bars = ax.errorbar(
        median, range(len(priors)), xerr=[median - low, high - median], fmt="o", markersize=4, color=marks.colour(0)
    )
    marks.categories(ax, list(priors))
    marks.measure(ax.xaxis, say("errors from the prior's centre"))
    marks.legend(ax, [(say("posterior, {level}", level=percent(level)), bars), (say("prior, 99 %"), area)])
