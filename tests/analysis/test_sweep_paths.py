"""Each row of a sweep of paths is what `path` gives, though few of them are searched."""

import numpy as np
import pandas as pd
import pytest
from pyomo.environ import exp
from pytest import approx
from small_models import cake

import harvestopt
from harvestopt import Model
from harvestopt.paths.optimization import solve

MOOSE, FISHERY = harvestopt.load("moose").with_parameters(delta=0.05), harvestopt.load("fishery")


def agrees(model, sweep, names, rows, **options):
    for _, row in sweep.table.iloc[rows].iterrows():
        plan = model.with_parameters({name: row[name] for name in names}).path(**options)
        figures = {"objective": plan.objective, "present_value": plan.present_value or np.nan}
        figures |= {name: series[0] for name, series in {**plan.values, **plan.shadow_prices}.items()}
        figures |= {f"{name}.final": stock for name, stock in plan.final_stocks.items()}
        for name, figure in figures.items():
            assert row[name] == approx(figure, rel=1e-7, abs=1e-9, nan_ok=True), (dict(row[names]), name)
        ranges = {name: ends[0] for name, ends in plan.shadow_price_ranges.items() if ends[0][0] < ends[0][1]}
        loose = [f"{name} has the range {low:.8g} to {high:.8g}." for name, (low, high) in ranges.items()]
        assert row["reason"] == " ".join([*plan.warnings, *loose])


@pytest.fixture
def searches(monkeypatch):
    """The parameters of each whole search."""
    asked, whole = [], solve.best_plan

    def counted(study, *arguments):
        asked.append(study.problem.values)
        return whole(study, *arguments)

    monkeypatch.setattr(solve, "best_plan", counted)
    return asked


def timber():
    """One cut in either of two years, or a part in each. Convex revenue makes the whole cut best."""
    model = Model("timber")
    x, h = model.stock("X", initial=1), model.control("h", bounds=(0, 1))
    model.discount(0.1)
    model.next(x, model.parameter("g", 1.0) * (1 - h) * x)
    model.regime("owner", maximize=(h * x) ** 2 + h * x)
    return model


@pytest.mark.smoke
def test_a_concave_range_needs_one_search(searches):
    sweep = FISHERY.sweep(r="0.3:0.6:70", years=8, end="free")
    assert len(searches) == 1
    agrees(FISHERY, sweep, ["r"], [1, 37, 68], years=8, end="free")


@pytest.mark.slow
@pytest.mark.parametrize("vary", [{"delta": "0:0.2:70"}, {"K": "3:0.5:70"}, {"r": [0.3, 0.5], "K": "0.8:1.2:35"}])
def test_endless_rows_equal_single_solves(vary, searches):
    sweep = FISHERY.sweep(vary=vary, years=5)
    assert len(searches) < 10
    agrees(FISHERY, sweep, list(vary), [0, 1, 34, 36, 68], years=5)


@pytest.mark.slow
def test_prices_that_are_not_unique_and_stocks_that_run_out():
    sweep = MOOSE.sweep(p="70:85:301", years=30, end="free")
    agrees(MOOSE, sweep, ["p"], [30, 66, 160, 200], years=30, end="free")
    assert "omega has the range" in sweep.table["reason"][200]
    assert list(sweep.switch_points["above"]) == ["h_c h_f h_m*", "h_m*"] and not sweep.switch_points["jump"].any()
    price = sweep.switch_points["value"][0]
    rates = [MOOSE.with_parameters(p=price * k).path(years=30, end="free").values["h_y"][0] for k in (0.99999, 1.00001)]
    assert rates[0] > 0 == rates[1]


@pytest.mark.slow
def test_a_trace_of_a_stock_is_exact_where_it_first_appears():
    """The last cows are spared from a price of 73.26 on. Each sampled point has far more of them, or none."""
    sweep = MOOSE.sweep(p="71:87:161", years=30, end="free")
    assert sweep.table["X_f.final"][22] == 0 < sweep.table["X_f.final"][23] < 1
    agrees(MOOSE, sweep, ["p"], [22, 23, 24], years=30, end="free")


