"""Continuation: from the optimum of one problem to those of problems with other parameters or initial stocks.

This is the predictor-corrector method of natural-parameter continuation (Allgower and Georg, *Numerical Continuation
Methods*, 1990), for a whole batch of problems that share one compiled program. It has three steps.

1. **Predict** each problem's solution, from a known trajectory (`from_starts`) or by interpolating between the optima
   on both sides (`interpolated`).
2. **Correct** all predictions at once by Newton's method on the optimality conditions (`by_newton`). It stops when the
   conditions hold to rounding. The result counts only if it is a maximum.
3. **Fall back** on IPOPT where Newton's method fails, or leaves the basin of the prediction (`by_ipopt`).

The results are local optima. Whoever needs the best one must compare them with a global search.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.kkt.curvature import TOLERANCE, curvature
from harvestopt.numerics.kkt.newton import newton
from harvestopt.numerics.kkt.system import Conditions, State
from harvestopt.numerics.solvers.request import Scales
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, polish, solve_locally
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, SMALL

_ENTRIES = 200_000
"""The most entries in all the matrices of one batch. With more, the arrays outgrow the processor's cache."""
_CLOSE_BARRIERS = (1e-5, 1e-9)
"""IPOPT's first barrier for a close prediction, and a smaller one for when the first pushes it out of the basin."""
_ROUGH_BARRIERS = (1e-4,)
_GIVE_UP = 6
"""After so many rough predictions in a row without an optimum, IPOPT tries only one in so many. A failure is slow."""
_STRIDE = 8
"""Between two optima, one problem in so many is solved first. Their optima predict those of the others."""
_DEGREE = 7
"""The degree of the interpolating polynomials. On a smooth branch most predictions then need no Newton step."""


class Corrected(NamedTuple):
    """Where Newton's method ended. Each array has a row for each problem."""

    state: State
    objective: Array
    """The objective of the compiled program."""
    solved: Mask
    """Whether the point meets the optimality conditions."""
    collapsed: Mask
    """Whether living stocks became extinction. That meets the conditions of most models, so it continues nothing."""


@np.errstate(all="ignore")
def by_newton(
    study: Study, instance: Instance, conditions: Conditions, predicted: Array, *, maximum: bool = True
) -> Corrected:
    """Correct the `predicted` unknowns of a batch of problems, whose optimality `conditions` differ in numbers alone.

    Without `maximum`, the first-order conditions suffice.
    """
    state, solved = newton(conditions, predicted, hold=instance.frame.cyclic)
    objective = call(instance.program.gain, state.z[:, : state.n], state.p)[0][:, 0]
    solved &= np.isfinite(objective)
    if maximum and solved.any():
        solved[solved] = curvature(state[solved]) <= TOLERANCE
    stocks = instance.stocks[0]
    sizes = conditions.scales.levels[..., stocks]
    collapsed = study.are_empty(state.z[:, stocks], sizes) & ~study.are_empty(predicted[:, stocks], sizes)
    return Corrected(state, objective, solved, collapsed)


def by_ipopt(
    study: Study,
    instance: Instance,
    p: Array,
    start: Trajectory,
    found: Optimum | None = None,
    *,
    rough: bool = False,
    sizes: Sizes | None = None,
) -> Optimum | None:
    """The optimum that continues a `start`, by IPOPT unless Newton's method has `found` one in the start's basin.

    `p` has the problem's parameters. A `rough` start says nothing of the basin, so that any optimum that was found
    stands. `sizes` replaces the typical sizes of the `study`.
    """
    barriers = _ROUGH_BARRIERS if rough else _CLOSE_BARRIERS
    for barrier in barriers:
        if found and (rough or study.distance(found.trajectory.stocks, start.stocks) < BASIN):
            break
        outcome = solve_locally(instance, start, sizes or study.sizes, p, barrier, patient=False)
        if not isinstance(outcome, Optimum):
            break
        # The yearly gains of steady states do not rank them under discounting. IPOPT's is the nearer to the start.
        if instance.frame.cyclic:
            return outcome
        if found and abs(Plan(found).shortfall(outcome.value)) < BETTER:
            break
        if not found or outcome.value > found.value:
            found = outcome
    return found


