"""An optimum becomes a record: its numbers by name, and the notices that go with them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from harvestopt.io.output.entry import Entry
from harvestopt.model import discrete, shocks
from harvestopt.model.expressions import leaves, rule_text, text
from harvestopt.model.players import described_players, gain_name
from harvestopt.model.records import Declared, Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import idle_controls, settle, shadow_prices
from harvestopt.paths.optimization.record import Alternative, Series, SolutionRecord
from harvestopt.paths.optimization.tolerances import WIPED_OUT
from harvestopt.wording import listed, spans

_listed = partial(listed, most=6)


def values_of(optimum: Optimum, years: int) -> dict[str, Array]:
    """Each stock, control and quantity in the first `years`.

    A control that has nothing to act on is reported as no harvest. In a game it stays as it is, since it may be what
    keeps the other players from sparing the stock.
    """
    instance = optimum.instance
    x = optimum.x.copy()
    if not instance.frame.problem.has_rivals:
        idle = idle_controls(optimum)
        conditions = optimum.state.conditions
        x[idle] = np.clip(0, conditions.low[idle], conditions.high[idle])
    table, _ = instance.table(x, optimum.p)
    # Adding 0 turns −0 into 0.
    return {name: table[:years, j] + 0.0 for j, name in enumerate(instance.names)}


def series(optimum: Optimum, years: int) -> dict[str, Array]:
    """The values and the prices of the first years."""
    optimum, _ = settle(optimum)
    return values_of(optimum, years) | shadow_prices(optimum, years)[0]


def discounted_gains(optimum: Optimum, years: int) -> float:
    """The present value of the gains of a path's first `years`."""
    return float(optimum.frame.problem.discounting.present_value(optimum.gains[:years]))


def summarize(
    optimum: Optimum, years: int, *, notices: tuple[Notice, ...] = (), call: Mapping[str, Any], **more: Any
) -> SolutionRecord:
    """The record of an `optimum`'s first `years`.

    `notices` come before those on the plan itself. `call` is what was asked, and `more` has other fields of the record.
    """
    instance = optimum.instance
    frame = instance.frame
    problem = frame.problem
    optimum, is_exact = settle(optimum)
    values = values_of(optimum, years)
    prices, ranges = shadow_prices(optimum, years + 1)
    remaining: dict[str, float] = {}
    if frame.cyclic:
        more |= {"kind": "steady" if years == 1 else "cycle", "objective": optimum.value}
    else:
        more.setdefault("objective", discounted_gains(optimum, years))
        more |= {"kind": "path", **_final_figures(optimum, years, prices, ranges)}
        remaining = more["final_stocks"]
    if frame.end == "valued" and frame.years > years + 1:
        # In a cycle a stock can be empty in one year, and full in the next.
        remaining = dict(zip(remaining, optimum.trajectory.stocks[years:].max(axis=0), strict=True))
    prices = {name: price[:years] for name, price in prices.items()}
    ranges = {name: ends[:years] for name, ends in ranges.items() if (ends[:years, 0] < ends[:years, 1]).any()}
    # Stocks that run out only after the reported years leave the prices that are unique as they are.
    is_exact |= bool(optimum.trajectory.stocks[: years + 1].all()) and not ranges
    has_traces = (optimum.z <= instance.floors)[instance.stocks[: years + 1]].any()
    record = SolutionRecord(
        model=problem.spec.name,
        regime=problem.regime.name,
        status="optimal" if optimum.confirmed else "feasible",
        unit=gain_unit(problem),
        values=values,
        prices={name: price for name, price in prices.items() if (instance.prices[name].rows[:years] >= 0).any()},
        ranges=ranges,
        entries=entries(problem, {name: priced.of for name, priced in instance.prices.items()}),
        notices=(
            *_not_confirmed(optimum, more.get("others", ())),
            *notices,
            *emptied(problem.game or problem, values, remaining),
            *_full_harvests(problem, values),
            *caveats(problem),
            *approximate(problem, is_exact and not has_traces, ranges),
            *unpriced(optimum, prices),
        ),
        inputs={**call, **inputs(problem.game or problem)},
        **more,
    )
    if problem.game:
        return of_game(record, problem)
    return record


