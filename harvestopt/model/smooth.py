"""Smooth stand-ins for min and max, which a solver can differentiate."""

from numbers import Real

from pyomo.core.expr import sqrt

from harvestopt.errors import InputError
from harvestopt.model.records import Expr


def smooth_min(a: Expr, b: Expr, width: Expr) -> Expr:
    """The smaller of two values, with the corner rounded off: (a + b − √((a − b)² + width²))/2.

    Parameters
    ----------
    a, b : number or expression
        The two values.
    width : number or expression
        Above 0, in their unit. The result is too low by half of it where they are equal, and by less elsewhere.
        In recruitment, subtract ``smooth_min(0, b, width)``, so that no parents have no young.
    """
    return (a + b - _distance(a, b, width)) / 2


def smooth_max(a: Expr, b: Expr, width: Expr) -> Expr:
    """The larger of two values, with the corner rounded off: (a + b + √((a − b)² + width²))/2.

    Parameters
    ----------
    a, b : number or expression
        The two values.
    width : number or expression
        Above 0, in their unit. The result is too high by half of it where they are equal, and by less elsewhere.
    """
    return (a + b + _distance(a, b, width)) / 2


def _distance(a: Expr, b: Expr, width: Expr) -> Expr:
    if isinstance(width, Real) and not 0 < float(width) < float("inf"):
        raise InputError(f"The width of a smooth corner is {width}. Give a number above 0, in the unit of the values.")
    return sqrt((a - b) ** 2 + width**2)
