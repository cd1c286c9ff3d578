"""Quotas in whole animals near an optimal path, by a beam search.

Each year, every herd in the beam is tried with whole numbers around the path's quota. Those that break a rule or a
bound are dropped. The rest are ranked by their squared distance from the path, in quotas and in stocks, summed over the
years so far, and the best go on. The search ends with the last year, and does not prove its answer the best.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import SolveError
from harvestopt.management.quotas.changes import ChangeLimit
from harvestopt.management.quotas.controls import controls_for, nonnegative, positions
from harvestopt.management.quotas.rollout import in_force, state_constraints
from harvestopt.numerics.compiled import Array, Indices, Mask

_STEPS = np.array([0, 1, -1, 2])
"""The distances from the nearest whole number that are tried. A positive one goes towards the path's quota."""
_MOST_TRIED = 1024
"""The most combinations of steps that are tried for one herd."""
_WORK = 4e6
"""The width of the beam is set so that about this many single quotas are tried in all."""
_OPENING = 4
"""The penalty, in squared animals, for opening the hunt on a stage that the path spares."""


def _combinations(stages: int) -> Indices:
    """Rows with a position in `_STEPS` for each stage: all of them, or else each single step and a fixed sample."""
    if len(_STEPS) ** stages <= _MOST_TRIED:
        return np.array(list(product(range(len(_STEPS)), repeat=stages)))
    rng = np.random.default_rng(0)
    moved = rng.random((_MOST_TRIED, stages)) < np.linspace(0, 1, _MOST_TRIED)[:, None] ** 2
    sample = moved * rng.choice([1, 1, 1, 2, 3], moved.shape)
    return np.concatenate([sample, *(step * np.eye(stages, dtype=int) for step in (1, 2, 3))])


def _whole_numbers(aim: Array, is_fixed: Mask) -> Array:
    """By step and stage, the whole numbers around an `aim`. A fixed policy is rounded up or down, and no further."""
    nearest = np.round(aim)
    numbers = nearest + _STEPS[:, None] * np.where(aim >= nearest, 1, -1)
    too_far = is_fixed & (np.abs(numbers - aim) >= 1 - 1e-6)
    return np.maximum(np.where(too_far, nearest, numbers), 0)


def _within_reach(
    transition: Transition, stocks: Array, planned: Array, year: int, counts: Mapping[str, str], options: Array
) -> tuple[Array, Array]:
    """The whole numbers nearest to the `options` that can be taken, and the controls that take them.

    The `options` and both answers are by herd, step and stage. The controls with no count stay as `planned`.
    """
    herds = np.repeat(stocks, len(_STEPS), axis=0)
    wanted = options.reshape(len(herds), -1)
    controls = controls_for(transition, herds, planned, year, counts, wanted)
    taken = transition.values(herds, controls, year)[:, positions(counts.values(), transition.names)]
    wanted = np.where(taken < wanted, np.floor(taken + 1e-9), np.ceil(taken - 1e-9 * (1 + taken))) + 0.0
    levels = controls_for(transition, herds, planned, year, counts, wanted)[:, positions(counts, transition.controls)]
    return wanted.reshape(options.shape), levels.reshape(options.shape)


@np.errstate(all="ignore")
def rounded(
    transition: Transition,
    guide: Mapping[str, Array],
    counts: Mapping[str, str],
    changes: Mapping[str, ChangeLimit],
    years: int,
) -> dict[str, list[float]]:
    """The schedule in whole animals that is nearest to a path. If none is found, a SolveError names the obstacle.

    Parameters
    ----------
    transition : Transition
        The model's year, with the targets and the limits on change among its rules.
    guide : dict
        The path: every name by year, for one year more than the `years` of the schedule.
    counts, changes : dict
        The count of each control that takes animals, and by count the limit on its change.
    """
    problem = transition.problem
    names = list(counts.values())
    columns = positions(names, transition.names)
    is_fixed = np.array([control in problem.regime.fix for control in counts])
    on_stocks = state_constraints(problem)
    # A stock with no floor, such as last year's quota, is no part of the herd.
    living = nonnegative(transition, 0)
    path = np.array([guide[name] for name in transition.names]).T
    combinations = _combinations(len(names))
    width = int(np.clip(_WORK // (years * combinations.size), 4, 100))

    # The beam has a row for each herd: its stocks, its distance from the path, and its quotas by year.
    stocks = transition.initial[None]
    distance = np.zeros(1)
    history = np.empty((1, 0, len(names)))
    for t in range(years):
        planned = path[t, transition.n : transition.n + transition.k]
        aim = path[t, columns]
        options = np.tile(_whole_numbers(aim, is_fixed), (len(stocks), 1, 1))
        for name, change in changes.items():
            j = names.index(name)
            last = history[:, -1, j, None] if t else change.last
            if last is not None:
                options[:, :, j] = options[:, :, j].clip(*change.window(last))

        # Each herd is tried with each combination of steps.
        parent = np.repeat(np.arange(len(stocks)), len(combinations))
        quota, levels = (
            each[:, combinations, range(len(names))].reshape(len(parent), -1)
            for each in _within_reach(transition, stocks, planned, t, counts, options)
        )
        controls = np.tile(planned, (len(parent), 1))
        controls[:, positions(counts, transition.controls)] = levels
        before = stocks[parent]
        after, gain, _ = transition.step(before, controls, t)

        broken = transition.broken(before, controls, t) & in_force(problem, t, years)
        broken |= transition.broken(after, transition.idle(t + 1), t + 1) & on_stocks & in_force(problem, t + 1, years)
        low, high = transition.stock_bounds(t + 1)
        possible = ((after >= low) & (after <= high)).all(axis=1) & np.isfinite(gain)
        possible &= np.isclose(transition.values(before, controls, t)[:, columns], quota, 1e-10, 0).all(axis=1)
        score = distance[parent] + ((quota - aim) ** 2 + _OPENING * (quota > 0) * (aim < 1e-6)).sum(axis=1)
        score += ((after - path[t + 1, : transition.n])[:, living] ** 2).sum(axis=1)

        kept = np.flatnonzero(possible & ~broken.any(axis=1))
        if not len(kept):
            nearest = np.lexsort((score, broken.sum(axis=1), ~possible))[0]
            rules = [problem.rules[j].name for j in np.flatnonzero(broken[nearest])]
            if not rules and (breach := transition.breach(after[nearest], t + 1)):
                raise SolveError(f"the nearest takes {breach}.")
            raise SolveError(f"the nearest breaks {', '.join(rules) or 'a bound of a control'}.")
        kept = kept[np.argsort(score[kept], kind="stable")][: 50 * width]
        # Of several quotas that leave the same herd, only the best goes on.
        kept = kept[np.sort(np.unique(after[kept], axis=0, return_index=True)[1])][:width]
        stocks = after[kept]
        distance = score[kept]
        history = np.concatenate([history[parent[kept]], quota[kept, None]], axis=1)
    uncounted = {name: guide[name][:years].tolist() for name in problem.choices if name not in counts}
    return uncounted | dict(zip(names, history[0].T.tolist(), strict=True))
