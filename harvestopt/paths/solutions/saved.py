"""Read a saved result back, and refuse one that is damaged."""

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from harvestopt.errors import InputError, unknown
from harvestopt.io.output.entry import Entry
from harvestopt.notices import Notice
from harvestopt.paths.optimization.record import Alternative, Certificate, SearchSummary, Series, SolutionRecord
from harvestopt.paths.solutions.result import FORMAT, FORMAT_VERSION, AnySolution

T = TypeVar("T")
_REMEDY = "Save the result again with Solution.save, or as JSON from the command line."


def read_solution(path: Path, regime: str | None, classes: Mapping[str, type[AnySolution]]) -> AnySolution:
    """The solution in a file, as the one of the `classes` that is for its kind."""
    try:
        # From bytes, json also reads the UTF-16 that some shells write when redirecting.
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON, or is cut short ({error}). {_REMEDY}") from error
    document = _chosen(data if isinstance(data, list) else [data], regime, path)
    try:
        version = _field(document, "format_version", _of(int))
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this harvestopt reads only up to "
                f"{FORMAT_VERSION}. Upgrade harvestopt."
            )
        _require(version >= 1, "format_version")
        kind = _field(document, "kind", _of(str))
        _require(kind in classes, "kind")
        result = _result(document, kind)
        return classes[kind](result, _field(document, "package_version", _of(str)))
    except _Damage as error:
        raise InputError(f"{path} is damaged: {error} is missing or wrong. {_REMEDY}") from error


def _chosen(documents: list[Any], regime: str | None, path: Path) -> dict[str, Any]:
    if not documents or not all(isinstance(d, dict) and d.get("format") == FORMAT for d in documents):
        raise InputError(f"{path} is not a result saved by harvestopt. {_REMEDY}")
    by_regime = {str(document.get("regime")): document for document in documents}
    if regime is None:
        if len(documents) > 1:
            raise InputError(f"{path} holds several results ({', '.join(by_regime)}). Pick one with regime=.")
        return documents[0]
    if regime not in by_regime:
        raise InputError(f"{path}: {unknown('regime', regime, by_regime)}")
    return by_regime[regime]


class _Damage(Exception):
    """Its message is the dotted path of the field."""


def _require(holds: bool, place: str = "") -> None:
    if not holds:
        raise _Damage(place)


def _field(data: Any, key: str, read: Callable[[Any], T]) -> T:
    """Read one key. Damage below it is reported with its dotted path."""
    _require(isinstance(data, dict) and key in data, key)
    try:
        return read(data[key])
    except (_Damage, OverflowError) as error:
        raise _Damage(f"{key}.{error}" if isinstance(error, _Damage) and str(error) else key) from error


def _of(kind: type[T]) -> Callable[[Any], T]:
    def read(value: Any) -> T:
        _require(type(value) is kind)
        return value

    return read


def _named(read: Callable[[Any], T]) -> Callable[[Any], dict[str, T]]:
    return lambda data: {name: _field(data, name, read) for name in _of(dict)(data)}


def _listed(read: Callable[[Any], T]) -> Callable[[Any], tuple[T, ...]]:
    """A reader of lists."""
    return lambda data: tuple(read(item) for item in _of(list)(data))


def _finite(value: Any) -> float:
    """Read a number."""
    _require(type(value) in (int, float) and math.isfinite(value))
    return float(value)


def _or(null: T) -> Callable[[Any], float | T]:
    """A reader of numbers, for which JSON's null stands for this."""
    return lambda value: null if value is None else _finite(value)


def _range(value: Any) -> tuple[float, float]:
    _require(type(value) is list and len(value) == 2)
    return _or(-math.inf)(value[0]), _or(math.inf)(value[1])


def _entry(data: Any) -> Entry:
    texts: dict[str, Any] = {key: _field(data, key, _of(str)) for key in ("role", "unit", "label", "doc", "of")}
    _require(texts["role"] in ("stock", "control", "quantity", "price"), "role")
    return Entry(**texts)


