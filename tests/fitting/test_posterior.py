import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from small_models import deer, deer_mapping

from harvestopt import InputError, Model
from harvestopt.fitting import posterior, sampler

COUNTS = np.array([95.0, 120, 104, 131])


def steady(tmp_path, error, shot=None, **keys):
    """A herd that stays as it is, so that the posterior is known."""
    model = Model()
    x, h = model.stock("X", initial=100), model.control("h", bounds=(0, 1))
    model.next(x, x)
    model.regime("owner", maximize=model.define("H", h * x))
    rows = "".join(f"{2020 + t},{count},{shot}\n" for t, count in enumerate(COUNTS))
    (tmp_path / "herd.csv").write_text("year,count,shot\n" + rows)
    columns = {"count": {"is": keys.pop("formula", "X"), "error": error}}
    columns |= {"shot": {"is": "H", "error": "exact"}} if shot else {}
    table = {"file": str(tmp_path / "herd.csv"), "year": "year", "columns": columns}
    return model, {"table": table, "controls": {} if shot else {"h": 0}, **keys}


def codes(result):
    return [notice["code"] for notice in result.notices]


def test_a_stock_has_a_flat_prior_on_itself_and_not_on_its_logarithm(tmp_path):
    model, mapping = steady(tmp_path, "100%")
    logs = np.log(model.fit(mapping, draws=2000).draws.X)
    assert (logs.mean(), logs.std()) == approx((np.log(COUNTS).mean() + 1 / 4, 1 / 2), abs=0.06)


@pytest.mark.slow
def test_an_exact_kill_adds_no_density_and_bounds_the_herd(tmp_path):
    model, mapping = steady(tmp_path, 40, shot=110)
    found = model.fit(mapping, draws=2000)
    truncated = stats.truncnorm((110 - COUNTS.mean()) / 20, np.inf, COUNTS.mean(), 20)
    assert found.draws.X.min() >= 110
    assert found.posterior.loc["X"].tolist() == approx(truncated.ppf([0.5, 0.025, 0.975]), rel=0.03)


def test_priors_and_process_errors_give_what_the_kalman_filter_gives(tmp_path):
    model, mapping = steady(tmp_path, "20%", first_year={"X": {"is": 60, "error": "30%"}}, process={"X": "10%"})
    mean, variance = np.log(60), 0.3**2
    for count in np.log(COUNTS):
        weight = variance / (variance + 0.2**2)
        mean, variance = mean + weight * (count - mean), (1 - weight) * variance + 0.1**2
    found = model.fit(mapping, draws=2000)
    logs = np.log(found.draws.X)
    assert (logs.mean(), logs.std()) == approx((mean, np.sqrt(variance)), abs=0.015)
    assert found.estimates.loc["X", ["value", "high"]].tolist() == approx(
        np.exp(mean + np.sqrt(variance) * np.array([0, 1.96])), rel=1e-3
    )
    document = json.loads(found.render("json"))
    assert document["sampler"]["effective_draws"] >= 500 and not found.warnings
    assert found.model.describe().to_dict() and f"X,{document['posterior']['X']['median']}" in found.render("csv")


@pytest.mark.slow
def test_an_estimate_without_end_is_named_and_a_prior_mends_it(tmp_path):
    model, mapping = steady(tmp_path, "20%", formula="k*X", estimate=["k"], constants={"k": 1})
    found = model.fit(mapping, draws=100)
    assert "improper_posterior" in codes(found) and re.search("X in 2020 has no upper limit.*prior", found.warnings[0])
    logs = np.log(model.fit(mapping | {"constants": {"k": {"value": 1, "error": "50%"}}}, draws=1000).draws.k)
    assert (logs.mean(), logs.std()) == approx((-0.25, 0.5), abs=0.08)


@pytest.mark.slow
def test_the_interval_of_a_hunted_herd_is_that_of_a_particle_filter(tmp_path, monkeypatch):
    script, found = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/calibration.py")), []

    def fit(model, mapping, **_):
        found.append((model.fit(mapping, draws=2000).posterior, pd.read_csv(mapping["table"]["file"])))
        raise StopIteration

    monkeypatch.setattr(Model, "advise", fit)
    with pytest.raises(StopIteration):
        script["trial"](script["logistic"](), 3, tmp_path)
    ((bands, records),) = found
    wanted = script["filtered"](records.to_dict("records"), np.random.default_rng(0))
    assert bands.loc["X", ["low", "high"]].tolist() == approx(wanted, rel=0.06)


@pytest.mark.smoke
def test_a_seed_repeats_the_draws(tmp_path):
    model, mapping = steady(tmp_path, "20%")
    first, again, other = (model.fit(mapping, draws=100, seed=seed).draws for seed in (0, 0, 1))
    assert first.equals(again) and not first.equals(other)


