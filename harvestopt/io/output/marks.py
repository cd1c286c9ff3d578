"""Lines, bars, legends and text. No series is told from another by its colour alone."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import offset_copy

from harvestopt.io.output.entry import Entry
from harvestopt.io.output.notation import greek_letter, number

# Okabe and Ito's palette for colour-blind readers. The cycles' lengths are coprime, so that pairs rarely repeat.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<"
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "||||", "----", "oo")
_KEYS = 36
"""The most entries in a legend."""
RANGE = "range, if not unique"


@dataclass(frozen=True)
class Plotted:
    label: str
    values: Any
    ranges: Any = None
    """A row (low, high) for each value."""


def plain(text: str, width: int = 40, lines: int = 2) -> str:
    """Wrapped, and safe from being read as mathematics."""
    text = "".join(char for char in " ".join(text.split()) if char.isprintable())
    parts = textwrap.wrap(text, width)
    if len(parts) > lines:
        # Long names often differ only at their ends.
        parts[lines - 1 :] = [f"{parts[lines - 1][: width - 10]}…{text[-9:]}"]
    return "\n".join(parts).replace("$", r"\$")


def lettered(name: str) -> str:
    stem, bar, index = name.partition("_")
    return f"{greek_letter(stem) or stem}{bar}{index}"


def named(name: str, entry: Entry) -> str:
    meaning = entry.label or entry.doc or (entry.of and f"price of {entry.of}")
    return f"{lettered(name)}, {meaning}" if meaning and meaning != name else lettered(name)


def colour(i: int) -> str:
    return COLOURS[i % len(COLOURS)]


def stroke(i: int) -> dict[str, Any]:
    return {"color": colour(i), "linestyle": _DASHES[i % len(_DASHES)], "linewidth": 1.7}


def marker(i: int) -> str:
    return _MARKERS[i % len(_MARKERS)]


def fill(i: int) -> dict[str, Any]:
    return {"facecolor": colour(i), "hatch": _HATCHES[i % len(_HATCHES)], "edgecolor": "white", "linewidth": 0}


class _Thousands(ScalarFormatter):
    """Ticks that can be read without an offset or a factor in the corner."""

    def format_ticks(self, values: Any) -> list[str]:
        largest = max(map(abs, values), default=0)
        power = int(np.log10(largest)) // 3 * 3 if 1e6 <= largest < 1e15 else 0
        word = {0: "", 6: " M", 9: " bn", 12: " tn"}[power]
        cleaned = [0 if abs(value) < 1e-12 * largest else value / 10**power for value in values]
        return [f"{value:,.10g}{word if value else ''}".replace("-", "−") for value in cleaned]

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.10g}"

    def get_offset(self) -> str:
        return ""


def measure(axis: Any, label: str) -> None:
    axis.set_label_text(plain(label), fontsize=9)
    axis.set_major_formatter(_Thousands())
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))


def years(ax: Axes, label: str = "year") -> None:
    ax.set_xlabel(label, fontsize=9)
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:.0f}")


def upright(ax: Axes, unit: str) -> None:
    """Finish the y axis. Rounding error in a constant must not fill the panel."""
    low, high = ax.get_ylim()
    if high - low < 1e-5 * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    measure(ax.yaxis, unit)
    ax.grid(axis="y", color="0.9")


def _columns(labels: Sequence[str]) -> int:
    # The longest label widens only its own column.
    second, longest = sorted([0, 0, *map(len, labels)])[-2:]
    return int(np.clip((72 - longest + second) // (second + 9), 1, 5))


def legend_height(labels: Sequence[str]) -> float:
    return 0.21 * -(-min(len(labels), _KEYS) // _columns([*labels, RANGE]))


def legend(ax: Axes, keys: Sequence[tuple[str, Any]]) -> None:
    """Below the axes, where it hides nothing."""
    if len(keys) > _KEYS:
        keys = [*keys[: _KEYS - 1], (f"and {len(keys) - _KEYS + 1} more", Line2D([], [], linestyle=""))]
    labels, figure = [plain(label, 52, 1) for label, _ in keys], ax.get_figure(root=True)
    drop = 34 + 11 * ax.get_xlabel().count("\n") if ax.get_xlabel() else 20
    ax.legend(
        [handle for _, handle in keys],
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, figure, y=-drop, units="points"),
        ncols=_columns(labels),
        fontsize=8.5,
        frameon=False,
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=2.6,
    )


def lines(ax: Axes, x: Any, series: Sequence[Plotted], unit: str) -> list[tuple[str, Any]]:
    """Draw, and give the keys for a legend."""
    keys: list[tuple[str, Any]] = []
    for i, each in enumerate(series):
        known = np.pad(np.isfinite(each.values), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]
        dots = {"marker": marker(i), "markersize": 4, "markevery": (alone | (len(x) <= 12)).tolist()}
        style = stroke(i) | (dots if len(x) <= 12 or alone.any() else {})
        keys.append((each.label, ax.plot(x, each.values, label=plain(each.label, 52, 1), **style)[0]))
    upright(ax, unit)
    ranged = [whiskers(ax, x, each.ranges, colour(i)) for i, each in enumerate(series) if each.ranges is not None]
    return keys + range_key(any(ranged))


def range_key(wanted: bool) -> list[tuple[str, Any]]:
    return [(RANGE, Line2D([], [], color="0.3", linestyle="", marker="|", markersize=10))] * wanted


def whiskers(ax: Axes, places: Any, ranges: Any, shade: str, flat: bool = False) -> bool:
    """A range that has no end, or ends far off, runs to the edge and ends in an arrow."""
    ranges = np.asarray(ranges, dtype=float)
    loose = ranges[:, 0] < ranges[:, 1]
    places, ranges = np.asarray(places)[loose], ranges[loose]
    if not loose.any():
        return False
    low, high = ax.get_xlim() if flat else ax.get_ylim()
    near = ranges[np.abs(ranges - (low + high) / 2) < 3 * (high - low)]
    pad = 0.04 * (high - low)
    low, high = min(low, near.min(initial=np.inf) - pad), max(high, near.max(initial=-np.inf) + pad)
    (ax.set_xlim if flat else ax.set_ylim)(low, high)
    # Many whiskers would merge into a wall.
    step = max(1, len(places) // 30) if not flat else 1
    places, ranges = places[::step], ranges[::step]
    ends = np.clip(ranges, low, high)
    (ax.hlines if flat else ax.vlines)(places, *ends.T, color=shade, linewidth=1, alpha=0.7)
    for side, arrow in enumerate("<>" if flat else "v^"):
        cut = ends[:, side] != ranges[:, side]
        for rows, sign in ((cut, arrow), (~cut, "|" if flat else "_")):
            if rows.any():
                at = (places[rows], ends[rows, side])[:: -1 if flat else 1]
                ax.plot(*at, linestyle="", marker=sign, markersize=5, color=shade, clip_on=False)
    return True


def bars_height(rows: int, series: Sequence[str] = ("",)) -> float:
    each = 0.34 if len(series) == 1 else 0.14 * len(series) + 0.12
    return min(24, 1.3 + rows * each + (legend_height(series) if len(series) > 1 else 0))


def bars(ax: Axes, rows: Sequence[str], series: Sequence[Plotted], unit: str) -> None:
    """One group of flat bars for each row, with their numbers."""
    thick, keys = 0.76 / len(series), []
    places = [np.arange(len(rows)) + (i - (len(series) - 1) / 2) * thick for i in range(len(series))]
    for i, (each, at) in enumerate(zip(series, places, strict=True)):
        values = np.asarray(each.values, dtype=float)
        ax.barh(at, values, thick, **fill(i))
        keys.append((each.label, Patch(**fill(i))))
        ends = np.column_stack([values, values]) if each.ranges is None else np.asarray(each.ranges, dtype=float)
        tops = np.where(ends[:, 1] < 1.15 * np.fmax.reduce(values), ends[:, 1], values)
        for place, value, top, least, most in np.column_stack([at, values, tops, ends])[np.isfinite(values)]:
            # Without a word between them, a whisker would read as the number's minus sign.
            word = ("at most " if most - value < value - least else "at least ") if least < most else ""
            # Right of the bar, of a short whisker and of 0, so that it hides none of them.
            ax.annotate(
                word + number(value).replace("-", "−"),
                (max(value, top, 0), place),
                (3, 0),
                textcoords="offset points",
                va="center",
                fontsize=7.5,
                bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.3},
            )
    low, high = min(ax.dataLim.x0, 0), max(ax.dataLim.x1, 0)
    span = high - low or 1
    ax.set_xlim(low - 0.04 * span * (low < 0), high + 0.28 * span)
    ax.axvline(0, color="0.3", linewidth=0.8)
    pairs = zip(series, places, strict=True)
    ranged = [whiskers(ax, at, each.ranges, "black", flat=True) for each, at in pairs if each.ranges is not None]
    categories(ax, rows)
    measure(ax.xaxis, unit)
    if shown := keys * (len(series) > 1) + range_key(any(ranged)):
        legend(ax, shown)


def categories(ax: Axes, rows: Sequence[str]) -> None:
    step = -(-len(rows) // 100)
    ax.set_yticks(range(0, len(rows), step), [plain(row, 26) for row in rows[::step]])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def by_unit(names: Sequence[str], entries: Mapping[str, Entry]) -> list[list[str]]:
    """Prices without a unit go by the unit of what they price. Where that is unknown, each stands alone."""
    groups: dict[tuple[str, str], list[str]] = {}
    measured = any(entry.unit for entry in entries.values())
    for name in names:
        entry = entries[name]
        per = "" if entry.unit or not measured else entries[entry.of].unit if entry.of in entries else entry.of
        groups.setdefault((entry.unit, per), []).append(name)
    return list(groups.values())
