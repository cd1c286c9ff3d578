"""Numbers, units and letters, as people read them."""

import math
import unicodedata
from collections.abc import Iterable
from html.entities import codepoint2name, name2codepoint

_SIGNS = {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "×": "x", "·": "*", "’": "'", "∂": "d"}


def numbers(values: Iterable[float | None]) -> list[str]:
    """Round numbers that are read together to the same decimal place. None and NaN are blank."""
    given = [math.nan if value is None else float(value) for value in values]
    largest = max((abs(value) for value in given if math.isfinite(value)), default=0.0)
    # A number this far below its neighbours is rounding error.
    given = [0.0 if abs(value) < 1e-12 * largest else value for value in given]
    plain = list(filter(_is_plain, given))
    places = 0
    if plain:
        places = _places(largest, 5 if largest >= 1 else 4)
    # Decimal places that would be 0 in every number are dropped.
    while places and all(round(value, places - 1) == round(value, places) for value in plain):
        places -= 1
    return [_written(value, places) for value in given]


def number(value: float | None) -> str:
    """Round one number."""
    return numbers([value])[0]


def exact(value: float) -> str:
    """An input, as it would be typed."""
    return f"{value:.15g}"


def exact_by_year(values: float | list[float]) -> str:
    """An input that is one number, or a list by year whose last holds for ever."""
    if not isinstance(values, list):
        return exact(values)
    changes = [year for year, value in enumerate(values) if not year or value != values[year - 1]]
    return ", ".join(f"{exact(values[year])} from year {year}" for year in changes)


def described(note: str, unit: str) -> str:
    """A meaning with its unit in brackets."""
    return f"{note} [{unit}]".strip() if unit else note


def one_line(text: str) -> str:
    """A user's text with single spaces, and with no line breaks or other characters that do not print."""
    return "".join(filter(str.isprintable, " ".join(text.split())))


def _is_plain(value: float) -> bool:
    """Whether a number is written without a power of ten."""
    return 1e-4 <= abs(value) < 1e15


def _places(value: float, digits: int) -> int:
    """The decimal places that show so many significant `digits` of a value."""
    return max(0, digits - 1 - math.floor(math.log10(abs(value))))


def _written(value: float, places: int) -> str:
    """A number to so many decimal `places`, or to more if it needs them to show three digits."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "no end"
    if value == 0:
        return "0"
    if not _is_plain(value):
        mantissa, exponent = f"{value:.3e}".split("e")
        return f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    own = _places(value, 3)
    if own > places and round(value, own) != round(value, places):
        return f"{value:,.{own}f}".rstrip("0")
    return f"{value:,.{places}f}"


def greek_letter(name: str) -> str:
    """The Greek letter of that name, or nothing."""
    letter = chr(name2codepoint.get(name, 32))
    return letter if _is_greek(letter) else ""


def lettered(name: str) -> str:
    """A name with its Greek letter, such as λ_f for lambda_f."""
    stem, bar, index = name.partition("_")
    return f"{greek_letter(stem) or stem}{bar}{index}"


def with_letter(name: str) -> str:
    """Put the Greek letter, if there is one, before a name such as `alpha` or `alpha_f`."""
    if lettered(name) == name:
        return name
    return f"{lettered(name)} ({name})"


def spelled(text: str, encoding: str) -> str:
    """Replace each character that `encoding` lacks by the nearest thing in ASCII."""
    if can_write(text, encoding):
        return text
    return "".join(char if can_write(char, encoding) else _in_ascii(char) for char in text)


def can_write(text: str, encoding: str) -> bool:
    """Whether an `encoding` has every character of a `text`."""
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _is_greek(char: str) -> bool:
    return unicodedata.name(char, "").startswith("GREEK")


def _in_ascii(char: str) -> str:
    if _is_greek(char):
        return codepoint2name.get(ord(char), "?")
    return _SIGNS.get(char) or unicodedata.normalize("NFKD", char).encode("ascii", "ignore").decode() or "?"
