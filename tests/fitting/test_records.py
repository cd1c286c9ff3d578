"""Records as agencies keep them, and the mapping that `new` writes for them."""

import csv
import datetime
import re
import tomllib
from pathlib import Path

import openpyxl
import pytest
from click.testing import CliRunner

import harvestopt
from harvestopt.errors import InputError
from harvestopt.fitting.columns import ColumnReader
from harvestopt.interface.cli import main
from harvestopt.io.tables.grid import read_grid
from harvestopt.io.tables.table import read_table
from harvestopt.model.expressions import evaluate

SPEC = harvestopt.load("fishery")._spec
EXACT = {"is": "Y", "error": "exact"}
UNITS = "unit,year,shot\n1,2020,10\n1,2021,12\n2,2020,5\n2,2021,6\n"
TOTALS = UNITS + "Total,2020,15\nTotal,2021,18\n"
POOLED = {"where": {"unit": [1, "2"]}, "combine": "sum"}
WIDE = (
    "Område,measure,in,2020/21,2021/22,Total\nÖst,shot,n,10,12,22\n,days,d,3,4,7\nVäst,Shot,n,5,6,11\n,days,d,1,1,2\n"
)
ANIMALS = "date,sex,age\n2021-09-28,m,adult\n2022-01-08,M,adult\n2022-02-01,f,calf\n2022-10-11,m,calf\n"
EFFORT = "year,shot,Days,Hunting hours,K\n2020,10,2,20,7\n2021,12,,30,7\n2022,0,0,40,7\n2023,9,4,50,7\n"
ALL = {"all": EXACT | {"rows": {}}}
SEASON = {"year": "date", "season_starts": "04-01"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def columns_of(content, columns=None, **keys):
    if content:
        Path("t.csv").write_text(content, encoding="utf-8")
    table = {"file": "t.csv", "year": "year", "columns": columns or {"shot": EXACT}} | keys
    reader = ColumnReader(SPEC, Path())
    return reader.read([table]), reader.notices


def read(content, columns=None, **keys):
    """The first column's records, and the notices by code."""
    found, notices = columns_of(content, columns, **keys)
    return found[0].observed, {notice.code: notice.message for notice in notices}


def save(rows, form):
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([int(cell) if str(cell).isdigit() else cell for cell in row])
        book.save("t.csv")
    else:
        with open("t.csv", "w", encoding=form[1:], newline="") as stream:
            csv.writer(stream, delimiter=form[0]).writerows(rows)


@pytest.mark.parametrize("form", [",utf-8", ";cp1252", "\tutf-16", "xlsx"])
@pytest.mark.parametrize("titles", [[], [["Älgjakt 2020 to 2022"], ["Printed", "2024-05-01"], []]])
@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (TOTALS, {"where": {"unit": 2}}, {2020: 5, 2021: 6}),
        (TOTALS, {"where": {"unit": "total"}}, {2020: 15, 2021: 18}),
        (TOTALS, POOLED, {2020: 15, 2021: 18}),
        ("measure,2020-2021,2021-2022\nseen,3,4\nshot,10,12\n", {"transpose": True}, {2020: 10, 2021: 12}),
        (",2021,2020\nshot,12,10\n", {"file": "t.csv#transpose=yes"}, {2020: 10, 2021: 12}),
        (WIDE, {"transpose": True, "year": "Område", "where": {"område": "väst"}}, {2020: 5, 2021: 6}),
        (WIDE, {"transpose": True, "where": {"Område": ["Öst", "Väst"]}, "combine": "sum"}, {2020: 15, 2021: 18}),
        (ANIMALS, SEASON | {"columns": ALL}, {2021: 3, 2022: 1}),
    ],
)
def test_each_layout_is_read_however_it_was_saved(content, keys, expected, titles, form):
    save([*titles, *csv.reader(content.splitlines())], form)
    assert read(None, **keys) == (expected, {})


