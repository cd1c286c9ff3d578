"""An optimum becomes a record: its numbers by name, and the notices that go with them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from harvestopt.io.output.entry import Entry
from harvestopt.model import shocks
from harvestopt.model.expressions import leaves, rule_text, text
from harvestopt.model.players import described_players, gain_name
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import idle_controls, settle, shadow_prices
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.tolerances import WIPED_OUT


def values_of(optimum: Optimum, years: int) -> dict[str, Array]:
    """Each stock, control and quantity. A control that has nothing to act on is reported as no harvest.

    In a game it stays as it is: a player would spare the stock if the others then did.
    """
    instance, conditions = optimum.instance, optimum.state.conditions
    x, idle = optimum.x.copy(), idle_controls(optimum)
    if not instance.frame.problem.has_rivals:
        x[idle] = np.clip(0, conditions.low[idle], conditions.high[idle])
    table, _ = instance.table(x, optimum.p)
    return {name: table[:years, j] + 0.0 for j, name in enumerate(instance.names)}


def series(optimum: Optimum, years: int) -> dict[str, Array]:
    """The values and the prices of the first years."""
    optimum, _ = settle(optimum)
    return values_of(optimum, years) | shadow_prices(optimum, years)[0]


def summarize(
    optimum: Optimum, years: int, *, notices: tuple[Notice, ...] = (), call: Mapping[str, Any], **more: Any
) -> SolutionRecord:
    instance = optimum.instance
    frame, problem = instance.frame, instance.frame.problem
    optimum, settled = settle(optimum)
    values = values_of(optimum, years)
    prices, ranges = shadow_prices(optimum, years + 1)
    unit = gain_unit(problem)
    if frame.cyclic:
        more["objective"] = optimum.value
    else:
        more.setdefault("objective", float(optimum.gains[:years] @ problem.rho ** np.arange(years)))
        stocks = (
            optimum.trajectory.stocks[years] if years < frame.years else instance.table(optimum.x, optimum.p)[1][:-1]
        )
        more["final_stocks"] = dict(zip(problem.spec.stocks, (stocks + 0.0).tolist(), strict=True))
        ending = [
            name
            for name, priced in instance.prices.items()
            if priced.rows[years] >= 0 and instance.order[priced.rows[years]] == years
        ]
        more["final_prices"] = {name: float(prices[name][years]) for name in ending}
        more["final_ranges"] = {
            name: tuple(ranges[name][years].tolist())
            for name in ending
            if name in ranges and ranges[name][years, 0] < ranges[name][years, 1]
        }
    final = more.get("final_stocks", {})
    if frame.end == "valued" and frame.years > years + 1:
        # In a cycle a stock can be empty in one year, and full in the next.
        final = dict(zip(final, optimum.trajectory.stocks[years:].max(axis=0).tolist(), strict=True))
    remarks = [*emptied(problem.game or problem, values, final), *_taken_whole(problem, values), *caveats(problem)]
    traces = (optimum.z <= instance.floors)[instance.stocks[: years + 1]].any()
    remarks += approximate(problem, settled and not traces, {name: ends[:years] for name, ends in ranges.items()})
    remarks += priceless(problem, {name: price[:years] for name, price in prices.items()})
    record = SolutionRecord(
        kind="path" if not frame.cyclic else "steady" if years == 1 else "cycle",
        model=problem.spec.name,
        regime=problem.regime.name,
        unit=unit,
        values=values,
        prices={
            name: price[:years] for name, price in prices.items() if (instance.prices[name].rows[:years] >= 0).any()
        },
        ranges={name: ends[:years] for name, ends in ranges.items() if (ends[:years, 0] < ends[:years, 1]).any()},
        entries=entries(problem, {name: priced.of for name, priced in instance.prices.items()}),
        notices=(*notices, *remarks),
        inputs={**call, **inputs(problem.game or problem)},
        **more,
    )
    return _of_game(record, problem) if problem.game else record


def _of_game(record: SolutionRecord, problem: Problem) -> SolutionRecord:
    """Without the players' copies, and with their gains."""
    assert problem.game

    def shown(named: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in named.items() if name not in problem.copies}

    prices = {n: replace(e, of=e.of.partition(".")[0]) for n, e in record.entries.items() if e.role == "price"}
    return replace(
        record,
        values=shown(record.values),
        final_stocks=shown(record.final_stocks),
        entries=shown(record.entries) | prices,
        others=tuple(replace(other, values=shown(other.values)) for other in record.others),
        gains=players_gains(problem.game, record.values, record.kind == "path"),
    )