def _not_confirmed(optimum: Optimum, others: Sequence[Alternative]) -> Iterator[Notice]:
    """The notice that says how far to trust an `optimum` that is only feasible. The `others` are confirmed."""
    if optimum.confirmed:
        return
    words = (
        "This plan obeys every constraint, and is the best that was found, but it could not be confirmed as an "
        "optimum. The best plan is worth at least as much, and its harvests may differ. {rival}"
        "A price is given only where the plan meets the first-order conditions to 0.01 %."
    )
    rival = ""
    if others and others[0].present_value is not None:
        rival = f"It is worth {optimum.value - others[0].present_value:,.3g} more than the best confirmed optimum. "
    yield Notice("not_confirmed", words, rival=rival)


def _final_figures(optimum: Optimum, years: int, prices: Series, ranges: Series) -> dict[str, Any]:
    """The fields of a path's record for the date after its reported `years`."""
    instance = optimum.instance
    stocks = optimum.trajectory.stocks[years]
    if years == optimum.years:
        # The table also has any final stock that a user has fixed.
        stocks = instance.table(optimum.x, optimum.p)[1][:-1]
    rows = {name: priced.rows[years] for name, priced in instance.prices.items()}
    names = [name for name, row in rows.items() if row >= 0 and instance.order[row] == years]
    ends = {name: tuple(ranges[name][years].tolist()) for name in names if name in ranges}
    return {
        "final_stocks": dict(zip(instance.frame.problem.spec.stocks, (stocks + 0.0).tolist(), strict=True)),
        "final_prices": {name: float(prices[name][years]) for name in names},
        "final_ranges": {name: (low, high) for name, (low, high) in ends.items() if low < high},
    }


def of_game(record: SolutionRecord, problem: Problem) -> SolutionRecord:
    """The `record` of a `problem` that stands for a game: without the players' copies, and with their gains."""
    assert problem.game

    def shown(named: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in named.items() if name not in problem.copies}

    priced = {name: entry.of.partition(".")[0] for name, entry in record.entries.items() if entry.role == "price"}
    prices = {name: replace(record.entries[name], of=of, doc=f"price of {of}") for name, of in priced.items()}
    return replace(
        record,
        values=shown(record.values),
        final_stocks=shown(record.final_stocks),
        entries=shown(record.entries) | prices,
        others=tuple(replace(other, values=shown(other.values)) for other in record.others),
        gains=players_gains(problem.game, record.values, record.kind == "path"),
    )


def players_gains(game: Problem, values: Series, is_path: bool) -> dict[str, float]:
    """Each player's discounted sum of a path's gains, or else their mean."""
    yearly = {player.name: values[gain_name(player)] for player in game.regime.players}
    if is_path:
        return {name: float(game.discounting.present_value(gains)) for name, gains in yearly.items()}
    return {name: float(gains.mean()) for name, gains in yearly.items()}


def with_copies(record: SolutionRecord, problem: Problem) -> SolutionRecord:
    """A game's record as one of the `problem` that stands for it: each player's copies are the reported numbers."""
    if not problem.copies:
        return record
    values = dict(record.values)
    final = dict(record.final_stocks)
    zeros = np.zeros_like(next(iter(values.values())))
    for name, original in problem.copies.items():
        values[name] = values[original] if original else zeros
        if original in final:
            final[name] = final[original]
    return replace(record, values=values, final_stocks=final)


