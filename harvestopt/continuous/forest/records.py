"""What a forest's model file says, as frozen records."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from harvestopt.model.expressions import evaluate, leaves
from harvestopt.model.records import Expr, Problem, Spec


@dataclass(frozen=True, eq=False, kw_only=True)
class Woods:
    """What a forest declares that a yearly model has no place for. `ForestDeclarations` explains each part."""

    planted: Mapping[str, Expr] = field(default_factory=dict)
    """Each stock's value just after a cut."""
    totals: tuple[str, ...] = ()
    """The quantities whose definitions are summed over the stands."""
    herd: str = ""
    """The herd's name. The herd is the model's one control, since the hunt can set it at once."""
    herd_initial: Expr = None
    herd_value: Expr = None
    """What one animal is worth when it is shot."""
    herd_price: str = ""
    """The name of the herd's shadow price."""
    growth: Expr = None
    """The herd's rate of change before any hunting."""
    revenue: Expr = None
    unit: str = ""
    """The unit of money."""
    positive: tuple[tuple[Expr, str], ...] = ()
    """The expressions that must stay above 0, each with its error message."""
    stands: tuple[tuple[Expr, Expr], ...] = ()
    """The first cut and the share of each default stand."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ForestSpec(Spec):
    """A forest's model. Each stock's `initial` is its value in a mature stand, and its `next` is its rate of change."""

    woods: Woods


def woods_of(spec: Spec) -> Woods:
    """The part of the model `spec` that only a forest has."""
    assert isinstance(spec, ForestSpec)
    return spec.woods


def rates_of(spec: Spec) -> dict[str, Expr]:
    """The rate of change of each stock of the forest `spec`, and of its herd before any hunting."""
    woods = woods_of(spec)
    return {name: stock.next for name, stock in spec.stocks.items()} | {woods.herd: woods.growth}


def long_run_value(problem: Problem, expr: Expr) -> float:
    """The number that an `expr` in parameters comes to in a `problem`."""
    return evaluate(expr, problem.parameters_in(None))


def by_stand(spec: Spec, expr: Expr) -> bool:
    """Whether an `expr` of the forest `spec` has a value for each stand."""
    return bool(outside_totals(spec, expr) & spec.stocks.keys())


def outside_totals(spec: Spec, expr: Expr) -> set[str]:
    """The parameters, stocks and herd that an `expr` of the forest `spec` uses other than through a total."""
    found = set()
    for name in leaves(expr, through=False).difference(woods_of(spec).totals):
        if name in spec.quantities:
            found |= outside_totals(spec, spec.quantities[name].symbol.expr)
        else:
            found.add(name)
    return found
