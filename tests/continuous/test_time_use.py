"""A model in continuous time as its user meets it: refusals, tables, files, figures and the report."""

import csv
import html
import json
import math
import pickle
import re

import numpy as np
import pytest
from click.testing import CliRunner
from conda_routes import solver
from pyomo.environ import assert_optimal_termination, value
from pytest import approx

import harvestopt
from harvestopt import InputError, Model
from harvestopt.interface.cli import main

FISHERY = """
from harvestopt import Model

model = Model()
model.discount(model.parameter("delta", 0.1))
r = model.parameter("r", 0.5)
p = model.parameter("p", 2)
X = model.stock("X", initial=80, shadow_price="lam", unit="t")
F = model.control("F", bounds=(0, 1))
model.change(X, r * X * (1 - X / 100) - F * X)
model.regime("owner", maximize=p * F * X, unit="EUR/year")
model.regime("habit", maximize=p * F * X, fix={"F": 0.3})
"""
"""The owner fishes at the most until the stock is 50·(1 − δ/r) = 40, and then holds it there at F = 0.3."""
SWITCH = 2 * math.log((1 / 40 + 1 / 100) / (1 / 80 + 1 / 100))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    file = tmp_path_factory.mktemp("continuous") / "fishery.py"
    file.write_text(FISHERY)
    return file


@pytest.fixture(scope="module")
def model(file):
    return harvestopt.load(file)


@pytest.fixture(scope="module")
def path(model):
    return model.path(years=2.25, step=0.5)


@pytest.fixture(scope="module")
def steady(model):
    return model.steady_state()


@pytest.fixture(scope="module")
def paths(model):
    return model.compare(years=1.5)


@pytest.fixture
def run(file):
    """Run a command on the fishery."""
    return lambda line: CliRunner().invoke(main, [*line.split(), str(file)])


def words(text):
    """A `text` on one line, without its tags."""
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", text)).split())


def pond():
    """A model whose stock has no equation yet."""
    model = Model()
    model.discount(0.1)
    X = model.stock("X", initial=1)
    h = model.control("h")
    model.regime("owner", maximize=h - h**2 - X**2)
    return model, X, h


@pytest.mark.parametrize(
    ("line", "reason", "remedy"),
    [
        ("simulate --years 3", "simulate is not supported", "fix the controls and use path"),
        ("plan --years 3", "plan is not supported", "Use path"),
        ("risk --years 3", "risk is not supported", "model.next"),
        ("incentives --toward habit --on F", "incentives is not supported", "Use compare"),
        ("doctor", "doctor is not supported", "Use check"),
        ("steady --certify", "certify is not supported", "Use check"),
        ("steady --period 2", "a cycle of whole years", "Leave it out"),
        ("path --years 3 --step 0", "The step is 0", "at least"),
        ("path --years 3 --step -1", "The step is -1", "at least"),
        ("path --years 0", "years must be", "above 0"),
        ("explain --year -1", "--year must be", "from 0 on"),
    ],
)
def test_a_refusal_gives_its_reason_and_a_remedy(run, line, reason, remedy):
    result = run(line)
    assert result.exit_code == 2
    assert reason in words(result.output)
    assert remedy in words(result.output)


@pytest.mark.parametrize("method", ["fit", "advise", "records"])
def test_records_are_refused(model, method):
    with pytest.raises(InputError, match=f"{method} is not supported.*model.next"):
        getattr(model, method)({})


@pytest.mark.parametrize(("first", "second"), [("next", "change"), ("change", "next")])
def test_next_and_change_do_not_mix(first, second):
    model, X, h = pond()
    Y = model.stock("Y", initial=1)
    getattr(model, first)(X, X - h)
    with pytest.raises(InputError, match="both next and change"):
        getattr(model, second)(Y, X)


