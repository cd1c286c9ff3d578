"""Targets, and limits on how fast a quota may change, as rules of a copy of the model."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvestopt.errors import InputError, unknown
from harvestopt.model import settings
from harvestopt.model.checks import at, declared, unused
from harvestopt.model.parse import parse_rule
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem, Spec, Stock
from harvestopt.model.symbols import variable_symbol
from harvestopt.notices import Notice, Option
from harvestopt.wording import listed, significant

CALENDAR = 1000
"""Years from this one on are calendar years. Smaller ones count from 0."""
LEEWAY = "leeway"
"""The name of the parameter that widens a bare percentage in the long run."""
_LEEWAY_SHARE = 1e-4
"""The size of that parameter, as a share of the present herd."""
_NUMBER = r"(\d{1,12}(?:\.\d*)?|\.\d+)"
_CHANGE = re.compile(rf"(?:{_NUMBER}%(?:\+(?=.)|$))?{_NUMBER}?")


@dataclass(frozen=True)
class ChangeLimit:
    """A quota may move by a `share` of last year's, plus a `number`."""

    share: float
    number: float
    last: float | None
    """The quota of the year before the first, if it is known."""

    def room(self, last: Any) -> Any:
        """The most that the quota may move from a `last` one."""
        return self.share * last + self.number

    @property
    def held(self) -> bool:
        """Whether the quota must stay as it was for ever."""
        return self.last is not None and not self.room(self.last)

    @property
    def closed(self) -> bool:
        """Whether the quota must stay at 0 for ever."""
        return self.held and not self.last

    def window(self, last: Any, step: float = 1) -> tuple[Any, Any]:
        """The least and the most that may follow a `last` quota, in whole multiples of a `step`."""
        room = self.room(last) + 1e-9
        return np.maximum(np.ceil((last - room) / step), 0) * step, np.floor((last + room) / step) * step


def limits_by_name(given: Any) -> Mapping[str, Any]:
    """The limits on change that were `given`, by name. The name "" stands for all quotas that are not named."""
    return given if isinstance(given, Mapping) else {"": given}


def read_changes(given: Any, names: Collection[str], last: Mapping[str, float], whole: bool) -> dict[str, ChangeLimit]:
    """The limit on each of the quotas with these `names` that has one.

    `given` is one limit for all, or limits by name. `last` has last year's quotas, and `whole` says whether they are in
    whole animals.
    """
    limits = limits_by_name(given)
    for name in limits:
        if name and name not in names:
            with at(Option("max_change", "--max-change")):
                raise InputError(unknown("quota", name, names))
    changes = {}
    for name in names:
        limit = limits.get(name, limits.get(""))
        if limit is None:
            continue
        typed = Option(f"max_change={limit!r}", f"--max-change {limit}")
        match = _CHANGE.fullmatch("".join(str(limit).split()))
        if not match or not any(match.groups()):
            raise InputError("{typed}: give a percentage, a number or both, as 20%, 10 or 20%+2.", typed=typed)
        percent, number = map(float, match.groups("0"))
        if whole and not percent and 0 < number < 1:
            share = Option(f'"{100 * number:g}%"', f"{100 * number:g}%")
            raise InputError("{typed} is less than one animal. For a share, write {share}.", typed=typed, share=share)
        changes[name] = ChangeLimit(percent / 100, number, last.get(name))
    return changes


def limit_notices(changes: Mapping[str, ChangeLimit], quotas: Mapping[str, Any], whole: bool) -> Iterator[Notice]:
    """Warn of `changes` that do not limit the first year, and of those that freeze a quota.

    `quotas` has each quota by year, if it is known, and `whole` says whether they are in whole animals.
    """
    if unlimited := [name for name, change in changes.items() if change.last is None]:
        yield Notice(
            "first_year_unlimited",
            "Last year's quota is not given for {names}, so the first year is not limited. Give it as in {example}.",
            names=listed(unlimited),
            example=Option(f'now={{"{unlimited[0]}": NUMBER}}', f"--now {unlimited[0]}=NUMBER"),
        )
    least_step = 1 - 1e-9 if whole else 1e-12
    for name, change in changes.items():
        earlier = [change.last, *quotas.get(name, ())[:-1]]
        least = min((quota for quota in earlier if quota is not None), default=np.inf)
        if change.share and change.room(least) < least_step:
            percent = f"{100 * change.share:g}%"
            cause = "grow from 0: a percentage of 0 is 0"
            if least:
                cause = "change from {least:g}: {percent} of {least:g} is less than one animal"
            words = "{name} can never " + cause + ". To let it, add a number, as in {example}."
            example = Option(f'max_change="{percent}+1"', f"--max-change {percent}+1")
            yield Notice("quota_frozen", words, name=name, least=float(least), percent=percent, example=example)


