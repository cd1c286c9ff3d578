"""The questions that can be put to a problem: its steady state and its path."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from harvestopt.bellman.approximation import FINE, MAX_STOCKS
from harvestopt.deadline import was_cut
from harvestopt.errors import InputError, unknown
from harvestopt.model.records import Problem
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.cycles import MAX_PERIOD, with_period
from harvestopt.paths.optimization.horizon import endless_path, fluctuates, value_in_doubt
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.long_run import (
    best_cycles,
    best_destination,
    best_first_stage,
    candidates,
    choose,
    cycle_notices,
    cycles_for_paths,
    long_runs,
)
from harvestopt.paths.optimization.multistart import Search, distinct, is_extinct, living
from harvestopt.paths.optimization.paths import free_path
from harvestopt.paths.optimization.record import Alternative, SearchSummary, SolutionRecord
from harvestopt.paths.optimization.replies import is_isolated
from harvestopt.paths.optimization.steady import worthwhile
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import discounted_gains, summarize, values_of
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BETTER, SMALL

ENDS = ("infinite", "free")
_COARSE = 0.02
"""A grid whose value is off by this share of the best plan's may have pointed to the wrong basin."""
_START = Option("path(start=...)", "path --start FILE")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a result was made from."""

    study: Study
    plan: Plan
    """Holds the optimum, which for a steady state or a cycle is that of its own years."""
    approach: Plan | None = None
    """For a discounted steady state: the best plan from the initial stocks, which ends in it."""

    @property
    def problem(self) -> Problem:
        return self.study.problem


def steady_state(study: Study, period: int = 1) -> SolutionRecord:
    """The optimal steady state, or the best cycle of any length up to a `period`."""
    period = study.check_years(period, "The period", MAX_PERIOD)
    found = candidates(study)
    plan = None
    if period == 1:
        best, plan, notices = choose(study, found)
        approach = None if notices else plan
        if all(notice.code != "better_cycle" for notice in notices):
            notices += cycle_notices(study, best)
    else:
        found, notices = best_cycles(study, found, period)
        best = found.optima[0]
        if study.is_discounted and study.has_choice and not notices:
            plan = best_destination(study)
        approach = plan
    # Each long run that a plan reaches is listed with the present value of the best way there.
    ways = [plan, *plan.others] if plan else []
    worth = {way.long_run.optimum: way.optimum.value for way in reversed(ways) if way.long_run}
    others = [each for each in living(study, distinct(study, [best, *worth, *found.optima])) if each is not best]
    search = _search_summary(study, found, plan)
    best = with_period(study, best, best.years) or best
    call: dict[str, object] = {"command": "steady"}
    if period > 1:
        call["period"] = period
    return summarize(
        best,
        best.years,
        notices=(
            *notices,
            *search_notices(study, search),
            *_rents(best),
            *_game_notices(study, Plan(best), len(others)),
        ),
        call=call | {"solver": study.settings.route},
        others=tuple(
            Alternative(each.value, values_of(each, best.years), worth.get(each))
            for each in others
            if each.years == best.years
        ),
        search=search,
        evidence=Evidence(study, Plan(best), approach),
    )


def _search_summary(study: Study, found: Search, plan: Plan | None) -> SearchSummary:
    """The summary of the multistart that has `found` the steady states, and of the search for the `plan` that chose."""
    if not study.has_choice:
        return SearchSummary()
    own = plan.search if plan else SearchSummary(method="multistart")
    cut_short = own.cut_short + study.refuse_if_cut_short(found.failures, found.starts)
    return replace(own, starts=found.starts, cut_short=cut_short, optima=len(found.optima))


def search_notices(study: Study, search: SearchSummary) -> Iterator[Notice]:
    """The reasons why a `search` may have missed the best optimum."""
    if was_cut():
        yield Notice("time_limit", "The time limit ended the search, so that a better plan may exist. Allow more time.")
    if search.cut_short and study.own_limits:
        words = "{count} starts were cut short by IPOPT's {limits}, so that a better optimum may have been missed."
        yield Notice("cut_short", words, count=search.cut_short, limits=study.own_limits)
    if search.grid_excess and search.grid_excess > _COARSE and not search.sufficient:
        words = (
            "The grid's value is {excess:.2g} % above that of the best plan that was found. The grid is too coarse for "
            "this model, so that a better plan may exist. Try a plan of your own with {start}."
        )
        yield Notice("coarse_grid", words, excess=100 * search.grid_excess, start=_START)
    if search.method == "multistart" and search.sufficient is False and not was_cut():
        words = (
            "With {stocks} stocks the search is local, and the problem is not concave, so that a better plan may "
            "exist. This is the best of {starts} local solves and {policies:,} simulated policies. Try a plan of your "
            "own with {start}."
        )
        stocks = study.transition.n
        yield Notice("local_search", words, start=_START, stocks=stocks, starts=search.starts, policies=search.policies)


def _coarseness(study: Study, plan: Plan) -> Iterator[Notice]:
    """A grid of several stocks shows the basins, but cannot rank paths that differ only in their timing.

    That of two stocks is fine enough, unless the `plan` is one of many whose pulses go on for ever, or the grid has
    misjudged its value. A grid that promises far less than the plan gives has not seen it, and may have missed others.
    """
    search = plan.search
    rivals = (search.optima or 1) - 1
    has_many_timings = not plan.free_end and fluctuates(plan)
    is_misjudged = search.grid_value is not None and abs(plan.shortfall(search.grid_value)) > _COARSE
    is_coarse = len(search.grid) > FINE or (len(search.grid) == FINE and (has_many_timings or is_misjudged))
    if rivals and is_coarse and not search.sufficient:
        words = (
            "The problem is not concave, and has at least {optima} locally optimal paths. With {stocks} stocks the "
            "grid is too coarse to show them all, so that a better plan may exist. Try a plan of your own with {start}."
        )
        yield Notice("local_search", words, optima=search.optima, stocks=study.transition.n, start=_START)


def _truncation(plan: Plan) -> Iterator[Notice]:
    """A notice if the years after an endless `plan`'s solved horizon would change its present value."""
    doubt = value_in_doubt(plan)
    if plan.shortfall(plan.worth + doubt) > 100 * BETTER:
        words = (
            "The plan settles in no long run, so that its gains after the {years:,} years that were solved are an "
            "estimate. The present value may be off by about {doubt:,.2g}."
        )
        yield Notice("truncated_value", words, years=plan.years, doubt=doubt)


