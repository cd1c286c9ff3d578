"""The typical sizes of stocks that the controls fill."""

import pytest
from pyomo.environ import log

from harvestopt import Model


def lake(initial, least, most):
    model = Model()
    model.discount(0.03)
    x, loading = model.stock("x", initial=initial), model.control("a", bounds=(least, most))
    model.next(x, 0.48 * x + loading + x**2 / (1 + x**2))
    model.regime("planner", maximize=log(loading) - x**2)
    return model


@pytest.mark.parametrize("written", [(0.3, 1e-4, 2), (1e-4, 0, 2), (1e-4, 1e-6, None)])
def test_a_trace_of_loading_does_not_set_the_size_of_a_lake(written):
    sizes = lake(*written)._study(None).sizes
    assert 0.1 < sizes.stocks[0] < 3 and 0.05 < sizes.controls[0] < 3


def test_a_small_lower_bound_leaves_the_path_in_the_best_basin():
    """The value is that of a separate dynamic programme."""
    assert lake(1.1, 1e-4, 2).path(years=2).present_value == pytest.approx(-155.593, rel=1e-5)
