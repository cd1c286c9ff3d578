"""The path that starts in a steady state or a cycle, and stays there."""

from dataclasses import replace

import numpy as np

from harvestopt.optimization.climb import Optimum, refine
from harvestopt.optimization.ending import Target, parameters
from harvestopt.optimization.study import Study


def staying(study: Study, optimum: Optimum) -> Optimum | None:
    """It meets the first-order conditions, but need not be a maximum."""
    problem, target = study.problem, Target(optimum)
    lasting = replace(
        problem,
        values={name: values[-1:] for name, values in problem.values.items()},
        rules=tuple(replace(rule, years=(0, None)) for rule in problem.rules if rule.lasting),
        initial=dict(zip(problem.initial, target.cycle.stocks[0].tolist(), strict=True)),
    )
    years = max(24 if study.width <= 100 else 6, 3 * target.period)
    instance = Study(lasting, study.settings).path(years, "valued", None)
    course = target.cycle.rows(target.rows(np.arange(years + 1)).tolist())
    assert course.rule_prices is not None
    kept = [rule.lasting for rule in problem.rules]
    z = instance.point(replace(course, controls=course.controls[:-1], rule_prices=course.rule_prices[:-1, kept]))
    p = parameters(instance, target)
    scales = instance.scales(study.sizes, z[: instance.program.n], p)
    return refine(instance, z, p, scales, maximum=False)
