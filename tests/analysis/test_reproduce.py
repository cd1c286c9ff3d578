import csv
import io
import json
import pickle
from pathlib import Path

import pytest
from click.testing import CliRunner

from harvestopt import InputError, load, reproduce
from harvestopt.interface.cli import main

# The yield r X (1 - X/100) peaks at X = 50 with Y = 12.5. The cap holds it to 12, and the cost picks X = 60.
POND = """
from harvestopt import Model, reproduce

model = Model()
model.published("figures.csv")
r, limit = model.parameter("r", 0.5), model.parameter("limit", 12)
model.discount(model.parameter("delta", 0))
X = model.stock("X", initial=60, shadow_price="lambda")
Y = model.control("Y", bounds=(0, None))
model.next(X, X + r * X * (1 - X / 100) - Y)
model.rule("cap", Y <= limit, shadow_price="omega")
model.rule("roomy", X <= 99)
model.regime("owner", maximize=Y + X / 1000)
"""
HEAD = "set,call,options,year,quantity,printed,digit,correct,reason,evidence"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pond.py").write_text(POND)


def write(*rows):
    with open("figures.csv", "w", newline="") as stream:
        writer = csv.DictWriter(stream, [*HEAD.split(","), "regime", "without"])
        writer.writeheader()
        writer.writerows(rows)


def row(quantity, printed, correct="", reason="", evidence="", **more):
    return dict(quantity=quantity, printed=printed, correct=correct, reason=reason, evidence=evidence, **more)


def figures(*rows, model="pond.py"):
    write(*rows)
    return load(model).reproduce(table="figures.csv").to_dict()["figures"]


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.slow
def test_each_verdict_on_a_closed_form():
    cases = [
        (row("X", "60.35"), "matched"),
        (row("X", "60.37"), "failed"),
        (row("Y/X", "0.2"), "matched"),
        (row("Y", "10", digit="10"), "matched"),
        (row("Y", "10"), "failed"),
        (row("Y", "1e1"), "matched"),
        (row("objective", "12.06"), "matched"),
        (row("lambda + omega", "1.000"), "matched"),
        (row("Y/limit", "1.00"), "matched"),
        (row("1/(Y - Y)", "1"), "failed"),
        (row("Y", "21", "12", "misprint"), "differs"),
        (row("Y", "21", "12.001", "misprint"), "failed"),
        (row("Y", "12.01", "12", "misprint"), "failed"),
        (row("Y", "", "12"), "held"),
        (row("max(11 - Y, 0)", "", "0"), "held"),
        (row("max(12.001 - Y, 0)", "", "0"), "failed"),
        (row("Y", "", "12.001"), "failed"),
        (row("Y", "12.5", without="cap"), "matched"),
        (row("X", "60.0", call="path", options="years=3; end=free", year="0"), "matched"),
        (row("max(Y[1:])", "12.0", call="path", options="years=3; end=free"), "matched"),
        (row("Y", "1", set="limit=-1"), "failed"),
    ]
    assert [f["verdict"] for f in figures(*(case for case, _ in cases))] == [verdict for _, verdict in cases]


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("figure", "verdict", "finding"),
    [
        (row("Y", "12.5", "12", "broken rule", "cap"), "differs", "breaks Y <= limit, with 12.5 against 12"),
        (row("Y", "12.5", "12", "broken rule", "roomy"), "failed", "Y is 12, not 12.5"),
        (row("Y", "12.5", "12", "broken rule", "cap; roomy"), "failed", "obeys that rule"),
        (row("Y", "8.0", "12", "other parameters", "limit=8"), "differs", "With limit=8"),
        (row("Y", "8.0", "12", "other parameters", "limit=9"), "failed", "Y is 9, not 8"),
        (row("Y", "8.0", "12", "worse plan", "X == 80"), "differs", "worth 8.08, against the optimum's 12.06"),
        (row("Y", "8.0", "12", "worse plan", "X == 70"), "failed", "Y is 10.5"),
        (row("Y", "8.0", "12", "worse plan", "X == 80", set="delta=0.001"), "failed", "does not rank"),
        (row("Y", "6.0", "12", "other formula", "X/10"), "differs", "comes to 6"),
        (row("Y", "7.0", "12", "other formula", "X/10"), "failed", "comes to 6"),
        (row("Y", "7.0", "12", "local optimum"), "failed", "No other local optimum"),
    ],
)
def test_a_reason_is_demonstrated(figure, verdict, finding):
    (found,) = figures(figure)
    assert found["verdict"] == verdict
    assert finding in found["finding"]


def test_a_reason_must_account_for_the_figures_that_match_too():
    found = figures(row("Y", "8.0", "12", "other parameters", "limit=8"), row("X", "60"))
    assert [f["verdict"] for f in found] == ["failed", "matched"]


