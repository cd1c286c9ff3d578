"""Sensitivities against finite differences of whole solves, and against closed forms."""

import csv
import io
import json

import numpy as np
import pytest
from click.testing import CliRunner

from harvestopt import InputError, Model, load, load_solution
from harvestopt.interface.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")
slow = pytest.mark.slow


def solved(model, regime, how):
    return model.path(regime, **how) if "years" in how else model.steady_state(regime, **how)


def numbers(solution, rows):
    data = solution.to_dict()
    named = data | data["values"] | data["shadow_prices"]
    cells = (named[name] for name in rows["name"])
    return np.array([c[year] if isinstance(c, list) else c for c, year in zip(cells, rows["year"], strict=True)])


def hold_against_differences(model, regime, how, names, step=1e-4):
    """Each side against a one-sided difference of the second order. Gives the table."""
    base = solved(model, regime, how)
    table = base.sensitivities(*names).table
    for name, rows in table.groupby("parameter"):
        value = np.array(base.inputs["parameters"][name])
        size = np.abs(value).max() or 1e-2
        sides = {"right": 1, "left": -1} if (rows.status == "kink").any() else {"right": 1}
        assert set(rows.status) <= {"smooth", "one-sided", "kink"}, name
        for column, side in sides.items():
            h = side * step * size
            near, far = (
                numbers(solved(model.with_parameters({name: (value + k * h).tolist()}), regime, how), rows)
                for k in (1, 2)
            )
            differences = (4 * near - far - 3 * rows.value) / (2 * h)
            typical = (rows.value.abs() / size + differences.abs()).groupby(rows["name"]).transform("max")
            errors = (rows[column] - differences).abs()
            assert (errors <= 2e-5 * typical + 1e-9).all(), rows.assign(differences=differences)[
                ~(errors <= 2e-5 * typical + 1e-9)
            ].to_string()
    return table


CASES = [
    ("moose", "LO", {}, {}, "K"),
    ("moose", "Current", {"delta": 0.03}, {}, "r delta"),
    ("fishery", "custom", {}, {"years": 8}, "K"),
    *(
        pytest.param(*case, marks=slow)
        for case in [
            ("moose", "OM", {}, {}, "K delta v"),
            ("moose", "LO", {"delta": 0.05}, {}, "s"),
            ("fishery", "owner", {}, {"years": 8}, "r delta"),
            ("fishery", "owner", {"r": [0.3, 0.6, 0.5]}, {"years": 8, "end": "free"}, "r"),
            ("fishery", "owner", {"delta": 0.8}, {"years": 5}, "r delta"),
            ("red_deer", "case2", {}, {}, "h_max"),
            ("trophy", "competitive", {}, {}, "gamma"),
            ("moose", "LOF", {}, {}, "p r b d_f w_y"),
            ("moose", "LO", {}, {}, "p a s_c w_f delta"),
            ("moose", "OM", {"delta": 0.05}, {"years": 12}, "K p delta"),
            ("moose", "LO", {}, {"years": 12}, "s"),
            ("moose", "LO", {"delta": 0.05}, {"years": 12, "end": "free"}, "r"),
            ("red_deer", "case3", {"delta": 0.04}, {}, "psi x_min delta"),
            ("red_deer", "case2", {}, {"years": 6}, "h_max"),
            ("trophy", "MB", {}, {}, "r delta"),
            ("trophy", "competitive", {"delta": 0.05}, {"years": 6}, "gamma"),
        ]
    ),
]


@pytest.mark.exhaustive(every=8)
@pytest.mark.parametrize(("name", "regime", "settings", "how", "parameters"), CASES)
def test_bundled_models(name, regime, settings, how, parameters):
    hold_against_differences(load(name).with_parameters(settings), regime, how, parameters.split())


def pond(**settings):
    """The best catch is min(want, cap, other)."""
    model = Model("pond")
    want, cap, other = (model.parameter(name, 1.0) for name in ("want", "cap", "other"))
    start, curve = model.parameter("start", 5.0), model.parameter("curve", 1.0)
    model.discount(model.parameter("delta", 0.1))
    x, y = model.stock("X", initial=2 * start, shadow_price="lambda"), model.control("Y", bounds=(0, cap))
    model.next(x, 0.5 * x + 4 - y)
    model.rule("limit", y <= other, shadow_price="omega")
    model.regime("owner", maximize=want * y - curve * y**2 / 2)
    return model.with_parameters(settings)


def row(solution, name, parameter):
    return solution.sensitivities(parameter).table.set_index("name").loc[name]


