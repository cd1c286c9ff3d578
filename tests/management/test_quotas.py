"""simulate and plan, held against closed forms, hand-written dynamics and finite differences."""

import json
import math
import pickle

import pytest
from click.testing import CliRunner
from pyomo.environ import exp

import harvestopt
from harvestopt import InfeasibleError, InputError, Model, SolveError
from harvestopt.interface.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")


def logistic(delta=0.1, initial=30.0, *, rate=False, named=True):
    """With a linear gain, the best plan moves to the stock 50·(1 − δ/r) as fast as it can."""
    model = Model("herd")
    price = model.parameter("p", 1.0)
    model.discount(delta)
    X = model.stock("X", initial=initial, unit="animals")
    if rate:
        H = model.control("h") * X
        if named:
            H = model.define("H", H, unit="animals")
            model.define("revenue", price * H)
    else:
        H = model.control("H", bounds=(0, None), unit="animals")
        model.rule("there", H <= X)
    model.next(X, X + 0.5 * X * (1 - X / 100) - H)
    model.regime("owner", maximize=price * H)
    return model


def forward(stock, quotas):
    stocks = [stock]
    for quota in quotas:
        stocks.append(stocks[-1] + 0.5 * stocks[-1] * (1 - stocks[-1] / 100) - quota)
    return stocks


def command(*arguments):
    return CliRunner().invoke(main, list(arguments))


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.parametrize("delta", [0.1, 0.0])
@pytest.mark.parametrize("rate", [False, True])
def test_the_loss_counts_the_herd_that_is_left(delta, rate):
    best, rho = 50 * (1 - delta / 0.5), 1 / (1 + delta)
    found = logistic(delta, best, rate=rate).simulate(years=2, take={"H": [3, 5]})
    left = forward(best, [3, 5])[-1]
    steady = forward(best, [0])[-1] - best
    # In the third year the best plan takes the whole surplus, and from then on the two are alike.
    loss = steady - 3 + rho * (steady - 5) + rho**2 * (steady - (forward(left, [0])[-1] - best))
    assert found.final_stocks["X"] == pytest.approx(left, rel=1e-12)
    assert found.loss == pytest.approx(loss, rel=1e-6)


@pytest.mark.slow
def test_the_optimal_policy_loses_nothing_when_prices_change():
    model = logistic().with_parameters(p=[1, 1.05, 1, 1.1, 1.2]).with_rule("spare", "H <= 11 @ 3:4")
    policy = model.path(years=2).values["H"]
    assert model.simulate(years=2, fix={"H": policy}).loss == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_quota_past_the_herd_takes_all_there_are():
    found = logistic().simulate(years=2, take={"H": 25}, start_year=2027)
    assert found.shortfalls.to_dict("records") == [
        {"year": 2028, "name": "H", "asked": 25, "taken": pytest.approx(15.5)}
    ]
    assert "In year 2028 the quota H = 25 exceeds the 15.5" in found.warnings[0]


def test_no_stock_turns_negative_where_no_rule_guards_it():
    found = logistic().without("there").simulate(years=2, take={"H": 500})
    assert found.values["H"].tolist() == pytest.approx([40.5, 0], abs=1e-9)
    assert 0 <= found.final_stocks["X"] < 1e-9


def test_an_effort_is_solved_from_its_catch():
    model = Model("effort")
    model.discount(0.1)
    X, effort = model.stock("X", initial=50), model.control("E", bounds=(0, None))
    catch = model.define("C", X * (1 - exp(-0.01 * effort)))
    model.next(X, (X - catch) * exp(0.5 * (1 - (X - catch) / 120)))
    model.regime("owner", maximize=model.define("revenue", 10 * catch) - model.define("cost", 2 * effort))
    found = model.simulate(years=2, take={"C": [20, 90]})
    assert found.values["E"][0] == pytest.approx(-100 * math.log(0.6))
    assert found.to_dict()["counts"] == {"E": "C"}
    assert any("E has no upper bound" in warning for warning in found.warnings)


@pytest.mark.slow
def test_broken_rules_are_listed_by_year():
    found = logistic().with_rule("cap", "H <= 6 @ :1").simulate(years=3, take={"H": [6, 8, 9]})
    assert found.broken_rules[["year", "rule", "excess"]].to_numpy().tolist() == [[1, "cap", 2]]


