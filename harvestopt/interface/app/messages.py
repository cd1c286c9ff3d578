"""Errors and warnings in the page's words: with no folders and no keys of a mapping, and with the page's remedies."""

import os
import re
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from harvestopt.errors import HarvestoptError
from harvestopt.language import say

_KEYS = re.compile(r"^((table \d+|\[\w+\]|tried|--try): |first_year, )+")
_SENTENCE = re.compile(r"(?<=\.) (?=[^\W\d_a-z])")


@dataclass(frozen=True)
class Problem:
    """Why something cannot be done."""

    text: str
    answers: Sequence[tuple[str, Mapping[str, str]]] = ()
    """Where a setting of a table would mend it: the label and the settings of each way to do so."""


def problem_of(error: Exception, folder: Path) -> Problem:
    """The page's form of an `error` that may name files in a `folder` of records."""
    if not isinstance(error, HarvestoptError):
        traceback.print_exception(error)
        return Problem(say("harvestopt failed unexpectedly ({cause}).", cause=f"{type(error).__name__}: {error}"))
    notice = error.notice
    while hasattr(notice.data.get("cause"), "code"):
        notice = notice.data["cause"]
    answers = [(_label(**settings), settings) for settings in getattr(error, "answers", ())]
    text = getattr(error, "question", "") or error.notice.words(terminal=True)
    return Problem(plain(with_remedy(notice.code, text), folder), answers)


def plain(text: str, folder: Path) -> str:
    """A `text` without the `folder` of records, and without the keys of the mapping that lead to its cause."""
    return re.sub(r"^column ([^:]+): ", r"\1: ", _KEYS.sub("", text.replace(f"{folder}{os.sep}", "")))


def _label(**settings: str) -> str:
    """What the user decides by choosing some `settings` of a table."""
    ((key, value),) = settings.items()
    labels = {
        "sheet": say("Read the sheet {name}", name=value),
        "skip": say("Leave out row {row}", row=value.rpartition(",")[2]),
        "rows": say("Keep the row"),
        "header": say("The names of the columns are in row {row}", row=value),
        "encoding": say("Read it as {encoding}", encoding=value),
    }
    return labels.get(key) or setting_labels()[value]


def setting_labels() -> dict[str, str]:
    """The meaning of each value of the settings for numbers and dates."""
    return {
        ".": say("Decimal point, as in 0.5"),
        ",": say("Decimal comma, as in 0,5"),
        "dmy": say("Day first"),
        "mdy": say("Month first"),
        "ymd": say("Year first"),
    }


def with_remedy(code: str, message: str) -> str:
    """The `message` of a notice. If its `code` has a remedy on the page, that replaces the one for a mapping."""
    prior = say("Change what is assumed under The herd, or add a count of the population.")
    remedies = {
        "unfinished_season": (1, say("If the reports are not all in, leave that year out.")),
        "assumed_hunt": (1, say("If it is still to come, say so under Records.")),
        "split_season": (2, say("Say when the season starts, under How the file is read.")),
        "uncounted_rows": (1, say("If they were shot, say what each kind is.")),
        "year_without_rows": (1, say("If records are lacking, leave those years out.")),
        "unusual_quota": (1, say("Check those, or allow a smaller change from last year.")),
        "conflicting_limits": (1, say("Accept a larger risk, or change a limit.")),
        "few_effective_draws": (1, ""),
        "bounded_posterior": (1, prior),
        "improper_posterior": (1, prior),
        "implausible_first_year": (1, prior),
        "not_converged": (1, prior),
    }
    if code not in remedies:
        return message
    count, remedy = remedies[code]
    return " ".join([*_SENTENCE.split(message)[:-count], remedy]).strip()
