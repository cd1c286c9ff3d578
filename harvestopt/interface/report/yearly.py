"""The report on a yearly model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harvestopt.analysis.checks.findings import SolutionChecks
from harvestopt.analysis.checks.yearly import as_reported
from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.analysis.explanation.result import Explanation
from harvestopt.analysis.sensitivity.result import Sensitivities, ranking
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import SolveError
from harvestopt.interface.report import inputs
from harvestopt.interface.report.base import Report, label, money, rounded
from harvestopt.io.output.blocks import Paragraph, Row, Table
from harvestopt.io.output.page import Illustration, PagePart
from harvestopt.management.quotas.counts import counts_of
from harvestopt.model.expressions import evaluate
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.destination import with_destination
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import RECURRENT
from harvestopt.paths.solutions import tables
from harvestopt.paths.solutions.figure import comparison_sheet
from harvestopt.wording import listed

_MOST_SAID = 6
"""A harvest of more stages than these is left to the table, and not put into a sentence."""


class Benchmark(NamedTuple):
    """A fixed policy, measured by the recommended regime's objective."""

    problem: Problem
    gain: float
    """The mean yearly gain in the policy's long run."""
    present_value: float | None


class YearlyReport(Report):
    """A yearly model's regimes are compared by their steady states. Its long run is a steady state or a cycle."""

    reached: SolutionRecord | None = None
    """The long run again, but only if the path leads to it."""
    benchmarks: tuple[Benchmark, ...] = ()
    explanation: Explanation | None = None
    sensitivities: Sensitivities | None = None

    now = "this year"
    in_steady_state = "In the long run, each year"
    opening = "The plan year by year, from the initial stocks. Year 0 is this year."

    @cached_property
    def _main(self) -> Study:
        return Study(self.problem, self.settings)

    def _study(self, problem: Problem) -> Study:
        return self._main if problem is self.problem else Study(problem, self.settings)

    def path_of(self, problem: Problem) -> SolutionRecord:
        """The path of a `problem`, with the report's options."""
        study = self._study(problem)
        with explained(study, **self.options):
            return solve.path(study, **self.options)

    def steady_of(self, problem: Problem) -> SolutionRecord:
        """The steady state of a `problem`."""
        return _steady(self._study(problem))

    def counts(self) -> dict[str, str]:
        """For each control that has one, the quantity that counts the animals which it takes."""
        return counts_of(Transition(self.problem, all_controls=True), {}, strict=False)

    def until(self, path: SolutionRecord) -> dict[str, str]:
        """For each control whose first value in a `path` lasts for a known time, the words that say how long."""
        return {}

    def solve(self) -> None:
        spec = self.problem.spec
        try:
            self.path = self.path_of(self.problem)
        except SolveError as error:
            self.failure = error.notice
        fixed_policies = []
        for name, regime in spec.regimes.items():
            if name == self.problem.regime.name:
                problem = self.problem
            elif regime.compare and not regime.players:
                problem = pose(spec, name)
            else:
                continue
            with self.optional("no_steady_state", f"No steady state was found for regime {name}", name):
                steady = self.steady_of(problem)
                self.regimes.append(steady)
                if problem is self.problem and self.path:
                    self.long_run = steady
                elif self.problem.choices and not problem.choices:
                    fixed_policies.append((problem, steady))
        if not self.path:
            return
        self.find_long_run(self.path)
        self.benchmarks = tuple(self._benchmark(*policy) for policy in fixed_policies)
        subject = self.reached or self.path
        if not spec.is_continuous and self.path.evidence.plan.rests:
            subject = self.path
        with self.optional("no_explanation", "The prices could not be split into parts"):
            self.explanation = Explanation(subject, 0)
        if spec.parameters.keys() - {spec.time}:
            with self.optional("no_sensitivities", "There are no sensitivities"):
                self.sensitivities = Sensitivities(subject)

    def find_long_run(self, path: SolutionRecord) -> None:
        """Replace the steady state by any cycle in which the `path` ends, and test that the path leads there."""
        study = self._main
        end = with_destination(study, path.evidence.plan).long_run
        if not end:
            return
        if end.period > 1 and not (self.long_run and self.long_run.kind == "cycle"):
            with self.optional("no_cycle", "The cycle that the path ends in was not found again"):
                self.long_run = _steady(study, end.period)
        if self.long_run:
            stocks = np.array([self.long_run.values[name].mean() for name in study.problem.spec.stocks])
            if study.distance(stocks, end.cycle.stocks[: end.period].mean(axis=0)) < RECURRENT:
                self.reached = self.long_run

    def checked(self, result: SolutionRecord) -> SolutionChecks:
        return as_reported(result, super().checked(result))

    def _benchmark(self, policy: Problem, steady: SolutionRecord) -> Benchmark:
        """Measure a fixed `policy`, whose long run is `steady`, by the recommended regime's objective."""
        own = self.problem.regime
        gains = [
            evaluate(own.maximize, policy.parameters_in(None) | dict(zip(steady.values, year, strict=True)))
            for year in zip(*steady.values.values(), strict=True)
        ]
        measured = replace(policy, regime=replace(policy.regime, maximize=own.maximize, salvage=own.salvage))
        worth = None
        if policy.delta or self.options["end"] == "free":
            with self.optional("no_benchmark", f"The fixed policy {steady.regime} has no path to compare with"):
                worth = self.path_of(measured).present_value
        return Benchmark(policy, float(np.mean(gains)), worth)

    def advice(self, path: SolutionRecord) -> tuple[list[str], list[PagePart]]:
        problem = self.problem
        controls = list(problem.spec.controls)
        counts = self.counts() if controls else {}
        taken = [counts.get(name, name) for name in controls]
        # A control that counts no animals need not be a harvest, so that its 0 need not mean that none is taken.
        counted = len(counts) == len(controls)
        columns = {self.now: {name: values[0] for name, values in path.values.items()}}
        if self.long_run:
            column = "long run" if self.reached else "steady state"
            if self.long_run.kind == "cycle":
                column += " (mean)"
            columns[column] = {name: values.mean() for name, values in self.long_run.values.items()}

        def table(title: str, names: list[str]) -> Table:
            rows = []
            for name in names:
                key = label(path, name)
                cells = [rounded(values[name]) for values in columns.values()]
                rows.append(Row(key, cells, path.entries[name].unit, "" if key == name else name))
            return Table(title, ["", *columns], rows)

        now, *later = ({name: values[name] for name in taken} for values in columns.values())
        lead = [f"{self.now.capitalize()} — {_harvest(path, now, counted, self.until(path))}."]
        if self.reached:
            when = self.in_steady_state
            if self.reached.kind == "cycle":
                when = "In the long run, in an average year of its cycle"
            lead.append(f"{when} — {_harvest(path, later[0], counted, {})}.")
        if not controls:
            lead = ["The model has no harvest to choose."]
        elif not problem.choices:
            lead.insert(0, "This regime is a fixed policy. Nothing in it was optimized.")
        return lead, [
            Paragraph(self._gain(path)),
            *(Paragraph(self._against(path, each)) for each in self.benchmarks),
            table("What to take" if counted else "What to do", taken + [n for n in controls if n not in taken]),
            table("The stocks", list(problem.spec.stocks)),
        ]

    def _gain(self, path: SolutionRecord) -> str:
        """Say what the plan gains in the long run, and what it is worth today."""
        unit = path.money
        sentences = []
        if self.long_run:
            gain = money(self.long_run.objective, unit)
            if not self.reached:
                sentences.append(f"The plan does not lead to the steady state, whose yearly gain is {gain}.")
            elif self.reached.kind == "cycle":
                years = len(next(iter(self.reached.values.values())))
                sentences.append(f"It ends in a cycle of {years} years, whose mean yearly gain is {gain}.")
            else:
                sentences.append(f"In the long run the yearly gain is {gain}.")
        if path.present_value is not None:
            worth = money(path.present_value, unit)
            rate = f"a discount rate of {100 * self.problem.delta:.6g}%"
            if self.problem.early_rates:
                rate = "each year's discount rate"
            sentences.append(f"At {rate}, the whole plan is worth {worth} today.")
        return " ".join(sentences)

    def _against(self, path: SolutionRecord, other: Benchmark) -> str:
        """Say how the plan compares with a fixed policy, if it can be compared."""
        unit = path.money

        def gap(own: float, fixed: float) -> str:
            if math.isclose(own, fixed, rel_tol=1e-8):
                return "the same"
            return f"{money(abs(own - fixed), unit)} {'more' if own > fixed else 'less'}"

        parts = []
        if self.reached and math.isfinite(other.gain):
            change = gap(self.reached.objective, other.gain)
            parts.append(f"gains {change} a year in the long run (that policy gains {money(other.gain)})")
        if path.present_value is not None and other.present_value is not None:
            change = gap(path.present_value, other.present_value)
            parts.append(f"is worth {change} today, counting the years on the way")
        if not parts:
            return ""
        policy = other.problem.regime.name
        if doc := other.problem.regime.doc:
            policy += f" ({doc})"
        words = f"Against the fixed policy {policy}, this plan {listed(parts)}."
        if exempt := [rule.name for rule in self.problem.rules if rule not in other.problem.rules]:
            words += f" That policy is not held to {listed(exempt)}."
        return f"{words} Both are measured by the objective of {path.regime}."

    def comparison(self, legend: list[tuple[str, str]]) -> Iterator[PagePart]:
        yield replace(tables.steady_table(self.regimes), legend=legend)
        yield Illustration("The steady state of each regime.", comparison_sheet(self.regimes))

    def path_section(self, path: SolutionRecord) -> Iterator[PagePart]:
        yield Paragraph(self.opening)
        yield tables.totals(path)
        yield from super().path_section(path)
        yield from self.condensed(path, "quantity")
        yield from (*tables.final(path), *tables.other_optima(path))
        if self.long_run and self.long_run.kind == "cycle":
            for role in ("control", "stock", "price"):
                for table in self.condensed(self.long_run, role):
                    yield replace(table, title=f"{table.title} in the long run's cycle")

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


def _harvest(path: SolutionRecord, taken: Mapping[str, float], counted: bool, until: Mapping[str, str]) -> str:
    """One year's harvest in words.

    `counted` says that every number in it counts animals. `until` has the words for how long some of them last.
    """
    used = {name: value for name, value in taken.items() if value or name in until}
    if not used:
        return "take nothing" if counted else "set every control to 0"
    if len(used) > _MOST_SAID:
        return "follow the table below"
    parts = []
    for name, value in used.items():
        words = label(path, name)
        size = rounded(value, path.entries[name].unit)
        if name in until:
            size += f" {until[name]}"
        if words == name:
            parts.append(f"set {name} to {size}")
        else:
            parts.append(f"{words}: {size}")
    if len(used) < len(taken):
        parts.append("none of the rest" if counted else "0 for every other control")
    return "; ".join(parts)
