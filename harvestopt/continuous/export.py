"""A continuous problem as a ConcreteModel for the user."""

from dataclasses import replace
from typing import Any

from harvestopt.continuous.solve import solved
from harvestopt.model.records import OWN_BLOCK, Problem
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.formulation.concrete import formulate
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.pyomo_export import load


def to_pyomo(problem: Problem, settings: Settings, years: float | None, end: str) -> Any:
    """The ConcreteModel of a `problem`'s steady state, or of its path of some `years` with this kind of `end`.

    That of a path is on the mesh of the answer, and an endless one goes on past those years. Both start at the optimum.
    """
    evidence = solved(problem, settings, None, years, end).evidence
    optimum = evidence.state or evidence.solution.plan.optimum
    instance = Instance.of(formulate(optimum.frame), settings)
    p = instance.p.copy()
    if optimum.frame.end == "valued":
        for name in ("end_worth", "end_stock", "end_price", "end_stiffness"):
            p[instance.end_places(name)] = optimum.p[optimum.instance.end_places(name)]
    z = instance.point(replace(optimum.trajectory, prices=None))
    p[: instance.program.fixed_point_count] = instance.fixed_points(z[: instance.program.n], p)
    load(instance, z, p)
    instance.model.component(OWN_BLOCK).is_collocated = years is not None
    return instance.model
