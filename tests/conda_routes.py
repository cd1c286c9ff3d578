"""Tests of the routes from conda-forge skip where one is missing, unless HARVESTOPT_REQUIRE_ROUTES is set."""

import os

import pytest
from pyomo.environ import ConcreteModel, Constraint, Objective, SolverFactory, Suffix, Var, maximize, sqrt

from harvestopt.numerics.solvers.availability import ROUTES, find_program, missing

every_route = pytest.mark.parametrize("route", ROUTES)
other_routes = pytest.mark.parametrize("route", ROUTES[1:])


def need(route):
    if advice := missing(route):
        (pytest.fail if os.environ.get("HARVESTOPT_REQUIRE_ROUTES") else pytest.skip)(advice)
    return route


def solver(route):
    """The route "stock" is Pyomo's own interface to the ipopt program."""
    if route != "stock":
        return SolverFactory("harvestopt", route=need(route))
    need("executable")
    return SolverFactory("ipopt", executable=find_program())


def with_suffixes(model):
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        model.add_component(name, Suffix(direction=Suffix.IMPORT))
    return model


def root(start=1.0):
    """The best x is 4, and the dual of the cap is 1/4."""
    model = with_suffixes(ConcreteModel())
    model.x = Var(bounds=(0, None), initialize=start)
    model.cap = Constraint(expr=model.x <= 4)
    model.gain = Objective(expr=sqrt(model.x), sense=maximize)
    return model
