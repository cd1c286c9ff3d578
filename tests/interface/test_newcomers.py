"""What a first model's author is shown."""

import pytest
from matplotlib.figure import Figure

import harvestopt
from harvestopt import InputError, Model
from harvestopt.io.output.marks import Plotted, bars


@pytest.mark.parametrize(
    ("file", "place"),
    [
        ("/tmp/ipykernel_41/3213555276.py", "a notebook cell, line 2"),
        (r"C:\Temp\ipykernel_41\3213555276.py", "a notebook cell, line 2"),
        ("<ipython-input-3-0a1b2c>", "a notebook cell, line 2"),
        ("herd.py", "herd.py:2"),
    ],
)
def test_a_declaration_in_a_notebook_is_cited_by_its_cell(file, place):
    model = Model()
    exec(compile("\nmodel.parameter('r', 1)", file, "exec"), {"model": model})
    with pytest.raises(InputError, match=rf"\({place}\)"):
        model.parameter("r", 2)


def test_a_table_of_parameters_is_no_number(tmp_path):
    (tmp_path / "p.csv").write_text("name,value\np,40\n")
    (tmp_path / "herd.py").write_text("from harvestopt import Model\np = Model().parameters('p.csv')\np * p.p\n")
    with pytest.raises(InputError, match=r"herd.py:3: .*write p\.NAME"):
        harvestopt.load(tmp_path / "herd.py")


def test_a_word_parts_a_whisker_from_its_number():
    ax = Figure().add_subplot()
    bars(ax, ["a", "b", "c"], [Plotted("", [3, 4, 5], [(3, float("inf")), (1, 4), (5, 5)])], "")
    assert [text.get_text() for text in ax.texts] == ["at least 3", "at most 4", "5"]
