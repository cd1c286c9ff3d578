import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import harvestopt
from harvestopt.interface.api.model import Model
from harvestopt.interface.cli import main

POND = '''"""A pond."""
from harvestopt import Model

print("loading")
model = Model()
r = model.parameter("r", 0.5, unit="1/year", doc="growth [red]rate", source="=a guess", bounds=(0, 2))
p = model.parameter("p", 2.0)
X = model.stock("X", initial=40, shadow_price="lambda", unit="fish")
Y = model.control("Y", bounds=(0, None))
model.next(X, X + r * X * (1 - X / 100) - Y)
model.rule("cap", Y <= 20, shadow_price="omega")
model.regime("owner", maximize=p * Y - Y**2 / 100)
model.regime("custom", maximize=p * Y, fix={"Y": 0.1 * X}, rules=[])
model.regime("hidden", maximize=p * Y, fix={"Y": 0.2 * X}, compare=False)
'''


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pond.py").write_text(POND)


def run(line, *more, status=0, charset="utf-8"):
    result = CliRunner(charset=charset).invoke(main, [*line.split(), *more], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def data(line, *more):
    return json.loads(run(line, *more, "--format", "json").stdout)


def test_compare_moose():
    table = run("compare moose").stdout
    assert max(map(len, table.splitlines())) <= 80
    assert {"LO", "LOF", "OM", "Current"} in [set(line.split()) for line in table.splitlines()]
    assert all(part in table for part in ("132,146,2", "η", "λ", "μ", "ω", "best of"))


def test_compare_takes_the_regimes_asked_for():
    assert [result["regime"] for result in data("compare pond.py")] == ["owner", "custom"]
    asked = data("compare pond.py --regime hidden --regime custom")
    assert [result["values"]["X"] for result in asked] == pytest.approx([60, 80])


@pytest.mark.slow
def test_compare_names_the_regime_that_fails():
    result = run("compare pond.py --rule X<=70", status=1)
    assert "regime custom" in result.stderr
    assert result.stdout == ""


def test_options_change_the_model():
    Path("p.csv").write_text("name,value\nr,0.4\np,9\n")
    result = data("steady pond.py --parameters p.csv --set p=3 --without cap --rule X>=60 --solver bundled")
    assert result["objective"] == pytest.approx(3 * 9.6 - 9.6**2 / 100)
    assert set(result["shadow_prices"]) == {"lambda", "price_rule_1"}


def test_path_as_csv():
    line = "path pond.py --years 3 --end free --initial X=50 --fix Y=p --set p=1,2 --format csv"
    rows = list(csv.DictReader(io.StringIO(run(line).stdout)))
    assert [row["year"] for row in rows] == ["0", "1", "2"]
    assert [float(row["Y"]) for row in rows] == pytest.approx([1, 2, 2])
    assert float(rows[1]["X"]) == pytest.approx(61.5)


def test_a_comma_that_may_be_a_decimal_mark_brings_a_warning():
    assert "2 in year 0 and 5 from then on" in run("show pond.py --set p=2,5").stderr
    assert "Warning" not in run("show pond.py --set p=2.0,5").stderr


def test_warnings_go_to_standard_error_once():
    result = run("steady pond.py --fix Y=0.6*X --format json")
    warnings = json.loads(result.stdout)["warnings"]
    assert warnings
    assert [result.stderr.count(warning) for warning in warnings] == [1] * len(warnings)


def test_output_is_a_saved_result_and_is_not_replaced_unasked():
    assert run("path pond.py --years 2 --output a.json").stdout == ""
    saved = Path("a.json").read_text()
    assert harvestopt.load_solution("a.json").to_dict() == json.loads(saved)
    refusal = run("steady pond.py --output a.json", status=2).stderr
    assert "--force" in refusal
    assert "loading" not in refusal
    assert Path("a.json").read_text() == saved
    run("steady pond.py --output a.json --force --format csv")
    assert Path("a.json").read_text().startswith("regime,status,objective,X,Y")


def test_a_terminal_without_greek():
    assert "\n  lambda " in run("steady pond.py", charset="ascii").stdout


def test_show():
    text = run("show pond.py --set p=1,2 --rule", "X >= 5 @ 3:").stdout
    for part in (
        "0.5 1/year",
        "from 0 to 2",
        "[red]rate",
        "=a guess",
        "1, 2 by year",
        "from year 3",
        "fix Y",
    ):
        assert part in text
    assert list(data("show pond.py --regime custom")["regimes"]) == ["custom"]
    assert "'=a guess" in run("show pond.py --format csv").stdout


def test_every_listed_model_can_be_shown():
    names = [row["model"] for row in data("models")]
    assert {"moose", "fishery"} <= set(names)
    for name in names:
        assert max(map(len, run(f"show {name}").stdout.splitlines())) <= 80


def test_new_copies_a_model_once():
    run("new herd --from moose")
    assert data("show herd.py")["parameters"] == data("show moose")["parameters"]
    assert "exists already" in run("new herd --from fishery", status=2).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("steady mose", "moose"),
        ("compare pond.py --regime ownr", "Did you mean 'owner'"),
        ("steady pond.py --regime owner --regime custom", "one regime"),
        ("steady pond.py --set p", "NAME=VALUE"),
        ("steady pond.py --set p=much", "much"),
        ("steady pond.py --set r=0,05", "decimal point"),
        ("steady pond.py --set r=90", "90"),
        ("steady pond.py --set r=5%", "For 10 %, write 0.1"),
        ("steady pond.py --set X=5", "--initial"),
        ("steady pond.py --set Y=5", "--fix"),
        ("steady pond.py --initial X=-1", "X"),
        ("path pond.py --years 0", "years"),
        ("steady pond.py --output nowhere/a.csv", "no folder"),
        ("new . --from moose", "cannot name"),
    ],
)
def test_a_wrong_call_exits_with_2(line, message):
    result = run(line, status=2)
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert result.stdout == ""


@pytest.mark.parametrize("line", ["--debug steady mose", "steady mose --debug"])
def test_debug_shows_the_traceback(line):
    assert "Traceback" in run(line, status=2).stderr


@pytest.mark.parametrize(
    ("error", "status", "message"), [(KeyboardInterrupt, 130, "Interrupted"), (KeyError, 1, "--debug")]
)
def test_an_interrupt_or_a_bug_is_brief(error, status, message, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(Model, "steady_state", fail)
    stderr = run("steady pond.py", status=status).stderr
    assert message in stderr
    assert "Traceback" not in stderr


def imported(*arguments, **options):
    command = [sys.executable, "-X", "importtime", "-m", "harvestopt", *arguments]
    done = subprocess.run(command, stderr=subprocess.PIPE, text=True, check=True, **options)
    return {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_help_imports_no_numerics():
    assert imported("--help") & {"click", "scipy", "casadi", "pandas"} == {"click"}


@pytest.mark.slow
def test_a_closed_pipe_is_quiet_and_a_solve_needs_no_pandas():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        lines = imported("steady", "fishery", stdout=pipe)
    assert lines & {"casadi", "pandas"} == {"casadi"}
    assert not any("Broken pipe" in line for line in lines)
