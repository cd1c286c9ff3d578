"""Seek every local optimum at a coarse sample of a sweep's points. Continuation then carries them to the others.

A few points get the whole search of `steady`, and each optimum is carried to the neighbouring points until its branch
ends. All sampled points are then searched in one batch, by damped Newton steps from many starts. Unless that finds just
one living steady state at each, IPOPT searches them too.
"""

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from harvestopt.analysis.sweeps.records import FEW, Design, evenly
from harvestopt.analysis.sweeps.steady.branches import new_optima
from harvestopt.analysis.sweeps.steady.optima import Optima
from harvestopt.analysis.sweeps.steady.points import PointSet
from harvestopt.analysis.sweeps.steady.program import ParametricProgram
from harvestopt.analysis.sweeps.steady.rows import steady_columns
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.kkt.curvature import TOLERANCE
from harvestopt.numerics.kkt.newton import ascend
from harvestopt.paths.optimization.cycles import frequency_curvature
from harvestopt.paths.optimization.starts import harvest_shares, harvesting
from harvestopt.paths.optimization.steady import STARTS

_ALONG_AXIS = 17
_SAMPLED = 81
"""The most sampled points of a range, and of a grid or a table."""
_CANDIDATES = 2000
"""The most points from which the sample is picked."""
_MIN_CONVERGED = 0.1
"""The least share of the batched starts that must reach an optimum, for IPOPT to be spared."""
_BUDGET = 20 * STARTS
"""IPOPT's starts in all, where the batched starts do not suffice."""
_ENTRIES = 2_000_000
"""The most entries in all the matrices of the batched starts."""


@dataclass(frozen=True, eq=False)
class SampledOptima:
    """The sampled points, and every optimum that was found at them."""

    points: Array
    optima: Optima
    notices: tuple[Notice, ...]
    """The warnings for the whole sweep."""
    ranged: list[str]
    """The prices that are not unique at some sampled point. They get columns for their ranges."""
    needs_paths: bool
    """Whether some sampled point has a state that only its own path can give."""

    def starts(self, design: Design, points: Array, targets: Indices) -> Optima:
        """For the `targets` among some `points`: the optima of the nearest sampled points, or a sampled one's own."""
        distances = _distances(design, points[targets], self.points)
        nearest = np.argsort(distances, axis=1, kind="stable")[:, : min(2 * len(design.names), 4)]
        apart = np.take_along_axis(distances, nearest, axis=1)
        wanted = (apart == 0) | (apart[:, :1] > 0)
        starts = self.optima.copied(nearest[wanted], np.broadcast_to(targets[:, None], nearest.shape)[wanted])
        # Beside a sampled point that has failed, the choice of the others says too little.
        return starts.unchosen(targets[(wanted & ~np.isin(nearest, self.optima.at)).any(axis=1)])


def _distances(design: Design, points: Array, others: Array) -> Array:
    """The squared distances by rank along each axis, so that a list in powers of ten counts as evenly spaced."""
    total = np.zeros((len(points), len(others)))
    for j, axis in enumerate(map(np.unique, design.axes)):
        one, two = (np.interp(each[:, j], axis, np.linspace(0, 1, len(axis))) for each in (points, others))
        total += (one[:, None] - two) ** 2
    return total


def _sample(design: Design) -> Array:
    """The sampled points, in an order in which each is the farthest from all before it."""
    most = _ALONG_AXIS if len(design.names) == 1 else _SAMPLED
    if design.grid:
        count = max(round(most ** (1 / len(design.axes))), 3)
        design = replace(design, axes=tuple(axis[evenly(len(axis), count)] for axis in map(np.unique, design.axes)))
    numbers = np.linspace(0, len(design) - 1, min(len(design), _CANDIDATES)).astype(int)
    points = np.unique(design.points(numbers), axis=0)
    order: list[int] = []
    gaps = np.full(len(points), np.inf)
    for _ in range(min(len(points), most)):
        order.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, _distances(design, points, points[order[-1:]])[:, 0])
    return points[order]


def multistart(program: ParametricProgram) -> SampledOptima:
    """Seek every local optimum of a `program` at a sample of its points, and choose the one to report at each."""
    pointset = PointSet(program, _sample(program.design))
    valid = np.flatnonzero(pointset.valid)
    is_searched = valid < _whole_searches(program, len(pointset.points))
    found = sum(map(pointset.searched, valid[is_searched]), program.none)
    if program.has_choice:
        found = _propagated(pointset, found)
    if not is_searched.all():
        found = _explored(pointset, found, valid[~is_searched])
    # The best plan can lead to a state that no search for steady states finds, such as extinction.
    for at in np.flatnonzero(pointset.history_dependent & ~pointset.among(found.at) & ~pointset.in_full).tolist():
        found = pointset.with_full_solve(found, at)
    found = pointset.with_choices(found)
    # Without discounting the yearly gain has chosen, and may have left a tie.
    tied = found[found.chosen & ~pointset.history_dependent[found.at] & (program.stocks(found) == 0).any(axis=1)]
    for row, at in enumerate(tied.at.tolist()):
        if pointset.is_left_open(tied[[row]]):
            found = pointset.with_full_solve(found, at)
    pointset.optima = found
    ranged = []
    if len(pointset.optima):
        ranges = steady_columns(pointset, pointset.reported).ranges
        ranged = [name for name, ends in ranges.items() if (ends[:, 0] < ends[:, 1]).any()]
    return SampledOptima(pointset.points, pointset.worth_following(), _notices(pointset), ranged, program.needs_paths)


