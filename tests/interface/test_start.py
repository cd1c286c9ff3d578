"""A user's own plan as a start, and the summary of the search."""

import json

import pytest
from click.testing import CliRunner
from pytest import approx

import harvestopt
from harvestopt.errors import InputError
from harvestopt.interface.cli import main


def run(*words, status=0):
    done = CliRunner().invoke(main, ["path", *map(str, words)], catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    return done


@pytest.fixture(scope="module")
def fishery():
    return harvestopt.load("fishery")


@pytest.fixture(scope="module")
def plan(fishery):
    return fishery.path(years=4)


def test_a_path_written_as_csv_is_a_start(plan, tmp_path):
    run("fishery", "--years", 4, "--output", file := tmp_path / "plan.csv")
    again = json.loads(run("fishery", "--years", 4, "--start", file, "--format", "json").stdout)
    assert again["present_value"] == approx(plan.present_value, rel=1e-9)
    assert again["search"]["policies"] > plan.search["policies"]


@pytest.mark.parametrize("make", [lambda plan: plan.values, lambda _: {"Y": [0, 0.05]}, lambda _: {"Y": 0.01}])
def test_a_frame_or_a_dict_is_a_start(fishery, plan, make):
    again = fishery.path(years=4, start=make(plan))
    assert again.present_value == approx(plan.present_value, rel=1e-9)
    assert again.search["policies"] > plan.search["policies"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("year,X\n0,0.1\n", "'Y'"),
        ("year,Y\n0,0.1\n2,0.1\n", "year 1 has no row"),
        ("year,Y\n0,0.1\n1,-1\n", "Y in year 1"),
        ("year,Y\n0,\n1,0.1\n", "empty"),
    ],
)
def test_a_wrong_table_is_refused(text, words, tmp_path):
    (file := tmp_path / "plan.csv").write_text(text)
    assert words in run("fishery", "--years", 4, "--start", file, status=2).stderr


@pytest.mark.parametrize(
    ("start", "words"),
    [({"X": [1]}, "lacks Y"), ({"Y": [0, -1]}, "Y in year 1"), ({"Y": []}, "no years"), ([0.1], "dict")],
)
def test_a_wrong_start_is_refused(fishery, start, words):
    with pytest.raises(InputError, match=words):
        fishery.path(years=4, start=start)


def test_a_frame_with_a_gap_in_its_years_is_refused(fishery, plan):
    with pytest.raises(InputError, match="ear"):
        fishery.path(years=4, start=plan.values.drop(index=1))


def test_a_forest_takes_no_start():
    assert "--start has no meaning" in run("moose_pine", "--start", "plan.csv", status=2).stderr


def test_the_search_survives_saving(plan, tmp_path):
    plan.save(file := tmp_path / "plan.json")
    assert harvestopt.load_solution(file).search == plan.search
    assert plan.search["method"] == "dynamic programming" and plan.search["grid"]