@pytest.mark.parametrize("growths", ["1:1.2:2", pytest.param("1.2:1:90", marks=pytest.mark.slow)])
def test_a_jump_is_where_two_plans_are_worth_the_same(growths):
    sweep = timber().sweep(g=growths, years=2, end="free")
    ((_, switch),) = sweep.switch_points.iterrows()
    assert switch["value"] == approx((-1 + np.sqrt(1 + 4 * 2.2)) / 2, rel=2e-6)
    assert (switch["below"], switch["above"], switch["jump"]) == ("h*", "none", True)
    g = sweep.table["g"]
    assert list(sweep.table["objective"]) == approx(list(np.maximum(2, (g**2 + g) / 1.1)), rel=1e-9)


@pytest.mark.slow
def test_failed_points_stay_rows_of_their_own():
    model = Model("quota")
    x, y = model.stock("X", initial=1), model.control("Y", bounds=(0, None))
    model.next(x, x - y)
    model.rule("keep", x >= model.parameter("least", 0.5), years="end")
    model.regime("owner", maximize=2 * y - y**2)
    table = model.sweep(least="0.105:1.095:34", years=2, end="free").table
    feasible = table["least"] <= 1
    assert list(table["status"]) == ["optimal" if each else "infeasible" for each in feasible]
    assert list(table["price_keep"][feasible]) == approx(list(1 + table["least"][feasible]), rel=1e-9)


@pytest.mark.slow
def test_a_switch_on_a_point_of_the_sweep_is_found():
    model = Model("timber")
    x, h = model.stock("X", initial=1), model.control("h", bounds=(0, 1))
    model.discount(0.1)
    model.next(x, model.parameter("g", 1.0) * (1 - h) * x)
    model.regime("owner", maximize=h * x)
    assert list(model.sweep(g=[1, 1.1, 1.2], years=2, end="free").switch_points["value"]) == approx([1.1], rel=1e-5)


@pytest.mark.slow
def test_a_plan_that_is_best_only_between_the_searched_points():
    model = Model("timber")
    x, h = model.stock("X", initial=1), model.control("h", bounds=(0, 1))
    model.discount(0.1)
    model.next(x, (1 + 0.2 * exp(-(((model.parameter("s", 0) - 0.53) / 0.02) ** 2))) * (1 - h) * x)
    model.regime("owner", maximize=(h * x) ** 2 + h * x)
    table = model.sweep(s="0:1:161", years=2, end="free").table
    g = 1 + 0.2 * np.exp(-(((table["s"] - 0.53) / 0.02) ** 2))
    assert list(table["objective"]) == approx(list(np.maximum(2, (g**2 + g) / 1.1)), rel=1e-9)


@pytest.mark.slow
def test_an_initial_stock_is_varied_like_a_parameter():
    table = cake().sweep(X="50:200:4", years=3, end="free").table
    assert list(table["X.initial"]) == [50, 100, 150, 200]
    assert list(table["Y"]) == approx(list(table["X.initial"] / (1 + 1 / 1.1 + 1 / 1.21)), rel=1e-8)
    scenarios = pd.DataFrame({"name": ["low", "high"], "X": [50, 200]})
    assert list(cake().sweep(scenarios=scenarios, years=3, end="free").table["Y"]) == approx(list(table["Y"][::3]))


def test_an_initial_stock_must_be_within_its_bounds():
    with pytest.raises(harvestopt.InputError, match="initial stock X is -1"):
        cake().sweep(X="-1:1:3", years=3, end="free")


@pytest.mark.slow
@pytest.mark.parametrize("growths, most", [("1:1.1:10", 0.9), ("1.045:1.052:2", 0.03)])
def test_a_linear_plan_jumps_in_a_later_year(growths, most):
    model = Model("linear")
    x, h = model.stock("X", initial=1), model.control("h", bounds=(0, most))
    model.discount(0.05)
    model.next(x, model.parameter("g", 1.0) * (1 - h) * x)
    model.regime("owner", maximize=model.parameter("p", [0, 0, 1]) * h * x, salvage=x)
    ((_, switch),) = model.sweep(g=growths, years=4, end="free").switch_points.iterrows()
    assert switch["jump"] and switch["value"] == approx(1.05, rel=1e-5)
