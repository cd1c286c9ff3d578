"""The report on a yearly model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.analysis.checks.findings import SolutionChecks
from harvestopt.analysis.checks.regularity import BEATEN
from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.analysis.explanation.result import Explanation
from harvestopt.analysis.sensitivity.result import Sensitivities, ranking
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import SolveError
from harvestopt.interface.report import inputs
from harvestopt.interface.report.base import Report, amount, called, condensed, money
from harvestopt.io.output.blocks import Paragraph, Row, Table
from harvestopt.io.output.page import Illustration, PagePart
from harvestopt.management.quotas.counts import counts_of
from harvestopt.model.expressions import evaluate
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import RECURRENT
from harvestopt.paths.solutions import tables
from harvestopt.paths.solutions.figure import comparison_sheet
from harvestopt.wording import listed

_MOST_SAID = 6
"""More stages than these are left to the table."""


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A fixed policy, measured by the main regime's objective."""

    problem: Problem
    gain: float
    """In a year of its long run."""
    present_value: float | None


class YearlyReport(Report):
    """Its regimes are steady states, and its long run is the best one or the cycle that the path ends in."""

    reached = False
    """Whether the path leads to the long run."""
    benchmarks: tuple[Benchmark, ...] = ()
    explanation: Explanation | None = None
    sensitivities: Sensitivities | None = None

    def solve(self) -> None:
        spec, main = self.problem.spec, self.problem.regime.name
        names = [
            name for name, regime in spec.regimes.items() if name == main or (regime.compare and not regime.players)
        ] or [main]
        studies = {name: Study(self.problem if name == main else pose(spec, name), self.settings) for name in names}
        try:
            self.path = self._path(studies[main])
        except SolveError as error:
            self.failure = error.notice
        for name, study in studies.items():
            with self.noting("no_steady_state", f"No steady state was found for regime {name}", name):
                self.regimes.append(_steady(study))
        if not self.path:
            return
        self._find_long_run(studies[main], self.path)
        for result in self.regimes:
            if self.problem.choices and not studies[result.regime].problem.choices:
                self.benchmarks += (self._benchmark(studies[result.regime].problem, result),)
        subject = self.long_run if self.long_run and self.reached else self.path
        with self.noting("no_explanation", "The prices could not be split into parts"):
            self.explanation = Explanation(subject, 0)
        if spec.parameters:
            with self.noting("no_sensitivities", "There are no sensitivities"):
                self.sensitivities = Sensitivities(subject)

    def _path(self, study: Study) -> SolutionRecord:
        with explained(study, **self.options):
            return solve.path(study, **self.options)

    def _find_long_run(self, study: Study, path: SolutionRecord) -> None:
        far = next((result for result in self.regimes if result.regime == path.regime), None)
        target = path.evidence.plan.long_run
        if target and target.period > 1 and not (far and far.kind == "cycle"):
            with self.noting("no_cycle", "The cycle that the path ends in was not found again"):
                far = _steady(study, target.period)
        self.long_run = far
        if far and target:
            stocks = np.array([far.values[name].mean() for name in study.problem.spec.stocks])
            self.reached = study.distance(stocks, target.cycle.stocks[: target.period].mean(axis=0)) < RECURRENT

    def checked(self, result: SolutionRecord) -> SolutionChecks:
        """As for `check`, a steady state that the endless plan does not end in need not be the best plan."""
        checks = super().checked(result)
        own = self.path and self.options["end"] == "infinite" and result.regime == self.path.regime
        beaten = result.kind == "steady" and any(notice.code in BEATEN for notice in result.notices)
        if not (own and beaten) or (self.reached and result is self.long_run):
            return checks
        kept = tuple(each for each in checks.findings if each.check not in ("A maximum", "No better plan"))
        return replace(checks, findings=kept)

    def _benchmark(self, other: Problem, steady: SolutionRecord) -> Benchmark:
        own, parameters = self.problem.regime, other.parameters_in(None)
        gains = [
            evaluate(own.maximize, parameters | dict(zip(steady.values, year, strict=True)))
            for year in zip(*steady.values.values(), strict=True)
        ]
        measured = replace(other, regime=replace(other.regime, maximize=own.maximize, salvage=own.salvage))
        worth = None
        if other.delta or self.options["end"] == "free":
            with self.noting("no_benchmark", f"The fixed policy {other.regime.name} has no path to compare with"):
                worth = self._path(Study(measured, self.settings)).present_value
        return Benchmark(other, float(np.mean(gains)), worth)

    def advice(self, path: SolutionRecord) -> tuple[list[str], list[PagePart]]:
        problem, far = self.problem, self.long_run
        controls = list(problem.spec.controls)
        counts = counts_of(Transition(problem, all_controls=True), {}, strict=False) if controls else {}
        taken = [counts.get(name, name) for name in controls]
        # A control that counts no animals need not be a harvest, so that its 0 need not mean that none is taken.
        counted = len(counts) == len(controls)
        columns = {"this year": {name: values[0] for name, values in path.values.items()}}
        if far:
            column = "long run" if self.reached else "steady state"
            columns[column + " (mean)" * (far.kind == "cycle")] = {n: v.mean() for n, v in far.values.items()}

        def table(title: str, names: list[str]) -> Table:
            rows = []
            for name in names:
                key, cells = called(path, name), [amount(values[name]) for values in columns.values()]
                rows.append(Row(key, cells, path.entries[name].unit, "" if key == name else name))
            return Table(title, ["", *columns], rows)

        now, *later = (_harvest(path, {name: values[name] for name in taken}, counted) for values in columns.values())
        lead = ["The model has no harvest to choose."]
        if controls:
            lead = [] if problem.choices else ["This regime is a fixed policy. Nothing in it was optimized."]
            lead.append(f"This year — {now}.")
            if far and self.reached:
                when = "each year" if far.kind == "steady" else "in an average year of its cycle"
                lead.append(f"In the long run, {when} — {later[0]}.")
        return lead, [
            Paragraph(self._gain(path)),
            *(Paragraph(self._against(path, each)) for each in self.benchmarks),
            table("What to take" if counted else "What to do", taken + [n for n in controls if n not in taken]),
            table("The stocks", list(problem.spec.stocks)),
        ]

    def _gain(self, path: SolutionRecord) -> str:
        unit, said = path.unit.removesuffix("/year"), []
        if far := self.long_run:
            gain, years = money(far.objective, unit), len(next(iter(far.values.values())))
            if not self.reached:
                said.append(f"The plan does not lead to the steady state, whose yearly gain is {gain}.")
            elif far.kind == "cycle":
                said.append(f"It ends in a cycle of {years} years, whose mean yearly gain is {gain}.")
            else:
                said.append(f"In the long run the yearly gain is {gain}.")
        if path.present_value is not None:
            rate, worth = f"{100 * self.problem.delta:.6g}%", money(path.present_value, unit)
            said.append(f"At a discount rate of {rate}, the whole plan is worth {worth} today.")
        return " ".join(said)

    def _against(self, path: SolutionRecord, other: Benchmark) -> str:
        regime, unit, parts = other.problem.regime, path.unit.removesuffix("/year"), []

        def gap(own: float, fixed: float) -> str:
            if math.isclose(own, fixed, rel_tol=1e-8):
                return "the same"
            return f"{money(abs(own - fixed), unit)} {'more' if own > fixed else 'less'}"

        if self.long_run and self.reached and math.isfinite(other.gain):
            change = gap(self.long_run.objective, other.gain)
            parts.append(f"gains {change} a year in the long run (that policy gains {money(other.gain)})")
        if path.present_value is not None and other.present_value is not None:
            change = gap(path.present_value, other.present_value)
            parts.append(f"is worth {change} today, counting the years on the way")
        if not parts:
            return ""
        policy = f"{regime.name} ({regime.doc})" if regime.doc else regime.name
        said = f"Against the fixed policy {policy}, this plan {' and '.join(parts)}."
        if free := [rule.name for rule in self.problem.rules if rule not in other.problem.rules]:
            said += f" That policy is not held to {listed(free)}."
        return f"{said} Both are measured by the objective of {path.regime}."

    def comparison(self, legend: list[tuple[str, str]]) -> Iterator[PagePart]:
        yield replace(tables.steady_table(self.regimes), legend=legend)
        yield Illustration("The steady state of each regime.", comparison_sheet(self.regimes))

    def path_section(self, path: SolutionRecord) -> Iterator[PagePart]:
        yield Paragraph("The plan year by year, from the initial stocks. Year 0 is this year.")
        yield tables.totals(path)
        yield from super().path_section(path)
        yield from map(condensed, self.trajectory(path, "quantity"))
        yield from (*tables.final(path), *tables.other_optima(path))
        if (cycle := self.long_run) and cycle.kind == "cycle":
            for role in ("control", "stock", "price"):
                for table in self.trajectory(cycle, role):
                    yield replace(condensed(table), title=f"{table.title} in the long run's cycle")

    def prices_section(self, path: SolutionRecord) -> Iterator[PagePart]:
        yield from super().prices_section(path)
        if self.explanation:
            yield Illustration("The price of each stock, split into its parts.", self.explanation._sheet())
            yield from self.explanation._blocks()

    def sensitivities_section(self) -> Iterator[PagePart]:
        if self.sensitivities:
            jacobian = self.sensitivities._jacobian
            what = jacobian.subject
            yield Paragraph(f"The parameters that move the {what} most are the ones most worth measuring well.")
            yield Illustration(f"Elasticities of the {what}'s gain.", self.sensitivities._sheet(), "objective")
            yield ranking(jacobian)

    def parameters_section(self) -> list[PagePart]:
        return [*super().parameters_section(), *inputs.stocks_and_rules(self.problem)]


def _steady(study: Study, period: int = 1) -> SolutionRecord:
    with explained(study):
        return solve.steady_state(study, period)


def _harvest(path: SolutionRecord, taken: Mapping[str, float], counted: bool) -> str:
    """One year's harvest in words. `counted` says that every number in it counts animals."""
    used = {name: value for name, value in taken.items() if value}
    if not used:
        return "take nothing" if counted else "set every control to 0"
    if len(used) > _MOST_SAID:
        return "follow the table below"
    parts = []
    for name, value in used.items():
        words, size = called(path, name), amount(value, path.entries[name].unit)
        parts.append(f"set {name} to {size}" if words == name else f"{words}: {size}")
    if len(used) < len(taken):
        parts.append("none of the rest" if counted else "0 for every other control")
    return "; ".join(parts)
