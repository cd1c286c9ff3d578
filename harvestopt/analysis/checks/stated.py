"""The author's own conditions, tested at the duals and as formulas."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import sympy as sp

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.checks.first_order import TOLERANCE, miss
from harvestopt.analysis.point import SolutionPoint
from harvestopt.model.conditions.algebra import Evaluator, Formula, written
from harvestopt.model.conditions.lagrangian import Lagrangian
from harvestopt.model.problem import Problem
from harvestopt.model.records import Condition
from harvestopt.model.symbols import RHO
from harvestopt.wording import listed

_LONGEST_TERM = 400
"""In characters. A longer difference between two formulas helps no reader."""
_DRAWS = 40


class EvaluatedPoint(Protocol):
    """A problem, and numbers at which its conditions should hold."""

    problem: Problem
    now: Evaluator


def stated(point: SolutionPoint) -> Finding:
    """A wrong formula fails even where this solution hides the slip."""
    problem = point.problem
    if not problem.conditions:
        return Finding("Stated conditions", notes=("The model file states none for this regime.",))
    readings = readings_of(problem)
    residuals, slips, notes = dict[str, Any](), dict[str, float](), []
    for condition in problem.conditions:
        slip, factor, reading = best_reading(point, readings, condition)
        amount, relative = at_duals(point, reading, condition, factor)
        residuals[condition.name] = np.maximum(np.abs(relative), residuals.get(condition.name, 0))
        slips[condition.name] = max(slip, slips.get(condition.name, 0))
        if not (slip <= TOLERANCE and np.abs(relative).max() <= TOLERANCE):
            notes.append(_note(point, reading, condition, slip, amount, relative))
    found = worst("Stated conditions", TOLERANCE, residuals, notes)
    hidden = replace(worst(found.check, TOLERANCE, slips, notes), year=None)
    return hidden if found.verdict == "pass" and hidden.verdict == "fail" else found


def readings_of(problem: Problem) -> list[Lagrangian]:
    """The Lagrangians that an author may have had in mind."""
    # An author cannot know the rules that a caller adds, and may write a fixed control as if it were chosen.
    own = replace(problem, rules=tuple(rule for rule in problem.rules if not rule.added))
    readings = [Lagrangian(own)]
    if problem.regime.fix:
        readings.insert(0, Lagrangian(replace(own, regime=replace(problem.regime, fix={}))))
    return readings


def best_reading(
    point: EvaluatedPoint, readings: list[Lagrangian], condition: Condition
) -> tuple[float, Formula, Lagrangian]:
    """The slip and the factor under the first reading that fits, or else under the first, and that reading."""
    trials = [(*_compare(point, reading, condition), reading) for reading in readings]
    return next((trial for trial in trials if trial[0] <= TOLERANCE), trials[0])


def _compare(point: EvaluatedPoint, reading: Lagrangian, condition: Condition) -> tuple[float, Formula]:
    """How far the two formulas differ at random points, and the factor by which the author has divided.

    Half of the points lie round the solution. The others have every symbol near 1, where no term is negligible.
    """
    ours, theirs = reading.condition(condition.of), reading.stated(condition)
    rng = np.random.default_rng(0)
    names = [*point.now.given, *(name for name in point.problem.regime.fix if name not in reading.problem.regime.fix)]
    draws = {}
    for name in names:
        near = float(np.mean(point.now.value(sp.Symbol(name)))) or 10.0 ** rng.uniform(-6, 0, _DRAWS)
        draws[name] = np.append(near * rng.uniform(0.7, 1, _DRAWS), rng.uniform(0.1, 0.9, _DRAWS))
    numbers = Evaluator(draws, reading.definitions)

    @np.errstate(all="ignore")
    def slip(factor: Formula) -> float:
        gaps = numbers.value(ours - factor * theirs) / (numbers.size(ours) + numbers.size(factor * theirs) + 1e-300)
        gaps = np.abs(np.atleast_1d(gaps))
        return float(gaps[np.isfinite(gaps)].max()) if np.isfinite(gaps).any() else np.inf

    if slip(sp.S.One) > TOLERANCE and condition.of in point.problem.spec.controls:
        for factor in sorted(ours.free_symbols, key=str):
            positive = (
                reading.uses(factor) and (point.now.value(factor) >= 0).all() if "∂" not in factor.name else False
            )
            if (positive or factor.name == RHO) and slip(factor) <= TOLERANCE:
                return slip(factor), factor
    return slip(sp.S.One), sp.S.One


def at_duals(point: SolutionPoint, reading: Lagrangian, condition: Condition, factor: Formula) -> tuple[Any, Any]:
    """The miss of the stated condition, with the terms of added rules and fixed policies put in."""
    if condition.of in point.problem.regime.fix:
        return np.zeros(point.years), np.zeros(point.years)
    fixed = {name: point.now.value(sp.Symbol(name)) for name in point.problem.regime.fix}
    numbers = Evaluator({**point.now.given, **fixed}, reading.definitions)
    theirs, whole = factor * reading.stated(condition), point.lagrangian.condition(condition.of)
    added = point.now.value(whole) - numbers.value(reading.condition(condition.of))
    return miss(point, condition.of, numbers.value(theirs) + added, numbers.size(theirs) + point.now.size(whole))


def _note(
    point: SolutionPoint, reading: Lagrangian, condition: Condition, slip: float, amount: Any, relative: Any
) -> str:
    year = int(np.nan_to_num(np.abs(relative), nan=np.inf).argmax())
    stock = point.problem.spec.stocks.get(condition.of)
    unit = f" {point.result.entries[stock.price].unit}".rstrip() if stock else ""
    text = f"{condition.name} ({condition.place}) "
    if abs(relative[year]) <= TOLERANCE:
        text += "is not the derived formula, though this solution hides the slip."
    else:
        figure = f"{abs(amount[year]):,.2f}" if abs(amount[year]) >= 10 else f"{abs(amount[year]):.4g}"
        text += f"misses by {figure}{unit}{f' in year {year}' if point.years > 1 else ''}."
    if slip <= TOLERANCE:
        return text
    term = difference(reading, condition)
    if len(term) <= _LONGEST_TERM:
        return f"{text} {term}"
    stated = {each.of for each in point.problem.conditions}
    new = [name for name in point.problem.choices if name not in stated]
    hint = f" No condition is stated for {listed(new)}. Is that new to the model?" if new else ""
    return f"{text}{hint} Rewrite the condition or delete it: show --conditions gives the derived one."


def difference(reading: Lagrangian, condition: Condition) -> str:
    """The term by which a stated condition differs from the derived one, in words."""
    theirs = reading.stated(condition)
    gap = reading.condition(condition.of) - theirs
    forms = [_shortened(reading.opened(gap, wholly=wholly)) for wholly in (False, True)]
    term = min(forms, key=sp.count_ops)
    written_out = set(sp.Add.make_args(sp.expand_mul(reading.opened(theirs, wholly=False))))
    if set(sp.Add.make_args(sp.expand_mul(-term))) <= written_out:
        return f"Extra term: {written(-term)}"
    return f"Missing term: {written(term)}"


def _shortened(expr: Formula) -> Formula:
    if sp.count_ops(expr) > 2000:
        return expr
    # Denominators and functions stay whole, so that expanding only multiplies out.
    closed = {
        part: sp.Dummy()
        for part in expr.atoms(sp.Function, sp.Pow)
        if not (part.is_Pow and part.exp.is_Integer and part.exp > 0)
    }
    expanded = sp.expand(expr.xreplace(closed))
    # Constants that were multiplied in another order leave rounding error behind.
    tiny = 1e-13 * max((abs(number) for number in expr.atoms(sp.Float)), default=0)
    kept = sp.Add(*(term for term in sp.Add.make_args(expanded) if abs(term.as_coeff_Mul()[0]) > tiny))
    if sp.count_ops(kept) < 200 and not kept.atoms(sp.Float):
        kept = sp.factor(kept)
    return sp.factor_terms(kept).xreplace({dummy: part for part, dummy in closed.items()})
