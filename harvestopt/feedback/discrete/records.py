"""The record of a path or a long run of a model with states, events or options."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from harvestopt.errors import SolveError
from harvestopt.model.discrete import hidden_names
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization import summary
from harvestopt.paths.optimization.record import Series, SolutionRecord

LONGEST_CYCLE = 64
_SAME = 1e-6
"""Stocks that differ by less than this share of their typical size have come back."""


def period_of(stocks: Array, sizes: Array) -> int | None:
    """The length of the cycle in which some rows of `stocks`, of these typical `sizes`, end. None if there is none."""
    for period in range(1, min(LONGEST_CYCLE, len(stocks) // 2) + 1):
        count = max(period, min(LONGEST_CYCLE, len(stocks) - period))
        if (np.abs(stocks[-count:] - stocks[-count - period : -period]) <= _SAME * sizes).all():
            return period
    return None


def no_long_run(problem: Problem) -> SolveError:
    """The error for a `problem` whose stocks never come back."""
    return SolveError(
        f"{problem.title}: the stocks settle in no steady state, and in no cycle of up to {LONGEST_CYCLE} years. "
        "Use path, or policy."
    )


def record_of(
    problem: Problem,
    values: Series,
    prices: Series,
    gains: Array,
    call: Mapping[str, Any],
    notices: tuple[Notice, ...],
    **more: Any,
) -> SolutionRecord:
    """The record of as many years of a `problem` as there are `gains`.

    The `values` and the `prices` of a path's stocks go on for one year more. `call` is what was asked, and `more` has
    other fields of the record.
    """
    spec = problem.spec
    years = len(gains)
    hidden = hidden_names(spec)
    known = {*prices, *more.get("final_prices", ())} - hidden
    priced = {each.price: each.name for each in spec.priced if each.price in known}
    if call["command"] == "path":
        more["kind"] = "path"
        more["objective"] = float(problem.discounting.present_value(gains))
        if "final_stocks" not in more:
            more["final_stocks"] = {name: float(values[name][years]) for name in spec.stocks}
            more["final_prices"] = {
                price: float(prices[price][years]) for price in priced if priced[price] in spec.stocks
            }
    else:
        more["kind"] = "steady" if years == 1 else "cycle"
        more["objective"] = float(gains.mean())
    values = {name: each[:years] + 0.0 for name, each in values.items() if name not in hidden}
    return SolutionRecord(
        model=spec.name,
        regime=problem.regime.name,
        unit=summary.gain_unit(problem),
        values=values,
        prices={name: prices[name][:years] for name in priced if name in prices},
        entries=summary.entries(problem, priced),
        notices=(*notices, *summary.emptied(problem, values, more.get("final_stocks", {}))),
        inputs={**call, **summary.inputs(problem)},
        **more,
    )
