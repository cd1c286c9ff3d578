"""Read a mapping's TOML file, and check the type of each entry where it is used."""

import math
import re
import reprlib
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from harvestopt.errors import InputError, unknown
from harvestopt.io.decoding import decode

ERRORS = 'Write error = "15%" (relative), error = 3 (in its own unit) or error = "exact".'
MAX_BYTES = 1_000_000
ErrorKind = Literal["relative", "absolute", "exact"]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error that a mapping states for a column of records, for a prior or for a state equation."""

    kind: ErrorKind
    error: float
    """One standard deviation. A relative error is the standard deviation of the logarithm."""

    @property
    def stated(self) -> str:
        """The error as a mapping writes it: "15%", "3" or "exact"."""
        return {"relative": f"{100 * self.error:g}%", "absolute": f"{self.error:g}", "exact": "exact"}[self.kind]

    @property
    def words(self) -> str:
        """The error as a phrase: "error 15%" or "exact"."""
        return "exact" if self.kind == "exact" else f"error {self.stated}"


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
