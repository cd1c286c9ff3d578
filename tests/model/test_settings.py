"""The bundled models, and changes to a finished model."""

import math

import numpy as np
import pandas as pd
import pytest

from harvestopt import Model
from harvestopt.errors import InputError
from harvestopt.model.expressions import evaluate, text
from harvestopt.model.load import load_file
from harvestopt.model.parameter_table import with_parameter_table
from harvestopt.model.problem import pose
from harvestopt.model.settings import (
    with_fixed,
    with_initial,
    with_parameters,
    with_rule,
    without,
)


@pytest.fixture(scope="module")
def moose():
    return load_file("moose")._spec


def rules(spec, regime):
    return [rule.name for rule in pose(spec, regime).rules]


def test_the_moose_equations_hold_at_the_known_optimum(moose):
    problem = pose(moose)
    herd = {"X_y": 25799.488, "X_f": 48525.715, "X_m": 13042.568}
    rates = {"h_c": 0.26519525, "h_y": 0, "h_f": 0.21320158, "h_m": 0.93641785}
    point = {**problem.parameters_in(None), **herd, **rates}
    assert problem.regime.name == "OM"
    assert evaluate(problem.regime.maximize, point) == pytest.approx(132_146_260, rel=1e-6)
    assert {name: evaluate(stock.next, point) for name, stock in moose.stocks.items()} == pytest.approx(herd)
    assert pose(moose, "LO_uniform").choices == ["h_c"]


def test_a_derived_default_follows_its_parameters_until_it_is_set(moose):
    shrinking = with_parameters(moose, {"K": [1920, 192, 192]})
    assert pose(shrinking).values["a"] == pytest.approx((0.01, 0.1))
    assert pose(with_parameters(shrinking, {"a": 0.5})).values["a"] == (0.5,)
    assert pose(moose).values["K"] == (80_000,)


@pytest.mark.parametrize(
    ("value", "series"),
    [
        (np.int64(80), (80,)),
        (np.array(80.0), (80,)),
        (np.array([1.0, 2.0]), (1, 2)),
        (pd.Series([1, 2]), (1, 2)),
        (range(3), (0, 1, 2)),
        ("2*w_c", (130,)),
    ],
)
def test_a_parameter_takes_numbers_in_any_container(moose, value, series):
    assert pose(with_parameters(moose, {"p": value})).values["p"] == series


@pytest.mark.parametrize(
    ("change", "values", "message"),
    [
        (with_parameters, {"s": 90}, "s is 90, but it must be between 0 and 1. For 90 %, write 0.9"),
        (with_parameters, {"p": math.nan}, "p must be a finite number"),
        (with_parameters, {"p": [1, -1]}, "p in year 1 is -1"),
        (with_parameters, {"p": []}, "p needs between 1 and"),
        (with_parameters, {"p": None}, "p must be a number"),
        (with_parameters, {"p": {0: 1}}, "one number for each year"),
        (with_parameters, {"p": pd.Series([1, 2], index=[0, 5])}, "index"),
        (with_parameters, {"p": "X_f"}, "parameters only"),
        (with_parameters, {"detla": 0}, "Did you mean 'delta'"),
        (with_parameters, {"X_f": 1}, "X_f is a stock"),
        (with_initial, {"X_f": -5}, "X_f is -5, but it must be at least 0"),
        (with_initial, {"X_c": 5}, "X_c is a quantity"),
        (with_fixed, {"h_f": 1.5}, "h_f is 1.5"),
        (with_fixed, {"hf": 0}, "Did you mean 'h_f'"),
        (without, ["femalecalf"], "Did you mean 'female_calf'"),
    ],
)
def test_a_bad_setting_is_refused_at_once_by_name(moose, change, values, message):
    with pytest.raises(InputError, match=message):
        change(moose, values)


@pytest.mark.parametrize(
    ("change", "values", "message"),
    [
        (with_parameters, {"K": "1/a"}, "circle"),
        (with_parameters, {"s": "r"}, "s is 1.15"),
        (with_parameters, {"p": "1/v"}, "p must be a finite"),
        (with_parameters, {"delta": [0.1, 0]}, "delta falls to 0 for ever"),
        (with_initial, {"X_f": "-K"}, "X_f is -80000"),
        (with_fixed, {"h_f": "r"}, "h_f in OM is 1.15"),
        (with_fixed, {"h_f": "H_c/X_f", "h_c": "h_f"}, "circle"),
    ],
)
def test_settings_that_clash_are_refused_when_posed(moose, change, values, message):
    spec = change(moose, values)
    with pytest.raises(InputError, match=message):
        pose(spec)


def test_bounds_must_be_in_order_in_every_year():
    model = Model()
    X = model.stock("X", 1)
    h = model.control("h", bounds=(0.2, model.parameter("cap", [1, 0.5, 0.1, 1])))
    model.next(X, X - h)
    model.regime("owner", maximize=h)
    with pytest.raises(InputError, match=r"above its upper bound, 0\.1 in year 2"):
        pose(model._spec)


def test_rules_join_and_leave_every_regime(moose):
    added = with_rule(moose, "bulls", "X_m >= 0.4*X_f")
    assert (rules(added, "OM"), rules(added, "Current")) == (["female_calf", "bulls"], ["bulls"])
    freed = without(added, [moose.rules["female_calf"]])
    assert rules(freed, "OM") == ["bulls"]
    assert "female_calf" in freed.rules
    assert rules(moose, "OM") == ["female_calf"]


def test_a_fixed_policy_joins_those_of_the_regime(moose):
    fix = pose(with_fixed(moose, {"h_y": "0.5*h_c"}), "OM_uniform").regime.fix
    assert {name: text(policy) for name, policy in fix.items()} == {
        "h_y": "0.5*h_c",
        "h_f": "h_c",
        "h_m": "h_c",
    }


def test_a_table_sets_parameters(moose, tmp_path):
    file = tmp_path / "local.csv"
    file.write_text("name,value,comment\np,80,ours\na,10/K\n")
    values = pose(with_parameter_table(moose, file)).parameters_in(0)
    assert (values["p"], values["a"]) == (80, 10 / 80_000)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,value\np,80\ns,90", "row 3, column value: The parameter s is 90"),
        ("name,value\ndetla,0", "row 2, column name: .*'delta'"),
        ("name,value\np,", "row 2, column value: The cell is empty"),
        ("name,value\np,1\np,2", "row 3, column name: p is also in row 2"),
        ("name,value,maxx\np,1,2", "Did you mean 'max'"),
    ],
)
def test_a_bad_table_of_settings_names_the_cell(moose, tmp_path, content, message):
    file = tmp_path / "local.csv"
    file.write_text(content)
    with pytest.raises(InputError, match=message):
        with_parameter_table(moose, file)
