"""Explanations add up, and printed conditions are the model's."""

import pytest
from click.testing import CliRunner
from pytest import approx

import harvestopt
from harvestopt.interface.cli import main
from harvestopt.io.output.latex import escaped, symbol_latex


def run(line):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_why_a_cow_is_a_loss_at_current_rates():
    cow = harvestopt.load("moose").steady_state("Current").explain().to_dict()["shadow_prices"]["lambda"]
    parts = {part["name"]: part["value"] for part in cow["parts"]}
    assert list(parts) == ["Q", "D", "T", "next_X_f", "X_c"]
    assert [parts[name] for name in "QDT"] == approx([75 * 150 * 0.126, -750 * 0.874, -1900 * 0.874])
    assert sum(parts.values()) == approx(cow["value"]) == approx(-2905, abs=0.5)
    assert "-2,904.8" in run("explain moose --regime Current")


@pytest.mark.slow
def test_parts_add_up_along_a_path():
    plan = harvestopt.load("moose").with_parameters(delta=0.05).path("OM", years=4)
    totals = plan.explain(3).table.groupby("name")["value"].sum()
    for price in ("eta", "lambda", "mu"):
        assert totals[price] == approx(plan.shadow_prices[price][3])
    controls = plan.explain(0).to_dict()["controls"]
    assert controls["h_m"]["verdict"] == "taken whole" and controls["h_m"]["gain"] > controls["h_m"]["cost"]
    controls = plan.explain(3).to_dict()["controls"]
    assert controls["h_y"]["verdict"] == "spared" and controls["h_y"]["gain"] < controls["h_y"]["cost"]
    assert controls["h_f"]["verdict"] == "thinned" and controls["h_f"]["gain"] == approx(controls["h_f"]["cost"])
    with pytest.raises(harvestopt.InputError, match="from 0 to 3"):
        plan.explain(4)


def test_conditions_keep_quantities_by_name():
    text = run("show moose --conditions --regime LO")
    assert "∂L/∂h_f = X_f*(-ρ*lambda'*s - omega + p*w_f) - v/q_f" in text
    assert "∂X_c/∂X_m = X_f*a*r*exp(-X_m*a)" in text
    assert max(map(len, text.splitlines())) <= 80
    latex = run("show moose --conditions --format latex")
    assert r"\frac{\partial X_{c,t}}{\partial X_{f,t}}" in latex and r"\lambda_{t+1}" in latex
    assert all(line.count("{") == line.count("}") for line in latex.splitlines())


def test_names_and_text_stay_text_in_latex():
    assert symbol_latex("price_rule_1") == r"\mathit{price}_{\mathit{rule},1}"
    assert symbol_latex("eta_f'") == r"\eta'_{f}"
    assert escaped(r"\input{x} 5% & λ") == r"\textbackslash{}input\{x\} 5\% \& $\lambda$"


def test_numbered_names_and_unnamed_prices_are_mathematics():
    model = harvestopt.Model()
    x, h = model.stock("X", initial=1), model.control("h1")
    model.next(x, model.parameter("g", 2) * (1 - h) * x)
    model.regime("owner", maximize=model.parameter("p", [1, 2]) * h * x)
    lines = {row["section"]: row["latex"] for row in model.describe(conditions=True).to_dict()}
    assert lines["Next year"] == r"X_{t+1} = X_{t} g (1 - h_{1,t})"
    assert lines["Stocks"].startswith(r"\lambda_{X,t} =") and "p_{t}" in lines["Stocks"]


def test_names_that_would_look_alike_stay_apart_and_a_shock_has_a_year():
    model = harvestopt.Model()
    x, z = model.stock("X", initial=1), model.parameter("z", 1)
    model.shock(z, "gamma", sd=0.1)
    model.next(x, z * x - model.control("h1") - model.control("h_1"))
    model.regime("owner", maximize=x)
    latex = model.describe(conditions=True).to_latex()
    assert all(part in latex for part in (r"\mathit{h1}_{t}", r"\mathit{h\_1}_{t}", "z_{t}", "in expectation"))
