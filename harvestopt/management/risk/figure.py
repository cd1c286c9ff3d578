"""Fan charts of the stocks and the harvests, and value against risk."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.entry import Entry

Policies = Sequence[Mapping[str, Any]]


def risk_sheet(
    title: str, policies: Policies, entries: Mapping[str, Entry], harvests: Sequence[str], unit: str
) -> FigureSheet:
    """`policies` are as in the JSON. `harvests` names what the controls take, and `unit` is that of a year's gain."""
    height = 3.1 + marks.legend_height([each["name"] for each in policies] + ["95 % of the futures"])
    fans = {
        name: [Panel(marks.named(name, entry), partial(_fan, policies, name, entry.unit), height)]
        for name, entry in entries.items()
    }
    against = partial(_value_against, policies, unit.removesuffix("/year"))
    limits: Sequence[str | None] = list(policies[0]["chances"]) or [None]
    groups = {
        "stocks": [fans[name][0] for name, entry in entries.items() if entry.role == "stock"],
        "harvests": [fans[name][0] for name in harvests],
        "tradeoff": [Panel("Value against risk", partial(against, limit), height) for limit in limits],
    }
    return FigureSheet(f"{title}: the policies' futures", {**fans, **groups}, ["tradeoff", "stocks", "harvests"])


def _fan(policies: Policies, name: str, unit: str, ax: Axes) -> None:
    bands = [each["values"][name] for each in policies]
    years = np.arange(len(bands[0]["mean"]))
    for i, band in enumerate(bands):
        ax.fill_between(years, band["low"], band["high"], color=marks.colour(i), alpha=0.16, linewidth=0)
        thin: dict[str, Any] = {**marks.stroke(i), "linewidth": 0.5}
        ax.plot(years, band["low"], years, band["high"], **thin)
    medians = [
        marks.Plotted(each["name"], np.array(band["median"])) for each, band in zip(policies, bands, strict=True)
    ]
    keys = marks.lines(ax, years, medians, unit)
    marks.years(ax)
    marks.legend(ax, [*keys, ("95 % of the futures", Patch(color="0.85"))])


def _value_against(policies: Policies, unit: str, limit: str | None, ax: Axes) -> None:
    """With no limit, the risk is the spread of the present value. Whiskers reach two standard errors."""
    keys = []
    for i, each in enumerate(policies):
        worth = each["present_value"]
        risk, error = (100 * each["chances"][limit], 200 * each["chance_errors"][limit]) if limit else (worth["sd"], 0)
        style: dict[str, Any] = {"color": marks.colour(i), "marker": marks.marker(i), "markersize": 7, "linestyle": ""}
        point = np.where(
            np.isfinite([worth["mean"], worth["standard_error"]]), [worth["mean"], 2 * worth["standard_error"]], np.nan
        )
        keys.append((each["name"], ax.errorbar(risk, point[0], point[1], error, **style)[0]))
    marks.upright(ax, "mean present value" + f" [{unit}]" * bool(unit))
    marks.measure(ax.xaxis, f"chance of breaking {limit} [%]" if limit else "standard deviation of the present value")
    marks.legend(ax, keys)
