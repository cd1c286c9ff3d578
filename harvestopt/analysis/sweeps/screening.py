"""A cheap test that the best plan from the initial stocks leads to a given steady state."""

from functools import cached_property

import numpy as np

from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.global_search import FINE, GlobalSearch
from harvestopt.paths.optimization.local_solve import Optimum, solve_locally
from harvestopt.paths.optimization.paths import held_quantities
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.runaway import pulse_is_unbounded
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.sufficiency import is_sufficient
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, parameters
from harvestopt.paths.optimization.tolerances import BETTER, NEAR

_MARGIN = 2
"""Sampled stocks reach this many times as far as the plan's own and the unharvested ones."""
_TAILS = (40, 120)
"""The horizons to try, in years after the last change of a parameter."""
_LAST = 6
"""The years for which a plan must stay near the steady state."""


class _Unsimulated(GlobalSearch):
    """Its box needs no simulated policies, which would take most of the test's time."""

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return self.around(np.vstack([*self.long_runs, self.study.sizes.stocks]), _MARGIN)


def is_reached(study: Study, state: Optimum) -> bool:
    """Whether the path to a discounted steady `state` meets the sufficient condition, or a fine grid confirms it.

    If not, only the global search can tell.
    """
    plan = _path_to(study, state)
    if not plan or pulse_is_unbounded(study):
        return False
    trajectory, given = settle(plan.optimum)[0].trajectory, held_quantities(plan.optimum)
    search = GlobalSearch(study, [trajectory.stocks], given=given)
    sampled = _Unsimulated(study, [trajectory.stocks], given=given) if study.sizes.settled else search
    # The sufficient condition is tested in only some years, which must then speak for the others.
    if not study.problem.last_change and is_sufficient(sampled, trajectory, plan.optimum.scales.gain):
        return True
    if study.transition.n > FINE:
        return False
    (ruled,) = search.dynamic_programming()
    arrives = study.distance(ruled.trajectory.stocks[-_LAST:], state.trajectory.stocks) < NEAR
    return arrives and all(plan.shortfall(each.worth) <= BETTER for each in (ruled, *search.simple_policies(1)))


def _path_to(study: Study, state: Optimum) -> Plan | None:
    """A locally optimal path that comes to rest in a steady `state` well before its horizon ends."""
    terminal, lead = TerminalCondition(state), study.problem.last_change
    for tail in _TAILS:
        instance = study.path(lead + tail, "valued", None)
        start = terminal.approach(study.transition.initial, lead + tail)
        outcome = solve_locally(instance, start, study.sizes, parameters(instance, terminal), 1e-3, patient=False)
        if not isinstance(outcome, Optimum):
            return None
        plan, late = Plan(outcome, terminal), lead + 3 * tail // 4
        if plan.has_arrived(study) and all(plan.gap(study, year) < NEAR for year in range(late - _LAST, late)):
            return plan
    return None
