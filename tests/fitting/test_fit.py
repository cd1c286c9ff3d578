import csv
import json
import pickle
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from conda_routes import need, other_routes
from pytest import approx
from scipy.optimize import least_squares

import harvestopt
from harvestopt import InputError, Model, SolveError
from harvestopt.fitting.mapping import read_mapping
from harvestopt.interface.cli import main

ROOT = Path(__file__).parents[2]
RISE = 1.959964**2
CATCH = np.array([20, 60, 110, 150, 170, 170, 150, 120, 70, 30, 20, 20, 30, 50, 80, 100])
R, K, Q, FIRST = 0.4, 1000, 0.002, 900
EXACT = {"is": "Y", "error": "exact"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def example():
    for name in ("herd.toml", "records.csv"):
        shutil.copy(ROOT / "tests/releases/release_2/files" / name, name)
    # Least squares alone, with no priors.
    text = re.sub(r"(?m)^parameters = .*", "parameters = { K = 500 }", Path("herd.toml").read_text())
    Path("herd.toml").write_text(re.sub(r"(?m)^(model|title|process) = .*\n", "", text).partition("\n[plan]")[0])
    return tomllib.loads(Path("herd.toml").read_text())


def pond():
    model = Model()
    r, size = model.parameter("r", 0.3, bounds=(0, 2)), model.parameter("K", 1500, bounds=(0, None))
    model.parameter("price", 1.0)
    X, Y = model.stock("X", initial=50), model.control("Y", bounds=(0, None))
    model.next(X, X + r * X * (1 - X / size) - Y)
    model.regime("owner", maximize=Y)
    return model


def trajectory(r=R, size=K, first=FIRST):
    stocks = [first]
    for catch in CATCH:
        stocks.append(stocks[-1] + r * stocks[-1] * (1 - stocks[-1] / size) - catch)
    return np.array(stocks)


def noisy(seed):
    return Q * trajectory()[:-1] * np.random.default_rng(seed).lognormal(0, 0.08, len(CATCH))


def mapping(seen, unit=1, error="8%", **changes):
    rows = zip(range(2000, 2016), CATCH * unit, seen, strict=True)
    Path("pond.csv").write_text("year,catch,seen\n" + "".join(f"{y},{c:.12f},{s}\n" for y, c, s in rows))
    columns = {"catch": EXACT, "seen": {"is": "q*X", "error": error}}
    table = {"file": "pond.csv", "year": "year", "columns": columns}
    return {"estimate": ["r", "K", "q"], "constants": {"q": 1}, "table": [table]} | changes


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-4, 1e5])
def test_records_without_noise_give_the_truth_in_any_unit(unit):
    found = pond().fit(mapping(Q * trajectory()[:-1], unit))
    assert list(found.estimates.value) == approx([R, K * unit, Q / unit, trajectory()[-1] * unit], rel=1e-4)
    assert list(found.values.X) == approx(trajectory() * unit, rel=1e-4)
    assert found.now == approx({"Y": CATCH[-3:].mean() * unit})
    assert not found.warnings


def test_the_ends_are_where_an_independent_profile_rises_by_the_quantile():
    seen = noisy(0)
    found = pond().fit(mapping(seen))

    def least(r=None):
        def residuals(x):
            return np.log(seen / np.abs(x[0] * Q * trajectory(r or x[3] * R, x[1] * K, x[2] * FIRST)[:-1])) / 0.08

        start = [r / R, R / r, R / r] if r else [1, 1, 1, 1]
        return 2 * least_squares(residuals, start).cost

    assert found.to_dict()["chi_square"] == approx(least(), abs=1e-4)
    assert found.to_dict()["degrees_of_freedom"] == len(seen) - 4
    assert [least(found.estimates.loc["r", end]) - least() for end in ("low", "high")] == approx([RISE] * 2, abs=1e-3)


def test_a_mean_has_the_textbook_interval_and_missing_cells_are_skipped():
    columns = {"catch": EXACT, "seen": {"is": "q", "error": 2}}
    entries = mapping([-9, -11, "", "NA"] * 4, estimate=["q"])
    entries["table"][0]["columns"] = columns
    found = pond().fit(entries)
    half = np.sqrt(RISE * 2**2 / 8)
    assert list(found.estimates.loc["q", ["low", "value", "high"]]) == approx([-10 - half, -10, -10 + half], abs=1e-4)
    assert list(found.residuals.query("column == 'seen'").residual) == approx([0.5, -0.5] * 4, abs=1e-4)


@pytest.mark.exhaustive
def test_the_intervals_cover_the_truth_in_about_95_of_100_runs():
    model = pond()
    truth, covered, values = np.array([R, K, Q, trajectory()[-1]]), [], []
    for seed in range(100):
        estimates = list(model.fit(mapping(noisy(seed))).estimates.itertuples())
        covered.append([e.low <= true <= e.high for e, true in zip(estimates, truth, strict=True)])
        values.append([e.value for e in estimates])
    counts = np.sum(covered, axis=0)
    assert counts.min() >= 88 and counts.max() <= 99, counts
    assert np.median(values, axis=0) == approx(truth, rel=0.03)