@pytest.mark.parametrize(
    "declare",
    [
        lambda model: model.shock(model.parameter("rain", 1), "normal", 0.1),
        lambda model: model.event("rain", 0.1),
        lambda model: model.state("rain", ["dry", "wet"], transition=[[0.5, 0.5], [0.5, 0.5]]),
    ],
    ids=["shock", "event", "state"],
)
def test_chance_is_refused_by_name(declare):
    model, X, h = pond()
    model.change(X, -h)
    declare(model)
    with pytest.raises(InputError, match=r"not supported in continuous time.*Leave them out for rain"):
        model.steady_state()


def test_a_feedback_game_is_refused():
    model, X, h = pond()
    g = model.control("g")
    model.change(X, -h - g)
    players = [model.player("A", controls=[h], maximize=h), model.player("B", controls=[g], maximize=g)]
    model.regime("rivals", players=players, strategies="feedback")
    with pytest.raises(InputError, match=r"Feedback games are not supported.*open_loop"):
        model.path("rivals", 3)


def test_a_yearly_model_takes_no_step_and_no_fraction_of_a_year():
    model, X, h = pond()
    model.next(X, X - h)
    with pytest.raises(InputError, match="step is for a model in continuous time"):
        model.path(years=3, step=0.5)
    with pytest.raises(InputError, match="whole"):
        model.path(years=2.5)


def test_the_rows_are_at_each_step_and_the_final_stocks_at_the_end(path):
    assert list(path.values.index) == [0, 0.5, 1, 1.5, 2]
    assert list(path.values["F"]) == approx([1, 1, 0.3, 0.3, 0.3], rel=1e-4)
    assert "At time 2.25" in repr(path)


def test_the_command_line_takes_a_step_and_a_fraction_of_a_year(run):
    document = json.loads(run("path --regime habit --years 0.5 --step 0.2 --format json").stdout)
    assert document["times"] == [0, 0.2, 0.4]
    assert document["final_time"] == 0.5


def test_json_has_the_switches(path):
    (switch,) = json.loads(path.render("json"))["switches"]
    assert switch == {"control": "F", "time": approx(SWITCH, abs=1e-4), "before": "upper", "after": "interior"}


def test_csv_has_a_row_for_each_time(path):
    rows = list(csv.DictReader(path.render("csv").splitlines()))
    assert [float(row["time"]) for row in rows] == [0, 0.5, 1, 1.5, 2]
    assert float(rows[-1]["X"]) == approx(40)


@pytest.mark.parametrize("method", ["__repr__", "to_latex", "_repr_html_"])
def test_the_tables_have_the_switches(path, method):
    text = getattr(path, method)()
    assert f"{SWITCH:.4f}" in text
    assert "leaves its upper bound" in text


def test_a_saved_or_pickled_path_is_the_same(path, tmp_path):
    path.save(tmp_path / "path.json")
    for copy in (harvestopt.load_solution(tmp_path / "path.json"), pickle.loads(pickle.dumps(path))):
        assert copy.to_dict() == path.to_dict()
        assert repr(copy) == repr(path)


def test_a_steady_state_gains_a_flow(steady):
    assert steady.objective == approx(24)
    assert "the flow of gain" in repr(steady)


def test_regimes_with_the_same_gain_share_its_unit(paths):
    assert [each.to_dict()["unit"] for each in paths] == ["EUR/year", "EUR/year"]
    assert "EUR/t price of X" in words(repr(paths))
    assert "Stocks at time 1.5" in repr(paths)


def test_a_price_has_no_unit_beside_one_in_another_unit():
    model = Model()
    model.discount(0.1)
    X = model.stock("X", initial=1, unit="kg")
    model.change(X, 1 - X)
    model.regime("here", maximize=X, unit="EUR/year")
    model.regime("there", maximize=11 * X, unit="NOK/year")
    assert "NOK/kg" in repr(model.steady_state("there"))
    assert "/kg" not in repr(model.compare())