def test_rows_that_name_only_units_give_the_column_number():
    content = "unit,2020,2021\n1,10,12\n2,5,6\n3,1,1\n"
    assert read(content, {"number": EXACT}, transpose=True, **POOLED)[0] == {2020: 15, 2021: 18}
    assert read(content, {"2": EXACT}, transpose=True)[0] == {2020: 5, 2021: 6}


def test_labels_may_follow_the_years():
    assert read("2020,2021,measure,unit\n10,12,shot,1\n5,6,shot,2\n", transpose=True, **POOLED)[0] == {
        2020: 15,
        2021: 18,
    }


def test_a_transposed_row_shows_its_own_decimal_mark():
    assert read("x;2020;2021\nshot;1,150;2,5\nseen;0.5;1\n", transpose=True)[0] == {2020: 1.15, 2021: 2.5}


def test_any_table_can_be_transposed():
    Path("t.csv").write_text("name,r,K\nvalue,0.25,40\n")
    assert harvestopt.load("fishery").with_parameters("t.csv#transpose=yes")._spec.parameters["K"].value == 40
    Path("t.csv").write_text("name,2026,2027\nr,0.25,0.5\n")
    assert harvestopt.load("fishery").with_parameters("t.csv#transpose=yes")._spec.parameters["r"].value == (0.25, 0.5)
    with pytest.raises(InputError, match="transpose=yes"):
        harvestopt.load("fishery").with_parameters("t.csv")
    Path("t.csv").write_text("scenario,2030,2040,Base\nr,1,2,3\n")
    assert [row.cells["r"] for row in read_table("t.csv#transpose=yes", expect=["r"]).rows] == ["1", "2", "3"]
    Path("t.csv").write_text("1,2\n3,4\n")
    grid = read_grid("t.csv#transpose=yes")
    assert (grid.number(0, 1), grid.place(0, 1)) == (3, "t.csv, row 2, column 1")


@pytest.mark.parametrize("gap", ["", "2,2022,\n"])
def test_a_unit_without_a_number_makes_the_sum_missing(gap):
    observed, notices = read(UNITS + "1,2022,9\n" + gap, **POOLED)
    assert observed == {2020: 15, 2021: 18}
    assert "missing in 2022, since there is no number for unit '2'" in notices["incomplete_sum"]


def test_units_that_are_not_listed_are_named():
    observed, notices = read(UNITS, combine="sum")
    assert observed == {2020: 15, 2021: 18} and "unit '1' and unit '2'" in notices["all_units"]


def test_rows_are_counted_and_gaps_are_told():
    columns = {"bulls": EXACT | {"rows": {"sex": "m", "age": ["adult"]}}, "cows": EXACT | {"rows": {"sex": "f"}}}
    observed, notices = read(ANIMALS + "2024-10-01,m,adult\n", columns, **SEASON)
    assert observed == {2021: 2, 2022: 0, 2023: 0, 2024: 1}
    assert "no row in 2023" in notices["year_without_rows"]
    assert "1 of the 5 rows: sex 'm', age 'calf' (as in row 5)" in notices["uncounted_rows"]
    assert read(None, ALL, years=[2023, 2030], **SEASON)[0] == {2023: 0, 2024: 1}
    observed, notices = read(ANIMALS, ALL, year="date")
    assert (observed, list(notices)) == ({2021: 1, 2022: 3}, ["split_season"])


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y-%m-%dT%H:%M:%S+01:00", "%Y/%m/%d %H:%M", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%d.%m.%Y %H.%M"),
        *("%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y %I:%M %p", "%d-%m-%Y", "%d %b %Y", "%d-%b-%y", "%A, %B %d, %Y", None),
    ],
)
def test_dates_fall_in_their_season(form):
    days = [datetime.datetime(*day, 7) for day in [(2021, 4, 1), (2022, 3, 31), (2022, 1, 8), (2022, 10, 2)]]
    save([["date", "sex"], *([day.strftime(form) if form else day, "m"] for day in days)], ";utf-8" if form else "xlsx")
    assert read(None, ALL, **SEASON)[0] == {2021: 3, 2022: 1}


