"""Each row of a sweep is what a single solve gives, and its switch points are exact."""

import numpy as np
import pandas as pd
import pytest
from pyomo.core import exp
from pytest import approx

import harvestopt
from harvestopt import Model
from harvestopt.analysis.sweeps.steady import multistart, sweeper
from harvestopt.analysis.sweeps.steady.points import PointSet
from harvestopt.numerics.solvers.ipopt import Ipopt

MOOSE, FISHERY = harvestopt.load("moose"), harvestopt.load("fishery")


def agrees(model, regime, sweep, names, rows):
    for _, row in sweep.table.iloc[rows].iterrows():
        best = model.with_parameters({name: row[name] for name in names}).steady_state(regime)
        for name, figure in {"objective": best.objective, **best.values, **best.shadow_prices}.items():
            assert row[name] == approx(figure, rel=1e-6, abs=1e-9), (dict(row[names]), name)


@pytest.mark.slow
def test_the_price_at_which_yearlings_take_over():
    sweep = MOOSE.sweep("LOF", vary={"p": "40:400:6001"})
    ((_, switch),) = sweep.switch_points.iterrows()
    assert switch["value"] == approx(1500 / 13, rel=1e-8)
    assert (switch["below"], switch["above"], switch["jump"]) == ("h_c h_f h_m", "h_y h_m", True)
    agrees(MOOSE, "LOF", sweep, ["p"], [1256, 1257, 5000])
    ends = MOOSE.with_parameters(p=400).steady_state("LOF").shadow_price_ranges["omega"]
    assert list(sweep.table.iloc[-1][["omega.low", "omega.high"]]) == approx(ends)


@pytest.mark.slow
def test_every_point_is_on_the_better_side_of_a_jump():
    sweep = MOOSE.sweep("LOF", vary={"v": "0:60:601"})
    assert list(sweep.switch_points["value"]) == approx([5.587, 46.848], abs=5e-4)
    cows = MOOSE.with_fixed(h_y=0).sweep("LOF", vary={"v": "0:60:601"}).table["objective"]
    yearlings = MOOSE.with_fixed(h_c=0, h_f=0).without("female_calf").sweep("LOF", vary={"v": "0:60:601"})
    assert list(sweep.table["objective"]) == approx(list(np.maximum(cows, yearlings.table["objective"])), rel=1e-9)


@pytest.mark.exhaustive(every=4)
@pytest.mark.parametrize(
    ("name", "regime", "vary"),
    [
        ("moose", "Current", {"K": "1e3:1e6:50"}),
        pytest.param("fishery", "owner", {"delta": "0:0.3:40"}, marks=pytest.mark.slow),
        pytest.param("moose", "OM", {"v": "0:40:21", "K": "2e4:2e5:30"}, marks=pytest.mark.slow),
        pytest.param("red_deer", "case3", {"z": "0:200:300"}, marks=pytest.mark.slow),
        pytest.param("trophy", "competitive", {"alpha": "2e4:4e4:100"}, marks=pytest.mark.slow),
    ],
)
def test_rows_equal_single_solves(name, regime, vary):
    model = harvestopt.load(name)
    sweep = model.sweep(regime, vary=vary)
    agrees(model, regime, sweep, list(vary), [1, len(sweep.table) // 3, -2])


def amenity(at):
    """A stock of the size `at` is prized, but only while a is near 0.4."""
    model = Model()
    a = model.parameter("a", 0)
    x, y = model.stock("X", initial=0.5), model.control("Y", bounds=(0, None))
    model.next(x, x + x * (1 - x) - y)
    model.regime("owner", maximize=y + 0.3 * exp(-(((a - 0.4) / 0.1) ** 2)) * exp(-(((x - at) / 0.04) ** 2)))
    return model


@pytest.mark.slow
@pytest.mark.parametrize("at", [0.85, pytest.param(0.12, marks=pytest.mark.slow)])
def test_an_optimum_that_exists_only_inside_the_range(at):
    table = amenity(at).sweep(a="0:1:201").table
    x, a = np.linspace(0, 1, 20_001), table["a"].to_numpy()[:, None]
    best = (x * (1 - x) + 0.3 * np.exp(-(((a - 0.4) / 0.1) ** 2) - ((x - at) / 0.04) ** 2)).max(axis=1)
    assert best[80] > 0.4 and list(table["objective"]) == approx(list(best), rel=1e-6)


@pytest.mark.slow
def test_a_branch_that_newton_loses_is_taken_up_again(monkeypatch):
    """Here multistart finds the prized stock at one point, and long steps along its branch fail."""
    model, follow, search = amenity(0.85), PointSet.follow, multistart.multistart
    monkeypatch.setattr(multistart, "_BUDGET", 32)
    whole = model.sweep(a="0.3:0.5:65").table

    def forgetful(program):
        found = search(program)
        kept = (program.stocks(found.optima)[:, 0] < 0.7) | (found.optima.at == 2)
        monkeypatch.setattr(PointSet, "follow", clumsy)
        return multistart.SampledOptima(found.points, found.optima[kept], (), [], needs_paths=False)

    def clumsy(pointset, starts):
        lost = (pointset.program.stocks(starts)[:, 0] > 0.7) & (np.abs(pointset.points[starts.at, 0] - 0.4) > 1e-9)
        reached, failed = follow(pointset, starts[~lost])
        return reached, failed + starts[lost]

    monkeypatch.setattr(sweeper, "multistart", forgetful)
    assert (whole["X"] > 0.7).sum() > 55
    assert list(model.sweep(a="0.3:0.5:65").table["objective"]) == approx(list(whole["objective"]), rel=1e-9)


def test_a_plain_range_needs_few_runs_of_ipopt(monkeypatch):
    runs, run = [], Ipopt.run
    monkeypatch.setattr(Ipopt, "run", lambda *given, **options: runs.append(1) or run(*given, **options))
    MOOSE.sweep("LOF", p="40:400:2000")
    assert 20 <= len(runs) <= 30


@pytest.mark.slow
def test_rows_of_extinction_carry_its_prices_and_warnings():
    sweep = MOOSE.sweep("OM", p=[20, 25])
    agrees(MOOSE, "OM", sweep, ["p"], [0, 1])
    assert list(sweep.table["reason"]) == [" ".join(MOOSE.with_parameters(p=25).steady_state("OM").warnings)] * 2
    assert [notice["code"] for notice in sweep.notices] == ["extinction", "approximate_prices"]


@pytest.mark.slow
def test_rows_follow_the_reached_one_of_two_states_with_one_gain():
    table = FISHERY.sweep(K="90:200:100").table
    assert list(table["X"]) == approx(list(table["K"] / 2 * (1 - np.sqrt(1 - 80 / table["K"]))))


@pytest.mark.exhaustive
def test_scenarios_in_no_order():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"p": rng.uniform(40, 300, 120), "v": rng.uniform(0, 60, 120)})
    agrees(MOOSE, "LOF", MOOSE.sweep("LOF", scenarios=table), ["p", "v"], [3, 50, 119])