def players_gains(game: Problem, values: Mapping[str, Array], is_path: bool) -> dict[str, float]:
    """Each player's discounted sum of a path's gains, or else their mean."""
    yearly = {player.name: values[gain_name(player)] for player in game.regime.players}
    return {name: float(g @ game.rho ** np.arange(len(g)) if is_path else g.mean()) for name, g in yearly.items()}


def with_copies(record: SolutionRecord, problem: Problem) -> SolutionRecord:
    """A game's record as one of the `problem` that stands for it: each player's copies are the reported numbers."""
    values, final = dict(record.values), dict(record.final_stocks)
    for name, equal in problem.copies.items():
        values[name] = values[equal] if equal else 0 * next(iter(values.values()))
        final |= {name: final[equal]} if equal in final else {}
    return replace(record, values=values, final_stocks=final) if problem.copies else record


def gain_unit(problem: Problem) -> str:
    used = leaves(problem.regime.maximize, through=False)
    units = {problem.spec.quantities[name].unit for name in used if name in problem.spec.quantities}
    return problem.regime.unit or (units.pop() if len(units) == 1 and used <= set(problem.spec.quantities) else "")


def entries(problem: Problem, priced: Mapping[str, str]) -> dict[str, Entry]:
    spec, money = problem.spec, gain_unit(problem).removesuffix("/year")
    found = {name: Entry("stock", r.unit, r.label, r.doc) for name, r in spec.stocks.items()}
    found |= {name: Entry("control", r.unit, r.label, r.doc) for name, r in spec.controls.items()}
    found |= {name: Entry("quantity", r.unit, r.label, r.doc) for name, r in spec.quantities.items()}
    for price, name in priced.items():
        record = spec.stocks.get(name) or spec.rules.get(name)
        each = record.unit if record else ""
        each = each.removesuffix("s") if len(each) > 3 and each.isalpha() and not each.endswith("ss") else each
        unit = f"{money}/{each}" if money and each and "/" not in each else ""
        found[price] = Entry("price", unit, doc=f"price of {name}", of=name)
    return found


def inputs(problem: Problem) -> dict[str, Any]:
    """All that the answer depends on, as JSON data."""
    spec, regime = problem.spec, problem.regime

    def written(expr: Any) -> str | None:
        return None if expr is None else text(expr)

    variables: dict[str, Any] = {**spec.stocks, **spec.controls}
    return {
        "parameters": {name: list(v) if len(v) > 1 else v[0] for name, v in problem.values.items()},
        "initial": dict(problem.initial),
        "discount_rate": problem.delta,
        "maximize": text(regime.maximize),
        "salvage": written(regime.salvage),
        "fix": {name: text(policy) for name, policy in regime.fix.items()},
        "given": list(regime.given),
        "rules": {
            r.name: {"relation": rule_text(r), "years": r.years if r.years == "end" else list(r.years)}
            for r in problem.rules
        },
        "bounds": {name: [written(bound) for bound in record.bounds] for name, record in variables.items()},
        "next": {name: text(stock.next) for name, stock in spec.stocks.items()},
        "quantities": {name: text(quantity.symbol.expr) for name, quantity in spec.quantities.items()},
        **({"shocks": shocks.described(spec)} if spec.shocks else {}),
        **(described_players(problem) if regime.players else {}),
    }


def caveats(problem: Problem) -> Iterator[Notice]:
    """What an answer takes as certain, though it is not."""
    yield from shocks.ignored(problem.spec)
    yield from guessed(problem)


