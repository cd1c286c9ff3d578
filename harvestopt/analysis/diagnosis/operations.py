"""The operations in a regime's equations that are not defined for every argument: logs, roots, powers and divisions."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite

from harvestopt.model.expressions import evaluate, kind_of, leaves
from harvestopt.model.problem import in_order, response
from harvestopt.model.records import Expr, Problem, Rule
from harvestopt.model.switches import switches

_NEAR = 1e-6
"""An argument is at the edge of its domain when it has fallen to this share of its terms."""


@dataclass(frozen=True, eq=False)
class Operation:
    """One such operation, and where it stands."""

    node: Expr
    equation: str
    """The words that name its equation."""
    place: str
    rule: Rule | None
    """The rule that uses it. It is None for an operation that every year uses."""
    final: bool
    """Whether it is evaluated on the final stocks."""

    @property
    def argument(self) -> Expr:
        """The argument that can leave the domain. For a division it is the denominator."""
        return self.node.args[int(self.node.getname() == "div")]

    def is_used(self, year: int | None) -> bool:
        """Whether it is evaluated in a `year`. None stands for the steady state."""
        if self.rule is None:
            return not self.final
        if year is None:
            return self.rule.lasting
        return self.rule.holds_in(year)

    def fault(self, problem: Problem, values: Mapping[str, float], *, near: bool) -> str:
        """What is wrong with it at some `values` of a `problem`, if anything. With `near`, the domain's edge counts."""
        arguments = [evaluate(argument, values) for argument in self.node.args]
        if not all(map(isfinite, arguments)):
            # The fault lies further in.
            return ""
        if not isfinite(evaluate(self.node, values)):
            return "cannot be evaluated"
        if _is_constant(problem, self.argument):
            return ""
        name = self.node.getname()
        size = abs(evaluate(self.argument, values))
        exponent = {"sqrt": 0.5, "pow": arguments[-1]}.get(name, 1)
        is_root = exponent % 1 != 0
        if is_root and exponent < 2 and size == 0:
            return "has no finite slope or curvature"
        if near and (is_root or name in ("div", "log", "log10")):
            terms = 100 * response(self.argument, values, 0.01)
            if size < max(1e-10, _NEAR * terms):
                return "is at the edge of where it is defined"
        return ""


def operations(problem: Problem, *, salvage: bool) -> list[Operation]:
    """The operations that a `problem` uses, each after those inside it. `salvage` adds those of the salvage value."""
    spec = problem.spec
    regime = problem.regime
    found = []
    seen = set()

    def walk(node: Expr, equation: str, place: str, rule: Rule | None = None, final: bool = False) -> None:
        kind = kind_of(node.__class__)
        if kind == "symbol":
            name = node.local_name
            if name in spec.quantities and (name, rule, final) not in seen:
                seen.add((name, rule, final))
                walk(node.expr, f"the quantity {name}", spec.quantities[name].place, rule, final)
        elif kind != "number" and not _is_switched_off(problem, node):
            for argument in node.args:
                walk(argument, equation, place, rule, final)
            if kind in ("/", "**", "function"):
                found.append(Operation(node, equation, place, rule, final))

    for name in in_order(regime.fix, "The fixed policies"):
        walk(regime.fix[name], f"the fixed policy for {name}", "")
    for name, stock in spec.stocks.items():
        walk(stock.next, f"the equation for next year's {name}", f"{name} is declared at {stock.place}")
    walk(regime.maximize, f"the gain of regime {regime.name}", regime.place)
    if salvage and regime.salvage is not None:
        walk(regime.salvage, f"the salvage value of regime {regime.name}", regime.place, final=True)
    for rule in problem.rules:
        for side in (rule.left, rule.right):
            walk(side, f"the rule {rule.name}", rule.place, rule, rule.years == "end")
    return found


def _is_constant(problem: Problem, node: Expr) -> bool:
    """Whether a `node` depends on parameters alone."""
    return leaves(node).issubset(problem.values)


def _is_switched_off(problem: Problem, node: Expr) -> bool:
    """Whether a parameter that is 0 in every year makes a product, a root or a power constant."""
    if not switches(problem) or _is_constant(problem, node):
        return False
    return _is_zero(problem, node) or (node.getname() == "pow" and _is_zero(problem, node.args[1]))


def _is_zero(problem: Problem, node: Expr) -> bool:
    """Whether a `node` is 0 in every year, whatever the stocks and the controls are."""
    if _is_constant(problem, node):
        return all(evaluate(node, problem.parameters_in(year)) == 0 for year in range(problem.last_change + 1))
    kind = kind_of(node.__class__)
    if kind == "symbol":
        return node.local_name in problem.spec.quantities and _is_zero(problem, node.expr)
    if kind == "*":
        return any(_is_zero(problem, factor) for factor in node.args)
    if kind == "**":
        exponent = node.args[1]
        keeps_zero = _is_constant(problem, exponent) and evaluate(exponent, problem.parameters_in(None)) > 0
    else:
        keeps_zero = node.getname() in ("div", "neg", "sqrt")
    return keeps_zero and _is_zero(problem, node.args[0])
