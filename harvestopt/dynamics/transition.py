"""One year of a regime as numerical functions, for one set of stocks or for a batch."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from harvestopt.dynamics.trajectory import Move
from harvestopt.model.problem import policy_limits
from harvestopt.model.records import Control, Problem, Stock
from harvestopt.model.structure import Structure
from harvestopt.model.switches import switches
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.solvers.translate import lows_and_highs, translate
from harvestopt.wording import amount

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
        spec = problem.spec
        if spec.is_continuous:
            spec.kind.require(spec, "This")
        fixed = problem.regime.fix
        symbols = spec.symbols
        self._all_controls = all_controls
        self._given = given
        self.controls = list(spec.controls) if all_controls else problem.choices
        self.names = [*spec.stocks, *spec.controls, *spec.quantities]
        """The columns of `values`."""
        self.n = len(spec.stocks)
        self.k = len(self.controls)
        """The numbers of stocks and of `controls`."""
        self.levels = np.array([len(getattr(stock, "levels", ())) for stock in spec.stocks.values()])
        """For each stock that is a state, the number of its levels; and 0 for the others."""
        self.dimension = int((self.levels == 0).sum())
        """The number of stocks that are no states."""
        self.options = {
            j: np.array(each) for j, name in enumerate(self.controls) if (each := spec.controls[name].options)
        }
        """The options of the controls that have any, by their places."""
        records: list[Stock | Control] = [*spec.stocks.values(), *(spec.controls[name] for name in self.controls)]
        held = [symbols[name] for name in problem.regime.given if given is not None]
        limits = [
            sign * (symbols[name] - bound)
            for name, ends in policy_limits(problem).items()
            for sign, bound in zip((-1, 1), ends, strict=True)
            if bound is not None
        ]
        translated = translate(
            [
                spec.equations,
                [problem.regime.maximize],
                [rule.excess for rule in problem.rules],
                [symbols[name] for name in self.names],
                [fixed.get(name, symbols[name]) for name in self.controls],
                *lows_and_highs(record.bounds for record in records),
                limits,
                [0 if problem.regime.salvage is None else problem.regime.salvage],
                *(list(draw.chances) for draw in spec.draws.values()),
            ],
            [record.symbol for record in records],
            [*(parameter.symbol for parameter in spec.parameters.values()), *held],
            [(symbols[name], policy) for name, policy in fixed.items() if not all_controls],
            switches(problem),
        )
        x, u = ca.vertsplit(translated.x, [0, self.n, self.n + self.k])
        parts = translated.parts
        for j in np.flatnonzero(self.levels):
            # A search may try any number for a stock. That of a state stands for the nearest level.
            parts = ca.substitute(list(parts), [x[j]], [ca.fmin(ca.fmax(ca.floor(x[j] + 0.5), 1), int(self.levels[j]))])
        after, gain, excess, values, policies, low, high, overstep, salvage, *chances = map(ca.densify, parts)
        drawn = [translated.p[list(spec.parameters).index(name)] for name in spec.draws]
        arguments = [x, u, translated.p]
        self.symbolic = {
            "step": ca.Function("step", arguments, [after, gain, excess]),
            "rules": ca.Function("rules", arguments, [excess, term_sizes(excess, x, u)]),
            "values": ca.Function("values", arguments, [values]),
            "policies": ca.Function("policies", arguments, [policies]),
            "policy_excess": ca.Function("policy_excess", arguments, [overstep]),
            "salvage": ca.Function("salvage", arguments, [salvage]),
            "chances": ca.Function("chances", arguments, chances),
            "ratio": ca.Function("ratio", arguments, [_likelihood_ratio(drawn, chances)]),
            "bounds": ca.Function("bounds", [translated.p], [low, high]),
        }
        """The CasADi functions, from which others can be composed."""
        self.composed: dict[type, Any] = {}
        """What has been composed from them, by its class. Copies share it."""
        self.equalities = np.array([rule.sense == "==" for rule in problem.rules], dtype=bool)
        self._tune(problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), all_controls=self._all_controls, given=self._given), (self.problem,)

    def _tune(self, problem: Problem) -> None:
        self.problem = problem
        self.initial = np.array(list(problem.initial.values()))
        given = np.empty((1, 0)) if self._given is None else self._given
        self.last_change = max(problem.last_change, len(given) - 1)
        years = range(self.last_change + 1)
        own = [list(problem.parameters_in(t).values()) for t in years]
        self._parameters = np.column_stack([own, given.take(years, axis=0, mode="clip")])
        self._limits = call(self.symbolic["bounds"], self._parameters)
        for array in self._limits:
            array.flags.writeable = False

    def retuned(self, problem: Problem) -> "Transition":
        """A copy for a `problem` with other numbers, which shares the compiled functions."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._tune(problem)
        return twin

    def _row(self, year: int | None) -> int:
        return self.last_change if year is None else min(year, self.last_change)

    def parameters(self, when: When = None) -> Array:
        """The parameters' values, in the order of their declaration."""
        return when if isinstance(when, np.ndarray) else self._parameters[self._row(when)]

    def bounds(self, when: When = None) -> tuple[Array, Array]:
        """The lower and the upper bounds of the stocks and then the controls."""
        if isinstance(when, np.ndarray):
            low, high = call(self.symbolic["bounds"], when)
        else:
            low, high = (limit[self._row(when)] for limit in self._limits)
        return low, high

    def stock_bounds(self, when: When = None) -> tuple[Array, Array]:
        """The lower and the upper bounds of the stocks."""
        low, high = self.bounds(when)
        return low[..., : self.n], high[..., : self.n]

    def breach(self, stocks: Array, when: When = None, margin: Array | float = 0.0) -> str:
        """The first of the `stocks` that is beyond a bound by more than a `margin`, with that bound, in words."""
        nearest = stocks.clip(*self.stock_bounds(when))
        is_beyond = np.abs(stocks - nearest) > margin
        if not is_beyond.any():
            return ""
        j = is_beyond.argmax()
        side = "below its lower" if stocks[j] < nearest[j] else "above its upper"
        return f"{self.names[j]} to {amount(stocks[j])}, {side} bound of {amount(nearest[j])}"

    def control_bounds(self, when: When = None) -> tuple[Array, Array]:
        """The lower and the upper bounds of the controls."""
        low, high = self.bounds(when)
        return low[..., self.n :], high[..., self.n :]

    def idle(self, when: When = None) -> Array:
        """No harvest: the controls that are nearest to 0."""
        return np.clip(0.0, *self.control_bounds(when))

    def step(self, stocks: Array, controls: Array, when: When = None) -> Step:
        """Run one year."""
        after, gain, excess = call(self.symbolic["step"], stocks, controls, self.parameters(when))
        return Step(after, gain[..., 0], excess)

    def chances_at(self, stocks: Array, controls: Array) -> Callable[[Array], list[Array]]:
        """The function from rows of parameters to the chances of each event and move, at `stocks` and `controls`."""
        return lambda parameters: call(self.symbolic["chances"], stocks, controls, parameters)

    def at_each_level(self, stocks: Array) -> Array:
        """All rows of `stocks` for each combination of the states' levels in turn."""
        combinations = np.array(list(product(*(range(1, count + 1) for count in self.levels if count))))
        rows = np.tile(stocks, (len(combinations), 1))
        rows[:, self.levels > 0] = combinations.repeat(len(stocks), axis=0)
        return rows

    def nearest_options(self, controls: Array) -> Array:
        """Some `controls`, with each one that has options at the nearest of them."""
        if self.options:
            controls = np.array(controls, dtype=float)
        for j, options in self.options.items():
            nearest = options[np.searchsorted((options[1:] + options[:-1]) / 2, controls[..., j])]
            controls[..., j] = np.where(np.isnan(controls[..., j]), np.nan, nearest)
        return controls

    def move(self, stocks: Array, controls: Array, year: int) -> Move:
        """Run one year as a system for the simulator. It takes the `controls` as they are, and tests no constraint."""
        after, gain, _ = self.step(stocks, controls, year)
        return Move(np.asarray(controls), after, gain, np.zeros(()))

    def values(self, stocks: Array, controls: Array, when: When = None) -> Array:
        """Every stock, control and quantity, in the order of `names`."""
        return call(self.symbolic["values"], stocks, controls, self.parameters(when))[0]

    def by_name(self, stocks: Array, controls: Array, when: When = None) -> dict[str, Any]:
        """The `values` by name: a number for one set of `stocks` and `controls`, or an array for rows of them."""
        return dict(zip(self.names, self.values(stocks, controls, when).T + 0.0, strict=True))

    def salvage(self, stocks: Array, when: When = None) -> Array:
        """What the stocks are worth after a free end."""
        return call(self.symbolic["salvage"], stocks, np.zeros(self.k), self.parameters(when))[0][..., 0]

    def fixed_policies(self, stocks: Array, controls: Array, when: When = None) -> Array:
        """The controls, with each one that the regime fixes at its policy's value for the given ones."""
        return call(self.symbolic["policies"], stocks, controls, self.parameters(when))[0]

    @np.errstate(all="ignore")
    def broken(self, stocks: Array, controls: Array, when: When = None, share: float = ROUNDING) -> Mask:
        """Which rules are overstepped by more than a `share` of their terms, whether or not they hold in that year."""
        excess, terms = call(self.symbolic["rules"], stocks, controls, self.parameters(when))
        return ~(np.where(self.equalities, np.abs(excess), excess) <= share * np.nan_to_num(terms, posinf=0))

    def holding(self, year: int) -> Mask:
        """Which rules hold in a `year`."""
        return np.array([rule.holds_in(year) for rule in self.problem.rules], dtype=bool)

    def breaks_rules(self, stocks: Array, controls: Array, year: int) -> Mask:
        """Whether any rule that holds in a `year` is `broken`."""
        return np.any(self.broken(stocks, controls, year) & self.holding(year), axis=-1)

    def is_stable(self, stocks: Array, parameters: Array) -> Mask:
        """Whether each of some steady states of a regime with no choice draws nearby stocks to it."""
        x, _, p = self.symbolic["step"].sx_in()
        slopes = ca.Function("slopes", [x, p], [ca.densify(ca.jacobian(self.symbolic["step"](x, [], p)[0], x))])
        matrices = np.nan_to_num(call(slopes, stocks, parameters)[0]).reshape(-1, self.n, self.n)
        return np.abs(np.linalg.eigvals(matrices)).max(axis=1) < 1


