from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from small_models import age_classes, escapement, fishery

import harvestopt
from harvestopt import HarvestWarning, InputError, Model
from harvestopt.analysis.checks.result import pairs
from harvestopt.analysis.sweeps.layout import picked
from harvestopt.analysis.sweeps.records import Design
from harvestopt.interface.cli import main
from harvestopt.io.output.sheet import file_bytes

ODD = r"_a $\nosuch{ and $ \$"


def axes():
    return Figure().add_subplot()


def keys(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def moose():
    return harvestopt.load("moose")


@pytest.fixture(scope="module")
def plan(moose):
    return moose.path("OM", years=6)


def two_ponds(slip=0.0):
    model = Model(ODD)
    model.discount(0.1)
    x = model.stock("X", initial=0.2, shadow_price="lambda", unit="$/$", label=ODD)
    z = model.stock("Z", initial=30, unit="kg")
    y = model.control("Y", bounds=(0, None), doc=ODD)
    model.next(x, x + 0.5 * x * (1 - x) - y)
    model.next(z, 10 + z / 2)
    model.regime("owner", maximize=10 * y - y**2 / 2 + z / 100)
    model.condition("(1)", x, model.rho * model.price("lambda").next * (1.5 - x + slip))
    return model


@pytest.mark.slow
def test_a_path_draws_its_own_numbers_with_units_letters_and_ranges(plan):
    ax = axes()
    assert plan.plot("prices", ax=ax) is ax
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[:4]], plan.shadow_prices.T)
    assert ax.get_ylabel() == "NOK/animal"
    assert keys(ax)[1] == "λ, price of X_f"
    assert len({line.get_linestyle() for line in ax.lines[:4]}) == 4
    (whisker,) = ax.collections[0].get_segments()
    assert list(whisker[:, 1]) == plan.shadow_price_ranges["omega"][0]


def test_a_saved_solution_draws_the_same_figure(plan):
    plan.save("plan.json")
    assert harvestopt.load_solution("plan.json").plot("omega")._repr_png_() == plan.plot("omega")._repr_png_()


def test_a_wrong_panel_or_ax_is_refused(plan):
    with pytest.raises(InputError, match="stocks"):
        plan.plot("stock")
    with pytest.raises(InputError, match="one matplotlib Axes"):
        plan.plot(ax=Figure().subplots(1, 2))


def test_units_keep_apart_and_text_stays_text():
    found = two_ponds().path(years=4)
    figure = found.plot("stocks")
    assert [ax.get_ylabel() for ax in figure.axes] == [r"\$/\$", "kg"]
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.warns(HarvestWarning, match="need 2 panels"):
        found.plot("stocks", ax=axes())


def test_regimes_stand_side_by_side(moose):
    found = moose.compare("OM", "Current")
    ax = found.plot("X_f", ax=axes())
    assert [bar.get_width() for bar in ax.patches] == [each.values["X_f"] for each in found]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["OM", "Current"]


def test_analytic_values_meet_the_duals(plan):
    for pair in pairs(plan._result):
        for source in ("derived", "stated"):
            np.testing.assert_allclose(pair.analytic[source][1:], plan.shadow_prices[pair.name][1:], rtol=1e-7)


def test_analytic_values_leave_a_wrong_dual(plan):
    result = plan._result
    wrong = replace(result, prices={**result.prices, "omega": result.prices["omega"] + 100})
    pair = next(pair for pair in pairs(wrong) if pair.name == "omega")
    np.testing.assert_allclose((pair.dual - pair.analytic["derived"])[1:], 100)


def test_a_slip_moves_the_stated_value_alone():
    dual, derived, stated = two_ponds(0.11).steady_state().check().plot("lambda", ax=axes()).patches
    assert derived.get_width() == pytest.approx(dual.get_width())
    assert stated.get_width() == pytest.approx(1.1 * dual.get_width())


def test_a_models_check_has_its_path_and_its_steady_state():
    ax = escapement().check(years=4).plot("lambda", ax=axes())
    assert ax.get_xticklabels()[-1].get_text() == "steady\nstate"
    np.testing.assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines]), 3)


def test_the_parts_add_up_to_the_price(plan):
    *parts, total = plan.explain(2).plot("mu", ax=axes()).patches
    assert parts[-1].get_x() + parts[-1].get_width() == pytest.approx(plan.shadow_prices["mu"][2])
    assert total.get_width() == pytest.approx(plan.shadow_prices["mu"][2])


