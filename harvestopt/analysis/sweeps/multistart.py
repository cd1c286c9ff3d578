"""Multistart on a coarse sample of a sweep's points. Continuation then carries its optima to the other points."""

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from harvestopt.analysis.sweeps.continuation import new_optima
from harvestopt.analysis.sweeps.parametric import Optima, ParametricProgram
from harvestopt.analysis.sweeps.points import PointSet
from harvestopt.analysis.sweeps.records import FEW, Design
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.kkt.curvature import TOLERANCE
from harvestopt.numerics.kkt.newton import ascend
from harvestopt.paths.optimization.cycles import frequency_curvature
from harvestopt.paths.optimization.starts import harvest_shares, harvesting
from harvestopt.paths.optimization.steady import STARTS

_MIN_CONVERGED = 0.1
"""The least share of the batched starts that must reach an optimum, for IPOPT to be spared."""
_BUDGET = 20 * STARTS
"""IPOPT's starts in all, where the batched starts do not suffice."""


@dataclass(frozen=True, eq=False)
class SampledOptima:
    """The sampled points, and every optimum that was found at them."""

    points: Array
    optima: Optima
    notices: tuple[Notice, ...]

    def starts(self, design: Design, points: Array, targets: Indices) -> Optima:
        """For each target, the optima of the nearest sampled points; or of its own, if it is one."""
        distances = _distances(design, points[targets], self.points)
        nearest = np.argsort(distances, axis=1, kind="stable")[:, : 2 if len(design.names) == 1 else 4]
        apart = np.take_along_axis(distances, nearest, axis=1)
        wanted = (apart == 0) | (apart[:, :1] > 0)
        starts = self.optima.copied(nearest[wanted], np.broadcast_to(targets[:, None], nearest.shape)[wanted])
        return starts.unchosen(targets[(wanted & ~np.isin(nearest, self.optima.at)).any(axis=1)])


def _distances(design: Design, points: Array, others: Array) -> Array:
    """By rank along each axis, so that a list in powers of ten counts as evenly spaced."""
    total = np.zeros((len(points), len(others)))
    for j, axis in enumerate(map(np.unique, design.axes)):
        one, two = (np.interp(each[:, j], axis, np.linspace(0, 1, len(axis))) for each in (points, others))
        total += (one[:, None] - two) ** 2
    return total


def _sample(design: Design) -> Array:
    """In an order in which each point is the farthest from all before it."""
    if design.grid:
        count = {1: 17, 2: 9, 3: 4}.get(len(design.axes), 3)
        axes = [np.unique(axis) for axis in design.axes]
        coarse = [axis[np.unique(np.linspace(0, len(axis) - 1, count).round().astype(int))] for axis in axes]
        design = replace(design, axes=tuple(coarse))
    numbers = np.unique(np.linspace(0, len(design) - 1, min(len(design), 2000)).astype(int))
    points = np.unique(design.points(numbers), axis=0)
    order, gaps = [0], _distances(design, points, points[:1])[:, 0]
    while len(order) < min(len(points), 17 if len(design.names) == 1 else 81):
        order.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, _distances(design, points, points[order[-1:]])[:, 0])
    return points[order]


def multistart(program: ParametricProgram) -> SampledOptima:
    """Seek every local optimum at a sample of the design's points, and choose the one to report at each."""
    design = program.request.design
    pointset = PointSet(program, _sample(design))
    count = len(pointset.points)
    whole = count if count <= FEW else min(2 * len(design.names), FEW) if design.grid else FEW
    valid = np.flatnonzero(pointset.valid).tolist()
    # In a range, only the first point is sure to get the whole search.
    searched = [at for at in valid if at < (1 if count > FEW and len(design.names) == 1 else whole)]
    searched = searched if program.has_choice else valid
    found, others = sum(map(pointset.searched, searched), program.none), [at for at in valid if at not in searched]
    if program.has_choice:
        found = _explored(pointset, found, others) if others else _propagated(pointset, found)
    # The best plan can lead to a state that no search for steady states finds, such as extinction.
    for at in np.flatnonzero(pointset.history_dependent & ~pointset.among(found.at) & ~pointset.in_full).tolist():
        found = pointset.with_full_solve(found, at)
    pointset.optima = pointset.chosen(found.distinct())
    return SampledOptima(pointset.points, pointset.worth_following(), _notices(pointset))


