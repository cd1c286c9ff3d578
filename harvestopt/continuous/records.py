"""What a forest's model file says, as frozen records."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from harvestopt.model.expressions import leaves
from harvestopt.model.records import Expr, Spec


@dataclass(frozen=True, eq=False, kw_only=True)
class Woods:
    """What a forest says beyond its stocks. Their `initial` is a mature stand's, and their `next` a rate."""

    planted: Mapping[str, Expr] = field(default_factory=dict)
    totals: tuple[str, ...] = ()
    """The quantities whose definitions are summed over the stands."""
    herd: str = ""
    """The name of the one control."""
    herd_initial: Expr = None
    herd_value: Expr = None
    herd_price: str = ""
    growth: Expr = None
    revenue: Expr = None
    unit: str = ""
    positive: tuple[tuple[Expr, str], ...] = ()
    stands: tuple[tuple[Expr, Expr], ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class ForestSpec(Spec):
    woods: Woods


def woods_of(spec: Spec) -> Woods:
    assert isinstance(spec, ForestSpec)
    return spec.woods


def by_stand(spec: Spec, expr: Expr) -> bool:
    """Whether an expression has a value for each stand."""
    return bool(outside_totals(spec, expr) & spec.stocks.keys())


def outside_totals(spec: Spec, expr: Expr) -> set[str]:
    """The parameters, stocks and herd that an expression uses other than through a total."""
    found = set()
    for name in leaves(expr, through=False) - set(woods_of(spec).totals):
        found |= outside_totals(spec, spec.quantities[name].symbol.expr) if name in spec.quantities else {name}
    return found
