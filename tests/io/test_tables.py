"""The table reader."""

import datetime
import zipfile

import openpyxl
import pytest

from harvestopt.errors import HarvestWarning, InputError
from harvestopt.io.tables.grid import read_grid
from harvestopt.io.tables.source import MAX_BYTES
from harvestopt.io.tables.table import read_table

PLAIN = "year,älg,rate\n2020,1250,0.5\n2021,38,1.125\n"
RECORDS = {2020: [1250, 0.5], 2021: [38, 1.125]}
ROWS = [["year", "älg", "rate"], [2020, 1250, 0.5], [2021, 38, 1.125]]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (file := tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return str(file)

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(merge=None, **sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            if merge:
                sheet.merge_cells(merge)
        book.save(tmp_path / "t.xlsx")
        return str(tmp_path / "t.xlsx")

    return save


def records(path, expect=("year", "älg", "rate")):
    table = read_table(path, expect=expect)
    return {year: [table.number(row, c) for c in ("älg", "rate")] for year, row in table.by_year("year").items()}


def test_a_spreadsheet_export_is_read_with_its_row_numbers(saved):
    file = saved('\ufeff Name ,VALUE,doc,\r\n\r\nK, 5 , "big, wide",\r\n,,,\r\nr,1\r\n')
    table = read_table(file)
    assert (table.headers, table.titles) == (("name", "value", "doc"), ("Name", "VALUE", "doc"))
    assert [row.cells for row in table.rows] == [
        {"name": "K", "value": "5", "doc": "big, wide"},
        {"name": "r", "value": "1", "doc": ""},
    ]
    assert table.place(table.rows[1], "value") == f"{file}, row 5, column VALUE"


@pytest.mark.parametrize("expect", [(), ("year", "älg"), ("älg",)])
@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        *(PLAIN.replace(",", separator) for separator in ";\t| "),
        *(PLAIN.replace("\n", ending) for ending in ("\r", "\r\n", "\r\r\n")),
        "sep=:\n" + PLAIN.replace(",", ":"),
        "Kills, by season\n\nYEAR ; Älg;rate\n2020/21;1.250;0,5\n2021-2022;38;1,125\n\nSource: a board\n",
        "year;älg;rate\n2020;1\u00a0250;50 %\n2021;38;112,5%\n",
        'year,älg,rate\n2020,"1,250",0.5\n# checked\n2021,38,1.125\n',
        ",,ÄLG,,\n,year,älg,rate,\n,2020,1250,0.5,\n,,,,\n,2021,38,1.125,\n",
        '"","year","älg","rate"\n"1",2020,1250,0.5\n"2",2021,38,1.125\n',
    ],
)
def test_every_way_of_saving_gives_the_same_records(saved, content, expect):
    assert records(saved(content), expect) == RECORDS


@pytest.mark.parametrize(
    ("cells", "number"),
    [
        *(([text], None) for text in ("", "NA", "n/a", "N/A yet", "-", "..", "NaN")),
        (["−2,5"], -2.5),
        (["1'234.5"], 1234.5),
        (["0,150"], 0.15),
        (["1,5E-3"], 0.0015),
        (["1,150", "0,5"], 1.15),
        (["1,150", "0.5"], 1150),
        (["1.150", "2.000.000"], 1150),
    ],
)
def test_a_number_follows_the_evidence_in_its_column(saved, cells, number):
    table = read_table(saved("a;b\n" + "".join(f"x;{cell}\n" for cell in cells)))
    assert table.number(table.rows[0], "b") == number


@pytest.mark.parametrize(
    ("content", "message", "setting"),
    [
        ("year;älg;rate\n2020;1.250;,5\n2021;38;1,125\n2022;1;0.5\n", "row 2, column älg", "skip=4"),
        (PLAIN + "Summa:,1288,\n", "row 4: .*sums.*#skip=4", "skip=4"),
        (PLAIN + ",1288,\n", "row 4, column year: The year is missing", "rows=2-3"),
        (PLAIN.replace("\n", "\n,animals,1/year\n", 1), "row 2: .*second header.*#skip=2", "skip=2"),
        (PLAIN + "2022,0.4\n", "row 4: The row has 2 cells", "skip=4"),
        (PLAIN + "2020/2025,1,1\n", "row 4, column year: .*not a year", "skip=4"),
        ("2019,1,1\n" + PLAIN, "row 1: .*looks like data.*#header=2", "header=2"),
        (
            "unit,year,älg,rate\nA 1,2020,1250,0.5\nA 1,2021,38,1.125\nB,2020,1,1\n",
            "row 4, column year: .*also in row 2.*#where=unit=A 1",
            "where=unit=A 1",
        ),
    ],
)
def test_a_setting_settles_what_was_refused(saved, content, message, setting):
    with pytest.raises(InputError, match=message):
        records(saved(content))
    assert records(f"{saved(content)}#{setting}") == RECORDS


