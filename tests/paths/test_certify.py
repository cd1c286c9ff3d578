import json
import signal
import sys
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner

import harvestopt
from harvestopt import InputError, Model
from harvestopt.interface.cli import main
from harvestopt.numerics.solvers import scip
from harvestopt.paths.optimization import certify, steady

LOF = ["steady", "moose", "--regime", "LOF", "--set", "v=10"]


def pond(gain, size=1.0):
    """Logistic growth, so that a steady catch is x(1 − x)/2. The gain is written in shares of the size."""
    model = Model()
    X = model.stock("X", initial=0.4 * size)
    Y = model.control("Y", bounds=(0, None))
    model.next(X, X + 0.5 * X * (1 - X / size) - Y)
    model.regime("owner", maximize=gain(X / size, Y / size))
    return model


def needle(x, y):
    return y + 0.2 * pyo.exp(-(((x - 0.9) / 0.002) ** 2))


def best_on_a_grid(gain):
    return max(gain(x, x * (1 - x) / 2) for x in np.linspace(0, 1, 20_001).tolist())


@pytest.mark.slow
def test_the_moose_optimum_is_proved():
    run = CliRunner().invoke(main, [*LOF, "--certify", "--format", "json"])
    document = json.loads(run.stdout)
    certificate = document["certificate"]
    assert run.exit_code == 0 and certificate["proved"] and certificate["gap"] <= 1e-5
    assert document["objective"] == pytest.approx(268_638_000, rel=1e-6)
    assert certificate["bound"] == pytest.approx(document["objective"] * (1 + certificate["gap"]), rel=1e-12)
    assert certificate["box"]["h_f"] == [0, 1]
    assert certificate["box"]["X_f"][1] >= 10 * document["values"]["X_f"]


@pytest.mark.parametrize("size", [1e-3, 1, 1e8])
def test_scip_finds_the_optimum_that_a_weak_search_misses(monkeypatch, size):
    monkeypatch.setattr(steady, "STARTS", 1)
    model = pond(needle, size)
    missed, found = model.steady_state(), model.steady_state(certify=True)
    assert missed.objective == pytest.approx(0.125)
    assert missed.certificate is None and "global" not in repr(missed)
    assert found.objective == pytest.approx(best_on_a_grid(needle), rel=1e-5)
    assert found.certificate["proved"] and "global" in repr(found)
    assert found.other_optima[0]["objective"] == pytest.approx(0.125)
    assert any("SCIP found" in warning for warning in found.warnings)
    assert found.check()


def test_a_gain_that_cannot_be_confirmed_is_no_proof(monkeypatch):
    monkeypatch.setattr(steady, "STARTS", 1)
    monkeypatch.setattr(certify, "_polished", lambda *_: None)
    certificate = pond(needle).steady_state(certify=True).certificate
    assert not certificate["proved"]
    assert certificate["bound"] == pytest.approx(best_on_a_grid(needle), rel=1e-4)


def test_a_bound_below_the_optimum_is_no_proof(monkeypatch):
    monkeypatch.setattr(scip, "upper_bound", lambda *_: scip.Outcome(0.1, None, False))
    certificate = pond(lambda x, y: y).steady_state(certify=True).certificate
    assert not certificate["proved"] and certificate["bound"] is None


def test_the_proof_holds_only_within_its_box(monkeypatch):
    monkeypatch.setattr(steady, "STARTS", 1)
    model = Model()
    X, U = model.stock("X", initial=1), model.control("U", bounds=(0, None))
    model.next(X, 0.5 * X + 0.5 + U)
    model.regime("owner", maximize=pyo.exp(-((X - 2) ** 2)) + 2 * pyo.exp(-((X - 50) ** 2)))
    near, far = (model.steady_state(certify=True, box=factor) for factor in (5, 100))
    assert near.certificate["proved"] and far.certificate["proved"]
    assert near.certificate["box"]["X"] == [0, 10]
    assert [near.objective, far.objective] == pytest.approx([1, 2])