def assert_jumps_and_reaches(end, ax):
    """The first line of `ax` is the owner's control: 1 until the switch, and 0.3 from there to the `end`."""
    times, rates = ax.lines[0].get_xydata().T
    assert ax.get_xlabel() == "time (years)"
    assert times[[0, -1]] == approx([0, end])
    assert np.abs(times - SWITCH).min() < 1e-3
    assert rates == approx(np.where(times < SWITCH, 1, 0.3), abs=2e-3)


def test_the_figure_of_a_path_has_its_jump(path):
    assert_jumps_and_reaches(2.25, path.plot("F").axes[0])


def test_the_figure_of_several_paths_has_their_jumps_and_ticks_between_the_years(paths):
    ax = paths.plot("F").axes[0]
    assert_jumps_and_reaches(1.5, ax)
    assert "0.5" in [label.get_text() for label in ax.get_xticklabels()]


def test_the_rows_of_a_path_without_its_model_are_not_joined(path):
    line = pickle.loads(pickle.dumps(path)).plot("X").axes[0].lines[0]
    assert line.get_linestyle() == "None"
    assert list(line.get_xdata()) == [0, 0.5, 1, 1.5, 2, 2.25]
    assert line.get_ydata()[-1] == approx(40)


def test_the_checks_name_times(model):
    checks = model.path("habit", 2).check()
    assert ", time " in repr(checks)
    assert ", year " not in repr(checks)
    assert repr(pickle.loads(pickle.dumps(checks))) == repr(checks)
    assert checks.plot().axes[0].get_xlabel() == "time (years)"


def test_in_a_steady_state_the_gain_and_the_growth_pay_the_interest(steady):
    explanation = steady.explain()
    price = explanation.to_dict()["shadow_prices"]["lam"]
    assert (price["value"], price["interest"]) == approx((2, 0.2))
    assert {part["kind"]: part["value"] for part in price["parts"]} == approx({"gain": 0.6, "next": -0.4})
    assert "balanced: more breaks even" in repr(explanation)
    assert "this year" not in repr(explanation)
    assert "interest" in explanation.plot().axes[0].get_yticklabels()[-1].get_text()


def test_on_a_path_the_capital_gain_is_the_slope_of_the_price(path):
    before, now, after = (path.explain(time).to_dict()["shadow_prices"]["lam"] for time in (0.29, 0.3, 0.31))
    parts = {part["name"]: part["value"] for part in now["parts"]}
    assert sum(parts.values()) == approx(0.1 * now["value"])
    assert parts["capital_gain"] == approx((after["value"] - before["value"]) / 0.02, rel=1e-3)
    assert "at its upper bound: more would pay" in repr(path.explain(0.3))


@pytest.mark.parametrize("time", [-0.1, 2.25, math.nan, "now"])
def test_only_a_time_of_the_path_is_explained(path, time):
    with pytest.raises(InputError, match="The time to explain"):
        path.explain(time)


def test_the_command_line_explains_any_time(run):
    assert "regime habit, time 0.25" in run("explain --regime habit --year 0.25").stdout


def test_show_writes_the_hamiltonian_and_the_costate_equation(run):
    text = run("show --conditions --regime owner").stdout
    assert "dX/dt = " in text
    assert "H = F*X*p + lam*(" in text
    assert "dlam/dt = " in text


@pytest.mark.slow
def test_a_sweep_follows_the_golden_rule(model):
    assert list(model.sweep(delta=[0.05, 0.1]).table["X"]) == approx([45, 40])


def test_a_sweep_of_paths_takes_a_fraction_of_a_year(model):
    """Under the habit the stock is logistic, with the rate r − 0.3 and the capacity 100·(1 − 0.3/r)."""
    sweep = model.sweep("habit", r=[0.6], years=1.5)
    assert list(sweep.table["X.final"]) == approx([50 / (1 + (50 / 80 - 1) * math.exp(-0.3 * 1.5))], rel=1e-5)


def test_the_sensitivities_are_those_of_the_golden_rule(run):
    rows = csv.DictReader(run("sensitivity --format csv").stdout.splitlines())
    derivatives = {row["parameter"]: float(row["derivative"]) for row in rows if row["name"] == "X"}
    assert derivatives == approx({"delta": -100, "r": 20, "p": 0}, abs=1e-6)


