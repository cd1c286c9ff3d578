"""All that a user could loosen, in one form. A *limit* is a rule, a fixed policy or a bound."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from harvestopt.model.expressions import evaluate, leaves, rule_text
from harvestopt.model.records import Control, Expr, Problem, Rule, Stock


@dataclass(frozen=True, eq=False)
class Limit:
    """One limit, written as a rule."""

    kind: Literal["rule", "policy", "stock bound", "control bound"]
    rule: Rule
    """For a policy or a bound, the rule has the name of the variable, which is also its left side."""
    row: int
    """The limit's place among those of the problem. A changed copy keeps it."""
    shift: float = 0.0
    """What is added to the right side."""

    @property
    def sign(self) -> int:
        """The sign of a shift that makes room for more excess."""
        return -1 if self.rule.sense == ">=" else 1

    @property
    def right(self) -> Expr:
        """The right side, with the shift."""
        return self.rule.right + self.shift

    @property
    def title(self) -> str:
        """What a message calls the limit."""
        return {"rule": self.rule.name, "policy": "the fixed policy"}.get(self.kind, "the bound")

    def __str__(self) -> str:
        """The limit as a user would type it."""
        relation = rule_text(replace(self.rule, right=self.right))
        if self.kind == "policy":
            return relation.replace("==", "=")
        match self.rule.years:
            case (0, None):
                return relation
            case (first, None):
                return f"{relation} @ {first}:"
            case (first, last) if first == last:
                return f"{relation} @ {first}"
            case (first, last):
                return f"{relation} @ {first}:{last}"
        return f"{relation} @ end"

    def during(self, first: int, last: int | None) -> Self:
        """A copy that holds from the `first` year through the `last`, or for ever."""
        return replace(self, rule=replace(self.rule, years=(first, last)))


def separated(problem: Problem) -> tuple[Problem, list[Limit]]:
    """Split a `problem` into its bare dynamics, with no gain and no limits, and the limits that were taken out.

    Bounds of 0 and upper bounds of 1 stay in the dynamics. They say what a count or a share is, and past them the
    equations mean nothing. Bounds that change by year stay too.
    """
    spec = problem.spec
    limits = [Limit("rule", rule, row) for row, rule in enumerate(problem.rules)]

    def take(kind: Any, record: Stock | Control, sense: Any, right: Expr, place: str = "") -> None:
        rule = Rule(name=record.name, left=record.symbol, sense=sense, right=right, price="", place=place)
        limits.append(Limit(kind, rule, len(limits)))

    def constant(bound: Expr | None) -> float | None:
        if bound is None or any(len(problem.values[name]) > 1 for name in leaves(bound)):
            return None
        return evaluate(bound, problem.parameters_in(None))

    def without_bounds(kind: str, record: Any) -> Any:
        low, high = record.bounds
        if lowest := constant(low):
            take(kind, record, ">=", low, record.place)
            low = 0.0 if lowest > 0 else None
        highest = constant(high)
        if highest and highest != 1:
            take(kind, record, "<=", high, record.place)
            high = 1.0 if 0 < highest < 1 and kind == "control bound" else None
        return replace(record, bounds=(low, high))

    for name, policy in problem.regime.fix.items():
        take("policy", spec.controls[name], "==", policy)
    stocks = {name: without_bounds("stock bound", stock) for name, stock in spec.stocks.items()}
    controls = {name: without_bounds("control bound", control) for name, control in spec.controls.items()}
    dynamics = replace(
        problem,
        spec=replace(spec, stocks=stocks, controls=controls, discount=0.0),
        regime=replace(problem.regime, maximize=0.0, fix={}, given=(), salvage=None),
        rules=(),
        delta=0.0,
        early_rates=(),
    )
    return dynamics, limits


def applied(problem: Problem, changed: Iterable[Limit]) -> Problem:
    """The `problem` with some `changed` limits in place of its own."""
    rules = {rule.name: rule for rule in problem.rules}
    fix = dict(problem.regime.fix)
    stocks = dict(problem.spec.stocks)
    controls = dict(problem.spec.controls)
    for limit in changed:
        name = limit.rule.name
        if limit.kind == "rule":
            rules[name] = replace(limit.rule, right=limit.right)
        elif limit.kind == "policy":
            fix[name] = limit.right
        else:
            records: Any = stocks if name in stocks else controls
            bounds = list(records[name].bounds)
            bounds[int(limit.rule.sense == "<=")] = limit.right
            records[name] = replace(records[name], bounds=tuple(bounds))
    spec = replace(problem.spec, stocks=stocks, controls=controls)
    return replace(problem, spec=spec, regime=replace(problem.regime, fix=fix), rules=tuple(rules.values()))


def without(limits: Iterable[Limit], dropped: Iterable[Limit]) -> list[Limit]:
    """The `limits` that are not among the `dropped` ones, or changed copies of them."""
    rows = {limit.row for limit in dropped}
    return [limit for limit in limits if limit.row not in rows]
