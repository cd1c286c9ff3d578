"""The Lagrangian's derivative by each stock and each control, as a sum of named parts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from harvestopt.analysis.checks.first_order import TOLERANCE
from harvestopt.analysis.point import SolutionPoint
from harvestopt.model.checks import check_whole
from harvestopt.model.conditions.algebra import Evaluator
from harvestopt.model.conditions.lagrangian import Piece
from harvestopt.paths.optimization.record import SolutionRecord


@dataclass(frozen=True)
class Term:
    """One term of a marginal value."""

    name: str
    kind: str
    """gain, through (a quantity), next, rule, limit or bound."""
    value: float
    doc: str = ""


@dataclass(frozen=True)
class MarginalValue:
    """What one more unit of a stock or a control brings."""

    name: str
    doc: str
    level: float
    parts: tuple[Term, ...]
    price: str = ""
    unit: str = ""
    verdict: str = ""
    ends: tuple[float, float] | None = None
    """The range of a stock's price, if it is not unique in some year."""

    @property
    def subject(self) -> str:
        """The name, with its meaning."""
        return f"{self.name} ({self.doc})" if self.doc else self.name

    @property
    def total(self) -> float:
        """A stock's price, or a control's net gain. NaN if it rests on a price that is not finite."""
        return _sum([part.value for part in self.parts])

    @property
    def gain(self) -> float:
        """What it adds to this year's gain."""
        return _sum([part.value for part in self.parts if part.kind == "gain"])

    @property
    def cost(self) -> float:
        """What it takes from next year's stocks and from the rules, at their shadow prices."""
        return self.gain - self.total


def marginal_values(result: SolutionRecord, year: int) -> tuple[list[MarginalValue], list[MarginalValue]]:
    """Those of the stocks, and those of the controls."""
    point = SolutionPoint(result)
    check_whole(year, 0, point.years - 1, "The year to explain")
    spec = point.problem.spec
    return [_stock(point, s, year) for s in spec.stocks], [_control(point, c, year) for c in spec.controls]


def _sum(values: list[float]) -> float:
    """Rounding error counts as 0."""
    return 0.0 if abs(sum(values)) <= TOLERANCE * sum(map(abs, values)) else sum(values)


def _at(point: SolutionPoint, expr: Any, year: int, numbers: Evaluator | None = None) -> float:
    return float(np.broadcast_to((numbers or point.now).value(expr), point.years)[year]) + 0.0


def _with_slopes(point: SolutionPoint) -> Evaluator:
    """Next year's empty stocks at their reported prices. Their duals also hold the multipliers of their bounds."""
    given = dict(point.now.given)
    for stock in point.problem.spec.stocks.values():
        price, key = point.reported(stock.price)[0], f"{stock.price}'"
        given[key] = np.where((point.empty(stock.price) & ~np.isnan(price))[1:], price[1:], given[key])
    return Evaluator(given, point.lagrangian.definitions)


def _rests_on_no_price(point: SolutionPoint, part: Term, year: int) -> bool:
    if part.kind != "next" or not part.value:
        return False
    price = point.problem.spec.stocks[part.name.removeprefix("next_")].price
    return bool(point.empty(price)[year + 1] and np.isnan(point.reported(price)[0][year + 1]))


def _part(point: SolutionPoint, piece: Piece, variable: str, value: float) -> Term:
    spec = point.problem.spec
    record: Any = spec.quantities.get(piece.name) or spec.rules.get(piece.name) or spec.stocks.get(piece.name)
    doc = (record.label or record.doc) if record else ""
    if piece.kind == "next":
        doc = "what is left of it next year" if piece.name == variable else f"next year's {doc or piece.name}"
        return Term(f"next_{piece.name}", "next", value, doc)
    return Term(piece.name, piece.kind, value, "the bounds of its fixed policy" if piece.kind == "limit" else doc)


def _stock(point: SolutionPoint, name: str, year: int) -> MarginalValue:
    """All that passes through a curved quantity, such as the number of births, is one part."""
    lagrangian, spec = point.lagrangian, point.problem.spec
    stock, level = spec.stocks[name], _at(point, sp.Symbol(name), year)
    unit, ranges = point.result.entries[stock.price].unit, point.result.ranges
    is_empty, price = point.empty(stock.price)[year], float(point.reported(stock.price)[0][year])
    if is_empty and np.isnan(price):
        part = Term("first_unit", "bound", price, "it is empty, and a first unit has no finite worth")
        return MarginalValue(name, stock.label or stock.doc, level, (part,), stock.price, unit)
    numbers = _with_slopes(point) if is_empty else point.now
    parts, through = [], dict[str, float]()
    for piece, effect in lagrangian.effects(name):
        direct = []
        for term in sp.Add.make_args(effect):
            quantity = next((lagrangian.slopes[f] for f in sp.Mul.make_args(term) if f in lagrangian.slopes), "")
            if quantity in spec.quantities and quantity != piece.name:
                through[quantity] = through.get(quantity, 0) + _at(point, term, year, numbers)
            else:
                direct.append(term)
        parts += [_part(point, piece, name, _at(point, sp.Add(*direct), year, numbers))] if direct else []
    for quantity, value in through.items():
        record = spec.quantities[quantity]
        parts.append(Term(quantity, "through", value, f"its effect on {record.label or record.doc or quantity}"))
    rest = _at(point, sp.Symbol(stock.price), year) - sum(part.value for part in parts)
    if is_empty:
        if rest := _sum([price, *(-part.value for part in parts)]):
            parts.append(Term("first_unit", "bound", rest, "it is empty: what the best use of a first unit adds"))
    elif any(np.isclose(level, bound[year], rtol=1e-12, atol=0) for bound in point.bounds(name)) and rest:
        parts.append(Term("bound", "bound", rest, "it eases or presses on the stock's own bound"))
    ends = tuple(ranges[stock.price][year]) if stock.price in ranges else None
    return MarginalValue(name, stock.label or stock.doc, level, tuple(parts), stock.price, unit, ends=ends)


def _control(point: SolutionPoint, name: str, year: int) -> MarginalValue:
    effects = point.lagrangian.effects(name)
    parts = tuple(_part(point, piece, name, _at(point, effect, year)) for piece, effect in effects)
    parts = tuple(replace(part, value=np.nan) if _rests_on_no_price(point, part, year) else part for part in parts)
    level, control = float(point.result.values[name][year]), point.problem.spec.controls[name]
    low, high = (bound[year] for bound in point.bounds(name))
    if name in point.problem.regime.fix:
        verdict = "fixed"
    elif not any(part.value for part in parts):
        verdict = "no effect"
    elif level <= low:
        verdict = "spared" if low == 0 else "at its lower bound"
    elif level >= high:
        verdict = "taken whole" if (low, high) == (0, 1) else "at its upper bound"
    else:
        verdict = "thinned" if low == 0 else "balanced"
    return MarginalValue(name, control.label or control.doc, level, parts, verdict=verdict)