def _certificate(data: Any) -> Certificate:
    bound, gap = (_field(data, key, _or(math.inf)) for key in ("bound", "gap"))
    box = _field(data, "box", _named(_range))
    return Certificate(_field(data, "proved", _of(bool)), bound, gap, box, _field(data, "seconds", _finite))


def _search(document: dict[str, Any]) -> SearchSummary:
    """Release 1 saved only the number of starts."""
    starts = _field(document, "starts", _of(int))
    if "search" not in document:
        return SearchSummary(method="multistart" if starts else "none", starts=starts)

    def optional(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda value: None if value is None else read(value)

    readers: dict[str, Callable[[Any], Any]] = {
        **dict.fromkeys(("starts", "cut_short", "policies"), _of(int)),
        **dict.fromkeys(("best_simulated", "grid_value", "grid_excess"), optional(_finite)),
        "method": _of(str),
        "optima": optional(_of(int)),
        "grid": _listed(_of(int)),
        "sufficient": optional(_of(bool)),
    }
    return _field(document, "search", lambda data: SearchSummary(**{k: _field(data, k, r) for k, r in readers.items()}))


def _notices(document: dict[str, Any]) -> tuple[Notice, ...]:
    """Release 1 saved the warnings alone."""

    def coded(data: Any) -> tuple[str, str]:
        return _field(data, "message", _of(str)), _field(data, "code", _of(str))

    codes = dict(_field(document, "notices", _listed(coded))) if "notices" in document else {}
    texts = _field(document, "warnings", _listed(_of(str)))
    return tuple(Notice(codes.get(text, "saved"), "{text}", text=text) for text in texts)


def _result(document: dict[str, Any], kind: Any) -> SolutionRecord:
    def series(data: Any, key: str, read: Callable[[Any], Any]) -> Series:
        by_year = _listed(read)
        arrays = _field(data, key, _named(lambda v: np.array(by_year([v] if kind == "steady" else v))))
        for name, array in arrays.items():
            _require(len(array) > 0 and name in entries, f"{key}.{name}")
        return arrays

    def other(data: Any) -> Alternative:
        objective, worth = _field(data, "objective", _finite), _field(data, "present_value", _or(None))
        return Alternative(objective, series(data, "values", _or(math.nan)), worth)

    entries = _field(document, "entries", _named(_entry))
    values = series(document, "values", _or(math.nan))
    prices = series(document, "shadow_prices", _or(math.nan))
    ranges = series(document, "shadow_price_ranges", _range)
    _require(bool(values), "values")
    years = len(next(iter(values.values())))
    for key, arrays in (("values", values), ("shadow_prices", prices), ("shadow_price_ranges", ranges)):
        for name, array in arrays.items():
            _require(len(array) == years, f"the length of {key}.{name}")
    for name, ends in ranges.items():
        _require(name in prices, f"shadow_prices.{name}")
        # null stands both for an open end and for a year without the price.
        ends[np.isnan(prices[name])] = math.nan
    result = SolutionRecord(
        kind=kind,
        model=_field(document, "model", _of(str)),
        regime=_field(document, "regime", _of(str)),
        objective=_field(document, "objective", _finite),
        present_value=_field(document, "present_value", _or(None)),
        unit=_field(document, "unit", _of(str)),
        values=values,
        prices=prices,
        ranges=ranges,
        entries=entries,
        gains=_field(document, "gains", _named(_finite)) if "gains" in document else {},
        others=_field(document, "other_optima", _listed(other)),
        search=_search(document),
        notices=_notices(document),
        inputs=_field(document, "inputs", _of(dict)),
        final_stocks=_field(document, "final_stocks", _named(_finite)),
        final_prices=_field(document, "final_prices", _named(_or(math.nan))),
        final_ranges=_field(document, "final_price_ranges", _named(_range)),
        certificate=None if document.get("certificate") is None else _field(document, "certificate", _certificate),
        cuts=_field(document, "cuts", _listed(_listed(_finite))) if kind == "cuts" else (),
        rotation=_field(document, "rotation", _finite) if kind == "cuts" and "rotation" in document else None,
    )
    for name in (*result.final_stocks, *result.final_prices):
        _require(name in entries, f"entries.{name}")
    return result