def guessed(problem: Problem) -> Iterator[Notice]:
    """For the inputs that a fit did not determine."""
    if guesses := sorted(problem.spec.guesses):
        words = "This rests on {names}, which the fitted records could not determine."
        yield Notice("undetermined_input", words, names=_listed(guesses, "and"))


def approximate(problem: Problem, settled: bool, ranges: Mapping[str, Array]) -> Iterator[Notice]:
    """A rule that only repeats a fixed policy has any price at all. That says nothing against those of the stocks."""
    ranges = {stock.price: ranges[stock.price] for stock in problem.spec.stocks.values() if stock.price in ranges}
    if not settled or any(np.isinf(ends).all(axis=1).any() for ends in ranges.values()):
        yield Notice(
            "approximate_prices",
            "The prices of empty stocks are approximate: the best harvest of a first unit is not determined.",
        )


def priceless(problem: Problem, prices: Mapping[str, Array]) -> Iterator[Notice]:
    """For the empty stocks whose price is NaN."""
    missing = {name: np.isnan(prices[stock.price]) for name, stock in problem.spec.stocks.items()}
    if names := [name for name, years in missing.items() if years.any()]:
        yield Notice(
            "no_finite_price",
            "No price is given for {stocks}{when}. A first unit of an empty stock has no finite worth if it would "
            "multiply faster than the discounting, or if the gain is infinitely steep at 0.",
            stocks=_listed(names, "and"),
            when=_when(np.any(list(missing.values()), axis=0)),
        )


def emptied(problem: Problem, values: Mapping[str, Array], final: Mapping[str, float]) -> Iterator[Notice]:
    """A stock counts as wiped out if it ends as a mere trace of its highest level."""
    floored = [name for name, stock in problem.spec.stocks.items() if _is(stock.bounds[0], 0)]
    highest = {name: max(values[name].max(), problem.initial[name]) for name in floored}
    share = WIPED_OUT if final else 0
    gone = [name for name in floored if final.get(name, values[name].max()) <= share * highest[name]]
    lost, absent = [name for name in gone if highest[name]], [name for name in gone if not highest[name]]
    code = "extinction" if gone == floored else "empty_stock"
    what, when = "plan" if problem.choices else "policy", " at the end" if final else ""
    if lost:
        words = "This {what} wipes out {stocks}: none is left{when}."
        yield Notice(code, words, what=what, stocks=_listed(lost, "and"), when=when)
    if absent:
        words = "There is no {stocks} at the start, and none {when}."
        yield Notice(
            "empty_stock" if lost else code, words, stocks=_listed(absent, "or"), when=when[1:] or "in the long run"
        )


def _taken_whole(problem: Problem, values: Mapping[str, Array]) -> Iterator[Notice]:
    bounds = {name: problem.spec.controls[name].bounds for name in problem.choices}
    names = [
        name
        for name, (low, high) in bounds.items()
        if not _is_negative(low) and _is(high, 1) and (values[name] == 1).any()
    ]
    if names:
        whole = np.any([values[name] == 1 for name in names], axis=0)
        yield Notice(
            "full_harvest",
            "{controls} {verb} upper bound of 1{when}. A rate of 1 takes all there is.",
            controls=_listed(names, "and"),
            verb="is at its" if len(names) == 1 else "reach their",
            when=_when(whole),
        )


def _is_negative(bound: Any) -> bool:
    return bound is None or (isinstance(bound, int | float) and bound < 0)


def _is(bound: Any, number: float) -> bool:
    return isinstance(bound, int | float) and bound == number


def _listed(names: list[str], word: str) -> str:
    names = names if len(names) <= 6 else [*names[:5], f"{len(names) - 5} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} {word} {names[-1]}"


def _when(flags: Mask) -> str:
    if len(flags) == 1:
        return ""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]]))).reshape(-1, 2)
    spans = [f"{first}" if first == last - 1 else f"{first} to {last - 1}" for first, last in edges]
    return f" in year{'s' if flags.sum() > 1 else ''} {_listed(spans, 'and')}"
