"""Advice by a goal or a rule, on a herd with no crowding and no regime, where arithmetic gives the answer."""

import json
import pickle
import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx

import harvestopt
from harvestopt import InfeasibleError, InputError, Model, SolveError
from harvestopt.fitting import posterior
from harvestopt.interface.cli import main

ROOT = Path(__file__).parents[2]
COUNTS = (1000, 1040, 980, 1030, 1010, 970, 1020, 1000)


def growing(regime=False):
    model = Model("growing")
    growth, winter = model.parameter("g", 1.2, bounds=(0, 5)), model.parameter("s", 1, doc="winter")
    herd, rate = model.stock("X", initial=1000, unit="animals"), model.control("h")
    shot = model.define("H", rate * herd, unit="animals")
    model.next(herd, winter * growth * (herd - shot))
    if regime:
        model.discount(0.03)
        model.regime("owner", maximize=shot)
    return model


def mapping_of(folder, counts=COUNTS, error="8%", **keys):
    rows = "".join(f"{2018 + t},170,{count}\n" for t, count in enumerate(counts))
    (folder / "herd.csv").write_text("year,shot,count\n" + rows)
    columns = {"shot": {"is": "H", "error": "exact"}, "count": {"is": "X", "error": error}}
    table = {"file": str(folder / "herd.csv"), "year": "year", "columns": columns}
    return {"estimate": ["g"], "process": {"X": "5%"}, "table": table, **keys}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    mapping = mapping_of(tmp_path_factory.mktemp("records"))
    return mapping, growing().fit(mapping, draws=1000)


@pytest.fixture
def advise(fitted):
    mapping, fit = fitted
    return lambda tried=None, **plan: growing().advise(mapping | {"plan": plan}, fit=fit, tried=tried)


def following(advice, quota):
    """Next year's herd in each draw, worked out by hand."""
    draws = advice._record.adviser.limits.herds
    return draws.estimates[:, 0] * (draws.stocks[:, 0] - quota) * np.exp(draws.growth[:, 0])


def codes(result):
    return [notice["code"] for notice in result.notices]


def test_the_default_holds_the_herd_and_has_no_value_without_a_regime(advise):
    advice = advise()
    now = advice.posterior["median"]["X"]
    assert np.median(following(advice, advice.quota["shot"])) == approx(now, abs=1) and not advice.warnings
    document = advice.to_dict()
    assert (document["value"], document["gain"], document["aim"]) == (None, None, "hold")
    assert "as it is" in advice.reason


def test_a_goal_is_approached_on_an_even_course(advise):
    advice = advise(goal={"X": 1150}, within=4, years=6, max_change="none")
    now = advice.posterior["median"]["X"]
    assert np.median(following(advice, advice.quota["shot"])) == approx(now + (1150 - now) / 4, abs=1)
    assert advice.forecast["X", "median"].tolist() == approx([*np.linspace(now, 1150, 5), 1150, 1150], rel=0.02)


def test_a_goal_may_be_about_the_hunt_itself(advise, fitted):
    advice = advise(goal={"h": "20%"}, within=1)
    assert advice.quota["shot"] == approx(0.2 * fitted[1].draws.X.median(), abs=1)


@pytest.mark.parametrize("rule", ["H = 0.15*X", "h = 0.15", "shot = min(500, max(0, 0.15*X))"])
def test_a_rule_gives_its_fractile_over_the_draws(advise, fitted, rule):
    for fractile in (0.5, 0.2):
        wanted = 0.15 * fitted[1].draws.X.quantile(fractile)
        assert advise(rule=rule, fractile=fractile).quota["shot"] == approx(wanted, abs=1)


def test_the_risks_come_first_then_the_limit_on_change_then_the_goal(advise):
    gentle = advise(goal={"X": 400})
    assert gentle.quota == {"shot": int(1.25 * 170 + 5)} and codes(gentle) == ["goal_missed"]
    assert "changes as much" in gentle.reason
    free = advise(goal={"X": 400}, max_change="none")
    assert free.quota["shot"] > 300 and not free.warnings
    safe = advise(goal={"X": 400}, risks={"X >= 950": "10%"})
    chance, one_more = (np.mean(following(safe, safe.quota["shot"] + more) < 950) for more in (0, 1))
    assert chance <= 0.1 < one_more and safe.chances["X >= 950"] == approx(chance)
    assert set(codes(safe)) == {"change_exceeded", "goal_missed"}
    risky = {notice["code"]: notice["message"] for notice in safe.with_quota({"shot": 170}).notices}
    assert "risk_exceeded" in risky and "the advice changes" in risky["change_exceeded"]