def test_a_date_is_not_guessed_if_that_changes_the_season():
    content = "date,sex\n10/11/2021,m\n01/08/2022,m\n"
    with pytest.raises(InputError, match=r'row 3, column date: .*2021 or 2022.*dates = "mdy" for 2022-01-08'):
        read(content, ALL, **SEASON)
    assert read(content, ALL, dates="mdy", **SEASON)[0] == {2021: 2}
    assert read(content, ALL, dates="dmy", **SEASON)[0] == {2021: 1, 2022: 1}
    assert read("date,sex\n10/11/2021,m\n1.8.2021,m\n3. okt. 2021,f\n", ALL, **SEASON)[0] == {2021: 3}


def test_a_formula_takes_each_years_effort():
    def values(formula, **keys):
        (column,), notices = columns_of(EFFORT, {"shot": {"is": formula, "error": 1}}, **keys)
        assert list(column.exprs) == list(column.observed)
        found = {year: evaluate(expr, {"X": 10, "K": 3}) for year, expr in column.exprs.items()}
        return found, [notice.message for notice in notices]

    skipped = "t.csv: shot is not used in 2021 to 2022, where Days is missing or 0."
    assert values("X*days/K") == (pytest.approx({2020: 20 / 3, 2023: 40 / 3}), [skipped])
    assert values("X*days", names={"days": "hunting hours"}) == ({2020: 200, 2021: 300, 2022: 400, 2023: 500}, [])
    assert values("X + year")[0][2021] == 2031
    found, (notice,) = values("X*K", names={"K": "Days"})
    assert found[2020] == 30 and "K is a name of the model" in notice


def test_effort_is_added_up_too():
    pooled = {"transpose": True, "where": {"Område": ["Öst", "Väst"]}, "combine": "sum"}
    (column,), _ = columns_of(WIDE, {"shot": {"is": "X*days", "error": 1}}, **pooled)
    assert [evaluate(expr, {"X": 1}) for expr in column.exprs.values()] == [4, 5]


