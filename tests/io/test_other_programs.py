"""Tables as other programs write them.

LibreOffice 7.4 saved those in `files/`, but for `library.xls`, which xlwt wrote. Their numbers are made up.
"""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import odfdo
import openpyxl
import pytest
from openpyxl import Workbook
from openpyxl.worksheet.formula import ArrayFormula

from harvestopt.errors import HarvestWarning, InputError
from harvestopt.io.tables.table import read_table

FILES = Path(__file__).parent / "files"


def column(path, name):
    table = read_table(path, expect=[name])
    return [table.number(row, name) for row in table.rows]


def edited(tmp_path, value, *changes):
    """A workbook with one value, and some changes to its XML and to its parts' names."""
    book = openpyxl.Workbook()
    for row in (["name", "value"], ["delta", value]):
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for before, after in changes:
                name, text = name.replace(before, after), text.replace(before, after)
            new.writestr(name, text)
    return tmp_path / "t.xlsx"


@pytest.mark.parametrize("file", ["kills.xls", "kills.ods"])
@pytest.mark.smoke
def test_xls_and_ods(file):
    rows = [tuple(row.cells.values()) for row in read_table(FILES / file).rows]
    assert rows[:2] == [("2020", "12", "0.50", "2020-09-28", "två ord"), ("2021", "12", "0.25", "2021-10-01", "")]
    assert column(FILES / file, "rate") == [0.5, 0.25, 0.53]
    with pytest.raises(InputError, match=r"row 4, column älg: .*error"):
        column(FILES / file, "älg")
    with pytest.raises(InputError, match="B2:B3 are merged"):
        read_table(f"{FILES / file}#sheet=Hidden")


@pytest.mark.smoke
def test_strict_xlsx_and_other_names_of_parts(tmp_path):
    strict = [
        ("http://schemas.openxmlformats.org/spreadsheetml/2006/main", "http://purl.oclc.org/ooxml/spreadsheetml/main"),
        ("http://schemas.openxmlformats.org/officeDocument/2006/", "http://purl.oclc.org/ooxml/officeDocument/"),
    ]
    assert column(edited(tmp_path, 0.05, *strict), "value") == [0.05]
    assert column(edited(tmp_path, 0.05, ("workbook.xml", "workbook2.xml")), "value") == [0.05]


def test_a_formula_that_was_never_calculated_is_not_0(tmp_path):
    zero, calculated = ("<v></v>", "<v>0</v>"), ('fullCalcOnLoad="1"', "")
    with pytest.raises(InputError, match=r"row 2, column value: .*without its value"):
        column(edited(tmp_path, "=5/100", zero), "value")
    assert column(edited(tmp_path, "=5-5", zero, calculated), "value") == [0]
    with pytest.warns(HarvestWarning, match="Sheet!B2, may be out of date"):
        assert column(edited(tmp_path, "=5/100", ("<v></v>", "<v>0.05</v>")), "value") == [0.05]


