"""The rule under shocks: collocation on a spline, with its checks in expectation."""
