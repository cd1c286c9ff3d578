"""The rule under chance, and its first year from any stocks: the controls, mean quantities, value and prices."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.bellman.collocation import Collocation, tolerance
from harvestopt.bellman.newton import BARRIER, Newton, PricedDecision
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.dynamics.futures import Futures
from harvestopt.dynamics.simulator import simulate
from harvestopt.errors import SolveError
from harvestopt.feedback.policy.rule import ROUGHEST, VALUE, Answers, OptimalRule
from harvestopt.feedback.policy.shocks.appraisal import Appraisal
from harvestopt.feedback.policy.shocks.bound import Bound, Relaxation
from harvestopt.model.discrete import hidden_names
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.ipopt import Settings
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
_AHEAD = 3
"""An answer is trusted if the stocks stay on the grid for so many years."""


class GreedyRule(OptimalRule):
    """The rule that is greedy for a smooth value function. It pickles.

    Parameters
    ----------
    futures : Futures
        The problem, its random numbers, and the stocks at which the rule must be right.
    settings : Settings
        IPOPT's settings, for the paths that bound the rule's loss.
    """

    function: ValueFunction[PricedDecision]
    change: float
    tolerance: float
    """The estimated error of V at the initial stocks, as a share of it, and what that should stay below."""
    offset = 0.0
    """What is added to the function's V, or with no discounting to its mean gain, to give the rule's own."""

    def __init__(self, futures: Futures, settings: Settings) -> None:
        self.futures = futures
        self.feasible = futures.feasible
        self.settings = settings

    @property
    def newton(self) -> Newton:
        """The maximiser."""
        assert isinstance(self.function.maximiser, Newton)
        return self.function.maximiser

    @cached_property
    def bound(self) -> Bound | None:
        """The bound on the rule's loss. The grid of one or two stocks is fine enough to need none."""
        if self.feasible.transition.dimension <= FINE:
            return None
        return Relaxation(Appraisal(self.function, self.futures.seed)).bound(self.settings)

    def policy(self, year: int, stocks: Array) -> Array:
        """The controls that `first_year` gives in a `year` at rows of `stocks`, as a policy for the simulator."""
        return self.function.greedy(year, stocks)

    def initial_value(self) -> float:
        """The function's value at the initial stocks, or with no discounting its mean gain, before the `offset`."""
        if not self.feasible.problem.delta:
            return self.function.mean_gain
        return float(self.function.decide(self.feasible.transition.initial[None]).value[0])

    def stages(self, stocks: Array, years: int, count: int) -> Iterator[tuple[Array, int]]:
        """The interpolated rule's run from rows of `stocks` in year 0, as a `count` of stages of so many `years`.

        Each gives its stocks by year and row, and the year in which it ends. The first also takes in the years that
        differ from the long run.
        """
        first = 0
        for stage in range(1, count + 1):
            end = self.feasible.last_change + stage * years
            visited = simulate(self.feasible, self.function.interpolated, stocks, end - first, first).stocks
            yield visited, end
            stocks = visited[-1]
            first = end

    @abstractmethod
    def _on(self, futures: Futures) -> "GreedyRule":
        """The same kind of rule on other `futures`."""

    def widened(self, stocks: Array) -> "GreedyRule":
        problem = self.feasible.problem
        try:
            return self._on(replace(self.futures, wanted=stocks))
        except SolveError as error:
            ends = self.grid_ranges().items()
            reach = listed([f"{name} from {axis['from']:.4g} to {axis['to']:.4g}" for name, axis in ends], most=6)
            remedy = "Ask for stocks nearer to those."
            if not problem.delta and not stocks.all():
                remedy = "Leave out empty stocks: with no discounting, they can have a mean gain of their own."
            raise SolveError(
                f"{problem.title}: the rule under the shocks is known for {reach}. Some of the stocks asked for lie "
                f"beyond that, and no rule that can be trusted was found on a wider grid. {remedy}"
            ) from error

    def resolves(self, stocks: Array, cells: int = 1) -> Mask:
        """Which rows of `stocks` the rule is known at. `cells` counts those of a grid in which a trace is lost."""
        return self.covers(stocks) | self.covers(stocks, self.feasible.last_change)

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
            columns[VALUE] = decision.value + self.offset
        for name in hidden_names(problem.spec):
            columns.pop(name, None)
        barred = (decision.violation > 0) | self.feasible.breaks_stock_rule(stocks, year)
        barred |= ~self.covers(stocks, year) | self._are_doomed(stocks, year)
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
            first_cells = np.array([axis[1] for axis in self.function.of(year).approximation.axes])
            stocks = np.where(empty, _FIRST_UNIT * first_cells, stocks)
            decision = self.function.decide(stocks, year)
        slopes = self.function.of(year).derivatives(stocks)[0]
        prices = np.where(decision.exact[:, None], decision.prices, slopes)
        is_finite = (
            np.abs(prices) <= (1.03 if self.feasible.transition.dimension == 1 else 1.25) * np.abs(slopes) + 1e-9
        )
        return np.where(empty & ~is_finite, np.nan, prices), decision.exact

    def _without_idle(self, stocks: Array, decision: PricedDecision, year: int) -> Array:
        """The controls of a `decision`. One that has nothing to act on is arbitrary, and is reported as no harvest."""
        transition = self.feasible.transition
        if transition.problem.spec.draws:
            # A control may act only through an event, or on its chance.
            return decision.controls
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