def test_a_target_with_no_regime_is_a_goal_on_one_side(advise):
    assert advise(targets=["X >= 500"]).quota == advise().quota and "X >= 500" in advise(targets=["X >= 500"]).reason
    assert advise(targets=["X >= 1150"], years=4).quota == advise(goal={"X": 1150}, within=4).quota


def test_the_decision_table_holds_each_quota_constant(advise):
    advice = advise(risks={"X >= 800": "30%"}, years=3)
    table = advice.decision_table.set_index(["shot", "year"])["risk of X >= 800"]
    assert table[advice.quota["shot"], 2027] == approx(advice.chances["X >= 800"])
    largest = table.index.get_level_values("shot").max()
    draws = advice._record.adviser._draws
    herd = draws[0].stocks[:, 0]
    for year in draws:
        herd = year.estimates[:, 0] * np.maximum(herd - largest, 0) * np.exp(year.growth[:, 0])
    assert table[largest, 2029] == approx(np.mean(herd < 800)) and table[0, 2029] < table[largest, 2029]


@pytest.mark.slow
def test_the_forecast_is_as_wide_as_the_later_records_leave_it(tmp_path):
    """With a goal for each next year, the herd errs by the Kalman filter's error two years ahead."""
    for error in (0.02, 0.2):
        mapping = mapping_of(tmp_path, error=f"{100 * error}%", estimate=[], parameters={"g": 1.2})
        plan = {"goal": {"X": 1000}, "within": 1, "max_change": "none", "years": 8}
        low, high = growing().advise(mapping | {"plan": plan}, level="68%").forecast["X"][["low", "high"]].iloc[-1]
        variance = 0.05**2
        for _ in range(30):
            variance = 1.2**2 / (1 / variance + 1 / error**2) + 0.05**2
        assert np.log(high / low) / 2 == approx(np.sqrt(1.2**2 * variance + 0.05**2), rel=0.2)


@pytest.mark.slow
def test_a_hard_winter_is_in_the_risks(tmp_path):
    """One winter in five halves the herd. It may also have been the last, which no record has shown yet."""
    model = growing().with_shocks({"s": [0.5, 1.125], "probability": [0.2, 0.8]})
    mapping = mapping_of(tmp_path, error="1%", estimate=[], parameters={"g": 1.2}, process={"X": "1%"})
    advice = model.advise(mapping | {"plan": {"risks": {"X >= 400": "99%", "X >= 900": "99%"}}}, tried={"shot": 170})
    assert advice.chances == approx({"X >= 400": 0.2 * 0.2, "X >= 900": 1 - 0.8 * 0.8}, abs=0.03)
    assert "shocks_ignored" not in codes(advice)


@pytest.mark.slow
def test_a_count_from_before_the_hunt_gives_that_years_quota(tmp_path):
    mapping = mapping_of(tmp_path, error="5%", estimate=[], parameters={"g": 1.2})
    with open(mapping["table"]["file"], "a") as file:
        file.write("2026,,1100\n")
    later = growing().advise(mapping, draws=400)
    assert later.year == 2027 and "assumed_hunt" in codes(later)
    mapping |= {"present": 2026, "plan": {"goal": {"X": 1000}, "within": 1, "max_change": "none"}}
    advice = growing().advise(mapping, level="68%")
    mean, variance = np.log(1000), 1e6
    for count in (*COUNTS, 1100):
        weight = variance / (variance + 0.05**2)
        herd, known = np.exp(mean + weight * (np.log(count) - mean)), (1 - weight) * variance
        mean, variance = np.log(1.2 * (herd - 170)), known * (herd / (herd - 170)) ** 2 + 0.05**2
    assert advice.year == 2026 and advice.quota["shot"] == approx(herd - 1000 / 1.2, abs=6) and not advice.warnings
    low, high = advice.forecast["X"][["low", "high"]].iloc[-1]
    assert np.log(high / low) / 2 == approx(np.sqrt(variance), rel=0.15)
    assert "2018 to 2026" in advice.render("report") and "2018 to 2026" in str(growing().fit(mapping))
    with pytest.raises(InputError, match=r"shot has a record for 2025.*present = 2026"):
        growing().advise(mapping_of(tmp_path, present=2025))


