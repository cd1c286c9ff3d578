"""The app without a browser: its guard, what it takes from uploads, and what each choice makes of the mapping."""

import asyncio
import http.client
import io
import json
import time
import tomllib
import zipfile
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import openpyxl
import pytest
from browser import running
from click.testing import CliRunner

import harvestopt
from harvestopt import InputError
from harvestopt.interface.app import exchange, jobs, page, reading
from harvestopt.interface.app.choices import Choices, Risk
from harvestopt.interface.app.edit_advice import AdviceEditor
from harvestopt.interface.app.edit_records import ALL, RecordsEditor, add_records
from harvestopt.interface.app.figures import Figures
from harvestopt.interface.app.messages import with_remedy
from harvestopt.interface.app.session import Desk
from harvestopt.interface.app.store import Store
from harvestopt.interface.app.typed import number
from harvestopt.interface.app.work import Work
from harvestopt.interface.app.worker import StoppedError
from harvestopt.interface.cli import main
from harvestopt.language import speaking

EXAMPLE = {file.name: file.read_bytes() for file in (Path(__file__).parents[2] / "data" / "example").iterdir()}
AREAS = "year,code,name,shot,count\n" + "".join(
    f"{year},{code},{name},{code + year % 10},{100 * code + year % 7}\n"
    for year in range(2020, 2025)
    for code, name in ((1, "Øst"), (2, "Vest"), (4, "Nord"))
)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "home"))


def read(work):
    """Read a work's tables at once, as its background task would."""
    found = work.shown["reading"] = reading.read(work.store.records, reading.request(work.choices), "en")
    work.assumptions = found.assumptions or work.assumptions
    for step in page.STEPS:
        assert "failed unexpectedly" not in page.render(page.Tab(work, step, links={"archive": ""}), 0)
    return found


def opened(**files):
    work = Work(Store.named(), Choices())
    add_records(work, {name.replace("_csv", ".csv"): text.encode() for name, text in files.items()})
    return work, RecordsEditor(work), read(work)


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in files.items():
            archive.writestr(name, each)
    return content.getvalue()


@pytest.mark.smoke
def test_only_the_address_with_its_secret_is_answered(tmp_path):
    with running(tmp_path) as app:
        address = urlsplit(app.address)
        socket = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
        socket["Sec-WebSocket-Key"] = "MDEyMzQ1Njc4OWFiY2RlZg=="

        def answer(path, headers=(), method="GET"):
            connection = http.client.HTTPConnection(address.netloc, timeout=60)
            connection.request(method, path, headers=dict(headers))
            response = connection.getresponse()
            connection.close()
            return response

        assert address.hostname == "127.0.0.1" and len(address.path) > 30
        assert "default-src 'self'" in answer(address.path).headers["Content-Security-Policy"]
        assert [answer(address.path + file).status for file in ("", "app.js")] == [200, 200]
        assert answer(f"{address.path}websocket/", socket | {"Origin": f"http://{address.netloc}"}).status == 101
        refused = [
            *(answer(path) for path in ("/", "/app.js", address.path[:-2] + "/", f"/x{address.path}")),
            answer(address.path, {"Host": "example.org"}),
            answer("/websocket/", socket),
            answer(f"{address.path}websocket/", socket | {"Origin": "http://example.org"}),
        ]
        assert {response.status for response in refused} == {403}
        assert answer(f"{address.path}session/x/upload/y", {"Content-Length": "50000001"}, "POST").status == 413
        taken = CliRunner().invoke(main, ["app", "--port", str(address.port), "--no-browser"])
        assert taken.exit_code == 2 and "Give another --port" in taken.stderr
    assert (tmp_path / "harvestopt" / "app").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "entry",
    [
        'file = "{secret}"',
        'file = "../../../../secret.csv#header=1"',
        'file = "~/secret.csv"',
        'file = "records.csv"\ncolumns.count = {{ is = "count", error = {{ file = "{secret}" }} }}',
    ],
)
def test_an_uploaded_mapping_gets_no_file_from_outside(tmp_path, monkeypatch, entry):
    monkeypatch.setenv("HOME", str(tmp_path))
    secret = tmp_path / "secret.csv"
    secret.write_text("year,count\n2020,1\n")
    mapping = f'model = "counted_herd"\n[[table]]\n{entry.format(secret=secret)}\n'
    with pytest.raises(InputError, match=r"secret\.csv, which is missing"):
        exchange.from_upload({**EXAMPLE, "herd.toml": mapping.encode()}, "herd.toml")
    assert Store.earlier() == []


