"""Under discounting, each row is the state that the best path from the initial stocks leads to."""

import numpy as np
import pandas as pd
import pytest
from pyomo.core import exp
from pytest import approx

import harvestopt
from harvestopt import Model
from harvestopt.paths.optimization import long_run
from harvestopt.paths.optimization.global_search import GlobalSearch


def depensation(initial=lambda a: 30, delta=0.05):
    """A stock that shrinks below 20. If it is small, or the owner impatient, taking everything is best."""
    model = Model()
    a = model.parameter("a", 0)
    model.discount(model.parameter("delta", delta))
    x, h = model.stock("X", initial=initial(a)), model.control("h", bounds=(0, 1))
    left = x * (1 - h)
    model.next(x, left + 0.1 * left * (left / 20 - 1) * (1 - left / 100))
    model.regime("owner", maximize=h * x)
    return model


def waiting_pays(initial, delta):
    """What sparing the stock until it passes its best escapement gains over taking everything now."""

    def growth(s):
        return 0.1 * s * (s / 20 - 1) * (1 - s / 100)

    escapement = np.roots([-1.5e-4, 0.012, -0.1 - delta]).max()
    x, years = initial, 0
    while x < escapement and years < 1000:
        x, years = x + growth(x), years + 1
    return (x - escapement + growth(escapement) / delta) / (1 + delta) ** years - initial


@pytest.mark.slow
def test_the_discount_rate_above_which_everything_is_taken():
    sweep = depensation().sweep(delta="0.02:0.12:6")
    assert list(sweep.table["X"] == 0) == [False] * 3 + [True] * 3
    ((_, switch),) = sweep.switch_points.iterrows()
    assert switch["jump"] and waiting_pays(30, switch["value"] - 1e-5) > 0 > waiting_pays(30, switch["value"] + 1e-5)


@pytest.mark.exhaustive
def test_a_stretch_of_extinction_inside_the_range():
    """The steady states are the same at all points. Only the initial stock differs."""

    def initial(a, exp=exp):
        return 60 - 43 * exp(-(((a - 0.4) / 0.15) ** 2))

    sweep = depensation(initial).sweep(a="0:1:101")
    extinct = [waiting_pays(initial(a, np.exp), 0.05) < 0 for a in sweep.table["a"]]
    assert 3 < sum(extinct) < 30 and list(sweep.table["X"] == 0) == extinct
    assert list(sweep.switch_points["jump"]) == [True, True]


@pytest.mark.exhaustive
def test_a_scenario_that_ends_in_extinction_among_others_that_do_not():
    initial = [70, 65, 60, 55, 50, 22, 45, 75, 80, 85]
    scenarios = pd.DataFrame({"a": initial, "delta": 0.05})
    table = depensation(lambda a: a).with_parameters(a=50).sweep(scenarios=scenarios).table
    assert list(table["X"] == 0) == [waiting_pays(x, 0.05) < 0 for x in initial] == [x == 22 for x in initial]


@pytest.mark.slow
def test_a_concave_range_needs_no_global_search(monkeypatch):
    monkeypatch.setattr(long_run, "first_stage", None)
    monkeypatch.setattr(GlobalSearch, "_simple", None)
    table = harvestopt.load("moose").with_parameters(delta=0.05).sweep("LOF", p="40:400:50").table
    assert (table["status"] == "optimal").all()
    assert table["X_f"].iloc[-1] == approx(table["X_f"].iloc[-2], rel=1e-2)
