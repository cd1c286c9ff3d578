"""Targets and limits on how fast a quota may change: as rules of a copy of the model, and what each costs."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, unknown
from harvestopt.model import settings
from harvestopt.model.checks import at, declared, unused
from harvestopt.model.expressions import rule_text
from harvestopt.model.parse import parse_rule
from harvestopt.model.problem import pose
from harvestopt.model.records import Parameter, Problem, Rule, Spec, Stock
from harvestopt.model.symbols import parameter_symbol, variable_symbol
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.prices import settle, shadow_prices
from harvestopt.paths.optimization.record import Series
from harvestopt.paths.optimization.summary import values_of
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.wording import listed

LEEWAY = "leeway"
_LEEWAY_SHARE = 1e-4
"""Of the present herd."""
_NUMBER = r"(\d{1,12}(?:\.\d*)?|\.\d+)"
_CHANGE = re.compile(rf"(?:{_NUMBER}%(?:\+(?=.)|$))?{_NUMBER}?")


@dataclass(frozen=True)
class ChangeLimit:
    """A quota may move by `share` of last year's, plus `number`."""

    share: float
    number: float
    last: float | None

    @property
    def held(self) -> bool:
        """Whether the quota must stay as it was for ever."""
        return self.last is not None and not self.share * self.last + self.number

    @property
    def closed(self) -> bool:
        """Whether the quota must stay at 0 for ever."""
        return self.held and not self.last

    def window(self, last: Any) -> tuple[Any, Any]:
        """The least and the most whole animals that may follow."""
        room = self.share * last + self.number + 1e-9
        return np.maximum(np.ceil(last - room), 0), np.floor(last + room)


def read_changes(
    given: Any, counts: Mapping[str, str], last: Mapping[str, float], whole: bool
) -> dict[str, ChangeLimit]:
    """`given` is one limit for all stages, or limits by name, where "" stands for all the others."""
    limits = dict(given) if isinstance(given, Mapping) else {} if given is None else {"": given}
    known = [*counts.values()]
    for name in limits:
        if name and name not in known:
            with at(Option("max_change", "--max-change")):
                raise InputError(unknown("quota", name, known))
    found = {}
    for name in known:
        if (limit := limits.get(name, limits.get(""))) is None:
            continue
        typed = Option(f"max_change={limit!r}", f"--max-change {limit}")
        match = _CHANGE.fullmatch("".join(str(limit).split()))
        if not match or not any(match.groups()):
            raise InputError("{typed}: give a percentage, a number or both, as 20%, 10 or 20%+2.", typed=typed)
        share, number = (float(part or 0) for part in match.groups())
        if whole and not share and 0 < number < 1:
            percent = Option(f'"{100 * number:g}%"', f"{100 * number:g}%")
            raise InputError("{typed} is less than one animal. For a share, write {share}.", typed=typed, share=percent)
        found[name] = ChangeLimit(share / 100, number, last.get(name))
    return found


def limit_notices(changes: Mapping[str, ChangeLimit], quota: Mapping[str, Any], whole: bool) -> Iterator[Notice]:
    """The limits that miss the first year, and those that freeze a quota. `quota` is by name and year, if known."""
    if free := [name for name, change in changes.items() if change.last is None]:
        yield Notice(
            "first_year_unlimited",
            "Last year's quota is not given for {names}, so the first year is not limited. Give it as in {example}.",
            names=listed(free),
            example=Option(f'now={{"{free[0]}": NUMBER}}', f"--now {free[0]}=NUMBER"),
        )
    for name, change in changes.items():
        least = min([*quota.get(name, ())[:-1], *([] if change.last is None else [change.last])], default=np.inf)
        if change.share and change.share * least + change.number < (1 - 1e-9 if whole else 1e-12):
            percent = f"{100 * change.share:g}%"
            cause = "grow from 0: a percentage of 0 is 0"
            if least:
                cause = "change from {least:g}: {percent} of {least:g} is less than one animal"
            template = "{name} can never " + cause + ". To let it, add a number, as in {example}."
            example = Option(f'max_change="{percent}+1"', f"--max-change {percent}+1")
            yield Notice("quota_frozen", template, name=name, least=float(least), percent=percent, example=example)


def with_targets(spec: Spec, targets: Sequence[str], years: int, start: int) -> Spec:
    """A target with no years holds from the end of the plan. Its years may be calendar years."""
    for count, target in enumerate(targets, 1):
        if not isinstance(target, str):
            raise InputError('Give each target as text, as in "X >= 900 @ 5:".')
        span = parse_rule(spec, target)[3] or (years, None)
        if span != "end":
            for year in span:
                if year and year >= max(1000, years + 1) and not 1000 <= start <= year:
                    cause = "is before the start year {start}" if start >= 1000 else "needs {option}"
                    words = "In {target!r}: the calendar year {year} " + cause + ". Or count the years from 0."
                    option = Option("start_year=", "--start-year")
                    raise InputError(words, target=target, year=year, start=start, option=option)
            span = tuple(year - start if year and year >= start >= 1000 else year for year in span)
        spec = settings.with_rule(spec, unused(spec, f"target_{count}"), target.partition("@")[0], years=span)
    return spec


