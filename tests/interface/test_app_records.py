"""What the app's choices under Records make of the tables and the mapping."""

import io
import json

import openpyxl
import pytest
from app_work import AREAS, COUNTS, EXAMPLE, opened, read, uploaded

import harvestopt
from harvestopt import InputError
from harvestopt.interface.app import page
from harvestopt.interface.app.choices import Choices
from harvestopt.interface.app.edit_advice import AdviceEditor
from harvestopt.interface.app.edit_records import ALL, RecordsEditor, add_records
from harvestopt.interface.app.store import Store
from harvestopt.interface.app.typed import number
from harvestopt.interface.app.work import Work
from harvestopt.language import speaking

pytestmark = pytest.mark.usefixtures("app_home")


def test_an_area_is_chosen_by_name_in_every_file_that_has_it():
    work, editor, found = opened(a_csv=AREAS, b_csv=AREAS.replace("shot,count", "x,index"))
    first = work.choices.tables[0].id
    assert not found.inputs and found.tables[0].labels == {"code": {"4": "Nord (4)", "2": "Vest (2)", "1": "Øst (1)"}}
    editor.area(first, "code", "2")
    found = read(work)
    assert work.choices.title == "Vest" and [view.records.values.iloc[0, -1] for view in found.tables] == [204, 204]
    assert not found.inputs
    editor.coverage("whole")
    editor.areas(first, "code", "1", True)
    assert read(work).inputs and read(work).kills[2020] == 3
    editor.role(work.choices.tables[1].id, "index", "")
    editor.area(first, "code", ALL)
    editor.years(1, "2023")
    assert read(work).kills == {2020: 7, 2021: 10, 2022: 13, 2023: 16}


def test_a_typed_season_joins_a_workbook_and_the_same_name_replaces_a_file():
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    for name in ("Elg", "Hjort"):
        sheet = book.create_sheet(name)
        for row in [["year", "shot", "count"], *([2020 + t, 10 * len(name), 1.125 + t] for t in range(3))]:
            sheet.append(row)
    book.save(content := io.BytesIO())
    work = Work(Store.named(), Choices())
    add_records(work, {"kills.xlsx": content.getvalue()})
    editor = RecordsEditor(work)
    table = work.choices.tables[0].id
    assert [label for label, _ in read(work).tables[0].problem.answers] == [
        "Read the sheet Elg",
        "Read the sheet Hjort",
    ]
    editor.setting(table, "sheet", "Hjort")
    assert [label for label, *_ in read(work).tables[0].seasons()] == ["2022", "2023"]
    editor.season(table, [{"year": "2022", "shot": "51"}, {"year": "2023", "count": "4,5"}])
    found = read(work)
    assert found.kills == {2020: 50, 2021: 50, 2022: 51} and found.unhunted == 2023
    assert list(found.tables[0].records.values["count"]) == [1.125, 2.125, 3.125, 4.5]
    editor.present("2023")
    assert read(work).mapping["present"] == 2023
    add_records(work, {"kills.csv": b"year,shot,count\n2022,5,50\n2023,6,60\n"})
    assert len(work.choices.tables) == 1 and "present" not in read(work).mapping


def workbook(last):
    book = openpyxl.Workbook()
    for name, size in (("shot", 10), ("count", 100)):
        sheet = book.create_sheet(name)
        for row in [["year", name], *([year, size] for year in range(2020, last + 1))]:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return {"area.xlsx": content.getvalue()}


def test_two_sheets_of_a_workbook_stay_apart_through_a_newer_file_and_a_typed_season():
    work = Work(Store.named(), Choices())
    add_records(work, workbook(2022))
    editor = RecordsEditor(work)
    table = work.choices.tables[0].id
    editor.setting(table, "sheet", "shot")
    found = read(work)
    assert "count" in found.spare_sheets(found.tables[0])
    editor.add_sheet(table, "count")
    add_records(work, workbook(2023))
    assert read(work).measures == {"shot": "shot", "count": "count"}
    editor.season(table, [{"year": "2024", "shot": "11"}])
    found = read(work)
    assert [view.table.file for view in found.tables] == ["area - shot.csv", "area.xlsx"]
    assert found.kills[2024] == 11 and list(found.tables[1].records.values["count"]) == [100] * 4


