"""The derivative of the Lagrangian by each stock and each control, as a sum of named parts.

With L = g + ρ Σ λ′ n − Σ ω c, there is a part for each named term of the gain g, for each of next year's stocks n and
for each rule c. A stock's parts add up to its price, and a control's to the net gain from one more unit.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from harvestopt.analysis.checks.first_order import TOLERANCE
from harvestopt.analysis.point import SolutionPoint
from harvestopt.analysis.protocol import problem_of
from harvestopt.model.checks import check_whole
from harvestopt.model.conditions.algebra import Formula
from harvestopt.model.conditions.lagrangian import Piece
from harvestopt.model.records import Control, Spec, Stock
from harvestopt.paths.optimization.record import SolutionRecord

BEST_OPTION = "the best of its options"


@dataclass(frozen=True)
class Term:
    """One part of a marginal value."""

    name: str
    kind: str
    """One of "gain", "through" (a quantity), "next", "chance", "rule", "limit", "bound" and "capital"."""
    value: float
    doc: str


@dataclass(frozen=True)
class MarginalValue:
    """What one more unit of a stock or a control brings."""

    name: str
    doc: str
    parts: list[Term]
    level: float = 0
    """A control's value, or in continuous time a stock's price."""
    verdict: str = ""
    """Where a control is between its bounds, such as "spared"."""
    price: str = ""
    """The name of a stock's price."""
    unit: str = ""
    ends: Any = (0, 0)
    """The ends of the range of a stock's price. They are equal if the price is unique."""
    tolerance: float = 0
    """The share of their size to which the parts cancel in an optimum, if a mesh makes that more than rounding."""
    is_flow: bool = False
    """Whether a stock's parts are the flows of continuous time, which add up to the interest on its price."""

    @property
    def subject(self) -> str:
        """The name, with its meaning."""
        if self.doc:
            return f"{self.name} ({self.doc})"
        return self.name

    @property
    def total(self) -> float:
        """The sum of the parts. It is NaN if it rests on a price that is not finite."""
        return _sum([part.value for part in self.parts], self.tolerance)

    @property
    def total_unit(self) -> str:
        """The unit of the `total` and of the parts."""
        return f"{self.unit} a year" if self.is_flow and self.unit else self.unit

    @property
    def gain(self) -> float:
        """What the unit adds to this year's gain."""
        return _sum([part.value for part in self.parts if part.kind == "gain"])

    @property
    def cost(self) -> float:
        """What the unit takes from next year's stocks and from the rules, at their shadow prices."""
        return self.gain - self.total


def marginal_values(result: SolutionRecord, year: int) -> tuple[list[MarginalValue], list[MarginalValue]]:
    """The marginal values of the stocks, and those of the controls, in one `year` of a `result`."""
    if problem_of(result).discrete or problem_of(result).spec.is_continuous:
        return result.evidence.marginal_values(result, year)
    point = SolutionPoint(result, "explain")
    check_whole(year, 0, point.years - 1, "The year to explain")
    stocks = [_of_stock(point, stock, year) for stock in point.spec.stocks.values()]
    return stocks, [_of_control(point, control, year) for control in point.spec.controls.values()]


def _sum(values: list[float], tolerance: float = 0) -> float:
    """The sum, or 0 where the values cancel to within the accuracy of the conditions."""
    if abs(sum(values)) <= max(TOLERANCE, tolerance) * sum(map(abs, values)):
        return 0.0
    return sum(values)


def _value(point: SolutionPoint, expr: Formula, year: int) -> float:
    # Adding zeros spreads a constant over the dates, and turns −0 into 0.
    return float((point.now.value(expr) + np.zeros(point.dates))[year])


def _meaning(spec: Spec, name: str) -> str:
    record = spec.quantities.get(name) or spec.rules.get(name) or spec.stocks.get(name)
    if record is None:
        return ""
    return record.label or record.doc


