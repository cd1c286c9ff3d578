"""What the reader of a rule under shocks must know."""

from collections.abc import Iterator

import numpy as np

from harvestopt.dynamics.futures import sampled_stocks
from harvestopt.feedback.policy.rule import ROUGHEST
from harvestopt.feedback.policy.shocks.rule import GreedyRule, unreliable
from harvestopt.feedback.policy.shocks.trial import Trial
from harvestopt.model import shocks as declared
from harvestopt.model.expressions import leaves
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import call
from harvestopt.wording import listed

OFF_GRID = 1e-3
"""A warning is due if the stocks are off the grid in more than this share of the years."""


def off_grid(rule: GreedyRule, share: float) -> Iterator[Notice]:
    """The warning on stocks that are off a `rule`'s grid in this `share` of the years, if that may matter.

    A rule's accuracy, or the bound on its loss, already counts the error of the extrapolation.
    """
    if share > OFF_GRID and rule.roughness():
        words = (
            "The stocks leave the grid in {share:.2g} % of the simulated years. The rule is only extrapolated there."
        )
        yield Notice("off_grid", words, share=100 * share)


def inaccuracies(trial: Trial) -> Iterator[Notice]:
    """The warnings that say how accurate the rule of a `trial` is, where it or a check falls short.

    A rule that may be off by more than `ROUGHEST`, or whose error is not known, is refused.
    """
    rule = trial.rule
    if cause := rule.roughness():
        words = (
            "The rule could not be refined until V stays within {tolerance:.0e}: {cause}. It is about that accurate."
        )
        yield Notice("not_converged", words, tolerance=rule.tolerance, cause=cause)
    if rule.bound:
        yield from rule.bound.notices()
    for each in trial.findings:
        if each.verdict != "fail":
            continue
        words = 'The check "{check}" fails, by {residual:.1e} against a tolerance of {tolerance:.0e}. {notes}'
        notes = each.text or "Take the figures to be no more accurate than that."
        notice = Notice("check_failed", words, **{**vars(each), "notes": notes})
        # The stated conditions are the author's, and a broken constraint counts by its size.
        miss = trial.runs.violations.max() if each.check == "Feasible" else each.residual
        if each.check != "Stated conditions" and not (miss or 0) <= max(ROUGHEST, 3 * (each.tolerance or 0)):
            raise unreliable(rule, notice)
        yield notice


def idle_shocks(problem: Problem) -> Iterator[Notice]:
    """The warning on the shocks of a `problem` that nothing in a year depends on."""
    spec = problem.spec
    roots = [*problem.formulas, *(quantity.symbol for quantity in spec.quantities.values())]
    used = set().union(*map(leaves, roots))
    if idle := [name for name in declared.shocked(spec) if not used & declared.following(spec, {name})]:
        yield Notice(
            "idle_shock", "The shock to {names} has no effect: no equation of a year uses it.", names=listed(idle)
        )


def worst_case(trial: Trial) -> Iterator[Notice]:
    """The warning on constraints that bind in an extreme outcome, and not at the mean, at the stocks of a `trial`."""
    feasible = trial.rule.feasible
    problem = feasible.problem
    stocks = np.vstack([feasible.transition.initial, sampled_stocks(trial.runs, 60)])
    decision = trial.rule.function.decide(stocks)
    excess = call(feasible.constraints.symbolic, stocks, decision.controls, *feasible.parameters(0))[2]
    costly = decision.multipliers * -excess[:, feasible.constraints.origins] > 1e-6 * trial.size
    if costly.any():
        origins = np.unique(feasible.constraints.origins[costly.any(axis=0)])
        names = [
            f"the rule {problem.rules[i].name}" if i < len(problem.rules) else "the stocks' bounds" for i in origins
        ]
        words = (
            "The controls are chosen before the draw, and must keep {names} in the worst outcome. That holds them back "
            "at {share:.0f} % of the stocks that were sampled."
        )
        yield Notice(
            "worst_case", words, names=listed(list(dict.fromkeys(names))), share=100 * costly.any(axis=1).mean()
        )


def vanishing(trial: Trial) -> Iterator[Notice]:
    """The warning on the futures of a `trial` in which every stock is gone."""
    living = trial.rule.feasible.transition.stock_bounds()[0] == 0
    stocks = trial.runs.stocks
    gone = (stocks[-1] <= 1e-6 * np.abs(stocks).max(axis=(0, 1)))[:, living].all(axis=1) & living.any()
    if gone.any():
        words = "Under this rule, every stock is gone within {years} years in {share:.3g} % of the simulated futures."
        yield Notice("extinction", words, years=len(stocks) - 1, share=100 * gone.mean())