def _game_notices(study: Study, plan: Plan, others: int) -> Iterator[Notice]:
    """How far a game's equilibrium has been tested, and whether it is the only one. `others` counts those found."""
    if not study.problem.has_rivals:
        return
    if (stocks := study.plain.transition.n) > MAX_STOCKS:
        words = (
            "With {stocks} stocks, each player's best reply is sought among simple policies and not on a grid. "
            "No player gains by a small change, but a very different plan may be better."
        )
        yield Notice("local_search", words, stocks=stocks)
    if not all(reply.is_tested for reply in study.found.get(("replies", plan.optimum), ())):
        words = "No simulated reply could be valued, so it is not known that no player gains by a very different plan."
        yield Notice("local_search", words)
    if others:
        words = "The game has at least {count} equilibria, and the players may end in any. The others are listed."
        yield Notice("several_equilibria", words, count=others + 1)
    elif plan.terminal and is_extinct(study, plan.terminal.optimum) and worthwhile(study, long_runs(study).optima):
        words = "The game also has a steady state with a living stock. No equilibrium that leads there was found."
        yield Notice("several_equilibria", words)
    if not (is_isolated(plan.optimum) and (not plan.terminal or is_isolated(plan.terminal.optimum))):
        words = (
            "This is one of a continuum of equilibria: how the players share the effort is not determined, and so "
            "neither are their gains and prices. That happens with linear gains, where they commit to numbers, "
            "or where they share a rule that binds."
        )
        yield Notice("continuum_of_equilibria", words)


def _rents(optimum: Optimum) -> Iterator[Notice]:
    """What the prices of a conserved total's stocks mean without discounting."""
    problem = optimum.frame.problem
    if problem.delta:
        return
    for total in optimum.frame.totals:
        words = (
            "{total} is conserved, and without discounting one more unit of it would gain for ever. So {price} is the "
            "rent of one unit for one year, and the other prices are those of a unit that is paid back in {stock} "
            "a year later."
        )
        price = problem.spec.stocks[total.stock].price
        yield Notice("conserved_total", words, total=total.text, price=price, stock=total.stock)


def check_end(end: str) -> str:
    """Accept the kind of a path's `end`."""
    if end not in ENDS:
        raise InputError(unknown("end", end, ENDS))
    return end


def best_plan(study: Study, years: int, end: str, start: Array | None = None) -> Plan:
    """The best plan for some `years`, with an `end` from ENDS. `start` has the user's own controls by year."""
    years = study.check_years(years)
    check_end(end)
    final = years if study.problem.final_rules else None
    if end == "infinite":
        return endless_path(study, best_first_stage(study, final, start), years)
    known = []
    if study.has_choice:
        known = cycles_for_paths(study)[:1] + worthwhile(study, long_runs(study).optima)[:4]
    return free_path(study, study.path(years, "free", final), known, start)


def path(study: Study, years: int, end: str, start: Array | None = None) -> SolutionRecord:
    """The record of the `best_plan`."""
    return recorded(study, best_plan(study, years, end, start), years, end)


def recorded(study: Study, plan: Plan, years: int, end: str) -> SolutionRecord:
    """The record of a `plan`'s first `years`."""
    has_value = end == "free" or study.is_discounted
    # A plan that differs only after the reported years is no other answer.
    shown = [plan.optimum]
    for other in (other.optimum for other in plan.others if other.years >= years):
        stocks = other.trajectory.stocks[: years + 1]
        if all(study.distance(stocks, each.trajectory.stocks[: years + 1]) > SMALL for each in shown):
            shown.append(other)
    return summarize(
        plan.optimum,
        int(years),
        notices=(
            *search_notices(study, plan.search),
            *_coarseness(study, plan),
            *_truncation(plan),
            *_rents(plan.optimum),
            *_game_notices(study, plan, len(shown) - 1),
        ),
        call={"command": "path", "years": int(years), "end": end, "solver": study.settings.route},
        present_value=plan.optimum.value if has_value else None,
        others=tuple(
            Alternative(discounted_gains(other, years), values_of(other, years), other.value if has_value else None)
            for other in shown[1:]
        ),
        search=plan.search,
        evidence=Evidence(study, plan),
    )
