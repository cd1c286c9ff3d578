"""What a quota overlooks when it takes an estimated herd as certain, and as that of its own first year."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import SolveError
from harvestopt.management.quotas.counts import values_by_name
from harvestopt.management.quotas.rollout import Rollout, SchedulePolicy
from harvestopt.model.expressions import leaves
from harvestopt.model.records import Spec
from harvestopt.notices import Notice, Option
from harvestopt.wording import amount, listed

_TRACE = 1e-12
"""The share of a stock that stands in for none, at which a sex ratio would be undefined."""


def year_notices(spec: Spec, start: int) -> Iterator[Notice]:
    """For the stocks that were estimated for another year than the `start`, which is 0 if years have no label."""
    years = {name: estimate.year for name, estimate in spec.estimates.items() if estimate.year is not None}
    for year in sorted(set(years.values()) - {start} if start else ()):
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


def low_notices(transition: Transition, rollout: Rollout, counts: Mapping[str, str]) -> Iterator[Notice]:
    """For each quota of the first year that cannot be taken if one stock, or all, are at their interval's low end."""
    problem = transition.problem
    floors = dict(zip(problem.spec.stocks, transition.stock_bounds(0)[0].tolist(), strict=True))
    lows = {
        name: max(estimate.low, floors[name])
        for name, estimate in problem.spec.estimates.items()
        if estimate.low is not None and estimate.low < problem.initial[name]
    }
    if not (lows := {name: low for name, low in lows.items() if np.isfinite(low)}):
        return
    names = [counts.get(control, control) for control in transition.controls]
    quota = {name: float(rollout.values[name][0]) for name in names}
    policy = SchedulePolicy(transition, {name: [number] for name, number in quota.items()}, counts, 0)
    # Each alone too, since fewer mothers in a crowded herd can mean more young.
    trials = []
    for lowered in [*({name: low} for name, low in lows.items()), lows]:
        stocks = np.array([lowered.get(name, level) or _TRACE * level for name, level in problem.initial.items()])
        with suppress(SolveError):
            trials.append((lowered, values_by_name(transition, stocks, policy(0, stocks))))
    for count in counts.values() if trials else ():
        lowered, taken = min(trials, key=lambda trial: trial[1][count])
        if taken[count] < quota[count] * (1 - 1e-6):
            used = leaves(problem.spec.symbols[count])
            blamed = [name for name in lowered if name in used] or list(lowered)
            yield Notice(
                "quota_above_low",
                "The first year's quota {name} = {asked} exceeds the {there} that are there to take at the low end of "
                "the estimate, {stocks}. The plan takes the herd as certain. For a quota that allows for the "
                "uncertainty, use harvestopt advise FILE.toml.",
                name=count,
                asked=amount(quota[count]),
                there=amount(round(taken[count], 9)),
                stocks=listed([f"{name} = {amount(lowered[name])}" for name in blamed]),
            )