@pytest.mark.parametrize("route", ["bundled", pytest.param("stock", marks=pytest.mark.slow)])
def test_an_exported_path_is_solved_to_its_present_value(model, path, route):
    ipopt = solver(route)
    m = model.to_pyomo(years=1)
    assert_optimal_termination(ipopt.solve(m))
    assert value(m.objective) == approx(path.present_value, rel=1e-6)
    assert value(m.time[0]) == 0
    assert value(m.component("F.1")[0]) == approx(1)
    assert [value(m.X[i]) for i in m.year if value(m.time[i]) == 1] == approx([40], rel=1e-4)
    with pytest.raises(InputError, match="fixed mesh"):
        harvestopt.solve(m)


def test_an_exported_steady_state_follows_an_edit(model):
    m = model.to_pyomo()
    m.delta = 0.2
    solution = harvestopt.solve(m)
    assert solution.values["X"] == approx(30)
    assert solution.objective == approx(21)
    assert solution.shadow_prices["lam"] == approx(2)


@pytest.mark.slow
def test_a_path_starts_from_its_own_table(run, path, tmp_path):
    (tmp_path / "start.csv").write_text(path.render("csv"))
    result = run(f"path --years 1 --format json --start {tmp_path / 'start.csv'}")
    assert result.exit_code == 0, result.output
    assert json.loads(result.stdout)["present_value"] == approx(path.present_value, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "fault"),
    [
        ("time,F\n0,1\n0.5,1\n1,7\n", "F in year 1"),
        ("year,F\n0,7\n", "F in year 0"),
        ("time,F\n0,1\n2,1\n1,1\n", "must rise from 0"),
        ("time,F\n0,1\n,1\n", "must rise from 0"),
    ],
)
def test_a_faulty_start_is_refused(model, tmp_path, table, fault):
    (tmp_path / "start.csv").write_text(table)
    with pytest.raises(InputError, match=fault):
        model.path(years=1, start=tmp_path / "start.csv")


def test_no_parameter_is_scanned_for_a_steady_state_that_cannot_exist(monkeypatch):
    model = Model()
    model.discount(0.25)
    X = model.stock("X", initial=1)
    model.change(X, model.parameter("K", 1) * model.time - X)
    model.regime("owner", maximize=X)
    monkeypatch.delattr("harvestopt.interface.api.model.best_parameters")
    with pytest.raises(harvestopt.SolveError, match="uses the time"):
        model.steady_state(choose={"K": (0.1, 2)})


@pytest.mark.slow
def test_a_parameter_is_chosen():
    """The stock is worth 1/(δ + 1) a unit, so that the best inflow K has a marginal cost 2K of that much."""
    model = Model()
    model.discount(0.25)
    K = model.parameter("K", 1)
    X = model.stock("X", initial=1)
    model.change(X, K - X)
    model.regime("owner", maximize=X - K**2)
    assert model.path(years=1.5, choose={"K": (0.1, 2)}).chosen == approx({"K": 0.4}, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "now"), [(80, f"set F to 1 until time {SWITCH:.2f}"), (20, "set F to 0 until time 1.96")]
)
def test_the_report_says_how_long_a_control_stays_at_its_bound(run, tmp_path, initial, now):
    report = tmp_path / "report.html"
    assert run(f"report --years 3 --initial X={initial} --output {report}").exit_code == 0
    text = words(report.read_text(encoding="utf-8"))
    assert f"Now — {now}. In the long run — set F to 0.3. The controls are rates" in text


@pytest.mark.slow
def test_the_rule_of_a_model_that_uses_the_time_is_that_of_time_0(tmp_path):
    file = tmp_path / "rising.py"
    file.write_text(FISHERY.replace("maximize=p *", "maximize=(p + model.time / (10 + model.time)) *"))
    assert "the rule at time 0" in words(CliRunner().invoke(main, ["policy", str(file)]).output)
