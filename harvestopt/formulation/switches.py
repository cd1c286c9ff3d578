"""Find the parameters that switch off a term which can be singular, such as w = 0 in w*sqrt(Y)."""

from functools import lru_cache

from harvestopt.modeling.expressions import evaluate, leaves
from harvestopt.modeling.records import Expr, Problem
from harvestopt.solvers.guards import Guards


@lru_cache(maxsize=8)
def switches(problem: Problem) -> frozenset[str]:
    """The names of the parameters in such factors and exponents as are 0 in some year."""
    found: set[str] = set()

    def is_switch(factor: Expr) -> bool:
        names = leaves(factor)
        years = range(max((len(problem.values[name]) for name in names), default=0))
        by_year = ({name: problem.values[name][: t + 1][-1] for name in names} for t in years)
        if any(evaluate(factor, values) == 0 for values in by_year):
            found.update(names)
        return False

    spec, regime, guards = problem.spec, problem.regime, Guards(is_switch)
    for root in (
        regime.maximize,
        regime.salvage,
        *regime.fix.values(),
        *(stock.next for stock in spec.stocks.values()),
        *(quantity.symbol for quantity in spec.quantities.values()),
        *(side for rule in problem.rules for side in (rule.left, rule.right)),
    ):
        guards(root)
    return frozenset(found)
