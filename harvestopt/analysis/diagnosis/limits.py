"""All that a user could loosen, in one form: rules, fixed policies and bounds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

from harvestopt.model.expressions import evaluate, leaves, text
from harvestopt.model.records import Control, Expr, Problem, Rule, Stock


@dataclass(frozen=True, eq=False)
class Limit:
    kind: Literal["rule", "policy", "stock bound", "control bound"]
    rule: Rule
    """A policy or a bound has the name of its variable, which is its left side."""
    row: int
    """Its place among the problem's limits, which changed copies keep."""
    shift: float = 0.0
    """What is added to the right side."""

    @property
    def sign(self) -> int:
        """The direction in which a shift makes room for more excess."""
        return -1 if self.rule.sense == ">=" else 1

    @property
    def number(self) -> float | None:
        """The right side before the shift, if it is a plain number."""
        return None if leaves(self.rule.right, through=False) else float(self.rule.right)

    @property
    def right(self) -> Expr:
        return self.rule.right + self.shift if self.shift else self.rule.right

    @property
    def title(self) -> str:
        return self.rule.name if self.kind == "rule" else "the fixed policy" if self.kind == "policy" else "the bound"

    def __str__(self) -> str:
        """As it would be typed."""
        relation = f"{text(self.rule.left)} {'=' if self.kind == 'policy' else self.rule.sense} {text(self.right)}"
        if self.rule.years == "end":
            return f"{relation} @ end"
        first, last = self.rule.years
        if (first, last) == (0, None):
            return relation
        return f"{relation} @ {first}" + ("" if first == last else f":{'' if last is None else last}")

    def during(self, first: int, last: int | None) -> "Limit":
        return replace(self, rule=replace(self.rule, years=(first, last)))


def opened(problem: Problem) -> tuple[Problem, list[Limit]]:
    """The bare dynamics, with no gain and no limits; and the limits that were taken out."""
    spec = problem.spec
    found: list[tuple[Any, Rule]] = [("rule", rule) for rule in problem.rules]

    def take(kind: str, record: Stock | Control, sense: Any, right: Expr) -> None:
        place = "" if kind == "policy" else record.place
        found.append(
            (kind, Rule(name=record.name, left=record.symbol, sense=sense, right=right, price="", place=place))
        )

    def bare(kind: str, record: Any) -> Any:
        # Bounds of 0 and 1 say what a count or a share is, and past them the equations mean nothing.
        bounds = list(record.bounds)
        for side, bound in enumerate(record.bounds):
            if bound is None or any(len(problem.values[name]) > 1 for name in leaves(bound)):
                continue
            value = evaluate(bound, problem.parameters_in(None))
            if value not in (0, side):
                take(kind, record, (">=", "<=")[side], bound)
                inside = 0 < value < 1 and kind == "control bound" if side else value > 0
                bounds[side] = float(side) if inside else None
        return replace(record, bounds=tuple(bounds))

    for name, policy in problem.regime.fix.items():
        take("policy", spec.controls[name], "==", policy)
    stocks = {name: bare("stock bound", stock) for name, stock in spec.stocks.items()}
    controls = {name: bare("control bound", control) for name, control in spec.controls.items()}
    dynamics = replace(
        problem,
        spec=replace(spec, stocks=stocks, controls=controls, discount=0.0),
        regime=replace(problem.regime, maximize=0.0, fix={}, given=(), salvage=None),
        rules=(),
        delta=0.0,
    )
    return dynamics, [Limit(kind, rule, row) for row, (kind, rule) in enumerate(found)]


def applied(problem: Problem, changed: Iterable[Limit]) -> Problem:
    """The problem with these limits in place of its own."""
    rules, fix = {rule.name: rule for rule in problem.rules}, dict(problem.regime.fix)
    stocks, controls = dict(problem.spec.stocks), dict(problem.spec.controls)
    for limit in changed:
        name = limit.rule.name
        if limit.kind == "rule":
            rules[name] = replace(limit.rule, right=limit.right)
        elif limit.kind == "policy":
            fix[name] = limit.right
        else:
            records: dict[str, Any] = stocks if limit.kind == "stock bound" else controls
            low, high = records[name].bounds
            records[name] = replace(records[name], bounds=(low, limit.right) if limit.sign > 0 else (limit.right, high))
    spec = replace(problem.spec, stocks=stocks, controls=controls)
    return replace(problem, spec=spec, regime=replace(problem.regime, fix=fix), rules=tuple(rules.values()))


def broken_at_start(problem: Problem, rule: Rule) -> bool:
    """Whether the initial stocks break a rule, whatever is chosen."""
    if not rule.holds_in(0) or leaves(rule.excess) & problem.spec.controls.keys():
        return False
    values = {**problem.parameters_in(0), **problem.initial}
    excess = evaluate(rule.excess, values)
    # The stocks are in the margin because the sides of a rule such as a − b ≥ 0 may cancel to rounding error.
    nudged = (evaluate(rule.excess, {**values, name: values[name] * (1 + 1e-6)}) for name in leaves(rule.excess))
    return (abs(excess) if rule.sense == "==" else excess) > sum(abs(other - excess) for other in nudged) + 1e-12
