"""A job becomes rows, chunk by chunk."""

from functools import cached_property

import numpy as np

from harvestopt.errors import InputError
from harvestopt.optimization.summary import guessed
from harvestopt.solvers.compiled import Array
from harvestopt.sweeps.atlas import Atlas, survey
from harvestopt.sweeps.branches import Branches
from harvestopt.sweeps.field import Field
from harvestopt.sweeps.lines import fill, mend
from harvestopt.sweeps.records import Job, Rows, Sweeper
from harvestopt.sweeps.rows import figures, patterns
from harvestopt.sweeps.switches import switches

_ANCHORS = 16
"""Each line starts from the survey at this many steps along the varied range."""


def sweeper(job: Job, survey: Atlas | None = None) -> Sweeper:
    options = {name for name, value in job.options.items() if value is not None}
    if wrong := options - ({"rounds", "stands"} if job.spec.woods else {"years", "end"}):
        raise InputError(f"{min(wrong)} has no meaning in a sweep of this kind of model. Leave it out.")
    if not (options or job.spec.woods):
        return SteadyStates(job, survey)
    if options == {"end"}:
        raise InputError("end is for a sweep of paths. Give years too, or leave it out.")
    from harvestopt.sweeps.singly import Forests, Paths

    return Forests(job) if job.spec.woods else Paths(job)


class SteadyStates:
    def __init__(self, job: Job, atlas: Atlas | None) -> None:
        self.job, self.branches, self._atlas = job, Branches(job), atlas
        self.chunk = int(np.clip(6e5 // len(self.branches.instance.order) ** 2, 16, 5000))

    @property
    def survey(self) -> Atlas:
        self._atlas = self._atlas or survey(self.branches)
        return self._atlas

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*guessed(self.branches.base.problem), *self.survey.warnings)

    @cached_property
    def _ranged(self) -> list[str]:
        """The prices that the survey found not to be unique. They get columns for their ranges."""
        best = self.survey.optima[self.survey.optima.chosen]
        ranges = figures(self.branches, self.survey.points, best).ranges if len(best) else {}
        return [name for name, ends in ranges.items() if (ends[:, 0] < ends[:, 1]).any()]

    @property
    def columns(self) -> tuple[str, ...]:
        instance = self.branches.instance
        return (
            "objective",
            *instance.names,
            *instance.prices,
            *(f"{n}.{e}" for n in self._ranged for e in ("low", "high")),
        )

    def rows(self, number: int) -> Rows:
        design, first = self.job.design, number * self.chunk
        count, single = min(self.chunk, len(design) - first), len(design.names) == 1
        # One parameter's chunk looks one point ahead, for a switch between it and the next chunk.
        numbers = np.arange(first, min(first + count + single, len(design)))
        points = design.points(numbers)
        lines = numbers // len(design.axes[-1]) if design.grid or single else numbers
        order = np.lexsort((points[:, -1], lines))
        field, lines = Field(self.branches, points[order]), lines[order]
        ends = (np.diff(lines, prepend=-1) != 0) | (np.diff(lines, append=-1) != 0)
        anchors = np.flatnonzero(ends | (np.arange(len(lines)) % max(1, len(design.axes[-1]) // _ANCHORS) == 0))
        field.settle(anchors, self.survey.starts(design, field.points, anchors))
        fill(field, anchors)
        mend(field, anchors)

        table, pattern, reason = self._table(field)
        status = ["optimal"] * len(points)
        for at in np.flatnonzero(~field.among(field.optima.at)).tolist():
            status[at], reason[at] = field.failures[at]
        pattern_at = [pattern[at] for at in field.reported.at.tolist()]
        back = np.argsort(order)[:count].tolist()
        status, pattern, reason = ([texts[i] for i in back] for texts in (status, pattern, reason))
        return Rows(points[:count], status, table[back], pattern, reason, switches(field, pattern_at) if single else ())

    def _table(self, field: Field) -> tuple[Array, list[str], list[str]]:
        best, size = field.reported, len(field.points)
        table, pattern, reason = np.full((size, len(self.columns)), np.nan), [""] * size, [""] * size
        if not len(best):
            return table, pattern, reason
        columns, ranges, warnings = figures(self.branches, field.points, best)
        table[best.at] = np.column_stack([*columns.values(), *(ranges[name] for name in self._ranged)])
        for at, name in zip(best.at.tolist(), patterns(self.branches, field.points, best), strict=True):
            pattern[at] = name
        for at, sentences in field.warnings.items():
            reason[at] = " ".join(sentences)
        for row, emptiness in warnings.items():
            reason[best.at[row]] += " " + " ".join(emptiness)
        for name, ends in ranges.items():
            for i in np.flatnonzero(ends[:, 0] < ends[:, 1]) if name not in self._ranged else ():
                reason[best.at[i]] += f" {name} has the range {ends[i, 0]:.8g} to {ends[i, 1]:.8g}."
        return table, pattern, [text.strip() for text in reason]
