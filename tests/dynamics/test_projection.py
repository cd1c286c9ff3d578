"""Controls are projected on the constraints that they break, alike in a batch and alone."""

import numpy as np
import pytest
from pyomo.core import log

import harvestopt
from harvestopt import Model
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.sizes import typical_sizes
from harvestopt.dynamics.transition import Transition
from harvestopt.model.problem import pose


def feasible_set(model):
    transition = Transition(pose(model._spec, None))
    return FeasibleSet(transition, typical_sizes(transition))


def two_ponds():
    """An equality, a cap that changes, counts that can take more than there is, and a term that is switched off."""
    model = Model("ponds")
    x, y = model.stock("X", initial=0.5), model.stock("Y", initial=0.5)
    a, b, c = (model.control(name, bounds=(0, None)) for name in "abc")
    model.next(x, x + 0.5 * x * (1 - x) - a - c)
    model.next(y, y + 0.3 * y * (1 - y) - b)
    model.rule("even", a == c)
    model.rule("cap", a + b <= model.parameter("most", [0.1, 0.3]))
    model.regime("owner", maximize=a + b + c + model.parameter("w", 0.0) * log(x))
    return model


@pytest.mark.parametrize("year", [0, 1, 7])
@pytest.mark.parametrize("make", [two_ponds, lambda: harvestopt.load("moose")])
def test_a_batch_moves_as_its_rows_do(make, year):
    feasible, rng = feasible_set(make()), np.random.default_rng(0)
    stocks = feasible.sizes.stocks * rng.uniform(-0.1, 1, (400, feasible.transition.n)).clip(0)
    shares = rng.uniform(-0.2, 1.2, (400, feasible.transition.k)).clip(0, 1)
    move = feasible.step(stocks, shares, year)
    assert (move.controls != feasible.controls(stocks, shares, year)).any(axis=1).sum() > 40
    alone = [feasible.step(stocks[[i]], shares[[i]], year) for i in range(len(stocks))]
    for together, rows in zip(move, zip(*alone, strict=True), strict=True):
        np.testing.assert_allclose(together, np.concatenate(rows), rtol=1e-8, atol=1e-9 * np.abs(together).max())


@pytest.mark.parametrize(("year", "most"), [(0, 0.1), (1, 0.3), (7, 0.3)])
def test_a_move_with_no_violation_obeys_its_own_years_rules(year, most):
    feasible, rng = feasible_set(two_ponds()), np.random.default_rng(0)
    controls = rng.uniform(0, 0.3, (400, 1)) * [1, 1, 1] * np.where(rng.random((400, 1)) < 0.5, [0, 2, 0], [1, 0, 2])
    move = feasible.move(np.ones((400, 2)), controls, year)
    a, b, c = move.controls[move.violation == 0].T
    assert len(a) > 200
    np.testing.assert_allclose(a, c, rtol=1e-9)
    assert (a + b).max() == pytest.approx(most)
