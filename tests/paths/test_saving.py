import json
import math
import os
from dataclasses import replace

import pytest
from small_models import CUSTOM, PATH, STEADY

from harvestopt import load
from harvestopt.errors import InputError
from harvestopt.files import write_all, write_text
from harvestopt.interface.api.solution import Solution, load_solution
from harvestopt.notices import Notice


@pytest.fixture
def file(tmp_path):
    return tmp_path / "result.json"


def test_a_steady_state_gives_series():
    solution = Solution(STEADY)
    assert solution.values.to_dict() == {"X": 48525.7, "h": 0}
    assert solution.shadow_price_ranges == {"omega": [3750, 4237.5]}
    assert solution.other_optima[0]["values"]["X"] == 700


def test_a_path_gives_copies_by_year():
    solution = Solution(PATH)
    values = solution.values
    values.loc[1, "X"] = 0
    assert values.index.name == "year"
    assert solution.values.loc[1, "X"] == 120.5
    assert math.isnan(solution.shadow_prices.loc[0, "omega"])
    assert solution.shadow_price_ranges == {"omega": [[None, None], [2, None]]}
    assert solution.final_stocks["X"] == 131
    assert Solution(replace(PATH, prices={}, ranges={})).shadow_prices.shape == (2, 0)


@pytest.mark.parametrize(
    "result",
    [
        replace(STEADY, objective=0.1 + 0.2, notices=(Notice("saved", "δ is high"),), inputs={"p": [1.0, 2.0]}),
        replace(PATH, final_ranges={"lambda": (-math.inf, 7.0)}),
        replace(PATH, kind="cycle", present_value=None, final_stocks={}, final_prices={}),
    ],
)
def test_round_trip(result, file):
    solution = Solution(result)
    solution.save(file)
    assert json.loads(file.read_text(), parse_constant=pytest.fail) == solution.to_dict()
    loaded = load_solution(file)
    assert loaded.to_dict() == solution.to_dict()
    assert str(loaded) == str(solution)


@pytest.mark.smoke
def test_a_loaded_result_keeps_the_version_that_computed_it(file):
    file.write_text(json.dumps(Solution(STEADY).to_dict() | {"package_version": "0.0.1"}), encoding="utf-16")
    assert load_solution(file).to_dict()["package_version"] == "0.0.1"


def test_one_result_of_a_comparison(file):
    file.write_text(json.dumps([Solution(result).to_dict() for result in (STEADY, CUSTOM)]))
    assert load_solution(file, "custom").shadow_prices["lambda"] == -2905
    with pytest.raises(InputError, match="several results"):
        load_solution(file)
    with pytest.raises(InputError, match="Did you mean 'owner'"):
        load_solution(file, "ownr")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a result saved by harvestopt"),
        ({"format_version": 2}, "Upgrade"),
        ({"objective": "high"}, "damaged: objective"),
        ({"values": {"X": [1, "a"]}}, "damaged: values.X"),
        ({"values": {"X": [1, 2], "h": [1]}}, "length of values.h"),
        ({"shadow_price_ranges": {"omega": [1, 2]}}, "damaged: shadow_price_ranges.omega"),
        ({"final_stocks": {"Y": 1}}, "damaged: entries.Y"),
        ({"format_version": 0}, "damaged: format_version"),
        ({"kind": "wave"}, "damaged: kind"),
        ({"objective": True}, "damaged: objective"),
        ({"objective": 10**400}, "damaged: objective"),
        ({"objective": math.nan}, "damaged: objective"),
        ({"values": {"X": [1, math.inf]}}, "damaged: values.X"),
        ({"entries": {"X": {"role": "stock"}}}, "damaged: entries.X.unit"),
        ({"search": {"method": "none"}}, "damaged: search.starts"),
        ({"other_optima": [{"objective": 1}]}, "damaged: other_optima.values"),
    ],
)
def test_a_wrong_file_is_refused(change, message, file):
    file.write_text(json.dumps(Solution(PATH).to_dict() | change))
    with pytest.raises(InputError, match=message):
        load_solution(file)


def test_a_missing_or_cut_file_is_refused(file):
    with pytest.raises(InputError, match="Cannot read"):
        load_solution(file)
    file.write_text(json.dumps(Solution(PATH).to_dict())[:-9])
    with pytest.raises(InputError, match="cut short"):
        load_solution(file)


def test_nothing_is_overwritten_unasked(file):
    file.write_text("mine")
    with pytest.raises(InputError, match="overwrite=True"):
        Solution(STEADY).save(file)
    assert file.read_text() == "mine"
    Solution(STEADY).save(file, overwrite=True)
    assert load_solution(file).regime == "owner"


def test_a_failed_write_leaves_the_old_file_and_no_other(file, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    file.write_text("mine")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        write_text(file, "new", overwrite=True)
    assert {path: path.read_text() for path in file.parent.iterdir()} == {file: "mine"}


def test_files_that_belong_together_are_written_together(file):
    file.write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        write_all({file.with_name("a.py"): "a", file: "b"})
    assert list(file.parent.iterdir()) == [file]


def test_a_figure_that_a_fit_could_not_determine_is_flagged(tmp_path):
    (tmp_path / "fitted.csv").write_text("name,value,note\nK,2,not determined: flat\nX,0.5,\n")
    model = load("fishery").with_parameters(tmp_path / "fitted.csv")
    assert "rests on K," in model.steady_state().warnings[0]
    assert not model.with_parameters(K=1).steady_state().warnings
