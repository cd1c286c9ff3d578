"""The answer against the feasible plans of a search of the check's own, with another grid and other policies."""

from collections.abc import Sequence

import numpy as np

from harvestopt.analysis.checks.findings import Finding
from harvestopt.analysis.point import SolutionPoint, evidence_of
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.paths import held_quantities
from harvestopt.paths.optimization.replies import Reply, replies_to
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed

CHECK = "No better plan"
ALONE = "No player gains alone"
TOLERANCE = 1e-5
_SEED = 1
"""The solver's search has the seed 0."""


def no_better_plan(point: SolutionPoint) -> Finding:
    """A discounted steady state is judged by the way to it from the initial stocks."""
    problem, result = point.problem, point.result
    if not problem.choices:
        return Finding(CHECK, notes=("The regime leaves no choice.",))
    if point.cyclic and not problem.delta:
        return _no_better_long_run(point)
    plan = evidence_of(result).approach if point.cyclic else point.plan
    if plan is None:
        return Finding(CHECK, notes=("No optimal path from the initial stocks ends here.",))
    frame, trajectory = plan.optimum.instance.frame, plan.optimum.trajectory
    years = frame.years if frame.end == "free" else None
    search = _search(point.study, trajectory.stocks, held_quantities(plan.optimum), years, frame.final)
    simulated = [*search.dynamic_programming(), *search.simple_policies(1)]
    # Whatever has used the search before must not change the plans that are drawn.
    search.rng = np.random.default_rng(_SEED)
    rivals = [*simulated, search.improved(trajectory)]
    best = max(filter(None, rivals), key=lambda rival: rival.worth)
    if not np.isfinite(best.worth):
        return Finding(CHECK, notes=("No simulated plan obeyed the constraints and could be valued.",))
    reported = plan.worth if result.present_value is None else result.present_value
    excess = max(plan.shortfall(best.worth + plan.worth - reported), 0)
    what = "is worth" if years or problem.delta else "gains, each year in the long run,"
    note = f"By {best.source}, a feasible plan was found that {what} {best.worth:,.7g}, against {reported:,.7g}."
    return Finding(CHECK, excess, TOLERANCE, notes=(note,) * (excess > TOLERANCE))


def _search(
    study: Study, stocks: Array, given: Array | None, years: int | None = None, final: int | None = None
) -> GlobalSearch:
    """One whose grid covers some rows of `stocks`. A regime's steady state and its path share it where they can."""
    known = study.found.pop(("check", years, final), None) if given is None else None
    if isinstance(known, GlobalSearch) and ((known.box[0] <= stocks) & (stocks <= known.box[1])).all():
        return known
    search = GlobalSearch(study, [stocks], years, final, given, _SEED)
    if given is None:
        study.found["check", years, final] = search
    return search


def no_player_gains(point: SolutionPoint) -> Finding:
    """Each player's best reply to the others' controls. A steady state is judged from its own stocks."""
    return gains_alone(replies_to(point.study, point.plan, _SEED))


def gains_alone(replies: Sequence[Reply]) -> Finding:
    """The finding on some best `replies`."""
    best = max(replies, key=lambda reply: reply.excess, default=None)
    if not best:
        return Finding(ALONE, notes=("The regime leaves no choice.",))
    if (untested := [reply.player.name for reply in replies if not reply.is_tested]) and best.excess <= TOLERANCE:
        return Finding(ALONE, notes=(f"No simulated reply of {listed(untested)} could be valued.",))
    notes = tuple(f"Alone, {reply.words}." for reply in replies if reply.excess > TOLERANCE)
    return Finding(ALONE, best.excess, TOLERANCE, best.player.name if best.excess else "", notes=notes)


def _no_better_long_run(point: SolutionPoint) -> Finding:
    """With no discounting, the rivals are the simulated plans that come to repeat within the same period."""
    optimum, reported = point.optimum, point.result.objective
    given = held_quantities(optimum)
    if given is not None and point.years > 1:
        return Finding(CHECK, notes=("A cycle in which quantities are given is checked through its path.",))
    best = _search(point.study, optimum.trajectory.stocks, given).sustained(point.years)
    if not np.isfinite(best):
        return Finding(CHECK, notes=("No simulated plan came to rest.",))
    excess = max(best - reported, 0) / (abs(reported) + 1e-3 * optimum.scales.gain)
    note = f"A feasible plan was found that gains {best:,.7g} each year in the long run, against {reported:,.7g}."
    return Finding(CHECK, excess, TOLERANCE, notes=(note,) * (excess > TOLERANCE))