def test_elasticities_are_drawn_largest_first():
    ax = fishery().steady_state().sensitivities().plot("X", ax=axes())
    # X = K(1 − δ/r)/2.
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([1, -0.25])


@pytest.mark.slow
def test_a_sweep_is_sorted_and_marks_its_switch_point():
    found = fishery().sweep(delta=[0.3, 0.1, 0.7, 0.2])
    line, switch, *_ = found.plot("X", ax=axes()).lines
    drawn = pd.Series(line.get_ydata(), line.get_xdata()).dropna()
    assert drawn.to_dict() == pytest.approx({0.1: 0.4, 0.2: 0.3, 0.3: 0.2, 0.7: 0}, abs=1e-6)
    assert drawn.index.is_monotonic_increasing
    assert switch.get_xdata()[0] == found.switch_points["value"][0]


@pytest.mark.slow
def test_a_map_puts_each_point_in_its_place():
    found = fishery().sweep(delta=[0.2, 0.1], K=[1, 3, 2])
    cells = found.plot("X", ax=axes()).collections[0].get_array()
    np.testing.assert_allclose(cells, np.outer([1, 2, 3], [0.4, 0.3]))
    assert keys(found.plot(ax=axes())) == ["Y"]


@pytest.mark.parametrize(("sizes", "count"), [([10**6], 2000), ([5000, 1, 5000], 22500), ([400] * 3, 2000), ([7], 7)])
def test_a_huge_sweep_is_thinned(sizes, count):
    wanted = picked(Design(tuple("abc"[: len(sizes)]), tuple(np.arange(float(size)) for size in sizes)))
    assert len(set(wanted)) == count
    assert wanted.max() < np.prod(sizes)


@pytest.mark.exhaustive
def test_the_command_line_draws_what_python_draws():
    run("sweep fishery --vary r=0.3:0.6:4 --output rows.xlsx --plot sweep.PNG")
    found = harvestopt.load("fishery").sweep(r="0.3:0.6:4")
    assert Path("sweep.PNG").read_bytes() == file_bytes(found.plot(), "png")


def test_a_bad_file_is_refused_before_the_model_is_read():
    Path("old.svg").write_text("mine")
    assert "exists already" in run("steady nothing.py --plot old.svg", 2).stderr
    assert ".png, .svg or .pdf" in run("steady nothing.py --plot new.jpg", 2).stderr
    assert "both name" in run("steady nothing.py --plot a.svg --output a.svg", 2).stderr
    assert Path("old.svg").read_text() == "mine"
    run("steady fishery --plot old.svg --force")
    assert "<svg" in Path("old.svg").read_text()


@pytest.mark.exhaustive(every=5)
@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "compare red_deer",
        "steady trophy",
        "steady fishery --period 2",
        "path moose_pine",
        "check fishery --years 5",
        "check moose_pine --rounds 1",
        "explain red_deer",
        "sensitivity fishery --years 4",
        "sweep fishery --vary r=0.3,0.4 --vary K=1,2 --vary delta=0.05,0.1",
        "sweep fishery --vary r=0.3,0.4 --vary K=1,2 --years 3 --workers 2",
        "sweep moose_pine --vary delta=0.02,0.03",
        "simulate fishery --years 4 --fix Y=0.05",
        "plan moose --years 3",
        "reproduce moose --regime OM",
        f"fit moose {Path(__file__).parents[1] / 'releases/release_2/files/herd.toml'}",
    ],
)
def test_every_command_draws(line):
    run(f"{line} --plot figure.pdf")
    assert Path("figure.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_a_forests_costates_meet_its_duals():
    forest = harvestopt.load("moose_pine")
    found = pairs(forest.steady_state()._result) + pairs(forest.path(rounds=1)._result)
    assert len(found) == 6
    for pair in found:
        np.testing.assert_allclose(pair.analytic["derived"], pair.dual, atol=1e-3 * np.abs(pair.dual).max())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning:matplotlib")
def test_thirty_stocks_are_drawn_by_age_in_a_few_years():
    figure = age_classes(delta=0.05).path(years=10, end="free").plot()
    figure.draw_without_rendering()
    assert all(ax.bbox.height > 2 * figure.dpi for ax in figure.axes)
    assert [len(line.get_xdata()) for line in figure.axes[1].lines] == [30] * 4


def test_drawing_leaves_pyplot_alone(plan):
    before = plt.get_fignums(), dict(plt.rcParams)
    file_bytes(plan.plot("mu"), "svg")
    assert (plt.get_fignums(), dict(plt.rcParams)) == before
