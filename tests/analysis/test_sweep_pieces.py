"""The bisections of a sweep, and the problems of its points."""

import numpy as np
import pytest
from pytest import approx

import harvestopt
from harvestopt.analysis.sweeps.bisection import Bracket, account_for, filled, narrowed
from harvestopt.analysis.sweeps.designs import design_of
from harvestopt.analysis.sweeps.records import Design, SweepRequest
from harvestopt.analysis.sweeps.studies import Studies
from harvestopt.model.problem import pose


def test_only_the_points_round_a_break_are_solved_alone():
    alone = []

    def at_once(left, points, right):
        return list(points) if (left < 70) == (right < 70) else None

    def one(left, point, right):
        alone.append(point)
        return point

    assert filled(0, range(1, 128), 128, at_once, one) == list(range(1, 128))
    assert len(alone) == 7 and {69, 70} <= set(alone)


def test_every_switch_of_a_bracket_is_narrowed():
    design = Design(("p",), (np.array([0.0, 1.0]),))

    def bracket(low, high):
        below, above = ("abc"[(place > 0.3) + (place > 0.7)] for place in (low, high))
        return [Bracket(low, high, below, above, False, 1e-8, (low, high))] if below != above else []

    def halves(low, high):
        return bracket(low, (low + high) / 2) + bracket((low + high) / 2, high)

    found = list(narrowed(design, bracket(0.0, 1.0), halves))
    assert [each.switch(design).value for each in found] == approx([0.3, 0.7], rel=1e-8)
    assert account_for(found, "a", "c") and not account_for(found[1:], "a", "c")


@pytest.mark.parametrize("values", [{"p": 90}, {"K": 5e4}, {"delta": 0.1}, {"a": 1e-3}, {"K": 6e4, "v": 3}])
def test_a_point_has_the_numbers_of_a_model_with_its_values(values):
    moose = harvestopt.load("moose")
    request = SweepRequest(moose._spec, moose._settings, "OM", design_of(moose._spec, list(values.items())))
    found = Studies(request).problem(request.design.point(0))
    expected = pose(moose.with_parameters(values)._spec, "OM")
    assert (found.values, found.initial, found.delta) == (expected.values, expected.initial, expected.delta)
    assert pose(found.spec, "OM").values == expected.values
