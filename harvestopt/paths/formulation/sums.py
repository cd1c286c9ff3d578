"""Find the wide sums that deserve a variable of their own.

Crowding by the total of n stocks couples every pair of them, and fills the Hessian with n² entries a year.
With the total as one more variable, the problem stays as sparse as the life cycle.
"""

from harvestopt.model.expressions import kind_of, leaves
from harvestopt.model.records import Expr, Problem

WIDE = 10
"""The fewest varying terms of a wide sum."""


def wide_sums(problem: Problem) -> list[Expr]:
    """The sums of many varying terms that enter the problem through a nonlinear function."""
    spec = problem.spec
    regime = problem.regime
    if len(spec.stocks) + len(spec.controls) < WIDE:
        return []

    def varies(expr: Expr) -> bool:
        return not spec.parameters.keys() >= leaves(expr)

    definitions = {name: each.symbol.expr for name, each in spec.quantities.items() if name not in regime.given}
    definitions |= regime.fix
    # Each node waits with a flag that says whether it lies inside a nonlinear function.
    waiting: list[tuple[Expr, bool]] = [(root, False) for root in problem.formulas]
    found: dict[int, Expr] = {}
    opened: set[tuple[str, bool]] = set()
    while waiting:
        node, curved = waiting.pop()
        kind = kind_of(node.__class__)
        if kind == "number" or (curved and id(node) in found):
            continue
        if kind == "symbol":
            name = node.local_name
            if name in definitions and (name, curved) not in opened:
                opened.add((name, curved))
                waiting.append((definitions[name], curved))
            continue
        if kind == "+" and curved and sum(map(varies, node.args)) >= WIDE:
            found[id(node)] = node
            curved = False
        elif kind == "*":
            curved = curved or all(map(varies, node.args))
        elif kind == "/":
            curved = curved or varies(node.args[1])
        elif kind not in ("+", "-"):
            curved = True
        waiting += [(argument, curved) for argument in node.args]
    return list(found.values())