def _likelihood_ratio(drawn: list[ca.SX], chances: list[ca.SX]) -> ca.SX:
    """The chance of the values of some `drawn` parameters, over that if all their values were equally likely.

    `chances` has those of each one's values. They are made to add up to 1, since a grid has nodes that no run reaches.
    """
    ratio = ca.SX(1)
    for value, own in zip(drawn, chances, strict=True):
        # Unlike fmax, this keeps the whole slope at a chance of exactly 0.
        own = own * (own >= 0)
        ratio *= own.numel() * ca.dot(value == ca.DM(range(own.numel())), own) / ca.sum1(own)
    return ca.densify(ratio)


def term_sizes(constraints: ca.SX, x: ca.SX, u: ca.SX) -> ca.SX:
    """Σ |v ∂c/∂v| over the stocks `x` and the controls `u`: the size of the terms that cancel where c binds."""
    variables = ca.vertcat(x, u)
    return ca.densify(ca.fabs(ca.jacobian(constraints, variables)) @ ca.fabs(variables))


def transition_of(problem: Problem, structure: Structure | None = None) -> Transition:
    """As `Transition(problem)`, but compiled once for the problems of one `structure`."""
    return _compiled(structure or Structure.of(problem), switches(problem)).retuned(problem)


@lru_cache(maxsize=16)
def _compiled(structure: Structure, _: frozenset[str]) -> Transition:
    """The second argument, the problem's switches, only tells entries of the cache apart."""
    return Transition(structure.problem)
