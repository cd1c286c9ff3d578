import csv
import io
import math
from dataclasses import replace

import pytest
from small_models import CUSTOM, PATH, STEADY

from harvestopt import Solution
from harvestopt.io.output.blocks import Row
from harvestopt.io.output.notation import number, numbers, spelled, with_letter
from harvestopt.io.output.spreadsheet import csv_text
from harvestopt.io.output.text import table
from harvestopt.paths.solutions.result import Comparison


def words(text, start):
    return next(line.split() for line in text.splitlines() if line.strip().startswith(start))


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (-0.0, "0"),
        (1.23456e-9, "1.235e-9"),
        (0.00012345678, "0.0001235"),
        (0.41123, "0.4112"),
        (0.99999999, "1"),
        (4237.5, "4,237.5"),
        (-2905.04, "-2,905"),
        (1.5e12, "1,500,000,000,000"),
        (2e21, "2e21"),
        (math.nan, ""),
    ],
)
def test_rounding(value, shown):
    assert number(value) == shown


def test_neighbours_share_decimals_but_a_small_one_keeps_its_digits():
    assert numbers([0.5, 0.12345678, 0, None]) == ["0.5000", "0.1235", "0", ""]
    assert numbers([48525.7, 0.0123456, 1e-11]) == ["48,526", "0.0123", "0"]


@pytest.mark.parametrize("exponent", range(-9, 13))
def test_no_magnitude_loses_its_leading_digits(exponent):
    value = math.pi * 10.0**exponent
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=5e-4, abs=0)


def test_greek_letters():
    assert [with_letter(name) for name in ("eta", "Omega", "mu_f", "amp", "price_X")] == [
        "η (eta)",
        "Ω (Omega)",
        "μ_f (mu_f)",
        "amp",
        "price_X",
    ]
    assert spelled("δ ≤ é 鹿", "ascii") == "delta <= e ?"
    assert Solution(STEADY).render(encoding="ascii").isascii()


def test_steady_state_table():
    text = str(Solution(STEADY))
    assert "best of 12 starts" in text
    assert words(text, "X") == ["X", "48,526", "head", "[bold]adults[/bold]"]
    assert words(text, "h ") == ["h", "0"]
    assert words(text, "range to") == ["range", "to", "4,237.5"]
    assert words(text, "objective") == ["objective", "132,146,260", "120,000,000"]


def test_a_price_that_a_regime_lacks_is_blank():
    text = str(Comparison(map(Solution, [CUSTOM, STEADY])))
    header, omega = (next(line for line in text.splitlines() if key in line) for key in ("custom", "omega"))
    assert omega[: header.index("custom") + len("custom")].split() == ["ω", "(omega)"]
    assert words(text, "λ")[2:4] == ["-2,905", "10,733"]


def test_wide_tables_are_split_and_nothing_is_cut():
    results = [replace(STEADY, regime=f"regime_{n}", objective=1e12 + n) for n in range(11)]
    text = str(Comparison(map(Solution, results)))
    assert max(map(len, text.splitlines())) <= 80
    assert all(f"1,000,000,000,{n:03}" in text for n in range(11))
    assert "NOK/head" in text


def test_control_characters_do_not_reach_the_terminal():
    assert table([Row("a", ["1"], note="red\x1b[31m\nline")]) == "a  1  red[31m line"


def test_path_table():
    text = str(Solution(replace(PATH, unit="NOK/year")))
    rows = [line.split() for line in text.splitlines()]
    assert ["0", "9"] in rows
    assert ["1", "8", "2", "2", "no", "end"] in rows
    assert ["X", "131", "head"] in rows
    assert words(text, "present value")[-2:] == ["500,000,000", "NOK"]


def test_csv_has_a_row_for_each_year_or_regime():
    assert Solution(PATH).render("csv").splitlines() == [
        "year,X,h,lambda,omega,omega.low,omega.high",
        "0,100.0,0.0,9.0,,,",
        "1,120.5,0.25,8.0,2.0,2.0,",
    ]
    rows = list(csv.DictReader(io.StringIO(Comparison(map(Solution, [CUSTOM, STEADY])).render("csv"))))
    assert [(row["regime"], row["omega"]) for row in rows] == [("custom", ""), ("owner", "3750.0")]


def test_csv_text_is_never_a_formula():
    assert csv_text([["=1+1", "@a", "-b", "+c", -2.5]]) == "'=1+1,'@a,'-b,'+c,-2.5\n"
