"""Tables behind the commands: every input, and xlsx output."""

import csv
import io
import sys

import openpyxl
import pytest

import harvestopt
from harvestopt.analysis.published.reading import read_published
from harvestopt.errors import InputError
from harvestopt.interface.cli import main
from harvestopt.io.output import workbook
from harvestopt.io.output.spreadsheet import csv_text

MODEL = """
from harvestopt import Model

model = Model()
p = model.parameters({table!r})
X = model.stock("X", initial=50)
H = model.control("H", bounds=(0, None))
model.next(X, X + p.k * X * (1 - X / p.K) - H)
model.regime("owner", maximize=H - H**2 / 1000)
model.discount(p.delta)
"""
PARAMETERS = "name;value;doc\nK;1.000;älgar\nk;0,5;\ndelta;k/10;\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.csv").write_text(PARAMETERS, encoding="utf-16")
    (tmp_path / "m.py").write_text(MODEL.format(table="p.csv"))
    return tmp_path


def run(*arguments):
    try:
        return main(list(arguments)) or 0
    except SystemExit as stop:
        return stop.code


def cells(file):
    return list(openpyxl.load_workbook(file).active.values)


def changed(folder, text):
    (folder / "set.csv").write_text(text)
    return harvestopt.load("m.py").with_parameters("set.csv")._spec


def test_a_table_sets_parameters_and_initial_stocks(folder):
    spec = changed(folder, "name;value;low;high\ndelta;2,5 %;;\nX;1 200;900;1 500\n")
    assert (spec.parameters["delta"].value, spec.stocks["X"].initial) == (0.025, 1200)


def test_a_table_sets_parameters_by_year(folder):
    spec = changed(folder, "Year,K,k,note\n2026/27,900,0.4,dry\n2027/28,950,0.5,\n")
    assert (spec.parameters["K"].value, spec.parameters["k"].value) == ((900, 950), (0.4, 0.5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,K\n2026,1\n2028,1\n", "row 3, column year: The year 2027 is missing"),
        ("year,K\n2027,1\n2026,1\n", "Sort the rows"),
        ("year,K\n2026,1\n2027,NA\n", "row 3, column K: The value is missing"),
        ("name,value\n", "sets nothing"),
        ("year,detla\n2026,1\n", "Did you mean 'delta'"),
        ("name,value\nK,2024-10-12\n", "row 2, column value: .*a date"),
        ("name;value\nK;1,5*k\n", "decimals with a point"),
    ],
)
def test_a_doubtful_setting_is_refused(folder, text, message):
    with pytest.raises(InputError, match=message):
        changed(folder, text)


def test_a_copy_keeps_its_tables_and_their_settings(folder):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("New")):
        for row in [("name", "value"), ("K", 7 if sheet.title == "New" else 1), ("k", 0.5), ("delta", 0)]:
            sheet.append(row)
    book.save("p.xlsx")
    (folder / "x.py").write_text(MODEL.format(table="p.xlsx#sheet=New"))
    assert run("new", "a", "--from", "m.py") == run("new", "b", "--from", "x.py") == 0
    (folder / "p.csv").unlink()
    (folder / "p.xlsx").unlink()
    assert [harvestopt.load(file)._spec.parameters["K"].value for file in ("a.py", "b.py")] == [1000, 7]


def test_a_published_figure_keeps_its_last_digit(folder):
    book = openpyxl.Workbook()
    for row in [("quantity", "printed"), ("X", 0.5), ("H", "12,5%")]:
        book.active.append(row)
    book.active["B2"].number_format = "0.00"
    book.save("f.xlsx")
    assert [(f.printed, f.digit) for f in read_published("f.xlsx")] == [(0.5, 0.01), (0.125, 0.001)]


def test_a_sweep_reads_both_cases_and_writes_a_workbook(folder):
    (folder / "s.csv").write_text("scenario;K;k\n=low;1.000;0,5\nhigh;2.000;0,25\n")
    assert run("sweep", "m.py", "--scenarios", "s.csv", "--output", "out.xlsx") == 0
    header, *rows = cells("out.xlsx")
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    assert (columns["scenario"], columns["K"], columns["k"]) == (("=low", "high"), (1000, 2000), (0.5, 0.25))
    # The golden rule: k (1 - 2X/K) = delta = k/10.
    assert columns["X"] == pytest.approx((450, 900))
    assert [file.name for file in folder.glob("out*")] == ["out.xlsx"]
    assert run("sweep", "m.py", "--scenarios", "s.csv", "--output", "out.xlsx") == 2


def test_a_workbook_holds_the_numbers_of_the_csv(folder):
    assert run("steady", "m.py", "--output", "a.csv") == run("steady", "m.py", "--output", "a.xlsx") == 0
    header, row = csv.reader((folder / "a.csv").read_text().splitlines())
    assert cells("a.xlsx") == [tuple(header), (*row[:2], *map(float, row[2:]))]


def test_text_stays_text():
    text = csv_text([["a"], ["=1+1", "-5", "#N/A", "007", "bell\a", "two\nlines", 0.1 + 0.2, -3]])
    _, row = openpyxl.load_workbook(io.BytesIO(workbook.workbook_bytes(io.StringIO(text)))).active.rows
    assert [cell.value for cell in row] == ["=1+1", "-5", "#N/A", "007", "bell\ufffd", "two\nlines", 0.1 + 0.2, -3]
    assert "".join(cell.data_type for cell in row) == "ssssssnn"


@pytest.mark.slow
def test_a_workbook_is_refused_where_it_cannot_go(folder, monkeypatch, capsys):
    assert run("sweep", "m.py", "--vary", "K=900:1000:1048576", "--output", "a.xlsx") == 2
    monkeypatch.setattr(workbook, "MAX_ROWS", 2)
    assert run("show", "m.py", "--output", "a.xlsx") == 2
    assert capsys.readouterr().err.count("does not fit") == 2
    assert not list(folder.glob("a.*"))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert run("show", "m.py", "--format", "xlsx") == 2
    assert "terminal" in capsys.readouterr().err