def _explored(pointset: PointSet, found: Optima, others: list[int]) -> Optima:
    """Add the optima of the `others`, which have had no search of their own.

    The batched starts suffice if enough of them converge and each point has one optimum short of extinction.
    """
    program = pointset.program
    found = _propagated(pointset, found)
    living = found[~program.is_extinct(found)]
    if len(living):
        reached, share = _batched_multistart(program, pointset.points, living[np.diff(living.at, prepend=-1) != 0])
        found = (found + reached).distinct()
        one_each = np.array_equal(found.at[~program.is_extinct(found)], np.flatnonzero(pointset.valid))
        if share >= _MIN_CONVERGED and one_each:
            return found
    each = min(STARTS, _BUDGET // len(others))
    for at, first in zip(others, cycle(range(0, STARTS - each + 1, each)), strict=False):
        found += pointset.searched(at, range(first, first + each))
    return _propagated(pointset, found)


def _propagated(pointset: PointSet, found: Optima) -> Optima:
    """Carry each optimum to the neighbouring points, and each new one on from there, until its branch ends."""
    design = pointset.program.request.design
    distances = _distances(design, pointset.points, pointset.points)
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, 1 : 1 + min(2 * len(design.names), 6)]
    links = np.zeros(distances.shape, dtype=bool)
    np.put_along_axis(links, neighbours, True, axis=1)
    sources, targets = np.nonzero((links | links.T) & pointset.valid)
    fresh = found = found.distinct()
    for _ in range(2 * len(pointset.points)):
        fresh = new_optima(pointset.program, pointset.points, fresh.copied(sources, targets), found)
        if not len(fresh):
            break
        found += fresh
    return found.distinct()


def _notices(pointset: PointSet) -> tuple[Notice, ...]:
    """The first warning that `steady` has at a sampled point, under its own code."""
    program, best = pointset.program, pointset.reported
    firsts = {at: notices[0] for at, notices in pointset.notices.items() if notices}
    if len(best) and program.has_choice:
        state = program.conditions(pointset.points, best).at(best.z)
        discount_factor = 1 / (1 + program.parameters(pointset.points[best.at])[1])
        improvable = frequency_curvature(program.instance, state, discount_factor) > TOLERANCE
        notice = Notice("not_a_maximum", "A harvest that varies from year to year gains more.")
        firsts = dict.fromkeys(best.at[improvable].tolist(), notice) | firsts
    if not firsts:
        return ()
    first, where = firsts[min(firsts)], program.request.design.text(pointset.points[min(firsts)])
    words = "`steady` has a warning at {count} of {sampled} sampled points. At {where}: {first}"
    return (Notice(first.code, words, count=len(firsts), sampled=len(pointset.points), where=where, first=first),)


def _batched_multistart(program: ParametricProgram, points: Array, known: Optima) -> tuple[Optima, float]:
    """Damped Newton steps from many starts at once: the optima, and the share of starts that reach a living one.

    Each of `known` lends its point, its sizes and its prices to starts with other stocks and harvests.
    """
    instance, rng = program.instance, np.random.default_rng(0)
    count = int(np.clip(2e6 // (len(known) * len(instance.order) ** 2), 2, STARTS))
    starts = _resized(program, points, known)[np.repeat(np.arange(len(known)), count)]
    conditions, z = program.conditions(points, starts), starts.z.copy()
    stocks, controls, n = instance.stocks[0], instance.controls[0], instance.program.n

    # Half of the stocks are evenly spaced up to the unharvested size, and half over two orders of magnitude.
    # One in ten is empty, since extinction can be best and is hard to reach.
    turn = np.arange(len(z)) % count
    rank = (turn + rng.random(len(z))) / count
    share = np.where(turn % 2, 1.1 * rank, 10 ** (0.1 - 1.8 * rank)) * (turn % 10 != 4)
    z[:, stocks] = starts.levels[:, stocks] * share[:, None] * rng.uniform(0.6, 1.4, (len(z), len(stocks)))
    amounts = harvest_shares(len(z), len(controls), rng) * starts.levels[:, controls]
    z[:, controls] = harvesting(amounts, conditions.low[:, controls], conditions.high[:, controls])
    z[:, :n] = np.clip(z[:, :n], conditions.low[:, :n], conditions.high[:, :n])

    reached, sound = program.solved(points, replace(starts, z=ascend(conditions, z), chosen=starts.chosen & False))
    return reached[sound].distinct(), float(np.mean(sound & ~program.is_extinct(reached)))


def _resized(program: ParametricProgram, points: Array, known: Optima) -> Optima:
    """An optimum has the sizes of the point where its branch was found. Renew those that its stocks no longer fit."""
    instance, levels, gain = program.instance, known.levels.copy(), known.gain.copy()
    share = np.max(np.abs(program.stocks(known)) / levels[:, instance.stocks[0]], axis=1)
    for row in np.flatnonzero((share < 0.2) | (share > 1.1)).tolist():
        study = program.study(points[known.at[row]])
        scales = instance.scales(study.sizes, known.z[row, : instance.program.n], study.cycle(1).p)
        levels[row], gain[row] = scales.levels, scales.gain
    return replace(known, levels=levels, gain=gain)
