"""The rows of a sweep of paths.

A line is a run of points along the last parameter, if that only rises or only falls. A chunk runs from one sampled
point of a line to the next. The middle point of the sweep gets the whole search, and its plan is followed to the
other sampled points.
"""

from functools import cache, lru_cache
from itertools import pairwise

import numpy as np

from harvestopt.analysis.sweeps.paths.finder import Outcome, PathFinder, Solved
from harvestopt.analysis.sweeps.paths.rows import RowMaker
from harvestopt.analysis.sweeps.paths.switches import SwitchSearch
from harvestopt.analysis.sweeps.records import FEW, Chunk, SweepRequest
from harvestopt.analysis.sweeps.screening import can_confirm
from harvestopt.analysis.sweeps.sweeper import Sweeper, reported_names
from harvestopt.model.shocks import ignored
from harvestopt.notices import Notice
from harvestopt.paths.optimization.study import Study

_GAPS = 16
"""The number of gaps between the sampled points of a line."""
_CELLS = 600_000
"""The most stocks and controls in all the years of a chunk's plans."""
_USUAL_TAIL = 200
"""About how many years are solved after the reported ones of an endless path."""


class PathSweeper(Sweeper):
    """The best path at each point of a `request`."""

    kind = "path"

    def __init__(self, request: SweepRequest) -> None:
        super().__init__(request)
        spec = self.problem.spec
        study = Study(self.problem, request.settings)
        years = study.check_years(request.options["years"])
        self.finder = PathFinder(self.study, years, self.end())
        self.notices = tuple(ignored(spec))
        final = [f"{name}.final" for name in spec.stocks]
        self.columns = ("objective", "present_value", *reported_names(self.problem), *final)
        self._line = len(self.design.axes[-1]) if self.design.has_lines else 1
        self._seeks_switches = self.design.grid and len(self.design.names) == 1 and bool(self.problem.choices)
        if self.finder.end != "free":
            years += _USUAL_TAIL
        self.chunk = max(min(-(-(self._line - 1) // _GAPS), _CELLS // (years * study.width)), 1)
        self._middle = len(self.design) // 2 // self.chunk * self.chunk
        self._stride = max(self.chunk, len(self.design) // _GAPS)
        self._followed = cache(self._from_middle)
        self._sampled = lru_cache(maxsize=2)(self._searched)
        self._maker = RowMaker(self.finder)

    def _from_middle(self, strides: int) -> Outcome:
        """The middle point's best plan, followed for so many `strides` or as far as it goes. Short steps are quick."""
        point = self.design.point(np.clip(self._middle + strides * self._stride, 0, len(self.design) - 1))
        if not strides:
            return self.finder.searched(point)
        source = self._followed(strides - int(np.sign(strides)))
        return (isinstance(source, Solved) and self.finder.followed(point, source)) or source

    def _searched(self, number: int) -> Outcome:
        """The best plan at the sampled point with this `number`."""
        if number == self._middle:
            return self._followed(0)
        near = []
        if len(self.design) > FEW and can_confirm(self.problem):
            near.append(self._followed(round((number - self._middle) / self._stride)))
        return self.finder.searched(self.design.point(number), near)

    def rows(self, number: int) -> Chunk:
        first = number * self.chunk
        count = min(self.chunk, len(self.design) - first)
        # The next chunk's first point ends this one's last gap, unless it starts a new line.
        looks_ahead = bool((first + count) % self._line and (count > 1 or self._seeks_switches))
        numbers = np.arange(first, first + count + looks_ahead)
        line: list[Outcome] = []
        for part in np.split(numbers, np.flatnonzero(np.diff(numbers // self._line)) + 1):
            line.append(self._sampled(int(part[0])))
            if len(part) > 1:
                last = self._sampled(int(part[-1]))
                line += [*self.finder.filled(line[-1], self.design.points(part[1:-1]), last), last]
        rows = list(self._maker.rows(line))
        chunk = self.chunk_of(first, rows[:count])
        if self._seeks_switches:
            self._add_switches(chunk, line, [row.pattern for row in rows])
        return chunk

    def _add_switches(self, chunk: Chunk, line: list[Outcome], patterns: list[str]) -> None:
        """Add the switches along a `line` with these `patterns` to its `chunk`, and warn where some are missing."""
        for i, (low, high) in enumerate(pairwise(line)):
            if not (isinstance(low, Solved) and isinstance(high, Solved)):
                continue
            if (low.on_branch or high.on_branch) and patterns[i] == patterns[i + 1]:
                continue
            if low.place > high.place:
                low, high = high, low
            search = SwitchSearch(self.finder)
            found = search.between_rows(low, high)
            chunk.switches.extend(bracket.switch(self.design) for bracket in found)
            if not search.is_complete(found, search.pattern(low.plan), search.pattern(high.plan)):
                name = self.design.names[0]
                words = "Not every switch between {name} = {low:.6g} and {high:.6g} was located. Sweep that range."
                chunk.notices[i] += (Notice("switch_not_located", words, name=name, low=low.place, high=high.place),)
