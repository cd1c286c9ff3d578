"""The doctor finds what is wrong with an installation or a model, and raises no alarm about a sound one."""

import csv
import io
import json
import os
import subprocess
import sys

import pytest
import small_models as small
from click.testing import CliRunner
from conda_routes import need
from pyomo.environ import log, sqrt
from pytest import approx

import harvestopt
from harvestopt.analysis.diagnosis.doctor import diagnose
from harvestopt.interface.cli import main
from harvestopt.numerics.solvers import probe
from harvestopt.numerics.solvers.request import Attempt, Request


@pytest.fixture
def bundled_only(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.setattr("harvestopt.numerics.solvers.availability.find_program", lambda: None)
    monkeypatch.chdir(tmp_path)


def doctor(line="", status=0):
    result = CliRunner().invoke(main, ["doctor", *line.split()], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_every_route_finds_the_known_dual():
    need("cyipopt"), need("executable")
    routes = json.loads(doctor("--format json").stdout)["routes"]
    assert [(route["status"], route["dual"]) for route in routes] == [("ok", approx(0.25))] * 3
    assert all(route["version"].startswith("IPOPT 3.") for route in routes)


def test_a_missing_route_is_no_failure_unless_it_is_asked_for(bundled_only):
    text = " ".join(doctor().stdout.split())
    assert "bundled ok, dual 0.25, IPOPT 3." in text
    assert "cyipopt missing" in text and "conda install -c conda-forge ipopt" in text
    assert "conda-forge cyipopt" in doctor("--solver cyipopt", status=2).stderr


def test_a_wrong_dual_is_a_failure(bundled_only, monkeypatch):
    monkeypatch.setattr(Request, "answer", lambda _, message, z, duals: Attempt("optimal", message, z, -duals))
    route = json.loads(doctor("--format json", status=1).stdout)["routes"][0]
    assert (route["status"], route["dual"]) == ("failed", approx(-0.25))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_a_broken_program_is_quoted(monkeypatch, tmp_path):
    (tmp_path / "ipopt").write_text("#!/bin/sh\necho libmumps is missing\nexit 127\n")
    (tmp_path / "ipopt").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    found = probe.probe("executable", {})
    assert found.status == "failed" and "libmumps is missing" in found.note


@pytest.mark.parametrize("line", ["--set p=1", "--regime OM", "--ipopt max_itr=1", "moose --regime none"])
def test_a_wrong_call(bundled_only, line):
    assert doctor(line, status=2).stderr.startswith("Error: ")


@pytest.mark.smoke
def test_moose_is_sound(bundled_only):
    model = json.loads(doctor("moose --format json").stdout)["model"]
    assert model["status"] == "optimal"
    assert model["statistics"] == {"variables": 7, "equalities": 3, "inequalities": 1, "degrees_of_freedom": 4}
    assert [(finding["kind"], finding["name"]) for finding in model["findings"]] == [("at_bound", "h_y")]


@pytest.mark.slow
def test_a_model_that_fails_is_still_examined(bundled_only):
    rows = list(csv.DictReader(io.StringIO(doctor("fishery --rule X>=2 --format csv", status=1).stdout)))
    assert [row["value"] for row in rows if row["kind"] == "regime"] == ["failed"]
    assert {row["name"] for row in rows if row["kind"] == "broken"} & {"rule_1", "next_X"}
    text = doctor("fishery --rule X==0.3 --rule Y==0.2", status=1).stdout
    assert "More equalities than choices" in text and max(map(len, text.splitlines())) <= 80


def pond(gain, **regime):
    model = harvestopt.Model("pond")
    x, y = model.stock("X", initial=40), model.control("Y", bounds=(0, None))
    model.control("Z")
    model.define("weight", 1e14 * x + y)
    model.next(x, x + 0.5 * x * (1 - x / 100) - y)
    model.regime("owner", maximize=gain(x, y), **regime)
    diagnosis = diagnose(model._study(None))
    return diagnosis.failure, {(finding.kind, finding.name): finding.detail for finding in diagnosis.findings}


def test_findings_are_in_the_models_own_names():
    failure, found = pond(lambda x, y: log(y))
    assert not failure
    assert "log(Y)" in found["evaluation_risk", "objective"]
    assert {("unused", "Z"), ("extreme_value", "weight"), ("mismatched_terms", "weight")} <= set(found)
    assert not {kind for kind, _ in found} & {"broken", "undefined"}


def test_a_share_of_a_stock_is_known_to_be_positive():
    (risk,) = diagnose(small.brock_mirman()._study(None)).findings
    assert risk.name == "objective" and risk.detail.endswith("log(h*X); Argument bounds are (0.0, inf)")


def test_an_equation_that_cannot_be_evaluated_is_named():
    failure, found = pond(lambda x, y: sqrt(-1 - x), fix={"Y": 0, "Z": 0})
    assert failure
    assert found["undefined", "objective"] == "cannot be evaluated at X = 100"


@pytest.mark.slow
def test_idaes_leaves_no_trace(tmp_path):
    script = """
import logging, os, harvestopt
from harvestopt.analysis.diagnosis.doctor import diagnose
study = harvestopt.load("fishery")._study("custom")
before = dict(os.environ)
assert diagnose(study).statistics["variables"] == 1
logging.getLogger("idaes").warning("noise")
assert dict(os.environ) == before
"""
    (tmp_path / "idaes.conf").write_text("not a configuration")
    environment = {**os.environ, "HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
    assert os.listdir(tmp_path) == ["idaes.conf"]
