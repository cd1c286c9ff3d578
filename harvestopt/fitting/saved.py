"""A posterior's draws as a part of the fit's JSON document, and back again.

The draws fit only the records and the assumptions from which they came, so a digest of each goes with them.
"""

import base64
import hashlib
import json
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from harvestopt.errors import InputError
from harvestopt.fitting.entries import Uncertainty
from harvestopt.fitting.histories import ARRAYS, Histories
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.posterior import Posterior
from harvestopt.io.decoding import decode
from harvestopt.model import shocks
from harvestopt.model.checks import at, names_used
from harvestopt.model.expressions import text
from harvestopt.notices import Option

_AGAIN = Option("Model.fit(mapping, draws=2000)", "harvestopt fit MODEL MAPPING --draws 2000 --output FILE.json")
_FIGURES = ("seed", "effective", "r_hat", "divergent", "unlimited", "bounded")


class _Saved(msgspec.Struct):
    """What the key ``saved`` holds. Each array is its numbers as little-endian doubles, in base 64."""

    records: str
    assumptions: str
    seed: int
    effective: float
    r_hat: float | None
    divergent: float
    unlimited: dict[str, str]
    bounded: dict[str, str]
    draws: dict[str, str]
    peels: dict[str, str] | None


def saved_form(posterior: Posterior) -> dict[str, Any]:
    """The JSON data from which `restored` rebuilds a `posterior`."""

    def packed(histories: Histories) -> dict[str, str]:
        return {name: base64.b64encode(getattr(histories, name).astype("<f8").tobytes()).decode() for name in ARRAYS}

    own = {name: getattr(posterior, name) for name in _FIGURES}
    peels = posterior.peels and packed(posterior.peels)
    return {**_digests(posterior.mapping), **own, "draws": packed(posterior), "peels": peels}


def read_saved(file: Path, mapping: FitMapping) -> Posterior:
    """The posterior in the JSON `file` of a fit, which must be that of this `mapping`."""
    with at(str(file)):
        try:
            document = json.loads(decode(file.read_bytes()))
        except OSError as error:
            raise InputError(f"The fit cannot be opened ({error.strerror}). Check the path.") from error
        except (ValueError, RecursionError) as error:
            raise InputError("This is not JSON. Save the fit with {again}.", again=_AGAIN) from error
        if not isinstance(document, dict) or document.get("format") != "harvestopt.fit":
            raise InputError("This is no saved fit. Save one with {again}.", again=_AGAIN)
        if document.get("format_version") != 1:
            raise InputError("A later release saved this fit. Upgrade harvestopt, or fit again.")
        return restored(document.get("saved"), mapping)


def restored(data: Any, mapping: FitMapping) -> Posterior:
    """The posterior of some `data` from `saved_form`, which must be that of this `mapping`."""
    if data is None:
        raise InputError("This fit has no draws. Save one with {again}.", again=_AGAIN)
    try:
        saved = msgspec.convert(data, _Saved)
        for key, digest in _digests(mapping).items():
            if getattr(saved, key) != digest:
                raise InputError(_other(key, mapping), again=_AGAIN)
        draws = _unpacked(saved.draws, mapping)
        peels = Histories(mapping, **_unpacked(saved.peels, mapping)) if saved.peels else None
    except InputError:
        raise
    except (msgspec.ValidationError, ValueError, KeyError) as error:
        raise InputError("The saved draws are damaged. Fit again, with {again}.", again=_AGAIN) from error
    figures: dict[str, Any] = {name: getattr(saved, name) for name in _FIGURES} | {"r_hat": saved.r_hat or np.inf}
    return Posterior(mapping, **draws, **figures, peels=peels)


def _other(key: str, mapping: FitMapping) -> str:
    """The message for a fit whose digest of that `key` is not that of the `mapping`."""
    if key == "records":
        return "This fit is of other records than the mapping's. Fit again, with {again}."
    cause = "This fit has another model, other priors or other errors than the mapping. Fit again, with {again}."
    if any(process.spread for process in mapping.priors.process.values()):
        cause += ' Where only advise estimates the process error, write process = "estimate" in the mapping first.'
    return cause


def _unpacked(arrays: dict[str, str], mapping: FitMapping) -> dict[str, Any]:
    """The packed `arrays` of some histories of a `mapping`, as numbers."""
    spec = mapping.spec
    years = len(mapping.years)
    flat = [np.frombuffer(base64.b64decode(arrays[name], validate=True), "<f8") for name in ARRAYS]
    shapes = [
        (len(mapping.estimated),),
        (len(mapping.errors),),
        (years + 1, len(spec.stocks)),
        (years, len(spec.controls) - len(mapping.policies)),
        (years, len(shocks.shocked(spec))),
    ]
    count = len(flat[ARRAYS.index("stocks")]) // ((years + 1) * len(spec.stocks)) or 1
    return {name: each.reshape(count, *shape).copy() for name, each, shape in zip(ARRAYS, flat, shapes, strict=True)}


def _digests(mapping: FitMapping) -> dict[str, str]:
    """A digest of the records of a `mapping`, and one of all else on which its posterior depends."""
    spec = mapping.spec
    priors = mapping.priors

    def error(stated: Uncertainty) -> list[Any]:
        return [stated.kind, stated.error, stated.spread, text(getattr(stated, "centre", 0))]

    def written(value: Any) -> Any:
        return value if isinstance(value, tuple | None) else text(value)

    formulas = [*spec.equations, *(column.expr_near(0) for column in mapping.columns)]
    variables: dict[str, Any] = {**spec.stocks, **spec.controls}
    parts = {
        "records": [
            [each.name, each.observed, each.own_errors, list(map(text, each.exprs.values()))]
            for each in mapping.columns
        ],
        "assumptions": [
            list(map(text, spec.equations)),
            {
                name: text(spec.quantities[name].symbol.expr)
                for name in sorted(names_used(spec, formulas) & spec.quantities.keys())
            },
            {name: list(map(written, record.bounds)) for name, record in variables.items()},
            {name: written(spec.parameters[name].value) for name in mapping.used},
            mapping.estimated,
            mapping.is_counted,
            {name: text(policy) for name, policy in mapping.policies.items()},
            mapping.constant_controls,
            list(map(error, mapping.columns)),
            [
                {name: error(each) for name, each in group.items()}
                for group in (priors.parameters, priors.first_year, priors.process)
            ],
            shocks.described(spec),
        ],
    }
    return {key: hashlib.sha256(json.dumps(part).encode()).hexdigest() for key, part in parts.items()}
