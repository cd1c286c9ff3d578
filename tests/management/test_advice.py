import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx
from small_models import deer, deer_mapping

from harvestopt import InfeasibleError, InputError, SolveError
from harvestopt.interface.cli import main
from harvestopt.management.advice import economics, later

ROOT = Path(__file__).parents[2]
FITS = {}


@pytest.fixture
def advise(tmp_path, monkeypatch):
    """Advice by the owner's value. The plans differ and the records do not, so each model is sampled once."""
    monkeypatch.setattr(later, "PLANNED", 20)

    def run(delta=0.05, rate=True, tried=None, **plan):
        mapping = deer_mapping(tmp_path, **{"years": 2, "regime": "owner", "max_change": "none", **plan})
        if rate not in FITS:
            FITS[rate] = deer(rate=rate).fit(mapping, draws=400)
        return deer(delta, rate).advise(mapping, tried=tried, fit=FITS[rate])

    return run


def drawn(advice, planned=False):
    adviser = advice._record.adviser
    draws = adviser.economics.later.herds if planned else adviser.limits.herds
    return *draws.estimates.T, draws.stocks[:, 0], np.exp(draws.growth[:, 0])


def grown(left, r, K):
    return left * (1 + r) / (1 + r * left / K)


def true_value(advice, quota, delta):
    """Each draw waits until it passes its own best escapement, and then keeps to it."""
    (r, K, X, _), rho = drawn(advice, planned=True), 1 / (1 + delta)
    best = K / r * (np.sqrt(rho * (1 + r)) - 1)
    usual = 0 if delta else grown(best, r, K) - best
    total = shot = np.minimum(quota, X)
    for t in range(1, 600):
        X = grown(X - shot, r, K)
        shot = np.maximum(X - best, 0)
        total = total + rho**t * (shot - usual)
    return total.mean()


def codes(advice):
    return [notice["code"] for notice in advice.notices]


@pytest.mark.parametrize(
    ("delta", "rate"),
    [(0.05, True), pytest.param(0, True, marks=pytest.mark.slow), pytest.param(0.05, False, marks=pytest.mark.slow)],
)
def test_the_quota_has_the_best_expected_value(advise, delta, rate):
    advice = advise(delta, rate)
    quota, values = advice.quota["shot"], [true_value(advice, quota, delta) for quota in range(250, 450)]
    assert isinstance(quota, int) and abs(quota - 250 - np.argmax(values)) <= 2
    assert codes(advice) == ["unusual_quota"]
    for _, row in advice.alternatives.iterrows():
        assert row.gain == approx(true_value(advice, row.shot, delta) - true_value(advice, quota, delta), abs=1e-3)
    assert not delta or advice.to_dict()["value"] == approx(true_value(advice, quota, delta), rel=1e-6)
    assert advice.shadow_prices["median"]["X"] == approx(1, abs=0.1)
    assert advice.year == 2026 and advice.alternatives.shot["last year"] == 70


def test_a_risk_gives_the_largest_quota_that_keeps_it(advise):
    advice = advise(risks={"X >= 520": "10%"})
    r, K, X, shock = drawn(advice)
    chance, one_more = ((grown(X - advice.quota["shot"] - more, r, K) * shock < 520).mean() for more in (0, 1))
    assert advice.chances["X >= 520"] == approx(chance) and chance <= 0.1 < one_more
    assert advice.alternatives.within_risks.to_dict() == {
        "recommended": True,
        "last year": True,
        "smaller": True,
        "larger": False,
        "hold": True,
    }


@pytest.mark.slow
def test_the_quota_exceeds_the_herd_in_at_most_one_draw_of_twenty(advise):
    advice = advise(delta=0.39)
    X, quota = drawn(advice)[2], advice.quota["shot"]
    assert (
        advice.shortfalls["shot"] == approx((quota > X).mean()) and (quota > X).mean() <= 0.05 < (quota + 1 > X).mean()
    )


@pytest.mark.slow
def test_a_quota_that_is_tried_takes_the_place_of_the_advice_on_the_page_too(advise):
    advice = advise(tried={"shot": "700"}, risks={"X >= 520": "10%"})
    assert advice.quota == {"shot": 700} and advice.shortfalls["shot"] == approx((drawn(advice)[2] < 700).mean())
    assert advice.to_dict()["alternatives"][0]["name"] == "recommended" and "risk_exceeded" in codes(advice)
    assert advice.forecast["X", "median"][2027] < 150 and advice.forecast["X", "low"][2028] == 0
    page = advice.render("report")
    assert "Deer &lt;wood&gt;: quota for 2026" in page and "A quota to try" in page
    assert "Whole herd below 520 at the start of 2027: the chance is 100 %" in page


@pytest.mark.slow
def test_a_risk_that_nothing_meets_closes_the_season(advise):
    advice = advise(risks={"X >= 900": "10%"})
    assert advice.quota == {"shot": 0} and codes(advice) == ["closed_season"] and advice.chances["X >= 900"] > 0.5


