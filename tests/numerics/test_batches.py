"""Many points at once give what each gives alone."""

from inspect import signature

import casadi as ca
import numpy as np
import pytest

import harvestopt
from harvestopt.numerics import compiled
from harvestopt.numerics.compiled import OPERATIONS, call, tape_of
from harvestopt.numerics.kkt.newton import newton

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-300, 800.0, np.inf, -np.inf, np.nan]
PAIRS = np.tile([(x, y) for x in EDGES for y in EDGES], (4, 1))


def test_numpy_plays_every_operation_as_casadi_does():
    x, shared = ca.SX.sym("x", 2), ca.SX.sym("shared")
    terms = [ca.SX.binary(code, x[0], x[1]) for code in OPERATIONS if arity(code) == 2]
    terms += [ca.SX.unary(code, x[0]) for code in OPERATIONS if arity(code) == 1]
    terms.append(x[0] ** 2.5)
    function = ca.Function("all", [x, shared], [ca.vertcat(*terms), ca.diag(ca.vertcat(7, 1 / shared))])
    assert {code for code, *_ in tape_of(function)} >= set(OPERATIONS)
    for played, *alone in zip(call(function, PAIRS, 0.0), *(call(function, pair, 0.0) for pair in PAIRS), strict=True):
        np.testing.assert_allclose(played, alone, rtol=1e-14)


def arity(code):
    operation = OPERATIONS[code]
    return operation.nin if isinstance(operation, np.ufunc) else len(signature(operation).parameters)


def test_other_operations_are_left_to_casadi():
    x = ca.SX.sym("x")
    function = ca.Function("other", [x], [ca.atan(x)])
    points = np.linspace(-3, 3, 1000)[:, None]
    assert tape_of(function) is None
    np.testing.assert_allclose(call(function, points)[0], np.arctan(points))


@pytest.fixture(scope="module")
def moose():
    """The best state at a price of 107.5, and its conditions at other prices."""
    best = harvestopt.load("moose").with_parameters(p=107.5).steady_state("LOF")._result.evidence.plan.optimum

    def solved(prices, **options):
        p = np.tile(best.p, (len(prices), 1))
        p[:, best.instance.program.index([best.instance.model.p])[0]] = prices
        return newton(best.instance.conditions(p, best.scales), np.tile(best.z, (len(prices), 1)), **options)

    return best, solved


def test_a_point_does_not_depend_on_its_batch(moose):
    prices = [300, 107.5, 114, 60, 116, 107.6]
    together, solved = moose[1](prices, hold=True)
    assert 4 <= solved.sum() < len(prices)
    for i, price in enumerate(prices):
        alone, (own,) = moose[1]([price], hold=True)
        assert own == solved[i]
        if own:
            np.testing.assert_allclose(together.z[i], alone.z[0], rtol=1e-12)
            np.testing.assert_allclose(together.matrix[i], alone.matrix[0], rtol=1e-9, atol=1e-6)


def test_a_held_start_stays_on_its_branch_up_to_the_switch(moose):
    best, solved = moose
    state, reached = solved([114, 115.38], hold=True)
    assert reached.all()
    assert ((state.z[:, best.instance.controls[0]] > 0) == (best.trajectory.controls > 0)).all()


def test_buffers_go_with_their_function():
    x = ca.SX.sym("x")
    before = set(compiled._buffers)
    function = ca.Function("square", [x], [x**2])
    assert call(function, [[1.0], [3.0]])[0].tolist() == [[1], [9]]
    (key,) = set(compiled._buffers) - before
    del function
    assert key not in compiled._buffers


@pytest.mark.parametrize("name", ["rows", "jacobian", "hessian", "report", "gain", "bounds"])
def test_all_the_years_of_many_paths_at_once_give_what_each_path_gives(name):
    model = harvestopt.load("moose").with_parameters(delta=0.05, p=[70, 80, 75])
    function = getattr(model._study(None).path(30, "valued", None).program, name)
    rng = np.random.default_rng(0)
    shared, *others = (rng.uniform(0.5, 1, (40, function.nnz_in(i))) for i in range(function.n_in()))
    shared = shared[0] if others else shared
    for row, together in enumerate(zip(*call(function, shared, *others), strict=True)):
        alone = call(function, shared if others else shared[row], *(each[row] for each in others))
        np.testing.assert_allclose(np.concatenate(together), np.concatenate(alone), rtol=1e-10, atol=1e-10)
