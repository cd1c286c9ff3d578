"""What the app's choices of a model, assumptions, risks and quotas make of the mapping."""

import asyncio
import json
from types import SimpleNamespace

import pytest
from app_work import COUNTS, EXAMPLE, opened, read, uploaded

import harvestopt
from harvestopt import InputError
from harvestopt.interface.app import exchange, jobs
from harvestopt.interface.app.choices import Choices, Risk
from harvestopt.interface.app.edit_advice import AdviceEditor
from harvestopt.interface.app.edit_records import RecordsEditor
from harvestopt.interface.app.figures import Figures
from harvestopt.interface.app.messages import with_remedy
from harvestopt.interface.app.store import Store
from harvestopt.interface.app.work import Work

pytestmark = pytest.mark.usefixtures("app_home")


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


def test_own_quotas_are_for_one_year():
    work = Work(Store.named(), Choices(tried={"shot": 9}, kept={"A": {"shot": 8}}, quota_year=2025))
    own = json.dumps([work.choices.tried, work.choices.kept, 2025])
    assert jobs._own(SimpleNamespace(year=2025, quota={"shot": 5}), own) == ({"shot": 9}, {"A": {"shot": 8}})
    assert jobs._own(SimpleNamespace(year=2026, quota={"shot": 5}), own) == ({}, {})
    work.shown["quotas"] = jobs.Quotas(2026, "", {"recommended": SimpleNamespace(quota={"shot": 5})})
    AdviceEditor(work).keep()
    assert (work.choices.tried, work.choices.kept, work.choices.quota_year) == ({}, {"A": {"shot": 5}}, 2026)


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
