"""How far to trust a rule."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, log

import numpy as np

from harvestopt.feedback.policy.exact import ExactRule
from harvestopt.feedback.policy.grid_rule import GridRule
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.global_search import FINE
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BETTER, NEGLIGIBLE, SAME

POOR = 1e-3
"""A grid whose values err by more than this share can mistake one basin for another."""
_OFF_GRID, _POLISHED = 256, 8
"""At so many random stocks the residual is measured, and at so many of them the exact rule is tried."""


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """The present values are None with no discounting."""

    grid: dict[str, dict[str, float]]
    """For each stock: `from`, `to` and `nodes`."""
    bellman_residual: float
    """The largest |TV − V| at random stocks between the nodes, as a share of the largest |V| there."""
    present_value: float | None
    grid_value: float | None
    simulated_value: float | None
    """Of the grid's rule from the initial stocks, in the exact equations. None also if it breaks a constraint."""
    grid_control_error: float
    """The largest gap between the grid's controls and the exact ones at a few stocks, as a share of the largest."""
    tried: int
    exact: int
    """At how many of the stocks that were `tried` an exact optimum was confirmed."""
    path_gap: float | None
    """By what share the exact rule's plan from the initial stocks falls short of the best path."""


def accuracy_of(exact: ExactRule, plan: Plan) -> Accuracy:
    """`plan` is the best path from the initial stocks."""
    rule, study = exact.rule, exact.study
    grid, function, initial = rule.grid, rule.function, study.transition.initial[None]
    stocks = np.random.default_rng(0).uniform(grid.low, grid.high, (_OFF_GRID, len(grid.axes)))
    runs, violations = rule.run(stocks, exact.years)
    stocks = stocks[~rule.is_barred(stocks, runs.controls[0], violations.max(axis=0))]
    stocks = np.vstack([initial, stocks])
    values = function(stocks)
    residuals = function.operator.greedy(stocks, 0, function.of(1)).value - values

    stocks = stocks[: 1 + _POLISHED]
    plans = exact.plans(stocks)
    pairs = zip(plans, rule.move(stocks).controls, stocks, strict=True)
    # A control that acts on an empty stock is arbitrary.
    controls = np.array([(p.optimum.trajectory.controls[0], rough) for p, rough, at in pairs if p and at.all()])
    discounted = study.problem.delta > 0
    return Accuracy(
        grid={
            name: {"from": float(axis[0]), "to": float(axis[-1]), "nodes": len(axis)}
            for name, axis in zip(study.problem.spec.stocks, grid.axes, strict=True)
        },
        bellman_residual=float(np.abs(residuals).max() / (np.abs(values).max() or 1)),
        present_value=float(plan.optimum.value) if discounted else None,
        grid_value=float(values[0]) if discounted else None,
        simulated_value=_simulated(rule, initial) if discounted else None,
        grid_control_error=_largest_gap(controls),
        tried=len(plans),
        exact=sum(each is not None for each in plans),
        path_gap=plans[0].shortfall(plan.worth) if plans[0] else None,
    )


def _largest_gap(pairs: Array) -> float:
    if not pairs.size:
        return np.nan
    sizes = np.abs(pairs).max(axis=(0, 1))
    return float((np.abs(pairs[:, 0] - pairs[:, 1]) / np.where(sizes > 0, sizes, 1)).max())


def _simulated(rule: GridRule, initial: Array) -> float | None:
    years = min(ceil(-log(NEGLIGIBLE) / log(1 + max(rule.study.problem.delta, 1e-9))), 2000)
    runs, violations = rule.run(initial, years, greedy=50)
    return None if (violations > SAME).any() else float(rule.worth(runs)[0])


def doubts(accuracy: Accuracy, plan: Plan) -> Iterator[Notice]:
    """What the `accuracy` says against the rule."""
    path = Option("with_initial(...).path()", "path --initial STOCK=VALUE")
    worths = (accuracy.grid_value, accuracy.simulated_value)
    error = max([accuracy.bellman_residual, *(abs(plan.shortfall(worth)) for worth in worths if worth is not None)])
    if error > POOR or len(accuracy.grid) > FINE:
        words = (
            "The grid is coarse: its values err by up to {error:.2g} %. Its plans are polished to local optima all the "
            "same, but a better plan, a threshold or a long run may have been missed. Confirm a row with {path}."
        )
        yield Notice("coarse_grid", words, error=100 * error, path=path)
    if accuracy.exact < accuracy.tried:
        words = (
            "At {failed} of {tried} trial stocks no exact optimum was confirmed. At such stocks the rule is only the "
            "grid's, and says so."
        )
        yield Notice("inexact_rule", words, failed=accuracy.tried - accuracy.exact, tried=accuracy.tried)
    if accuracy.path_gap is not None and abs(accuracy.path_gap) > 10 * BETTER:
        words = (
            "From the initial stocks, the rule and the search for a path find values that differ by {gap:.2g} %. "
            "The path's figures are shown there. Confirm a row with {path}."
        )
        yield Notice("rule_differs", words, gap=100 * abs(accuracy.path_gap), path=path)
