"""The rows of a sweep of paths. A chunk runs from one sampled point to the next."""

from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from harvestopt.analysis.sweeps.layout import YearlyColumns
from harvestopt.analysis.sweeps.path_points import PathFinder, Solved
from harvestopt.analysis.sweeps.path_rows import rows_of
from harvestopt.analysis.sweeps.path_switches import Bisection
from harvestopt.analysis.sweeps.records import FEW, Rows, SweepRequest, Switch, links
from harvestopt.analysis.sweeps.studies import Studies
from harvestopt.errors import InputError, unknown
from harvestopt.model.problem import pose
from harvestopt.model.shocks import ignored
from harvestopt.notices import Notice
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.study import Study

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
        self._line = len(design.axes[-1]) if design.has_lines else 1
        self._seeks_switches = design.grid and len(design.names) == 1 and bool(problem.choices)
        solved_years = years if end == "free" else years + 200
        self.chunk = max(min(-(-(self._line - 1) // _GAPS), _CELLS // (solved_years * study.width)), 1)
        self._sampled = lru_cache(maxsize=2)(self._searched)

    @cached_property
    def _central(self) -> tuple[int, Solved]:
        """The point from which the plans of the other sampled ones are sought first, and its number."""
        number = len(self.design) // 2 // self.chunk * self.chunk
        return number, self.finder.searched(self.design.points(np.array([number]))[0])

    def _searched(self, number: int) -> Solved:
        (point,) = self.design.points(np.array([number]))
        if len(self.design) <= FEW:
            return self.finder.searched(point)
        return self._central[1] if number == self._central[0] else self.finder.searched(point, [self._central[1]])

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
        notices = [tuple(notice for notice in row.reasons if notice.code not in known) for row in rows]
        switches: list[Switch] = []
        for i, pair in enumerate(pairwise(line) if self._seeks_switches else ()):
            if not (any(each.on_branch for each in pair) and i + 1 < count and rows[i].pattern == rows[i + 1].pattern):
                found, doubts = self._switches(*sorted(pair, key=lambda each: each.place))
                switches, notices[i] = switches + found, notices[i] + doubts
        return Rows(
            self.design.points(numbers[:count]),
            [each.failure.code if each.failure else "optimal" for each in line[:count]],
            np.array([[row.figures.get(name) for name in self.columns] for row in rows], dtype=float),
            [row.pattern for row in rows],
            notices,
            tuple(switches),
        )

    def _switches(self, low: Solved, high: Solved) -> tuple[list[Switch], tuple[Notice, ...]]:
        """Those between two neighbouring rows, and a notice if some are known to be missing."""
        if not (low.plan and high.plan):
            return [], ()
        bisection = Bisection(self.finder)
        found = list(bisection.switches(low, high))
        if links(found, bisection.pattern(low.plan), bisection.pattern(high.plan)) and not bisection.gave_up:
            return found, ()
        words = "Not every switch between {name} = {low:.6g} and {high:.6g} was located. Sweep that range."
        return found, (Notice("switch_not_located", words, name=self.design.names[0], low=low.place, high=high.place),)