@pytest.mark.slow
def test_a_cap_is_met_by_a_larger_hunt_and_a_contradiction_is_refused(advise):
    advice = advise(risks={"X <= 450": "10%"})
    assert advice.quota["shot"] > 400 and 0.09 <= advice.chances["X <= 450"] <= 0.1
    with pytest.raises(InfeasibleError, match="No quota keeps all"):
        advise(risks={"X <= 450": "10%", "X >= 440": "10%"})


@pytest.mark.slow
def test_the_limit_on_change_holds_in_every_year_unless_a_risk_needs_more(advise):
    advice = advise(max_change="20%+1")
    assert advice.quota == {"shot": 85} and advice.forecast["shot", "high"][2027] == approx(103)
    assert "change_exceeded" in codes(advise(max_change=5, risks={"X <= 700": "10%"}))


@pytest.mark.slow
def test_a_target_holds_in_the_forecast(advise):
    advice = advise(targets=["X >= 650 @ 2028:"], years=3)
    assert advice.forecast["X", "median"][2029] == approx(650, rel=0.05)
    assert advise(targets=["X >= 650 @end"]).forecast["X", "median"][2028] == approx(650, rel=0.05)
    hopeless = advise(targets=["X >= 2000"], risks={"X >= 2000": "10%"})
    assert codes(hopeless) == ["closed_season", "targets_left_out", "goal_missed"]


@pytest.mark.slow
def test_a_target_with_no_years_is_approached_evenly(advise):
    advice = advise(targets=["X >= 820"], years=3)
    now, *later_years = advice.forecast["X", "median"]
    assert later_years == approx(np.linspace(now, 820, 4)[1:].tolist(), rel=0.03)
    assert "goal_missed" not in codes(advice)


@pytest.mark.slow
def test_records_that_cannot_tell_give_no_advice(tmp_path):
    mapping = deer_mapping(tmp_path) | {"parameters": {}, "estimate": ["K"]}
    del mapping["table"]["columns"]["count"]
    with pytest.raises(SolveError, match=r"No quota can be advised.*has no upper limit.*prior"):
        deer().advise(mapping, draws=100)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"risk": {}}, "Did you mean 'risks'"),
        ({"risks": {"X >= 5": 10}}, "risks, X >= 5: .*share from 0 to 1"),
        ({"risks": {"H <= 5": "10%"}}, "no control"),
        ({"quota": {"all": "X"}}, "quota, all: X depends on no control"),
        ({"quota": {"a": "H", "b": "2*H"}}, "category b cannot be chosen"),
        ({"quota": {"left": "X - H"}}, "not 0 when nothing is shot"),
        ({"quota": {"a": "h"}}, "h is a share"),
        ({"quota": {"a": "-H"}}, "falls as more is shot"),
        ({"max_change": {"bulls": 3}}, "no quota 'bulls'"),
        ({"regime": "state"}, "no regime 'state'"),
        ({"tried": {"shot": -1}}, "cannot be negative"),
        ({"tried": {"cows": 1}}, "no category 'cows'"),
    ],
)
def test_a_mistake_in_the_plan_is_named(advise, plan, message):
    with pytest.raises(InputError, match=message):
        advise(**plan)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_no_neighbour_of_a_quota_in_three_categories_is_better(monkeypatch, tmp_path):
    searches, run = [], economics.QuotaSearch.run
    monkeypatch.setattr(later, "PLANNED", 20)
    monkeypatch.setattr(economics.QuotaSearch, "run", lambda self, *given: searches.append(self) or run(self, *given))
    page, mapping = tmp_path / "advice.html", str(ROOT / "tests/releases/release_2/files/herd.toml")
    result = CliRunner().invoke(main, ["advise", mapping, "--regime", "OM", "--draws", "200", "--output", str(page)])
    assert result.exit_code == 0, result.output
    search = searches[-1]
    best = max(search.valued, key=search.value)
    assert "bulls {:.0f}, cows {:.0f} and calves {:.0f}".format(*best) in page.read_text("utf-8")
    moves = product((-6, -3, 0, 3, 6), repeat=3)
    others = [q for move in moves if any(move) and search.limits.allows(q := best + move)]
    others = list(filter(search.limits.is_within_change, others))
    assert len(others) > 5 and max(map(search.value, others)) < search.value(best) + 50
    own, borrowed = page.read_text("utf-8").split("Not from this area")
    assert "price of meat" in borrowed and "discount rate" in own and "Norway's moose" not in own


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_intervals_and_risks_come_true_on_herds_drawn_from_the_priors():
    script = runpy.run_path(str(ROOT / "benchmarks/calibration.py"))
    found = script["calibrate"](script["moose"](), 100)
    assert 89 <= found.covered.sum() <= 99 and found.broken[found.stated <= 0.1].sum() <= 17
