"""A feasible plan as the answer, where no optimum that is as good could be confirmed."""

from dataclasses import replace

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.kkt.newton import with_fitted_duals
from harvestopt.paths.optimization.candidates import LONGEST_RUN, Candidate, prolonged, valued
from harvestopt.paths.optimization.decay import Decay
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BETTER


def unconfirmed(study: Study, instance: Instance, trajectory: Trajectory, p: Array) -> Optimum:
    """A feasible `trajectory` of an `instance` at the parameters `p`, with the duals that suit it best."""
    z = instance.point(trajectory)
    scales = instance.scales(study.sizes, z, p)
    if not instance.frame.cyclic:
        z = Decay(instance, p, study.sizes, scales).with_costates(z)
    conditions = instance.conditions(p, scales)
    return Optimum(instance, conditions.at(with_fitted_duals(conditions.at(z))), confirmed=False)


def simulated_plan(study: Study, candidate: Candidate, final: int | None, years: int = 0) -> Plan | None:
    """The endless plan of a `candidate`, for a report of so many `years`. None if it breaks a constraint on the way.

    The rules on the final stocks hold in the year `final`.
    """
    feasible = FeasibleSet(study.transition, study.sizes, None, final)
    # The years that follow the reported ones give those their prices.
    tail = int(min(study.problem.years_until(BETTER), LONGEST_RUN / 3))
    candidate = valued(
        study, feasible, prolonged(study, feasible, candidate.trajectory, years + tail), candidate.source
    )
    if np.isinf(candidate.worth):
        return None
    instance = study.path(len(candidate.trajectory.gains), "valued", final)
    p = instance.p.copy()
    p[instance.end_places("end_worth")] = candidate.later
    return Plan(unconfirmed(study, instance, candidate.trajectory, p), simulated=candidate)


def at_least_simulated(study: Study, plan: Plan, years: int) -> Plan:
    """An endless `plan` for a report of so many `years`; or its best simulated plan, if that is worth more."""
    rival = plan.simulated
    if not rival or (plan.optimum.confirmed and plan.shortfall(rival.worth) <= BETTER):
        return plan
    if found := simulated_plan(study, rival, plan.optimum.frame.final, years):
        others = (plan, *plan.others) if plan.optimum.confirmed else plan.others
        return replace(found, others=others, search=plan.search)
    return plan


def best_retraced(study: Study, plan: Plan, years: int) -> Plan | None:
    """The best feasible plan in hand for a report of so many `years`, where an endless `plan` cannot be lengthened.

    Its optima are run in the exact equations, and compete with its best simulated plan. An equilibrium has none.
    """
    if study.problem.regime.given or not study.has_choice:
        return None
    final = plan.optimum.frame.final
    search = GlobalSearch(study, [], final=final)
    candidates = [search.retraced(each.optimum.trajectory) for each in (plan, *plan.others)]
    best = max(filter(None, [*candidates, plan.simulated]), key=lambda each: each.worth)
    found = simulated_plan(study, best, final, years)
    return found and replace(found, search=plan.search)
