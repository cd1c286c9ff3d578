"""A discount rate that changes by year, against closed forms.

With the gain log(h·X) and X' = z·((1 − h)·X)^a, the value is A_t + B_t·log X, where B_t = 1 + a·ρ_t·B_(t+1). The best
rate of harvest is 1/B_t, whatever the shocks to z.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pyomo.environ import log, value
from pytest import approx
from small_models import deer, deer_mapping

import harvestopt
from harvestopt import Model
from harvestopt.analysis.sensitivity.derivatives import differentiate
from harvestopt.errors import InputError
from harvestopt.model.problem import pose
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.formulation.concrete import Frame, formulate
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.windows import _edges

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.errors.HarvestWarning")

RATES = [0.5, 0.5, 0.0, 0.3, 0.02, 0.25, 0.1]
POWER = 0.6
START = 0.4


def fishery(rates=RATES, players=None):
    model = Model()
    model.discount(rates)
    x = model.stock("X", initial=START, shadow_price="lam")
    a = model.parameter("a", POWER)
    z = model.parameter("z", 1)
    if players:
        own = [model.control(name) for name in ("h", "g")]
        model.next(x, z * ((1 - sum(own)) * x) ** a)
        both = [model.player(f"p{i}", [h], log(h * x)) for i, h in enumerate(own)]
        model.regime("game", players=both, strategies=players)
    else:
        h = model.control("h")
        model.next(x, z * ((1 - h) * x) ** a)
        model.regime("owner", maximize=log(h * x))
    return model


def exact(rates=RATES, power=POWER, players=1, years=None, first=None):
    """Each player's harvest rate and price by year, and present value. `first` replaces the harvest of year 0."""
    rho = 1 / (1 + np.take(rates, range(years or 900), mode="clip"))
    b = np.zeros(len(rho) + 1)
    for t in reversed(range(len(rho))):
        b[t] = 1 + power * rho[t] * b[t + 1]
    h = 1 / (players - 1 + b[:-1])
    h[0] = first or h[0]
    x = [START]
    for rate in h[:-1]:
        x.append(((1 - players * rate) * x[-1]) ** power)
    return h, b[:-1] / x, np.cumprod([1, *rho[:-1]]) @ np.log(h * x)


@pytest.mark.parametrize("rates", [RATES, [0.0] * 30 + [0.3], [3.0] * 20 + [0.03]])
def test_a_path_and_its_long_run(rates):
    h, prices, worth = exact(rates)
    path = fishery(rates).path(years=35)
    assert path.values["h"].tolist() == approx(h[:35], rel=1e-7)
    assert path.shadow_prices["lam"].tolist() == approx(prices[:35], rel=1e-7)
    assert path.present_value == approx(worth, rel=1e-8)
    assert path.inputs["discount_rate"] == rates
    assert fishery(rates).steady_state().values["h"] == approx(1 - POWER / (1 + rates[-1]))


def test_a_path_that_ends_before_the_rate_settles():
    assert fishery().path(years=1).present_value == approx(exact()[2], rel=1e-8)
    free = fishery().path(years=4, end="free")
    assert free.objective == approx(exact(years=4)[2], rel=1e-8)


def test_a_constant_list_is_the_constant():
    listed, constant = (fishery(rate).path(years=3) for rate in ([0.1] * 4, 0.1))
    assert listed.present_value == approx(constant.present_value, rel=1e-12)
    assert listed.inputs["discount_rate"] == 0.1


def test_a_parameter_by_year_is_a_list():
    model = fishery(0)
    model.discount(model.parameter("delta", 0.2) / 2)
    assert model.with_parameters(delta=[2 * rate for rate in RATES]).path(years=2).present_value == approx(exact()[2])


def test_checks_explanations_and_descriptions(tmp_path):
    model = fishery()
    model.check(years=8).assert_passed()
    assert str(model.path(years=4).explain(3))
    assert "0.5 from year 0, 0 from year 2, 0.3 from year 3" in str(model.describe())
    assert "ρ*lam'" in str(model.describe(conditions=True))
    assert model.report(tmp_path / "report.html", years=8)
    assert "0.1 from year 6" in (tmp_path / "report.html").read_text()


def test_sensitivities_match_differences():
    jacobian = differentiate(fishery().path(years=5)._result, ["discount_rate", "a"])
    moves = [lambda e: exact(np.add(RATES, e)), lambda e: exact(power=POWER + e)]
    for column, moved in zip(jacobian.derivatives.T, moves, strict=True):
        h, prices, worth = ((up - down) / 2e-6 for up, down in zip(moved(1e-6), moved(-1e-6), strict=True))
        assert column[jacobian.rows["h"]] == approx(h[:5], rel=1e-5)
        assert column[jacobian.rows["lam"]] == approx(prices[:5], rel=1e-5)
        assert column[jacobian.rows["present_value"]] == approx([worth], rel=1e-5)


@pytest.mark.slow
def test_sweeps():
    model = fishery(0)
    model.discount(model.parameter("base", RATES) + model.parameter("extra", 0))
    extras = np.linspace(0, 0.1, 9)
    table = model.sweep(extra=extras, years=3).table
    assert table["present_value"].tolist() == approx([exact(RATES + extra)[2] for extra in extras], rel=1e-7)
    assert model.sweep(extra=extras).table["h"].tolist() == approx(1 - POWER / (1.1 + extras))
    assert model.sweep(extra=[0.1, -0.1]).table["h"].isna().tolist() == [False, True]


