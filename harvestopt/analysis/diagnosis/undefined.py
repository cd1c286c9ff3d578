"""Find the log, root, power or division that cannot be evaluated, and the equation that holds it."""

from collections.abc import Mapping
from itertools import islice

import numpy as np

from harvestopt.analysis.diagnosis.operations import Operation, operations
from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.model.expressions import evaluate, leaves, text
from harvestopt.model.problem import in_order
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.local_solve import solve_locally
from harvestopt.paths.optimization.starts import path_starts, steady_starts
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import amount, listed, paragraph

_FREE_YEARS = 200
"""The most years that are searched of a path with a free end."""
_ENDLESS_YEARS = 100
_SIGNED = ("log", "log10", "sqrt", "pow")
"""The operations that may refuse a negative argument."""


class FaultSearch:
    """Looks for an operation that is undefined. Each method gives the words on the first fault that it finds, or ""."""

    def __init__(self, study: Study, years: int | None, end: str) -> None:
        """Search a `study`'s path with these `years` and this `end`. With no `years`, search its steady state."""
        self.study = study
        self.problem = study.problem
        self.years = years
        self.operations = operations(study.problem, salvage=bool(years) and end == "free")
        self.length = _ENDLESS_YEARS
        if years and end == "free":
            self.length = min(years, _FREE_YEARS)

    def at_start(self, *, only_negative: bool = False) -> str:
        """A fault in the parameters or the initial stocks.

        A log, root or power of a negative number is always fatal, and `only_negative` asks for those alone. Any other
        fault may vanish, as it does in exp(−1/0).
        """
        if not self.years:
            return self._in_known(self.problem.parameters_in(None), None, "", only_negative)
        values = self.problem.parameters_in(0)
        if fault := self._in_known(values, 0, "", only_negative):
            return fault
        values.update(self.problem.initial)
        return self._in_known(self._with_policies(values), 0, " at the initial stocks", only_negative)

    @np.errstate(all="ignore")
    def certain(self) -> str:
        """A fault that no choice can avoid: in the parameters, the initial stocks or a fixed policy's trajectory."""
        if fault := self.at_start():
            return fault
        if self.years:
            for year in range(1, min(self.problem.last_change + 1, self.length)):
                if fault := self._in_known(self.problem.parameters_in(year), year, f" in year {year}"):
                    return fault
        transition = self.study.transition
        if transition.k:
            return ""
        trajectory = simulate(transition, NO_CHOICE, transition.initial, self.length)
        low, high = transition.bounds()
        # Once a stock has left its bounds, that is the cause.
        outside = np.flatnonzero(((trajectory.stocks < low) | (trajectory.stocks > high)).any(axis=1))
        return self._along(trajectory.rows(slice(min(outside, default=None))), dated=True)

    @np.errstate(all="ignore")
    def likely(self) -> str:
        """A fault at the points where IPOPT stops, which are the starts if it cannot leave them."""
        study = self.study
        if not self.operations or not study.transition.k:
            return ""
        if self.years:
            instance = study.path(self.length, "free", self.years if self.years <= self.length else None)
            starts = list(islice(path_starts(study.transition, study.sizes, self.length), 2))
        else:
            instance = study.cycle(1)
            starts = list(steady_starts(study.transition, study.sizes, 3))
        fault = ""
        for start in starts:
            outcome = solve_locally(instance, start, study.sizes, instance.p, patient=False)
            if not isinstance(outcome, Attempt):
                return ""
            stop = instance.trajectory(np.append(outcome.x, np.zeros(instance.program.m)))
            for near in (False, True):
                fault = fault or self._along(stop, dated=bool(self.years), near=near)
        return fault

    def _with_policies(self, values: dict[str, float]) -> dict[str, float]:
        """Add to some `values` the fixed controls that they determine."""
        fix = self.problem.regime.fix
        for name in in_order(fix, "The fixed policies"):
            if leaves(fix[name]).issubset(values):
                values[name] = evaluate(fix[name], values)
        return values

    def _in_known(self, values: Mapping[str, float], year: int | None, when: str, only_negative: bool = False) -> str:
        """A fault in the operations of a `year` that need no more than these `values`."""
        known = [each for each in self.operations if each.is_used(year) and leaves(each.node).issubset(values)]
        if only_negative:
            known = [each for each in known if each.node.getname() in _SIGNED and evaluate(each.argument, values) < 0]
        return self._first_fault(known, values, when)

    def _along(self, trajectory: Trajectory, *, dated: bool, near: bool = False) -> str:
        """A fault along a `trajectory`. If that is not `dated`, it has the long run's parameters."""
        problem = self.problem
        for year, stocks in enumerate(trajectory.stocks):
            values = problem.parameters_in(None)
            when = ""
            if dated:
                values = problem.parameters_in(year)
                when = f" in year {year}"
            values.update(zip(problem.initial, stocks, strict=True))
            used = [each for each in self.operations if each.final and year == self.years]
            if year < len(trajectory.controls):
                values.update(zip(problem.choices, trajectory.controls[year], strict=True))
                values = self._with_policies(values)
                used += [each for each in self.operations if each.is_used(year if self.years else None)]
            if fault := self._first_fault(used, values, when, near):
                return fault
        return ""

    def _first_fault(self, used: list[Operation], values: Mapping[str, float], when: str, near: bool = False) -> str:
        """Name the first of the `used` operations that fails at the `values`, with its equation and its numbers."""
        for operation in used:
            if fault := operation.fault(self.problem, values, near=near):
                symbols = self.problem.spec.symbols
                shown = [symbols[name] for name in sorted(leaves(operation.node, through=False))]
                if leaves(operation.argument):
                    shown.insert(0, operation.argument)
                numbers = dict.fromkeys(f"{text(expr)} = {amount(evaluate(expr, values))}" for expr in shown)
                sentence = f"{text(operation.node)} {fault}{when}, where {listed(list(numbers))}."
                place = operation.place and f" ({operation.place})"
                return f"In {operation.equation}{place}:\n{paragraph(sentence, '  ')}"
        return ""
