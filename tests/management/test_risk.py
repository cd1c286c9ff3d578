"""Policies on random futures, against closed forms and against `simulate`."""

import json
import math
import tracemalloc
from statistics import NormalDist

import numpy as np
import pytest
from click.testing import CliRunner
from small_models import escapement, reed

from harvestopt import InputError, Model, load
from harvestopt.interface.cli import main
from harvestopt.management.quotas.valuation import Difference

ESCAPEMENT = "h=max(0, 1 - 47.5/x)"


def codes(result):
    return [notice["code"] for notice in result.notices]


def walk(sd=0.2):
    """Under h = 0.5 the stock is a geometric random walk with a mean of 1."""
    model = Model("walk")
    model.discount(0.25)
    z = model.parameter("z", 2)
    model.shock(z, "lognormal", sd=sd * z)
    x, h = model.stock("x", initial=1), model.control("h")
    model.next(x, z * (1 - h) * x)
    model.regime("owner", maximize=model.define("H", h * x))
    return model


def test_a_random_walk_in_several_batches():
    limits, variance = ["x >= 0.8 @ 4", "x > 0", "x >= 0.8"], math.log(1.04)
    (own,) = walk().risk(years=5, draws=25_000, policies="h=0.5", limits=limits).policies
    worth, logs = own["present_value"], NormalDist(-2 * variance, 2 * variance**0.5)
    assert worth["mean"] == pytest.approx(2.5 * (1 - 0.8**5), abs=3 * worth["standard_error"])
    covariances = [0.25 * 0.8 ** (s + t) * (1.04 ** min(s, t) - 1) for s in range(5) for t in range(5)]
    assert worth["sd"] == pytest.approx(sum(covariances) ** 0.5, rel=0.02) == worth["standard_error"] * 25_000**0.5
    for key, share in (("low", 0.025), ("median", 0.5), ("high", 0.975)):
        assert own["values"]["x"][key][4] == pytest.approx(math.exp(logs.inv_cdf(share)), rel=0.015)
    late, never, ever = own["chances"].values()
    assert late == pytest.approx(logs.cdf(math.log(0.8)), abs=3 * own["chance_errors"][limits[0]])
    assert never == 0 and ever > late + 0.1


def test_policies_meet_the_same_futures_whatever_else_is_asked():
    alone = walk().risk(years=4, draws=300, policies="h=0.5").policies[0]
    first, second = walk().risk(years=4, draws=300, policies=["h=0.5", "h=1/2"], observe={"x": "20%"}).policies
    assert alone["values"] == first["values"] == second["values"]
    assert second["difference"] == {"mean": 0, "standard_error": 0}
    assert walk().risk(years=4, draws=300, policies="h=0.5", seed=1).policies[0]["values"] != alone["values"]


def test_errors_are_lognormal_with_a_mean_of_one():
    spread = math.exp(1.96 * math.log(1.01) ** 0.5)
    for errors in ({"observe": {"x": "10%"}}, {"implement": {"h": 0.1}}):
        taken = walk(0).risk(years=1, draws=20_000, policies="H=0.3*x", **errors).policies[0]["values"]["H"]
        assert (taken["mean"][0], taken["high"][0] / taken["median"][0]) == pytest.approx((0.3, spread), rel=5e-3)


def test_a_rule_does_not_see_the_draw():
    band = walk().risk(years=1, draws=50, policies="h=z/4").policies[0]["values"]["h"]
    assert band["low"] == band["high"] == [0.5]