def test_a_kill_alone_asks_for_a_count():
    *_, found = opened(kills_csv="year,bulls,cows,calves\n2020,5,5,5\n2021,6,6,6\n")
    assert "The kill alone cannot tell" in found.problem.text and not found.mapping


def test_every_file_uses_the_years_that_the_page_shows_or_says_otherwise():
    work, editor, _ = opened(kills_csv="year,shot\n2020,5\n2021,6\n2022,7\n2023,8\n")
    editor.years(0, "2021")
    editor.years(1, "2022")
    add_records(work, {"counts.csv": b"year,count\n2020,50\n2021,60\n2022,70\n2023,80\n"})
    assert list(read(work).tables[1].records.values.index) == [2021, 2022]
    editor.afresh(work.choices.tables[1].id)
    assert read(work).tables[1].used_years == [2021, 2022]
    editor.season(work.choices.tables[0].id, [{"year": "2023", "shot": "9"}])
    read(work)
    assert page.render(page.Tab(work), 0).count("Only the years 2021–2022 of this file are used.") == 1


def test_a_newer_file_beside_the_older_is_refused_and_in_its_place_loses_no_column_in_silence():
    text = EXAMPLE["records.csv"].decode()
    work, editor, found = opened(old_csv=text, new_csv=text)
    assert "old.csv and new.csv both count" in found.problem.text and not found.inputs
    first, second = (table.id for table in work.choices.tables)
    editor.remove(second)
    editor.role(first, "count", "")
    add_records(work, {"next.csv": text.replace("bulls,cows", "stags,x").encode()}, first)
    view = read(work).tables[0]
    assert view.roles["stags"] == "bulls_shot" and "count" not in view.roles
    assert view.warnings == ["The column cows was in use, but is no longer in the file."]
    editor.role(first, "x", "cows_shot")
    view = read(work).tables[0]
    assert view.records.kills == ["stags", "x", "calves"] and not view.warnings


def test_a_number_that_is_typed_among_percentages_is_one():
    work, editor, _ = opened(records_csv=EXAMPLE["records.csv"].decode())
    rows = [{"season": "2025", "bull share": "0,4"}, {"season": "2026", "bulls": "38", "bull share": "38"}]
    editor.season(work.choices.tables[0].id, rows)
    values = read(work).tables[0].records.values
    assert list(values["bull share"][-2:]) == [0.4, 0.38] and values["bulls"][2026] == 38


def test_the_kinds_of_animal_in_a_file_with_a_row_for_each_are_counted():
    kinds = [("m", "adult")] * 3 + [("m", "calf"), ("f", "calf"), ("f", "adult"), ("M", "Yearling")]
    rows = [f"{year}-10-{day + 10},{sex},{age}\n" for year in (2022, 2023) for day, (sex, age) in enumerate(kinds)]
    work, editor, _ = opened(kills_csv="date,sex,age\n" + "".join(rows))
    table = work.choices.tables[0].id
    editor.model("two_sex_herd")
    read(work)
    roles = {"m adult": "bulls", "m yearling": "bulls", "f adult": "cows", "m calf": "calves", "f calf": "calves"}
    for kind, role in roles.items():
        editor.role(table, kind, f"{role}_shot")
    view = read(work).tables[0]
    assert dict(view.records.values.loc[2023]) == {"bulls_shot": 4, "cows_shot": 1, "calves_shot": 2}
    work.choices.tables[0].roles = None
    work.choices.tables[0].keys["columns"] = view.entry["columns"]
    assert read(work).tables[0].roles == view.roles


