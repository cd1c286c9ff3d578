"""From a problem under chance to its rule: on a spline for few stocks, and on a regression for many."""

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.bellman.operator import scan
from harvestopt.bellman.wide_grid import box_around
from harvestopt.dynamics.chances import check_chances
from harvestopt.dynamics.feasible import feasible_set
from harvestopt.dynamics.futures import Futures
from harvestopt.dynamics.shocks import Shocks
from harvestopt.dynamics.viability import within_kernel
from harvestopt.feedback.policy.rule import Survey, endless, known_stocks, refuse_without_rule
from harvestopt.feedback.policy.shocks.fitted import FittedRule
from harvestopt.feedback.policy.shocks.problem import (
    before_the_draw,
    fits_a_grid,
    has_worst_outcome,
    infeasible,
    refuse_unfit,
)
from harvestopt.feedback.policy.shocks.rule import GreedyRule, SplineRule
from harvestopt.feedback.policy.shocks.survey import surveyed
from harvestopt.model.records import Problem
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.study import Study


def greedy_rule(problem: Problem, settings: Settings, seed: int, study: Study | None = None) -> GreedyRule:
    """The rule of a `problem` under chance, round the futures of some `seed`, with IPOPT's `settings`.

    `study` is that of the problem without shocks, if the caller has one.
    """
    refuse_without_rule(problem)
    original = endless(problem)
    problem = before_the_draw(original)
    refuse_unfit(Shocks(problem))
    feasible = feasible_set(problem)
    check_chances(feasible)
    transition = feasible.transition
    wanted = transition.at_each_level(transition.initial[None]) if problem.spec.states else transition.initial[None][:0]
    if not fits_a_grid(feasible):
        return FittedRule(Futures(feasible, wanted, seed), settings, study)
    if problem.discrete:
        known = feasible.sizes.stocks.clip(*transition.stock_bounds(0))[None]
    else:
        study = study or Study(original, settings)
        with explained(study, 1):
            known = known_stocks(study)
    # Under the other distributions no outcome is the worst, and a limit is kept but for one draw in a million.
    if all(map(has_worst_outcome, problem.spec.shocks)) and not problem.spec.states:
        reach = box_around(feasible, np.vstack([transition.initial, known]), 2)
        viable = within_kernel(feasible, reach, scan(81, transition.k))
        if viable is not problem:
            feasible = feasible_set(viable, feasible.sizes)
    initial = feasible.transition.initial
    if not np.allclose(initial, initial.clip(*feasible.transition.stock_bounds(0)), 1e-6, 0):
        raise infeasible(problem)
    return SplineRule(Futures(feasible, wanted, seed), known, settings)


def surveyed_rule(
    problem: Problem, settings: Settings, seed: int, study: Study | None = None
) -> tuple[GreedyRule, Survey]:
    """The `greedy_rule` for these arguments, with its checks, its accuracy and its landmarks."""
    rule = greedy_rule(problem, settings, seed, study)
    return rule, surveyed(problem, rule)
