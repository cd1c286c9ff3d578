"""Regimes side by side over time."""

import csv
import io

import pytest
from pytest import approx

import harvestopt

FISHERY = harvestopt.load("fishery")


@pytest.fixture(scope="module")
def compared():
    return FISHERY.compare(years=4)


@pytest.mark.smoke
def test_each_regime_has_its_own_path_and_present_value(compared):
    stock, worth = 0.2, 0
    for year in range(600):
        worth += (2 * stock - (0.2 * stock) ** 2 / 2) / 1.1**year
        stock += 0.5 * stock * (1 - stock) - 0.2 * stock
    owner, custom = compared
    assert custom.present_value == approx(worth, rel=1e-7)
    assert owner.to_dict() == FISHERY.path("owner", 4).to_dict()
    (line,) = (line for line in str(compared).splitlines() if line.startswith("Present value"))
    assert [float(each) for each in line.split()[2:4]] == approx([owner.present_value, worth], abs=5e-4)


def test_the_csv_has_a_row_for_each_regime_and_year(compared):
    rows = list(csv.DictReader(io.StringIO(compared.render("csv"))))
    assert [(row["regime"], int(row["year"])) for row in rows] == [
        (r, t) for r in ("owner", "custom") for t in range(4)
    ]
    assert [float(row["Y"]) for row in rows[4:]] == list(compared[1].values["Y"])


@pytest.mark.smoke
def test_the_paths_are_overlaid(compared):
    (ax,) = compared.plot("X").axes
    assert [list(line.get_ydata()) for line in ax.lines] == [list(each.values["X"]) for each in compared]


def test_an_end_needs_years():
    with pytest.raises(harvestopt.InputError, match="Give years too"):
        FISHERY.compare(end="free")
