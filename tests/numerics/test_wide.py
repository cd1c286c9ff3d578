"""Matrices with wide rows take another way through the linear algebra, to the same answers."""

import numpy as np
import pytest
from scipy import sparse

from harvestopt.numerics.kkt.curvature import _largest
from harvestopt.numerics.kkt.linear import Pattern


def test_wide_rows_are_solved_exactly():
    size, rng = 1200, np.random.default_rng(0)
    matrix = np.diag(rng.uniform(1, 2, size - 1), 1) + np.diag(rng.uniform(1, 2, size - 1), -1) + 1e-12 * np.eye(size)
    matrix[::300], matrix[:, ::300] = rng.normal(size=(4, size)), rng.normal(size=(size, 4))
    rows, columns = np.nonzero(matrix)
    right = rng.normal(size=(1, size))
    found = Pattern(rows, columns, size).solve(matrix[rows, columns][None], right, np.ones((1, size)))
    assert np.abs(matrix @ found[0] - right[0]).max() < 1e-12 * np.abs(found).max()


@pytest.mark.parametrize(("bulge", "maximum"), [(0.02, True), (0.05, False)])
def test_curvature_along_a_wide_constraint(bulge, maximum):
    """With Σx = 0, the form bulge·x₀² − Σ others² is negative definite if bulge < 1/29."""
    matrix = np.diag([bulge, *[-1.0] * 29, 0])
    matrix[30, :30] = 1
    assert (_largest(sparse.csc_array(matrix), 30) == 0) == maximum
