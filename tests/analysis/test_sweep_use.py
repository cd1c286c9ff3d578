"""Designs, the three formats, the Python face, and resuming."""

import csv
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pyomo.environ import sqrt

import harvestopt
from harvestopt import HarvestWarning, InputError
from harvestopt.analysis.sweeps import executor
from harvestopt.analysis.sweeps import run as running
from harvestopt.analysis.sweeps.designs import design_of
from harvestopt.analysis.sweeps.records import SweepRequest
from harvestopt.analysis.sweeps.resuming import fingerprint, open_resumable
from harvestopt.interface.cli import main
from harvestopt.io.pickling import pickled
from harvestopt.model.expressions import evaluate

# The best catch is 50 p, up to the cap. It is always below the largest growth, 25 r.
POND = """
from harvestopt import Model

model = Model()
r = model.parameter("r", 1.0, bounds=(0, 2))
p = model.parameter("p", 0.2, unit="NOK/fish")
Top = model.parameter("Top", 20.0)
least = model.parameter("least", 0.0)
X = model.stock("X", initial=60, bounds=(50, None))
Y = model.control("Y", bounds=(0, Top))
model.define("pattern", 2 * Y)
model.next(X, X + r * X * (1 - X / 100) - Y)
model.rule("floor", Y >= least - 1)
model.regime("owner", maximize=p * Y - Y**2 / 100)
"""
SWEEP = "sweep pond.py --vary p=0.1:0.6:40"
SAMPLES = {}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pond.py").write_text(POND)


@pytest.fixture
def pond(folder):
    return harvestopt.load("pond.py")


@pytest.fixture
def stop(monkeypatch):
    """Chunks of 10 points, and Ctrl-C at those whose numbers are put in the set that this gives."""
    real, stops = running.sweeper_of, set()

    def sweeper(request, sample=None):
        # Multistart takes most of the time, so tests share its optima.
        key = fingerprint(request)
        own = real(request, SAMPLES.get(key))
        SAMPLES[key] = own.sample
        own.chunk, rows = 10, own.rows

        def stopping(number):
            if number in stops:
                raise KeyboardInterrupt
            return rows(number)

        own.rows = stopping
        return own

    monkeypatch.setattr(running, "sweeper_of", sweeper)
    return stops


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_ranges_lists_and_grids(pond):
    design = design_of(pond._spec, [("p", "0:60:601"), (pond["r"], "1, 0.5"), ("Top", 7)])
    assert len(design) == 1202
    assert design.points(np.array([0, 6, 7, 1201])).tolist() == [[0, 1, 7], [0.3, 1, 7], [0.3, 0.5, 7], [60, 0.5, 7]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "Nothing is varied"),
        ("--vary p", "missing"),
        ("--vary top=1,2", "Did you mean 'Top'"),
        ("--vary X=1,2", "must be at least 50"),
        ("--vary r=1:3:5", "values of r"),
        ("--vary r=1,-1,2", "values of r"),
        ("--vary p=1,nan", "finite"),
        ("--vary p=1:inf:3", "finite"),
        ("--vary p=0,05", "comma"),
        ("--vary p=1:2", "three parts"),
        ("--vary p=1:2:0.1", "not a step"),
        ("--vary p=1:2:1e12", "10,000,000"),
        ("--vary p=1:2:20000 --vary r=1:2:20000", "100,000,000"),
        ("--vary p=1 --vary p=2", "twice"),
        ("--vary p=1 --scenarios s.csv", "not both"),
        ("--vary p=1 --rounds 2", "no meaning"),
        ("--vary p=1 --workers 0", "from 1 to"),
        ("--vary p=1 --resume", "--output"),
        ("--vary p=1 --output pond.py", "exists already"),
    ],
)
def test_wrong_calls_are_refused(options, words):
    result = run(f"sweep pond.py {options}", status=2)
    assert words in result.stderr
    assert not result.stdout


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("p,Tpo\n1,2\n", "Did you mean 'Top'"),
        ("p,r\n1,1\n1,\n", "row 3, column r"),
        ("p,r\n1,3\n1,1\n", "row 2, column r"),
        ("p\n", "no scenario"),
    ],
)
def test_wrong_scenarios_are_refused(table, words):
    Path("s.csv").write_text(table)
    assert words in run("sweep pond.py --scenarios s.csv", status=2).stderr


def test_scenarios_keep_their_names_as_text(pond, stop):
    Path("s.csv").write_text('case,p,Top\n"=low, 5%",0.1,20\nhigh,0.6,15\n')
    rows = list(csv.DictReader(io.StringIO(run("sweep pond.py --scenarios s.csv --format csv").stdout)))
    assert [row["scenario"] for row in rows] == ["'=low, 5%", "high"]
    assert [float(row["Y"]) for row in rows] == pytest.approx([5, 15])
    frame = pd.read_csv("s.csv", index_col=0)
    pd.testing.assert_frame_equal(pond.sweep(scenarios=frame).table, pond.sweep(scenarios="s.csv").table)


