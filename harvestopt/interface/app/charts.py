"""Series by year, and where they lie in a figure. The macro `chart` in `parts.html` draws them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from harvestopt.language import say

Numbers = Mapping[int, float]
_MARGINS = {"left": 58, "right": 14, "top": 12, "bottom": 26}


def rough(value: float) -> str:
    """An estimate in three digits, and whole from 10 on. NaN is a dash."""
    if math.isnan(value):
        return "–"
    return exact(float(f"{value:.2g}" if 10 <= abs(value) < 100 else f"{value:.3g}"))


def exact(value: float) -> str:
    """A record or a quota, with the separators of the present language."""
    return say("{number:,.0f}" if abs(value) >= 1e5 else "{number:,.6g}", number=value + 0.0)


def known(series: Any) -> dict[int, float]:
    """The numbers of a pandas `series` by year, without the missing ones."""
    return {int(year): float(value) for year, value in series.items() if math.isfinite(value)}


@dataclass(frozen=True)
class Series:
    """Some `values` by year, with any range from `low` to `high`."""

    label: str
    values: Numbers
    style: Literal["line", "dashed", "dots", "records"] = "line"
    """Records are exact, and have both dots and a line."""
    colour: int = 0
    low: Numbers = field(default_factory=dict)
    high: Numbers = field(default_factory=dict)

    @staticmethod
    def banded(label: str, bands: Any, style: Literal["line", "dashed"] = "line", colour: int = 0) -> "Series":
        """The series of some `bands`, a DataFrame with the columns median, low and high."""
        return Series(label, known(bands["median"]), style, colour, known(bands["low"]), known(bands["high"]))

    def words(self, year: int) -> str:
        """Its value in a `year`, with the range."""
        if self.style == "records":
            return exact(self.values[year])
        if year in self.low and rough(self.low[year]) != rough(self.high[year]):
            return f"{rough(self.values[year])} ({rough(self.low[year])}–{rough(self.high[year])})"
        return rough(self.values[year])


@dataclass(frozen=True)
class Chart:
    """One figure. Its coordinates are those of an SVG of its `width` and `height`."""

    title: str
    unit: str
    series: Sequence[Series]
    levels: Sequence[tuple[str, float, str]] = ()
    """The label, the value and the style of each level that is marked, such as a goal."""
    present: int | None = None
    unlisted: int = 0
    """So many of the first series are left out of the legend, since a larger figure explains them."""
    width: int = 420
    height: int = 220

    @cached_property
    def years(self) -> range:
        dates = [year for each in self.series for year in each.values] or [0]
        return range(min(dates), max(dates) + 1)

    @cached_property
    def ticks(self) -> list[float]:
        """Round values that span all that is drawn, and 0."""
        from matplotlib.ticker import MaxNLocator

        values = [0, *(value for _, value, _ in self.levels)]
        for each in self.series:
            # A range that fans out far is cut off, so that it does not flatten the medians.
            top = 2.5 * max(each.values.values(), default=0)
            values += [*each.values.values(), *each.low.values(), *(min(high, top) for high in each.high.values())]
        return list(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(min(values), max(values) or 1))

    @property
    def labelled_years(self) -> list[int]:
        step = next(step for step in (1, 2, 5, 10, 20, 50, 100, 1000) if step * self.slot > 44)
        return [year for year in self.years if year % step == 0]

    @property
    def frame(self) -> dict[str, float]:
        """The edges of the area in which it draws."""
        right = self.width - _MARGINS["right"]
        return {**_MARGINS, "right": right, "bottom": self.height - _MARGINS["bottom"]}

    @property
    def slot(self) -> float:
        """The width of one year."""
        return (self.frame["right"] - self.frame["left"]) / len(self.years)

    def x(self, year: int) -> float:
        return round(self.frame["left"] + (year - self.years[0] + 0.5) * self.slot, 1)

    def y(self, value: float) -> float:
        share = min((value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0]), 1)
        return round(self.frame["bottom"] - share * (self.frame["bottom"] - self.frame["top"]), 1)

    def line(self, values: Numbers) -> str:
        """The SVG path through some `values`, which breaks where a year is missing."""
        return " ".join(f"{'L' if year - 1 in values else 'M'}{self.x(year)},{self.y(values[year])}" for year in values)

    def band(self, series: Series) -> str:
        """The corners of the SVG polygon that is a `series`' range."""
        corners = [*series.low.items(), *reversed(list(series.high.items()))]
        return " ".join(f"{self.x(year)},{self.y(value)}" for year, value in corners)

    def tip(self, year: int) -> str:
        """All that it shows of one `year`, in lines."""
        lines = [f"{each.label}: {each.words(year)}" for each in self.series if year in each.values]
        return "\n".join([str(year), *lines])
