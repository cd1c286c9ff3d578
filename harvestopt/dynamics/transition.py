"""One year of a regime as numerical functions, for one set of stocks or for a batch."""

import copy
from functools import lru_cache
from math import inf
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from harvestopt.model.problem import policy_limits
from harvestopt.model.records import Control, Problem, Stock
from harvestopt.model.structure import Structure
from harvestopt.model.switches import switches
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.solvers.translate import translate

When: TypeAlias = int | Array | None
"""A year; None for the long run; or the parameters themselves, which may have a row for each row of stocks."""

ROUNDING = 1e-12
"""The share of a number that floating-point arithmetic may have changed."""


class Step(NamedTuple):
    """What one year leads to."""

    after: Array
    """Next year's stocks."""
    gain: Array
    excess: Array
    """By how much each rule is overstepped, whether or not it holds in that year."""


class Transition:
    """Stocks, controls and parameters in; next year's stocks, the gain and the rules' excess out.

    If any argument of a method has a row for each of many cases, so has the answer.

    Parameters
    ----------
    problem : Problem
        The regime and its numbers.
    all_controls : bool
        Whether the controls that the regime fixes are arguments too. Otherwise they follow their policies.
    given : array, optional
        By year, the numbers at which to hold the quantities that the regime takes as given. The last row holds for
        ever. Otherwise those quantities follow their definitions.
    """

    def __init__(self, problem: Problem, *, all_controls: bool = False, given: Array | None = None) -> None:
        spec, fixed, symbols = problem.spec, problem.regime.fix, problem.spec.symbols
        self.controls = list(spec.controls) if all_controls else problem.choices
        self.names = [*spec.stocks, *spec.controls, *spec.quantities]
        """The columns of `values`."""
        self.n, self.k = len(spec.stocks), len(self.controls)
        records: list[Stock | Control] = [*spec.stocks.values(), *(spec.controls[name] for name in self.controls)]
        bounds = [record.bounds for record in records]
        self._given = np.empty((1, 0)) if given is None else given
        held = [] if given is None else [symbols[name] for name in problem.regime.given]
        limits = [
            sign * (symbols[name] - bound)
            for name, ends in policy_limits(problem).items()
            for sign, bound in zip((-1, 1), ends, strict=True)
            if bound is not None
        ]
        translated = translate(
            [
                [stock.next for stock in spec.stocks.values()],
                [problem.regime.maximize],
                [rule.excess for rule in problem.rules],
                [symbols[name] for name in self.names],
                [fixed.get(name, symbols[name]) for name in self.controls],
                [-inf if low is None else low for low, _ in bounds],
                [inf if high is None else high for _, high in bounds],
                limits,
                [0 if problem.regime.salvage is None else problem.regime.salvage],
            ],
            [record.symbol for record in records],
            [*(parameter.symbol for parameter in spec.parameters.values()), *held],
            [(symbols[name], policy) for name, policy in fixed.items() if not all_controls],
            switches(problem),
        )
        after, gain, excess, values, policies, low, high, overstep, salvage = map(ca.densify, translated.parts)
        variables = translated.x
        arguments = [*ca.vertsplit(variables, [0, self.n, self.n + self.k]), translated.p]
        # Σ |x ∂c/∂x| is the size of the terms that cancel in a rule that binds.
        terms = ca.densify(ca.mtimes(ca.fabs(ca.jacobian(excess, variables)), ca.fabs(variables)))
        self._step = ca.Function("step", arguments, [after, gain, excess])
        self._rules = ca.Function("rules", arguments, [excess, terms])
        self._values = ca.Function("values", arguments, [values])
        self._policies = ca.Function("policies", arguments, [policies])
        self._bounds = ca.Function("bounds", [translated.p], [low, high])
        self._salvage = ca.Function("salvage", arguments, [salvage])
        policy_excess = ca.Function("policy_excess", arguments, [overstep])
        self.symbolic = {
            "step": self._step,
            "values": self._values,
            "bounds": self._bounds,
            "policy_excess": policy_excess,
        }
        """The CasADi functions, from which others can be composed."""
        self.composed: dict[type, Any] = {}
        """What has been composed from them, by its class. Copies share it."""
        self.equalities = np.array([rule.sense == "==" for rule in problem.rules], dtype=bool)
        self._tune(problem)

    def _tune(self, problem: Problem) -> None:
        self.problem, self.initial = problem, np.array(list(problem.initial.values()))
        self.last_change = max(problem.last_change, len(self._given) - 1)
        years = range(self.last_change + 1)
        given = self._given.take(years, axis=0, mode="clip")
        self._parameters = np.column_stack([[list(problem.parameters_in(t).values()) for t in years], given])
        self._limits = call(self._bounds, self._parameters)
        for array in self._limits:
            array.flags.writeable = False

    def retuned(self, problem: Problem) -> "Transition":
        """A copy for a `problem` with other numbers, which shares the compiled functions."""
        twin = copy.copy(self)
        twin._tune(problem)
        return twin

    def _row(self, year: int | None) -> int:
        last = len(self._parameters) - 1
        return last if year is None else min(year, last)

    def parameters(self, when: When = None) -> Array:
        """The parameters' values, in the order of their declaration."""
        return when if isinstance(when, np.ndarray) else np.asarray(self._parameters[self._row(when)])

    def bounds(self, when: When = None) -> tuple[Array, Array]:
        """The lower and the upper bounds of the stocks and then the controls."""
        if isinstance(when, np.ndarray):
            low, high = call(self._bounds, when)
        else:
            low, high = (limit[self._row(when)] for limit in self._limits)
        return low, high

    def stock_bounds(self, when: When = None) -> tuple[Array, Array]:
        """The lower and the upper bounds of the stocks."""
        low, high = self.bounds(when)
        return low[..., : self.n], high[..., : self.n]

    def control_bounds(self, when: When = None) -> tuple[Array, Array]:
        """The lower and the upper bounds of the controls."""
        low, high = self.bounds(when)
        return low[..., self.n :], high[..., self.n :]

    def idle(self, when: When = None) -> Array:
        """No harvest: the controls that are nearest to 0."""
        return np.asarray(np.clip(0.0, *self.control_bounds(when)))

    def step(self, stocks: Array, controls: Array, when: When = None) -> Step:
        """Run one year."""
        after, gain, excess = call(self._step, stocks, controls, self.parameters(when))
        return Step(after, gain[..., 0], excess)

    def values(self, stocks: Array, controls: Array, when: When = None) -> Array:
        """Every stock, control and quantity, in the order of `names`."""
        return call(self._values, stocks, controls, self.parameters(when))[0]

    def every_control(self, stocks: Array, controls: Array, when: When = None) -> Array:
        """All of the model's controls, with those that the regime fixes."""
        return self.values(stocks, controls, when)[..., self.n : self.n + len(self.problem.spec.controls)]

    def salvage(self, stocks: Array, when: When = None) -> Array:
        """What the stocks are worth after a free end."""
        return call(self._salvage, stocks, np.zeros(self.k), self.parameters(when))[0][..., 0]

    def fixed_policies(self, stocks: Array, controls: Array, when: When = None) -> Array:
        """The controls, with each one that the regime fixes at its policy's value for the given ones."""
        return call(self._policies, stocks, controls, self.parameters(when))[0]

    @np.errstate(all="ignore")
    def broken(self, stocks: Array, controls: Array, when: When = None, share: float = ROUNDING) -> Mask:
        """Which rules are overstepped by more than a `share` of their terms, whether or not they hold in that year."""
        excess, terms = call(self._rules, stocks, controls, self.parameters(when))
        return ~(np.where(self.equalities, np.abs(excess), excess) <= share * np.nan_to_num(terms, posinf=0))

    def is_stable(self, stocks: Array, parameters: Array) -> Mask:
        """Whether each of some steady states of a regime with no choice draws nearby stocks to it."""
        x, p = ca.SX.sym("x", self.n), ca.SX.sym("p", parameters.shape[1])
        slopes = ca.Function("slopes", [x, p], [ca.densify(ca.jacobian(self._step(x, [], p)[0], x))])
        matrices = np.nan_to_num(call(slopes, stocks, parameters)[0]).reshape(-1, self.n, self.n)
        return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=1) < 1)


def transition_of(problem: Problem, structure: Structure | None = None) -> Transition:
    """As `Transition(problem)`, but compiled once for the problems of one `structure`."""
    return _compiled(structure or Structure.of(problem), switches(problem)).retuned(problem)


@lru_cache(maxsize=16)
def _compiled(structure: Structure, _: frozenset[str]) -> Transition:
    """Its switches are those of the structure's own problem."""
    return Transition(structure.problem)
