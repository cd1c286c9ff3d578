"""The marginal values of continuous time.

The costate equation is a balance of flows, δλ = ∂H/∂x + dλ/dt. The interest on a stock's price is what one more unit
adds to the gain and to the growth of the stocks, plus its capital gain. A control's parts add up to ∂H/∂u.
"""

import numpy as np
import sympy as sp

from harvestopt.analysis.explanation.marginal_values import MarginalValue, Term, stock_terms, term_of, verdict_on
from harvestopt.continuous.checks import TOLERANCE
from harvestopt.continuous.point import TimePoint
from harvestopt.errors import InputError
from harvestopt.model.checks import check_number
from harvestopt.model.conditions.algebra import Formula, formula
from harvestopt.model.records import Control, Stock
from harvestopt.paths.optimization.record import SolutionRecord

_NOISE = 1e-6
"""A capital gain below this share of the other parts is the error of the mesh."""
_OF_RATES = {"spared": "at its lower bound", "thinned": "balanced", "taken whole": "at its upper bound"}
"""The verdicts on a rate, in place of those on a share of a stock."""


def marginal_values(result: SolutionRecord, time: float) -> tuple[list[MarginalValue], list[MarginalValue]]:
    """The marginal values of the stocks, and those of the controls, at one `time` of a `result`."""
    times = [check_number(time, "The time to explain")]
    if result.times:
        if not 0 <= time < result.times[-1]:
            raise InputError(f"The time to explain must be at least 0 and below {result.times[-1]:g}, not {time:g}.")
        # The prices a moment later show their rates of change.
        times.append(time + 1e-6 * result.evidence.dynamics.pace)
    elif time:
        raise InputError("A steady state is the same at all times. Leave the time out, or explain a path.")
    point = TimePoint(result, np.array(times, dtype=float))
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
        if abs(rise) < _NOISE * sum(abs(part.value) for part in parts):
            rise = 0.0
        parts.append(Term("capital_gain", "capital", rise, "the rate at which its price rises"))
    unit = point.result.entries[stock.price].unit
    return MarginalValue(stock.name, stock.label or stock.doc, parts, price, price=stock.price, unit=unit, is_flow=True)


def _of_control(point: TimePoint, control: Control) -> MarginalValue:
    name = control.name
    parts = [
        term_of(point.spec, piece, name, _value(point, effect)) for piece, effect in point.lagrangian.effects(name)
    ]
    level = _value(point, sp.Symbol(name))
    verdict = "fixed"
    if name in point.problem.choices:
        verdict = verdict_on(control, parts, level, *point.bounds(name)[:, 0])
        verdict = _OF_RATES.get(verdict, verdict)
    tolerance = TOLERANCE if verdict == "balanced" else 0
    return MarginalValue(name, control.label or control.doc, parts, level, verdict, tolerance=tolerance)
