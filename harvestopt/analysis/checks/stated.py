"""The conditions that the model's author has stated, tested at the prices and as formulas.

The second test compares each with the derived condition at random points. It catches a wrong term that happens to be 0
in the solution, such as the price of a slack rule.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import sympy as sp

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.checks.first_order import TOLERANCE, miss
from harvestopt.analysis.point import SolutionPoint
from harvestopt.model.conditions.algebra import Evaluator, Formula, written
from harvestopt.model.conditions.lagrangian import Lagrangian
from harvestopt.model.records import Condition, Problem
from harvestopt.model.symbols import RHO
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed

_CHECK = "Stated conditions"
NONE_STATED = Finding(_CHECK, notes=("The model file states none for this regime.",))
_DRAWS = 40
"""The number of random points round the solution. As many again have every symbol between 0.1 and 0.9."""
_LONGEST_TERM = 400
"""A difference between two formulas that has more characters than this helps no reader."""
_MOST_EXPANDED = 2000
"""A formula with more operations than this takes too long to expand."""
_MOST_FACTORED = 200


class EvaluatedPoint(Protocol):
    """A problem, its Lagrangian, and numbers at which its conditions should hold."""

    problem: Problem
    lagrangian: Lagrangian
    now: Evaluator


@dataclass(frozen=True)
class StatedCondition:
    """An author's condition, matched with the Lagrangian from which they most likely derived it."""

    condition: Condition
    lagrangian: Lagrangian
    factor: Formula
    """The symbol by which the author has divided the condition, or 1."""
    error: float
    """The largest relative gap between the stated and the derived formula at the random points."""

    def slope(self, point: EvaluatedPoint) -> tuple[Array, Array]:
        """The stated ∂L/∂x at a `point` and the size of its terms, with those of added rules and fixed policies."""
        name = self.condition.of
        fixed = {control: point.now.value(sp.Symbol(control)) for control in point.problem.regime.fix}
        numbers = Evaluator({**point.now.given, **fixed}, self.lagrangian.definitions)
        theirs = self.factor * self.lagrangian.stated(self.condition)
        whole = point.lagrangian.condition(name)
        added = point.now.value(whole) - numbers.value(self.lagrangian.condition(name))
        return numbers.value(theirs) + added, numbers.size(theirs) + point.now.size(whole)

    def difference(self) -> str:
        """The term by which the stated formula differs from the derived one, in words."""
        lagrangian = self.lagrangian
        theirs = lagrangian.stated(self.condition)
        gap = lagrangian.condition(self.condition.of) - theirs
        term = min((_shortened(lagrangian.opened(gap, wholly=wholly)) for wholly in (False, True)), key=sp.count_ops)
        their_terms = sp.Add.make_args(sp.expand_mul(lagrangian.opened(theirs, wholly=False)))
        if set(sp.Add.make_args(sp.expand_mul(-term))).issubset(their_terms):
            return f"Extra term: {written(-term)}"
        return f"Missing term: {written(term)}"


def stated(point: SolutionPoint) -> Finding:
    """Test each stated condition at a `point`. A wrong formula fails even where the solution hides the slip."""
    if not point.problem.conditions:
        return NONE_STATED
    residuals: dict[str, Array] = {}
    errors: dict[str, float] = {}
    notes = []
    for each in stated_conditions(point):
        label = each.condition.name
        amount = relative = np.zeros(point.years)
        if each.condition.of not in point.problem.regime.fix:
            amount, relative = miss(point, each.condition.of, *each.slope(point))
        # Several conditions may share a label.
        residuals[label] = np.maximum(abs(relative), residuals.get(label, 0))
        errors[label] = max(each.error, errors.get(label, 0))
        if not (each.error <= TOLERANCE and abs(relative).max() <= TOLERANCE):
            notes.append(_miss_in_words(point, each.condition, amount, relative) + _advice(point.problem, each))
    at_prices = worst(_CHECK, TOLERANCE, residuals, notes)
    as_formulas = worst(_CHECK, TOLERANCE, errors, notes)
    if at_prices.verdict == "pass" and as_formulas.verdict == "fail":
        return replace(as_formulas, year=None)
    return at_prices


def stated_formulas(point: EvaluatedPoint) -> Finding:
    """Test each stated condition as a formula alone, for a `point` at which the derived conditions are tested."""
    if not point.problem.conditions:
        return NONE_STATED
    matches = sorted(stated_conditions(point), key=lambda each: each.error)
    notes = [
        f"{each.condition.name} ({each.condition.place}) is not the derived formula.{_advice(point.problem, each)}"
        for each in matches
        if not each.error <= TOLERANCE
    ]
    return replace(worst(_CHECK, TOLERANCE, {each.condition.name: each.error for each in matches}, notes), year=None)


