"""Random models and parameters: every answer passes its checks, and none is refused."""

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pyomo.environ import exp, log, sqrt

import harvestopt
from harvestopt import Model

QUICK = settings(
    derandomize=True, deadline=None, database=None, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
)


def between(low, high):
    return st.integers(0, 1000).map(lambda step: low + (high - low) * step / 1000)


@st.composite
def herds(draw):
    stages = range(draw(st.integers(1, 3)))
    size, money = (10.0 ** draw(st.integers(-2, 8)) for _ in range(2))
    model = Model("random")
    model.discount(draw(st.sampled_from([0.05, 0, 0.15])))
    x = [model.stock(f"X_{i}", initial=size * draw(between(0.1, 1))) for i in stages]
    h = [model.control(f"h_{i}") for i in stages]
    left = [(1 - h[i]) * x[i] for i in stages]
    crowding = draw(st.sampled_from([lambda n: 1 / (1 + n), lambda n: exp(-n), lambda n: 1 / (1 + n**2)]))
    born = model.define("born", draw(between(1.5, 2.5)) * left[-1] * crowding(sum(left) / size))
    survivors = [draw(between(0.6, 0.95)) * each for each in left]
    for i in stages:
        model.next(x[i], (survivors[i - 1] if i else born) + (survivors[i] if i == stages[-1] else 0))
    meat = model.define("meat", sum(draw(between(0.5, 2)) * h[i] * x[i] for i in stages) / size)
    worth = draw(
        st.sampled_from([lambda m: m - m**2 / 10, lambda m: m, lambda m: log(0.01 + m), lambda m: sqrt(0.01 + m)])
    )
    if draw(st.booleans()):  # Low enough for every herd to meet it.
        model.rule("floor", left[-1] >= size * draw(between(0.01, 0.05)))
    model.regime("owner", maximize=money * (worth(meat) - draw(between(0, 0.1)) * sum(left) / size))
    return model


def assert_passes(solution):
    checks = solution.check()
    failed = set(checks.table.query("verdict == 'fail'")["check"])
    # A steady state that a cycle beats is given on request, with a warning, and is then no maximum.
    beaten = any(notice["code"] == "better_cycle" for notice in solution.notices)
    if not (beaten and "A maximum" in failed and failed <= {"A maximum", "Solved again"}):
        checks.assert_passed()


@pytest.mark.slow
@settings(QUICK, max_examples=5)
@given(herds(), st.sampled_from(["infinite", "free"]))
def test_random_models(model, end):
    assert_passes(model.steady_state())
    assert_passes(model.path(years=6, end=end))


@pytest.mark.exhaustive
@settings(QUICK, max_examples=8)
@given(
    st.sampled_from(["OM", "LOF", "LO"]),
    st.fixed_dictionaries(
        {"p": between(40, 300), "v": between(0, 60), "s": between(0.85, 0.98), "K": between(1e3, 1e6)}
    ),
)
def test_random_moose(regime, values):
    model = harvestopt.load("moose").with_parameters(values)
    assert_passes(model.steady_state(regime))
