"""The choice of parameters: the search on known functions, and whole models against closed forms."""

import json
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy.optimize import minimize_scalar

import harvestopt
from harvestopt import Model
from harvestopt.analysis.choice import choose
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.interface.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.errors.HarvestWarning")

GROWTH = 0.5
RENT = 0.03


def searched(worth, **ranges):
    """The choice on a plain function, whose slopes are differences."""
    model = Model()
    for name in ranges:
        model.parameter(name, 1)

    def solve(spec):
        point = np.array([each.value for each in spec.parameters.values()])
        return SimpleNamespace(present_value=worth(*point), status="optimal", point=point)

    def slopes(record, _):
        steps = 1e-8 * np.eye(len(ranges))
        return np.array([(record.present_value - worth(*record.point - step)) / 1e-8 for step in steps])

    found = choose(model._spec, ranges, solve, slopes)
    return list(found.values.values()), [notice.code for notice in found.notices]


@pytest.mark.parametrize(
    ("worth", "span", "best", "codes"),
    [
        (lambda k: max(-((k - 2) ** 2), 0.01 - 40 * (k - 7.03) ** 2), (0, 10), 7.03, []),
        (lambda k: min(k, 5 * (3.21 - k) + 3.21), (0, 10), 3.21, []),
        (lambda k: -abs(k - 0.01), (0, 10), 0.01, []),
        (lambda k: -abs(k - 9.99), (0, 10), 9.99, []),
        (lambda k: k if k < 4.4 else 0, (0, 10), 4.4, []),
        (lambda k: (k - 0.2) ** 2, (0.1, 0.7), 0.7, ["choice_at_end"]),
        (lambda k: max(-((math.log(k / 0.05)) ** 2), -0.1 - math.log(k / 9) ** 2), (0.001, 1000), 0.05, []),
        (lambda k: 1.0, (2, 3), 2, ["choice_not_unique", "choice_at_end"]),
    ],
)
def test_peaks_kinks_jumps_and_ends(worth, span, best, codes):
    assert searched(worth, k=span) == ([approx(best, rel=1e-4)], codes)


def test_a_ridge_of_two_parameters():
    values, _ = searched(lambda a, b: 3 * min(a, 1.7 * b) - a**2 - b**2 / 2, a=(0, 4), b=(0, 4))
    a = 3 / (2 + 1 / 1.7**2)
    assert values == approx([a, a / 1.7], rel=1e-3)


def test_a_failure_is_not_passed_over():
    def worth(k):
        if k > 2.01:
            raise SolveError("No optimum.")
        return -k

    with pytest.raises(SolveError, match=r"choose stopped at k = 2\.0625"):
        searched(worth, k=(1, 3))


def test_infeasible_values_are_passed_over():
    def worth(k):
        if k > 2.01:
            raise InfeasibleError("No plan.")
        return k

    assert searched(worth, k=(1, 3)) == ([approx(2.01)], [])
    with pytest.raises(InfeasibleError, match="none of the 33 values of k"):
        searched(worth, k=(3, 4))


def reserve(rate=0.1):
    """A logistic stock on a rented area K. It starts high, and is cut to its best escapement at once."""
    model = Model()
    model.discount(rate)
    area = model.parameter("K", 1, bounds=(0, None))
    x = model.stock("X", initial=3)
    h = model.control("h")
    left = (1 - h) * x
    model.next(x, left + model.parameter("r", GROWTH) * left * (1 - left / area))
    model.regime("owner", maximize=h * x - RENT * area**2)
    return model


def best_area(rate):
    """The worth is 3 − s·K + (y·K − (1 + δ)·rent·K²)/δ, with the escapement s·K and the yield y·K."""
    share = (1 - rate / GROWTH) / 2
    return (GROWTH * share * (1 - share) - rate * share) / (2 * RENT * (1 + rate))


@pytest.mark.parametrize("rate", [0.1, pytest.param(0, marks=pytest.mark.slow)])
def test_the_best_area(rate):
    steady = reserve(rate).steady_state(choose={"K": (0.5, 4)})
    assert steady.chosen == {"K": approx(best_area(rate), rel=1e-6)}
    assert steady.values["X"] == approx(reserve(rate).with_parameters(steady.chosen).steady_state().values["X"])
    assert not steady.notices


