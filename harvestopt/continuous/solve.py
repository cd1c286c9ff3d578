"""The questions that can be put to a continuous problem, its steady state and its path, and their records."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.continuous.collocation import span_of
from harvestopt.continuous.dynamics import Dynamics
from harvestopt.continuous.euler import instant, parameters_at, rows_of
from harvestopt.continuous.hamiltonian import is_sufficient
from harvestopt.continuous.refinement import Refined, converged
from harvestopt.continuous.search import PathSearch
from harvestopt.errors import InputError, SolveError, UnboundedError
from harvestopt.feedback.policy.rule import endless
from harvestopt.model.checks import check_number
from harvestopt.model.expressions import leaves
from harvestopt.model.players import gain_name
from harvestopt.model.problem import broken_at_start, require_autonomous
from harvestopt.model.records import MAX_YEARS, Problem
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import summary
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import living
from harvestopt.paths.optimization.record import Alternative, SearchSummary, SolutionRecord
from harvestopt.paths.optimization.solve import check_end, search_notices
from harvestopt.paths.optimization.steady import worthwhile
from harvestopt.paths.optimization.tolerances import SMALL
from harvestopt.paths.optimization.user_start import read_start
from harvestopt.wording import listed

if TYPE_CHECKING:
    from harvestopt.analysis.explanation.marginal_values import MarginalValue
    from harvestopt.analysis.sensitivity.derivatives import Jacobian

MAX_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class TimeEvidence:
    """What a result in continuous time was made from: a `state` or a `solution`, and the `search` that found it."""

    dynamics: Dynamics
    search: PathSearch | None
    state: Optimum | None = None
    solution: Refined | None = None

    @property
    def problem(self) -> Problem:
        return self.search.task.asked if self.search else self.dynamics.problem

    def marginal_values(self, result: SolutionRecord, time: float) -> "tuple[list[MarginalValue], list[MarginalValue]]":
        """The marginal values of the stocks and of the controls of a `result`, at one `time`."""
        from harvestopt.continuous.explanation import marginal_values

        return marginal_values(result, time)

    def curves(self, result: SolutionRecord) -> SolutionRecord:
        """A path's `result` at the many times that its figure needs."""
        from harvestopt.continuous.curves import curves

        return curves(result)

    def jacobian(self, result: SolutionRecord, names: Sequence[str]) -> "Jacobian":
        """The derivatives of a `result` by the parameters of these `names`."""
        from harvestopt.continuous.sensitivity import jacobian

        return jacobian(result, names)


def solved(
    problem: Problem,
    settings: Settings,
    compiled: Cache | None = None,
    years: Any = None,
    end: str = "infinite",
    step: Any = None,
    start: Any = None,
) -> SolutionRecord:
    """The path of a `problem` with the arguments of `Model.path`, or with no `years` its steady state."""
    if years is None:
        return steady_state(Dynamics(endless(problem), settings, compiled))
    times = _times(years, step)
    is_endless = check_end(end) == "infinite"
    dynamics = Dynamics(problem, settings, compiled, None if is_endless else times[-1])
    own = read_start(dynamics.study.of(instant(problem).problem), start) if start is not None else None
    return path(PathSearch(dynamics, times[-1], is_endless).explore(own), times)


def check_years(years: Any) -> float:
    """Some `years` as the length of a path, which need not be whole."""
    if isinstance(years, bool) or not 0 < check_number(years, "years") <= MAX_YEARS:
        raise InputError(f"years must be above 0 and at most {MAX_YEARS:,}, not {years!r}.")
    return float(years)


def _times(years: Any, step: Any) -> Array:
    """The times 0, `step`, 2·`step` and so on, and last the end of the `years`."""
    years = check_years(years)
    if step is None:
        step = 1.0
    if not check_number(step, "The step") >= years / MAX_ROWS:
        raise InputError(
            f"The step is {step:g}, and must be at least {years / MAX_ROWS:g}, which gives {MAX_ROWS:,} rows."
        )
    rows = (float(f"{step * i:.12g}") for i in range(max(int(np.ceil(years / step - 1e-9)), 1)))
    return np.array([*rows, years], dtype=float)


