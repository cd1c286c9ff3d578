"""The one simulator, with each of its parts swapped."""

import pickle

import numpy as np
import small_models as small
from pytest import approx

from harvestopt.dynamics.feasible import FeasibleSet, RandomYears
from harvestopt.dynamics.shocks import RandomStreams, Shocks
from harvestopt.dynamics.simulator import constant, each_year, simulate
from harvestopt.model.discounting import Discounting


def feasible(model):
    study = model._study(None)
    return FeasibleSet(
        study.transition, study.sizes, shocks=Shocks(study.problem) if study.problem.spec.shocks else None
    )


def test_a_feasible_set_cuts_back_what_the_plain_equations_take():
    system, stocks, policy = feasible(small.fishery()), np.array([[0.5]]), constant(np.array([[0.7]]))
    assert simulate(system.transition, policy, stocks, 1).stocks[1, 0] == approx([-0.075])
    run = simulate(system, policy, stocks, 1)
    assert run.controls[0, 0] == approx([0.625]) and run.stocks[1, 0] == 0 and run.violations[0, 0] == 0


def test_the_policy_sees_what_is_observed_and_the_system_moves_the_true_stocks():
    transition = small.fishery()._study(None).transition
    (move,) = each_year(
        transition, lambda year, seen: 0.1 * seen, np.array([0.5]), range(1), observe=lambda _, x: 2 * x
    )
    assert move.controls == approx([0.1]) and move.after == approx([0.525])


def test_shocks_are_drawn_after_the_controls():
    system = feasible(small.reed(sd=None).with_shocks({"z": [0.8, 1.2]}))
    random = RandomYears(system, RandomStreams(0, "test", 0, 50))
    run = simulate(random, constant(np.full((50, 1), 0.5)), np.full((50, 1), 100.0), 1)
    assert np.unique(run.stocks[1].round(9)).tolist() == [60, 90] and (run.gains == 50).all()


def test_a_run_discounts_its_gains_and_its_final_stocks():
    run = simulate(feasible(small.escapement()), constant(np.array([[0.1], [0.0]])), np.array([[0.9], [0.3]]), 2)
    assert Discounting(0.5).present_value(run.gains, 8) == approx([0.3 + 0.15 + 2, 2])
    assert run.select(1).gains.tolist() == [0, 0]


def test_an_unpickled_feasible_set_moves_alike():
    system, stocks = feasible(small.reed()), np.array([[80.0]])
    assert pickle.loads(pickle.dumps(system)).step(stocks, 0.5 * np.ones((1, 1)), 0).after == approx(64)
