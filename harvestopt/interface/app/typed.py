"""Numbers as people type them into the page."""

import math
import re
from contextlib import suppress

from harvestopt.errors import InputError
from harvestopt.language import language, local, say


def number(text: str) -> float:
    """A number as it is typed, with either decimal mark. In English, 1,200 is twelve hundred."""
    digits = re.sub(r"\s", "", text).replace("−", "-")
    if language.get() == "en" and re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", digits):
        digits = digits.replace(",", "")
    with suppress(ValueError):
        if math.isfinite(value := float(digits.replace(",", "."))):
            return int(value) if value.is_integer() and abs(value) < 1e15 else value
    raise InputError(say("{text!r} is not a number.", text=text[:30]))


def refuse_ambiguous(text: str) -> None:
    """Refuse a `text` such as 1,300, whose mark may separate thousands and is not the page's decimal mark."""
    parts = re.fullmatch(r"([1-9]\d{0,2})([.,])(\d{3})", text.strip())
    if parts and parts[2] != local("0.5")[1]:
        words = "{text} can be read in two ways. Type {whole} or {decimal}."
        raise InputError(say(words, text=parts[0], whole=parts[1] + parts[3], decimal=local(f"{parts[1]}.{parts[3]}")))


def positive(text: str) -> float:
    """A `text` as a number that must be above 0. A percent sign after it is ignored."""
    if (value := number(text.strip().removesuffix("%"))) <= 0:
        raise InputError(say("Give a number above 0, or leave the field empty."))
    return value


def percentage(text: str) -> str:
    """A `text` from a field for percentages, as a mapping writes it."""
    return f"{number(text.strip().removesuffix('%')):g}%"


def number_or_percentage(text: str) -> float | str:
    """A `text` as a number, or as a percentage if it has that sign."""
    return percentage(text) if text.strip().endswith("%") else number(text)
