"""Other numbers reuse what is compiled, and other equations never do."""

import copy

import numpy as np
import pytest
from pytest import approx

import harvestopt
from harvestopt import Model
from harvestopt.formulation.concrete import Frame, formulate
from harvestopt.modeling.problem import pose
from harvestopt.optimization import cache
from harvestopt.optimization.instance import Instance
from harvestopt.solvers.ipopt import Settings


def pond():
    model = Model("pond")
    x, y = model.stock("X", initial=0.5), model.control("Y", bounds=(0, None))
    model.discount(model.parameter("delta", 0.05))
    model.next(x, x + model.parameter("r", 0.5) * x * (1 - x) - y)
    model.regime("owner", maximize=y - y**2)
    return model


def solved(model):
    return model.path(years=4, end="free").to_dict()


@pytest.fixture
def compiled(monkeypatch):
    frames = []
    monkeypatch.setattr(cache, "formulate", lambda frame: frames.append(frame) or formulate(frame))
    return frames


def test_other_numbers_compile_nothing_and_change_no_digit(compiled):
    model = pond()
    solved(model)
    count = len(compiled)
    again = solved(model.with_parameters(r=0.7, delta=0.1).with_initial(X=0.2))
    assert len(compiled) == count
    assert again == solved(pond().with_parameters(r=0.7, delta=0.1).with_initial(X=0.2))


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.with_rule("cap", "Y <= 0.05"),
        lambda model: model.with_fixed(Y=0.02),
        lambda model: model.with_parameters(r=[0.1, 0.9, 0.5]),
        lambda model: (model.rule("floor", model["X"] >= 0.45), model)[1],
    ],
)
def test_another_structure_gets_its_own_answer(change):
    used = pond()
    before = solved(used)
    assert before != solved(change(used)) == solved(change(pond()))


def test_other_solver_options_take_effect():
    used = pond()
    solved(used)
    with pytest.raises(harvestopt.InputError, match="no_such_option"):
        solved(used.with_solver(options={"no_such_option": 1}))


def test_the_oldest_models_make_room(compiled, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_VARIABLES", 50)
    study = pond()._study(None)
    for years in (10, 11, 10, 12, 10, 11):
        study.path(years, "free", None)
    assert [frame.years for frame in compiled] == [10, 11, 12, 11]
    assert not copy.deepcopy(study._compiled)._kept


@pytest.mark.parametrize("end", ["free", "valued"])
def test_a_staged_path_has_the_functions_of_the_whole(end):
    moose = harvestopt.load("moose").with_parameters(p=[60, 70, 80], delta=0.05).with_fixed(h_y="0.5*h_c")
    problem = pose(moose.with_rule("cap", "X <= 1e5 @ 2:3").with_rule("last", "X_f >= 1e4 @ end")._spec)
    model = formulate(Frame(problem, 6, end, 6))
    whole, staged = (Instance(model, Settings(), staged=each) for each in (False, True))
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0.1, 0.9, whole.program.n), rng.normal(size=whole.program.m)
    x[whole.stocks] *= 5e4
    for name, arguments in {"values": (), "report": (), "gradient": (), "jacobian": (), "hessian": (0.7, y)}.items():
        one, two = (getattr(each.program, name).call([x, each.p, *arguments]) for each in (whole, staged))
        for expected, found in zip(one, two, strict=True):
            assert found.full() == approx(expected.full(), rel=1e-10), name
    assert staged.program.rows(x, y, staged.p).full() == approx(whole.program.rows(x, y, whole.p).full(), rel=1e-10)


def test_an_exported_model_is_the_users_own():
    model = pond()
    before = solved(model)
    first, second = model.to_pyomo(years=4, end="free"), model.with_parameters(r=0.7).to_pyomo(years=4, end="free")
    assert (first.r.value, second.r.value) == (0.5, 0.7)
    first.Y[0].fix(0)
    assert not second.Y[0].fixed and solved(model) == before
