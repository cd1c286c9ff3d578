"""The figures and the warnings that sum up a policy's futures."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from harvestopt.management.risk.operating_model import ManagementProcedure, OperatingModel
from harvestopt.management.risk.tally import QUANTILES, Tally
from harvestopt.model.expressions import rule_text, text
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array


def chance_error(chance: float, draws: int) -> float:
    """The standard error of a `chance` that was counted on so many `draws`."""
    return (chance * (1 - chance) / draws) ** 0.5


@np.errstate(all="ignore")
def summary(model: OperatingModel, policy: ManagementProcedure, tally: Tally, difference: Array) -> dict[str, Any]:
    """The entry of a `policy` in the JSON, from its `tally`. Its `difference` from the first is by future."""
    request = model.request
    names = model.transition.names
    draws = request.draws
    worth = tally.present_values
    method: Any = "nearest" if np.isinf(worth).any() else "linear"
    ends = {key: float(np.quantile(worth, QUANTILES[key], method=method)) for key in ("low", "high")}
    limits_broken = tally.broken[len(model.problem.rules) :].tolist()
    chances = {limit.text: count / draws for limit, count in zip(request.limits, limits_broken, strict=True)}
    counted, sums, squares = tally.variation
    means = sums / counted
    errors = np.sqrt(np.maximum(squares / counted - means**2, 0) / (counted - 1))
    return {
        "name": policy.name,
        "present_value": {**_estimate(worth), "sd": _sd(worth), **ends},
        "difference": _estimate(difference),
        "chances": chances,
        "chance_errors": {limit: chance_error(chance, draws) for limit, chance in chances.items()},
        "broken_rules": {name: count / draws for name, _, count in _broken_rules(model.problem, tally)},
        "shortfalls": {
            "chance": tally.short_futures / draws,
            "share_of_years": tally.short_years / draws / request.years,
        },
        "variation": {
            name: {"mean": mean, "standard_error": error}
            for name, mean, error in zip(names, means.tolist(), errors.tolist(), strict=True)
            if name not in model.problem.spec.stocks
        },
        "tuned": policy.tuned,
        "values": {
            name: dict(zip(("mean", *QUANTILES), statistics, strict=True))
            for name, statistics in zip(names, (tally.by_year.T / draws + 0.0).tolist(), strict=True)
        },
    }


def _broken_rules(problem: Problem, tally: Tally) -> Iterator[tuple[str, str, float]]:
    """The regime's yearly rules, and the bounds that are broken: each with its relation and its number of futures."""
    for rule, count in zip(problem.rules, tally.broken.tolist(), strict=False):
        if rule.years != "end":
            yield rule.name, rule_text(rule), count
    for (name, stock), count in zip(problem.spec.stocks.items(), tally.outside.tolist(), strict=True):
        if count:
            ends = zip((">=", "<="), stock.bounds, strict=True)
            relations = [f"{name} {sense} {text(bound)}" for sense, bound in ends if bound is not None]
            yield f"the bound of {name}", ", ".join(relations), count


def _sd(values: Array) -> float:
    """The sample standard deviation. The shift makes it exactly 0 for equal values, whose mean may be rounded."""
    if len(values) < 2:
        return np.nan
    return float((values - values[0]).std(ddof=1))


def _estimate(values: Array) -> dict[str, float]:
    return {"mean": float(values.mean()), "standard_error": _sd(values) / len(values) ** 0.5}


def policy_notices(model: OperatingModel, policy: ManagementProcedure, tally: Tally) -> Iterator[Notice]:
    """What the reader must know of the futures under a `policy`, from its `tally`."""
    draws = model.request.draws
    years = draws * model.request.years

    def share(count: float, total: int) -> str:
        return f"{100 * count / total:.3g} %"

    def notice(code: str, words: str, futures: float, **data: str) -> Iterator[Notice]:
        if futures:
            yield Notice(code, "Under {policy}, " + words, policy=policy.name, futures=share(futures, draws), **data)

    words = (
        "the hunt asks for more than there is to take in {years} of the years, and in {futures} of the futures. "
        "It then takes what there is."
    )
    yield from notice("quota_above_herd", words, tally.short_futures, years=share(tally.short_years, years))
    for rule, relation, count in _broken_rules(model.problem, tally):
        words = "{rule} ({relation}) is broken in {futures} of the futures."
        yield from notice("broken_rule", words, count, rule=rule, relation=relation)
    words = "a stock falls below 0 even with no harvest in {futures} of the futures. It is set to 0."
    yield from notice("negative_stock", words, tally.negative_futures)
    words = (
        "the gain or a stock is not finite in {futures} of the futures, so that there is no mean. Check the equations "
        "at an empty stock, and give an upper bound to any effort that has a cost."
    )
    yield from notice("undefined_value", words, (~np.isfinite(tally.present_values)).sum())
    if tally.unsure_years > policy.tolerated * years:
        yield Notice(*policy.warning, policy=policy.name, years=share(tally.unsure_years, years))
