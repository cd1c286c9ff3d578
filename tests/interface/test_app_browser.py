"""The app in Chromium, as a manager uses it. Each test fails on any request that leaves the machine."""

import json
import os
import re
import time
import zipfile
from pathlib import Path

import openpyxl
import pytest
from browser import CHROMIUM, browsing, expect, running, settled, upload, visit
from click.testing import CliRunner

from harvestopt.interface.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")]
RECORDS = Path(__file__).parents[2] / "data" / "example" / "records.csv"
POND = """
from harvestopt import Model

model = Model()
r = model.parameter("r", 0.4)
K = model.parameter("K", 1000, bounds=(0, None))
X = model.stock("X", initial=500, unit="animals", doc="carp")
h = model.control("h", bounds=(0, 1))
H = model.define("H", h * X)
model.next(X, X + r * X * (1 - X / K) - H)
model.discount(0.05)
model.regime("profit", maximize=30 * H - 0.05 * H**2, unit="EUR")
"""


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    with running(tmp_path_factory.mktemp("home")) as process:
        yield process


@pytest.fixture
def context():
    with browsing() as opened:
        yield opened


def quota(page):
    settled(page)
    return [float(field.input_value()) for field in page.locator("#numbers input[type=number]").all()]


def enter(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def step(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)


def fitted_example(context, address):
    page = visit(context, f"{address}#new")
    page.get_by_role("button", name="Try an example").click()
    page.get_by_role("link", name="Estimate the herd").click()
    page.get_by_role("link", name="The quota →").click()
    expect(page.get_by_role("heading", name="Advice for 2026")).to_be_visible()
    return page


def downloaded(page, link, folder):
    with page.expect_download() as download:
        page.get_by_role("link", name=link).click()
    file = folder / download.value.suggested_filename
    download.value.save_as(file)
    return file


def test_the_whole_job_gives_the_commands_quota_and_goes_on_next_year(app, context, tmp_path):
    header, *rows = RECORDS.read_text().splitlines()
    lines = [f"area,{header}", *(f"{area},{row}" for area in ("Nord <i>", "Sør") for row in rows)]
    file = tmp_path / "elg.csv"
    file.write_text("\n".join(lines).replace(",", ";").replace(".", ","), "cp1252")
    page = visit(context, f"{app.address}#new")
    upload(page, file)
    expect(page.get_by_role("radio", name="Moose or deer")).to_be_checked()
    expect(page.get_by_role("button", name="Estimate the herd")).to_be_disabled()
    page.get_by_label("Which area?").select_option(label="Nord <i>")
    expect(page.get_by_label("seen per hour", exact=True)).to_have_value("seen_per_day")
    page.locator('.slot[data-tip^="2017"]').first.hover()
    expect(page.locator(".tip").first).to_have_text(re.compile(r"2017\s+bulls: 65\s+cows: 44\s+calves: 48"))

    page.get_by_role("link", name="Estimate the herd").click()
    expect(page.locator("#headline")).to_have_text(re.compile(r"start of 2026: most likely about 7\d\d"))
    expect(page.locator(".verdicts li")).to_have_count(4)
    step(page, "The quota")
    held = quota(page)
    page.get_by_text("Reach a goal").click()
    enter(page, "Goal for whole herd", "many")
    expect(page.locator("#goals")).to_contain_text("'many' is not a number")
    enter(page, "Goal for whole herd", "900")
    enter(page, "Limit", "600")
    expect(page.locator("#reason")).to_contain_text("to 900")
    advice = quota(page)
    assert sum(advice) < sum(held)

    page.get_by_label("Cows", exact=True).fill("200")
    expect(page.locator("#reasons")).to_contain_text("larger risk than is accepted")
    page.get_by_role("button", name="Keep for comparison").click()
    page.get_by_role("button", name="Back to the advice").click()
    assert quota(page) == advice
    expect(page.locator("#comparison tr", has_text="Cows").first).to_have_text(re.compile(rf"{advice[1]:g}\s*200\s*35"))

    step(page, "Hand over")
    report = downloaded(page, "Download the report", tmp_path).read_text("utf-8")
    assert "Nord &lt;i&gt;: quota for 2026" in report and f"cows {advice[1]:g}" in report
    book = openpyxl.load_workbook(downloaded(page, "Download the workbook", tmp_path))
    by_name = {row[0]: list(row[1:4]) for row in book["The quota"].values}
    assert by_name["advice"] == advice and by_name["A"][1] == 200 and book["Forecast"]["A2"].value == 2026
    saved = downloaded(page, "Save the work", tmp_path)
    zipfile.ZipFile(saved).extractall(tmp_path / "work")
    for fit in (["--fit", str(tmp_path / "work" / "fit.json")], []):
        result = CliRunner().invoke(main, ["advise", str(tmp_path / "work" / "herd.toml"), *fit, "--format", "json"])
        assert list(json.loads(result.stdout)["quota"].values()) == advice

    page.get_by_role("link", name="Other work").click()
    upload(page, saved)
    step(page, "The quota")
    expect(page.locator("#comparison")).to_contain_text("200")
    assert quota(page) == advice
    step(page, "Records")
    page.get_by_text("Add or correct a season").click()
    for column, number in {"bulls": "45", "cows": "40", "calves": "60", "seen per hour": "0,08"}.items():
        page.get_by_label(f"{column}, 2026").fill(number)
    page.get_by_role("button", name="Save the season").click()
    expect(page.get_by_label("Last year")).to_have_value("2026")
    step(page, "The quota")
    expect(page.locator("#outdated")).to_contain_text("out of date")
    step(page, "Hand over")
    expect(page.get_by_role("link", name="Download the report")).to_have_count(0)
    page.get_by_role("link", name="Estimate the herd").click()
    page.get_by_role("link", name="The quota →").click()
    expect(page.get_by_role("heading", name="Advice for 2027")).to_be_visible()
    expect(page.locator("#reason")).to_contain_text("to 900")


def test_a_bad_file_gets_its_cause_or_a_question(app, context, tmp_path):
    files = {
        "scan.csv": "%PDF-1.7",
        "<img src=x onerror=alert(1)>.csv": "year;shot;count\n2020;40;1.200\n2021;45;1.300\n2022;<b>x</b>;1.250\n",
        "model.py": f"open({str(tmp_path / 'ran')!r}, 'w')",
        "herd.toml": f'model = "counted_herd"\n[[table]]\nfile = {json.dumps(str(RECORDS))}\n',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "huge.csv").write_bytes(b"")
    os.truncate(tmp_path / "huge.csv", 50_000_001)
    page = visit(context, f"{app.address}#new")
    sent = []
    page.on("request", lambda request: request.method == "POST" and sent.append(request))
    upload(page, tmp_path / "huge.csv")
    expect(page.get_by_role("alert")).to_contain_text("at most 30 files and 50 MB")
    assert sent == []
    upload(page, tmp_path / "model.py")
    expect(page.get_by_role("alert")).to_contain_text("never runs an uploaded file")
    upload(page, tmp_path / "herd.toml")
    expect(page.get_by_role("alert")).to_contain_text("records.csv, which is missing")

    upload(page, tmp_path / "scan.csv")
    expect(page.get_by_role("region", name="scan.csv").get_by_role("alert")).to_contain_text("not a table")
    page.get_by_role("button", name="Remove").click()
    upload(page, tmp_path / "<img src=x onerror=alert(1)>.csv")
    expect(page.get_by_role("alert")).to_contain_text("row 4, column shot: '<b>x</b>' is not a number.")
    page.get_by_role("button", name="Leave out row 4").click()
    expect(page.get_by_role("alert")).to_contain_text("'1.200' could be 1.200 or 1200")
    page.get_by_role("button", name="Decimal comma").click()
    expect(page.locator('.slot[data-tip$="count: 1,300"], .slot[data-tip$="hunt: 1,300"]')).to_have_count(1)
    expect(page.get_by_role("button", name="Estimate the herd")).to_be_disabled()
    page.get_by_text("Only a part").click()
    expect(page.get_by_role("link", name="Estimate the herd")).to_be_visible()
    assert not (tmp_path / "ran").exists() and page.locator("main img, main b").count() == 0


def processor_time(parent):
    """The clock ticks that the live children of a process have used."""
    children = [
        child for task in Path(f"/proc/{parent}/task").iterdir() for child in (task / "children").read_text().split()
    ]
    return sum(int(Path(f"/proc/{child}/stat").read_text().split()[13]) for child in children)


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="reads Linux's table of processes")
def test_cancel_stops_the_fit_and_another_can_follow(tmp_path, context):
    with running(tmp_path) as app:
        page = visit(context, app.address)
        page.get_by_role("button", name="Try an example").click()
        page.get_by_role("link", name="Estimate the herd").click()
        expect(page.locator("progress[value]")).to_be_visible()
        page.get_by_role("button", name="Cancel").click()
        expect(page.get_by_role("button", name="Estimate the herd")).to_be_visible()
        settled(page)
        used = processor_time(app.pid)
        time.sleep(3)
        assert processor_time(app.pid) - used < 10 and not list(tmp_path.rglob("fit.json"))
        page.get_by_role("button", name="Estimate the herd").click()
        expect(page.locator("#headline")).to_be_visible()


