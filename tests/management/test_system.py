"""The system that carries out quotas, and the root finding under it, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from pyomo.environ import exp, sqrt
from small_models import reed

from harvestopt import Model
from harvestopt.dynamics.transition import Transition
from harvestopt.io.pickling import pickled
from harvestopt.management.quotas.controls import largest_shares
from harvestopt.management.quotas.counts import counts_of
from harvestopt.management.quotas.system import QuotaSystem
from harvestopt.management.risk.control_rule import parse_control_rule
from harvestopt.management.risk.operating_model import OperatingModel
from harvestopt.management.risk.request import request_of
from harvestopt.model.problem import pose

HERDS = np.array([[100.0], [10.0], [0.0]])


def system_of(model, *names):
    transition = Transition(pose(model._spec), all_controls=True)
    return QuotaSystem(transition, counts_of(transition, {}), names)


def herd(growth=0, gain=lambda x, taken: taken):
    model = Model("herd")
    x = model.stock("X", initial=50, unit="animals")
    taken = model.control("H", bounds=(0, None), unit="animals")
    model.next(x, (1 + growth) * x - taken)
    model.regime("owner", maximize=gain(x, taken))
    return model


def test_the_largest_share_is_on_the_safe_side_of_its_root():
    def margin(shares):
        line, curve, step, flat, never = shares
        with np.errstate(invalid="ignore"):
            return np.array([0.25 - line, 0.5 - curve**2, np.sqrt(1e-9 - step), min(0, 0.6 - flat), -1 - never])

    shares = largest_shares(margin, (5,))
    assert shares == pytest.approx([0.25, 0.5**0.5, 1e-9, 0.6, 0], rel=1e-14, abs=0)
    assert (margin(shares)[:4] >= 0).all()


@pytest.mark.parametrize(
    ("model", "taken", "left"),
    [
        (herd(0.5), [20, 15, 0], [130, 0, 0]),
        (herd(0.5).with_rule("there", "H <= X"), [20, 10, 0], [130, 5, 0]),
        (herd(0.5, lambda x, taken: sqrt(x - taken)), [20, 10, 0], [130, 5, 0]),
    ],
    ids=["empty stock", "rule", "undefined gain"],
)
def test_an_order_is_capped_in_each_herd_by_what_is_there(model, taken, left):
    move = system_of(model, "H").move(HERDS, np.full((3, 1), 20.0), 0)
    assert move.controls[:, 0] == pytest.approx(taken, rel=1e-12, abs=0)
    assert move.after[:, 0] == pytest.approx(left, rel=1e-12, abs=0)
    assert move.violation.tolist() == [0, 1, 1]


def test_a_quota_is_solved_for_at_the_true_stocks_and_a_tied_control_follows():
    model = Model("effort")
    x = model.stock("X", initial=50)
    effort = model.control("E", bounds=(0, 300))
    boats = model.control("B", bounds=(0, None))
    catch = model.define("C", x * (1 - exp(-0.01 * effort)))
    model.next(x, x - catch)
    model.regime("owner", maximize=catch - boats, fix={"B": effort / 2})
    system = system_of(model, "C")
    orders = system.orders(2 * HERDS[:2], np.array([20.0]), 0)
    move = system.move(HERDS[:2], orders, 0)
    assert move.controls == pytest.approx(np.outer([-100 * math.log(0.8), 300], [1, 0.5]), rel=1e-13)
    assert move.violation.tolist() == [0, 1]


def test_a_control_rule_gives_its_quota_or_nan_and_pickles():
    model = OperatingModel(request_of(pose(reed()._spec), 1, 1, 0, None, 0.05, None, None))
    rule = pickle.loads(pickled(parse_control_rule(model, "H=sqrt(x - 36)", {})))
    orders = rule(0, HERDS)
    assert orders[0] == 8 and rule.is_unsure(HERDS, orders).tolist() == [False, True, True]


def test_the_years_in_which_a_rule_has_no_answer_are_counted_and_take_nothing():
    result = reed(sd=0).risk(years=2, draws=2, policies="h=sqrt(x - 36)/8")
    assert result.policies[0]["values"]["h"]["mean"] == [1, 0]
    assert "undefined in 50 % of the years" in result.warnings[-1]


def test_an_empty_stock_that_is_filled_and_taken_whole_leaves_no_trace():
    model = Model("stages")
    young, old = model.stock("X", initial=100), model.stock("Y", initial=0)
    hunt = model.control("H", bounds=(0, None))
    model.next(young, young)
    model.next(old, 0.1 * young + 0.8 * (old - hunt))
    model.regime("owner", maximize=hunt)
    system = QuotaSystem(Transition(pose(model._spec), all_controls=True), {}, ["H"])
    stocks = np.column_stack([np.linspace(50, 100, 40), np.zeros(40)])
    move = system.move(stocks, np.full((40, 1), 60.0), 0)
    assert not move.after[:, 1].any() and move.controls[:, 0] == pytest.approx(stocks[:, 0] / 8)