def with_targets(spec: Spec, targets: Sequence[str], years: int, start: int) -> Spec:
    """The model with a rule for each of the `targets`. One that names no years holds from the end of the plan on.

    The plan has so many `years`, and `start` is the label of its first.
    """

    def counted_from_0(year: int | None, target: str) -> int | None:
        if year is None:
            return None
        if year >= start >= CALENDAR:
            return year - start
        if year >= CALENDAR and year > years:
            cause = "is before the start year {start}" if start >= CALENDAR else "needs {option}"
            words = "In {target!r}: the calendar year {year} " + cause + ". Or count the years from 0."
            raise InputError(words, target=target, year=year, start=start, option=Option("start_year=", "--start-year"))
        return year

    for number, target in enumerate(targets, 1):
        if not isinstance(target, str):
            raise InputError('Give each target as text, as in "X >= 900 @ 5:".')
        span = parse_rule(spec, target)[3] or (years, None)
        if span != "end":
            span = tuple(counted_from_0(year, target) for year in span)
        spec = settings.with_rule(spec, unused(spec, f"target_{number}"), target.partition("@")[0], years=span)
    return spec


def with_changes(
    problem: Problem, changes: Mapping[str, ChangeLimit], counts: Mapping[str, str], years: int
) -> Problem:
    """The `problem` with the limits on `changes` as rules. `counts` has each control's quota, in a plan of `years`.

    Under a bare percentage a quota never reaches 0 and never leaves it, so that the long run would have no prices.
    Such a limit is therefore widened by a small leeway, once the plan and all changes of the parameters are over.
    """
    spec = problem.spec
    leeway = unused(spec, LEEWAY)
    if any(change.share and not change.number and not change.held for change in changes.values()):
        herd = sum(map(abs, problem.initial.values())) or 1.0
        value = (0.0,) * max(years, problem.last_change) + (significant(_LEEWAY_SHARE * herd, 1),)
        spec = settings.with_constants(spec, {leeway: value})
    for name, change in changes.items():
        if change.closed:
            # As a rule this would leave no interior, in which the solver works.
            spec = settings.with_fixed(spec, {control: 0.0 for control in counts if counts[control] == name})
        else:
            spec = _with_limit(spec, name, change, leeway)
    return pose(spec, problem.regime.name)


def _with_limit(spec: Spec, name: str, change: ChangeLimit, leeway: str) -> Spec:
    """Last year's quota becomes a stock, so that the limit on its `change` is a rule within one year."""
    unit = declared(spec, name).unit
    if change.held:
        return settings.with_rule(spec, unused(spec, f"hold_{name}"), f"{name} == {change.last!r}", unit=unit)
    last = unused(spec, f"last_{name}")
    stock = Stock(
        name=last,
        symbol=variable_symbol(last),
        initial=change.last or 0.0,
        bounds=(None, None),
        price=f"price_{last}",
        next=spec.symbols[name],
        unit=unit,
        doc=f"last year's {name}",
    )
    spec = replace(spec, stocks={**spec.stocks, last: stock})
    relations = {"hold": f"{name} == 1*{last} + 0"}
    if change.share or change.number:
        more = change.number or leeway
        relations = {"max_rise": f"{name} <= {1 + change.share:.15g}*{last} + {more}"}
        if change.share < 1:
            relations["max_fall"] = f"{name} >= {1 - change.share:.15g}*{last} - {more}"
    # Without last year's quota, the first year is not limited.
    first_year = int(change.last is None)
    for kind, relation in relations.items():
        spec = settings.with_rule(spec, unused(spec, f"{kind}_{name}"), relation, years=(first_year, None), unit=unit)
    return spec