@pytest.mark.parametrize(("text", "point", "comma"), [("1,150", 1150, 1.15), ("1.150", 1.15, 1150)])
def test_a_lone_thousand_is_not_guessed(saved, text, point, comma):
    file = saved(f"year;älg;rate\n2020;{text};1\n")
    with pytest.raises(InputError, match=r"row 2, column älg: .*could be.*#decimal=,"):
        records(file)
    assert [records(f"{file}#decimal={mark}&header=1")[2020][0] for mark in ".,"] == [point, comma]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("year,year\n", "row 1: Two columns"),
        ("year,älg,rate\n2020,1,0,95\n", "row 2, column 4: '95' is under no heading"),
        ("year,älg,rate\n2020,0,95,\n", "row 2: .*If .* is one number"),
        (PLAIN + '2022,"2\n', "row 4: .*quotes"),
        ('year,älg,rate,note\n2020,1,1,"a\n2021,2,2,b"\n', "row 2: .*quotes"),
        ("year;älg;rate\nkg;n;kg;n\nSumma:;1;2;3;4\n2020;1;2;3;4\n", "row 2, column 4: .*two rows"),
        ("year;älg;rate\n2020;1;0,5\n2021;1;0.5\n", "row 2, column rate: .*row 3 has a point"),
        (PLAIN + "2022,#DIV/0!,1\n", "row 4, column älg: .*error"),
        (PLAIN + "2022,1e999,1\n", "not a finite number"),
        (PLAIN + "2022,12 34,1\n", "not a number"),
        ("2020,1,1\n2021,1,1\n", "row 1: .*not the columns' names"),
        (PLAIN.replace("rate", "rates"), "Did you mean 'rates'"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "damaged"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(saved, content, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        records(saved(content))


@pytest.mark.parametrize(
    ("suffix", "message"),
    [("x", "cannot be opened"), ("#shet=a", "'sheet'"), ("#header=0", "from 1"), ("#encoding=x", "no encoding")],
)
def test_a_bad_path_is_refused(saved, suffix, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(PLAIN) + suffix)


def test_case_can_tell_columns_apart(saved):
    table = read_table(saved("K,k,Ab,aB\n1,2,3,4\n"))
    assert [table.number(table.rows[0], name) for name in ("K", " k")] == [1, 2]
    with pytest.raises(InputError, match="could be Ab or aB"):
        table.find("ab")


def test_a_row_may_be_called_total_unless_it_is_one(saved):
    assert len(read_table(saved("name,value\na,1\nb,2\nTotal,7\n"), expect=["name"]).rows) == 3
    with pytest.raises(InputError, match=r"row 4: .*sums"):
        read_table(saved("name,value\na,1\nb,2\nTotal,3\n"), expect=["name"])


def test_a_workbook_gives_dates_and_numbers_below_a_merged_title(workbook):
    rows = [["Kills"], ROWS[0], [datetime.date(2020, 10, 1), 1250, "0,5"], ROWS[2]]
    assert records(workbook("A1:C1", Kills=rows)) == RECORDS


def test_a_sheet_is_never_chosen_in_silence(workbook):
    file = workbook(North=ROWS[:2], South=ROWS)
    with pytest.raises(InputError, match=r"North, South.*#sheet=North"):
        records(file)
    assert records(f"{file}#sheet=south") == RECORDS
    with pytest.warns(HarvestWarning, match="only Kills"):
        assert records(workbook(Notes=[["Read me"]], Kills=ROWS)) == RECORDS


@pytest.mark.parametrize(
    ("cell", "merge", "message"),
    [("=B2*2", None, "without its value"), ("#REF!", None, "error"), (1, "B3:B4", "B3:B4 are merged")],
)
def test_a_workbook_with_a_hidden_gap_is_refused(workbook, cell, merge, message):
    with pytest.raises(InputError, match=message):
        records(workbook(merge, Kills=[*ROWS, [2022, cell, 1]]))


@pytest.mark.parametrize(("size", "message"), [(MAX_BYTES + 1, "at most 50 MB"), (1, "no xlsx or ods workbook")])
def test_an_archive_is_judged_before_it_is_unpacked(tmp_path, size, message):
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("content.xml", bytes(size))
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    "content", ["0;1,125\n0,5;0,9\n", "A title\n\n,,a,a\n,a,0,1.125\n,a,0.5,0.9\n", "a\ta\na\t0\t1.125\na\t.5\t90%\n"]
)
def test_a_matrix_needs_no_labels_of_its_own(saved, content):
    grid = read_grid(saved(content))
    assert len(grid.cells) == len(grid.cells[0])
    assert [grid.number(row, column) for row in (-2, -1) for column in (-2, -1)] == [0, 1.125, 0.5, 0.9]


def test_a_ragged_matrix_is_refused(saved):
    with pytest.raises(InputError, match="row 2: The row has 2 cells, but row 1 has 3"):
        read_grid(saved("0,1,2\n0.5,0\n0,0.5,0.9\n"))
