"""Models written from projection matrices. All matrices here are made up."""

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy.optimize import linprog

import harvestopt
from harvestopt.interface.cli import main
from harvestopt.model.births import birth_rows

MATRIX = np.array([[0, 0.2, 0.7, 0.5], [0.7, 0, 0, 0], [0, 0.9, 0, 0], [0, 0, 0.85, 0.4]])
TWO_SEXES = np.array([[0, 0.6, 0, 0], [0.7, 0.8, 0, 0], [0, 0.6, 0, 0], [0, 0, 0.7, 0.6]])
SHEEP = ("ewe lamb", "ewe", "ram lamb", "ram")


def written(tmp_path, text, *options):
    (tmp_path / "matrix.csv").write_text(text, encoding="utf-8")
    arguments = ["new", str(tmp_path / "herd"), "--from-matrix", str(tmp_path / "matrix.csv"), *options]
    return CliRunner().invoke(main, arguments)


def table(matrix, corner=None, labels=("young", "adult", "adult", 'old ""')):
    rows = [[str(entry) for entry in row] for row in matrix]
    if corner is not None:
        quoted = [f'"{label}"' for label in labels]
        rows = [[corner, *quoted], *([label, *row] for label, row in zip(quoted, rows, strict=True))]
    return "\n".join(map(",".join, rows)) + "\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [table(MATRIX), table(MATRIX, "to\\from"), table(MATRIX.T, "from\\to"), table(MATRIX, "", "0123")],
    ids=["bare", "labelled", "transposed", "ages"],
)
def test_a_herd_of_fixed_size_gives_the_yield_of_a_linear_program(tmp_path, text):
    assert written(tmp_path, text).exit_code == 0
    model = harvestopt.load(tmp_path / "herd.py").with_parameters(K=1e15, delta=0, **{f"cost_{i}": 0 for i in "1234"})
    best = model.with_rule("size", "X <= 1000").steady_state()
    surplus = MATRIX - np.eye(4)
    exact = linprog(-surplus.sum(axis=0), -surplus, np.zeros(4), MATRIX.sum(axis=0)[None], [1000])
    assert best.objective == approx(-exact.fun, rel=1e-8)


@pytest.mark.slow
def test_the_model_passes_its_checks_and_takes_at_most_two_stages(tmp_path):
    written(tmp_path, table(MATRIX, "to\\from"))
    best = harvestopt.load(tmp_path / "herd.py").steady_state()
    assert 1 <= sum(best.values[f"H_{i}"] > 0 for i in "1234") <= 2
    best.check().assert_passed()


def test_a_declining_herd_is_told_so(tmp_path):
    assert "no harvest can be sustained" in written(tmp_path, table(MATRIX / 2)).stdout
    assert "wipes out" in harvestopt.load(tmp_path / "herd.py").steady_state().warnings[0]


@pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")
def test_a_declining_herd_gets_a_quota(tmp_path):
    """A calf that is left yields 0.5 animals at best, and an adult 0.1 + 0.6. So all are shot at once."""
    written(tmp_path, table([[0, 0.1], [0.5, 0.6]]))
    model = harvestopt.load(tmp_path / "herd.py").with_parameters(start_1=30, start_2=70)
    assert model.plan(years=3).quota.to_numpy().tolist() == [[30, 70], [0, 0], [0, 0]]


def test_crowding_thins_both_sexes_alike(tmp_path):
    """The best steady state shoots every lamb but the ewe lambs that it must keep."""
    said = written(tmp_path, table(TWO_SEXES, "to\\from", SHEEP)).stdout
    assert "ewe lamb (row 1) and ram lamb (row 3)" in said
    model = harvestopt.load(tmp_path / "herd.py").with_parameters(delta=0, **{f"cost_{i}": 0 for i in "1234"})
    lambs = np.linspace(0, 999, 100_000)
    # Each ewe lamb that is kept makes 0.7/0.2 ewes, and each of them 1.2 lambs before crowding.
    kept = lambs / (1 - lambs / 1000) / (1.2 * 0.7 / 0.2)
    assert model.steady_state().objective == approx((lambs - kept)[kept <= lambs / 2].max(), rel=1e-5)


@pytest.mark.parametrize(
    ("matrix", "named", "rows"),
    [
        (MATRIX, [], (0,)),
        (TWO_SEXES, [], (0, 2)),
        (TWO_SEXES[np.ix_([0, 2, 1, 3], [0, 2, 1, 3])] / 2, [], (0, 1)),
        ([[0, 0.5, 0, 0], [0.8, 0, 0, 0], [0, 0.9, 0, 0], [0, 0.45, 0, 0]], [], (0, 3)),
        ([[0, 0, 0.9, 0], [0.6, 0.34, 0, 0], [0, 0.67, 0, 0.9], [0, 0, 0.9, 0]], [], (0,)),
        (TWO_SEXES, ["Ram  Lamb"], (0, 2)),
        (TWO_SEXES / 2, [1, "3"], (0, 2)),
        (MATRIX[::-1, ::-1], ["ram"], (3,)),
    ],
    ids=["one sex", "two", "lambs first", "by age", "rounded, with a return", "second", "numbers", "oldest first"],
)
def test_the_rows_of_births(matrix, named, rows):
    assert birth_rows(np.array(matrix), SHEEP, named) == rows


@pytest.mark.parametrize(
    ("stage", "status", "words"),
    [("young", 0, "survival above 1"), ("adult", 2, "2 stages are called"), ("yuong", 2, "Did you mean 'young'")],
)
def test_doubtful_births_are_pointed_out(tmp_path, stage, status, words):
    result = written(tmp_path, table(TWO_SEXES, "to\\from"), "--births", stage)
    assert result.exit_code == status and words in result.output


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table(MATRIX.T), "rows seem to be"),
        (table(MATRIX[:3]), "not square"),
        (table(MATRIX[:2]), "is square"),
        (table(-MATRIX), "0 or more"),
        (",a,b\nb,0,1\na,1,0\n", "different orders"),
    ],
)
def test_a_bad_matrix_writes_nothing(tmp_path, text, words):
    result = written(tmp_path, text)
    assert result.exit_code == 2 and words in result.stderr and not (tmp_path / "herd.py").exists()


@pytest.mark.exhaustive
def test_many_ages_pass_their_checks(tmp_path):
    """The births are then a sum wide enough to get a variable of its own."""
    matrix = np.diag(np.linspace(0.95, 0.5, 11), -1)
    matrix[0, 1:] = 0.45
    written(tmp_path, table(matrix))
    harvestopt.load(tmp_path / "herd.py").check().assert_passed()
