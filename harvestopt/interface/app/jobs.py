"""What the worker process computes. Each job takes text and numbers, and gives what one screen shows."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import harvestopt
from harvestopt.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.management.advice.result import Advice

DRAWS = 2000
"""The default of the command `advise`, which therefore gives the same quota even without the saved fit."""
Quota = dict[str, float]


@dataclass(frozen=True)
class Inputs:
    """All that a fit depends on."""

    model: str
    mapping: str
    """The mapping as JSON, without the keys that only the advice reads."""
    digests: str
    folder: Path


@dataclass(frozen=True)
class Fitted:
    """The `inputs` of a fit, the `file` in which it is saved, and the `version` of that file."""

    inputs: Inputs
    file: Path
    version: int


@dataclass(frozen=True)
class Herd:
    """What a fit has found, as `Fit` gives it."""

    history: "pd.DataFrame"
    residuals: "pd.DataFrame"
    verdicts: list[dict[str, Any]]
    notices: list[dict[str, str]]

    @property
    def names(self) -> list[str]:
        """The names that describe the herd, with the headline first. One that repeats another is left out."""
        medians = self.history.xs("median", axis=1, level=1)
        return list(medians.columns[~medians.T.duplicated()])

    @property
    def watched(self) -> list[str]:
        """Those of the `names` that are known before the hunt, as a risk needs."""
        return [name for name in self.names if self.history[name, "median"].notna().iloc[-1]]


@dataclass(frozen=True)
class Outlook:
    """One quota, as `Advice` describes it."""

    quota: Quota
    forecast: "pd.DataFrame"
    chances: dict[str, float]
    shortfall: float
    """The largest chance among the categories that there is too little to take."""
    sentences: list[str]
    notices: list[dict[str, str]]


@dataclass(frozen=True)
class Quotas:
    """The advice, and the quotas beside it."""

    year: int
    reason: str
    outlooks: dict[str, Outlook]
    """By name: "recommended", any "tried", the letter of each that is kept, and "last year"."""

    @property
    def subject(self) -> Outlook:
        """The quota that the page describes."""
        return self.outlooks.get("tried") or self.outlooks["recommended"]


@cache
def model_of(name: str) -> Any:
    """The model with this bundled `name` or path."""
    return harvestopt.load(name)


def fit(inputs: Inputs, file: Path, progress: Callable[[str, int, int], object]) -> None:
    """Fit some `inputs`, tell of the `progress`, and save the draws in a `file`."""
    found = model_of(inputs.model).fit(json.loads(inputs.mapping), draws=DRAWS, progress=progress)
    found.save(file, overwrite=True)


def herd(fitted: Fitted) -> Herd | None:
    """What a saved fit has found. None if there is none, or if it is of other inputs."""
    try:
        found = model_of(fitted.inputs.model).load_fit(json.loads(fitted.inputs.mapping), fitted.file)
    except InputError:
        return None
    return Herd(found.history, found.residuals, found.verdicts, found.notices)


@lru_cache(maxsize=4)
def _advice(fitted: Fitted, keys: str, language: str) -> "Advice":
    """The advice from a fit, under the mapping's further `keys` as JSON. Its words are in some `language`."""
    mapping = json.loads(fitted.inputs.mapping) | json.loads(keys)
    return model_of(fitted.inputs.model).advise(mapping, fit=fitted.file, language=language)


@lru_cache(maxsize=64)
def _outlook(advice: "Advice", changes: tuple[tuple[str, float], ...]) -> Outlook:
    other = advice.with_quota(dict(changes))
    shortfall = max(other.shortfalls.values())
    return Outlook(other.quota, other.forecast, other.chances, shortfall, other.sentences, other.notices)


def _own(advice: "Advice", own: str) -> tuple[Quota, dict[str, Quota]]:
    """The tried and the kept quotas from their JSON, `own`, as far as they suit some `advice` and its year."""
    tried, kept, year = json.loads(own)
    if year != advice.year:
        return {}, {}
    if tried.keys() != advice.quota.keys() or tried == advice.quota:
        tried = {}
    return tried, {name: quota for name, quota in kept.items() if quota.keys() == advice.quota.keys()}


def quotas(fitted: Fitted, keys: str, language: str, own: str) -> Quotas:
    """The advice under some `keys`, beside the user's `own` quotas and last year's kill."""
    advice = _advice(fitted, keys, language)
    tried, kept = _own(advice, own)
    changes = {"recommended": {}, **({"tried": tried} if tried else {}), **kept, "last year": advice.last_kill}
    outlooks = {name: _outlook(advice, tuple(each.items())) for name, each in changes.items()}
    return Quotas(advice.year, advice.reason, outlooks)


def gains(fitted: Fitted, keys: str, language: str, own: str) -> dict[str, float]:
    """The expected gain over the advice of each of the `quotas`, by name. It is NaN where it is not known."""
    advice = _advice(fitted, keys, language)
    return {str(name): gain for name, gain in advice.with_quota(*_own(advice, own)).alternatives["gain"].items()}


def document(fitted: Fitted, keys: str, language: str, own: str, form: str) -> str | bytes:
    """The report or the workbook, as that `form` says, on the quota that the page describes."""
    advice = _advice(fitted, keys, language)
    return advice.with_quota(*_own(advice, own)).render(form, terminal=True)
