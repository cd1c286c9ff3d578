"""Doubts about an answer stand apart from remarks on it, in every format."""

import ast
import json
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner
from small_models import escapement

import harvestopt
from harvestopt.fitting.diagnostics import FIGURES
from harvestopt.interface.cli import main
from harvestopt.notices import _CODES, KINDS, Notice
from harvestopt.paths.optimization.record import Alternative
from harvestopt.paths.solutions import tables

NO_WARNINGS = {
    "error",
    "exists",
    "meaningless",
    "afresh",
    "rows_shown",
    "recent_controls",
    "no_baseline",
    "conflicting_limits",
}
"""The codes of sentences that are part of an error or of a table."""


def strings(node):
    return {each.value for each in ast.walk(node) if isinstance(each, ast.Constant) and isinstance(each.value, str)}


def codes_in(node):
    """The codes that a statement or a call of the package gives to notices."""
    match node:
        case ast.Call(ast.Name("Notice" | "notice") | ast.Attribute(attr="warn" | "optional"), [first, _, *_]):
            return {text for text in strings(first) if text.isidentifier()}
        case ast.Assign([ast.Name("code" | "_STATUSES")], value):
            return {text for text in strings(value) if text.isidentifier() and text.islower()}
        case ast.Assign([ast.Name("warning")], ast.Tuple([first, _])):
            return strings(first)
        case ast.Assign([ast.Name("_NOTICES")], ast.Dict(keys)):
            return {key.value for key in keys}
    return set()


def test_every_code_has_one_kind():
    sources = Path(harvestopt.__file__).parent.rglob("*.py")
    trees = [ast.parse(file.read_text(encoding="utf-8")) for file in sources]
    made = {code for tree in trees for node in ast.walk(tree) for code in codes_in(node)}
    made = made - {"failed_"} | {f"failed_{test}" for test in FIGURES}
    assert sorted(made - NO_WARNINGS) == sorted(" ".join(_CODES.values()).split())
    assert set(KINDS.values()) == {"doubt", "remark"} and Notice("of_a_later_release", "").kind == "doubt"


@pytest.fixture(scope="module")
def mined():
    """A stock that is taken whole, under a shock that the path leaves out."""
    return escapement(delta=1.5).with_shock("p", "gamma", 1)


def test_every_format_labels_the_kinds(mined):
    with pytest.warns(harvestopt.HarvestWarning) as issued:
        path = mined.path(years=2)
    kinds = {notice["code"]: notice["kind"] for notice in json.loads(path.render("json"))["notices"]}
    assert (kinds["shocks_ignored"], kinds["extinction"]) == ("doubt", "remark")
    assert len(issued) == len(path.warnings) == len(kinds)
    first, *others = path.render("warnings").splitlines()
    assert first.startswith("Warning: This answer leaves out") and all(line.startswith("Note: ") for line in others)
    for text in (path._repr_html_(), path.to_latex()):
        assert text.count("Warning:") == 1 and text.index("Warning:") < text.index("Note:")


@pytest.mark.slow
def test_the_report_has_its_doubts_in_a_box_of_their_own(mined, tmp_path):
    mined.report(tmp_path / "report.html", years=3)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    box = page.partition('<div class="caution">')[2].partition("</div>")[0]
    assert "leaves out the shocks" in box and "wipes out" not in box
    assert "wipes out" in page.partition("<h3>Notes</h3>")[2].partition("</div>")[0]


def test_the_terminal_ends_with_the_warnings():
    lines = CliRunner().invoke(main, ["path", "reed", "--years", "2"]).output.splitlines()
    assert lines[-1].startswith("Warning: This answer leaves out the shocks")


def test_the_terminal_shows_how_a_table_was_read(tmp_path):
    (tmp_path / "t.csv").write_text("name,value\nr,0.7\n#K,2\n")
    result = CliRunner().invoke(main, ["show", "fishery", "--parameters", str(tmp_path / "t.csv")])
    assert result.stderr == f"Warning: {tmp_path / 't.csv'}, row 3: The row starts like a comment, and is left out.\n"


def test_three_other_optima_are_shown_and_the_json_has_all():
    steady = harvestopt.load("fishery").steady_state()
    others = tuple(Alternative(-float(i), steady._result.values) for i in range(1, 6))
    steady._result = replace(steady._result, others=others)
    assert "other 3" in repr(steady) and "other 4" not in repr(steady) and "first 3 of 5" in repr(steady)
    assert len(steady.to_dict()["other_optima"]) == 5
    *_, searches = tables.comparison_blocks([steady._result])
    assert searches.items[0][1].endswith("give -1; -2; -3; …")
