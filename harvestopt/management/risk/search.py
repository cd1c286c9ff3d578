"""The search for the coefficients with the best score, where the score may have flat regions, ridges and cliffs.

Each round scans twelve powers of ten, and closes in from the best of those trials by differential evolution (Storn and
Price, 1997). The search ends with a round that gains next to nothing. A score is a row of measures, of which the first
that differs decides, so that constraints can come before the objective (Deb, 2000).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.progress import step

Scorer: TypeAlias = Callable[[Array, Array], Array]
"""Gives a score for each row of coefficients. Less is better, and the last measure is the objective.

The second argument holds the scores of their rivals. A trial that loses to its rival may get any score that does.
"""
NO_RIVAL = np.array(np.inf)

_FACTORS = 10 ** np.outer([0.15, 0.3, 0.5, 1, 1.5, 2, 3, 4, 5, 6], [1, -1]).ravel()
"""What a scan multiplies each coefficient by. The nearest come first, and so win a tie."""
_ROUND_NUMBERS = np.append(0, np.outer([1, 2, 5, -1, -2, -5], 10.0 ** np.arange(-9, 13)))
_TOLERANCE = 1e-3
"""A gain is negligible below this share of what the trials of a first generation differ by."""
_ROUNDS = 8
_GENERATIONS = 100


def are_better(scores: Array, others: Array) -> Mask:
    """Whether each row of `scores` is better than its row of the `others`."""
    gaps = np.nan_to_num(scores - others)
    return gaps[np.arange(len(gaps)), (gaps != 0).argmax(axis=1)] < 0


def _ranking(scores: Array) -> Indices:
    """The rows of some `scores`, from the best on."""
    return np.lexsort(scores.T[::-1])


def _sizes(coefficients: Array) -> Array:
    return np.where(coefficients != 0, coefficients, 1)


def _scan(centre: Array, usual: Array, rng: np.random.Generator) -> Array:
    """Trials round a `centre`: each coefficient alone times the `_FACTORS`, and then all of them together.

    Together, each is drawn round its own size, round 1 as a rate would be, or round one of the `usual` sizes.
    """
    sizes = _sizes(centre)
    alone = [np.where(row, sizes * factor, centre) for factor in (*_FACTORS, -1) for row in np.eye(len(centre))]
    shape = (20 * len(centre), len(centre))
    scales = np.choose(rng.integers(3, size=shape), [3 * sizes, 1, rng.choice(usual, shape)])
    return np.vstack([centre, *alone, scales * 10 ** rng.uniform(-1.2, 0.2, shape)])


def _evolved(scorer: Scorer, starts: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The best descendant of some `starts`, which are in order; and the gain in its score that is negligible."""
    count = 8 + 4 * starts.shape[1]
    # The search is in the logarithms of the coefficients, but linear near 0, so that they can change their signs.
    unit = 0.5 * _sizes(starts[0])
    kept = np.arcsinh(starts[: count // 2] / unit)
    population = np.vstack([kept, kept[0] + 0.3 * rng.standard_normal((count - len(kept), len(unit)))])
    scores = scorer(unit * np.sinh(population), NO_RIVAL)
    tolerance = np.zeros(scores.shape[1])
    tolerance[-1] = _TOLERANCE * np.nan_to_num(np.median(np.abs(scores[:, -1] - scores[0, -1])), posinf=0)
    records = []
    for generation in range(_GENERATIONS):
        order = _ranking(scores)
        records.append(scores[order[:1]])
        has_converged = not (np.ptp(scores[order[: count // 2]], axis=0) > tolerance).any()
        has_stalled = generation >= count and not are_better(records[-1] + tolerance, records[-count])
        if has_converged or has_stalled:
            break
        # Each member moves towards one of the best, and along the line between two others.
        guides = population[rng.choice(order[: count // 4], count)]
        moves = guides - population + rng.permutation(population) - rng.permutation(population)
        children = population + rng.uniform(0.5, 1, (count, 1)) * moves
        with step(f"generation {generation + 1}"):
            new = scorer(unit * np.sinh(children), scores)
        better = are_better(new, scores)
        population[better] = children[better]
        scores[better] = new[better]
    return unit * np.sinh(population[order[0]]), 10 * tolerance


def _tidied(scorer: Scorer, best: Array, start: Array) -> tuple[Array, Array]:
    """The `best` coefficients and their score, with each at a round number nearer its `start` if that costs nothing.

    A rate that has wandered far above 1, where it makes no difference, so comes back to 1.
    """
    for j, first in enumerate(start):
        # The evolution's change of scale can have moved the last digit of a round number.
        is_same = np.isclose(_ROUND_NUMBERS, best[j], rtol=1e-12, atol=0)
        between = _ROUND_NUMBERS[is_same | ((_ROUND_NUMBERS - first) * (_ROUND_NUMBERS - best[j]) < 0)]
        trials = np.tile(best, (len(between) + 2, 1))
        trials[:-1, j] = first, *sorted(between, key=lambda number: abs(number - first))
        scores = scorer(trials, NO_RIVAL)
        top = _ranking(scores)[0]
        best = trials[top]
    return best, scores[top]


def searched(scorer: Scorer, start: Array, usual: Array) -> tuple[Array, bool]:
    """The best coefficients that are found from a `start`, and whether the search has ended.

    `usual` has some sizes that a coefficient may well have.
    """
    rng = np.random.default_rng(0)
    best = start
    score = NO_RIVAL
    for _ in range(_ROUNDS):
        before = score
        scanned = _scan(best, usual, rng)
        # Of trials that tie, as on a flat region, only the first goes on.
        _, distinct = np.unique(scorer(scanned, NO_RIVAL), axis=0, return_index=True)
        best, negligible = _evolved(scorer, scanned[distinct], rng)
        best, score = _tidied(scorer, best, start)
        # With one coefficient there is no ridge on which the evolution could have stalled.
        if len(start) == 1 or not are_better(score[None] + negligible, before):
            return best, True
    return best, False