@pytest.mark.exhaustive
def test_the_path_picks_between_discounted_states():
    trophy = harvestopt.load("trophy")
    sweep = trophy.sweep("MB", vary={"p": "65:75:11"})
    agrees(trophy, "MB", sweep, ["p"], [0, 3, 5, 7, 10])
    assert round(sweep.table["X_m"].iloc[-1]) == 745 and sweep.switch_points["jump"].any()


@pytest.mark.slow
def test_a_kink_and_an_infeasible_stretch():
    model = Model()
    cost, floor = model.parameter("cost", 0.5), model.parameter("floor", 0)
    x, y = model.stock("X", initial=0.5), model.control("Y", bounds=(0, None))
    model.next(x, x + 0.8 * x * (1 - x) - y)
    model.rule("keep", x >= floor + 0.01)
    model.regime("owner", maximize=y - cost * y / x)
    ((_, switch),) = model.sweep(cost=np.linspace(0.2, 1.3, 37)).switch_points.iterrows()
    assert switch["value"] == approx(1, rel=1e-7) and (switch["above"], switch["jump"]) == ("none", False)
    table = model.sweep(floor=np.linspace(0.5, 1.2, 30)).table
    assert list(table["status"]) == ["optimal" if floor < 0.99 else "infeasible" for floor in table["floor"]]
    assert "infeasible" in table["reason"].iloc[-1] and np.isnan(table["objective"].iloc[-1])


def test_a_switch_is_kept_when_the_points_next_to_it_fail():
    model = Model()
    price = model.parameter("price", 1)
    x, y = model.stock("X", initial=0.5), model.control("Y", bounds=(0, None))
    model.next(x, x + x * (1 - x) - y)
    model.rule("keep", x >= 0.1 + 2 * exp(-(((price - 0.0123) / 0.02) ** 8)))
    model.regime("owner", maximize=price * y)
    sweep = model.sweep(price=[-0.1, 0.1])
    ((_, switch),) = sweep.switch_points.iterrows()
    assert (switch["below"], switch["above"]) == ("none", "Y") and abs(switch["value"] - 0.0123) < 0.02


@pytest.mark.slow
def test_paths_are_compiled_once_and_follow_their_parameters():
    table = FISHERY.sweep(vary={"delta": [0.05, 0.2], "K": [1, 2]}, years=5).table
    plan = FISHERY.with_parameters(delta=0.2, K=2).path(years=5)
    assert list(table.iloc[-1][["objective", "present_value", "lambda", "X.final"]]) == approx(
        [plan.objective, plan.present_value, plan.shadow_prices["lambda"][0], plan.final_stocks["X"]]
    )


@pytest.mark.exhaustive
def test_the_map_from_lag_to_next_lag():
    table = harvestopt.load("moose_pine").sweep(lag=[0.5, 1, 3]).table
    assert list(table["next_lag"]) == approx([0, 0.3642, 2.0883], abs=0.005)