def stated_conditions(point: EvaluatedPoint) -> list[StatedCondition]:
    """Match each condition of a `point`'s regime with the first Lagrangian that it fits, or else with the first."""
    problem = point.problem
    # An author cannot know the rules that a caller adds, and may write a fixed control as if it were chosen.
    own = replace(problem, rules=tuple(rule for rule in problem.rules if not rule.added))
    lagrangians = [Lagrangian(own)]
    if problem.regime.fix:
        lagrangians.insert(0, Lagrangian(replace(own, regime=replace(problem.regime, fix={}))))
    return [
        min((_compare(point, each, condition) for each in lagrangians), key=lambda match: match.error > TOLERANCE)
        for condition in problem.conditions
    ]


def _compare(point: EvaluatedPoint, lagrangian: Lagrangian, condition: Condition) -> StatedCondition:
    """Compare a stated formula with the derived one. A control's may be divided by ρ, or by a positive variable."""
    rng = np.random.default_rng(0)
    draws = {}
    for name in (*point.now.given, *point.problem.regime.fix):
        if name not in lagrangian.problem.regime.fix:
            typical = np.nanmean(point.now.value(sp.Symbol(name))) or 10.0 ** rng.uniform(-6, 0, _DRAWS)
            # With every symbol near 1, no term is negligible.
            draws[name] = np.append(typical * rng.uniform(0.7, 1, _DRAWS), rng.uniform(0.1, 0.9, _DRAWS))
    numbers = Evaluator(draws, lagrangian.definitions)
    ours = lagrangian.condition(condition.of)
    theirs = lagrangian.stated(condition)

    @np.errstate(all="ignore")
    def times(factor: Formula) -> StatedCondition:
        gaps = numbers.value(ours - factor * theirs) / (numbers.size(ours) + numbers.size(factor * theirs) + 1e-300)
        error = max(np.abs(gaps[np.isfinite(gaps)]), default=np.inf)
        return StatedCondition(condition, lagrangian, factor, float(error))

    undivided = times(sp.S.One)
    if undivided.error > TOLERANCE and condition.of in point.problem.spec.controls:
        for factor in sorted(ours.free_symbols, key=str):
            is_variable = "∂" not in factor.name and lagrangian.uses(factor)
            is_positive = factor.name == RHO or (is_variable and not np.any(point.now.value(factor) < 0))
            if is_positive and times(factor).error <= TOLERANCE:
                return times(factor)
    return undivided


def _miss_in_words(point: SolutionPoint, condition: Condition, amount: Array, relative: Array) -> str:
    """Say by what `amount` a condition misses, in the year in which its `relative` miss is largest or undefined."""
    subject = f"{condition.name} ({condition.place})"
    year = int(abs(relative).argmax())
    if abs(relative[year]) <= TOLERANCE:
        return f"{subject} is not the derived formula, though this solution hides the slip."
    size = abs(amount[year])
    figure = format(size, ",.2f" if size >= 10 else ".4g")
    if stock := point.spec.stocks.get(condition.of):
        figure = f"{figure} {point.result.entries[stock.price].unit}".rstrip()
    return f"{subject} misses by {figure}{point.in_year(year)}."


def _advice(problem: Problem, match: StatedCondition) -> str:
    """Say how to mend a formula that is wrong."""
    if match.error <= TOLERANCE:
        return ""
    term = match.difference()
    if len(term) <= _LONGEST_TERM:
        return f" {term}"
    advice = " Rewrite the condition or delete it: show --conditions gives the derived one."
    covered = {condition.of for condition in problem.conditions}
    if new := [name for name in problem.choices if name not in covered]:
        return f" No condition is stated for {listed(new)}. Is that new to the model?{advice}"
    return advice


def _shortened(expr: Formula) -> Formula:
    """Cancel the terms that two formulas have in common, and factor what is left."""
    if sp.count_ops(expr) > _MOST_EXPANDED:
        return expr
    # Denominators and functions stay whole, so that expanding only multiplies out.
    closed = {
        part: sp.Dummy()
        for part in expr.atoms(sp.Function, sp.Pow)
        if not (part.is_Pow and part.exp.is_Integer and part.exp > 0)
    }
    expanded = sp.expand(expr.xreplace(closed))
    # Constants that were multiplied in another order leave rounding error behind.
    tiny = 1e-13 * max(map(abs, expr.atoms(sp.Float)), default=0)
    kept = sp.Add(*(term for term in sp.Add.make_args(expanded) if abs(term.as_coeff_Mul()[0]) > tiny))
    if sp.count_ops(kept) < _MOST_FACTORED and not kept.atoms(sp.Float):
        kept = sp.factor(kept)
    return sp.factor_terms(kept).xreplace({dummy: part for part, dummy in closed.items()})