def _whole_searches(program: ParametricProgram, sampled: int) -> int:
    """How many of the first `sampled` points get the whole search of `steady`."""
    varied = len(program.design.names)
    if sampled <= FEW or not program.has_choice:
        return sampled
    if varied == 1:
        return 1
    return min(2 * varied, FEW) if program.design.grid else FEW


def _explored(pointset: PointSet, found: Optima, others: Indices) -> Optima:
    """The optima that were `found`, and those of the `others`, which are the points that have had no search."""
    program = pointset.program
    living = found[~program.is_extinct(found)]
    if len(living):
        reached, share = _batched_multistart(pointset, living[living.is_first])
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
    design = pointset.program.design
    distances = _distances(design, pointset.points, pointset.points)
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, 1 : 1 + min(2 * len(design.names), 6)]
    links = np.zeros(distances.shape, dtype=bool)
    np.put_along_axis(links, neighbours, True, axis=1)
    sources, targets = np.nonzero((links | links.T) & pointset.valid)
    fresh = found = found.distinct()
    for _ in range(2 * len(pointset.points)):
        fresh = new_optima(pointset, fresh.copied(sources, targets), found)
        if not len(fresh):
            break
        found += fresh
    return found.distinct()


def _notices(pointset: PointSet) -> tuple[Notice, ...]:
    """The first warning that `steady` has at a sampled point, under its own code."""
    program = pointset.program
    best = pointset.reported
    firsts = {at: notices[0] for at, notices in pointset.notices.items() if notices}
    if len(best) and program.has_choice:
        _, delta = program.parameters(pointset.points[best.at])
        curvatures = frequency_curvature(program.instance, pointset.conditions(best).at(best.z), 1 / (1 + delta))
        notice = Notice("not_a_maximum", "A harvest that varies from year to year gains more.")
        firsts = dict.fromkeys(set(best.at[curvatures > TOLERANCE]) - pointset.by_path.keys(), notice) | firsts
    if not firsts:
        return ()
    first = firsts[min(firsts)]
    where = program.design.text(pointset.points[min(firsts)])
    words = "`steady` has a warning at {count} of {sampled} sampled points. At {where}: {first}"
    return (Notice(first.code, words, count=len(firsts), sampled=len(pointset.points), where=where, first=first),)


def _batched_multistart(pointset: PointSet, known: Optima) -> tuple[Optima, float]:
    """The optima that damped Newton steps reach from many starts at once, and the share that reach a living one.

    Each of the `known` optima lends its point, its sizes and its prices to starts with other stocks and harvests.
    """
    instance = pointset.program.instance
    stocks = instance.stocks[0]
    controls = instance.controls[0]
    n = instance.program.n
    count = np.clip(_ENTRIES // (len(known) * len(instance.order) ** 2), 2, STARTS)
    starts = _resized(pointset, known)[np.repeat(np.arange(len(known)), count)].unchosen(known.at)
    conditions = pointset.conditions(starts)
    z = starts.z

    # Half of the stocks are evenly spaced up to the unharvested size, and half over two orders of magnitude.
    # One in ten is empty, since extinction can be best and is hard to reach.
    rng = np.random.default_rng(0)
    turn = np.arange(len(z)) % count
    rank = (turn + rng.random(len(z))) / count
    share = np.where(turn % 2, 1.1 * rank, 10 ** (0.1 - 1.8 * rank)) * (turn % 10 != 4)
    z[:, stocks] = starts.levels[:, stocks] * share[:, None] * rng.uniform(0.6, 1.4, (len(z), len(stocks)))
    amounts = harvest_shares(len(z), len(controls), rng) * starts.levels[:, controls]
    z[:, controls] = harvesting(amounts, conditions.low[:, controls], conditions.high[:, controls])
    z[:, :n] = np.clip(z[:, :n], conditions.low[:, :n], conditions.high[:, :n])

    reached, sound, _ = pointset.corrected(replace(starts, z=ascend(conditions, z)))
    return reached[sound].distinct(), float(np.mean(sound & ~pointset.program.is_extinct(reached)))


def _resized(pointset: PointSet, known: Optima) -> Optima:
    """The `known` optima with typical sizes that fit their stocks. Each had those of its branch's first point."""
    program = pointset.program
    known = replace(known, levels=known.levels.copy(), gain=known.gain.copy())
    share = np.max(np.abs(program.stocks(known)) / program.sizes(known), axis=1)
    for row in np.flatnonzero((share < 0.2) | (share > 1.1)):
        study = program.study(pointset.points[known.at[row]])
        scales = program.instance.scales(study.sizes, known.z[row], study.cycle(1).p)
        known.levels[row] = scales.levels
        known.gain[row] = scales.gain
    return known
