"""The rule under shocks, and its first year from any stocks: the controls, mean quantities, value and prices."""

from dataclasses import replace

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.bellman.collocation import Collocation, tolerance
from harvestopt.bellman.newton import BARRIER, Newton, PricedDecision
from harvestopt.bellman.operator import scan
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.bellman.wide_grid import box_around
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.futures import Futures
from harvestopt.dynamics.shocks import Shocks
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.sizes import Sizes, typical_sizes
from harvestopt.dynamics.transition import transition_of
from harvestopt.dynamics.viability import within_kernel
from harvestopt.errors import SolveError
from harvestopt.feedback.policy.rule import ROUGHEST, VALUE, Answers, OptimalRule, known_stocks
from harvestopt.feedback.policy.shocks.problem import before_the_draw, has_worst_outcome, infeasible, refuse_unfit
from harvestopt.model.records import Problem
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed

KINK = 1e-4
"""Next to a kink a spline errs by this share, so that no value is held to less."""
_FIRST_UNIT = 1e-3
"""An empty stock is priced at this share of the grid's first cell."""
_DOOMED = 0.01
"""A smaller violation may be the spline's error at the edge of the feasible stocks."""
_LOOSENING = 1e-5
"""The share of its range by which a rule is loosened, to see whether more of it gains anything."""
_FADED = 0.01
"""A stock below this share of the grid's top may be fading away."""


class SplineRule(OptimalRule):
    """The rule that is greedy for a spline value function. It pickles.

    Parameters
    ----------
    futures : Futures
        The problem, its random numbers, and the stocks at which the rule must be right.
    known : array
        Rows of stocks that a good plan may pass through.
    """

    function: ValueFunction[PricedDecision]

    def __init__(self, futures: Futures, known: Array) -> None:
        collocation = Collocation(futures, known)
        found = collocation.solution()
        self.futures = futures
        self.known = known
        self.feasible = futures.feasible
        self.function = found.function
        self.wide = collocation.wide.function
        """The wide grid's solution."""
        self.change = found.change
        """By what share the last level moved V at the initial or wanted stocks. It is infinite if that level failed."""
        self.tolerance = tolerance(known.shape[1])
        if not self.change <= ROUGHEST:
            raise unreliable(self, f"It could not be refined, since {self.roughness()}.")

    @property
    def newton(self) -> Newton:
        """The maximiser."""
        assert isinstance(self.function.maximiser, Newton)
        return self.function.maximiser

    def widened(self, stocks: Array) -> "SplineRule":
        problem = self.feasible.problem
        try:
            return SplineRule(replace(self.futures, wanted=stocks), self.known)
        except SolveError as error:
            ends = zip(problem.spec.stocks, *self.function.box, strict=True)
            reach = listed([f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ends])
            remedy = "Ask for stocks nearer to those."
            if not problem.delta and not stocks.all():
                remedy = "Leave out empty stocks: with no discounting, they can have a mean gain of their own."
            raise SolveError(
                f"{problem.title}: the rule under the shocks is known for {reach}. Some of the stocks asked for lie "
                f"beyond that, and no rule that can be trusted was found on a wider grid. {remedy}"
            ) from error

    def roughness(self) -> str:
        if self.change < max(self.tolerance, KINK):
            return ""
        if np.isfinite(self.change):
            return f"V may still be off by {self.change:.1e} of itself"
        return "policy iteration did not converge"

    def resolves(self, stocks: Array, cells: int = 1) -> Mask:
        """Which rows of `stocks` are on the grid, and are not lost in its lowest `cells`, as a decaying stock is."""
        lowest = np.array([axis[: cells + 1] for axis in self.function.operator.approximation.axes]).T
        is_steep = (lowest[0] >= 0) & (3 * lowest[0] < lowest[1])
        # A stock that comes and goes is linear in those cells, and is not lost.
        lost = is_steep & (stocks > 0) & (stocks < np.minimum(lowest[-1], _FADED * self.function.box.high))
        return self.function.box.covers(stocks) & ~lost.any(axis=1)

    @np.errstate(all="ignore")
    def first_year(self, stocks: Array, *, priced: bool = True, year: int = 0) -> Answers:
        """The answers in some `year`. They are blank off the grid, and where no controls are feasible."""
        transition = self.feasible.transition
        problem = transition.problem
        decision = self.function.decide(stocks, year)
        controls = np.where(
            stocks.all(axis=1, keepdims=True), decision.controls, self._without_idle(stocks, decision, year)
        )
        prices, exact = self._stock_prices(stocks, decision, year)
        names = [*transition.names, *(stock.price for stock in problem.spec.stocks.values())]
        table = np.hstack([self.function.operator.mean_values(stocks, controls, year), prices])
        columns = dict(zip(names, table.T, strict=True)) | self._rule_prices(stocks, decision, year)
        if problem.delta:
            columns[VALUE] = decision.value
        barred = (decision.violation > 0) | self.feasible.breaks_stock_rule(stocks, year)
        barred |= ~self.function.box.covers(stocks) | self._are_doomed(stocks, year)
        return Answers(columns, np.where(exact, "exact", "grid")).bar(barred, transition.n)

    def _are_doomed(self, stocks: Array, year: int) -> Mask:
        """The rows from which the rule clearly breaks a constraint in the coming years, even with mean draws."""
        if not (self.feasible.constraints.on_stocks.any() or self.newton.penalised):
            return np.zeros(len(stocks), dtype=bool)
        years = max(self.feasible.last_change - year, 0) + 20
        runs = simulate(self.feasible, self.function.interpolated, stocks, years, year)
        return runs.violations.max(axis=0) > _DOOMED

    def _stock_prices(self, stocks: Array, decision: PricedDecision, year: int) -> tuple[Array, Mask]:
        """The prices of the stocks, and the rows in which they are exact. Elsewhere they are the spline's slopes.

        An empty stock is priced at a trace of it. A price that exceeds the slope of its cell has no end, and is blank.
        """
        empty = (stocks == 0) & (self.feasible.transition.stock_bounds(year)[0] == 0)
        if empty.any():
            first_cells = np.array([axis[1] for axis in self.function.operator.approximation.axes])
            stocks = np.where(empty, _FIRST_UNIT * first_cells, stocks)
            decision = self.function.decide(stocks, year)
        slopes = self.function.of(year).derivatives(stocks)[0]
        prices = np.where(decision.exact[:, None], decision.prices, slopes)
        is_finite = np.abs(prices) <= (1.03 if stocks.shape[1] == 1 else 1.25) * np.abs(slopes) + 1e-9
        return np.where(empty & ~is_finite, np.nan, prices), decision.exact

    def _without_idle(self, stocks: Array, decision: PricedDecision, year: int) -> Array:
        """The controls of a `decision`. One that has nothing to act on is arbitrary, and is reported as no harvest."""
        transition = self.feasible.transition
        controls = decision.controls.copy()
        before = np.column_stack(transition.step(stocks, controls, year))
        for j, idle in enumerate(transition.idle(year)):
            trial = controls.copy()
            trial[:, j] = idle
            controls[(np.column_stack(transition.step(stocks, trial, year)) == before).all(axis=1), j] = idle
        return controls

    def _rule_prices(self, stocks: Array, decision: PricedDecision, year: int) -> dict[str, Array]:
        """The gain from loosening each rule a little. A rule on the stocks alone was for the year before to obey."""
        prices = {}
        for i, rule in enumerate(self.feasible.problem.rules):
            if not rule.holds_in(year):
                continue
            multiplier = decision.multipliers[:, i] * ~self.feasible.constraints.on_stocks[i]
            price = prices[rule.price] = np.where(decision.exact, multiplier, np.nan)
            binds = price > 0
            if rule.sense != "==" and binds.any():
                # Where another constraint binds with it, the two share the multiplier, and loosening one may gain less.
                loosened = self._loosened(stocks[binds], decision.controls[binds], i, year)
                price[binds] = np.where(loosened < 0.99 * price[binds], loosened, price[binds])
        return prices

    def _loosened(self, stocks: Array, controls: Array, number: int, year: int) -> Array:
        """The multiplier of the rule with some `number`, once it is loosened a little."""
        programs = self.newton.programs(stocks, year, self.function.of(year + 1))
        slopes = programs.derivatives(np.arange(len(stocks)), controls, programs.allowance)[2][:, number]
        programs.allowance[:, number] = _LOOSENING * (np.abs(slopes) * self.feasible.spans(stocks, year)).sum(axis=1)
        found = programs.maximum(controls, BARRIER)
        return np.where(found.converged, found.multipliers[:, number], np.nan)


