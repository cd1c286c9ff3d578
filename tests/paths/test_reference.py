"""Figures from a separate implementation, which used many starts and a tolerance of 1e-11."""

import json
from pathlib import Path

import pytest
from pytest import approx

import harvestopt


def cases(name):
    """Every fourth is an everyday test."""
    listed = json.loads((Path(__file__).parents[1] / "reference" / f"{name}.json").read_text())
    return [
        pytest.param(
            c,
            id=f"{c['model']}-{c['regime']}-{c['set']}-{c.get('without', c.get('end'))}",
            marks=pytest.mark.slow if number % 4 else (),
        )
        for number, c in enumerate(listed)
    ]


def near(name, figure):
    return approx(figure, abs=1e-5) if name.startswith("h_") else approx(figure, rel=1e-5, abs=1e-6)


@pytest.mark.exhaustive(every=4)
@pytest.mark.parametrize("case", cases("steady_states"))
def test_steady_state(case):
    model = harvestopt.load(case["model"]).with_parameters(case["set"]).without(*case["without"])
    best = model.steady_state(case["regime"])
    assert best.objective == approx(case["objective"], rel=1e-5)
    for name, figure in case["values"].items():
        assert best.values[name] == near(name, figure), name
    for name, figure in case["shadow_prices"].items():
        assert best.shadow_prices[name] == near(name, figure), name
    listed = [other["objective"] for other in best.to_dict()["other_optima"]]
    for objective in case["other_optima"]:
        assert approx(objective, rel=1e-6) in listed


@pytest.mark.slow
@pytest.mark.parametrize("case", cases("paths"))
def test_path(case):
    model = harvestopt.load(case["model"]).with_parameters(case["set"]).with_initial(case["initial"])
    plan = model.path(case["regime"], years=case["years"], end=case["end"])
    assert len(plan.values) == len(plan.shadow_prices) == case["years"]
    if "objective" in case:
        assert plan.objective == approx(case["objective"], rel=1e-8)
    for table, figures in ((plan.values, case["values"]), (plan.shadow_prices, case["shadow_prices"])):
        for name, series in figures.items():
            assert list(table[name][: len(series)]) == near(name, series), name


@pytest.mark.exhaustive
def test_late_years_are_as_accurate_as_early_ones():
    moose = harvestopt.load("moose").with_parameters(delta=0.05)
    plan, best = moose.path("OM", years=1000), moose.steady_state("OM")
    assert list(plan.values["X_f"][100:]) == approx([43_454.07] * 900, abs=0.005)
    for name, price in best.shadow_prices.items():
        assert list(plan.shadow_prices[name][150:]) == approx([price] * 850, rel=1e-8)