def gain_unit(problem: Problem) -> str:
    """The unit of a year's gain.

    It is the regime's own; or that of a regime with the same gain; or that of all the quantities in the gain.
    """
    regime = problem.regime
    if regime.unit:
        return regime.unit
    for other in problem.spec.regimes.values():
        if other.unit and text(other.maximize) == text(regime.maximize):
            return other.unit
    quantities = problem.spec.quantities
    units = {quantities[name].unit if name in quantities else "" for name in leaves(regime.maximize, through=False)}
    return units.pop() if len(units) == 1 else ""


def entries(problem: Problem, priced: Mapping[str, str]) -> dict[str, Entry]:
    """The role, the unit and the description of each name. `priced` maps each price to what it is the price of."""
    spec = problem.spec
    roles: dict[Any, Mapping[str, Declared]] = {
        "stock": spec.stocks,
        "control": spec.controls,
        "quantity": spec.quantities,
    }
    found = {
        name: Entry(role, r.unit, r.label, r.doc) for role, records in roles.items() for name, r in records.items()
    }
    for name, state in spec.states.items():
        key = ", ".join(f"{number} {level}" for number, level in enumerate(state.levels, 1))
        found[name] = replace(found[name], label=f"{state.label or name}: {key}")
    for name in discrete.hidden_names(spec):
        found.pop(name, None)
    money = gain_unit(problem).removesuffix("/year")
    for price, name in priced.items():
        if name in spec.states:
            continue
        record = spec.stocks.get(name) or spec.rules.get(name)
        unit = ""
        if money and record and record.unit and "/" not in record.unit:
            unit = f"{money}/{_singular(record.unit)}"
        found[price] = Entry("price", unit, doc=f"price of {name}", of=name)
    return found


def _singular(unit: str) -> str:
    """A unit such as "tonnes" without its plural ending."""
    if len(unit) > 3 and unit.isalpha() and not unit.endswith("ss"):
        return unit.removesuffix("s")
    return unit


def inputs(problem: Problem) -> dict[str, Any]:
    """All that the answer depends on, as JSON data."""
    spec = problem.spec
    regime = problem.regime

    def written(expr: Any) -> str | None:
        return None if expr is None else text(expr)

    variables: dict[str, Any] = {**spec.stocks, **spec.controls}
    found: dict[str, Any] = {
        "parameters": {
            name: list(v) if len(v) > 1 else v[0] for name, v in problem.values.items() if name != spec.time
        },
        "initial": dict(problem.initial),
        "discount_rate": problem.stated_rate,
        "maximize": text(regime.maximize),
        "salvage": written(regime.salvage),
        "fix": {name: text(policy) for name, policy in regime.fix.items()},
        "given": list(regime.given),
        "rules": {
            r.name: {"relation": rule_text(r), "years": r.years if r.years == "end" else list(r.years)}
            for r in problem.rules
        },
        "bounds": {name: [written(bound) for bound in record.bounds] for name, record in variables.items()},
        "change" if spec.is_continuous else "next": {name: text(stock.next) for name, stock in spec.stocks.items()},
        "quantities": {name: text(quantity.symbol.expr) for name, quantity in spec.quantities.items()},
    }
    if spec.shocks:
        found["shocks"] = shocks.described(spec)
    found |= discrete.described(spec)
    if regime.players:
        found |= described_players(problem)
    return found


def caveats(problem: Problem) -> Iterator[Notice]:
    """The notices on what an answer takes as certain, though it is not."""
    yield from shocks.ignored(problem.spec)
    yield from guessed(problem)


def guessed(problem: Problem) -> Iterator[Notice]:
    """A notice if some inputs come from a fit that could not determine them."""
    if guesses := sorted(problem.spec.guesses):
        words = "This rests on {names}, which the fitted records could not determine."
        yield Notice("undetermined_input", words, names=_listed(guesses))


