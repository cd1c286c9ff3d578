"""Each release's files open for ever and give its numbers, and nothing that it offered disappears. Additions pass.

If a test here fails, mend the package: each files/ and surface.json was written by the release itself.
"""

import csv
import json
import operator
import shutil
from fnmatch import fnmatchcase
from importlib.util import find_spec

import pytest
from releases import surface
from releases.cases import ADVICE, EXACT, POSTERIOR, RELEASE_1, RELEASE_2, RELEASES, any_value
from releases.surface import leaves, output

import harvestopt

UNCHANGED = {"*": operator.eq}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def each_case(names, everyday):
    """Parametrize by release and name. Both arguments are functions of a release, and the other names are slow."""
    cases = []
    for release in RELEASES.values():
        for name in names(release):
            marks = []
            if name not in everyday(release):
                marks.append(pytest.mark.slow)
            if name == "certificate":
                marks.append(pytest.mark.skipif(not find_spec("pyscipopt"), reason="A certificate needs SCIP."))
            cases.append(pytest.param(release, name, marks=marks, id=f"{release.name}-{name}"))
    return pytest.mark.parametrize(("release", "name"), cases)


def solutions(release):
    documents = {name: release.document(name) for name in release.saved}
    return [name for name, each in documents.items() if "format" in each and each["format"] == "harvestopt.result"]


def comparisons(release):
    return [name for name in release.saved if isinstance(release.document(name), list)]


def missing(pinned, present):
    return sorted(set(pinned) - set(present))


def changed(old, new, accuracy):
    """The places in the old document that the new one lacks, or fills otherwise than the accuracy allows."""
    found = dict(leaves(new))
    containers = {path[:end] for path in found for end in range(len(path))}

    def kept(path, value):
        dotted = ".".join(map(str, path))
        agrees = next(agrees for pattern, agrees in accuracy.items() if fnmatchcase(dotted, pattern))
        if agrees is any_value and isinstance(path[-1], int):
            return path[:-1] in found or path[:-1] in containers
        if path not in found:
            return value in ([], {}) and path in containers
        return agrees(value, found[path])

    return [path for path, value in leaves(old) if not kept(path, value)]


@pytest.mark.parametrize(
    ("release", "name"),
    [pytest.param(each, name, id=f"{each.name}-{name}") for each in RELEASES.values() for name in solutions(each)],
)
def test_a_saved_solution_opens_whole(release, name):
    solution = harvestopt.load_solution(release.files / f"{name}.json")
    assert changed(release.document(name), solution.to_dict(), UNCHANGED) == []
    assert solution.regime in repr(solution) and solution.warnings == release.document(name)["warnings"]


@each_case(comparisons, everyday=comparisons)
def test_a_saved_comparison_opens_whole(release, name):
    for document in release.document(name):
        solution = harvestopt.load_solution(release.files / f"{name}.json", regime=document["regime"])
        assert changed(document, solution.to_dict(), UNCHANGED) == []


@each_release
def test_every_model_file_opens(release):
    for file in release.files.glob("*.py"):
        assert file.stem in repr(harvestopt.load(file))


@each_release
def test_a_fitted_table_opens_whole(release):
    model = harvestopt.load(release.files / "herd.py").with_parameters(release.files / "fitted.csv")
    inputs = model.path("Current", years=1, end="free").inputs
    with (release.files / "fitted.csv").open(encoding="utf-8") as lines:
        fitted = {row["name"]: float(row["value"]) for row in csv.DictReader(lines) if row["low"]}
    assert len(fitted) == 4 and fitted.items() <= (inputs["parameters"] | inputs["initial"]).items()


@pytest.mark.slow
def test_the_tutorials_mapping_opens():
    model = harvestopt.load(RELEASE_2.files / "herd.toml", from_mapping=True)
    assert model.fit(RELEASE_2.files / "herd.toml").estimates.determined.all()


