import html
import re
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
from small_models import fishery

import harvestopt
from harvestopt import Model

ODD = r"<script>*x*</script> | $a$ \(b\)"


def rows(result):
    """Parsing fails unless the markup is well formed."""
    page = ElementTree.fromstring(result._repr_html_().replace("&emsp;", ""))
    return [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]


@pytest.fixture(scope="module")
def odd():
    model = Model(ODD)
    model.discount(0.1)
    r = model.parameter("r", 0.5, unit=ODD, doc=ODD)
    x = model.stock("X", initial=0.2, shadow_price="lambda", unit=ODD, doc=ODD)
    y = model.control("Y", bounds=(0, None), doc=ODD)
    model.next(x, x + r * x * (1 - x) - y)
    model.rule("left", y <= x, doc=ODD)
    model.regime("owner", maximize=10 * y - y**2 / 2, doc=ODD)
    return model


@pytest.mark.slow
def test_users_text_stays_text_in_every_table(odd):
    best, table = odd.steady_state(), pd.DataFrame({"r": [0.5]}, index=[ODD])
    found = [best, odd.compare(), odd.path(years=3), best.check(), best.explain(), best.sensitivities()]
    for result in (*found, odd.sweep(scenarios=table), odd.simulate(years=2, fix={"Y": 0.01}), odd.plan(years=2)):
        assert "<script>" not in result._repr_html_()
        assert html.escape(ODD) in result._repr_html_()
        assert len(rows(result)) > 1


def test_a_model_shows_its_equations_and_no_markup_of_the_users(odd):
    text = odd.with_parameters(r=0.7)._repr_markdown_()
    assert r"X' &= X r \left(1 - X\right) + X - Y" in text
    assert r"Y &\le X" in odd._repr_latex_()
    assert "| $r$ | 0.7 |" in text
    assert not any(part in text for part in ("<script>", "*x*", "$a$", r"\(b"))
    assert ODD in html.unescape(re.sub("</?span>", "", text))


def test_a_half_written_model_and_a_forest_show():
    model = Model("draft")
    model.stock("X", initial=1)
    assert "| $X$ | stock |" in model._repr_markdown_()
    assert model._repr_latex_() is None
    assert r"\frac{\partial x}{\partial t} &=" in harvestopt.load("moose_pine")._repr_markdown_()


def test_a_comparison_is_a_list_that_shows_side_by_side():
    found = harvestopt.load("fishery").compare()
    assert isinstance(found, list)
    assert ["X", "0.4", "0.6", "Mt", "fish in the sea"] in rows(found)
    assert re.search(r"owner +custom", repr(found))
    found.append("a note")
    assert found._repr_html_() is None


def test_a_long_path_is_cut_short_and_says_so():
    plan = fishery().path(years=100)
    assert [row[0] for row in rows(plan)].count("99") == 3
    assert "85 rows are left out" in plan._repr_html_()
    assert len(plan._repr_html_()) < 6000


@pytest.mark.slow
def test_warnings_and_failures_show():
    model = fishery(delta=0.7)
    best = model.steady_state()
    assert html.escape(best.warnings[0]) in best._repr_html_()
    model = fishery()
    model.condition("(1)", "X", 2 * model.price("lambda").next)
    assert ["Stated conditions", "FAIL"] in [row[:2] for row in rows(model.steady_state().check())]


@pytest.mark.exhaustive
def test_a_fit_a_reproduction_and_a_forest_show():
    moose = harvestopt.load("moose")
    assert rows(moose.fit(Path(__file__).parents[1] / "releases/release_2/files/herd.toml"))[1][0] == "K"
    assert rows(moose.reproduce("OM"))[0][1:] == ["matched", "differs", "failed"]
    assert "<th>stand 1</th><th>stand 2</th>" in harvestopt.load("moose_pine").path(rounds=1)._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("before", ["", "import matplotlib.pyplot as plt; plt.close(plt.figure())"])
def test_a_notebook_shows_a_figure_once(before):
    nbclient, v4 = pytest.importorskip("nbclient"), pytest.importorskip("nbformat.v4")
    cells = [f"import harvestopt\n{before}", "harvestopt.load('fishery').steady_state().plot()"]
    book = nbclient.execute(v4.new_notebook(cells=[*map(v4.new_code_cell, cells)]))
    assert ["image/png" in output.get("data", {}) for output in book.cells[1].outputs] == [True]
