"""Lines, bars, legends and text. No series is told from another by its colour alone."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import offset_copy

from harvestopt.io.output.entry import Entry
from harvestopt.io.output.notation import lettered, number, one_line
from harvestopt.language import local

# Okabe and Ito's palette for colour-blind readers. The cycles' lengths are coprime, so that pairs rarely repeat.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<"
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "||||", "----", "oo")
_KEYS = 36
"""The most entries in a legend."""
RANGE = "range, if not unique"
TIME = "time (years)"


@dataclass(frozen=True)
class Plotted:
    """One series of a panel: a line, or a bar in each group."""

    label: str
    values: Any
    ranges: Any = None
    """A row (low, high) for each value."""
    _: KW_ONLY
    x: Any = None
    """The places of a line's values, if they are not those of the panel's other lines."""
    is_joined: bool = True
    """Whether a line joins the values. Otherwise they are dots, since what lies between them is not known."""


def plain(text: str, width: int = 40, lines: int = 2) -> str:
    """A text wrapped to at most so many `lines` of a `width`, and safe from being read as mathematics."""
    text = one_line(text)
    parts = textwrap.wrap(text, width)
    if len(parts) > lines:
        # Long names often differ only at their ends.
        parts[lines - 1 :] = [f"{parts[lines - 1][: width - 10]}…{text[-9:]}"]
    return "\n".join(parts).replace("$", r"\$")


def named(name: str, entry: Entry) -> str:
    """A name with its meaning, for a title or a legend."""
    meaning = entry.label or entry.doc or (entry.of and f"price of {entry.of}")
    if meaning and meaning != name:
        return f"{lettered(name)}, {meaning}"
    return lettered(name)


def colour(i: int) -> str:
    """The colour of series number `i`."""
    return COLOURS[i % len(COLOURS)]


def stroke(i: int) -> dict[str, Any]:
    """The style of the line of series number `i`."""
    return {"color": colour(i), "linestyle": _DASHES[i % len(_DASHES)], "linewidth": 1.7}


def marker(i: int) -> str:
    """The marker of series number `i`."""
    return _MARKERS[i % len(_MARKERS)]


def fill(i: int) -> dict[str, Any]:
    """The style of the bars of series number `i`."""
    return {"facecolor": colour(i), "hatch": _HATCHES[i % len(_HATCHES)], "edgecolor": "white", "linewidth": 0}


class _Thousands(ScalarFormatter):
    """Ticks that can be read without an offset or a factor in the corner."""

    def format_ticks(self, values: Any) -> list[str]:
        largest = max(map(abs, values), default=0)
        power = 0
        if 1e6 <= largest < 1e15:
            power = int(np.log10(largest)) // 3 * 3
        word = {0: "", 6: " M", 9: " bn", 12: " tn"}[power]

        def tick(value: float) -> str:
            if abs(value) <= 1e-12 * largest:
                return "0"
            return local(f"{value / 10**power:,.10g}{word}").replace("-", "−")

        return list(map(tick, values))

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.10g}"

    def get_offset(self) -> str:
        return ""


def measure(axis: Any, label: str) -> None:
    """Give an axis of amounts its `label` and round ticks."""
    axis.set_label_text(plain(label), fontsize=9)
    axis.set_major_formatter(_Thousands())
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))


def colour_bar(ax: Axes, mesh: Any, unit: str) -> None:
    """Put the key to the colours of a `mesh` beside its axes, with their `unit`."""
    bar = ax.figure.colorbar(mesh, ax=ax)
    bar.ax.tick_params(labelsize=8.5)
    measure(bar.ax.yaxis, unit)


def years(ax: Axes, label: str = "year") -> None:
    """Give the x axis its `label` and ticks at whole years."""
    ax.set_xlabel(label, fontsize=9)
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:.0f}")


def times(ax: Axes) -> None:
    """Give the x axis the label and the ticks of continuous time."""
    measure(ax.xaxis, TIME)


def upright(ax: Axes, unit: str) -> None:
    """Label the y axis with a `unit`, and add its grid. It is widened where rounding error would fill the panel."""
    low, high = ax.get_ylim()
    if high - low < 1e-5 * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    measure(ax.yaxis, unit)
    ax.grid(axis="y", color="0.9")


def _columns(labels: Sequence[str]) -> int:
    """How many columns of these labels fit in a legend. The longest label widens only its own column."""
    second, longest = sorted([0, 0, *map(len, labels)])[-2:]
    return int(np.clip((72 - longest + second) // (second + 9), 1, 5))


def legend_height(labels: Sequence[str]) -> float:
    """The inches that a legend with these labels takes."""
    return 0.21 * math.ceil(min(len(labels), _KEYS) / _columns([*labels, RANGE]))


def legend(ax: Axes, keys: Sequence[tuple[str, Any]]) -> None:
    """Put a legend below the axes, where it hides nothing. Each of the `keys` is a label with its matplotlib handle."""
    if len(keys) > _KEYS:
        keys = [*keys[: _KEYS - 1], (f"and {len(keys) - _KEYS + 1} more", Line2D([], [], linestyle=""))]
    labels = [plain(label, 52, 1) for label, _ in keys]
    drop = 20  # In points, to clear the ticks and any label of the x axis.
    if ax.get_xlabel():
        drop = 34 + 11 * ax.get_xlabel().count("\n")
    ax.legend(
        [handle for _, handle in keys],
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, ax.get_figure(root=True), y=-drop, units="points"),
        ncols=_columns(labels),
        fontsize=8.5,
        frameon=False,
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=2.6,
    )


def lines(ax: Axes, x: Any, series: Sequence[Plotted], unit: str) -> list[tuple[str, Any]]:
    """Draw the `series` over `x` with their ranges, and return the keys for a legend."""
    keys: list[tuple[str, Any]] = []
    for i, each in enumerate(series):
        known = np.pad(np.isfinite(each.values), 1)
        # A short series gets markers. So does a point between two gaps, which no line would show.
        marked = (known[1:-1] & ~known[:-2] & ~known[2:]) | (len(each.values) <= 12) | (not each.is_joined)
        style = stroke(i)
        if not each.is_joined:
            style["linestyle"] = ""
        if marked.any():
            style |= {"marker": marker(i), "markersize": 4, "markevery": marked.tolist()}
        places = x if each.x is None else each.x
        keys.append((each.label, ax.plot(places, each.values, label=plain(each.label, 52, 1), **style)[0]))
    upright(ax, unit)
    ranged = [whiskers(ax, x, each.ranges, colour(i)) for i, each in enumerate(series) if each.ranges is not None]
    return keys + range_key(any(ranged))


def banded(ax: Axes, x: Any, bands: Mapping[str, Any], shade: int, line_style: str = "-") -> tuple[Any, Any]:
    """Draw the ``median`` of some `bands` over `x`, between ``low`` and ``high``. Returns the handle for a legend."""
    area = ax.fill_between(x, bands["low"], bands["high"], color=colour(shade), alpha=0.18, linewidth=0)
    (line,) = ax.plot(x, bands["median"], color=colour(shade), linewidth=1.8, linestyle=line_style)
    return area, line


def range_key(wanted: bool) -> list[tuple[str, Any]]:
    """The legend's key for whiskers as a list, which is empty unless it is `wanted`."""
    if not wanted:
        return []
    return [(RANGE, Line2D([], [], color="0.3", linestyle="", marker="|", markersize=10))]


