"""The fitted rule for many stocks, and the bound on its loss."""

import numpy as np
import pytest
from feedback.known_values import known, linked_species, noisy_regulator
from pytest import approx

import harvestopt
from harvestopt import Model
from harvestopt.dynamics.feasible import feasible_set
from harvestopt.dynamics.futures import Futures
from harvestopt.feedback.policy.shocks.appraisal import Appraisal
from harvestopt.feedback.policy.shocks.bound import Relaxation
from harvestopt.feedback.policy.shocks.fitted import FittedRule
from harvestopt.feedback.policy.shocks.solve import greedy_rule
from harvestopt.management.risk.operating_model import OperatingModel
from harvestopt.management.risk.request import request_of
from harvestopt.management.risk.strategies import read_policies
from harvestopt.model.problem import pose


def rule_of(model):
    return greedy_rule(pose(model._spec), model._settings, 0)


def test_five_stocks_get_their_closed_form_and_a_tight_bound():
    model, truth = linked_species(0)
    rule = model.policy()
    accuracy = rule.accuracy
    assert rule.present_value == approx(truth, rel=1e-3)
    assert truth <= accuracy["upper_bound"] <= truth + 2e-3 * abs(truth)
    assert 0 <= accuracy["loss_bound"] <= 1e-3
    assert rule.check()
    assert "the aim of 0.1 % is met" in str(rule)
    assert "By class" in str(rule)


@pytest.mark.slow
def test_a_bad_rule_gets_a_large_bound_that_still_holds():
    model, truth = linked_species(0)
    rule = rule_of(model)
    timid = Appraisal(rule.function, 0, lambda year, stocks: 0.7 * rule.function.greedy(year, stocks))
    bound = Relaxation(timid).bound(model._settings)
    assert timid.value < truth - 0.02 * abs(truth)
    assert truth <= bound.upper
    assert bound.gap >= 0.98 * (truth - timid.value)
    assert not bound.is_tight
    assert [each.code for each in bound.notices()] == ["loose_bound"]


@pytest.mark.exhaustive
def test_the_truth_lies_between_the_value_and_the_bound_as_often_as_stated():
    """Of 50 intervals at 95 %, more than 6 miss in one run in 85."""
    misses = 0
    for model, truth in map(known, range(50)):
        rule = rule_of(model)
        misses += not rule.appraisal.value - 2 * rule.appraisal.standard_error <= truth <= rule.bound.upper
    assert misses <= 6


@pytest.mark.slow
def test_stocks_far_from_the_sample_get_a_rule_of_their_own():
    model, _ = noisy_regulator(1)
    rule = model.policy()
    near = rule().to_numpy()
    far = rule({name: 30 * value for name, value in pose(model._spec).initial.items()}).to_numpy()
    assert far == approx(30 * near, rel=0.03, abs=0.3)


@pytest.mark.slow
def test_risk_follows_the_fitted_rule():
    model, truth = linked_species(2)
    (policy,) = model.risk(years=80, draws=100).to_dict()["policies"]
    assert policy["present_value"]["mean"] == approx(truth, abs=4 * policy["present_value"]["standard_error"])


@pytest.mark.slow
def test_risk_and_policy_agree_off_a_years_own_sample():
    model, _ = linked_species(2)
    problem = pose(model._spec)
    operating = OperatingModel(request_of(problem, 5, 10, 0, (), 0.05, None, None))
    (procedure,), _ = read_policies(operating, model._settings, "optimal", None)
    stocks = operating.transition.initial * np.array([[0.3], [1], [3]])
    for year in (0, 50):
        assert procedure(year, stocks) == approx(procedure.rule.policy(year, stocks))


