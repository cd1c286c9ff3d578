"""The survey of a sweep: a coarse sample of its points, with every optimum that a search finds at any of them."""

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from harvestopt.kkt.curvature import TOLERANCE
from harvestopt.optimization.cycles import frequency_curvature
from harvestopt.optimization.steady import STARTS
from harvestopt.solvers.compiled import Array, Indices
from harvestopt.sweeps.branches import Branches, Optima
from harvestopt.sweeps.field import Field
from harvestopt.sweeps.records import Design
from harvestopt.sweeps.scouts import scouted
from harvestopt.sweeps.spreading import discovered

_FEW = 8
"""With no more points than this, each gets the whole search of `steady`."""
_THROUGH = 0.1
"""The least share of the scouts that must reach an optimum, for their word to count."""
_BUDGET = 20 * STARTS
"""IPOPT's starts in all, where scouts do not suffice."""


@dataclass(frozen=True, eq=False)
class Atlas:
    points: Array
    optima: Optima
    warnings: tuple[str, ...]

    def starts(self, design: Design, points: Array, targets: Indices) -> Optima:
        """For each target, the optima of the nearest surveyed points; or of its own, if it is one."""
        distances = _distances(design, points[targets], self.points)
        nearest = np.argsort(distances, axis=1, kind="stable")[:, : 2 if len(design.names) == 1 else 4]
        apart = np.take_along_axis(distances, nearest, axis=1)
        wanted = (apart == 0) | (apart[:, :1] > 0)
        return self.optima.copied(nearest[wanted], np.broadcast_to(targets[:, None], nearest.shape)[wanted])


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
        design = replace(
            design, axes=tuple(a[np.unique(np.linspace(0, len(a) - 1, count).round().astype(int))] for a in axes)
        )
    numbers = np.unique(np.linspace(0, len(design) - 1, min(len(design), 2000)).astype(int))
    points = np.unique(design.points(numbers), axis=0)
    order, gaps = [0], _distances(design, points, points[:1])[:, 0]
    while len(order) < min(len(points), 17 if len(design.names) == 1 else 81):
        order.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, _distances(design, points, points[order[-1:]])[:, 0])
    return points[order]


def survey(branches: Branches) -> Atlas:
    design = branches.job.design
    field = Field(branches, _sample(design))
    count = len(field.points)
    whole = count if count <= _FEW else min(2 * len(design.names), _FEW) if design.grid else _FEW
    valid = np.flatnonzero(field.valid).tolist()
    ruled = {at for at in valid if at < whole and field.judged[at]}
    # In a range, only the first point is sure to get the whole search.
    searched = ruled | {at for at in valid if at < (1 if count > _FEW and len(design.names) == 1 else whole)}
    found = sum((field.refereed(at) if at in ruled else field.searched(at) for at in sorted(searched)), branches.none)
    rulings = found[found.chosen]
    found, others = replace(found, chosen=found.chosen & False), [at for at in valid if at not in searched]
    found = _explored(field, found, others) if branches.has_choice and others else _spread(field, found)
    found = (found + rulings).distinct()

    # The way from the initial stocks is solved wherever there is a choice of states, or the nearest rulings differ.
    rivals = np.bincount(found.at, ~branches.is_extinct(found), count)
    doubtful = branches.is_extinct(rulings).any() or field.failures.keys() & ruled or any(field.warnings.values())
    for at in np.flatnonzero(field.judged & field.valid).tolist():
        if at not in ruled and (rivals[at] != 1 or doubtful or field.has_twins):
            found = field.overruled(found, at)
    field.optima = field.chosen(found)
    return Atlas(field.points, field.worth_following(), _warnings(field))


def _explored(field: Field, found: Optima, others: list[int]) -> Optima:
    """Add the optima of the `others`, which have had no search of their own.

    The scouts suffice where they get through and each point has one living optimum.
    """
    branches = field.branches
    found = _spread(field, found)
    living = found[~branches.is_extinct(found)]
    if len(living):
        reached, share = scouted(branches, field.points, living[np.diff(living.at, prepend=-1) != 0])
        found = (found + reached).distinct()
        if share >= _THROUGH and np.array_equal(found.at[~branches.is_extinct(found)], np.flatnonzero(field.valid)):
            return found
    each = min(STARTS, _BUDGET // len(others))
    for at, first in zip(others, cycle(range(0, STARTS - each + 1, each)), strict=False):
        found += field.searched(at, range(first, first + each))
    return _spread(field, found)


def _spread(field: Field, found: Optima) -> Optima:
    """Carry each optimum to the neighbouring points, and each new one on from there, until its branch ends."""
    design = field.branches.job.design
    distances = _distances(design, field.points, field.points)
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, 1 : 1 + min(2 * len(design.names), 6)]
    links = np.zeros(distances.shape, dtype=bool)
    np.put_along_axis(links, neighbours, True, axis=1)
    sources, targets = np.nonzero((links | links.T) & field.valid)
    fresh = found = found.distinct()
    for _ in range(2 * len(field.points)):
        fresh = discovered(field.branches, field.points, fresh.copied(sources, targets), found)
        if not len(fresh):
            break
        found += fresh
    return found.distinct()


def _warnings(field: Field) -> tuple[str, ...]:
    branches, best = field.branches, field.reported
    notes = {at: texts[0] for at, texts in field.warnings.items() if texts}
    if len(best) and branches.has_choice:
        state = branches.conditions(field.points, best).at(best.z)
        improvable = (
            frequency_curvature(branches.instance, state, 1 / (1 + branches.parameters(field.points[best.at])[1]))
            > TOLERANCE
        )
        notes = (
            dict.fromkeys(best.at[improvable].tolist(), "A harvest that varies from year to year gains more.") | notes
        )
    if not notes:
        return ()
    at = min(notes)
    where = ", ".join(f"{n} = {v:.6g}" for n, v in zip(branches.job.design.names, field.points[at], strict=True))
    return (f"`steady` has a warning at {len(notes)} of {len(field.points)} sampled points. At {where}: {notes[at]}",)
