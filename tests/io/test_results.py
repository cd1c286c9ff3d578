"""What every kind of result promises. A new subclass of Result fails here until it has an example."""

import csv
import io
import json
import multiprocessing
import pickle
import pkgutil
import re
from collections import Counter
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import pytest
from small_models import deer, deer_mapping, fish_war, fishery, reed

import harvestopt
from harvestopt import HarvestWarning, InputError, Model, SolveError, load
from harvestopt.io.output.blocks import Paragraph
from harvestopt.io.output.notation import spelled
from harvestopt.io.output.result import Result
from harvestopt.notices import Notice, Option


def reported():
    with TemporaryDirectory() as folder:
        return fishery().report(Path(folder, "report.html"), years=3)


def advised():
    with TemporaryDirectory() as folder:
        return deer().advise(deer_mapping(Path(folder), years=2, risks={"X >= 400": "10%"}), draws=100)


RECORDS = Path(__file__).parents[1] / "releases/release_2/files/herd.toml"
EXAMPLES = {
    "Solution": lambda: load("moose").steady_state("OM"),
    "Solution of a path": lambda: load("moose").path("OM", years=3, end="free"),
    "Solution with a warning": lambda: fishery(delta=0.7).steady_state(),
    "ForestSolution": lambda: load("moose_pine").path(rounds=1),
    "Comparison": lambda: load("fishery").compare(),
    "Checks": lambda: fishery().check(years=3),
    "ReportChecks": reported,
    "Explanation": lambda: example("Solution").explain(),
    "Sensitivities": lambda: example("Solution").sensitivities(),
    "Sweep": lambda: load("moose").sweep("OM", p="60:120:4"),
    "FeedbackRule": lambda: fishery().policy(over={"X": "0:1:3"}),
    "FeedbackRule under shocks": lambda: reed().policy(over={"x": [80]}),
    "Risk": lambda: reed().risk(years=3, draws=50, policies=["half", "h=0.4"], limits="x >= 72"),
    "Fit": lambda: load("moose").fit(RECORDS),
    "Advice": advised,
    "FeedbackEquilibrium": lambda: fish_war().policy("feedback", over={"x": [0.3, 0.6]}),
    "Incentives": lambda: fish_war().incentives("joint", toward="saver", on=["x"]),
    "_FitSummary": lambda: example("Fit").summary(),
    "SweepSummary": lambda: load("moose").write_sweep(None, "OM", {"p": "60:120:4"}),
    "Simulation": lambda: fishery().simulate(years=3, fix={"Y": 0.01}),
    "QuotaPlan": lambda: fishery().plan(years=2, targets=["X >= 0.5 @ 5:"]),
    "Reproduction": lambda: load("moose").reproduce("OM"),
    "Reproductions": lambda: harvestopt.reproduce(load("moose"), "OM"),
    "Description": lambda: load("moose").describe(),
    "OptimalityConditions": lambda: fishery().describe(conditions=True),
    "ModelList": harvestopt.list_models,
    "Diagnostics": lambda: fishery().doctor(),
}
BASES = {"RecordedResult", "BaseSolution", "ForestPlan", "_ByYear"}
"""No method gives one of these, but only their subclasses."""
WITHOUT_NUMBERS = {"Description", "OptimalityConditions", "ModelList", "Diagnostics"}
"""These have neither a table nor a figure."""
SLOW = {
    "Advice",
    "FeedbackEquilibrium",
    "Incentives",
    "Fit",
    "FeedbackRule under shocks",
    "ReportChecks",
    "_FitSummary",
    "Reproduction",
    "Reproductions",
    "Diagnostics",
}
every_result = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in EXAMPLES]
)


@cache
def example(name):
    result = EXAMPLES[name]()
    assert type(result).__name__ == name.split()[0]
    return result


def bare(cell):
    """A cell without what a format does to a name, a sign or a power of ten."""
    cell = re.sub(r"^\s*[α-ωΑ-Ω]\S* \((\w+)\)$", r"\1", cell)
    cell = re.sub(r"\\times10\^", "e", cell)
    cell = re.sub(r"\\(mathit|textit|quad|textless|textgreater|le\b|ge\b)", "", cell)
    cell = re.sub(r"(?<=\de)\+?(-?)0*(?=\d)", r"\1", spelled(cell, "ascii"))
    cell = re.sub(r"[^a-zA-Z0-9.,?-]", "", cell)
    # The parts of a name become subscripts, with commas between them.
    return re.sub(r"[.,]", "", cell) if cell[:1].isalpha() else cell


def keyed(rows):
    """Each cell with the key of its row. That stays the same where a wide table is split."""
    return Counter((bare(key), bare(cell)) for key, *cells in rows for cell in cells if bare(cell))


def html_cells(page):
    rows = []
    for table in ElementTree.fromstring(page.replace("&emsp;", "")).iter("table"):
        # Units and meanings are aligned to the left.
        count = max(sum("style" not in cell.attrib for cell in row[1:]) for row in table.find("tbody"))
        rows += [["".join(cell.itertext()) for cell in row[: 1 + count]] for row in table.iter("tr")]
    return keyed(rows)


