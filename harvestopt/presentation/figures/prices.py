"""Duals beside their analytic values, prices in parts, and elasticities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from harvestopt.analysis.checks.analytic import Pair
from harvestopt.analysis.explain import Account, Reasons
from harvestopt.analysis.sensitivity import KINK, Responses
from harvestopt.optimization.result import Entry
from harvestopt.presentation.figures import marks
from harvestopt.presentation.figures.marks import Series, lettered, named
from harvestopt.presentation.figures.results import KINDS
from harvestopt.presentation.figures.sheet import Panel, Sheet
from harvestopt.presentation.notation import number

_SIGNS: dict[str, dict[str, Any]] = {
    "derived": {"marker": "o", "markerfacecolor": "none", "markersize": 6, "linestyle": ""},
    "stated": {"marker": "x", "markersize": 4, "linestyle": ""},
}
_STRONGEST = 10


def checks_sheet(model: str, verdict: str, pairs: Sequence[Pair]) -> Sheet:
    panels = {name: [_duals([pair for pair in pairs if pair.name == name])] for name in {p.name: 0 for p in pairs}}
    return Sheet(f"{model}: each dual beside its analytic value. {verdict}", panels, list(panels))


def _duals(pairs: Sequence[Pair]) -> Panel:
    first = pairs[0]
    title, regimes = named(first.name, first.entry), list(dict.fromkeys(pair.regime for pair in pairs))
    sources = [source for source in _SIGNS if any(source in pair.analytic for pair in pairs)]
    timed = [pair for pair in pairs if pair.kind != "steady"]
    if not timed:
        series = [Series("dual", [p.dual[0] for p in pairs], [p.ranges[0] for p in pairs])]
        series += [Series(f"{s} condition", [p.analytic.get(s, [np.nan])[0] for p in pairs]) for s in sources]
        height = marks.bars_height(len(pairs), [each.label for each in series]) + 0.4
        return Panel(title, lambda ax: marks.bars(ax, [p.regime for p in pairs], series, first.entry.unit), height)

    def draw(ax: Axes) -> None:
        last = max(pair.t[-1] for pair in timed)
        beyond, keys, spans = max(1.2 * last, last + 1), {}, []
        for pair in pairs:
            i, steady = regimes.index(pair.regime), pair.kind == "steady"
            x, style = np.array([beyond]) if steady else pair.t, marks.stroke(i)
            label = "dual" if len(regimes) == 1 else f"dual, {pair.regime}"
            if len(x) == 1:
                ax.plot(x, pair.dual, marker="_", markersize=16, markeredgewidth=1.7, **style)
            keys[label] = ax.plot(x, pair.dual, **style)[0]
            for source, values in pair.analytic.items():
                shade = "black" if len(regimes) == 1 else marks.colour(i)
                ax.plot(x, values, color=shade, markeredgewidth=0.8, markevery=-(-len(x) // 40), **_SIGNS[source])
            spans.append((x, pair.ranges, marks.colour(i)))
        keys |= {f"{source} condition": Line2D([], [], color="black", **_SIGNS[source]) for source in sources}
        marks.upright(ax, first.entry.unit)
        ranged = [marks.whiskers(ax, *span) for span in spans]
        marks.years(ax, "time (years)" if timed[0].kind == "cuts" else "year")
        if len(timed) < len(pairs):
            ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= last]
            ax.set_xticks([*ticks, beyond], [*(f"{tick:g}" for tick in ticks), "steady\nstate"])
            ax.xaxis.labelpad = -6
        marks.legend(ax, [*keys.items(), *marks.range_key(any(ranged))])

    return Panel(title, draw, 3.2 + marks.legend_height([f"dual, {name:12}" for name in (*regimes, *sources)]))


def reasons_sheet(reasons: Reasons) -> Sheet:
    result = reasons.result
    prices = {account.price: [_parts(reasons, account)] for account in reasons.stocks}
    panels = prices | {account.name: [_parts(reasons, account)] for account in (*reasons.stocks, *reasons.controls)}
    when = "steady state" if result.kind == "steady" else f"year {reasons.year}"
    return Sheet(f"{result.model}, regime {result.regime}, {when}: each price in parts", panels, list(prices))


def _parts(reasons: Reasons, account: Account) -> Panel:
    """A waterfall: each part starts where the one before ends."""
    rows = [*(part.doc or part.name for part in account.parts), f"= {lettered(account.price) or 'net gain'}"]

    def draw(ax: Axes) -> None:
        values = np.array([*(part.value for part in account.parts), account.total])
        starts = np.append(np.cumsum(values[:-1]) - values[:-1], 0)
        for row, (start, value) in enumerate(zip(starts, values, strict=True)):
            total = row == len(values) - 1
            ax.barh(row, value, 0.7, left=start, **(marks.fill(2 if total else int(value < 0))))
            text = (("+" if value > 0 and not total else "") + number(value)).replace("-", "−")
            at = (max(start, start + value), row)
            ax.annotate(text, at, (3, 3), textcoords="offset points", va="center", fontsize=7.5)
            if not total:
                ax.plot([start + value] * 2, [row - 0.35, row + 1.35], color="0.4", linewidth=0.6)
        low, high = min(0, (starts + values).min()), max(0, (starts + values).max())
        ax.set_xlim(low - 0.04 * (high - low) * (low < 0), high + 0.28 * (high - low or 1))
        ax.axvline(0, color="0.3", linewidth=0.8)
        marks.categories(ax, rows)
        marks.measure(ax.xaxis, account.unit)
        ranges = reasons.result.ranges.get(account.price)
        if ranges is not None and marks.whiskers(ax, [len(rows) - 0.8], [ranges[reasons.year]], "black", flat=True):
            marks.legend(ax, marks.range_key(True))

    subject = f"{account.name} ({account.doc})" if account.doc else account.name
    title = f"{lettered(account.price)}, price of {subject}" if account.price else f"{subject}: {account.verdict}"
    return Panel(title, draw, marks.bars_height(len(rows)) + 0.2)


def responses_sheet(found: Responses) -> Sheet:
    result, elasticities = found.result, found.relative(found.derivatives)
    rows: dict[str, list[int]] = {}
    for i, (name, _) in enumerate(found.keys):
        rows.setdefault(name, []).append(i)
    entries = {name: result.entries.get(name, Entry("quantity")) for name in rows}

    def panel(name: str) -> Panel:
        own, dates = elasticities[rows[name]], [found.keys[i][1] for i in rows[name]]
        sizes = np.nan_to_num(np.abs(own)).max(axis=0).round(9)
        rough = found.statuses[rows[name]].max(axis=0) >= KINK
        timed = len(dates) > 1
        picked = np.argsort(-np.where(rough, np.inf, sizes), kind="stable")[: 5 if timed else _STRONGEST]
        picked = np.sort(picked) if timed else picked
        names = [lettered(list(found.parameters)[j]) + " (not smooth)" * bool(rough[j]) for j in picked]
        unit = "elasticity" + f" (the largest {len(picked)} of {len(sizes)})" * (len(picked) < len(sizes))

        def draw(ax: Axes) -> None:
            series = [Series(label, own[:, j].round(9)) for label, j in zip(names, picked, strict=True)]
            if not found.values[rows[name]].any():
                ax.text(0.5, 0.5, "It is 0, and so has no elasticity.", ha="center", transform=ax.transAxes)
                ax.set_axis_off()
            elif timed:
                keys = marks.lines(ax, dates, series, unit)
                marks.years(ax)
                marks.legend(ax, keys)
            else:
                marks.bars(ax, names, [Series("", own[0, picked].round(9))], unit)

        return Panel(named(name, entries[name]), draw, 3.4 if timed else 1.4 + 0.2 * len(picked))

    moving = [name for name in rows if found.values[rows[name]].any()]
    usual = [name for name in moving if name == "objective" or entries[name].role != "quantity"]
    title = f"{result.model}, regime {result.regime}: elasticities of the {KINDS[result.kind]}"
    return Sheet(title, {name: [panel(name)] for name in rows}, usual)