def approximate(problem: Problem, is_exact: bool, ranges: Series) -> Iterator[Notice]:
    """A notice if the prices of empty stocks are not exact, or if a stock's price has a range with no ends.

    The prices of rules do not count: a rule that only repeats a fixed policy has any price at all.
    """
    of_stocks = (ranges[stock.price] for stock in problem.spec.stocks.values() if stock.price in ranges)
    if not is_exact or any(np.isinf(ends).all(axis=1).any() for ends in of_stocks):
        yield Notice(
            "approximate_prices",
            "The prices of empty stocks are approximate: the best harvest of a first unit is not determined.",
        )


def unpriced(optimum: Optimum, prices: Series) -> Iterator[Notice]:
    """The notice that says why the `prices` of a confirmed `optimum` are missing, or are no duals."""
    if optimum.slopes is not None:
        yield Notice(
            "edge_of_viability",
            "This state is on the edge of what is viable: from just beyond it, no plan obeys the rules for ever. "
            "Its prices are the slopes of the value on the viable side, and are left out where it has none.",
        )
    elif optimum.confirmed:
        yield from priceless(optimum.frame.problem, prices)


def priceless(problem: Problem, prices: Series) -> Iterator[Notice]:
    """A notice for the empty stocks whose price is NaN."""
    missing = {name: np.isnan(prices[stock.price]) for name, stock in problem.spec.stocks.items()}
    if names := [name for name, years in missing.items() if years.any()]:
        yield Notice(
            "no_finite_price",
            "No price is given for {stocks}{when}. A first unit of an empty stock has no finite worth if it would "
            "multiply faster than the discounting, or if the gain is infinitely steep at 0.",
            stocks=_listed(names),
            when=_when(missing),
        )


def emptied(problem: Problem, values: Series, final: Mapping[str, float]) -> Iterator[Notice]:
    """The notices for stocks that end empty, or as a mere trace of their highest level.

    `final` has the stocks at the end of a path. It is empty for a steady state or a cycle.
    """
    floored = [name for name, stock in problem.spec.stocks.items() if _constant(stock.bounds[0]) == 0]
    highest = {name: max(values[name].max(), problem.initial[name]) for name in floored}
    if final:
        gone = [name for name in floored if final[name] <= WIPED_OUT * highest[name]]
    else:
        gone = [name for name in floored if values[name].max() <= 0]
    lost = [name for name in gone if highest[name]]
    absent = [name for name in gone if not highest[name]]
    code = "extinction" if gone == floored else "empty_stock"
    if lost:
        words = "This {what} wipes out {stocks}: none is left{when}."
        what = "plan" if problem.choices else "policy"
        yield Notice(code, words, what=what, stocks=_listed(lost), when=" at the end" if final else "")
        code = "empty_stock"
    if absent:
        words = "There is no {stocks} at the start, and none {when}."
        yield Notice(code, words, stocks=_listed(absent, "or"), when="at the end" if final else "in the long run")


def _full_harvests(problem: Problem, values: Series) -> Iterator[Notice]:
    """A notice for the harvest rates that reach 1. A rate is a control with that upper bound, and no negative lower."""
    full = {}
    for name in problem.choices:
        low, high = problem.spec.controls[name].bounds
        if low is not None and not _constant(low) < 0 and _constant(high) == 1 and 1 in values[name]:
            full[name] = values[name] == 1
    if full:
        yield Notice(
            "full_harvest",
            "{controls} {verb} upper bound of 1{when}. A rate of 1 takes all there is.",
            controls=_listed(list(full)),
            verb="is at its" if len(full) == 1 else "reach their",
            when=_when(full),
        )


def _constant(bound: Any) -> float:
    """A `bound` that is a plain number, or else NaN."""
    return bound if isinstance(bound, int | float) else np.nan


def _when(flags: Mapping[str, Mask]) -> str:
    """The years in which any of some `flags` by year is set, in words. A steady state needs none."""
    is_set = np.any(list(flags.values()), axis=0)
    if len(is_set) == 1:
        return ""
    years = np.flatnonzero(is_set).tolist()
    if len(years) == 1:
        return f" in year {years[0]}"
    return f" in years {_listed(spans(years))}"