@other_routes
def test_every_route_gives_the_same_intervals(route):
    entries, columns = mapping(noisy(0)), ["value", "low", "high"]
    found = pond().with_solver(need(route)).fit(entries).estimates[columns]
    assert found.to_numpy() == approx(pond().fit(entries).estimates[columns].to_numpy(), rel=1e-4)


def test_kills_alone_do_not_give_the_size_of_a_herd():
    entries = mapping(noisy(0), estimate=["K"])
    del entries["table"][0]["columns"]["seen"]
    found = pond().fit(entries)
    assert not found.estimates.determined.any()
    assert list(found.estimates.high) == [np.inf, np.inf]
    assert found.values.X.isna().all() and list(found.values.Y[:-1]) == approx(CATCH)
    assert repr(found).split("X in 2016")[1].split()[0] == "?"


def test_an_interval_that_ends_on_a_bound_is_not_determined_nor_those_that_lean_on_it():
    found = pond().fit(mapping(noisy(0), parameters={"r": {"max": 0.38}})).estimates
    assert found.high["r"] == 0.38 and "upper end comes from a bound" in found.note["r"]
    assert "lower end comes from a bound" in found.note["K"]


def test_a_product_does_not_give_its_factors():
    entries = mapping(noisy(0), estimate=["r", "K", "q", "w"], constants={"q": 1, "w": {"value": 1, "min": 0}})
    entries["table"][0]["columns"]["seen"]["is"] = "q*w*X"
    assert dict(pond().fit(entries).estimates.determined) == {"r": True, "K": True, "q": False, "w": False, "X": True}


def test_three_series_of_kills_do_not_give_four_rates(example):
    found = harvestopt.load("moose").fit(example | {"controls": {}})
    assert found.values[["h_y", "h_f", "h_m", "H_f"]].isna().all(axis=None)
    assert list(found.now) == ["h_c"] and found.estimates.determined.all()
    assert any("h_y, h_f, h_m" in warning for warning in found.warnings)


def test_errors_that_are_too_small_bring_a_warning():
    with pytest.warns(harvestopt.HarvestWarning, match="times as large as the stated errors"):
        pond().fit(mapping(noisy(0), error="2%"))


@pytest.mark.slow
def test_exact_columns_that_cannot_hold_are_no_answer():
    with pytest.raises(SolveError, match="exact columns: catch is"):
        pond().fit(mapping(noisy(0), controls={"Y": "constant"}))


@pytest.mark.slow
@pytest.mark.smoke
def test_a_fixed_control_follows_its_formula_and_keeps_its_bounds():
    entries = mapping(noisy(0), estimate=["K", "q", "share"], constants={"q": 1, "share": 0.1})
    entries["table"][0]["columns"]["catch"] = {"is": "-Y", "error": 50}
    found = pond().fit(entries | {"controls": {"Y": "share*X"}})

    # No catch can be negative. One of 0 is had with a share of 0, or better with any share of a vanishing herd.
    def residuals(x):
        share, size, *stocks = x
        while len(stocks) < len(CATCH):
            stocks.append(stocks[-1] * (1.3 - share - 0.3 * stocks[-1] / size))
        return np.append(np.log(noisy(0) / stocks) / 0.08, CATCH / 50)

    best = least_squares(residuals, [0.1, 1.5, 2])
    assert found.to_dict()["chi_square"] == approx(2 * best.cost, abs=0.01)
    assert found.estimates.value["share"] == approx(best.x[0], rel=0.01) and not found.estimates.determined["share"]
    fixed = pond().with_fixed(Y="0.01*X").fit(entries | {"estimate": ["K"]})
    assert fixed.to_dict()["controls"] == {"Y": "0.01*X"}


def test_one_unit_and_some_years_are_picked():
    rows = [f"{unit};{1998 + t}/{1999 + t};{t + more},5" for unit, more in (("a", 0), ("b", 7)) for t in range(5)]
    Path("units.csv").write_text("\n".join(["Unit;Season;Catch", *rows]))
    table = {"file": "units.csv", "year": "season", "columns": {"catch": EXACT}}
    with pytest.raises(InputError, match="also in row"):
        read_mapping(pond()._spec, {"table": [table]})
    read = read_mapping(pond()._spec, {"table": [table | {"where": {"unit": "B"}, "years": [1999, 2000]}]})
    assert read.columns[0].observed == {1999: 8.5, 2000: 9.5}


