"""Warnings as data: each has a stable code, and is put into words for Python or for the command line on output."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Option:
    """Something to type, which is spelled one way in Python and another on the command line."""

    python: str
    terminal: str


@dataclass(frozen=True, init=False)
class Notice:
    """A warning. Code tells notices apart by `code` and `data`, and never by their words.

    Parameters
    ----------
    code : str
        A stable word, such as ``"extinction"``.
    template : str
        The sentence, with a field of `str.format` for each datum. Users' text belongs in the data.
    **data
        Numbers and text; an `Option` for advice; or another `Notice`, which is quoted.
    """

    code: str
    template: str
    data: Mapping[str, Any]

    def __init__(self, code: str, template: str, /, **data: Any) -> None:
        # A frozen dataclass refuses plain assignment.
        vars(self).update(code=code, template=template, data=data)

    @property
    def message(self) -> str:
        """The wording for Python, which is also that of JSON."""
        return self.words()

    def words(self, *, terminal: bool = False) -> str:
        """The sentence, with advice as flags if it is for the `terminal`."""
        data = dict(self.data)
        for name, datum in data.items():
            if isinstance(datum, Notice):
                data[name] = datum.words(terminal=terminal)
            elif isinstance(datum, Option):
                data[name] = datum.terminal if terminal else datum.python
        return self.template.format_map(data)
