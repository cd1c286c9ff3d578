"""The arguments of `risk`, checked."""

import re
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from harvestopt.dynamics.shocks import check_seed
from harvestopt.errors import InputError
from harvestopt.model.checks import at, check_whole, find, read_share, texts, unused
from harvestopt.model.records import MAX_YEARS, Problem, Rule, Spec
from harvestopt.model.rules import make_rule
from harvestopt.notices import Option

MAX_DRAWS = 1_000_000
MAX_DRAWN_YEARS = 200_000_000
"""The most draws times years."""
_STRICT = re.compile(r"([<>])(?!=)")


@dataclass(frozen=True, eq=False)
class RiskLimit:
    """A relation whose chance of being broken is wanted."""

    text: str
    """The relation as it was typed."""
    rule: Rule
    strict: bool
    """Whether it was written with < or >, so that equality breaks it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskRequest:
    """The futures that every policy meets."""

    problem: Problem
    years: int
    draws: int
    seed: int
    limits: tuple[RiskLimit, ...]
    accept: float
    """The chance of breaking each limit that a tuned rule may have."""
    observe: Mapping[str, float]
    """By stock: the standard deviation of the factor by which it is miscounted."""
    implement: Mapping[str, float]
    """By control: the standard deviation of the factor by which its order is missed."""


def request_of(
    problem: Problem, years: Any, draws: Any, seed: Any, limits: Any, accept: Any, observe: Any, implement: Any
) -> RiskRequest:
    """Check the futures that are asked of a `problem`. `Model.risk` describes the arguments."""
    spec = problem.spec
    years = check_whole(years, 1, MAX_YEARS, "The number of years")
    most = min(MAX_DRAWS, MAX_DRAWN_YEARS // years)
    if isinstance(draws, int) and draws > most:
        raise InputError(
            f"{draws:,} draws are too many: the limit for {years:,} years is {most:,}. Ask for fewer. With 10,000, the "
            "standard error of a chance is at most half a percentage point."
        )
    relations = dict.fromkeys(texts(limits, "limits"))
    with at(Option("limits", "--limit")):
        read = tuple(read_limit(spec, text, years) for text in relations)
    with at(Option("accept", "--accept")):
        chance = read_share(accept, "The accepted chance")
        if chance >= 1:
            raise InputError("The accepted chance must be below 100 %. For one in a hundred, write 1% or 0.01.")
    for name in by_name(implement, Option("implement", "--implement")):
        if name in spec.controls and spec.controls[name].options:
            raise InputError(
                f"{name} has options, and cannot be carried out with an error. In the model, multiply it by a "
                "parameter that has a shock."
            )
    counted = {name: stock for name, stock in spec.stocks.items() if name not in spec.states}
    return RiskRequest(
        problem=problem,
        years=years,
        draws=check_whole(draws, 1, most, "The number of draws"),
        seed=check_seed(seed),
        limits=read,
        accept=chance,
        observe=_errors(spec, "stock", counted, observe, Option("observe", "--observe")),
        implement=_errors(spec, "control", spec.controls, implement, Option("implement", "--implement")),
    )


def by_name(given: Any, option: Option) -> Mapping[Any, Any]:
    """Check that what was `given` for an `option` is a dict. None stands for an empty one."""
    if not isinstance(given, Mapping | None):
        raise InputError("{option} must be a dict by name, not {given}.", option=option, given=reprlib.repr(given))
    return given or {}


def read_limit(spec: Spec, text: str, years: int) -> RiskLimit:
    """Read the `text` of a relation, which may be strict, and must hold in one of the first `years`."""
    rule = make_rule(spec, unused(spec, "limit"), _STRICT.sub(r"\1=", text))
    if rule.years == "end" or rule.years[0] >= years:
        raise InputError(f"{text!r} holds in none of the years 0 to {years - 1}. Give it other years, or run more.")
    return RiskLimit(text, rule, strict=bool(_STRICT.search(text)))


def _errors(spec: Spec, kind: str, records: Mapping[str, Any], given: Any, option: Option) -> dict[str, float]:
    errors = {}
    for name, value in by_name(given, option).items():
        with at(option):
            errors[find(spec, kind, name, records).name] = read_share(value, f"The error of {name}")
    return errors
