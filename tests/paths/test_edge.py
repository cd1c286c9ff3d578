"""Optima on the edge of what is viable, where no stated rule binds."""

from math import sqrt

import pytest
from pytest import approx

import harvestopt
from harvestopt import InfeasibleError, Model, SolveError


def depensatory(floor, start=400):
    """The stock grows more slowly than money, and shrinks below 200. So it is cut to 200 at once, and left there."""
    model = harvestopt.load("depensation").with_parameters(r=0.05).with_initial(X=start)
    return model.with_rule("floor", f"X >= {floor}")


def never_falling(start, weights):
    """A logistic stock whose catch may never fall. The `weights` say how much each year's catch counts."""
    model = Model("sustained")
    model.discount(0.05)
    x = model.stock("X", initial=start)
    before = model.stock("U", initial=0)
    caught = model.control("H", bounds=(0, None))
    model.rule("available", caught <= x)
    model.rule("sustained", caught >= before)
    left = x - caught
    model.next(x, left + 0.5 * left * (1 - left))
    model.next(before, caught)
    model.regime("owner", maximize=model.parameter("weight", weights) * caught)
    return model


def codes(result):
    return [notice["code"] for notice in result.notices]


@pytest.fixture(scope="module")
def on_edge():
    return depensatory(100).steady_state()


def test_a_floor_below_the_threshold_is_a_floor_at_the_threshold(on_edge):
    assert on_edge.values["X"] == approx(200, rel=1e-5)
    assert "edge_of_viability" in codes(on_edge)
    # One more animal is sold at once, for 1.
    assert on_edge.shadow_prices["lambda"] == approx(1, rel=1e-4)


def test_what_needs_duals_refuses_the_edge(on_edge):
    with pytest.raises(SolveError, match="state that edge as a rule"):
        on_edge.explain()


@pytest.mark.slow
@pytest.mark.exhaustive(every=2)
@pytest.mark.parametrize("floor", [100, 1, 199, 200, 200.01])
def test_the_value_is_what_can_be_taken_at_once(floor):
    path = depensatory(floor).path(years=5)
    edge = max(floor, 200)
    assert path.present_value == approx(400 - edge, rel=1e-4)
    assert path.values["X"].iloc[3] == approx(edge, rel=1e-5)


@pytest.mark.slow
def test_the_edge_passes_its_checks():
    depensatory(100).check(years=5).assert_passed()


@pytest.mark.slow
def test_a_stock_that_is_doomed_is_infeasible_however_late_it_breaks_the_floor():
    with pytest.raises(InfeasibleError, match="floor"):
        depensatory(100, start=195).path(years=5)


@pytest.mark.slow
def test_the_maximin_catch_keeps_the_stock_as_it_is():
    left = 1.5 - sqrt(1.5**2 - 2 * 0.3)
    assert list(never_falling(0.3, [1, 0]).path(years=4).values["H"]) == approx([0.3 - left] * 4, rel=1e-5)


@pytest.mark.slow
def test_a_catch_that_may_never_fall_is_the_largest_that_can_be_sustained():
    assert never_falling(0.9, 1).path(years=4).values["H"].iloc[0] == approx(0.125, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [1e-6, 0.6])
def test_a_time_limit_loses_no_plan_on_an_edge(seconds):
    path = depensatory(100).path(years=3, time_limit=seconds)
    assert 0 <= path.present_value <= 200.02 and "fixed policy" not in str(path)


@pytest.mark.slow
def test_a_game_that_can_keep_its_rule_is_not_called_infeasible():
    model = Model("game")
    model.discount(0.1)
    x = model.stock("X", initial=400)
    rates = [model.control(name, bounds=(0, 0.5)) for name in "ab"]
    left = x * (1 - sum(rates))
    model.next(x, left + 0.05 * left * (left / 200 - 1) * (1 - left / 1000))
    model.rule("floor", x >= 100)
    players = [model.player(f"P{i}", controls=[h], maximize=h * x - 0.002 * (h * x) ** 2) for i, h in enumerate(rates)]
    model.regime("game", players=players)
    with pytest.raises(SolveError, match="although the rules can be kept") as caught:
        model.path(years=3)
    assert not isinstance(caught.value, InfeasibleError) and "infeasible" not in str(caught.value)
