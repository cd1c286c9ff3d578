"""Each check of a rule under shocks passes on the right rule, and fails on a wrong one."""

from dataclasses import replace
from functools import cache

import numpy as np
from small_models import reed

from harvestopt.feedback.stochastic import checks
from harvestopt.feedback.stochastic.rule import SplineRule
from harvestopt.feedback.stochastic.solve import StochasticSolver
from harvestopt.model.problem import pose
from harvestopt.numerics.solvers.ipopt import Settings


@cache
def solved():
    model = reed(sd=0.25, distribution="lognormal", start=40)
    lam, h, left, z = model.price("lambda"), model["h"], model["left"], model["z"]
    grown = model.rho * lam.next * z * (2 - left / 50)
    model.condition("(1)", h, 1 - grown)
    model.condition("(2)", lam, h + (1 - h) * grown)
    # The same without the shock is true at the mean, and false in expectation.
    model.regime("careless", maximize=model["H"])
    model.condition("(3)", lam, h + (1 - h) * model.rho * lam.next * (2 - left / 50), regimes="careless")
    return model, StochasticSolver(pose(model._spec), Settings(), 0).refined()


def failed(change=lambda approximation: {}, promised=1.0):
    refined = solved()[1]
    rule = SplineRule(replace(refined.rule.approximation, **change(refined.rule.approximation)))
    futures = refined.simulator.judge(rule.table)
    run, values = checks.simulated(rule, futures, promised * rule.decide(rule.transition.initial[None]).value[0])
    findings = checks.findings(replace(refined, rule=rule), futures, run, values)
    assert "skipped" not in [each.verdict for each in findings]
    return {each.check: each.text for each in findings if each.verdict == "fail"}


def test_the_right_rule_passes():
    assert failed() == {}


def test_next_years_prices_without_their_discounting_fail():
    wrong = failed(lambda found: {"prices": [1.05 * found.prices[0]]})
    assert set(wrong) == {"Derived conditions", "Stated conditions"}


def test_a_wrong_stated_condition_fails_and_is_named():
    wrong = failed(lambda found: {"problem": pose(solved()[0]._spec, "careless")})
    assert set(wrong) == {"Stated conditions"} and wrong["Stated conditions"].startswith("(3)")


def test_a_shifted_value_function_fails_the_bellman_residual():
    assert set(failed(lambda found: {"coefficients": [found.coefficients[0] + 5]})) == {"Bellman residual"}


def test_a_value_that_the_rule_does_not_earn_fails():
    assert set(failed(promised=1.03)) == {"Simulated value"}


def test_a_worse_rule_loses_to_the_wide_grids():
    assert "No better plan" in failed(lambda found: {"shares": [0.8 * found.shares[0]]})


def test_a_future_that_breaks_a_constraint_fails():
    refined = solved()[1]
    futures = refined.simulator.judge(refined.rule.table)
    broken = replace(futures, violations=np.where(np.arange(1000) < 3, 0.1, futures.violations))
    (finding, *_) = checks.findings(refined, broken, *checks.simulated(refined.rule, broken, 1.0))
    assert finding.verdict == "fail" and finding.text.startswith("In 3 of 1,000 futures")