@pytest.mark.slow
def test_a_kink_has_two_derivatives():
    table = hold_against_differences(pond(other=3, delta=0), None, {}, ["want", "cap"]).set_index(["name", "parameter"])
    assert table.loc[("Y", "want"), ["left", "right"]].tolist() == pytest.approx([1, 0])
    assert table.status["Y", "want"] == table.status["X", "cap"] == "kink"
    assert np.isnan(table.derivative["Y", "want"])
    assert table.status["objective", "want"] == "smooth"


@slow
def test_initial_stocks_and_bounds_move_a_path():
    table = hold_against_differences(pond(want=2, other=3), None, {"years": 4}, ["start", "cap"])
    assert table.query("name == 'X' and parameter == 'start'").derivative.tolist() == pytest.approx([2, 1, 0.5, 0.25])


def test_two_limits_that_coincide():
    solution = pond(want=2).steady_state()
    assert row(solution, "Y", "other")[["left", "right"]].tolist() == pytest.approx([1, 0])
    omega = row(solution, "omega", "other")
    assert (omega.status, omega.right) == ("jump", 0)
    assert np.isnan(omega.left)


def test_a_flat_optimum_has_no_derivative():
    solution = pond(want=0, curve=0, other=3).steady_state()
    assert row(solution, "Y", "want").status in ("jump", "not unique")
    assert row(solution, "Y", "start").status == "not unique"
    assert solution.sensitivities("want", "start").derivatives.loc["Y"].isna().all()


@slow
def test_a_cycle():
    model = Model("pulse")
    r, scale = model.parameter("r", 0.8), model.parameter("scale", 1.5)
    x, h = model.stock("X", initial=0.5), model.control("h", bounds=(0, 1))
    left = (1 - h) * x
    model.next(x, left + r * left * (1 - left))
    model.regime("owner", maximize=(h * x) ** scale)
    table = hold_against_differences(model, None, {"period": 3}, ["r", "scale"])
    assert table.query("name == 'h'").value.nunique() > 1


def test_the_fishery_s_closed_form():
    """X = K·(r − δ)/(2r)."""
    found = load("fishery").steady_state().sensitivities()
    assert found.derivatives.loc["X"].to_dict() == pytest.approx({"r": 0.2, "K": 0.4, "delta": -1})
    assert found.elasticities.loc["X"].to_dict() == pytest.approx({"r": 0.25, "K": 1, "delta": -0.25})
    edge = row(load("fishery").with_parameters(delta=0).steady_state(), "X", "delta")
    assert (edge.status, edge.derivative) == ("one-sided", pytest.approx(-1))
    assert np.isnan(edge.left)


def test_a_chain_of_defined_parameters_follows_the_first():
    model = Model("chain")
    want, growth = model.parameter("first", 2.0), model.parameter("growth", 0.001)
    for link in range(30):
        want = model.parameter(f"want_{link}", want * (1 + growth))
    x, y = model.stock("X", initial=1), model.control("Y", bounds=(0, None))
    model.next(x, 0.5 * x + 4 - y)
    model.regime("owner", maximize=want * y - y**2 / 2)
    found = model.steady_state().sensitivities("first", "growth", "want_28").derivatives.loc["Y"]
    assert found.tolist() == pytest.approx([1.001**30, 60 * 1.001**29, 1.001])


def test_refusals(tmp_path):
    solution = load("fishery").steady_state()
    with pytest.raises(InputError, match="delta"):
        solution.sensitivities("delt")
    solution.save(tmp_path / "saved.json")
    with pytest.raises(InputError, match="loaded from a file"):
        load_solution(tmp_path / "saved.json").sensitivities()
    with pytest.raises(InputError, match="no meaning for a forest"):
        load("moose_pine").steady_state().sensitivities()


def test_the_command():
    def run(*arguments):
        return CliRunner().invoke(main, ["sensitivity", *arguments])

    text = run("moose").stdout
    assert "largest elasticities" in text
    assert max(map(len, text.splitlines())) <= 80
    arguments = ("fishery", "--years", "3", "--parameter", "K", "--format")
    rows = list(csv.DictReader(io.StringIO(run(*arguments, "csv").stdout)))
    listed = json.loads(run(*arguments, "json").stdout)["sensitivities"]
    assert [float(each["derivative"]) for each in rows] == [each["derivative"] for each in listed]
    assert {each["year"] for each in listed} == {None, 0, 1, 2}
    for bad in (["moose_pine"], ["fishery", "--parameter", "x"], ["fishery", "--years", "3", "--period", "2"]):
        assert run(*bad).exit_code == 2
