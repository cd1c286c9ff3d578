"""The rule under shocks as a whole: its checks, its accuracy and its landmarks."""

import numpy as np

from harvestopt.feedback.policy.rule import Survey, row_notices
from harvestopt.feedback.policy.shocks import landmarks, notices
from harvestopt.feedback.policy.shocks.checks import Trial
from harvestopt.feedback.policy.shocks.problem import infeasible
from harvestopt.feedback.policy.shocks.rule import SplineRule
from harvestopt.model.shocks import replaced_values
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.summary import guessed


def surveyed(rule: SplineRule, certain: SolutionRecord) -> Survey:
    """The survey of a `rule`. `certain` is year 0 of the best path without shocks."""
    function = rule.function
    problem = certain.evidence.problem
    initial = rule.feasible.transition.initial[None]
    first = rule.first_year(initial)
    if first.status[0] == "infeasible":
        raise infeasible(problem)
    trial = Trial(rule)
    findings = trial.findings
    off_grid = float(1 - function.box.covers(trial.runs.visited).mean())
    long_runs = landmarks.long_runs(rule)
    return Survey(
        initial=first,
        mean_gain=None if problem.delta else function.mean_gain,
        thresholds=list(landmarks.thresholds(rule, long_runs)),
        long_runs=long_runs,
        accuracy={
            "grid": rule.grid_ranges(),
            "outcomes": function.operator.expectation.count(0),
            "change": rule.change,
            "tolerance": rule.tolerance,
            "converged": rule.change < rule.tolerance,
            "bellman_residual": next(each.residual for each in findings if each.check == "Bellman residual"),
            "present_value": trial.promised if problem.delta else None,
            "grid_value": float(function(initial)[0]) if problem.delta else trial.promised,
            "simulated_value": float(trial.earned.mean()),
            "standard_error": trial.standard_error(trial.earned),
            "draws": len(trial.earned),
            "years": len(trial.runs.gains),
            "off_grid": off_grid,
        },
        findings=findings,
        visited=np.quantile(trial.runs.visited, [0.025, 0.975], axis=0),
        notices=(
            *replaced_values(problem.spec),
            *guessed(problem),
            *notices.idle_shocks(problem),
            *notices.inaccuracies(trial),
            *notices.off_grid(rule, off_grid),
            *notices.worst_case(trial),
            *notices.vanishing(trial),
            *notices.coarseness(certain),
            *row_notices(first),
        ),
    )
