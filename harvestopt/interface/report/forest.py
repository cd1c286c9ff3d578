"""The report on a forest."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from harvestopt.continuous.forest import solve
from harvestopt.continuous.forest.figure import plan_sheet
from harvestopt.continuous.forest.records import woods_of
from harvestopt.continuous.forest.result import around_cuts, cuts_table
from harvestopt.continuous.forest.rotation import ModelCache
from harvestopt.errors import SolveError
from harvestopt.interface.report.base import Report, label, money, rounded
from harvestopt.io.output.blocks import Paragraph, Row, Table
from harvestopt.io.output.notation import numbers
from harvestopt.io.output.page import PagePart
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem, Spec
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.solutions import tables


class ForestReport(Report):
    """A forest's regimes are compared by their plans of cuts, and its long run is the Faustmann rotation."""

    plan_name = "plan"
    trajectory = staticmethod(around_cuts)
    sheet = staticmethod(plan_sheet)

    def __init__(self, problem: Problem, original: Spec | None, cache: ModelCache, **options: Any) -> None:
        super().__init__(problem, original, cache.settings, **options)
        self.cache = cache

    def solve(self) -> None:
        spec = self.problem.spec
        try:
            self.path = solve.path(self.cache, self.problem, **self.options)
            self.regimes.append(self.path)
        except SolveError as error:
            self.failure = error.notice
        for name in spec.regimes:
            if name != self.problem.regime.name:
                with self.optional("no_plan", f"No plan was found for regime {name}", name):
                    self.regimes.append(solve.path(self.cache, pose(spec, name), **self.options))
        with self.optional("no_steady_state", "The even-aged forest has no best rotation"):
            self.long_run = solve.steady_state(self.cache, self.problem)

    def advice(self, path: SolutionRecord) -> tuple[list[str], list[PagePart]]:
        cuts = [
            f"stand {k} in year {time:.1f}, at the age of {time - stand['first_cut']:.1f}"
            for k, (stand, time) in enumerate(zip(path.inputs["stands"], path.cuts[0], strict=True), 1)
        ]
        name = woods_of(self.problem.spec).herd
        herd = path.values[name]
        unit = path.entries[name].unit
        hunt = (
            f"Hunt so that {name} ({label(path, name)}) follows the path below: bring it to {rounded(herd[0], unit)} "
            f"at once, and it then stays between {rounded(herd.min())} and {rounded(herd.max())}."
        )
        worth = [f"The whole plan is worth {money(path.objective, path.unit)} today."]
        for other in self.regimes:
            if other is not path:
                gap = money(abs(path.objective - other.objective), path.unit)
                side = "less" if other.objective > path.objective else "more"
                worth.append(f"That is {gap} {side} than under regime {other.regime}.")
        if self.long_run:
            worth.append(f"One even-aged forest would be cut every {self.long_run.values['rotation'][0]:.1f} years.")
        lead = f"After the first cuts, which are given, cut {'; '.join(cuts)}."
        return [lead], [Paragraph(hunt), Paragraph(" ".join(worth)), cuts_table(path)]

    def comparison(self, legend: list[tuple[str, str]]) -> Iterator[PagePart]:
        plans = self.regimes
        rows = [Row("present value", numbers(plan.objective for plan in plans), plans[0].unit)]
        for count, cuts in enumerate(zip(*(plan.cuts for plan in plans), strict=True), 1):
            for stand, times in enumerate(zip(*cuts, strict=True), 1):
                rows.append(Row(f"round {count}, stand {stand}: cut", [f"{time:.3f}" for time in times], "years"))
        yield Table("The plan of each regime", ["", *(plan.regime for plan in plans)], rows, legend)
        if self.long_run:
            yield replace(tables.steady_table([self.long_run]), title="One even-aged forest for ever", notes=())
