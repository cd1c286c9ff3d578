import numpy as np
import pytest
from pytest import approx
from small_models import estates

import harvestopt
from harvestopt import InputError, Model


def owner(delta=0.05):
    """The owner ignores a damage of 0.2 for each animal that is left, and one for each cow among them."""
    model = Model()
    model.discount(delta)
    gain, damage = 0, 0
    for name, harm in (("a", 0.2), ("b", 0.1)):
        x, h = model.stock(f"x_{name}", initial=60), model.control(f"h_{name}")
        left = model.define(f"left_{name}", (1 - h) * x)
        model.next(x, left + 0.8 * left * (1 - left / 100))
        gain, damage = gain + model.define(f"shot_{name}", h * x), damage + harm * left
    model.regime("owner", maximize=gain)
    model.regime("society", maximize=gain - damage)
    return model


def codes(result):
    return [notice["code"] for notice in result.notices]


def test_the_tax_is_the_damage():
    found = owner(0).incentives("owner", toward="society", on=["left_a", "left_b"])
    assert found.payments == approx({"left_a": -0.2, "left_b": -0.1}) and found.reached and not found.warnings
    left = 62.5 * (0.8 - np.array([0.2, 0.1]))
    assert found.cost == approx(-left @ [0.2, 0.1])
    assert found.gains.loc["owner", ["before", "after"]].tolist() == approx([40, (0.8 * left * (1 - left / 100)).sum()])


@pytest.mark.slow
def test_of_several_sets_the_smallest_is_given():
    found = owner().incentives("owner", toward="society", on=["left_a", "2*left_a", "left_b"])
    assert list(found.payments.values()) == approx([-0.04, -0.08, -0.1], rel=1e-4)
    assert codes(found) == ["payments_not_unique"]
    assert found.model.steady_state("owner").values.left_a == approx(62.5 * (1.8 - 1.05 * 1.2))


@pytest.mark.slow
def test_too_few_instruments_give_the_best_and_its_share():
    """The loss is quadratic in each damage that is left unpaid."""
    found = owner().incentives("owner", toward="society", on="left_a + left_b")
    assert not found.reached and codes(found) == ["target_not_reached"]
    assert found.payments["left_a + left_b"] == approx(-0.15, rel=1e-2)
    assert found.recovered == approx(1 - 2 * 0.05**2 / (0.2**2 + 0.1**2), rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("regime", [pytest.param("open_loop", marks=pytest.mark.exhaustive), "feedback"])
def test_estates_are_paid_for_what_wanders_to_the_neighbour(regime):
    model = estates()
    found = model.incentives(regime, toward="joint", on=["p0=left0", "p1=left1"])
    assert found.reached and (found.gains.change > 0).all()
    if regime == "feedback":
        # The neighbour's part of what one more animal left is worth to both.
        assert found.payments == approx({"left0": 0.2 * 1.2 / 1.04, "left1": 1.2 * 0.1 / 1.18}, rel=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("regime", ["open_loop", "feedback"])
def test_a_fee_on_a_linear_gain_can_do_nothing(regime):
    found = estates().incentives(regime, toward="joint", on=["p0=shot0", "p1=shot1"])
    assert not found.reached and found.recovered == 0 and "only scales the gain of p0" in found.warnings[0]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_landowners_who_pay_for_the_traffic_choose_what_society_would():
    moose = harvestopt.load("moose")
    assert moose.incentives("LOF", toward="OM", on="T").payments == approx({"T": -1})
    assert moose.incentives("LOF", toward="OM", on=[f"H_{stage}" for stage in "cyfm"]).reached


@pytest.mark.parametrize(
    ("regime", "on", "message"),
    [
        ("open_loop", ["left0"], "say who is paid, as in p0=left0"),
        ("open_loop", ["p2=left0"], "no player 'p2'"),
        ("open_loop", ["p0=delta"], "no stock or control"),
        ("open_loop", ["p0=lft0"], "Did you mean 'left0'"),
        ("open_loop", [], "at least one"),
        ("joint", ["left0"], "both joint"),
    ],
)
def test_a_mistake_is_named(regime, on, message):
    with pytest.raises(InputError, match=message):
        estates().incentives(regime, toward="joint", on=on)
