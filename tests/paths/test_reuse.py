"""Other numbers reuse what is compiled, and other equations never do."""

import copy

import numpy as np
import pytest
from pytest import approx

import harvestopt
from harvestopt import Model
from harvestopt.model.problem import pose
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.formulation.concrete import Frame, formulate
from harvestopt.paths.optimization import cache
from harvestopt.paths.optimization.instance import Instance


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
    compile_ = cache.Cache._compiled
    monkeypatch.setattr(cache.Cache, "_compiled", lambda *given: frames.append(given[2]) or compile_(*given))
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


def dated_moose():
    moose = harvestopt.load("moose").with_parameters(p=[60, 70, 80], delta=0.05).with_fixed(h_y="0.5*h_c")
    moose = moose.with_rule("cap", "X <= 1e5 + p @ 2:3").with_rule("late", "X_m >= 10 @ 9:")
    return moose.with_rule("last", "X_f >= 1e4 @ end")


def crowded_herd():
    model = harvestopt.Model("herd")
    top = model.parameter("top", [0.5, 0.7, 0.9])
    x = [model.stock(f"x{i}", initial=1, bounds=(0, 1e6 * top)) for i in range(12)]
    h = model.control("h", bounds=(0, top))
    total, weight = model.define("total", sum(x)), model.define("weight", sum(i * each for i, each in enumerate(x, 1)))
    for i, stock in enumerate(x):
        model.next(stock, (1 - h) * x[i - 1] if i else weight**0.5 / (1 + total))
    model.regime("owner", maximize=h * total)
    return model


@pytest.mark.parametrize("model", [dated_moose, crowded_herd])
@pytest.mark.parametrize(("end", "years", "final"), [("free", 6, 6), ("valued", 11, 4), ("free", 1, 1)])
def test_a_repeated_year_is_the_whole_path(model, end, years, final):
    frame = Frame(pose(model()._spec), years, end, final)
    whole, staged = Instance.of(formulate(frame), Settings()), cache.Cache().instance(0, frame, Settings())
    assert len(staged.model.year) == 1
    for name in ("stocks", "controls", "equations", "rules", "sums", "order", "weights"):
        assert np.array_equal(getattr(staged, name), getattr(whole, name)), name
    assert {k: v.rows.tolist() for k, v in staged.prices.items()} == {
        k: v.rows.tolist() for k, v in whole.prices.items()
    }
    assert np.array_equal(staged.bounds(staged.p), whole.bounds(whole.p))
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0.1, 0.9, whole.program.n), rng.normal(size=whole.program.m)
    x[whole.stocks] *= 5e4
    more = {"hessian": (0.7, y)}
    for name in ("values", "gain", "bodies", "report", "gradient", "jacobian", "hessian"):
        one, two = (getattr(each.program, name).call([x, each.p, *more.get(name, ())]) for each in (whole, staged))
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


def test_a_repeated_year_finds_a_rule_only_in_its_own_years():
    frame = Frame(pose(dated_moose()._spec), 6, "free", 6)
    instance = cache.Cache().instance(0, frame, Settings())
    program, model = instance.program, instance.model
    assert (program.by_date(model.cap, 8) >= program.n).tolist() == [t in (2, 3) for t in range(8)]
    assert (program.by_date(model.late, 8) == -1).all()
    assert program.index([None, model.X_f[1]]).tolist() == [-1, program.by_date(model.X_f, 2)[1]]


def test_only_the_rules_of_its_year_can_be_broken():
    transition = pond().with_rule("cap", "Y <= 0.1 @ 2:3")._study(None).transition
    stocks, controls = np.ones((2, 1)), np.array([[0.05], [0.2]])
    assert transition.breaks_rules(stocks, controls, 2).tolist() == [False, True]
    assert not transition.breaks_rules(stocks, controls, 4).any()