class SplineRule(GreedyRule):
    """The rule of a spline. `known` has rows of stocks that a good plan may pass through."""

    def __init__(self, futures: Futures, known: Array, settings: Settings) -> None:
        super().__init__(futures, settings)
        collocation = Collocation(futures, known)
        found = collocation.solution()
        self.known = known
        self.function = found.function
        self.wide = collocation.wide.function
        """The wide grid's solution."""
        self.change = found.change
        self.tolerance = tolerance(self.feasible.transition.dimension)
        if not self.change <= ROUGHEST:
            raise unreliable(self, f"It could not be refined, since {self.roughness()}.")

    def _on(self, futures: Futures) -> "SplineRule":
        return SplineRule(futures, self.known, self.settings)

    @np.errstate(all="ignore")
    def suffices(self, stocks: Array) -> Mask:
        """All levels of the states share one box. From a stock that one of them never sees, the rule may leave it."""
        inside = self.covers(stocks)
        if self.feasible.problem.spec.states and inside.any():
            runs = simulate(self.feasible, self.function.interpolated, stocks[inside], _AHEAD)
            stays = np.all([self.covers(rows) for rows in runs.stocks], axis=0)
            inside[inside] = stays | (runs.violations.max(axis=0) > _DOOMED)
        return inside

    def roughness(self) -> str:
        if self.change < max(self.tolerance, KINK):
            return ""
        if np.isfinite(self.change):
            return f"V may still be off by {self.change:.1e} of itself"
        return "policy iteration did not converge"

    def resolves(self, stocks: Array, cells: int = 1) -> Mask:
        """Which rows of `stocks` are on the grid, and are not lost in its lowest `cells`, as a decaying stock is."""
        axes = self.function.operator.approximation.axes
        lowest = np.array([axis.take([0, 1, cells], mode="clip") for axis in axes]).T
        is_steep = (lowest[0] >= 0) & (3 * lowest[0] < lowest[1])
        # A stock that comes and goes is linear in those cells, and is not lost.
        lost = is_steep & (stocks > 0) & (stocks < np.minimum(lowest[-1], _FADED * self.function.box.high))
        return self.covers(stocks) & ~lost.any(axis=1)


def unreliable(rule: GreedyRule, cause: str | Notice) -> SolveError:
    """The error for a `rule` that cannot be trusted, for some `cause`."""
    return SolveError(
        "{title}: no rule under the shocks was found that can be trusted. {cause} Round any sharp corner more widely, "
        "or narrow the shocks. Rules of your own can be tried with {risk}.",
        title=rule.feasible.problem.title,
        cause=cause,
        risk=Option("risk(policies=...)", "risk --policy"),
    )
