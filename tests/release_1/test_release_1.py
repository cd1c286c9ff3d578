"""Release 1's files open for ever and give its numbers, and nothing that it offered disappears. Additions pass.

If a test here fails, mend the package: files/ and surface.json were written by the release itself.
"""

import csv
import json
from importlib.util import find_spec

import pytest
from release_1 import surface
from release_1.surface import COMMANDS, FILES, SAVED, leaves, output

import harvestopt
from harvestopt.interface.cli import main

PINNED = json.loads((surface.HERE / "surface.json").read_text(encoding="utf-8"))
SOLUTIONS = ("steady", "cycle", "path", "ranges", "certificate", "forest_steady", "cuts", "matrix")
SLOW = {"cuts", "plan", "whole_plan", "fitted", "sweep", "path_sweep", "forest_sweep", "doctor"}
SLOW_AS_CSV = COMMANDS.keys() - {"steady", "ranges", "explain", "sensitivity", "reproduce", "show", "models"}
VARYING = {"package_version", "seconds", "starts"}
"""These tell how an answer was found, and are no part of it."""


def cases(names, slow=SLOW):
    no_scip = pytest.mark.skipif(not find_spec("pyscipopt"), reason="A certificate needs SCIP.")
    return [
        pytest.param(name, marks=[pytest.mark.slow] * (name in slow) + [no_scip] * (name == "certificate"))
        for name in names
    ]


def saved(name):
    return json.loads((FILES / f"{name}.json").read_text(encoding="utf-8"))


def missing(pinned, present):
    return sorted(set(pinned) - set(present))


def changed(old, new, *, exactly=False):
    """The places in the old document that the new one lacks or fills otherwise. A sentence may be reworded."""
    found = dict(leaves(new))
    containers = {path[:end] for path in found for end in range(len(path))}

    def kept(path, value):
        if path not in found:
            return value in ([], {}) and path in containers
        if exactly:
            return found[path] == value
        if VARYING.intersection(path) or (isinstance(value, str) and " " in value):
            return type(found[path]) is type(value)
        return found[path] == (pytest.approx(value, rel=1e-6, abs=1e-9) if isinstance(value, float) else value)

    return [path for path, value in leaves(old) if not kept(path, value)]


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_saved_solution_opens_whole(name):
    solution = harvestopt.load_solution(FILES / f"{name}.json")
    assert changed(saved(name), solution.to_dict(), exactly=True) == []
    assert solution.regime in repr(solution) and solution.warnings == saved(name)["warnings"]


def test_a_saved_comparison_opens_whole():
    for document in saved("comparison"):
        solution = harvestopt.load_solution(FILES / "comparison.json", regime=document["regime"])
        assert changed(document, solution.to_dict(), exactly=True) == []


def test_a_fitted_table_opens_whole():
    model = harvestopt.load(FILES / "herd.py").with_parameters(FILES / "fitted.csv")
    inputs = model.path("Current", years=1, end="free").inputs
    with (FILES / "fitted.csv").open(encoding="utf-8") as lines:
        fitted = {row["name"]: float(row["value"]) for row in csv.DictReader(lines) if row["low"]}
    assert len(fitted) == 4 and fitted.items() <= (inputs["parameters"] | inputs["initial"]).items()


@pytest.mark.parametrize("name", cases(SAVED))
def test_a_command_gives_the_saved_document(name):
    assert changed(saved(name), json.loads(output(name, "json"))) == []


@pytest.mark.parametrize("name", cases(PINNED["json"]))
def test_no_json_key_disappears(name):
    assert missing(PINNED["json"][name], surface.json_keys(json.loads(output(name, "json")))) == []


@pytest.mark.parametrize("name", cases(COMMANDS, SLOW_AS_CSV))
def test_no_csv_column_disappears_or_changes_order(name):
    pinned = PINNED["csv"][name]
    assert [column for column in surface.csv_columns(output(name, "csv")) if column in pinned] == pinned


def test_no_name_or_argument_disappears():
    assert missing(PINNED["python"], surface.python_names()) == []


def test_no_attribute_of_a_result_disappears():
    assert missing(PINNED["results"], surface.result_names()) == []


def test_no_command_flag_or_choice_disappears():
    assert missing(PINNED["flags"], surface.flags()) == []


@pytest.mark.parametrize(
    ("path", "passes"),
    [
        (lambda self, regime=None, years=30, *, end="infinite", start=None: None, True),
        (lambda self, regime=None, *, end="infinite": None, False),
        (lambda self, years=30, regime=None, *, end="infinite": None, False),
        (lambda self, regime=None, years=20, *, end="infinite": None, False),
        (lambda self, regime=None, *, years=30, end="infinite": None, False),
        (lambda self, regime=None, years=30, *, end="infinite", start: None, False),
        (None, False),
    ],
    ids=["added", "dropped", "reordered", "other default", "other kind", "newly required", "no method"],
)
def test_a_changed_signature_is_noticed(monkeypatch, path, passes):
    monkeypatch.setattr(harvestopt.Model, "path", path)
    assert (missing(PINNED["python"], surface.python_names()) == []) is passes


def test_a_lost_command_flag_or_choice_is_noticed(monkeypatch):
    path = main.commands["path"]
    monkeypatch.delitem(main.commands, "explain")
    monkeypatch.setattr(next(p for p in path.params if "--end" in p.opts).type, "choices", ("infinite",))
    monkeypatch.setattr(path, "params", [p for p in path.params if "--years" not in p.opts])
    lost = {"harvestopt explain --year VALUE", "harvestopt path --end free", "harvestopt path --years VALUE"}
    assert lost <= set(missing(PINNED["flags"], surface.flags()))


def test_a_lost_key_or_a_changed_number_is_noticed():
    document = saved("path") | {"added": 1}
    del document["starts"]
    document["values"]["X"][2] *= 1.00001
    assert set(changed(saved("path"), document)) == {("starts",), ("values", "X", 2)}
    assert missing(surface.json_keys(saved("path")), surface.json_keys(document)) == ["starts"]