def test_a_mapping_to_fill_in_names_its_model():
    assert "moose" in repr(harvestopt.load(RELEASE_2.files / "blank.toml", from_mapping=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASE_2.unfinished)
def test_a_stopped_sweep_is_finished_or_else_left_as_it_is(tmp_path, name):
    """Only the release that began a file is sure to finish it. A later one that cannot must say so."""
    stopped = {each: (RELEASE_2.files / each).read_bytes() for each in (name, f"{name}.resume")}
    for each in stopped:
        shutil.copy(RELEASE_2.files / each, tmp_path)
    result = surface.invoke(RELEASE_2.unfinished[name], tmp_path)
    left = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    if result.exit_code:
        assert result.exit_code == 2 and "--force" in result.stderr and left == stopped
        return
    assert list(left) == [name] and left[name].startswith(stopped[name])
    text = left[name].decode()
    rows = json.loads(text)["rows"] if name.endswith(".json") else list(csv.DictReader(text.splitlines()))
    assert [float(row["r"]) for row in rows] == pytest.approx([0.4 + 0.2 * point / 39 for point in range(40)])
    assert {row["status"] for row in rows} == {"optimal"}


@each_case(lambda release: release.saved, everyday=lambda release: release.everyday)
def test_a_command_gives_the_saved_document(release, name):
    assert changed(release.document(name), json.loads(output(release, name, "json")), release.accuracy[name]) == []


@pytest.mark.slow
def test_the_changelogs_steps_give_release_2s_posterior_and_advice(tmp_path):
    shutil.copytree(RELEASE_2.files, tmp_path, dirs_exist_ok=True)
    mapping = tmp_path / "pond.toml"
    mapping.write_text(mapping.read_text() + 'max_change = "none"\n')
    model = harvestopt.load(tmp_path / "pond.py").with_shock("z", "normal", 0).with_shock("s", "normal", 0)
    fit = model.fit(mapping, draws=1000)
    for name, result, accuracy in (("posterior", fit, POSTERIOR), ("advice", model.advise(mapping, fit=fit), ADVICE)):
        old = {key: value for key, value in RELEASE_2.document(name).items() if key not in ("warnings", "notices")}
        assert changed(old, result.to_dict(), accuracy) == []


@each_case(lambda release: release.others, everyday=lambda release: release.everyday)
def test_no_json_key_disappears(release, name):
    present = surface.json_keys(json.loads(output(release, name, "json")))
    assert missing(release.surface()["json"][name], present) == []


@each_case(lambda release: release.commands, everyday=lambda release: release.everyday_as_csv)
def test_no_csv_column_disappears_or_changes_order(release, name):
    pinned = release.surface()["csv"][name]
    assert [column for column in surface.csv_columns(output(release, name, "csv")) if column in pinned] == pinned


@each_release
def test_no_name_or_argument_disappears(release):
    assert missing(release.surface()["python"], surface.python_names()) == []


@pytest.mark.parametrize("release", [RELEASE_1, pytest.param(RELEASE_2, marks=pytest.mark.slow)], ids=RELEASES)
def test_no_attribute_of_a_result_disappears(release):
    assert missing(release.surface()["results"], surface.result_names(release)) == []


@each_release
def test_no_command_flag_or_choice_disappears(release):
    assert missing(release.surface()["flags"], surface.flags()) == []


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
    assert (missing(RELEASE_1.surface()["python"], surface.python_names()) == []) is passes


def test_a_lost_command_flag_or_choice_is_noticed(monkeypatch):
    path = surface.main.commands["path"]
    monkeypatch.delitem(surface.main.commands, "explain")
    monkeypatch.setattr(next(p for p in path.params if "--end" in p.opts).type, "choices", ("infinite",))
    monkeypatch.setattr(path, "params", [p for p in path.params if "--years" not in p.opts])
    lost = {"harvestopt explain --year VALUE", "harvestopt path --end free", "harvestopt path --years VALUE"}
    assert lost <= set(missing(RELEASE_1.surface()["flags"], surface.flags()))


def test_a_lost_key_or_a_changed_number_is_noticed():
    document = RELEASE_1.document("path") | {"added": 1}
    del document["starts"]
    document["values"]["X"][2] *= 1.00001
    assert set(changed(RELEASE_1.document("path"), document, EXACT)) == {("starts",), ("values", "X", 2)}
    assert missing(surface.json_keys(RELEASE_1.document("path")), surface.json_keys(document)) == ["starts"]


def test_a_rule_may_come_from_another_grid_but_must_keep_its_answer():
    name = "policy_under_shocks"
    document = RELEASE_2.document(name)
    document["accuracy"]["grid"]["X"]["nodes"] += 1
    document["search"]["grid"] = []
    document["values"]["h"] *= 1.0001
    assert changed(RELEASE_2.document(name), document, RELEASE_2.accuracy[name]) == []
    document["present_value"] *= 1.0001
    document["values"]["h"] *= 1.01
    del document["accuracy"]["outcomes"]
    places = changed(RELEASE_2.document(name), document, RELEASE_2.accuracy[name])
    assert places == [("present_value",), ("values", "h"), ("accuracy", "outcomes")]
