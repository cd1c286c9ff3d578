"""A forest through the command line, with bad input, and as a user's own model."""

import json

import pytest
from click.testing import CliRunner
from pyomo.environ import exp
from pytest import approx

import harvestopt
from harvestopt import Forest, InputError
from harvestopt.interface.cli import main


def run(line):
    return CliRunner().invoke(main, line.split())


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("path moose_pine --stand 0:0.5 --stand 3:0.3", 2, "add up to 0.8"),
        ("path moose_pine --stand 0:half", 2, "FIRST_CUT:SHARE"),
        ("path moose_pine --stand=-1:1", 2, "at least 0"),
        ("path moose_pine --stand 0:1:delta=0.1", 2, "whole forest"),
        ("path moose_pine --stand 0:1:rp=0.1", 2, "Did you mean 'r_p'"),
        ("path moose_pine --set lag=-1", 2, "lag is -1"),
        ("path moose_pine --set lag=120", 2, "within one rotation"),
        ("path moose_pine --rounds 0", 2, "from 1 to 50"),
        ("steady moose_pine --set delta=0", 2, "discount rate is 0"),
        ("steady moose_pine --set c=1,2", 2, "changes by year"),
        ("steady moose_pine --set log_forage=1 --set f_min=10", 2, "at or below f_min"),
        ("steady moose_pine --set r_0=0.01 --set r_1=0", 1, "negative herd"),
        ("steady moose_pine --set a1=0 --set j=1", 1, "edge of the band"),
        ("path moose_pine --years 30", 2, "--years has no meaning"),
        ("steady moose_pine --certify", 2, "--certify has no meaning"),
        ("steady moose_pine --fix m=1", 2, "--fix has no meaning"),
        ("explain moose_pine", 2, "no meaning"),
        ("compare moose_pine", 2, "no meaning"),
        ("doctor moose_pine", 2, "no meaning"),
        ("show moose_pine --conditions", 2, "no meaning"),
        ("path moose --years 3 --rounds 2", 2, "--rounds has no meaning"),
    ],
)
def test_bad_input(line, status, words):
    result = run(line)
    assert (result.exit_code, result.stdout) == (status, "") and words in " ".join(result.stderr.split())


@pytest.mark.slow
def test_a_plan_is_saved_and_shown(tmp_path):
    file = tmp_path / "plan.json"
    assert run(f"path moose_pine --regime fixed --stand 2:1 --rounds 1 --output {file}").exit_code == 0
    document, plan = json.loads(file.read_text()), harvestopt.load_solution(file)
    assert plan.to_dict() == document and document["cuts"] == [[approx(95.21056, abs=1e-3)]]
    assert {"t", "m", "f", "x_1", "d_1"} <= set(plan.values) and set(plan.shadow_prices["lambda_m"]) == {5400}
    assert "93.211" in repr(plan) and max(map(len, repr(plan).splitlines())) <= 80
    assert "dx/dt = r_p*x" in run("show moose_pine").stdout


def spruce():
    model = Forest("spruce")
    model.discount(0.04)
    age = model.stock("age", planted=0, mature=80)
    deer = model.herd("deer", initial=200, value=30)
    model.change(age, 1)
    grass = model.total("grass", exp(-age / 3))
    model.change(deer, 0.4 * deer * (1 - deer / (300 + 0 * grass)))
    model.revenue(1e4 * age**2 / (900 + age**2) - 500)
    return model


@pytest.mark.slow
def test_a_forest_of_ones_own():
    plan = spruce().path(rounds=1, stands=[(0, 0.25), (5, 0.75)])
    rotation = spruce().steady_state().values["rotation"]
    assert plan.cuts == [[approx(rotation, abs=1e-3), approx(rotation + 5, abs=1e-3)]]
    assert plan.values["deer"].to_numpy() == approx(150 * (1 - 0.04 / 0.4))
    plan.check().assert_passed()


def test_mistakes_in_a_forest_are_named():
    model = Forest()
    x, m = model.stock("x", planted=1, mature=9), model.herd("m", initial=1, value=1)
    with pytest.raises(InputError, match=r"model\.total"):
        model.change(m, m * x)
    with pytest.raises(InputError, match=r"model\.change\(x.*model\.revenue"):
        model.steady_state()