def test_every_face_gives_the_same_rows(pond, stop):
    sweep = pond.sweep(p="0.1:0.6:40")
    table, written = sweep.table, run(f"{SWEEP} --format csv")
    assert [*table.columns[:3], *table.columns[-2:]] == ["p", "status", "objective", "sweep.pattern", "reason"]
    assert table["Y"].to_numpy() == pytest.approx(np.minimum(50 * table["p"], 20))
    assert written.stdout == table.to_csv(index=False, lineterminator="\n")
    assert json.loads(run(f"{SWEEP} --format json").stdout) == sweep.to_dict()
    assert sweep.to_dict()["entries"]["p"]["unit"] == "NOK/fish"
    assert sweep.switch_points.to_numpy().tolist() == [["p", pytest.approx(0.4), "Y", "Y*", False]]
    assert "Switch point at p = 0.4:" in written.stderr
    text = run(SWEEP).stdout
    assert "25 of 40 points" in text
    assert "[Y] below, [Y*] above; the stocks do not jump" in text
    assert max(map(len, text.splitlines())) <= 80
    assert repr(sweep).splitlines()[:28] == text.splitlines()[:28]


def test_failed_points_are_rows(pond, stop):
    with pytest.warns(HarvestWarning) as caught:
        sweep = pond.sweep(least=[0, 40])
    assert "1 of 2 points" in str(caught[0].message)
    failed = sweep.to_dict()["rows"][1]
    assert (failed["status"], failed["objective"]) == ("infeasible", None)
    assert failed["reason"]
    assert [notice["code"] for notice in sweep.notices] == ["failed_points", "infeasible"]
    assert "40.0,infeasible,,," in run("sweep pond.py --vary least=0,40 --format csv").stdout
    assert "1 point failed" in run("sweep pond.py --vary least=40", status=1).stdout


def test_workers_and_a_scheduler_exclude_each_other():
    with pytest.raises(InputError, match="not both"):
        executor.Executor(2, "any address")


def test_a_missing_extra_says_how_to_get_it(pond, monkeypatch):
    monkeypatch.setattr(executor, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"harvestopt\[cluster\]"):
        pond.sweep(p=[1, 2], workers=2)


@pytest.mark.parametrize("name", ["out.csv", "out.json", "out.txt", "out.tex"])
def test_a_resumed_file_is_the_uninterrupted_one(name, stop):
    whole = run(f"{SWEEP} --output whole-{name}")
    stop.add(3)
    assert "30 of 40 points are saved" in run(f"{SWEEP} --output {name}", status=130).stderr
    for torn in (name, f"{name}.resume"):
        with open(torn, "a") as file:
            file.write("[0.5,opti")
    stop.symmetric_difference_update({0, 1, 2, 3})
    resumed = run(f"{SWEEP} --output {name}")
    assert Path(name).read_bytes() == Path(f"whole-{name}").read_bytes()
    assert resumed.stderr == f"Resuming {name} after 30 of 40 points.\n{whole.stderr}"
    assert not list(Path().glob("*.resume"))
    assert "exists already" in run(f"{SWEEP} --output {name} --resume", status=2).stderr


def test_a_resume_with_other_inputs_is_refused(stop):
    stop.add(2)
    run(f"{SWEEP} --output out.csv", status=130)
    stop.clear()
    before = Path("out.csv").read_bytes()
    for other in ("--set r=1.1", "--format json", "--format json --force --resume"):
        assert "other inputs" in run(f"{SWEEP} {other} --output out.csv", status=2).stderr
    assert Path("out.csv").read_bytes() == before
    run("sweep pond.py --vary p=0.1 --output out.csv --force")
    assert len(Path("out.csv").read_text().splitlines()) == 2


def test_an_unfinished_file_of_release_1_is_left_alone(stop):
    rows, journal = b"p,status\n", b"harvestopt sweep " + b"2f" * 32 + b"\n[9, 1, null]\n"
    Path("out.csv").write_bytes(rows)
    Path("out.csv.resume").write_bytes(journal)
    for flags in ("", "--resume", "--resume --force"):
        assert "another release" in run(f"{SWEEP} --output out.csv {flags}", status=2).stderr
    assert (Path("out.csv").read_bytes(), Path("out.csv.resume").read_bytes()) == (rows, journal)


