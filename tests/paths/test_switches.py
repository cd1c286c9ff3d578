"""A term that a parameter of 0 switches off does no harm."""

import casadi as ca
import numpy as np
import pytest
from pyomo.environ import ConcreteModel, Expression, Param, Var, log, sqrt

from harvestopt import Model
from harvestopt.numerics.compiled import call
from harvestopt.numerics.solvers.translate import translate

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")

TERMS = {
    "root": lambda m: m.w * sqrt(m.x),
    "inside": lambda m: sqrt(m.w * m.x),
    "inside a power": lambda m: (m.x * m.w * m.x / (1 + m.x)) ** 0.3,
    "log": lambda m: 2 * m.w * m.x * log(m.x),
    "exponent": lambda m: m.x**m.w - 1,
    "division": lambda m: m.w / m.x,
    "named": lambda m: (m.root + m.x) * m.w,
    "formula": lambda m: (1 - (1 - m.w) ** 2) * log(sqrt(m.x)),
}


def derivatives(term, switches):
    m = ConcreteModel()
    m.x, m.w = Var(), Param(initialize=0.0, mutable=True)
    m.root = Expression(expr=sqrt(m.x))
    body = translate([[TERMS[term](m)]], [m.x], [m.w], switches=switches)
    (f,), x, w = body.parts, body.x, body.p
    parts = [f, ca.gradient(f, x), ca.hessian(f, x)[0], ca.jacobian(ca.gradient(f, x), w)]
    return ca.Function("f", [x, w], [ca.densify(ca.vertcat(*parts))])


@pytest.mark.parametrize("term", TERMS)
def test_a_guard_changes_only_what_is_singular(term):
    guarded, plain = derivatives(term, {"w"}), derivatives(term, ())
    for count in (1, 300):
        assert (call(guarded, np.zeros((count, 1)), [0.0])[0][:, :3] == 0).all()
    assert call(guarded, [0.7], [0.4])[0] == pytest.approx(call(plain, [0.7], [0.4])[0])
    by_switch, true = (call(function, [0.7], [0.0])[0][3] for function in (guarded, plain))
    assert by_switch == pytest.approx(true) if np.isfinite(true) else not np.isfinite(by_switch)


def reserve():
    """With w = 0 nothing is taken, and the catch lies where its root has no slope."""
    model = Model()
    model.discount(model.parameter("delta", 0.05))
    w, x, y = model.parameter("w", 0.0), model.stock("X", initial=0.5), model.control("Y", bounds=(0, None))
    model.next(x, x + 0.6 * x * (1 - x / 2) - y)
    model.regime("keep", maximize=x - 4 * y + w * model.define("utility", sqrt(y)))
    model.regime("take", maximize=y - y**2 / 2 + w * log(x))
    model.regime("inside", maximize=y - y**2 / 2 + sqrt(w * x))
    return model


@pytest.mark.slow
def test_a_steady_state_and_its_sensitivities():
    steady = reserve().steady_state("keep")
    assert steady.values["X"] == pytest.approx(2) and steady.values["Y"] == 0
    slopes = {
        regime: reserve().steady_state(regime).sensitivities().table.set_index(["name", "parameter"]).loc["X"]
        for regime in ("take", "inside")
    }
    x, y = 11 / 12, 0.6 * 11 / 12 * 13 / 24
    assert slopes["take"].loc["w", "derivative"] == pytest.approx(1 / x / (1 - y) / 0.6)
    assert np.isnan(slopes["inside"].loc["w", "derivative"])
    assert slopes["inside"].loc["delta", "derivative"] == pytest.approx(-1 / 0.6)


@pytest.mark.slow
def test_the_checks_pass():
    checks = reserve().check()
    assert checks.passed, str(checks)


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.parametrize("regime", ["keep", "inside"])
def test_a_sweep_to_0_agrees_with_single_solves(regime):
    model = reserve().with_parameters(delta=0)
    frame = model.sweep(vary={"w": np.linspace(0.5, 0, 11)}, regime=regime).table
    for row in (5, 10):
        assert frame["X"][row] == pytest.approx(
            model.with_parameters(w=frame["w"][row]).steady_state(regime).values["X"]
        )
