"""Find the parameters that switch off a term which can be singular, such as w = 0 in w*sqrt(Y)."""

from functools import lru_cache

from harvestopt.model.expressions import leaves
from harvestopt.model.problem import values_by_year
from harvestopt.model.records import Expr, Problem
from harvestopt.model.structure import Structure
from harvestopt.numerics.solvers.guards import Guards


@lru_cache(maxsize=8)
def switches(problem: Problem) -> frozenset[str]:
    """The names of the parameters in each factor or exponent that is 0 in some year, and so switches a term off."""
    found: set[str] = set()
    for factor in _factors(Structure.of(problem)):
        if 0 in values_by_year(factor, problem.values):
            found |= leaves(factor)
    return frozenset(found)


@lru_cache(maxsize=8)
def _factors(structure: Structure) -> list[Expr]:
    """The factors and exponents that would switch off a singular term if they were 0."""
    problem = structure.problem
    found: dict[int, Expr] = {}

    def is_switch(factor: Expr) -> bool:
        found[id(factor)] = factor
        return False

    spec = problem.spec
    regime = problem.regime
    # Guards asks about each such factor as it walks an expression. Here the questions are only recorded.
    guards = Guards(is_switch)
    for root in (
        regime.maximize,
        regime.salvage,
        *regime.fix.values(),
        *spec.equations,
        *(quantity.symbol for quantity in spec.quantities.values()),
        *(side for rule in problem.rules for side in (rule.left, rule.right)),
    ):
        guards(root)
    return [factor for factor in found.values() if leaves(factor)]
