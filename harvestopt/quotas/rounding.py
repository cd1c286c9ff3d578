"""Whole animals near an optimal path, by a beam search that keeps only quotas which obey every rule."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from harvestopt.errors import SolveError
from harvestopt.quotas.changes import Change
from harvestopt.quotas.herd import Herd
from harvestopt.solvers.compiled import Array, Indices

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
    herd: Herd, guide: Mapping[str, Array], counts: dict[str, str], changes: Mapping[str, Change], years: int
) -> dict[str, list[float]]:
    """The policy nearest to `guide`, which has one year more. Raises a SolveError that names the obstacle."""
    names, fixed = list(counts.values()), herd.problem.regime.fix
    own, columns = [herd.controls.index(name) for name in counts], [herd.column[name] for name in names]
    path = np.array([guide[name] for name in herd.names]).T
    picks, stages = _combinations(len(names)), np.arange(len(names))
    # A stock with no floor, such as last year's quota, is no part of the herd.
    living = herd.year.bounds(0)[0][: herd.n] >= 0
    beam = int(np.clip(4e6 // (years * len(picks) * len(names)), 4, 100))
    stocks, cost, history = herd.year.initial[None], np.zeros(1), np.empty((1, 0, len(names)))
    for t in range(years):
        planned, aim = path[t, herd.n : herd.n + len(herd.controls)], path[t, columns]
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
        there = herd.look(herds, herd.solved(herds, planned, t, counts, wanted), t).values[:, columns]
        wanted = np.where(there < wanted, np.floor(there + 1e-9), np.ceil(there - 1e-9 * (1 + there))) + 0.0
        levels = herd.solved(herds, planned, t, counts, wanted)[:, own].reshape(options.shape)

        parent = np.repeat(np.arange(len(stocks)), len(picks))
        quota = wanted.reshape(options.shape)[:, picks, stages].reshape(len(parent), -1)
        controls = np.tile(planned, (len(parent), 1))
        controls[:, own] = levels[:, picks, stages].reshape(quota.shape)
        look = herd.look(stocks[parent], controls, t)
        ahead = herd.look(look.after, herd.idle(t + 1), t + 1).broken & herd.on_stocks & herd.holding(t + 1, years)
        broken = (look.broken & herd.holding(t, years)) | ahead
        low, high = (bound[: herd.n] for bound in herd.year.bounds(t + 1))
        sound = ((look.after >= low) & (look.after <= high)).all(axis=1) & np.isfinite(look.gain)
        sound &= np.isclose(look.values[:, columns], quota, 1e-10, 0).all(axis=1)
        # Opening the hunt on a stage that the optimum spares is a last resort.
        score = cost[parent] + ((quota - aim) ** 2 + 4 * (quota > 0) * (aim < 1e-6)).sum(axis=1)
        score += ((look.after - path[t + 1, : herd.n])[:, living] ** 2).sum(axis=1)
        kept = np.flatnonzero(sound & ~broken.any(axis=1))
        if not len(kept):
            nearest = np.lexsort((score, broken.sum(axis=1), ~sound))[0]
            rules = [rule.name for rule, flag in zip(herd.problem.rules, broken[nearest], strict=True) if flag]
            raise SolveError(f"the nearest breaks {', '.join(rules) or 'a bound'}.")
        kept = kept[np.argsort(score[kept], kind="stable")][: 50 * beam]
        kept = kept[np.sort(np.unique(look.after[kept], axis=0, return_index=True)[1])][:beam]
        stocks, cost = look.after[kept], score[kept]
        history = np.concatenate([history[parent[kept]], quota[kept, None]], axis=1)
    others = {name: guide[name][:years].tolist() for name in herd.controls if name not in {*counts, *fixed}}
    return others | dict(zip(names, history[0].T.tolist(), strict=True))
