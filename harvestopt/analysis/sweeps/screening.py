"""Quick tests of whether a local optimum is the best plan, which spare most points of a sweep the global search.

They rest on the sampled sufficient condition, and on simulated plans that would beat a poor optimum.
"""

from functools import cached_property

import numpy as np

from harvestopt.bellman.approximation import FINE, Box
from harvestopt.bellman.wide_grid import box_around
from harvestopt.model.records import Problem
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.horizon import horizons
from harvestopt.paths.optimization.local_solve import Optimum, solve_locally
from harvestopt.paths.optimization.path_search import held_quantities
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.runaway import pulse_is_unbounded
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.sufficiency import is_sufficient
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, parameters
from harvestopt.paths.optimization.tolerances import BETTER, NEAR

_MARGIN = 2
"""Sampled stocks reach this many times as far as the plan's own and the unharvested ones."""
_TAILS = (40, 120)
"""The fewest and the most years that are solved after the last change of a parameter."""
_LAST = 6
"""The years for which a plan must stay near the steady state."""


def is_beaten(study: Study, plan: Plan) -> bool:
    """Whether a simple policy, or the same `plan` with another timing, is worth more."""
    trajectory = plan.optimum.trajectory
    final = plan.optimum.frame.final
    search = GlobalSearch(study, [trajectory.stocks], plan.free_end, final, held_quantities(plan.optimum))
    rivals = [*search.simple_policies(1), *search.moved(trajectory)]
    return any(plan.shortfall(each.worth) > BETTER for each in rivals)


def can_confirm(problem: Problem) -> bool:
    """Whether `is_best` suits a `problem`. It tests only some years, so all years must be alike."""
    alike = not problem.last_change and all(rule.lasting for rule in problem.rules)
    return alike and bool(problem.choices) and not problem.regime.given


def is_best(study: Study, plan: Plan) -> bool:
    """Whether a `plan` meets the sampled sufficient condition, and no simple policy beats it."""
    trajectory = settle(plan.optimum)[0].trajectory
    search = GlobalSearch(study, [trajectory.stocks, study.sizes.stocks], plan.free_end)
    if not plan.free_end and (pulse_is_unbounded(study) or search.is_unbounded()):
        return False
    unbeaten = all(plan.shortfall(each.worth) <= BETTER for each in search.simple_policies(1))
    return unbeaten and is_sufficient(search, trajectory, plan.optimum.scales.gain)


class _Unsimulated(GlobalSearch):
    """A search whose box needs no simulated policies, which would take most of the time of `is_reached`."""

    @cached_property
    def box(self) -> Box:
        return box_around(self.feasible, np.vstack([*self.long_runs, self.study.sizes.stocks]), _MARGIN)


def is_reached(study: Study, state: Optimum) -> bool:
    """Whether the path to a discounted steady `state` meets the sufficient condition, or a fine grid confirms it.

    If not, only the global search can tell whether the best plan leads there.
    """
    plan = _path_to(study, state)
    if not plan or pulse_is_unbounded(study):
        return False
    trajectory = settle(plan.optimum)[0].trajectory
    given = held_quantities(plan.optimum)
    search = GlobalSearch(study, [trajectory.stocks], given=given)
    sampled = search
    if study.sizes.settled:
        sampled = _Unsimulated(study, [trajectory.stocks], given=given)
    # The sufficient condition is tested in only some years, so all years must be alike.
    if not study.problem.last_change and is_sufficient(sampled, trajectory, plan.optimum.scales.gain):
        return True
    if study.transition.n > FINE:
        return False
    (ruled,) = search.dynamic_programming()
    arrives = study.distance(ruled.trajectory.stocks[-_LAST:], state.trajectory.stocks) < NEAR
    return arrives and all(plan.shortfall(each.worth) <= BETTER for each in (ruled, *search.simple_policies(1)))


def _path_to(study: Study, state: Optimum) -> Plan | None:
    """A locally optimal path that comes to rest in a steady `state` well before its horizon ends."""
    terminal = TerminalCondition(state)
    for years in horizons(study.problem.last_change, *_TAILS):
        instance = study.path(years, "valued", None)
        start = terminal.approach(study.transition.initial, years)
        outcome = solve_locally(instance, start, study.sizes, parameters(instance, terminal), 1e-3, patient=False)
        if not isinstance(outcome, Optimum):
            return None
        plan = Plan(outcome, terminal)
        late = (plan.lead + 3 * years) // 4
        if plan.has_arrived(study) and all(plan.gap(study, year) < NEAR for year in range(late - _LAST, late)):
            return plan
    return None