def steady_state(dynamics: Dynamics) -> SolutionRecord:
    """The steady state to which the best plan of some `dynamics` leads."""
    problem = dynamics.problem
    require_autonomous(problem)
    notices: list[Notice] = []
    worths: dict[Optimum | None, float | None] = {}
    search: PathSearch | None
    try:
        search = PathSearch(dynamics, 1, True).explore()
        best = search.best()
        state = search.destination(best)
        worths = {each.plan.terminal: each.plan.value for each in reversed(search.plans) if each.plan.has_value}
        if best.chatters:
            converged(best)
        if not state:
            raise SolveError(
                f"{problem.title}: the best path from the initial stocks settles in no steady state. See the path."
            )
    except SolveError as error:
        # An equilibrium is an answer without a path to it. So is the state under a rule for the long run.
        stands_alone = (
            problem.regime.players
            or problem.regime.given
            or any(broken_at_start(problem, each) for each in problem.rules)
        )
        states = worthwhile(dynamics.yearly, dynamics.found.optima)
        if isinstance(error, UnboundedError) or not (stands_alone and states):
            raise
        state = states[0]
        search = None
        words = "This meets the optimality conditions, but whether the best path ends here is not known. {cause}"
        notices.append(Notice("not_reached", words, cause=error.notice))
    found = dynamics.found
    others = [each for each in living(dynamics.yearly, found.optima) if each is not state]
    searched = _summary(search) if search else SearchSummary(method="multistart")
    if problem.choices:
        searched = replace(searched, starts=found.starts or searched.starts, optima=len(found.optima))
    if search:
        notices += _doubts(search, searched)
    record = summary.summarize(
        state,
        1,
        notices=(*notices, *_equilibria(problem, len(others)), *_dated(problem)),
        call={},
        others=tuple(Alternative(each.value, summary.values_of(each, 1), worths.get(each)) for each in others),
        search=searched,
        evidence=TimeEvidence(dynamics, search, state),
    )
    empty = {name: price for name, price in dynamics.empty_prices(state).items() if name in record.prices}
    return replace(
        record,
        prices={**record.prices, **empty},
        ranges={**record.ranges, **{name: np.append(price, price + np.inf)[None] for name, price in empty.items()}},
        inputs={"command": "steady", "solver": dynamics.settings.route, **summary.inputs(problem)},
        # A rate of 1 does not take all there is, as a share of 1 does.
        notices=tuple(notice for notice in record.notices if notice.code != "full_harvest"),
    )


def _summary(search: PathSearch) -> SearchSummary:
    """How the best plan of a `search` was found."""
    study = search.study
    if not study.has_choice:
        return SearchSummary()
    cut_short = study.refuse_if_cut_short(search.failures, search.starts)
    found = SearchSummary(method="multistart", starts=search.starts, optima=len(search.plans), cut_short=cut_short)
    if study.problem.has_rivals or "simulations" not in vars(search):
        return found
    found = replace(found, policies=search.simulations.simulated)
    if not study.problem.regime.given:
        found = replace(found, sufficient=is_sufficient(search.plans[0]))
    if function := search.simulations.value_function:
        return replace(found, method="dynamic programming", grid=function.lattice.shape)
    return found


def _doubts(search: PathSearch, searched: SearchSummary) -> Iterator[Notice]:
    """The reasons why a `search` may have missed the best plan. It is summed up in `searched`."""
    yield from search_notices(search.study, searched)
    if searched.sufficient is not False or not searched.grid:
        return
    words = (
        "The problem is not concave, and {cause}, so that a better plan may exist. Try a plan of your own with {start}."
    )
    start = Option("path(start=...)", "path --start FILE")
    if not search.is_complete:
        yield Notice("local_search", words, cause="no optimum was found near the grid's own plan", start=start)
    elif len(searched.grid) > FINE and len(search.plans) > 1:
        yield Notice("local_search", words, cause="the grid is too coarse to show all its optima", start=start)


def _equilibria(problem: Problem, others: int) -> Iterator[Notice]:
    if others and len(problem.regime.players) > 1:
        words = "The game has at least {count} equilibria, and the players may end in any. The others are listed."
        yield Notice("several_equilibria", words, count=others + 1)


def _dated(problem: Problem) -> Iterator[Notice]:
    spec = problem.spec
    if names := [name for name, each in spec.quantities.items() if spec.time in leaves(each.symbol.expr)]:
        words = "What depends on the time has no steady value, and is shown as at time 0: {names}."
        yield Notice("quantity_at_time_zero", words, names=listed(names))