@pytest.mark.slow
def test_python_streams_and_resumes(pond, stop):
    whole, steps, pieces = pond.sweep(p="0.1:0.6:40"), [], []
    stop.add(2)
    with pytest.raises(KeyboardInterrupt):
        pond.write_sweep("out.json", p="0.1:0.6:40", format="json")
    stop.clear()
    summary = pond.write_sweep("out.json", p="0.1:0.6:40", format="json", progress=lambda *step: steps.append(step))
    assert steps == [(20, 40), (30, 40), (40, 40)]
    assert json.loads(Path("out.json").read_text()) == whole.to_dict()
    assert summary.to_dict() | {"rows": whole.to_dict()["rows"]} == whole.to_dict()
    assert (repr(summary), summary.render("png")) == (repr(whole), whole.render("png"))
    pond.write_sweep(pieces.append, p="0.1:0.6:40")
    assert (len(pieces), "".join(pieces)) == (5, whole.render("csv"))


def test_a_sweep_pickles_saves_and_is_typeset(pond, stop):
    sweep = pond.sweep(p="0.1:0.6:40")
    twin = pickle.loads(pickle.dumps(sweep))
    twin.save("sweep.json")
    assert json.loads(Path("sweep.json").read_text()) == sweep.to_dict()
    assert (repr(twin), twin.render("png")) == (repr(sweep), sweep.render("png"))
    typeset = twin.to_latex().replace("sweep().table", "--format csv")
    assert run(f"{SWEEP} --format latex").stdout.strip() == typeset.strip()


@pytest.mark.parametrize("name", ["output", "resume"])
def test_a_parameter_may_be_named_as_an_argument_of_write_sweep(name):
    Path("pond.py").write_text(POND.replace('parameter("p"', f'parameter("{name}"'))
    assert list(harvestopt.load("pond.py").sweep(**{name: [0.2]}).table["Y"]) == pytest.approx([10])
    assert run(f"sweep pond.py --vary {name}=0.2 --format csv").stdout.startswith(f"{name},status")


def test_the_fingerprint_sees_every_input_and_no_comment(pond):
    def of(model, values="1,2", **options):
        design = design_of(model._spec, [("p", values)])
        return fingerprint(SweepRequest(model._spec, model._settings, "owner", design, options))

    def edited(old, new):
        Path("pond.py").write_text(POND.replace(old, new))
        return harvestopt.load("pond.py")

    others = [
        pond.with_parameters(r=1.1),
        pond.with_initial(X=61),
        pond.with_fixed(Y=3),
        pond.without("floor"),
        pond.with_solver(options={"max_iter": 999}),
        edited("X / 100", "X / 100.00000000001"),
        edited(">= least", "<= least"),
    ]
    prints = [of(pond), of(pond, "1,3"), of(pond, years=3), of(pond, years=4), *map(of, others)]
    assert len(set(prints)) == len(prints)
    assert of(edited("model = ", "# A comment.\nmodel = ")) == of(pond)


def test_a_file_cut_short_goes_back_and_an_edited_one_is_refused():
    path = Path("out.csv")
    with open_resumable(path, "same") as file:
        for number in range(3):
            file.add(f"row {number}\n", number)
        if sys.platform != "win32":
            with pytest.raises(InputError, match="Another sweep"), open_resumable(path, "same"):
                pass
    path.write_bytes(b"row 0\nrow 1\nro")
    with open_resumable(path, "same") as file:
        assert (file.notes, path.read_bytes()) == ([0, 1], b"row 0\nrow 1\n")
    path.write_bytes(b"row 0\nrow 7\n")
    with pytest.raises(InputError, match="was changed"), open_resumable(path, "same"):
        pass


def test_a_deep_model_travels_whole():
    model = harvestopt.Model()
    a = model.parameter("a", 2.0)
    X = model.stock("X", initial=1)
    last = total = X + a
    for number in range(1500):
        last = model.define(f"q{number}", sqrt(last + a))
        total = total + last if number < 300 else total
    model.next(X, last)
    model.regime("owner", maximize=total)
    request = SweepRequest(model._spec, model._settings, "owner", design_of(model._spec, [("a", [1, 2])]))
    twin = pickle.loads(pickled(request))
    assert twin.spec.regimes["owner"].maximize.args[0].args[0] is twin.spec.stocks["X"].symbol
    assert evaluate(twin.spec.stocks["X"].next, {"X": 1, "a": 2}) == pytest.approx(2)
    assert fingerprint(twin) == fingerprint(request)


@pytest.mark.slow
def test_the_command_imports_no_heavy_library():
    script = (
        "import sys; from harvestopt.interface.cli import main\n"
        f"main('{SWEEP} --output out.csv'.split(), standalone_mode=False)\n"
        "print(*sorted({'pandas', 'dask', 'distributed', 'sympy'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout, len(Path("out.csv").read_text().splitlines())) == ("\n", 41)
