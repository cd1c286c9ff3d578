"""How a model's best plan is valued, so that its parameters can be chosen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harvestopt.analysis.choice import CHOOSE, ChosenParameters, Ranges, choose
from harvestopt.analysis.sensitivity.derivatives import differentiate
from harvestopt.errors import InputError, SolveError
from harvestopt.model.problem import pose
from harvestopt.model.records import Spec
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.long_run import best_destination
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import Evidence, best_plan, check_end, path
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import summarize
from harvestopt.paths.optimization.terminal import Plan


def best_parameters(
    spec: Spec, settings: Settings, regime: str | None, ranges: Ranges, years: int | None, end: str
) -> ChosenParameters:
    """The parameters of a `spec`, within their `ranges`, under which a `regime`'s best plan is worth most.

    That plan is a path of some `years` with this kind of `end`. With no `years` it has no last year, and so no rules on
    the final stocks. `settings` are IPOPT's.
    """
    from harvestopt.continuous.solve import solved as in_time
    from harvestopt.feedback.discrete.solve import is_random, solved
    from harvestopt.feedback.policy.rule import endless

    posed = pose(spec, regime)
    has_value = check_end(end) == "free" or bool(posed.delta)
    cause = ""
    if len(posed.regime.players) > 1:
        cause = "each player of a game would choose otherwise"
    elif is_random(posed):
        cause = "under chance the expected value is too rough to locate its peak"
    elif posed.spec.is_continuous and years is not None and posed.final_rules and not has_value:
        cause = "with no discounting the steady state is compared, which knows nothing of a rule on the final stocks"
    elif posed.discrete and not has_value:
        cause = "with states or options and no discounting, the mean gain is too rough to locate its peak"
    if cause:
        raise refusal(posed.title, cause)
    compiled = Cache()

    def solve(changed: Spec) -> SolutionRecord:
        problem = pose(changed, regime)
        if years is None:
            problem = endless(problem)
        length = 1 if years is None else years
        if problem.spec.is_continuous:
            return in_time(problem, settings, compiled, length if has_value else None, end)
        if problem.discrete:
            return solved(problem, settings, length, end)
        study = Study(problem, settings, compiled)
        if has_value:
            return path(study, length, end)
        return _long_run(study, best_plan(study, length, end) if problem.final_rules else best_destination(study))

    return choose(spec, ranges, solve, slopes)


def refusal(title: str, cause: str) -> InputError:
    """The error for a problem with this `title`, whose parameters cannot be chosen for some `cause`."""
    words = "{title}: {choose} is refused, since {cause}. Set the parameter to a few values, and compare the results."
    return InputError(words, title=title, choose=CHOOSE, cause=cause)


def _long_run(study: Study, plan: Plan) -> SolutionRecord:
    """The record of the long run of an undiscounted `plan`, whose objective is the mean gain."""
    if not (plan.terminal and plan.optimum.confirmed):
        return replace(summarize(plan.optimum, 1, call={}), objective=plan.worth)
    optimum = plan.terminal.optimum
    return summarize(optimum, optimum.years, call={}, evidence=Evidence(study, Plan(optimum)))


def slopes(record: SolutionRecord, names: Sequence[str]) -> Array:
    """The derivatives of a `record`'s worth by the parameters of these `names`. They are NaN if it has none."""
    try:
        jacobian = differentiate(record, names)
    except (InputError, SolveError):
        return np.full(len(names), np.nan)
    key = ("objective" if record.present_value is None else "present_value", None)
    return jacobian.derivatives[jacobian.keys.index(key)] if key in jacobian.keys else np.full(len(names), np.nan)
