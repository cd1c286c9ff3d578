"""Radau collocation with three nodes, which is of order 5 at the edges of its elements (Hairer and Wanner, 1996).

Time is split into elements. On each a stock is the cubic through four points, the left edge and the nodes, and obeys
its equation at the nodes. The last node is the right edge. A control is the quadratic through the nodes.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from harvestopt.model.records import Expr
from harvestopt.numerics.compiled import Array

ORDER = 3
NODES = np.array(ca.collocation_points(ORDER, "radau"))
POINTS = np.append(0, NODES)
_SLOPES, _, WEIGHTS = (part.full().squeeze() for part in ca.collocation_coeff(NODES.tolist()))
"""WEIGHTS are those of the nodes in the integral over an element of width 1."""


def basis(places: Array, points: Array) -> Array:
    """For each of some `places`, the weights that give the polynomial through the `points` of an element there."""
    return np.vander(places, len(points)) @ np.linalg.inv(np.vander(points))


TO_EDGE = basis(np.zeros(1), NODES)[0]
"""The weights that extrapolate from an element's nodes to its left edge."""


def defect(points: Sequence[Expr], node: int, width: Expr, rate: Expr) -> Expr:
    """The collocation equation of a stock with these four `points`, at a `node` where it changes at a `rate`.

    It is 0 in a solution. Its dual is the costate at that node, in present value, times the node's weight.
    """
    return sum(weight * point for weight, point in zip(_SLOPES[:, node].tolist(), points, strict=True)) - width * rate


def node_times(edges: Array) -> Array:
    """The times of the nodes, with a row for each element between some `edges`."""
    return edges[:-1, None] + np.diff(edges)[:, None] * NODES


def gauss_rule(edges: Array) -> tuple[Array, Array]:
    """The times and the weights of Gauss's rule on each interval between some `edges`. None of them is a node."""
    places, weights = np.polynomial.legendre.leggauss(ORDER + 1)
    widths = np.diff(edges)[:, None]
    return edges[:-1, None] + widths * (places + 1) / 2, widths * weights / 2