def figures_of(solution: Refined, times: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The values and the prices of a `solution` by name, at some `times`. A rule has none where it does not hold."""
    plan = solution.plan
    problem = plan.task.problem
    rows = solution.at(times)
    transition = instant(problem)
    table = transition.values(rows.stocks, rows.controls, rows_of(parameters_at(problem, times)))
    prices = {stock.price: column for stock, column in zip(problem.spec.stocks.values(), rows.prices.T, strict=True)}
    for rule, column in zip((each for each in problem.rules if each.years != "end"), rows.rule_prices.T, strict=True):
        first, last = span_of(problem, rule)
        holds = (first <= times) & (times < last)
        if first == last and first in times:
            # A rule for one moment is priced as a lump, and not by the year.
            column = np.full(len(times), plan.price_at_edge(f"{rule.name}.3", first) if first else 0.0)
            holds = times == first
        if rule.sense != "==":
            column = column.clip(0)
        if holds.any() and rule.name in problem.spec.rules:
            prices[rule.price] = np.where(holds, column, np.nan)
    return dict(zip(transition.names, table.T + 0.0, strict=True)), {name: each + 0.0 for name, each in prices.items()}


def totals_of(solution: Refined) -> dict[str, Any]:
    """The objective of a `solution`, which is the discounted gain of the reported time, and any present value."""
    plan = solution.plan
    totals = {"objective": float(plan.gains[: plan.reported].sum())}
    if plan.has_value:
        totals["present_value"] = plan.value
    return totals


def _final_figures(solution: Refined) -> dict[str, Any]:
    """The stocks and the prices at the end of the reported time of a `solution`."""
    plan = solution.plan
    problem = plan.task.problem
    end = solution.at(np.array([plan.task.years]), "left")
    prices = end.prices[0]
    exact = np.asarray(plan.optimum.trajectory.prices)[plan.reported]
    # The price at an edge is far more exact, but leaves out the jump that a stock on its bound makes there.
    prices = np.where(
        np.abs(prices - exact) < SMALL * (plan.levels.capital / plan.levels.stocks)[plan.reported - 1], exact, prices
    )
    final_prices = dict(
        zip((each.price for each in problem.spec.stocks.values()), (prices + 0.0).tolist(), strict=True)
    )
    for rule in problem.final_rules:
        final_prices[rule.price] = plan.price_at_edge(rule.name, plan.task.years)
    return {
        "final_stocks": dict(zip(problem.spec.stocks, end.stocks[0].tolist(), strict=True)),
        "final_prices": final_prices,
    }


def path(search: PathSearch, times: Array) -> SolutionRecord:
    """The record of the best plan of a `search`, at some `times` of which the last is that of the final stocks."""
    solution = converged(search.best())
    plan = solution.plan
    task = plan.task
    problem = task.problem
    values, prices = figures_of(solution, times[:-1])
    final = _final_figures(solution)
    others = []
    own = solution.at(times).stocks
    for other in search.plans[1:]:
        # A plan that differs only after the reported time is no other answer.
        if search.study.distance(other.at(times).stocks, own) > 10 * SMALL:
            totals = totals_of(other)
            others.append(
                Alternative(totals["objective"], figures_of(other, times[:-1])[0], totals.get("present_value"))
            )
    searched = _summary(search)
    years = int(task.years) if task.years.is_integer() else task.years
    call = {"command": "path", "years": years, "end": "infinite" if task.is_endless else "free"}
    record = SolutionRecord(
        kind="path",
        model=problem.spec.name,
        regime=problem.regime.name,
        unit=summary.gain_unit(problem),
        values=values,
        prices=prices,
        entries=summary.entries(problem, {each.price: each.name for each in problem.spec.priced}),
        others=tuple(others),
        search=searched,
        notices=(
            *_doubts(search, searched),
            *_equilibria(task.asked, len(others)),
            *summary.emptied(task.asked, values, final["final_stocks"]),
            *_unpriced(problem, prices),
        ),
        inputs={**call, "solver": task.settings.route, **summary.inputs(task.asked)},
        times=tuple(times.tolist()),
        switches=solution.switches,
        mesh_error=solution.error,
        evidence=TimeEvidence(search.dynamics, search, solution=solution),
        **final,
        **totals_of(solution),
    )
    if not problem.game:
        return record
    gains = {
        each.name: float(plan.integral(plan.quantity(gain_name(each)))[: plan.reported].sum())
        for each in problem.game.regime.players
    }
    return replace(summary.of_game(record, problem), gains=gains)


def _unpriced(problem: Problem, prices: dict[str, Array]) -> Iterator[Notice]:
    if names := [name for name, stock in problem.spec.stocks.items() if np.isnan(prices[stock.price]).any()]:
        words = "No price is given for {stocks} where the plan does not determine one, as when a stock is all but gone."
        yield Notice("no_finite_price", words, stocks=listed(names))
