"""Declaring shocks, and what the commands that know none say of them."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from small_models import reed

import harvestopt
from harvestopt import InputError, load
from harvestopt.dynamics.shocks import Shocks
from harvestopt.interface.cli import main
from harvestopt.model.problem import pose
from harvestopt.model.settings import with_parameters
from harvestopt.numerics.distributions import merged, with_moments


def codes(result):
    return [notice["code"] for notice in result.notices]


@pytest.mark.parametrize("kind", ["normal", "lognormal", "uniform", "gamma", "beta"])
@pytest.mark.parametrize(("mean", "sd"), [(0.9, 0.002), (0.5, 0.25), (0.5, 12**-0.5)])
def test_quadrature_and_draws_have_the_stated_moments(kind, mean, sd):
    distribution = with_moments(kind, mean, sd, (0, 1))
    for order in (9, 17):
        values, probabilities = distribution.quadrature(order)
        moments = probabilities @ values[:, 0], (probabilities @ (values[:, 0] - mean) ** 2) ** 0.5
        assert moments == pytest.approx((mean, sd), rel=1e-5)
    draws = distribution.sample(np.random.default_rng(0), 100_000)
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), rel=0.01)


def test_merged_outcomes_keep_their_mean():
    shocks = Shocks(pose(load("moose").with_shock("s", "beta", 0.03).with_shock("p", "gamma", 10)._spec))
    values, probabilities = merged(shocks.quadrature(0, 7), 6)
    assert len(values) == 6 and probabilities @ values == pytest.approx([0.95, 75])


def test_a_formula_follows_the_draw():
    shocks = Shocks(pose(load("moose").with_shocks({"K": [60_000, 100_000]})._spec))
    assert shocks.names == ["K", "a"] and shocks.quadrature(0, 3).values[:, 1] == pytest.approx([3.2e-4, 1.92e-4])


@pytest.mark.parametrize(
    "text",
    [
        "z,probability\n0.5,0.2\n1,0.8\n",
        "Winters\n\nYear;Z;Probability;note\n2001;0,5;0,2;deep snow\n2002;1;0,8;\n2003;7;0;\n",
        "z\n0.5\n1\n1\n1\n1\n",
    ],
)
def test_a_tables_mean_replaces_the_value(tmp_path, text):
    (tmp_path / "winters.csv").write_text(text)
    steady = reed().with_shocks(tmp_path / "winters.csv").steady_state("half")
    assert steady.inputs["parameters"]["z"] == pytest.approx(0.9)
    assert {"shock_mean", "shocks_ignored"} <= set(codes(steady)) and len(steady.inputs["shocks"]) == 1


def test_a_frames_column_of_text_is_ignored():
    model = reed().with_shocks(pd.DataFrame({"winter": ["hard", "mild"], "z": [0.5, 1.5]}))
    assert model.describe().to_dict()["shocks"] == [{"outcomes": {"z": [0.5, 1.5]}, "probabilities": [0.5, 0.5]}]


def test_every_command_without_shocks_says_so():
    model = reed(delta=0).with_fixed(h=0.2)
    for result in (model.simulate("half", 2), model.sweep("half", delta=[0.1]), model.steady_state("half").explain()):
        assert codes(result).count("shocks_ignored") == 1
    assert "uniform, with a standard deviation of 0.0577" in repr(model.describe())


def test_a_copy_of_a_model_takes_its_table_of_outcomes(tmp_path):
    (tmp_path / "winters.csv").write_text("z\n0.5\n1.5\n")
    lines = [
        "from harvestopt import Model",
        "model = Model()",
        'z = model.parameter("z", 1)',
        'model.shocks("winters.csv")',
    ]
    lines += ['x = model.stock("x", 1)', "model.next(x, z * x)", 'model.regime("none", maximize=x)']
    (tmp_path / "herd.py").write_text("\n".join(lines))
    (tmp_path / "copy").mkdir()
    harvestopt.new_model(tmp_path / "copy" / "twin.py", source=tmp_path / "herd.py")
    assert load(tmp_path / "copy" / "twin.py").describe().to_dict()["shocks"][0]["outcomes"] == {"z": [0.5, 1.5]}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.with_shock("x", "normal", 1), "no parameter 'x'.*x is a stock"),
        (lambda m: m.with_shock("z", "lognormel", 1), "Did you mean 'lognormal'"),
        (lambda m: m.with_shock("z", "normal", -1), "at least 0"),
        (lambda m: m.with_shock("z", "normal", "0.1*x"), "parameters only"),
        (lambda m: m.shock("z", "normal", 1), "already has a shock"),
        (lambda m: m.with_shocks({"z": [1, 2], "probability": [0.5, 0.6]}), "add up to 1.1.*divide"),
        (lambda m: m.with_shocks({"z": [1, 2], "probability": [20, 80]}), "For 20 %, write 0.2"),
        (lambda m: m.with_shocks({"z": [1, 2], "probability": [-1, 2]}), "from 0 to 1"),
        (lambda m: m.with_shocks(pd.DataFrame({"z": [1, -2]})), "An outcome of z is -2"),
        (lambda m: m.with_shocks({"z": [1, 2], "delta": [0.1]}), "differ in length"),
        (lambda m: m.with_shocks({"z": range(10_001)}), "limit is 10,000"),
        (lambda m: m.with_shocks({"probability": [1]}), "no outcome"),
        (lambda m: load("moose_pine").with_shock("r", "normal", 1), "no meaning"),
    ],
)
def test_bad_shocks_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(reed())


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("chance", ["1/10", "9/10"]),
        ("how often", ["1 in 10", "otherwise"]),
        ("share", ["ca. 10 %", "ca. 90 %"]),
        ("Likelihood", ["rare", "usual"]),
        ("Sannsynlighet", ["lav", "høy"]),
        ("of all", ["¼", "¾"]),
        ("note", ["0.1", "0.9"]),
        ("scenario", ["33%", "66%"]),
    ],
)
def test_a_column_that_looks_like_probabilities_is_not_dropped(tmp_path, title, cells):
    frame = pd.DataFrame({"z": [0.5, 1.5], title: cells})
    frame.to_csv(tmp_path / "winters.csv", index=False)
    for table in (frame, tmp_path / "winters.csv"):
        with pytest.raises(InputError, match=f"column {title} looks like the chances.*Call it probability"):
            reed().with_shocks(table)
    assert reed().with_shocks(frame.assign(probability=[0.1, 0.9]))._spec.shocks[0].probabilities == (0.1, 0.9)


@pytest.mark.parametrize(
    ("text", "words"),
    [("z,,note\n1,1/10,a\n2,9/10,b\n", "under no heading"), ("z,w\n1,#DIV/0!\n2,#DIV/0!\n", "no parameter 'w'")],
)
def test_probabilities_with_no_heading_or_no_value_are_not_dropped(tmp_path, text, words):
    (tmp_path / "winters.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        reed().with_shocks(tmp_path / "winters.csv")


def test_labels_with_digits_are_no_probabilities():
    table = {"winter": ["1995/96", "1996/97"], "year": [0, 1], "snow": ["20 % more than usual", "-"], "z": [0.2, 0.8]}
    assert reed().with_shocks(table)._spec.shocks[0].outcomes == {"z": (0.2, 0.8)}


def test_a_column_p_may_be_the_price_or_the_probability():
    with pytest.raises(InputError, match="could be the parameter p, or the chances"):
        load("moose").with_shocks({"s": [0.75, 1], "p": [0.2, 0.8]})
    assert load("moose").with_shocks({"s": [0.75, 1], "p": [60, 90]})._spec.shocks[0].names == ("p", "s")


def test_the_order_of_the_columns_does_not_change_the_futures():
    columns = {"r": [0.3, 0.5, 0.7], "K": [1.2, 0.8, 1.0]}
    one, other = (
        load("fishery").with_shocks(table).risk(years=4, draws=20, policies="Y=0.1*X").to_dict()
        for table in (columns, dict(reversed(columns.items())))
    )
    assert one == other


def test_a_parameter_of_a_table_cannot_also_be_set(tmp_path):
    fishery = load("fishery")
    table = {"r": [0.2, 0.8]}
    drawn = fishery.with_shocks(table)
    (tmp_path / "fitted.csv").write_text("name,value\nK,1\nr,0.9\n")
    (tmp_path / "years.csv").write_text("year,r\n2030,0.5\n2031,0.9\n")
    for call in (
        lambda: drawn.with_parameters(r=0.9),
        lambda: drawn.with_parameters(tmp_path / "fitted.csv"),
        lambda: drawn.with_parameters(tmp_path / "years.csv"),
        lambda: drawn.sweep(r=[0.5, 0.9]),
        lambda: fishery.with_parameters(r=0.9).with_shocks(table),
        lambda: fishery.with_parameters(tmp_path / "fitted.csv").with_shocks(table),
        # A fit sets its estimates in this way.
        lambda: drawn._with(with_parameters(drawn._spec, {"r": 0.9})).risk(years=1, policies="Y=0"),
    ):
        with pytest.raises(InputError, match="gives the outcomes of r, so that r cannot also be set"):
            call()
    assert drawn.with_parameters(r=0.5, K=2)._spec.parameters["K"].value == 2


def test_the_command_can_free_a_parameter_from_its_table(tmp_path):
    (tmp_path / "rates.csv").write_text("r\n0.2\n0.8\n")
    command = ["steady", "fishery", "--set", "r=0.9", "--shocks", str(tmp_path / "rates.csv"), "--format", "json"]
    refused = CliRunner().invoke(main, command)
    assert refused.exit_code == 2 and "--shock r=normal:0" in refused.stderr
    freed = CliRunner().invoke(main, [*command, "--shock", "r=normal:0"])
    assert json.loads(freed.stdout)["inputs"]["parameters"]["r"] == 0.9


def test_a_misspelt_column_is_refused(tmp_path):
    (tmp_path / "winters.csv").write_text("z,probabilty\n1,0.1\n2,0.9\n")
    with pytest.raises(InputError, match="Did you mean 'probability'"):
        reed().with_shocks(tmp_path / "winters.csv")