@pytest.mark.parametrize("spread", [0, 0.1])
def test_the_feedback_rule(spread):
    rule = fishery().with_shock("z", "lognormal", spread).policy()
    h, prices, worth = exact()
    rho = 1 / (1 + np.take(RATES, range(900), mode="clip"))
    # Each year's shock adds its mean logarithm to that of all later stocks, less by the power in each.
    drift = -np.log1p(spread**2) / 2 * (1 - POWER ** np.arange(1, 901)) / (1 - POWER)
    assert rule.values["h"] == approx(h[0], rel=1e-4)
    assert rule.shadow_prices["lam"] == approx(prices[0], rel=1e-4)
    assert rule.present_value == approx(worth + np.cumprod(rho) @ drift, rel=1e-4)
    assert rule.check()


@pytest.mark.parametrize("strategies", ["open_loop", "feedback"])
def test_games(strategies):
    h, _, worth = exact(players=2)
    path = fishery(players=strategies).path(years=8)
    assert path.values["h"].tolist() == approx(h[:8], rel=1e-4)
    assert path.present_value == approx(2 * worth, rel=1e-4)


def test_the_global_search_sees_the_early_rates():
    """A stock with an Allee effect is taken whole at once under high early rates, and else kept for ever."""

    def first_harvest(rates):
        model = Model()
        model.discount(rates)
        x = model.stock("X", initial=1)
        h = model.control("h")
        left = (1 - h) * x
        model.next(x, 2 * left**2 / (0.75 + left**2))
        model.regime("owner", maximize=h * x)
        return model.path(years=2).values["h"][0]

    assert first_harvest(0.02) < 0.2
    assert first_harvest([0.6] * 6 + [0.02]) == approx(1)


def test_a_state_that_moves_by_chance():
    """The weather only scales the growth, and so leaves the best rates of harvest as they are."""
    model = Model()
    model.discount(RATES)
    x = model.stock("X", initial=START)
    h = model.control("h")
    weather = model.state("weather", ["wet", "dry"], transition=[[0.8, 0.2], [0.4, 0.6]])
    model.next(x, weather.pick(wet=1, dry=0.8) * ((1 - h) * x) ** POWER)
    model.regime("owner", maximize=log(h * x))
    assert model.path(years=8).values["h"].tolist() == approx(exact()[0][:8], rel=1e-3)


def test_options_against_every_schedule():
    model = Model()
    model.discount(RATES)
    x = model.stock("X", initial=1)
    cut = model.control("cut", options=[0, 1])
    model.next(x, (1 - cut) * x + 1)
    model.regime("owner", maximize=cut * (x**1.2 - 1))

    def worth(schedule):
        stock, factor, total = 1, 1, 0
        for taken, rate in zip(schedule, RATES, strict=True):
            total += factor * taken * (stock**1.2 - 1)
            stock, factor = (1 - taken) * stock + 1, factor / (1 + rate)
        return total

    best = max(map(worth, product([0, 1], repeat=len(RATES))))
    assert model.path(years=len(RATES), end="free").objective == approx(best)


def test_an_exported_model_follows_edits_of_the_rates():
    concrete = fishery().to_pyomo(years=8)
    assert harvestopt.solve(concrete).present_value == approx(exact()[2], rel=1e-6)
    concrete.discount_rate[1] = 0.05
    assert harvestopt.solve(concrete).present_value == approx(exact([0.5, 0.05, *RATES[2:]])[2], rel=1e-6)


def test_a_simulation_is_valued_with_the_plan_after_it():
    simulated = fishery().simulate(fix={"h": 0.2}, years=1)
    assert simulated.present_value == approx(exact(first=0.2)[2], rel=1e-7)


def test_advice_by_a_regime_is_refused(tmp_path):
    model = deer()
    model.discount(RATES)
    with pytest.raises(InputError, match="advise by a regime takes one discount rate"):
        model.advise(deer_mapping(tmp_path, regime="owner"))


def test_thousands_of_early_rates():
    problem = replace(pose(fishery(0.1)._spec), early_rates=(0.001,) * 2000)
    concrete = formulate(Frame(problem, 2100, "free"))
    assert value(concrete.harvestopt.discount_factor[2100]) == approx(1.001**-2000 * 1.1**-100)
    assert Instance.of(concrete, Settings()).weights.min() == approx(1.001**-2000 * 1.1**-100)
    assert _edges(problem.discounting, np.ones(2200)) == [0, 2076, 2173, 2200]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fishery([0.1, 0]).path(), "falls to 0 for ever"),
        (lambda: fishery([0.1, -0.1, 0.1]), "in year 1"),
        (lambda: fishery([]), "yearly values"),
        (lambda: fishery().risk(), "risk takes one discount rate"),
        (lambda: fishery().to_pyomo(years=3), "at least 6 years"),
        (lambda: harvestopt.Forest().discount([0.1, 0.05]), "rate for each year has no meaning"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(InputError, match=words):
        call()