def latex_cells(source):
    rows = []
    for columns, body in re.findall(r"(?s)\\begin\{longtable\}\{(lr*).*?\n(.*?)\\end\{longtable\}", source):
        for line in body.rpartition(r"\endfirsthead")[2].splitlines():
            rows.append(re.split(r"(?<!\\)&", line.removesuffix(r"\tabularnewline"))[: len(columns)])
    return keyed(rows)


def text_cells(text):
    """With the units and the meanings. A line that starts with blanks may be a head without a key."""
    rows = [re.split(r" {2,}", line.strip()) for line in text.splitlines()]
    heads = [["", *row] for row, line in zip(rows, text.splitlines(), strict=True) if line.startswith("  ")]
    return keyed(rows), keyed(heads)


def test_every_kind_of_result_has_an_example():
    for module in pkgutil.walk_packages(harvestopt.__path__, "harvestopt."):
        if re.search(r"\.(result|base)$|^harvestopt\.api\.", module.name):
            import_module(module.name)

    def below(kind):
        found = [each for each in kind.__subclasses__() if each.__module__.startswith("harvestopt.")]
        return {name for each in found for name in (each.__name__, *below(each))}

    assert below(Result) - BASES == {name.split()[0] for name in EXAMPLES}


@pytest.mark.slow
@every_result
def test_text_html_and_latex_show_the_same_tables(name):
    result = example(name)
    cells = html_cells(result.render("html"))
    assert bool(cells) is (name not in WITHOUT_NUMBERS)
    assert latex_cells(result.to_latex()) == cells
    rows, heads = text_cells(str(result))
    assert not cells - rows - heads
    if cells:
        assert not [pair for pair in rows - cells if re.fullmatch(r"-?\d[\d.,e-]*", pair[1])]


@pytest.mark.slow
@every_result
def test_a_result_pickles_and_then_prints_saves_and_plots(name, tmp_path):
    result = example(name)
    twin = pickle.loads(pickle.dumps(result))
    for form in ("table", "html", "latex", "csv", "warnings"):
        assert twin.render(form) == result.render(form)
    twin.save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail) == result.to_dict()
    assert [notice["message"] for notice in twin.notices] == result.warnings
    assert len({*map(len, csv.reader(io.StringIO(twin.render("csv"))))}) == 1
    if name in WITHOUT_NUMBERS:
        with pytest.raises(InputError, match="no figure"):
            twin.plot()
    else:
        assert len(twin.plot().axes) == len(result.plot().axes) > 0


def solved(price):
    return load("moose").with_parameters(p=price).compare("OM")


@pytest.mark.slow
def test_a_pool_returns_results():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        ((solution,),) = pool.map(solved, [80])
    assert solution.to_dict() == solved(80)[0].to_dict()
    assert solution.check()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Solution", "Solution of a path"])
def test_an_unpickled_solution_answers_as_before(name):
    solution = example(name)
    twin = pickle.loads(pickle.dumps(solution))
    assert twin.explain().to_dict() == solution.explain().to_dict()
    assert twin.sensitivities("p").to_dict() == solution.sensitivities("p").to_dict()
    assert twin.check()


@pytest.mark.exhaustive
def test_an_unpickled_forest_plan_is_checked():
    assert pickle.loads(pickle.dumps(example("ForestSolution"))).check()


def test_an_unpickled_solution_refuses_another_optimum():
    twin = pickle.loads(pickle.dumps(example("Solution")))
    twin._solve_again = fishery().steady_state
    with pytest.raises(SolveError, match="solving it again"):
        twin.check()


def test_a_solution_of_a_deep_model_pickles():
    model = Model("deep")
    x, y = model.stock("X", initial=0.5), model.control("Y", bounds=(0, None))
    growth = 0.5 * x * (1 - x)
    for count in range(400):
        growth = model.define(f"g{count}", 1.0001 * growth)
    model.next(x, x + growth - y)
    model.regime("owner", maximize=y - y**2)
    solution = model.steady_state()
    assert pickle.loads(pickle.dumps(solution)).to_dict() == solution.to_dict()


def test_a_warning_is_issued_at_the_callers_line_and_keeps_its_code(tmp_path):
    with pytest.warns(HarvestWarning) as caught:
        (solution,) = fishery(delta=0.7).compare()
    assert {warning.filename for warning in caught} == {__file__}
    assert "extinction" in [notice["code"] for notice in solution.notices]
    solution.save(tmp_path / "saved.json")
    assert harvestopt.load_solution(tmp_path / "saved.json").notices == solution.notices


def test_only_the_terminal_is_told_of_flags():
    advice = Notice("short", "Raise {option}.", option=Option("years=", "--years"))

    class Advised(Result):
        def _blocks(self):
            return [Paragraph(advice)]

        def _document(self):
            return {}

        def _notices(self):
            return [advice]

    assert Advised().render(terminal=True) == "Raise --years."
    assert Advised().render("warnings", terminal=True) == "Warning: Raise --years.\n"
    assert json.loads(Advised().render("json", terminal=True))["warnings"] == [str(Advised())] == ["Raise years=."]
    with pytest.raises(InputError, match="Did you mean 'latex'"):
        Advised().render("tex")
