"""A program that repeats a few stages, as a path repeats its year.

Each stage is translated and differentiated once, and then mapped over its dates. So the time and the memory of
compiling hardly grow with the horizon, and a second horizon needs no new derivatives.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvestopt.numerics.compiled import Indices, pattern
from harvestopt.numerics.solvers.program import Program, limits_of
from harvestopt.numerics.solvers.translate import translate

Parts = list[tuple[ca.SX, str, str]]
"""Matrices of one stage, each with the spaces that its rows and its columns belong to."""


class Dated(NamedTuple):
    """Where a variable, a parameter or a constraint stands in time."""

    series: Hashable
    """What it shares with its likes at other dates."""
    date: int | None
    """None if it is the same for all dates."""


class Stage:
    """Some parts of a model, in symbols of their own.

    Parameters
    ----------
    objective : expression
        Its term of the objective, which is maximised.
    variables, constraints : sequence
        Those that it adds to the program. It may use the variables of other stages too.
    outputs : sequence of expressions
        What it reports.
    parameters, switches : collection
        As for `translate`.
    """

    def __init__(
        self,
        objective: Any,
        variables: Sequence[Any],
        constraints: Sequence[Any],
        outputs: Sequence[Any],
        parameters: Sequence[Any],
        switches: Collection[str],
    ) -> None:
        bodies = [constraint.to_bounded_expression()[1] for constraint in constraints]
        body = translate([outputs, [objective], bodies], variables, parameters, switches=switches)
        edges = translate(limits_of(variables, constraints), parameters=body.parameters)
        self.x, every = body.x, ca.vertcat(body.p, edges.p[len(body.parameters) :, 0])
        self.report, self.f, self.g = body.parts
        self.low, self.high = ca.substitute(edges.parts, [edges.p], [every])
        depends = ca.which_depends(ca.vertcat(*body.parts, self.low, self.high), every, 1, False)
        used = [i for i, is_used in enumerate(depends) if is_used or i < len(parameters)]
        self.p = every[used, 0]
        self.members = {"x": body.variables, "p": [edges.parameters[i] for i in used], "g": list(constraints)}
        self.owned = len(variables)
        """How many of the variables are its own. They come first."""
        self.functions: dict[str, tuple[ca.Function, list[tuple[Indices, Indices, str, str]]]] = {}
        """By name: the function of the nonzeros of some parts, and for each part where those lie."""


@dataclass(frozen=True, eq=False)
class _Repeated:
    """A stage, and the places of its symbols in each space of the whole program, with a row for each repetition."""

    stage: Stage
    places: dict[str, Indices]


class _Numbering:
    """The places of one kind of member, by series and date: those that are used, in the order of their `rank`."""

    def __init__(
        self,
        uses: Iterable[tuple[Sequence[Any], Indices]],
        dated: Callable[[Any], Dated],
        rank: Callable[[Any], tuple[int, int]],
    ) -> None:
        uses = list(uses)
        self._dated, firsts = dated, dict[Hashable, Any]()
        for member in sorted((each for members, _ in uses for each in members), key=rank):
            firsts.setdefault(dated(member).series, member)
        self._series = {series: number for number, series in enumerate(firsts)}
        self.table = np.full((len(firsts), max(shifts.max() for _, shifts in uses) + 2), -1, dtype=np.intp)
        for members, shifts in uses:
            self.table[self._cells(members, shifts)] = 0
        series, dates = np.nonzero(self.table == 0)
        originals = list(firsts.values())
        groups = np.array([rank(each)[0] for each in originals], dtype=np.intp)
        order = np.lexsort((series, dates, groups[series]))
        series, dates = series[order], dates[order]
        self.table[series, dates] = np.arange(len(order))
        self.members = [originals[number] for number in series.tolist()]
        self.shifts = dates - np.array([dated(each).date or 0 for each in originals], dtype=np.intp)[series]

    def _cells(self, members: Sequence[Any], shifts: Indices) -> tuple[Indices, Indices]:
        dated = [self._dated(member) for member in members]
        series = np.array([self._series[each.series] for each in dated], dtype=np.intp)
        dates = np.array([each.date or 0 for each in dated], dtype=np.intp)
        return series, dates + shifts[:, None] * np.array([each.date is not None for each in dated], dtype=bool)

    def places(self, members: Sequence[Any], shifts: Indices) -> Indices:
        """A row for each shift, with the places of the likes of some `members` so many dates later."""
        return np.asarray(self.table[self._cells(members, shifts)])

    def row(self, member: Any) -> Indices | None:
        """The places of a `member`'s series by date, if it is of this kind and is used."""
        number = self._series.get(self._dated(member).series)
        return None if number is None else self.table[number]


