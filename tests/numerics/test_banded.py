"""The banded test of curvature decides as the sparse one does."""

import numpy as np

import harvestopt
from harvestopt.numerics.kkt import curvature


def test_a_path_is_a_maximum_until_one_year_curves_upwards(monkeypatch):
    moose = harvestopt.load("moose").with_parameters(delta=0.05)
    optimum = moose.path(years=15, end="free")._result.evidence.plan.optimum
    state, bump = optimum.state[np.zeros(25, dtype=int)], np.zeros((25, len(optimum.state.matrix[0])))
    control = optimum.instance.controls[7, 0]
    bump[:, state.pattern.diagonal[control]] = np.geomspace(1e-6, 1e2, 25) / state.give[0, control]
    assert state.pattern.is_banded and not state.pattern.small
    banded = curvature.curvature(state, bump)
    monkeypatch.setattr(curvature, "_are_concave", lambda _, values, n: np.zeros(len(values), dtype=bool))
    assert list(banded) == list(curvature.curvature(state, bump))
    assert banded[0] == 0 and banded[-1] > curvature.TOLERANCE
