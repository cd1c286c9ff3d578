"""Warnings for a quota that rests on an estimated herd: the estimate may be for another year, or may be too high."""

from collections.abc import Iterator, Mapping

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.management.quotas.rollout import Rollout
from harvestopt.management.quotas.system import QuotaSystem
from harvestopt.model.expressions import leaves
from harvestopt.model.records import Spec
from harvestopt.notices import Notice, Option
from harvestopt.wording import amount, listed

_TRACE = 1e-12
"""The share of a stock that stands in for an empty one, at which a sex ratio would be undefined."""


def year_notices(spec: Spec, start: int) -> Iterator[Notice]:
    """Warn of stocks that were estimated for another year than the `start`, which is 0 if the years have no labels."""
    if not start:
        return
    years = {name: estimate.year for name, estimate in spec.estimates.items() if estimate.year is not None}
    for year in sorted(set(years.values()) - {start}):
        yield Notice(
            "other_start_year",
            "The estimate of {stocks} is for the start of {year}, but is used unchanged for {start}. "
            "Give {option}, or fit records that end in {before}.",
            stocks=listed([name for name in years if years[name] == year]),
            year=year,
            start=start,
            before=start - 1,
            option=Option(f"start_year={year}", f"--start-year {year}"),
        )


def _low_ends(transition: Transition) -> dict[str, float]:
    """The low end of each estimated stock's interval, where that is finite and below the initial stock."""
    problem = transition.problem
    floors = dict(zip(problem.spec.stocks, transition.stock_bounds(0)[0], strict=True))
    lows = {
        name: max(estimate.low, floors[name])
        for name, estimate in problem.spec.estimates.items()
        if estimate.low is not None and estimate.low < problem.initial[name]
    }
    return {name: low for name, low in lows.items() if np.isfinite(low)}


def low_notices(transition: Transition, rollout: Rollout, counts: Mapping[str, str]) -> Iterator[Notice]:
    """Warn of each of the `counts` whose first quota in a `rollout` cannot be taken if the herd is at its low end.

    Each stock is lowered alone as well as with the others, since fewer mothers in a crowded herd can mean more young.
    """
    problem = transition.problem
    lows = _low_ends(transition)
    if not lows:
        return
    trials = [*({name: low} for name, low in lows.items()), lows]
    stocks = np.array(
        [[trial.get(name, level) or _TRACE * level for name, level in problem.initial.items()] for trial in trials]
    )
    names = [counts.get(control, control) for control in transition.controls]
    quota = {name: rollout.values[name][0] for name in names}
    system = QuotaSystem(transition, counts, quota)
    controls = system.move(stocks, np.tile(list(quota.values()), (len(trials), 1)), 0).controls
    undefined = system.is_overdrawn(stocks, transition.step(stocks, controls, 0), 0)
    values = transition.by_name(stocks, controls, 0)
    for count in counts.values():
        taken = np.where(undefined, np.inf, values[count])
        if taken.min() < quota[count] * (1 - 1e-6):
            worst = trials[taken.argmin()]
            blamed = [name for name in worst if name in leaves(problem.spec.symbols[count])]
            yield Notice(
                "quota_above_low",
                "The first year's quota {name} = {asked} exceeds the {there} that are there to take at the low end of "
                "the estimate, {stocks}. The plan takes the herd as certain. For a quota that allows for the "
                "uncertainty, use harvestopt advise FILE.toml.",
                name=count,
                asked=amount(quota[count]),
                there=amount(round(taken.min(), 9)),
                stocks=listed([f"{name} = {amount(worst[name])}" for name in blamed or worst]),
            )
