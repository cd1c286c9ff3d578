"""The entries of a mapping's TOML file, each checked for its type."""

import math
import re
import reprlib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from harvestopt.errors import InputError, unknown
from harvestopt.io.decoding import decode

ERRORS = 'Write error = "15%" (relative), error = 3 (in its own unit) or error = "exact".'
MAX_BYTES = 1_000_000


def read_error(value: Any) -> tuple[Literal["relative", "absolute", "exact"], float]:
    if value is None:
        raise InputError(f"The error is missing. It moves the answer, so it has no default. {ERRORS}")
    if value == "exact":
        return "exact", 0.0
    if type(value) in (int, float) and 0 < value < math.inf:
        return "absolute", float(value)
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(\d{1,3}(\.\d+)?)\s*%\s*", value)) and float(match[1]):
        return "relative", float(match[1]) / 100
    raise InputError(f"{value!r} is no error above 0. {ERRORS}")


def error_text(kind: str, error: float) -> str:
    """An error as a mapping writes it."""
    return {"relative": f"{100 * error:g}%", "absolute": f"{error:g}", "exact": "exact"}[kind]


def read_toml(file: Path) -> dict[str, Any]:
    """The content of a mapping's file."""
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


def section(value: Any, what: str, keys: tuple[str, ...] | None = None) -> Mapping[str, Any]:
    """Names with their values. If `keys` are given, no other name is allowed."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be written as {{ name = value, ... }}, not {reprlib.repr(value)}.")
    for key in value:
        if keys and key not in keys:
            raise InputError(unknown("key", key, keys))
    return value


def words_under(entries: Mapping[str, Any], key: str, meaning: str) -> str:
    """The text under a required key. `meaning` tells the user what belongs there."""
    value = entries.get(key)
    if not isinstance(value, str) or not value.strip():
        raise InputError(f'The key {key} is missing or is not text. Write {key} = "..." with {meaning}.')
    return value


def names_under(entries: Mapping[str, Any], key: str) -> tuple[str, ...]:
    """The distinct names under an optional key."""
    value = entries.get(key, [])
    if not isinstance(value, list | tuple) or not all(isinstance(name, str) for name in value):
        raise InputError(f'{key} must be a list of names, as in {key} = ["a", "b"].')
    return tuple(dict.fromkeys(value))