@pytest.mark.slow
def test_a_shock_keeps_its_spread_wherever_the_estimate_of_its_mean_starts(tmp_path):
    model = growing()
    model.shock("g", "lognormal", 0.1)
    for start in (0.6, 2.4):
        mapping = mapping_of(tmp_path, parameters={"g": start}, process="none")
        adviser = model.advise(mapping, draws=400)._record.adviser
        herds = adviser.limits.herds
        growth = adviser.season.hunt(herds, np.zeros(1)).after[:, 0] / herds.stocks[:, 0]
        assert np.std(growth - herds.estimates[:, 0]) == approx(0.1, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("last", [0, 8])
def test_a_closed_or_much_smaller_season_lifts_the_default_limit_on_change(tmp_path, last):
    mapping = mapping_of(tmp_path)
    file = Path(mapping["table"]["file"])
    file.write_text(file.read_text().replace("2025,170", f"2025,{last}"))
    advice = growing().advise(mapping, draws=400)
    assert advice.quota["shot"] > 150
    assert advice.with_quota({"shot": last}).forecast["shot", "median"][2027] > 150


def test_a_share_is_not_taken_for_a_number(advise):
    with pytest.raises(InputError, match=r"X is about 1000 now, so that 90% would mean 0\.9"):
        advise(goal={"X": "90%"})
    for plan in ({"goal": {"h": 20}}, {"rule": "h = 20"}):
        with pytest.raises(InputError, match="20 is out of reach"):
            advise(**plan)


def test_a_whole_quota_can_be_tried_where_none_can_be_recommended(advise):
    risks = {"X <= 900": "5%", "X >= 890": "5%"}
    with pytest.raises(InfeasibleError):
        advise(risks=risks)
    advice = advise(tried={"shot": 100}, risks=risks)
    assert advice.chances["X >= 890"] == approx(np.mean(following(advice, 100) < 890))
    assert "no_recommendation" in codes(advice) and "A quota to try" in advice.render("report") and str(advice)


def test_another_quota_on_the_same_fit_is_the_one_that_was_tried(advise):
    advice = advise(risks={"X >= 800": "30%"})
    other = advice.with_quota({"shot": 250})
    assert other.to_dict() == advise({"shot": 250}, risks={"X >= 800": "30%"}).to_dict()
    assert pickle.loads(pickle.dumps(other)).to_dict() == other.to_dict()
    assert other.with_quota({}).quota == advice.quota


def test_a_saved_fit_gives_the_same_advice_and_refuses_other_records(fitted, tmp_path):
    mapping, fit = fitted
    fit.save(file := tmp_path / "fit.json")
    assert growing().advise(mapping, fit=file).to_dict() == growing().advise(mapping, draws=1000).to_dict()
    with pytest.raises(InputError, match="other records"):
        growing().advise(mapping_of(tmp_path, (*COUNTS[:-1], 1001)), fit=file)
    with pytest.raises(InputError, match=r'other errors.*process = "estimate"'):
        growing().advise({key: value for key, value in mapping.items() if key != "process"}, fit=file)
    with pytest.raises(InputError, match="another model"):
        growing().with_parameters(s=0.9).advise(mapping, fit=file)
    document = json.loads(file.read_text())
    document["saved"]["draws"]["stocks"] = document["saved"]["draws"]["stocks"][:400]
    for text, message in ((json.dumps(document), "damaged"), ("[1]", "no saved fit"), ("{", "not JSON")):
        file.write_text(text)
        with pytest.raises(InputError, match=message):
            growing().advise(mapping, fit=file)
    with pytest.raises(InputError, match="has no draws"):
        growing().advise(mapping, fit=growing().fit(mapping))


def test_a_sampler_that_has_not_converged_gives_no_quota(tmp_path, monkeypatch):
    monkeypatch.setattr(posterior, "diagnostics", lambda values: (5.0, 1.6))
    with pytest.raises(SolveError, match=r"No quota can be advised.*did not converge"):
        growing().advise(mapping_of(tmp_path), draws=100, tried={"shot": 5})


@pytest.mark.slow
def test_with_no_process_error_stated_one_is_estimated(tmp_path):
    mapping = mapping_of(tmp_path)
    del mapping["process"]
    assert "process.X" in growing().advise(mapping, draws=200).posterior.index
    assert "no_process_error" in codes(growing().advise(mapping | {"process": "none"}, draws=200))


@pytest.mark.slow
def test_a_regime_with_no_optimum_leaves_the_advice_without_a_value(fitted):
    mapping, fit = fitted
    assert growing(regime=True).advise(mapping, fit=fit).to_dict()["value"] is None
    with pytest.raises(SolveError, match="no best plan"):
        growing(regime=True).advise(mapping, "owner", fit=fit)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"goal": {"X": 5}, "rule": "H = 1"}, "only one aim"),
        ({"goal": {"x": 5}}, "goal, x: .*Did you mean 'X'"),
        ({"goal": {"g": 5}}, "No quota can change it"),
        ({"goal": {"X": -5}}, "below 0"),
        ({"goal": {}}, "goal is empty"),
        ({"rule": "X = 5"}, "no category, control or number taken 'X'"),
        ({"rule": ";"}, "rule must be text"),
        ({"rule": "H <= 5"}, "NAME = FORMULA"),
        ({"fractile": "35%"}, "fractile is for a rule"),
        ({"rule": "H = 5", "within": 2}, "within is for a goal"),
        ({"regime": "owner"}, "has no regime"),
        ({"language": "no"}, "no language 'no'"),
        ({"quota": {"a": "H", "b": "2*H"}}, "category b cannot be chosen"),
    ],
)
def test_a_fault_of_the_plan_is_found_before_any_sampling(tmp_path, monkeypatch, plan, message):
    monkeypatch.setattr(posterior, "run_chains", None)
    with pytest.raises(InputError, match=message):
        growing().advise(mapping_of(tmp_path, plan=plan))


