"""The rule, the value and the prices against a stock; and for two stocks, a phase diagram with basins."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch

from harvestopt.bellman.approximation import MAX_STOCKS
from harvestopt.feedback.policy.certain.long_runs import BARRED, UNKNOWN
from harvestopt.feedback.policy.rule import VALUE, Answers, OptimalRule, Portrait
from harvestopt.feedback.policy.solve import PolicyRecord
from harvestopt.feedback.policy.tables import kind_of, letter, subject
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import lettered, named
from harvestopt.numerics.compiled import Array
from harvestopt.paths.solutions.figure import GROUPS, comparison_sheet

_ARROWS = 14


def policy_sheet(
    record: PolicyRecord, rule: Callable[[], OptimalRule], without_shocks: Callable[[Array], Answers]
) -> FigureSheet:
    """The figure of a `record`. Curves are solved when they are drawn, by the `rule` and by that `without_shocks`."""
    entries = record.certain.entries
    portrait = record.survey.portrait
    stocks = record.names("stock")
    controls = record.names("control")
    prices = {entry.of: name for name, entry in entries.items()}
    initial = np.array([record.survey.initial[name][0] for name in stocks])
    varied = list(record.survey.accuracy["grid"])
    alone = len(varied) == 1
    title = f"{record.certain.title}: {subject(record)}"
    if not 0 < len(varied) <= MAX_STOCKS:
        return _at_initial_stocks(record, title)

    @cache
    def curves(stock: str) -> tuple[Answers, Answers | None]:
        """The rule along a `stock`, and under shocks a few points without them. One stock alone has a fine grid."""
        j = stocks.index(stock)
        if portrait and alone:
            return portrait.answers, None
        if portrait:
            axis = portrait.axes[j]
            rows = np.tile(initial, (25, 1))
            rows[:, j] = np.linspace(axis[0] + 0.02 * np.ptp(axis), axis[-1], len(rows))
            return rule().answers(rows), None
        line = partial(rule().function.operator.approximation.line, j, through=initial)
        count = 201 if alone else 41
        if record.certain.times:
            # In continuous time each point is a search for a path.
            count = 41 if alone else 13
        rows = rule().function.feasible.transition.at_each_level(line(count))
        return rule().overview(rows), without_shocks(line(31 if alone else 9)) if record.is_compared else None

    def along(stock: str, title: str, names: list[str]) -> Panel:
        if not alone:
            title += f", along {lettered(stock)}"
        return Panel(title, lambda ax: _against(ax, record, stock, names, *curves(stock)), 3.9)

    valued = record.certain.present_value is not None
    panels = {
        "rule": [along(stock, "The rule", group) for stock in varied for group in marks.by_unit(controls, entries)],
        "value": [along(stock, "The value", [VALUE]) for stock in varied if valued],
        "prices": [along(stock, "The shadow price", [prices[stock]]) for stock in varied],
    }
    usual = list(panels) if alone else ["rule", "prices"]
    if portrait and len(stocks) == 2:
        titles = {name: named(name, entries[name]) for name in controls}
        if valued:
            titles[VALUE] = "The value"
        panels["phase"] = [Panel("Phase diagram, with basins", partial(_phase, record, portrait), 4.6)]
        panels["maps"] = [Panel(title, partial(_map, record, portrait, name), 4.6) for name, title in titles.items()]
        usual = ["phase", "maps"]
    return FigureSheet(title, panels, usual)


def _at_initial_stocks(record: PolicyRecord, title: str) -> FigureSheet:
    """For many stocks: the stocks, the controls and the prices of year 0, by age where they form a family."""
    own = record.survey.initial.columns
    results = [
        replace(
            record.certain,
            regime="the rule",
            values={name: own[name] for name in record.certain.values},
            prices={name: own[name] for name in record.certain.prices},
        )
    ]
    if record.is_compared:
        results.append(replace(record.certain, regime="without shocks"))
    sheet = comparison_sheet(results)
    panels = {key: each for key, each in sheet.panels.items() if key != "objective"}
    return FigureSheet(f"{title}, at the initial stocks", panels, list(GROUPS))


def _label(record: PolicyRecord, axis: Any, stock: str) -> None:
    entry = record.certain.entries[stock]
    marks.measure(axis, f"{named(stock, entry)} [{entry.unit}]".removesuffix(" []"))


def _unit(record: PolicyRecord, name: str) -> str:
    return record.certain.money if name == VALUE else record.certain.entries[name].unit


def _against(
    ax: Axes, record: PolicyRecord, stock: str, names: list[str], curves: Answers, plain: Answers | None
) -> None:
    """Lines that break where the rule jumps, with the thresholds, the long runs and the initial stock.

    Under shocks, open marks show the `plain` rule without them, and a band shows where the stock mostly is.
    """
    survey = record.survey
    stocks = record.names("stock")
    states = list(survey.by_state) or [""]
    levels = np.split(curves[stock], len(states))[0]
    thresholds = [each for each in survey.thresholds if each.stock == stock]
    jumps = [each.value for each in thresholds if each.jumps and names != [VALUE] and not survey.by_state]
    kept = np.ones(len(levels), dtype=bool)
    if survey.portrait and len(stocks) == 1:
        # The grid's slope across a kink belongs to neither side.
        cell = np.ptp(levels) / survey.accuracy["grid"][stock]["nodes"]
        kept = (np.abs(levels[:, None] - jumps) >= 2.5 * cell).all(axis=1) & (
            levels >= levels[0] + 2e-3 * np.ptp(levels)
        )
    breaks = np.searchsorted(levels[kept], jumps)
    labels = ["present value" if name == VALUE else named(name, record.certain.entries[name]) for name in names]
    parts = [part for name in names for part in np.split(curves[name], len(states))]
    series = [
        marks.Plotted(f"{label}, if {state}" if state else label, np.insert(part[kept], breaks, np.nan))
        for (label, state), part in zip(product(labels, states), parts, strict=True)
    ]
    keys = marks.lines(ax, np.insert(levels[kept], breaks, jumps), series, _unit(record, names[0]))
    if plain and survey.visited is not None:
        style: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4, "markerfacecolor": "none"}
        dots = [ax.plot(plain[stock], plain[name], color=marks.colour(i), **style)[0] for i, name in enumerate(names)]
        band = ax.axvspan(*survey.visited[:, stocks.index(stock)], color="0.93", zorder=0)
        keys += [("without shocks", dots[0]), ("95 % of the years", band)]
    _trim(ax, levels, parts)
    skiba = [ax.axvline(each.value, color="0.3", linestyle=":", linewidth=1.2) for each in thresholds]
    keys += [("threshold", line) for line in skiba[:1]]
    crosses = [ax.plot(survey.initial[stock], survey.initial[name], "kx", clip_on=False)[0] for name in names]
    keys.append(("initial stock", crosses[0]))
    if len(stocks) == 1:
        for i, each in enumerate(survey.long_runs):
            bars = [ax.axvline(level, color=marks.colour(i + 2), linewidth=1, zorder=1) for level in each.values[stock]]
            keys.append((f"{letter(i)}, {kind_of(each)}", bars[0]))
    _label(record, ax.xaxis, stock)
    marks.legend(ax, keys)


def _trim(ax: Axes, levels: Array, curves: list[Array]) -> None:
    """A price that soars as the stock runs out must not flatten the rest."""
    rest = np.array(curves)[:, levels > levels[0] + 0.03 * np.ptp(levels)]
    rest = rest[np.isfinite(rest)]
    span = np.ptp(rest) if len(rest) else 0
    low, high = ax.get_ylim()
    if high - low > 3 * span and span > 1e-2 * np.abs(rest).max(initial=0):
        ax.set_ylim(max(low, rest.min() - 0.1 * span), min(high, rest.max() + 0.5 * span))


def _phase(record: PolicyRecord, portrait: Portrait, ax: Axes) -> None:
    across, up = record.names("stock")
    runs = record.survey.long_runs
    x, y = portrait.axes
    shades = [to_rgba("0.6"), to_rgba("white"), *(to_rgba(marks.colour(i), 0.22) for i in range(len(runs)))]
    numbers = portrait.numbers.reshape(len(x), len(y))
    ax.pcolormesh(
        x, y, numbers.T, cmap=ListedColormap(shades), vmin=BARRED - 0.5, vmax=len(runs) - 0.5, rasterized=True
    )

    # The arrows show the direction of motion, and all have one length.
    i, j = np.meshgrid(*(np.unique(np.searchsorted(a, np.linspace(a[0], a[-1], _ARROWS + 2)[1:-1])) for a in (x, y)))
    spans = np.ptp([x, y], axis=1)
    moves = (portrait.after.reshape(len(x), len(y), 2)[i, j] - np.stack([x[i], y[j]], axis=-1)) / spans
    moves *= 0.04 * spans / np.maximum(np.linalg.norm(moves, axis=-1, keepdims=True), 1e-12)
    moves[numbers[i, j] == BARRED] = np.nan
    ax.quiver(x[i], y[j], *moves.transpose(2, 0, 1), angles="xy", scale_units="xy", scale=1, color="0.5", width=0.003)

    keys: list[tuple[str, Any]] = [("best path", ax.plot(*portrait.path.T, "k.-", linewidth=1, markersize=3)[0])]
    keys.append(("initial stocks", ax.plot(*portrait.path[0], "kx")[0]))
    for k, each in enumerate(runs):
        dots = ax.plot(
            each.values[across], each.values[up], marks.marker(k), color=marks.colour(k), mec="k", ms=8, clip_on=False
        )
        keys.append((f"{letter(k)}, {kind_of(each)}", dots[0]))
    for number, label in ((BARRED, "no feasible plan"), (UNKNOWN, "long run unknown")):
        if number in numbers:
            keys.append((label, Patch(facecolor=shades[number - BARRED], edgecolor="0.6")))
    points = [np.where([t.stock == across, t.stock == up], t.value, portrait.path[0]) for t in record.survey.thresholds]
    if points:
        keys.append(("threshold", ax.plot(*np.transpose(points), "kD", markerfacecolor="white", markersize=4)[0]))
    _frame(ax, record)
    marks.legend(ax, keys)


def _map(record: PolicyRecord, portrait: Portrait, name: str, ax: Axes) -> None:
    x, y = portrait.axes
    values = portrait.answers[name].reshape(len(x), len(y))
    mesh = ax.pcolormesh(x, y, values.T, cmap="viridis", shading="gouraud", rasterized=True)
    marks.colour_bar(ax, mesh, _unit(record, name))
    _frame(ax, record)


def _frame(ax: Axes, record: PolicyRecord) -> None:
    (across, x), (up, y) = record.survey.accuracy["grid"].items()
    ax.set(xlim=(x["from"], x["to"]), ylim=(y["from"], y["to"]))
    _label(record, ax.xaxis, across)
    _label(record, ax.yaxis, up)