def term_of(spec: Spec, piece: Piece, variable: str, value: float) -> Term:
    """Name the `value` that one more unit of a `variable` adds to a `piece` of the Lagrangian."""
    name = piece.name
    doc = _meaning(spec, name)
    if piece.kind == "next" and spec.is_continuous:
        doc = f"its effect on the growth of {doc or name}"
        name = f"change_{name}"
    elif piece.kind == "next":
        doc = f"next year's {doc or name}"
        if name == variable:
            doc = "what is left of it next year"
        name = f"next_{name}"
    elif piece.kind == "limit":
        doc = "the bounds of its fixed policy"
    return Term(name, piece.kind, value, doc)


def _of_stock(point: SolutionPoint, stock: Stock, year: int) -> MarginalValue:
    name = stock.name
    price, ends = (each[year] for each in point.reported(stock.price))
    if not point.is_empty(stock.price)[year]:
        parts = stock_terms(point, name, year)
        rest = _value(point, sp.Symbol(stock.price), year) - sum(part.value for part in parts)
        if rest and not point.is_inside(name)[year]:
            parts.append(Term("bound", "bound", rest, "it eases or presses on the stock's own bound"))
    elif np.isnan(price):
        parts = [Term("first_unit", "bound", np.nan, "it is empty, and a first unit has no finite worth")]
    else:
        parts = stock_terms(_with_one_sided_prices(point), name, year)
        if rest := _sum([float(price), *(-part.value for part in parts)]):
            parts.append(Term("first_unit", "bound", rest, "it is empty: what the best use of a first unit adds"))
    unit = point.result.entries[stock.price].unit
    return MarginalValue(name, stock.label or stock.doc, parts, price=stock.price, unit=unit, ends=ends)


def _with_one_sided_prices(point: SolutionPoint) -> SolutionPoint:
    """Value next year's empty stocks at their reported prices. Their duals also hold those of their bounds."""
    changes = {}
    for stock in point.spec.stocks.values():
        price, _ = point.reported(stock.price)
        price = np.where(point.is_empty(stock.price) & ~np.isnan(price), price, point.now.given[stock.price])
        changes[f"{stock.price}'"] = point.following(price)
    return point.with_numbers(changes)


def stock_terms(point: Any, name: str, year: int) -> list[Term]:
    """The parts of ∂L/∂stock. All that passes through a nonlinear quantity, such as the births, is one part.

    The `point` is a `SolutionPoint`, or its like in continuous time.
    """
    slopes = point.lagrangian.slopes
    parts = []
    through = defaultdict[str, float](float)
    for piece, effect in point.lagrangian.effects(name):
        direct = []
        for term in sp.Add.make_args(effect):
            quantities = [slopes[factor] for factor in sp.Mul.make_args(term) if factor in slopes]
            if quantities and quantities[0] in point.spec.quantities and quantities[0] != piece.name:
                through[quantities[0]] += _value(point, term, year)
            else:
                direct.append(term)
        if direct:
            parts.append(term_of(point.spec, piece, name, _value(point, sp.Add(*direct), year)))
    for quantity, value in through.items():
        parts.append(Term(quantity, "through", value, f"its effect on {_meaning(point.spec, quantity) or quantity}"))
    return parts


def _of_control(point: SolutionPoint, control: Control, year: int) -> MarginalValue:
    name = control.name
    parts = []
    for piece, effect in point.lagrangian.effects(name):
        value = _value(point, effect, year)
        if piece.kind == "next" and value:
            price = point.spec.stocks[piece.name].price
            if (point.is_empty(price) & np.isnan(point.reported(price)[0]))[year + 1]:
                value = np.nan
        parts.append(term_of(point.spec, piece, name, value))
    level = float(point.values[name][year])
    low, high = point.bounds(name)[:, year]
    verdict = "fixed" if name in point.problem.regime.fix else verdict_on(control, parts, level, low, high)
    return MarginalValue(name, control.label or control.doc, parts, level, verdict)


def verdict_on(control: Control, parts: list[Term], level: float, low: float, high: float) -> str:
    """Where a free `control` with these `parts` has its `level`, between a `low` and a `high` bound."""
    if control.options:
        return BEST_OPTION
    if not any(part.value for part in parts):
        return "no effect"
    if level <= low:
        return "spared" if low == 0 else "at its lower bound"
    if level >= high:
        return "taken whole" if (low, high) == (0, 1) else "at its upper bound"
    return "thinned" if low == 0 else "balanced"
