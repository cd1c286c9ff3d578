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
from harvestopt.io.output.notation import described

Policies = Sequence[Mapping[str, Any]]


def risk_sheet(
    title: str, policies: Policies, entries: Mapping[str, Entry], harvests: Sequence[str], unit: str
) -> FigureSheet:
    """The panels for some `policies`, as they are in the JSON.

    `entries` describes each name, `harvests` names what the controls take, and `unit` is the unit of present values.
    """
    height = 3.1 + marks.legend_height([each["name"] for each in policies] + ["95 % of the futures"])
    fans = {
        name: [Panel(marks.named(name, entry), partial(_fan, policies, name, entry.unit), height)]
        for name, entry in entries.items()
    }
    limits: Sequence[str | None] = list(policies[0]["chances"]) or [None]
    groups = {
        "stocks": [fans[name][0] for name, entry in entries.items() if entry.role == "stock"],
        "harvests": [fans[name][0] for name in harvests],
        "tradeoff": [
            Panel("Value against risk", partial(_value_against_risk, policies, unit, limit), height) for limit in limits
        ],
    }
    return FigureSheet(f"{title}: the policies' futures", {**fans, **groups}, ["tradeoff", "stocks", "harvests"])


def _fan(policies: Policies, name: str, unit: str, ax: Axes) -> None:
    """Draw the median of a name by year under each policy, within its 95 % band."""
    medians = []
    for i, policy in enumerate(policies):
        band = policy["values"][name]
        years = np.arange(len(band["median"]))
        ax.fill_between(years, band["low"], band["high"], color=marks.colour(i), alpha=0.16, linewidth=0)
        thin: dict[str, Any] = {**marks.stroke(i), "linewidth": 0.5}
        ax.plot(years, band["low"], years, band["high"], **thin)
        medians.append(marks.Plotted(policy["name"], np.array(band["median"])))
    keys = marks.lines(ax, years, medians, unit)
    marks.years(ax)
    marks.legend(ax, [*keys, ("95 % of the futures", Patch(color="0.85"))])


def _value_against_risk(policies: Policies, unit: str, limit: str | None, ax: Axes) -> None:
    """With no `limit`, the risk is the spread of the present value. Whiskers reach two standard errors."""
    keys = []
    for i, policy in enumerate(policies):
        worth = policy["present_value"]
        value = np.nan_to_num([worth["mean"], 2 * worth["standard_error"]], nan=np.nan, posinf=np.nan, neginf=np.nan)
        risk = worth["sd"], 0
        if limit:
            risk = 100 * policy["chances"][limit], 200 * policy["chance_errors"][limit]
        style: dict[str, Any] = {"color": marks.colour(i), "marker": marks.marker(i), "markersize": 7, "linestyle": ""}
        keys.append((policy["name"], ax.errorbar(risk[0], value[0], value[1], risk[1], **style)[0]))
    marks.upright(ax, described("mean present value", unit))
    marks.measure(ax.xaxis, f"chance of breaking {limit} [%]" if limit else "standard deviation of the present value")
    marks.legend(ax, keys)
