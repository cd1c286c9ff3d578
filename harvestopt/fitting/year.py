"""One year of a mapping's model in CasADi's symbols, and the controls that give some numbers of animals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import linear_sum_assignment

from harvestopt.model.records import Expr, Problem
from harvestopt.model.switches import switches
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.translate import translate

_INDEPENDENT = 1e-7
"""The share of a gradient that must lie outside the span of others."""


class SymbolicYear:
    """Functions of the stocks, the free controls, and the parameters that are not derived from others.

    Parameters
    ----------
    problem : Problem
        The model and its numbers.
    policies : dict
        The formulas of the controls that are not free.
    estimated : sequence of str
        The parameters whose values differ between draws.
    """

    def __init__(self, problem: Problem, policies: Mapping[str, Expr], estimated: Sequence[str]) -> None:
        self.problem, self.spec, self.estimated = problem, problem.spec, list(estimated)
        values = {name: p.value for name, p in self.spec.parameters.items() if name not in self.estimated}
        derived = {name: value for name, value in values.items() if not isinstance(value, int | float | tuple)}
        self.free = [name for name in self.spec.controls if name not in policies]
        self.given = [name for name in values if name not in derived]
        self._aliases = [(self.spec.symbols[name], expr) for name, expr in {**derived, **policies}.items()]

    def function(self, *groups: Sequence[Expr]) -> ca.Function:
        """From the stocks, the free controls, the estimates and `given_in` a year, to each of some `groups`."""
        symbols, n = self.spec.symbols, len(self.spec.stocks)
        variables = [symbols[name] for name in (*self.spec.stocks, *self.free)]
        parameters = [symbols[name] for name in (*self.estimated, *self.given)]
        found = translate(groups, variables, parameters, self._aliases, switches(self.problem) - {*self.estimated})
        x, p = (
            ca.vertsplit(each, [0, at, each.numel()]) for each, at in ((found.x, n), (found.p, len(self.estimated)))
        )
        return ca.Function("year", [*x, *p], [ca.densify(part) for part in found.parts])

    def given_in(self, year: int) -> Array:
        """The parameters that all draws share."""
        values = self.problem.parameters_in(year)
        return np.array([values[name] for name in self.given])

    def limits(self, names: Sequence[str]) -> list[list[Expr]]:
        """Three groups for `function`: some stocks, controls or parameters, with their lower and upper bounds."""
        records: dict[str, Any] = {**self.spec.parameters, **self.spec.stocks, **self.spec.controls}
        bounds = [records[name].bounds for name in names]
        return [
            [records[name].symbol for name in names],
            [-inf if low is None else low for low, _ in bounds],
            [inf if high is None else high for _, high in bounds],
        ]


@dataclass(frozen=True)
class Assignment:
    """Which controls some counts determine. All are numbers of rows and columns of the counts' Jacobian."""

    counts: list[int]
    """Those that do not follow from earlier ones."""
    pivots: list[int]
    """For each of them, a control that it rises with and that is solved for."""
    followers: dict[int, int]
    """Each other control in those counts, with the pivot to which it keeps a ratio."""


def independent(rows: Array) -> list[int]:
    """The rows that are no linear combination of earlier ones."""
    kept: list[int] = []
    basis = np.empty((0, rows.shape[1]))
    for i, row in enumerate(rows):
        rest = row - basis.T @ (basis @ row)
        if np.linalg.norm(rest) > _INDEPENDENT * np.linalg.norm(row):
            kept, basis = [*kept, i], np.vstack([basis, rest / np.linalg.norm(rest)])
    return kept


def assign(slopes: Array) -> Assignment:
    """From the `slopes` of counts by controls. A control that is in few counts, and weighs much there, is a pivot."""
    counts = independent(slopes)
    shares = slopes[counts] / np.abs(slopes[counts]).max(axis=1, keepdims=True, initial=0)
    order = np.lexsort((-np.abs(shares).max(axis=0, initial=0), (shares != 0).sum(axis=0)))
    pivots = sorted(order[independent(shares.T[order])].tolist())
    matched = linear_sum_assignment(np.abs(shares[:, pivots]) + 1e3 * (shares[:, pivots] != 0), maximize=True)[1]
    pivots = [pivots[j] for j in matched]
    others = [j for j in np.flatnonzero(shares.any(axis=0)).tolist() if j not in pivots]
    followers = {j: pivots[int(np.argmax(np.abs(shares[:, j]) @ np.abs(shares[:, pivots])))] for j in others}
    return Assignment(counts, pivots, followers)
