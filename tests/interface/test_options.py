"""The shared readers of options, and the phrases of messages."""

import click
import pytest
from click.testing import CliRunner

import harvestopt
from harvestopt import InputError
from harvestopt.interface.cli.options import accepted, pairs, repeated
from harvestopt.wording import listed, percent, spans


def read(callback, *items):
    command = click.command()(repeated("--set", "values", "NAME=VALUE", "", callback)(lambda values: values))
    arguments = [word for item in items for word in ("--set", item)]
    return CliRunner().invoke(command, arguments, standalone_mode=False, catch_exceptions=False).return_value


def test_pairs_keep_the_last_value_of_a_name_or_else_all():
    assert read(pairs(), "p=1", " p = a=b ") == {"p": "a=b"}
    assert read(pairs(gather=list), "p=1", "p=2") == [("p", "1"), ("p", "2")]


@pytest.mark.parametrize("item", ["p", "p=", "=1"])
def test_half_a_pair_is_refused_with_an_example(item):
    with pytest.raises(InputError, match="Write --set p=80"):
        read(pairs("p=80"), item)


def test_only_the_options_that_were_given_are_passed_on():
    options = {"period": 0, "certify": False, "box": None, "stands": ()}
    assert accepted(harvestopt.Model.steady_state, options) == {"period": 0}
    with pytest.raises(InputError, match="--period has no meaning for a forest"):
        accepted(harvestopt.Forest.steady_state, options)


def test_lists_runs_of_years_and_chances_are_worded():
    assert [listed(items) for items in ("a", "ab", "abc")] == ["a", "a and b", "a, b and c"]
    assert listed("abcdefghij") == "a, b, c, d, e, f, g and 3 more"
    assert spans([1, 3, 4, 5, 8, 9]) == ["1", "3 to 5", "8 to 9"]
    chances = [percent(share) for share in (0, 0.004, 0.05, 0.504, 0.996, 1)]
    assert chances == ["0 %", "0.4 %", "5 %", "50 %", "99.6 %", "100 %"]
