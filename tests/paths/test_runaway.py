"""A stock that cannot settle is named, and only a problem that is unbounded is called so."""

import pytest
from pyomo.environ import log

import harvestopt
from harvestopt import Model, SolveError, UnboundedError

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")
slow = pytest.mark.slow


def one_stock(delta, following, gain, *, counted=False):
    model = Model()
    model.discount(delta)
    x, y = model.stock("X", initial=1.0), model.control("Y", bounds=(0, None))
    model.next(x, following(x, y))
    if counted:
        landed = model.stock("landed", initial=0)
        model.next(landed, landed + y)
    model.regime("owner", maximize=gain(x, y))
    return model


@pytest.mark.parametrize("delta", [0, pytest.param(0.2, marks=slow)])
def test_a_running_total_is_named(delta):
    model = one_stock(delta, lambda x, y: x + 0.6 * x * (1 - x / 2) - y, lambda x, y: 3 * y - y**2, counted=True)
    with pytest.raises(SolveError, match="because landed cannot settle") as caught:
        model.steady_state()
    assert "smooth" not in str(caught.value)


@slow
def test_endless_growth_with_a_finite_value_has_a_path():
    model = one_stock(0.1, lambda x, y: 1.15 * x - y, lambda x, y: log(y))
    with pytest.raises(SolveError, match="X cannot settle"):
        model.steady_state()
    assert model.path(years=2).values["Y"][0] == pytest.approx(1.15 / 11)


def test_a_gain_with_a_limit_is_not_unbounded():
    with pytest.raises(SolveError, match="X cannot settle"):
        one_stock(0, lambda x, y: 1.1 * x - y, lambda x, y: y / (1 + y)).steady_state()
    with pytest.raises(UnboundedError):
        one_stock(0, lambda x, y: 1.1 * x - y, lambda x, y: log(y)).steady_state()


@pytest.mark.slow
def test_a_pollutant_is_unbounded_only_if_its_damage_is_too_small():
    with pytest.raises(UnboundedError):
        one_stock(0.1, lambda x, y: 0.9 * x + y, lambda x, y: y - 0.19 * x).path(years=2)
    assert one_stock(0.1, lambda x, y: 0.9 * x + y, lambda x, y: y - 0.21 * x).path(years=2).values["Y"][0] == 0


def test_a_far_off_carrying_capacity_is_found():
    model = one_stock(0, lambda x, y: x + 0.03 * x * (1 - x / 1e22) - y, lambda x, y: y)
    assert model.steady_state().values["X"] == pytest.approx(5e21)


def test_starts_that_only_the_polish_finishes_count_as_cut_short():
    with pytest.raises(SolveError, match="cut short"):
        harvestopt.load("moose").with_solver(options={"max_iter": 0}).steady_state()


@slow
def test_a_stock_that_is_left_to_grow_has_its_present_value():
    model = one_stock(0.05, lambda x, y: 1.02 * x - y, lambda x, y: y + 0.1 * x)
    assert model.path(years=2).present_value == pytest.approx(0.1 * 1.05 / 0.03)


def test_a_rule_that_repeats_a_fixed_policy_is_no_cause_for_a_warning():
    model = harvestopt.load("fishery").with_rule("share", "Y == 0.1*X").with_fixed(Y="0.1*X")
    assert not model.steady_state().warnings