def unreliable(rule: SplineRule, cause: str | Notice) -> SolveError:
    """The error for a `rule` that cannot be trusted, for some `cause`."""
    return SolveError(
        "{title}: no rule under the shocks was found that can be trusted. {cause} Round any sharp corner more widely, "
        "or narrow the shocks. Rules of your own can be tried with {risk}.",
        title=rule.feasible.problem.title,
        cause=cause,
        risk=Option("risk(policies=...)", "risk --policy"),
    )


def spline_rule(study: Study, seed: int) -> SplineRule:
    """The rule of a `study` under its model's shocks, on a box round the futures of some `seed`."""
    problem = before_the_draw(study.problem)
    refuse_unfit(Shocks(problem))
    with explained(study, 1):
        known = known_stocks(study)
    feasible = _feasible(problem)
    # Under the other distributions no outcome is the worst, and a limit is kept but for one draw in a million.
    if all(map(has_worst_outcome, problem.spec.shocks)):
        transition = feasible.transition
        reach = box_around(feasible, np.vstack([transition.initial, known]), 2)
        viable = within_kernel(feasible, reach, scan(81, transition.k))
        if viable is not problem:
            feasible = _feasible(viable, feasible.sizes)
    initial = feasible.transition.initial
    if not np.allclose(initial, initial.clip(*feasible.transition.stock_bounds(0)), 1e-6, 0):
        raise infeasible(problem)
    return SplineRule(Futures(feasible, known[:0], seed), known)


def _feasible(problem: Problem, sizes: Sizes | None = None) -> FeasibleSet:
    transition = transition_of(problem)
    return FeasibleSet(transition, sizes or typical_sizes(transition), shocks=Shocks(problem))