@pytest.mark.slow
def test_a_free_end_counts_only_its_own_years():
    def worth(area):
        left = area * (1 - 0.1 / GROWTH) / 2
        return 3 - left + (left + GROWTH * left * (1 - left / area)) / 1.1 - RENT * area**2 * (1 + 1 / 1.1)

    best = minimize_scalar(lambda area: -worth(area), bounds=(0.1, 2), options={"xatol": 1e-9})
    path = reserve().path(years=2, end="free", choose={"K": "0.1:2"})
    assert (path.chosen["K"], path.present_value) == approx((best.x, -best.fun), rel=1e-6)


@pytest.mark.slow
def test_the_best_value_on_the_edge_of_feasibility():
    model = reserve()
    model.regime("frugal", maximize=model["h"] - 5 * model["K"])
    model.rule("ceiling", model["K"] * model["h"] >= 2 - model["K"], years=(0, 0))
    model.rule("floor", model["h"] <= 0.2, years=(0, 0))
    assert model.path("frugal", 2, end="free", choose={"K": (1, 3)}).chosen["K"] == approx(2 / 1.2, rel=1e-5)


@pytest.mark.slow
def test_a_rule_and_a_saved_result_say_what_was_chosen(tmp_path):
    rule = reserve().policy(choose={"K": (2, 3)})
    assert rule.chosen == rule.to_dict()["chosen"] == pickle.loads(pickle.dumps(rule)).chosen == {"K": 2}
    assert "lower end" in rule.warnings[-1]
    assert "Chosen" in str(rule)
    path = reserve().path(years=2, end="free", choose={"K": (2, 3)})
    path.save(tmp_path / "path.json")
    loaded = harvestopt.load_solution(tmp_path / "path.json")
    assert (loaded.chosen, loaded.inputs["choose"]) == ({"K": 2}, {"K": [2, 3]})
    assert "Chosen" in str(loaded)


def test_the_command(tmp_path):
    file = tmp_path / "pond.py"
    file.write_text(
        "from harvestopt import Model\n"
        "model = Model()\n"
        "a, b = model.parameter('a', 1), model.parameter('b', 1)\n"
        "X, h = model.stock('X', initial=a), model.control('h')\n"
        "model.next(X, (1 - h) * X)\n"
        "model.regime('owner', maximize=b * h * X - a**2 - (b - 1) ** 2, fix={'h': 1})\n"
    )
    words = ["path", str(file), "--years", "1", "--end", "free", "--format", "json"]
    done = CliRunner().invoke(main, [*words, "--choose", "a=0.2:2", "--choose", "b=0.5:3"])
    assert json.loads(done.stdout)["chosen"] == approx({"a": 2 / 3, "b": 4 / 3}, rel=1e-5)
    assert "two ranges" in CliRunner().invoke(main, [*words, "--choose", "a=1:2", "--choose", "a=2:3"]).stderr


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ({"K": (2, 1)}, "the lower first"),
        ({"K": "1:2:3"}, "two finite numbers"),
        ({"K": (1, math.inf)}, "two finite numbers"),
        ({"K": 2}, "two finite numbers"),
        ({"K": (-1, 2)}, "The parameter K"),
        ({"k": (1, 2)}, "K"),
        ({"X": (1, 2)}, "is a stock"),
        ("K", "a range for each name"),
        ({"discount_rate": (0.1, 0.2)}, "sets the discount rate"),
        (dict.fromkeys("abcde", (1, 2)), "at most 4"),
    ],
)
def test_bad_ranges(ranges, words):
    with pytest.raises(InputError, match=words):
        reserve([0.2, 0.1]).path(choose=ranges)


def test_refusals():
    ranges = {"K": (1, 2)}
    with pytest.raises(InputError, match="under chance"):
        reserve().with_shock("r", "normal", 0.1).policy(choose=ranges)
    with pytest.raises(InputError, match="time limit"):
        reserve().path(choose=ranges, time_limit=5)
    model = reserve()
    players = [model.player(name, [control], model["X"]) for name, control in (("a", "h"), ("b", model.control("g")))]
    model.regime("game", players=players)
    with pytest.raises(InputError, match="each player"):
        model.steady_state("game", choose=ranges)
    model.event("fire", 0.1)
    with pytest.raises(InputError, match="under chance"):
        model.path(choose=ranges)
