"""The path that starts in a steady state or a cycle, and stays there."""

from dataclasses import replace

from harvestopt.model.problem import lasting
from harvestopt.paths.optimization.local_solve import Optimum, refine_start
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import TerminalCondition, parameters


def stationary_path(study: Study, optimum: Optimum) -> Optimum | None:
    """The path that stays in the long run `optimum`, or None if that fails the first-order conditions of a path.

    It need not be a maximum.
    """
    terminal = TerminalCondition(optimum)
    years = max(24 if study.width <= 100 else 6, 3 * terminal.period)
    instance = study.of(lasting(study.problem, terminal.cycle.stocks[0])).path(years, "valued", None)
    stay = terminal.stay(years)
    assert stay.rule_prices is not None
    kept = [rule.lasting for rule in study.problem.rules]
    start = replace(stay, rule_prices=stay.rule_prices[:, kept])
    found = refine_start(instance, start, study.sizes, parameters(instance, terminal), maximum=False)
    return found and settle(found)[0]
