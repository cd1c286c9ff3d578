"""Starting points, found by running the model. They are the same on every run."""

from collections.abc import Iterator

import numpy as np

from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.numerics.compiled import Array


def _policy(transition: Transition, sizes: Sizes, shares: Array) -> Array:
    """Controls at given shares of their sizes."""
    return harvesting(shares * sizes.controls, *transition.control_bounds())


def harvesting(amounts: Array, low: Array, high: Array) -> Array:
    """Controls that lie some amounts from no harvest, within their bounds."""
    idle = np.clip(0, low, high)
    return np.asarray(np.clip(idle + np.where(high > idle, amounts, -amounts), low, high))


@np.errstate(all="ignore")
def _run(transition: Transition, sizes: Sizes, stocks: Array, wanted: Array, first: int | None = None) -> Trajectory:
    """Follow controls by year, cut back until each year can be evaluated. No stock comes close to a bound.

    With no `first` year, the parameters are those of the long run.
    """
    start = transition.problem.last_change if first is None else first
    reach = 30 * sizes.stocks + np.abs(transition.initial)

    def policy(year: int, now: Array) -> Array:
        controls, floor = wanted[year - start], transition.stock_bounds(year)[0]
        for _ in range(12):
            controls = np.clip(controls, *transition.control_bounds(year))
            after, gain, _excess = transition.step(now, controls, year)
            sound = np.isfinite(gain) & np.isfinite(after).all(axis=-1) & (after >= floor).all(axis=-1)
            if sound.all():
                break
            controls = np.where(sound[..., None], controls, controls / 2)
        return np.asarray(controls)

    def inside(year: int, now: Array, after: Array) -> Array:
        low, high = transition.stock_bounds(year)
        margin = np.minimum(0.01 * sizes.stocks, (high - low) / 4)
        return np.where(np.isfinite(after), after, now).clip(-reach, reach).clip(low + margin, high - margin)

    return simulate(transition, policy, stocks, len(wanted), start, inside)


def harvest_shares(count: int, k: int, rng: np.random.Generator) -> Array:
    """Harvest patterns that spare some stages and take others, since optima differ in just that way."""
    spared = rng.random((count, k)) < 0.4
    shares = np.where(spared & (k > 1), 0.02, rng.uniform(0.05, 0.95, (count, k)))
    shares[0] = 0.15
    return shares


def steady_starts(transition: Transition, sizes: Sizes, count: int) -> Iterator[Trajectory]:
    """Half lie where a constant policy leads; the others are spread over two orders of magnitude."""
    rng = np.random.default_rng(0)
    policies = _policy(transition, sizes, harvest_shares(count, transition.k, rng))
    spread = 10 ** np.linspace(0.1, -1.7, count)[:, None] * rng.uniform(0.6, 1.4, (count, transition.n))
    stocks = _run(transition, sizes, np.tile(sizes.stocks, (count, 1)), np.tile(policies, (25, 1, 1))).stocks[-1]
    stocks[1::2] = np.clip(spread * sizes.stocks, *transition.stock_bounds())[1::2]
    (controls,) = _run(transition, sizes, stocks, policies[None]).controls
    return (Trajectory(x[None], u[None]) for x, u in zip(stocks, controls, strict=True))


def extreme_starts(transition: Transition, sizes: Sizes) -> Iterator[Trajectory]:
    """Where the initial stocks go under controls that are all very low, or all high."""
    policies = _policy(transition, sizes, np.outer([0.01, 1, 100], np.ones(transition.k)))
    policies = policies.clip(
        -3 * sizes.controls, np.where(np.isinf(transition.control_bounds()[1]), 3 * sizes.controls, np.inf)
    )
    run = _run(transition, sizes, np.tile(transition.initial, (3, 1)), np.tile(policies, (25, 1, 1)))
    return (Trajectory(x[None], u[None]) for x, u in zip(run.stocks[-2], run.controls[-1], strict=True))


def cycle_starts(
    transition: Transition, sizes: Sizes, period: int, base: Trajectory | None, count: int
) -> Iterator[Trajectory]:
    """Pulses round a long run: all of the harvest in one year, and then each control on a beat of its own."""
    rng = np.random.default_rng(period)
    idle, t = _policy(transition, sizes, np.zeros(transition.k)), np.arange(period)[:, None]
    usual = np.abs(base.controls - idle).mean(axis=0) / sizes.controls if base else np.full(transition.k, 0.2)
    pulse = np.clip(period * usual, 0.02, 0.95)
    patterns = [np.where(t == 0, pulse, 0.01), np.where(t == 0, 0.95, 0.01) + 0 * pulse]
    while len(patterns) < count:
        beat = (t - rng.integers(period, size=transition.k)) % period < rng.integers(1, max(2, period // 2 + 1))
        pulses = np.where(
            beat, np.where(rng.random(transition.k) < 0.7, pulse, rng.uniform(0.1, 0.95, transition.k)), 0.01
        )
        patterns.append(np.where(rng.random(transition.k) < 0.3 * (transition.k > 1), np.maximum(usual, 0.01), pulses))
    wanted = _policy(transition, sizes, np.array(patterns[:count]))
    first = np.tile(base.stocks[0] if base else sizes.stocks / 2, (count, 1))
    run = _run(transition, sizes, first, np.tile(wanted.swapaxes(0, 1), (max(2, 6 // period), 1, 1)))
    return (Trajectory(run.stocks[-period - 1 : -1, i], run.controls[-period:, i]) for i in range(count))


def path_starts(transition: Transition, sizes: Sizes, years: int) -> Iterator[Trajectory]:
    """Trajectories from the initial stocks: a light harvest, a heavy one, pulses, and then mixed patterns."""
    rng = np.random.default_rng(0)
    t = np.arange(years)[:, None]
    patterns = [0.15 + 0 * t, 0.9 + 0 * t, np.where(t % 2, 0.02, 0.5), np.where(t % 2, 0.5, 0.02)]
    for shares in [*patterns, *(row + 0 * t for row in harvest_shares(9, transition.k, rng)[1:])]:
        controls = _policy(transition, sizes, shares + np.zeros((years, transition.k)))
        yield _run(transition, sizes, transition.initial, controls, 0)