def test_parameters_by_year_count_from_the_first_record():
    model = pond().with_parameters(r=[R] * 16 + [0.1, 0.2])
    found = model.fit(mapping(Q * trajectory()[:-1], estimate=["K", "q"]))
    assert found.estimates.value["K"] == approx(K, rel=1e-4)
    assert found.model._spec.parameters["r"].value == (0.1, 0.2)
    assert [notice["code"] for notice in found.summary().notices] == ["parameter_left_out"]
    assert "--set r=0.1,0.2" in found.summary().render("warnings", terminal=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("estimate =", "estimat =", "Did you mean 'estimate'"),
        ('year = "season"', 'year = "season"\nyeras = [1, 2]', "Did you mean 'years'"),
        ('year = "season"', 'year = "season"\nyears = [1, 2]', "no row from 1 to 2"),
        (', error = "20%"', "", "column count: The error is missing"),
        ('error = "20%"', 'eror = "20%"', "Did you mean 'error'"),
        ('error = "20%"', "error = 0", "no error above 0"),
        ('error = "20%"', "error = true", "no error above 0"),
        ('"K", "k"', '"K", "k", "p"', "p affects neither"),
        ('"K", "k"', '"K", "k", "X_f"', "X_f is a stock"),
        ("K = 500", "K = { value = 500, max = 400 }", "must be between"),
        ("K = 500", "K = 500, b = { min = 1 }", "is not estimated"),
        ("{ k = 0.001", "{ r = 1, k = 0.001", "'r'"),
        ('"k*X"', '"k*Z"', "column seen per hour: In"),
        ("(h_f + h_m)/2", "h_y/2", "circle"),
        ("bulls =", "bull =", "Did you mean 'bulls'"),
        ('"bull share"', "bull share", "not valid TOML"),
    ],
)
def test_a_mistake_in_the_mapping_is_named(example, old, new, message):
    Path("herd.toml").write_text(Path("herd.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=f"(?s)^herd.toml: .*{message}"):
        harvestopt.load("moose").fit("herd.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_mapping_opens_however_it_was_saved(encoding):
    Path("älg.csv").write_text("År,fällda\n2020,10\n2021,12\n", encoding="utf-8")
    text = '[[table]]\nfile = "älg.csv"\nyear = "År"\ncolumns = { "fällda" = { is = "Y", error = "exact" } }\n'
    Path("pond.toml").write_text(text, encoding=encoding)
    (column,) = read_mapping(pond()._spec, "pond.toml").columns
    assert (column.name, column.observed) == ("fällda", {2020: 10, 2021: 12})


def test_a_parameter_is_used_through_those_derived_from_it_unless_they_are_estimated():
    model = pond().with_parameters(K="1000*price")
    assert read_mapping(model._spec, mapping(noisy(0), estimate=["r"])).used == ["r", "K", "price", "q"]
    assert read_mapping(model._spec, mapping(noisy(0))).used == ["r", "K", "q"]


def test_an_unpickled_fit_has_a_model_that_solves():
    found = pond().fit(mapping(Q * trajectory()[:-1]))
    again = pickle.loads(pickle.dumps(found))
    again.save("fit.json")
    assert json.loads(Path("fit.json").read_text()) == found.to_dict()
    assert repr(again) == repr(found) and again.plot().axes
    assert again.model.steady_state().objective == approx(R * K / 4, rel=1e-3)


def test_zero_has_no_relative_error():
    with pytest.raises(InputError, match="row 2, column seen: 0 cannot have a relative error"):
        pond().fit(mapping([0, *noisy(0)[1:]]))


@pytest.mark.parametrize("option", ["--set K=3", "--initial X_f=3", "--without female_calf"])
def test_options_that_would_be_ignored_are_refused(example, option):
    result = CliRunner().invoke(main, ["fit", "moose", "herd.toml", *option.split()])
    assert result.exit_code == 2 and option.split()[0] in result.stderr


@pytest.mark.slow
def test_the_table_carries_the_estimates_and_the_given_values_to_other_commands(example):
    made = CliRunner().invoke(main, ["fit", "moose", "herd.toml", "--set", "s=0.94", "--output", "fitted.csv"])
    assert made.exit_code == 0 and "error 15%" in made.stderr
    rows = {row["name"]: row["value"] for row in csv.DictReader(Path("fitted.csv").read_text().splitlines())}
    assert rows["s"] == "0.94" and "k" not in rows and "p" not in rows
    used = CliRunner().invoke(main, ["path", "moose", "--parameters", "fitted.csv", "--years", "2", "--format", "json"])
    fitted = harvestopt.load("moose").with_parameters(s=0.94).fit("herd.toml").model
    direct = fitted.path(years=2)
    assert json.loads(used.stdout)["values"]["X_f"] == approx(list(direct.values.X_f))
    assert direct.values.X_f[0] == approx(float(rows["X_f"]))
    assert harvestopt.load("moose").with_parameters("fitted.csv")._spec.estimates == fitted._spec.estimates
    assert fitted._spec.estimates["X_f"].year == 2026 and 0 < fitted._spec.estimates["X_f"].low < float(rows["X_f"])


def test_the_truth_of_simulated_moose_records_is_covered(example):
    estimates = harvestopt.load("moose").fit("herd.toml").estimates
    for name, true in {"K": 400, "k": 1e-4, "X_y": 128.5, "X_f": 221.8, "X_m": 126.6, "X": 671.7}.items():
        assert estimates.low[name] < true < estimates.high[name]
