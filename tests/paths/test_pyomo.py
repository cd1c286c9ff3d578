"""The ConcreteModels that users get, edit and hand back."""

import numpy as np
import pytest
import small_models as small
from pyomo.environ import ConcreteModel, Constraint, Objective, Param, SolverFactory, Var, maximize, value
from pytest import approx

import harvestopt


@pytest.fixture(scope="module")
def moose():
    return harvestopt.load("moose").with_parameters(delta=0.05)


@pytest.mark.slow
def test_components_carry_the_model_files_names(moose):
    concrete = moose.to_pyomo("OM", years=6, end="free")
    assert isinstance(concrete, ConcreteModel)
    assert list(concrete.year) == list(range(6))
    assert concrete.p.ctype is Param and concrete.p.mutable
    assert concrete.h_f.ctype is Var and concrete.h_f[0].bounds == (0, 1)
    assert len(concrete.next_X_f) == len(concrete.female_calf) == 6
    assert value(concrete.X_f[0]) == approx(30_000)
    assert value(concrete.objective) == approx(moose.path("OM", years=6, end="free").objective)


@pytest.mark.slow
def test_an_edited_parameter_counts(moose):
    concrete = moose.to_pyomo("OM", years=8, end="free")
    concrete.K.set_value(70_000)
    wanted = moose.with_parameters(K=70_000).path("OM", years=8, end="free")
    assert harvestopt.solve(concrete).objective == approx(wanted.objective, rel=1e-9)


@pytest.mark.slow
def test_added_constraints_are_priced(moose):
    capped = moose.with_rule("cap", "X_f <= 35000 @ 5:5").path("OM", years=12, end="free")
    price = capped.shadow_prices["price_cap"][5]
    assert price > 0
    single, yearly = (moose.to_pyomo("OM", years=12, end="free") for _ in range(2))
    single.cap = Constraint(expr=single.X_f[5] <= 35_000)
    yearly.cap = Constraint(yearly.year, rule=lambda m, t: m.X_f[t] <= 35_000 if t == 5 else Constraint.Skip)
    assert harvestopt.solve(single).shadow_prices["price_cap"][5] == approx(price / 1.05**5)
    assert harvestopt.solve(yearly).shadow_prices["price_cap"][5] == approx(price)
    assert value(single.X_f[5]) == approx(35_000)
    assert single.dual[single.cap] == approx(price / 1.05**5)


def test_the_last_years_are_those_of_the_endless_plan_under_the_edits():
    fishery = harvestopt.load("fishery").with_rule("floor", "X >= 0.4 @ 3:")
    concrete = fishery.to_pyomo(years=5)
    concrete.r = 0.6
    concrete.cap = Constraint(expr=concrete.Y[3] <= 0.02)
    names = [each.name for each in concrete.component_objects()]
    found = harvestopt.solve(concrete)
    wanted = fishery.with_parameters(r=0.6).with_rule("cap", "Y <= 0.02 @ 3").path(years=5)
    assert np.array(found.values) == approx(np.array(wanted.values), rel=1e-6) and not found.warnings
    assert found.present_value == approx(wanted.present_value) == value(concrete.objective)
    assert [each.name for each in concrete.component_objects()] == names


@pytest.mark.slow
@pytest.mark.parametrize("delta", [0.05, pytest.param(0, marks=pytest.mark.exhaustive)])
def test_a_herd_under_a_cap_ends_as_the_endless_plan_does(moose, delta):
    moose = moose.with_parameters(delta=delta)
    concrete = moose.to_pyomo("OM", years=10)
    concrete.cows = Constraint(range(5, 10), rule=lambda m, t: m.X_f[t] <= 35_000)
    wanted = moose.with_rule("cows", "X_f <= 35000 @ 5:9").path("OM", years=10)
    found = harvestopt.solve(concrete)
    assert np.array(found.values) == approx(np.array(wanted.values), rel=1e-5, abs=1e-5)
    assert found.shadow_prices["lambda"].tolist() == approx(wanted.shadow_prices["lambda"].tolist(), rel=1e-5)


def test_an_end_from_which_no_plan_goes_on_is_called_approximate():
    concrete = harvestopt.load("fishery").with_rule("floor", "X >= 0.4 @ 3:").to_pyomo(years=4)
    concrete.emptied = Constraint(expr=concrete.X[4] <= 0.39)
    assert [notice["code"] for notice in harvestopt.solve(concrete).notices] == ["linear_terminal_value"]


def test_a_steady_state_is_a_concrete_model_too():
    model = small.fishery()
    assert harvestopt.solve(model.to_pyomo()).values["X"] == approx(0.4)


@pytest.mark.slow
def test_the_plugin_solves_the_concrete_model(moose):
    concrete = moose.to_pyomo("OM", years=10, end="free")
    SolverFactory("harvestopt").solve(concrete)
    wanted = moose.path("OM", years=10, end="free")
    assert concrete.dual[concrete.next_X_f[2]] * 1.05**3 == approx(wanted.shadow_prices["lambda"][3], rel=1e-5)


@pytest.mark.slow
def test_an_impossible_edit_raises_and_keeps_the_values(moose):
    concrete = moose.to_pyomo("OM", years=4, end="free")
    concrete.many = Constraint(expr=concrete.X_f[1] >= 1e6)
    before = value(concrete.X_f[1])
    with pytest.raises(harvestopt.InfeasibleError):
        harvestopt.solve(concrete)
    with pytest.raises(harvestopt.InfeasibleError):
        SolverFactory("harvestopt").solve(concrete)
    assert value(concrete.X_f[1]) == before


def test_other_models_are_sent_to_the_plugin():
    foreign = ConcreteModel()
    foreign.x = Var()
    foreign.goal = Objective(expr=foreign.x**2)
    with pytest.raises(harvestopt.InputError, match="SolverFactory"):
        harvestopt.solve(foreign)


def test_an_edited_objective_is_reported_as_it_is():
    concrete = harvestopt.load("fishery").to_pyomo(years=4)
    assert not any("was edited" in warning for warning in harvestopt.solve(concrete.clone()).warnings)
    concrete.objective.deactivate()
    concrete.catch = Objective(expr=sum(concrete.Y.values()), sense=maximize)
    plan = harvestopt.solve(concrete)
    assert plan.objective == approx(plan.values["Y"].sum()) and "objective was edited" in " ".join(plan.warnings)


def test_one_solve_of_a_changed_discounted_state_warns():
    concrete = harvestopt.load("fishery").to_pyomo()
    concrete.K = 2
    with pytest.warns(harvestopt.HarvestWarning, match="no equilibrium"):
        SolverFactory("harvestopt").solve(concrete)
