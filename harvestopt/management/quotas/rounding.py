"""Whole animals near an optimal path, by a beam search that keeps only quotas which obey every rule."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import SolveError
from harvestopt.management.quotas.changes import ChangeLimit
from harvestopt.management.quotas.controls import controls_for, nonnegative
from harvestopt.management.quotas.rollout import in_force, state_constraints
from harvestopt.numerics.compiled import Array, Indices

_STEPS = np.array([0, 1, -1, 2])
"""From the nearest whole number, towards the guide first."""
_MOST_TRIED = 1024


def _combinations(stages: int) -> Indices:
    """Rows of positions in _STEPS: all of them, or else each single step and a fixed sample."""
    if len(_STEPS) ** stages <= _MOST_TRIED:
        return np.array(list(product(range(len(_STEPS)), repeat=stages)))
    rng = np.random.default_rng(0)
    moved = rng.random((_MOST_TRIED, stages)) < np.linspace(0, 1, _MOST_TRIED)[:, None] ** 2
    sample = moved * rng.choice([1, 1, 1, 2, 3], moved.shape)
    return np.concatenate([sample, *(step * np.eye(stages, dtype=int) for step in (1, 2, 3))])


@np.errstate(all="ignore")
def rounded(
    transition: Transition,
    guide: Mapping[str, Array],
    counts: dict[str, str],
    changes: Mapping[str, ChangeLimit],
    years: int,
) -> dict[str, list[float]]:
    """The schedule nearest to `guide`, which has one year more. Raises a SolveError that names the obstacle."""
    problem, names = transition.problem, list(counts.values())
    fixed, on_stocks = problem.regime.fix, state_constraints(problem)
    own = [transition.controls.index(name) for name in counts]
    columns = [transition.names.index(name) for name in names]
    path = np.array([guide[name] for name in transition.names]).T
    picks, stages = _combinations(len(names)), np.arange(len(names))
    # A stock with no floor, such as last year's quota, is no part of the herd.
    living = nonnegative(transition, 0)
    beam = int(np.clip(4e6 // (years * len(picks) * len(names)), 4, 100))
    stocks, cost, history = transition.initial[None], np.zeros(1), np.empty((1, 0, len(names)))
    for t in range(years):
        planned, aim = path[t, transition.n : transition.n + transition.k], path[t, columns]
        steps = _STEPS[:, None] * np.where(aim >= np.round(aim), 1, -1)
        # A fixed policy is rounded up or down, and no further.
        steps *= np.array([name not in fixed for name in counts]) | (np.abs(np.round(aim) + steps - aim) < 1 - 1e-6)
        options = np.tile(np.maximum(np.round(aim) + steps, 0), (len(stocks), 1, 1))
        for j, name in enumerate(names):
            if name in changes and (t or changes[name].last is not None):
                last = history[:, -1, j, None] if t else changes[name].last
                options[:, :, j] = np.clip(options[:, :, j], *changes[name].window(last))
        herds = np.repeat(stocks, len(_STEPS), axis=0)
        wanted = options.reshape(len(herds), -1)
        there = transition.values(herds, controls_for(transition, herds, planned, t, counts, wanted), t)[:, columns]
        wanted = np.where(there < wanted, np.floor(there + 1e-9), np.ceil(there - 1e-9 * (1 + there))) + 0.0
        levels = controls_for(transition, herds, planned, t, counts, wanted)[:, own].reshape(options.shape)

        parent = np.repeat(np.arange(len(stocks)), len(picks))
        quota = wanted.reshape(options.shape)[:, picks, stages].reshape(len(parent), -1)
        controls = np.tile(planned, (len(parent), 1))
        controls[:, own] = levels[:, picks, stages].reshape(quota.shape)
        before = stocks[parent]
        after, gain, _ = transition.step(before, controls, t)
        ahead = transition.broken(after, transition.idle(t + 1), t + 1) & on_stocks & in_force(problem, t + 1, years)
        broken = (transition.broken(before, controls, t) & in_force(problem, t, years)) | ahead
        low, high = transition.stock_bounds(t + 1)
        sound = ((after >= low) & (after <= high)).all(axis=1) & np.isfinite(gain)
        sound &= np.isclose(transition.values(before, controls, t)[:, columns], quota, 1e-10, 0).all(axis=1)
        # Opening the hunt on a stage that the optimum spares is a last resort.
        score = cost[parent] + ((quota - aim) ** 2 + 4 * (quota > 0) * (aim < 1e-6)).sum(axis=1)
        score += ((after - path[t + 1, : transition.n])[:, living] ** 2).sum(axis=1)
        kept = np.flatnonzero(sound & ~broken.any(axis=1))
        if not len(kept):
            nearest = np.lexsort((score, broken.sum(axis=1), ~sound))[0]
            rules = [rule.name for rule, flag in zip(problem.rules, broken[nearest], strict=True) if flag]
            raise SolveError(f"the nearest breaks {', '.join(rules) or 'a bound'}.")
        kept = kept[np.argsort(score[kept], kind="stable")][: 50 * beam]
        kept = kept[np.sort(np.unique(after[kept], axis=0, return_index=True)[1])][:beam]
        stocks, cost = after[kept], score[kept]
        history = np.concatenate([history[parent[kept]], quota[kept, None]], axis=1)
    others = {name: guide[name][:years].tolist() for name in transition.controls if name not in {*counts, *fixed}}
    return others | dict(zip(names, history[0].T.tolist(), strict=True))