@pytest.mark.parametrize(
    "text",
    [
        '"name" "value"\n"1" "K" 1e+05\n"2" "r 2" 5e-01\n',
        '"name" "value"\n"K" 1e+05\n"r 2" 5e-01\n',
        '"name","value"\n"7","K",1e+05\n"3","r",0.5\n',
        "name\tvalue\n1\tK\t1e+05\n2\tr\t0.5\n",
        '"value"\n"K" 1e+05\n"r" 0.5\n',
    ],
)
def test_write_table_of_r(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    assert column(tmp_path / "t.txt", "value") == [1e5, 0.5]


@pytest.mark.parametrize("text", ["year;p\n1;2;70\n2;3;80\n", '"year","p"\n"2025",1,5\n"2026",2,5\n'])
def test_numbers_that_are_taken_for_row_names_are_warned_of(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.warns(HarvestWarning, match="one cell more than the header"):
        column(tmp_path / "t.csv", "p")


def test_a_librarys_formula_in_ods_is_not_0(tmp_path):
    document, table = odfdo.Document("spreadsheet"), odfdo.Table("one")
    table.set_values([["name", "value"], ["delta"]])
    table.set_cell("B2", odfdo.Cell(0, formula="of:=5/100"))
    document.body.clear()
    document.body.append(table)
    document.save(tmp_path / "t.ods")
    with pytest.raises(InputError, match="without its value"):
        column(tmp_path / "t.ods", "value")


def test_a_librarys_formula_in_xls_is_not_missing():
    library, calculated = (f"{FILES / name}#sheet=Counts" for name in ("library.xls", "calculated.xls"))
    with pytest.raises(InputError, match=r"row 2, column twice: .*without its value"):
        column(library, "twice")
    assert column(library, "count") == [0, 14] and column(calculated, "twice") == [0, 28]


def test_a_number_with_a_dates_format_does_not_damage_an_xls_file():
    assert column(f"{FILES / 'library.xls'}#sheet=Counts", "checked") == [20200928, 20210928]


def test_excels_escaped_line_break_is_a_line_break(tmp_path):
    table = read_table(edited(tmp_path, 0.05, (">delta<", ">delta_x000D_\n<"), (">value<", ">value_x000D_\n<")))
    assert table.rows[0].cells == {"name": "delta", "value": "0.05"}


def repacked(tmp_path, without="", old="", new=""):
    """kills.ods without one of its parts, and with a change to its XML."""
    with zipfile.ZipFile(FILES / "kills.ods") as whole, zipfile.ZipFile(tmp_path / "t.ods", "w") as copy:
        for name in set(whole.namelist()) - {without}:
            copy.writestr(name, re.sub(old.encode(), new.encode(), whole.read(name)))
    return tmp_path / "t.ods"


@pytest.mark.parametrize("part", ["meta.xml", "styles.xml", "settings.xml"])
def test_ods_without_an_optional_part(tmp_path, part):
    assert column(repacked(tmp_path, part), "rate") == [0.5, 0.25, 0.53]


@pytest.mark.parametrize("shown", ["Err:502", "Fehler:502", "Feil:532", "Erreur :502", "#WERT!", "#¡DIV/0!", "#ИМЯ?"])
def test_an_error_in_any_language_is_not_0(tmp_path, shown):
    error = f'<table:table-cell table:formula="of:=1/0" office:value-type="float" office:value="0"><text:p>{shown}'
    with pytest.raises(InputError, match=f"'{re.escape(shown)}' is a spreadsheet's error"):
        column(repacked(tmp_path, old="<table:table-cell[^>]*><text:p>#DIV/0!", new=error), "älg")


def test_the_later_cells_of_an_array_formula_are_not_0(tmp_path):
    book = Workbook()
    book.active.append(["other", "value"])
    book.active.append([ArrayFormula("A2:B2", "={1,5}/100"), 0])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="without its value"):
        column(tmp_path / "t.xlsx", "value")


def test_decimal_commas_are_no_row_names(tmp_path):
    (tmp_path / "t.csv").write_text("year,p\n1,1,5\n2,2,5\n")
    with pytest.raises(InputError, match="under no heading"):
        column(tmp_path / "t.csv", "p")


def run(tmp_path, *arguments, before="", **environment):
    code = f"{before}from harvestopt.interface.cli import main; main()"
    command = [sys.executable, "-B", "-c", code, *arguments]
    return subprocess.run(command, cwd=tmp_path, capture_output=True, env=os.environ | environment)


@pytest.mark.slow
def test_csv_on_standard_output_keeps_every_letter(tmp_path):
    (tmp_path / "cases.csv").write_text("scenario,r\nŁódź λ,0.5\n", encoding="utf-8")
    done = run(tmp_path, "sweep", "fishery", "--scenarios", "cases.csv", "--format", "csv", PYTHONIOENCODING="ascii")
    assert done.stdout.decode().rstrip().endswith(",Łódź λ")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It limits the size of files.")
@pytest.mark.parametrize("lxml", ["True", "False"])
def test_a_workbook_on_a_full_disk(tmp_path, lxml):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192)); "
    arguments = "simulate", "moose", "--regime", "Current", "--years", "300", "--output", "herd.xlsx"
    done = run(tmp_path, *arguments, before=full, OPENPYXL_LXML=lxml)
    (line,) = done.stderr.decode().splitlines()
    assert done.returncode == 2 and line.startswith("Error: Cannot write herd.xlsx: File too large.")
    assert not list(tmp_path.iterdir())
