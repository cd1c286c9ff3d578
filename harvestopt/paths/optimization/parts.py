"""A problem that falls into independent parts, each of which is searched alone.

Two variables belong to one part if a state equation, a rule or a term of the gain holds both. A stock that bears on no
gain and no rule belongs to none. A part has fewer stocks than the whole, and so a finer grid. Its pulses are also timed
without regard to those of the other parts. The best plans of the parts, side by side, are the best plan of the whole.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvestopt.deadline import is_late
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.model.players import variables_of
from harvestopt.model.records import Parameter, Problem
from harvestopt.numerics.compiled import Mask
from harvestopt.paths.optimization.candidates import Candidate
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import SMALL


class Joined(NamedTuple):
    """The best plans of the parts, as one plan of the whole."""

    candidate: Candidate
    search: SearchSummary
    """The search of the largest part that meets no sufficient condition."""


def parts(study: Study) -> Mask:
    """By part and variable, the stocks and then the controls of each part of a `study` that has a control."""
    from scipy.sparse.csgraph import connected_components

    transition = study.transition
    functions = transition.symbolic
    x, u, _ = arguments = functions["step"].sx_in()
    variables = ca.vertcat(x, u)
    after, gain, excess = functions["step"](*arguments)
    gain += functions["salvage"](*arguments)
    limits = ca.vertcat(excess, functions["policy_excess"](*arguments))
    moves, gains, terms, rules = (
        ca.DM(ca.jacobian_sparsity(formulas, variables), 1).sparse()
        for formulas in (ca.vertcat(after, u), ca.vertcat(gain, limits), ca.gradient(gain, variables), limits)
    )
    matters = gains.getnnz(axis=0) > 0
    # A stock that the controls deplete bears on them through its lower bound.
    spared, used = transition.step(
        study.sizes.stocks, transition.idle() + np.outer([0, 0.1], study.sizes.controls)
    ).after
    matters[: transition.n] |= used < spared
    for _ in range(transition.n):
        matters |= matters @ moves > 0
    links = terms + rules.T @ rules + moves.multiply(matters[:, None])
    labels = connected_components(links > 0, directed=False)[1]
    return labels == np.unique(labels[transition.n :])[:, None]


def _alone(problem: Problem, held: dict[str, float]) -> Problem:
    """The `problem` in which some stocks and controls are parameters, which are `held` at these values."""
    spec = problem.spec
    symbols = spec.symbols
    parameters = dict(spec.parameters)
    parameters |= {name: Parameter(name=name, symbol=symbols[name], value=value) for name, value in held.items()}

    def own(records: Mapping[str, Any]) -> dict[str, Any]:
        return {name: each for name, each in records.items() if name not in held}

    return replace(
        problem,
        spec=replace(spec, parameters=parameters, stocks=own(spec.stocks), controls=own(spec.controls)),
        rules=tuple(rule for rule in problem.rules if variables_of(problem, rule) - held.keys()),
        values={**problem.values, **{name: (value,) for name, value in held.items()}},
        initial=own(problem.initial),
    )


def joined(search: GlobalSearch) -> Joined | None:
    """The joined plan of a `search`'s problem. None if it is all one part, or if that plan cannot be carried out."""
    # A part gets the whole search, which imports this module.
    from harvestopt.paths.optimization.solve import best_plan

    study = search.study
    transition = study.transition
    found = parts(study)
    of_stocks, of_controls = np.hsplit(found, [transition.n])
    if study.problem.regime.given or of_stocks.all() or not of_stocks.any(axis=1).all():
        return None
    names = [*study.problem.initial, *transition.controls]
    # The other parts only add a constant to the gain. They are held as in a year in which that gain is defined.
    levels = np.append(transition.initial, search.simple_policies(1)[0].trajectory.controls[0]).tolist()
    end = "free" if search.years else "infinite"
    plans = []
    for part in found:
        if is_late():
            return None
        alone = _alone(study.problem, {names[j]: levels[j] for j in np.flatnonzero(~part)})
        try:
            plans.append(best_plan(study.of(alone), search.years or search.feasible.final or 1, end))
        except SolveError:
            return None
    years = min(plan.years for plan in plans)
    stocks = np.tile(transition.initial, (years + 1, 1))
    controls = np.empty((years, transition.k))
    for plan, own_stocks, own_controls in zip(plans, of_stocks, of_controls, strict=True):
        stocks[:, own_stocks] = plan.optimum.trajectory.stocks[: years + 1]
        controls[:, own_controls] = plan.optimum.trajectory.controls[:years]
    candidate = search.retraced(Trajectory(stocks, controls))
    # The bounds of a stock that belongs to no part can still hold the others back.
    run = candidate.trajectory.stocks[: years + 1 if search.years else years // 2]
    planned = np.where(of_stocks.any(axis=0), stocks[: len(run)], run)
    if candidate.worth == -np.inf or study.distance(run, planned) > SMALL:
        return None
    doubts = of_stocks.sum(axis=1) * [not plan.search.sufficient for plan in plans]
    return Joined(candidate, plans[doubts.argmax()].search)
