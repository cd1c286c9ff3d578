"""A failure names its cause, and each change that it offers works when it is typed in."""

import math
import re

import pytest
import small_models as small
from click.testing import CliRunner
from pyomo.environ import exp, log, sqrt

import harvestopt
from harvestopt import InfeasibleError, InputError, Model, SolveError, UnboundedError
from harvestopt.analysis.diagnosis import conflicts
from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.interface.cli import main
from harvestopt.paths.optimization import solve

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")


def fishery(*rules, start=0.2, catch=(0, None), stock=(0, None), gain=lambda x, y: 10 * y - y**2 / 2, grow=None):
    model = Model("fishery")
    x, y = model.stock("X", initial=start, bounds=stock), model.control("Y", bounds=catch)
    model.next(x, x + (grow(x) if grow else 0.5 * x * (1 - x)) - y)
    model.regime("owner", maximize=gain(x, y))
    for name, rule in zip("abc", rules, strict=False):
        model = model.with_rule(name, rule)
    return model


def unfished(years, x=0.2):
    for _ in range(years):
        x += 0.5 * x * (1 - x)
    return x


def answer(model, years=None, end="free"):
    study = model._study(None)
    with explained(study, years, end):
        return solve.steady_state(study) if years is None else solve.path(study, years, end)


def failure(model, years=None, end="free", kind=InfeasibleError):
    with pytest.raises(kind, match=r"^\w+, regime \w+: ") as caught:
        answer(model, years, end)
    return " ".join(str(caught.value).split())


def offered(message, change):
    """The relation after `change`, and the number on its right side."""
    found = re.search(rf"- {change}(?: by \S+)?, to (\w+ [<>=]+ ([\d.e-]+)(?: @ [\w:]+)?)", message)
    assert found, message
    return found[1], float(found[2])


@pytest.mark.exhaustive
def test_the_initial_herd_makes_the_first_years_impossible():
    result = CliRunner().invoke(main, ["path", "moose", "--years", "10", "--rule", "X_f >= 60000"])
    assert result.exit_code == 1
    assert "The initial stocks make the first years impossible" in result.stderr
    assert "female_calf" not in result.stderr
    assert max(map(len, result.stderr.splitlines())) <= 80
    idle = harvestopt.load("moose").with_fixed(h_c=0, h_y=0, h_f=0, h_m=0).path(years=6, end="free")
    first = (idle.values["X_f"] >= 60_000).idxmax()
    assert f"to X_f >= 60000 @ {first}:" in result.stderr
    assert "to X_f >= 30000\n" in result.stderr


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.parametrize("end", ["free", "infinite"])
def test_a_target_gets_its_first_year_and_its_least_loosening(end):
    message = failure(fishery("X >= 0.7 @ 2:"), 4, end)
    assert unfished(4) < 0.7 < unfished(5)
    assert "from which a can be met is year 5" in message
    assert ("plan for 6 years" in message) == (end == "free")
    rule, level = offered(message, "Loosen a")
    assert unfished(2) - 2e-4 < level <= unfished(2)
    answer(fishery(rule), 4, end)
    answer(fishery(offered(message, "Change the years of a")[0]), 6, end)


@pytest.mark.slow
def test_a_rule_on_the_final_stocks_gets_the_years_that_it_needs():
    message = failure(fishery("X >= 0.9 @ end"), 3)
    first = next(t for t in range(20) if unfished(t) >= 0.9)
    assert f"Plan for {first} years" in message
    assert offered(message, "Loosen a")[1] == pytest.approx(unfished(3), abs=2e-4)
    answer(fishery("X >= 0.9 @ end"), first)


@pytest.mark.slow
def test_an_innocent_rule_is_left_out_of_a_conflict():
    rules = ["X >= 0.6 @ 6:", "Y <= 0.5", "X <= 0.4 @ 8:9"]
    message = failure(fishery(*rules), 12)
    assert "- a: X >= 0.6 @ 6:, in years 8 to 9 - c: X <= 0.4 @ 8:9, in years 8 to 9" in message
    assert "Y <= 0.5" not in message
    assert "initial stocks make" not in message
    rule, level = offered(message, "Loosen c")
    assert level == pytest.approx(0.6, abs=2e-4)
    answer(fishery(*rules[:2], rule), 12)


def test_a_steady_catch_is_loosened_to_the_largest_sustainable_one():
    message = failure(fishery("Y >= 0.2"))
    assert "in a steady state" in message
    assert "The search is local" in message
    assert offered(message, "Loosen a")[1] == pytest.approx(0.125, abs=2e-4)


@pytest.mark.slow
def test_a_rule_can_be_met_for_a_while_but_not_for_ever():
    x, last = 0.9, -1
    while (x := x + 0.5 * x * (1 - x) - 0.2) >= 0:
        last += 1
    message = failure(fishery("Y >= 0.2", start=0.9), 3, "infinite")
    assert f"up to which a can be met is year {last}." in message
    rule, level = offered(message, "Loosen a")
    assert level == pytest.approx(0.125, abs=2e-4)
    answer(fishery(rule, start=0.9), 3, "infinite")


@pytest.mark.slow
def test_a_rule_against_a_bound():
    message = failure(fishery("Y >= 0.07", catch=(0, 0.05)), 3)
    assert re.search(r"the bound \(\S*test_diagnosis.py:\d+\): Y <= 0.05", message)
    level = offered(message, "Loosen the bound")[1]
    assert level == pytest.approx(0.07, abs=2e-5)
    answer(fishery("Y >= 0.07", catch=(0, level)), 3)


