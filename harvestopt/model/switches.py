"""Find the parameters that switch off a term which can be singular, such as w = 0 in w*sqrt(Y)."""

from functools import lru_cache

from harvestopt.model.expressions import evaluate, leaves
from harvestopt.model.records import Expr, Problem
from harvestopt.model.structure import Structure
from harvestopt.numerics.solvers.guards import Guards


@lru_cache(maxsize=8)
def switches(problem: Problem) -> frozenset[str]:
    """The names of the parameters in such factors and exponents as are 0 in some year."""
    found: set[str] = set()
    for factor, names in _factors(Structure.of(problem)):
        years = range(max((len(problem.values[name]) for name in names), default=0))
        by_year = ({name: problem.values[name][: t + 1][-1] for name in names} for t in years)
        if any(evaluate(factor, values) == 0 for values in by_year):
            found.update(names)
    return frozenset(found)


@lru_cache(maxsize=8)
def _factors(structure: Structure) -> list[tuple[Expr, set[str]]]:
    """Those that would switch off such a term if they were 0, with the names in each."""
    problem, found = structure.problem, dict[int, Expr]()

    def is_switch(factor: Expr) -> bool:
        found[id(factor)] = factor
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
    return [(factor, leaves(factor)) for factor in found.values()]
