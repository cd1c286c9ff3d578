"""Steady states keep the totals that the equations conserve."""

import numpy as np
import pytest

from harvestopt import Model, SolveError

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")


def pasture(delta=0.1, loss=0.0, inflow=0.0):
    """At rest r·(1 − 2X/A) = δ, so that X = A·(1 − δ/r)/2."""
    model = Model()
    model.discount(model.parameter("delta", delta))
    area = model.stock("A", initial=model.parameter("A0", 3.0))
    x, y = model.stock("X", initial=0.5), model.control("Y", bounds=(0, None))
    model.next(area, area + model.parameter("loss", loss) * (1 - area) + model.parameter("inflow", inflow))
    model.next(x, x + 0.4 * x * (1 - x / area) - y)
    model.regime("owner", maximize=5 * y - y**2 / 2)
    return model


def woodland(delta):
    """Six hectares in three ages. The old are cut, and what is cut is planted."""
    model = Model()
    model.discount(delta)
    young, middle, old = (model.stock(name, initial=size) for name, size in (("young", 3), ("middle", 2), ("old", 1)))
    cut, planted = model.control("cut", bounds=(0, None)), model.control("planted", bounds=(0, None))
    model.rule("replant", planted == cut)
    model.rule("standing", cut <= old)
    model.next(young, planted)
    model.next(middle, young)
    model.next(old, old + middle - cut)
    model.regime("owner", maximize=10 * cut - cut**2 + 3 * old)
    return model


def test_a_constant_stock_keeps_its_size_and_has_its_present_value_as_price():
    steady = pasture().steady_state()
    assert steady.values["A"] == pytest.approx(3) and steady.values["X"] == pytest.approx(1.125)
    rent = (5 - steady.values["Y"]) * 0.4 * (1.125 / 3) ** 2
    assert steady.shadow_prices["price_A"] == pytest.approx(rent * 1.1 / 0.1)


def test_without_discounting_the_price_is_the_rent():
    steady = pasture(0).steady_state()
    assert steady.values["X"] == pytest.approx(1.5) and steady.shadow_prices["price_A"] == pytest.approx(
        (5 - 0.3) * 0.1
    )
    assert "conserved_total" in [notice["code"] for notice in steady.notices]


def test_a_rule_can_conserve_a_total():
    steady = woodland(0).steady_state()
    assert steady.values["young"] == pytest.approx(2) and steady.values["old"] == pytest.approx(2)


def test_a_total_is_what_the_first_years_leave():
    model = pasture(0, inflow=[1.0, 0.5, 0.0])
    assert model.steady_state().values["A"] == pytest.approx(4.5)
    with pytest.raises(SolveError, match="A changes in the first years"):
        model.path(years=3)


def test_sensitivities_follow_the_total():
    table = pasture().steady_state().sensitivities().table.set_index(["name", "parameter"])
    assert table.loc[("X", "A0"), "derivative"] == pytest.approx(0.375)
    assert table.loc[("X", "delta"), "derivative"] == pytest.approx(-3.75)
    assert table.loc[("X", "loss"), "status"] == table.loc[("X", "inflow"), "status"] == "jump"


@pytest.mark.exhaustive(every=4)
@pytest.mark.slow
@pytest.mark.parametrize("delta", [0, 0.1])
@pytest.mark.parametrize("build", [pasture, woodland])
def test_the_checks_pass(build, delta):
    checks = build(delta).check()
    assert checks.passed, str(checks)


@pytest.mark.slow
@pytest.mark.parametrize("delta", [0, 0.1])
def test_a_cycle_keeps_the_total(delta):
    cycle = woodland(delta).steady_state(period=3)
    assert cycle.values[["young", "middle", "old"]].sum(axis=1).tolist() == pytest.approx([6] * 3)


@pytest.mark.slow
def test_sweeps_follow_the_total_where_there_is_one():
    frame = pasture().sweep(vary={"delta": [0, 0.1, 0.2], "A0": np.linspace(1, 4, 7)}).table
    assert frame["X"].tolist() == pytest.approx((frame["A0"] * (1 - frame["delta"] / 0.4) / 2).tolist())
    frame = pasture(0).sweep(vary={"loss": np.linspace(0.5, 0, 11)}).table
    assert frame["A"].tolist() == pytest.approx([1] * 10 + [3])