@pytest.mark.slow
@pytest.mark.smoke
def test_sampling_prints_nothing_and_leaves_the_cache_folder_to_matplotlib(tmp_path):
    script = """if True:
        import os, pathlib, sys, warnings, harvestopt, small_models
        warnings.simplefilter("ignore", harvestopt.HarvestWarning)
        small_models.deer().fit(small_models.deer_mapping(pathlib.Path(sys.argv[1])), draws=100)
        import matplotlib
        print(os.environ["XDG_CACHE_HOME"], matplotlib.get_cachedir(), sep="\\n")
    """
    cache = tmp_path / "cache"
    environment = os.environ | {
        "XDG_CACHE_HOME": str(cache),
        "MPLCONFIGDIR": "",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    done = subprocess.run([sys.executable, "-c", script, tmp_path], env=environment, capture_output=True, text=True)
    # Matplotlib says so if it takes long to build its font cache.
    assert (done.returncode, re.sub(r"Matplotlib is building.*\n", "", done.stderr)) == (0, "")
    if sys.platform == "linux":
        assert done.stdout.splitlines() == [str(cache), str(cache / "matplotlib")]
        assert [folder.name for folder in cache.iterdir()] == ["matplotlib"]


@pytest.mark.slow
def test_a_kill_that_is_not_linear_in_its_control_gives_the_same_posterior(tmp_path):
    rate, effort = (deer(rate=rate).fit(deer_mapping(tmp_path), draws=2000).posterior for rate in (True, False))
    assert effort.to_numpy() == approx(rate.to_numpy(), rel=0.06)


def test_chains_that_disagree_or_stick_or_diverge_are_warned_of():
    normal = np.random.default_rng(0).normal(size=(4, 1000))
    sticky = np.repeat(normal[:, :125], 8, axis=1)
    for values, divergent, wanted in [
        (normal, 0, []),
        (normal + np.array([[0], [0], [0], [1]]), 0, ["not_converged"]),
        (sticky, 0, ["few_effective_draws"]),
        (normal, 0.05, ["divergent_draws"]),
    ]:
        notices = posterior.convergence_notices(*sampler.diagnostics(values), divergent, 4000)
        assert [notice.code for notice in notices] == wanted


def test_a_first_year_far_above_the_capacity_is_warned_of(tmp_path):
    mapping = deer_mapping(tmp_path) | {"parameters": {"K": 450}, "process": {}}
    assert "implausible_first_year" in codes(deer().fit(mapping))
    known = deer().fit(mapping | {"parameters": {"K": 900}, "first_year": {"X": {"is": "K", "error": "exact"}}})
    assert "implausible_first_year" not in codes(known) and known.values.X[2020] == approx(900, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"K": {"value": 5, "error": "exact"}}}, "the prior of K: K has an exact prior"),
        ({"parameters": {"r": {"value": 0, "error": "5%"}}}, "needs a value above 0"),
        ({"first_year": {"x": {"is": "K", "error": "5%"}}}, "first_year, x: .*Did you mean 'X'"),
        ({"first_year": {"X": {"is": "K"}}}, "The error is missing"),
        ({"first_year": {"H": {"is": 5, "error": 1}}}, "cannot use a control"),
        ({"process": {"H": "5%"}}, "process, H"),
        (
            {"controls": {"h": "constant"}, "parameters": {}, "process": {"X": "20%"}},
            "shot is exact, but determines no",
        ),
    ],
)
def test_a_mistake_in_the_priors_is_named(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        deer().fit(deer_mapping(tmp_path) | keys, draws=100)


@pytest.mark.slow
def test_each_year_takes_its_kill_from_the_table_that_records_it(tmp_path):
    whole = deer_mapping(tmp_path)
    split = whole | {"table": [whole["table"] | {"years": years} for years in ([2020, 2022], [2023, 2025])]}
    one, other = (deer().fit(mapping, draws=400) for mapping in (whole, split))
    assert not other.warnings and other.posterior.to_numpy() == approx(one.posterior.to_numpy(), rel=0.1)


@pytest.mark.slow
def test_a_prior_for_a_sum_of_stocks_is_the_stated_one(tmp_path):
    model, mapping = steady(
        tmp_path, 1e6, formula="all", report=["all"], first_year={"all": {"is": 1000, "error": "50%"}}
    )
    others = [model.stock(name, initial=1) for name in "YZ"]
    for stock in others:
        model.next(stock, stock)
    model.define("all", model["X"] + sum(others))
    logs = np.log(model.fit(mapping, draws=2000).draws["all"])
    assert (logs.mean(), logs.std()) == approx((np.log(1000), 0.5), abs=0.06)


@pytest.mark.slow
def test_a_kill_of_nothing_may_have_an_error_and_a_bound_that_sets_an_end_is_named(tmp_path):
    model, mapping = steady(tmp_path, "20%", shot="0", formula="k*X", estimate=["k"], report=["H"])
    mapping["table"]["columns"]["shot"]["error"] = 2
    found = model.fit(mapping | {"constants": {"k": {"value": 1, "min": 0.1, "max": 2}}}, draws=1000)
    assert found.draws.H.mean() == approx(2 * np.sqrt(2 / np.pi), rel=0.1)
    assert "bounded_posterior" in codes(found)
