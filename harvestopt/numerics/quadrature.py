"""Gaussian quadrature for a distribution that is given by many rising points and their chances.

The nodes are the eigenvalues of the Jacobi matrix of its orthogonal polynomials (Golub and Welsch, 1969).
Such a rule can miss a rare and sharp loss altogether. So the adapted rule is composite: it halves the points into
panels until each panel's own Gaussian rule gives what all of its points give, for the integrands at hand.
"""

from typing import NamedTuple

import numpy as np

from harvestopt.numerics.compiled import Array

_HIGHEST = 10
"""A panel that needs a higher order than this is halved."""


class QuadratureRule(NamedTuple):
    """Nodes and their weights, with the mean error over the integrands that they were chosen for."""

    nodes: Array
    weights: Array
    error: float


def gaussian_rule(points: Array, chances: Array, order: int) -> tuple[Array, Array]:
    """The nodes and weights of the rule of some `order` for `points` with these `chances`. Its nodes lie among them."""
    order = min(order, len(np.unique(points)))
    polynomials = np.polynomial.chebyshev.chebvander(np.interp(points, points[[0, -1]], [-1, 1]), order - 1)
    orthogonal = np.linalg.qr(np.sqrt(chances)[:, None] * polynomials)[0]
    nodes, vectors = np.linalg.eigh(orthogonal.T * (points - points[0]) @ orthogonal)
    return nodes + points[0], chances.sum() * vectors[0] ** 2


def adapted_rule(
    points: Array, chances: Array, table: Array, tolerance: float, order: int, most: int
) -> QuadratureRule:
    """A composite rule whose error is within a `tolerance`, or as near to it as the `most` nodes allow.

    The `table` has a row for each integrand, with its values at the `points`, which have these `chances`. A rule of one
    panel has at least the given `order`.
    """
    while True:
        rule = _composite(points, chances, table, tolerance, order)
        if len(rule.nodes) <= max(most, order):
            return rule
        tolerance = max(3 * tolerance, rule.error)


def _composite(points: Array, chances: Array, table: Array, tolerance: float, least: int) -> QuadratureRule:
    exact = table @ chances
    for order in range(least, max(least, _HIGHEST) + 1):
        nodes, weights = gaussian_rule(points, chances, order)
        places = np.interp(nodes, points, np.arange(len(points)))
        hats = np.maximum(1 - np.abs(np.arange(len(points)) - places[:, None]), 0)
        error = np.abs(table @ (weights @ hats) - exact).mean()
        # No number of nodes mends an error that is undefined.
        if not error > tolerance or len(nodes) < order:
            return QuadratureRule(nodes, weights, error)
    halves = np.array_split(np.arange(len(points)), 2)
    low, high = (_composite(points[half], chances[half], table[:, half], 0.6 * tolerance, 2) for half in halves)
    return QuadratureRule(
        np.append(low.nodes, high.nodes), np.append(low.weights, high.weights), low.error + high.error
    )
