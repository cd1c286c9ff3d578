"""The best path, to a free end or for ever: which search is made, and over which horizons.

The answer is the best plan that the search has seen, whether or not it could be confirmed as an optimum. The user's own
start comes after the search, and so can only add to it.
"""

from collections.abc import Sequence

import numpy as np

from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.equilibria import EquilibriumSearch
from harvestopt.paths.optimization.horizon import horizons
from harvestopt.paths.optimization.incumbents import Incumbents
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import Search, is_extinct
from harvestopt.paths.optimization.path_search import PathSearch
from harvestopt.paths.optimization.steady import worthwhile
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import NEGLIGIBLE

_FIRST_TAILS = (40, 80)
"""The limits of the first horizon's tail, which within them lasts until the discount factor is a thousandth."""
_LONGEST_TAIL = 720


def free_path(study: Study, instance: Instance, long_runs: Sequence[Optimum], start: Array | None = None) -> Plan:
    """The best plan of an `instance` whose end is free. `start` has the user's own controls by year."""
    search = _search_for(study, long_runs, instance.frame.years, instance.frame.final)
    search.solve(instance)
    if start is not None:
        search.add_start(start)
    return search.answer()


def first_stage(
    study: Study, found: Search, final: int | None = None, rivals: Sequence[Optimum] = (), start: Array | None = None
) -> Plan:
    """The start of the best endless plan, long enough to show which long run it leads to.

    `found` has the steady states, and `rivals` the cycles that beat one. The rules on the final stocks hold in the
    year `final`. `start` has the user's own controls by year.
    """
    problem = study.problem
    living = worthwhile(study, found.optima)[:6]
    if not living and not problem.delta and any(failure.status == "unbounded" for failure in found.failures):
        raise study.unbounded("endless path")
    extinct = [each for each in found.optima if each not in living and is_extinct(study, each)]
    cycles = rivals[:2] if problem.delta else rivals[:1]
    search = _search_for(study, [*cycles, *living, *extinct[:1]], None, final)
    if not living and study.has_choice and not problem.has_rivals and search.simulations.is_unbounded():
        raise study.unbounded("endless path")
    lead = max(problem.last_change, final or 0)
    first = int(np.clip(problem.years_until(1e-3), *_FIRST_TAILS))
    lengths = horizons(lead, first, _LONGEST_TAIL, problem.years_until(NEGLIGIBLE))
    for years in lengths:
        search.solve(study.path(years, "valued", final), is_last=years == lengths[-1])
        search.plans = [plan for plan in search.plans if not _ties_with_a_settled_plan(search, plan)]
        if start is not None and not _needs_more_years(search):
            search.add_start(start)
            start = None
        if not _needs_more_years(search):
            break
    # Without discounting only a long run gives a plan a value. With it, the last of the horizons leaves little out.
    faded = problem.rho ** (years - lead) <= NEGLIGIBLE
    solved = search.ranked()
    search.plans = [
        plan
        for plan in solved
        if plan.has_arrived(study) or (problem.delta and (faded or not plan.terminal) and plan.is_fairly_valued(study))
    ]
    if solved and solved[0] not in search.plans:
        search.see(search.simulations.retraced(solved[0].optimum.trajectory))
        if not (search.plans or search.seen):
            raise SolveError(
                f"{study.title}: no path from the initial stocks reaches a steady state or a cycle, so that the "
                "endless plan has no value. Check the initial stocks, or use a discount rate above 0. "
                "The command path can also solve for a free end."
            )
    return search.answer()


def _ties_with_a_settled_plan(search: Incumbents, plan: Plan) -> bool:
    """Whether a discounted `plan` has not settled, and is no better than one that has settled in the same long run.

    The two differ in years that weigh next to nothing, and a longer horizon would be spent on those.
    """
    if plan.settles or not (plan.terminal and search.study.problem.delta):
        return False
    settled = (other for other in search.plans if other.settles and other.has_arrived(search.study))
    alike = (other for other in settled if other.terminal and other.terminal.optimum is plan.terminal.optimum)
    return any(abs(other.shortfall(plan.worth)) <= NEGLIGIBLE for other in alike)


def _needs_more_years(search: Incumbents) -> bool:
    """Whether the best plan of a `search` has not settled, or is only simulated; and a longer horizon may mend that."""
    if search.is_last or search.has_spent():
        return False
    return bool(search.unmatched) or any(not (plan.settles or plan.is_void) for plan in search.ranked()[:1])


def _search_for(study: Study, long_runs: Sequence[Optimum], years: int | None, final: int | None) -> Incumbents:
    if study.problem.has_rivals:
        return EquilibriumSearch(study, long_runs, years, final)
    return PathSearch(study, long_runs, years, final)
