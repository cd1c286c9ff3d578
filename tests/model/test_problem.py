"""What a posed problem tells of itself."""

import math

from harvestopt import Model
from harvestopt.model.expressions import leaves
from harvestopt.model.problem import pose


def posed(delta=0.1):
    model = Model("herd")
    model.discount(delta)
    growth = model.parameter("g", [1.1, 1.3, 1.2])
    x, h = model.stock("X", initial=10), model.control("h")
    model.next(x, growth * x - h)
    model.rule("cap", h <= 2)
    model.rule("left", x >= 5, years="end")
    model.regime("owner", maximize=h)
    return pose(model._spec)


def test_a_problem_lists_its_formulas_its_final_rules_and_its_years():
    problem = posed()
    assert [*map(leaves, problem.formulas)] == [{"h"}, {"g", "X", "h"}, {"h"}, {"X"}]
    assert [rule.name for rule in problem.final_rules] == ["left"]
    assert problem.parameter_years == 3 and problem.last_change == 2


def test_a_problem_starts_at_other_stocks_and_stays_as_it_was():
    problem = posed()
    assert problem.starting_at([3]).initial == {"X": 3.0} and problem.initial == {"X": 10}


def test_the_years_until_discounting_leaves_a_factor():
    assert posed().years_until(0.5) == 8 and posed(0).years_until(0.5) == math.inf
