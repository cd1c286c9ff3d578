"""The languages of a board's report, and sentences that can be put into any of them.

The English text is the key to its translations, which are gettext catalogues in data/translations. Text that has no
translation, such as a user's own, stays as it is.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from numbers import Real
from string import Formatter
from typing import Any

from harvestopt.model.places import BUNDLED

LANGUAGES = {"en": "English", "nb": "Norsk", "sv": "Svenska"}
"""The name of each language in that language, by its code."""
language = ContextVar("language", default="en")
"""The code of the language in which text is being written."""


class Phrase(str):
    """Text that remembers its `template` and its `data`, so that it can be said again in another language."""

    template: str
    data: Mapping[str, Any]


@contextmanager
def speaking(code: str) -> Iterator[None]:
    """Write text in the language with this `code`."""
    token = language.set(code)
    try:
        yield
    finally:
        language.reset(token)


@cache
def catalogue(code: str) -> dict[str, str]:
    """The translation of each English text into the language with this `code`."""
    if code == "en":
        return {}
    from babel.messages.pofile import read_po

    with (BUNDLED / "data" / "translations" / f"{code}.po").open("rb") as file:
        return {str(message.id): str(message.string) for message in read_po(file) if message.id}


def translated(text: str) -> str:
    """A `text` with no fields, such as a model's word for a stock, in the present language."""
    return catalogue(language.get()).get(text, text)


def local(number: str) -> str:
    """A `number` that is written in English, with the separators of the present language."""
    if language.get() == "en":
        return number
    from babel.numbers import get_decimal_symbol, get_group_symbol

    signs = {",": get_group_symbol(language.get()), ".": get_decimal_symbol(language.get())}
    return re.sub(r"(?<=\d)[,.](?=\d)", lambda match: signs[match[0]], number)


class _Wording(Formatter):
    """Fills a template's fields in the present language. A tuple is a list with commas."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, Phrase):
            return filled(value.template, value.data)
        if isinstance(value, tuple):
            return ", ".join(self.format_field(each, format_spec) for each in value)
        if isinstance(value, Real):
            return local(format(value, format_spec))
        return format(value, format_spec)


def filled(template: str, data: Mapping[str, Any]) -> str:
    """A `template` of `str.format` with its `data`, in the present language."""
    return _Wording().vformat(translated(template), (), data)


def say(template: str, /, **data: Any) -> str:
    """The `Phrase` of a `template` and its `data`. Users' text belongs in the data."""
    phrase = Phrase(filled(template, data))
    phrase.template = template
    phrase.data = data
    return phrase
