"""The report on a model in continuous time."""

from collections.abc import Iterator

from harvestopt.continuous.solve import solved
from harvestopt.interface.report.yearly import YearlyReport
from harvestopt.io.output.page import PagePart
from harvestopt.model.records import Problem
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.solutions import tables


class ContinuousReport(YearlyReport):
    """Its sections are those of a yearly model. The controls are rates, and the path has its switches and its error."""

    now = "now"
    opening = "The plan over time, from the initial stocks. The controls are rates at each time, and time 0 is now."

    def path_of(self, problem: Problem) -> SolutionRecord:
        return solved(problem, self.settings, **self.options)

    def steady_of(self, problem: Problem) -> SolutionRecord:
        return solved(problem, self.settings)

    def find_long_run(self, path: SolutionRecord) -> None:
        if self.options["end"] != "free" and self.long_run and self.long_run.evidence.search:
            self.reached = self.long_run

    def counts(self) -> dict[str, str]:
        return {}

    def path_section(self, path: SolutionRecord) -> Iterator[PagePart]:
        yield from super().path_section(path)
        yield from tables.in_time(path)
