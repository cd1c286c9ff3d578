"""Dates as people write them, and the seasons in which they fall."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from functools import lru_cache

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_NAMES = (
    "january januari januar janvier",
    "february februari februar février",
    "march mars marts märz",
    "april avril",
    "may maj mai",
    "june juni juin",
    "july juli juillet",
    "august augusti août",
    "september septembre",
    "october oktober octobre",
    "november novembre",
    "december desember dezember décembre",
)
_TIME = re.compile(r"(t|,? +)\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt|[-+]\d\d(:?\d\d)?)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_DATE = re.compile(r"(\d+|[^\W\d]+)[-/., ]+(\d+|[^\W\d]+)[-/., ]+(\d+)\.?")


@lru_cache(maxsize=10_000)
def date_readings(text: str) -> dict[str, date]:
    """The date under each order of day, month and year that fits. The time of day is ignored."""
    if not 6 <= len(text) <= 60:
        return {}
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", " ".join(text.lower().split())))
    if not _DATE.fullmatch(text):
        text = _TIME.sub("", text)
    match = _DATE.fullmatch(text) or re.fullmatch(r"(19\d\d|20\d\d)(\d\d)(\d\d)", text)
    if not match:
        return {}
    found = {}
    for order in ORDERS:
        parts = dict(zip(order, match.groups(), strict=True))
        # With a month's name, a short year comes last.
        if len(parts["y"]) == 4 or (len(parts["y"]) == 2 and (order != "ymd" or parts["m"].isdigit())):
            with suppress(ValueError, OverflowError):
                found[order] = date(_year(parts["y"]), _month(parts["m"]), int(parts["d"]))
    return found


def _year(digits: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    if len(digits) == 4:
        return int(digits)
    return 1969 + (int(digits) - 69) % 100


def _month(text: str) -> int:
    """The number of a month that is given in digits or by the start of its name; 0 if it is no one month."""
    if text.isdigit():
        return int(text)
    months = [count for count, names in enumerate(_NAMES, 1) if len(text) > 2 and f" {text}" in f" {names}"]
    return months[0] if len(months) == 1 else 0


def is_in_figures(text: str) -> bool:
    """Whether a date's order is a matter of custom: it has no month's name, and no full year in front."""
    return bool(re.match(r"\d\d?[-/. ]+\d", text))


def orders_shown(cells: Iterable[str], dotted: bool) -> set[str]:
    """The orders that fit all of a column's `dotted` dates, or all its others. Points mean day first if that fits."""
    orders = set(ORDERS)
    for text in cells:
        if is_in_figures(text) and is_dotted(text) == dotted and (found := date_readings(text)):
            orders &= found.keys()
    if dotted and "dmy" in orders:
        return {"dmy"}
    return orders


def is_dotted(text: str) -> bool:
    """Whether a date is written with points, as in 28.9.2021."""
    return bool(re.match(r"\d\d?\.", text))


def season_of(day: date, starts: str) -> int:
    """The year in which the day's season began. `starts` is the month and day, as in 04-01."""
    return day.year - (f"{day:%m-%d}" < starts)
