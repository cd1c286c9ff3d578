"""The controls that count animals taken, as opposed to rates, and the most that each can take from given stocks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.transition import Transition
from harvestopt.numerics.compiled import Array, Indices, Mask

_MIDDLE = 0.35
_LEVELS = np.array([1e-9, 1e-4, 1e-2, 0.05, 0.1, 0.2, _MIDDLE, 0.5, 0.7, 1, 1.5, 2, 4, 100])
"""The multiples of the typical stocks at which the most that can be taken is measured."""
_NEARLY = 0.99
"""This share of the most that can be taken is feasible, in spite of the error with which that is measured."""
_OVERSHOOT = 1.02
"""A count's range ends just past what there is, so that the projection finds that corner exactly."""


class Counts(NamedTuple):
    """The controls whose range shrinks with the stocks."""

    controls: Indices
    sources: Array
    """For each count, the weights of the stocks whose sum its range follows."""
    ranges: Array
    """For each count, its range at each of some levels of that sum."""

    def most(self, stocks: Array) -> Array:
        """The range of each count, with a row for each row of `stocks`."""
        sums = self.sources @ np.abs(stocks).T
        pairs = zip(sums, self.ranges, strict=True)
        return np.transpose([np.interp(levels, [0, *_LEVELS], [0, *ranges]) for levels, ranges in pairs])


@np.errstate(all="ignore")
def measured_counts(
    transition: Transition, sizes: Sizes, step: Callable[[Array, Array], tuple[Array, Array, Array]]
) -> Counts:
    """Find the controls that can take more than there is, which stocks limit them, and by how much.

    `step` runs the `transition`'s year from stocks and controls, and gives next year's stocks, the gain and each
    constraint's excess. The `sizes` say where to look.
    """
    idle = transition.idle()
    room = np.minimum(transition.control_bounds()[1] - idle, 1e3 * sizes.controls)

    slight = np.diag(1e-3 * np.minimum(room, sizes.controls))
    at_idle = step(sizes.stocks, idle[None])[2]
    is_firm = ~np.any(step(sizes.stocks, idle + slight)[2] < at_idle - 1e-9 * np.abs(at_idle), axis=0)
    # A range must hold every feasible control, and yet is measured with all stocks in their typical proportions. So a
    # constraint on several stocks sets none, unless it runs out with them. A floor under a predator, for one, allows
    # far more of its prey to be taken in other proportions. The projection keeps such constraints.
    lessening = 1 - 0.9 * np.eye(transition.n)
    moved = ~np.isclose(step(sizes.stocks * lessening, idle[None])[2], at_idle, rtol=1e-9, atol=0)
    runs_out = np.abs(step(1e-9 * sizes.stocks, idle[None])[2]) < 1e-3 * np.abs(at_idle)
    is_firm &= (moved.sum(axis=0) <= 1) | runs_out[0]

    def oversteps(stocks: Array, amounts: Array, base: Array | None = None) -> Mask:
        """A constraint that binds with no harvest, or that a control loosens, ties controls and limits no range."""
        slack = step(stocks if base is None else base, idle + 0 * amounts)[2] < 0
        after, _, excess = step(stocks, idle + amounts)
        return np.any(slack & is_firm & (excess > 0), axis=1) | np.isnan(after).any(axis=1)

    counts = np.flatnonzero(oversteps(1e-9 * sizes.stocks, slight) & ~oversteps(sizes.stocks, slight))
    counts = np.setdiff1d(counts, list(transition.options)).astype(np.intp)
    if not len(counts):
        return Counts(counts, np.empty((0, transition.n)), np.empty(0))

    stocks = np.tile(_LEVELS[:, None] * sizes.stocks, (len(counts), 1))
    rays = np.diag(room)[counts].repeat(len(_LEVELS), axis=0)
    shares = _least_overstep(lambda share, rows: oversteps(stocks[rows], share[:, None] * rays[rows]), len(rays))
    most = shares.reshape(len(counts), -1) * room[counts, None]

    # A stock limits a count if nearly the most is too much once that stock alone is made much smaller.
    typical = _MIDDLE * sizes.stocks
    lessened = typical * lessening
    amounts = _NEARLY * most[:, _LEVELS == _MIDDLE] * np.eye(transition.k)[counts]
    i, j = np.nonzero([oversteps(lessened, np.tile(row, (transition.n, 1)), typical) for row in amounts])

    # It weighs as much as the count then loses, so that a range which follows a sum of stocks holds in any proportions.
    left = _least_overstep(
        lambda share, rows: oversteps(lessened[j[rows]], share[:, None] * amounts[i[rows]], typical), len(i)
    )
    weights = np.zeros((len(counts), transition.n))
    weights[i, j] = 1 - _NEARLY * left
    weights[~weights.any(axis=1)] = 1
    return Counts(counts, weights / weights.sum(axis=1, keepdims=True) / sizes.stocks, _OVERSHOOT * most)


def _least_overstep(oversteps: Callable[[Array, Indices], Mask], count: int) -> Array:
    """For each of a `count` of rows, the least share up to 1 at which it `oversteps`, to about three digits."""
    from scipy.optimize.elementwise import find_root

    rows = np.arange(count)
    least = np.ones(count)
    for share in 2.0 ** -np.arange(46):
        least[oversteps(np.full(count, share), rows)] = share
    found = find_root(
        lambda share, some: oversteps(share, some.astype(int)) - 0.5,
        (least / 2, least),
        args=(rows,),
        tolerances={"xrtol": 3e-3},
    )
    return found.bracket[1]
