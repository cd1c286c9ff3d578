"""The report on a model in continuous time."""

from collections.abc import Iterator

from harvestopt.continuous.solve import solved
from harvestopt.interface.report.yearly import YearlyReport
from harvestopt.io.output.blocks import Paragraph
from harvestopt.io.output.page import PagePart
from harvestopt.model.records import Problem
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.tolerances import NEAR
from harvestopt.paths.solutions import tables

_RATES = (
    "The controls are rates, and time is counted in years from now. "
    "A control that is not at a bound changes with the stocks, as the path below shows."
)


class ContinuousReport(YearlyReport):
    """Its sections are those of a yearly model. The controls are rates, and the path has its switches and its error."""

    now = "now"
    in_steady_state = "In the long run"
    opening = "The plan over time, from the initial stocks. Time 0 is now."

    def path_of(self, problem: Problem) -> SolutionRecord:
        return solved(problem, self.settings, **self.options)

    def steady_of(self, problem: Problem) -> SolutionRecord:
        return solved(problem, self.settings)

    def find_long_run(self, path: SolutionRecord) -> None:
        state = self.long_run
        if self.options["end"] == "free" or not (state and state.evidence.search):
            return
        if self.problem.final_rules:
            # The steady state knows nothing of these rules, which can send the path to another.
            search = path.evidence.search
            end = search.destination(path.evidence.solution)
            if not end or search.study.distance(end.trajectory.stocks, state.evidence.state.trajectory.stocks) > NEAR:
                return
        self.reached = state

    def counts(self) -> dict[str, str]:
        return {}

    def until(self, path: SolutionRecord) -> dict[str, str]:
        # In the reversed order, each control's first switch is the one that stays.
        first = {each.control: each for each in reversed(path.switches)}
        return {name: f"until time {_rounded(each.time)}" for name, each in first.items() if each.before != "interior"}

    def advice(self, path: SolutionRecord) -> tuple[list[str], list[PagePart]]:
        lead, details = super().advice(path)
        if self.problem.choices:
            details.insert(0, Paragraph(_RATES))
        return lead, details

    def path_section(self, path: SolutionRecord) -> Iterator[PagePart]:
        yield from super().path_section(path)
        yield from tables.in_time(path)


def _rounded(time: float) -> str:
    """A `time` to a hundredth of a year, or to two digits if it is short."""
    return f"{time:.2f}" if time >= 0.1 else f"{time:.2g}"
