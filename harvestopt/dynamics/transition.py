"""One year of a regime as numerical functions, to run it forward."""

import copy
from dataclasses import dataclass
from math import inf
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.modeling.records import Control, Problem, Stock
from harvestopt.solvers.compiled import Array, Mask, call
from harvestopt.solvers.translate import translate


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Stocks and free controls, one row a year. A path has one more row of stocks: the final ones."""

    stocks: Array
    controls: Array
    prices: Array | None = None
    """Of the stocks, in their rows."""
    rule_prices: Array | None = None

    def rows(self, wanted: slice | list[int]) -> "Trajectory":
        prices = (None if part is None else part[wanted] for part in (self.prices, self.rule_prices))
        return Trajectory(self.stocks[wanted], self.controls[wanted], *prices)

    @np.errstate(all="ignore")
    def continued(self, kept: int, years: int) -> "Trajectory":
        """The first years of a solved path, and then each series at its last rate of growth, if that was steady."""

        def rows(own: Any, count: int) -> Array:
            before, trend = own[kept - 2] / own[kept - 3], own[kept - 1] / own[kept - 2]
            trend = np.where(np.abs(trend - before) < 1e-2 * np.abs(trend - 1), np.clip(trend, 1e-2, 1e2), 1)
            later = own[kept - 1] * trend ** np.arange(1, count - kept + 1)[:, None]
            return np.concatenate([own[:kept], np.nan_to_num(later, posinf=1e300, neginf=-1e300)])

        parts = zip((self.stocks, self.controls, self.prices, self.rule_prices), (1, 0, 1, 0), strict=True)
        return Trajectory(*(rows(part, years + more) for part, more in parts))


class Transition:
    def __init__(self, problem: Problem) -> None:
        spec = problem.spec
        records: list[Stock | Control] = [*spec.stocks.values(), *(spec.controls[name] for name in problem.choices)]
        self.n, self.k = len(spec.stocks), len(problem.choices)
        bounds = [record.bounds for record in records]
        translated = translate(
            [
                [stock.next for stock in spec.stocks.values()],
                [problem.regime.maximize],
                [rule.excess for rule in problem.rules],
                [-inf if low is None else low for low, _ in bounds],
                [inf if high is None else high for _, high in bounds],
            ],
            [record.symbol for record in records],
            [parameter.symbol for parameter in spec.parameters.values()],
            [(spec.controls[name].symbol, policy) for name, policy in problem.regime.fix.items()],
        )
        x, u = ca.vertsplit(translated.x, [0, self.n, self.n + self.k])
        self._step = ca.Function("step", [x, u, translated.p], translated.parts[:2])
        self._bounds = ca.Function("bounds", [translated.p], translated.parts[3:])
        self._excess = ca.Function("excess", [x, u, translated.p], translated.parts[2:3])
        self._tune(problem)

    def _tune(self, problem: Problem) -> None:
        self.problem, self.initial = problem, np.array(list(problem.initial.values()))
        self._parameters = np.array([list(problem.parameters_in(t).values()) for t in range(problem.last_change + 1)])

    def retuned(self, problem: Problem) -> "Transition":
        """A copy for other values of the parameters, which shares the compiled functions."""
        twin = copy.copy(self)
        twin._tune(problem)
        return twin

    def parameters(self, year: int | None = None) -> Array:
        last = len(self._parameters) - 1
        return np.asarray(self._parameters[last if year is None else min(year, last)])

    def bounds(self, year: int | None = None) -> tuple[Array, Array]:
        """Of the stocks and then the free controls."""
        low, high = call(self._bounds, self.parameters(year))
        return low, high

    def excess(self, stocks: Array, controls: Array, year: int | None = None) -> Array:
        """By how much each rule is overstepped, whether or not it holds in that year."""
        return call(self._excess, stocks, controls, self.parameters(year))[0]

    def is_stable(self, stocks: Array, parameters: Array) -> Mask:
        """Whether each of some steady states of a regime with no choice draws nearby stocks to it."""
        x, p = ca.SX.sym("x", self.n), ca.SX.sym("p", parameters.shape[1])
        slopes = ca.Function("slopes", [x, p], [ca.densify(ca.jacobian(self._step(x, [], p)[0], x))])
        matrices = np.nan_to_num(call(slopes, stocks, parameters)[0]).reshape(-1, self.n, self.n)
        return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=1) < 1)

    def run(self, stocks: Array, controls: Array, years: int) -> Array:
        """The stocks in each of the next years under constant controls, kept within their bounds."""
        x, (low, high) = ca.MX.sym("x", self.n), (bound[: self.n] for bound in self.bounds())
        after = self._step(x, controls, self.parameters())[0]
        # fmin and fmax would hide a NaN.
        kept = ca.if_else(after < low, low, ca.if_else(after > high, high, after))
        return call(ca.Function("year", [x], [kept]).mapaccum(years), stocks)[0].reshape(years, self.n)

    def step(self, stocks: Array, controls: Array, year: int | None = None) -> tuple[Array, Array]:
        """Next year's stocks and this year's gain; in the long run if no year is given."""
        after, gain = call(self._step, stocks, controls, self.parameters(year))
        return after, gain[..., 0]
