"""What `plan` says of a herd that comes from a fit: its low end, its year and its scale."""

import math
import re

import pytest
from click.testing import CliRunner

import harvestopt
from harvestopt.dynamics.transition import Transition
from harvestopt.interface.cli import main
from harvestopt.management.quotas.estimates import low_notices
from harvestopt.management.quotas.rollout import roll_out
from harvestopt.management.quotas.scale import scale_notices
from harvestopt.model.bundled import bundled_parameters
from harvestopt.model.problem import pose
from harvestopt.model.records import StockEstimate

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")


def with_table(tmp_path, name, text):
    (tmp_path / "fitted.csv").write_text(text, encoding="utf-8")
    return harvestopt.load(name).with_parameters(tmp_path / "fitted.csv")


def data_of(result, code):
    return [notice.data for notice in result._notices() if notice.code == code]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("0.1,estimated for the start of 2026,fit to 2010 to 2020,2030", StockEstimate(0.1, 2030)),
        ("0.1,estimated for the start of 2026,fit to 2010 to 2020,", StockEstimate(0.1, 2026)),
        ("-inf,not determined: no limit,fit to 2010 to 2020 with the errors,", StockEstimate(-math.inf, 2021)),
        ("unknown,a count,,", None),
    ],
)
def test_a_table_gives_the_low_end_and_the_year_until_the_stock_is_set(tmp_path, cells, expected):
    model = with_table(tmp_path, "fishery", f"name,value,low,note,source,year\nX,0.5,{cells}\n")
    assert model._spec.estimates.get("X") == expected
    assert not model.with_initial(X=0.5)._spec.estimates


def test_a_plan_warns_of_the_low_end_the_year_and_the_scale(tmp_path):
    model = with_table(tmp_path, "fishery", "name,value,low,year\nK,3000,,\nX,1000,4,2026\n")
    plan = model.plan("custom", years=1, start_year=2028)
    assert plan.quota["Y"].tolist() == pytest.approx([200])
    (low,), (year,), (scale,) = (data_of(plan, c) for c in ("quota_above_low", "other_start_year", "unsuited_scale"))
    assert (low["name"], low["there"], low["stocks"]) == ("Y", "4", "X = 4")
    assert (year["year"], year["start"]) == (2026, 2028)
    # A fifth is caught from 0.6 K, and the demand is 10 − Y.
    assert (scale["gain"], scale["bundled_gain"]) == ("-350", "9.88")


def test_a_plan_within_the_low_end_and_in_the_right_year_is_silent(tmp_path):
    plan = with_table(tmp_path, "fishery", "name,value,low,year\nX,0.5,0.4,2026\n").plan(
        "custom", years=1, start_year=2026
    )
    assert [notice["code"] for notice in plan.notices] == ["not_rounded"]


def calves(cows, bulls):
    return 1.15 * (1 - math.exp(-19.2 / 220 * bulls)) * cows / (1 + (cows / 220) ** 2)


@pytest.mark.parametrize(
    ("cows", "quota", "expected"),
    [
        (150, {"H_c": 70, "H_y": 45, "H_m": 20}, {}),
        (150, {"H_m": 21, "H_y": 46}, {"H_y": (45, "X_y = 45"), "H_m": (20, "X_m = 20")}),
        (150, {"H_c": 85}, {"H_c": (calves(100, 20), "X_f = 100 and X_m = 20")}),
        (600, {"H_c": 75}, {"H_c": (calves(600, 20), "X_m = 20")}),
    ],
    ids=["within", "stocks", "calves", "crowded"],
)
def test_each_stage_is_held_against_the_low_ends(tmp_path, cows, quota, expected):
    model = with_table(tmp_path, "moose", f"name,value,low\nK,220,170\nX_y,70,45\nX_f,{cows},100\nX_m,60,20\n")
    transition = Transition(pose(model._spec, None), all_controls=True)
    counts = {f"h_{i}": f"H_{i}" for i in "cyfm"}
    rollout = roll_out(transition, {name: [quota.get(name, 0)] for name in counts.values()}, counts, 1)
    found = {
        n.data["name"]: (float(n.data["there"]), n.data["stocks"]) for n in low_notices(transition, rollout, counts)
    }
    assert found == {name: (pytest.approx(there, rel=1e-5), stocks) for name, (there, stocks) in expected.items()}


SMALL_DEER = {"K_f": 100, "K_yf": 100, "X_yf": 20, "X_f": 75, "X_m": 25}


@pytest.mark.parametrize(
    ("name", "values", "warns"),
    [
        ("fishery", {"K": 10, "X": 2}, False),
        ("fishery", {"K": 200, "X": 2}, True),
        ("moose", {"K": 220, "X_y": 70, "X_f": 150, "X_m": 20}, False),
        ("trophy", {"X_y": 8, "X_f": 60, "X_m": 60}, False),
        ("red_deer", SMALL_DEER, True),
        ("red_deer", SMALL_DEER | {"p": 90}, True),
        ("red_deer", SMALL_DEER | {"z": 2.5}, False),
    ],
    ids=["near", "large but depleted", "linear", "depleted", "small", "another meat price", "rescaled"],
)
def test_the_economics_are_held_against_the_scale(tmp_path, name, values, warns):
    model = with_table(tmp_path, name, "name,value\n" + "".join(f"{key},{value}\n" for key, value in values.items()))
    assert len(list(scale_notices(pose(model._spec, None)))) == warns


def test_a_copy_counts_as_bundled_while_it_names_its_origin(tmp_path):
    (file,) = harvestopt.new_model(tmp_path / "hake", source="fishery").files
    spec = harvestopt.load(file).with_parameters(K=3000, r=[0.5, 0.5])._spec
    assert bundled_parameters(spec) == ["r", "delta"] and list(scale_notices(pose(spec, None)))
    file.write_text(file.read_text(encoding="utf-8").replace("Y**2 / 2", "Y**2 / 20"), encoding="utf-8")
    assert not list(scale_notices(pose(harvestopt.load(file).with_parameters(K=3000)._spec, None)))
    file.write_text(file.read_text(encoding="utf-8").replace('"benefit"', '"profit"'), encoding="utf-8")
    assert bundled_parameters(harvestopt.load(file)._spec) == ["r", "K", "delta"]
    assert not list(scale_notices(pose(harvestopt.load(file).with_parameters(K=3000)._spec, None)))
    file.write_text(file.read_text(encoding="utf-8").replace('model.copied_from("fishery")', ""), encoding="utf-8")
    assert bundled_parameters(harvestopt.load(file)._spec) == []


def test_a_failed_plan_leaves_the_free_end_to_the_command_that_has_one(tmp_path):
    lines = ['X = model.stock("X", initial=10, unit="animals")', 'h = model.control("h")', 'model.define("H", h * X)']
    lines += ["model.next(X, (1 - h) * X + 1)", 'model.regime("owner", maximize=X, fix={"h": 0})']
    (tmp_path / "herd.py").write_text("\n".join(["from harvestopt import Model", "model = Model()", *lines]))
    result = CliRunner().invoke(main, ["plan", str(tmp_path / "herd.py"), "--years", "2"])
    assert result.exit_code == 1 and "The command path" in result.stderr and not re.search(r"--\w", result.stderr)