def test_an_upload_is_never_a_model_and_never_leaves_its_folder(tmp_path):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    mapping = EXAMPLE["herd.toml"].replace(b"two_sex_herd", bytes(tmp_path / "mine.py"))
    with pytest.raises(InputError, match="never runs"):
        exchange.from_upload({**EXAMPLE, "herd.toml": mapping}, "herd.toml")
    with pytest.raises(InputError, match="never runs"):
        exchange.unpacked({"work.zip": zipped({**EXAMPLE, "two_sex_herd.py": ""})})
    with pytest.raises(InputError, match="50 MB"):
        exchange.unpacked({"work.zip": zipped({"zeros.csv": bytes(50_000_001)})})
    with pytest.raises(InputError, match=r"work\.zip is damaged"):
        exchange.unpacked({"work.zip": zipped(EXAMPLE)[:-30]})
    work = Work(Store.named(), Choices())
    add_records(work, exchange.unpacked({"work.zip": zipped({"../../../out#sheet=1.csv": AREAS})}))
    assert [file.parent for file in tmp_path.rglob("out*")] == [work.store.records]
    assert not (tmp_path / "ran").exists()


def test_a_mapping_comes_back_from_its_archive_as_it_went_in():
    written = tomllib.loads(EXAMPLE["herd.toml"].decode())
    work = Work(store := exchange.from_upload(EXAMPLE, "herd.toml"), store.load())
    files = exchange.unpacked({"work.zip": asyncio.run(archived(work))})
    written["table"][0]["file"] = "records/records.csv"
    assert tomllib.loads(files["herd.toml"].decode()) == {**written, "language": "en"}
    assert files["records/records.csv"] == EXAMPLE["records.csv"]
    again = exchange.from_upload({f"folder/{name}": each for name, each in files.items()}, "folder/herd.toml")
    assert again.load().digests == work.choices.digests


async def archived(work):
    work.update()
    try:
        return await work.archive()
    finally:
        work.worker.stop()


def test_the_command_line_goes_on_with_a_mapping_until_it_changes(tmp_path):
    for name, content in EXAMPLE.items():
        (tmp_path / name).write_bytes(content)
    store = exchange.from_file(tmp_path / "herd.toml")
    assert exchange.from_file(tmp_path / "herd.toml") == store and not store.load().is_own_model
    (tmp_path / "records.csv").write_bytes(EXAMPLE["records.csv"] + b"2026/2027,1,1,1,,,,\n")
    assert exchange.from_file(tmp_path / "herd.toml") != store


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


def test_another_model_drops_the_results_and_the_quotas_of_the_first():
    async def change(work):
        work.update()
        await work._task
        work.shown["herd"] = work.shown["quotas"] = "of the first model"
        RecordsEditor(work).model("biomass")
        work.changed()
        await work._task

    work, *_ = opened(a_csv="year,shot,count\n2020,5,50\n2021,6,60\n")
    work.choices.kept = {"A": {"animals": 5}}
    asyncio.run(change(work))
    assert list(work.shown) == ["reading"] and not work.assumptions and not work.choices.kept


def test_a_look_at_another_model_loses_no_choice():
    work = Work(store := exchange.from_upload(EXAMPLE, "herd.toml"), store.load())
    read(work)
    AdviceEditor(work).assumption("parameters", "cow_deaths", "value", "0.1")
    before = read(work).inputs, work.choices.advice_keys()
    for name in ("counted_herd", "biomass"):
        RecordsEditor(work).model(name)
        assert not work.choices.advice_keys()["plan"] and not work.choices.mapping
    store.save(work.choices)
    work.choices = store.load()
    RecordsEditor(work).model("two_sex_herd")
    assert (read(work).inputs, work.choices.advice_keys()) == before


def test_risks_keep_the_stricter_chance_and_are_worded_as_on_the_page():
    risks = [Risk("X", ">=", "60", "10%"), Risk("X", ">=", "60", 0.5), Risk("X", "<=", "600")]
    choices = Choices(risks=risks)
    assert choices.advice_keys()["plan"]["risks"] == {"X >= 60": "10%", "X <= 600": "10%"}
    figures = Figures(choices, harvestopt.load("counted_herd").describe().to_dict())
    assert figures.worded("X >= 60 and X <= 600.") == "population below 60 and population above 600."
    assert "shortfall" not in with_remedy("conflicting_limits", "No quota keeps them. Accept a larger shortfall.")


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


def test_assumptions_keep_their_units_and_a_bad_one_can_be_put_right():
    work, editor, found = opened(records_csv=EXAMPLE["records.csv"].decode())
    defaults = json.loads(json.dumps(found.assumptions))
    assume = AdviceEditor(work).assumption
    assume("parameters", "cow_deaths", "value", "0,15")
    assume("parameters", "cow_deaths", "error", "20")
    assume("parameters", "male_share", "error", "0.01")
    assume("first_year", "cows", "value", "1 200")
    assume("process", "bulls", "error", "")
    assume("columns", "count", "value", "5 %")
    editor.role(work.choices.tables[0].id, "bull share", "")
    now = read(work).assumptions
    assert now["parameters"]["cow_deaths"] == {"value": 0.15, "error": "20%"}
    assert now["parameters"]["male_share"] == {"value": 0.51, "error": "0.01"}
    assert now["first_year"]["cows"] == {"value": 1200, "error": "70%"}
    assert now["process"]["bulls"] == {"value": "4%", "error": None}
    assert now["columns"]["count"] == {"value": "5%", "error": "80%"}
    assume("parameters", "calf_deaths", "value", "12")
    assert "calf_deaths" in read(work).problem.text and not read(work).inputs
    assume("parameters", "calf_deaths", "value", "")
    assert read(work).assumptions["parameters"]["calf_deaths"] == defaults["parameters"]["calf_deaths"]
    assume("parameters", "calf_deaths", "value", "12 %")
    assume("parameters", "male_share", "error", "5%")
    now = read(work).assumptions["parameters"]
    assert now["calf_deaths"]["value"] == 0.12 and now["male_share"]["error"] == "5%"
    with pytest.raises(InputError, match="above 0, or leave"):
        assume("parameters", "calf_deaths", "error", "0")
    AdviceEditor(work).defaults()
    del defaults["columns"]["bull share"]
    assert read(work).assumptions == defaults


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


