"""The errors that users meet. Each message names the place, the cause and the remedy."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from harvestopt.language import translated
from harvestopt.notices import Notice

_FEW_NAMES = 8
"""Up to so many known names are listed even when one of them is a near match."""
_MOST_NAMES = 20


class HarvestoptError(Exception):
    """The base of every error that harvestopt raises on purpose.

    With `data`, the message is the template of a `Notice`. An `Option` in it is an argument in ``str(error)``, and a
    flag on the command line. To quote another error, pass its `notice`.
    """

    def __init__(self, message: str = "", /, **data: Any) -> None:
        if not data:
            # Plain text is no template, and may hold braces.
            data = {"message": translated(message)}
            message = "{message}"
        self.notice = Notice("error", message, **data)
        super().__init__(self.notice.message)


class InputError(HarvestoptError, ValueError):
    """A call, a model file or a table is wrong."""

    question = ""
    """Where a setting of a table would mend the fault: the place and the cause, with no remedy."""
    answers: Sequence[Mapping[str, str]] = ()
    """The settings that would mend it. Each entry is one way to do so."""

    def reworded(self, message: str, /, **data: Any) -> "InputError":
        """The same fault under another `message`, which is a template if there are `data`."""
        error = InputError(message, **data)
        error.question = self.question
        error.answers = self.answers
        return error


class SolveError(HarvestoptError, RuntimeError):
    """No optimum was found."""


class InfeasibleError(SolveError):
    """No plan obeys the state equations, the bounds and the rules together."""


class UnboundedError(SolveError):
    """The gain can be made as large as one likes."""


class CutShortError(SolveError):
    """The limits that the user has set on IPOPT ended the search too soon."""


class NoRecommendationError(SolveError):
    """A report was written, and says that its regime has no optimum."""

    checks: Any
    """What `report` would have given: the checks and the warnings that the file shows."""


class HarvestWarning(UserWarning):
    """An answer comes with something that its reader must know."""


class TableWarning(HarvestWarning):
    """A table was read in a way that may not have been meant. It belongs to no result."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that there is no `kind` called `name`, and offer the nearest match."""
    names = list(known)
    folded = {other.lower(): other for other in names}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    text = f"There is no {kind} {name!r}."
    if near:
        text += f" Did you mean {folded[near[0]]!r}?"
    if names and (not near or len(names) <= _FEW_NAMES):
        shown = names[:_MOST_NAMES]
        if len(names) > _MOST_NAMES:
            shown.append("...")
        text += f" Choose from: {', '.join(shown)}."
    return text
