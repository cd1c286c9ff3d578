"""A program that repeats a few stages, as a path repeats its year.

One stage of each kind is translated and differentiated, and then mapped over the others. So the time and the memory
of compiling hardly grow with the horizon.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.solvers.compiled import Indices, pattern
from harvestopt.solvers.program import Program
from harvestopt.solvers.translate import translate


@dataclass(frozen=True, eq=False)
class Stages:
    """Parts of a model that differ only in their variables and parameters."""

    objective: Any
    """The first stage's term."""
    constraints: Sequence[Sequence[Any]]
    """By stage."""
    outputs: Indices
    """By stage, the places among the program's outputs."""
    counterparts: Callable[[Any], Sequence[Any]]
    """From a variable or a parameter of the first stage to its like in each."""


@dataclass(frozen=True, eq=False)
class _Kind:
    """One stage in symbols of its own, and the places of those in the whole program, with a row for each stage."""

    x: ca.SX
    p: ca.SX
    report: ca.SX
    f: ca.SX
    g: ca.SX
    places: dict[str, Indices]


class StagedProgram(Program):
    """The same functions as those of `Program`, for a model with no fixed-point parameters.

    The `stages` hold each constraint, each of the `outputs` and each term of the objective once. The `parameters`
    include every named expression that counts as one. The other arguments are those of `Program`.
    """

    def __init__(
        self,
        model: Any,
        stages: Iterable[Stages],
        *,
        variables: Iterable[Any],
        parameters: Sequence[Any],
        outputs: Sequence[Any],
        switches: Collection[str],
    ) -> None:
        self._read(model)
        self._outputs, self._kinds = len(outputs), list[_Kind]()
        xs, ps, gs = (_Numbered(each) for each in (variables, parameters, self.constraints))
        for each in stages:
            bodies = [constraint.to_bounded_expression()[1] for constraint in each.constraints[0]]
            groups = [[outputs[i] for i in each.outputs[0]], [each.objective], bodies]
            first = translate(groups, (), parameters, switches=switches)
            used = np.flatnonzero(ca.which_depends(ca.vertcat(*first.parts), first.p, 1, False)).tolist()
            count = len(each.outputs)
            places = {
                "x": xs.table(map(each.counterparts, first.variables), count).T,
                "p": ps.table((each.counterparts(first.parameters[i]) for i in used), count).T,
                "g": gs.table(each.constraints, len(bodies)),
                "report": each.outputs,
                "one": np.zeros((count, 1), dtype=np.intp),
            }
            report, objective, g = first.parts
            self._kinds.append(_Kind(first.x, first.p[used, 0], report, self.sign * objective, g, places))
        self._bound(xs.members, ps.members)
        self.x, self.p, self.fixed_point = ca.SX.sym("x", self.n), ca.SX.sym("p", len(self.parameters)), ca.SX(0, 1)
        self._sizes = {"x": self.n, "p": len(self.parameters), "g": self.m, "report": self._outputs, "one": 1}
        self.values = self._summed("values", lambda k: [(k.f, "one", "one"), (k.g, "g", "one")])
        self.report = self._summed("report", lambda k: [(k.report, "report", "one")])
        self.fixed_point_map = ca.Function("fixed_point_map", self._symbols("x", "p"), [ca.MX(0, 1)])

    @cached_property
    def gradient(self) -> ca.Function:
        return self._summed("gradient", lambda k: [(ca.gradient(k.f, k.x), "x", "one")])

    @cached_property
    def jacobian(self) -> ca.Function:
        return self._summed("jacobian", lambda k: [(ca.jacobian(k.g, k.x), "g", "x")], dense=False)

    @cached_property
    def hessian(self) -> ca.Function:
        def curvature(k: _Kind, weight: ca.SX, y: ca.SX) -> list[tuple[ca.SX, str, str]]:
            return [(ca.hessian(weight * k.f - ca.dot(y, k.g), k.x)[0], "x", "x")]

        return self._summed("hessian", curvature, "one", "g", dense=False)

    @cached_property
    def rows(self) -> ca.Function:
        def both(k: _Kind, y: ca.SX) -> list[tuple[ca.SX, str, str]]:
            return [(ca.gradient(k.f - ca.dot(y, k.g), k.x), "x", "one"), (k.g, "g", "one")]

        x, p, y = self._symbols("x", "p", "g")
        return ca.Function("rows", [x, y, p], [ca.vertcat(*self._summed("parts", both, "g")(x, p, y))])

    def _symbols(self, *spaces: str) -> list[ca.MX]:
        return [ca.MX.sym(space, self._sizes[space]) for space in spaces]

    def _summed(
        self, name: str, parts: Callable[..., list[tuple[ca.SX, str, str]]], *more: str, dense: bool = True
    ) -> ca.Function:
        """A function of x, p and `more`, whose results are the sums of the stages' `parts`.

        Each part comes with what its rows and its columns stand for. Those, like `more`, are keys of `places`.
        """
        spaces = ("x", "p", *more)
        whole, by_kind = self._symbols(*spaces), []
        for kind in self._kinds:
            own = [kind.x, kind.p, *(ca.SX.sym(space, kind.places[space].shape[1]) for space in more)]
            found, count = parts(kind, *own[2:]), len(kind.places["one"])
            stage = ca.Function(name, own, [matrix.nz[:] for matrix, _, _ in found], {"cse": True})
            gathered = [
                ca.reshape(vector[kind.places[space].ravel().tolist(), 0], kind.places[space].shape[1], count)
                for vector, space in zip(whole, spaces, strict=True)
            ]
            entries = []
            for (matrix, down, across), values in zip(found, stage.map(count).call(gathered), strict=True):
                rows, columns = pattern(matrix.sparsity())
                cells = kind.places[down][:, rows] + self._sizes[down] * kind.places[across][:, columns]
                entries.append((ca.vec(values), cells.ravel()))
            by_kind.append(entries)
        results = [
            _scattered(entries, self._sizes[down], self._sizes[across], dense)
            for entries, (_, down, across) in zip(zip(*by_kind, strict=True), found, strict=True)
        ]
        return ca.Function(name, whole, results)


def _scattered(entries: Sequence[tuple[ca.MX, Indices]], height: int, width: int, dense: bool) -> ca.MX:
    """The matrix in which some values are added up. Each comes with its cell, counted column by column."""
    values, cells = ca.vertcat(*(each for each, _ in entries)), np.concatenate([each for _, each in entries])
    filled, targets = (np.arange(height * width), cells) if dense else np.unique(cells, return_inverse=True)
    starts = np.searchsorted(filled, height * np.arange(width + 1))
    shape = ca.Sparsity(height, width, starts.tolist(), (filled % max(height, 1)).tolist())
    if not len(cells):
        return ca.MX.zeros(shape)
    adding = ca.DM.ones(ca.Sparsity(len(filled), len(cells), list(range(len(cells) + 1)), targets.tolist()))
    return ca.sparsity_cast(ca.densify(adding @ values), shape)


class _Numbered:
    """Numbers components in the order in which they are met."""

    def __init__(self, first: Iterable[Any]) -> None:
        self.members = list(first)
        self._numbers = {id(member): i for i, member in enumerate(self.members)}

    def _number(self, member: Any) -> int:
        if id(member) not in self._numbers:
            self._numbers[id(member)] = len(self.members)
            self.members.append(member)
        return self._numbers[id(member)]

    def table(self, rows: Iterable[Iterable[Any]], width: int) -> Indices:
        numbers = [list(map(self._number, row)) for row in rows]
        return np.array(numbers, dtype=np.intp).reshape(len(numbers), width)
