"""The rows of a sweep of steady states. Each chunk starts from the optima of the sample."""

import numpy as np

from harvestopt.analysis.sweeps.records import Chunk, SweepRequest
from harvestopt.analysis.sweeps.rows import price_range
from harvestopt.analysis.sweeps.steady.branches import extend_branches, fill_gaps
from harvestopt.analysis.sweeps.steady.multistart import SampledOptima, multistart
from harvestopt.analysis.sweeps.steady.points import PointSet
from harvestopt.analysis.sweeps.steady.program import ParametricProgram
from harvestopt.analysis.sweeps.steady.rows import steady_columns, steady_patterns
from harvestopt.analysis.sweeps.steady.switches import switches
from harvestopt.analysis.sweeps.sweeper import Sweeper
from harvestopt.numerics.compiled import Indices
from harvestopt.paths.optimization.summary import caveats

_ANCHORS = 16
"""Each line starts from the sample's optima at this many steps along the varied range."""
_ENTRIES = 600_000
"""The most entries in all the matrices of a chunk."""


class SteadySweeper(Sweeper):
    """The steady state at each point of a `request`. `sample` is that of another sweeper of it, or else is searched."""

    kind = "steady"

    def __init__(self, request: SweepRequest, sample: SampledOptima | None) -> None:
        super().__init__(request)
        self.end()
        self.program = ParametricProgram(self.study)
        instance = self.program.instance
        self.chunk = int(np.clip(_ENTRIES // len(instance.order) ** 2, 16, 5000))
        self.sample: SampledOptima = sample or multistart(self.program)
        self.program.needs_paths = self.sample.needs_paths
        self.notices = (*caveats(self.program.base.problem), *self.sample.notices)
        ranges = [f"{name}.{end}" for name in self.sample.ranged for end in ("low", "high")]
        self.columns = ("objective", *instance.names, *instance.prices, *ranges)

    def rows(self, number: int) -> Chunk:
        design = self.design
        first = number * self.chunk
        count = min(self.chunk, len(design) - first)
        is_range = len(design.names) == 1
        # The chunk of a range looks one point ahead, for a switch between it and the next chunk.
        numbers = np.arange(first, min(first + count + is_range, len(design)))
        points = design.points(numbers)
        lines = numbers
        if design.grid or is_range:
            lines = numbers // len(design.axes[-1])
        order = np.lexsort((points[:, -1], lines))
        pointset = PointSet(self.program, points[order])
        self._solve(pointset, lines)

        best = pointset.reported
        status = np.full(len(points), "optimal", dtype=object)
        table = np.full((len(points), len(self.columns)), np.nan)
        pattern = np.full(len(points), "", dtype=object)
        notices = [pointset.notices.get(at, ()) for at in range(len(points))]
        for at in np.flatnonzero(~pointset.among(pointset.optima.at)).tolist():
            status[at] = pointset.failures[at].code
            notices[at] = (pointset.failures[at],)
        status[[at for at, state in pointset.by_path.items() if not state.confirmed]] = "feasible"
        if len(best):
            columns, ranges, warnings = steady_columns(pointset, best)
            table[best.at] = np.column_stack([*columns.values(), *map(ranges.pop, self.sample.ranged)])
            pattern[best.at] = steady_patterns(pointset, best)
            for row, own in warnings.items():
                notices[best.at[row]] += tuple(own)
            for name, ends in ranges.items():
                for row in np.flatnonzero(ends[:, 0] < ends[:, 1]).tolist():
                    notices[best.at[row]] += (price_range(name, *ends[row]),)
        found = switches(pointset, pattern[best.at].tolist()) if is_range else []
        back = np.argsort(order)[:count].tolist()
        notices = [notices[i] for i in back]
        return Chunk(first, status[back].tolist(), table[back] + 0.0, pattern[back].tolist(), notices, found)

    def _solve(self, pointset: PointSet, lines: Indices) -> None:
        """Solve every point of a `pointset`. `lines` has the number of each point's line, in rising order."""
        is_end = (np.diff(lines, prepend=-1) != 0) | (np.diff(lines, append=-1) != 0)
        step = max(1, len(self.design.axes[-1]) // _ANCHORS)
        anchors = np.flatnonzero(is_end | (np.arange(len(lines)) % step == 0))
        pointset.settle(anchors, self.sample.starts(self.design, pointset.points, anchors))
        fill_gaps(pointset, anchors)
        extend_branches(pointset, anchors)
