"""A program that repeats a few stages, as a path repeats its year.

Each stage is translated and differentiated once, and then mapped over its dates. So the time and the memory of
compiling hardly grow with the horizon, and a second horizon needs no new derivatives.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Repeated, call, pattern
from harvestopt.numerics.solvers.program import Part, Program, Stage

Keys = Mapping[int, tuple[int, int]]
"""By the id of each variable, constraint and parameter of a short model: its key, and the key's step.

The same member t dates later has the key + t·step, so the step is 0 for a member that all dates share. Members with
one key are one and the same, and each space is numbered in the order of its keys.
"""


class StagedProgram(Program):
    """A maximum with no fixed-point parameters, made of repeated stages.

    Its `variables`, `parameters` and `constraints` are those of the short model, each as often as it is repeated.

    Parameters
    ----------
    model : ConcreteModel
        The short model, of which the stages are parts.
    stages : mapping
        For each stage, by how many dates each of its repetitions is shifted.
    keys : Keys
        These tell which members of the repetitions are the same, and in which order they come.
    """

    def __init__(self, model: Any, stages: Mapping[Stage, Indices], keys: Keys) -> None:
        self.model = model
        self._keys = keys
        self._places: dict[Stage, dict[str, Indices]] = {stage: {} for stage in stages}
        """For each stage and space, the places of the stage's entries, with a row for each repetition."""
        self._used: dict[str, Indices] = {}
        """For each space, the sorted keys of its members."""
        self.variables, self.constraints, self.parameters = (self._number(space, stages) for space in "xgp")
        self.n = len(self.variables)
        self.m = len(self.constraints)
        reported = 0
        for stage, places in self._places.items():
            count = len(stages[stage])
            places["levels"] = np.hstack([places["x"], self.n + places["g"]])
            places["one"] = np.zeros((count, 1), dtype=np.intp)
            places["report"] = reported + np.arange(count * stage.report.numel()).reshape(count, -1)
            reported += places["report"].size
        self._sizes = {space: len(used) for space, used in self._used.items()}
        self._sizes |= {"levels": self.n + self.m, "report": reported, "one": 1}
        self.fixed_point_map = ca.Function("fixed_point_map", self._symbols("xp"), [ca.MX(0, 1)])

    def _number(self, space: str, stages: Mapping[Stage, Indices]) -> list[Any]:
        """Give the members of one `space` their places, and return them in that order."""
        keys = [self._shifted(stage.members[space], shifts) for stage, shifts in stages.items()]
        self._used[space], firsts = np.unique(np.concatenate(keys, axis=None), return_index=True)
        members = []
        for (stage, shifts), own in zip(stages.items(), keys, strict=True):
            self._places[stage][space] = self._used[space].searchsorted(own)
            members += stage.members[space] * len(shifts)
        return [members[i] for i in firsts.tolist()]

    def _shifted(self, members: Iterable[Any], shifts: Any) -> Indices:
        """The keys of some `members`, with a row for each of the `shifts`. An unknown member has the key −1."""
        pairs = [self._keys.get(id(member), (-1, 0)) for member in members]
        keys, steps = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return keys + np.outer(shifts, steps)

    def _find(self, keys: Indices) -> Indices:
        """The places of the members that have these `keys`; −1 for a key that is not in use."""
        found = np.full(keys.shape, -1)
        for space, first in (("x", 0), ("g", self.n), ("p", 0)):
            places = self._used[space].searchsorted(keys)
            found = np.where(self._used[space].take(places, mode="clip") == keys, first + places, found)
        return found.ravel()

    def index(self, components: Iterable[Any]) -> Indices:
        """The places of some `components`, at the dates that they have in the short model."""
        return self._find(self._shifted(components, 0))

    def by_date(self, entries: Mapping[int, Any], count: int) -> Indices:
        return self._find(self._shifted([entries[0]], np.arange(count)))

    def _symbols(self, spaces: Sequence[str]) -> list[ca.MX]:
        return [ca.MX.sym(space, self._sizes[space]) for space in spaces]

    def _compile(self, name: str, parts: Callable[[Stage], list[Part]], spaces: Sequence[str] = "xp") -> ca.Function:
        symbols = self._symbols(spaces)
        by_stage = []
        steps = []
        for stage, places in self._places.items():
            if name not in stage.functions:
                sparse = [Part(ca.sparsify(matrix), *axes) for matrix, *axes in parts(stage)]
                inputs = [stage.symbols[space] for space in spaces]
                function = ca.Function(name, inputs, [part.matrix.nz[:] for part in sparse], {"cse": True})
                stage.functions[name] = function, [(*pattern(matrix.sparsity()), *axes) for matrix, *axes in sparse]
            function, layouts = stage.functions[name]
            gathered = [
                ca.reshape(vector[places[space].ravel().tolist(), 0], places[space].T.shape)
                for vector, space in zip(symbols, spaces, strict=True)
            ]
            nonzeros = function.map(len(places["one"])).call(gathered)
            entries = []
            for (rows, columns, down, across), values in zip(layouts, nonzeros, strict=True):
                cells = places[down][:, rows] + self._sizes[down] * places[across][:, columns]
                entries.append((ca.vec(values), cells))
            by_stage.append(entries)
            steps.append((function, [places[space].T for space in spaces], [cells.T for _, cells in entries]))
        results = [
            _added_up(entries, self._sizes[down], self._sizes[across], is_dense=across == "one")
            for entries, (*_, down, across) in zip(zip(*by_stage, strict=True), layouts, strict=True)
        ]
        whole = Repeated(name, symbols, results)
        whole.repetitions = max(len(places["one"]) for places in self._places.values())
        whole.at_once = _AtOnce(steps, [result.sparsity() for result in results])
        return whole


