"""The rows of a sweep of paths. A chunk runs from one sampled point to the next."""

from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from harvestopt.errors import InputError, unknown
from harvestopt.modeling.problem import pose
from harvestopt.modeling.shocks import ignored
from harvestopt.optimization import solve
from harvestopt.optimization.study import Study
from harvestopt.sweeps.layout import YearlyColumns
from harvestopt.sweeps.path_points import PathFinder, Solved
from harvestopt.sweeps.path_rows import rows_of
from harvestopt.sweeps.path_switches import Bisection
from harvestopt.sweeps.records import FEW, Rows, SweepRequest, Switch
from harvestopt.sweeps.studies import Studies
from harvestopt.sweeps.switches import merged

_GAPS = 16
"""Between the sampled points of a line."""
_CELLS = 600_000
"""The most stocks and controls in all the years of a chunk's plans."""


class PathSweeper(YearlyColumns):
    """A line is a run of points along the last parameter, if that only rises or only falls."""

    kind, sample = "path", None

    def __init__(self, request: SweepRequest) -> None:
        problem, end, design = (
            pose(request.spec, request.regime),
            request.options.get("end") or "infinite",
            request.design,
        )
        study, spec = Study(problem, request.settings), problem.spec
        years = study.check_years(request.options.get("years"))
        if end not in solve.ENDS:
            raise InputError(unknown("end", end, solve.ENDS))
        self.design, self.finder, self.notices = design, PathFinder(Studies(request), years, end), tuple(ignored(spec))
        prices = [*(stock.price for stock in spec.stocks.values()), *(rule.price for rule in problem.rules)]
        final = [f"{name}.final" for name in spec.stocks]
        self.columns = ("objective", "present_value", *spec.stocks, *spec.controls, *spec.quantities, *prices, *final)
        steps = np.diff(design.axes[-1])
        is_line = (design.grid or len(design.names) == 1) and ((steps > 0).all() or (steps < 0).all())
        self._line = len(design.axes[-1]) if is_line else 1
        self._seeks_switches = design.grid and len(design.names) == 1 and bool(problem.choices)
        solved_years = years if end == "free" else years + 200
        self.chunk = max(min(-(-(self._line - 1) // _GAPS), _CELLS // (solved_years * study.width)), 1)
        self._sampled = lru_cache(maxsize=2)(self._searched)

    @cached_property
    def _middle(self) -> tuple[int, Solved]:
        """The point from which the plans of the other sampled ones are sought first, and its number."""
        number = len(self.design) // 2 // self.chunk * self.chunk
        return number, self.finder.searched(self.design.points(np.array([number]))[0])

    def _searched(self, number: int) -> Solved:
        (point,) = self.design.points(np.array([number]))
        if len(self.design) <= FEW:
            return self.finder.searched(point)
        return self._middle[1] if number == self._middle[0] else self.finder.searched(point, [self._middle[1]])

    def rows(self, number: int) -> Rows:
        first = number * self.chunk
        count = min(self.chunk, len(self.design) - first)
        # The next chunk's first point ends this one's last gap.
        numbers = np.arange(
            first, first + count + bool((first + count) % self._line and (count > 1 or self._seeks_switches))
        )
        line: list[Solved] = []
        for part in np.split(numbers, np.flatnonzero(np.diff(numbers // self._line)) + 1):
            line.append(self._sampled(int(part[0])))
            if len(part) > 1:
                last = self._sampled(int(part[-1]))
                line += [*self.finder.filled(line[-1], self.design.points(part[1:-1]), last), last]
        rows, known = list(rows_of(self.finder, line[:count])), [notice.code for notice in self.notices]
        return Rows(
            self.design.points(numbers[:count]),
            [each.failure.code if each.failure else "optimal" for each in line[:count]],
            np.array([[row.figures.get(name) for name in self.columns] for row in rows], dtype=float),
            [row.pattern for row in rows],
            [tuple(notice for notice in row.reasons if notice.code not in known) for row in rows],
            self._switches(line, [row.pattern for row in rows]) if self._seeks_switches else (),
        )

    def _switches(self, line: list[Solved], patterns: list[str]) -> tuple[Switch, ...]:
        found: list[Switch] = []
        for i, pair in enumerate(pairwise(line)):
            if not (any(each.on_branch for each in pair) and patterns[i : i + 1] == patterns[i + 1 : i + 2]):
                found += Bisection(self.finder).switches(*sorted(pair, key=lambda each: each.place))
        return merged(found, np.ptp(self.design.axes[0]))
