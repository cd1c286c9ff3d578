"""Phrases for the messages that explain a failure."""

import re
import textwrap
from collections.abc import Sequence

_MOST_LISTED = 8
_SPACED = re.compile(r" (?=[<>=]?= |@ )|(?<=[=@]) ")


def paragraph(text: str, bullet: str = "") -> str:
    """Wrapped to 80 columns, but never next to the sign of a relation."""
    wrapper = textwrap.TextWrapper(80, bullet, " " * len(bullet), break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(_SPACED.sub("\0", text)).replace("\0", " ")


def amount(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value + 0.0:,.6g}"


def listed(items: Sequence[str]) -> str:
    if len(items) > _MOST_LISTED:
        items = [*items[: _MOST_LISTED - 1], f"{len(items) - _MOST_LISTED + 1:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def spans(years: Sequence[int]) -> list[str]:
    """Rising years as runs, such as "2027" and "2030 to 2034"."""
    known = set(years)
    runs = zip((y for y in years if y - 1 not in known), (y for y in years if y + 1 not in known), strict=True)
    return [str(first) if first == last else f"{first} to {last}" for first, last in runs]


def percent(share: float) -> str:
    """A chance. One that is near 0 or 1 is not rounded to it."""
    return f"{100 * share:.{0 if 0.0995 <= share <= 0.99 or share in (0, 1) else 1}f} %".replace(".0 ", " ")
