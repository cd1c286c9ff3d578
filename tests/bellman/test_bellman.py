"""The one Bellman iteration and the one refinement, with each of their parts, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import small_models as small
from pytest import approx

from harvestopt.bellman.approximation import Box
from harvestopt.bellman.collocation import Collocation
from harvestopt.bellman.expectation import Expectation
from harvestopt.bellman.first_order import YearDerivatives
from harvestopt.bellman.iteration import PolicyIteration, ValueIteration, solve
from harvestopt.bellman.linear import LinearGrid, spaced
from harvestopt.bellman.nash import Nash
from harvestopt.bellman.newton import Newton
from harvestopt.bellman.operator import Bellman
from harvestopt.bellman.pattern_search import PatternSearch
from harvestopt.bellman.polynomial import Polynomial
from harvestopt.bellman.spline import Spline
from harvestopt.bellman.wide_grid import WideGrid, solved_on
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.futures import Futures
from harvestopt.dynamics.shocks import Shocks
from harvestopt.feedback.games.strategies import stage_game
from harvestopt.model.problem import pose

STOCKS, RHO = np.array([[0.05], [0.4], [1.0]]), 1 / 1.1
AXES = [np.geomspace(0.01, 1.2, 60)]
HOWARD, INDUCTION = PolicyIteration(1e-8, 30, 5), ValueIteration(1e-7, 300, 40)


def feasible(model, years=None):
    study = model._study(None)
    return FeasibleSet(
        study.transition, study.sizes, years, shocks=Shocks(study.problem) if model._spec.shocks else None
    )


def on_a_wide_grid(model, years=None):
    return solved_on(feasible(model, years), LinearGrid([spaced(0, 1.2, 800, 0)]), Expectation())


def test_policy_iteration_gives_the_rule_and_value_of_brock_and_mirman():
    function = on_a_wide_grid(small.brock_mirman())
    assert function.greedy(0, STOCKS)[:, 0] == approx([1 - 0.4 * RHO] * 3, abs=2e-3)
    assert function(STOCKS) - function(STOCKS[2:]) == approx(np.log(STOCKS[:, 0]) / (1 - 0.4 * RHO), abs=1e-3)


def test_backward_induction_takes_everything_in_the_last_year():
    function, stocks = on_a_wide_grid(small.escapement(), years=2), np.array([[0.9]])
    assert function(stocks, 1) == approx([2.7], rel=1e-9)
    assert function(stocks, 0) == approx([3 * 0.5 + 3 * 0.52 / 1.1], rel=1e-5)


@pytest.mark.parametrize("method", [HOWARD, INDUCTION], ids=["policy iteration", "value iteration"])
@pytest.mark.parametrize("approximation", [Spline(AXES), Polynomial(AXES, 4)], ids=["spline", "polynomial"])
@pytest.mark.parametrize(("maximiser", "tolerance"), [(Newton, 1e-4), (PatternSearch, 2e-3)])
def test_the_parts_can_be_swapped(method, approximation, maximiser, tolerance):
    year = feasible(small.brock_mirman())
    operator = Bellman(year, approximation, RHO)
    part = Newton(operator, YearDerivatives(year)) if maximiser is Newton else PatternSearch(operator)
    function = solve(part, method, np.log(AXES[0]))
    assert function.converged and function.greedy(0, STOCKS)[:, 0] == approx([1 - 0.4 * RHO] * 3, abs=tolerance)
    assert function(STOCKS) == approx(function.decide(STOCKS).value, abs=1e-4)


def test_an_iteration_that_is_cut_short_says_so():
    operator = Bellman(feasible(small.brock_mirman()), Spline(AXES), RHO)
    function = solve(PatternSearch(operator), replace(INDUCTION, most_rounds=2), 0 * AXES[0])
    assert not function.converged and function.rounds == 2 and function.last_change > INDUCTION.tolerance


def test_several_players_give_the_fish_war_of_levhari_and_mirman():
    stage = stage_game(pose(small.fish_war()._spec, "feedback"))
    operator = Bellman(stage.feasible, Polynomial(AXES, 4), 0.95)
    function = solve(Nash(operator, stage), INDUCTION, np.zeros((60, 2)))
    assert function.decide(STOCKS).controls == approx(np.tile(STOCKS * 0.525 / 1.525, 2), rel=1e-4)


def test_an_expectation_has_the_moments_of_its_shock_and_keeps_the_mean_when_merged():
    shocks = feasible(small.reed(sd=0.2, distribution="gamma")).shocks
    for expectation, count in ((Expectation(shocks, 7), 7), (Expectation(shocks, 7, most=2), 2)):
        rows, outcomes = expectation.spread(0, np.array([1.0, 3.0]))
        assert expectation.count(0) == count and expectation.mean(rows * outcomes[:, 0], 0) == approx([1, 3])
    values, probabilities = Expectation(shocks, 7).outcomes(0)
    assert probabilities @ values**2 == approx([1.04])


def test_a_box_that_is_too_small_grows_until_it_holds_the_rule():
    found = WideGrid(feasible(small.fishery())).solution(Box.of([0], [0.21]))
    assert found.next_box is None and found.runs.stocks[-1, 0] == approx([0.4], abs=5e-3)


def test_the_levels_rise_until_two_agree():
    year = feasible(small.reed(sd=0.1, distribution="lognormal"))
    collocation = Collocation(Futures(year, np.empty((0, 1)), 0), np.array([[100.0]]))
    assert (np.diff(list(collocation.levels())) > 0).all()
    found = collocation.solution()
    assert found.is_accurate and found.change < 1e-5 and found.function.operator.approximation.shape < (1025,)