def nested(x, y):
    for _ in range(4):
        x = x + 0.05 * x * (1 - x)
    return y + 0.1 * x


@pytest.mark.slow
@pytest.mark.parametrize(
    "gain",
    [
        lambda x, y: pyo.log(1 + y) + pyo.sqrt(x + 1) / 9 - pyo.log10(2 + x),
        lambda x, y: y + pyo.sin(20 * x) / 9 + pyo.cos(7 * x) / 9,
        lambda x, y: 3**y + (1 + x) ** y - 1 / (1 + x) ** 1.5 - x**3,
        lambda x, y: y - pyo.sqrt((x + 1) ** 2) / 9,
        lambda x, y: y - 0.125,
        nested,
    ],
)
def test_the_bound_agrees_with_a_grid(gain):
    certificate = pond(gain).steady_state(certify=True).certificate
    assert certificate["proved"]
    assert certificate["bound"] == pytest.approx(best_on_a_grid(gain), rel=2e-5, abs=1e-6)


def test_a_quantity_that_is_only_reported_does_not_enter():
    model = pond(lambda x, y: y)
    model.define("angle", pyo.atan(model._spec.stocks["X"].symbol))
    assert model.steady_state(certify=True).certificate["proved"]
    with pytest.raises(InputError, match="atan, which SCIP lacks"):
        pond(lambda x, y: pyo.atan(y)).steady_state(certify=True)


@pytest.mark.slow
def test_too_little_time_is_no_proof():
    run = CliRunner().invoke(main, [*LOF, "--certify", "--time-limit", "1e-9"])
    assert run.exit_code == 1
    assert "Certificate: not proved" in run.stdout and "global" not in run.output
    assert "time limit" in run.stderr


@pytest.mark.parametrize("seconds", [1e-9, 60])
def test_a_certificate_is_saved(tmp_path, seconds):
    solution = pond(lambda x, y: y).steady_state(certify=True, time_limit=seconds)
    solution.save(tmp_path / "pond.json")
    loaded = harvestopt.load_solution(tmp_path / "pond.json")
    assert loaded.certificate["proved"] == (seconds == 60)
    assert loaded.certificate == solution.certificate and repr(loaded) == repr(solution)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fishery --certify", "Set the rate to 0"),
        ("trophy --regime competitive --set delta=0 --certify", "choke as given"),
        ("moose --regime Current --certify", "no choice"),
        ("moose --period 2 --certify", "no cycles"),
        ("moose --certify --time-limit nan", "seconds above 0"),
        ("moose --certify --box 0.5", "factor from 1"),
        ("moose --box 5", "Add --certify"),
    ],
)
def test_what_cannot_be_certified_is_refused(arguments, message):
    run = CliRunner().invoke(main, ["steady", *arguments.split()])
    assert run.exit_code == 2 and message in " ".join(run.stderr.split())


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(InputError, match="pip install pyscipopt"):
        pond(lambda x, y: y).steady_state(certify=True)


def test_ctrl_c_stops_scip():
    class Endless:
        stopped = threading.Event()

        def optimizeNogil(self):
            signal.raise_signal(signal.SIGINT)
            self.stopped.wait(30)

        def interruptSolve(self):
            self.stopped.set()

    with pytest.raises(KeyboardInterrupt):
        scip._optimize(Endless())
    assert Endless.stopped.is_set()


@pytest.mark.exhaustive(every=4)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "regimes"),
    [
        ("moose", "OM LO LOF_uniform"),
        ("red_deer", "case1 case2 case3"),
        ("trophy", "PT"),
        ("fishery", "owner"),
    ],
)
def test_the_bundled_optima_are_proved(name, regimes):
    model = harvestopt.load(name).with_parameters(delta=0)
    for regime in regimes.split():
        solution = model.steady_state(regime, certify=True, time_limit=600)
        assert solution.certificate["proved"]
        assert solution.objective == pytest.approx(model.steady_state(regime).objective, rel=1e-9)
