"""The transition and the feasible controls, against closed forms."""

import numpy as np
import pytest
import small_models as small
from pytest import approx

import harvestopt
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.simulator import constant, simulate


def feasible(model):
    study = model._study(None)
    return FeasibleSet(study.transition, study.sizes)


def test_each_row_can_have_its_own_parameters():
    transition = harvestopt.load("fishery")._study(None).transition
    parameters = np.array([[0.5, 1, 0.1], [1.0, 2, 0.1]])
    assert transition.step(np.array([0.5]), np.array([0.1]), parameters).after[:, 0] == approx([0.525, 0.775])


def test_a_batch_is_simulated_as_each_of_its_runs():
    transition = small.escapement()._study(None).transition
    stocks, catches = np.array([[0.9], [0.3]]), np.array([[0.1], [0.0]])
    together = simulate(transition, constant(catches), stocks, 5)
    assert together.stocks[:, 1] == approx(simulate(transition, constant(catches[1]), stocks[1], 5).stocks)
    assert together.gains == approx(np.tile([0.3, 0], (5, 1)))


@pytest.mark.parametrize("size", [1e-7, 0.3, 1.1])
def test_the_whole_of_a_count_leaves_exactly_nothing(size):
    controls, stocks = feasible(small.escapement()), np.array([[size]])
    move = controls.move(stocks, controls.controls(stocks, np.ones((1, 1)), 0), 0)
    assert move.controls[0] == approx([size], rel=1e-12) and move.after[0, 0] == 0 and move.violation[0] == 0


def test_controls_are_projected_on_rules_of_every_kind():
    stocks, catch = np.array([[0.5]]), np.array([[0.4]])
    for rule, kept in (("Y == 0.1*X", 0.05), ("Y <= 0.2", 0.2), ("X >= 0.45 @ 1:", 0.175)):
        move = feasible(small.fishery().with_rule("r", rule)).move(stocks, catch, 0)
        assert move.controls[0, 0] == approx(kept) and move.violation[0] == 0
    assert feasible(small.fishery().with_rule("r", "X >= 2 @ 1:")).move(stocks, catch, 0).violation[0] > 0


def test_a_floor_under_a_predator_does_not_cut_the_range_of_its_prey():
    model = harvestopt.Model()
    prey, predator = model.stock("X", initial=0.5), model.stock("Y", initial=0.4)
    catch = model.control("H", bounds=(0, None))
    model.rule("cap", catch <= prey)
    model.rule("floor", predator >= 0.2)
    model.next(prey, 2 * (prey - catch) / (1 + prey - catch))
    model.next(predator, predator * (0.5 + prey - catch) / (1 + predator))
    model.regime("owner", maximize=catch)
    move = feasible(model).step(np.array([[0.5, 1.0]]), np.ones((1, 1)), 0)
    assert move.controls[0, 0] == approx(0.5) and move.violation[0] == 0


@pytest.mark.parametrize("stocks", [(1.0, 0.01), (0.01, 1.0)])
def test_a_count_from_two_stocks_can_take_them_all_in_any_proportions(stocks):
    model = harvestopt.Model()
    young, adults = model.stock("J", initial=0.1), model.stock("A", initial=1.0)
    catch = model.control("H", bounds=(0, None))
    model.rule("cap", catch <= young + adults)
    left = 1 - catch / (young + adults)
    model.next(young, 0.3 * left * adults / (1 + 2 * left * adults))
    model.next(adults, left * (young + 0.9 * adults))
    model.regime("owner", maximize=catch)
    most = feasible(model).spans(np.array([stocks]), 0)[0, 0]
    assert 1.01 <= most < 1.06
