"""Starting points, found by running the model. They are the same on every run."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.numerics.compiled import Array

_SETTLING_YEARS = 25
"""How long a constant policy is run, to see where it leads."""


def _at_shares(transition: Transition, sizes: Sizes, shares: Array) -> Array:
    """Controls that lie these `shares` of their typical sizes from no harvest."""
    return harvesting(shares * sizes.controls, *transition.control_bounds())


def harvesting(amounts: Array, low: Array, high: Array) -> Array:
    """Controls that lie some amounts from no harvest, within their bounds."""
    idle = np.clip(0, low, high)
    return np.clip(idle + np.where(high > idle, amounts, -amounts), low, high)


@np.errstate(all="ignore")
def _run(transition: Transition, sizes: Sizes, stocks: Array, wanted: Array, first: int | None = None) -> Trajectory:
    """Follow the `wanted` controls by year, halved until each year can be evaluated. Stocks are kept off their bounds.

    With no `first` year, the parameters are those of the long run.
    """
    if first is None:
        first = transition.problem.last_change
    reach = 30 * sizes.stocks + np.abs(transition.initial)

    def policy(year: int, now: Array) -> Array:
        controls = wanted[year - first]
        floor = transition.stock_bounds(year)[0]
        for _ in range(12):
            controls = np.clip(controls, *transition.control_bounds(year))
            after, gain, _excess = transition.step(now, controls, year)
            sound = np.isfinite(gain) & np.isfinite(after).all(axis=-1) & (after >= floor).all(axis=-1)
            if sound.all():
                break
            controls = np.where(sound[..., None], controls, controls / 2)
        return controls

    def inside(year: int, now: Array, after: Array) -> Array:
        low, high = transition.stock_bounds(year)
        margin = np.minimum(0.01 * sizes.stocks, (high - low) / 4)
        return np.where(np.isfinite(after), after, now).clip(-reach, reach).clip(low + margin, high - margin)

    return simulate(transition, policy, stocks, len(wanted), first, inside)


def harvest_shares(count: int, k: int, rng: np.random.Generator) -> Array:
    """`count` rows of shares for `k` controls. They spare some and use others, since optima differ in that way."""
    spared = rng.random((count, k)) < 0.4
    shares = np.where(spared & (k > 1), 0.02, rng.uniform(0.05, 0.95, (count, k)))
    shares[0] = 0.15
    return shares


def steady_starts(transition: Transition, sizes: Sizes, count: int) -> Iterator[Trajectory]:
    """`count` starts for a steady state. Half lie where a constant policy leads, and half span two powers of ten."""
    rng = np.random.default_rng(0)
    policies = _at_shares(transition, sizes, harvest_shares(count, transition.k, rng))
    spread = 10 ** np.linspace(0.1, -1.7, count)[:, None] * rng.uniform(0.6, 1.4, (count, transition.n))
    stocks = _run(
        transition, sizes, np.tile(sizes.stocks, (count, 1)), np.tile(policies, (_SETTLING_YEARS, 1, 1))
    ).stocks[-1]
    stocks[1::2] = np.clip(spread * sizes.stocks, *transition.stock_bounds())[1::2]
    (controls,) = _run(transition, sizes, stocks, policies[None]).controls
    return map(Trajectory, stocks[:, None], controls[:, None])


def extreme_starts(transition: Transition, sizes: Sizes) -> Iterator[Trajectory]:
    """Where the initial stocks go under controls that are all very low, or all high."""
    policies = _at_shares(transition, sizes, np.outer([0.01, 1, 100], np.ones(transition.k)))
    most = 3 * sizes.controls
    policies = policies.clip(-most, np.where(np.isinf(transition.control_bounds()[1]), most, np.inf))
    run = _run(transition, sizes, np.tile(transition.initial, (3, 1)), np.tile(policies, (_SETTLING_YEARS, 1, 1)))
    return map(Trajectory, run.stocks[-2, :, None], run.controls[-1, :, None])


def cycle_starts(
    transition: Transition, sizes: Sizes, period: int, base: Trajectory | None, count: int
) -> Iterator[Trajectory]:
    """`count` starts for a cycle: pulses round a `base` long run.

    The first two take all of the harvest in one year. In the others, each control has pulses in years of its own.
    """
    rng = np.random.default_rng(period)
    k = transition.k
    t = np.arange(period)[:, None]
    usual = np.full(k, 0.2)
    stocks = sizes.stocks / 2
    if base:
        usual = np.abs(base.controls - transition.idle()).mean(axis=0) / sizes.controls
        stocks = base.stocks[0]
    pulse = np.clip(period * usual, 0.02, 0.95)
    patterns = [np.where(t == 0, size, 0.01) for size in (pulse, np.full(k, 0.95))]
    while len(patterns) < count:
        is_on = (t - rng.integers(period, size=k)) % period < rng.integers(1, max(2, period // 2 + 1))
        heights = np.where(rng.random(k) < 0.7, pulse, rng.uniform(0.1, 0.95, k))
        is_constant = (rng.random(k) < 0.3) & (k > 1)
        patterns.append(np.where(is_constant, np.maximum(usual, 0.01), np.where(is_on, heights, 0.01)))
    wanted = _at_shares(transition, sizes, np.array(patterns[:count]))
    first = np.tile(stocks, (count, 1))
    run = _run(transition, sizes, first, np.tile(wanted.swapaxes(0, 1), (max(2, 6 // period), 1, 1)))
    return (Trajectory(run.stocks[-period - 1 : -1, i], run.controls[-period:, i]) for i in range(count))


def path_starts(transition: Transition, sizes: Sizes, years: int) -> Iterator[Trajectory]:
    """Trajectories from the initial stocks: a light harvest, a heavy one, pulses, and then mixed patterns."""
    rng = np.random.default_rng(0)
    is_odd = np.arange(years)[:, None] % 2
    pulses = [np.where(is_odd, 0.02, 0.5), np.where(is_odd, 0.5, 0.02)]
    patterns: list[ArrayLike] = [0.15, 0.9, *pulses, *harvest_shares(9, transition.k, rng)[1:]]
    for shares in patterns:
        controls = _at_shares(transition, sizes, np.broadcast_to(shares, (years, transition.k)))
        yield _run(transition, sizes, transition.initial, controls, 0)
