"""Find the wide sums that deserve a variable of their own.

Crowding by the total of n stocks couples every pair of them, and fills the Hessian with n² entries a year.
With the total as one more variable, the problem stays as sparse as the life cycle.
"""

from harvestopt.model.expressions import kind_of, leaves
from harvestopt.model.records import Expr, Problem

WIDE = 10


def wide_sums(problem: Problem) -> list[Expr]:
    """The sums of many varying terms that enter the problem through a nonlinear function."""
    spec, regime = problem.spec, problem.regime
    if len(spec.stocks) + len(spec.controls) < WIDE:
        return []

    def varies(expr: Expr) -> bool:
        return any(name not in spec.parameters for name in leaves(expr))

    roots = [
        regime.maximize,
        *(s.next for s in spec.stocks.values()),
        *(rule.excess for rule in problem.rules),
    ]
    waiting: list[tuple[Expr, bool]] = [(root, False) for root in roots]
    found: dict[int, Expr] = {}
    opened: set[tuple[str, bool]] = set()
    while waiting:
        node, curved = waiting.pop()
        kind = kind_of(node.__class__)
        if kind == "symbol":
            name = node.local_name
            if (name, curved) not in opened and name not in regime.given:
                opened.add((name, curved))
                waiting += [(node.expr, curved)] if name in spec.quantities else []
                waiting += [(regime.fix[name], curved)] if name in regime.fix else []
        elif kind == "+" and curved and (id(node) in found or sum(map(varies, node.args)) >= WIDE):
            waiting += [] if id(node) in found else [(term, False) for term in node.args]
            found[id(node)] = node
        elif kind != "number":
            linear = kind in ("+", "-") or (kind in ("*", "/") and not varies(node.args[1]))
            linear = linear or (kind == "*" and not varies(node.args[0]))
            waiting += [(argument, curved or not linear) for argument in node.args]
    return list(found.values())