@pytest.mark.slow
def test_an_equally_good_plan_is_not_worse():
    Path("pond.py").write_text(POND.replace("Y + X / 1000", "Y"))
    best = load("pond.py").steady_state().values["X"]
    other = 40 if best > 50 else 60
    (found,) = figures(row("X", str(other), str(best), "worse plan", f"X == {other}"))
    assert "no worse" in found["finding"]


@pytest.mark.slow
def test_a_local_optimum_is_found_and_shown_to_be_worse():
    (found,) = figures(row("X_m", "20830", "18190.993", "local optimum", regime="LOF", set="v=10"), model="moose")
    assert found["verdict"] == "differs"
    assert "266,923,568, against the optimum's 268,637,998" in found["finding"]


def test_a_price_that_is_not_unique_matches_anywhere_in_its_range():
    found = figures(*(row("omega", price, regime="LO") for price in ("3750", "4200", "4300")), model="moose")
    assert [f["verdict"] for f in found] == ["matched", "matched", "failed"]


@pytest.mark.parametrize(
    ("figure", "column", "words"),
    [
        (row("x", "1"), "quantity", "Did you mean 'X'"),
        (row("X +", "1"), "quantity", "not a number or a formula"),
        (row("open(X)", "1"), "quantity", "cannot be read"),
        (row("X", "1", call="path", options="years=2"), "quantity", "Fill the column year"),
        (row("X", "1", year="3"), "quantity", "no year 3"),
        (row("X", "1", year="-1"), "year", "whole number"),
        (row("X", "1,500"), "printed", "decimal mark"),
        (row("X", "nan"), "printed", "finite"),
        (row("X", ""), "printed", "empty"),
        (row("X", "1", digit="0"), "digit", "last printed digit"),
        (row("X", "1", regime="ownr"), "regime", "Did you mean 'owner'"),
        (row("X", "1", set="rr=1"), "set", "Did you mean 'r'"),
        (row("X", "1", set="r=1 limit=2"), "set", "semicolon"),
        (row("X", "1", without="cup"), "without", "Did you mean 'cap'"),
        (row("X", "1", call="stedy"), "call", "Did you mean 'steady'"),
        (row("X", "1", call="path", options="yeers=2"), "options", "Did you mean 'years'"),
        (row("X", "1", call="path", options="years=many"), "options", "years"),
        (row("X", "1", "60"), "reason", "Say why"),
        (row("X", "1", "60", "typo"), "reason", "misprint"),
        (row("X", "1", "", "misprint"), "correct", "correct value"),
        (row("X", "1", "60", "broken rule"), "evidence", "name of the rule"),
        (row("X", "1", "60", "broken rule", "cup"), "evidence", "Did you mean 'cap'"),
    ],
)
def test_a_bad_cell_is_named(figure, column, words):
    with pytest.raises(InputError, match=rf"figures\.csv, row 2, column {column}: .*{words}"):
        figures(figure)


@pytest.mark.slow
def test_the_command_on_a_table_of_ones_own():
    assert "figures.csv" in run("reproduce pond.py", 2).stderr
    write(row("X", "60"), row("Y", "21", "12", "misprint"))
    assert "1 matched, 1 differing as recorded, none failed" in run("reproduce pond.py").stdout
    assert "FAILED" in run("reproduce pond.py --set r=0.51", 1).stdout
    (document,) = json.loads(run("reproduce pond.py --format json").stdout)
    assert document["counts"] == {"matched": 1, "differs": 1, "held": 0, "failed": 0}
    rows = csv.DictReader(io.StringIO(run("reproduce pond.py --format csv").stdout))
    assert [float(line["computed"]) for line in rows] == pytest.approx([60, 12])
    assert "model.published" in run("reproduce fishery", 2).stderr
    assert "Add MODEL" in run("reproduce --table figures.csv", 2).stderr


@pytest.mark.slow
def test_a_copy_reproduces_until_a_parameter_is_off_by_two_percent():
    run("new elk --from moose")
    text = run("reproduce elk.py --regime OM").stdout
    assert max(map(len, text.splitlines())) <= 80
    assert "FAILED" in run("reproduce elk.py --regime OM --set r=1.173", 1).stdout


@pytest.mark.slow
def test_every_published_figure():
    documents = {d["model"]: d for d in json.loads(run("reproduce --format json").stdout)}
    assert {name: len(documents[name]["figures"]) for name in ("moose", "red_deer")} == {"moose": 299, "red_deer": 378}
    table = [f for f in documents["trophy"]["figures"] if f["source"] == "Table 2"]
    assert len(table) == 240
    assert [round(f["computed"]) for f in table] == [f["printed"] for f in table]


def test_the_function_gives_a_list_of_documents_and_pickles():
    moose = load("moose")
    found = pickle.loads(pickle.dumps(reproduce(moose, "Current")))
    assert found and found.to_dict() == [moose.reproduce("Current").to_dict()]
    assert "none failed" in found.to_latex() and found.plot().axes
    with pytest.raises(InputError, match="need a model"):
        reproduce(table="figures.csv")
