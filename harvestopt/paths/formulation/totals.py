"""Conserved totals, such as a forest's area, in a ConcreteModel.

A conserved total leaves a continuum of steady states, of which the initial stocks pick one.

With discounting, the anchor of the steady state is moved onto the totals. That adds no constraint, and leaves the
prices alone.

Without discounting, one more unit of a total would earn a rent for ever. So any surplus over the total is taken out of
one stock after a year. That changes no feasible plan, makes the state equations independent, and makes that stock's
price the yearly rent.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core import Param, Reals

from harvestopt.model.records import Expr
from harvestopt.model.totals import Total


def mutable(*index: Any, initialize: Any = 0.0) -> Any:
    """A Param over some `index` sets, whose numbers can change after the model is compiled."""
    return Param(*index, initialize=initialize, mutable=True, within=Reals)


def places(totals: Sequence[Total]) -> tuple[tuple[str, str], ...]:
    """The index of the weights of some `totals`: each total's first stock, with each stock that it counts."""
    return tuple(dict.fromkeys((total.stock, name) for total in totals for name in total.weights))


def declare_totals(own: Any, totals: Sequence[Total], delta: float) -> None:
    """Add the Params of some `totals` to a model's `own` block."""
    if totals:
        own.total_weight = mutable(places(totals))
        own.total = mutable(list(dict.fromkeys(total.stock for total in totals)))
        own.undiscounted = mutable()
        set_totals(own, totals, delta)


def total_values(own: Any, totals: Sequence[Total], delta: float) -> Iterator[tuple[Any, float]]:
    """Each Param of the totals, with its value. A total that is not among the `totals` is switched off."""
    if own.component("total") is not None:
        weights = {(total.stock, name): weight for total in totals for name, weight in total.weights.items()}
        amounts = {total.stock: total.amount for total in totals}
        for component, numbers in ((own.total_weight, weights), (own.total, amounts)):
            for index, parameter in component.items():
                yield parameter, numbers.get(index, 0.0)
        yield own.undiscounted, float(not delta)


def set_totals(own: Any, totals: Sequence[Total], delta: float) -> None:
    """Give the Params of the totals their values."""
    for parameter, number in total_values(own, totals, delta):
        parameter.set_value(number)


def surpluses(own: Any, date: int) -> dict[str, Expr]:
    """By how much the stocks of a `date` exceed each total, by the total's first stock."""
    if own.component("total") is None:
        return {}
    found = {stock: -amount for stock, amount in own.total.items()}
    for (stock, name), weight in own.total_weight.items():
        found[stock] = found[stock] + weight * own.parent_block().component(name)[date]
    return found