@pytest.mark.parametrize(
    ("name", "policy", "given"),
    [
        ("moose", "Current", {"fix": {"h_c": 0.186, "h_y": 0.281, "h_f": 0.126, "h_m": 0.6}}),
        (
            "moose",
            "H_m=20000; h_c=.1; h_y=h_c; h_f=0",
            {"fix": {"h_c": 0.1, "h_y": 0.1, "h_f": 0}, "take": {"H_m": 20000}},
        ),
        ("fishery", "Y=0.12", {"fix": {"Y": 0.12}}),
    ],
)
def test_with_no_spread_it_is_the_course_of_simulate(name, policy, given, monkeypatch):
    monkeypatch.setattr("harvestopt.management.quotas.simulate.loss_of", lambda *_: (Difference(), None, []))
    model = load(name).with_shock("r", "gamma", 0)
    (own,), course = model.risk(years=8, draws=3, policies=policy).policies, model.simulate(years=8, **given)
    assert own["present_value"]["mean"] == pytest.approx(course.objective, rel=1e-12)
    for column in course.values:
        assert own["values"][column]["low"] == pytest.approx(course.values[column].tolist(), rel=1e-12, abs=1e-12)
    short = set(course.shortfalls["year"])
    assert own["shortfalls"] == {"chance": bool(short), "share_of_years": len(short) / 8}


def test_a_quota_above_the_herd_takes_what_there_is_and_is_counted():
    result = walk().risk(years=2, draws=4000, policies="H=0.5")
    (own,), below = result.policies, NormalDist(-math.log(1.04) / 2, math.log(1.04) ** 0.5).cdf(math.log(0.5))
    assert own["shortfalls"]["chance"] == pytest.approx(below, abs=1e-3)
    result = walk().risk(years=3, draws=10, policies=["H=2", "h=1.5"], limits="x > 0")
    for own in result.policies:
        assert own["values"]["H"]["mean"] == [1, 0, 0] and own["chances"] == {"x > 0": 1}
        assert own["shortfalls"] == {"chance": 1, "share_of_years": 1}
    assert codes(result) == ["quota_above_herd"] * 2


def test_a_broken_bound_is_counted():
    model = Model("capped")
    x = model.stock("x", initial=10, bounds=(5, None))
    model.next(x, (1 - model.control("h")) * x)
    model.regime("owner", maximize=x)
    assert model.risk(years=3, draws=2, policies="h=0.4").policies[0]["broken_rules"] == {"the bound of x": 1}


@pytest.mark.slow
def test_solved_policies_meet_a_binding_rule_and_leave_no_remnant():
    model = reed().with_rule("spare", "left >= 60")
    assert not model.risk(years=4, draws=30, policies=["replan", "optimal"]).warnings
    model = escapement(delta=1.5).with_shock("p", "gamma", 1)
    assert model.risk(years=2, draws=30, observe={"X": 0}, limits="X > 0").policies[0]["chances"] == {"X > 0": 1}


def test_the_variation_of_the_harvest():
    (own,) = walk(0).with_parameters(z=4).risk(years=3, draws=2, policies="h=0.5").policies
    assert (
        own["variation"]["H"]["mean"] == pytest.approx((0.5 + 1) / 2 / (3.5 / 3)) and own["variation"]["h"]["mean"] == 0
    )


def test_tuning_finds_the_escapement():
    result = reed(delta=0.25).risk(years=40, policies=["h=max(0, 1 - S/x)", ESCAPEMENT], tune={"S": 300})
    tuned, other = result.policies
    assert tuned["tuned"]["S"] == pytest.approx(37.5, abs=0.3) and not result.warnings
    assert other["difference"]["mean"] < -10 * other["difference"]["standard_error"] and other["tuned"] == {}


@pytest.mark.slow
def test_the_optimal_rule_and_replanning_are_the_escapement_rule():
    result = reed().risk(years=10, draws=200, policies=[ESCAPEMENT, "optimal", "replan"], observe={"x": "15%"})
    for own in result.policies[1:]:
        assert own["values"]["h"]["mean"] == pytest.approx(result.policies[0]["values"]["h"]["mean"], abs=1e-5)
    assert not result.warnings