@pytest.mark.slow
def test_what_a_goal_leaves_open_stays_near_the_recent_kill():
    model = harvestopt.load("two_sex_herd")
    mapping = tomllib.loads((ROOT / "data/example/herd.toml").read_text())
    mapping["table"][0]["file"] = str(ROOT / "data/example/records.csv")
    fit = model.fit(mapping, draws=400)

    def advised(**plan):
        return model.advise(mapping | {"plan": {"max_change": "none", **plan}}, fit=fit)

    recent = np.loadtxt(mapping["table"][0]["file"], delimiter=",", skiprows=1, usecols=(1, 2, 3))[-3:].mean(axis=0)
    assert np.array(list(advised(rule="bulls = 60").quota.values())) == approx([60, *recent[1:]], abs=1)
    both = advised(goal={"herd": 700, "bull_share": "45%"}, within=1).forecast.xs("median", axis=1, level=1)
    assert both.loc[2027, ["herd", "bull_share"]].tolist() == approx([700, 0.45], rel=0.01)
    now, after = (advised().forecast.loc[year].xs("median", level=1)[["cows", "bulls"]] for year in (2026, 2027))
    assert after.tolist() == approx(now.tolist(), rel=0.01)
    assert advised().forecast["bulls taken", "median"][2026] == approx(advised().quota["bulls"])


@pytest.mark.slow
@pytest.mark.parametrize("language", ["en", "nb", "sv"])
def test_the_report_on_fish_leads_with_a_failed_test_and_with_the_stock(tmp_path, language):
    rows = "".join(f"{2000 + t},{900 + 10 * t},{50 + 3 * t},{9 - 0.4 * t:.1f}\n" for t in range(14))
    (tmp_path / "fish.csv").write_text("year,catch,cpue,survey <b>\n" + rows)
    (tmp_path / "fish.toml").write_text(
        'model = "biomass"\n[[table]]\nfile = "fish.csv"\nyear = "year"\n[table.columns]\ncatch = "catch"\n'
        'cpue = { is = "index", error = "15%" }\n"survey <b>" = { is = "index", error = "15%" }\n'
    )
    words = ["advise", str(tmp_path / "fish.toml"), "--draws", "300", "--language", language, "--format", "html"]
    page = CliRunner().invoke(main, words).stdout
    text = re.sub(r"<style>.*</style>|<img[^>]*>|<[^>]+>", " ", page, flags=re.DOTALL)
    first, lead, stock = {
        "en": ("The model does not follow", "Advice for 2014", "Biomass at the start of 2014"),
        "nb": ("Modellen følger ikke cpue og survey", "Råd for 2014", "Biomasse ved starten av 2014"),
        "sv": ("Modellen följer inte cpue och survey", "Råd för 2014", "Biomassa i början av 2014"),
    }[language]
    assert text.index(first) < text.index(lead) < text.index(stock) and f'lang="{language}"' in page
    assert "Kobe" in page and (language != "en" or "below the level that gives MSY" in text)
    assert "survey <b>" not in page and not re.search("animal|shot|herd|hunt", text)
    assert language == "en" or not re.search(r"\b(the|and|of|with)\b", text)


@pytest.mark.slow
def test_following_the_advice_moves_a_herd_towards_its_goal():
    follow = runpy.run_path(str(ROOT / "benchmarks/following.py"))["follow"]
    assert abs(follow(5, advised=True, draws=200, years=6).gap.iloc[-1]) < 0.2


@pytest.mark.slow
def test_the_report_does_not_assume_a_capacity_that_has_no_effect(tmp_path):
    table = mapping_of(tmp_path)["table"] | {"columns": {"shot": "shot", "count": "count"}}
    page = harvestopt.load("counted_herd").advise({"table": table}, draws=300).render("report")
    assert "crowding" in page and "carrying capacity" not in page
