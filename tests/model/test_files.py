"""Loading and copying model files, and the mistakes that people make in them."""

import re
import sys
from pathlib import Path

import pytest

from harvestopt.errors import InputError
from harvestopt.model.copy import copy_model
from harvestopt.model.load import load_file
from harvestopt.model.problem import pose

START = """\
"A small herd."
import math, numpy
from pyomo.environ import Expr_if, ceil, inequality, value
from harvestopt import Model
model = Model()
r = model.parameter("r", 0.5)
X = model.stock("X", initial=1, shadow_price="mu")
h = model.control("h")
model.next(X, (1 + r) * (1 - h) * X)
model.regime("owner", maximize=h * X)
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(code):
    Path("herd.py").write_text(code)
    return load_file("herd.py")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('model.stock("Y", 1)', "Y has no equation"),
        ('model.stock("Y", -1); model.next("Y", X)', "initial stock Y is -1"),
        ('model.stock("Y", X)', "parameters only"),
        ('model.control("r")', r"used twice.*a parameter \(herd.py:6\)"),
        ('model.define("mu", X)', "shadow price of X"),
        ('model.define("year", X)', "reserved"),
        ('model.define("next_X", X)', "reserved"),
        ('model.define("harvestopt", X)', "reserved"),
        ('model.define("load", X)', "reserved by Pyomo"),
        ('model.define("my herd", X)', "cannot be a name"),
        ('model.define("Z", Model().stock("X", 1))', "X, a symbol of another model"),
        ('model.next(Model().stock("X", 1), X)', "another model"),
        ("model.next(X, X)", "already has a next"),
        ("model.next(h, X)", "h is a control"),
        ('model.rule("cap", r <= 1)', "no stock or control"),
        ('model.rule("cap", 1 <= 2)', "no stock or control"),
        ('model.rule("cap", X < 2)', "strict"),
        ('model.rule("cap", X != 2)', "cannot test it"),
        ('model.rule("cap", inequality(0, X, 2))', "two rules"),
        ('model.rule("cap", 0 <= X <= 2)', "two rules"),
        ('model.rule("cap", h <= 1, years="end")', "depends on h"),
        ('model.regime("b", maximize=X, salvage=model.define("H", h * X))', "depends on h"),
        ('model.regime("b", maximize=X, rules=["cap"])', "no rule 'cap'"),
        ('model.regime("b", maximize=X, fix={h: 0})', "cannot be a key"),
        ('model.regime("b", maximize=X, fix={"h": h / 2})', "circle"),
        ('model.regime("b", maximize=X, given=[X])', "X is a stock"),
        ('model.regime("owner", maximize=X)', "already declared"),
        ("Z = 1 if X > 2 else 0", "cannot test it"),
        ("Z = max(X, 2)", "cannot test it"),
        ("Z = math.exp(X)", "from pyomo.environ"),
        ("Z = numpy.exp(r)", "from pyomo.environ"),
        ("Z = exp(X)", "import exp"),
        ("Z = value(r)", "frozen"),
        ("Z = value(2 * r)", "frozen"),
        ("Z = r.value", "frozen"),
        ("Z = r()", "frozen"),
        ("Z = value(X)", "without value"),
        ("r.value = 2", "cannot be assigned"),
        ("Z = X ^ 2", r"with \*\*"),
        ('model.define("Z", abs(X))', "abs, which is not smooth"),
        ('model.define("Z", ceil(r))', "ceil, which is not smooth"),
        ('model.define("Z", Expr_if(X >= 1, X, 0))', "not smooth"),
        ('model.define("Z", X >= 1)', "is a comparison"),
        ('model.define("Z", X + math.nan)', "finite"),
        ('Z = X; [Z := 1 / (1 + Z) for _ in range(2000)]; model.define("Z", Z)', "with define"),
        ('Z = X; [Z := Z * Z for _ in range(60)]; model.define("Z", Z)', "with define"),
        ('model.control("g", bounds=(1, 0))', "above its upper bound"),
        ('model.parameter("s", 90, bounds=(0, 1))', "s is 90"),
        ('model.parameters("none.csv")', "none.csv: The table cannot be opened"),
        ("model.discount(-0.1)", "at least 0"),
        ('model.stok("Y", 1)', "Did you mean 'stock'"),
        ('model["x"]', "Did you mean 'X'"),
        ("modle.discount(0)", "Did you mean 'model'"),
        ("Z = (", "not valid Python"),
        ("Z = 1 / 0", "ZeroDivisionError"),
        ("raise SystemExit", "ends the program"),
    ],
)
def test_a_mistake_is_reported_with_file_and_line(line, message, caplog):
    with pytest.raises(InputError, match=f"^herd.py:11: .*({message})"):
        load(START + line)
    assert not caplog.records


def test_the_faulty_line_is_quoted():
    with pytest.raises(InputError, match=r"\n    Z = math.exp\(X\)$"):
        load(START + "Z = math.exp(X)")


def test_mistakes_of_the_whole_model_come_together():
    with pytest.raises(InputError) as caught:
        load(START + 'model.stock("Y", 1)\nmodel.regime("b", maximize=X, fix={"g": 0})\nX.setub(5)')
    assert re.findall(r"^herd.py:(\d+)", str(caught.value), re.MULTILINE) == ["11", "12", "7"]


def test_a_model_has_a_size_limit(monkeypatch):
    monkeypatch.setattr("harvestopt.model.declare.MAX_VARIABLES", 5)
    with pytest.raises(InputError, match="at most 5 stocks and controls"):
        load(START + 'for i in range(10**9): model.control(f"g{i}")')


def test_a_missing_model_is_explained():
    with pytest.raises(InputError, match="Did you mean 'moose'"):
        load_file("mose")
    with pytest.raises(InputError, match="leaves no Model"):
        load("x = 1")


def test_a_model_is_named_by_its_file_and_prints_to_standard_error(capsys):
    spec = load(START + 'print("hello")')._spec
    assert (spec.name, spec.doc, spec.file) == ("herd", "A small herd.", Path("herd.py").resolve())
    assert capsys.readouterr() == ("", "hello\n")
    assert load(START.replace("Model()", 'Model("elk")'))._spec.name == "elk"


def test_a_sibling_is_imported_afresh_and_leaves_no_trace(tmp_path):
    path = list(sys.path)
    for number in (1, 2):
        Path("herd_numbers.py").write_text(f"K = {number}")
        model = load(START + 'from herd_numbers import K\nmodel.parameter("K", K)')
        assert pose(model._spec).values["K"] == (number,)
    assert sys.path == path
    assert not (tmp_path / "__pycache__").exists()
    Path("herd_numbers.py").write_text("\nK = 1 / 0")
    with pytest.raises(InputError, match=r"^herd_numbers\.py:2: "):
        load_file("herd")


def test_a_table_may_refer_to_its_later_rows():
    Path("t.csv").write_text("name,value,unit,max\na,8/K\nK,4,animals,10")
    spec = load(START + 'p = model.parameters("t.csv")\nassert p.K is p["K"] is model["K"]')._spec
    assert pose(spec).values["a"] == (2,)
    assert (spec.parameters["K"].unit, spec.parameters["K"].bounds) == ("animals", (None, 10))
    with pytest.raises(InputError, match=r"herd\.py:11: .*Did you mean 'K'"):
        load(START + 'model.parameters("t.csv").k')


def write(texts):
    for path, text in texts.items():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text)


def test_a_copy_records_its_origin_once():
    write(copy_model("moose", Path("elk.py")))
    write(copy_model("elk.py", Path("wapiti.py")))
    assert [load_file(name)._spec.origin for name in ("moose", "elk.py", "wapiti.py")] == ["moose"] * 3
    assert Path("wapiti.py").read_text(encoding="utf-8").count("copied_from") == 1


def test_an_origin_is_a_bundled_model():
    with pytest.raises(InputError, match=r"herd\.py:\d+: There is no bundled model 'mose'. Did you mean 'moose'"):
        load(START + 'model.copied_from("mose")')


def test_a_copy_reads_its_own_table():
    texts = copy_model("moose", Path("elk.py"))
    assert list(texts) == [Path("elk.py"), Path("elk.csv"), Path("elk_published.csv")]
    assert not Path("elk.py").exists()
    texts[Path("elk.csv")] = texts[Path("elk.csv")].replace(b"K,80000", b"K,2000")
    write(texts)
    assert pose(load_file("elk.py")._spec).values["K"] == (2000,)


def test_a_copy_takes_its_siblings_along():
    Path("herd_numbers.py").write_text("K = 3")
    load(START + 'import herd_numbers\nmodel.parameter("K", herd_numbers.K)')
    write(copy_model("herd.py", Path("away/elk.py")))
    Path("herd_numbers.py").unlink()
    assert pose(load_file("away/elk.py")._spec).values["K"] == (3,)


def test_a_computed_table_path_cannot_be_copied():
    Path("t.csv").write_text("name,value\nK,4")
    load(START + 'model.parameters("t" + ".csv")')
    with pytest.raises(InputError, match=r"t\.csv is computed"):
        copy_model("herd.py", Path("elk.py"))
