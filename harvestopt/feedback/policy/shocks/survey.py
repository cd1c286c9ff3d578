"""The rule under chance as a whole: its checks, its accuracy and its landmarks."""

from typing import Any

import numpy as np

from harvestopt.feedback.policy.rule import Survey, row_notices
from harvestopt.feedback.policy.shocks import landmarks, notices
from harvestopt.feedback.policy.shocks.fitted import trial_of
from harvestopt.feedback.policy.shocks.problem import infeasible
from harvestopt.feedback.policy.shocks.rule import GreedyRule
from harvestopt.feedback.policy.shocks.trial import Trial
from harvestopt.model.discrete import levels_of
from harvestopt.model.records import Problem
from harvestopt.model.shocks import replaced_values
from harvestopt.paths.optimization.summary import guessed


def surveyed(problem: Problem, rule: GreedyRule) -> Survey:
    """The survey of the `rule` of a `problem`."""
    transition = rule.feasible.transition
    first = rule.first_year(transition.initial[None])
    if first.status[0] == "infeasible":
        raise infeasible(problem)
    trial = trial_of(rule)
    accuracy = _accuracy(trial)
    long_runs = landmarks.long_runs(rule)
    at_each_level = transition.at_each_level(transition.initial[None]) if problem.spec.states else ()
    return Survey(
        initial=first,
        by_state={levels_of(problem.spec, row): rule.first_year(row[None]) for row in at_each_level},
        mean_gain=None if problem.delta else trial.promised,
        thresholds=list(landmarks.thresholds(rule, long_runs)),
        long_runs=long_runs,
        accuracy=accuracy,
        findings=trial.findings,
        visited=np.quantile(trial.runs.visited, [0.025, 0.975], axis=0),
        notices=(
            *replaced_values(problem.spec),
            *guessed(problem),
            *notices.idle_shocks(problem),
            *notices.inaccuracies(trial),
            *notices.off_grid(rule, accuracy["off_grid"]),
            *notices.worst_case(trial),
            *notices.vanishing(trial),
            *row_notices(first),
        ),
    )


def _accuracy(trial: Trial) -> dict[str, Any]:
    """The figures that say how far to trust the rule of a `trial`, as the JSON holds them."""
    rule = trial.rule
    function = rule.function
    is_discounted = bool(rule.feasible.problem.delta)
    bound = rule.bound if rule.bound and np.isfinite(rule.bound.gap) else None
    return {
        "approximation": "spline" if function.lattice.interpolates else "regression",
        "grid": rule.grid_ranges(),
        "outcomes": function.operator.expectation.count(0),
        "change": rule.change,
        "tolerance": rule.tolerance,
        "converged": rule.change < rule.tolerance and (not rule.bound or rule.bound.is_tight),
        "bellman_residual": next(each.residual for each in trial.findings if each.check == "Bellman residual"),
        "present_value": trial.promised if is_discounted else None,
        "grid_value": float(function(trial.runs.stocks[0, :1])[0]) if is_discounted else function.mean_gain,
        "simulated_value": float(trial.earned.mean()),
        "standard_error": trial.standard_error,
        "draws": len(trial.earned),
        "years": len(trial.runs.gains),
        "off_grid": float(1 - np.mean([rule.covers(stocks, t) for t, stocks in enumerate(trial.runs.stocks)])),
        "upper_bound": bound and max(bound.upper, trial.promised),
        "loss_bound": bound and bound.share,
        "loss": bound and bound.gap,
        "bound_is_tight": bound and bound.is_tight,
    }
