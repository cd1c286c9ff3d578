"""SolverFactory("harvestopt") answers as Pyomo's ipopt does, and refuses what it does not understand."""

import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from conda_routes import every_route, root, solver
from pyomo.core.expr.relational_expr import NotEqualExpression
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from pytest import approx

import harvestopt
from harvestopt import InfeasibleError, InputError

BUNDLED = pyo.SolverFactory("harvestopt")


def arc(model):
    model.a, model.b = Port(initialize={"flow": model.x}), Port(initialize={"flow": model.y[0]})
    return Arc(source=model.a, destination=model.b)


def logic(model):
    model.open = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=model.open)


@pytest.mark.parametrize(
    "part",
    [
        lambda m: Disjunction(expr=[[m.x <= 1], [m.x <= 2]]),
        lambda m: Complementarity(expr=complements(m.x >= 0, m.y[0] >= 0)),
        lambda m: pyo.SOSConstraint(var=m.y, sos=1),
        arc,
        logic,
    ],
)
def test_what_needs_a_transformation_is_refused(part):
    model = root()
    model.y = pyo.Var(range(2), bounds=(1, 2))
    model.part = part(model)
    with pytest.raises(InputError, match=r"IPOPT cannot take the \w+ part"):
        BUNDLED.solve(model)


def test_an_edited_model_refuses_a_disjunction_too():
    model = harvestopt.load("fishery").to_pyomo()
    model.either = Disjunction(expr=[[model.X[0] <= 0.1], [model.X[0] >= 0.9]])
    with pytest.raises(InputError, match="Disjunct"):
        harvestopt.solve(model)


def test_a_fixed_variable_keeps_its_bounds():
    model = root()
    model.h = pyo.Var(bounds=(0, 1))
    model.cap.set_value(model.x <= model.h)
    model.h.fix(3)
    with pytest.raises(InfeasibleError, match="h is fixed at 3"):
        BUNDLED.solve(model)


@every_route
def test_duals_stay_moderate_with_no_interior(route):
    model = root()
    model.X = pyo.Var(bounds=(0, 4))
    model.start = pyo.Constraint(expr=model.X == 4)
    model.cap.set_value(model.x <= model.X)
    solver(route).solve(model)
    assert -1 < model.dual[model.start] <= 0.25
    assert model.dual[model.start] + model.ipopt_zU_out[model.X] == approx(0.25, rel=1e-6)


@every_route
@pytest.mark.parametrize(
    ("gain", "best"),
    [
        (lambda m: pyo.sqrt(m.x) + (m.zero * m.x) ** 0.5, 4),
        (lambda m: -((m.x - 3) ** 2) - m.x ** (1 + m.zero), 2.5),
        (lambda m: -((m.x - pyo.floor(2.5 + m.zero)) ** 2) + m.x * pyo.ceil(m.held), 2.5),
        (lambda m: pyo.Expr_if(m.x <= 2, -((m.x - 3) ** 2), -2 * (m.x - 2.5) ** 2 - 0.5), 2.5),
        (lambda m: pyo.Expr_if(pyo.inequality(-1, m.x, 9), -((m.x - 3) ** 2), 0), 3),
    ],
)
def test_parameters_count_as_their_numbers(route, gain, best):
    model = root(start=0.0 if best == 2.5 else 1.0)
    model.zero, model.held = pyo.Param(initialize=0, mutable=True), pyo.Var()
    model.held.fix(0.5)
    model.gain.expr = gain(model)
    solver(route).solve(model)
    assert model.x.value == approx(best, rel=1e-6)


def test_blocks():
    model = pyo.ConcreteModel()
    model.part = pyo.Block()
    model.part.x = pyo.Var(initialize=1)
    model.part.root = pyo.Constraint(expr=model.part.x**2 == 4)
    BUNDLED.solve(model.part)
    other = kernel.block()
    other.x, other.dual = kernel.variable(value=0), kernel.suffix(direction=kernel.suffix.IMPORT)
    other.cap, other.cost = kernel.constraint(other.x <= 1), kernel.objective((other.x - 2) ** 2)
    BUNDLED.solve(other)
    assert [model.part.x.value, other.x.value, other.dual[other.cap]] == approx([2, 1, -2], rel=1e-6)


@pytest.mark.smoke
def test_options_as_pyomo_takes_them(tmp_path):
    model = root()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.x, 0.1), (model.cap, 20), (model.gain, 3)])
    options = {"nlp_scaling_method": "user-scaling", "halt_on_ampl_error": "yes", "OF_tol": 1e-9}
    results = BUNDLED.solve(model, options=options, logfile=tmp_path / "log", timelimit=60, keepfiles=False)
    assert [model.x.value, model.dual[model.cap]] == approx([4, 0.25], rel=1e-6)
    assert results.solver.time > 0 and "Optimal Solution Found" in (tmp_path / "log").read_text()
    stopped = BUNDLED.solve(root(), options_string="max_iter=1", load_solutions=False)
    assert stopped.solver.termination_condition == pyo.TerminationCondition.maxIterations
    with pytest.raises(InputError, match="Did you mean 'load_solutions'"):
        BUNDLED.solve(model, load_solution=False)
    assert BUNDLED.version() > (3, 12)


def test_an_abstract_model_and_an_unknown_relation_are_refused():
    with pytest.raises(InputError, match="create_instance"):
        BUNDLED.solve(pyo.AbstractModel())
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=2)
    differs = NotEqualExpression((model.x, 9))
    model.loss = pyo.Objective(expr=pyo.Expr_if(differs, (model.x - 1) ** 2, (model.x - 3) ** 2))
    with pytest.raises(InputError, match="'!='"):
        BUNDLED.solve(model)


def test_a_time_limit_is_not_spent_twice(capfd):
    results = BUNDLED.solve(root(), timelimit=1e-9, load_solutions=False, tee=True)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert capfd.readouterr().err.count("EXIT") == 1