def test_a_reload_and_a_restart_lose_nothing(tmp_path, context):
    with running(tmp_path) as app:
        page = fitted_example(context, app.address)
        page.get_by_label("Bulls", exact=True).fill("61")
        page.get_by_role("button", name="Keep for comparison").click()
        page.get_by_label("Language").select_option("sv")
        expect(page.get_by_role("heading", name="Din kvot för 2026")).to_be_visible()
        settled(page)
        shown = page.locator("main").inner_text()
        page.reload()
        expect(page.locator("main")).to_have_text(shown, use_inner_text=True)
    expect(page.get_by_text("Appen har stannat")).to_be_visible()
    with running(tmp_path) as app:
        page = visit(context, app.address)
        step(page, "Kvoten")
        expect(page.locator("main")).to_have_text(shown, use_inner_text=True)


def test_two_tabs_follow_each_other_and_leave_other_work_alone(app, context):
    first = fitted_example(context, app.address)
    second = visit(context, first.url)
    other = visit(context, f"{app.address}#new")
    upload(other, RECORDS)
    other.get_by_label("First year").select_option("2018")
    first.get_by_label("Calves", exact=True).fill("11")
    expect(second.get_by_label("Calves", exact=True)).to_have_value("11")
    second.get_by_label("Calves", exact=True).fill("12")
    expect(first.get_by_label("Calves", exact=True)).to_have_value("12")
    first.get_by_label("Calves", exact=True).fill("11")
    step(second, "Records")
    expect(second.get_by_label("First year")).to_have_value("2014")
    second.get_by_label("count", exact=True).select_option("")
    expect(first.locator("#outdated")).to_contain_text("out of date")
    second.get_by_label("count", exact=True).select_option("count")
    expect(first.locator("#outdated")).to_have_count(0)
    assert quota(first)[2] == 11
    expect(other.get_by_label("First year")).to_have_value("2018")