@dataclass(frozen=True)
class _AtOnce:
    """A function of a staged program for many points, with one call of each stage for all its dates."""

    stages: list[tuple[ca.Function, list[Indices], list[Indices]]]
    """Each stage's function, the places of its arguments and the cells of its results, by entry and date."""
    shapes: list[ca.Sparsity]
    """The sparsity of each result of the whole."""

    @cached_property
    def _adding(self) -> list[Any]:
        """For each result, the matrix that adds the stages' values into its nonzeros."""
        from scipy.sparse import csr_array

        matrices = []
        for i, shape in enumerate(self.shapes):
            targets = np.searchsorted(shape.find(), np.concatenate([cells[i] for *_, cells in self.stages], axis=None))
            ones = np.ones(len(targets))
            matrices.append(csr_array((ones, (targets, range(len(ones)))), shape=(shape.nnz(), len(ones))))
        return matrices

    def __call__(self, arrays: list[Array]) -> list[Array]:
        count = len(arrays[0])
        by_stage = []
        for function, places, _ in self.stages:
            rows = places[0].shape[1] * count
            arguments = [array.T[own].reshape(-1, rows).T for array, own in zip(arrays, places, strict=True)]
            by_stage.append([values.T.reshape(-1, count) for values in call(function, *arguments)])
        return [(adding @ np.vstack(parts)).T for adding, *parts in zip(self._adding, *by_stage, strict=True)]


def _added_up(entries: Sequence[tuple[ca.MX, Indices]], height: int, width: int, is_dense: bool) -> ca.MX:
    """The matrix in which some values are added up. Each comes with its cell, counted column by column."""
    values = ca.vertcat(*(each for each, cells in entries if cells.size))
    cells = np.concatenate([each for _, each in entries], axis=None)
    if is_dense:
        filled = np.arange(height * width)
        targets = cells
    else:
        filled, targets = np.unique(cells, return_inverse=True)
    starts = filled.searchsorted(height * np.arange(width + 1))
    shape = ca.Sparsity(height, width, starts.tolist(), (filled % max(height, 1)).tolist())
    if not len(cells):
        return ca.MX.zeros(shape)
    order = np.argsort(targets)
    if np.array_equal(targets[order], np.arange(len(filled))):
        # Each cell has one value, so that nothing needs adding.
        return ca.sparsity_cast(values[order.tolist(), 0], shape)
    adding = ca.DM.ones(ca.Sparsity(len(filled), len(cells), list(range(len(cells) + 1)), targets.tolist()))
    return ca.sparsity_cast(ca.densify(adding @ values), shape)
