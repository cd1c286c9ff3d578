"""Read a mapping's TOML file, and check the type of each entry where it is used."""

import math
import re
import reprlib
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from harvestopt.errors import InputError, unknown
from harvestopt.io.decoding import decode
from harvestopt.language import say

ERRORS = 'Write error = "15%" (relative), error = 3 (in its own unit) or error = "exact".'
WEAK = 0.8
"""The error of the weak prior of an estimated error. Its central 95 % reach a factor of five to each side."""
MAX_BYTES = 1_000_000
ErrorKind = Literal["relative", "absolute", "exact"]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error that a mapping states for a column of records, for a prior or for a state equation."""

    kind: ErrorKind
    error: float
    """One standard deviation. A relative error is the standard deviation of the logarithm."""
    spread: float = field(default=0.0, kw_only=True)
    """If it is above 0, the error is estimated. Its prior is lognormal, with this error round the median `error`."""

    @property
    def written(self) -> str:
        """The error, or the median of its prior, as a mapping writes it: "15%", "3" or "exact"."""
        return {"relative": f"{100 * self.error:.4g}%", "absolute": f"{self.error:g}", "exact": "exact"}[self.kind]

    @property
    def stated(self) -> str:
        """The error in short, for a document."""
        if self.spread:
            return say("estimated, with a prior of {size} ± {spread:g}%", size=self.written, spread=100 * self.spread)
        return self.written

    def gap(self, values: Any, centre: Any) -> Any:
        """How far some `values` lie above a `centre`, on the scale on which the error is normal."""
        if self.kind == "relative":
            return np.log(values / centre)
        return values - centre

    @property
    def words(self) -> str:
        """The error as a phrase: "error 15%" or "exact"."""
        return say("exact") if self.kind == "exact" else say("error {size}", size=self.stated)


def read_uncertainty(value: Any, weak: Uncertainty) -> Uncertainty:
    """An error that may be estimated, from the `value` in a mapping. The word "estimate" gives the `weak` prior."""
    if value == "estimate":
        return weak
    if not isinstance(value, Mapping):
        return Uncertainty(*read_error(value))
    section(value, "An estimated error", ("value", "error", "source"))
    if value.keys() >= {"value", "error"}:
        kind, median = read_error(value["value"])
        spread_kind, spread = read_error(value["error"])
        if kind != "exact" and spread_kind == "relative":
            return Uncertainty(kind, median, spread=spread)
    raise InputError(
        'An estimated error needs a likely value, and a percentage for its doubt: { value = "25%", error = "50%" }.'
    )


def read_error(value: Any) -> tuple[ErrorKind, float]:
    """The fields of an `Uncertainty`, from the `value` that a mapping gives as an error."""
    if value is None:
        raise InputError(f"The error is missing. It moves the answer, so it has no default. {ERRORS}")
    if value == "exact":
        return "exact", 0.0
    if type(value) in (int, float) and 0 < value < math.inf:
        return "absolute", float(value)
    percent = re.fullmatch(r"\s*(\d{1,3}(\.\d+)?)\s*%\s*", str(value))
    if percent and float(percent[1]):
        return "relative", float(percent[1]) / 100
    raise InputError(f"{value!r} is no error above 0. {ERRORS}")


def read_toml(file: Path) -> dict[str, Any]:
    """The keys and values of the mapping in `file`."""
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise InputError("A mapping may take at most 1 MB. Is this the right file?")
        return tomllib.loads(decode(content))
    except OSError as error:
        raise InputError(f"The mapping cannot be opened ({error.strerror}). Check the path.") from error
    except UnicodeError as error:
        raise InputError("This is not UTF-8 text. Give the mapping, a TOML file saved as UTF-8.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"This is not valid TOML: {error}. The mapping is a TOML file that names the tables. Put quotes "
            "round text, and round any column name that has spaces or letters beyond a to z."
        ) from error


def section(value: Any, what: str, keys: Collection[str] = ()) -> Mapping[str, Any]:
    """Check that `value`, which messages call `what`, is a TOML table. If `keys` are given, it may have no others."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be written as {{ name = value, ... }}, not {reprlib.repr(value)}.")
    for key in value:
        if keys and key not in keys:
            raise InputError(unknown("key", key, keys))
    return value


def section_under(entries: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """The TOML table under an optional `key` of `entries`."""
    return section(entries.get(key, {}), key)


def words_under(entries: Mapping[str, Any], key: str, meaning: str) -> str:
    """The text under a required `key` of `entries`. `meaning` tells the user what belongs there."""
    value = entries.get(key)
    if not isinstance(value, str) or not value.strip():
        raise InputError(f'The key {key} is missing or is not text. Write {key} = "..." with {meaning}.')
    return value


def names_under(entries: Mapping[str, Any], key: str) -> list[str]:
    """The distinct names that are listed under an optional `key` of `entries`."""
    value = entries.get(key, [])
    if not isinstance(value, list | tuple) or not all(isinstance(name, str) for name in value):
        raise InputError(f'{key} must be a list of names, as in {key} = ["a", "b"].')
    return list(dict.fromkeys(value))
