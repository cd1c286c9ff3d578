"""Read a saved result back, and refuse one that is damaged.

msgspec checks the type of each field. What remains to check here is that the fields agree with each other.
"""

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

import msgspec
import numpy as np

from harvestopt.errors import InputError, unknown
from harvestopt.io.decoding import decode
from harvestopt.io.output.entry import Entry
from harvestopt.notices import Notice
from harvestopt.paths.optimization.record import (
    Alternative,
    Certificate,
    MeshError,
    SearchSummary,
    Series,
    SolutionRecord,
    Switch,
)
from harvestopt.paths.solutions.result import FORMAT, FORMAT_VERSION, AnySolution

_REMEDY = "Save the result again with Solution.save, or as JSON from the command line."
_Finite = Annotated[float, msgspec.Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
_Number = _Finite | None
"""JSON has null in place of NaN and of an infinity."""
_Range = tuple[_Number, _Number]


def read_solution(path: Path, regime: str | None, classes: Mapping[str, type[AnySolution]]) -> AnySolution:
    """Read the solution in a JSON file.

    `regime` picks one from a saved comparison. `classes` has the class to return for each kind of solution.
    """
    try:
        data = json.loads(decode(path.read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON, or is cut short ({error}). {_REMEDY}") from error
    if not isinstance(data, list):
        data = [data]
    document = _Fields(path, _document_of(data, regime, path))
    version = document.read("format_version", Annotated[int, msgspec.Meta(ge=1)])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this harvestopt reads only up to "
            f"{FORMAT_VERSION}. Upgrade harvestopt."
        )
    kind = document.read("kind", Literal[tuple(classes)])
    return classes[kind](_solution(document, kind), document.read("package_version", str))


def _document_of(documents: list[Any], regime: str | None, path: Path) -> dict[str, Any]:
    """The document of the `regime`, or the only document if no regime is named."""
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


@dataclass(frozen=True)
class _Fields:
    """One JSON object of a file. Its fields are read one by one, because msgspec's errors do not name a dict's keys."""

    file: Path
    data: dict[str, Any]
    prefix: str = ""
    """The way to the object from the top of the document, such as "certificate.box."."""

    def damaged(self, key: str) -> InputError:
        return InputError(f"{self.file} is damaged: {self.prefix}{key} is missing or wrong. {_REMEDY}")

    def read(self, key: str, kind: Any) -> Any:
        """The value of a field, which must have the type `kind`."""
        try:
            return msgspec.convert(self.data[key], kind)
        except (KeyError, msgspec.ValidationError) as error:
            raise self.damaged(key) from error

    def part(self, key: str) -> "_Fields":
        """A field that is an object itself."""
        return _Fields(self.file, self.read(key, dict), f"{self.prefix}{key}.")

    def parts(self, key: str) -> list["_Fields"]:
        """A field that is a list of objects."""
        return [_Fields(self.file, data, f"{self.prefix}{key}.") for data in self.read(key, list[dict])]

    def by_name(self, key: str, kind: Any) -> dict[str, Any]:
        """A field that has a value of the type `kind` for each of any names."""
        part = self.part(key)
        return {name: part.read(name, kind) for name in part.data}

    def record(self, key: str, kind: type) -> Any:
        """A field that has all the fields of the dataclass `kind`."""
        return self.part(key).whole(kind)

    def whole(self, kind: type) -> Any:
        """This object as one of the class `kind`, all of whose fields it must have."""
        return kind(**{name: self.read(name, hint) for name, hint in get_type_hints(kind).items()})


def _solution(document: _Fields, kind: Any) -> SolutionRecord:
    entries = {name: document.part("entries").record(name, Entry) for name in document.read("entries", dict)}

    def series(fields: _Fields, key: str, item: Any = _Number) -> Series:
        """An array by year for each name. A steady state is saved with one item in place of a list."""
        if kind == "steady":
            lists = {name: [value] for name, value in fields.by_name(key, item).items()}
        else:
            lists = fields.by_name(key, list[item])
        for name, values in lists.items():
            if not values or name not in entries:
                raise fields.damaged(f"{key}.{name}")
        return {name: np.array(values, dtype=float) for name, values in lists.items()}

    values = series(document, "values")
    prices = series(document, "shadow_prices")
    ranges = series(document, "shadow_price_ranges", _Range)
    if not values:
        raise document.damaged("values")
    years = len(next(iter(values.values())))
    for key, arrays in (("values", values), ("shadow_prices", prices), ("shadow_price_ranges", ranges)):
        for name, array in arrays.items():
            if len(array) != years:
                raise document.damaged(f"the length of {key}.{name}")
    for name, ends in ranges.items():
        if name not in prices:
            raise document.damaged(f"shadow_prices.{name}")
        # null stands for an open end, except in a year that lacks the price.
        np.copyto(ends, [-math.inf, math.inf], where=np.isnan(ends))
        ends[np.isnan(prices[name])] = math.nan
    final_stocks = document.by_name("final_stocks", _Finite)
    final_prices = document.by_name("final_prices", _Number)
    for name in final_stocks | final_prices:
        if name not in entries:
            raise document.damaged(f"entries.{name}")
    others = (
        Alternative(other.read("objective", _Finite), series(other, "values"), other.read("present_value", _Number))
        for other in document.parts("other_optima")
    )
    return SolutionRecord(
        kind=kind,
        model=document.read("model", str),
        regime=document.read("regime", str),
        status=document.read("status", Literal["optimal", "feasible"]),
        objective=document.read("objective", _Finite),
        present_value=document.read("present_value", _Number),
        unit=document.read("unit", str),
        values=values,
        prices=prices,
        ranges=ranges,
        entries=entries,
        gains=document.by_name("gains", _Finite) if "gains" in document.data else {},
        chosen=document.by_name("chosen", _Finite) if "chosen" in document.data else {},
        others=tuple(others),
        search=_search(document),
        notices=_notices(document),
        inputs=document.read("inputs", dict),
        final_stocks=final_stocks,
        final_prices={name: _or(price, math.nan) for name, price in final_prices.items()},
        final_ranges=_ranges(document, "final_price_ranges"),
        certificate=_certificate(document),
        cuts=document.read("cuts", tuple[tuple[_Finite, ...], ...]) if kind == "cuts" else (),
        rotation=document.read("rotation", _Finite) if "rotation" in document.data else None,
        **_in_time(document, years),
    )


def _in_time(document: _Fields, rows: int) -> dict[str, Any]:
    """The fields that only a path in continuous time has. It has so many `rows`."""
    if "times" not in document.data:
        return {}
    times = document.read("times", Annotated[list[_Finite], msgspec.Meta(min_length=rows, max_length=rows)])
    switches = (each.whole(Switch) for each in document.parts("switches"))
    return {
        "times": (*times, document.read("final_time", _Finite)),
        "switches": tuple(switches),
        "mesh_error": document.record("mesh_error", MeshError),
    }


def _or(number: _Number, null: float) -> float:
    """A saved number, or what null stands for."""
    return null if number is None else number


def _ranges(fields: _Fields, key: str) -> dict[str, tuple[float, float]]:
    ranges = fields.by_name(key, _Range)
    return {name: (_or(low, -math.inf), _or(high, math.inf)) for name, (low, high) in ranges.items()}


def _certificate(document: _Fields) -> Certificate | None:
    if document.data.get("certificate") is None:
        return None
    part = document.part("certificate")
    bound, gap = (_or(part.read(key, _Number), math.inf) for key in ("bound", "gap"))
    return Certificate(part.read("proved", bool), bound, gap, _ranges(part, "box"), part.read("seconds", _Finite))


def _search(document: _Fields) -> SearchSummary:
    """How the optimum was found. Release 1 saved only the number of starts."""
    starts = document.read("starts", int)
    if "search" in document.data:
        return document.record("search", SearchSummary)
    return SearchSummary(method="multistart" if starts else "none", starts=starts)


def _notices(document: _Fields) -> tuple[Notice, ...]:
    """The warnings with their codes. Release 1 saved no codes."""
    codes = {}
    if "notices" in document.data:
        codes = {notice.read("message", str): notice.read("code", str) for notice in document.parts("notices")}
    return tuple(Notice(codes.get(text, "saved"), "{text}", text=text) for text in document.read("warnings", list[str]))
