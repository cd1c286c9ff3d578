"""A problem with shocks has the same rule, however it is written."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from paths.rewritten import WAYS, doubts, ruled, tiers, written
from pytest import approx


@cache
def solved(family, seed, way=None):
    return written(family, seed, way, shocks=True).model().policy()


def accuracy(*rules):
    """The largest share by which V may err without a warning, in any of some rules."""
    return max(1e-4, *(rule.accuracy["tolerance"] for rule in rules))


@pytest.mark.parametrize(
    ("family", "seed", "way"),
    tiers(
        everyday=[("one", 11, "together")],
        slow=[
            ("one", 2, "idle"),  # an idle stock's price of 0, in a year with no gain to measure it by
        ],
        exhaustive=[
            *(("one", seed, way) for seed in (5, 9) for way in WAYS),
            *(("one", seed, way) for seed in (0, 3, 10) for way in ("together", "idle", "copies")),
            ("two", 2, "together"),
        ],
    ),
)
def test_another_way_to_write_it_gives_the_same_rule(family, seed, way):
    plain = written(family, seed, shocks=True)
    other = written(family, seed, way, shocks=True)
    expected = solved(family, seed)
    rule = solved(family, seed, way)
    share = accuracy(expected, rule)
    worth = expected.present_value
    assert other.worth(rule) == approx(worth, abs=plain.margin(worth, share)), other.source
    # The controls are as accurate as the slopes of V, whose checks allow ten times as much.
    assert np.abs(other.harvests(rule.values) - plain.harvests(expected.values)).max() <= 10 * share, other.source
    assert not doubts(expected) | doubts(rule), other.source


@pytest.mark.exhaustive(every=5)
@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), [("one", 0), ("one", 1), ("one", 2), ("one", 4), ("two", 2)])
def test_a_looser_rule_never_gives_less(family, seed):
    plain = written(family, seed, shocks=True)
    rules = [*(writing.model().policy() for writing in ruled(plain, seed)), solved(family, seed)]
    for strict, loose in pairwise(rules):
        margin = plain.margin(loose.present_value, accuracy(strict, loose))
        assert loose.present_value >= strict.present_value - margin, plain.source
    assert not any(map(doubts, rules)), plain.source


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        1,  # a quota on two harvests, of which one is 0
        2,  # the same, on young and adults
        4,  # a large residual at stocks that are seldom visited
        18,  # a large residual just at a floor
    ],
)
def test_a_strict_rule_on_two_stocks_raises_no_doubt(seed):
    strict, _ = ruled(written("two", seed, shocks=True), seed)
    assert not doubts(strict.model().policy()), strict.source