@pytest.mark.slow
def test_with_nothing_random_the_optimal_rule_follows_the_path():
    model = load("moose").with_parameters(delta=0.05, p=[60, 75]).with_rule("cows", "X_f >= 40000 @ 2:")
    path = model.path(years=4).values
    (own,) = model.risk(years=4, draws=2).policies
    assert (
        pytest.approx(path.to_numpy(), rel=1e-6, abs=1e-6) == np.array([own["values"][name]["mean"] for name in path]).T
    )


@pytest.mark.slow
def test_replanning_several_stocks_gives_the_first_year_of_each_path():
    moose = load("moose").with_parameters(delta=0.05).with_shocks({"s": [0.9, 1.0]})
    values = moose.risk(years=3, draws=1, policies="replan").values.loc["replan"].xs("mean", axis=1, level=1)
    path = moose.with_initial(values.loc[2, ["X_y", "X_f", "X_m"]].to_dict()).path(years=1).values
    assert values.loc[2].tolist() == pytest.approx(path.loc[0].tolist(), rel=1e-6, abs=1e-6)


def test_memory_does_not_grow_with_draws_times_years():
    def peak(years):
        tracemalloc.start()
        reed().risk(years=years, draws=10_000, policies="half")
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(60)[0] < peak(5)[0] + 10_000 * 60


@pytest.mark.slow
def test_workers_give_the_same_numbers():
    arguments = {"years": 5, "draws": 12_000, "policies": [ESCAPEMENT, "optimal"], "limits": "x >= 70"}
    assert reed().risk(workers=2, **arguments).to_dict() == reed().risk(**arguments).to_dict()


def test_the_command(tmp_path):
    arguments = "risk fishery --shock r=gamma:0.2 --years 5 --draws 50 --policy custom --limit X>=0.21 --format json"
    result = CliRunner().invoke(main, [*arguments.split(), "--observe", "X=10%", "--plot", str(tmp_path / "fan.svg")])
    (own,) = json.loads(result.stdout)["policies"]
    assert own["chances"] == {"X>=0.21": 1} and len(own["values"]["X"]["median"]) == 5
    assert "Value against risk" in (tmp_path / "fan.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"draws": 10**9}, "too many.*1,000,000"),
        ({"years": 0}, "years must be a whole number"),
        ({"policies": "optimum"}, "Did you mean 'optimal'"),
        ({"policies": "LO"}, "leaves h_c, h_y, h_f and h_m open"),
        ({"policies": "h_c=0.1"}, "gives nothing for h_y, h_f and h_m"),
        ({"policies": "h_c=h_y; h_y=h_c; h_f=0; h_m=0"}, "in a circle"),
        ({"policies": "h_c=max(1); h_y=0; h_f=0; h_m=0"}, "two or more"),
        ({"policies": "Current", "tune": {"S": 1}}, "No policy uses S"),
        ({"tune": {"K": 1}}, "K is a parameter"),
        ({"observe": {"X": "10%"}}, "no stock 'X'"),
        ({"implement": {"h_c": 10}}, "Write 15% or 0.15"),
        ({"limits": "X_f"}, "exactly one of"),
        ({"limits": "X_f >= 1 @ 30:"}, "none of the years"),
        ({"policies": "replan", "draws": 10_000}, "fewer draws"),
        ({"accept": 5}, "Write 15% or 0.15"),
        ({"accept": 1}, "below 100 %"),
        ({"seed": -1}, "The seed"),
    ],
)
def test_bad_requests_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        load("moose").with_shock("s", "beta", 0.02).risk(**arguments)


@pytest.mark.slow
def test_a_stock_that_fades_below_the_grid_is_warned_of():
    model = Model("deposit")
    model.discount(0.3)
    p = model.parameter("p", 1)
    model.shock(p, "lognormal", sd=0.3)
    x, price, h = model.stock("X", initial=100), model.stock("P", initial=1), model.control("h")
    model.next(x, (1 - h) * x)
    model.next(price, p)
    model.regime("owner", maximize=price * (h * x) ** 0.5)
    assert "off_grid" in codes(model.risk(years=40, draws=50, limits="X > 0"))
