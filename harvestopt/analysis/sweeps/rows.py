"""What is reported of a point: its figures, its harvest pattern and its warnings."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.kkt.system import State
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.prices import direction, priced_within
from harvestopt.paths.optimization.record import SolutionRecord

SOLVED = ("optimal", "feasible")
"""The statuses of the points that have an answer."""
_MARKS = {1: "", 2: "*"}
"""What follows the name of a control that is between its bounds, and of one on its upper bound."""


class SweepRow(NamedTuple):
    """The report of one point."""

    figures: Mapping[str, Any]
    """The numbers, by column."""
    pattern: str
    notices: tuple[Notice, ...]
    ranges: Mapping[str, Array]
    """Year 0's (low, high) of each price that is not unique."""
    status: str = "optimal"

    @classmethod
    def of(cls, result: SolutionRecord, pattern: str, more: Mapping[str, Any]) -> "SweepRow":
        """The row of a `result` with its `pattern`: the first year's numbers, the final stocks, and `more` figures."""
        figures = {"objective": result.objective, "present_value": result.present_value, **result.final_prices}
        figures |= {name: by_year[0] for name, by_year in {**result.values, **result.prices}.items()}
        figures |= {f"{name}.final": stock for name, stock in result.final_stocks.items()}
        ranges = {name: ends[0] for name, ends in result.ranges.items() if ends[0, 0] < ends[0, 1]}
        return cls({**figures, **more}, pattern, result.notices, ranges, result.status)

    @classmethod
    def failed(cls, reason: Notice) -> "SweepRow":
        """The row of a point that has no optimum, for some `reason`."""
        return cls({}, "", (reason,), {}, reason.code)


def price_range(name: str, low: float, high: float) -> Notice:
    """The notice for the price `name`, if it is not unique and has no columns for its range."""
    return Notice("price_range", "{name} has the range {low:.8g} to {high:.8g}.", name=name, low=low, high=high)


def batch_prices(
    instance: Instance, state: State, duals: Array, years: int = 0
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The shadow prices of year 0 at each point of a `state`, and their (low, high), both by name.

    `duals` has the (low, high) of every dual. A rule on the final stocks has its price after so many `years`.
    """
    conditions = state.conditions
    ending = {rule.price for rule in instance.frame.problem.final_rules}
    prices = {}
    ranges = {}
    for name, priced in instance.prices.items():
        row = priced.rows[years if name in ending else 0]
        if row >= 0:
            dual = state.z[:, row]
            sign = direction(conditions.low[:, row], conditions.high[:, row], dual)
            prices[name], ranges[name] = priced_within(dual, duals[:, row], sign, conditions.scales.duals[..., row])
    return prices, ranges


def patterns(names: Sequence[str], controls: Array, low: Array, high: Array) -> list[str]:
    """For each row of `controls`, the `names` of those above their `low` bound. A star marks one at its `high`."""
    levels = ((controls > low) * (1 + (controls >= high))).astype(np.uint8)
    # Many rows have few patterns, so that each is put into words only once.
    keys = [row.tobytes() for row in levels]
    words = {}
    for key in set(keys):
        used = [name + _MARKS[level] for name, level in zip(names, key, strict=True) if level]
        words[key] = " ".join(used) or ("none" if names else "")
    return [words[key] for key in keys]


def pattern_of(problem: Problem, low: Array, high: Array, values: Mapping[str, Array]) -> str:
    """The pattern of the first year in a result's `values`, where the controls have the bounds `low` and `high`."""
    return patterns(problem.choices, np.array([[values[name][0] for name in problem.choices]]), low, high)[0]
