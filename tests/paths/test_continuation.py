"""Plans that are followed to other stocks and parameters, against the closed form of Brock and Mirman's model."""

from dataclasses import replace

import numpy as np
import pytest
from pyomo.environ import log
from pytest import approx
from small_models import allee

from harvestopt import Model
from harvestopt.analysis.sweeps.paths.following import between, followed
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.paths.optimization import continuation
from harvestopt.paths.optimization.horizon import endless_path, horizons
from harvestopt.paths.optimization.long_run import best_first_stage
from harvestopt.paths.optimization.nearby import Branch, polished
from harvestopt.paths.optimization.terminal import parameters
from harvestopt.paths.optimization.tolerances import NEGLIGIBLE

RHO = 1 / 1.1


def growth(alpha=0.4):
    """The share 1 − αρ is taken every year, and the stock's price is 1/((1 − αρ)·X)."""
    model = Model("growth")
    model.discount(0.1)
    x, h = model.stock("X", initial=0.05), model.control("h")
    model.next(x, ((1 - h) * x) ** model.parameter("alpha", 0.4))
    model.regime("owner", maximize=log(h * x))
    return model.with_parameters(alpha=alpha)._study(None)


def first_rate(plan):
    return plan.optimum.trajectory.controls[0, 0]


@pytest.fixture(scope="module")
def study():
    return growth()


@pytest.fixture(scope="module")
def plan(study):
    return best_first_stage(study)


def test_plans_from_other_stocks(study, plan):
    stocks = np.array([[0.02], [0.3], [2.0]])
    plans = polished(study, stocks, [(plan.optimum.trajectory, plan.terminal)] * 3)
    assert [first_rate(each) for each in plans] == approx([1 - 0.4 * RHO] * 3, rel=1e-9)
    assert [each.optimum.trajectory.prices[0, 0] for each in plans] == approx(1 / (1 - 0.4 * RHO) / stocks[:, 0])


def test_a_start_that_is_too_short_is_lengthened():
    slow = growth(0.9)
    terminal = best_first_stage(slow).terminal
    stocks = np.array([[0.01]])
    (found,) = polished(slow, stocks, [(terminal.approach(stocks[0], 12), terminal)])
    assert found.years > 12
    assert first_rate(found) == approx(1 - 0.9 * RHO, rel=1e-6)


def test_variants_with_other_parameters_and_stocks(study, plan):
    alphas = np.array([0.3, 0.45, 0.85])
    stocks = np.array([[0.1], [0.5], [0.01]])
    found = Branch(study, plan, alphas[:, None, None]).solve(stocks, np.arange(3))
    assert found.values[:, 0, study.transition.names.index("h")] == approx(1 - alphas * RHO, rel=1e-4)
    assert found.prices[:, 0] == approx(1 / (1 - alphas * RHO) / stocks[:, 0], rel=1e-4)


def test_a_plan_is_followed_with_its_long_run(plan):
    found = followed(growth(0.5), plan, 10)
    assert first_rate(found) == approx(1 - 0.5 * RHO, rel=1e-9)
    assert found.terminal.cycle.stocks[0, 0] == approx(0.5 * RHO, rel=1e-9)


def test_plans_between_two_others(study, plan):
    alphas = np.linspace(0.4, 0.44, 41)[1:-1]
    problems = [growth(alpha).problem for alpha in alphas]
    plans = between(study, plan, followed(growth(0.44), plan), problems, (alphas - 0.4) / 0.04)
    assert [first_rate(each) for each in plans] == approx(1 - alphas * RHO, rel=1e-11)


def test_every_reported_year_of_an_endless_path_is_exact(study, plan):
    found = endless_path(study, plan, 150)
    assert found.years > 150
    assert found.optimum.trajectory.controls[:150, 0] == approx(1 - 0.4 * RHO, rel=1e-9)


def test_ipopt_takes_over_where_newtons_method_fails(study, plan, monkeypatch):
    def failing(conditions, z, hold):
        return conditions.at(z), np.zeros(len(z), dtype=bool)

    monkeypatch.setattr(continuation, "newton", failing)
    (found,) = polished(study, np.array([[0.3]]), [(plan.optimum.trajectory, plan.terminal)])
    assert found.optimum.attempt is not None
    assert first_rate(found) == approx(1 - 0.4 * RHO, rel=1e-9)


def test_an_optimum_outside_the_basin_gives_way_only_to_a_better_one():
    """From 0.25 the herd can be shot out or saved. Saving it is worth more."""
    study = allee(0.25, delta=0.02)._study(None)
    saved = best_first_stage(study)
    instance = saved.optimum.instance
    p = parameters(instance, None)
    shot = Trajectory(np.append(0.25, np.zeros(saved.years))[:, None], np.ones((saved.years, 1)))
    poor = continuation.by_ipopt(study, instance, p, shot)
    assert poor.value == approx(0.25)
    assert continuation.by_ipopt(study, instance, p, saved.optimum.trajectory, poor).value > 0.5
    assert continuation.by_ipopt(study, instance, p, shot, saved.optimum) is saved.optimum
    assert continuation.by_ipopt(study, instance, p, saved.optimum.trajectory, poor, rough=True) is poor


def test_predictions_follow_a_curve_and_stay_on_a_bound():
    def curve(places):
        return np.column_stack([np.exp(places), np.minimum(3 * places, 1)])

    places = np.linspace(0, 1, 17)
    wanted = np.array([0.01, 0.4, 0.99])
    predicted = continuation._polynomial(dict(zip(places, curve(places), strict=True)), wanted)
    assert predicted[:, 0] == approx(np.exp(wanted), rel=1e-10)
    assert list(predicted[1:, 1]) == [1, 1]


@pytest.mark.parametrize(
    ("delta", "expected"), [(0, [85, 245, 725]), (0.05, [85, 245, 336]), (0.1, [85, 175]), (0.5, [85])]
)
def test_the_tail_triples_until_it_is_too_long_or_has_no_weight(study, delta, expected):
    assert horizons(5, 80, 720, replace(study.problem, delta=delta).years_until(NEGLIGIBLE)) == expected