def whiskers(ax: Axes, places: Any, ranges: Any, shade: str, flat: bool = False) -> bool:
    """Draw a whisker at each of the `places` whose range is more than a point, and return whether there was any.

    Whiskers are upright unless `flat`. A range that has no end, or ends far off, runs to the edge and ends in an arrow.
    """
    ranges = np.asarray(ranges, dtype=float)
    loose = ranges[:, 0] < ranges[:, 1]
    if not loose.any():
        return False
    places = np.asarray(places)[loose]
    ranges = ranges[loose]
    if flat:
        ends = np.clip(ranges, *ax.set_xlim(_widened(*ax.get_xlim(), ranges)))
        ax.hlines(places, *ends.T, color=shade, linewidth=1, alpha=0.7)
        cap = "|"
        arrows = "<>"
    else:
        limits = ax.set_ylim(_widened(*ax.get_ylim(), ranges))
        # Many whiskers would merge into a wall.
        step = max(1, len(places) // 30)
        places = places[::step]
        ranges = ranges[::step]
        ends = np.clip(ranges, *limits)
        ax.vlines(places, *ends.T, color=shade, linewidth=1, alpha=0.7)
        cap = "_"
        arrows = "v^"
    for side, arrow in enumerate(arrows):
        cut = ends[:, side] != ranges[:, side]
        for rows, sign in ((cut, arrow), (~cut, cap)):
            if rows.any():
                points = [places[rows], ends[rows, side]]
                if flat:
                    points.reverse()
                ax.plot(*points, linestyle="", marker=sign, markersize=5, color=shade, clip_on=False)
    return True


def _widened(low: float, high: float, ranges: Any) -> tuple[float, float]:
    """An axis's limits, widened to show those ends of the `ranges` that are near."""
    near = ranges[np.abs(ranges - (low + high) / 2) < 3 * (high - low)]
    pad = 0.04 * (high - low)
    return min(low, near.min(initial=np.inf) - pad), max(high, near.max(initial=-np.inf) + pad)


def bars_height(rows: int, series: Sequence[str] = ("",)) -> float:
    """The inches that `bars` needs for so many `rows`, with `series` of these labels."""
    if len(series) == 1:
        return min(24, 1.3 + rows * 0.34)
    return min(24, 1.3 + rows * (0.14 * len(series) + 0.12) + legend_height(series))


def bars(ax: Axes, rows: Sequence[str], series: Sequence[Plotted], unit: str) -> None:
    """Draw one group of flat bars for each of the `rows`, with their numbers and ranges."""
    thickness = 0.76 / len(series)
    places = [np.arange(len(rows)) + (i - (len(series) - 1) / 2) * thickness for i in range(len(series))]
    keys = []
    for i, (each, at) in enumerate(zip(series, places, strict=True)):
        values = np.asarray(each.values, dtype=float)
        ax.barh(at, values, thickness, **fill(i))
        _label_bars(ax, at, values, each.ranges)
        if len(series) > 1:
            keys.append((each.label, Patch(**fill(i))))
    fit_bars(ax, min(ax.dataLim.x0, 0), max(ax.dataLim.x1, 0))
    pairs = zip(series, places, strict=True)
    ranged = [whiskers(ax, at, each.ranges, "black", flat=True) for each, at in pairs if each.ranges is not None]
    categories(ax, rows)
    measure(ax.xaxis, unit)
    keys += range_key(any(ranged))
    if keys:
        legend(ax, keys)


def fit_bars(ax: Axes, low: float, high: float) -> None:
    """Fit the x axis to flat bars from `low` to `high`, with room for their numbers, and draw the line at 0."""
    span = high - low or 1
    if low < 0:
        low -= 0.04 * span
    ax.set_xlim(low, high + 0.28 * span)
    ax.axvline(0, color="0.3", linewidth=0.8)


def blank(ax: Axes, reason: str) -> None:
    """Give the `reason` why a panel has nothing to draw, in place of its axes."""
    ax.text(0.5, 0.5, reason, ha="center", transform=ax.transAxes)
    ax.set_axis_off()


def _label_bars(ax: Axes, places: Any, values: Any, ranges: Any) -> None:
    """Write each bar's number to the right of the bar, of a short whisker and of 0, so that it hides none of them."""
    if ranges is None:
        ends = np.column_stack([values, values])
    else:
        ends = np.asarray(ranges, dtype=float)
    tops = np.where(ends[:, 1] < 1.15 * np.fmax.reduce(values), ends[:, 1], values)
    for place, value, top, least, most in np.column_stack([places, values, tops, ends])[np.isfinite(values)]:
        # Without a word between them, a whisker would read as the number's minus sign.
        word = ""
        if least < most:
            word = "at most " if most - value < value - least else "at least "
        ax.annotate(
            word + number(value).replace("-", "−"),
            (max(value, top, 0), place),
            (3, 0),
            textcoords="offset points",
            va="center",
            fontsize=7.5,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.3},
        )


def categories(ax: Axes, rows: Sequence[str]) -> None:
    """Name the `rows` down the y axis, with at most 100 labels."""
    step = math.ceil(len(rows) / 100)
    ax.set_yticks(range(0, len(rows), step), [plain(row, 26) for row in rows[::step]])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def by_unit(names: Sequence[str], entries: Mapping[str, Entry]) -> list[list[str]]:
    """The `names` in groups that can share an axis.

    A price without a unit goes by the unit of the stock that it prices. A rule's price without a unit stands alone.
    A model that has no units at all gives one group.
    """
    groups: dict[tuple[str, str], list[str]] = {}
    measured = any(entry.unit for entry in entries.values())
    for name in names:
        entry = entries[name]
        per = ""
        if measured and not entry.unit:
            per = entries[entry.of].unit if entry.of in entries else entry.of
        groups.setdefault((entry.unit, per), []).append(name)
    return list(groups.values())
