"""One year of a model as CasADi functions, and the choice of the controls that some counts of the kill determine."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import linear_sum_assignment

from harvestopt.fitting.deviations import centre_and_scale, is_relative, stated_spreads
from harvestopt.model.checks import declared
from harvestopt.model.records import Expr, Problem
from harvestopt.model.switches import switches
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.translate import lows_and_highs, translate

_INDEPENDENT = 1e-7
"""A row is independent of others if a larger share of its length lies outside their span."""


class SymbolicYear:
    """Compiles a model's expressions as functions of four vectors.

    These are the stocks, the `free` controls, the `estimated` parameters, and the `given` ones. A parameter that
    is derived from others is in none of them, so that it follows the estimates. The fourth vector ends in 1
    and the deviations of the model's shocks, or in zeros if the shocks are to stay at their means.

    Parameters
    ----------
    problem : Problem
        The model and its numbers.
    policies : dict
        The formulas of the controls that are not free.
    estimated : iterable of str
        The parameters whose values differ between draws.
    """

    def __init__(self, problem: Problem, policies: Mapping[str, Expr], estimated: Iterable[str]) -> None:
        self.problem = problem
        self.spec = spec = problem.spec
        self.estimated = list(estimated)
        self.free = [name for name in spec.controls if name not in policies]
        self.given = []
        self._aliases = {name: (spec.controls[name].symbol, policy) for name, policy in policies.items()}
        for name, parameter in spec.parameters.items():
            if name in self.estimated:
                continue
            if isinstance(parameter.value, int | float | tuple):
                self.given.append(name)
            else:
                self._aliases[name] = parameter.symbol, parameter.value
        self._is_relative = is_relative(spec)

    def function(self, *groups: Sequence[Expr]) -> ca.Function:
        """The function of the four vectors that has one output for each of some `groups` of expressions."""
        spec = self.spec
        shocked = list(self._is_relative)
        known = [*self.estimated, *self.given]
        x = ca.SX.sym("x", len(spec.stocks) + len(self.free))
        p = ca.SX.sym("p", len(known) + 1 + len(shocked))
        values = dict(zip(known, ca.vertsplit(p), strict=False))
        if shocked:
            applies, *deviations = ca.vertsplit(p[len(known) :])
            spreads = stated_spreads(spec)
            means, sds = map(ca.vertsplit, self._translated([self.symbols(*shocked), [*spreads.values()]], x, values))
            sd_of = dict(zip(spreads, sds, strict=True))
            for name, mean, deviation in zip(shocked, means, deviations, strict=True):
                relative = self._is_relative[name]
                centre, scale = centre_and_scale(mean, sd_of[name], relative) if name in sd_of else (0, 1)
                change = applies * (centre + scale * deviation)
                values[name] = mean * ca.exp(change) if relative else mean + change
        arguments = [
            *ca.vertsplit(x, [0, len(spec.stocks), x.numel()]),
            *ca.vertsplit(p, [0, len(self.estimated), p.numel()]),
        ]
        return ca.Function("year", arguments, self._translated(groups, x, values))

    def _translated(self, groups: Sequence[Sequence[Expr]], x: ca.SX, values: Mapping[str, ca.SX]) -> list[ca.SX]:
        """Some `groups` of expressions in the stocks and controls `x`, and in the parameters' `values` by name."""
        aliases = [alias for name, alias in self._aliases.items() if name not in values]
        constant = switches(self.problem) - {*self.estimated, *self._is_relative}
        found = translate(groups, self.symbols(*self.spec.stocks, *self.free), self.symbols(*values), aliases, constant)
        parts = list(map(ca.densify, found.parts))
        return ca.Function("parts", [found.x, found.p], parts).call([x, ca.vcat(list(values.values()))])

    def symbols(self, *names: str) -> list[Expr]:
        """The model's symbols for some `names`."""
        return [declared(self.spec, name).symbol for name in names]

    def given_in(self, year: int, deviations: Any = None) -> Any:
        """The fourth vector in a `year`, with the shocks' `deviations`: as symbols, or with a row for each draw."""
        values = self.problem.parameters_in(year)
        shared = np.array([values[name] for name in self.given])
        if deviations is None or not self._is_relative:
            return np.pad(shared, (0, 1 + len(self._is_relative)))
        shared = np.append(shared, 1)
        if isinstance(deviations, ca.SX):
            return ca.vertcat(shared, deviations)
        return np.hstack([np.tile(shared, (len(deviations), 1)), deviations])

    def at_means(self, stocks: Array, controls: Array, estimates: Array, year: int) -> Array:
        """The deviations that leave each shock at its mean in a `year`, at the other three vectors."""
        count = len(self._is_relative)
        drawn = self.function(self.symbols(*self._is_relative))
        given = [self.given_in(year), *self.given_in(year, np.array([np.zeros(count), np.ones(count)]))]
        values = np.array([drawn(stocks, controls, estimates, each).full()[:, 0] for each in given])
        with np.errstate(all="ignore"):
            mean, at_0, at_1 = np.where(list(self._is_relative.values()), np.log(values), values)
            return np.nan_to_num((mean - at_0) / (at_1 - at_0), posinf=0, neginf=0)

    def limits(self, names: Sequence[str]) -> list[list[Expr]]:
        """Three groups for `function`: the symbols of some `names`, their lower bounds, and their upper bounds."""
        return [self.symbols(*names), *lows_and_highs(declared(self.spec, name).bounds for name in names)]


@dataclass(frozen=True)
class Assignment:
    """Which controls some counts determine. Counts and controls are the rows and columns of the counts' Jacobian."""

    counts: list[int]
    """The counts that do not follow from earlier ones."""
    pivots: list[int]
    """For each of those counts, the control that is solved for."""
    followers: dict[int, int]
    """Every other control in those counts, with the pivot to which it keeps a ratio."""


def independent(rows: Array) -> list[int]:
    """The numbers of the `rows` that are no linear combination of earlier ones, by the Gram–Schmidt process."""
    kept = []
    basis = rows[:0]
    for i, row in enumerate(rows):
        rest = row - basis.T @ (basis @ row)
        if np.linalg.norm(rest) > _INDEPENDENT * np.linalg.norm(row):
            kept.append(i)
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return kept


def assign(slopes: Array) -> Assignment:
    """Match counts with controls, from the `slopes` of the counts with respect to the controls.

    A control is preferred as a pivot if it is in few counts, and then if it weighs much in one of them.
    """
    counts = independent(slopes)
    shares = slopes[counts] / np.abs(slopes[counts]).max(axis=1, keepdims=True, initial=0)
    weights = np.abs(shares)
    order = np.lexsort((-weights.max(axis=0, initial=0), np.count_nonzero(weights, axis=0)))
    pivots = np.sort(order[independent(shares.T[order])])
    # The bonus gives each count a pivot that it depends on, before the weights are compared.
    scores = weights + 1e3 * (weights > 0)
    pivots = pivots[linear_sum_assignment(scores[:, pivots], maximize=True)[1]].tolist()
    others = [j for j in np.flatnonzero(weights.any(axis=0)).tolist() if j not in pivots]
    followers = {j: pivots[np.argmax(weights[:, j] @ weights[:, pivots])] for j in others}
    return Assignment(counts, pivots, followers)