@pytest.mark.slow
def test_a_hazard_that_depends_on_many_stocks():
    """Five equal stocks and a collapse for good: the symmetric optimum is that of one stock, on a fine spline."""

    def patches(n):
        model = Model("patches")
        model.discount(0.1)
        x = [model.stock(f"X{i}", initial=0.7) for i in range(n)]
        h = [model.control(f"h{i}") for i in range(n)]
        left = [each * (1 - rate) for each, rate in zip(x, h, strict=True)]
        hazard = 0.3 * (1 + sum(left) / n) ** -4
        sea = model.state("sea", ["rich", "poor"], transition=[[1 - hazard, hazard], [0, 1]])
        for each, own in zip(x, left, strict=True):
            model.next(each, own**0.5)
        model.regime(
            "owner", maximize=sea.pick(rich=1, poor=0.3) * sum((a * b) ** 0.5 for a, b in zip(x, h, strict=True)) / n
        )
        return model

    one, five = patches(1).policy(), patches(5).policy()
    assert five.present_value == approx(one.present_value, rel=2e-3)
    assert five.values["h0"] == approx(one.values["h0"], rel=0.01)
    assert five.accuracy["upper_bound"] >= one.present_value


@pytest.mark.slow
def test_the_moose_in_hard_winters_gets_the_same_rule_by_both_approximations():
    winters = {"s_c": [0.5, 1], "s": [0.75, 1], "probability": [0.2, 0.8]}
    model = harvestopt.load("moose").with_parameters(delta=0.05).with_shocks(winters)
    spline = rule_of(model)
    initial = spline.feasible.transition.initial[None]
    fitted = FittedRule(Futures(feasible_set(spline.feasible.problem), initial[:0], 0), model._settings)
    assert not isinstance(spline, FittedRule)
    assert fitted.appraisal.value == approx(spline.first_year(initial)["present_value"][0], rel=1e-3)
    for year in (0, 5, 40):
        stocks = fitted.appraisal.runs.stocks[year, :20]
        assert np.abs(fitted.function.greedy(year, stocks) - spline.function.greedy(year, stocks)).mean() < 0.01
    assert max(fitted.bound.share, spline.bound.share) < 0.015


def test_too_many_stocks_are_refused_at_once():
    model = Model("wide")
    z = model.parameter("z", 1)
    model.shock(z, "lognormal", sd=0.1)
    h = model.control("h")
    stocks = [model.stock(f"X{i}", initial=1) for i in range(61)]
    for each in stocks:
        model.next(each, z * (each * (1 - h)) ** 0.5)
    model.regime("owner", maximize=h * sum(stocks))
    with pytest.raises(harvestopt.InputError, match="at most 60 stocks"):
        model.policy()


@pytest.mark.slow
def test_the_bound_counts_an_outcome_that_the_rule_rules_out():
    model = Model("windfall")
    model.discount(0.15)
    x, h, effort = model.stock("X", initial=10), model.control("h"), model.control("effort")
    model.next(x, 4 * (x * (1 - h)) ** 0.5 + 20 * model.event("found", 0.5 * effort))
    model.regime("owner", maximize=h * x - effort)
    rule = rule_of(model)
    idle = Appraisal(rule.function, 0, lambda year, stocks: rule.function.greedy(year, stocks) * [1, 0])
    best = rule.first_year(np.array([[10.0]]))["present_value"][0]
    assert idle.value < 0.6 * best
    assert Relaxation(idle).bound(model._settings).upper >= 0.99 * best


@pytest.mark.slow
def test_a_long_rotation_among_many_stocks():
    model = Model("rotation")
    model.discount(0.1)
    x, go = model.stock("X", initial=1), model.control("go", options=[0, 1])
    model.next(x, (1 - go) * (x + 0.3 * x * (1 - x / 100)) + go)
    for name in "abcd":
        model.next(idle := model.stock(name, initial=1), (idle + 1) / 2)
    model.regime("owner", maximize=go * (x - 5))
    sizes = [1.0]
    for _ in range(40):
        sizes.append(sizes[-1] * (1.3 - 0.003 * sizes[-1]))
    values = [(size - 5) / 1.1**t / (1 - 1.1 ** -(t + 1)) for t, size in enumerate(sizes)]
    assert model.path(years=5).present_value == approx(max(values), rel=1e-6)
    assert len(model.steady_state().values) == 1 + np.argmax(values)