def test_bounds_conflict_without_any_rule():
    message = failure(fishery(catch=(0.1, None), stock=(0.19, None)), 1)
    assert "X >= 0.19, in year 1" in message
    assert "to X >= 0.1799" in message
    assert "to Y >= 0.08999" in message


@pytest.mark.exhaustive
def test_a_rule_against_a_fixed_policy():
    message = failure(fishery("X >= 0.7").with_fixed(Y="0.2*X"))
    assert "the fixed policy: Y = 0.2*X" in message
    rule, level = offered(message, "Loosen a")
    assert level == pytest.approx(0.6, abs=2e-4)
    assert answer(fishery(rule).with_fixed(Y="0.2*X")).values["X"] == pytest.approx(0.6)


def test_a_fixed_catch_is_cut_to_what_the_initial_stock_can_bear():
    message = failure(fishery().with_fixed(Y=0.1))
    assert "In year 6 the fixed policy takes X to -0.0935176, below its lower bound of 0" in message
    assert offered(message, "Move the fixed policy")[1] == pytest.approx(0.5 * 0.2 * 0.8, abs=2e-5)


@pytest.mark.parametrize("level", [0.1, 0.5])
def test_an_equality_moves_either_way(level):
    assert offered(failure(fishery(f"X == {level}"), 5), "Move a")[0] == "X == 0.2"


def test_two_conflicts_need_two_changes():
    message = failure(fishery("X >= 0.3", "Y >= 2 @ 0"), 1)
    assert message.count("This cannot be met") == 2
    assert "to X >= 0.2; and loosen b by 1.72, to Y >= 0.28 @ 0" in message


@pytest.mark.slow
@pytest.mark.parametrize("animals", [1e-6, 1e9])
def test_units_change_no_diagnosis(animals):
    message = failure(small.fishery(animals=animals).with_rule("a", "X >= 0.7*K @ 2:"), 8)
    assert "can be met is year 5" in message
    shift = float(re.search(r"Loosen a by (\S+), to", message)[1].replace(",", ""))
    assert shift / animals == pytest.approx(0.7 - unfished(2), rel=1e-3)


@pytest.mark.slow
def test_a_change_that_gives_no_optimum_is_not_said_to_do():
    message = failure(fishery("X >= 0.3 @ 0", catch=(None, None), gain=lambda x, y: -y), 1)
    assert "would do" not in message
    assert "no optimum was found: - Loosen a" in message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "said"),
    [
        (fishery(gain=lambda x, y: y + log(x - 0.5)), r"gain .*\.py:\d+\): log\(X - 0.5\) cannot .* X - 0.5 = -0.3"),
        (fishery(grow=lambda x: (x - 0.3) ** 1.5), r"next year's X .*\.py:\d+\): \(X - 0.3\)\*\*1.5 cannot"),
        (fishery("Y/X <= 0.5", start=0), r"the rule a: Y/X cannot be evaluated in year 0"),
        (harvestopt.load("fishery").with_parameters(K=0), r"quantity growth \(\S*fishery.py:\d+\).* K = 0\."),
        (fishery(grow=lambda x: 0.01 * log(x - 0.1)).with_fixed(Y=0.04), r"log\(X - 0.1\) cannot .* in year 2"),
        (fishery("Y <= 0", gain=lambda x, y: log(y)), r"log\(Y\) .* likely cause"),
    ],
)
def test_an_undefined_part_names_its_equation(model, said):
    assert re.search(said, failure(model, 3, kind=SolveError))


def test_what_can_be_solved_is_not_refused():
    assert answer(fishery("X - 0.1 - 0.2 >= 0", "X >= 0.3 @ 1:", start=0.3), 2).values["X"][0] == 0.3
    model = fishery(gain=lambda x, y: y + exp(-1 / x) + (x - 0.5) ** 2)
    assert math.isfinite(answer(model, 2).objective)


@pytest.mark.slow
def test_an_infinite_slope_leaves_the_only_plan_feasible():
    plan = answer(fishery(gain=lambda x, y: y + sqrt(x), start=0), 3)
    assert plan.status == "feasible" and plan.objective == 0 and math.isnan(plan.prices["price_X"][0])


@pytest.mark.parametrize("error", [SolveError("stuck"), UnboundedError("endless"), InputError("wrong")])
def test_an_error_without_a_known_cause_stands(error):
    with pytest.raises(type(error)) as caught, explained(fishery("X >= 0.3")._study(None)):
        raise error
    assert caught.value is error


def test_a_mere_failure_becomes_infeasible_once_that_is_shown():
    with pytest.raises(InfeasibleError, match="X >= 2"), explained(fishery("X >= 2")._study(None)):
        raise SolveError("stuck")


def test_a_diagnosis_that_breaks_leaves_the_error(monkeypatch):
    monkeypatch.setattr(conflicts.Inquiry, "conflicts", lambda _: 1 / 0)
    error = InfeasibleError("first")
    with pytest.raises(InfeasibleError) as caught, explained(fishery("X >= 2")._study(None)):
        raise error
    assert caught.value is error
    assert "break the rule a in year 0" in failure(fishery("X >= 2"), 3)