def test_a_model_of_ones_own_shows_what_each_quota_costs_by_keyboard_on_a_tablet(tmp_path):
    (tmp_path / "pond.py").write_text(POND)
    counts = [500, 520, 505, 530, 515, 540, 520, 535]
    (tmp_path / "pond.csv").write_text("year,shot,n\n" + "".join(f"{2018 + t},95,{n}\n" for t, n in enumerate(counts)))
    (tmp_path / "pond.toml").write_text(
        'model = "pond.py"\nparameters = { K = { value = 1000, error = "20%" } }\nplan = { regime = "profit" }\n'
        '[[table]]\nfile = "pond.csv"\nyear = "year"\n'
        'columns = { shot = { is = "H", error = "exact" }, n = { is = "X", error = "5%" } }\n'
    )
    with running(tmp_path, tmp_path / "pond.toml") as app, browsing(768, 1024) as context:
        page = visit(context, app.address)
        for link in ("Estimate the herd", "The quota →"):
            target = page.get_by_role("link", name=link)
            expect(target).to_be_visible()
            settled(page)
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            for _ in range(40):
                page.keyboard.press("Tab")
                if target.evaluate("link => link === document.activeElement"):
                    break
            page.keyboard.press("Enter")
        page.get_by_label("Shot", exact=True).fill("10")
        loss = page.locator("#comparison tr", has_text="profit (EUR)").locator("td.used")
        expect(loss).to_have_text(re.compile(r"^\s*-\d"))
        page.locator("#numbers svg").focus()
        page.keyboard.press("ArrowLeft")
        expect(page.locator("#numbers .tip")).to_contain_text("2031")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