@pytest.mark.slow
def test_a_table_gives_numbers_and_parameters_by_calendar_year(tmp_path):
    file = tmp_path / "policy.csv"
    file.write_text("Year;H;p\n2027;4;1,5\n2028;6;2\n")
    found = logistic(rate=True).simulate(table=file)
    assert found.values["revenue"].to_dict() == pytest.approx({2027: 6, 2028: 12})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,H\n2027,4\n2029,6\n", "2028 has no row"),
        ("year,H,p\n0,4,1\n1,,1\n", "row 3, column H"),
        ("year,G\n0,4\n", "no control, quantity or parameter 'G'"),
        ("year,H,h\n0,4,0.1\n", "both set h"),
        ("year,p\n0,4\n", "Nothing is given for h"),
        ("year,h\n0,0.5\n1,1.5\n", "h in year 1"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, text, message):
    (tmp_path / "policy.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        logistic(rate=True).simulate(table=tmp_path / "policy.csv")


@pytest.mark.slow
def test_the_rounded_quota_meets_its_target_and_limit():
    found = logistic().plan(years=5, targets=["X >= 52 @ 2031:"], max_change=2, now={"H": 9}, start_year=2027)
    quota = found.quota["H"].tolist()
    assert all(isinstance(number, int) for number in quota)
    assert max(abs(b - a) for a, b in zip([9, *quota], quota, strict=False)) <= 2
    assert min(forward(30, quota)[4:]) >= 52
    assert found.rounding_cost > 0


@pytest.mark.slow
def test_the_gain_is_the_loss_of_carrying_on_less_the_cost_of_rounding():
    found = logistic().plan(years=3, now={"H": 9})
    assert found.gain == pytest.approx(logistic().simulate(years=3, take={"H": 9}).loss - found.rounding_cost)


@pytest.mark.parametrize(
    ("name", "tight", "loose"),
    [
        ("target_1", {"targets": ["X >= 55"]}, {"targets": ["X >= 54.999"]}),
        pytest.param(
            "max_rise_H",
            {"max_change": 1, "now": {"H": 2}},
            {"max_change": 1.001, "now": {"H": 2}},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_prices_match_finite_differences(name, tight, loose):
    before, after = (logistic().plan(years=4, whole=False, **each) for each in (tight, loose))
    assert before.limits.loc[name, "all_years"] > 0
    assert before.limits["all_years"].sum() == pytest.approx((after.present_value - before.present_value) / 1e-3, 2e-3)


def test_a_percentage_of_nothing_never_grows():
    found = logistic().plan(years=2, max_change="20%", now={"H": 0})
    assert found.quota["H"].tolist() == [0, 0]
    assert any("never grow from 0" in warning for warning in found.warnings)
    # No later animal is taken, so that the first is worth just its price.
    assert found.limits.loc["hold_H", "all_years"] == pytest.approx(1.1 / 0.1)


@pytest.mark.slow
def test_a_target_that_only_fractions_meet_fails():
    with pytest.raises(SolveError, match=r"none was found in whole animals.*target_1"):
        logistic().plan(years=2, targets=["X == 35 @ 1"])


@pytest.mark.slow
def test_a_target_out_of_reach_is_diagnosed():
    with pytest.raises(InfeasibleError, match="target_1: X >= 90"):
        logistic().plan(years=2, targets=["X >= 90"])


@pytest.mark.slow
def test_an_unclear_count_must_be_named():
    model = logistic(rate=True, named=False)
    with pytest.raises(InputError, match=r"count=\{\"h\": "):
        model.plan(years=2)
    assert (
        model.plan(years=3, count={"h": "h*X"}).quota["taken_h"].tolist()
        == logistic().plan(years=3).quota["H"].tolist()
    )


@pytest.mark.slow
def test_a_fishery_is_not_rounded():
    done = command("plan", "fishery", "--years", "2", "--format", "json")
    document = json.loads(done.stdout)
    assert (document["whole"], document["format_version"]) == (False, 1)
    assert document["quota"]["Y"] == pytest.approx(harvestopt.load("fishery").path(years=2).values["Y"].tolist())
    assert "not in animals" in done.stderr


def test_the_latex_of_a_simulation_shows_the_loss():
    found = logistic(0.1, 40.0).simulate(years=2, take={"H": [3, 5]})
    (total,) = (line for line in found.to_latex().splitlines() if line.startswith("in all &"))
    assert float(total.split()[3]) == pytest.approx(found.loss, rel=1e-3)
    assert "loss against the optimum" in found.to_latex()


@pytest.mark.slow
def test_advice_names_an_argument_in_python_and_a_flag_in_the_terminal():
    done = command("plan", "fishery", "--years", "2", "--max-change", "20%", "--format", "json")
    rounding, limit = json.loads(done.stdout)["notices"][:2]
    assert (rounding["code"], limit["code"]) == ("not_rounded", "first_year_unlimited")
    assert "whole=True" in rounding["message"] and 'now={"Y": NUMBER}' in limit["message"]
    assert "add --whole" in done.stderr and "--now Y=NUMBER" in done.stderr


@pytest.mark.exhaustive
def test_only_a_warning_that_names_years_says_which_is_year_0():
    model = harvestopt.load("moose")
    dated = {each["code"]: each["message"] for each in model.plan(years=3, whole=False, start_year=2027).notices}
    assert dated["full_harvest"].endswith("(Year 0 is 2027.)")
    assert not any("Year 0" in text for text in model.plan(years=1, whole=False, start_year=2027).warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "arguments"), [("simulate", {"take": {"H": 25}}), ("plan", {"max_change": 2, "now": {"H": 9}})]
)
def test_a_result_pickles(tmp_path, method, arguments):
    found = getattr(logistic(), method)(years=2, start_year=2027, **arguments)
    again = pickle.loads(pickle.dumps(found))
    again.save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text()) == found.to_dict()
    assert repr(again) == repr(found) and again.plot().axes


def test_simulate_prints_rates_by_year():
    done = command(
        "simulate", "fishery", "--years", "3", "--fix", "Y=0.01,0.02", "--start-year", "2027", "--format", "csv"
    )
    rows = [line.split(",") for line in done.stdout.splitlines()]
    assert [(row[0], row[2]) for row in rows] == [("year", "Y"), ("2027", "0.01"), ("2028", "0.02"), ("2029", "0.02")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate moose --years 2 --take H_f=3,000", "thousands separator"),
        ("simulate moose --years 2 --fix h_f=0,12", "decimal point"),
        ("simulate moose --years 2 --take H_f=30", "h_c, h_y and h_m"),
        ("simulate moose --years 2 --take H=30", "one number for each control"),
        ("plan moose --years 2 --max-change 0.2", "write 20%"),
        ("plan moose --years 2 --max-change H_x=2", "no quota 'H_x'"),
        ("plan moose --years 2 --target X_f>=9@2030:", "needs --start-year"),
        ("plan moose --years 2 --now OM", "Name a fixed policy"),
        ("plan moose_pine --years 2", "for yearly models"),
    ],
)
def test_mistakes_exit_2(arguments, message):
    done = command(*arguments.split())
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr


@pytest.mark.exhaustive(every=3)
@pytest.mark.slow
@pytest.mark.parametrize(("limit", "share", "number"), [(1, 0, 1), ("30%+1", 0.3, 1), ("40%", 0.4, 0)])
def test_a_herd_of_fifty_moose(limit, share, number):
    moose = harvestopt.load("moose").with_parameters(K=40).with_initial(X_y=10, X_f=22, X_m=7)
    last = {"H_c": 3, "H_y": 3, "H_f": 3, "H_m": 4}
    found = moose.plan(years=6, targets=["X_f >= 28 @ 4:"], max_change=limit, now=last)
    young, cows, bulls = 10, 22, 7
    for year, quota in found.quota.iterrows():
        calves = 1.15 * (1 - math.exp(-19.2 / 40 * bulls)) * cows / (1 + (cows / 40) ** 2)
        left = [there - shot for there, shot in zip((calves, young, cows, bulls), quota, strict=True)]
        young, cows, bulls = 0.9 * left[0], 0.475 * left[1] + 0.95 * left[2], 0.475 * left[1] + 0.95 * left[3]
        assert min(left) >= 0
        assert quota["H_f"] <= quota["H_c"]
        assert year < 3 or cows >= 28
        assert all(abs(quota[name] - last[name]) <= share * last[name] + number for name in last)
        last = quota.to_dict()
    assert found.final_stocks.tolist() == pytest.approx([young, cows, bulls])
    assert max(map(len, repr(found).splitlines())) <= 80
