"""Numbers, lists and paragraphs as they stand in messages."""

import re
import textwrap
from collections.abc import Sequence

from harvestopt.language import say

_MOST_LISTED = 8
_SPACE_BY_A_SIGN = re.compile(r" (?=[<>=]?= |@ )|(?<=[=@]) ")


def paragraph(text: str, bullet: str = "") -> str:
    """Wrap text to 80 columns after a `bullet`, but never next to the sign of a relation such as ``X >= 5 @ 3:``."""
    wrapper = textwrap.TextWrapper(80, bullet, " " * len(bullet), break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(_SPACE_BY_A_SIGN.sub("\0", text)).replace("\0", " ")


def amount(value: float) -> str:
    """A number with six significant digits, or whole from 100,000 on."""
    if 1e5 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.6g}"  # Adding 0 turns -0 into 0.


def significant(value: float, digits: int) -> float:
    """A `value` rounded to so many significant `digits`."""
    return float(f"{value:.{digits}g}")


def listed(items: Sequence[str], word: str = "and", most: int = _MOST_LISTED) -> str:
    """Join items as "a, b and c", or with the `word` "or". A list of more than `most` ends with the number left out."""
    if len(items) > most:
        shown = most - 1
        items = [*items[:shown], say("{count:,} more", count=len(items) - shown)]
    *first, last = items
    if not first:
        return last
    if word == "or":
        return say("{first} or {last}", first=tuple(first), last=last)
    return say("{first} and {last}", first=tuple(first), last=last)


def spans(years: Sequence[int]) -> list[str]:
    """Rising years as runs, such as "2027" and "2030 to 2034"."""
    known = set(years)
    runs = []
    for year in years:
        if year - 1 not in known:
            runs.append(str(year))
        elif year + 1 not in known:
            runs[-1] = say("{first} to {last}", first=runs[-1], last=year)
    return runs


def percent(share: float) -> str:
    """A probability as a percentage. One near 0 or 1 gets a decimal, so that it is not rounded to certainty."""
    places = 0 if 0.0995 <= share <= 0.99 else 1
    return say("{number:g} %", number=round(100 * float(share), places))
