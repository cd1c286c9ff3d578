"""Local solves from several starts, and the one way to tell optima apart and to rank them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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


@dataclass(frozen=True, eq=False)
class Search:
    """The outcome of a multistart."""

    optima: list[Optimum]
    """Distinct, with the best first."""
    failures: list[Attempt]
    starts: int


def multistart(
    study: Study, instance: Instance, starts: Iterable[Trajectory], sizes: Sizes | None = None, patience: int = 4
) -> Search:
    """Solve an `instance` from each of the `starts`. The first `patience` try harder, until one finds a living herd."""
    optima, failures, count = list[Optimum](), list[Attempt](), 0
    for i, start in enumerate(starts):
        barrier, patient = (
            (1e-2, 1e-4)[i // 2 % 2],
            i < patience and all(study.is_extinct(o.trajectory.stocks) for o in optima),
        )
        count += 1
        report(f"seeking a long run from start {count}")
        totals = instance.frame.totals if instance.frame.cyclic else ()
        moved = replace(start, stocks=onto_totals(start.stocks, list(study.problem.initial), totals))
        outcome = solve_locally(instance, moved, sizes or study.sizes, instance.p, barrier, patient=patient)
        if isinstance(outcome, Attempt):
            failures.append(outcome)
        else:
            optima.append(outcome)
            failures += study.cut_short(outcome.attempt)
    optima = distinct(study, optima)
    escapes = [instance.program.objective(each.x, instance.p) for each in failures if each.status == "unbounded"]
    if optima and max(escapes, default=-np.inf) > instance.program.objective(optima[0].x, optima[0].p):
        optima = []
    if optima and not (study.problem.delta or study.problem.regime.given):
        # IPOPT's answers are feasible even where Newton's method cannot confirm them.
        seen = [instance.program.objective(each.x, instance.p) for each in failures if each.status == "unconfirmed"]
        best = instance.program.objective(optima[0].x, optima[0].p)
        if max(seen, default=-np.inf) > best + SMALL * (abs(best) + optima[0].scales.gain):
            optima = []
    return Search(optima, failures, count)


def are_tied(values: Array | float, others: Array | float, gain: Array | float) -> Mask:
    """Which `values` differ from the `others` by rounding alone. `gain` is their typical size."""
    return np.asarray(np.abs(values - others) <= TIED * (np.abs(others) + gain))


def ranking(groups: Indices, values: Array, gains: Array, priority: Any) -> Indices:
    """The optima to keep: by group, with the best first.

    Optima of one group whose `values` are tied are one, even where a flat direction lets them differ. Of those, the
    one with the least `priority` is kept. `gains` are the values' typical sizes.
    """
    order = np.lexsort((-values, groups))
    groups, values, gains = groups[order], values[order], gains[order]
    same = (np.diff(groups) == 0) & are_tied(values[:-1], values[1:], gains[1:])
    new = np.append(True, ~same)[: len(order)]
    return order[np.lexsort((priority[order], np.cumsum(new)))[new]]


def distinct(study: Study, optima: Sequence[Optimum]) -> list[Optimum]:
    """The different ones of some `optima`, with the best first. Of several that are one, the first is kept."""
    values, gains = np.array([each.value for each in optima]), np.array([each.scales.gain for each in optima])
    kept = [optima[i] for i in ranking(np.zeros(len(optima), dtype=np.intp), values, gains, np.arange(len(optima)))]
    for optimum in optima:
        if optimum not in kept and all(_lie_apart(study, optimum, other) for other in kept if _tie(optimum, other)):
            kept.append(optimum)
    return sorted(kept, key=lambda optimum: -optimum.value)


def _tie(one: Optimum, other: Optimum) -> bool:
    return bool(are_tied(one.value, other.value, other.scales.gain))


def _lie_apart(study: Study, one: Optimum, other: Optimum) -> bool:
    """Whether no flat direction joins two discounted steady states of equal gain. The way there then decides."""
    if not (study.problem.delta and all(o.instance.frame.cyclic and len(o.gains) == 1 for o in (one, other))):
        return False
    ends = (one.trajectory.stocks, other.trajectory.stocks)
    gap = study.distance(*ends)
    if gap < NEAR or study.is_extinct(ends[0]) or study.is_extinct(ends[1]):
        return False
    middle = refine(one.instance, (one.z + other.z) / 2, one.p, one.scales)
    if not middle or not _tie(middle, one):
        return True
    return min(study.distance(middle.trajectory.stocks, end) for end in ends) <= gap / 10
