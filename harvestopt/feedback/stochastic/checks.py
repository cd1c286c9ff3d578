"""The duality checks in expectation. The conditions are derived by SymPy, and share no derivatives with the solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.checks.first_order import TOLERANCE
from harvestopt.analysis.checks.stated import stated_conditions
from harvestopt.bellman.collocation import Decision, OneYear
from harvestopt.feedback.stochastic.futures import RARE, SLIGHT, Futures
from harvestopt.feedback.stochastic.refinement import Refined, tolerance
from harvestopt.feedback.stochastic.rule import SplineRule
from harvestopt.model.conditions.algebra import Evaluator, Formula
from harvestopt.model.conditions.lagrangian import Lagrangian, limit_price
from harvestopt.model.problem import policy_limits
from harvestopt.numerics.compiled import Array

_STANDARD_ERRORS = 4
"""A simulated value may miss by so many. Chance alone then fails one check in 16,000."""
_RIVALLED = 250
_KINK = 1e-4
"""The least tolerance of a value away from the initial stocks. Next to a kink, a spline errs by that much."""
_CONDITIONS = {1: 1e-3, 2: 1e-2, 3: 2e-2, 4: 5e-2}
"""The tolerance of the conditions, by the number of stocks. A slope is less accurate than the spline itself."""


class ExpectedPoint:
    """Decisions at rows of stocks, laid out for the Lagrangian. Arrays are by row and outcome.

    Parameters
    ----------
    lagrangian : Lagrangian
        That of the rule's problem.
    rule : SplineRule
        It gives next year's prices.
    stocks : array
        The rows.
    decision : Decision
        What is checked.
    year : int
        Of the rows.
    """

    def __init__(self, lagrangian: Lagrangian, rule: SplineRule, stocks: Array, decision: Decision, year: int) -> None:
        self.problem = problem = rule.transition.problem
        self.rule, self.year, self.lagrangian = rule, year, lagrangian
        spec, outcomes, controls = problem.spec, rule.operator.quadrature(year), decision.move.controls
        assert rule.feasible.shocks
        self.probabilities, shape = outcomes.probabilities, (len(stocks), len(outcomes.probabilities))
        given: dict[str, Any] = problem.parameters_in(year)
        given |= dict(zip(rule.feasible.shocks.names, outcomes.values.T, strict=True))
        given |= dict(zip([*spec.stocks, *problem.choices], np.hstack([stocks, controls]).T[:, :, None], strict=True))
        following = rule.prices(decision.move.after, year + 1)
        for j, stock in enumerate(spec.stocks.values()):
            given[stock.price], given[f"{stock.price}'"] = decision.prices[:, j, None], following[:, j].reshape(shape)
        given |= {each.price: 0.0 for each in spec.rules.values()} | {
            limit_price(c): 0.0 for c in policy_limits(problem)
        }
        others = decision.multipliers.copy()
        for i in np.flatnonzero(~rule.feasible.constraints.on_stocks):
            given[problem.rules[i].price], others[:, i] = decision.multipliers[:, i, None], 0
        self.now = Evaluator(
            {name: np.broadcast_to(value, shape) for name, value in given.items()}, self.lagrangian.definitions
        )
        pulls = OneYear(rule.operator, stocks, year, rule.function.of(year + 1)).pulls(controls, others)
        self.pulls = dict(zip([*spec.stocks, *problem.choices], pulls.T, strict=True))
        """What the limits on next year's stocks take from a unit. The Lagrangian has no term for them."""
        self.gain = float(np.abs(decision.move.gain).mean())

    def mean(self, values: Array) -> Array:
        """The expectation, by row."""
        return np.asarray((values + np.zeros_like(self.probabilities)) @ self.probabilities)

    @np.errstate(all="ignore")
    def miss(self, name: str, slope: Array, size: Array) -> Array:
        """By how much E ∂L/∂name fails its condition, relative to its terms."""
        transition, level = self.rule.transition, self.now.given[name][:, 0]
        slope, size = self.mean(slope) - self.pulls[name], self.mean(size) + np.abs(self.pulls[name])
        if stock := self.problem.spec.stocks.get(name):
            price, typical = self.now.given[stock.price][:, 0], self.rule.grid.high[transition.names.index(name)]
            slope, size = slope - price, size + np.abs(price)
        else:
            j = transition.controls.index(name)
            low, high, typical = (
                each[j] for each in (*transition.control_bounds(self.year), self.rule.feasible.sizes.controls)
            )
            slope = np.where(level <= low + 1e-12 * typical, np.maximum(slope, 0), slope)
            slope = np.where(level >= high - 1e-12 * typical, np.minimum(slope, 0), slope)
        return np.where(slope == 0, 0, slope / (size + 0.01 * self.gain / abs(typical)))

    def miss_of(self, name: str, condition: Formula) -> Array:
        """The same, for a formula."""
        return self.miss(name, self.now.value(condition), self.now.size(condition))


def derived(points: list[ExpectedPoint]) -> Finding:
    """A price equals the marginal gain plus ρ times the expected next price, and no control can gain."""
    problem, residuals = points[0].problem, {}
    for name in (*problem.spec.stocks, *problem.choices):
        condition = points[0].lagrangian.condition(name)
        shown = problem.spec.stocks[name].price if name in problem.spec.stocks else name
        residuals[shown] = np.concatenate([point.miss_of(name, condition) for point in points])
    found = worst("Derived conditions", _CONDITIONS[len(problem.spec.stocks)], residuals)
    if found.verdict != "fail":
        return replace(found, year=None)
    places = [np.concatenate([point.now.given[name][:, 0] for point in points]) for name in problem.spec.stocks]
    first, at = (
        ", ".join(f"{name} = {levels[i]:.4g}" for name, levels in zip(problem.spec.stocks, places, strict=True))
        for i in (0, int(found.year or 0))
    )
    least = max(abs(misses[0]) for misses in residuals.values())
    return replace(found, year=None, notes=(f"That is at {at}. At {first} they miss by {least:.1e}.",))