def with_changes(
    problem: Problem, changes: Mapping[str, ChangeLimit], counts: Mapping[str, str], years: int
) -> Problem:
    """Last year's quota becomes a stock, so that a limit is a rule within one year."""
    spec, leeway = problem.spec, unused(problem.spec, LEEWAY)
    if any(change.share and not change.number and not change.held for change in changes.values()):
        # Under a bare percentage a quota never reaches 0 and never leaves it, and the long run has no prices.
        herd = sum(map(abs, problem.initial.values())) or 1.0
        value = (0.0,) * max(years, problem.last_change) + (float(f"{_LEEWAY_SHARE * herd:.1g}"),)
        parameter = Parameter(name=leeway, symbol=parameter_symbol(leeway), value=value)
        spec = replace(spec, parameters={**spec.parameters, leeway: parameter})
    for name, change in changes.items():
        before, unit = unused(spec, f"last_{name}"), declared(spec, name).unit
        if change.closed:
            # As a rule this would leave no interior, in which the solver works.
            spec = settings.with_fixed(spec, {control: 0.0 for control in counts if counts[control] == name})
            continue
        if change.held:
            spec = settings.with_rule(spec, unused(spec, f"hold_{name}"), f"{name} == {change.last!r}", unit=unit)
            continue
        stock = Stock(
            name=before,
            symbol=variable_symbol(before),
            initial=change.last or 0.0,
            bounds=(None, None),
            price=f"price_{before}",
            next=spec.symbols[name],
            unit=unit,
            doc=f"last year's {name}",
        )
        spec = replace(spec, stocks={**spec.stocks, before: stock})
        sides = [("max_rise", "<=", 1), ("max_fall", ">=", -1)][: 1 if change.share >= 1 else 2]
        for word, sense, sign in sides if change.share or change.number else [("hold", "==", 1)]:
            more = change.number or (leeway if change.share else 0)
            relation = f"{name} {sense} {1 + sign * change.share:.15g}*{before} {'+' if sign > 0 else '-'} {more}"
            span = (int(change.last is None), None)
            spec = settings.with_rule(spec, unused(spec, f"{word}_{name}"), relation, years=span, unit=unit)
    return pose(spec, problem.regime.name)


@dataclass(frozen=True)
class LimitPrice:
    """The shadow price of a target or a limit: the gain from loosening it by one unit."""

    name: str
    relation: str
    first_binding: int | None
    price_then: float
    """In that year alone, in current value."""
    long_run: float
    """In each year of the long run."""
    all_years: float | None
    """In every year at once, in present value. None where the sum has no end."""
    unique: bool
    """If not, `all_years` is a lower bound."""


def limit_prices(
    transition: Transition, endless: Plan, rules: Sequence[Rule], closed: Mapping[str, str], years: int
) -> Iterator[LimitPrice]:
    """The prices of these rules. `closed` has the controls that a limit holds at 0, with their counts."""
    if not rules and not closed:
        return
    problem = transition.problem
    # The last solved years feel the end of the horizon.
    far = (max(years, problem.last_change) + 2 * endless.years) // 3
    period, optimum = endless.terminal.period if endless.terminal else 1, settle(endless.optimum)[0]
    prices, ranges = shadow_prices(optimum, far + 1)
    ends = {name: ranges.get(name, np.column_stack([price, price])) for name, price in prices.items()}
    limits = [(rule.name, rule_text(rule), rule.lasting, ends[rule.price][:far]) for rule in rules]
    for control, count in closed.items():
        gains = _first_animal(transition, values_of(optimum, far), ends, control, count)
        limits.append((f"hold_{count}", f"{count} <= 0", True, gains))
    for name, relation, lasting, both in limits:
        price = np.nan_to_num(both[:, 0])
        price = np.where(np.abs(price) > 1e-7 * np.abs(price).max(), price, 0)
        # Two limits that bind together have prices from 0 up: loosening one alone gains nothing.
        binding = np.flatnonzero((price != 0) | (both[:, 0] < both[:, 1]))
        long_run = float(price[-period:].mean()) if lasting else 0.0
        total: float | None = None
        if problem.delta or not long_run:
            tail = long_run * problem.rho**far / (1 - problem.rho) if long_run else 0.0
            total = float(price @ problem.rho ** np.arange(far)) + tail
        first, unique = int(binding[0]) if len(binding) else None, not (both[:, 0] < both[:, 1]).any()
        yield LimitPrice(name, relation, first, float(price[first or 0]), long_run, total, unique)


@np.errstate(all="ignore")
def _first_animal(transition: Transition, values: Series, ends: Series, control: str, count: str) -> Array:
    """By year, the least and the most that ∂L/∂count can be, or 0 where it is negative."""
    problem, path = transition.problem, np.array([values[name] for name in transition.names]).T
    gains = np.zeros((len(path), 2))
    step = np.outer([-1e-6, 1e-6], np.array(transition.controls) == control)
    for t, row in enumerate(path):
        herd, controls = row[: transition.n], row[transition.n : transition.n + transition.k] + step
        counted = transition.values(herd, controls, t)[:, transition.names.index(count)]
        taken, after, gain, excess = (part[1] - part[0] for part in (counted, *transition.step(herd, controls, t)))
        stocks = zip(problem.spec.stocks.values(), after, strict=True)
        terms = [problem.rho * move * ends[stock.price][t + 1] for stock, move in stocks if move]
        rules = zip(problem.rules, excess, strict=True)
        terms += [-move * ends[rule.price][t] for rule, move in rules if move and rule.holds_in(t)]
        if taken > 0:
            gains[t] = np.maximum((gain + np.sort(np.reshape(terms, (-1, 2)), axis=1).sum(axis=0)) / taken, 0)
    return gains