COUNTS = "year,shot,count\n2020,10,100\n2021,11,110\n2022,12,120\n2023,,125\n"


def uploaded(columns, top="", file="a.csv", **files):
    mapping = f'model = "counted_herd"\n{top}\n[[table]]\nfile = \'{file}\'\nyear = "year"\ncolumns = {{ {columns} }}\n'
    files = {"h.toml": mapping, "a.csv": COUNTS} | {f"{name}.csv": text for name, text in files.items()}
    store = exchange.from_upload({name: text.encode() for name, text in files.items()}, "h.toml")
    work = Work(store, store.load())
    return work, RecordsEditor(work), read(work)


def test_own_quotas_are_for_one_year():
    work = Work(Store.named(), Choices(tried={"shot": 9}, kept={"A": {"shot": 8}}, quota_year=2025))
    own = json.dumps([work.choices.tried, work.choices.kept, 2025])
    assert jobs._own(SimpleNamespace(year=2025, quota={"shot": 5}), own) == ({"shot": 9}, {"A": {"shot": 8}})
    assert jobs._own(SimpleNamespace(year=2026, quota={"shot": 5}), own) == ({}, {})
    work.shown["quotas"] = jobs.Quotas(2026, "", {"recommended": SimpleNamespace(quota={"shot": 5})})
    AdviceEditor(work).keep()
    assert (work.choices.tried, work.choices.kept, work.choices.quota_year) == ({}, {"A": {"shot": 5}}, 2026)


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


def test_one_process_error_is_edited_and_the_others_stay_estimated(tmp_path):
    stocks = "".join(f'{name} = model.stock("{name}", initial=100)\n' for name in "XY")
    steps = (
        'H = model.define("H", model.control("h", bounds=(0, 1)) * X)\nmodel.next(X, X + Y - H)\nmodel.next(Y, X / 5)'
    )
    (tmp_path / "own.py").write_text(f"from harvestopt import Model\nmodel = Model()\n{stocks}{steps}\n")
    work, *_ = uploaded('shot = "shot", count = "count"')
    work.choices.model = str(tmp_path / "own.py")
    work.choices.tables[0].keys["columns"] = {
        "shot": {"is": "H", "error": "exact"},
        "count": {"is": "X", "error": "5%"},
    }
    before = json.loads(json.dumps(read(work).assumptions["process"]))
    AdviceEditor(work).assumption("process", "X", "value", "8")
    assert read(work).assumptions["process"] == before | {"X": {"value": "8%", "error": "80%"}}
    AdviceEditor(work).assumption("process", "X", "value", "")
    assert read(work).assumptions["process"] == before


def test_the_defaults_keep_what_the_count_covers():
    work, editor, _ = opened(a_csv=COUNTS)
    editor.coverage("part")
    AdviceEditor(work).defaults()
    assert read(work).assumptions["parameters"]["counted_share"] == {"value": 0.5, "error": "50%"}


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


@pytest.mark.parametrize("file", ["a.csv#sheet=x/../../b.csv", r"a.csv#sheet=x\..\..\b.csv"])
def test_uploaded_settings_hold_no_path(file):
    with pytest.raises(InputError, match="slash"):
        uploaded('shot = "shot"', file=file)


def test_files_of_one_name_are_refused():
    with pytest.raises(InputError, match=r"Several files are called a\.csv"):
        opened(**{"north/a_csv": COUNTS, "south/a_csv": COUNTS})
    with pytest.raises(InputError, match=r"Several files are called a\.csv"):
        exchange.unpacked({"a.csv": b"", "more.zip": zipped({"a.csv": ""})})


def test_stopping_the_worker_drops_the_job_that_waits():
    async def stopped(worker):
        jobs = [asyncio.create_task(worker.call("en", time.sleep, 5)) for _ in range(2)]
        await asyncio.sleep(0)
        worker.stop()
        return await asyncio.gather(*jobs, return_exceptions=True)

    assert list(map(type, asyncio.run(stopped(Work(Store.named(), Choices()).worker)))) == [StoppedError] * 2


def test_two_running_apps_do_not_share_a_work():
    name = exchange.from_upload(EXAMPLE, "herd.toml").folder.name
    first, second = Desk(None), Desk(None)
    assert first.work(name, "en") is first.work(name, "en")
    for action in (lambda: second.work(name, "en"), lambda: second.delete(name)):
        with pytest.raises(InputError, match="another running app"):
            action()
