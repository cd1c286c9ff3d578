"""Local solves from several starts, and the one way to tell optima apart and to rank them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvestopt.deadline import is_late
from harvestopt.dynamics.conservation import onto_totals
from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, refine, solve_locally
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import NEAR, SMALL, TIED
from harvestopt.progress import report

_BARRIERS = (1e-2, 1e-2, 1e-4, 1e-4)
"""The starts take these in turn. A small barrier keeps IPOPT near its start."""


@dataclass(frozen=True, eq=False)
class Search:
    """The outcome of a multistart."""

    optima: list[Optimum]
    """The different optima, with the best first."""
    failures: list[Attempt]
    starts: int


def multistart(
    study: Study, instance: Instance, starts: Iterable[Trajectory], sizes: Sizes | None = None, patience: int = 4
) -> Search:
    """Solve an `instance` from each of the `starts`, with the typical `sizes` of the `study` or with others.

    The first `patience` starts try harder, until one finds a living stock. No optimum is reported if a failed solve
    has shown a better point.
    """
    optima: list[Optimum] = []
    failures: list[Attempt] = []
    totals = instance.frame.totals if instance.frame.cyclic else ()
    count = 0
    for count, start in enumerate(starts, 1):
        if (optima or not patience) and is_late():
            break
        report(f"seeking a long run from start {count}")
        barrier = _BARRIERS[(count - 1) % len(_BARRIERS)]
        patient = count <= patience and not living(study, optima)
        moved = replace(start, stocks=onto_totals(start.stocks, list(study.problem.initial), totals))
        outcome = solve_locally(instance, moved, sizes or study.sizes, instance.p, barrier, patient=patient)
        if isinstance(outcome, Attempt):
            failures.append(outcome)
        else:
            optima.append(outcome)
            failures += study.cut_short(outcome.attempt)
    optima = distinct(study, optima)
    if optima and _is_beaten(study, optima[0], failures):
        optima = []
    return Search(optima, failures, count)


def _is_beaten(study: Study, best: Optimum, failures: Sequence[Attempt]) -> bool:
    """Whether one of the `failures` ended at a feasible point that gains more than the `best` optimum."""
    instance = best.instance
    own = instance.program.objective(best.x, best.p)
    to_beat = {"unbounded": own}
    if not (study.is_discounted or study.problem.regime.given):
        # IPOPT's answers are feasible even where Newton's method cannot confirm them.
        to_beat["unconfirmed"] = own + SMALL * (abs(own) + best.scales.gain)
    rivals = (each for each in failures if each.status in to_beat)
    return any(instance.program.objective(each.x, instance.p) > to_beat[each.status] for each in rivals)


def is_extinct(study: Study, optimum: Optimum) -> bool:
    """Whether a steady state or a cycle has nothing left."""
    return study.is_extinct(optimum.trajectory.stocks)


def living(study: Study, optima: Iterable[Optimum]) -> list[Optimum]:
    """The `optima` that are not extinct."""
    return [each for each in optima if not is_extinct(study, each)]


def are_tied(values: Array | float, others: Array | float, gain: Array | float) -> Mask:
    """Which `values` differ from the `others` by rounding alone. `gain` is their typical size."""
    # A value of over a thousand gains owes its size to a constant, which adds only its own rounding error.
    return np.abs(values - others) <= TIED * (np.minimum(np.abs(others), 1e3 * gain + 1e-3 * np.abs(others)) + gain)


def ranking(groups: Indices, values: Array, gains: Array, priority: Any) -> Indices:
    """The indices of the optima to keep: by group, with the best first.

    Optima of one group whose `values` are tied are one, even where a flat direction lets them differ. Of those, the
    one with the least `priority` is kept. `gains` are the values' typical sizes.
    """
    order = np.lexsort((-values, groups))
    values = values[order]
    same = (np.diff(groups[order]) == 0) & are_tied(values[:-1], values[1:], gains[order[1:]])
    new = np.append(True, ~same)[: len(order)]
    return order[np.lexsort((priority[order], np.cumsum(new)))[new]]


def distinct(study: Study, optima: Sequence[Optimum]) -> list[Optimum]:
    """The different ones of some `optima`, with the best first. Of several that are one, the first is kept."""
    values = np.array([each.value for each in optima])
    gains = np.array([each.scales.gain for each in optima])
    kept = [optima[i] for i in ranking(np.zeros(len(optima), dtype=np.intp), values, gains, np.arange(len(optima)))]
    for optimum in optima:
        if optimum not in kept and all(_lie_apart(study, optimum, other) for other in kept if _tie(optimum, other)):
            kept.append(optimum)
    return sorted(kept, key=lambda optimum: -optimum.value)


def _tie(one: Optimum, other: Optimum) -> bool:
    return bool(are_tied(one.value, other.value, other.scales.gain))


def _lie_apart(study: Study, one: Optimum, other: Optimum) -> bool:
    """Whether no flat direction joins two discounted steady states of equal gain. The way there then decides."""
    if not (study.is_discounted and all(each.frame.cyclic and each.years == 1 for each in (one, other))):
        return False
    ends = (one.trajectory.stocks, other.trajectory.stocks)
    gap = study.distance(*ends)
    if gap < NEAR or any(map(study.is_extinct, ends)):
        return False
    middle = refine(one.instance, (one.z + other.z) / 2, one.p, one.scales)
    if not middle or not _tie(middle, one):
        return True
    return min(study.distance(middle.trajectory.stocks, end) for end in ends) <= gap / 10
