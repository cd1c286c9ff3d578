"""Advice names arguments in Python, and flags on the command line."""

import pickle
import re
import warnings

import pytest
from click.testing import CliRunner

import harvestopt
from harvestopt.errors import HarvestWarning, InputError
from harvestopt.interface.cli import main


@pytest.fixture(scope="module")
def models():
    return {name: harvestopt.load(name) for name in ("moose", "moose_pine")}


@pytest.mark.parametrize(
    ("name", "call", "argument", "flag"),
    [
        ("moose", lambda m: m.simulate(years=2), 'take={"H_c": NUMBER}', "--fix h_c=0"),
        ("moose", lambda m: m.simulate("OM"), "years=", "--years"),
        ("moose", lambda m: m.simulate(years=2, fix={"H_f": 1}), "take=", "--take"),
        ("moose", lambda m: m.plan(max_change="x"), "max_change='x'", "--max-change x"),
        ("moose", lambda m: m.plan(max_change={"zz": 1}), "max_change: ", "--max-change: "),
        ("moose", lambda m: m.plan(now="zz"), "now: ", "--now: "),
        ("moose", lambda m: m.plan(count={"zz": "H"}), 'count["zz"]', "--count zz"),
        ("moose", lambda m: m.plan(targets="X_f >= 9 @ 2030:"), "start_year=", "--start-year"),
        ("moose", lambda m: m.steady_state(box=2), "certify=True", "--certify"),
        ("moose", lambda m: m.with_parameters(X_f=2), "with_initial", "--initial"),
        ("moose", lambda m: m.sweep(), "vary=", "--vary"),
        ("moose", lambda m: harvestopt.Model().reproduce(), "table=", "--table"),
        ("moose_pine", lambda m: m.with_fixed(m=1), "with_fixed has", "--fix has"),
    ],
)
def test_an_error_has_both_wordings(models, name, call, argument, flag):
    with pytest.raises(InputError) as caught:
        call(models[name])
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert argument in str(error) and not re.search("--[a-z]", str(error))
        assert flag in error.notice.words(terminal=True)


def test_braces_in_an_error_are_only_text(models):
    with pytest.raises(InputError, match=re.escape("'{x}'")):
        models["moose"].plan(now="{x}")


@pytest.mark.slow
def test_every_format_but_json_can_name_flags():
    plan = harvestopt.load("fishery").plan(years=1)
    for form in ("html", "latex", "warnings"):
        assert "--whole" in plan.render(form, terminal=True) and "whole=" not in plan.render(form, terminal=True)
        assert "--whole" not in plan.render(form)
    assert plan.render("json", terminal=True) == plan.render("json")


def test_require_knows_the_methods(models):
    for model in models.values():
        model.require("describe")
        with pytest.raises(InputError, match="no method 'zzz'"):
            model.require("zzz")
    models["moose"].require("explain")
    with pytest.raises(InputError, match="no meaning"):
        models["moose_pine"].require("explain")


@pytest.mark.exhaustive
def test_reproduce_takes_a_name_and_keeps_the_warnings_in_its_document(tmp_path):
    (table := tmp_path / "figures.csv").write_text("set,quantity,printed\ndelta=5,X,0\ndelta=6,X,0\n")
    with warnings.catch_warnings():
        warnings.simplefilter("error", HarvestWarning)
        count = len(harvestopt.reproduce("fishery", table=table).to_dict()[0]["warnings"])
    (line,) = CliRunner().invoke(main, ["reproduce", "fishery", "--table", str(table)]).stderr.splitlines()
    assert count > 1 and f"{count} warnings" in line
    with pytest.raises(InputError, match="no model"):
        harvestopt.reproduce(3)
