"""Models written from projection matrices. All matrices here are made up."""

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy.optimize import linprog

import harvestopt
from harvestopt.cli import main

MATRIX = np.array([[0, 0.2, 0.7, 0.5], [0.7, 0, 0, 0], [0, 0.9, 0, 0], [0, 0, 0.85, 0.4]])


def written(tmp_path, text):
    (tmp_path / "matrix.csv").write_text(text, encoding="utf-8")
    return CliRunner().invoke(main, ["new", str(tmp_path / "herd"), "--from-matrix", str(tmp_path / "matrix.csv")])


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
