"""Printing, parsing, rebuilding and evaluating expressions."""

import math
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harvestopt import Model
from harvestopt.errors import InputError
from harvestopt.model.expressions import evaluate, leaves, rule_text, substitute, text
from harvestopt.model.parse import parse_expression
from harvestopt.model.settings import with_rule

model = Model()
K, a = model.parameter("K", 4), model.parameter("lambda", 1)
X, h = model.stock("X", 1), model.control("h")
H = model.define("H", h * X)
SPEC = model._spec
VALUES = {"K": 4.3, "lambda": 1.7, "X": 2.9, "h": 0.3}


@pytest.mark.parametrize(
    "formula",
    ["lambda*X*(1 - X/K)", "X - (H + K)", "-X/K", "(X/K)**lambda", "exp(-K*X)", "K/(h*X)", "(-X)**2", "2*H"],
)
def test_a_formula_prints_as_it_was_typed(formula):
    assert text(parse_expression(SPEC, formula)) == formula


FORMULAS = st.recursive(
    st.sampled_from(["K", "X", "h", "H", "1", "2", "0.5", "-1", "-3"]),
    lambda part: (
        st.builds("({}){}({})".format, part, st.sampled_from("+-*/"), part)
        | st.builds(str.format, st.sampled_from(["-({})", "sin({})", "({})**2", "K**cos({})"]), part)
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(FORMULAS)
def test_printing_and_evaluating_agree_with_python(formula):
    names = {**VALUES, "H": VALUES["h"] * VALUES["X"], "sin": math.sin, "cos": math.cos}
    try:
        expected = eval(formula, names)
    except ZeroDivisionError:
        return
    expr = parse_expression(SPEC, formula)
    assert evaluate(expr, VALUES) == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert eval(text(expr), names) == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_quantities_are_opened_only_on_request():
    assert leaves(K * H) == {"K", "h", "X"}
    assert leaves(K * H, through=False) == {"K", "H"}
    assert evaluate(K * H, {"K": 2, "H": 10}) == 20


def test_substitution_turns_parameters_into_variables_and_back():
    concrete = pyo.ConcreteModel()
    concrete.z = pyo.Var(initialize=2)
    rebuilt = substitute(pyo.log(K) * X + H, {"K": concrete.z, "X": 3.0, "H": 5.0}.__getitem__)
    assert rebuilt.is_potentially_variable()
    assert pyo.value(rebuilt) == pytest.approx(3 * math.log(2) + 5)


@pytest.mark.parametrize("formula", ["log(-X)", "(-X)**0.5", "1/(X - 2.9)", "exp(1000*X)"])
def test_an_undefined_value_is_nan(formula):
    assert math.isnan(evaluate(parse_expression(SPEC, formula), VALUES))


def test_a_long_chain_of_quantities_needs_no_recursion():
    chain = Model()
    total = chain.stock("X", 1)
    for step in range(1200):
        total = chain.define(f"total_{step}", total + 1)
    assert evaluate(total, {"X": 5}) == 1205


def test_subtracting_in_place_leaves_a_quantity_as_defined():
    rest = H
    rest -= K
    assert (text(rest), text(H.expr)) == ("H - K", "h*X")


def test_rules_read_as_written_with_variables_on_the_left():
    def shown(relation):
        return rule_text(with_rule(SPEC, "new", relation).rules["new"])

    assert shown(X >= 0.3 * H) == "X >= 0.3*H"
    assert rule_text(with_rule(SPEC, "new", h + H <= X).rules["new"]) == "h + H <= X"
    assert rule_text(with_rule(SPEC, "new", H >= X).rules["new"]) == "H >= X"
    assert shown(K <= X) == "X >= K"
    assert shown(K == X) == "X == K"
    assert shown("5 == H") == "H == 5"
    assert shown("5 >= H") == "H <= 5"


@pytest.mark.parametrize(
    ("suffix", "years"),
    [
        ("", (0, None)),
        ("@ 5:", (5, None)),
        ("@3:7", (3, 7)),
        ("@ :7", (0, 7)),
        ("@ 4", (4, 4)),
        ("@ end", "end"),
    ],
)
def test_a_typed_rule_takes_years(suffix, years):
    assert with_rule(SPEC, "cap", f"X <= 5 {suffix}").rules["cap"].years == years


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("X^2 <= 1", r"with \*\*"),
        ("X = 1", "Write == "),
        ("X < 1", "cannot use <"),
        ("0 <= X <= 1", "two rules"),
        ("X", "exactly one of"),
        ("x <= 1", "Did you mean 'X'"),
        ("X <= 50,000", "no separators"),
        ("X <= 9**9**9", "too large"),
        ("X <= 1e999", "too large"),
        ("X <= nan", "not a finite"),
        ("X <= 1/0", "undefined"),
        ("X <= (-8)**0.5", "undefined"),
        ("abs(X) <= 1", "not smooth"),
        ("X.value <= 1", "not allowed"),
        ("X <= print(1)", "no function 'print'"),
        ("X <= " + "-" * 5000 + "1", "formula"),
        ("X <= " + "1+" * 9000, "longer than"),
        ("K <= 1", "no stock or control"),
        ("X <= 1 @ soon", "After @"),
        ("X <= 1 @ 7:3", "before it starts"),
        ("X <= 1 @ 99999", "9,999"),
        ("H <= 1 @ end", "depends on h"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_typed_rule_is_refused(typed, message):
    with pytest.raises(InputError, match=message):
        with_rule(SPEC, "cap", typed)


def test_a_quantity_may_use_those_of_a_model_from_another_process():
    script = (
        "import pickle, sys; from harvestopt.model.expressions import evaluate;"
        "model = pickle.load(sys.stdin.buffer); print(evaluate(model.define('last', 2 * model['q2']), {'a': 2}))"
    )
    chain = Model()
    link = chain.parameter("a", 2)
    for i in range(3):
        link = chain.define(f"q{i}", link + 1)
    run = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(chain), capture_output=True, check=True)
    assert float(run.stdout) == 10