@pytest.mark.parametrize(
    ("code", "text", "value"),
    [("en", "1,200", 1200), ("nb", "1,200", 1.2), ("sv", "1\xa0200", 1200), ("en", "0,125", 0.125), ("nb", "0.5", 0.5)],
)
def test_numbers_are_read_as_they_are_typed(code, text, value):
    with speaking(code):
        assert number(text) == value
    for bad in ("nan", "1,2,3", ""):
        with pytest.raises(InputError, match="not a number"):
            number(bad)


@pytest.mark.parametrize(
    ("text", "answers"),
    [
        ("year,shot\n2020,1\n2021,2\nTotal,3\n", [{"skip": "4"}, {"rows": "1-"}]),
        ("year,shot\n2020,1\n2020,2\n2021,3\n", [{"skip": "3"}, {"skip": "2"}]),
        ("year,shot\n2020,1\n,2\n2021,3\n", [{"skip": "3"}]),
    ],
)
def test_an_error_offers_the_settings_that_mend_it(tmp_path, text, answers):
    (tmp_path / "kills.csv").write_text(text)

    def kills(suffix=""):
        table = {"file": f"{tmp_path / 'kills.csv'}{suffix}", "year": "year", "columns": {"shot": "shot"}}
        return harvestopt.load("counted_herd").records({"table": [table]}).values

    with pytest.raises(InputError) as refusal:
        kills()
    assert refusal.value.answers == answers and "#" not in refusal.value.question
    assert list(kills(f"#skip={answers[0]['skip']}").index) == [2020, 2021]


def test_the_season_form_shows_numbers_as_read_and_refuses_doubtful_ones():
    work, editor, found = opened(a_csv="year;shot;index\n2020;10;0,95\n2021;11;1,125\n2022;12;1,250\n")
    assert found.tables[0].seasons()[0][2] == {"shot": "12", "index": "1.250"}
    for text, cause in (("1,300", r"Type 1300 or 1\.300"), ("-1", "negative")):
        with pytest.raises(InputError, match=cause):
            editor.season(work.choices.tables[0].id, [{"year": "2023", "index": text}])
    with pytest.raises(InputError, match="negative"):
        AdviceEditor(work).goal("counted", "-5")


def test_no_season_is_typed_into_a_table_with_a_problem():
    work, editor, found = opened(a_csv=COUNTS.replace("2021", "2O21"))
    assert found.tables[0].problem and not found.tables[0].seasons()
    with pytest.raises(InputError, match="in order first"):
        editor.season(work.choices.tables[0].id, [{"year": "2023", "shot": "13"}])


def test_dates_are_listed_by_their_season():
    rows = "".join(f"{day},m\n" for day in ("2022-10-01", "2023-01-15", "2023-10-01", "2024-01-15"))
    work, editor, _ = opened(a_csv=f"date,sex\n{rows}")
    editor.setting(work.choices.tables[0].id, "season_starts", "04-01")
    assert read(work).years == [2022, 2023]


def test_an_opened_mapping_may_give_its_kill_an_error():
    top = 'present = 2023\nfirst_year = { X = { is = 100, error = "30%" } }'
    *_, found = uploaded('shot = { is = "shot", error = "5%" }, count = "count"', top)
    assert found.inputs and found.mapping["present"] == 2023


def test_an_error_does_not_follow_a_column_into_another_role():
    work, editor, _ = uploaded('shot = "shot", count = { is = "count", error = "5%" }')
    table = work.choices.tables[0]
    table.errors["shot"] = "9%"
    editor.role(table.id, "count", "shot")
    editor.role(table.id, "shot", "count")
    assert read(work).tables[0].entry["columns"] == {"count": {"is": "shot"}, "shot": {"is": "count"}}


def test_a_removed_file_of_errors_is_no_longer_named():
    columns = 'shot = "shot", count = { is = "count", error = { file = "se.csv", relative = true } }'
    work, editor, _ = uploaded(columns, se="year,count\n2020,0.1\n2021,0.1\n2022,0.1\n2023,0.1\n")
    editor.remove(work.choices.tables[1].id)
    assert read(work).inputs and "se.csv" not in json.dumps(read(work).mapping)
