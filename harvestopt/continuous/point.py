"""The numbers of a result in continuous time, laid out so that the formulas of its Hamiltonian can be evaluated."""

import numpy as np

from harvestopt.continuous.collocation import with_limits
from harvestopt.continuous.euler import parameters_at
from harvestopt.continuous.solve import TimeEvidence
from harvestopt.model.conditions.algebra import Evaluator, formula
from harvestopt.model.conditions.lagrangian import Lagrangian
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.summary import with_copies

_AT_BOUND = 1e-7
"""A value is at a bound if it is nearer to it than this share of its level."""


class TimePoint:
    """A `result` at some `times`, as a point at which `now` evaluates formulas. A steady state has one time.

    The numbers are the reported ones at the times that are reported, and those of the solution's mesh in between.
    Points that evaluate the same formulas must share their `lagrangian`, which names the derivatives in them.
    """

    def __init__(self, result: SolutionRecord, times: Array, lagrangian: Lagrangian | None = None) -> None:
        evidence: TimeEvidence = result.evidence
        self.problem = problem = with_limits(evidence.problem)
        self.spec = spec = problem.spec
        self.result = result = with_copies(result, problem)
        self.lagrangian = lagrangian or Lagrangian(problem)
        self.times = times
        self.dates = len(times)
        self.pace = evidence.dynamics.pace
        variables = [*spec.stocks, *problem.choices]
        prices = [each.price for each in problem.priced if each not in problem.final_rules]
        if solution := evidence.solution:
            plan = solution.plan
            sides = [solution.at(times, side) for side in ("right", "left")]
            right, left = (np.hstack([each.stocks, each.controls, each.prices, each.rule_prices]) for each in sides)
            columns = np.where((times < plan.task.years)[:, None], right, left).T
            given = parameters_at(problem, times) | dict(zip([*variables, *prices], columns, strict=True))
            reported = np.isin(times, result.times[:-1])
            for name, series in result.figures.items():
                if name in given:
                    own = series[np.searchsorted(result.times, times[reported])]
                    given[name][reported] = np.where(np.isnan(own), given[name][reported], own)
            elements = plan.path.elements_of(times, "left")
            stocks, controls, capital, money = (each[elements] for each in plan.levels)
        else:
            assert evidence.state
            state, _ = settle(evidence.state)
            given = {name: np.array([value]) for name, value in problem.parameters_in(None).items()}
            given |= dict.fromkeys(prices, np.zeros(1))
            given |= {name: series for name, series in result.figures.items() if name in (*variables, *prices)}
            if result.ranges:
                # The ends of several ranges need not go together, as the solver's own duals do.
                duals = state.instance.prices
                given |= {name: np.sign(given[name] + 1e-300) * np.abs(state.z[duals[name].rows]) for name in duals}
            stocks, controls = (state.scales.levels[each] for each in (state.instance.stocks, state.instance.controls))
            money = np.array([state.scales.gain * self.pace])
            capital = money[:, None].repeat(len(spec.stocks), axis=1)
        self.levels = dict(zip(variables, np.hstack([stocks, controls]).T, strict=True))
        """The size of each stock and each free control."""
        self.units = dict(zip(spec.stocks, (capital / stocks).T, strict=True))
        """The size of each stock's price, by the stock."""
        self.flow = money / self.pace
        """The size of the gain."""
        self.now = Evaluator(given, self.lagrangian.definitions)

    def bounds(self, name: str) -> Array:
        """Two rows: the lower and the upper bound of the stock or the control of that `name`."""
        ends = np.outer([-np.inf, np.inf], np.ones(self.dates))
        for side, bound in enumerate((self.spec.stocks.get(name) or self.spec.controls[name]).bounds):
            if bound is not None:
                ends[side] = self.now.value(formula(bound))
        return ends

    def at_bounds(self, name: str) -> tuple[Mask, Mask]:
        """The times at which a stock or a free control is at its lower bound, and those at its upper."""
        low, high = self.bounds(name)
        value = self.now.given[name]
        margin = _AT_BOUND * self.levels[name]
        return value <= low + margin, value >= high - margin
