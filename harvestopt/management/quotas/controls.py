"""The controls that give wanted counts of animals, and those that a herd can bear.

Throughout this package a transition has every control as an argument, also those that the regime fixes.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from harvestopt.dynamics.transition import ROUNDING, Transition, When
from harvestopt.model.expressions import leaves
from harvestopt.numerics.compiled import Array, Indices, Mask


def following_regime(transition: Transition, stocks: Array, controls: Array, t: When, follow: Sequence[int]) -> Array:
    """The controls, with those at the places `follow` set by the regime's policies, which may use each other."""
    controls = controls.copy()
    for _ in follow:
        fixed = transition.fixed_policies(stocks, controls, t)[..., follow]
        if (fixed == controls[..., follow]).all():
            break
        controls[..., follow] = fixed
    return controls


@np.errstate(all="ignore")
def controls_for(
    transition: Transition,
    stocks: Array,
    controls: Array,
    t: When,
    counts: Mapping[str, str],
    wanted: Array,
    follow: Sequence[int] = (),
) -> Array:
    """The controls at which the counts come nearest to `wanted`: by one secant step if that is exact, else bisection.

    `counts` names the count of each control to solve for. Each count must rise with its own control alone.
    The other controls stay as they are, but for those at the places `follow`, which follow the regime.
    """
    own = [transition.controls.index(name) for name in counts]
    columns = [transition.names.index(name) for name in counts.values()]

    def placed(levels: Array) -> Array:
        trial = np.broadcast_to(controls, (*wanted.shape[:-1], transition.k)).copy()
        trial[..., own] = levels
        return following_regime(transition, stocks, trial, t, follow)

    def count(levels: Array) -> Array:
        return transition.values(stocks, placed(levels), t)[..., columns]

    low, top = transition.idle(t)[..., own] + 0 * wanted, transition.control_bounds(t)[1][..., own] + 0 * wanted
    high = np.where(np.isinf(top), low + 1, top)
    least, most = count(low), count(high)
    growing = np.isinf(top) & (most < wanted)
    while growing.any():
        high = np.where(growing, 2 * high, high)
        before, most = most, count(high)
        growing &= (most < wanted) & (most > before * (1 + 1e-9))
    guess = low + (high - low) * np.clip(np.nan_to_num((wanted - least) / (most - least)), 0, 1)
    guess = np.where(most <= least, low, guess)
    done = (wanted <= least) | (wanted >= most) | (np.abs(count(guess) - wanted) <= 1e-14 * wanted)
    for _ in range(0 if done.all() else 80):
        middle = (low + high) / 2
        under = count(middle) <= wanted
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return placed(np.where(done, guess, low))


def nonnegative(transition: Transition, t: int) -> Mask:
    """The stocks whose bounds keep them from going below 0 in year t."""
    return transition.stock_bounds(t)[0] >= 0


def overdrawn(transition: Transition, after: Array, sizes: Array, t: int) -> Mask:
    """The stocks that year t leaves undefined, or below 0 by more than the rounding of numbers of these `sizes`."""
    return np.asarray(np.isnan(after) | (nonnegative(transition, t + 1) & (after < -ROUNDING * np.abs(sizes))))


def cut_back(transition: Transition, stocks: Array, controls: Array, t: int, drawn: Array | None = None) -> Array:
    """Reduce the controls that take a stock below 0, in proportion, until they just empty it.

    The stocks, the controls and the parameters that were `drawn` for year t may have a row for each of many herds.
    """
    herds, taken = np.atleast_2d(stocks), np.array(controls, ndmin=2)
    parameters = transition.parameters(t if drawn is None else drawn)

    def negative(rows: Indices | slice, trial: Array, share: float) -> Mask:
        after = transition.step(herds[rows], trial, parameters[rows] if parameters.ndim == 2 else parameters).after
        return overdrawn(transition, after, share * herds[rows], t)

    def empties(rows: Indices, j: int, trial: Array) -> Mask:
        return negative(rows, trial, 1e-3)[:, j]

    short = negative(slice(None), taken, 1)
    for j, stock in enumerate(transition.problem.spec.stocks.values() if short.any() else ()):
        if len(rows := np.flatnonzero(short[:, j])):
            used = np.isin(transition.controls, list(leaves(stock.next)))
            taken[rows] = reduced(transition.idle(t), taken[rows], used, partial(empties, rows, j))
            short[rows] = negative(rows, taken[rows], 1)
    return taken.reshape(controls.shape)


def reduced(idle: Array, controls: Array, used: Mask, fails: Callable[[Array], Mask]) -> Array:
    """Rows of `controls`, with the `used` ones moved in proportion towards `idle` until they just do not fail."""
    step = np.where(used, controls - idle, 0)
    base, low, high = np.where(step != 0, idle, controls), np.zeros((len(step), 1)), np.ones((len(step), 1))
    hopeless = fails(base + 1e-30 * step)[:, None]
    for _ in range(0 if hopeless.all() else 100):
        middle = (low + high) / 2
        failing = fails(base + middle * step)[:, None]
        low, high = np.where(failing, low, middle), np.where(failing, middle, high)
        if (hopeless | (high - low <= 2e-16 * high)).all():
            break
    return np.asarray(base + np.where(hopeless, 0, low) * step)
