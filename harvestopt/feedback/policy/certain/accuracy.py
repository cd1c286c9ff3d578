"""How far to trust a rule without shocks."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.feedback.policy.certain.exact import ExactRule
from harvestopt.notices import Notice, Option
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BETTER, NEGLIGIBLE

_POOR = 1e-3
"""A grid whose values err by more than this share can mistake one basin for another."""
_SAMPLED = 256
"""The number of random stocks at which the Bellman residual is measured."""
_POLISHED = 8
"""At so many of those the exact rule is tried."""


def accuracy_of(rule: ExactRule, plan: Plan) -> dict[str, Any]:
    """The figures of a `rule`'s accuracy, by the JSON's keys. `plan` is the best path from the initial stocks."""
    grid = rule.grid
    problem = rule.study.problem
    initial = rule.study.transition.initial[None]
    stocks = np.random.default_rng(0).uniform(*grid.box, (_SAMPLED, initial.size))
    stocks = np.vstack([initial, stocks[~grid.is_barred(grid.run(stocks, rule.years))]])
    values = rule.function(stocks)
    residuals = rule.function.decide(stocks).value - values

    stocks = stocks[: 1 + _POLISHED]
    plans = rule.plans(stocks)
    trials = zip(plans, grid.move(stocks).controls, stocks, strict=True)
    # A control that acts on an empty stock is arbitrary.
    pairs = np.array(
        [(exact.optimum.trajectory.controls[0], rough) for exact, rough, at in trials if exact and at.all()]
    )
    control_error = np.nan
    if pairs.size:
        control_error = (np.ptp(pairs, axis=1) / (np.abs(pairs).max(axis=(0, 1)) + 1e-300)).max()

    worths: dict[str, float | None] = dict.fromkeys(["present_value", "grid_value", "simulated_value"])
    if problem.delta > 0:
        worths.update(present_value=float(plan.optimum.value), grid_value=float(values[0]))
        runs = grid.run(initial, int(min(problem.years_until(NEGLIGIBLE), 2000)), greedy=50)
        if not grid.is_barred(runs)[0]:
            worths["simulated_value"] = float(grid.worth(runs)[0])
    return {
        "grid": rule.grid_ranges(),
        "bellman_residual": float(np.abs(residuals).max() / (np.abs(values).max() or 1)),
        **worths,
        "grid_control_error": float(control_error),
        "tried": len(plans),
        "exact": len(plans) - plans.count(None),
        "path_gap": plans[0] and plans[0].shortfall(plan.worth),
    }


def gap_of(accuracy: Mapping[str, Any]) -> float:
    """The share by which the rule falls short of the search for a path, if its `accuracy` shows a real gap. Else 0."""
    gap: float = accuracy["path_gap"] or 0
    return gap * (abs(gap) > 10 * BETTER)


def accuracy_notices(accuracy: Mapping[str, Any], plan: Plan) -> Iterator[Notice]:
    """What the `accuracy` says against the rule. `plan` is the best path from the initial stocks."""
    path = Option("with_initial(...).path()", "path --initial STOCK=VALUE")
    worths = (accuracy[key] for key in ("grid_value", "simulated_value"))
    error = max([accuracy["bellman_residual"], *(abs(plan.shortfall(worth)) for worth in worths if worth is not None)])
    if error > _POOR or len(accuracy["grid"]) > FINE:
        words = (
            "The grid is coarse: its values err by up to {error:.2g} %. Its plans are polished to local optima all the "
            "same, but a better plan, a threshold or a long run may have been missed. Confirm a row with {path}."
        )
        yield Notice("coarse_grid", words, error=100 * error, path=path)
    if failed := accuracy["tried"] - accuracy["exact"]:
        words = (
            "At {failed} of {tried} trial stocks no exact optimum was confirmed. A row of such stocks "
            "gets a search of its own, or says that it is only the grid's."
        )
        yield Notice("inexact_rule", words, failed=failed, tried=accuracy["tried"])
    if gap := abs(gap_of(accuracy)):
        words = (
            "From the initial stocks, the rule and the search for a path find values that differ by {gap:.2g} %. "
            "The better plan is shown, and every row has tried both kinds. A third may have been missed."
        )
        yield Notice("rule_differs", words, gap=100 * gap)
