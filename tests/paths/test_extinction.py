"""A plan that soon ends empty needs no IPOPT, unless sparing a remnant for later ones pays."""

import numpy as np
import pytest
from pytest import approx

import harvestopt
from harvestopt import Model
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.model.problem import pose
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.incumbents import Incumbents
from harvestopt.paths.optimization.local_solve import solve_locally
from harvestopt.paths.optimization.study import Study

YEARS = 30


def taking_all(model):
    study = Study(pose(model._spec, None), Settings())
    stocks = np.zeros((YEARS + 1, study.transition.n))
    stocks[0] = study.transition.initial
    return study, study.path(YEARS, "free", None), Trajectory(stocks, np.ones((YEARS, study.transition.k)))


def polished(study, instance, start):
    search = Incumbents(study, [], YEARS, None)
    search.solve(instance)
    search.polish(start, None, 1e-4)
    return search.plans[0].optimum


def slow_stock(late_price):
    """It grows by less than the interest rate. Its price is 1, but for year 20."""
    model = Model("slow")
    x, h = model.stock("X", initial=1.0), model.control("h", bounds=(0, 1))
    model.discount(model.parameter("delta", 0.1))
    model.next(x, 1.05 * (1 - h) * x / (1 + 0.01 * x))
    model.regime("owner", maximize=model.parameter("price", [1.0] * 20 + [late_price, 1.0]) * h * x)
    return model


def test_all_is_taken_at_once_where_waiting_never_pays():
    study, instance, start = taking_all(slow_stock(2.0))
    found = polished(study, instance, start)
    assert found.attempt is None
    assert found.value == approx(1.0, rel=1e-12)


def test_a_far_off_price_that_repays_the_wait_is_not_overlooked():
    model = slow_stock(4.0)
    study, instance, start = taking_all(model)
    assert polished(study, instance, start).value > 1.1
    assert model.path(years=YEARS, end="free").objective > 1.1


@pytest.mark.parametrize("delta", [0.2, 0.3])
def test_the_moose_do_no_worse_than_by_ipopt(delta):
    study, instance, start = taking_all(harvestopt.load("moose").with_parameters(delta=delta))
    start.controls[0, 0] = 0.9
    start.stocks[1] = study.transition.step(start.stocks[0], start.controls[0]).after
    short = polished(study, instance, start)
    assert short.value >= (1 - 1e-10) * solve_locally(instance, start, study.sizes, instance.p, 1e-4).value


def test_a_free_end_needs_no_prices_of_a_total_that_is_conserved_later():
    model = Model("land")
    x, h = model.stock("X", initial=1.0), model.control("h", bounds=(0, model.parameter("open", [1, 1, 0])))
    model.next(x, x - h * x)
    model.regime("owner", maximize=h * x + 0.001 * x)
    assert model.path(years=20, end="free").objective == approx(1.002)