def measuring(formula):
    return {"columns": {"shot": {"is": formula, "error": 1}}}


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (UNITS, {}, 'row 4, column year: .*where = { unit = "1" }'),
        (TOTALS, {}, 'row 6: .*where = { unit = "1" }'),
        (UNITS, {"where": {"unit": [1, 2]}}, 'combine = "sum"'),
        (UNITS, POOLED | {"combine": "mean"}, 'Write combine = "sum"'),
        (UNITS, {"where": {"unit": []}}, "needs a value"),
        (UNITS, POOLED | {"where": {"unit": [1, 3]}}, "no value '3'"),
        (UNITS + "1,2021,12\n", POOLED, "row 6, column year: The year 2021 is also in row 3"),
        (UNITS + "1,2022,12\n", POOLED | {"years": [2022, 2022]}, "no row for unit '2'"),
        (TOTALS, POOLED | {"where": {"unit": [1, "Total"]}}, "row 6, column unit: .*count twice"),
        ("year,unit,shot\n2020,a,1\n2020,All units,1\n2021,a,1\n2021,All units,1\n", {"combine": "sum"}, "twice"),
        (
            UNITS + "1,2022,70\n2,2022,8\nA,2020,15\nA,2021,18\nA,2022,78\n",
            {"combine": "sum"},
            "unit 'A' is the sum of the other units",
        ),
        (UNITS.replace(",5", ",5%"), POOLED, "percentages"),
        (UNITS.replace("shot", "seen_per_day"), POOLED | {"columns": {"seen_per_day": EXACT}}, "a ratio or a mean"),
        (UNITS, POOLED | measuring("Y/X"), "is a ratio"),
        ("measure,2020,2021\nshot,1,2\n", {"year": "measure"}, "transpose = true"),
        ("Title\n\n,2020,2021\nshot,1,2\n", {}, "row 3.*transpose = true"),
        (WIDE, {"where": {"Område": "Öst"}}, "transpose = true"),
        (WIDE, {"transpose": True}, 'where = { "Område" = "Öst" }'),
        ("m,2020,2021\nseen,1,2\nshot,1,x\n", {"transpose": True}, "row 3, column 2021: 'x' is not a number"),
        ("m,2020,2021,2022*\nshot,1,2,3\n", {"transpose": True}, r"row 1, column 2022\*: .*not a year"),
        ("m,2020,2021,2021\nshot,1,2,3\n", {"transpose": True}, "also in column 3"),
        ("m,2020,2021\nshot,1,2\nshot,3,4\n", {"transpose": True}, "row 3: 'shot' is also in row 2"),
        (ANIMALS, SEASON | {"columns": {"bulls": EXACT | {"rows": {"age": "adlut"}}}}, "Did you mean 'adult'"),
        (ANIMALS + "2022-02-30,m,calf\n", SEASON | {"columns": ALL}, "row 6, column date: .*not a date"),
        (ANIMALS + "2022,m,calf\n", SEASON | {"columns": ALL}, "row 6, column date: .*not a date"),
        (ANIMALS + ",m,calf\n", SEASON | {"columns": ALL}, "row 6, column date: The year is missing"),
        (ANIMALS, SEASON | {"columns": ALL, "season_starts": "31-03"}, "the month and the day"),
        ("date,x\n25/10/2021,m\n", SEASON | {"columns": ALL, "dates": "mdy"}, "no date with the month first"),
        (EFFORT, measuring("X*hours"), 'names = { hours = "its header" }'),
        (EFFORT, measuring("X*shot"), "names the column itself"),
        (EFFORT, measuring("X/days"), "row 4, column Days: .*undefined"),
        (EFFORT.replace("2022,0", "2022,3"), measuring("X*days"), "row 4, column Days: .*the record is 3"),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    ("content", "column", "unit", "expected"),
    [
        (TOTALS, "shot", "2", {2020: 5, 2021: 6}),
        (WIDE, "shot", "Väst", {2020: 5, 2021: 6}),
        (ANIMALS, '"m adult"', "", {2021: 2, 2022: 0}),
        ('shot,År,"a ""b""\\\n\x7f]"\n1912,1986,4\n1936,1987,5\n', r'"a \"b\"\\ \u007f]"', "", {1986: 4, 1987: 5}),
    ],
)
def test_a_new_mapping_reads_its_table_once_filled_in(content, column, unit, expected):
    Path("t.csv").write_text(content, encoding="utf-8")
    Path("plans").mkdir()
    (file,), _ = harvestopt.new_model("plans/herd", source="fishery", records="t.csv")
    text = file.read_text(encoding="utf-8")
    every_key = tomllib.loads(re.sub(r'(?m)^# (?=(\w+|".*") = |\[plan)', "", text))
    assert {"model", "title", "estimate", "parameters", "process", "first_year", "plan"} <= every_key.keys()
    text = text.replace(f"# {column} =", f"{column} =").replace("# season_starts", "season_starts")
    text = text.replace('is = "...", error = "..."', 'is = "Y", error = 1').replace('"..."', f'"{unit}"')
    assert ColumnReader(SPEC, file.parent).read(tomllib.loads(text)["table"])[0].observed == expected


def test_new_never_overwrites_a_mapping():
    Path("t.csv").write_text(UNITS)
    first, second = (CliRunner().invoke(main, ["new", "herd", "--from-records", "t.csv"]) for _ in range(2))
    assert (first.exit_code, second.exit_code) == (0, 2)
    assert "choose the unit in where" in first.stdout and "exists already" in second.stderr
