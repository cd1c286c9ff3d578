"""Both ways to assemble the optimality conditions give the same."""

import numpy as np
import pytest

import harvestopt
from harvestopt.model.problem import pose
from harvestopt.numerics.kkt.assembly import Blockwise, Fused
from harvestopt.paths.formulation.concrete import Frame
from harvestopt.paths.formulation.programs import OneYear


@pytest.mark.parametrize("shared", [True, False])
def test_blockwise_equals_fused(shared):
    frame = Frame(pose(harvestopt.load("moose")._spec, "OM"), 6, "valued")
    program, rng = OneYear(frame).program(frame), np.random.default_rng(0)
    rows, size = () if shared else (3,), program.n + program.m
    z, weights = rng.uniform(0.1, 1, (3, size)), rng.uniform(0.1, 1, (*rows, size))
    p = rng.uniform(0.5, 2, (*rows, len(program.parameters)))
    one, other = Blockwise(program), Fused(program)
    (residual, matrix), (wanted, entries) = one(z, p, weights, True), other(z, p, weights, True)
    np.testing.assert_allclose(residual, wanted, rtol=1e-12)
    np.testing.assert_allclose(one.pattern.dense(matrix), other.pattern.dense(entries), rtol=1e-12)
    assert len(one.pattern.diagonal) == size
