"""What a quota is to achieve, as a `[plan]` states it: goals, targets, or a harvest control rule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.fitting.entries import section
from harvestopt.language import say
from harvestopt.management.quotas.changes import with_targets
from harvestopt.model.checks import at, check_expression, check_number, controls_in, read_share, variables_in
from harvestopt.model.parse import parse_expression
from harvestopt.model.records import Expr, Rule, Spec
from harvestopt.wording import significant

_SHARES = 10
"""A number above this is no share, and no ratio such as cows per bull."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal:
    """A formula `left` that is to equal `right`, or to stay on one side of it."""

    text: str
    """The formula on the left, as it was typed."""
    left: Expr
    right: Expr
    sense: str = "=="
    within: int = 1
    """The number of hunts in which it is to be reached."""
    pace: float = 1
    """A deviation from the course is spread over at least so many hunts. If that is infinite, it stays."""
    until: float = inf
    """The number of hunts for which it counts."""
    fractile: float = 0.5
    """It is met in this share of the draws with `left` at least `right`."""
    rule: Rule | None = None
    """For a target, the rule that stands for it in a plan."""
    is_dated: bool = False
    """Whether it is a target that names its years."""
    written: str = ""
    """The right side of a goal or a rule, as it was typed."""


def check_size(goal: Goal, now: float) -> None:
    """Refuse a `goal` that mistakes a share for a number or the reverse, where its formula's value is `now`."""
    if not (goal.written and isinstance(goal.right, float)):
        return
    fields = {"name": goal.text, "now": significant(now, 3), "written": goal.written}
    if goal.written.strip().endswith("%") and now > _SHARES:
        words = "{name} is about {now:g} now, so that {written} would mean {number:g}. Give the number that is wanted."
        raise InputError(f"[plan]: {say(words, **fields, number=goal.right)}")
    if 0 < now < 1 and goal.right > _SHARES:
        words = '{name} is about {now:g} now, and {written} is out of reach. Write a share as 0.4 or as "40%".'
        raise InputError(f"[plan]: {say(words, **fields)}")


def read_goals(spec: Spec, entries: Any, within: int) -> list[Goal]:
    """The goals in the `entries` of the key goal, which are to be reached `within` so many years."""
    goals = []
    for formula, value in section(entries, "goal").items():
        with at(f"goal, {formula}"):
            left = _formula(spec, formula)
            if not variables_in(spec, left):
                raise InputError("No quota can change it. Give a stock, or a formula in stocks.")
            if isinstance(value, str) and not value.strip().endswith("%"):
                right = _formula(spec, value)
            else:
                right = read_share(value, "The goal") if isinstance(value, str) else check_number(value, "The goal")
            if isinstance(right, float) and formula in spec.stocks and right < 0 == spec.stocks[formula].bounds[0]:
                raise InputError(f"{right:g} is below 0. Give the number that is wanted.")
            goals.append(Goal(text=formula, left=left, right=right, within=within, pace=within, written=f"{value}"))
    if not goals:
        raise InputError("goal is empty. Name what is wanted, as in goal = { X = 450 }, or leave it out.")
    return goals


def read_targets(spec: Spec, targets: Sequence[str], years: int, start: int) -> list[Goal]:
    """The `targets` of a plan of so many `years` from the calendar year `start`, as goals."""
    added = list(with_targets(spec, targets, years, start).rules.values())[len(spec.rules) :]
    goals = []
    for text, rule in zip(targets, added, strict=True):
        first, last = (years, years) if rule.years == "end" else rule.years
        # A hunt moves its own year's controls, and the next year's stocks.
        lag = bool(controls_in(spec, rule.excess))
        span: dict[str, Any] = {"within": max(first + lag, 1), "until": inf if last is None else last + lag}
        goals.append(
            Goal(text=text, left=rule.left, right=rule.right, sense=rule.sense, rule=rule, is_dated="@" in text, **span)
        )
    return goals


def read_rule(spec: Spec, categories: Mapping[str, Expr], text: Any, fractile: float) -> list[Goal]:
    """Each part of the `text` of a harvest control rule, which may set one of the `categories`, at some `fractile`."""
    if not isinstance(text, str) or not text.strip("; \t\n"):
        raise InputError('rule must be text, as in rule = "H = 0.1*X".')
    goals: list[Goal] = []
    names = {**_measured(spec), **spec.symbols, **categories}
    with at("rule"):
        for part in filter(str.strip, text.split(";")):
            name, _, formula = map(str.strip, part.partition("="))
            if not formula or formula.startswith("=") or name.endswith(("<", ">")):
                raise InputError("Write each part as NAME = FORMULA, with a semicolon between them.")
            settable = [each for each, expr in names.items() if controls_in(spec, expr)]
            if name not in settable:
                raise InputError(unknown("category, control or number taken", name, settable))
            if any(goal.text == name for goal in goals):
                raise InputError(f"{name} is given twice. Keep one formula.")
            right = parse_expression(spec, formula, kinks=True)
            goals.append(Goal(text=name, left=names[name], right=right, fractile=fractile, written=formula))
    return goals


def _measured(spec: Spec) -> dict[str, Expr]:
    """The formula of each measure of the model `spec` that is no index, whose scale would be unknown."""
    return {name: measure.expr for name, measure in spec.measures.items() if measure.factor != "any"}


def _formula(spec: Spec, text: str) -> Expr:
    if text in spec.measures and text not in spec.symbols:
        if text not in _measured(spec):
            raise InputError("An index has no fixed scale. State the goal for the population that it measures.")
        return spec.measures[text].expr
    return check_expression(spec, parse_expression(spec, text), "The formula")
