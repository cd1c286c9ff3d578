"""One year with every control open, for many herds at once; and the controls that give wanted numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.modeling.expressions import leaves
from harvestopt.modeling.records import Problem
from harvestopt.solvers.compiled import Array, Mask, call
from harvestopt.solvers.translate import translate

NOISE = 1e-12
"""The share of a number that floating-point arithmetic may have changed."""


@dataclass(frozen=True, eq=False)
class Look:
    values: Array
    """Stocks, controls and quantities."""
    after: Array
    gain: Array
    excess: Array
    broken: Mask
    """For each rule, whether or not it holds in that year."""


def freed(problem: Problem) -> Problem:
    return replace(problem, regime=replace(problem.regime, fix={}))


class Herd:
    def __init__(self, problem: Problem) -> None:
        self.problem, spec, rules = problem, problem.spec, problem.rules
        self.year = Transition(freed(problem))
        self.n, self.controls = len(spec.stocks), list(spec.controls)
        self.names = [*spec.stocks, *spec.controls, *spec.quantities]
        self.column = {name: j for j, name in enumerate(self.names)}
        symbols = spec.symbols
        translated = translate(
            [
                [symbols[name] for name in self.names],
                [stock.next for stock in spec.stocks.values()],
                [problem.regime.maximize],
                [rule.excess for rule in rules],
                [problem.regime.fix.get(name, symbols[name]) for name in spec.controls],
            ],
            [symbols[name] for name in (*spec.stocks, *spec.controls)],
            [parameter.symbol for parameter in spec.parameters.values()],
        )
        x, parts = translated.x, [ca.densify(part) for part in translated.parts]
        # Σ |x ∂c/∂x| is the size of the terms that cancel in a rule that binds.
        size = ca.densify(ca.mtimes(ca.fabs(ca.jacobian(parts[3], x)), ca.fabs(x)))
        arguments = [*ca.vertsplit(x, [0, self.n, x.numel()]), translated.p]
        self._look = ca.Function("look", arguments, [*parts[:4], size])
        self._policy = ca.Function("policy", arguments, parts[4:])
        self._equal = np.array([rule.sense == "==" for rule in rules], dtype=bool)
        self.on_stocks = np.array([not leaves(rule.excess) & spec.controls.keys() for rule in rules], dtype=bool)
        """The rules that no control enters."""

    def bounds(self, t: int) -> tuple[Array, Array]:
        """Of the controls."""
        low, high = self.year.bounds(t)
        return low[self.n :], high[self.n :]

    def idle(self, t: int) -> Array:
        return np.asarray(np.clip(0.0, *self.bounds(t)))

    @np.errstate(all="ignore")
    def look(self, stocks: Array, controls: Array, t: int) -> Look:
        values, after, gain, excess, size = call(self._look, stocks, controls, self.year.parameters(t))
        kept = np.where(self._equal, np.abs(excess), excess) <= NOISE * np.nan_to_num(size, posinf=0)
        return Look(values, after, gain[..., 0], excess, ~kept)

    def followed(self, stocks: Array, controls: Array, t: int, follow: Sequence[int]) -> Array:
        """With the controls in `follow` set by the regime's policies, which may use each other."""
        controls = controls.copy()
        for _ in follow:
            policy = call(self._policy, stocks, controls, self.year.parameters(t))[0][..., follow]
            if (policy == controls[..., follow]).all():
                break
            controls[..., follow] = policy
        return controls

    def holding(self, t: int, last: int) -> Mask:
        """The rules to judge in year t. Of the year `last`, only the stocks are known."""
        rules = self.problem.rules
        holds = np.array([rule.holds_in(t) or (rule.years == "end" and t == last) for rule in rules], dtype=bool)
        return holds & self.on_stocks if t == last else holds

    @np.errstate(all="ignore")
    def solved(
        self, stocks: Array, controls: Array, t: int, pairs: dict[str, str], wanted: Array, follow: Sequence[int] = ()
    ) -> Array:
        """The controls at which the counts come nearest to `wanted`. Each count rises with its own control alone."""
        own, columns = [self.controls.index(name) for name in pairs], [self.column[name] for name in pairs.values()]

        def placed(levels: Array) -> Array:
            trial = np.broadcast_to(controls, (*wanted.shape[:-1], len(self.controls))).copy()
            trial[..., own] = levels
            return self.followed(stocks, trial, t, follow)

        def count(levels: Array) -> Array:
            return self.look(stocks, placed(levels), t).values[..., columns]

        low, top = self.idle(t)[own] + 0 * wanted, self.bounds(t)[1][own] + 0 * wanted
        high = np.where(np.isinf(top), low + 1, top)
        least, most = count(low), count(high)
        growing = np.isinf(top) & (most < wanted)
        while growing.any():
            high = np.where(growing, 2 * high, high)
            before, most = most, count(high)
            growing &= (most < wanted) & (most > before * (1 + 1e-9))
        guess = low + (high - low) * np.clip(np.nan_to_num((wanted - least) / (most - least)), 0, 1)
        guess = np.where(most <= least, low, guess)
        done = (wanted <= least) | (wanted >= most) | (np.abs(count(guess) - wanted) <= 1e-14 * wanted)
        for _ in range(0 if done.all() else 80):
            middle = (low + high) / 2
            under = count(middle) <= wanted
            low, high = np.where(under, middle, low), np.where(under, high, middle)
        return placed(np.where(done, guess, low))
