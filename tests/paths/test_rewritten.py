"""A problem has the same path and the same steady state, however it is written."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from paths.rewritten import WAYS, doubts, ruled, tiers, written
from pytest import approx

ACCURACY = 1e-6
"""The share by which the search counts one plan as better than another."""


@cache
def solved(family, seed, way=None):
    """The path and the steady state."""
    model = written(family, seed, way).model()
    return model.path(years=10), model.steady_state()


@pytest.mark.parametrize(
    ("family", "seed", "way"),
    tiers(
        everyday=[("one", 9, way) for way in WAYS],
        slow=[
            ("one", 6, "copies"),  # pulses that a grid of two stocks times wrongly
            ("two", 3, "idle"),  # pulses that a grid of three stocks misses
        ],
        exhaustive=[
            *(("one", seed, way) for seed in (3, 10) for way in WAYS),
            *(("one", seed, way) for seed in (1, 2, 4, 12, 16) for way in ("together", "idle", "copies")),
            *(("two", seed, way) for seed in (1, 2) for way in ("together", "idle", "copies")),
        ],
    ),
)
def test_another_way_to_write_it_gives_the_same_answer(family, seed, way):
    plain = written(family, seed)
    other = written(family, seed, way)
    plain_path, plain_steady = solved(family, seed)
    path, steady = solved(family, seed, way)
    worth = plain_path.present_value
    gain = plain_steady.objective
    assert path.status == "optimal", other.source
    assert other.worth(path) == approx(worth, abs=plain.margin(worth, ACCURACY)), other.source
    assert other.gain(steady.objective) == approx(gain, abs=plain.margin(gain, ACCURACY)), other.source
    for values, expected in ((path.values.loc[0], plain_path.values.loc[0]), (steady.values, plain_steady.values)):
        assert np.abs(other.harvests(values) - plain.harvests(expected)).max() <= ACCURACY, other.source
    assert doubts(path) <= doubts(plain_path) and doubts(steady) <= doubts(plain_steady), other.source


SEEDS = tiers(
    everyday=[("one", 9)],
    slow=[("one", 6)],
    exhaustive=[*(("one", seed) for seed in (1, 3, 10, 12, 16)), ("two", 1), ("two", 2)],
)


@cache
def under_rules(family, seed):
    """The paths under a strict rule and under a looser one."""
    return [writing.model().path(years=10) for writing in ruled(written(family, seed), seed)]


@pytest.mark.parametrize(("family", "seed"), SEEDS)
def test_a_looser_rule_never_gives_less(family, seed):
    plain = written(family, seed)
    paths = [*under_rules(family, seed), solved(family, seed)[0]]
    worths = [path.present_value for path in paths]
    assert min(np.diff(worths)) >= -plain.margin(worths[-1], ACCURACY), plain.source
    assert not any(map(doubts, paths)), plain.source


@pytest.mark.parametrize(("family", "seed"), SEEDS)
def test_a_better_start_never_gives_less(family, seed):
    """The starts are the best plan under a strict rule, and the best plan itself."""
    plain = written(family, seed)
    best = solved(family, seed)[0]
    for start in (under_rules(family, seed)[0], best):
        path = plain.model().path(years=10, start=start.values)
        assert path.present_value >= best.present_value - plain.margin(best.present_value, ACCURACY), plain.source
        assert path.status == "optimal" and not doubts(path), plain.source


@pytest.mark.exhaustive
def test_the_bound_of_a_tally_still_holds_the_others_back():
    """Nothing depends on W, but it must not fall below 0. So it is a ceiling on the sum of the yearly stocks."""
    plain = written("one", 2)
    tallied = replace(plain, idle="W - X/K")
    path = tallied.model().path(years=12, end="free")
    assert min(*path.values["W"], path.final_stocks["W"]) >= -1e-9
    assert path.present_value < 0.999 * plain.model().path(years=12, end="free").present_value
