"""The four tests of a fit, against arithmetic on a herd that stays as it is. Each of them fails somewhere."""

from itertools import permutations

import numpy as np
import pytest
from pytest import approx

from harvestopt import Model
from harvestopt.fitting import peels
from harvestopt.fitting.diagnostics import runs_test

RISING = 100 * 1.25 ** np.arange(12.0)
LEVEL = 100 * np.exp(0.1 * np.array([1, -1, 0.5, -0.8, -0.2, 1.2, -0.6, 0.9, -1.1, 0.3, 0.7, -0.9]))


def fitted(folder, counts, centre):
    model = Model()
    model.next(model.stock("X", initial=100), model["X"])
    (folder / "t.csv").write_text("year,count\n" + "".join(f"{2010 + t},{count}\n" for t, count in enumerate(counts)))
    table = {"file": str(folder / "t.csv"), "year": "year", "columns": {"count": {"is": "X", "error": "10%"}}}
    return model.fit({"table": table, "first_year": {"X": {"is": centre, "error": "20%"}}}, draws=400)


def estimate(counts, centre):
    return np.exp(np.average(np.log([*counts, centre]), weights=[*[4] * len(counts), 1]))


def test_the_runs_test_counts_the_orders_with_as_few_runs():
    for signs in ([1, 1, 1, -1, -1, -1, -1], [1, -1, -1, 1, 1, -1, 1], [1, 1, -1, -1, -1, 1, 1]):
        runs = [np.count_nonzero(np.diff(order)) for order in set(permutations(signs))]
        assert runs_test(np.array(signs)) == approx(np.mean(runs <= np.count_nonzero(np.diff(signs)) + np.zeros(1)))
    assert runs_test(np.ones(6)) == 1 / 32


def test_records_that_suit_the_model_pass(tmp_path):
    fit = fitted(tmp_path, LEVEL, 100)
    assert fit.diagnostics.passed.all() and len(fit.diagnostics) == 4 and not fit.warnings
    assert len(fit.plot("diagnostics").axes) == 4


@pytest.mark.parametrize("is_sampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_trend_that_the_model_lacks_fails_all_four(tmp_path, monkeypatch, is_sampled):
    monkeypatch.setattr(peels, "_AGREES", -1 if is_sampled else 0.25)
    fit = fitted(tmp_path, RISING, 100)
    found = fit.to_dict()["diagnostics"]
    whole = estimate(RISING, 100)
    without = np.array([estimate(RISING[:-peel], 100) for peel in range(1, 6)])
    assert found["retrospective"]["X"] == {"rho": approx(np.mean(without / whole) - 1, abs=0.005), "passed": False}
    mase = np.mean(np.log(RISING[:-6:-1] / without)) / np.log(1.25)
    assert found["hindcast"]["count"] == {"mase": approx(mase, rel=0.01), "passed": False}
    assert found["prior"]["first_year.X"] == {"z": approx(np.log(whole / 100) / 0.2, abs=0.05), "passed": False}
    assert found["runs"]["count"] == {"p": approx(2 / 924), "passed": False}
    assert {f"failed_{test}" for test in found} <= {notice["code"] for notice in fit.notices}
