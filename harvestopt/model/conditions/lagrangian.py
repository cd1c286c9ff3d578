"""One year's Lagrangian, L = g + ρ Σ λ′ n − Σ ω c, and the conditions that follow from it.

Here g is the year's gain, ρ the discount factor, n a stock's equation and λ′ its price next year. Each rule is c ≤ 0
or c = 0, and has the price ω. At an optimum, ∂L/∂h is 0 for a control h inside its bounds, and ∂L/∂X equals this
year's price of the stock X.

In continuous time it is the Hamiltonian H = g + Σ λ f − Σ ω c, where f is a stock's rate of change. The condition of
a stock X then gives the rate of change of its price, δλ − ∂H/∂X.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import sympy as sp

from harvestopt.model.conditions.algebra import Algebra, Formula, formula, written
from harvestopt.model.problem import policy_limits
from harvestopt.model.records import Condition, Problem
from harvestopt.model.symbols import RHO
from harvestopt.model.totals import Total


@dataclass(frozen=True)
class Piece:
    """One term of the Lagrangian: a weight, times a formula in the year's stocks and controls."""

    kind: Literal["gain", "next", "rule", "limit"]
    name: str
    weight: Formula
    body: Formula


def limit_price(control: str) -> str:
    """The name of the dual of the bounds on a fixed policy."""
    return f"limit({control})"


class Lagrangian(Algebra):
    """A regime's current-value Lagrangian, as a list of `pieces`."""

    def __init__(self, problem: Problem, totals: Sequence[Total] = ()) -> None:
        """Any surplus of the `totals` is taken out of next year's stocks, as in a model without discounting."""
        self.problem = problem
        spec = problem.spec
        regime = problem.regime
        definitions = {name: formula(quantity.symbol.expr) for name, quantity in spec.quantities.items()}
        definitions |= {name: formula(policy) for name, policy in regime.fix.items()}
        definitions[RHO] = 1 / (1 + formula(spec.discount))
        super().__init__(definitions, set(spec.variables), set(regime.given))
        following = {name: formula(stock.next) for name, stock in spec.stocks.items()}
        for total in totals:
            terms = (formula(weight) * sp.Symbol(name) for name, weight in total.weights.items())
            following[total.stock] -= sp.Add(*terms) - total.amount
        self.pieces = [
            *self._gains(formula(regime.maximize), sp.S.One),
            *(Piece("next", name, self._weight(stock.price), following[name]) for name, stock in spec.stocks.items()),
            *(Piece("rule", r.name, -sp.Symbol(r.price), formula(r.excess)) for r in problem.rules if r.years != "end"),
            *(Piece("limit", c, -sp.Symbol(limit_price(c)), sp.Symbol(c)) for c in policy_limits(problem)),
        ]

    def _weight(self, price: str) -> Formula:
        """What a unit of a stock's equation is worth, if the stock has this `price`."""
        if self.problem.spec.is_continuous:
            return sp.Symbol(price)
        return sp.Symbol(RHO) * sp.Symbol(f"{price}'")

    def _gains(self, gain: Formula, weight: Formula) -> list[Piece]:
        """The pieces of `weight` times a `gain`, which is split as far as it is a sum of named quantities."""
        quantities = self.problem.spec.quantities
        pieces = []

        def named(term: Formula) -> bool:
            return str(term.as_coeff_Mul()[1]) in quantities

        for term in sp.Add.make_args(gain):
            factor, body = term.as_coeff_Mul()
            if not named(term):
                pieces.append(Piece("gain", written(term), weight * factor, body))
            elif body not in self.held and any(map(named, sp.Add.make_args(self.definitions[body]))):
                pieces += self._gains(self.definitions[body], weight * factor)
            else:
                pieces.append(Piece("gain", str(body), weight * factor, body))
        return pieces

    def effects(self, name: str) -> list[tuple[Piece, Formula]]:
        """What one more unit of a stock or a control adds to each piece that it moves."""
        variable = sp.Symbol(name)
        moved = [(p, self.derivative(p.body, variable)) for p in self.pieces if variable in self.uses(p.body)]
        return [(p, sp.Add(*(p.weight * term for term in sp.Add.make_args(slope)))) for p, slope in moved]

    def condition(self, name: str) -> Formula:
        """∂L/∂name; or for a stock in continuous time, the rate of change of its price."""
        spec = self.problem.spec
        effects = [effect for _, effect in self.effects(name)]
        if spec.is_continuous and name in spec.stocks:
            terms = (-term for effect in effects for term in sp.Add.make_args(effect))
            return sp.Add(formula(spec.discount) * sp.Symbol(spec.stocks[name].price), *terms)
        return sp.Add(*effects)

    def tidied(self, name: str) -> Formula:
        """The condition as a paper would print it: by named derivative, or with a common stock taken out."""
        terms = sp.Add.make_args(self.condition(name))
        factors = Counter(f for term in terms for f in sp.Mul.make_args(term) if f.is_Symbol)
        common = [f for f in factors if f in self.slopes]
        if name in self.problem.spec.controls:
            common += [f for f, count in factors.most_common() if count > 1 and self.uses(f)][:1]
        groups: dict[Formula, list[Formula]] = {}
        for term in terms:
            powers = term.as_powers_dict()
            present = [f for f in common if powers.get(f) in (1, 2, 3)]
            factor = present[0] if present else sp.S.One
            groups.setdefault(factor, []).append(term / factor)
        return sp.Add(*(factor * sp.Add(*group) for factor, group in groups.items()))

    def stated(self, condition: Condition) -> Formula:
        """An author's condition, in which the price of a rule that the regime lacks is 0."""
        spec = self.problem.spec
        expr = formula(condition.expr)
        priced = {piece.name for piece in self.pieces}
        changes = {sp.Symbol(rule.price): sp.S.Zero for name, rule in spec.rules.items() if name not in priced}
        for symbol in expr.free_symbols:
            if "/" in symbol.name:
                quantity, variable = (sp.Symbol(part[1:]) for part in symbol.name.split("/"))
                slope = changes[symbol] = self.slope(quantity, variable)
                if self.is_plain(quantity):
                    changes[symbol] = self.definitions[slope]
        return sp.sympify(expr.xreplace(changes))