def stated(points: list[ExpectedPoint]) -> Finding:
    """The author's conditions, read in expectation. A wrong formula fails even where the numbers hide it."""
    problem = points[0].problem
    if not problem.conditions:
        return Finding("Stated conditions", notes=("The model file states none for this regime.",))
    residuals, notes = dict[str, float](), []
    for match in stated_conditions(points[0]):
        condition = match.condition
        misses = [np.inf if match.error > TOLERANCE else 0.0, residuals.get(condition.name, 0.0)]
        if match.error > TOLERANCE:
            notes.append(f"{condition.name} ({condition.place}) is not the derived formula. {match.difference()}")
        for point in points if condition.of not in problem.regime.fix else ():
            size = point.now.size(point.lagrangian.condition(condition.of))
            misses.append(np.abs(point.miss(condition.of, match.slope(point)[0], size)).max())
        residuals[condition.name] = float(np.max(misses))
    return replace(worst("Stated conditions", _CONDITIONS[len(problem.spec.stocks)], residuals, notes), year=None)


@dataclass(frozen=True, kw_only=True)
class Simulated:
    """What the rule earns on fresh futures. With no discounting, the values are mean yearly gains."""

    value: float
    promised: float
    standard_error: float
    size: float
    """Of a value, or of a year's gain if that is larger."""


def _earned(rule: SplineRule, futures: Futures, final: Array) -> Array:
    """By future, with V for the `final` stocks: the present value, or with no discounting the mean gain."""
    rho, years = rule.operator.rho, len(futures.violations)
    values = futures.present_values(rho, rule.function(final, years))
    return (values - rule.function(futures.runs.stocks[0], 0)) / years if rho == 1 else values


def simulated(rule: SplineRule, futures: Futures, promised: float) -> tuple[Simulated, Array]:
    """The mean, and the value of each future. What follows the simulated years is counted by V."""
    values = _earned(rule, futures, futures.runs.stocks[-1])
    promised = rule.approximation.mean_gain if rule.operator.rho == 1 else promised
    size = max(abs(promised), float(np.abs(np.asarray(futures.runs.gains)).mean())) or 1.0
    error = float(values.std(ddof=1) / np.sqrt(len(values)))
    return Simulated(value=float(values.mean()), promised=promised, standard_error=error, size=size), values


def findings(refined: Refined, futures: Futures, run: Simulated, values: Array) -> tuple[Finding, ...]:
    """Every check of a rule, at its initial stocks and at a sample of those that its `futures` visit."""
    rule, late = refined.rule, refined.rule.feasible.last_change
    limit, sample = max(tolerance(rule.transition.n), _KINK), futures.sample(100, late, np.random.default_rng(0))
    lagrangian, points, residuals = Lagrangian(rule.transition.problem), [], []
    for year, stocks in ((0, rule.transition.initial[None]), (late, sample)):
        decision = rule.decide(stocks, year)
        residuals.append(rule.residuals(stocks, decision, year))
        # At an empty stock a slope may be infinite, and any rate is as good as another.
        filled = (np.abs(stocks) > 1e-5 * np.abs(rule.grid.high)).all(axis=1)
        fit = filled & rule.resolves(stocks, cells=3)
        if (fit := fit & (fit.cumsum() <= 40)).any():
            points.append(ExpectedPoint(lagrangian, rule, stocks[fit], decision.at(fit), year))
    empty = ("The stocks are empty wherever they were sampled.",)
    noise = _STANDARD_ERRORS * run.standard_error / run.size
    return (
        _feasible(futures),
        derived(points) if points else Finding("Derived conditions", notes=empty),
        stated(points) if points else Finding("Stated conditions", notes=empty),
        Finding("Bellman residual", float(np.abs(np.concatenate(residuals)).max()), limit),
        Finding("Simulated value", abs(run.value - run.promised) / run.size, noise + limit),
        _no_better_rule(refined, run, values, limit),
    )


def _feasible(futures: Futures) -> Finding:
    count = int((futures.violations > SLIGHT).any(axis=0).sum())
    words = (
        f"In {count:,} of {futures.violations.shape[1]:,} futures, the rule breaks a constraint or leaves an equation "
        f"undefined. The worst miss is {futures.violations.max():.1e} of its terms."
    )
    return Finding("Feasible", futures.broken, RARE, notes=(words,) * (futures.broken > RARE))


def _no_better_rule(refined: Refined, run: Simulated, values: Array, limit: float) -> Finding:
    """The wide grid's rule meets the same draws. The spline must not have lost what that rule had found."""
    rival = refined.simulator.judge(refined.coarse, _RIVALLED)
    if rival.broken > RARE:
        return Finding("No better plan", notes=("The rule of the wide grid breaks a constraint, and is no rival.",))
    stocks = rival.runs.stocks[-1].clip(refined.rule.grid.low, refined.rule.grid.high)
    leads = _earned(refined.rule, rival, stocks) - values[:_RIVALLED]
    noise = _STANDARD_ERRORS * float(leads.std(ddof=1) / np.sqrt(len(leads))) / run.size
    return Finding("No better plan", max(float(leads.mean()) / run.size, 0), noise + limit)
