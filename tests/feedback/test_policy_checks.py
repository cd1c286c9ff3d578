"""Each check of a rule under shocks passes on the right rule, and fails on a wrong one."""

from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
from small_models import reed

from harvestopt.bellman.expectation import Expectation
from harvestopt.feedback.policy.shocks.solve import greedy_rule
from harvestopt.feedback.policy.shocks.trial import SplineTrial
from harvestopt.model.problem import pose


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
    return model, greedy_rule(pose(model._spec), model._settings, 0)


def failures(trial):
    findings = trial.findings
    assert "skipped" not in [each.verdict for each in findings]
    return {each.check: each.text for each in findings if each.verdict == "fail"}


def failed(**changes):
    """The failures of the rule whose value function has some `changes`."""
    rule = copy(solved()[1])
    rule.function = replace(rule.function, **changes)
    return failures(SplineTrial(rule))


def table():
    return solved()[1].function.table(0)


def test_the_right_rule_passes():
    assert failed() == {}


def test_next_years_prices_without_their_discounting_fail():
    wrong = failed(choices=[replace(table(), prices=1.05 * table().prices)])
    assert set(wrong) == {"Derived conditions", "Stated conditions"}


def test_a_wrong_stated_condition_fails_and_is_named():
    wrong = failures(SplineTrial(greedy_rule(pose(solved()[0]._spec, "careless"), solved()[0]._settings, 0)))
    assert set(wrong) == {"Stated conditions"} and wrong["Stated conditions"].startswith("(3)")


def test_a_shifted_value_function_fails_the_bellman_residual():
    right = solved()[1].function.of(0)
    assert set(failed(by_year=[replace(right, coefficients=right.coefficients + 5)])) == {"Bellman residual"}


def test_a_quadrature_that_is_too_coarse_fails():
    maximiser = solved()[1].function.maximiser
    operator = replace(maximiser.operator, expectation=Expectation(maximiser.operator.expectation.shocks, 2))
    assert "Expectation" in failed(maximiser=replace(maximiser, operator=operator))


def test_a_value_that_the_rule_does_not_earn_fails():
    trial = SplineTrial(solved()[1])
    trial.promised *= 1.03
    assert set(failures(trial)) == {"Simulated value"}


def test_a_worse_rule_loses_to_the_wide_grids():
    assert "No better plan" in failed(choices=[replace(table(), shares=0.8 * table().shares)])


def test_a_future_that_breaks_a_constraint_fails():
    trial = SplineTrial(solved()[1])
    trial.runs = replace(trial.runs, violations=np.where(np.arange(1000) < 3, 0.1, trial.runs.violations))
    assert failures(trial)["Feasible"].startswith("In 3 of 1,000 futures")