def _newton_optima(
    study: Study, instances: Sequence[Instance], p: Array, predicted: Array, scales: Scales, *, maximum: bool = True
) -> list[tuple[Optimum | None, bool]]:
    """The optimum of each of the `instances` by Newton's method alone, and whether it is in its prediction's basin.

    They are solved in batches that fit the processor's cache.
    """
    instance = instances[0]
    weights = np.array([each.weights for each in instances])
    count = max(_ENTRIES // len(instance.system.pattern.rows), 8)
    optima = []
    for first in range(0, len(instances), count):
        rows = slice(first, first + count)
        conditions = instance.conditions(p[rows], scales)
        if (weights[rows] != instance.weights).any():
            conditions = replace(conditions, weights=weights[rows])
        state, _, solved, collapsed = by_newton(study, instance, conditions, predicted[rows], maximum=maximum)
        near = study.distances(state.z[:, instance.stocks], predicted[rows, instance.stocks]) < BASIN
        for i, own in enumerate(instances[rows]):
            found = solved[i] and not collapsed[i]
            optima.append((Optimum(own, state.point(i)) if found else None, near[i]))
    return optima


def from_starts(
    study: Study, instance: Instance, p: Array, starts: Sequence[Trajectory], *, rough: bool = False
) -> list[Optimum | None]:
    """The optimum that continues each of the `starts`, at its row of the parameters `p`. None where none is found.

    `rough` is as for `by_ipopt`.
    """
    first = instance.point(starts[0])
    predicted = np.array([instance.point(start, first) for start in starts])
    middle = len(starts) // 2
    scales = instance.scales(study.sizes, predicted[middle], p[middle])
    optima = []
    failures = 0
    for row, (found, is_near) in enumerate(_newton_optima(study, [instance] * len(starts), p, predicted, scales)):
        gives_up = rough and failures > _GIVE_UP and failures % _GIVE_UP
        if not (found and is_near) and not gives_up:
            found = by_ipopt(study, instance, p[row], starts[row], found, rough=rough)
        failures = 0 if found else failures + 1
        optima.append(found)
    return optima


def from_start(
    study: Study, instance: Instance, p: Array, start: Trajectory, *, maximum: bool = True
) -> Optimum | None:
    """As `from_starts` for a single problem, which can have scales of its own. A decaying stock is then exact too."""
    predicted = instance.point(start)
    scales = instance.scales(study.sizes, predicted, p)
    return by_ipopt(study, instance, p, start, polish(instance, predicted, p, scales, study.sizes, maximum=maximum))


def interpolated(
    study: Study,
    ends: Sequence[Optimum],
    instances: Sequence[Instance],
    p: Array,
    shares: Array,
    *,
    maximum: bool = True,
) -> list[Optimum]:
    """The optima of `instances` that lie these `shares` of the way between two close `ends`, by Newton's method alone.

    `p` has a row of parameters for each instance. There are no optima unless each is found in its prediction's basin.
    """
    # The smaller scales are the stricter test. Those of a decaying stock follow its size, and serve only near that.
    finer = min(ends, key=lambda end: (np.min(end.scales.stakes), end.scales.gain))
    scales = finer.scales
    stocks = finer.instance.stocks
    decaying = stocks[((scales.stakes < 1) & _in_scale(finer))[stocks]]
    known = {0.0: ends[0].z, 1.0: ends[1].z}
    optima: dict[int, Optimum] = {}
    rows = list(range(len(instances) // 2 % _STRIDE, len(instances), _STRIDE))
    while rows:
        before = len(optima)
        predicted = _polynomial(known, shares[rows])
        found = _newton_optima(study, [instances[row] for row in rows], p[rows], predicted, scales, maximum=maximum)
        for row, (optimum, is_near) in zip(rows, found, strict=True):
            if optimum and is_near and (not len(decaying) or _in_scale(optimum)[decaying].all()):
                optima[row] = optimum
                known[shares[row]] = optimum.z
        if len(optima) == before:
            return []
        # Each new optimum gives closer predictions, also to a problem on which Newton's method has just failed.
        rows = [row for row in range(len(instances)) if row not in optima]
    return [optima[row] for row in range(len(instances))]


def _in_scale(optimum: Optimum) -> Mask:
    """Which unknowns of an `optimum` are 0, or near enough to their scale to be exact by it."""
    shares = np.abs(optimum.z) / optimum.scales.levels
    return (shares == 0) | ((shares > SMALL) & (shares < 100))


def _polynomial(known: dict[float, Array], wanted: Array) -> Array:
    """At each `wanted` place, Lagrange's polynomial through the nearest of the `known` vectors, which are by place.

    Each entry is kept between its values at the two neighbouring places. So a variable that is on a bound at both is
    exactly on it, and a kink causes no overshoot.
    """
    places = np.sort(list(known))
    vectors = np.array([known[place] for place in places])
    count = min(_DEGREE + 1, len(places))
    above = np.searchsorted(places, wanted).clip(1, len(places) - 1)
    nearest = (above - count // 2).clip(0, len(places) - count)[:, None] + np.arange(count)
    nodes = places[nearest]
    others = ~np.eye(count, dtype=bool)
    numerators = np.where(others, (wanted[:, None] - nodes)[:, None], 1).prod(axis=2)
    denominators = np.where(others, nodes[:, :, None] - nodes[:, None], 1).prod(axis=2)
    predicted = ((numerators / denominators)[:, None] @ vectors[nearest])[:, 0]
    sides = vectors[[above - 1, above], :]
    return predicted.clip(sides.min(axis=0), sides.max(axis=0))
