"""The marginal values of continuous time.

By the costate equation, a stock's price λ is what one more unit adds to the Hamiltonian in a year, and what the unit
itself is worth after that year: λ = ∂H/∂x + (λ + dλ/dt − δλ). A control's parts add up to ∂H/∂u.
"""

import numpy as np
import sympy as sp

from harvestopt.analysis.explanation.marginal_values import MarginalValue, Term, stock_terms, term_of, verdict_on
from harvestopt.continuous.checks import TOLERANCE
from harvestopt.continuous.point import TimePoint
from harvestopt.errors import InputError
from harvestopt.model.conditions.algebra import Formula, formula
from harvestopt.model.records import Control, Stock
from harvestopt.paths.optimization.record import SolutionRecord


def marginal_values(result: SolutionRecord, time: float) -> tuple[list[MarginalValue], list[MarginalValue]]:
    """The marginal values of the stocks, and those of the controls, at one `time` of a `result`."""
    times = result.times[:-1] or (0,)
    if isinstance(time, bool) or time not in times:
        raise InputError(f"The time to explain must be one that is reported, from 0 to {times[-1]:g}, not {time!r}.")
    point = TimePoint(result, time + np.array([0, 1e-6 * result.evidence.dynamics.pace][: 1 + bool(result.times)]))
    stocks = [_of_stock(point, stock) for stock in point.spec.stocks.values()]
    return stocks, [_of_control(point, control) for control in point.spec.controls.values()]


def _value(point: TimePoint, expr: Formula) -> float:
    return float(np.ravel(point.now.value(expr))[0] + 0.0)


def _of_stock(point: TimePoint, stock: Stock) -> MarginalValue:
    price, *later = point.now.given[stock.price]
    parts = stock_terms(point, stock.name, 0)
    interest = price * _value(point, formula(point.spec.discount))
    rise = interest - sum(part.value for part in parts)
    if np.logical_or(*point.at_bounds(stock.name))[0]:
        seen = (later[0] - price) / np.ptp(point.times) if later else 0.0
        parts.append(Term("bound", "bound", rise - seen, "it eases or presses on the stock's own bound"))
        rise = seen
    if later:
        parts.append(Term("capital_gain", "capital", rise, "the rise in its price in a year"))
    parts.append(Term("interest", "capital", -interest + 0.0, "a year's interest on its price"))
    parts.append(Term("kept", "capital", price, "the unit itself, which is still there"))
    unit = point.result.entries[stock.price].unit
    return MarginalValue(stock.name, stock.label or stock.doc, parts, price=stock.price, unit=unit)


def _of_control(point: TimePoint, control: Control) -> MarginalValue:
    name = control.name
    parts = [
        term_of(point.spec, piece, name, _value(point, effect)) for piece, effect in point.lagrangian.effects(name)
    ]
    level = _value(point, sp.Symbol(name))
    verdict = "fixed"
    if name in point.problem.choices:
        verdict = verdict_on(control, parts, level, *point.bounds(name)[:, 0]).replace(
            "taken whole", "at its upper bound"
        )
    is_inside = verdict in ("thinned", "balanced")
    return MarginalValue(
        name, control.label or control.doc, parts, level, verdict, tolerance=TOLERANCE if is_inside else 0
    )
