"""Conserved totals, such as a forest's area, in a ConcreteModel.

They leave a continuum of steady states, of which the initial stocks pick one. With discounting the anchor is moved onto
the totals, which adds no constraint and leaves the prices alone. Without it, one more unit of a total would gain a rent
for ever. So any surplus is taken out of one stock after a year: that changes no feasible plan, makes the state
equations independent, and makes that stock's price the rent.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core import Param, Reals

from harvestopt.model.records import Expr
from harvestopt.model.totals import Total


def places(totals: Sequence[Total]) -> tuple[tuple[str, str], ...]:
    """The weights that a model needs in order to hold any of some `totals`."""
    return tuple(dict.fromkeys((total.stock, name) for total in totals for name in total.weights))


def declare_totals(own: Any, totals: Sequence[Total], delta: float) -> None:
    """Add the Params of some `totals` to a model's `own` block."""
    if totals:
        own.total_weight = Param(places(totals), initialize=0.0, mutable=True, within=Reals)
        own.total = Param(list(dict.fromkeys(t.stock for t in totals)), initialize=0.0, mutable=True, within=Reals)
        own.undiscounted = Param(initialize=0.0, mutable=True, within=Reals)
        set_totals(own, totals, delta)


def total_values(own: Any, totals: Sequence[Total], delta: float) -> Iterator[tuple[Any, float]]:
    """Each of those Params, with its value. A total that is not among the `totals` is switched off."""
    if own.component("total") is not None:
        known = {total.stock: total for total in totals}
        for (stock, name), weight in own.total_weight.items():
            yield weight, known[stock].weights.get(name, 0.0) if stock in known else 0.0
        for stock, amount in own.total.items():
            yield amount, known[stock].amount if stock in known else 0.0
        yield own.undiscounted, float(not delta)


def set_totals(own: Any, totals: Sequence[Total], delta: float) -> None:
    """Give those Params their values."""
    for parameter, number in total_values(own, totals, delta):
        parameter.set_value(number)


def surpluses(model: Any, own: Any, date: int) -> dict[str, Expr]:
    """By how much the stocks of a `date` exceed each total, by the total's first stock."""
    if own.component("total") is None:
        return {}
    found = {stock: -amount for stock, amount in own.total.items()}
    for (stock, name), weight in own.total_weight.items():
        found[stock] = found[stock] + weight * model.component(name)[date]
    return found