class StagedProgram(Program):
    """The same functions as those of `Program`, for a maximum with no fixed-point parameters.

    Its `variables`, `parameters` and `constraints` are those of the short model, each as often as it is repeated.
    It has no expressions of the whole: no `x`, `p`, `f`, `g` or `objective_component`.

    Parameters
    ----------
    model : ConcreteModel
        The short model, of which the stages are parts.
    stages : sequence of (Stage, array of int)
        Each stage, and by how many dates each of its repetitions is shifted.
    dated : callable
        Gives the `Dated` of any member.
    rank : callable
        From a member to its group and its place in it. The members of a group are numbered date by date.
    """

    def __init__(
        self,
        model: Any,
        stages: Sequence[tuple[Stage, Indices]],
        dated: Callable[[Any], Dated],
        rank: Callable[[Any], tuple[int, int]],
    ) -> None:
        self.model, self.sign, self._dated = model, 1, dated
        xs, ps, gs = (
            _Numbering(((stage.members[space], shifts) for stage, shifts in stages), dated, rank) for space in "xpg"
        )
        self.variables, self.parameters, self.constraints = xs.members, ps.members, gs.members
        self.n, self.m, self.shifts = len(xs.members), len(gs.members), np.append(xs.shifts, gs.shifts)
        self._numberings, self._stages, reported = ((xs, 0), (gs, self.n), (ps, 0)), list[_Repeated](), 0
        for stage, shifts in stages:
            places = {
                space: numbering.places(stage.members[space], shifts)
                for space, numbering in zip("xpg", (xs, ps, gs), strict=True)
            }
            count = len(shifts) * stage.report.numel()
            places["report"] = np.arange(reported, reported + count).reshape(len(shifts), -1)
            places["bounds"] = np.hstack([places["x"][:, : stage.owned], self.n + places["g"]])
            places["one"] = np.zeros((len(shifts), 1), dtype=np.intp)
            self._stages.append(_Repeated(stage, places))
            reported += count
        self._sizes = {"x": self.n, "p": len(self.parameters), "g": self.m, "report": reported, "one": 1}
        self._sizes["bounds"] = self.n + self.m
        self.fixed_point = ca.SX(0, 1)
        self.fixed_point_map = ca.Function("fixed_point_map", self._symbols("x", "p"), [ca.MX(0, 1)])
        self.values = self._summed("values", lambda s, *_: [(s.f, "one", "one"), (s.g, "g", "one")], "x", "p")
        self.report = self._summed("report", lambda s, *_: [(s.report, "report", "one")], "x", "p")
        self.bounds = self._summed("bounds", lambda s, *_: [(each, "bounds", "one") for each in (s.low, s.high)], "p")

    def index(self, components: Iterable[Any]) -> Indices:
        """As for `Program`, at the dates that they have in the short model."""
        places = (-1 if each is None else self._row(each)[self._dated(each).date or 0] for each in components)
        return np.fromiter(places, dtype=np.intp)

    def by_date(self, entries: Mapping[int, Any], count: int) -> Indices:
        return np.pad(self._row(entries[0]), (0, count), constant_values=-1)[:count]

    def _row(self, member: Any) -> Indices:
        for numbering, first in self._numberings:
            if (row := numbering.row(member)) is not None:
                return np.where(row < 0, -1, first + row)
        return np.full(2, -1)

    @cached_property
    def gain(self) -> ca.Function:
        return self._summed("gain", lambda s, *_: [(s.f, "one", "one")], "x", "p")

    @cached_property
    def bodies(self) -> ca.Function:
        return self._summed("bodies", lambda s, *_: [(s.g, "g", "one")], "x", "p")

    @cached_property
    def gradient(self) -> ca.Function:
        return self._summed("gradient", lambda s, x, _: [(ca.gradient(s.f, x), "x", "one")], "x", "p")

    @cached_property
    def jacobian(self) -> ca.Function:
        return self._summed("jacobian", lambda s, x, _: [(ca.jacobian(s.g, x), "g", "x")], "x", "p", dense=False)

    @cached_property
    def hessian(self) -> ca.Function:
        def curvature(s: Stage, x: ca.SX, _: ca.SX, weight: ca.SX, y: ca.SX) -> Parts:
            return [(ca.hessian(weight * s.f - ca.dot(y, s.g), x)[0], "x", "x")]

        return self._summed("hessian", curvature, "x", "p", "one", "g", dense=False)

    @cached_property
    def rows(self) -> ca.Function:
        def both(s: Stage, x: ca.SX, y: ca.SX, _: ca.SX) -> Parts:
            return [(ca.gradient(s.f - ca.dot(y, s.g), x), "x", "one"), (s.g, "g", "one")]

        whole = self._symbols("x", "g", "p")
        return ca.Function("rows", whole, [ca.vertcat(*self._summed("parts", both, "x", "g", "p")(*whole))])

    def _symbols(self, *spaces: str) -> list[ca.MX]:
        return [ca.MX.sym(space, self._sizes[space]) for space in spaces]

    def _summed(self, name: str, parts: Callable[..., Parts], *spaces: str, dense: bool = True) -> ca.Function:
        """A function of a vector of each of some `spaces`, whose results are the sums of the stages' `parts`."""
        whole, by_stage = self._symbols(*spaces), []
        for each in self._stages:
            stage, places, count = each.stage, each.places, len(each.places["one"])
            if name not in stage.functions:
                symbols = {"x": stage.x, "p": stage.p}
                own = [symbols.get(space, ca.SX.sym(space, places[space].shape[1])) for space in spaces]
                found = [(ca.sparsify(matrix), down, across) for matrix, down, across in parts(stage, *own)]
                function = ca.Function(name, own, [matrix.nz[:] for matrix, _, _ in found], {"cse": True})
                stage.functions[name] = function, [(*pattern(m.sparsity()), down, across) for m, down, across in found]
            function, layouts = stage.functions[name]
            gathered = [
                ca.reshape(vector[places[space].ravel().tolist(), 0], places[space].shape[1], count)
                for vector, space in zip(whole, spaces, strict=True)
            ]
            entries = []
            for (rows, columns, down, across), values in zip(layouts, function.map(count).call(gathered), strict=True):
                cells = places[down][:, rows] + self._sizes[down] * places[across][:, columns]
                entries.append((ca.vec(values), cells.ravel()))
            by_stage.append(entries)
        results = [
            _scattered([each for each in entries if len(each[1])], self._sizes[down], self._sizes[across], dense)
            for entries, (_, _, down, across) in zip(zip(*by_stage, strict=True), layouts, strict=True)
        ]
        return ca.Function(name, whole, results)


def _scattered(entries: Sequence[tuple[ca.MX, Indices]], height: int, width: int, dense: bool) -> ca.MX:
    """The matrix in which some values are added up. Each comes with its cell, counted column by column."""
    if not entries:
        return ca.MX.zeros(height, width) if dense else ca.MX(height, width)
    values, cells = ca.vertcat(*(each for each, _ in entries)), np.concatenate([each for _, each in entries])
    filled, targets = (np.arange(height * width), cells) if dense else np.unique(cells, return_inverse=True)
    starts = np.searchsorted(filled, height * np.arange(width + 1))
    shape = ca.Sparsity(height, width, starts.tolist(), (filled % max(height, 1)).tolist())
    order = np.argsort(targets)
    if np.array_equal(targets[order], np.arange(len(filled))):
        return ca.sparsity_cast(values[order.tolist(), 0], shape)
    adding = ca.DM.ones(ca.Sparsity(len(filled), len(cells), list(range(len(cells) + 1)), targets.tolist()))
    return ca.sparsity_cast(ca.densify(adding @ values), shape)
