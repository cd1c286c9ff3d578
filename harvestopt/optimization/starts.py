"""Typical sizes and starting points, found by running the model. They are the same on every run."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.transition import Trajectory, Transition
from harvestopt.solvers.compiled import Array

_POWERS = 10.0 ** np.arange(-20, 20.5, 0.5)


@dataclass(frozen=True, eq=False)
class Sizes:
    stocks: Array
    controls: Array


@np.errstate(all="ignore")
def typical_sizes(transition: Transition) -> Sizes:
    """Each stock's size is where it settles with no harvest, or else where it starts."""
    start = np.abs(transition.initial)
    start = np.where(start > 0, start, np.exp(np.log(start[start > 0]).mean()) if start.any() else 1.0)
    low, high = transition.bounds()
    idle = np.clip(0, low[transition.n :], high[transition.n :])
    history = [np.where(transition.initial == 0, start * (low[: transition.n] == 0), transition.initial)]
    history += list(transition.run(history[0], idle, 300))
    middle, late = np.abs(history[200:250]).max(axis=0), np.abs(history[250:]).max(axis=0)
    settled = np.isfinite(late) & (late < 1.2 * middle) & (late > 0.8 * middle)
    stocks = np.where(settled, late, start)
    # A stock that starts at 0 and that only the controls fill takes its size from their effect.
    filled = np.abs(
        transition.step(
            stocks * (transition.initial != 0),
            np.where(np.isfinite(high[transition.n :]), high[transition.n :], idle) / 2,
        )[0]
    )
    return sizes_at(
        transition,
        np.where(~settled & (transition.initial == 0) & (low[: transition.n] < 0) & (filled > 0), filled, stocks),
    )


def dies_out(transition: Transition) -> bool:
    """Whether the herd vanishes even with no harvest."""
    late = transition.run(
        transition.initial, np.clip(0, *(bound[transition.n :] for bound in transition.bounds())), 1000
    )[-1]
    return bool(np.abs(late).max() < 1e-3 * np.abs(transition.initial).max())


@np.errstate(all="ignore")
def sizes_at(transition: Transition, stocks: Array) -> Sizes:
    """Each control's size is what it takes to move a stock by half, or else what suits the year's gain."""
    low, high = (bound[transition.n :] for bound in transition.bounds())
    idle = np.clip(0, low, high)
    span = np.where(high > low, high - low, np.maximum(np.abs(idle), 1))
    base = transition.step(stocks, idle)[0]
    sizes = np.empty(transition.k)
    for j in range(transition.k):
        amounts = np.minimum(_POWERS, span[j])
        controls = np.tile(idle, (len(amounts), 1))
        controls[:, j] += amounts * (1 if high[j] > idle[j] else -1)
        after, gains = transition.step(stocks, controls)
        enough = np.flatnonzero((np.abs(after - base) > 0.5 * stocks).any(axis=1))
        best = np.nan_to_num(gains, nan=-np.inf).argmax()
        otherwise = span[j] if np.isfinite(span[j]) else amounts[best] if 0 < best < len(amounts) - 1 else 1.0
        sizes[j] = amounts[enough[0]] if len(enough) and enough[0] else otherwise
    return Sizes(stocks, sizes)


def _policy(transition: Transition, sizes: Sizes, shares: Array) -> Array:
    """Controls at given shares of their sizes."""
    low, high = (bound[transition.n :] for bound in transition.bounds())
    return harvesting(shares * sizes.controls, low, high)


def harvesting(amounts: Array, low: Array, high: Array) -> Array:
    """Controls that lie some amounts from no harvest, within their bounds."""
    idle = np.clip(0, low, high)
    return np.asarray(np.clip(idle + np.where(high > idle, amounts, -amounts), low, high))


@np.errstate(all="ignore")
def _advance(
    transition: Transition, sizes: Sizes, stocks: Array, controls: Array, t: int | None
) -> tuple[Array, Array]:
    """One year, with the controls cut back until it can be evaluated. No stock comes close to a bound."""
    low, high = transition.bounds(t)
    for _ in range(12):
        controls = np.clip(controls, low[transition.n :], high[transition.n :])
        after, gain = transition.step(stocks, controls, t)
        sound = np.isfinite(gain) & np.isfinite(after).all(axis=-1) & (after >= low[: transition.n]).all(axis=-1)
        if sound.all():
            break
        controls = np.where(sound[..., None], controls, controls / 2)
    after = np.where(np.isfinite(after), after, stocks)
    margin = np.minimum(0.01 * sizes.stocks, (high - low)[: transition.n] / 4)
    after = np.clip(
        after, -30 * sizes.stocks - np.abs(transition.initial), 30 * sizes.stocks + np.abs(transition.initial)
    )
    return np.clip(after, low[: transition.n] + margin, high[: transition.n] - margin), controls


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
    stocks = np.tile(sizes.stocks, (count, 1))
    for _ in range(25):
        stocks, _ = _advance(transition, sizes, stocks, policies, None)
    stocks[1::2] = np.clip(spread * sizes.stocks, *(bound[: transition.n] for bound in transition.bounds()))[1::2]
    _, controls = _advance(transition, sizes, stocks, policies, None)
    return (Trajectory(x[None], u[None]) for x, u in zip(stocks, controls, strict=True))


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
    controls, stocks = wanted.copy(), np.empty((count, period, transition.n))
    now = np.tile(base.stocks[0] if base else sizes.stocks / 2, (count, 1))
    for turn in range(max(2, 6 // period) * period):
        stocks[:, turn % period] = now
        now, controls[:, turn % period] = _advance(transition, sizes, now, wanted[:, turn % period], None)
    return map(Trajectory, stocks, controls)


def path_starts(transition: Transition, sizes: Sizes, years: int) -> Iterator[Trajectory]:
    """Courses from the initial stocks: a light harvest, a heavy one, pulses, and then mixed patterns."""
    rng = np.random.default_rng(0)
    t = np.arange(years)[:, None]
    patterns = [0.15 + 0 * t, 0.9 + 0 * t, np.where(t % 2, 0.02, 0.5), np.where(t % 2, 0.5, 0.02)]
    for shares in [*patterns, *(row + 0 * t for row in harvest_shares(9, transition.k, rng)[1:])]:
        controls = _policy(transition, sizes, shares + np.zeros((years, transition.k)))
        stocks = [transition.initial]
        for now in range(years):
            after, controls[now] = _advance(transition, sizes, stocks[-1], controls[now], now)
            stocks.append(after)
        yield Trajectory(np.array(stocks), controls)


def simulate(transition: Transition, stocks: Array, years: int, first: int = 0) -> Trajectory:
    """The course of a regime that leaves no choice."""
    history = [stocks]
    for t in range(first, first + years):
        history.append(transition.step(history[-1], np.empty(0), t)[0])
    return Trajectory(np.array(history), np.empty((years, 0)))
