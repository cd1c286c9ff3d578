"""Two players take rates of one stock at a fixed price. Each leaves what earns the interest on the other's share."""

import pytest
from pytest import approx
from scipy.optimize import brentq

from harvestopt import Model


def grown(left):
    return 2 * left / (1 + left / 100)


def rivals(delta):
    model = Model("rivals")
    model.discount(delta)
    x, rates = model.stock("X", initial=80), {name: model.control(name, bounds=(0, 0.5)) for name in "gh"}
    model.next(x, grown((1 - sum(rates.values())) * x))
    model.regime("rivals", players=[model.player(f"p_{name}", [rate], rate * x) for name, rate in rates.items()])
    return model


def test_the_path_leads_to_the_living_steady_state():
    left = brentq(lambda s: (1 + s / grown(s)) / 2 * 2 / (1 + s / 100) ** 2 - 1.05, 1, 100)
    plan = rivals(0.05).path(years=3)
    assert plan.present_value == approx(80 - left + (grown(left) - left) / 0.05, rel=1e-9)
    assert [notice["code"] for notice in plan.notices] == ["continuum_of_equilibria"]


@pytest.mark.slow
def test_the_rates_that_keep_a_player_from_sparing_the_stock_are_shown():
    """Alone, a player would spare a stock that doubles. It is the other's later catch that makes it not pay."""
    plan = rivals(0.6).path(years=3)
    assert list(plan.values["X"]) == [80, 0, 0] and list(plan.values["g"]) == list(plan.values["h"]) == [0.5] * 3
    plan.check().assert_passed()
