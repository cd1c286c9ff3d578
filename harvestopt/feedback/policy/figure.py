"""The rule, the value and the prices against a stock; and for two stocks, a phase diagram with basins."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch

from harvestopt.feedback.policy.grid_rule import Answers
from harvestopt.feedback.policy.long_runs import BARRED, UNKNOWN
from harvestopt.feedback.policy.solve import PolicyRecord
from harvestopt.feedback.policy.tables import kind_of, letter
from harvestopt.io.output import marks
from harvestopt.io.output.blocks import FigureSheet, Panel
from harvestopt.io.output.marks import lettered, named
from harvestopt.numerics.compiled import Array
from harvestopt.paths.solutions.tables import title_of

_LEVELS = 25
"""At so many levels of one of several stocks the exact rule is drawn."""
_ARROWS = 14
_VALUE = "present value"


def policy_sheet(record: PolicyRecord, exact: Callable[[Array], Answers]) -> FigureSheet:
    """One stock is drawn from its fine grid. Along one of several, the `exact` rule is solved when it is drawn."""
    first, portrait, stocks = record.first, record.portrait, list(record.accuracy.grid)
    controls = [name for name in first.values if first.entries[name].role == "control"]
    prices = {entry.of: name for name, entry in first.entries.items() if entry.of in stocks}

    @cache
    def curves(stock: str) -> dict[str, Array]:
        if len(stocks) == 1:
            return _columns(record, portrait.answers)
        rows, axis = np.tile(portrait.path[0], (_LEVELS, 1)), portrait.axes[stocks.index(stock)]
        rows[:, stocks.index(stock)] = np.linspace(axis[0] + 0.02 * np.ptp(axis), axis[-1], _LEVELS)
        return _columns(record, exact(rows))

    def along(stock: str, title: str, names: list[str]) -> Panel:
        title += f", along {lettered(stock)}" * (len(stocks) > 1)
        return Panel(title, lambda ax: _against(ax, record, stock, names, curves(stock)), 3.9)

    valued = first.present_value is not None
    panels = {
        "rule": [along(s, "The rule", group) for s in stocks for group in marks.by_unit(controls, first.entries)],
        "value": [along(s, "The value", [_VALUE]) for s in stocks if valued],
        "prices": [along(s, "The shadow price", [prices[s]]) for s in stocks],
    }
    usual = ["rule", "value", "prices"] if len(stocks) == 1 else ["rule", "prices"]
    if len(stocks) == 2:
        panels["phase"] = [Panel("Phase diagram, with basins", partial(_phase, record=record), 4.6)]
        titles = {name: named(name, first.entries[name]) for name in controls} | {_VALUE: "The value"}
        names = [*controls, *[_VALUE] * valued]
        panels["maps"] = [Panel(titles[name], partial(_map, record=record, name=name), 4.6) for name in names]
        usual = ["phase", "maps"]
    return FigureSheet(f"{title_of(first)}: the feedback rule", panels, usual)


def _columns(record: PolicyRecord, answers: Answers) -> dict[str, Array]:
    values = dict(zip(record.first.values, answers.values.T, strict=True))
    return {**values, **answers.prices, _VALUE: answers.present_values}


def _label(record: PolicyRecord, axis: Any, stock: str) -> None:
    entry = record.first.entries[stock]
    marks.measure(axis, named(stock, entry) + f" [{entry.unit}]" * bool(entry.unit))


def _against(ax: Axes, record: PolicyRecord, stock: str, names: list[str], curves: dict[str, Array]) -> None:
    """Lines that break where the rule jumps, with the thresholds, the long runs and the initial stock."""
    first, levels = record.first, curves[stock]
    own = [each for each in record.thresholds if each.stock == stock]
    jumps = [each.value for each in own if each.jumps and names != [_VALUE]]
    # The grid's slope across a kink belongs to neither side.
    axis = record.accuracy.grid[stock]
    blurred = (np.abs(levels[:, None] - jumps) < 2.5 * np.ptp(levels) / axis["nodes"]).any(axis=1)
    blurred |= levels < levels[0] + 2e-3 * np.ptp(levels)
    kept = ~blurred | (len(record.accuracy.grid) > 1)
    breaks = np.searchsorted(levels[kept], jumps)
    series = [
        marks.Plotted(
            name if name == _VALUE else named(name, first.entries[name]),
            np.insert(curves[name][kept], breaks, np.nan),
        )
        for name in names
    ]
    unit = first.unit.removesuffix("/year") if names == [_VALUE] else first.entries[names[0]].unit
    keys = marks.lines(ax, np.insert(levels[kept], breaks, jumps), series, unit)
    _trim(ax, levels, [curves[name] for name in names])
    skiba = [ax.axvline(each.value, color="0.3", linestyle=":", linewidth=1.2) for each in own]
    keys += [("threshold", line) for line in skiba[:1]]
    at_start: dict[str, Any] = {**first.values, **first.prices, _VALUE: [first.present_value]}
    dots = ax.plot([first.values[stock][0]] * len(names), [at_start[name][0] for name in names], "kx", clip_on=False)
    keys.append(("initial stock", dots[0]))
    for i, each in enumerate(record.long_runs if len(record.accuracy.grid) == 1 else ()):
        lines = [ax.axvline(level, color=marks.colour(i + 2), linewidth=1, zorder=1) for level in each.values[stock]]
        keys.append((f"{letter(i)}, {kind_of(each)}", lines[0]))
    _label(record, ax.xaxis, stock)
    marks.legend(ax, keys)


def _trim(ax: Axes, levels: Array, curves: list[Array]) -> None:
    """A price that soars as the stock runs out must not flatten the rest."""
    rest = np.array(curves)[:, levels > levels[0] + 0.03 * np.ptp(levels)]
    if np.isfinite(rest).any() and (span := np.nanmax(rest) - np.nanmin(rest)):
        low, high = ax.get_ylim()
        if high - low > 3 * span and span > 1e-2 * np.nanmax(np.abs(rest)):
            ax.set_ylim(max(low, np.nanmin(rest) - 0.1 * span), min(high, np.nanmax(rest) + 0.5 * span))


def _phase(ax: Axes, record: PolicyRecord) -> None:
    portrait, (across, up) = record.portrait, record.accuracy.grid
    x, y = portrait.axes
    shades = [to_rgba("0.6"), to_rgba("white"), *(to_rgba(marks.colour(i), 0.22) for i in range(len(record.long_runs)))]
    numbers = portrait.numbers.reshape(len(x), len(y))
    ax.pcolormesh(
        x,
        y,
        numbers.T,
        cmap=ListedColormap(shades),
        vmin=BARRED - 0.5,
        vmax=len(shades) + BARRED - 0.5,
        rasterized=True,
    )
    i, j = np.meshgrid(*(np.unique(np.searchsorted(a, np.linspace(a[0], a[-1], _ARROWS + 2)[1:-1])) for a in (x, y)))
    spans = np.array([np.ptp(x), np.ptp(y)])
    moves = (portrait.after.reshape(len(x), len(y), 2)[i, j] - np.stack([x[i], y[j]], axis=-1)) / spans
    moves *= 0.04 * spans / np.maximum(np.linalg.norm(moves, axis=-1, keepdims=True), 1e-12)
    moves[numbers[i, j] == BARRED] = np.nan
    ax.quiver(
        x[i], y[j], moves[..., 0], moves[..., 1], angles="xy", scale_units="xy", scale=1, color="0.5", width=0.003
    )
    keys: list[tuple[str, Any]] = [("best path", ax.plot(*portrait.path.T, "k.-", linewidth=1, markersize=3)[0])]
    keys.append(("initial stocks", ax.plot(*portrait.path[0], "kx")[0]))
    for k, each in enumerate(record.long_runs):
        style: dict[str, Any] = {
            "color": marks.colour(k),
            "markeredgecolor": "black",
            "markersize": 8,
            "clip_on": False,
        }
        dots = ax.plot(each.values[across], each.values[up], marks.marker(k), **style)
        keys.append((f"{letter(k)}, {kind_of(each)}", dots[0]))
    for number, label in ((BARRED, "no feasible plan"), (UNKNOWN, "long run unknown")):
        keys += [(label, Patch(facecolor=shades[number - BARRED], edgecolor="0.6"))] * bool((numbers == number).any())
    points = [np.where([t.stock == across, t.stock == up], t.value, portrait.path[0]) for t in record.thresholds]
    keys += (
        [("threshold", ax.plot(*np.transpose(points), "kD", markerfacecolor="white", markersize=4)[0])]
        if points
        else []
    )
    _frame(ax, record)
    marks.legend(ax, keys)


def _map(ax: Axes, record: PolicyRecord, name: str) -> None:
    x, y = record.portrait.axes
    values = _columns(record, record.portrait.answers)[name].reshape(len(x), len(y))
    mesh = ax.pcolormesh(x, y, values.T, cmap="viridis", shading="gouraud", rasterized=True)
    unit = record.first.unit.removesuffix("/year") if name == _VALUE else record.first.entries[name].unit
    bar = ax.figure.colorbar(mesh, ax=ax)
    marks.measure(bar.ax.yaxis, unit)
    bar.ax.tick_params(labelsize=8.5)
    _frame(ax, record)


def _frame(ax: Axes, record: PolicyRecord) -> None:
    (across, x), (up, y) = record.accuracy.grid.items()
    ax.set(xlim=(x["from"], x["to"]), ylim=(y["from"], y["to"]))
    _label(record, ax.xaxis, across)
    _label(record, ax.yaxis, up)
