"""The test that no feasible plan is better than the answer, and in a game that no player gains by deviating.

The rival plans come from a global search of the check's own, with another grid and other policies than the solver's.
"""

from collections.abc import Sequence

import numpy as np

from harvestopt.analysis.checks.findings import Finding
from harvestopt.analysis.checks.regularity import BEATEN
from harvestopt.analysis.point import SolutionPoint
from harvestopt.paths.optimization.cycles import LONGEST_CYCLE
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.path_search import held_quantities
from harvestopt.paths.optimization.replies import Reply, replies_to
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import JUMP
from harvestopt.wording import listed

_CHECK = "No better plan"
ALONE = "No player gains alone"
_TOLERANCE = 1e-5
_SEED = 1
"""It differs from the seed of the solver's search, which is 0."""


def no_better_plan(point: SolutionPoint) -> Finding:
    """Compare the worth of a `point` with its rivals'. A discounted steady state is judged by the path to it."""
    problem = point.problem
    if problem.has_rivals:
        return gains_alone(replies_to(point.study, point.plan, _SEED))
    if not problem.choices:
        return _skipped("The regime leaves no choice.")
    plan = point.plan
    if point.cyclic:
        if not problem.delta:
            return _no_better_long_run(point)
        plan = point.result.evidence.approach
        if not plan:
            return _skipped("No optimal path from the initial stocks ends here.")
        if (gap := _gap_to_path(point, plan)) > JUMP:
            note = f"The best path from the initial stocks does not lead here: its stocks stay {gap:.2%} away."
            return _judged(gap, note)
    search = _search(point.study, plan.optimum)
    simulated = [*search.dynamic_programming(), *search.simple_policies(1)]
    # An earlier use of the search must not change the plans that are drawn.
    search.rng = np.random.default_rng(_SEED)
    rivals = [*simulated, *search.moved(plan.optimum.trajectory)]
    best = max(rivals, key=lambda rival: rival.worth)
    if not np.isfinite(best.worth):
        return _skipped("No simulated plan obeyed the constraints and could be valued.")
    reported = point.result.present_value
    if reported is None:
        reported = plan.worth
    earns = "gains, each year in the long run,"
    if search.years or problem.delta:
        earns = "is worth"
    note = f"By {best.source}, a feasible plan was found that {earns} {best.worth:,.7g}, against {reported:,.7g}."
    return _judged(plan.shortfall(best.worth + plan.worth - reported), note)


def _gap_to_path(point: SolutionPoint, plan: Plan) -> float:
    """How far the reported stocks of a steady state lie beyond the reach of a `plan` that is said to lead to them.

    What is left of the way is taken to shrink as the plan's last moves have.
    """
    if point.years > 1 or point.problem.regime.given:
        return 0.0
    reported = np.array([point.values[name][0] for name in point.spec.stocks])
    soon, late = plan.late_years
    stocks = plan.optimum.trajectory.stocks[soon : late + 1]
    early, recent = (np.ptp(half, axis=0) for half in np.array_split(stocks, 2))
    reach = 10 * recent * early / np.maximum(early - recent, 1e-3 * early + 1e-300)
    return point.study.distance(reported, reported.clip(stocks[-1] - reach, stocks[-1] + reach))


def _no_better_long_run(point: SolutionPoint) -> Finding:
    """With no discounting, the rivals are the simulated plans that come to repeat.

    Their period may have any length, unless the result says that a longer cycle is better.
    """
    if point.years > 1 and held_quantities(point.optimum) is not None:
        return _skipped("A cycle in which quantities are given is checked through its path.")
    longest = LONGEST_CYCLE
    if point.problem.regime.given or any(notice.code in BEATEN for notice in point.result.notices):
        longest = point.result.inputs.get("period", 1)
    best = _search(point.study, point.optimum).sustained(longest)
    if not np.isfinite(best):
        return _skipped("No simulated plan came to rest.")
    reported = point.result.objective
    note = f"A feasible plan was found that gains {best:,.7g} each year in the long run, against {reported:,.7g}."
    return _judged((best - reported) / (abs(reported) + 1e-3 * point.optimum.scales.gain), note)


def _search(study: Study, optimum: Optimum) -> GlobalSearch:
    """A search whose grid covers the stocks of an `optimum`. A steady state and its path share one where they can."""
    frame = optimum.instance.frame
    years = frame.years if frame.end == "free" else None
    stocks = optimum.trajectory.stocks
    given = held_quantities(optimum)
    key = ("check", years, frame.final)
    search = study.found.get(key)
    # Given quantities belong to one equilibrium, so a search that holds them is never used again.
    if given is not None or not search or (np.clip(stocks, *search.box) != stocks).any():
        search = study.found[key] = GlobalSearch(study, [stocks], years, frame.final, given, _SEED)
    return search


def _skipped(reason: str) -> Finding:
    return Finding(_CHECK, notes=(reason,))


def _judged(excess: float, note: str) -> Finding:
    """The finding when the best rival is worth the share `excess` more. The `note` is shown if that fails."""
    if excess > _TOLERANCE:
        return Finding(_CHECK, excess, _TOLERANCE, notes=(note,))
    return Finding(_CHECK, max(excess, 0), _TOLERANCE)


def gains_alone(replies: Sequence[Reply]) -> Finding:
    """The finding on the players' best `replies`, each to the controls that the others have in the equilibrium."""
    if not replies:
        return Finding(ALONE, notes=("The regime leaves no choice.",))
    best = max(replies, key=lambda reply: reply.excess)
    untested = [reply.player.name for reply in replies if not reply.is_tested]
    if untested and best.excess <= _TOLERANCE:
        return Finding(ALONE, notes=(f"No simulated reply of {listed(untested)} could be valued.",))
    notes = tuple(f"Alone, {reply.words}." for reply in replies if reply.excess > _TOLERANCE)
    return Finding(ALONE, best.excess, _TOLERANCE, best.player.name if best.excess else "", notes=notes)
