"""The times at which a control, a rule or a stock reaches or leaves a bound.

An arc is a run of elements with one active set. Between two arcs a control either jumps or has a corner, and the
elements there cannot follow it. So each arc's control is extrapolated across them. At a corner the junction is where
the two meet. At a jump it is where their integrals add up to that of the solution, which the stocks determine well
even where the value hardly depends on the time, as at the entry to a singular arc.
"""

from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
from numpy.polynomial import Polynomial

from harvestopt.continuous.euler import instant, parameters_at, rows_of
from harvestopt.continuous.plan import MeshPlan, running
from harvestopt.continuous.radau import ORDER, WEIGHTS
from harvestopt.numerics.compiled import Array

SHORTEST = 3
"""The fewest elements of an arc. A shorter run may be the mesh's reaction to a jump."""
FAINT = 1e-6
"""Elements whose weight is below this have no bearing on the reported time."""
BESIDE = 3
"""The elements on each side of a jump that feel an error in its time."""
IDLE = 2
"""The side of a control that has nothing to act on."""


@dataclass(frozen=True)
class Arc:
    """The elements from `first` to `last` − 1, which have one active set."""

    first: int
    last: int
    sides: tuple[int, ...]
    """For the free controls, the stocks and the rules: −1 on the lower bound, 1 on the upper, and 0 inside."""


@dataclass(frozen=True)
class Junction:
    """The `time` at which the arc `before` gives way to the arc `after`."""

    time: float
    before: Arc
    after: Arc

    @property
    def is_bang_bang(self) -> bool:
        """Whether a control goes from one bound to the other."""
        return any(one * other == -1 for one, other in zip(self.before.sides, self.after.sides, strict=True))


def sides_of(plan: MeshPlan) -> Array:
    """By element and node, the `sides` of an arc."""
    instance = plan.optimum.instance
    state = plan.optimum.state
    at_low, at_high = (np.append(each[0], False) for each in state.active)
    sides = np.where(at_low, -1, 1 * at_high)
    stocks, _ = plan.by_node(sides[instance.controls])
    is_idle = np.append(state.idle[0] | (at_low & at_high)[:-1], False)
    _, controls = plan.by_node(np.where(is_idle, IDLE, sides)[instance.controls])
    _, rules = plan.by_node(sides[running(instance.rules, plan.task.problem)])
    return np.concatenate([controls, stocks, np.abs(rules)], axis=2)


@np.errstate(all="ignore")
def convex_switches(plan: MeshPlan) -> int:
    """How often the controls of a `plan` leap to or from a bound, over values that give a lower Hamiltonian."""
    path = plan.path
    problem = plan.task.problem
    sides = np.concatenate(sides_of(plan)[plan.weights > FAINT])[:, : len(problem.choices)]
    nodes = np.flatnonzero(np.diff(sides, axis=0).any(axis=1))
    if not nodes.size or problem.has_rivals:
        return 0
    times = path.times[plan.weights > FAINT].ravel()
    here, after = (path(times[each], "left") for each in (nodes, nodes + 1))
    parameters = rows_of(parameters_at(problem, times[nodes]))
    steps = [
        instant(problem).step(here.stocks, each, parameters) for each in np.linspace(here.controls, after.controls, 3)
    ]
    gain = np.array([each.gain for each in steps])
    first, middle, last = gain + [(here.prices * each.after).sum(axis=1) for each in steps]
    return int(((first + last) / 2 - middle > 1e-3 * np.ptp(gain, axis=0) + 1e-9 * np.abs(gain).max(axis=0)).sum())


def arcs_of(plan: MeshPlan) -> list[Arc]:
    """The arcs of a `plan`, as far as its elements have weight. An element between two is in neither."""
    sides = sides_of(plan)[: np.flatnonzero(plan.weights > FAINT).max() + 1]
    is_pure = (sides == sides[:, :1]).all(axis=(1, 2))
    pieces = np.searchsorted(plan.task.breaks, plan.edges[:-1], "right")
    arcs = []
    for (pure, _, own), run in groupby(range(len(sides)), lambda i: (is_pure[i], pieces[i], sides[i, 0].tolist())):
        elements = list(run)
        if pure and len(elements) >= SHORTEST:
            arcs.append(Arc(elements[0], elements[-1] + 1, tuple(own)))
    return arcs


def junctions_of(plan: MeshPlan, arcs: list[Arc]) -> list[Junction]:
    """The junctions between the `arcs` of a `plan`. A control that is left with nothing to act on makes none."""
    return [
        Junction(_time(plan, before, after), before, after)
        for before, after in pairwise(arcs)
        if any(one != other and IDLE not in (one, other) for one, other in zip(before.sides, after.sides, strict=True))
    ]


def _time(plan: MeshPlan, before: Arc, after: Arc) -> float:
    """The time of the junction between two arcs of a `plan`."""
    low, high = plan.edges[[before.last, after.first]]
    if (low == high and low in plan.task.breaks) or not plan.path.controls.size:
        return float(low + high) / 2
    # The elements beside a jump make up for a junction that is a little off, and so are passed over.
    ends, pairs, totals = _extrapolated(plan, before, after, BESIDE)
    gaps = [np.abs((left - right)(ends)).max() for left, right in pairs] / plan.levels.controls[before.last]
    has_switched = np.not_equal(before.sides, after.sides)[: len(pairs)]
    j = int(np.argmax(gaps * (1e-3 + has_switched)))
    left, right = pairs[j]
    if (corner := _root(left - right, ends)) is not None:
        left, right = _extrapolated(plan, before, after, 0)[1][j]
        return _root(left - right, ends) or corner
    return _root(left.integ(lbnd=ends[0]) - right.integ(lbnd=ends[1]) - totals[j], ends) or float(low + high) / 2


def _extrapolated(plan: MeshPlan, before: Arc, after: Arc, beside: int) -> tuple[Array, list[list[Polynomial]], Array]:
    """Each control of two arcs, extrapolated across their gap and up to so many elements `beside` it.

    Gives the ends of that time, each control's polynomials from the left and the right, and its own integral there.
    """
    path = plan.path
    first = before.last - min(beside, (before.last - before.first) // 2)
    last = after.first + min(beside, (after.last - after.first) // 2)
    totals = np.einsum("e,p,epk->ek", path.widths, WEIGHTS, path.controls)
    fitted = ORDER + beside
    sides = [(max(first - fitted, before.first), first), (last, min(last + fitted, after.last))]

    def polynomial(start: int, stop: int, j: int) -> Polynomial:
        """The control `j` whose integrals fit those of the elements from `start` to `stop` − 1."""
        sums = np.append(0, totals[start:stop, j].cumsum())
        found = Polynomial.fit(path.edges[start : stop + 1], sums, min(stop - start, ORDER)).deriv()
        return found.convert(domain=path.edges[[before.last - 1, after.first + 1]])

    pairs = [[polynomial(*side, j) for side in sides] for j in range(totals.shape[1])]
    return path.edges[[first, last]], pairs, totals[first:last].sum(axis=0)


def _root(polynomial: Polynomial, ends: Array) -> float | None:
    """The time between two `ends` at which a `polynomial` changes its sign, if it does."""
    from scipy.optimize import brentq

    if polynomial(ends[0]) * polynomial(ends[1]) < 0:
        return float(brentq(polynomial, *ends, xtol=1e-14))
    return None
