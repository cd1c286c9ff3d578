"""The derivatives of a result in continuous time by its parameters.

Those of a steady state are exact, since it is one of Euler's steps too. A path's switches move with a parameter, which
no derivative on a fixed mesh shows. So the path is solved again on each side, on the same mesh with its edges moved to
the new switches, and the differences have an error of the order of the square of that small shift.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, product

import numpy as np

from harvestopt.analysis.sensitivity.derivatives import JUMP, KINK, ONE_SIDED, SMOOTH, Jacobian, differentiate
from harvestopt.continuous.local_solve import solved_on
from harvestopt.continuous.plan import MeshPlan
from harvestopt.continuous.refinement import Refined, aligned
from harvestopt.continuous.solve import TimeEvidence, figures_of, totals_of
from harvestopt.errors import InputError
from harvestopt.model.problem import reposed
from harvestopt.model.records import Problem
from harvestopt.model.settings import with_parameters
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import Evidence
from harvestopt.paths.optimization.terminal import Plan

_SHIFT = 5e-4
"""The share of a parameter by which it is moved."""
_FAINT = 1e-6
_LARGE = 1e-3
"""A shift should change the figures by a share of their sizes that lies between these two."""
_KINK = 0.05
"""The derivatives from the two sides differ by this share at a kink."""
_NOISE = 1e-8
"""A figure's change is not known below this share of its largest value."""


def jacobian(result: SolutionRecord, names: Sequence[str]) -> Jacobian:
    """The derivatives of a `result` by the parameters of these `names`."""
    evidence: TimeEvidence = result.evidence
    if evidence.state:
        dynamics = evidence.dynamics
        # The price of an empty stock is not that of a step of one year, and so gets no derivative.
        prices = {**result.prices, **dict.fromkeys(dynamics.empty_prices(evidence.state), np.full(1, np.nan))}
        yearly = replace(result, prices=prices, evidence=Evidence(dynamics.yearly, Plan(evidence.state)))
        return replace(differentiate(yearly, names), solution=result)
    assert evidence.solution
    problem = evidence.problem
    times = np.array(result.times[:-1])
    totals = list(totals_of(evidence.solution))
    keys = [
        *product(totals, [None]),
        *product(result.figures, (int(t) if t.is_integer() else t for t in result.times[:-1])),
    ]
    reported = np.hstack([[getattr(result, name) for name in totals], *result.figures.values()])
    sizes = np.hstack(
        [
            reported[: len(totals)],
            *(np.full(len(times), np.nanmax(np.abs(each), initial=0)) for each in result.figures.values()),
        ]
    )

    def numbers(other: Problem) -> Array:
        solution = _nearby(evidence, other)
        if not solution:
            return np.full(len(keys), np.nan)
        values, prices = figures_of(solution, times)
        return np.hstack(
            [[totals_of(solution)[name] for name in totals], *((values | prices)[name] for name in result.figures)]
        )

    base = numbers(problem)
    sizes = np.abs(sizes)
    # Only the totals and the stocks cannot jump, and so they alone can show that a shift is too large.
    limits = np.where([name in problem.initial for name, _ in keys] & (sizes > 0), sizes, np.inf)
    limits[: len(totals)] = sizes[: len(totals)] + evidence.solution.plan.stake
    columns = []
    for name in names:
        size = np.abs(problem.values[name]).max()
        shift = _SHIFT * (size or 1e-2)
        # A parameter at 0 has no size to go by, and so its shift is sought. Any other is widened at most once.
        for tries_left in reversed(range(2 if size else 5)):
            moved = [_moved(problem, name, sign * shift) for sign in (-1, 1)]
            changes = np.array([numbers(each) - base if each else base * np.nan for each in moved])
            is_large = not size and (np.isnan(changes).all() or (np.abs(changes) > _LARGE * limits).any())
            is_faint = not ((np.abs(changes) > _FAINT * sizes) & (sizes > 0)).any()
            if not (tries_left and (is_large or is_faint)):
                break
            shift *= 1e-2 if is_large else 1e2
        left, right = changes * [[-1], [1]] / shift
        noise = _NOISE * sizes / shift
        is_kink = np.abs(right - left) > _KINK * np.abs(right + left) + 100 * noise
        statuses = np.select([is_kink, np.isnan(left + right)], [KINK, JUMP if all(moved) else ONE_SIDED], SMOOTH)
        sides = np.where(statuses == SMOOTH, (left + right) / 2, [left, right])
        columns.append((*np.where(np.abs(sides) < noise, 0, sides), statuses))
    kept = ~np.isnan(reported)
    left, right, statuses = (np.transpose(part)[kept] for part in zip(*columns, strict=True))
    parameters = {name: problem.values[name][-1] for name in names}
    return Jacobian(result, parameters, list(compress(keys, kept)), reported[kept], left, right, statuses)


def _moved(problem: Problem, name: str, shift: float) -> Problem | None:
    """A `problem` with the parameter of that `name` moved by a `shift` in all years; None if a bound forbids it."""
    try:
        return reposed(problem, with_parameters(problem.spec, {name: np.add(problem.values[name], shift)}))
    except InputError:
        return None


def _nearby(evidence: TimeEvidence, problem: Problem) -> Refined | None:
    """The solution of some `evidence`, solved again for a `problem` whose numbers are nearly the same."""
    assert evidence.solution
    plan = evidence.solution.plan
    terminal = plan.terminal and evidence.dynamics.of(problem).state_from(plan.terminal.trajectory)
    found = solved_on(replace(plan.task, asked=problem), plan.edges, plan.path, terminal, 1e-6)
    if not isinstance(found, MeshPlan) or (plan.terminal and not terminal):
        return None
    return aligned(Refined(found), 1e-9, 10)
