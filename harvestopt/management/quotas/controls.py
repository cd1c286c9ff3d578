"""Solve for controls: those that take given numbers of animals, and the largest that a herd can bear.

Both are roots of a monotone function of one number, for many herds at once. SciPy's bracketing method (Chandrupatla's)
finds them, and stops when the bracket is a few rounding errors wide.

Throughout this package a transition has every control as an argument, also those that the regime fixes.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from harvestopt.dynamics.transition import Transition, When
from harvestopt.numerics.compiled import Array, Indices, Mask

_LEAST_SHARE = 1e-30
"""A smaller share of a control counts as none."""
SATURATED = 1 + 1e-9
"""A catch has reached its limit if twice the control multiplies it by less than this."""


def positions(names: Iterable[Hashable], among: Sequence[Hashable]) -> list[int]:
    """The position of each of the `names` in the sequence `among`."""
    return [among.index(name) for name in names]


def largest_shares(margin: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """For each element of an array of this `shape`, the largest share below 1 at which its `margin` is at least 0.

    The `margin` maps an array of shares to an array of margins, each of which depends on its own share alone. It must
    be negative or NaN at a share of 1. Where it is so at every share, the answer is 0.
    """
    from scipy.optimize.elementwise import find_root

    shares = np.zeros(shape)

    def signed(trials: Array, places: Indices) -> Array:
        places = places.astype(int)
        shares.put(places, trials)
        # A margin of exactly 0 counts as positive, so that the lower end of the bracket is always the answer.
        return np.nan_to_num(margin(shares).take(places), nan=-1, posinf=1, neginf=-1) + 1e-300

    found = find_root(signed, (_LEAST_SHARE, 1), args=(np.arange(shares.size),))
    return np.where(found.success, found.bracket[0], 0).reshape(shape)


def reduced(idle: Array, controls: Array, margin: Callable[[Array], Array]) -> Array:
    """Move each row of `controls` in a straight line towards `idle`, until its `margin` is just at least 0."""
    step = controls - idle
    return idle + step * largest_shares(lambda shares: margin(idle + step * shares), (len(step), 1))


def following_regime(
    transition: Transition, stocks: Array, controls: Array, when: When, followers: Sequence[int]
) -> Array:
    """The `controls`, with the columns `followers` set by the regime's fixed policies, which may use each other."""
    controls = controls.copy()
    for _ in followers:
        fixed = transition.fixed_policies(stocks, controls, when)[:, followers]
        if (fixed == controls[:, followers]).all():
            break
        controls[:, followers] = fixed
    return controls


@np.errstate(all="ignore")
def controls_for(
    transition: Transition,
    stocks: Array,
    controls: Array,
    when: When,
    counts: Mapping[str, str],
    wanted: Array,
    followers: Sequence[int] = (),
) -> Array:
    """The controls within their bounds at which some counts come nearest to the `wanted` numbers.

    Parameters
    ----------
    transition, stocks, when
        The model, a row for each herd, and the year or its parameters.
    controls : array
        The levels of the controls that are not solved for.
    counts : dict
        For each control to solve for, the name of its count. Each count must rise with its own control alone.
    wanted : array
        A row for each herd, and a column for each count.
    followers : sequence of int
        The columns of the controls that move along, by the regime's fixed policies.
    """
    solved = positions(counts, transition.controls)
    columns = positions(counts.values(), transition.names)

    def with_levels(levels: Array) -> Array:
        trial = np.broadcast_to(controls, (len(wanted), transition.k)).copy()
        trial[:, solved] = levels
        return following_regime(transition, stocks, trial, when, followers)

    def count(levels: Array) -> Array:
        return transition.values(stocks, with_levels(levels), when)[:, columns]

    low = np.broadcast_to(transition.idle(when)[..., solved], wanted.shape)
    high = transition.control_bounds(when)[1][..., solved]
    unbounded = np.isinf(high)
    high = np.where(unbounded, low + 1, high)
    least = count(low)
    most = count(high)

    # A control with no upper bound is doubled until it takes enough, or takes no more.
    growing = unbounded & (most < wanted)
    while growing.any():
        high[growing] *= 2
        before = most
        most = count(high)
        growing &= (most < wanted) & (most > before * SATURATED)

    # Most counts are linear in their control, and then one secant step is exact.
    span = high - low
    shares = np.where(most <= least, 0, np.nan_to_num((wanted - least) / (most - least)).clip(0, 1))
    exact = (wanted <= least) | (wanted >= most) | (np.abs(count(low + span * shares) - wanted) <= 1e-14 * wanted)
    if not exact.all():
        roots = largest_shares(lambda trial: wanted - count(low + span * trial), wanted.shape)
        shares = np.where(exact, shares, roots)
    return with_levels(low + span * shares)


def nonnegative(transition: Transition, year: int) -> Mask:
    """Which stocks have a lower bound of at least 0 in a `year`."""
    return transition.stock_bounds(year)[0] >= 0
