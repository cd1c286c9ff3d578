"""The path that starts in a steady state or a cycle, and stays there."""

from dataclasses import replace

import numpy as np

from harvestopt.model.problem import lasting
from harvestopt.paths.optimization.local_solve import Optimum, refine
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import TerminalCondition, parameters


def stationary_path(study: Study, optimum: Optimum) -> Optimum | None:
    """It meets the first-order conditions, but need not be a maximum."""
    problem, terminal = study.problem, TerminalCondition(optimum)
    years = max(24 if study.width <= 100 else 6, 3 * terminal.period)
    instance = study.of(lasting(problem, terminal.cycle.stocks[0])).path(years, "valued", None)
    trajectory = terminal.cycle.rows(terminal.rows(np.arange(years + 1)).tolist())
    assert trajectory.rule_prices is not None
    kept = [rule.lasting for rule in problem.rules]
    z = instance.point(
        replace(trajectory, controls=trajectory.controls[:-1], rule_prices=trajectory.rule_prices[:-1, kept])
    )
    p = parameters(instance, terminal)
    scales = instance.scales(study.sizes, z[: instance.program.n], p)
    found = refine(instance, z, p, scales, maximum=False)
    return found and settle(found)[0]
