"""Errors that are estimated or read by year, sums and ratios of columns, and a model's own measures and priors."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import harvestopt
from harvestopt import InputError, Model
from harvestopt.fitting.columns import yearly_kill
from harvestopt.fitting.mapping import read_mapping

COUNTS = np.array([95.0, 120, 104, 131, 150, 128, 171, 160, 139, 182])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def constant():
    model = Model()
    model.next(model.stock("X", initial=100), model["X"])
    return model


def table(text, **columns):
    Path("t.csv").write_text(text, encoding="utf-8")
    return {"table": {"file": "t.csv", "year": "year", "columns": columns}}


def counts(error, **keys):
    rows = "".join(f"{2010 + t},{count}\n" for t, count in enumerate(COUNTS))
    return table("year,count\n" + rows, count={"is": "X", "error": error}) | keys


@pytest.mark.slow
def test_two_estimated_errors_have_the_posterior_that_a_kalman_filter_on_a_grid_gives():
    own, process = np.meshgrid(*(median * np.exp(np.linspace(-4, 4, 161) * 0.5) for median in (0.2, 0.1)))
    weights = stats.norm.pdf(np.log(own / 0.2), 0, 0.5) * stats.norm.pdf(np.log(process / 0.1), 0, 0.5)
    mean, variance = np.log(100), 0.3**2
    for count in np.log(COUNTS):
        weights *= stats.norm.pdf(count, mean, np.sqrt(variance + own**2))
        gain = variance / (variance + own**2)
        mean, variance = mean + gain * (count - mean), (1 - gain) * variance + process**2
    mapping = counts({"value": "20%", "error": "50%"}, process={"X": {"value": "10%", "error": "50%"}})
    fit = constant().fit(mapping | {"first_year": {"X": {"is": 100, "error": "30%"}}})
    for name, values in (("error.count", own), ("process.X", process)):
        centre = np.average(np.log(values), weights=weights)
        spread = np.sqrt(np.average((np.log(values) - centre) ** 2, weights=weights))
        logs = np.log(fit.draws[name])
        assert (logs.mean(), logs.std()) == approx((centre, spread), abs=0.04)
    assert np.log(fit.draws.X).mean() == approx(np.average(mean, weights=weights), abs=0.02)
    assert fit.estimates.value["X"] == fit.posterior["median"]["X"] and "error.count" in str(fit)


def test_errors_by_year_weigh_the_records_and_the_level_sets_the_interval():
    mapping = table("year,count,se\n2020,100,10\n2021,130,20\n", count={"is": "X", "error": {"column": "se"}})
    estimate = constant().fit(mapping, level="68.27%").estimates.loc["X"]
    assert (estimate.value, estimate.high) == approx((106, 106 + 80**0.5), rel=1e-3)


def test_errors_by_year_may_come_from_another_file_and_have_a_common_part():
    Path("se.csv").write_text("year,count\n2020,0.03\n2021,\n2022,12%\n")
    error = {"file": "se.csv", "relative": True, "extra": "4%"}
    mapping = table("year,count\n2020,100\n2021,\n2022,130\n", count={"is": "X", "error": error})
    (column,) = read_mapping(constant()._spec, mapping).columns
    assert [column.deviation(year) for year in column.observed] == approx([0.05, 0.016**0.5])
    error["extra"] = "estimate"
    assert list(read_mapping(constant()._spec, mapping).errors) == ["error.count"]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        ({"column": "gap"}, "gap has no standard error for 2021"),
        ({"column": "zero"}, "row 2.*must be above 0"),
        ({"column": "se", "relative": True}, "too large for a relative error"),
        ({"column": "se", "extra": "5%"}, "extra must be a percentage under relative"),
        ({"value": "5%", "error": 2}, "percentage for its doubt"),
        ({"value": "5%"}, "percentage for its doubt"),
    ],
)
def test_a_faulty_error_is_named(error, message):
    mapping = table("year,count,se,gap,zero\n2020,100,10,5,0\n2021,130,20,,4\n", count={"is": "X", "error": error})
    with pytest.raises(InputError, match=message):
        constant().fit(mapping)


def test_columns_are_summed_and_divided_where_all_have_a_number():
    entry = {"sum": ["a", "b"], "per": "days", "is": "X", "error": "9%"}
    mapping = table("year,a,b,days\n2020,1,2,2\n2021,3,,1\n2022,4,6,5\n2023,0,0,0\n", seen=entry)
    read = read_mapping(constant()._spec, mapping)
    assert read.columns[0].observed == {2020: 1.5, 2022: 2}
    assert [notice.code for notice in read.notices] == ["incomplete_sum", "missing_effort"]
    entry["sum"] = ["a", "A"]
    with pytest.raises(InputError, match="each named once"):
        read_mapping(constant()._spec, mapping)


def herd(kills, **keys):
    rows = "".join(f"{2010 + t},{kill},1000\n" for t, kill in enumerate(kills))
    return table("year,shot,count\n" + rows, shot="shot", count="count") | keys


@pytest.mark.parametrize(
    ("kills", "wanted"),
    [
        ((100, 104, 0, 98, 101), ["zero_kill"]),
        ((120, 114, 118, 105, 112, 116, 84), ["unfinished_season"]),
        ((3, 0, 5, 2, 4, 1), []),
        ((100, 60, 130, 70, 120, 75), []),
        ((100, 104, 99, 98, 140), []),
    ],
)
def test_a_zero_among_large_kills_and_an_unfinished_season_are_pointed_out(kills, wanted):
    assert [
        notice.code for notice in read_mapping(harvestopt.load("counted_herd")._spec, herd(kills)).notices
    ] == wanted


def test_a_ready_models_priors_give_way_to_the_users_and_follow_the_kill():
    model = harvestopt.load("counted_herd")

    def priors(model, **parameters):
        read = read_mapping(model._spec, herd((100, 200, 150), parameters=parameters))
        return {name: prior.centre for name, prior in read.priors.parameters.items()}

    assert priors(model) == {"r": 0.25}
    assert priors(model, crowding=1) == {"r": 0.25, "K": 3000}
    assert priors(model, crowding=1, r=0.3, K={"value": 900, "error": "20%"}) == {"K": 900}
    assert priors(model.with_parameters(r=0.1)) == {}
    with pytest.raises(InputError, match="K has no effect while crowding is 0"):
        priors(model, K=500)
    with pytest.raises(InputError, match=r"no measure 'cont'\. Did you mean 'count'"):
        model.fit(table("year,a\n2020,5\n", a="cont"))


def test_the_reference_points_of_biomass_are_those_of_its_best_steady_state():
    for shape in (2, 1.3):
        values = harvestopt.load("biomass").with_parameters(m=shape).steady_state().values
        assert (values["C"], values["B_Bmsy"], values["F_Fmsy"]) == approx((values["MSY"], 1, 1))


def test_a_model_with_no_regime_is_shown_and_is_not_solved():
    model = harvestopt.load("two_sex_herd")
    assert "bulls_shot" in str(model.describe()) and "times the largest kill" in str(model.describe())
    for call in (model.steady_state, model.path, model.compare, model.check, lambda: model.with_fixed(h_cows=0)):
        with pytest.raises(InputError, match="has no regime"):
            call()


@pytest.mark.parametrize(
    ("files", "model", "columns"),
    [
        (
            {
                "felt.csv": "Jaktår;Oksekalv;Kukalv;Okse 1 ½ år;Okse 2 ½ år og eldre;Ku 1 ½ år;Sum felte;"
                "Antall jegerdager",
                "sett.csv": "Jaktår;Okse;Ku uten kalv;Ku med en kalv;Sum kalver;Sum sette elg;Antall jegerdager",
            },
            "two_sex_herd",
            ["calves_shot", "bulls_shot", "cows_shot", "seen_per_day", "calves_per_cow", "bulls_per_cow"],
        ),
        (
            {"obs.csv": "år;fallda_kalvar_totalt;kalvar;Antal kalvar per hondjur;Sum kalver;Ensamt hondjur;index"},
            "two_sex_herd",
            ["calves_shot", "calves_per_cow", "seen_per_day"],
        ),
        ({"lynx.csv": "year;FG;females shot;snow"}, "counted_herd", ["count", "shot"]),
        (
            {"c.csv": "year;Catch (t)", "a_cpue.csv": "year;A;B", "a_se.csv": "year;A;B"},
            "biomass",
            ["catch", "index", "index"],
        ),
    ],
)
def test_new_proposes_a_model_and_its_matches(files, model, columns):
    for name, header in files.items():
        rows = "".join(f"\n{year}" + ";2" * header.count(";") for year in (2020, 2021, 2022))
        Path(name).write_text(header + rows, encoding="utf-8")
    (file,), _ = harvestopt.new_model("area", records=list(files))
    assert tomllib.loads(file.read_text("utf-8"))["model"] == model
    read = read_mapping(harvestopt.load(model)._spec, file)
    assert sorted(column.measure.name for column in read.columns) == sorted(columns)
    assert any(column.own_errors for column in read.columns) == ("a_se.csv" in files)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("bulls,cows,male calves,female calves,calves", "0,0,4,6,10"),
        ("bulls,yearling bulls,adult bulls,cows,calves", "10,4,6,0,0"),
        ("male adult,female adult,yearling males,female yearling,calf male,female calf", "3,2,2,1,1,1"),
        ("shot,females shot", "10,4"),
        ("males shot,females shot", "6,4"),
    ],
)
def test_new_counts_each_animal_once(header, cells):
    Path("kill.csv").write_text(f"year,count,{header}\n" + "".join(f"{year},99,{cells}\n" for year in (2020, 2021)))
    (file,), _ = harvestopt.new_model("area", records=["kill.csv"])
    read = read_mapping(harvestopt.load(tomllib.loads(file.read_text("utf-8"))["model"])._spec, file)
    assert yearly_kill(read.spec, read.columns) == {2020: 10, 2021: 10}


def test_a_prior_of_the_whole_herd_leaves_that_of_its_fertility():
    Path("kill.csv").write_text("year,cows\n2020,50\n2021,50\n")
    table = {"file": "kill.csv", "year": "year", "columns": {"cows": "cows_shot"}}
    mapping = {"table": table, "first_year": {"herd": {"is": 4000, "error": "25%"}}}
    assert harvestopt.load("two_sex_herd").records(mapping).assumptions["first_year"].keys() == {"herd", "fertility"}


@pytest.mark.slow
@pytest.mark.parametrize(("counted", "is_known"), [(None, False), (2007, False), (2023, True)])
def test_advice_needs_records_that_tell_the_present_size(counted, is_known):
    rows = "".join(f"{year},250,{4000 if year == counted else ''}\n" for year in range(2006, 2024))
    Path("kill.csv").write_text(f"year,shot,count\n{rows}")
    columns = {"shot": "shot"} | ({"count": "count"} if counted else {})
    table = {"file": "kill.csv", "year": "year", "columns": columns}
    mapping = {"table": table, "first_year": {"X": {"is": 4000, "error": "25%"}}}
    model = harvestopt.load("counted_herd")
    fit = model.fit(mapping, draws=400)
    assert ("unknown_size" in [notice["code"] for notice in fit.notices]) != is_known
    if is_known:
        assert 150 < sum(model.advise(mapping, fit=fit).quota.values()) < 350
    else:
        with pytest.raises(harvestopt.SolveError, match="Add a count from a recent year"):
            model.advise(mapping, fit=fit)


def test_the_models_priors_do_not_stand_in_for_a_measure_of_size():
    Path("kill.csv").write_text("year,cows,calves per cow,count\n2020,50,0.7,600\n2021,50,0.6,650\n")
    spec = harvestopt.load("two_sex_herd")._spec
    table = {"file": "kill.csv", "year": "year", "columns": {"cows": "cows_shot", "calves per cow": "calves_per_cow"}}
    with pytest.raises(InputError, match="No column measures the size"):
        read_mapping(spec, {"table": table})
    table["columns"] = {"cows": "shot", "count": "count"}
    for parameters in ({"crowding": {"value": 1}}, {"crowding": "1", "K": {"error": "50%"}}):
        read = read_mapping(harvestopt.load("counted_herd")._spec, {"table": table, "parameters": parameters})
        assert "K" in read.estimated and read.problem.values["K"] == (15 * 50,)
