"""The first year under a rule, from any stocks: its controls, mean quantities, value and prices."""

import numpy as np

from harvestopt.bellman.collocation import Decision, OneYear
from harvestopt.feedback.policy.grid_rule import Answers
from harvestopt.feedback.stochastic.rule import SplineRule
from harvestopt.numerics.compiled import Array, Mask

_FIRST_UNIT = 1e-3
"""An empty stock is priced at this share of the grid's first cell."""
_DOOMED = 0.01
"""A smaller violation may be the spline's error at the edge of the feasible stocks."""
_LOOSENING = 1e-5
"""The share of its range by which a rule is loosened, to see whether more of it gains anything."""


@np.errstate(all="ignore")
def answers(rule: SplineRule, stocks: Array, year: int = 0) -> Answers:
    """A row for each row of `stocks`. Those off the grid, and those with no feasible controls, are blank."""
    transition, problem = rule.transition, rule.transition.problem
    decision = rule.decide(stocks, year)
    priced = _first_unit(rule, stocks, decision, year)
    controls = np.where(
        stocks.all(axis=1, keepdims=True), decision.move.controls, _without_idle(rule, stocks, decision, year)
    )
    values = mean_values(rule, stocks, controls, year)
    prices = dict(zip((stock.price for stock in problem.spec.stocks.values()), priced.prices.T, strict=True))
    prices |= _rule_prices(rule, stocks, decision, year)
    worth = decision.value if problem.delta else np.full(len(stocks), np.nan)
    own = np.array([each.holds_in(year) for each in problem.rules], dtype=bool) & rule.feasible.constraints.on_stocks
    barred = (decision.move.violation > 0) | (transition.broken(stocks, controls, year) & own).any(axis=1)
    barred |= ~rule.grid.covers(stocks) | _are_doomed(rule, stocks, year)
    values[barred, transition.n :] = np.nan
    status = np.where(barred, "infeasible", np.where(priced.exact, "exact", "grid"))
    blanked = {name: np.where(barred, np.nan, price) + 0.0 for name, price in prices.items()}
    return Answers(values + 0.0, np.where(barred, np.nan, worth), blanked, status)


def _are_doomed(rule: SplineRule, stocks: Array, year: int) -> Mask:
    """The rows from which the rule clearly breaks a constraint in the coming years, even with mean draws."""
    if not (rule.feasible.constraints.on_stocks.any() or rule.approximation.fined):
        return np.zeros(len(stocks), dtype=bool)
    years = max(rule.feasible.last_change - year, 0) + 20
    return np.asarray((rule.feasible.run(rule.table, stocks, years, year)[1] > _DOOMED).any(axis=0))


def mean_values(rule: SplineRule, stocks: Array, controls: Array, year: int) -> Array:
    """Every stock, control and quantity, with the quantities' means over the outcomes."""
    shocks, outcomes, transition = rule.feasible.shocks, rule.operator.quadrature(year), rule.transition
    assert shocks
    values = transition.values(stocks, controls, year)
    quantities = slice(transition.n + len(transition.problem.spec.controls), None)
    values[:, quantities] = sum(
        probability * transition.values(stocks, controls, shocks.parameters(year, outcome[None]).ravel())[:, quantities]
        for outcome, probability in zip(*outcomes, strict=True)
    )
    return values


def _first_unit(rule: SplineRule, stocks: Array, decision: Decision, year: int) -> Decision:
    """The decision with a trace of each empty stock. A price that exceeds its cell's slope has no end, and is blank."""
    empty = (stocks == 0) & (rule.transition.stock_bounds(year)[0] == 0)
    if not empty.any():
        return _with_slopes(rule, stocks, decision, year)
    traces = np.where(empty, _FIRST_UNIT * np.array([axis[1] for axis in rule.grid.axes]), stocks)
    first = _with_slopes(rule, traces, rule.decide(traces, year), year)
    slopes = rule.grid.derivatives(rule.function.of(year), traces)[0]
    endless = empty & ~(np.abs(first.prices) <= (1.03 if stocks.shape[1] == 1 else 1.25) * np.abs(slopes) + 1e-9)
    return first._replace(prices=np.where(endless, np.nan, first.prices))


def _with_slopes(rule: SplineRule, stocks: Array, decision: Decision, year: int) -> Decision:
    """Where the maximum is not confirmed there are no multipliers, and the prices are the spline's slopes."""
    slopes = rule.grid.derivatives(rule.function.of(year), stocks)[0]
    return decision._replace(prices=np.where(decision.exact[:, None], decision.prices, slopes))


def _without_idle(rule: SplineRule, stocks: Array, decision: Decision, year: int) -> Array:
    """A control that has nothing to act on is arbitrary, and is reported as no harvest."""
    transition, controls = rule.transition, decision.move.controls.copy()
    before = transition.step(stocks, controls, year)
    for j, idle in enumerate(transition.idle(year)):
        trial = controls.copy()
        trial[:, j] = idle
        step = transition.step(stocks, trial, year)
        unused = (step.gain == before.gain) & (step.after == before.after).all(axis=1)
        controls[unused & (step.excess == before.excess).all(axis=1), j] = idle
    return controls


def _rule_prices(rule: SplineRule, stocks: Array, decision: Decision, year: int) -> dict[str, Array]:
    """The gain from loosening each rule a little. A rule on the stocks alone was for the year before to obey."""
    prices = {}
    for i, (each, on_stocks) in enumerate(
        zip(rule.transition.problem.rules, rule.feasible.constraints.on_stocks, strict=True)
    ):
        if not each.holds_in(year):
            continue
        price = np.where(decision.exact, decision.multipliers[:, i] * (not on_stocks), np.nan)
        if each.sense != "==" and (binds := price > 0).any():
            # Where another constraint binds with it, the two share the multiplier, and loosening one may gain less.
            loosened = _loosened(rule, stocks[binds], decision.shares[binds], i, year)
            price[binds] = np.where(loosened < 0.99 * price[binds], loosened, price[binds])
        prices[each.price] = price
    return prices


def _loosened(rule: SplineRule, stocks: Array, shares: Array, number: int, year: int) -> Array:
    later, feasible = rule.function.of(year + 1), rule.feasible
    allowance, controls = (
        np.zeros((len(stocks), len(feasible.constraints.equalities))),
        feasible.controls(stocks, shares, year),
    )
    jacobian = OneYear(rule.operator, stocks, year, later).derivatives(np.arange(len(stocks)), controls, allowance)[2]
    allowance[:, number] = _LOOSENING * (np.abs(jacobian[:, number]) * feasible.spans(stocks, year)).sum(axis=1)
    found = OneYear(rule.operator, stocks, year, later, allowance).maximum(shares)
    return np.where(found.converged, found.multipliers[:, number], np.nan)
